"""Finding the calendar that a table's periods lie on."""

import contextlib
from dataclasses import replace

import numpy as np
import pandas as pd

from bgre_jax.panel import limits
from bgre_jax.panel.calendar.dates import commonest, date_calendar, month_calendar, on_steady_clock
from bgre_jax.panel.calendar.reading import EITHER_ORDER, PeriodError, Reading
from bgre_jax.panel.calendar.spelling import DAY, PER_YEAR
from bgre_jax.panel.calendar.steps import Calendar, as_dates, days_of
from bgre_jax.panel.messages import count, listing
from bgre_jax.panel.options import parse_frequency

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_SLOWER = {"month": [3, 6, 12], "quarter": [4], "day": [7]}
_LONGER = (("day", "week", 7), ("second", "hour", 3600), ("second", "minute", 60))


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
    readings = [on_steady_clock(reading, label, unit) for reading in readings]
    if not (unlike := readings[0].ordinals != readings[-1].ordinals).any():
        calendar, notes = _calendar(readings[0], label, unit, freq)
        return calendar, readings[0].ordinals, notes
    regular = []
    for reading in readings:
        with contextlib.suppress(PeriodError):
            calendar, notes = _calendar(reading, label, unit, freq)
            steps = np.unique(calendar.steps(reading.ordinals, "date")[0])
            if len(steps) > (steps[-1] + 1) / 2 and not calendar.has_own_dates:
                regular.append((calendar, reading.ordinals, notes))
    if len(regular) != 1:
        raise PeriodError(EITHER_ORDER, unlike, "Give dayfirst=True or dayfirst=False.")
    calendar, ordinals, notes = regular[0]
    order = "day" if calendar.spelling.dayfirst else "month"
    note = f"Dates are read with the {order} first: only that order gives a regular calendar."
    return calendar, ordinals, [note, *notes]


def _calendar(
    reading: Reading, label: np.ndarray, unit: np.ndarray, freq: str | None
) -> tuple[Calendar, list[str]]:
    ordinals, precision = reading.ordinals, reading.spelling.precision
    grid, stride = parse_frequency(freq)
    notes, spelling = [reading.note] if reading.note else [], reading.spelling
    named = None if grid == "number" else grid
    if precision == "date":
        calendar = date_calendar(spelling, ordinals, label, unit, named)
    elif precision in PER_YEAR:
        calendar = month_calendar(spelling, ordinals * 12 // PER_YEAR[precision], grid)
        if precision == "month" and grid in (None, "quarter", "half", "year"):
            own = date_calendar(spelling, days_of(ordinals, precision) * DAY, label, unit, grid)
            calendar = own if own.has_own_dates else calendar
    elif precision == "week":
        calendar = Calendar(spelling, named or "week")
    else:
        _refuse_wrapped_years(ordinals)
        calendar = Calendar(spelling, precision, counted=grid)
    counts = calendar.counts(ordinals, precision)[0]
    stride = stride or int(np.gcd.reduce(counts - counts.min())) or 1
    calendar = replace(calendar, origin=int(counts.min()), stride=stride)
    steps, valid = calendar.steps(ordinals, precision)
    if not valid.all():
        raise PeriodError(f"do not fall on steps of {freq=}", ~valid, "Correct them, or freq=.")
    _refuse_far_periods(steps, label)
    if freq is None:
        _refuse_slower_units(calendar, steps, label, unit)
    if precision == "date" and calendar.grid != "second" and not calendar.hours:
        calendar = _with_dates(calendar, ordinals, steps)
    notes += _calendar_notes(calendar)
    if freq is None and len(ordinals) > 1 and _is_inferred(calendar):
        notes.append(f"The step between periods is taken to be {_describe_step(calendar)}.")
    return calendar, notes


def _refuse_wrapped_years(numbers: np.ndarray) -> None:
    ordered = np.unique(numbers)
    if len(ordered) > 1 and 0 <= ordered[0] <= 10 and 90 <= ordered[-1] <= 99:
        gaps, across = np.diff(ordered), ordered[0] + 100 - ordered[-1]
        if gaps.max() > max(20, 2 * across):
            remedy = "Write years with four digits."
            late = numbers <= ordered[gaps.argmax()]
            raise PeriodError("look like two-digit years that wrap from 99 to 00", late, remedy)


def _refuse_far_periods(steps: np.ndarray, label: np.ndarray) -> None:
    """Refuse what is likely a mistyped year: a far last period, or a few far rows at either end."""
    ordered, at = np.unique(steps, return_inverse=True)
    far = np.zeros(len(ordered), bool)
    n_rows = np.bincount(at[label])
    if len(ordered) > 2:
        pause, span = ordered[-1] - ordered[-2], ordered[-2] - ordered[0]
        # A young survey may resume with many units, after a pause too short for a mistyped decade.
        resumes = pause < 10 and 2 * n_rows[-1] >= max(np.median(n_rows), 4)
        far[-1] = pause > span and not resumes
    if len(shared := ordered[n_rows > 1]) > 2:
        span = shared[-1] - shared[0]
        stray = (ordered < shared[0] - span) | (ordered > shared[-1] + span)
        # One unit's long history is no stray: its periods follow one another.
        alone = ~np.isin(ordered, [ordered - 1, ordered + 1])
        far |= stray & alone & (stray.sum() <= 3)
    if far.any():
        problem = "lie farther from the other periods than those span"
        raise PeriodError(problem, far[at], "Correct or remove these rows.")
    limits.PERIODS.check(len(ordered))
    limits.SPAN.check(int(ordered[-1]))


def _refuse_slower_units(
    calendar: Calendar, steps: np.ndarray, label: np.ndarray, unit: np.ndarray
) -> None:
    """Refuse a mix of frequencies, such as annual units among monthly ones."""
    slower = (_SLOWER | {"business": [len(calendar.open_days)]}).get(calendar.grid)
    is_balanced = len(label) == (int(unit.max()) + 1) * (int(steps.max()) + 1)
    if not slower or calendar.stride > 1 or calendar.hours or is_balanced:
        return
    owner = pd.Series(unit)
    gaps = pd.Series(steps[label]).sort_values().groupby(owner).diff().groupby(owner)
    spaced = (gaps.min().isin(slower) & (gaps.min() == gaps.max()) & (gaps.count() > 1)).to_numpy()
    # Among many units, gaps give a few such spacings by chance.
    if spaced.mean() >= 0.2 and not spaced.all():
        remedy = "Keep one frequency, or give freq= if the periods between are just missing."
        rare = np.bincount(label[spaced[unit]], minlength=len(steps)) > 0
        raise PeriodError("belong to units of a lower frequency than the others", rare, remedy)


def _with_dates(calendar: Calendar, seconds: np.ndarray, steps: np.ndarray) -> Calendar:
    clock = commonest(times := seconds % DAY)  # The times of single sales have none in common.
    calendar = replace(calendar, clock=clock if 2 * np.sum(times == clock) >= len(times) else 0)
    if calendar.has_own_dates:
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
    if calendar.has_own_dates:
        return ["Units have different dates within a period, and each keeps its own."]
    extra = as_dates(calendar.extra)
    note = f"{count(len(extra), 'working day')} outside the working week: {listing(extra)}."
    return holiday_notes(calendar.holidays) + [note] * bool(len(extra))


def _is_inferred(calendar: Calendar) -> bool:
    """Whether the step is other than the labels spell out, as 2019Q1 and 2019 do."""
    spelling = calendar.spelling
    if calendar.grid == "fiscal":  # Which has a note of its own.
        return False
    packed = spelling.precision != "number" and spelling.templates[0].startswith("${year_4}${")
    spelled = calendar.grid == spelling.precision or spelling.kinds[0].startswith("period")
    return calendar.stride > 1 or packed or not spelled


def _describe_step(calendar: Calendar) -> str:
    noun, size = calendar.grid, calendar.stride
    week = ", ".join(_WEEKDAYS[day] for day in calendar.open_days)
    if calendar.hours:
        times = [f"{second // 3600:02}:{second // 60 % 60:02}" for second in calendar.hours]
        days = f"business day ({week})" if noun == "business" else "day"
        return f"one of the {len(times)} times from {times[0]} to {times[-1]} of each {days}"
    if noun == "business":
        return f"{count(size, 'business day')}, on the weekdays {week}"
    if noun == "monthday":
        days = ", ".join("the last" if day == 31 else str(day) for day in calendar.month_days)
        return f"1/{len(calendar.month_days)} of a month, on the days {days}"
    if noun == "number":
        return count(size, "year") if 1000 <= calendar.origin < 3000 else f"{size:,}"
    for grid, longer, length in _LONGER:
        if noun == grid and size % length == 0:
            return count(size // length, longer)
    return count(size, "half-year" if noun == "half" else noun)


def holiday_notes(holidays: tuple[int, ...]) -> list[str]:
    """The note on weekdays that are taken as holidays, if there are any."""
    dates = as_dates(holidays)
    note = f"{count(len(dates), 'weekday')} that no unit has, taken as holidays: {listing(dates)}."
    return [note] if holidays else []
