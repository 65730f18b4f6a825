"""Formatting of names, numbers and periods for figures and reports.

Periods are written in one style, whatever their format in the data. A *step* is a period's integer
position in the panel's calendar.
"""

import datetime as dt
import html
import re
from collections.abc import Iterable, Sequence

import numpy as np
import numpy.typing as npt
import pandas as pd
from rich.cells import cell_len

from bgre_jax.panel import Panel
from bgre_jax.panel.calendar.spelling import DAY, EPOCH, MONTHS, PER_YEAR, number_weeks
from bgre_jax.panel.calendar.steps import months_of
from bgre_jax.panel.messages import printable

# Names and numbers.


_MULTIPLES = ((12, "T"), (9, "B"), (6, "M"))
_LEAST_SHORTENED, _MOST_SHORTENED_DECIMALS, _MOST_DECIMALS = 1e7, 4, 9
MINUS = "\N{MINUS SIGN}"


def names(keys: pd.Index | pd.DataFrame) -> list[str]:
    """The name of each unit or period, with its key columns joined by slashes."""
    table = keys.to_frame(index=False) if isinstance(keys, pd.Index) else keys
    columns = [column.astype("string").fillna("(blank)") for _, column in table.items()]
    return [" / ".join(parts) for parts in zip(*columns, strict=True)]


def titles(keys: pd.Index | pd.DataFrame) -> list[str]:
    """Like `names`, but a bare number is preceded by its column's name."""
    table = keys.to_frame(index=False) if isinstance(keys, pd.Index) else keys
    is_number = table.shape[1] == 1 and table.iloc[:, 0].dtype.kind in "iufb"
    return [f"{table.columns[0]} {name}" if is_number else name for name in names(table)]


def decimals(size: npt.ArrayLike, width: npt.ArrayLike = np.nan) -> np.ndarray:
    """The decimal places that show three digits of `size` and two of an interval's `width`.

    The result may be negative. A width that is only rounding error is ignored.
    """
    size, width = np.abs(size), np.abs(width)
    with np.errstate(divide="ignore", invalid="ignore"):
        width = np.where(width > 1e-12 * size, width, np.nan)
        found = np.array(np.broadcast_arrays(2 - _order(size), 1 - _order(width)))
    return np.nan_to_num(np.fmax.reduce(np.where(np.isinf(found), np.nan, found))).astype(int)


def _order(values: np.ndarray) -> np.ndarray:
    return np.floor(np.log10(values))


def amount(value: float, places: int | None = None, *, signed: bool = False) -> str:
    """Format a number to `places` decimals, by default three digits. NaN is blank.

    Millions and above are abbreviated. ``amount`` in ``numbers.js`` must give the same text.
    """
    if not np.isfinite(value):
        return ""
    places = int(decimals(value)) if places is None else places
    size = round(abs(float(value)), max(places, 0))
    power, letter = next((one for one in _MULTIPLES if size >= 10 ** one[0]), (0, ""))
    if places > _MOST_DECIMALS or size >= 1e15:
        text = f"{size:.2e}" if size else "0"
    elif size >= _LEAST_SHORTENED and places + power <= _MOST_SHORTENED_DECIMALS:
        text = f"{size / 10**power:,.{max(places + power, 0)}f}{letter}"
    else:
        is_whole = not size or abs(value - round(value)) <= 1e-14 * size
        text = f"{size:,.{0 if is_whole else max(places, 0)}f}"
    return _sign(value, signed) * (size > 0) + text


def percent(share: float, *, signed: bool = False) -> str:
    """Format a share as a percentage, with a decimal below 10% and two below 0.1%. NaN is blank."""
    size = abs(100 * share)
    if not np.isfinite(size):
        return ""
    text = f"{size:,.{int(size < 9.95) + int(size < 0.095)}f}" if size >= 0.005 else "0"
    return f"{_sign(share, signed) * (text != '0')}{text}%"


def _sign(value: float, signed: bool) -> str:
    return MINUS if value < 0 else "+" * signed


def chance(probability: float) -> str:
    """Format a simulated probability, never as 0% or 100%, which draws cannot establish."""
    if np.isnan(probability):
        return ""
    return "<1%" if probability < 0.01 else ">99%" if probability > 0.99 else f"{probability:.0%}"


# Tables, as they are printed.


def aligned(rows: Sequence[Sequence[str]], to_right: Sequence[bool]) -> list[str]:
    """Escape the cells and pad them to lines of one width, some columns flush `to_right`."""
    columns = []
    for column, is_right in zip(zip(*rows, strict=True), to_right, strict=True):
        cells = [*map(printable, column)]
        width = max(map(cell_len, cells))
        gaps = [" " * (width - cell_len(cell)) for cell in cells]
        columns.append(map(str.__add__, *((gaps, cells) if is_right else (cells, gaps))))
    return ["  ".join(row) for row in zip(*columns, strict=True)]


def for_notebook(table: str, above: Iterable[str] = (), below: Iterable[str] = ()) -> str:
    """An HTML table between paragraphs of text, in all of which ``$`` starts no mathematics."""
    top, foot = ("".join(f"<p>{html.escape(one)}</p>" for one in part) for part in (above, below))
    return f"<div class='tex2jax_ignore mathjax_ignore'>{top}{table}{foot}</div>"


# Periods, and the ticks of time axes.


_STRIDES = (1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 2400, 6000, 12_000)
"""The possible numbers of months between ticks."""
_NOUNS = {12: "year", 6: "half-year", 3: "quarter", 1: "month"}
_LEAST_MONTHS = 4
"""Daily and weekly axes get monthly ticks if they span at least this many months."""
_MOST_TICKS = 10


def period_names(panel: Panel, steps: np.ndarray) -> list[str]:
    """Names such as ``2019``, ``Q1 2019``, ``Mar 2019``, ``W05 2019`` or ``4 Mar 2019``."""
    calendar, steps = panel.records.calendar, np.asarray(steps, np.int64)
    if calendar.spelling.precision == "week":
        weeks = number_weeks(calendar.ordinals(steps), calendar.spelling.week_rule)
        return [f"W{week:02} {year}" for year, week in zip(*weeks, strict=True)]
    if (months := _months(panel, steps)) is None:
        return names(panel.periods(steps))
    if length := _months_in_step(panel):
        return [_name_of_months(month, length) for month in months]
    moments = [EPOCH + dt.timedelta(seconds=int(at)) for at in _seconds(panel, steps)]
    clock = ""
    if calendar.grid == "second" or calendar.hours:
        clock = " %H:%M:%S" if any(moment.second for moment in moments) else " %H:%M"
    return [
        f"{moment.day} {_name_of_months(month, 1)}{moment.strftime(clock)}"
        for moment, month in zip(moments, months, strict=True)
    ]


def with_weekdays(panel: Panel, steps: np.ndarray) -> list[str]:
    """Like `period_names`, but periods shorter than a week begin with their weekday."""
    calendar, found = panel.records.calendar, period_names(panel, steps)
    is_daily = calendar.grid in ("day", "business") and calendar.stride < 7
    if calendar.spelling.precision != "date" or not (is_daily or calendar.grid == "second"):
        return found
    days = pd.to_datetime(_seconds(panel, steps), unit="s").day_name()
    return [f"{day[:3]} {name}" for day, name in zip(days, found, strict=True)]


def span(panel: Panel, steps: np.ndarray) -> str:
    """The name of one period or of a range. Small plain numbers are preceded by "period"."""
    ends = dict.fromkeys(period_names(panel, steps[[0, -1]]))
    is_bare = noun(panel) != "year" and all(re.fullmatch(r"-?\d{1,3}", end) for end in ends)
    return f"period{'s' * (len(ends) - 1)} " * is_bare + " \N{EN DASH} ".join(ends)


def noun(panel: Panel) -> str:
    """The word for one step, such as "month", or else "period"."""
    calendar = panel.records.calendar
    if length := _months_in_step(panel):
        return _NOUNS.get(length, "period")
    grid = calendar.counted or calendar.grid
    if grid == "number" and "year" in panel.time_names[0].lower():
        return "year" if calendar.stride == 1 else "period"
    seconds = {"week": 7 * DAY, "day": DAY, "business": DAY, "second": 1}.get(grid, 0)
    nouns = {7 * DAY: "week", DAY: "day", 3600: "hour", 60: "minute"}
    return "period" if calendar.hours else nouns.get(seconds * calendar.stride, "period")


def intraday_week(panel: Panel) -> int:
    """The number of steps in a week, if a day has several; and otherwise 0."""
    calendar = panel.records.calendar
    is_intraday = (calendar.grid == "second" or calendar.hours) and panel.season_length > 1
    n_days = len(calendar.open_days) if calendar.grid == "business" else 7
    return n_days * panel.season_length if is_intraday else 0


def earlier(panel: Panel, lag: int) -> str:
    """A phrase for a lag of some steps, such as "a year earlier" or "4 weeks earlier"."""
    own, season = noun(panel), panel.season_length
    cycles = {"day": {"week": season}, "period": {}, "year": {}}.get(own, {"year": season})
    if week := intraday_week(panel):
        cycles = {"week": week, "day": season}
    whole = (name for name, length in cycles.items() if season > 1 and lag % length == 0)
    name = next(whole, own)
    n = lag // cycles.get(name, 1)
    return f"{n:,} {name}s earlier" if n > 1 else f"a{'n' * (name == 'hour')} {name} earlier"


def ticks(panel: Panel, steps: np.ndarray, room: int) -> tuple[np.ndarray, list[str]]:
    """Choose and label ticks among the increasing `steps`, for an axis `room` characters wide.

    Dates are marked where a year or a month begins. Other periods are marked back from the last.
    """
    months, length = _months(panel, steps), _months_in_step(panel)
    if months is not None and length < 12 and np.ptp(months) >= _LEAST_MONTHS:
        every = np.arange(steps[0] - 1, steps[-1] + 1)
        months = _months(panel, every)
        assert months is not None
        least = 12 if panel.records.calendar.spelling.precision == "week" else max(length, 1)
        for stride in _STRIDES:
            starts = np.flatnonzero(np.diff(months // stride)) + 1
            labels = [_name_of_months(months[at], 12 if stride >= 12 else length) for at in starts]
            if len(starts) < 2:
                break
            if stride % least == 0 and len(starts) <= _most_ticks(labels, room):
                return every[starts], labels
    return spaced(steps, period_names(panel, steps), room)


def spaced(steps: np.ndarray, labels: Sequence[str], room: int) -> tuple[np.ndarray, list[str]]:
    """As many of the increasing `steps` as there is `room` to label, including the last."""
    gap, chosen = (steps[-1] - steps[0]) / _most_ticks(labels, room), [len(steps) - 1]
    for at in reversed(range(len(steps) - 1)):
        if steps[chosen[-1]] - steps[at] >= gap:
            chosen.append(at)
    return steps[chosen[::-1]], [labels[at] for at in chosen[::-1]]


def _most_ticks(labels: Sequence[str], room: int) -> int:
    return int(np.clip(room // (max(map(len, labels)) + 3), 1, _MOST_TICKS))


def _seconds(panel: Panel, steps: np.ndarray) -> np.ndarray:
    calendar = panel.records.calendar
    return calendar.spelling.local(calendar.ordinals(steps))


def _months(panel: Panel, steps: np.ndarray) -> np.ndarray | None:
    """Each step's month, counted from year 0; or None if periods are plain numbers."""
    calendar = panel.records.calendar
    if (precision := calendar.spelling.precision) == "number":
        return None
    if precision in PER_YEAR:
        return calendar.ordinals(steps) * (12 // PER_YEAR[precision])
    if precision == "week":  # Numbered weeks know only their year.
        return 12 * number_weeks(calendar.ordinals(steps), calendar.spelling.week_rule)[0]
    return months_of(_seconds(panel, steps) // DAY)


def _months_in_step(panel: Panel) -> int:
    """The number of months in one step, or 0 if that is not a whole number."""
    calendar = panel.records.calendar
    return calendar.months * calendar.stride * (calendar.grid in (*PER_YEAR, "fiscal"))


def _name_of_months(month: int, length: int) -> str:
    """The name of the period of `length` months that begins or ends with `month`."""
    year, within = divmod(int(month), 12)
    if length and length % 12 == 0:
        return str(year)
    if length in (3, 6) and within % length in (0, length - 1):
        return f"{'Q' if length == 3 else 'H'}{within // length + 1} {year}"
    return f"{MONTHS[within][:3]} {year}"
