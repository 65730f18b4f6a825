"""The typed rows of a panel, from which its arrays are computed.

`read_keys` gives each row of a table its unit and its step. `merge_duplicates` and
`fill_absent` then leave one row for each unit and period. `read_later_rows` reads newer data,
future regressors or actual outcomes on the same calendar, for `Records.merged` to add.
"""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel import messages
from bgre_jax.panel.calendar.frequency import find_calendar, holiday_notes
from bgre_jax.panel.calendar.periods import EITHER_ORDER, Hints, PeriodError, Reading, read_labels
from bgre_jax.panel.calendar.spelling import DAY, PER_YEAR, Spelling
from bgre_jax.panel.calendar.steps import Calendar, days_of, months_of, period_ends, term_values
from bgre_jax.panel.files.sources import load_table
from bgre_jax.panel.messages import count, listing
from bgre_jax.panel.table import (
    MISSING,
    ReadOptions,
    Request,
    Table,
    as_text,
    by_code,
    distinct,
    factorize,
    label_text,
    parse_frequency,
)
from bgre_jax.panel.units import (
    append_units,
    as_index,
    combine,
    distinguishing_columns,
    index_columns,
    match_units,
    natural_order,
    read_units,
)

Column: TypeAlias = np.ndarray | pd.Categorical
"""A column of floats, or of categories whose names are text."""


@dataclass(frozen=True, eq=False)
class Records:
    """A long table of the columns in use. In a panel, its rows are sorted by unit and step."""

    units: pd.Index
    time_names: tuple[str, ...]
    calendar: Calendar
    unit: np.ndarray
    """Each row's position in `units`."""
    step: np.ndarray
    day: np.ndarray | None
    """Each row's date in days since 1970, if units have their own fiscal periods."""
    columns: dict[str, Column] = field(default_factory=dict)
    labels: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The columns that are constant within each unit, with a row for each unit."""
    calendar_terms: dict[str, tuple[tuple[float, float], ...]] = field(default_factory=dict)
    """The names, such as ``month``, whose values the calendar gives. If a column codes the term in
    its own way, the pairs map each value of the term to the column's number or code."""

    def take(self, rows: np.ndarray) -> Self:
        """Select rows, and keep all the units."""
        return replace(
            self,
            unit=self.unit[rows],
            step=self.step[rows],
            day=None if self.day is None else self.day[rows],
            columns={name: column[rows] for name, column in self.columns.items()},
        )

    def subset(self, rows: np.ndarray) -> Self:
        """Select rows, and keep only the units that still have one."""
        part = self.take(rows)
        present = np.bincount(part.unit, minlength=len(self.units)) > 0
        unit = (np.cumsum(present, dtype=np.int32) - 1)[part.unit]
        return replace(part, units=self.units[present], unit=unit, labels=self.labels[present])

    def grid(self, name: str, steps: np.ndarray) -> tuple[np.ndarray, pd.Index | None]:
        """A column by unit and step, NaN where missing, and the categories if it holds codes."""
        shape = len(self.units), len(steps)
        if name in self.calendar_terms and name not in self.columns:
            return self._term_grid(name, steps), None
        if name in self.time_names:
            values, names = as_floats(self.periods(steps).get_level_values(name))
            return np.broadcast_to(values, shape), names
        if name in self.units.names:
            values, names = as_floats(self.units.get_level_values(name))
            return np.broadcast_to(values[:, None], shape), names
        values, names = as_floats(self.columns[name])
        at = pd.Index(steps).get_indexer(self.step)
        # Rows of other steps, whose position is -1, land in a spare last column.
        grid = np.full((shape[0], shape[1] + 1), np.nan)
        grid[self.unit, at] = values
        grid = grid[:, :-1]
        if name in self.calendar_terms:
            grid = np.where(np.isnan(grid), self._term_grid(name, steps), grid)
        return grid, names

    def _term_grid(self, name: str, steps: np.ndarray) -> np.ndarray:
        n_calendars = 1 if self.day is None else len(self.units)
        unit, step = np.repeat(np.arange(n_calendars), len(steps)), np.tile(steps, n_calendars)
        values = self.term(name, unit, step)
        if coding := self.calendar_terms[name]:
            values = pd.Series(values).map(dict(coding)).to_numpy(np.float64)
        return np.broadcast_to(values.reshape(n_calendars, -1), (len(self.units), len(steps)))

    def term(self, name: str, unit: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The values of a calendar term, such as ``month``, for pairs of a unit and a step."""
        return term_values(name, self.calendar.spelling, self._ordinals(unit, step))

    def periods(self, steps: np.ndarray) -> pd.Index:
        """The calendar's label for each step."""
        labels = self.calendar.spelling.write(self.calendar.ordinals(steps))
        return as_index(labels, self.time_names)

    def keys(self, unit: np.ndarray, step: np.ndarray) -> pd.DataFrame:
        """The unit and time columns for pairs of a position in `units` and a step."""
        ordinals = self._ordinals(unit, step)
        columns = [*index_columns(self.units.take(unit)), *self.calendar.spelling.write(ordinals)]
        return pd.DataFrame(dict(zip([*self.units.names, *self.time_names], columns, strict=True)))

    def timestamps(self, unit: np.ndarray, step: np.ndarray) -> pd.Index:
        """The start of the period of each unit and step, or its number if it has no date."""
        spelling, ordinals = self.calendar.spelling, self._ordinals(unit, step)
        if spelling.kinds[0].startswith("datetime"):
            return spelling.write(ordinals)[0]
        if spelling.precision in PER_YEAR:
            months = ordinals * 12 // PER_YEAR[spelling.precision] - 1970 * 12
            ordinals = months.astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)
        elif spelling.precision == "week" and spelling.week_rule != "52":
            # Weeks are counted from 1 January 1970, a Thursday.
            ordinals = DAY * (7 * ordinals - (4 if spelling.week_rule == "sunday" else 3))
        elif spelling.precision != "date":
            return pd.Index(ordinals)
        return pd.to_datetime(ordinals, unit="s", utc=bool(spelling.offsets)).as_unit("us")

    def _ordinals(self, unit: np.ndarray, step: np.ndarray) -> np.ndarray:
        if self.day is None or not len(unit):
            return self.calendar.ordinals(step)
        days = self.own_days(self.day, unit, step)
        dated = self.calendar.spelling.precision == "date"
        return days * DAY + self.calendar.clock if dated else months_of(days)

    def own_days(self, day: np.ndarray, unit: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The date for each unit and step: as observed, or extrapolated from the last one."""
        span = 4 * messages.SPAN.most
        cells = self.unit.astype(np.int64) * span + self.step
        row = np.searchsorted(cells, unit.astype(np.int64) * span + step, side="right") - 1
        row = np.maximum(row, np.searchsorted(self.unit, unit)).clip(max=len(day) - 1)
        length = self.calendar.stride * self.calendar.months
        ahead = (step - self.step[row]) * length
        return period_ends(day, self.unit, self.step * length, row, ahead)

    def last_values(self, name: str, rows: np.ndarray) -> tuple[pd.Series, int]:
        """Each unit's last known value in `rows`, and the number of units with several values."""
        column = pd.Series(self.columns[name][rows])
        by_unit = column.groupby(self.unit[rows])
        last = by_unit.last().reindex(range(len(self.units))).set_axis(self.units).rename(name)
        last = as_text(last) if isinstance(last.dtype, pd.CategoricalDtype) else last
        return last, int((by_unit.nunique() > 1).sum())

    def merged(self, newer: "Records") -> tuple["Records", np.ndarray]:
        """Merge in `newer` rows, whose known cells take precedence.

        Also returns the new position of each unit: first the present units, then the added ones.
        """
        found = match_units(self.units, newer.units)
        units = append_units(self.units, newer.units[found < 0])
        found[found < 0] = np.arange(len(self.units), len(units))
        order = natural_order(units) if len(units) > len(self.units) else np.arange(len(units))
        moved = np.argsort(order).astype(np.int32)
        unit = moved[np.concatenate([self.unit, found[newer.unit]])]
        steps, at = np.unique(np.concatenate([self.step, newer.step]), return_inverse=True)
        cells, row = np.unique(unit.astype(np.int64) * len(steps) + at, return_inverse=True)
        rows = row[: len(self.unit)], row[len(self.unit) :]
        columns = {
            name: _overlay(column, newer.columns.get(name), rows, len(cells))
            for name, column in self.columns.items()
        }
        unit, step = (cells // len(steps)).astype(np.int32), steps[cells % len(steps)]
        labels = self.labels.reset_index(drop=True).reindex(range(len(units)))
        for name in labels.columns.intersection(newer.labels.columns):
            added = newer.labels[name].set_axis(found).dropna()
            labels[name] = self.labels[name].reset_index(drop=True).dropna().combine_first(added)
        units = units.take(order)
        day = self.day
        if day is not None:
            days = newer.day
            if days is None:  # The newer rows name only the period.
                days = days_of(self.calendar.ordinals(newer.step), self.calendar.spelling.precision)
                known = found[newer.unit] < len(self.units)
                days[known] = self.own_days(day, found[newer.unit][known], newer.step[known])
            day = _overlay(day, days, rows, len(cells)).astype(np.int64)
        labels = labels.take(order).set_axis(units)
        rest = unit, step, day, columns, labels, self.calendar_terms
        return Records(units, self.time_names, newer.calendar, *rest), moved


def as_floats(values: Column | pd.Index) -> tuple[np.ndarray, pd.Index | None]:
    """A column as floats. Categories become codes, and are returned too."""
    if isinstance(values, pd.Categorical):
        return np.where(values.codes < 0, np.nan, values.codes), values.categories
    if values.dtype.kind in "iufb":
        return np.asarray(values, np.float64), None
    codes, names = factorize(values)
    return codes.astype(np.float64), pd.Index(map(label_text, names), dtype="str")


def _overlay(
    old: Column, new: Column | None, rows: tuple[np.ndarray, np.ndarray], size: int
) -> Column:
    """Scatter `old` and then the known values of `new` to their `rows` of a longer column."""
    if isinstance(old, pd.Categorical):
        names = old.categories
        if isinstance(new, pd.Categorical):
            names = names.append(new.categories.difference(names))
            new = as_floats(new.set_categories(names))[0]
        codes = np.nan_to_num(_overlay(as_floats(old)[0], new, rows, size), nan=-1)
        return pd.Categorical.from_codes(codes.astype(np.int64), names)
    merged = np.full(size, np.nan)
    merged[rows[0]] = old
    if new is not None:
        known = ~np.isnan(new)
        merged[rows[1][known]] = new[known]
    return merged


# From a table's unit and time columns to records


def read_keys(table: Table, request: Request) -> Records:
    """Find the units and the calendar of a table, and drop the rows that lack either key."""
    unit, units, label, labels = _read_complete_rows(table, request)
    if not len(unit):
        raise InputError(
            f"There are no rows with both {listing(request.unit)} and {listing(request.time)} in "
            f"{table.name}. Check the file, and the names of the unit and time columns."
        )
    if len(labels[0]) > 20 * messages.PERIODS.most:  # Several labels may spell one period.
        messages.PERIODS.check(len(labels[0]))
    options = table.options
    with _as_input_error(table, request.time, label):
        hints = Hints(parse_frequency(options.freq)[0], options.dayfirst)
        readings = read_labels(labels, request.time, hints)
        # If rows of zeros are absent, one unit's gaps overstate the step, so pool the units.
        series = np.zeros_like(unit) if options.absent else unit
        calendar, ordinals, notes = find_calendar(readings, label, series, options.freq)
    for note in notes:
        table.note(note)
    for name in request.unit:
        table.note_lookalikes(name, units.unique(name))
    order = natural_order(units)
    precision = calendar.spelling.precision
    step = calendar.steps(ordinals, precision)[0][label]
    day = days_of(ordinals, precision)[label] if calendar.has_own_dates else None
    unit = np.argsort(order).astype(np.int32)[unit]
    return Records(units.take(order), request.time, calendar, unit, step, day)


def _read_complete_rows(
    table: Table, request: Request
) -> tuple[np.ndarray, pd.Index, np.ndarray, list[pd.Index]]:
    """Drop rows that lack a key. Return the codes and values of the units, then of the periods."""
    while True:
        unit, units = read_units(table, request.unit)
        label, labels = combine([_read_period_column(table, name) for name in request.time])
        if (complete := (unit >= 0) & (label >= 0)).all():
            return unit, units, label, labels
        table.drop(np.flatnonzero(~complete), f"of {table.name} without a unit or a period")


def _read_period_column(table: Table, name: str) -> tuple[np.ndarray, pd.Index]:
    codes, labels = table.key(name)
    if labels.dtype.kind == "M" and not table.options.na and not labels.hasnans:
        return codes, labels
    texts = map(label_text, labels.tolist())
    blank = np.array([text.lower() in MISSING or text in table.options.na for text in texts], bool)
    return np.where(by_code(blank, codes, True), -1, codes), labels


@contextlib.contextmanager
def _as_input_error(table: Table, names: Sequence[str], label: np.ndarray) -> Iterator[None]:
    """Turn a `PeriodError` into an `InputError` that shows the first row of each bad label."""
    try:
        yield
    except PeriodError as error:
        rows = error.labels[label] & ~pd.Series(label).duplicated().to_numpy()
        raise InputError(
            f"In column {listing(names)} of {table.name}, these periods {error.problem}: "
            f"{table.describe(names, rows)}. {error.remedy}"
        ) from None


def unit_labels(table: Table, keys: Records, names: Iterable[str]) -> pd.DataFrame:
    """The named columns that are constant within each unit, with a row for each unit."""
    labels = {}
    for name in names:
        column = table.column(name)
        # A cheap first test: most columns already vary within their first rows.
        if _constant_rows(column.iloc[:5000], keys.unit[:5000], len(keys.units)) is None:
            continue
        rows = _constant_rows(column, keys.unit, len(keys.units))
        if rows is not None and (rows >= 0).any():
            known = np.flatnonzero(rows >= 0)
            frame = column.iloc[rows[known]].set_axis(known).to_frame()
            typed = replace(table, frame=frame, notes=[]).typed(name)
            labels[name] = _storable(typed).reindex(range(len(rows))).array
    return pd.DataFrame(dict(sorted(labels.items())), index=keys.units)


def _constant_rows(column: pd.Series, unit: np.ndarray, n_units: int) -> np.ndarray | None:
    """A row with each unit's value (-1 if it has none), or None if some unit has two values."""
    codes, cells = distinct(column)
    if cells.dtype.kind == "O":
        texts = np.array([label_text(cell) or None for cell in cells.tolist()], dtype=object)
        codes = by_code(factorize(texts)[0], codes, -1)
    filled = np.flatnonzero(codes >= 0)
    rows = np.full(n_units, -1)
    rows[unit[filled]] = filled
    return rows if (codes[rows[unit[filled]]] == codes[filled]).all() else None


def _storable(column: pd.Series) -> pd.Series:
    """The column as NumPy numbers, timestamps or text, which can all be stored."""
    codes, cells = distinct(column)
    if not (cells.dtype.kind in "iuf" or isinstance(cells, pd.DatetimeIndex)):
        cells = pd.Index(map(label_text, cells.tolist()), dtype="str")
    return pd.Series(cells.take(codes[codes >= 0]), column.index[codes >= 0])


# One row for each unit and period


_ADD_UP = "If each row is a sale or another event, add them up with repeated='sum' (in read_panel)."


def merge_duplicates(
    table: Table, request: Request, records: Records, outcomes: Sequence[str]
) -> Records:
    """Sort by unit and step. Duplicate rows must agree, unless ``repeated`` aggregates them."""
    cell = pd.factorize(records.step, sort=True)[0]
    cell += records.unit.astype(np.int64) * len(cell)
    order = np.argsort(cell, kind="stable")
    repeat = np.flatnonzero(np.diff(cell[order]) == 0)
    single = records.take(np.delete(order, repeat + 1))
    if not len(repeat):
        return single
    if outcomes and (how := request.options.repeated):
        table.note(f"Took the {how} of {listing(outcomes)} over the rows of each unit and period.")
        columns = {
            name: _aggregate(column, cell, how if name in outcomes else None)
            for name, column in records.columns.items()
        }
        return replace(single, columns=columns)
    earlier, later = order[repeat], order[repeat + 1]
    differs = np.zeros(len(repeat), bool)
    for column in [*records.columns.values(), cell if records.day is None else records.day]:
        codes = distinct(pd.Series(column))[0]
        differs |= codes[earlier] != codes[later]
    if differs.any():
        rows = np.isin(cell, cell[later[differs]])
        value = request.outcome or request.options.value
        others = [name not in (*request.keys, value) for name in table.frame.columns]
        names = distinguishing_columns(table.frame.loc[rows, others], cell[rows])
        column = f"column {names}" if names else "a column"
        first = np.isin(cell, np.unique(cell[rows])[:2])
        raise InputError(
            f"The same unit and period ({listing(request.keys)}) occurs more than once in "
            f"{table.name} with different values, in {count(int(rows.sum()), 'row')}, such as "
            f"{table.describe(request.keys, first)}. {f'{_ADD_UP} ' * bool(outcomes)}If they are "
            f"different series and {column} tells them apart, add it to unit= or time=. "
            "Otherwise keep one row for each."
        )
    table.note(
        f"Left out {count(len(repeat), 'duplicate row')} of {table.name}, identical to another "
        f"({table.row_word} {listing(table.frame.index[later])}). {_ADD_UP}"
    )
    return single


def _aggregate(column: Any, cell: np.ndarray, how: str | None) -> Any:
    """The sum or mean by `cell`. Without `how`, the value that the rows share, or their mean."""
    groups = pd.Series(column).groupby(cell)
    if how:
        return _as_type_of(column, groups.agg(how).where(groups.count() > 0))
    mean = groups.mean() if column.dtype.kind in "iuf" else None
    return _as_type_of(column, groups.first().where(groups.nunique() < 2, mean))


def fill_absent(
    table: Table, records: Records, outcomes: Sequence[str], since: np.ndarray | None = None
) -> Records:
    """Add a row whose `outcomes` are 0 for each step that a unit lacks, up to the last outcome.

    A unit's zeros begin after its first row, and not before its step in `since`. Other columns are
    carried forward, unless all units share their value in each period, as with a holiday.
    """
    known = ~pd.isna(records.columns[outcomes[0]])
    first, n_units = records.step.min(), len(records.units)
    steps, at = np.arange(first, records.step.max() + 1), records.step - first
    size = 8.0 * n_units * len(steps) * (len(records.columns) + 5)
    require_memory(size, "Filling in zeros", "Set a longer step with freq=.")
    row = np.full((n_units, len(steps)), -1)
    row[records.unit, at] = np.arange(len(at))
    latest = np.maximum.accumulate(row, axis=1)
    is_due = (latest >= 0) & (steps <= records.step[known].max(initial=first))
    kept = (row >= 0) | (is_due if since is None else is_due & (steps >= since[:, None]))
    unit, period = np.array(np.nonzero(kept), np.int32)
    added, columns = row[kept] < 0, {}
    for name, column in records.columns.items():
        values, source = pd.Series(column), latest[kept]
        if (
            name not in outcomes
            and _is_constant_by(values, at)
            and not _is_constant_by(values, records.unit)
        ):
            source = np.where(added, row.max(axis=0)[period], source)
        values = values.reindex(source)
        columns[name] = _as_type_of(column, values.mask(added, 0) if name in outcomes else values)
    if added.any():
        others = [name for name in columns if name not in (*outcomes, *records.labels)]
        table.note(
            f"Added {count(int(added.sum()), 'absent row')} to {table.name}, with 0 for "
            f"{listing(outcomes)}" + f" and {listing(others)} carried forward" * bool(others) + "."
        )
    day = None if records.day is None else records.own_days(records.day, unit, steps[period])
    return replace(records, unit=unit, step=steps[period], day=day, columns=columns)


def _is_constant_by(values: pd.Series, group: np.ndarray) -> bool:
    return bool(values.groupby(group).nunique().max() == 1)


def _as_type_of(column: Any, values: pd.Series) -> Any:
    return values.to_numpy() if isinstance(column, np.ndarray) else values.array


# Later tables, which are read on the calendar of the fitted data


def read_later_rows(
    known: Records,
    source: Any,
    options: ReadOptions,
    name: str,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    continues: bool = True,
) -> tuple[Records, list[str]]:
    """Read a table on the calendar of the `known` rows, with the same types of columns.

    Messages call the table `name`. The `required` columns are outcomes, to which the options
    ``absent`` and ``repeated`` apply. A wide table's values go to the first column asked for.
    `continues` says whether the rows will be merged with the known ones, or only looked up.
    """
    wanted = tuple(c for c in dict.fromkeys([*required, *optional]) if c in known.columns)
    unit, value = tuple(known.units.names), next(iter(wanted), None)
    request = Request(unit, known.time_names, options, wanted, value, name=name, for_fitting=False)
    table = load_table(source, request)
    after = int(known.step.max()) if continues else None
    keys = read_later_keys(table, request, known.calendar, after)
    present = [column for column in wanted if column in table or column in required]
    columns = {column: _typed_like(known.columns[column], table, column) for column in present}
    labels = unit_labels(table, keys, [c for c in known.labels if continues and c in table])
    outcomes = [c for c in wanted if c in required and isinstance(columns[c], np.ndarray)]
    records = merge_duplicates(
        table, request, replace(keys, columns=columns, labels=labels), outcomes
    )
    records = records.subset(np.arange(len(records.unit)))
    if options.absent and outcomes and (match_units(known.units, records.units) >= 0).any():
        # Merge in the last known rows, so that units without a row here get zeros too.
        last, first = known.step[~np.isnan(known.columns[outcomes[0]])].max(), records.step.min()
        records, moved = known.subset(np.flatnonzero(known.step == last)).merged(records)
        since = np.full(len(records.units), first)
        since[moved[: np.count_nonzero(known.step == last)]] = max(first, last + 1)
        records = fill_absent(table, records, outcomes, since)
    return records, table.notes


def _typed_like(own: Column, table: Table, name: str) -> Column:
    if not isinstance(own, pd.Categorical):
        return table.numbers(name)
    codes, cells = distinct(table.column(name))
    if cells.dtype.kind in "iuf" and len(own.categories):  # The number 7 matches the category 007.
        found = match_units(own.categories, cells)
        if (found >= 0).all():
            return pd.Categorical.from_codes(by_code(found, codes, -1), own.categories)
    return table.labels(name)


def read_later_keys(
    table: Table, request: Request, calendar: Calendar, after: int | None
) -> Records:
    """Give a table's rows their units, and their steps on a known calendar.

    If `after` is a step, the rows continue the data from there: they may reveal new holidays, and a
    row between steps is an error. If `after` is None, such rows are dropped.
    """
    unit, units, label, labels = _read_complete_rows(table, request)
    if not len(unit):
        return Records(units, request.time, calendar, unit, np.zeros(0, np.int64), None)
    with _as_input_error(table, request.time, label):
        reading = read_on_calendar(labels, request.time, calendar, table.options.dayfirst)
        ordinals, precision = reading.ordinals, reading.spelling.precision
        if after is not None and calendar.grid == "business" and precision == "date":
            last = calendar.ordinals(np.array([after])) // DAY
            known, days = calendar.holidays, np.union1d(np.maximum(ordinals // DAY, last), last)
            calendar = calendar.closed_between(days)
            table.notes += holiday_notes(tuple(sorted(set(calendar.holidays) - set(known))))
        steps, valid = steps_of(reading, calendar)
        if not valid.any() or (after is not None and not valid.all()):
            example = calendar.spelling.write(calendar.ordinals(np.arange(2)))
            shown = listing(example[0] if len(example) == 1 else list(zip(*example, strict=True)))
            remedy = "Give periods of the same frequency as the fitted data."
            raise PeriodError(f"are not on the calendar that runs {shown}, ...", ~valid, remedy)
    rows = valid[label]
    table.frame, label = table.frame[rows], label[rows]
    dated = calendar.has_own_dates and precision == calendar.spelling.precision
    day = days_of(ordinals, precision)[label] if dated else None
    return Records(units, request.time, calendar, unit[rows], steps[label], day)


def read_on_calendar(
    labels: Sequence[pd.Index],
    names: Sequence[str],
    calendar: Calendar,
    dayfirst: bool | None = None,
) -> Reading:
    """Parse period labels, and resolve any ambiguity as it was for the calendar's own labels."""
    like = calendar.spelling
    grid = None if like.precision == "number" else calendar.grid
    hints = Hints(grid, like.dayfirst if dayfirst is None else dayfirst, like)
    try:
        readings = read_labels(labels, names, hints)
    except PeriodError:
        readings = read_labels(labels, names, hints._replace(dayfirst=None))
    if like.offsets:
        readings = [_in_utc(r, like) if r.spelling.precision == "date" else r for r in readings]
    fitting = [r for r in readings if steps_of(r, calendar)[1].all()] or readings[:1]
    if (unlike := fitting[0].ordinals != fitting[-1].ordinals).any():
        raise PeriodError(EITHER_ORDER, unlike, "Write them as 2019-03-31.")
    return fitting[0]


def _in_utc(reading: Reading, like: Spelling) -> Reading:
    """Convert times to UTC. A time without a zone is taken to be in the fitted data's zone."""
    if (offsets := reading.offsets) is None:
        guess = reading.ordinals - like.offsets[-1][1]
        offsets = like.local(guess) - guess
    return reading._replace(ordinals=reading.ordinals - offsets)


def steps_of(reading: Reading, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
    """Each label's step, and whether it names that step rather than a shorter period within it."""
    ordinals, precision = reading.ordinals, reading.spelling.precision
    steps, valid = calendar.steps(ordinals, precision)
    by_months = calendar.grid in ("number", *PER_YEAR) and precision in ("date", *PER_YEAR)
    if calendar.has_own_dates or not by_months or precision == calendar.grid:
        return steps, valid
    dated = precision == "date"
    months = months_of(ordinals // DAY) if dated else ordinals * 12 // PER_YEAR[precision]
    usual = (calendar.month, 0, calendar.months - 1) if dated else calendar.month
    return steps, valid & np.isin(months % calendar.months, usual)
