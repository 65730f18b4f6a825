import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bgre_jax as bg
from benchmarks.structures.designs import Corrections, Regimes, links, long_table
from tests.estimation.small_fits import quiet_fit

DESIGN, LAST = Corrections((0.6, 0.4, 0.0), (2.0, -1.0, 0.0), n_units=33, n_periods=32), 28
NEW = [1, 2, 3]


@functools.cache
def panel():
    """Unit 4 starts late, and unit 5 lacks a regressor once."""
    table = long_table(DESIGN(0)).reset_index().query("~(unit == 4 & time < 6)")
    return table.assign(x=table["x"].mask((table["unit"] == 5) & (table["time"] == 9)))


def fit_to(data, formula="y ~ x"):
    known = data.query(f"unit > 3 & time <= {LAST}")
    return quiet_fit(formula, known, unit="unit", time="time", model="cointegrated", draws=250)


@functools.cache
def fit():
    return fit_to(panel())


def future(data):
    ahead = data["time"] > LAST
    return data.assign(y=data["y"].mask(ahead))[ahead | data["unit"].isin(NEW)]


def test_each_group_has_its_relation_or_none():
    table = fit().groups().merge(fit().long_run()).assign(truth=lambda t: (t["unit"] - 1) % 3)
    assert pd.crosstab(table["group"], table["truth"]).max().sum() >= 29
    main = table.groupby("truth")["group"].agg(lambda own: own.mode()[0])
    by_truth = fit().long_run().set_index("group").loc[main].reset_index()
    assert (by_truth["lower"][:2] < [2, -1]).all()
    assert (by_truth["upper"][:2] > [2, -1]).all()
    assert (by_truth["sd"][:2] < 0.1).all()
    assert by_truth["relation"].tolist() == pytest.approx([1, 1, 0], abs=0.1)
    assert by_truth.loc[2, ["mean", "lower", "upper", "median"]].isna().all()
    speeds = fit().group_summary().loc[by_truth["group"], "speed"]
    assert speeds.tolist() == pytest.approx([0.6, 0.4, 0], abs=0.08)
    assert "Left out 1 row after a missing regressor." in fit().notes


def test_random_walks_of_short_panels_have_no_relation():
    """Least squares with an intercept for each unit would find a speed of about 0.1."""
    walks = long_table(Corrections((0.0,), (0.0,), 33, 32, drift=0.0)(1)).reset_index()
    assert (fit_to(walks).long_run()["relation"] < 0.1).all()


def test_results_do_not_depend_on_units_of_measure_or_on_levels():
    data = panel()
    other = fit_to(
        data.assign(y=1e6 * data["y"] + 1e9 * data["unit"], x=data["x"] / 50 - data["unit"])
    )
    ends = ["mean", "lower", "upper"]
    np.testing.assert_allclose(other.long_run()[ends] / 5e7, fit().long_run()[ends], atol=0.04)


def test_forecasts_follow_the_equation_in_the_tables():
    """A plain loop over each draw's coefficients in levels, for one unit and three steps."""
    estimate, rows = fit().estimate, panel().query("unit == 7").set_index("time")
    states = estimate.posterior.draws.spaced(512)
    own = estimate.family.unit_coefficients(estimate.posterior, states, np.array([3]))[:, 0]
    (intercept, speed, momentum, impact), scales = own.T, estimate.posterior.design.scales
    intercept = intercept - scales[-1] * states.shocks[:, LAST - 2]
    slope = states.group[np.arange(len(own)), -2, states.labels[:, 3]] * scales[1] / scales[0]
    y, x, responses = [*rows["y"][: LAST + 1]], rows["x"], [0.0, 1.0]
    for time in range(LAST + 1, LAST + 4):
        short = momentum * (y[-1] - y[-2]) + impact * (x[time] - x[time - 1])
        y.append(y[-1] + intercept - speed * y[-1] + slope * x[time - 1] + short)
        responses.append((1 - speed + momentum) * responses[-1] - momentum * responses[-2])
    variance = (states.variance[:, 3] + states.shock_sd**2) * sum(one**2 for one in responses[:4])
    expected = stats.norm.pdf(rows["y"][LAST + 3], y[-1], scales[-1] * np.sqrt(variance)).mean()
    found = fit().forecast(3, future=future(panel())).logpdf(panel())
    assert found.query(f"unit == 7 & time == {LAST + 3}")["logpdf"].item() == pytest.approx(
        np.log(expected)
    )


def test_new_units_take_the_relation_that_their_past_shows_and_paths_agree():
    usual = future(panel())
    raised = usual.assign(x=usual["x"] + 10 * (usual["time"] > LAST))
    forecast = fit().forecast(3, future=usual)
    effects = fit().forecast(3, future=raised).difference(forecast).to_frame().query("horizon == 3")
    assert effects["mean"][:3].tolist() == pytest.approx(effects["mean"][3:6].tolist(), abs=3.5)
    assert effects["mean"].iloc[0] > 15 > -4 > effects["mean"].iloc[1]
    table, paths = forecast.to_frame(), forecast.sample(4000, 0).groupby(["unit", "time"])["value"]
    assert ((paths.mean().to_numpy() - table["mean"]) / table["sd"]).abs().max() < 0.08
    np.testing.assert_allclose(paths.std(), table["sd"], rtol=0.07)
    assert forecast.score(panel())["coverage"] > 0.88


def test_a_fit_is_saved_tabled_and_reported(tmp_path):
    fit().save(tmp_path / "fit.nc")
    loaded, ahead = bg.load(tmp_path / "fit.nc"), {"future": future(panel())}
    pd.testing.assert_frame_equal(loaded.long_run(), fit().long_run())
    forecast = loaded.forecast(**ahead)
    pd.testing.assert_frame_equal(forecast.to_frame(), fit().forecast(**ahead).to_frame())
    loaded.report(tmp_path / "report.html", forecast)
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "no long-run relation" in text
    assert f">{fit().long_run()['median'].max():#.4g}<" in text
    errors = loaded.fitted().groupby("unit")["residual"].std()
    assert errors.mean() == pytest.approx(0.7, abs=0.1)
    assert [*loaded.coefficients().loc[7].index] == ["intercept", "speed", "momentum", "diff(x)"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + lag(y, 3)", {}, "own past is in the formula"),
        ("y ~ x", {"lags": 0}, "at least 1"),
        ("y ~ x", {"errors": "student"}, "regression only"),
    ],
)
def test_what_error_correction_cannot_have_is_refused(formula, options, message):
    with pytest.raises(bg.InputError, match=message):
        bg.fit(
            formula,
            panel(),
            unit="unit",
            time="time",
            model=bg.CATALOGUE["cointegrated"].replace(**options),
        )


@pytest.mark.slow
def test_links_switching_and_error_correction_run_in_a_study():
    models = {"plain": "ti-hetero", "links": bg.Model(links=links(40, 60, 0.9, 0.1))}
    models |= {"switching": bg.Model(switching=True), "cointegrated": "cointegrated"}
    design = Regimes(6.0, 0.85, n_units=40, n_periods=11)
    table = bg.study(designs={"moves": design}, models=models, reps=4, draws=100, warmup=100)
    table = table.pivot_table("value", "estimator", "metric")
    assert "failed" not in table
    assert table["lps"].idxmax() == table["adjusted_rand"].idxmax() == "switching"
