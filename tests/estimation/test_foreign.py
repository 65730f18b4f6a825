"""Fits from NumPyro's draws."""

from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood
from scipy import stats

import bgre_jax as bg
from bgre_jax.estimation.tables import fitted_rows
from bgre_jax.models import numpyro_model, prepare
from bgre_jax.parts.tabulated import GRID
from tests.estimation.small_fits import FORMULA, firms, fit_firms, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")

KEYS = {"unit": "firm", "time": "year"}


def sites_of(fit):
    """A Gibbs fit's draws, as NumPyro would give them."""
    states = fit.estimate.posterior.draws.states
    sites = {name: values for name, values in states.along().items() if name != "labels"}
    return sites | {"labels": states.labels[..., :24]}


@pytest.fixture(scope="module")
def setup():
    return prepare(FORMULA, firms(), **KEYS)


@pytest.fixture(scope="module")
def gibbs():
    return fit_firms("ti-hetero")


def test_a_fits_own_draws_give_that_fit(setup, gibbs, tmp_path):
    fit = bg.from_draws(setup, sites_of(gibbs), seed=gibbs.estimate.seed)
    fit.save(tmp_path / "fit.nc")
    for found in fit, bg.load(tmp_path / "fit.nc"):
        pd.testing.assert_frame_equal(found.summary(), gibbs.summary())
        pd.testing.assert_frame_equal(found.groups(), gibbs.groups())
        pd.testing.assert_frame_equal(found.forecast().to_frame(), gibbs.forecast().to_frame())
        assert "from your own sampler" in repr(found)


def test_labels_are_drawn_by_their_probabilities(setup, gibbs):
    sites = sites_of(gibbs)
    del sites["labels"]
    fit = bg.from_draws(setup, {name: np.concatenate(one) for name, one in sites.items()})
    assert fit.estimate.settings.chains == 1
    assert np.abs(fit.similarity() - gibbs.similarity()).to_numpy().max() < 0.12


def test_it_joins_a_pool_but_cannot_be_fitted_again(setup, gibbs):
    fit, pooled = bg.from_draws(setup, sites_of(gibbs)), fit_firms("pooled")
    means = [bg.combine([one, pooled]).forecast().to_frame()["mean"] for one in (fit, gibbs)]
    np.testing.assert_allclose(*means)
    with pytest.raises(bg.InputError, match="cannot be fitted again"):
        bg.combine([fit, pooled], "learned")
    with pytest.raises(bg.InputError, match="whose prior is not known"):
        fit.to_arviz(prior=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda sites: [sites], "dict of arrays"),
        (lambda sites: {"rho": sites["common"][..., 0]}, "lack 'group'"),
        (lambda sites: {k: v for k, v in sites.items() if k != "variance"}, "lack 'variance'"),
        (lambda sites: sites | {"common": sites["common"][..., :1]}, "'common' has the shape"),
        (lambda sites: sites | {"common": sites["common"] * np.nan}, "not all finite"),
        (lambda sites: sites | {"variance": -sites["variance"]}, "impossible"),
        (lambda sites: jax.tree.map(lambda values: values[:, :0], sites), "no draws"),
    ],
)
def test_draws_that_are_not_of_the_model_are_refused(setup, gibbs, change, message):
    with pytest.raises(bg.InputError, match=message):
        bg.from_draws(setup, change(sites_of(gibbs)))


def test_a_users_own_sites_are_kept_and_the_models_are_not_doubled(setup, gibbs, tmp_path):
    sites = sites_of(gibbs)
    one, two, many = (
        np.random.default_rng(0).normal(size=(*sites["clock"].shape, *n)) for n in ([], [2], [30])
    )
    derived = {"rho": one, "group_sigma": two, "group_raw": sites["group"], "probabilities": many}
    bg.from_draws(setup, sites | derived | {"nu": one, "b": two, "u": many}).save(tmp_path / "f.nc")
    fit = bg.load(tmp_path / "f.nc")
    assert [*fit.summary().index] == [*gibbs.summary().index, "nu", "b[0]", "b[1]"]
    assert fit.summary().loc["b[1]", "mean"] == pytest.approx(two[..., 1].mean())
    np.testing.assert_array_equal(fit.to_arviz().posterior["u"], many)
    assert any("Kept your own 'nu'" in note for note in fit.notes)


def test_own_errors_shape_forecasts_paths_and_likelihoods(setup, gibbs, tmp_path):
    """All draws are one, so a step's distribution is the errors', moved and scaled."""
    sites = jax.tree.map(lambda one: np.repeat(one[:1, :1], 128, 1), sites_of(gibbs))
    normal, errors = bg.from_draws(setup, sites), stats.laplace_asymmetric(0.5)
    bg.from_draws(setup, sites | {"error_logs": errors.logpdf(GRID).clip(-700)}).save(
        tmp_path / "f.nc"
    )
    fit, plain = bg.load(tmp_path / "f.nc"), normal.forecast().to_frame()
    forecast = fit.forecast()
    found = forecast.to_frame()[["lower", "median", "upper"]].sub(plain["mean"], axis=0)
    lower, median, upper = errors.cdf(found.div(plain["sd"], axis=0)).T
    np.testing.assert_allclose([median + 0.45, upper - lower], 0.95, atol=0.005)
    paths = forecast.marginals.predictive.paths(200, 0)[..., 0]
    drawn = (paths - plain["mean"].to_numpy()) / plain["sd"].to_numpy()
    assert stats.kstest(drawn.ravel(), errors.cdf).pvalue > 0.001

    (rows,) = fitted_rows(normal.estimate, normal.estimate.posterior.draws.spaced(1))
    expected = errors.logpdf(
        (rows.observed[:, None] - rows.distribution.loc) / rows.distribution.scale
    )
    found = fit.to_arviz(log_likelihood=True).log_likelihood["invest"][0, 0]
    np.testing.assert_allclose(found, (expected - np.log(rows.distribution.scale))[:, 0], atol=1e-3)
    with pytest.raises(bg.InputError, match="too narrow, too wide"):
        bg.from_draws(setup, sites | {"error_logs": stats.norm(0, 1e4).logpdf(GRID)})


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_a_fits_likelihood_by_unit_is_that_of_the_numpyro_model(setup):
    def errors():
        return dist.Laplace(0.3, 1.0)

    for options, tolerance in ({}, 1e-9), ({"errors": errors}, 1e-3):
        model = numpyro_model(setup, truncation=3, **options)
        sites = jax.jit(Predictive(model, num_samples=8))(jax.random.key(0))
        del sites["outcome"]
        expected = jax.jit(partial(log_likelihood, model))(sites)["outcome"]
        found = bg.from_draws(setup, sites).to_arviz(log_likelihood="unit").log_likelihood["invest"]
        np.testing.assert_allclose(found[0], expected, tolerance)


@pytest.mark.parametrize(
    ("model", "errors", "message"),
    [
        ("ti-hetero", dist.Laplace(), "must be a function"),
        ("ti-hetero", lambda: dist.Exponential(), "whole real line"),
        ("cointegrated", lambda: dist.Laplace(), "normal errors of a regression"),
        (bg.Model(errors="student"), lambda: dist.Laplace(), "normal errors of a regression"),
    ],
)
def test_errors_that_cannot_replace_the_models_are_refused(model, errors, message, x64):
    def trace():
        setup = prepare(FORMULA, firms(), **KEYS, model=model)
        jax.eval_shape(handlers.seed(numpyro_model(setup, errors=errors), 0))

    with pytest.raises(bg.InputError, match=message):
        trace()


def test_a_target_is_not_a_setup(setup, gibbs):
    with pytest.raises(bg.InputError, match="whole result of bg"):
        bg.from_draws(setup.target, sites_of(gibbs))


def test_a_backtest_scores_a_function_as_the_model_that_it_fits():
    sampling = {"chains": 2, "draws": 100, "warmup": 100}

    def own(table):
        return bg.fit(FORMULA, table, **KEYS, model="pooled", **sampling)

    def run(**models):
        return bg.backtest(FORMULA, firms(), **KEYS, models=models, origins=2, window=6, **sampling)

    scores = run(own=own, ours="pooled").scores.set_index("model")
    np.testing.assert_allclose(scores.loc["own", "crps"], scores.loc["ours", "crps"])
    with pytest.raises(bg.InputError, match="Fit the table that it is given"):
        run(peeks=lambda _: fit_firms("pooled"))
    with pytest.raises(bg.InputError, match="gave a DataFrame"):
        run(table=lambda table: table)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "model",
    [
        bg.Model(groups="mfm", errors="student"),
        bg.Model(groups=bg.Column("sector"), unit_effects="normal", effects="random-walk"),
    ],
    ids=["mfm, student", "known, units, paths"],
)
@pytest.mark.exhaustive_cases("mfm, student")
def test_nuts_gives_the_forecasts_of_the_sweep(model, tmp_path):
    data = firms().assign(invest=lambda d: 1e4 * d["invest"] - 3e5)
    setup = prepare(FORMULA, data, **KEYS, model=model)
    program = numpyro_model(setup, truncation=5)
    kernel = NUTS(program, init_strategy=program.start(), max_tree_depth=7)
    mcmc = MCMC(kernel, num_warmup=400, num_samples=800, progress_bar=False)
    mcmc.run(jax.random.key(0))
    fit, gibbs = bg.from_draws(setup, mcmc), quiet_fit(FORMULA, data, model=model, draws=2000)

    ours, theirs = (one.summary().iloc[:3] for one in (gibbs, fit))
    error = np.hypot(*(one["sd"] / np.sqrt(one["ess_bulk"]) for one in (ours, theirs)))
    assert ((ours["mean"] - theirs["mean"]).abs() < 4 * error).all()
    newcomer = pd.DataFrame(
        {"firm": "new", "year": data["year"].max(), "invest": -3e5, "value": [0.0]}
    )
    ours, theirs = (one.forecast(data=newcomer).to_frame() for one in (gibbs, fit))
    gaps = (ours[["mean", "median"]] - theirs[["mean", "median"]]).abs().div(ours["sd"], axis=0)
    # The newcomer may be in either group at even odds, so its median is anywhere between them.
    assert gaps["mean"].max() < 0.2
    assert gaps["median"][ours["firm"] != "new"].max() < 0.2
    np.testing.assert_allclose(
        theirs["upper"] - theirs["lower"], ours["upper"] - ours["lower"], 0.15
    )
    fit.report(tmp_path / "report.html")
    assert "your own sampler" in (tmp_path / "report.html").read_text()
    assert "diverging" in fit.to_arviz().sample_stats
