"""Making a wide table long: periods across, with or without stubs, or units across."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel import limits
from bgre_jax.panel.calendar.names import as_quarter, in_english
from bgre_jax.panel.calendar.period_text import heading_period, month_number
from bgre_jax.panel.files import layout
from bgre_jax.panel.messages import count, listing, quoted
from bgre_jax.panel.table.cells import by_code, distinct, label_text
from bgre_jax.panel.table.columns import Table
from bgre_jax.panel.table.numerals import MISSING, without_flag
from bgre_jax.panel.table.request import Request
from bgre_jax.panel.units import combine, read_units, telling_columns

_INDICATOR = re.compile(r"(?i)indicator|series|variable|measure|metric|item|subject|element")
_NOT_STUBS = {"X", "YR", "Y", "yr", "year", "Year"}

ColumnPositions = dict[str, dict[str, int]]
"""For each variable, the position of the column that holds each period or unit."""


def make_long(table: Table, request: Request) -> None:
    """Reshape the table if one kind of key is in its header. Otherwise leave it to be refused."""
    _name_corner(table, request)
    layout.drop_codes(table, request)
    has_unit, has_time = ({*names} <= {*table.frame} for names in (request.unit, request.time))
    value = request.options.value or request.outcome or "value"
    present, is_side = [n for n in request.time if n in table], has_unit and len(request.unit) == 1
    for name in [*present, *request.unit] if present and is_side else present:
        layout.fill_down(table, name)
    if has_unit == has_time:
        return
    if has_unit and len(request.time) == 1:
        found = period_columns(list(table.frame.columns), request)
        found = found or _numbered_columns(table, request, value)
        if len(found) > 1 or (found and not request.for_fitting):
            _stack_periods(table, request, found, value)
    elif has_unit and len(request.time) == 2 and present and value not in table:
        names = list(table.frame.columns)  # Years run down, and their parts may run across.
        english = enumerate(in_english(names, skip=request.keys + request.wanted)[0])
        if found := {at: ("", names[at]) for at, n in english if month_number(n) or as_quarter(n)}:
            part = tuple(name for name in request.time if name not in table)
            by_year = replace(request, unit=(*request.unit, *present), time=part)
            _stack_periods(table, by_year, found, value)
    elif has_time and len(request.unit) == 1 and value not in table:
        _stack_units(table, request, value)


def _name_corner(table: Table, request: Request) -> None:
    """Find the key down the side of a wide table, if it is unnamed or is years and their parts."""
    frame, names = table.frame, list(table.frame.columns)
    if len(request.keys) != 2 or request.unit[0] in names or len(names) < 2 or frame.empty:
        return
    side = list(map(label_text, frame.iloc[:20, 0]))
    if names[0] in ("", request.time[0]) and re.fullmatch(r"\D*\d{4}", side[0]):
        years, parts = (["", *map(label_text, frame.iloc[:, at])] for at in (0, 1))
        periods = layout.joined_headings(years, parts, request)[1:]
        # Named numbers in the second column may be the ids of a long table.
        if periods and not (names[1] and parts[1].isdigit()) and layout.are_periods(periods[:20]):
            table.frame = frame.iloc[:, 2:].assign(**{request.time[0]: periods})
            return
    if names[0] or request.time[0] in names or side[:3] in (["0", "1", "2"], ["1", "2", "3"]):
        return  # Those are row numbers.
    if len(period_columns(names, request)) > 1:
        table.frame = frame.set_axis([request.unit[0], *names[1:]], axis=1)
    elif layout.are_periods(side):
        table.frame = frame.set_axis([request.time[0], *names[1:]], axis=1)


def _stub_and_period(name: str, known: Sequence[str]) -> tuple[str, str] | None:
    """Split ``inv_2019`` or ``2019_inv``. Wave numbers count only after a `known` name."""
    for at in range(1, min(len(name), 200)):
        if name[at - 1].isdigit() and name[at].isdigit():
            continue
        head, tail = name[:at], name[at:]
        stub = head.rstrip("_.- ")
        period = None if (head[-1] + tail[0]).isalpha() else heading_period(tail)
        if stub and period and (re.search(r"\d{4}", tail) or stub in known):
            return stub, period
    if (match := re.fullmatch(r"(\d{4}\w*?)_(\D.*)", name)) and heading_period(match[1]):
        return match[2], match[1]
    return None


def period_columns(names: Sequence[str], request: Request) -> dict[int, tuple[str, str]]:
    """The stub (empty if none) and the period of each heading that has one, by position."""
    known = [*request.wanted, request.options.value or ""]
    names = [n if re.search(r"\d", n) and n not in (*request.keys, *known) else "" for n in names]
    english = in_english(names, least=3 if request.for_fitting else 1, skip=known)[0]
    plain = {
        at: ("", period if name == names[at] else names[at])
        for at, name in enumerate(english)
        if (period := heading_period(name))
    }
    if len(plain) > 1 or (plain and english != names):
        return plain
    split = {at: pair for at, name in enumerate(english) if (pair := _stub_and_period(name, known))}
    uses = Counter(stub for stub, _ in split.values())
    split = {at: pair for at, pair in split.items() if uses[pair[0]] > 1 or pair[0] in known}
    stubs = {stub for stub, _ in split.values()}
    if len(stubs) == 1 and stubs <= _NOT_STUBS.difference(known):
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
    shown = listing([names[at] for at in found], 3)
    table.note(f"Took columns {shown} for periods of {quoted(value)}.")
    return {at: ("", period) for at, (_, period) in found.items()}


def _stack_periods(
    table: Table, request: Request, found: dict[int, tuple[str, str]], value: str
) -> None:
    ids = table.column(request.unit[0])
    if len(ids) > 2 and layout.TOTAL.fullmatch(label_text(ids.iloc[-1])):
        table.drop([len(ids) - 1], "of totals")
    for at in range(min(found), max(found)):
        if not table.frame.columns[at] and any(map(label_text, table.frame.iloc[:, at].unique())):
            raise InputError(
                f"Column {at + 1} of {table.name} lies among the periods, but has no heading. "
                "Give each column one period in one row of headings, such as 2019Q1."
            )
    cells: ColumnPositions = {}
    for at, (stub, period) in found.items():
        if cells.setdefault(stub or value, {}).setdefault(period, at) != at:
            name = quoted(table.frame.columns[at])
            raise InputError(f"Column {name} occurs twice in {table.name}. Rename or remove one.")
    indicator = None if any(stub for stub, _ in found.values()) else _indicator(table, request)
    if not request.options.repeated:
        _refuse_hidden_key(table, request, list(found), indicator)
    names = dict.fromkeys(name for at, name in enumerate(table.frame.columns) if at not in found)
    carried = [name for name in names if name in (*request.unit, *request.wanted, indicator)]
    others = [name for name in names if name and name not in carried]
    _stack(table, request.time[0], [name for name in carried if name not in cells], cells)
    _leave_out(table, request, list(cells), others)
    if indicator:
        _spread_indicators(table, request, indicator, value)


def _stack_units(table: Table, request: Request, value: str) -> None:
    asked = (*request.time, *request.wanted)
    units = {name: at for at, name in enumerate(table.frame.columns) if name not in ("", *asked)}
    periods = table.frame[list(request.time)].dropna().astype(str)
    # A long table whose unit column was misspelled repeats its periods.
    if periods.duplicated().mean() > 0.25 and not request.options.repeated:
        return
    tops = {name: list(map(label_text, table.column(name).unique()[:50])) for name in units}
    text = [name for name in units if layout.TOTAL.fullmatch(name) or layout.are_words(tops[name])]
    cells = {name: at for name, at in units.items() if name not in text}
    if len(cells) > 1:
        carried = [name for name in dict.fromkeys(asked) if name in table]
        _stack(table, request.unit[0], carried, {value: cells})
        _leave_out(table, request, [value], text)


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
        block = frame.iloc[:, list(places.values())].set_axis(list(places), axis=1)
        kind = float if all(dtype.kind in "iuf" for dtype in block.dtypes) else object
        values = block.reindex(columns=headings).to_numpy(kind, na_value=np.nan)
        long[name] = pd.Series(values.ravel("F"), dtype=kind)
    table.frame = pd.DataFrame(long).set_axis(frame.index[rows])


def _leave_out(table: Table, request: Request, values: list[str], others: list[str]) -> None:
    """Drop the rows without `values`. Note units and periods that go, and the `others` columns."""
    filled = np.zeros(len(table.frame), bool)
    for name in values:
        if table.frame[name].dtype.kind == "f":
            filled |= ~np.isnan(table.numbers(name))
            continue
        codes, cells = distinct(table.frame[name])
        texts = (without_flag(label_text(cell)) for cell in cells.tolist())
        known = [text.lower() not in MISSING and text not in table.options.na for text in texts]
        filled |= by_code(np.array(known, bool), codes, False)
    for noun, names in (("empty unit", request.unit), ("empty period", request.time)):
        codes, labels = read_units(table, names)
        if len(empty := labels[np.setdiff1d(np.arange(len(labels)), pd.unique(codes[filled]))]):
            table.note(f"Left out {count(len(empty), noun)}: {listing(empty)}.")
    if others:
        what = count(len(others), "other column")
        table.note(f"Left out {what} of the wide table: {listing(others)}.")
    table.frame = table.frame[filled]


def _indicator(table: Table, request: Request) -> str | None:
    """The column that says which variable each row holds, if units have several rows."""
    unit = read_units(table, request.unit)[0]
    if not pd.Series(unit[unit >= 0]).duplicated().any():
        return None
    wanted, named = {*request.wanted, request.options.value}, []
    for name, column in table.frame.items():
        if name in request.unit or heading_period(name):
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
    names = table.labels(indicator)
    row = combine([read_units(table, request.unit), table.key(request.time[0])])[0]
    # A repeat gets a row of its own, where the check for repeated rows will find it.
    repeat = pd.Series(row).groupby([row, names.codes]).cumcount().to_numpy()
    row = pd.factorize(row * (repeat.max(initial=0) + 1) + repeat)[0]
    first = np.unique(row, return_index=True)[1]
    long = table.frame.drop(columns=[indicator, value]).iloc[first]
    values = table.frame[value].set_axis(row)
    chosen = [name for name in names.categories if name in request.wanted]
    # Where a column is absent, its refusal lists every indicator.
    is_known = request.columns is not None and {*request.columns} <= {*chosen, *long.columns}
    spread = {n: values[names == n] for n in (chosen if is_known else names.categories)}
    columns = pd.DataFrame(spread, range(len(first))).set_axis(long.index)
    table.frame = pd.concat([long, columns], axis=1)
