"""Fits to counts, binary and censored outcomes, from the table to the forecast."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from scipy import optimize, stats

import bgre_jax as bg
from benchmarks.outcomes import MODELS, simulate
from bgre_jax.estimation.effects import stationary_probability
from bgre_jax.models import log_density, numpyro_model, prepare
from bgre_jax.models.outcomes import forecasting_pool, inference_options, observation_model
from tests.estimation.small_fits import quiet_fit
from tests.reports.looking import says

KINDS = ["binary", "censored", "rounded", "count"]
CEILINGS = {"binary": 1, "censored": 4, "rounded": np.inf, "count": np.inf}
SHIFTS = {"rounded": 0.25, "count": 1}
KEYS = {"unit": "unit", "time": "time"}


@functools.cache
def panel_of(kind):
    """Seven periods to fit, and three to score."""
    panel = simulate(kind, seed=100, n_units=120, n_periods=10).reset_index()
    return panel[panel["time"] < 7], panel[panel["time"] >= 7]


@functools.cache
def fit_of(kind, groups="none"):
    model = MODELS[kind].replace(groups=groups)
    return quiet_fit("y ~ x", panel_of(kind)[0], model=model, draws=500, **KEYS)


@functools.cache
def forecast_of(kind):
    return fit_of(kind).forecast(3, future=panel_of(kind)[1].drop(columns="y"))


def rows_of(kind):
    past = panel_of(kind)[0]
    lag = past.groupby("unit")["y"].shift()
    return past.assign(lag=np.log(lag + SHIFTS[kind]) if kind in SHIFTS else lag).dropna()


def log_likelihood(kind, rows, intercept, rho, slope, sigma=1.0):
    """Each row's, as a textbook has it."""
    y, distribution = (
        rows["y"].to_numpy(),
        stats.norm(intercept + rho * rows["lag"] + slope * rows["x"], sigma),
    )
    if kind == "binary":
        return np.where(y == 1, distribution.logsf(0), distribution.logcdf(0))
    if kind == "count":
        return stats.nbinom.logpmf(y, sigma**-2, 1 / (1 + sigma**2 * np.exp(distribution.mean())))
    if kind == "censored":
        return np.select(
            [y == 0, y == 4],
            [distribution.logcdf(0), distribution.logsf(4)],
            distribution.logpdf(y),
        )
    return np.log(
        distribution.cdf(np.log(y + 0.75)) - (y > 0) * distribution.cdf(np.log(abs(y - 0.25)))
    )


def is_possible(kind, values):
    values = np.asarray(values, float)
    return (
        (values >= 0) & (values <= CEILINGS[kind]) & ((values % 1 == 0) | (kind == "censored"))
    ).all()


@pytest.mark.parametrize("kind", KINDS)
def test_one_group_agrees_with_maximum_likelihood(kind):
    rows, start = rows_of(kind), [0, 0.5, 0.5, 1][: 3 if kind == "binary" else 4]
    best = optimize.minimize(
        lambda at: -log_likelihood(kind, rows, *at).sum(), start, method="Nelder-Mead"
    )
    table = fit_of(kind).summary().loc[["rho", "x", "sigma"][: len(start) - 1]]
    assert (abs(table["mean"] - best.x[1:]) < 0.35 * table["sd"]).all(), (table, best.x)


def test_average_effects_are_changes_in_probability():
    fit, rows = fit_of("binary"), rows_of("binary")
    rho, slope = fit.summary()["mean"][["rho", "x"]]
    index = fit.group_summary()["effect"].item() + slope * rows["x"]
    step = stats.norm.cdf(index + rho) - stats.norm.cdf(index)
    expected = [step.mean(), slope * stats.norm.pdf(index + rho * rows["lag"]).mean()]
    np.testing.assert_allclose(fit.average_effects()["mean"], expected, rtol=0.03)
    by_unit = fit.coefficients(scale="outcome")["mean"].groupby("term").mean()
    np.testing.assert_allclose(by_unit, fit.average_effects()["mean"])


@pytest.mark.parametrize("rho", [[], [1.5], [-0.8], [1.2, -0.5], [0.4, 0.0, 0.9]])
def test_a_stationary_probability_is_the_share_of_ones_in_a_long_run(rho):
    rng, index = np.random.default_rng(0), np.array([-1.2, 0.3])
    past = np.zeros((len(rho) + 1, 200_000, 2))
    for _ in range(40):
        now = index + np.tensordot(rho, past[:-1], 1) + rng.normal(size=past.shape[1:]) > 0
        past = np.concatenate([now[None], past[:-1]])
    found = stationary_probability(index, np.tile(rho, (2, 1)))
    np.testing.assert_allclose(found, past[0].mean(0), atol=0.004)


def test_a_probits_long_run_effects_are_changes_in_the_stationary_probability():
    rows = rows_of("binary").assign(high=lambda table: 1.0 * (table["x"] > 0))
    past = panel_of("binary")[0].assign(high=lambda table: 1.0 * (table["x"] > 0))
    model = MODELS["binary"].replace(groups="none")
    for term, (low, high) in {"x": (rows["x"] - 0.005, rows["x"] + 0.005), "high": (0, 1)}.items():
        fit = quiet_fit(f"y ~ {term}", past, model=model, draws=500, **KEYS)
        rho, slope = fit.summary()["mean"][["rho", term]]
        index = fit.group_summary()["effect"].item() + slope * np.array([low, high])
        enter, leave = stats.norm.cdf(index), stats.norm.sf(index + rho)
        expected = np.mean(np.diff(enter / (enter + leave), axis=0)[0] / (high - low))
        assert fit.long_run()["mean"].item() == pytest.approx(expected, rel=0.03)
        assert expected > 1.1 * fit.average_effects().loc[term, "mean"]


def test_a_tobit_passes_on_the_share_of_an_effect_that_is_not_at_a_bound():
    fit, rows = fit_of("censored"), rows_of("censored")
    share = fit.average_effects()["mean"] / fit.summary()["mean"][["rho", "x"]]
    np.testing.assert_allclose(share, rows["y"].between(0, 4, "neither").mean(), atol=0.04)


def test_a_counts_effects_are_its_coefficients_times_its_mean():
    fit, rows = fit_of("count"), rows_of("count")
    table = fit.summary()["mean"]
    index = fit.group_summary()["effect"].item() + rows[["lag", "x"]] @ table[["rho", "x"]].values
    means = np.exp(index)
    np.testing.assert_allclose(fit.fitted()["fitted"], means, rtol=0.02)
    expected = [table["rho"] * (means / np.exp(rows["lag"])).mean(), table["x"] * means.mean()]
    np.testing.assert_allclose(fit.average_effects()["mean"], expected, rtol=0.02)
    assert table["dispersion"] == pytest.approx(table["sigma"] ** 2, rel=0.01)


@pytest.mark.slow
def test_a_counts_floor_is_added_to_its_negative_binomial():
    past, later = panel_of("count")
    model = bg.Model(groups="none", outcome="count", bounds=(3, None), shift=-2)
    fit = quiet_fit("y ~ x", past.assign(y=past["y"] + 3), model=model, draws=500, **KEYS)
    ours, plain = (one.summary().loc[["rho", "x", "dispersion"]] for one in (fit, fit_of("count")))
    np.testing.assert_allclose(ours["mean"], plain["mean"], rtol=0.02)
    frame = fit.forecast(3, future=later.drop(columns="y")).to_frame()
    expected = forecast_of("count").to_frame()
    np.testing.assert_allclose(frame["mean"] - 3, expected["mean"], rtol=0.1)
    assert frame["lower"].min() == 3


def test_auto_forecasts_a_rounded_tobit_and_describes_a_negative_binomial():
    stated = bg.CATALOGUE["auto"].replace(outcome="count")
    plain, history, smoothing = forecasting_pool(stated).models
    assert plain == MODELS["rounded"]
    assert history.outcome_options() == plain.outcome_options()
    y = np.array([[0.0, 7.0]])
    assert observation_model(plain, y) == observation_model(smoothing, y)
    for member in plain, smoothing:
        assert bg.Model(**inference_options(member)) == MODELS["count"]
    assert inference_options(MODELS["censored"]) == MODELS["censored"].outcome_options()
    capped = bg.Model(outcome="count", bounds=(0, 9))
    assert observation_model(capped, y) == observation_model(plain.replace(bounds=(0, 9)), y)


def test_two_models_of_a_count_pool_as_a_count():
    past, later = panel_of("count")
    rounded = quiet_fit(
        "y ~ x", past, model=MODELS["rounded"].replace(groups="none"), draws=500, **KEYS
    )
    fits = [rounded, fit_of("count"), bg.combine([rounded, fit_of("count")])]
    *own, pooled = (one.forecast(future=later.drop(columns="y")) for one in fits)
    assert is_possible("count", pooled.to_frame()[["median", "lower", "upper"]])
    zeros = [one.probability(below=1)["probability"] for one in (*own, pooled)]
    np.testing.assert_allclose(zeros[2], (zeros[0] + zeros[1]) / 2, atol=0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_forecasts_keep_to_the_support_and_agree_with_their_draws(kind):
    forecast, actual = forecast_of(kind), panel_of(kind)[1]
    frame, draws = forecast.to_frame(), forecast.sample(2000)["value"].to_numpy().reshape(-1, 2000)
    assert is_possible(kind, draws)
    assert is_possible(kind, frame[["median", "lower", "upper"]])
    assert is_possible(kind, forecast.quantiles([0.001, 0.999]).iloc[:, -2:])
    assert (abs(draws.mean(1) - frame["mean"]) < 0.2 * frame["sd"]).all()

    zero = 1 - forecast.probability(above=0)["probability"]
    np.testing.assert_allclose(zero, (draws == 0).mean(1), atol=0.07)
    assert (forecast.probability(below=0)["probability"] == 0).all()
    np.testing.assert_allclose(
        np.exp(forecast.logpdf(actual.assign(y=0))["logpdf"]), zero, atol=1e-9
    )

    cells = forecast.evaluate(actual)
    pairs = np.abs(draws[:, :1000] - draws[:, 1000:]).mean()
    crps = np.abs(draws - cells[["observed"]].to_numpy()).mean() - pairs / 2
    assert cells["crps"].mean() == pytest.approx(crps, rel=0.02)
    assert stats.kstest(cells["pit"][cells["horizon"] == 1], "uniform").pvalue > 0.001
    assert stats.kstest(cells["cdf"], "uniform").pvalue < 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_totals_keep_to_their_own_support(kind):
    totals = forecast_of(kind).select([0, 1, 2, 3]).aggregate("unit", cumulative=True)
    draws = totals.sample(8000)["value"].to_numpy().reshape(-1, 8000)
    zero = 1 - totals.probability(above=0)["probability"]
    np.testing.assert_allclose(zero, (draws == 0).mean(1), atol=0.04)
    ends = totals.quantiles([1e-6, 1 - 1e-6])
    assert (ends.iloc[:, -2] == 0).all()
    assert (ends.iloc[:, -1] <= CEILINGS[kind] * ends["horizon"]).all()
    assert kind == "censored" or (totals.aggregate().to_frame()[["lower", "upper"]] % 1 == 0).all(
        axis=None
    )
    assert np.isfinite(totals.score(panel_of(kind)[1])[["crps", "lps"]]).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_fit_forecasts_alike_and_exports_its_rows(kind, tmp_path):
    fit_of(kind).save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    again = loaded.forecast(3, future=panel_of(kind)[1].drop(columns="y"))
    pd.testing.assert_frame_equal(again.to_frame(), forecast_of(kind).to_frame())
    exported = loaded.to_arviz(log_likelihood=True, predictive=True)
    assert is_possible(kind, exported["posterior_predictive"]["y"])
    means = [
        loaded.group_summary()["effect"].item(),
        *loaded.summary()["mean"][["rho", "x", "sigma"]],
    ]
    expected = log_likelihood(kind, rows_of(kind), *means)
    np.testing.assert_allclose(
        exported["log_likelihood"]["y"].mean(("chain", "draw")), expected, atol=0.15
    )


@pytest.mark.parametrize("kind", KINDS)
def test_plots_show_probabilities(kind):
    assert says(forecast_of(kind).plot("density", units=[0, 1]), "Probability")
    assert says(forecast_of(kind).plot("density"), "Probability")


def test_newer_data_outside_a_stated_kind_are_refused():
    later = panel_of("count")[1]
    with pytest.raises(bg.InputError, match="to be a count, but in 120 rows"):
        fit_of("count").forecast(
            data=later[later["time"] == 7].assign(y=0.5), future=later[["unit", "time", "x"]]
        )


@pytest.mark.slow
def test_a_continuous_model_says_that_it_leaves_the_range_and_still_pools():
    past, later = panel_of("count")
    plain = quiet_fit("y ~ x", past, model="pooled", **KEYS)
    assert any("can leave that range" in note and "'count'" in note for note in plain.notes)
    future = later.drop(columns="y")
    means = [one.forecast(future=future).to_frame()["mean"] for one in (plain, fit_of("count"))]
    pooled = bg.combine([plain, fit_of("count")]).forecast(future=future).to_frame()
    np.testing.assert_allclose(pooled["mean"], sum(means) / 2, rtol=0.05, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SHIFTS)
def test_counts_cannot_explode(kind):
    past = panel_of(kind)[0]
    prior, model = bg.Prior(rho=(1.5, 1e-3)), MODELS[kind].replace(groups="none")
    fit = quiet_fit("y", past, model=model, prior=prior, **KEYS)
    assert fit.forecast(200).sample(20)["value"].max() < 1e6


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_numpyro_model_has_the_textbook_likelihood(kind, x64):
    setup = prepare("y ~ x", panel_of(kind)[0], model=MODELS[kind].replace(groups="none"), **KEYS)
    model = numpyro_model(setup)
    values = {"rho": 0.4, "x": 0.3} | ({} if kind == "binary" else {"group_sigma": np.array([0.8])})
    trace = handlers.trace(handlers.seed(handlers.condition(model, values), 0)).get_trace()
    site, rows = trace["outcome"], rows_of(kind)
    # The intercept that was drawn, from columns that are centred.
    design = setup.design
    centre = design.location + design.scale * (design.centre[0] + trace["group"]["value"].item())
    intercept = centre - 0.4 * rows["lag"].mean() - 0.3 * rows["x"].mean()
    expected = log_likelihood(kind, rows, intercept, 0.4, 0.3, 1.0 if kind == "binary" else 0.8)
    for value in site["value"], np.array(site["value"]):
        np.testing.assert_allclose(
            site["fn"].log_prob(value), expected.reshape(120, -1).sum(1), rtol=1e-6
        )
    assert is_possible(kind, Predictive(model, num_samples=5)(jax.random.key(0))["outcome"])

    mode = bg.models.posterior_mode(setup.target)
    assert mode.converged
    assert np.isfinite(log_density(mode.parameters, setup.target))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["binary", "censored", "count"])
@pytest.mark.exhaustive_cases("binary", "censored")
def test_auto_recognises_the_kind_and_forecasts_new_units(kind, tmp_path):
    past, later = panel_of("rounded" if kind == "count" else kind)
    if kind == "censored":  # A ceiling shows only if several units reach it.
        past, later = (part.assign(y=part["y"].clip(upper=3)) for part in (past, later))
    fit = quiet_fit("y ~ x", past[past["unit"] != 0], **KEYS)
    assert fit.estimate.model.outcome == kind
    assert any(note.startswith("Took 'y' to be") for note in fit.notes)
    forecast = fit.forecast(2, data=later[later["time"] == 7], future=later.drop(columns="y"))
    assert len(forecast.to_frame()) == 240
    assert is_possible(kind, forecast.sample(200)["value"])
    assert is_possible(kind, forecast.to_frame()[["median", "lower", "upper"]])
    assert np.isfinite(forecast.score(later)[["crps", "lps"]]).all()
    fit.report(tmp_path / "report.html", forecast)
    assert "Took" in (tmp_path / "report.html").read_text(encoding="utf-8")

    # The user never said what is possible, so newer data that are not get a forecast too.
    fit.save(tmp_path / "fit.nc")
    newer, ahead = later[later["time"] == 7], later.drop(columns="y")
    strays = newer.assign(y=newer["y"].replace(0, -2.0))
    with pytest.warns(bg.DataWarning, match="it is not: -2 for unit .* fitted again"):
        moved = bg.load(tmp_path / "fit.nc").forecast(2, data=strays, future=ahead)
    assert moved.to_frame()["lower"].min() < 0
    assert any("fitted again" in note for note in moved.assumptions)
    assert fit.long_run()["median"].item() > 0


def test_auto_can_be_overruled():
    auto = bg.CATALOGUE["auto"]
    assert auto.recognises
    assert auto.replace(lags=2).recognises
    overruled = auto.replace(outcome="continuous")
    assert not overruled.recognises
    assert [model.bounds for _, model in overruled.members] == [None, (None, None)]
    assert {model.outcome for _, model in auto.replace(outcome="count").members} == {"count"}


@pytest.mark.slow
def test_smoothing_covers_sparse_counts_and_knows_the_chance_of_none():
    rng = np.random.default_rng(0)
    means = rng.uniform(0.1, 2, (300, 1))
    means[0] = 0
    table = pd.DataFrame(rng.poisson(means, (300, 40))).stack().rename_axis(["unit", "time"])
    table = table.rename("y").reset_index()
    model = bg.CATALOGUE["smoothing"].replace(outcome="count")
    forecast = quiet_fit("y", table[table["time"] < 36], model=model, **KEYS).forecast(4, level=0.9)
    scores, zero = forecast.score(table), forecast.probability(below=1)["probability"]
    assert scores["coverage"] >= 0.9
    assert 0.95 < zero[0] < 0.995
    assert abs(scores["error"]) < 0.1
    assert abs(zero - np.exp(-means.repeat(4))).mean() < 0.1
    assert is_possible("count", forecast.sample(50)["value"])


def test_units_that_seldom_sell_do_not_inflate_the_means_of_the_rest():
    rng = np.random.default_rng(1)
    means = np.where(rng.random((300, 1)) < 0.5, 0.02, rng.uniform(0.3, 2, (300, 1)))
    table = pd.DataFrame(rng.poisson(means, (300, 36))).stack().rename_axis(["unit", "time"])
    model = bg.CATALOGUE["smoothing"].replace(outcome="count")
    forecast = quiet_fit("y", table.rename("y").reset_index(), model=model, **KEYS).forecast(4)
    totals = forecast.to_frame().groupby("horizon")["mean"].sum()
    np.testing.assert_allclose(totals, means.sum(), rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.exhaustive_cases("binary", "censored", "count")
def test_a_kind_runs_in_a_study(kind):
    def design(key):
        panel = simulate(kind, int(jax.random.randint(key, (), 0, 10**6)), 120)
        y, x = (panel[name].to_numpy().reshape(120, -1) for name in "yx")
        return bg.Simulation(y, x, rho=0.5, slopes=0.4)

    table = bg.study(designs={kind: design}, models={"own": MODELS[kind]}, reps=3)
    found = table.set_index("metric")["value"]
    assert abs(found["rho_bias"]) < 0.2
    assert found["coverage"] > 0.9
