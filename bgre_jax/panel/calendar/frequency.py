"""Finding the calendar that a table's periods lie on."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bgre_jax.panel import limits
from bgre_jax.panel.calendar.periods import PeriodError, Reading
from bgre_jax.panel.calendar.spelling import DAY, PER_YEAR
from bgre_jax.panel.calendar.steps import Calendar, as_dates, day_in_month, fiscal_years, months_of
from bgre_jax.panel.messages import count, listing
from bgre_jax.panel.options import parse_frequency

_NO_STEP = "have no common step with the other dates"
_SAY_FREQUENCY = "Correct them, or give the frequency with freq= (Y, Q, M, W, D or B)."


def find_calendar(
    readings: list[Reading], label: np.ndarray, unit: np.ndarray, freq: str | None
) -> tuple[Calendar, np.ndarray, list[str]]:
    """The calendar, the ordinal of each label, and notes.

    Parameters
    ----------
    readings
        The ways in which the distinct labels can be read.
    label, unit
        Each row's label and unit, as positions.
    freq
        The user's frequency, if any.
    """
    if len(readings) == 1 or np.array_equal(readings[0].ordinals, readings[1].ordinals):
        calendar, notes = _calendar(readings[0], label, unit, freq)
        return calendar, readings[0].ordinals, notes
    regular = []
    for reading in readings:
        try:
            calendar, notes = _calendar(reading, label, unit, freq)
        except PeriodError:
            continue
        steps = np.unique(calendar.steps(reading.ordinals, "date")[0])
        if len(steps) > (steps[-1] + 1) / 2 and calendar.grid != "fiscal":
            regular.append((calendar, reading.ordinals, notes))
    if len(regular) != 1:
        raise PeriodError(
            "could have the day or the month first",
            readings[0].ordinals != readings[1].ordinals,
            "Give dayfirst=True or dayfirst=False.",
        )
    calendar, ordinals, notes = regular[0]
    order = "day" if calendar.spelling.dayfirst else "month"
    note = f"Dates are read with the {order} first: only that order gives a regular calendar."
    return calendar, ordinals, [*notes, note]


def _calendar(
    reading: Reading, label: np.ndarray, unit: np.ndarray, freq: str | None
) -> tuple[Calendar, list[str]]:
    ordinals, precision = reading.ordinals, reading.spelling.precision
    grid, stride = parse_frequency(freq)
    notes = [reading.note] if reading.note else []
    if precision == "date":
        calendar = _date_calendar(reading, label, unit, None if grid == "number" else grid)
    elif precision in PER_YEAR:
        calendar = _month_calendar(reading, ordinals * 12 // PER_YEAR[precision], grid)
    else:
        _refuse_wrapped_years(ordinals)
        calendar = Calendar(
            reading.spelling, precision, counted=grid if precision == "number" else None
        )
        if precision == "week" and grid not in (None, "number", "week"):
            calendar = replace(calendar, grid=str(grid))
    counts, valid = calendar.counts(ordinals, precision)
    origin = int(counts.min())
    stride = stride or int(np.gcd.reduce(counts - origin)) or 1
    calendar = replace(calendar, origin=origin, stride=stride)
    steps, valid = calendar.steps(ordinals, precision)
    if not valid.all():
        raise PeriodError(
            f"do not fall on steps of freq={freq!r}", ~valid, "Correct them, or freq=."
        )
    _refuse_far_periods(steps)
    if freq is None and precision != "number":
        _refuse_slower_units(calendar, steps, label, unit)
    if precision == "date" and calendar.grid != "second":
        calendar = _with_dates(calendar, ordinals, steps)
    return calendar, notes + _calendar_notes(calendar)


def _refuse_wrapped_years(numbers: np.ndarray) -> None:
    ordered = np.unique(numbers)
    if len(ordered) > 1 and 0 <= ordered[0] <= 10 and 90 <= ordered[-1] <= 99:
        gaps, across = np.diff(ordered), ordered[0] + 100 - ordered[-1]
        if gaps.max() > max(20, 2 * across):
            remedy = "Write years with four digits."
            late = numbers <= ordered[gaps.argmax()]
            raise PeriodError("look like two-digit years that wrap from 99 to 00", late, remedy)


def _refuse_far_periods(steps: np.ndarray) -> None:
    ordered = np.unique(steps)
    if len(ordered) > 2 and ordered[-1] - ordered[-2] > ordered[-2] - ordered[0]:
        problem = "lie farther from the other periods than those span"
        raise PeriodError(problem, steps == ordered[-1], "Correct or remove these rows.")
    limits.PERIODS.check(len(ordered))
    limits.SPAN.check(int(ordered[-1]))


def _refuse_slower_units(
    calendar: Calendar, steps: np.ndarray, label: np.ndarray, unit: np.ndarray
) -> None:
    """Refuse a mix of frequencies, such as annual units among monthly ones."""
    slower = {"month": (3, 6, 12), "quarter": (4,), "day": (7,), "business": (5,)}.get(
        calendar.grid
    )
    n_units = int(unit.max()) + 1
    if not slower or calendar.stride > 1 or len(label) == n_units * (int(steps.max()) + 1):
        return
    rows = pd.Series(steps[label]).groupby(unit)
    first, size = rows.min(), rows.size()
    since_first = pd.Series(steps[label] - first.to_numpy()[unit])
    spaced = np.zeros(n_units, bool)
    for stride in slower:
        regular = (size > 2) & (rows.max() - first == stride * (size - 1))
        spaced |= (regular & ((since_first % stride).groupby(unit).max() == 0)).to_numpy()
    # Among many units, gaps give a few such spacings by chance.
    if spaced.mean() >= 0.2 and not spaced.all():
        remedy = "Keep one frequency, or give freq= if the periods between are just missing."
        rare = np.bincount(label[spaced[unit]], minlength=len(steps)) > 0
        raise PeriodError("belong to units of a lower frequency than the others", rare, remedy)


def _month_calendar(reading: Reading, months: np.ndarray, grid: str | None) -> Calendar:
    """The longest of years, halves, quarters and months that keeps these months apart evenly."""
    if grid == "number" and reading.spelling.precision in PER_YEAR:
        grid = reading.spelling.precision
    if grid is None:
        distance = int(np.gcd.reduce(months - months.min()))
        fitting = (name for name, length in PER_YEAR.items() if distance % (12 // length) == 0)
        own = reading.spelling.precision
        grid = next(fitting) if distance else own if own in PER_YEAR else "month"
    return Calendar(
        reading.spelling, grid, month=_commonest(months % (12 // PER_YEAR.get(grid, 12)))
    )


def _date_calendar(
    reading: Reading, label: np.ndarray, unit: np.ndarray, grid: str | None
) -> Calendar:
    seconds, spelling = reading.ordinals, reading.spelling
    days = seconds // DAY
    gaps = _gaps_within_units(seconds, label, unit) / DAY
    # Gaps in the data only lengthen distances, so the step shows among the shorter ones.
    usual = float(np.quantile(gaps, 0.25, method="lower")) if len(gaps) else 30.0
    months, (day, weekdays, off) = months_of(days), _place_in_month(days)
    if grid == "year" or (grid is None and usual >= 350):
        by_weeks = len(days) > 2 and np.ptp(days % 7) == 0
        if np.ptp(months % 12) == 0 and not off.any() and not by_weeks:
            return replace(_month_calendar(reading, months, "year"), day=day, weekdays=weekdays)
        years = gaps / 365.2425
        if grid or np.mean(np.abs(years - np.round(years)) < 0.025) >= 0.75:
            return _fiscal_calendar(reading, days[label])
    if grid in PER_YEAR or (grid is None and usual >= 25 and not off.any()):
        return replace(_month_calendar(reading, months, grid), day=day, weekdays=weekdays)
    if grid is None and usual < 0.75:
        return Calendar(spelling, "second")
    grid = grid or _day_grid(days, label, usual, off)
    calendar = Calendar(spelling, grid, day=_commonest((days[label] + 3) % 7))
    return calendar.closed_between(np.unique(days)) if grid == "business" else calendar


def _day_grid(days: np.ndarray, label: np.ndarray, usual: float, off_month: np.ndarray) -> str:
    distance, weekday = int(np.gcd.reduce(days - days.min())), (days + 3) % 7
    if distance > 1 and usual < 4 * distance:
        return "day"
    if usual < 4:
        reaches_weekend = np.ptp((days + 3) // 7) > 0 or np.ptp(days) == 4
        return "business" if reaches_weekend and weekday.max() < 5 else "day"
    # A holiday moves a weekly date by a day or two.
    moved = np.abs(weekday - _commonest(weekday[label]))
    if 6 <= usual <= 8 and moved.max() <= 2 and np.mean(moved[label] == 0) >= 0.75:
        return "week"
    odd = min(off_month, moved > 0, key=np.count_nonzero)
    raise PeriodError(_NO_STEP, odd if odd.any() else ~odd, _SAY_FREQUENCY)


def _gaps_within_units(seconds: np.ndarray, label: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The distances between each unit's successive dates; failing those, between all dates."""
    moments, rank = np.unique(seconds, return_inverse=True)
    owner, at = np.divmod(np.sort(unit.astype(np.int64) * len(moments) + rank[label]), len(moments))
    gaps = np.diff(moments[at])[np.diff(owner) == 0]
    return gaps[gaps > 0] if gaps.any() else np.diff(moments)


def _place_in_month(days: np.ndarray) -> tuple[int, bool, np.ndarray]:
    """The day of the month that fits most dates, whether on weekdays only, and the misfits."""
    months = months_of(days)
    day, left = days - day_in_month(months, 1) + 1, day_in_month(months, 31) - days
    weekend, usual = ~np.is_busday(as_dates(days)), _commonest(day)
    places = [
        (31, False, left > 0),
        (usual, False, days != day_in_month(months, usual)),
        (31, True, (left > 4) | weekend),
        (1, True, (day > 5) | weekend),
    ]
    return min(places, key=lambda place: place[2].sum())


def _fiscal_calendar(reading: Reading, days: np.ndarray) -> Calendar:
    # The calendar's own labels are the commonest year-end; each unit's are kept with its rows.
    month = _commonest(months_of(days - 4) - 12 * fiscal_years(days))
    return Calendar(reading.spelling, "fiscal", month=month, day=31)


def _with_dates(calendar: Calendar, seconds: np.ndarray, steps: np.ndarray) -> Calendar:
    calendar = replace(calendar, clock=_commonest(seconds % DAY))
    if calendar.grid == "fiscal":
        return calendar
    order = np.argsort(seconds)
    latest = dict(zip(steps[order].tolist(), (seconds[order] // DAY).tolist(), strict=True))
    by_rule = (calendar.ordinals(np.array(list(latest))) // DAY).tolist()
    odd = (pair for pair, day in zip(latest.items(), by_rule, strict=True) if pair[1] != day)
    return replace(calendar, seen=tuple(odd))


def _calendar_notes(calendar: Calendar) -> list[str]:
    if calendar.grid == "fiscal":
        return [
            "The dates are read as annual fiscal year-ends, with ends in January to May counted "
            "in the year before."
        ]
    return holiday_notes(calendar.holidays)


def holiday_notes(holidays: tuple[int, ...]) -> list[str]:
    """The note on weekdays that are taken as holidays, if there are any."""
    dates = as_dates(holidays)
    note = f"{count(len(dates), 'weekday')} that no unit has, taken as holidays: {listing(dates)}."
    return [note] if holidays else []


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])
