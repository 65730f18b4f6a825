import numpy as np
import pytest

from bgre_jax import InputError
from bgre_jax.estimation import grouping as kmeans
from bgre_jax.estimation.grouping import kmeans_groups

TRUTH = np.repeat([0, 1, 2], [40, 30, 20])


def paths(trend=0):
    noise = np.random.default_rng(0).normal(size=(len(TRUTH), 10))
    return 1e6 + 8 * TRUTH[:, None] + trend * np.arange(10) + noise


@pytest.mark.parametrize("sample_size", [2000, 30])
def test_the_silhouette_finds_clear_groups(monkeypatch, sample_size):
    monkeypatch.setattr(kmeans, "_SAMPLE_SIZE", sample_size)
    np.testing.assert_array_equal(kmeans_groups(paths()), TRUTH)


def test_units_are_not_grouped_by_when_they_were_seen():
    y = paths(trend=20)
    y[::2, :4] = y[1::2, 6:] = y[:, 9] = np.nan
    np.testing.assert_array_equal(kmeans_groups(y), TRUTH)


def test_a_given_number_of_groups():
    assert len(set(kmeans_groups(paths(), 5))) == 5
    with pytest.raises(InputError, match="only 2 units"):
        kmeans_groups(np.array([[0.0], [0], [1]]), 3)


def test_too_few_units_for_a_silhouette_form_one_group():
    assert kmeans_groups(np.eye(2)).tolist() == [0, 0]
