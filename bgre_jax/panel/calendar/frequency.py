"""Inferring a panel's frequency and calendar from the periods that occur.

Dates do not state their frequency, so it is judged from the gaps between each unit's successive
dates, and from the days of the month, weekdays and hours that occur. That gives the grid. The step
is the greatest common divisor of the distances on the grid, unless the user gives a frequency.

Throughout, `label` and `unit` give each row's position among the distinct labels and the units. Day
0 was a Thursday, so ``(days + 3) % 7`` is the weekday, with Monday as 0.
"""

import contextlib
import datetime as dt
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bgre_jax.panel import messages
from bgre_jax.panel.calendar.periods import EITHER_ORDER, PeriodError, Reading
from bgre_jax.panel.calendar.spelling import DAY, PER_YEAR, Spelling
from bgre_jax.panel.calendar.steps import (
    MONTH,
    Calendar,
    as_dates,
    day_in_month,
    day_of_month,
    days_of,
    is_month_end,
    months_of,
)
from bgre_jax.panel.messages import count, listing
from bgre_jax.panel.table import parse_frequency

_NO_STEP = "have no common step with the other dates"
_SAY_FREQUENCY = (
    "Correct them, or give the frequency with freq= (Y, Q, M, W, D or B). If days without sales "
    "have no row, give absent='zero'."
)
_WEEKENDS = ([4, 5], [6, 0], [6])
"""Other weekends than Saturday and Sunday. Such days are closed if the data skip them even once."""

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_LOWER_FREQUENCIES = {"month": [3, 6, 12], "quarter": [4], "day": [7]}
_LONGER_UNITS = (("day", "week", 7), ("second", "hour", 3600), ("second", "minute", 60))


def find_calendar(
    readings: list[Reading], label: np.ndarray, unit: np.ndarray, freq: str | None
) -> tuple[Calendar, np.ndarray, list[str]]:
    """The calendar, the ordinal of each distinct label, and notes.

    If day-first and month-first `readings` differ, exactly one must give a regular calendar.
    """
    readings = [_utc_if_hourly(reading, label, unit) for reading in readings]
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
    """The calendar of one reading of the labels, and notes on it."""
    ordinals, precision = reading.ordinals, reading.spelling.precision
    grid, stride = parse_frequency(freq)
    notes, spelling = [reading.note] if reading.note else [], reading.spelling
    named = None if grid == "number" else grid
    if precision == "date":
        calendar = _date_calendar(spelling, ordinals, label, unit, named)
    elif precision in PER_YEAR:
        calendar = _month_calendar(spelling, ordinals * 12 // PER_YEAR[precision], grid)
        if precision == "month" and grid in (None, "quarter", "half", "year"):
            own = _date_calendar(spelling, days_of(ordinals, precision) * DAY, label, unit, grid)
            calendar = own if own.has_own_dates else calendar
    elif precision == "week":
        calendar = Calendar(spelling, named or "week")
    else:
        _refuse_wrapped_years(ordinals)
        calendar = Calendar(spelling, precision, counted=grid)
    counts = calendar.counts(ordinals, precision)[0]
    stride = stride or _common_step(counts) or 1
    calendar = replace(calendar, origin=int(counts.min()), stride=stride)
    steps, valid = calendar.steps(ordinals, precision)
    if not valid.all():
        remedy = "Correct them, or change freq=."
        raise PeriodError(f"do not fall on steps of {freq=}", ~valid, remedy)
    _refuse_far_periods(steps, label)
    if freq is None:
        _refuse_slower_units(calendar, steps, label, unit)
    if precision == "date" and calendar.grid != "second" and not calendar.hours:
        calendar = _with_dates(calendar, ordinals, steps)
    notes += _calendar_notes(calendar)
    if freq is None and len(ordinals) > 1 and _is_inferred(calendar):
        notes.append(f"The step between periods is taken to be {_describe_step(calendar)}.")
    return calendar, notes


def _with_dates(calendar: Calendar, seconds: np.ndarray, steps: np.ndarray) -> Calendar:
    """Record the usual time of day, and the observed dates that the calendar's rule misses."""
    clock = _mode(times := seconds % DAY)  # Single sales may have no usual time.
    calendar = replace(calendar, clock=clock if 2 * np.sum(times == clock) >= len(times) else 0)
    if calendar.has_own_dates:
        return calendar
    order = np.argsort(seconds)
    latest = dict(zip(steps[order].tolist(), (seconds[order] // DAY).tolist(), strict=True))
    by_rule = (calendar.ordinals(np.array(list(latest))) // DAY).tolist()
    odd = (pair for pair, day in zip(latest.items(), by_rule, strict=True) if pair[1] != day)
    return replace(calendar, seen=tuple(odd))


# Choosing the grid


def _month_calendar(spelling: Spelling, months: np.ndarray, grid: str | None) -> Calendar:
    """The coarsest grid of years, halves, quarters or months that fits, unless `grid` is given."""
    if grid == "number" and spelling.precision in PER_YEAR:
        grid = spelling.precision
    if grid is None:
        distance = _common_step(months)
        fitting = (name for name, length in PER_YEAR.items() if distance % (12 // length) == 0)
        own = spelling.precision
        grid = next(fitting) if distance else own if own in PER_YEAR else "month"
    return Calendar(spelling, grid, month=_mode(months % (12 // PER_YEAR.get(grid, 12))))


def _date_calendar(
    spelling: Spelling, seconds: np.ndarray, label: np.ndarray, unit: np.ndarray, grid: str | None
) -> Calendar:
    """Choose the grid for dates, given in `seconds`, unless the user gave the `grid`."""
    days = seconds // DAY
    gaps = _gaps_within_units(seconds, label, unit) / DAY
    # Missing rows only lengthen gaps, so the lower quartile estimates the step.
    usual = float(np.quantile(gaps, 0.25, method="lower")) if len(gaps) else 30.0
    if spelling.offsets:
        return Calendar(spelling, "second")
    if grid is None and usual < 0.75:
        return _opening_hours(spelling, seconds) or Calendar(spelling, "second")
    # `off` marks the dates that are not on the usual `day` of their month.
    months, (day, weekdays, off) = months_of(days), _place_in_month(days)
    if grid == "year" or (grid is None and usual >= 350):
        by_weeks = len(days) > 2 and np.ptp(days % 7) == 0
        if np.ptp(months % 12) == 0 and not off.any() and not by_weeks:
            return replace(_month_calendar(spelling, months, "year"), day=day, weekdays=weekdays)
        if grid or _share_near(gaps, 12) >= 0.75:
            return _with_usual_date(Calendar(spelling, "fiscal"), days[label], 31)
    length = 12 // PER_YEAR.get(grid, 1) if grid else round(usual / MONTH) * (usual >= 25)
    if length in (1, 3, 6) and (np.ptp(months % length) or off.any()):
        regular = _share_near(gaps, length) >= (1 if length == 1 else 0.75)
        is_own = regular and (grid or not (_is_even(days, usual) and off.any()))
        if is_own or (grid and np.ptp(months % length)):
            return _own_date_calendar(spelling, days[label], unit, length, day, regular)
    if grid in PER_YEAR or (grid is None and usual >= 25 and not off.any()):
        return replace(_month_calendar(spelling, months, grid), day=day, weekdays=weekdays)
    return _day_calendar(spelling, days, label, grid, usual, off)


def _is_even(days: np.ndarray, usual: float) -> bool:
    """Whether the days lie on a lattice wider than a day and than a quarter of the `usual` gap."""
    distance = _common_step(days)
    return distance > 1 and usual < 4 * distance


def _day_calendar(
    spelling: Spelling,
    days: np.ndarray,
    label: np.ndarray,
    grid: str | None,
    usual: float,
    off_month: np.ndarray,
) -> Calendar:
    """Choose the grid for dates less than a month apart, whose `usual` gap is in days."""
    weekday, occurring = (days + 3) % 7, np.unique(days)
    plain = Calendar(spelling, grid or "day", day=_mode(weekday[label]))
    if grid == "business":
        return _working_days(plain, occurring) or plain.closed_between(occurring)
    if (
        grid is None
        and 4 <= usual < 25
        and np.ptp(weekday)
        and (month_days := _month_days(occurring))
    ):
        return Calendar(spelling, "monthday", month_days=month_days)
    if grid or _is_even(days, usual):
        return plain
    if usual < 4:
        return _working_days(plain, occurring) or plain
    # A holiday moves a weekly date by a day or two.
    moved = np.abs(weekday - plain.day)
    if 6 <= usual <= 8 and moved.max() <= 2 and np.mean(moved[label] == 0) >= 0.75:
        return replace(plain, grid="week")
    odd = min(off_month, moved > 0, key=np.count_nonzero)
    raise PeriodError(_NO_STEP, odd if odd.any() else ~odd, _SAY_FREQUENCY)


def _share_near(gaps: np.ndarray, months: int) -> float:
    """The share of gaps near a multiple of `months`: within 3 days if it is 1, else about 9."""
    multiple = np.round(gaps / (months * MONTH)).clip(min=1) * months * MONTH
    near = np.abs(gaps - multiple) < (3 if months == 1 else 0.3 * MONTH)
    return float(near.mean()) if len(gaps) else 0.0


def _own_date_calendar(
    spelling: Spelling, days: np.ndarray, unit: np.ndarray, length: int, day: int, regular: bool
) -> Calendar:
    """Steps of `length` months for units with their own dates, such as fiscal quarters.

    The boundaries between steps are placed to preserve the most gaps within units, and then to span
    the fewest steps.
    """
    grid = next(name for name, per_year in PER_YEAR.items() if per_year * length == 12)
    order = np.lexsort([days, unit])
    days, same_unit = days[order], np.diff(unit[order]) == 0
    apart = np.round(np.diff(days) / (length * MONTH))

    def mismatches(calendar: Calendar) -> tuple[int, int]:
        counts = calendar.counts(days * DAY, "date")[0]
        return int(((np.diff(counts) != apart) & same_unit).sum()), int(np.ptp(counts))

    # A quarter of 13 weeks can end some days into the next month.
    shifts = [(months, spill) for spill in (0, 10) for months in range(length)]
    candidates = [Calendar(spelling, grid, shift=shift) for shift in shifts]
    calendar = min(candidates, key=mismatches) if regular else candidates[0]
    return _with_usual_date(calendar, days, 31 if calendar.shift[1] else day)


def _with_usual_date(calendar: Calendar, days: np.ndarray, day: int) -> Calendar:
    """Label each step by its most common month. Each unit's own dates stay with its rows."""
    counts = calendar.counts(days * DAY, "date")[0]
    month = _mode(months_of(days - calendar.cut[1]) - calendar.months * counts)
    return replace(calendar, month=month, day=day)


def _month_days(days: np.ndarray) -> tuple[int, ...]:
    """The few days of the month, such as 1, 11 and 21, that these sorted days keep to, if any."""
    day, last = day_of_month(days), is_month_end(days)
    month_days = np.unique(day[~last])
    if (day[last] > month_days.max(initial=0)).any():
        month_days = np.append(month_days, 31)
    at = np.searchsorted(month_days, day)
    filled = len(days) / (np.ptp(months_of(days) * len(month_days) + at) + 1)
    repeats = (filled == 1 and len(days) > len(month_days) + 1) or np.bincount(at).min() > 1
    return tuple(month_days.tolist()) if len(month_days) > 1 and repeats and filled >= 0.75 else ()


def _working_days(calendar: Calendar, days: np.ndarray) -> Calendar | None:
    """A business calendar without the weekdays that these sorted days regularly skip, or None."""
    weekday, gaps = (days + 3) % 7, np.diff(days)
    between = np.concatenate([days[:-1][(gaps > k) & (gaps <= 7)] + k for k in range(1, 7)])
    # Christmas and New Year share a weekday, which would make it look regularly closed.
    new_year = months_of(between + 8) // 12 > months_of(between - 2) // 12
    # Count, by weekday, the days that occur and those skipped, with and without New Year.
    kinds = days, between, between[~new_year]
    present, skipped, often = (np.bincount((some + 3) % 7, minlength=7) for some in kinds)
    closed = (often >= 2) & (4 * present <= skipped)
    if weekday.max() < 5 and (np.ptp((days + 3) // 7) > 0 or np.ptp(days) == 4):
        closed[5:] = True
    for weekend in _WEEKENDS:
        if not closed.any() and not present[weekend].any() and skipped[weekend].all():
            closed[weekend] = True
    if closed.all() or present[~closed].sum() < 3 * skipped[~closed].sum():  # The data are sparse.
        closed = np.arange(7) >= (5 if weekday.max() < 5 else 7)
    if not closed.any():
        return None
    open_days, extra = np.flatnonzero(~closed).tolist(), days[closed[weekday]].tolist()
    working = replace(calendar, grid="business", open_days=tuple(open_days), extra=tuple(extra))
    return working.closed_between(days)


def _opening_hours(spelling: Spelling, seconds: np.ndarray) -> Calendar | None:
    """A calendar of fixed times of day, such as trading hours, or None if it never closes."""
    days = np.unique(seconds // DAY)
    hours, n_days = np.unique(np.unique(seconds) % DAY, return_counts=True)
    if n_days.min() < max(2, len(days) / 4) or n_days.mean() < 0.75 * len(days):
        return None
    daily = Calendar(spelling, "day", hours=tuple(hours.tolist()))
    closes = len(hours) * _common_step(seconds) < DAY
    return _working_days(daily, days) or (daily if closes else None)


def _utc_if_hourly(reading: Reading, label: np.ndarray, unit: np.ndarray) -> Reading:
    """Convert intraday times with a zone to UTC, unless they follow local time when it shifts."""
    if reading.offsets is None or len(local := reading.ordinals) < 2:
        return reading
    utc = local - reading.offsets
    local_step, step = (_common_step(seconds) for seconds in (local, utc))
    gaps = _gaps_within_units(utc, label, unit)
    hourly = len(gaps) and step < DAY and np.quantile(gaps, 0.25, method="lower") < 0.75 * DAY
    either = step == local_step and step <= 3600 and not _opening_hours(reading.spelling, local)
    stamps = np.unique(np.column_stack([utc, reading.offsets]), axis=0)
    one_zone = np.diff(stamps[:, 0]).all()
    if not (hourly and one_zone and (step > local_step or either)):
        return reading
    changes = stamps[np.append(True, np.diff(stamps[:, 1]) != 0)].tolist()
    spelling = replace(reading.spelling, offsets=tuple(map(tuple, changes)))
    (kind,), (template,) = spelling.kinds, spelling.templates
    if kind == "text" and len(changes) > 1:
        zone = re.search(r"(?i)(?:Z|UTC|GMT|[-+]\d\d(?:(:?)\d\d)?)$", template)
        assert zone
        written = f"${{zone_hours}}{'' if zone[1] == '' else ':'}${{zone_minutes}}"
        spelling = replace(spelling, templates=(template[: zone.start()] + written,))
    elif kind != "text" and "," not in kind:  # Python's datetimes, each with an offset of its own.
        last = dt.timezone(dt.timedelta(seconds=changes[-1][1]))
        spelling = replace(spelling, kinds=(f"datetime64[us, {last}]",))
    return Reading(utc, spelling, reading.note)


def _gaps_within_units(seconds: np.ndarray, label: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The gaps between each unit's successive dates or, if there are none, between all dates."""
    stamps, rank = np.unique(seconds, return_inverse=True)
    owner, at = np.divmod(np.sort(unit.astype(np.int64) * len(stamps) + rank[label]), len(stamps))
    gaps = np.diff(stamps[at])[np.diff(owner) == 0]
    return gaps[gaps > 0] if gaps.any() else np.diff(stamps)


def _place_in_month(days: np.ndarray) -> tuple[int, bool, np.ndarray]:
    """The day of the month that fits most dates, whether it avoids weekends, and the misfits."""
    months = months_of(days)
    day, left = day_of_month(days), day_in_month(months, 31) - days
    weekend, usual = ~np.is_busday(as_dates(days)), _mode(day)
    places = [
        (31, False, left > 0),
        (usual, False, days != day_in_month(months, usual)),
        (31, True, (left > 4) | weekend),
        (1, True, (day > 5) | weekend),
    ]
    return min(places, key=lambda place: place[2].sum())


def _mode(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _common_step(values: np.ndarray) -> int:
    """The greatest common divisor of the distances between the values."""
    return int(np.gcd.reduce(values - values.min()))


# Refusing periods that are probably mistakes


def _refuse_wrapped_years(numbers: np.ndarray) -> None:
    ordered = np.unique(numbers)
    if len(ordered) > 1 and 0 <= ordered[0] <= 10 and 90 <= ordered[-1] <= 99:
        gaps, across = np.diff(ordered), ordered[0] + 100 - ordered[-1]
        if gaps.max() > max(20, 2 * across):
            remedy = "Write years with four digits."
            late = numbers <= ordered[gaps.argmax()]
            raise PeriodError("look like two-digit years that wrap from 99 to 00", late, remedy)


def _refuse_far_periods(steps: np.ndarray, label: np.ndarray) -> None:
    """Refuse probable mistyped years: a distant last period, or a few distant rows at an end."""
    ordered, at = np.unique(steps, return_inverse=True)
    far = np.zeros(len(ordered), bool)
    n_rows = np.bincount(at[label])
    if len(ordered) > 2:
        pause, span = ordered[-1] - ordered[-2], ordered[-2] - ordered[0]
        # A short survey may resume with many units, after a pause too short for a mistyped decade.
        resumes = pause < 10 and 2 * n_rows[-1] >= max(np.median(n_rows), 4)
        far[-1] = pause > span and not resumes
    if len(shared := ordered[n_rows > 1]) > 2:
        span = shared[-1] - shared[0]
        stray = (ordered < shared[0] - span) | (ordered > shared[-1] + span)
        # Consecutive periods are one unit's long history, not mistakes.
        alone = ~np.isin(ordered, [ordered - 1, ordered + 1])
        far |= stray & alone & (stray.sum() <= 3)
    if far.any():
        problem = "lie farther from the other periods than the span of those periods"
        raise PeriodError(problem, far[at], "Correct or remove these rows.")
    messages.PERIODS.check(len(ordered))
    messages.SPAN.check(int(ordered[-1]))


def _refuse_slower_units(
    calendar: Calendar, steps: np.ndarray, label: np.ndarray, unit: np.ndarray
) -> None:
    """Refuse a mix of frequencies, such as annual units among monthly ones."""
    slower = (_LOWER_FREQUENCIES | {"business": [len(calendar.open_days)]}).get(calendar.grid)
    is_balanced = len(label) == (int(unit.max()) + 1) * (int(steps.max()) + 1)
    if not slower or calendar.stride > 1 or calendar.hours or is_balanced:
        return
    owner = pd.Series(unit)
    gaps = pd.Series(steps[label]).sort_values().groupby(owner).diff().groupby(owner)
    spaced = (gaps.min().isin(slower) & (gaps.min() == gaps.max()) & (gaps.count() > 1)).to_numpy()
    # Missing rows give a few units such a spacing by chance, so require a fifth of them.
    if spaced.mean() >= 0.2 and not spaced.all():
        remedy = "Keep one frequency, or give freq= if the periods between are just missing."
        rare = np.bincount(label[spaced[unit]], minlength=len(steps)) > 0
        raise PeriodError("belong to units of a lower frequency than the others", rare, remedy)


# Notes on what was inferred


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
    """Whether the step was inferred, rather than stated by labels such as 2019Q1 or 2019."""
    spelling = calendar.spelling
    if calendar.grid == "fiscal":  # Fiscal years have a note of their own.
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
    for grid, longer, length in _LONGER_UNITS:
        if noun == grid and size % length == 0:
            return count(size // length, longer)
    return count(size, "half-year" if noun == "half" else noun)


def holiday_notes(holidays: tuple[int, ...]) -> list[str]:
    """The note on weekdays that are taken as holidays, if there are any."""
    dates = as_dates(holidays)
    note = f"{count(len(dates), 'weekday')} that no unit has, taken as holidays: {listing(dates)}."
    return [note] if holidays else []
