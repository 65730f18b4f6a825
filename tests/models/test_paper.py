"""The paper in one file, against SciPy, against enumeration, and against the fast sampler."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bgre_jax as bg
from bgre_jax.estimation.diagnostics import ess_bulk
from bgre_jax.models import paper
from tests.samplers.exact import canonical, labellings

ESTIMATORS = ["ti-homo", "ti-hetero", "tv-homo", "tv-hetero"]

jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
"""A sweep compiles four times as fast without optimisation, which short runs never repay."""


def tiny(model, n_regressors=1):
    """Four units in two periods, under a prior that leaves every partition likely."""
    rng = np.random.default_rng(0)
    regressors = 0.5 + rng.normal(size=(4, 2, n_regressors))
    outcome = np.array([[0.0], [0.5], [1.5], [2.5]]) + 0.7 * rng.normal(size=(4, 2))
    size = 2 if model.startswith("tv") else 1
    mean, covariance = np.array([0.8, 1.3]), np.array([[1.5, 0.9], [0.9, 2.0]])
    prior = paper.Prior(mean[:size], covariance[:size, :size], 0.5, 3.0, 1.5, 3.0, 8.0)
    return jax.tree.map(jnp.asarray, (paper.Data(outcome, regressors), prior))


def log_urn(labels, concentration):
    """The log probability that a Polya urn seats the units as they are labelled."""
    labels = list(labels)
    return sum(
        np.log((labels[:seated].count(label) or concentration) / (seated + concentration))
        for seated, label in enumerate(labels)
    )


@pytest.mark.slow
def test_it_loads_nothing_else_of_the_package_and_its_examples_run():
    """In a new process, and so in JAX's default single precision."""
    code = """if True:
        import doctest, sys, bgre_jax.models
        before = set(sys.modules)
        import bgre_jax.models.paper as paper
        loaded = [name for name in set(sys.modules) - before if name.startswith("bgre_jax")]
        assert loaded == ["bgre_jax.models.paper"], loaded
        failed, attempted = doctest.testmod(paper)
        assert attempted and not failed
    """
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("time_varying", [False, True])
def test_the_default_prior_is_inflated_least_squares(time_varying):
    walks = np.random.default_rng(0).normal(1, 1, (12, 5)).cumsum(1)
    y, lag = walks[:, 1:], walks[:, :-1]
    data = paper.Data(y, lag[..., None])
    # Frisch-Waugh: rho from deviations around the means, and the effects from the means.
    axis = 0 if time_varying else None
    y_mean, lag_mean = np.atleast_1d(y.mean(axis), lag.mean(axis))
    spread, size = ((lag - lag_mean) ** 2).sum(), len(y_mean)
    rho = ((lag - lag_mean) * y).sum() / spread
    noise = ((y - y_mean - rho * (lag - lag_mean)) ** 2).sum() / (y.size - size - 1)
    covariance = noise * (np.eye(size) * size / y.size + np.outer(lag_mean, lag_mean) / spread)

    prior = jit(functools.partial(paper.default_prior, time_varying=time_varying))(data)
    np.testing.assert_allclose(prior.effect_mean, y_mean - rho * lag_mean, rtol=1e-9)
    np.testing.assert_allclose(prior.effect_covariance, 200 * covariance, rtol=1e-9)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("model", ESTIMATORS)
def test_the_log_density_is_scipys(model):
    (data, prior), common, rng = tiny(model, 2), model.endswith("homo"), np.random.default_rng(1)
    labels, coefficients, concentration = np.array([4, 1, 4, 4]), np.array([0.6, -0.3]), 0.7
    effects = rng.normal(size=(6, len(prior.effect_mean)))
    variances = np.full(6, 0.8) if common else rng.uniform(0.5, 2, 6)
    state = paper.State(labels, effects, variances, coefficients, concentration)
    ours = jit(functools.partial(paper.log_density, common_variance=common))(state, data, prior)

    data, prior = jax.tree.map(np.array, (data, prior))
    means = effects[labels] + data.regressors @ coefficients
    base = stats.multivariate_normal(prior.effect_mean, prior.effect_covariance)
    distinct = variances[[1] if common else [1, 4]]
    expected = (
        stats.norm.logpdf(data.outcome, means, np.sqrt(variances[labels, None])).sum()
        + log_urn(labels, concentration)
        + sum(base.logpdf(effects[group]) for group in (1, 4))
        + stats.invgamma.logpdf(distinct, prior.variance_shape, scale=prior.variance_scale).sum()
        + stats.norm.logpdf(coefficients, 0, np.sqrt(prior.coefficient_variance)).sum()
        + stats.gamma(prior.concentration_shape, scale=1 / prior.concentration_rate).logpdf(
            concentration
        )
    )
    assert float(ours) == pytest.approx(expected, rel=1e-10)


def enumerated(model):
    """The tiny panel's posterior, by a sum over partitions and quadrature for the parameters.

    Returns the probability of each partition, followed by the means of the coefficient, of its
    square, of the concentration and of the first unit's log variance.
    """
    data, prior = jax.tree.map(np.array, tiny(model))
    slopes = np.linspace(-4, 4, 81)
    variances, concentrations = np.geomspace(1e-2, 1e3, 150), np.geomspace(1e-7, 40, 150)
    # On a grid that is even in logs, a point's mass is its density times its value.
    by_slope = stats.norm.pdf(slopes, 0, np.sqrt(prior.coefficient_variance))
    by_variance = variances * stats.invgamma.pdf(
        variances, prior.variance_shape, scale=prior.variance_scale
    )
    by_variance /= by_variance.sum()
    by_concentration = concentrations * stats.gamma.pdf(
        concentrations, prior.concentration_shape, scale=1 / prior.concentration_rate
    )
    errors = data.outcome - prior.effect_mean - slopes[:, None, None] * data.regressors[..., 0]

    def likelihood(members):
        """(slopes, variances) A group's density, with its effects integrated out."""
        blocks = np.ones((members.sum(), members.sum()))
        shared = np.kron(blocks, np.broadcast_to(prior.effect_covariance, (2, 2)))
        values, vectors = np.linalg.eigh(shared)
        rotated = errors[:, members].reshape(len(slopes), 1, -1) @ vectors
        return stats.norm.pdf(rotated, 0, np.sqrt(values + variances[:, None])).prod(2)

    evidence, means = [], []
    for labels in labellings(4):
        first, *others = (likelihood(labels == group) for group in range(labels.max() + 1))
        if model.endswith("hetero"):
            others = [(other @ by_variance)[:, None] for other in others]
        joint = functools.reduce(np.multiply, others, first) * np.outer(by_slope, by_variance)
        urn = by_concentration * np.exp(log_urn(labels, concentrations))
        evidence.append(joint.sum() * urn.sum())
        means.append(
            [
                np.average(slopes, weights=joint.sum(1)),
                np.average(slopes**2, weights=joint.sum(1)),
                np.average(concentrations, weights=urn),
                np.average(np.log(variances), weights=joint.sum(0)),
            ]
        )
    chances = special.softmax(np.log(evidence))
    return np.r_[chances, chances @ np.array(means)]


def chains(key, data, prior, starts, n_sweeps, **options):
    algorithm = paper.as_top_level_api(data, prior, **options)
    return paper.sample(key, algorithm, starts, n_sweeps)


def run(data, prior, n_chains, n_sweeps, **options):
    """Chains that start from one to four groups, less the first fifth of their sweeps."""
    starts = np.arange(len(data.outcome)) % (1 + np.arange(n_chains)[:, None] % 4)
    program = jit(functools.partial(chains, n_sweeps=n_sweeps, **options))
    states, info = program(jax.random.key(1), data, prior, starts)
    assert not info.overflow.any()
    return jax.tree.map(lambda values: np.array(values)[:, n_sweeps // 5 :], (states, info))


def errors_against_enumeration(model):
    """How far the chains are from `enumerated`, in standard errors across chains."""
    states, _ = run(*tiny(model), 50, 400, common_variance=model.endswith("homo"))
    partitions = canonical(states.labels.reshape(-1, 4)).reshape(states.labels.shape)
    visits = (partitions[:, :, None] == labellings(4)).all(3)
    slope = states.coefficients[..., 0]
    variance = np.take_along_axis(states.variances, states.labels[..., :1], 2)
    means = np.dstack([visits, slope, slope**2, states.concentration, np.log(variance)]).mean(1)
    errors = np.abs(means.mean(0) - enumerated(model)) / stats.sem(means)
    print(errors.round(1))
    return errors


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("model", [pytest.param("ti-homo", marks=pytest.mark.slow), "tv-hetero"])
def test_the_chains_sample_the_enumerated_posterior(model):
    assert errors_against_enumeration(model).max() < 4


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_enumeration_rejects_the_concentration_update_as_printed(monkeypatch):
    exact = paper._draw_concentration

    def printed(rng_key, state, prior):
        """Count the components up to the highest label, empty or not, as groups."""
        filled = jnp.minimum(jnp.arange(len(state.labels)), state.labels.max())
        drawn = exact(rng_key, state._replace(labels=filled), prior)
        return drawn._replace(labels=state.labels)

    monkeypatch.setattr(paper, "_draw_concentration", printed)
    assert errors_against_enumeration("tv-hetero").max() > 6


@pytest.mark.usefixtures("x64")
def test_a_batch_is_a_loop_over_larger_chains_until_it_reports_overflow():
    """Neither `vmap` over replications and chains, nor the capacity, changes a draw."""
    (data, prior), n_sweeps = tiny("tv-hetero"), 40
    panels = [data, data._replace(outcome=2 * data.outcome), data._replace(outcome=-data.outcome)]
    keys, starts = jax.random.split(jax.random.key(2), 3), np.array([[0, 0, 0, 0], [0, 1, 2, 1]])
    batch = functools.partial(chains, prior=prior, starts=starts, n_sweeps=n_sweeps, capacity=5)
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *panels)
    states, info = jax.tree.map(np.array, jit(jax.vmap(batch))(keys, stacked))
    is_exact = ~np.logical_or.accumulate(info.overflow, axis=2)
    assert 0.1 < is_exact.mean() < 0.9

    step = jit(paper.build_kernel())
    for replication, chain in np.ndindex(3, 2):
        state = paper.init(starts[chain], panels[replication], prior)
        sweep_keys = jax.random.split(jax.random.split(keys[replication], 2)[chain], n_sweeps)
        for sweep in np.flatnonzero(is_exact[replication, chain]):
            state, _ = step(sweep_keys[sweep], state, panels[replication], prior)
            expected = state._replace(effects=state.effects[:5], variances=state.variances[:5])
            for batched, looped in zip(states, expected, strict=True):
                np.testing.assert_allclose(batched[replication, chain, sweep], looped, rtol=1e-7)
            assert info.n_groups[replication, chain, sweep] == len(np.unique(state.labels))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")
@pytest.mark.parametrize("model", ["ti-hetero", "tv-hetero"])
def test_the_fast_sampler_has_the_same_posterior(model):
    # Two groups that overlap, so that moving one unit at a time explores the partitions.
    rng, group = np.random.default_rng(3), np.arange(10) % 2
    y, x = rng.normal(size=(2, 10, 4))
    for t in range(1, 4):
        y[:, t] = 2 * group - 1 + 0.3 * y[:, t - 1] + 0.5 * x[:, t] + (0.6 + group) * y[:, t]
    unit, time = np.indices(y.shape).reshape(2, -1)
    table = pd.DataFrame({"unit": unit, "time": time, "y": y.ravel(), "x": x.ravel()})
    # The paper's own prior of the concentration would seldom leave one group.
    changes = {"concentration_shape": 3, "concentration_rate": 8}
    stated = bg.Prior("paper", concentration=(3, 8))
    data = paper.Data(y[:, 1:], np.dstack([y[:, :-1], x[:, 1:]]))
    prior = jit(paper.default_prior)(data)._replace(**changes)
    if model == "tv-hetero":
        # Its prior of time-varying effects is so wide that one unit would seldom open a group.
        stated = bg.Prior("paper", concentration=(3, 8), effects=(0, 1))
        prior = paper.Prior(np.zeros(3), np.eye(3), **changes)
    fit = bg.fit("y ~ x", table, unit="unit", time="time", model=model, prior=stated, draws=5000)
    states, info = run(data, prior, 24, 800)
    plain = {
        "rho": states.coefficients[..., 0],
        "x": states.coefficients[..., 1],
        "sigma": np.sqrt(np.take_along_axis(states.variances, states.labels, 2)).mean(2),
        "n_groups": info.n_groups,
        "concentration": states.concentration,
    }
    for name, ours in plain.items():
        fast = fit.draws()[name].to_numpy().reshape(4, -1)
        for power in (1, 2):
            first, second = ((ours - ours.mean()) ** power).mean(1), (fast - ours.mean()) ** power
            error = np.hypot(stats.sem(first), second.std() / np.sqrt(ess_bulk(second)))
            print(name, power, ours.mean(), second.mean() - first.mean(), error)
            assert abs(first.mean() - second.mean()) < 4 * error, name
