"""The calendar's columns: cycles, special days and public holidays.

Dates give cycles of the day, week, month and year. They go by the clock and the date, so summer
time, leap days and week 53 shift nothing. Periods without dates have the cycles that are stated,
or those that `find_cycles` sees in the data. A cycle is a Fourier series with a block for each
octave, so that its smoothness is learned with the blocks' variances.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bgre_jax._runtime import robust
from bgre_jax.errors import InputError
from bgre_jax.models.series import Series
from bgre_jax.panel.calendar.spelling import MONTHS
from bgre_jax.panel.calendar.steps import Calendar
from bgre_jax.panel.messages import quoted

SPECIAL_DAYS, HOLIDAYS = "special days", "holidays"

_YEAR, _KNOTS = 365, 52
_WEEKDAYS = "Mon", "Tues", "Wednes", "Thurs", "Fri", "Satur", "Sun"
_MOST_HARMONICS, _MOST_HOLIDAYS, _MOST_SPECIAL_DAYS = 26, 24, 24
_DATE, _NTH_WEEKDAY, _EASTER = 0, 1000, 3000
"""The first code of each way in which a day recurs. Easter's is that of Easter Sunday."""


class Block(NamedTuple):
    """Columns whose coefficients share a prior variance, and the component that they add to.

    `columns` is (T, k) if all units have the same values, and otherwise (T, n, k).
    """

    component: str
    columns: np.ndarray


class Almanac(NamedTuple):
    """What a panel's calendar has, from which the columns of any period follow.

    Attributes
    ----------
    calendar, days_per_step
        The dates of the periods, and their usual distance. None and 0 if dates are not used.
    cycles
        The lengths of the cycles that go by position, in periods.
    drifting
        The lengths of up to two short cycles whose shape the filter lets drift.
    n_days
        The days that the fitted periods span. A cycle that is longer is left out.
    special, holidays
        The codes of the days that stand out, and the names of the public holidays.
    """

    calendar: Calendar | None
    days_per_step: float
    cycles: tuple[int, ...]
    drifting: tuple[int, ...]
    n_days: float
    special: tuple[int, ...] = ()
    holidays: tuple[str, ...] = ()

    @classmethod
    def of(cls, series: Series, season: bool | int | tuple[int, ...]) -> "Almanac":
        """The calendar of some series, for a model's option ``season``."""
        steps, step = np.arange(series.steps[0], series.steps[-1] + 1), days_per_step(series)
        stated = () if isinstance(season, bool) else tuple(np.ravel(season).tolist())
        short: list[int] = []
        if step and season:
            # An intraday calendar's season is its day, and a daily one's its week.
            week = round(7 * len(steps) / (np.ptp(_days(series.calendar, steps)) + step))
            short = [series.season_length] * (step < 2) + [week] * (step < 1)
            short[1:] = [round(one / short[0]) * short[0] for one in short[1:]]
        elif season is True:
            stated = find_cycles(series)
        cycles = tuple(sorted({*stated} - {*short}))
        drifting = sorted({one for one in (*short, *cycles) if 1 < one <= len(steps) / 4})
        n_days = np.ptp(_days(series.calendar, steps)) + step if step and season else 0.0
        calendar = series.calendar if step else None
        almanac = cls(calendar, step, cycles, tuple(drifting[:2]), float(n_days))
        if series.regions is None:
            return almanac
        years = _years(almanac.days(steps))
        found = [_holidays(code, *years) for code in np.unique(series.regions).tolist()]
        names = pd.Series([name for one in found for name in one.values()]).value_counts()
        return almanac._replace(holidays=tuple(sorted(names.index[:_MOST_HOLIDAYS])))

    @property
    def has_year(self) -> bool:
        """Whether the fitted periods reach a date for the second time."""
        return self.n_days > _YEAR

    @property
    def reach(self) -> int:
        """A usual horizon for this calendar: three short cycles, or a quarter of weeks."""
        return max(3 * min(self.drifting, default=0), 13)

    def days(self, steps: np.ndarray) -> np.ndarray:
        """Days since 1970 by the local clock, with the time of day as a fraction."""
        return _days(self.calendar, steps)

    def blocks(self, steps: np.ndarray) -> Iterator[Block]:
        """Yield the blocks that all units share."""
        for at, length in enumerate(self.cycles):
            name, inner = self.cycle_name(length), self.cycles[at - 1] if at else 0
            if inner and length % inner == 0 and length // inner <= 7:
                yield from _nested(
                    name, steps % length // inner, length // inner, steps / inner, inner
                )
            else:
                yield from _octaves(name, steps / length, min(length, 2 * _MOST_HARMONICS + 1))
        if not self.n_days:
            return
        days, step = self.days(steps), self.days_per_step
        dates, per_day = _dates(days), round(1 / step)
        if step < 1:
            yield from _octaves("day", days, min(per_day, 2 * _MOST_HARMONICS + 1))
            yield from _nested("week", dates.day_of_week.to_numpy(), 7, days, min(per_day, 25))
        elif step < 2:
            yield Block("week", _among(dates.day_of_week, range(7)))
        if self.n_days > 90 and step >= 1:
            phase = ((dates.day - 1) / dates.days_in_month).to_numpy()
            yield from _octaves("month", phase, 17 if step < 2 else 7)
            from_first = np.where(dates.day > 15, dates.day - dates.days_in_month, dates.day) - 1
            yield from [Block("month", _among(from_first, range(-2, 2)))] * (step < 2)
        if not self.has_year:
            return
        year = _time_of_year(dates)
        yield from _octaves("year", year, 9)
        if step >= 1:
            distance = (_KNOTS * year[:, None] - np.arange(_KNOTS) + _KNOTS / 2) % _KNOTS
            yield Block("year", (1 - np.abs(distance - _KNOTS / 2)).clip(0))
        elif per_day > 1:
            seasons, hours = _waves(year, 1, 2), _waves(days, 1, 3)
            yield Block("year", (seasons[:, :, None] * hours[:, None]).reshape(len(days), -1))
        easter = _EASTER + (np.arange(-7, 3) if step < 2 else 7 * np.arange(-2, 3))
        yield Block(SPECIAL_DAYS, self.includes(steps, easter))
        if self.special:
            yield Block(SPECIAL_DAYS, special := self.includes(steps, self.special))
            if step < 1:
                yield Block(SPECIAL_DAYS, special.max(1, keepdims=True) * _waves(days, 1, 4))

    def modifiers(self, steps: np.ndarray) -> list[np.ndarray]:
        """(T, k) Blocks by which a regressor's effect may vary: the hour, weekday or season."""
        if not self.n_days:
            return [_waves(steps / length, 1, 2) for length in self.cycles[:1]]
        days, step = self.days(steps), self.days_per_step
        short = _waves(days, 1, 2) if step < 1 else _among(_dates(days).day_of_week, range(7))
        return [short] * (step < 2) + [_waves(_time_of_year(_dates(days)), 1, 1)] * self.has_year

    def recurrences(self, steps: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """(T,) Codes that are equal in periods that recur within weeks, and from year to year."""
        short = [steps % length for length in self.cycles]
        if not self.n_days:
            return short, []
        days, step = self.days(steps), self.days_per_step
        short += [np.round(days % 7 / step).astype(int)] * (step < 2)
        if step >= 2:
            return short, [(_KNOTS * _time_of_year(_dates(days))).astype(int)]
        codes = _day_codes(days.astype(int))
        starts = {0: _DATE, 3: _EASTER - 56, 1: _NTH_WEEKDAY}
        return short, [(codes[:, at] - start).clip(-1) for at, start in starts.items()]

    def cycle_name(self, length: int) -> str:
        """The component to which a drifting cycle belongs."""
        if length in self.cycles:
            return f"cycle of {length}"
        return "day" if length * self.days_per_step < 1.5 else "week"

    def includes(self, steps: np.ndarray, codes: Sequence[int] | np.ndarray) -> np.ndarray:
        """(T, k) Whether each period includes a day with each of these codes."""
        days = self._days_within(steps)
        own = _day_codes(days.ravel()).reshape(len(steps), -1)
        places = pd.Index(codes).get_indexer(own.ravel()).reshape(own.shape)
        found = np.zeros((len(steps), len(codes) + 1))
        np.put_along_axis(found, places, 1.0, 1)
        return found[:, :-1]

    def holiday_blocks(self, steps: np.ndarray, region: str) -> list[np.ndarray]:
        """(T, k) Blocks for a region's holidays: any holiday first, then each, and those around."""
        days, width = self._days_within(steps), self._days_within(steps[:1]).shape[1]
        table = pd.Series(_holidays(region, *_years(days)), dtype="str")

        def named(offset: int) -> np.ndarray:
            names = table.reindex(days.ravel() - offset * width)
            codes = np.where(names.isna(), -2, pd.Index(self.holidays).get_indexer(names))
            return _among(codes, range(-1, len(self.holidays))).reshape(*days.shape, -1).max(1)

        by_offset = {offset: named(offset) for offset in range(-3, 4)}
        on, *around = (by_offset[offset][:, 1:] for offset in (0, -1, 1))
        any_on, *near = (by_offset[one].max(1) for one in sorted(by_offset, key=abs))
        hours = [any_on[:, None] * _waves(self.days(steps), 1, 4)] * (self.days_per_step < 1)
        return [any_on[:, None], np.column_stack(near), on, np.hstack(around), *hours]

    def with_special_days(self, steps: np.ndarray, errors: np.ndarray) -> "Almanac":
        """Add the days on which (T, n) standardised errors, 0 in gaps, recur from year to year.

        A candidate is a date, a month's nth or last weekday, or a distance from Easter. Its score
        is the mean product of a unit's errors in different years, so one odd day cannot count.
        """
        if not self.has_year:
            return self
        days = self.days(steps).astype(int)
        _, first, counts = np.unique(days, return_index=True, return_counts=True)
        errors = np.add.reduceat(errors, first) / counts[:, None]
        errors = (errors / (robust.typical_size(errors) + 1e-300)).clip(-8, 8)
        codes = np.setdiff1d(_day_codes(np.arange(days[0], days[-1] + 1)), [-1])
        includes, chosen, least = self.includes(steps[first], codes).T, list[int](), None
        n_years = includes.sum(1).clip(1)
        while len(chosen) < _MOST_SPECIAL_DAYS:
            sums = includes @ errors
            scores = ((sums**2).mean(1) - includes @ (errors**2).mean(1)) / n_years
            least = least or max(4 * np.quantile(np.abs(scores), 0.9), 1.0)
            scores[np.isin(codes, chosen)] = 0
            if scores[best := scores.argmax()] <= least:
                break
            chosen.append(int(codes[best]))
            errors = errors - np.outer(includes[best], sums[best] / n_years[best])
        return self._replace(special=tuple(chosen))

    def _days_within(self, steps: np.ndarray) -> np.ndarray:
        """(T, d) The days of each period, counted from its label."""
        return self.days(steps).astype(int)[:, None] + np.arange(max(round(self.days_per_step), 1))


def days_per_step(series: Series) -> float:
    """The usual days from one period to the next, if they are dated and at most 14; or else 0."""
    if series.calendar is None or (days := series.calendar.days(np.arange(64))) is None:
        return 0.0
    step = round(float(np.median(np.diff(days))) * 86_400) / 86_400
    return step if step <= 14 else 0.0


_SEARCHED_UNITS, _SEARCHED_PERIODS = 100, 2200
_WEEKS = 168, 336, 672
_LENGTHS = (*range(2, 32), 48, 52, 60, 96, 144, 288, 365, *_WEEKS)


def find_cycles(series: Series) -> tuple[int, ...]:
    """The lengths of up to three cycles in undated periods, with any that a stated frequency has.

    Each round takes the length whose means by position explain the units' changes best, by an F
    ratio that is averaged over the units and would be significant in just one of them.
    """
    is_recent = series.steps > series.steps[-1] - _SEARCHED_PERIODS
    y = series.y[:: -(-len(series.y) // _SEARCHED_UNITS), is_recent].T
    steps, changes = series.steps[is_recent], robust.tamed(robust.changes(y))
    is_known, found = ~np.isnan(changes), [series.season_length] * (series.season_length > 1)
    rest = np.nan_to_num(changes - robust.mean(changes))

    def means(length: int) -> np.ndarray:
        positions = _among(steps % length, range(length)).T
        return (positions @ rest / (positions @ is_known).clip(1))[steps % length] * is_known

    def gain(length: int) -> float:
        explained, total = (means(length) ** 2).sum(0), (rest**2).sum(0) + 1e-300
        spare = (is_known.sum(0) - length).clip(0)
        ratio = explained / (length - 1) * spare / (total - explained).clip(1e-3 * total)
        if np.mean(np.log1p(ratio)) < np.log(2.2 + 7 / math.sqrt(length - 1)):
            return -np.inf
        return np.mean(-is_known.sum(0) * np.log1p(-0.999 * explained / total)) - 3 * length

    for length in found:
        rest = rest - means(length)
    while len(found) < 3:
        gains = {one: gain(one) for one in _LENGTHS if 2 * one <= np.ptp(steps) + 1}
        if not gains or gains[best := max(gains, key=gains.__getitem__)] == -np.inf:
            break
        # A week of hours has a day within it, which a shorter basis describes.
        found += [best // 7] * (best in _WEEKS and best // 7 not in found) + [best]
        rest = rest - means(best)
    return tuple(sorted(found))


@functools.lru_cache(maxsize=256)
def _holidays(code: str, first_year: int, last_year: int) -> dict[int, str]:
    """A region's holidays by days since 1970. The empty code has none."""
    import holidays

    if not code:
        return {}
    (country, _, part), years = code.upper().partition("-"), range(first_year, last_year + 1)
    try:
        found = holidays.country_holidays(country, part or None, years, language="en_US")
    except (NotImplementedError, TypeError):
        raise InputError(
            f"No public holidays are known for {quoted(code)}. Give a country's ISO code, such as "
            "'DE', or a subdivision's, such as 'DE-BY'. For a column of codes, give "
            "holidays=bg.Column(name), or --holidays column:NAME."
        ) from None
    return {int(np.datetime64(day, "D").astype(int)): name for day, name in found.items()}


def _days(calendar: Any, steps: np.ndarray) -> np.ndarray:
    return calendar.days(steps)


def _dates(days: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.floor(days).astype(int).astype("datetime64[D]"))


def _years(days: np.ndarray) -> tuple[int, int]:
    """The first and last year of some days, with room for the weeks around them."""
    first, last = _dates(np.array([days.min() - 42, days.max() + 42])).year
    return int(first), int(last)


def _time_of_year(dates: pd.DatetimeIndex) -> np.ndarray:
    """From 0 to 1, and the same on a date in every year."""
    return (dates.day_of_year.to_numpy() - 1 - (dates.is_leap_year & (dates.month > 2))) / _YEAR


def _day_codes(days: np.ndarray) -> np.ndarray:
    """(d, 4) Each day's date, nth weekday, last weekday and distance from Easter; -1 for none."""
    dates = _dates(days)
    month, day, weekday = (one.to_numpy() for one in (dates.month, dates.day, dates.day_of_week))
    years, at = np.unique(dates.year, return_inverse=True)
    easters = pd.DatetimeIndex([pd.Timestamp(year, 1, 1) + pd.offsets.Easter() for year in years])
    from_easter, in_month = (dates - easters[at]).days, _NTH_WEEKDAY + 64 * month + weekday
    return np.column_stack(
        [
            _DATE + 32 * month + day,
            np.where(day <= 28, in_month + 8 * ((day - 1) // 7), -1),
            np.where(day + 7 > dates.days_in_month, in_month + 8 * 4, -1),
            np.where(np.abs(from_easter - 6) <= 56, _EASTER + from_easter, -1),
        ]
    )


def day_name(code: int) -> str:
    """A recurring day in words, such as "24 December" or "the last Monday of May"."""
    if code < _NTH_WEEKDAY:
        return f"{code % 32} {MONTHS[code // 32 - 1]}"
    if code > _EASTER - 100:
        return f"Easter {code - _EASTER:+} days"
    month, rest = divmod(code - _NTH_WEEKDAY, 64)
    nth = ("first", "second", "third", "fourth", "last")[rest // 8]
    return f"the {nth} {_WEEKDAYS[rest % 8]}day of {MONTHS[month - 1]}"


def _among(values: Any, levels: range) -> np.ndarray:
    return np.equal.outer(np.asarray(values), np.asarray(levels)).astype(float)


def _waves(phase: np.ndarray, first: int, last: int) -> np.ndarray:
    """The cosines, and then the sines, of these harmonics of a cycle that lasts one unit."""
    angles = 2 * np.pi * np.outer(phase % 1, np.arange(first, last + 1))
    return np.hstack([np.cos(angles), np.sin(angles)])


def _octaves(name: str, phase: np.ndarray, n_points: int) -> Iterator[Block]:
    """The harmonics that `n_points` in a cycle tell apart, in blocks: 1, 2, 3 to 4, 5 to 8..."""
    first = 1
    while first <= n_points // 2:
        last = min(max(2 * first - 2, first), n_points // 2)
        yield Block(name, _waves(phase, first, last))
        first = last + 1


def _nested(
    name: str, part: np.ndarray, n_parts: int, phase: np.ndarray, n_points: int
) -> Iterator[Block]:
    """A cycle of shorter ones, as a week is of days: each part's level, and its own shape."""
    parts = _among(part, range(n_parts))
    yield Block(name, parts)
    for first, last in (1, min(n_points // 2, 3)), (4, min(n_points // 2, 12)):
        for is_in in parts.T if first <= last else ():
            yield Block(name, is_in[:, None] * _waves(phase, first, last))
