"""Fits from NumPyro's draws."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS

import bgre_jax as bg
from bgre_jax.models import numpyro_model, prepare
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
