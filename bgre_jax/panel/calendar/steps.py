"""The `Calendar`, which converts between the ordinals of periods and a panel's steps.

An ordinal is first converted to a count on the grid, such as quarters or business days. Its step is
then ``(count - origin) / stride``. The inverse gives the labels of future periods.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from bgre_jax.panel.calendar.spelling import DAY, PER_YEAR, Spelling, number_weeks

LONGEST_CLOSURE = 10
"""A run of missing weekdays up to this long is taken as holidays, and a longer one as a gap."""

MONTH = 365.2425 / 12
"""The mean number of days in a month."""

_FIRST_MONDAY = np.datetime64("0001-01-01")
_DAY = np.timedelta64(1, "D")
_FISCAL_SHIFT = (5, 4)
"""Year-ends in January to May count in the year before, as do 52-week years that run to 4 June."""

_SEASONS = {"week": 52, "day": 7, "second": DAY, **PER_YEAR}


@dataclass(frozen=True)
class Calendar:
    """Equally spaced steps on a grid, with the first period of the data at step 0."""

    spelling: Spelling
    grid: str
    """What is counted: ``number``, ``year``, ``fiscal`` (years), ``half``, ``quarter``, ``month``,
    ``monthday`` (fixed days of each month), ``week``, ``day``, ``business`` or ``second``."""
    origin: int = 0
    stride: int = 1
    month: int = 0
    """The month, from 0, that labels a period of several months."""
    day: int = 1
    """The day that labels a period: of the month (31 for the last), or of the week (from 0)."""
    clock: int = 0
    """The labels' time of day, in seconds."""
    weekdays: bool = False
    """Whether labels move off weekends, as a month's last trading day does."""
    counted: str | None = None
    """The frequency that the user gave for a ``number`` grid, which sets its seasons."""
    holidays: tuple[int, ...] = ()
    """The weekdays that a ``business`` grid skips, in days since 1970."""
    seen: tuple[tuple[int, int], ...] = field(default=(), repr=False)
    """Pairs of a step and its observed day, where the other fields would give another day."""
    open_days: tuple[int, ...] = (0, 1, 2, 3, 4)
    """The days of the week that a ``business`` grid counts, with Monday as 0."""
    extra: tuple[int, ...] = ()
    """Further dates that a ``business`` grid counts, such as one working Saturday."""
    month_days: tuple[int, ...] = ()
    """The days of each month that a ``monthday`` grid counts, with 31 for the last."""
    hours: tuple[int, ...] = ()
    """The times of day, in seconds, that an intraday ``day`` or ``business`` grid counts."""
    shift: tuple[int, ...] = ()
    """The `cut` of a grid of months, quarters or halves in which units have their own dates."""

    @property
    def has_own_dates(self) -> bool:
        """Whether a step's date differs between units, as firms' fiscal year-ends do."""
        return self.grid == "fiscal" or bool(self.shift)

    @property
    def cut(self) -> tuple[int, ...]:
        """By how many months and days a step of this grid starts after a calendar period does."""
        return _FISCAL_SHIFT if self.grid == "fiscal" else self.shift or (0, 0)

    @property
    def months(self) -> int:
        """The number of months in one count of a grid of months, quarters, halves or years."""
        return 12 // PER_YEAR.get(self.grid, 1)

    @property
    def _working_days(self) -> dict[str, Any]:
        mask = [day in self.open_days for day in range(7)]
        return {"weekmask": mask, "holidays": as_dates(self.holidays)}

    @property
    def season_length(self) -> int:
        """The number of steps in a year, or in a week if daily, or in a day if intraday."""
        if self.grid == "day" and self.stride % 7 == 0:
            return 364 // self.stride if 364 % self.stride == 0 else 1
        own = {"business": len(self.open_days), "monthday": 12 * len(self.month_days)}
        length = len(self.hours) or (_SEASONS | own).get(self.counted or self.grid, 1)
        return length // self.stride if length % self.stride == 0 else 1

    def counts(self, ordinals: np.ndarray, precision: str) -> tuple[np.ndarray, np.ndarray]:
        """Each period's count on the grid, and whether the period lies on the grid."""
        valid = np.ones(len(ordinals), bool)
        yearly = self.grid in ("year", "fiscal")
        if precision == self.grid or (precision == "number" and yearly):
            return ordinals, valid
        if precision == "number" or (self.grid == "number" and precision != "date"):
            return ordinals, ~valid
        if precision in PER_YEAR:
            if self.has_own_dates and PER_YEAR[precision] >= PER_YEAR.get(self.grid, 12):
                return self._day_counts(days_of(ordinals, precision))
            if PER_YEAR.get(self.grid, np.inf) > PER_YEAR[precision]:
                return ordinals, ~valid
            return ordinals * PER_YEAR[self.grid] // PER_YEAR[precision], valid
        if precision == "week":
            weekly = self.grid == "day" and self.stride % 7 == 0
            return ordinals * 7 - 3 + (self.origin + 3) % 7, valid & weekly
        counts, valid = self._day_counts(ordinals // DAY)
        if self.hours:
            at = np.searchsorted(self.hours, ordinals % DAY)
            return counts * len(self.hours) + at, valid & np.isin(ordinals % DAY, self.hours)
        return (ordinals if self.grid == "second" else counts), valid

    def _day_counts(self, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        valid = np.ones(len(days), bool)
        if self.grid in ("second", "day"):
            return days, valid
        if self.grid == "week":
            rule = self.spelling.week_rule
            return (days + 3 + (rule == "sunday")) // 7, valid & (rule != "52")
        if self.grid == "business":
            dates, working = as_dates(days), self._working_days
            counts = np.busday_count(_FIRST_MONDAY, dates, **working)
            valid = np.is_busday(dates, **working) | np.isin(days, self.extra)
            return counts + np.searchsorted(self.extra, days), valid
        if self.grid == "monthday":
            at = np.searchsorted(self.month_days, day_of_month(days))
            counts = months_of(days) * len(self.month_days) + at
            return counts, self._days(counts) == days
        months, spill = self.cut
        return (months_of(days - spill) - months) // self.months, valid

    def steps(self, ordinals: np.ndarray, precision: str) -> tuple[np.ndarray, np.ndarray]:
        """Each period's step, and whether it falls on one."""
        counts, valid = self.counts(ordinals, precision)
        steps, remainder = np.divmod(counts - self.origin, self.stride)
        return steps, valid & (remainder == 0)

    def ordinals(self, steps: np.ndarray) -> np.ndarray:
        """The ordinal, in the spelling's precision, of each step."""
        counts, precision = self.origin + steps * self.stride, self.spelling.precision
        if precision in ("number", "week") or self.grid == "second":
            return counts
        if precision in PER_YEAR:
            months = counts * self.months + self.month
            return months * PER_YEAR[precision] // 12
        if self.hours:
            counts, at = np.divmod(counts, len(self.hours))
            return self._days(counts) * DAY + np.array(self.hours)[at]
        days = self._days(counts)
        if self.seen:
            seen_steps, seen_days = np.array(self.seen).T
            at = np.searchsorted(seen_steps, steps).clip(max=len(seen_steps) - 1)
            days = np.where(seen_steps[at] == steps, seen_days[at], days)
        return days * DAY + self.clock

    def days(self, steps: np.ndarray) -> np.ndarray | None:
        """Each step in days since 1970 by the local clock; None unless it is a date or a week."""
        ordinals, spelling = self.ordinals(steps), self.spelling
        if spelling.precision == "date":
            return spelling.local(ordinals) / DAY
        is_week = spelling.precision == "week" and spelling.week_rule != "52"
        return 7.0 * ordinals - 3 if is_week else None

    def _days(self, counts: np.ndarray) -> np.ndarray:
        """The day of each count: the inverse of `_day_counts`."""
        if self.grid == "day":
            return counts
        if self.grid == "week":
            return counts * 7 - 3 + self.day
        if self.grid == "business":
            extra = np.array(self.extra, np.int64)
            of_extra = self._day_counts(extra)[0]
            at = np.searchsorted(of_extra, counts)
            dates = np.busday_offset(_FIRST_MONDAY, counts - at, "forward", **self._working_days)
            is_extra = np.isin(counts, of_extra)
            return np.where(is_extra, np.append(extra, 0)[at], dates.astype(np.int64))
        if self.grid == "monthday":
            months, at = np.divmod(counts, len(self.month_days))
            return day_in_month(months, np.array(self.month_days)[at])
        days = day_in_month(counts * self.months + self.month, self.day)
        if self.weekdays:
            roll: Literal["backward", "forward"] = "backward" if self.day > 15 else "forward"
            return np.busday_offset(as_dates(days), 0, roll=roll).astype(np.int64)
        return days

    def closed_between(self, days: np.ndarray) -> "Calendar":
        """Add the weekdays missing among the sorted `days` to a business calendar's holidays."""
        dates, mask = as_dates(days), self._working_days["weekmask"]
        missing = np.busday_count(dates[:-1] + _DAY, dates[1:], mask)
        holidays = set(self.holidays)
        for at in np.flatnonzero((missing > 0) & (missing <= LONGEST_CLOSURE)):
            between = np.arange(dates[at] + _DAY, dates[at + 1])
            holidays.update(between[np.is_busday(between, mask)].astype(np.int64).tolist())
        return replace(self, holidays=tuple(sorted(holidays)))


# Arithmetic on days since 1970 and months since year 0


def as_dates(days: np.ndarray | tuple[int, ...]) -> np.ndarray:
    """Days since 1970 as NumPy dates."""
    return np.asarray(days, np.int64).astype("datetime64[D]")


def months_of(days: np.ndarray) -> np.ndarray:
    """The month, counted from year 0, of each day since 1970."""
    return as_dates(days).astype("datetime64[M]").astype(np.int64) + 1970 * 12


def day_in_month(months: np.ndarray, day: np.ndarray | int) -> np.ndarray:
    """The date of the given `day` in each month, or of its last day if the month is shorter."""
    first = np.array([months, months + 1]) - 1970 * 12
    start, end = first.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    return np.minimum(start + day - 1, end - 1)


def day_of_month(days: np.ndarray) -> np.ndarray:
    """The day of the month, from 1, of each day since 1970."""
    return days - day_in_month(months_of(days), 1) + 1


def is_month_end(days: np.ndarray) -> np.ndarray:
    """Whether each day since 1970 is the last of its month."""
    return day_of_month(days + 1) == 1


def days_of(ordinals: np.ndarray, precision: str) -> np.ndarray:
    """The day of each date, or the last day of each month, quarter or half."""
    if precision == "date":
        return ordinals // DAY
    return day_in_month((ordinals + 1) * 12 // PER_YEAR[precision] - 1, 31)


def period_ends(
    days: np.ndarray, unit: np.ndarray, months: np.ndarray, row: np.ndarray, ahead: np.ndarray
) -> np.ndarray:
    """Extrapolate the dates of the rows `row` by `ahead` months.

    `days`, `unit` and `months` give every row's date, unit and step in months. A month's end stays
    a month's end. A unit whose periods are whole weeks (a 52-53 week year) keeps its weekday.
    """
    place = np.where(is_month_end(days), 31, day_of_month(days))
    own = pd.DataFrame({"weekday": days % 7, "place": place, "drift": days - MONTH * months})
    low, high = (own.groupby(unit).transform(end).iloc[row] for end in ("min", "max"))
    by_weeks = (low.weekday == high.weekday) & (low.place < high.place)
    centre = (low.drift + high.drift).to_numpy() / 2 + MONTH * (months[row] + ahead)
    weeks = np.round((centre - days[row]) / 7).astype(np.int64) * (ahead != 0)
    moved = day_in_month(months_of(days[row]) + ahead, place[row])
    return np.where(by_weeks, days[row] + 7 * weeks, moved)


# Calendar terms: the parts of a period that a formula may name, such as its month


_TERMS = ("year", "half", "quarter", "month", "week", "day", "weekday", "dayofyear", "hour")
_SYNONYMS = {"dayofweek": "weekday", "dow": "weekday", "weekofyear": "week", "dayofmonth": "day"}
_IN_PANDAS = {"weekday": "day_of_week", "dayofyear": "day_of_year"}


def term_named(name: str, spelling: Spelling) -> str | None:
    """The calendar term that a name means, or None if there is none at this precision."""
    word = name.casefold().replace("_", "").replace(" ", "")
    word, precision = _SYNONYMS.get(word, word), spelling.precision
    if precision == "number":
        return None
    known = _TERMS if precision == "date" else _TERMS[: _TERMS.index(precision) + 1]
    return word if word in known else None


def term_values(name: str, spelling: Spelling, ordinals: np.ndarray) -> np.ndarray:
    """A term's value in each period, as pandas numbers it: January is 1, and Monday is 0."""
    term, precision = str(term_named(name, spelling)), spelling.precision
    distinct, at = np.unique(ordinals, return_inverse=True)
    if precision == "week":
        years, weeks = number_weeks(distinct, spelling.week_rule)
        if term == "week":
            return weeks[at].astype(np.float64)
        first, last = day_in_month(12 * years, 1), day_in_month(12 * years + 11, 31)
        middle = first + 7 * weeks - 4 if spelling.week_rule == "52" else 7 * distinct
        seconds = middle.clip(first, last) * DAY
    elif precision == "date":
        seconds = spelling.local(distinct)
    else:
        seconds = day_in_month(distinct * 12 // PER_YEAR[precision], 1) * DAY
    stamps = pd.DatetimeIndex(seconds.astype("datetime64[s]"))
    if term in ("half", "week"):
        values = (stamps.month + 5) // 6 if term == "half" else stamps.isocalendar().week
    else:
        values = getattr(stamps, _IN_PANDAS.get(term, term))
    return np.asarray(values, np.float64)[at]
