"""The calendar's columns, the search for cycles and special days, and closures."""

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.families.choice import has_calendar
from bgre_jax.families.dlm.calendar import Almanac, day_name, find_cycles
from bgre_jax.families.dlm.closures import find_closures
from bgre_jax.families.dlm.design import Transform, read_terms
from bgre_jax.families.history import History
from bgre_jax.models.setup import series_of
from bgre_jax.panel.building import build_panel
from tests.families.smoothing.panels import long

DAYS = pd.date_range("2019-01-01", "2022-12-31")


def series(times, y=None, holidays=None):
    y = np.random.default_rng(0).normal(size=(3, len(times))) if y is None else y
    panel = build_panel("y", long(y, times), unit="unit", time="time")
    return series_of(panel, np.arange(0), holidays)


def columns(times, component):
    blocks = Almanac.of(series(times), True).blocks(np.arange(len(times)))
    return pd.DataFrame(np.hstack([one for name, one in blocks if name == component]), times)


def test_a_date_has_the_same_place_in_the_year_after_a_leap_day():
    year = columns(DAYS, "year")
    assert year.loc["2020-12-24"].to_numpy() == pytest.approx(year.loc["2021-12-24"].to_numpy())
    assert not np.allclose(year.loc["2020-12-24"], year.loc["2021-12-23"])


def test_an_hour_keeps_its_place_in_the_day_when_the_clocks_change():
    day = columns(pd.date_range("2024-03-20", "2024-04-10", freq="h", tz="Europe/Berlin"), "day")
    assert np.ptp(day[day.index.hour == 8].to_numpy(), axis=0).max() < 1e-6


def test_the_week_of_easter_moves_with_it():
    weeks = pd.date_range("2019-01-07", "2022-12-26", freq="W-MON")
    marked = weeks[columns(weeks, "special days")[2] > 0]
    assert list(marked.strftime("%Y-%m-%d")) == [
        "2019-04-15",
        "2020-04-06",
        "2021-03-29",
        "2022-04-11",
    ]


def test_days_that_recur_stand_out_and_one_odd_day_does_not():
    errors = np.random.default_rng(1).normal(size=(len(DAYS), 20))
    is_fourth_thursday = (DAYS.day_of_week == 3) & (DAYS.day > 21) & (DAYS.day < 29)
    errors[(DAYS.month == 11) & is_fourth_thursday] -= 5
    errors[(DAYS.month == 2) & (DAYS.day == 14), :8] += 6
    errors[DAYS == "2020-07-07"] += 30
    almanac = Almanac.of(series(DAYS), True).with_special_days(np.arange(len(DAYS)), errors)
    assert [*map(day_name, almanac.special)] == ["the fourth Thursday of November", "14 February"]


def test_holidays_are_those_of_the_region_with_the_days_around():
    almanac, steps = Almanac.of(series(DAYS, holidays="DE-BY"), True), np.arange(len(DAYS))
    (bavaria, near, *_), (berlin, *_) = (
        almanac.holiday_blocks(steps, one) for one in ("DE-BY", "de-be")
    )
    at = DAYS.get_loc("2022-01-06")
    assert (bavaria[at, 0], berlin[at, 0], near[at - 1, 0], near[at + 1, 1]) == (1, 0, 1, 1)
    with pytest.raises(
        bg.InputError, match=r"No public holidays are known for 'country'.*bg.Column"
    ):
        Almanac.of(series(DAYS, holidays="country"), True)


@pytest.mark.parametrize("lengths", [(), (7,), (10,), (52,), (24, 168)])
def test_cycles_are_found_in_bare_counts(lengths):
    rng = np.random.default_rng(2)
    y = rng.normal(size=(12, 900)) + 0.2 * rng.normal(size=900).cumsum()
    for length in lengths:
        y += np.resize(rng.normal(size=length) * 300 / (100 + length), 900)
    assert find_cycles(series(np.arange(900), y)) == lengths


def test_auto_tries_the_model_on_weeks_days_and_hours_only():
    model, months = bg.CATALOGUE["dlm"], np.arange(120)
    for frequency in "W", "B", "D", "h", "MS", "QS", "YS":
        is_tried = has_calendar(series(pd.date_range("1950", periods=120, freq=frequency)), model)
        assert is_tried == (not frequency.endswith("S"))
    assert not has_calendar(series(1900 + months), model)
    assert not has_calendar(series(DAYS[:20]), model)
    assert not has_calendar(series(DAYS), model.replace(groups="mfm"))
    noise = np.random.default_rng(3).normal(size=(5, 120))
    assert not has_calendar(series(months, noise + 9 * (months % 12 == 0)), model)
    assert has_calendar(series(months, noise + 9 * (months % 7 == 0)), model)


def test_closures_recur_where_a_unit_was_always_zero():
    y, weekday = np.random.default_rng(4).poisson([30, 30, 0.7], (200, 3)) * 1.0, np.arange(214) % 7
    y[weekday[:200] == 6, 0] = 0
    past, ahead = find_closures(y, 14, [weekday[:, None]], [])
    assert (past[:, 0] == (y[:, 0] == 0)).all()
    assert past[:, 2].mean() < 0.05
    assert ahead[:, 0] == pytest.approx(1.0 * (weekday[200:] == 6), abs=0.01)
    assert ahead[:, 1:].max() < 0.01


def test_a_spell_of_zeros_may_go_on_but_is_not_expected_next_year():
    y, date = np.full((400, 8), 50.0), np.arange(500)[:, None] % 365
    y[60:120, :4] = y[-30:, 7] = 0
    past, ahead = find_closures(y, 100, [], [date])
    assert (past == (y == 0)).all()
    assert ahead[:, :7].max() < 0.01
    assert ahead[0, 7] > 0.95 > ahead[-1, 7] > 0.2


def test_a_regressor_that_moves_slowly_or_only_lately_has_one_slope_for_all():
    y, busy = np.random.default_rng(5).normal(size=(2, 100, 6))
    periods = np.arange(100.0)[:, None]
    x = np.dstack([busy, periods + busy / 10, busy * (periods > 85), busy > 1])
    terms = read_terms(History(y, x, 0))
    assert [one.is_pooled for one in terms] == [False, True, True, False]
    assert [one.is_expanded for one in terms] == [True, False, False, True]


def test_the_transform_is_undone_below_zero_and_above_its_knee():
    transform = Transform(0.25, *np.array([[0.05], [200.0], [3.0]]))
    y = np.array([-50, 0, 1, 200, 599, 5000.0])[:, None]
    assert transform.undo(transform.apply(y)) == pytest.approx(y, abs=1e-9)
