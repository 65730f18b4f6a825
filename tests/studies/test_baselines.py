"""The seasonal and drifting baselines, against their textbook formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bgre_jax as bg
from tests.families.smoothing.panels import long

CALENDARS = {
    4: pd.period_range("2001Q2", periods=200, freq="Q"),
    7: pd.date_range("2023-03-08", periods=200, freq="D"),
    12: pd.date_range("2001-05-01", periods=200, freq="MS"),
    24: pd.date_range("2023-03-08 05:00", periods=200, freq="h"),
    52: pd.date_range("2019-01-07", periods=200, freq="7D"),
}


def walks(n_periods):
    return np.random.default_rng(0).normal(size=(3, n_periods)).cumsum(1) * [[0.1], [1], [50]]


def run(name, y, horizon, times=None):
    keys = {"unit": "unit", "time": "time", "origins": 1, "horizon": horizon}
    return bg.backtest("y", long(y, times), **keys, models=[name], baseline=name)


def assert_normal(result, mean, sd):
    rows, mean, sd = result.forecasts, np.ravel(mean), np.ravel(sd)
    np.testing.assert_allclose(rows["mean"], mean)
    np.testing.assert_allclose(rows["logpdf"], stats.norm.logpdf(rows["observed"], mean, sd))


@pytest.mark.parametrize("length", CALENDARS)
def test_snaive_repeats_the_calendar_s_season(length):
    n, horizon = 2 * length + 3, length + 2
    y, ahead = walks(n + horizon), np.arange(horizon)
    result, changes = (
        run("snaive", y, horizon, CALENDARS[length]),
        y[:, length:n] - y[:, : n - length],
    )
    sd = np.sqrt(np.outer((changes**2).mean(1), ahead // length + 1))
    assert_normal(result, y[:, n - length + ahead % length], sd)
    np.testing.assert_allclose(result.forecasts["mase_scale"][::horizon], np.abs(changes).mean(1))
    assert f"snaive repeats a season of {length} periods." in result.notes


def test_snaive_reaches_back_over_a_gap():
    y = np.array([[1, 5, 2, 7, 2, 8, 4, 9, 3, np.nan, 6, 8, 4, 9]])
    size = np.sqrt(np.mean(np.square([1, 3, 2, 2, 1, 2, -1])))
    assert_normal(run("snaive", y, 2, CALENDARS[4]), [3, 8], size * np.sqrt([1, 2]))


def test_snaive_finds_the_season_of_numbered_periods_or_says_that_there_is_none():
    y = walks(45)
    plain = run("snaive", y, 3)
    np.testing.assert_allclose(plain.forecasts["mean"], y[:, 41].repeat(3))
    assert "no season" in plain.notes[-1]
    y += 5 * (np.arange(45) % 7 == 1) * np.diff(y).std(1, keepdims=True)
    np.testing.assert_allclose(run("snaive", y, 3).forecasts["mean"], y[:, 35:38].ravel())


def test_drift_extends_the_line_from_a_unit_s_own_first_outcome():
    y, ahead = walks(17), np.arange(1, 5)
    y[1, :6] = np.nan
    changes = np.diff(y[:, :13])
    slope, size = np.nanmean(changes, 1)[:, None], np.nanstd(changes, 1, ddof=1)[:, None]
    sd = size * np.sqrt(ahead * (1 + ahead / np.array([[12], [6], [12]])))
    assert_normal(run("drift", y, 4), y[:, 12:13] + slope * ahead, sd)


@pytest.mark.parametrize("name", ["snaive", "drift"])
def test_constant_and_brand_new_units_get_finite_scores(name):
    y = walks(14)
    y[0], y[1, :11] = 3.0, np.nan
    rows = run(name, y, 2, CALENDARS[4]).forecasts
    np.testing.assert_allclose(rows["mean"][:4], [3, 3, y[1, 11], y[1, 11]])
    assert np.isfinite(rows[["logpdf", "crps"]]).all(axis=None)


def test_seasonal_naive_on_texas_house_sales(shared):
    table = pd.read_csv(shared / "data" / "panels" / "txhousing_monthly.csv").query("year >= 2008")
    options = {"origins": ["2014-07-01"], "horizon": 12, "baseline": "snaive", "scale": "original"}
    result = bg.backtest("log(sales)", table, unit="city", time="date", models=["drift"], **options)
    sales = table.pivot(index="date", columns="city", values="sales")
    rows = result.forecasts.query("model == 'snaive'")
    found = rows.pivot(index="date", columns="city", values="median")
    expected = sales.shift(12).loc[found.index, found.columns]
    assert (found - expected).count().sum() > 500
    assert np.nanmax(np.abs(found / expected - 1)) < 1e-9
    assert result.summary("mae").index.tolist() == ["snaive", "drift"]
