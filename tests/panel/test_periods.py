"""Parsing period labels, inferring their frequency, and continuing them."""

import datetime as dt
import json
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

from bgre_jax import read_panel
from bgre_jax.panel import Panel
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.forecast_inputs import look_ahead
from bgre_jax.panel.sample import select_sample
from tests.panel.tables import build, clean, on_periods, refused, saved


def dates(start, freq, form=None, n=8, **options):
    days = pd.date_range(start, periods=n, freq=freq, **options)
    return list(days.strftime(form) if form else days)


# Each is a run of consecutive periods and its season length. The last two are to be forecast.
RUNS = {
    "years": ([2017, 2018, 2019, 2020, 2021], 1),
    "years as floats": ([2017.0, 2018.0, 2019.0, 2020.0, 2021.0], 1),
    "years as text": (["2017", "2018", "2019", "2020", "2021"], 1),
    "fiscal": (["FY2017", "FY2018", "FY2019", "FY2020"], 1),
    "split years": (["1997/98", "1998/99", "1999/00", "2000/01", "2001/02"], 1),
    "split years like months": (["2008-09", "2009-10", "2010-11", "2011-12", "2012-13"], 1),
    "waves": ([1, 2, 3, 4, 5], 1),
    "named waves": (["wave 7", "wave 8", "wave 9", "wave 10", "wave 11"], 1),
    "padded waves": (["t07", "t08", "t09", "t10", "t11"], 1),
    "event time": ([-2, -1, 0, 1, 2], 1),
    "two-digit years": ([90, 91, 92, 93, 94], 1),
    "five-yearly": ([1997, 2002, 2007, 2012, 2017], 1),
    "stata's counts": ([718, 719, 720, 721, 722], 1),
    "halves": (["2018H2", "2019H1", "2019H2", "2020H1", "2020H2"], 2),
    **{
        form: ([form.format(2018 + k // 4, k % 4 + 1) for k in range(2, 10)], 4)
        for form in ("{}Q{}", "{}-Q{}", "{} Q{}", "Q{1} {0}", "{}q{}")
    },
    "decimal quarters": ([2019.0, 2019.25, 2019.5, 2019.75, 2020.0, 2020.25], 4),
    "five-digit quarters": ([20183, 20184, 20191, 20192, 20193, 20194, 20201], 4),
    "2019m3": (["2019m9", "2019m10", "2019m11", "2019m12", "2020m1"], 12),
    **{
        form: (dates("2019-07-01", "MS", form), 12)
        for form in ("%YM%m", "%Y-%m", "%b %Y", "%B %Y", "%m/%Y", "%Y%m", "%Y-%m-%d", "%Y %b")
    },
    "packed months": ([201910, 201911, 201912, 202001, 202002], 12),
    "months every quarter": (dates("2019-03-01", "3MS", "%Y-%m"), 4),
    **{
        f"periods {freq}": (list(pd.period_range("2019-01-07", periods=9, freq=freq)), season)
        for freq, season in [("Y", 1), ("Q", 4), ("Q-MAR", 4), ("M", 12), ("W", 52), ("D", 7)]
    },
    **{
        f"timestamps {freq}": (dates("2019-07-01", freq, n=10), season)
        for freq, season in [
            *(("MS", 12), ("ME", 12), ("BME", 12), ("BMS", 12), ("QS", 4), ("QE", 4), ("BQE", 4)),
            *(("YS", 1), ("YE", 1), ("BYE", 1), ("YE-MAR", 1), ("W-FRI", 52), ("2W", 26)),
            *(("D", 7), ("B", 5), ("h", 24)),
        ]
    },
    **{
        f"month ends {form}": (dates("2019-07-31", "ME", form), 12)
        for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%b %d, %Y", "%d %B %Y")
    },
    "31mar2019": ([day.lower() for day in dates("2018-03-31", "QE", "%d%b%Y")], 4),
    "packed dates": (list(map(int, dates("2019-07-31", "ME", "%Y%m%d"))), 12),
    "text with a zone": (dates("2019-07-01", "MS", "%Y-%m-%dT00:00:00+09:00"), 12),
    "zoned timestamps": (dates("2019-01-01", "MS", tz="Australia/Sydney"), 12),
    "zoned days over a clock change": (dates("2019-03-27", "D", tz="Europe/London"), 7),
    "date objects": ([day.date() for day in dates("2019-07-31", "ME")], 12),
    "mid-month": ([dt.date(2019, month, 15) for month in range(1, 7)], 12),
    "week 53": (["2020-W51", "2020-W52", "2020-W53", "2021-W01", "2021-W02"], 52),
    "into week 53": (["2020-W50", "2020-W51", "2020-W52", "2020-W53", "2021-W01"], 52),
    "business days before 1970": (dates("1969-12-22", "B", "%Y-%m-%d", n=12), 5),
}


@pytest.mark.parametrize("name", RUNS)
def test_forecasts_continue_the_spelling(name):
    labels, season = RUNS[name]
    panel, n = on_periods(labels[:-2][::-1]), len(labels)
    assert all("The step between" in note or "read as months" in note for note in panel.notes)
    assert panel.steps.tolist() == list(range(n - 2))
    assert panel.season_length == season
    arrays, meta = panel.to_stored()
    for one in (panel, Panel.from_stored(arrays, json.loads(json.dumps(meta)))):
        pd.testing.assert_index_equal(one.periods(range(n)), pd.Index(labels, name="year"))
        assert [one.step_of(label) for label in labels] == list(range(n))


@pytest.mark.parametrize(
    ("name", "parts", "following"),
    [
        ("month", [11, 12, 1], 2),
        ("quarter", [3, 4, 1], 2),
        ("period", ["Q3", "Q4", "Q1"], "Q2"),
        ("m", ["Nov", "Dec", "Jan"], "Feb"),
        ("week", [51, 52, 1], 2),
    ],
)
def test_year_with_another_column(name, parts, following):
    frame = pd.DataFrame({"firm": [1, 1, 1, 2, 2, 2], "year": [2019, 2019, 2020] * 2})
    panel = build(frame.assign(y=range(6), **{name: parts * 2}), "y", time=["year", name])
    assert panel.steps.tolist() == [0, 1, 2]
    assert panel.keys([1], [3]).iloc[0].tolist() == [2, 2020, following]
    assert panel.step_of((2020, following)) == 3


def test_quarters_or_months(tmp_path):
    labels = [201901, 201902, 201903, 201904]
    with refused("quarters or months", "freq="):
        on_periods(labels)
    assert on_periods(labels, freq="M").periods([4])[0] == 201905
    path = saved(tmp_path, clean(year=labels * 3).to_csv(index=False))
    panel = build_panel("y", read_panel(path, unit="firm", time="year", freq="Q"))
    assert panel.periods([4])[0] == 202001
    assert panel.step_of(202001) == 4


def test_freq_overrides_the_step():
    assert on_periods([2000, 2002, 2004], freq="1").steps.tolist() == [0, 2, 4]
    assert on_periods([2000, 2010, 2020], freq="5Y").periods([5])[0] == 2025
    assert on_periods(dates("2019-01-01", "QS", n=3), freq="M").steps.tolist() == [0, 3, 6]
    assert on_periods(dates("2019-01-03", "B", n=4), freq="D").steps.tolist() == [0, 1, 4, 5]
    with refused("freq="):
        on_periods([2000, 2001, 2002], freq="2")
    with refused("freq="):
        on_periods(["2019Q1", "2019Q2"], freq="D")


def test_dates_in_workbooks_and_polars(tmp_path):
    frame = clean(year=dates("2019-09-30", "ME", n=4) * 3)
    frame.to_excel(path := tmp_path / "panel.xlsx", index=False)
    assert build(path).periods([4])[0] == dt.date(2020, 1, 31)
    zoned = frame.assign(year=frame.year.dt.tz_localize("Asia/Tokyo"))
    assert build(pl.from_pandas(zoned)).periods([4])[0] == pd.Timestamp("2020-01-31T00:00+09:00")
    assert on_periods([43466, 43497, 43525]).periods([3])[0] == 43556  # 1 April 2019


def test_last_trading_days_keep_their_dates():
    labels = ["2018-01-31", "2018-02-28", "2018-03-29", "2018-04-30", "2018-05-31"]  # Good Friday
    assert on_periods(labels).periods(range(6)).tolist() == [*labels, "2018-06-29"]


def test_fiscal_years():
    ends = {
        "december": ["2016-12-31", "2017-12-31", "2018-12-31", "2019-12-31", "2020-12-31"],
        "february": ["2017-02-28", "2018-02-28", "2019-02-28", "2020-02-29", "2021-02-28"],
        "june": ["2016-06-30", "2017-06-30", "2018-06-30", "2019-06-30", "2020-06-30"],
        "retail": ["2017-01-28", "2018-02-03", "2019-02-02", "2020-02-01", "2021-01-30"],
        "weeks near may": ["2017-06-03", "2018-06-02", "2019-06-01", "2020-05-30", "2021-05-29"],
    }
    frame = pd.DataFrame([(f, day) for f in ends for day in ends[f][:4]], columns=["firm", "year"])
    panel = build(frame.assign(y=np.arange(20.0) ** 2), "y")
    assert "January to May" in panel.notes[0]
    assert not np.isnan(panel.y).any()
    assert panel.y.shape == (5, 4)
    for one in (panel, Panel.from_stored(*panel.to_stored())):
        keys = one.keys(np.arange(5)[:, None], np.arange(5))
        assert keys.groupby("firm").year.agg(list).to_dict() == ends
    actual = pd.DataFrame({"firm": ["retail", "june"], "year": ["2021-01-30", "2020-06-30"]})
    assert panel.outcomes(actual.assign(y=[1, 2]), [4])[2:4, 0].tolist() == [2, 1]
    frame.loc[20] = ["june", "2019-12-31"]
    with refused("more than once", "'june'"):
        build(frame.assign(y=1.0), "y")


def test_holidays():
    days = [
        day for day in dates("1969-12-22", "B", "%Y-%m-%d", 12) if day[5:] not in ("12-25", "01-01")
    ]
    panel = on_periods(days)
    assert panel.steps.tolist() == list(range(10))
    assert "2 weekdays" in panel.notes[0]
    assert "1969-12-25" in panel.notes[0]
    newer = pd.DataFrame({"firm": ["a", "b"], "year": "1970-01-08", "y": [1.0, 2.0]})
    forecast_inputs = look_ahead(panel, lags=2, columns=[], horizon=2, data=newer)
    assert forecast_inputs.panel.periods(forecast_inputs.steps).tolist() == [
        "1970-01-09",
        "1970-01-12",
    ]


def test_a_long_closure_is_a_gap():
    days = dates("2019-01-07", "B", n=10) + dates("2019-03-04", "B", n=10)
    assert np.diff(on_periods(days).steps).max() == 31


def test_weekly_dates_moved_by_a_holiday():
    labels = ["2019-04-05", "2019-04-12", "2019-04-18", "2019-04-26", "2019-05-03"]
    assert on_periods(labels).periods(range(6)).tolist() == [*labels, "2019-05-10"]


def test_order_of_day_and_month():
    monthly = on_periods(dates("2018-01-01", "MS", "%d/%m/%Y", 20))
    assert "day first" in monthly.notes[0]
    assert monthly.periods([20])[0] == "01/09/2019"
    assert monthly.step_of("01/10/2019") == 21
    either = dates("2019-01-01", "MS", "%d/%m/%Y", 6)
    with refused("dayfirst="):
        on_periods(either)
    assert on_periods(either, dayfirst=True).season_length == 12
    assert on_periods(either, dayfirst=False).season_length == 7
    with refused("one order"):
        on_periods(["13/01/2019", "01/14/2019"])


@pytest.mark.parametrize(
    ("labels", "phrases"),
    [
        ([98, 99, 0, 1], ("four digits", "0 (row 2)")),
        (["98", "99", "00", "01"], ("four digits",)),
        (["2019Q1", "2019Q2", "2019-09"], ("frequency", "'2019-09' (row 2)")),
        (["2018", "2019", "2019Q2"], ("frequency", "'2019Q2' (row 2)")),
        (["2018", "2019", "soon"], ("cannot be read", "'soon' (row 2)")),
        (["2019Q3", "2019Q4", "2019Q5"], ("'2019Q5'",)),
        (["2019-01-31", "2019-02-31", "2019-03-31"], ("'2019-02-31'",)),
        ([201911, 201912, 201913], ("201913",)),
        ([2019.0, 2019.13, 2019.5], ("2019.13",)),
        (["2019-01-03", "2019-01-20", "2019-02-02", "2019-03-01"], ("no common step",)),
        ([*dates("2019-01-01", "MS", "%Y-%m-%d"), "2019-03-17"], ("'2019-03-17' (row 8)",)),
        ([2016, 2017, 2018, 2109], ("farther", "2109 (row 3)")),
        ([2017, 2018, 201901], ("frequency", "201901 (row 2)")),
        (["2019-3", "2019-4", "2020-1"], ("quarters or months", "freq=")),
        ([1, 2, np.inf], ("inf",)),
        ([-300_000, 1, 2], ("the limit is 200,000",)),
        (range(50_001), ("the limit is 50,000",)),
    ],
)
def test_refused_periods(labels, phrases):
    with refused("'year'" if "limit" not in phrases[0] else "", *phrases):
        on_periods(labels)


def test_other_spellings_find_the_same_period():
    panel = on_periods(["2019Q1", "2019Q2", "2019Q3"])
    for label in (
        "2019-Q4",
        "2019-10-01",
        pd.Timestamp("2019-12-31"),
        pd.Period("2019Q4"),
        2019.75,
    ):
        assert panel.step_of(label) == 3
    for label in ("2019-11", "2019-11-15", 2019, "never", None):
        with refused("not a period"):
            panel.step_of(label)


def test_a_far_off_period_does_not_allocate_the_span():
    periods = [-190_000, 2017, 2018, 2019]
    frame = pd.DataFrame({"firm": np.arange(4000) // 4, "year": periods * 1000})
    frame["y"] = frame["x"] = np.random.default_rng(0).normal(size=4000)
    tracemalloc.start()
    panel = build(frame, "y ~ lag(x, 2)")
    select_sample(panel, lags=1)
    look_ahead(panel, lags=1, columns=[0], horizon=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert panel.y.shape == (1000, 4)
    assert peak < 5e6  # The span would take 1.5e9.


def test_freq_gives_counted_periods_their_seasons():
    panel = on_periods([236, 237, 238], freq="Q")
    assert (panel.season_length, panel.periods([3])[0]) == (4, 239)


def test_bare_quarters_and_weeks_as_pandas_writes_them():
    assert on_periods(["2019-3", "2019-4", "2020-1"], freq="Q").periods([3])[0] == "2020-2"
    weeks = pd.period_range("2019-01-07", periods=4, freq="W-FRI").astype(str)
    assert str(on_periods(weeks[:3]).periods([3])[0]) == weeks[3]


def test_annual_units_among_monthly_ones():
    days = dates("2017-12-31", "YE", n=3) + dates("2019-01-31", "ME", n=12)
    frame = pd.DataFrame({"firm": ["a"] * 3 + ["b"] * 12, "year": days, "y": range(15)})
    with refused("lower frequency", "2017-12-31"):
        build(frame, "y")
    assert build(frame, "y", freq="M").steps[:2].tolist() == [0, 12]


def test_days_that_a_spreadsheet_left_as_numbers_are_dates_unless_told_otherwise():
    table = pd.DataFrame({"unit": 1, "time": 45292 + np.arange(20), "y": np.arange(20.0)})
    days = build_panel("y", table, unit="unit", time="time")
    assert (days.season_length, days.step_of("2024-01-03"), days.periods([20])[0]) == (7, 2, 45312)
    assert any("day numbers" in note for note in days.notes)
    counted = build_panel("y", read_panel(table, unit="unit", time="time", freq=1))
    assert (counted.season_length, counted.notes) == (1, ())
    dated = table.assign(time=pd.date_range("2024-01-01", periods=20))
    assert build_panel("y", dated, unit="unit", time="time").step_of(45294) == 2
