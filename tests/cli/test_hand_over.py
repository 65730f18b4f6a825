"""A planner's commands, on a daily file."""

import pandas as pd
import pytest

from tests.estimation.small_fits import fit_daily

KEYS = ["--unit", "shop", "--time", "day", "--formula", "sales ~ promotion"]
AHEAD = ["--horizon", 7, "--future", "future.csv"]


@pytest.fixture
def forecast(bgre):
    """The week's forecast, beside the files of its fit, its data and its future."""
    fit, past, later = fit_daily()
    fit.save("fit.nc", keep="region")
    past.to_csv("sales.csv", index=False)
    later.to_csv("future.csv", index=False)
    return fit.forecast(7, later)


def assert_same(result, expected):
    dates = [name for name in ("day", "ds") if name in expected]
    found = result.table(parse_dates=dates)
    pd.testing.assert_frame_equal(found, expected.astype(found.dtypes), check_dtype=False)


def test_every_level_is_printed_or_written_and_revised_later(bgre, forecast):
    result = bgre("forecast", "fit.nc", *AHEAD, "--hierarchy", "region")
    assert_same(result, forecast.hierarchy("region"))
    result = bgre("forecast", "fit.nc", *AHEAD, "--hierarchy", "total", "--cumulative")
    assert_same(result, forecast.hierarchy(cumulative=True))
    assert bgre("forecast", "fit.nc", *AHEAD, "--hierarchy=region", "--out=plan.xlsx")[:2] == (
        0,
        "",
    )

    fit, _, later = fit_daily()
    (newer := later.query("day <= '2024-05-20' and shop > 1")).to_csv("newer.csv", index=False)
    new = fit.forecast(7, later, data=newer)
    flags = ["forecast", "fit.nc", *AHEAD, "--data", "newer.csv", "--revisions", "plan.xlsx"]
    result = bgre(*flags)
    assert_same(result, new.revisions(forecast))
    assert "Note: Left out 1 unit only in the older forecast." in result.err
    assert list(bgre(*flags, "--keep", "region").table())[:3] == ["shop", "region", "day"]
    expected = new.aggregate("region").revisions(forecast.aggregate("region"))
    assert_same(bgre(*flags, "--total-by", "region"), expected)
    assert bgre(*flags, "--hierarchy", "total", "--out", "next.xlsx").status == 0
    assert len(pd.read_excel("next.xlsx", "revisions", engine="calamine")) == 31 * 6


def test_nixtlas_file_needs_no_flags_about_its_data(bgre, forecast):
    names = {"shop": "unique_id", "day": "ds", "sales": "y"}
    for name in "sales.csv", "future.csv":
        pd.read_csv(name).rename(columns=names).to_csv(name, index=False)
    result = bgre(
        "forecast", "sales.csv", "--formula", "y ~ promotion", *AHEAD, "--nixtla", "80,95"
    )
    assert_same(result, forecast.to_nixtla([80, 95]))
    table = bgre("backtest", "sales.csv", "--models", "snaive", "--table", "forecasts").table()
    assert list(table)[2:4] == ["unique_id", "ds"]


def test_a_gap_in_every_units_future_is_filled_as_in_python(bgre, forecast):
    fit, _, later = fit_daily()
    future = later.assign(promotion=later["promotion"].mask(later["day"] == "2024-05-22"))
    future.to_csv("future.csv", index=False)
    for file in ["fit.nc"], ["sales.csv", *KEYS]:
        result = bgre("forecast", *file, *AHEAD)
        assert_same(result, fit.forecast(7, future).to_frame())
        assert "In 32 future rows a regressor is missing" in result.err
    refusal = bgre("forecast", "sales.csv", *KEYS, *AHEAD, "--model", "pooled").refusal()
    assert "needs values that are missing: 'promotion'" in refusal


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--hierarchy regoin", "Did you mean 'region'"),
        ("--hierarchy promotion", "changes within"),
        ("--hierarchy region --total", "--total cannot be used with --hierarchy"),
        ("--hierarchy region --quantiles 0.1", "--quantiles cannot be used with --hierarchy"),
        ("--hierarchy region --revisions old.csv", "unless --out is an .xlsx"),
        ("--hierarchy region --cumulative --out a.xlsx", "sums the horizon itself"),
        ("--revisions old.csv", "There is no file 'old.csv'"),
        ("--revisions future.csv", "no column 'mean' in --revisions"),
        ("--revisions old.csv --out old.csv", "is also an input"),
        ("--revisions old.csv --cumulative", "Running totals"),
        ("--nixtla 0.8", "give 80"),
        ("--nixtla 80 --keep region", "--keep cannot be used with --nixtla"),
        ("--nixtla 80 --hierarchy region", "--hierarchy cannot be used with --nixtla"),
    ],
)
def test_a_hand_over_is_checked_before_the_fit(bgre, forecast, no_sampling, flags, message):
    assert message in bgre("forecast", "sales.csv", *KEYS, *AHEAD, *flags.split()).refusal()
