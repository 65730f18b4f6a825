"""Giving each row of a table its unit and its step."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel import messages
from bgre_jax.panel.calendar.frequency import find_calendar, holiday_notes
from bgre_jax.panel.calendar.periods import EITHER_ORDER, Hints, PeriodError, Reading, read_labels
from bgre_jax.panel.calendar.spelling import DAY, PER_YEAR, Spelling
from bgre_jax.panel.calendar.steps import Calendar, days_of, months_of
from bgre_jax.panel.messages import count, listing
from bgre_jax.panel.records import Records
from bgre_jax.panel.table import (
    MISSING,
    Request,
    Table,
    by_code,
    distinct,
    label_text,
    parse_frequency,
)
from bgre_jax.panel.units import combine, natural_order, read_units, telling_columns

# --------------------------------------------------------------------------------------------------
# One row for each unit and period: repeats dropped or combined, and absent rows made zeros.


_ADD_UP = "If each row is a sale or another event, add them up with repeated='sum' (in read_panel)."


def one_row_each(
    table: Table, request: Request, records: Records, outcomes: Sequence[str]
) -> Records:
    """The rows in order of unit and step. Those that share both must agree, or be combined."""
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
            name: _combined(column, cell, how if name in outcomes else None)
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
        names = telling_columns(table.frame.loc[rows, others], cell[rows])
        column = f"column {names}" if names else "a column"
        first = np.isin(cell, np.unique(cell[rows])[:2])
        raise InputError(
            f"The same unit and period ({listing(request.keys)}) occurs more than once in "
            f"{table.name} with different values, in {count(int(rows.sum()), 'row')}, such as "
            f"{table.cells(request.keys, first)}. {f'{_ADD_UP} ' * bool(outcomes)}If they are "
            f"different series and {column} tells them apart, add it to unit= or time=. "
            "Otherwise keep one row for each."
        )
    table.note(
        f"Left out {count(len(repeat), 'duplicate row')} of {table.name}, identical to another "
        f"({table.row_word} {listing(table.frame.index[later])}). {_ADD_UP}"
    )
    return single


def _combined(column: Any, cell: np.ndarray, how: str | None) -> Any:
    """Each cell's sum or mean. Without `how`: the value that its rows share, or else their mean."""
    groups = pd.Series(column).groupby(cell)
    if how:
        return _like(column, groups.agg(how).where(groups.count() > 0))
    mean = groups.mean() if column.dtype.kind in "iuf" else None
    return _like(column, groups.first().where(groups.nunique() < 2, mean))


def with_zeros(
    table: Table, records: Records, outcomes: Sequence[str], since: np.ndarray | None = None
) -> Records:
    """Add a row whose `outcomes` are 0 for each step that a unit lacks, up to the last outcome.

    A unit's zeros begin after its first row, and not before its step in `since`.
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
        if name not in outcomes and _is_fixed(values, at) and not _is_fixed(values, records.unit):
            source = np.where(added, row.max(axis=0)[period], source)  # Such as a holiday.
        values = values.reindex(source)
        columns[name] = _like(column, values.mask(added, 0) if name in outcomes else values)
    if added.any():
        others = [name for name in columns if name not in (*outcomes, *records.labels)]
        table.note(
            f"Added {count(int(added.sum()), 'absent row')} to {table.name}, with 0 for "
            f"{listing(outcomes)}" + f" and {listing(others)} carried on" * bool(others) + "."
        )
    day = None if records.day is None else records.own_days(records.day, unit, steps[period])
    return replace(records, unit=unit, step=steps[period], day=day, columns=columns)


def _is_fixed(values: pd.Series, group: np.ndarray) -> bool:
    return bool(values.groupby(group).nunique().max() == 1)


def _like(column: Any, values: pd.Series) -> Any:
    return values.to_numpy() if isinstance(column, np.ndarray) else values.array


# --------------------------------------------------------------------------------------------------
# Giving each row of a table its unit and its step.


def read_keys(table: Table, request: Request) -> Records:
    """Find the units and the calendar of a table, and drop its rows that lack either."""
    unit, units, label, labels = _read_complete_rows(table, request)
    if not len(unit):
        raise InputError(
            f"There are no rows with both {listing(request.unit)} and {listing(request.time)} in "
            f"{table.name}. Check the file, and the names of the unit and time columns."
        )
    if len(labels[0]) > 20 * messages.PERIODS.most:  # Fewer may yet be spellings of one period.
        messages.PERIODS.check(len(labels[0]))
    options = table.options
    with _refusing(table, request.time, label):
        hints = Hints(parse_frequency(options.freq)[0], options.dayfirst)
        readings = read_labels(labels, request.time, hints)
        # A unit that is left out wherever it sold nothing does not show the step by itself.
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


def read_later_keys(
    table: Table, request: Request, calendar: Calendar, after: int | None
) -> Records:
    """Place a table's rows on a known calendar.

    If `after` is a step, the rows continue the data from there: they may show new holidays, and
    are refused if they fall between steps. If it is None, such rows are dropped.
    """
    unit, units, label, labels = _read_complete_rows(table, request)
    if not len(unit):
        return Records(units, request.time, calendar, unit, np.zeros(0, np.int64), None)
    with _refusing(table, request.time, label):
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
    """Read labels the way that a calendar's own were read, where they leave a choice."""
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
    """Count times in UTC. Those without a zone are on the clock of the fitted data."""
    if (offsets := reading.offsets) is None:
        guess = reading.ordinals - like.offsets[-1][1]
        offsets = like.local(guess) - guess
    return reading._replace(ordinals=reading.ordinals - offsets)


def steps_of(reading: Reading, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
    """The step of each label, and whether it is one, rather than a shorter period within one."""
    ordinals, precision = reading.ordinals, reading.spelling.precision
    steps, valid = calendar.steps(ordinals, precision)
    by_months = calendar.grid in ("number", *PER_YEAR) and precision in ("date", *PER_YEAR)
    if calendar.has_own_dates or not by_months or precision == calendar.grid:
        return steps, valid
    dated = precision == "date"
    months = months_of(ordinals // DAY) if dated else ordinals * 12 // PER_YEAR[precision]
    usual = (calendar.month, 0, calendar.months - 1) if dated else calendar.month
    return steps, valid & np.isin(months % calendar.months, usual)


def _read_complete_rows(
    table: Table, request: Request
) -> tuple[np.ndarray, pd.Index, np.ndarray, list[pd.Index]]:
    while True:
        unit, units = read_units(table, request.unit)
        label, labels = combine([_read_period_column(table, name) for name in request.time])
        if (complete := (unit >= 0) & (label >= 0)).all():
            return unit, units, label, labels
        table.drop(np.flatnonzero(~complete), f"of {table.name} without a unit or a period")


def _read_period_column(table: Table, name: str) -> tuple[np.ndarray, pd.Index]:
    codes, labels = table.key(name)
    texts = map(label_text, labels.tolist())
    blank = np.array([text.lower() in MISSING or text in table.options.na for text in texts], bool)
    return np.where(by_code(blank, codes, True), -1, codes), labels


@contextlib.contextmanager
def _refusing(table: Table, names: Sequence[str], label: np.ndarray) -> Iterator[None]:
    """Refuse the labels of a `PeriodError`, each with the first row in which it occurs."""
    try:
        yield
    except PeriodError as error:
        rows = error.labels[label] & ~pd.Series(label).duplicated().to_numpy()
        raise InputError(
            f"In column {listing(names)} of {table.name}, these periods {error.problem}: "
            f"{table.cells(names, rows)}. {error.remedy}"
        ) from None
