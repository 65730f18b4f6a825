"""Calendars inferred from data: working weeks, clock changes, week numbers and fiscal dates."""

import json

import numpy as np
import pandas as pd
import pytest

from bgre_jax import InputError, read_panel
from bgre_jax.panel import Panel, future_frame
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.forecast_inputs import look_ahead
from bgre_jax.panel.sample import select_sample
from tests.panel.tables import build, on_periods, refused


def restored(panel):
    arrays, meta = panel.to_stored()
    return Panel.from_stored(arrays, json.loads(json.dumps(meta)))


def working(start, mask, n):
    return list(pd.bdate_range(start, periods=n, freq="C", weekmask=mask).strftime("%Y-%m-%d"))


def month_days(months, days):
    starts = pd.date_range("2019-11-01", periods=months, freq="MS")
    return [start.replace(day=min(day, start.days_in_month)) for start in starts for day in days]


def hours(start, zone, n=9, freq="h"):
    return list(pd.date_range(start, periods=n, freq=freq, tz=zone))


def weeks(*runs):
    return [100 * year + week for year, first, last in runs for week in range(first, last + 1)]


def opening(days, times):
    return [f"{day} {time:02}:30" for day in days for time in times]


SIX_HOURLY = pd.date_range("2021-03-26", periods=16, freq="6h").tz_localize("Europe/Paris")

# Consecutive periods, of which the last three are to be forecast, and the season's length.
RUNS = {
    "six days": (working("2021-06-02", "1111110", 19), 6),
    "six days, one Sunday passed": (working("2021-06-02", "1111110", 12), 6),
    "Sunday to Thursday": (working("2021-06-01", "1111001", 15), 5),
    "Saturday to Thursday": (working("2021-06-01", "1111011", 22), 6),
    "Tuesday to Saturday": (working("2021-06-01", "0111110", 12), 5),
    "three days": (working("2021-06-02", "1010100", 12), 3),
    "weekends": (working("2021-06-05", "0000011", 11), 2),
    "one working Saturday": (sorted([*working("2021-06-01", "1111100", 42), "2021-06-19"]), 5),
    "trading hours": (opening(working("2021-06-03", "1111100", 7), range(9, 12)), 3),
    "opening hours": (opening(working("2021-06-03", "1111111", 4), (8, 12, 20)), 3),
    "ten days": (month_days(4, (1, 11, 21)), 36),
    "ends of ten days": (month_days(5, (10, 20, 31)), 36),
    "every fifth day": (month_days(5, (5, 10, 15, 20, 25, 30)), 72),
    "half months": (month_days(5, (15, 31)), 24),
    "quarters of months": (month_days(4, (1, 8, 15, 22)), 48),
    "autumn": (hours("2021-11-06 22:00", "America/Chicago"), 24),
    "spring": (hours("2021-10-02 23:00", "Australia/Sydney"), 24),
    "a change ahead": (hours("2021-11-06 20:00", "America/Chicago"), 24),
    "half hours": (hours("2021-10-31 00:00", "Europe/London", 12, "30min"), 48),
    "autumn as text": ([at.isoformat() for at in hours("2021-10-31", "Europe/Paris")], 24),
    "spring as text": (
        [at.strftime("%Y-%m-%d %H:%M%z") for at in hours("2021-03-13 23:00", "America/Denver")],
        24,
    ),
    "by the local clock": (list(SIX_HOURLY), 4),
    "Sunday's week 53": (weeks((2008, 50, 53), (2009, 1, 5)), 52),
    "Sunday's short year": (weeks((2009, 49, 52), (2010, 1, 5)), 52),
    "Sunday's weeks over years": (weeks((2014, 52, 53), (2015, 1, 52), (2016, 1, 4)), 52),
    "never a week 53": (weeks((2020, 49, 52), (2021, 1, 5)), 52),
    "bare weeks": ([f"{w // 100}-{w % 100:02}" for w in weeks((2018, 50, 52), (2019, 1, 5))], 52),
}


@pytest.mark.parametrize("name", RUNS)
def test_the_calendar_is_inferred(name):
    labels, season = RUNS[name]
    panel, n = on_periods(labels[:-3][::-1]), len(labels)
    assert panel.steps.tolist() == list(range(n - 3))
    assert panel.season_length == season
    later = pd.DataFrame({"firm": "a", "year": labels[-3:], "y": [1.0, 2.0, 3.0]})
    for one in (panel, restored(panel)):
        assert one.periods(range(n)).tolist() == labels
        assert [one.step_of(label) for label in labels] == list(range(n))
        assert one.outcomes(later, range(n - 3, n))[0].tolist() == [1, 2, 3]


def test_a_missing_day_is_a_gap_or_a_holiday():
    days = working("2021-06-01", "1111111", 30)
    assert np.diff(on_periods(days[:12] + days[13:]).steps).max() == 2
    assert np.diff(on_periods(days[:3] + days[4:9]).steps).max() == 2  # One Friday is no weekend.
    days = working("2021-06-01", "1111110", 30)
    panel = on_periods(days[:8] + days[9:])
    assert np.diff(panel.steps).max() == 1
    assert days[8] in panel.notes[0]


def test_times_without_a_zone_are_on_the_fitted_clock():
    panel = on_periods(hours("2021-11-06 22:00", "America/Chicago"))
    assert [panel.step_of(f"2021-11-{at}:00") for at in ("06 23", "07 03")] == [1, 6]


def test_weeks_or_months():
    frame = pd.DataFrame({"firm": np.repeat([1, 2], 6), "at": weeks((2022, 7, 12)) * 2, "y": 1.0})
    assert "If they are weeks" in build(frame, "y", time="at").notes[0]
    for name, following in (("epiweek", 202213), ("YearWk", 202213), ("yyyymm", 202301)):
        panel = build(frame.rename(columns={"at": name}), "y", time=name)
        assert panel.periods([6])[0] == following
    assert "from Sunday" in on_periods(weeks((2009, 51, 52), (2010, 1, 2))).notes[0]
    with refused("week 53", "201953"):
        on_periods(weeks((2019, 51, 53), (2020, 1, 2)))


def ends(first, freq, form="%Y-%m-%d"):
    return list(pd.date_range(first, periods=8, freq=freq).strftime(form))


WEEKS_13 = pd.Timestamp("2022-04-02") + pd.to_timedelta([0, 13, 26, 39, 52, 65, 78, 91], "W")
OWN_DATES = {
    "quarters": [ends(f"2018-0{month}-01", "3ME") for month in (4, 5, 6)],
    "quarters round a new year": [ends(at, "3ME") for at in ("2017-11", "2017-12", "2018-01")],
    "starts of quarters": [ends(f"2018-0{month}-01", "3MS") for month in (1, 2, 3)],
    "thirteen weeks": [ends("2022-03", "3ME"), list(WEEKS_13.strftime("%Y-%m-%d"))],
    "halves": [ends("2018-03", "6ME"), ends("2018-06", "6ME")],
    "days of the month": [ends("2018-01-01", "MS", f"%Y-%m-{day}") for day in ("05", "20")],
    "quarters named by month": [ends(at, "3ME", "%Y-%m") for at in ("2018-01", "2018-03")],
    "years named by month": [ends(at, "12ME", "%b %Y") for at in ("2010-06", "2010-12")],
}


@pytest.mark.parametrize("name", OWN_DATES)
def test_units_keep_their_own_dates(name):
    dates = OWN_DATES[name]
    rows = [(firm, at, step) for firm, own in enumerate(dates) for step, at in enumerate(own)]
    frame = pd.DataFrame(rows, columns=["firm", "year", "y"])
    past = frame[frame.y < 6]
    freq = "Q" if name.startswith("quarters") else None
    long = read_panel(past, unit="firm", time="year", freq=freq)
    assert long.year.tolist() == past.year.tolist()
    for panel in (build(past, "y"), restored(build_panel("y", long))):
        assert panel.y.tolist() == [list(range(6))] * len(dates)
        keys = panel.keys(np.arange(len(dates))[:, None], np.arange(8))
        assert keys.year.tolist() == frame.year.tolist()
        assert panel.outcomes(frame, [6, 7]).tolist() == [[6, 7]] * len(dates)


@pytest.mark.parametrize(
    ("labels", "step"),
    [
        ([201811, 201812, 201901], "1 month"),
        (ends("2018-03", "QE"), "1 quarter"),
        ([1990, 2000, 2010], "10 years"),
        (working("2021-06-01", "1111100", 9), "1 business day"),
        (ends("2018-03-05", "14D"), "2 weeks"),
    ],
)
def test_an_inferred_step_is_stated(labels, step):
    assert f"taken to be {step}" in on_periods(labels).notes[-1]


def test_a_step_that_is_spelled_out_or_given_needs_no_note():
    assert on_periods([2001, 2002]).notes == on_periods(["2019Q4", "2020Q1"]).notes == ()
    assert on_periods(ends("2018-03", "QE"), freq="Q").notes == ()


def yearly(first=2011):
    years = np.tile(np.arange(first, 2020), 3)
    firms = np.repeat(list("abc"), 2020 - first)
    return pd.DataFrame({"firm": firms, "year": years, "y": np.sqrt(np.arange(len(years)))})


@pytest.mark.parametrize("typed", [[215], [1915], [15], [1915, 2106], [2105, 2160]])
def test_mistyped_years_are_named(typed):
    frame = yearly()
    frame.loc[[4, 14][: len(typed)], "year"] = typed
    with refused("farther", f"{typed[0]} (row 4)"):
        build(frame, "y")


def test_a_year_too_near_to_be_a_stray_is_named_as_a_gap():
    frame = yearly(1950)
    frame.loc[65, "year"] = 1915
    assert "('a', 2016)" in select_sample(build(frame, "y"), lags=1).notes[0]


def monthly(n=30, freq="MS"):
    dates = pd.date_range("2019-01-01", periods=n, freq=freq)
    frame = pd.DataFrame({"firm": np.repeat([1, 2], n), "date": dates.append(dates)})
    return frame.assign(y=np.random.default_rng(0).normal(size=2 * n))


def ahead(panel, horizon, **tables):
    columns = range(len(panel.terms))
    return look_ahead(panel, lags=1, columns=columns, horizon=horizon, **tables).x[0]


@pytest.mark.parametrize("column", ["none", "numbers", "from zero", "names", "time"])
def test_months_need_no_future(column):
    frame, time = monthly(), "month" if column == "time" else "date"
    months = frame.date.dt.month
    own = {"numbers": months, "from zero": months - 1, "names": frame.date.dt.strftime("%b")}
    frame = frame.assign(month=own[column]) if column in own else frame
    panel = build(frame.rename(columns={"date": time}), "y ~ C(month)", time=time)
    assert len(panel.terms) == 11
    for one in (panel, restored(panel), panel.window(6, 29)):
        assert future_frame(one, 8).columns.tolist() == ["firm", time]
        np.testing.assert_array_equal(ahead(one, 8), panel.x[0, 18:26])


def test_other_calendar_terms():
    formula = "y ~ weekday + day + week + quarter + year + dayofyear + lag(month)"
    panel = build(monthly(363, "D"), formula, time="date")  # To Sunday 29 December.
    expected = [[0, 30, 1, 4, 2019, 364, 12], [3, 2, 1, 1, 2020, 2, 1]]
    assert ahead(panel, 4)[[0, 3]].tolist() == expected
    frame = monthly(8).assign(date=weeks((2020, 49, 53), (2021, 1, 3)) * 2)
    assert ahead(build(frame, "y ~ week + month", time="date"), 2).tolist() == [[4, 1], [5, 2]]


def test_a_column_that_is_not_the_calendars_is_a_regressor():
    frame = monthly().assign(month=np.tile(np.arange(1, 31), 2))
    assert "month" in future_frame(build(frame, "y ~ month", time="date"))
    with refused("no column 'month'"):
        build(yearly(), "y ~ C(month)")


def test_a_category_for_each_period_cannot_be_forecast():
    with refused("C(year) comes from the calendar", "'2020'", "time effects"):
        ahead(build(yearly(), "y ~ C(year)"), 1)
    with refused("C(month) comes from the calendar", "'7'"):
        ahead(build(monthly(6), "y ~ C(month)", time="date"), 1)


def test_a_survey_may_resume_after_a_pause_longer_than_its_past():
    def waves(last):
        index = pd.MultiIndex.from_product(
            [range(5), [1970, 1971, 1972, last]], names=["id", "year"]
        )
        return build_panel("y", pd.DataFrame({"y": np.arange(20.0)}, index))

    assert waves(1977).steps.tolist() == [0, 1, 2, 7]
    with pytest.raises(InputError, match="farther"):
        waves(1983)
