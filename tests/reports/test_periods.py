"""Dates read as dates, however the data spell them."""

import numpy as np
import pandas as pd
import pytest

from bgre_jax.panel.building import build_panel
from bgre_jax.reports import wording as periods
from tests.families.smoothing.panels import fitted_shops
from tests.reports.looking import words

MONTHS = pd.date_range("2015-03-01", periods=40, freq="MS")
WEEKS = pd.date_range("2015-03-02", periods=120, freq="7D")
YEARS = ["2016", "2017", "2018"]


@pytest.mark.parametrize(
    ("times", "first", "noun", "ticks"),
    [
        ({"time": MONTHS}, "Mar 2015", "month", YEARS),
        ({"time": MONTHS.strftime("%Y%m").astype(int)}, "Mar 2015", "month", YEARS),
        ({"year": MONTHS.year, "month": MONTHS.month}, "Mar 2015", "month", YEARS),
        (
            {"time": MONTHS[:12] + pd.offsets.MonthEnd()},
            "Mar 2015",
            "month",
            ["Apr 2015", "Jul 2015", "Oct 2015", "Jan 2016"],
        ),
        ({"time": 2015.25 + np.arange(14) / 4}, "Q2 2015", "quarter", YEARS),
        ({"time": WEEKS}, "2 Mar 2015", "week", ["Jul 2015", "Jan 2016", "Jul 2016", "Jan 2017"]),
        ({"time": WEEKS.strftime("%G-W%V")}, "W10 2015", "week", ["2016", "2017"]),
        (
            {"time": pd.date_range("2015-03-02", periods=9)},
            "2 Mar 2015",
            "day",
            ["4 Mar 2015", "7 Mar 2015", "10 Mar 2015"],
        ),
        (
            {"time": pd.date_range("2015-03-02 22:00", periods=5, freq="h", tz="Asia/Tokyo")},
            "2 Mar 2015 22:00",
            "hour",
            ["2 Mar 2015 22:00", "3 Mar 2015 00:00", "3 Mar 2015 02:00"],
        ),
        (
            {"time": pd.date_range("2015-12-31", periods=4, freq="YE")},
            "2015",
            "year",
            ["2015", *YEARS],
        ),
        ({"time": [63, 64, 65]}, "63", "period", ["63", "64", "65"]),
    ],
)
def test_names_and_ticks(times, first, noun, ticks):
    table = pd.DataFrame(times).merge(pd.DataFrame({"unit": [1, 2]}), how="cross")
    panel = build_panel("y", table.assign(y=np.arange(len(table))), unit="unit", time=list(times))
    assert periods.period_names(panel, panel.steps)[0] == first
    assert periods.noun(panel) == noun
    steps, labels = periods.ticks(panel, panel.steps, 44)
    assert labels == ticks
    assert all(
        label in name
        for label, name in zip(labels, periods.period_names(panel, steps), strict=True)
    )


def test_a_figure_marks_where_years_begin():
    fit, later = fitted_shops()
    figure = fit.forecast(3, later).plot(units=0)
    assert {"Jan 2018", "Jan 2019"} <= set(words(figure))


@pytest.mark.parametrize(
    ("freq", "phrases", "first"),
    [
        ("h", {1: "an hour", 48: "2 days", 168: "a week"}, "Mon 2 Mar 2015 00:00"),
        ("30min", {3: "3 periods", 48: "a day", 672: "2 weeks"}, "Mon 2 Mar 2015 00:00"),
        ("D", {3: "3 days", 7: "a week", 28: "4 weeks"}, "Mon 2 Mar 2015"),
        ("B", {10: "2 weeks"}, "Mon 2 Mar 2015"),
        ("7D", {8: "8 weeks", 52: "a year"}, "2 Mar 2015"),
        ("QS", {1: "a quarter", 8: "2 years"}, "Q2 2015"),
        ("YS", {1: "a year", 3: "3 years"}, "2016"),
    ],
)
def test_lags_and_weekdays_in_words(freq, phrases, first):
    table = pd.DataFrame(
        {"time": pd.date_range("2015-03-02", periods=400 if freq[0] in "h3" else 100, freq=freq)}
    )
    panel = build_panel("y", table.assign(unit=1, y=table.index), unit="unit", time="time")
    assert {lag: periods.earlier(panel, lag).removesuffix(" earlier") for lag in phrases} == phrases
    assert periods.with_weekdays(panel, panel.steps)[0] == first
