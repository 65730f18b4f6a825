import numpy as np
import pytest
from sklearn.metrics import mutual_info_score

from bgre_jax import InputError
from bgre_jax.estimation import grouping as partition
from bgre_jax.estimation.grouping import point_partition, similarity


def all_partitions(n_units):
    found = [[0]]
    for _ in range(n_units - 1):
        found = [[*labels, label] for labels in found for label in range(max(labels) + 2)]
    return np.array(found)


def expected_vi(candidates, draws):
    """From who is with whom, in place of contingency tables."""
    a = (candidates[:, :, None] == candidates[:, None, :])[:, None]
    b = (draws[:, :, None] == draws[:, None, :])[None]
    return np.log(a.sum(-1) * b.sum(-1) / (a & b).sum(-1) ** 2).mean((1, 2))


def noisy_draws(rng, truth, n_draws, noise):
    labels = np.tile(truth, (n_draws, 1))
    stray = rng.random(labels.shape) < noise
    labels[stray] = rng.integers(truth.max() + 2, size=stray.sum())
    return labels


def relabelled(rng, labels):
    return np.stack([(1000 * rng.permutation(20) - 7)[row] for row in labels])


def test_the_reference_loss_is_the_variation_of_information():
    a, b = np.array([[0, 0, 1, 1, 2], [0, 1, 1, 1, 0]])
    vi = mutual_info_score(a, a) + mutual_info_score(b, b) - 2 * mutual_info_score(a, b)
    assert expected_vi(a[None], b[None])[0] == pytest.approx(vi)


@pytest.mark.parametrize("noise", [0.2, 0.4, 0.7])
def test_it_finds_the_best_of_all_partitions(noise):
    candidates = all_partitions(7)
    for seed in range(15):
        rng = np.random.default_rng(seed)
        labels = noisy_draws(rng, rng.integers(3, size=7), 25, noise)
        found = expected_vi(point_partition(labels).groups[None], labels)[0]
        assert found == pytest.approx(expected_vi(candidates, labels).min(), abs=1e-12)


def test_it_recovers_groups_that_no_draw_shows_whatever_the_labels(monkeypatch):
    rng = np.random.default_rng(0)
    truth = np.repeat([2, 0, 1], [30, 50, 30])
    labels = noisy_draws(rng, truth, 60, 0.15)
    plain, shuffled = point_partition(labels), relabelled(rng, labels)
    np.testing.assert_array_equal(plain.groups, np.repeat([1, 0, 2], [30, 50, 30]))
    np.testing.assert_array_equal(plain.matches, np.tile([0, 2, 1], (60, 1)))

    monkeypatch.setattr(partition, "_CHUNK", 500)
    monkeypatch.setattr(partition, "_SCREENED_UNITS", 40)
    other = point_partition(shuffled)
    np.testing.assert_array_equal(other.groups, plain.groups)
    np.testing.assert_array_equal(other.probability, plain.probability)
    np.testing.assert_array_equal(
        shuffled == other.matches[:, other.groups], labels == plain.matches[:, plain.groups]
    )


def test_a_search_among_the_doubtful_units_ends_where_no_unit_gains_by_moving(monkeypatch):
    monkeypatch.setattr(partition, "_SCREENED_UNITS", 20)
    labels = noisy_draws(np.random.default_rng(1), np.arange(60) % 3, 12, 0.45)
    found = point_partition(labels).groups
    moves = [
        np.where(np.arange(60) == unit, group, found)
        for unit in range(60)
        for group in range(found.max() + 2)
    ]
    least = expected_vi(np.array(moves), labels).min()
    assert expected_vi(found[None], labels)[0] == pytest.approx(least, abs=1e-12)


def test_probability_shows_a_wavering_unit_and_a_doubtful_loner():
    labels = np.tile([0, 0, 0, 0, 1, 1, 1, 1, 0, 2], (10, 1))
    labels[:3, 8], labels[-2:, 9] = 1, 0
    np.testing.assert_allclose(point_partition(labels).probability, [1] * 8 + [0.7, 0.8])


def test_a_fixed_partition_is_returned_as_it_is():
    groups, probability, matches = point_partition(np.array([[5, 3, 3], [0, 9, 9]]))
    assert groups.tolist() == [1, 0, 0]
    assert probability.tolist() == [1, 1, 1]
    assert matches.tolist() == [[3, 5], [9, 0]]


def test_similarity():
    found = similarity(np.array([[0, 0, 1], [4, 2, 2]]))
    np.testing.assert_array_equal(found, [[1, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 1]])
    with pytest.raises(InputError, match="`units`"):
        similarity(np.zeros((1, 2_000_000), np.int8))


@pytest.mark.parametrize(("n_groups", "noise"), [(5, 0.2), (60, 0.1)])
def test_no_worse_than_the_truth_behind_noisy_draws(n_groups, noise):
    rng = np.random.default_rng(0)
    truth = np.arange(240) % n_groups
    labels = noisy_draws(rng, truth, 300, noise)
    np.testing.assert_array_equal(point_partition(labels).groups, truth)
