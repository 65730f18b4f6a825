"""Fits to counts, against quadrature, NUTS and the truth. `tests/parts` has their joint tests."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import bgre_jax as bg
from tests.estimation.small_fits import quiet_fit
from tests.parts.test_joint import TWO_WAY_COUNT

pytestmark = pytest.mark.slow
KEYS = {"unit": "unit", "time": "time", "warmup": 500}


def panel(mean, dispersion, seed, shape=(100, 8)):
    """Counts with a slope of 0.5, period shocks, and unit effects that go with the regressor."""
    rng = np.random.default_rng(seed)
    effects = rng.normal(size=(shape[0], 1))
    x = rng.normal(size=shape) + effects / 2
    means = np.exp(0.7 * effects + 0.5 * x + 0.2 * rng.normal(size=shape[1]))
    noise = rng.gamma(1 / dispersion, dispersion, shape) if dispersion else 1
    y = rng.poisson(mean * means / means.mean() * noise)
    index = pd.MultiIndex.from_product(map(range, shape), names=["unit", "time"])
    return pd.DataFrame({"y": y.ravel(), "x": x.ravel()}, index)


def test_sparse_counts_have_the_posterior_that_quadrature_gives():
    """Many units have only zeros, so that no normal distribution is near their likelihood."""
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(rng.normal(-1, 2, (40, 1)))), (40, 4))
    table = pd.DataFrame(y).stack().rename_axis(["unit", "time"]).rename("y").to_frame()
    model = bg.CATALOGUE["param"].replace(outcome="count", lags=0)
    fit = quiet_fit("y", table, model=model, draws=4000, thin=1, **KEYS)

    # The grid is of the intercept, and of the logs of the effects' variance and the dispersion.
    intercept, effects = np.linspace(-4, 2, 31)[:, None, None], np.linspace(-16, 12, 561)
    spread, dispersion = np.exp(np.linspace(-5, 4, 46))[:, None], np.exp(np.linspace(-11, 3, 57))
    size = 1 / dispersion[:, None]
    by_unit = stats.nbinom.pmf(y[..., None, None], size, size / (size + np.exp(effects))).prod(1)
    weights = stats.norm.pdf(effects, intercept, np.sqrt(spread)) * (effects[1] - effects[0])
    logs = np.log(np.einsum("ase,ude->uasd", weights, by_unit, optimize=True)).sum(0)
    logs += stats.norm.logpdf(intercept, np.log1p(y).mean(), 2.5)
    logs += stats.invgamma.logpdf(spread, 1, scale=0.01) + np.log(spread)
    logs += np.log(dispersion / (1 + dispersion) ** 2)
    posterior, draws = special.softmax(logs), fit.draws()
    assert (y.sum(1) == 0).sum() >= 10
    assert posterior[1:-1, 1:-1, 1:-1].sum() > 0.999
    effect = fit.to_arviz(by_unit=True).posterior["unit_effect"].mean("unit")
    for grid, found in (
        (np.log(spread), 2 * np.log(draws["unit_effect_sd"])),
        (np.log(dispersion), np.log(draws["dispersion"])),
    ):
        mean = (posterior * grid).sum()
        sd = np.sqrt((posterior * (grid - mean) ** 2).sum())
        assert found.mean() == pytest.approx(mean, abs=0.1 * sd)
        assert found.std() == pytest.approx(sd, rel=0.1)
    # Given the rest, the intercept's mean is a weighted one of its prior's and of the units'.
    ratio = draws["unit_effect_sd"].to_numpy() ** 2 / 2.5**2
    means = (40 * effect.values.ravel() + ratio * np.log1p(y).mean()) / (40 + ratio)
    assert means.mean() == pytest.approx((posterior * intercept).sum(), abs=0.03)


@pytest.mark.exhaustive
def test_the_two_way_model_agrees_with_nuts(x64):
    table, model = panel(0.7, 0.5, 0, (30, 6)), TWO_WAY_COUNT.replace(groups="none")
    ours = quiet_fit("y ~ x", table, model=model, draws=3000, thin=1, **KEYS).draws()
    program = bg.models.numpyro_model(bg.models.prepare("y ~ x", table, model=model))
    nuts = MCMC(
        NUTS(program, target_accept_prob=0.9), num_warmup=500, num_samples=3000, progress_bar=False
    )
    nuts.run(jax.random.key(0))
    for name in "x", "rho", "dispersion", "unit_effect_sd", "sd of the slopes of x", "shock_sd":
        quartiles = np.quantile(nuts.get_samples()[name], levels := [0.25, 0.5, 0.75])
        shares = (ours[name].to_numpy()[:, None] < quartiles).mean(0)
        np.testing.assert_allclose(shares, levels, atol=0.06, err_msg=name)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("mean", "dispersion"), [(0.2, 0), (5000, 0), (0.2, 2), (5000, 3)])
def test_the_two_way_model_mixes_and_forecasts_new_units(mean, dispersion):
    table = panel(mean, dispersion, 1, (110, 9))
    past, future = table.query("time < 8"), table.query("time == 8")
    fit = quiet_fit(
        "y ~ x", past.query("unit < 100"), model=TWO_WAY_COUNT, thin=1, draws=2000, **KEYS
    )
    rows = fit.summary().loc[["x", "rho", "dispersion"]]
    assert (abs(rows["mean"] - [0.5, 0, dispersion]) < 3 * rows["sd"]).all(), rows
    assert (rows["ess_bulk"] > 400).all(), rows
    forecast = fit.forecast(data=past.reset_index(), future=future.reset_index().drop(columns="y"))
    cells = forecast.evaluate(future.reset_index()).tail(10)
    assert cells["observed"].between(cells["lower"], cells["upper"]).sum() >= 8
    if mean > 1000 and not dispersion:  # Large Poisson counts reveal each unit's level.
        assert np.log(cells["observed"] / cells["median"]).std() < 0.05
