"""The two entry points: `read_panel` gives a tidy DataFrame, and `build_panel` a `Panel`.

Both load a table, find its units and calendar, type its columns, and leave one row for each unit
and period. `build_panel` reads only the columns in use, and then evaluates the formula.
`read_panel` leaves its findings in the DataFrame's ``attrs``, where `build_panel` looks for them.
"""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel.arrays import Panel
from bgre_jax.panel.calendar.steps import term_named
from bgre_jax.panel.files.sources import METADATA, load_table, metadata_of
from bgre_jax.panel.formula.parsing import Formula, parse_formula
from bgre_jax.panel.formula.regressors import with_calendar_terms
from bgre_jax.panel.messages import listing, quoted
from bgre_jax.panel.records import Records, fill_absent, merge_duplicates, read_keys, unit_labels
from bgre_jax.panel.table import ReadOptions, Request, Table, label_text

OUTPUT_COLUMNS = frozenset(
    {"horizon", "mean", "median", "sd", "lower", "upper", "group", "probability", "draw", "value"}
    | {"observed", "fitted", "residual", "reason", "logpdf", "cdf", "point", "crps", "term"}
)
"""The columns of result tables, whose names a unit or time column must not have."""
NIXTLA_UNIT, NIXTLA_TIME = "unique_id", "ds"
"""The unit and time columns of Nixtla's tables, which are the defaults."""
Names = str | Sequence[str]


def read_panel(
    path: str | os.PathLike[str] | Any,
    *,
    unit: Names | None = None,
    time: Names | None = None,
    value: str | None = None,
    sheet: str | int | None = None,
    na: Any = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    freq: str | int | None = None,
    keep: Names = (),
    encoding: str | None = None,
    absent: str | None = None,
    repeated: str | None = None,
) -> pd.DataFrame:
    """Read a panel, long or wide, as the long table that `fit` would use.

    Parameters
    ----------
    path
        A text, Excel, Stata, SAS, Parquet, Feather or JSON file, a folder of Parquet parts, or a
        table in memory.
    unit, time
        The columns that name each row's unit and period. In a wide table, one of them is spread
        over the header, and its name is given to the new column. By default ``unique_id`` and
        ``ds``, as in Nixtla's tables.
    value
        Name for the values of a wide table. By default ``"value"``. In a long table, the column
        that `absent` and `repeated` apply to.
    sheet
        Sheet of a workbook, by name or by position from 0.
    na
        Further cells that mean a missing value, such as -999.
    decimal
        The decimal mark, ``"."`` or ``","``.
    dayfirst
        Whether 03/04/2019 is 3 April rather than 4 March.
    freq
        The length of one step: Y, Q, M, W, D or B, a multiple such as 5Y, or a number.
    keep
        Other columns of a wide table to carry along.
    encoding
        The encoding of a text file, such as ``"cp1257"``. By default it is detected.
    absent
        ``"zero"`` if a unit has no row for the periods in which its value was 0.
    repeated
        ``"sum"`` or ``"mean"``, to combine the rows of each unit and period, such as single sales.

    Returns
    -------
    pandas.DataFrame
        One row for each unit and period, in that order. ``attrs["notes"]`` says what was assumed
        or left out. `fit` repeats those notes, and uses the same calendar.

    Raises
    ------
    InputError
        If the table cannot be read, or could be read in two ways.

    Examples
    --------
    >>> wide = pd.DataFrame({"store": ["a", "b"], "2019Q4": ["1,204.5", "980"], "2020Q1": [7, 8]})
    >>> bg.read_panel(wide, unit="store", time="quarter", value="sales").head(2)
      store quarter   sales
    0     a  2019Q4  1204.5
    1     a  2020Q1     7.0
    """
    sheet, freq = (None if option is None else str(option) for option in (sheet, freq))
    options = ReadOptions(value, sheet, na, decimal, dayfirst, freq, encoding, absent, repeated)
    options = _inherit_options(options, path)
    request = replace(_request(path, unit, time, options), keep=_names(keep))
    table = load_table(path, request)
    keys = read_keys(table, request)
    if doubled := set(table.frame.columns[table.frame.columns.duplicated()]) - {""}:
        table.note(f"Left out columns whose name occurs twice: {listing(sorted(doubled))}.")
    others = [name for name in _unique_headings(table) if name not in request.keys]
    values, noted = {}, dict(metadata_of(path).get("noted_columns", {}))
    for name in others:
        n_notes, values[name] = len(table.notes), table.typed(name).array
        noted |= dict.fromkeys(table.notes[n_notes:], name)
    records = replace(keys, columns=values)
    outcomes = _outcome_columns(table, records, value or "value") if absent or repeated else others
    records = merge_duplicates(table, request, records, outcomes)
    records = fill_absent(table, records, outcomes) if absent else records
    frame = records.keys(records.unit, records.step)
    frame = pd.concat([frame, pd.DataFrame(records.columns, frame.index)], axis=1)
    metadata = {
        "unit": request.unit,
        "time": request.time,
        "freq": options.freq,
        "dayfirst": keys.calendar.spelling.dayfirst,
        "absent": absent,
        "repeated": repeated,
        "outcomes": outcomes if absent or repeated else [],
        "codes": table.codes,
        "noted_columns": noted,
    }
    frame.attrs = {"notes": tuple(table.notes), METADATA: metadata}
    return frame


def _outcome_columns(table: Table, records: Records, value: str) -> list[str]:
    """The columns to aggregate or fill: `value`, or else all numbers that are not unit labels."""
    numbers = [name for name, column in records.columns.items() if column.dtype.kind in "iuf"]
    if value in table or table.options.value or not numbers:
        table.numbers(value)
        return [value]
    labels = unit_labels(table, records, numbers)
    return [name for name in numbers if name not in labels or labels[name].nunique() < 2] or numbers


def build_panel(
    formula: str,
    data: Any,
    *,
    unit: Names | None = None,
    time: Names | None = None,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
    keep: Names = (),
) -> Panel:
    """Read and check a table, and evaluate a formula such as ``"log(y) ~ lag(x)"`` on it.

    `data` is a path, or a pandas, Polars or Arrow table, which is not modified. `unit` and `time`
    may be omitted if it has a (unit, time) MultiIndex, comes from `read_panel` or is Nixtla's.
    `keep` names further columns to carry, for `Panel.latest`.
    """
    parsed = parse_formula(formula)
    options = _inherit_options(options, data)
    request = _request(data, unit, time, options)
    request = replace(request, columns=parsed.columns, outcome=parsed.columns[0], keep=_names(keep))
    _refuse_key_names(request, parsed)
    metadata, outcomes = metadata_of(data), [use.column for use in parsed.outcome.uses]
    current = {use.column for factor in parsed.factors for use in factor.uses if not use.lag}
    if altered := sorted(current & set(metadata.get("outcomes", ()))):
        raise InputError(
            f"read_panel added up {listing(altered)}, or filled it with zeros, like an outcome. "
            f"To use it as a regressor, read the table again with value={quoted(outcomes[0])}."
        )
    table = load_table(data, request)
    for name in (*request.keys, *outcomes):
        table.column(name)
    keys = read_keys(table, request)
    terms = {n for n in parsed.columns if n not in table and term_named(n, keys.calendar.spelling)}
    skipped = {*request.keys, *terms.difference(request.keep)}
    names = [name for name in dict.fromkeys(request.wanted) if name not in skipped]
    columns = {name: _read_column(table, name, parsed) for name in names}
    candidates = [n for n in _unique_headings(table) if n not in (*request.keys, request.outcome)]
    labels = unit_labels(table, keys, candidates)
    outcomes = [name for name in outcomes if isinstance(columns.get(name), np.ndarray)]
    records = merge_duplicates(
        table, request, replace(keys, columns=columns, labels=labels), outcomes
    )
    records = fill_absent(table, records, outcomes) if options.absent and outcomes else records
    # read_panel's options apply only to later tables, so rows removed from this one stay removed.
    options = replace(
        options, **{n: metadata[n] for n in ("absent", "repeated") if metadata.get(n)}
    )
    notes = table.notes
    del table, keys, columns  # Free their memory before the arrays are allocated.
    records, term_notes = with_calendar_terms(records, parsed)
    return Panel.from_records(records, parsed, options, [*notes, *term_notes, *parsed.notes])


def _read_column(table: Table, name: str, formula: Formula) -> np.ndarray | pd.Categorical:
    """A column as numbers or as categories, according to how the formula uses it."""
    roles = {use.role for factor in formula.factors for use in factor.uses if use.column == name}
    own = {use.role for use in formula.outcome.uses if use.column == name}
    if "number" in roles or own - {"label"}:
        return table.numbers(name)
    column = table.numbers_or_labels(name, strict="any" in roles)
    if isinstance(column, pd.Categorical):
        table.note_lookalikes(name, column.categories)
    return column


def _unique_headings(table: Table) -> list[str]:
    names = table.frame.columns
    return [name for name in names[~names.duplicated(keep=False)] if name]


def _names(names: Any) -> tuple[str, ...]:
    return tuple(map(label_text, names if pd.api.types.is_list_like(names) else [names]))


def _inherit_options(options: ReadOptions, data: Any) -> ReadOptions:
    """The options, with `freq` and `dayfirst` by default as `read_panel` had them for `data`."""
    metadata = metadata_of(data)
    dayfirst = metadata.get("dayfirst") if options.dayfirst is None else options.dayfirst
    return replace(options, freq=options.freq or metadata.get("freq"), dayfirst=dayfirst)


def _request(data: Any, unit: Any, time: Any, options: ReadOptions) -> Request:
    """Find the keys: as given, or else from a MultiIndex, from `read_panel`, or Nixtla's."""
    index = getattr(data, "index", None)
    if isinstance(index, pd.MultiIndex) and (unit is None or time is None):
        given = {*_names(unit), *_names(time)}
        free = [name for name in map(label_text, index.names) if name not in given or not name]
        if index.names == [None, None]:
            unit, time = unit or "unit", time or "time"
        elif unit is None and time is None:
            unit, time = free[:-1], free[-1:]
        else:
            unit, time = free if unit is None else unit, free if time is None else time
    metadata = metadata_of(data)
    unit = metadata.get("unit") if unit is None else unit
    time = metadata.get("time") if time is None else time
    assumed = (NIXTLA_UNIT,) * (unit is None) + (NIXTLA_TIME,) * (time is None)
    units = _names(NIXTLA_UNIT if unit is None else unit)
    times = _names(NIXTLA_TIME if time is None else time)
    if not units or not times or not all(units + times):
        raise InputError("Name the columns of units and of periods with unit= and time=.")
    if len({*units, *times}) < len(units + times):
        raise InputError(f"The unit and time columns ({listing(units + times)}) must all differ.")
    return Request(units, times, options, assumed=assumed)


def refuse_taken_keys(keys: Sequence[str], taken: Collection[str]) -> None:
    """Refuse a unit or time column whose name is `taken` by a column of some result."""
    for name in keys:
        if name in taken:
            raise InputError(
                f"The unit or time column {quoted(name)} has the name of a column in the results. "
                f"Rename it, for example to {quoted(name + '_id')}."
            )


def _refuse_key_names(request: Request, formula: Formula) -> None:
    refuse_taken_keys(request.keys, OUTPUT_COLUMNS)
    if all(use.column in request.keys for use in formula.outcome.uses):
        raise InputError(
            f"The outcome {quoted(formula.outcome.name)} uses only the unit or time column. "
            "Put the column to forecast on the left of the formula."
        )
