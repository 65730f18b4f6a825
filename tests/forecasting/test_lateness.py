"""Units that report late."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bgre_jax as bg
from tests.estimation.small_fits import FORMULA, firms, fit_firms, quiet_fit
from tests.families.smoothing.panels import MONTHS, fit, fitted_shops, long, settled

LATE = {"firm 01": 1, "firm 02": 2, "firm 03": 3}


def late_firms():
    table = firms()
    is_known = table["year"] <= 2019 - table["firm"].map(LATE).fillna(0)
    return table.assign(invest=table["invest"].where(is_known))


@pytest.fixture(scope="module")
def pinned():
    """The prior pins every parameter, so that forecasts are those of a known AR(1)."""
    prior = bg.Prior(
        rho=(0.5, 1e-7), slopes=(2.0, 1e-7), effects=(1.0, 1e-7), variance=(1e12, 4e12)
    )
    return quiet_fit(FORMULA, late_firms(), model="pooled", prior=prior)


def test_a_late_unit_is_iterated_over_the_periods_that_it_missed(pinned):
    future = pinned.future_frame(2, behind=2).fillna(1.5)
    forecast = pinned.forecast(2, future, behind=2)
    frame = forecast.to_frame().set_index("firm")
    draws = forecast.sample(2000).groupby(["firm", "year"])["value"]
    for name, missed in ("firm 00", 0), ("firm 01", 1), ("firm 02", 2):
        own = firms().query("firm == @name")
        path = [own["invest"].iloc[-1 - missed]]
        for value in [*own["value"].iloc[-1 - missed :], 1.5]:
            path.append(1 + 0.5 * path[-1] + 2 * value)
        sd = 2 * np.sqrt(np.cumsum(0.25 ** np.arange(missed + 2)))[-2:]
        assert frame.loc[name, ["year", "horizon"]].to_numpy().tolist() == [[2020, 1], [2021, 2]]
        np.testing.assert_allclose(frame.loc[name, ["mean", "sd"]].T, [path[-2:], sd], rtol=1e-5)
        np.testing.assert_allclose(draws.mean()[name], path[-2:], atol=0.17)
        np.testing.assert_allclose(draws.std()[name], sd, rtol=0.06)
    assert forecast.skipped["firm"].tolist() == ["firm 03"]
    assert "1 may get one with behind=3" in " ".join(forecast.notes)
    usual = pinned.forecast(2, future).to_frame().set_index("firm")
    pd.testing.assert_frame_equal(frame.drop(["firm 01", "firm 02"]), usual)


def test_totals_hold_the_late_units_with_errors_of_their_own(pinned):
    forecast = pinned.forecast(behind=3)
    frame, total = forecast.to_frame(), forecast.aggregate().to_frame()
    assert len(frame) == 24
    np.testing.assert_allclose(total["mean"], frame["mean"].sum())
    np.testing.assert_allclose(total["sd"], np.hypot.reduce(frame["sd"]), rtol=0.035)


def test_a_late_unit_needs_its_regressors_in_the_periods_that_it_missed():
    result = fit_firms("ti-hetero")
    newer = firms().query("year == 2019").assign(year=2020)
    forecast = result.forecast(data=newer[1:], behind=1)
    assert forecast.skipped["firm"].tolist() == ["firm 00"]
    assert "lag(value) is missing" in forecast.skipped["reason"][0]
    future = newer[:1].drop(columns="invest")
    found = result.forecast(future=future, data=newer[1:], behind=1).to_frame()
    two_steps = result.forecast(2, newer).to_frame()
    np.testing.assert_allclose(found.iloc[0, 3:].tolist(), two_steps.iloc[1, 3:].tolist(), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["rw-hetero", "adaptive"])
def test_a_late_unit_gets_the_shock_that_the_others_reported(model):
    y = settled()
    y[:, -1] += 6
    hidden = y.copy()
    hidden[:4, -1] = np.nan
    fits = [fit(long(one), model=model, draws=500, warmup=500) for one in (hidden, y)]
    late, told = (one.forecast(behind=1).to_frame()[:4] for one in fits)
    assert max(one.summary().loc["rho", "r_hat"] for one in fits) < 1.1
    assert (late["mean"] - told["mean"]).abs().max() < 1.2


def test_smoothing_keeps_a_late_unit_in_season():
    result, later = fitted_shops()
    is_late = later["unit"] < 20
    newer = later[later["time"] < np.where(is_late, MONTHS[51], MONTHS[53])]
    forecast = result.forecast(7, later, data=newer, behind=2)
    frame = forecast.to_frame().merge(later)
    assert frame.groupby("unit")["time"].first().tolist() == [MONTHS[53]] * 60
    errors = np.log(frame["y"] / frame["median"])[frame["unit"] < 20]
    assert errors[frame["unit"] % 2 == 0].std() < 0.06
    assert errors[frame["time"] == MONTHS[59]].abs().mean() < 0.12
    draws = forecast.sample(1000)["value"].to_numpy().reshape(60, 7, -1)
    below = draws <= forecast.quantiles(0.8)["q0.8"].to_numpy().reshape(60, 7, 1)
    assert below[:20].mean() == pytest.approx(0.8, abs=0.025)
    # Steady shops share the noise of each month, however late they are.
    assert stats.spearmanr(draws[:20:2, 0].sum(0), draws[20::2, 0].sum(0))[0] > 0.2


def test_from_their_own_origins_units_are_forecast_for_their_own_periods(pinned):
    future = pinned.future_frame(2, origin="own")
    assert future["year"].tolist()[:8] == [2020, 2021, 2019, 2020, 2018, 2019, 2017, 2018]
    forecast = pinned.forecast(2, future.fillna(1.5), origin="own")
    frame = forecast.to_frame()
    pd.testing.assert_frame_equal(frame[["firm", "year"]], future[["firm", "year"]])
    assert frame["horizon"].tolist() == [1, 2] * 24
    own = firms().query("firm == 'firm 03'")
    first = 1 + 0.5 * own["invest"].iloc[-4] + 2 * own["value"].iloc[-4]
    path = [first, 1 + 0.5 * first + 2 * own["value"].iloc[-3]]
    np.testing.assert_allclose(frame[["mean", "sd"]][6:8].T, [path, [2, 5**0.5]], rtol=1e-5)
    scored = forecast.evaluate(firms()).query("firm == 'firm 03'")
    assert scored["observed"].tolist() == own["invest"].iloc[-3:-1].tolist()
    assert forecast.history().query("firm == 'firm 03'")["horizon"].tolist() == [*range(-5, 1)]
    assert forecast.to_nixtla()["ds"].nunique() == 5
    running = forecast.aggregate("firm", cumulative=True).to_frame()
    assert running.loc[7, ["year", "mean"]].tolist() == pytest.approx([2018, sum(path)], 1e-5)
    line = forecast.plot(units="firm 03").axes[0].lines[1]
    assert line.get_xdata().tolist() == [5, 6, 7]
    for call in forecast.aggregate, forecast.hierarchy, lambda: forecast.plot("density"):
        with pytest.raises(bg.InputError, match="Forecast with behind="):
            call()
    with pytest.raises(bg.InputError, match="Leave out behind"):
        pinned.forecast(origin="own", behind=1)


@pytest.mark.parametrize("model", ["smoothing", pytest.param("rw-hetero", marks=pytest.mark.slow)])
def test_an_own_origin_gives_the_first_steps_of_a_late_unit(model):
    y = settled()
    y[:3, -4:] = np.nan
    result = fit(long(y), model=model)
    own = result.forecast(6, origin="own").to_frame().query("unit < 3")
    late = result.forecast(2, behind=4).to_frame().query("unit < 3")
    np.testing.assert_allclose(own.query("time > 14")[["mean", "sd"]], late[["mean", "sd"]])
    short = result.forecast(2, origin="own").to_frame().query("unit < 3")
    np.testing.assert_allclose(
        short[["mean", "sd"]], own.query("horizon < 3")[["mean", "sd"]], 0.01
    )


@pytest.mark.parametrize("behind", [-1, 1.5, "2"])
def test_behind_is_a_count(behind):
    with pytest.raises(bg.InputError, match="behind"):
        fit_firms("ti-hetero").forecast(behind=behind)


@pytest.mark.slow
def test_the_six_late_cities_of_texas_are_forecast(shared):
    table = pd.read_csv(shared / "data" / "panels" / "txhousing_monthly.csv").query("year >= 2010")
    result = quiet_fit("log(sales)", table, unit="city", time="date", model="auto")
    late = result.forecast().skipped["city"]
    assert len(late) == 6
    forecast = result.forecast(12, scale="original", behind=1)
    frame = forecast.to_frame()
    assert forecast.skipped.empty
    assert frame.groupby("city")["date"].first().tolist() == ["2015-08-01"] * 46
    assert np.isfinite(frame[["mean", "sd"]]).all(axis=None)
    last_year = table[table["date"].between("2014-07", "2015-07")].groupby("city")["sales"].sum()
    growth = frame.groupby("city")["median"].sum() / last_year
    assert growth[late].between(0.85, 1.2).all()
