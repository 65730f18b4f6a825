"""Giving each row of a table its unit and its step."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel import limits
from bgre_jax.panel.calendar.frequency import find_calendar, holiday_notes
from bgre_jax.panel.calendar.periods import read_labels
from bgre_jax.panel.calendar.reading import Hints, PeriodError, Reading
from bgre_jax.panel.calendar.spelling import DAY, PER_YEAR, Spelling
from bgre_jax.panel.calendar.steps import Calendar, days_of
from bgre_jax.panel.messages import count, listing
from bgre_jax.panel.options import parse_frequency
from bgre_jax.panel.records import Records
from bgre_jax.panel.table.cells import by_code, distinct, is_text, label_text
from bgre_jax.panel.table.columns import Table
from bgre_jax.panel.table.numerals import MISSING
from bgre_jax.panel.table.request import Request
from bgre_jax.panel.units import combine, natural_order, read_units, telling_columns


def read_keys(table: Table, request: Request) -> Records:
    """Find the units and the calendar of a table, and drop its rows that lack either."""
    unit, units, label, labels = _read_complete_rows(table, request)
    if not len(unit):
        raise InputError(
            f"There are no rows with both {listing(request.unit)} and {listing(request.time)} in "
            f"{table.name}. Check the file, and the names of the unit and time columns."
        )
    if len(labels[0]) > 20 * limits.PERIODS.most:  # Fewer may yet be spellings of one period.
        limits.PERIODS.check(len(labels[0]))
    options = table.options
    with _refusing(table, request.time, label):
        hints = Hints(parse_frequency(options.freq)[0], options.dayfirst)
        readings = read_labels(labels, request.time, hints)
        calendar, ordinals, notes = find_calendar(readings, label, unit, options.freq)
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
            known = calendar.holidays
            calendar = calendar.closed_between(
                np.unique(np.maximum(np.append(ordinals // DAY, last), last))
            )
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
    hints = Hints(calendar.grid, like.dayfirst if dayfirst is None else dayfirst, like)
    if like.precision == "number":
        hints = hints._replace(grid=None)
    try:
        readings = read_labels(labels, names, hints)
    except PeriodError:
        readings = read_labels(labels, names, hints._replace(dayfirst=None))
    if like.offsets:
        readings = [_in_utc(r, like) if r.spelling.precision == "date" else r for r in readings]
    fitting = [r for r in readings if steps_of(r, calendar)[1].all()] or readings[:1]
    if len(fitting) > 1 and (unlike := fitting[0].ordinals != fitting[1].ordinals).any():
        raise PeriodError(
            "could have the day or the month first", unlike, "Write them as 2019-03-31."
        )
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
    if calendar.has_own_dates:
        return steps, valid
    if calendar.grid in ("number", *PER_YEAR) and precision in ("date", *PER_YEAR):
        monthly = replace(calendar, grid="month")
        months = (
            monthly.counts(ordinals, "date")[0]
            if precision == "date"
            else ordinals * 12 // PER_YEAR[precision]
        )
        length = calendar.months
        dated = precision == "date"
        usual = (calendar.month, 0, length - 1) if dated else (calendar.month,)
        on_rule = np.isin(months % length, usual) | (precision == calendar.grid)
        valid &= on_rule
    return steps, valid


def _read_complete_rows(
    table: Table, request: Request
) -> tuple[np.ndarray, pd.Index, np.ndarray, list[pd.Index]]:
    for name in request.keys:
        table.column(name)
    while True:
        unit, units = read_units(table, request.unit)
        label, labels = combine([_read_period_column(table, name) for name in request.time])
        if (complete := (unit >= 0) & (label >= 0)).all():
            return unit, units, label, labels
        places = table.frame.index[~complete]
        table.note(
            f"Left out {count(len(places), 'row')} of {table.name} without a unit or a period "
            f"({table.row_word} {listing(places)})."
        )
        table.frame = table.frame[complete]


def _read_period_column(table: Table, name: str) -> tuple[np.ndarray, pd.Index]:
    codes, labels = table.key(name)
    blank = np.zeros(len(labels), bool)
    if is_text(labels) or table.options.na:
        texts = [label_text(label) for label in labels.tolist()]
        blank[:] = [text.lower() in MISSING or text in table.options.na for text in texts]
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


def ordered_rows(
    table: Table, request: Request, keys: Records, values: Mapping[str, Any]
) -> np.ndarray:
    """The rows in order of unit and step, once each. Repeats whose `values` differ are refused."""
    if not len(keys.step):
        return np.zeros(0, np.int64)
    step, n_steps = keys.step - keys.step.min(), int(np.ptp(keys.step)) + 1
    if n_steps > 2**40:
        n_steps, step = len(step), np.unique(step, return_inverse=True)[1]
    cell = keys.unit.astype(np.int64) * n_steps + step
    order = np.argsort(cell, kind="stable")
    repeat = np.flatnonzero(np.diff(cell[order]) == 0)
    if not len(repeat):
        return order
    earlier, later = order[repeat], order[repeat + 1]
    differs = (
        np.zeros(len(repeat), bool) if keys.day is None else keys.day[earlier] != keys.day[later]
    )
    for column in values.values():
        codes = distinct(pd.Series(column))[0]
        differs |= codes[earlier] != codes[later]
    if differs.any():
        raise _repeated(table, request, cell, np.isin(cell, cell[later[differs]]))
    table.note(
        f"Left out {count(len(repeat), 'duplicate row')} of {table.name}, identical to another "
        f"({table.row_word} {listing(table.frame.index[later])})."
    )
    return np.delete(order, repeat + 1)


def _repeated(table: Table, request: Request, cell: np.ndarray, rows: np.ndarray) -> InputError:
    others = [name not in (*request.keys, request.outcome) for name in table.frame.columns]
    remedy = "Keep one row for each, or add the column that tells them apart to unit= or time=."
    if names := telling_columns(table.frame.loc[rows, others], cell[rows]):
        remedy = f"Column {names} tells them apart: add it to unit= (or to time=), or keep one row."
    first = np.isin(cell, np.unique(cell[rows])[:2])
    return InputError(
        f"The same unit and period ({listing(request.keys)}) occurs more than once in {table.name} "
        f"with different values, in {count(int(rows.sum()), 'row')}, such as "
        f"{table.cells(request.keys, first)}. {remedy}"
    )
