"""The densities of other families and of dependent labels, against exact answers and samplers."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import bgre_jax as bg
from bgre_jax.families.smoothing import density as smoothing
from bgre_jax.families.smoothing.family import build_problem
from bgre_jax.models import log_density, numpyro_model, posterior_mode, prepare
from bgre_jax.models.density import _first_guess, probabilities, resolve
from bgre_jax.models.labels import only
from bgre_jax.models.mixture import density_of
from tests.estimation.small_fits import FORMULA, firms, quiet_fit
from tests.models.test_density import at_random_sites, quickly

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning"),
]

KEYS = {"unit": "firm", "time": "year"}
PAIR = pd.DataFrame({"first": [0], "second": [1], "probability": [0.8]})


def tiny(model, n_periods=5):
    """Three random walks, the first with a gap."""
    firm, year = np.indices((3, n_periods)).reshape(2, -1)
    y, x = np.random.default_rng(0).normal(size=(2, 3, n_periods)).cumsum(2).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": year, "y": y, "x": x}).drop(index=2)
    return prepare("y ~ x", data, **KEYS, model=model, prior=bg.Prior(concentration=1.0))


def some_parameters(target, size):
    free, held = _first_guess(target, size)
    rng = np.random.default_rng(1)
    moved = {name: one * rng.uniform(0.6, 1, one.shape) for name, one in free.items()}
    real = {"group", "coefficients", "shocks"} & {*free}
    return held | moved | {name: rng.normal(0, 0.3, free[name].shape) for name in sorted(real)}


def test_the_forward_algorithm_sums_over_every_path_of_groups():
    target = tiny(bg.Model(switching=True)).target
    parameters, chains = some_parameters(target, 2), target.prior.dependence

    def terms():
        state, log_prior = resolve(parameters, target)
        logs = density_of(target).log_likelihoods(state, target)
        chances = probabilities(state, target, only(None, 2, target))
        return log_density(parameters, target) - log_prior, logs, chances, state.log_weights

    found, logs, chances, log_weights = map(np.asarray, quickly(terms))
    weights, expected = np.exp(log_weights), 0.0
    for rows in chains.rows.T[:3]:
        rows = rows[rows < len(chains.units)]
        paths = np.array([*itertools.product(range(2), repeat=len(rows))])
        stays = parameters["stickiness"] ** np.diff(chains.steps[rows])
        moves = stays * (np.diff(paths) == 0) + (1 - stays) * weights[paths[:, 1:]]
        joint = weights[paths[:, 0]] * moves.prod(1) * np.exp(logs[paths, rows].sum(1))
        np.testing.assert_allclose(chances[1, rows], joint @ paths / joint.sum(), 1e-8)
        expected += np.log(joint.sum())
    assert found == pytest.approx(expected)


def test_with_switching_a_first_outcome_may_not_be_of_its_units_group():
    target = tiny(bg.Model(switching=True)).target
    given = some_parameters(target, 2) | {"settled_share": 0.3}
    found = quickly(lambda: density_of(target).log_covariates(resolve(given, target)[0], target))
    number, known, blur = (values[0] for values in target.data.traits[:3])

    def density(mean, variance):
        return stats.norm.pdf(number, mean, variance**0.5) * np.exp(-blur / variance / 2)

    mixed = 0.3 * density(given["trait_mean"].T, given["trait_variance"].T) + 0.7 * density(0, 1)
    assert known.sum() == 3
    np.testing.assert_allclose(found, known * np.log(mixed), atol=1e-12)


def test_links_multiply_the_density_of_given_labels_by_their_odds():
    linked, plain = (tiny(bg.Model(links=one)).target for one in (PAIR, None))
    parameters = some_parameters(plain, 2)

    def gain(labels):
        return log_density(parameters, linked, labels) - log_density(parameters, plain, labels)

    found = quickly(lambda: jax.vmap(gain)(np.array([[0, 0, 1], [0, 1, 1]])))
    np.testing.assert_allclose(found, [np.log(4), 0], atol=1e-9)
    with pytest.raises(bg.InputError, match="break a link"):
        numpyro_model(tiny(bg.Model(links=PAIR.assign(probability=1))), labels=[0, 1, 1])


def test_error_correction_sums_over_labels_and_relations_of_a_normal_likelihood():
    target = tiny("cointegrated", 8).target
    given, data = some_parameters(target, 2), target.data
    logs = np.empty((2, 2, 3))
    for is_related, group, unit in np.ndindex(logs.shape):
        rows = data.weight[:, unit] > 0
        columns, variance = data.columns[:, rows, unit].T, given["variance"][unit]
        b = np.append(given["coefficients"][:, group], -given["speed"][group])
        b[-2:] *= is_related
        own = columns[:, :3] * [*given["unit_sd"], given["spread"][group] * variance**0.5]
        normal = stats.multivariate_normal(
            columns @ b + given["shocks"][rows], own @ own.T + variance * np.eye(rows.sum())
        )
        floor = target.prior.variance_floor * rows.sum() / variance / 2
        logs[is_related, group, unit] = normal.logpdf(data.outcome[rows, unit]) - floor

    def terms():
        state, log_prior = resolve(given, target)
        return log_density(given, target) - log_prior, state.log_weights

    found, log_weights = map(np.asarray, quickly(terms))
    by_kinds = [
        special.logsumexp(logs[kinds, [0, 1]] + log_weights[:, None], 0).sum()
        for kinds in itertools.product(range(2), repeat=2)
    ]
    assert found == pytest.approx(special.logsumexp(by_kinds, b=1 / 4))
    with pytest.raises(bg.InputError, match="at most 12 groups"):
        jax.eval_shape(log_density, some_parameters(target, 13), target)


def test_smoothing_has_its_samplers_likelihood_at_the_listed_sets():
    setup = prepare(FORMULA, firms(), **KEYS, model="smoothing")
    source, density = setup.source, setup.target.structure
    arguments = source.model, source.prior, source.selection.grouping
    table = build_problem(source.selection.series(source.panel), *arguments)[0].data.outcome
    sets = setup.design.parameter_sets
    discrete = np.column_stack([getattr(sets, name) for name in smoothing._DISCRETE])
    listed = np.flatnonzero((discrete == density.discrete).all(1))[:6]
    values = {name: getattr(sets, field)[listed] for name, (field, _) in density._priors.items()}
    state = density.first_state(setup.target, 6)._replace(**values)
    found = np.asarray(quickly(lambda: density.log_likelihoods(state, setup.target)))
    assert np.ptp(found[:, 0]) > 0.1
    np.testing.assert_allclose(found - found[0], table[listed] - table[listed[0]], atol=1e-5)


def test_a_block_or_a_sweep_of_the_regression_is_refused_elsewhere():
    def sweep(blocks):
        return blocks | {"mine": bg.samplers.split_or_merge}

    with pytest.raises(bg.InputError, match=r"'mine' does not suit.*parameter_sets"):
        quiet_fit(FORMULA, firms(), model="smoothing", sweep=sweep)
    with pytest.raises(bg.InputError, match="takes the target of a regression"):
        bg.samplers.gibbs(tiny("cointegrated", 8).target)


# Each model through NumPyro and back.

LABELS = {"labels": np.arange(24) % 2}
MODELS = {
    "dlm": bg.CATALOGUE["dlm"].replace(variational=False),
    "smoothing": bg.CATALOGUE["smoothing"],
    "cointegrated": bg.CATALOGUE["cointegrated"],
    "switching": bg.Model(switching=True),
    "links": bg.Model(links=bg.Column("sector")),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.exhaustive_cases("dlm", "switching", "links")
def test_numpyro_has_the_plain_density_and_its_draws_make_a_fit(name, tmp_path):
    setup = prepare(FORMULA, firms(), **KEYS, model=MODELS[name])
    labels = LABELS if name == "links" else {}
    model = numpyro_model(setup, truncation=3, centred=True, **labels)

    def both():
        expected, sites = at_random_sites(model)
        return expected, log_density(sites, setup.target, **labels)

    np.testing.assert_allclose(*quickly(both), rtol=1e-7)
    mode = posterior_mode(setup.target, truncation=3, **labels).parameters
    many = {site: np.repeat(one[None], 20, 0) for site, one in mode.items()}
    fit = bg.from_draws(setup, many | labels)
    fit.save(tmp_path / "fit.nc")
    ours, loaded = (one.forecast().to_frame() for one in (fit, bg.load(tmp_path / "fit.nc")))
    pd.testing.assert_frame_equal(ours, loaded)
    last = firms().groupby("firm")["invest"].last().to_numpy()
    assert np.corrcoef(ours["median"], last)[0, 1] > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("name", [*MODELS][:4])
@pytest.mark.exhaustive_cases("dlm", "cointegrated", "switching")
def test_the_exported_prior_is_the_models(name):
    fit = quiet_fit(FORMULA, firms(), model=MODELS[name], prior=bg.Prior(concentration=1.0))
    data = fit.to_arviz(prior=True)
    means = {
        "smoothing": ("level_gain", 0.58, 0.04),
        "cointegrated": ("relation", 0.5, 0.05),
        "switching": ("stickiness", 0.9, 0.015),
        "dlm": ("n_groups", (1 / np.arange(1, 25)).sum(), 0.2),
    }
    row, mean, tolerance = means[name]
    assert float(data.prior[row].mean()) == pytest.approx(mean, abs=tolerance)
    assert ("lag(value)" in data.prior) == (name == "switching")
    assert hasattr(data, "prior_predictive") == (name != "dlm")


@pytest.mark.slow
def test_a_mode_has_no_empty_stick_before_a_group():
    target = prepare(FORMULA, firms(), **KEYS, model=MODELS["switching"]).target
    sizes = posterior_mode(target, truncation=4).probabilities.sum(1)
    np.testing.assert_allclose(sizes, [96, 96, 0, 0], atol=1)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", MODELS)
def test_nuts_gives_the_forecasts_of_the_familys_sampler(name):
    gibbs = quiet_fit(FORMULA, firms(), model=MODELS[name], draws=2000, warmup=500)
    setup = prepare(FORMULA, firms(), **KEYS, model=MODELS[name])
    labels = {"labels": gibbs.groups()["group"] - 1} if name == "links" else {}
    model = numpyro_model(setup, truncation=4, **labels)
    kernel = NUTS(model, init_strategy=model.start(), max_tree_depth=6)
    mcmc = MCMC(kernel, num_warmup=400, num_samples=800, progress_bar=False)
    mcmc.run(jax.random.key(0))
    fit = bg.from_draws(setup, mcmc)
    ours, theirs = (one.summary() for one in (gibbs, fit))
    assert [*ours.index] == [*theirs.index]
    if name != "smoothing":  # Its prior is continuous here.
        assert ((ours["mean"] - theirs["mean"]).abs() <= 0.6 * ours["sd"]).all()
    ours, theirs = (one.forecast().to_frame() for one in (gibbs, fit))
    widths = [one["upper"] - one["lower"] for one in (ours, theirs)]
    assert ((ours["median"] - theirs["median"]).abs() < 0.1 * widths[0]).all()
    np.testing.assert_allclose(*widths, rtol=0.2)
