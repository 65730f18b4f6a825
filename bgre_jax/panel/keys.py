"""Giving each row of a table its unit and its step."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel import limits
from bgre_jax.panel.calendar.frequency import find_calendar, holiday_notes
from bgre_jax.panel.calendar.periods import read_labels
from bgre_jax.panel.calendar.reading import EITHER_ORDER, Hints, PeriodError, Reading
from bgre_jax.panel.calendar.spelling import DAY, PER_YEAR, Spelling
from bgre_jax.panel.calendar.steps import Calendar, days_of, months_of
from bgre_jax.panel.messages import listing
from bgre_jax.panel.options import parse_frequency
from bgre_jax.panel.records import Records
from bgre_jax.panel.table.cells import by_code, label_text
from bgre_jax.panel.table.columns import Table
from bgre_jax.panel.table.numerals import MISSING
from bgre_jax.panel.table.request import Request
from bgre_jax.panel.units import combine, natural_order, read_units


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
