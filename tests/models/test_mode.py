import jax
import numpy as np
import pytest
from scipy import optimize, stats

from bgre_jax import InputError
from bgre_jax.models import CATALOGUE, Model, constrain, log_density, posterior_mode, unconstrain
from bgre_jax.models.initialisation import refine_partition
from tests.models import panels


def disagreement(labels, groups):
    """The share of units outside the commonest true group of their own label."""
    table = np.histogram2d(labels[: len(groups)], groups, [np.arange(40), np.arange(9)])[0]
    return 1 - table.max(1).sum() / len(groups)


@pytest.mark.parametrize("name", ["ti-homo", "ti-hetero", "tv-hetero"])
@pytest.mark.parametrize("n_units", [100, 3_000])
def test_a_short_ascent_repairs_a_spoiled_partition(name, n_units):
    series, groups = panels.simulate(n_units, effects=(-2.0, 0.0, 2.0), sds=(0.5, 0.5, 0.5))
    rng = np.random.default_rng(1)
    spoiled = np.where(rng.random(n_units) < 0.6, rng.integers(3, size=n_units), groups)
    target = panels.target_of(series, CATALOGUE[name])
    labels = refine_partition(target, spoiled)
    assert disagreement(spoiled, groups) > 0.3
    assert disagreement(labels, groups) < 0.01
    assert labels.shape == target.data.active.shape
    assert not labels[n_units:].any()


def test_a_short_ascent_tells_groups_apart_by_variance():
    series, groups = panels.simulate(100, 21, effects=(0.0, 0.0), sds=(0.3, 1.5))
    spoiled = np.where(np.arange(100) < 70, np.arange(100) // 2 % 2, groups)
    assert disagreement(refine_partition(panels.target_of(series, Model()), spoiled), groups) < 0.03


def test_the_mode_of_one_group_is_the_ridge_regression():
    target = panels.target_of(panels.simulate()[0], CATALOGUE["pooled"], "paper")
    mode, (_, data, prior) = posterior_mode(target), target
    design = np.concatenate([data.common, data.grouped]).reshape(3, -1).T
    mean = np.append(prior.common_mean, prior.group_mean)
    sd = np.sqrt(np.append(prior.common.value, prior.group.value))

    def loss(point):
        squares = ((data.outcome.ravel() - design @ point[:3]) ** 2).sum()
        distribution = stats.invgamma(prior.variance_shape, scale=prior.variance_scale)
        log_prior = stats.norm.logpdf(point[:3], mean, sd).sum() + distribution.logpdf(
            np.exp(point[3])
        )
        fit = squares / np.exp(point[3]) + data.n_rows.sum() * (np.log(2 * np.pi) + point[3])
        return fit / 2 - log_prior - point[3]

    expected = optimize.minimize(loss, np.zeros(4))
    found = [mode.parameters["common"], mode.parameters["group"][0], mode.parameters["variance"]]
    assert mode.converged
    assert mode.log_density == pytest.approx(-expected.fun, abs=1e-6)
    np.testing.assert_allclose(
        np.hstack(found), [*expected.x[:3], np.exp(expected.x[3])], atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ti-hetero", "tv-hetero", "correlated", "adaptive", "flat"])
def test_the_mode_is_a_stationary_point_and_no_spike(name, x64):
    series, groups = panels.simulate(40)
    target = panels.target_of(series, CATALOGUE[name])
    mode = posterior_mode(target, truncation=4)
    held = {"unit_df", "shock_persistence", "variance_scale"}
    held |= {name for name in mode.parameters if name.endswith("_variance")}
    held.discard("trait_variance")  # Each group has its own.
    free = {name: value for name, value in mode.parameters.items() if name not in held}

    def objective(position):
        moved, log_jacobian = constrain(position, target)
        return log_density(mode.parameters | moved, target) + log_jacobian

    value, slopes = jax.jit(jax.value_and_grad(objective))(unconstrain(free, target))
    assert mode.converged
    assert value == pytest.approx(mode.log_density)
    assert max(np.abs(slope).max() for slope in slopes.values()) < 0.01
    assert mode.parameters["common"][0] == pytest.approx(0.5, abs=0.12)
    assert mode.parameters["variance"].min() > 1e-3
    if name != "flat":
        assert disagreement(mode.labels, groups) == 0


def test_a_start_that_does_not_fit_is_refused():
    target = panels.target_of(panels.simulate()[0], Model())
    for labels in (np.arange(24), np.zeros(5, int), np.zeros(24)):
        with pytest.raises(InputError, match="24 whole numbers from 0 to 9"):
            posterior_mode(target, labels=labels)
