"""A panel's calendar: which step each period is, and which period each step."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from bgre_jax.panel.calendar.spelling import DAY, PER_YEAR, Spelling

LONGEST_CLOSURE = 10
"""More missing weekdays in a row than this are a gap in the data, not holidays."""

_FIRST_MONDAY = np.datetime64("0001-01-01")
_DAY = np.timedelta64(1, "D")
_SEASONS = {"week": 52, "business": 5, "day": 7, "second": DAY, **PER_YEAR}


@dataclass(frozen=True)
class Calendar:
    """Equal steps on a grid, with the first period of the data at step 0.

    Attributes
    ----------
    spelling
        The type and form of the labels.
    grid
        What is counted: ``number``, ``year``, ``fiscal``, ``half``, ``quarter``, ``month``,
        ``week``, ``day``, ``business`` or ``second``.
    origin, stride
        The count at step 0, and its increase in one step.
    month, day, clock
        Where a label lies within its period: the month from 0; the day of the month (31 for the
        last) or of the week (from 0); the second of the day.
    weekdays
        Whether labels move off weekends, as trading days do.
    counted
        What the plain numbers of a ``number`` grid count, if the user has said.
    holidays
        Weekdays that a ``business`` grid passes over, in days since 1970.
    seen
        The day of each step that occurred, where the rule above would give another.
    """

    spelling: Spelling
    grid: str
    origin: int = 0
    stride: int = 1
    month: int = 0
    day: int = 1
    clock: int = 0
    weekdays: bool = False
    counted: str | None = None
    holidays: tuple[int, ...] = ()
    seen: tuple[tuple[int, int], ...] = field(default=(), repr=False)

    @property
    def season_length(self) -> int:
        """The number of steps in a year, or for days in a week, or for hours in a day."""
        if self.grid == "day" and self.stride % 7 == 0:
            return 364 // self.stride if 364 % self.stride == 0 else 1
        length = _SEASONS.get(self.counted or self.grid, 1)
        return length // self.stride if length % self.stride == 0 else 1

    def counts(self, ordinals: np.ndarray, precision: str) -> tuple[np.ndarray, np.ndarray]:
        """Each period's count on the grid, and whether it has one."""
        valid = np.ones(len(ordinals), bool)
        yearly = self.grid in ("year", "fiscal")
        if precision == self.grid or (precision == "number" and yearly):
            return ordinals, valid
        if precision == "number" or (self.grid == "number" and precision != "date"):
            return ordinals, ~valid
        if precision in PER_YEAR:
            if PER_YEAR.get(self.grid, np.inf) > PER_YEAR[precision]:
                return ordinals, ~valid
            return ordinals * PER_YEAR[self.grid] // PER_YEAR[precision], valid
        if precision == "week":
            weekly = self.grid == "day" and self.stride % 7 == 0
            return ordinals * 7 - 3 + (self.origin + 3) % 7, valid & weekly
        return self._date_counts(ordinals)

    def _date_counts(self, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        days, valid = seconds // DAY, np.ones(len(seconds), bool)
        if self.grid == "business":
            dates, closed = as_dates(days), as_dates(self.holidays)
            counts = np.busday_count(_FIRST_MONDAY, dates, holidays=closed)
            return counts, np.is_busday(dates, holidays=closed)
        if self.grid == "fiscal":
            return fiscal_years(days), valid
        if self.grid in ("second", "day", "week"):
            return {"second": seconds, "day": days, "week": (days + 3) // 7}[self.grid], valid
        return months_of(days) * PER_YEAR.get(self.grid, 1) // 12, valid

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
            months = counts * (12 // PER_YEAR[self.grid]) + self.month
            return months * PER_YEAR[precision] // 12
        days = self._days(counts)
        if self.seen:
            seen_steps, seen_days = np.array(self.seen).T
            at = np.searchsorted(seen_steps, steps).clip(max=len(seen_steps) - 1)
            days = np.where(seen_steps[at] == steps, seen_days[at], days)
        return days * DAY + self.clock

    def _days(self, counts: np.ndarray) -> np.ndarray:
        if self.grid == "day":
            return counts
        if self.grid == "week":
            return counts * 7 - 3 + self.day
        if self.grid == "business":
            closed = as_dates(self.holidays)
            return np.busday_offset(_FIRST_MONDAY, counts, holidays=closed).astype(np.int64)
        months = counts * (12 // PER_YEAR.get(self.grid, 1)) + self.month
        days = day_in_month(months, self.day)
        if self.weekdays:
            roll: Literal["backward", "forward"] = "backward" if self.day > 15 else "forward"
            return np.busday_offset(as_dates(days), 0, roll=roll).astype(np.int64)
        return days

    def closed_between(self, days: np.ndarray) -> "Calendar":
        """A business calendar whose holidays include the weekdays missing among sorted `days`."""
        dates = as_dates(days)
        missing = np.busday_count(dates[:-1] + _DAY, dates[1:])
        holidays = set(self.holidays)
        for at in np.flatnonzero((missing > 0) & (missing <= LONGEST_CLOSURE)):
            between = np.arange(dates[at] + _DAY, dates[at + 1])
            holidays.update(between[np.is_busday(between)].astype(np.int64).tolist())
        return replace(self, holidays=tuple(sorted(holidays)))


def as_dates(days: np.ndarray | tuple[int, ...]) -> np.ndarray:
    """Days since 1970 as NumPy dates."""
    return np.asarray(days, np.int64).astype("datetime64[D]")


def months_of(days: np.ndarray) -> np.ndarray:
    """The month, counted from year 0, of each day since 1970."""
    return as_dates(days).astype("datetime64[M]").astype(np.int64) + 1970 * 12


def day_in_month(months: np.ndarray, day: np.ndarray | int) -> np.ndarray:
    """That day of each month, or its last if the month is shorter."""
    first = (months - 1970 * 12).astype("datetime64[M]")
    start, end = (
        month.astype("datetime64[D]").astype(np.int64)
        for month in (first, first + np.timedelta64(1, "M"))
    )
    return np.minimum(start + day - 1, end - 1)


def fiscal_years(days: np.ndarray) -> np.ndarray:
    """The fiscal year of each year-end: ends in January to May count in the year before.

    A 52- or 53-week year that ends around 31 May can run a few days into June, and is still May's.
    """
    return (months_of(days - 4) - 5) // 12


def year_ends(last: np.ndarray, years: np.ndarray, by_weeks: np.ndarray) -> np.ndarray:
    """Each year-end `last` moved on by so many years.

    The end of a month stays one. Where `by_weeks` is a day, not NaN, the result is the day of the
    same weekday that is nearest to the anniversary of that day.
    """
    months = months_of(last)
    day = last - day_in_month(months, 1) + 1
    moved = day_in_month(months + 12 * years, np.where(last == day_in_month(months, 31), 31, day))
    weeks = np.round((np.nan_to_num(by_weeks) + 365.2425 * years - last) / 7).astype(np.int64)
    return np.where(np.isnan(by_weeks), moved, last + 7 * weeks)
