"""Making a wide table long: periods across, with or without stubs, or units across."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel import limits
from bgre_jax.panel.calendar.period_text import match_period, match_split_year
from bgre_jax.panel.files.layout import TOTAL
from bgre_jax.panel.messages import count, listing, quoted
from bgre_jax.panel.table.cells import by_code, distinct, label_text
from bgre_jax.panel.table.columns import Table
from bgre_jax.panel.table.numerals import MISSING, without_flag
from bgre_jax.panel.table.request import Request
from bgre_jax.panel.units import combine, read_units, telling_columns

_INDICATOR = re.compile(r"(?i)indicator|series|variable|measure|metric|item|subject|element")
_NOT_STUBS = ("X", "YR", "Y", "yr", "year", "Year")

ColumnPositions = dict[str, dict[str, int]]
"""For each variable, the position of the column that holds each period or unit."""


def make_long(table: Table, request: Request) -> None:
    """Reshape the table if one kind of key is in its header. Otherwise leave it to be refused."""
    _name_corner(table, request)
    has_unit, has_time = (
        all(name in table for name in names) for names in (request.unit, request.time)
    )
    value = request.options.value or request.outcome or "value"
    if has_unit == has_time:
        return
    if has_unit and len(request.time) == 1:
        found = period_columns(list(table.frame.columns), request)
        found = found or _numbered_columns(table, request, value)
        if len(found) > 1 or (found and not request.for_fitting):
            _stack_periods(table, request, found, value)
    elif has_time and len(request.unit) == 1 and value not in table:
        _stack_units(table, request, value)


def _name_corner(table: Table, request: Request) -> None:
    """Name a first column that has no heading, in a table that has neither of its two keys."""
    names = list(table.frame.columns)
    if len(request.keys) != 2 or names[:1] != [""] or set(request.keys) & set(names):
        return
    side = [label_text(cell) for cell in table.frame.iloc[:5, 0]]
    if side[:3] in (["0", "1", "2"], ["1", "2", "3"]):  # Row numbers.
        return
    if len(period_columns(names, request)) > 1:
        table.frame = table.frame.set_axis([request.unit[0], *names[1:]], axis=1)
    elif all(map(_period, side)):
        table.frame = table.frame.set_axis([request.time[0], *names[1:]], axis=1)


def _period(text: str) -> str | None:
    """The period that a heading is, without the World Bank's ``[YR2019]``."""
    text = re.sub(r"\s*\[YR\w+\]$", "", text)
    if re.fullmatch(r"[0-9]{4}[.,][0-9]{1,6}", text) or match_split_year(text):
        return text
    found = match_period(text)
    prefix = found[1].groupdict().get("prefix") if found else None
    return text if found and (prefix or "FY").strip().upper() == "FY" else None


def _stub_and_period(name: str, known: Sequence[str]) -> tuple[str, str] | None:
    """Split ``inv_2019`` or ``2019_inv``. Wave numbers count only after a `known` name."""
    for at in range(1, min(len(name), 200)):
        if name[at - 1].isdigit() and name[at].isdigit():
            continue
        head, tail = name[:at], name[at:]
        stub = head.rstrip("_.- ")
        period = None if (head[-1] + tail[0]).isalpha() else _period(tail)
        if stub and period and (re.search(r"\d{4}", tail) or stub in known):
            return stub, period
    if (match := re.fullmatch(r"(\d{4}\w*?)_(\D.*)", name)) and _period(match[1]):
        return match[2], match[1]
    return None


def period_columns(names: Sequence[str], request: Request) -> dict[int, tuple[str, str]]:
    """The stub (empty if none) and the period of each heading that has one, by position."""
    names = ["" if name in request.keys or name in request.wanted else name for name in names]
    plain = {at: ("", period) for at, name in enumerate(names) if (period := _period(name))}
    if len(plain) > 1:
        return plain
    known = [*request.wanted, request.options.value or ""]
    split = {at: pair for at, name in enumerate(names) if (pair := _stub_and_period(name, known))}
    uses = Counter(stub for stub, _ in split.values())
    split = {at: pair for at, pair in split.items() if uses[pair[0]] > 1 or pair[0] in known}
    if len(stubs := {stub for stub, _ in split.values()}) == 1 and stubs <= set(_NOT_STUBS) - set(
        known
    ):
        return {at: ("", period) for at, (_, period) in split.items()}
    return split or plain


def _numbered_columns(table: Table, request: Request, value: str) -> dict[int, tuple[str, str]]:
    """Like `period_columns`, for runs such as ``d_1``, ``d_2``, ... whose stub was not named."""
    names = list(table.frame.columns)
    stubs = Counter(m[1] for name in names if (m := re.fullmatch(r"(\D+?)[-_. ]?\d+", name)))
    runs = [stub for stub, size in stubs.items() if size > 2 or not request.for_fitting]
    if value in table or not runs:
        return {}
    found = period_columns(names, replace(request, keep=(*request.keep, *runs)))
    if len(runs) > 1 or not (request.options.value or request.outcome):
        return found
    table.note(
        f"Took columns {listing([names[at] for at in found], 3)} for periods of {quoted(value)}."
    )
    return {at: ("", period) for at, (_, period) in found.items()}


def _stack_periods(
    table: Table, request: Request, found: dict[int, tuple[str, str]], value: str
) -> None:
    ids = table.column(request.unit[0])
    if len(ids) > 2 and TOTAL.fullmatch(label_text(ids.iloc[-1])):
        table.note(f"Passed over the totals in {table.row_word} {ids.index[-1]}.")
        table.frame = table.frame.iloc[:-1]
    cells: ColumnPositions = {}
    for at, (stub, period) in found.items():
        if cells.setdefault(stub or value, {}).setdefault(period, at) != at:
            raise InputError(
                f"Column {quoted(table.frame.columns[at])} occurs twice in {table.name}. "
                "Rename or remove all but one."
            )
    indicator = None if any(stub for stub, _ in found.values()) else _indicator(table, request)
    _refuse_hidden_key(table, request, list(found), indicator)
    carried = [
        name
        for name in dict.fromkeys(request.wanted)
        if name in table and name not in (*cells, *request.unit, indicator)
    ]
    taken = {*request.unit, *carried, indicator}
    others = [
        name
        for at, name in enumerate(table.frame.columns)
        if name and at not in found and name not in taken
    ]
    _stack(table, request.time[0], [*request.unit, *carried, *filter(None, [indicator])], cells)
    units = read_units(table, request.unit)[1]
    periods = table.key(request.time[0])[1]
    _drop_empty(table, list(cells))
    if indicator:
        _spread_indicators(table, request, indicator, value)
    _note_empty(table, "unit", units, read_units(table, request.unit)[1])
    _note_empty(table, "period", periods, table.key(request.time[0])[1])
    _note_others(table, others)


def _stack_units(table: Table, request: Request, value: str) -> None:
    names = list(table.frame.columns)
    columns = {
        at: name
        for at, name in enumerate(names)
        if name and name not in (*request.time, *request.wanted)
    }
    periods = table.frame[list(request.time)].dropna().astype(str)
    # A long table whose unit column was misspelled repeats its periods.
    if len(columns) < 2 or periods.duplicated().mean() > 0.25:
        return
    for name in columns.values():
        table.column(name)
    text = [name for name in columns.values() if TOTAL.fullmatch(name) or _is_text(table, name)]
    carried = [
        name for name in dict.fromkeys(request.wanted) if name in table and name not in request.time
    ]
    cells = {value: {name: at for at, name in columns.items() if name not in text}}
    if len(cells[value]) < 2:
        return
    _stack(table, request.unit[0], [*request.time, *carried], cells)
    units = table.key(request.unit[0])[1]
    _drop_empty(table, [value])
    _note_empty(table, "unit", units, table.key(request.unit[0])[1])
    _note_others(table, text)


def _note_others(table: Table, names: list[str]) -> None:
    if names:
        shown = listing(names)
        table.note(f"Left out {count(len(names), 'other column')} of the wide table: {shown}.")


def _is_text(table: Table, name: str) -> bool:
    cells = map(label_text, distinct(table.column(name))[1][:50])
    words = [cell for cell in cells if without_flag(cell).lower() not in MISSING]
    return bool(words) and not any(re.match(r"\W*\d", word) for word in words)


def _stack(table: Table, key: str, carried: list[str], cells: ColumnPositions) -> None:
    """Put the columns of `cells` under one another, with their headings in the new column `key`."""
    frame = table.frame
    if clash := set(cells) & {key, *carried}:
        raise InputError(
            f"The wide table's values would take the name {listing(clash)}, which is in use. "
            "Name them with value=."
        )
    headings = list(dict.fromkeys(heading for places in cells.values() for heading in places))
    limits.ROWS.check(len(frame) * len(headings))
    rows = np.tile(np.arange(len(frame)), len(headings))
    long = {name: table.column(name).array.take(rows) for name in carried}
    whole = all(re.fullmatch(r"0|[1-9][0-9]{0,14}", heading) for heading in headings)
    labels = pd.Index(list(map(int, headings)) if whole else headings)
    long[key] = pd.Categorical.from_codes(np.repeat(np.arange(len(headings)), len(frame)), labels)
    for name, places in cells.items():
        block = frame.iloc[:, list(places.values())]
        numeric = all(dtype.kind in "iuf" for dtype in block.dtypes)
        values = np.full((len(headings), len(frame)), np.nan, float if numeric else object)
        values[pd.Index(headings).get_indexer(list(places))] = block.to_numpy(
            values.dtype, na_value=np.nan
        ).T
        long[name] = pd.array(values.ravel(), values.dtype)
    table.frame = pd.DataFrame(
        {name: pd.Series(column, dtype=column.dtype) for name, column in long.items()}
    ).set_axis(frame.index[rows])


def _drop_empty(table: Table, names: list[str]) -> None:
    filled = np.zeros(len(table.frame), bool)
    for name in names:
        column = table.column(name)
        if column.dtype.kind == "f":
            filled |= ~np.isnan(table.numbers(name))
            continue
        codes, cells = distinct(column)
        texts = (without_flag(label_text(cell)) for cell in cells.tolist())
        known = [text.lower() not in MISSING and text not in table.options.na for text in texts]
        filled |= by_code(np.array(known, bool), codes, False)
    table.frame = table.frame[filled]


def _note_empty(table: Table, noun: str, before: pd.Index, after: pd.Index) -> None:
    if len(before) > len(after):
        kept = set(map(label_text, after))
        empty = [label for label in before if label_text(label) not in kept]
        table.note(f"Left out {count(len(empty), f'empty {noun}')}: {listing(empty)}.")


def _indicator(table: Table, request: Request) -> str | None:
    """The column that says which variable each row holds, if units have several rows."""
    unit = read_units(table, request.unit)[0]
    if not pd.Series(unit[unit >= 0]).duplicated().any():
        return None
    wanted, named = {*request.wanted, request.options.value}, []
    for name, column in table.frame.items():
        if name in request.unit or _period(name):
            continue
        cells = distinct(column)[1]
        if len(cells) > 1 and wanted & set(map(label_text, cells)):
            return name
        if len(cells) > 1 and _INDICATOR.search(name):
            named.append(name)
    return next(iter(named), None)


def _refuse_hidden_key(
    table: Table, request: Request, periods: list[int], indicator: str | None
) -> None:
    """Name the column that tells a unit's rows apart, before stacking leaves it out."""
    keys = [read_units(table, request.unit), *([table.key(indicator)] if indicator else [])]
    same = combine(keys)[0]
    rows = (same >= 0) & pd.Series(same).duplicated(keep=False).to_numpy()
    frame, same = table.frame[rows], same[rows]
    values = (distinct(frame.iloc[:, at])[0] for at in periods)
    if not rows.any() or len(set(zip(same, *values, strict=True))) == len(set(same)):
        return
    others = np.delete(np.arange(frame.shape[1]), periods)
    if names := telling_columns(frame.iloc[:, others], same):
        raise InputError(
            f"Units occur in several rows of {table.name}, which column {names} tells "
            "apart. Add it to unit=, or if it names variables, give one of them as value=."
        )


def _spread_indicators(table: Table, request: Request, indicator: str, value: str) -> None:
    """Give each indicator its own column, on one row for each unit and period."""
    frame = table.frame
    names = table.labels(indicator)
    row = combine([read_units(table, request.unit), table.key(request.time[0])])[0]
    known = (row >= 0) & (names.codes >= 0)
    frame, row, names = frame[known], row[known], names[known]
    # A repeat gets a row of its own, where the check for repeated rows will find it.
    repeat = pd.Series(row).groupby([row, names.codes]).cumcount().to_numpy()
    _, first, row = np.unique(
        row * (repeat.max(initial=0) + 1) + repeat, return_index=True, return_inverse=True
    )
    long = frame.drop(columns=[indicator, value]).iloc[first]
    chosen = [
        name for name in names.categories if request.columns is None or name in request.wanted
    ]
    columns = {}
    for name in (
        chosen if set(request.columns or ()) <= {*chosen, *long.columns} else names.categories
    ):
        columns[name] = np.full(len(first), np.nan, frame[value].dtype)
        columns[name][row[names == name]] = frame[value].to_numpy()[names == name]
    table.frame = pd.concat([long, pd.DataFrame(columns, long.index)], axis=1)
