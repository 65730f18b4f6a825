"""Heuristics that find the data in a sheet made for people, and reshape wide data to long.

`find_header` picks the header among the first rows, and `trim` drops titles, totals and footnotes.
`make_long` reshapes a table with periods or units across its header. In a heading such as
``inv_2019``, ``inv`` is the *stub*, as in Stata's ``reshape``. An *indicator* column says which
variable each row holds, as in World Bank files.
"""

import itertools
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel import messages
from bgre_jax.panel.calendar.periods import heading_period, match_period, month_number, ordinal_of
from bgre_jax.panel.calendar.spelling import as_quarter, in_english
from bgre_jax.panel.messages import count, listing, quoted
from bgre_jax.panel.table import (
    MISSING,
    Request,
    Table,
    by_code,
    distinct,
    folded,
    label_text,
    read_number,
    without_flag,
)
from bgre_jax.panel.units import combine, distinguishing_columns, read_units

HEAD_ROWS = 200
"""How many rows at the top are searched for the header, and at the bottom for footnotes."""

_REMARK = re.compile(
    r"(?i)#|\*|\u00a9|```|(sources?|notes?|footnotes?|quelle|fuente)\s*:|data from |last updated"
)
_TOTAL = re.compile(r"(?i)(grand |sub)?totals?:?|sum:?")
_CODES = re.compile(r"(?i).*:|codes?|units?|units? of measure(ment)?|\(.*\)|\[.*\]")
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
_DATED = (r"\d{4}|\d\D+\d", r"\d")
_RULE = re.compile(r"[-=_+|: ]*[-=_]{3}[-=_+|: ]*")


class Header(NamedTuple):
    """A candidate header: the column names, the title rows above, and the first row below."""

    names: list[str]
    titles: list[list[str]]
    end: int
    score: tuple[bool, bool, int]
    """Whether it spans the table, whether it has key columns, and how many requested names it has.
    A name counts twice if it is spelled exactly."""


def find_header(page: Sequence[Sequence[Any]], request: Request) -> Header:
    """Choose the row with the requested names or a blank first cell, and join any second row."""
    rows = [list(map(label_text, row)) for row in page[:HEAD_ROWS]]
    usual = statistics.mode([width for width in map(named_width, rows[::-1]) if width > 1] or [1])

    def score(row: list[str]) -> tuple[bool, bool, int]:
        exact = {*row, *(key for cell in row for key in packed_keys(cell))} - {""}
        alike = set(map(folded, exact))
        has = [set(map(folded, names)) <= alike for names in (request.unit, request.time) if names]
        has_keys = all(has) or (any(has) and len(exact) > 2)
        has_corner = row[:1] == [""] and len(exact) > 1 and named_width(row) >= 0.6 * usual
        named = sum((folded(n) in alike) + (n in exact) for n in request.keys + request.wanted)
        # A title that commas split may hold a column's name, but is not as long as the table.
        return (has_keys or has_corner) and len(row) >= usual, has_keys, named

    at = max(range(len(rows)), key=lambda at: (score(rows[at]), min(named_width(rows[at]), usual)))
    choices = [(k, k + 2, rows[k], rows[k + 1]) for k in (at - 1, at) if 0 <= k < len(rows) - 1]
    if at > 1 and named_width(rows[at]) == 1:  # pandas puts the unit's heading on a third row.
        choices.append((at - 2, at + 1, rows[at - 2], rows[at][:1] + rows[at - 1][1:]))
    for top, end, upper, lower in choices:
        if names := joined_headings(upper, lower, request):
            return Header(names, rows[:top], end, score(names))
    return Header(rows[at], rows[:at], at + 1, score(rows[at]))


def packed_keys(heading: str) -> list[str]:
    r"""The key names in a heading such as Eurostat's ``measure,geo\time``, if it has any."""
    names, slash, across = heading.partition("\\")
    return names.split(",") if slash and re.fullmatch(r"\w+", across) else []


def named_width(row: Sequence[str]) -> int:
    """The number of cells in a row up to its last non-empty one."""
    return max((at for at, cell in enumerate(row, 1) if cell), default=0)


def joined_headings(upper: Sequence[str], lower: Sequence[str], request: Request) -> list[str]:
    """Join a row of years and a row of sub-periods or variables into one heading per column.

    The cells of the sparser row span the blanks to their right. Other rows give an empty list.
    """
    units, times = (set(map(folded, names)) for names in (request.unit, request.time))
    above, below = set(map(folded, upper)), set(map(folded, lower))
    pairs = list(itertools.zip_longest(upper, lower, fillvalue=""))
    if not pairs or (times & above and not units & below) or (times & below and not units & above):
        return []
    rows: list[list[str]] = [["", *row[1:]] for row in zip(*pairs, strict=True)]
    spanning = min(rows, key=lambda row: sum(map(bool, row)))
    for at in range(1, len(spanning)):
        spanning[at] = spanning[at] or spanning[at - 1]
    if not (joined := _periods_by_column(*rows) or _periods_by_column(*rows[::-1])):
        return []
    own = [high if folded(high) in units else low or high for high, low in pairs]
    # A year without a sub-period heads the annual total. Rename it, so that it is not a period.
    own = [f"all {c}" if _YEAR.search(c) else "" if folded(c) in times else c for c in own]
    return [name if folded(name) in units else joined.get(at, name) for at, name in enumerate(own)]


def _periods_by_column(years: list[str], parts: list[str]) -> dict[int, str]:
    """Headings such as ``2019 Q1``, ``Jan 2019`` or ``sales 2019`` by position, if plausible."""
    used = [at for at, c in enumerate(years) if parts[at] and _YEAR.search(c) and heading_period(c)]
    written = [parts[at] for at in used]
    is_data = any(re.fullmatch(r"[-\d.,]{3,}", part) for part in written)
    # A sub-period to the left of the first year means that years are not above their first column.
    is_shifted = bool(used) and parts[used[0] - 1] in written
    if is_data or is_shifted or len({years[at] for at in used}) > 0.6 * len(used):
        return {}
    numbered = {as_quarter(p) for p in written if as_quarter(p) or re.match(r"\d|[IVX]+$", p)}
    are_quarters = numbered == {"Q1", "Q2", "Q3", "Q4"} and written != list("1234")
    joined = {}
    for at in used:
        part = (are_quarters and as_quarter(parts[at])) or parts[at]
        is_last = part[-1].isdigit() and match_period(f"{years[at]} {part}")
        joined[at] = f"{years[at]} {part}" if is_last else f"{part} {years[at]}"
    # A fiscal year from July to June does not say in which years its months fall.
    found = zip(used, map(match_period, in_english([*joined.values()], least=3)[0]), strict=True)
    dates = [(years[at], ordinal_of(*m, None) or 0) for at, m in found if m and m[0] != "number"]
    if any(a[0] == b[0] and 1 < a[1] - b[1] < 12 for a, b in itertools.pairwise(dates)):
        return {}
    are_parts = len(set(written)) < len(written) or 2 * len(dates) > len(used)
    return joined if are_parts and len(set(joined.values())) == len(joined) else {}


def _are_periods(cells: Sequence[str]) -> bool:
    """Whether most of these cells are periods."""
    return 2 * sum(bool(heading_period(c)) for c in in_english(cells, least=3)[0]) > len(cells)


def is_remark(cells: Sequence[str]) -> bool:
    """Whether a row's non-empty cells are a comment, a source line or a ruled line."""
    if not cells or all(map(_RULE.fullmatch, cells)):
        return bool(cells)
    if len(cells) == 1:
        return bool(_REMARK.match(cells[0])) or ": " in cells[0] or cells[0].count(" ") >= 5
    if len(cells) == 2 and cells[0].endswith(":") and cells[0][0].isalpha():  # Updated: | 2009
        return True
    has_numbers = any(read_number(cell, ".") is not None for cell in cells[2:])
    return bool(_REMARK.match(cells[0])) and " " in cells[0] and not has_numbers


def is_prose(cells: Sequence[str]) -> bool:
    """Whether a row is a sentence without numbers, which commas may have split into cells."""
    return " " in cells[0] and not any(re.match(r"\W*\d|\w*\d", cell) for cell in cells)


def is_footnote(cells: Sequence[str]) -> bool:
    """Whether a row below a blank row is a footnote: prose, or up to three cells of words."""
    numbers = (read_number(without_flag(cell), mark) for cell in cells[1:] for mark in ".,")
    return (len(cells) <= 3 and set(numbers) <= {None}) or is_prose(cells)


def trim(table: Table, header: Header, request: Request) -> None:
    """Drop blank rows and, with a note, titles, footnotes, totals, rules and repeated headers."""
    if titles := sum(any(row) and not re.match("(?i)sep=", row[0]) for row in header.titles):
        table.note(f"Passed over {count(titles, 'title row')} above the header.")
    frame, request = table.frame, request.keyed_as(header.names)
    keys = [at for at, name in enumerate(frame.columns) if name in request.keys] or [0]
    # For speed, examine only the last rows and those with an unusual key cell.
    suspect = np.zeros(len(frame), bool)
    suspect[-HEAD_ROWS:] = True
    for at in keys if frame.shape[1] else ():
        codes, cells = distinct(frame.iloc[:, at])
        texts = list(map(label_text, cells.tolist()))
        odd = [text[:1] in "#-=_" or text == frame.columns[at] for text in texts]
        suspect |= by_code(np.array(odd, bool), codes, True)
    positions = np.flatnonzero(suspect).tolist()
    blank: list[int] = []
    other: list[int] = []
    for position, row in zip(positions, frame.iloc[positions].to_numpy(object), strict=True):
        texts = list(map(label_text, row))
        cells = list(filter(None, texts))
        above = "remark" if position - 1 in other[-1:] else "gap" * (position - 1 in blank[-1:])
        if not cells:
            blank.append(position)
        elif _is_not_data(texts, cells, frame, request, above):
            other.append(position)
    table.drop(other, "of remarks, totals or headings", blank)


def _is_not_data(
    texts: list[str], cells: list[str], frame: pd.DataFrame, request: Request, above: str
) -> bool:
    """Whether to drop a row. `cells` are its non-empty `texts`; `above` is the prior row's kind."""
    if texts == list(frame.columns):
        return True
    if not request.time and not cells[0].startswith("# "):
        return False
    row = dict(zip(frame.columns, texts, strict=True))
    periods = [row[name] for name in request.time if name in row]
    if periods and _TOTAL.fullmatch(cells[0]):
        # A spreadsheet may have summed the years too.
        first = label_text(frame.iat[0, texts.index(periods[0])])
        is_sum = _YEAR.fullmatch(first) and periods[0].isdecimal() and int(periods[0]) > 3000
        if cells[0] in periods or not all(periods) or is_sum:
            return True
    dated = periods and re.search(r"\d", periods[0]) and match_period(periods[0])
    if dated and all(row.get(name, True) for name in request.unit):
        # Such as "Source: the World Bank, 2020", or "Updated, 3 May 2020" below another remark.
        return len(cells) == 2 and (is_remark(cells) or (above == "remark" and is_footnote(cells)))
    return is_remark(cells) or (bool(above) and is_footnote(cells))


def _drop_code_rows(table: Table, request: Request) -> None:
    """Drop the rows of codes, units of measure or column numbers that precede the data."""
    frame = table.frame
    rows = (list(map(label_text, row)) for row in frame.iloc[:-1][:15].to_numpy(object))
    n_rows = len(list(itertools.takewhile(lambda row: _is_code_row(row, frame, request), rows)))
    table.drop(range(n_rows), "of codes or units below the header")


def _is_code_row(row: list[str], frame: pd.DataFrame, request: Request) -> bool:
    place = {name: at for at, name in enumerate(frame.columns)}
    time, unit = place.get(request.time[0]), place.get(request.unit[0])
    last, half = list(map(label_text, frame.iloc[-1])), len(row) // 2
    if time is None:
        has_words = _are_words(row[half:]) and not _are_words(last[half:])
        return unit is not None and bool(has_words or _CODES.fullmatch(row[unit]))
    if not any(re.search(form, last[time]) and not re.search(form, row[time]) for form in _DATED):
        return False
    # What is unlike the later periods may yet be a mistyped one.
    if unit is None:
        return not row[time].isdecimal() or row[:3] == ["1", "2", "3"]
    return not row[unit] or frame.iloc[:, unit].map(label_text).eq(row[unit]).sum() == 1


def _are_words(cells: Sequence[str]) -> bool:
    """Whether some cells are words, and none is a number."""
    known = [cell for cell in cells if without_flag(cell).lower() not in MISSING]
    numbers = [c for c in known if re.match(r"\W*\d", c) or read_number(c, ".") is not None]
    return bool(known) and not numbers


def _fill_down(table: Table, name: str) -> None:
    """Fill in a year or unit that is written only once, above blank cells or its quarters."""
    column = table.column(name)
    top = list(map(label_text, column.iloc[:HEAD_ROWS])) or [""]
    is_once = top[0] and all(a != b or not a for a, b in itertools.pairwise(top))
    are_parts = [cell and not cell.isdecimal() and not re.search(r"\d{4}", cell) for cell in top]
    if is_once and top.count("") > 0.4 * len(top):
        filled = column.astype(object).where(column.map(label_text).astype(bool), None).ffill()
    elif re.match(r"(19|20)\d\d\b", top[0]) and are_parts.count(True) > 0.4 * len(top):
        split = column.astype(object).map(label_text).str.extract(r"(\d{4})?\W*(.+)?")
        filled = split[0].ffill() + " " + split[1]
    else:
        return
    table.note(f"In column {quoted(name)}, what is written once applies to the rows below it.")
    table.frame = table.frame.assign(**{name: filled})


# Reshaping from wide to long


_INDICATOR = re.compile(r"(?i)indicator|series|variable|measure|metric|item|subject|element")
_NOT_STUBS = {"X", "YR", "Y", "yr", "year", "Year"}

ColumnPositions = dict[str, dict[str, int]]
"""For each variable, the position of the column that holds each period or unit."""


def make_long(table: Table, request: Request) -> None:
    """Reshape a wide table in place. Any other table is left for later checks to judge."""
    _name_corner(table, request)
    _drop_code_rows(table, request)
    has_unit, has_time = ({*names} <= {*table.frame} for names in (request.unit, request.time))
    value = request.options.value or request.outcome or "value"
    present, is_side = [n for n in request.time if n in table], has_unit and len(request.unit) == 1
    for name in [*present, *request.unit] if present and is_side else present:
        _fill_down(table, name)
    if has_unit == has_time:
        return
    if has_unit and len(request.time) == 1:
        found = period_columns(list(table.frame.columns), request)
        found = found or _numbered_columns(table, request, value)
        if len(found) > 1 or (found and not request.for_fitting):
            _stack_periods(table, request, found, value)
    elif has_unit and len(request.time) == 2 and present and value not in table:
        names = list(table.frame.columns)  # Years run down, and months or quarters may run across.
        english = enumerate(in_english(names, skip=request.keys + request.wanted)[0])
        if found := {at: ("", names[at]) for at, n in english if month_number(n) or as_quarter(n)}:
            part = tuple(name for name in request.time if name not in table)
            by_year = replace(request, unit=(*request.unit, *present), time=part)
            _stack_periods(table, by_year, found, value)
    elif has_time and len(request.unit) == 1 and value not in table:
        _stack_units(table, request, value)


def _name_corner(table: Table, request: Request) -> None:
    """Name a wide table's first column if it is an unnamed key, or join years and sub-periods."""
    frame, names = table.frame, list(table.frame.columns)
    if len(request.keys) != 2 or request.unit[0] in names or len(names) < 2 or frame.empty:
        return
    side = list(map(label_text, frame.iloc[:20, 0]))
    if names[0] in ("", request.time[0]) and re.fullmatch(r"\D*\d{4}", side[0]):
        years, parts = (["", *map(label_text, frame.iloc[:, at])] for at in (0, 1))
        periods = joined_headings(years, parts, request)[1:]
        # Named numbers in the second column may be the ids of a long table.
        if periods and not (names[1] and parts[1].isdigit()) and _are_periods(periods[:20]):
            table.frame = frame.iloc[:, 2:].assign(**{request.time[0]: periods})
            return
    if names[0] or request.time[0] in names or side[:3] in (["0", "1", "2"], ["1", "2", "3"]):
        return  # The column is named, is not needed, or holds row numbers.
    if len(period_columns(names, request)) > 1:
        table.frame = frame.set_axis([request.unit[0], *names[1:]], axis=1)
    elif _are_periods(side):
        table.frame = frame.set_axis([request.time[0], *names[1:]], axis=1)


def _stub_and_period(name: str, known: Sequence[str]) -> tuple[str, str] | None:
    """Split ``inv_2019`` or ``2019_inv``. A number other than a year needs a `known` stub."""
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
    """Like `period_columns`, for ``d_1``, ``d_2``, ... whose stub was not requested."""
    names = list(table.frame.columns)
    stubs = Counter(m[1] for name in names if (m := re.fullmatch(r"(\D+?)[-_. ]?\d+", name)))
    runs = [stub for stub, size in stubs.items() if size > 2 or not request.for_fitting]
    if value in table or not runs:
        return {}
    found = period_columns(names, replace(request, keep=(*request.keep, *runs)))
    if len(runs) > 1 or not (request.options.value or request.outcome):
        return found
    shown = listing([names[at] for at in found], 3)
    table.note(f"Took columns {shown} as the periods of {quoted(value)}.")
    return {at: ("", period) for at, (_, period) in found.items()}


def _stack_periods(
    table: Table, request: Request, found: dict[int, tuple[str, str]], value: str
) -> None:
    """Reshape a table whose `found` columns are periods."""
    ids = table.column(request.unit[0])
    if len(ids) > 2 and _TOTAL.fullmatch(label_text(ids.iloc[-1])):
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
    _drop_empty(table, request, list(cells), others)
    if indicator:
        _spread_indicators(table, request, indicator, value)


def _stack_units(table: Table, request: Request, value: str) -> None:
    """Reshape a table that has a column for each unit."""
    asked = (*request.time, *request.wanted)
    units = {name: at for at, name in enumerate(table.frame.columns) if name not in ("", *asked)}
    periods = table.frame[list(request.time)].dropna().astype(str)
    # A long table whose unit column was misspelled repeats its periods.
    if periods.duplicated().mean() > 0.25 and not request.options.repeated:
        return
    samples = {name: list(map(label_text, table.column(name).unique()[:50])) for name in units}
    text = [name for name in units if _TOTAL.fullmatch(name) or _are_words(samples[name])]
    cells = {name: at for name, at in units.items() if name not in text}
    if len(cells) > 1:
        carried = [name for name in dict.fromkeys(asked) if name in table]
        _stack(table, request.unit[0], carried, {value: cells})
        _drop_empty(table, request, [value], text)


def _stack(table: Table, key: str, carried: list[str], cells: ColumnPositions) -> None:
    """Put the columns of `cells` under one another, with their headings in the new column `key`."""
    frame = table.frame
    if clash := set(cells) & {key, *carried}:
        raise InputError(
            f"The wide table's values would take the name {listing(clash)}, which is in use. "
            "Name them with value=."
        )
    headings = list(dict.fromkeys(heading for places in cells.values() for heading in places))
    messages.ROWS.check(len(frame) * len(headings))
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


def _drop_empty(table: Table, request: Request, values: list[str], others: list[str]) -> None:
    """Drop rows without `values`, and note the units, periods and `others` columns left out."""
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
    """Refuse a unit's differing rows, and name the column that distinguishes them, if any."""
    keys = [read_units(table, request.unit), *([table.key(indicator)] if indicator else [])]
    same = combine(keys)[0]
    rows = (same >= 0) & pd.Series(same).duplicated(keep=False).to_numpy()
    frame, same = table.frame[rows], same[rows]
    values = (distinct(frame.iloc[:, at])[0] for at in periods)
    if not rows.any() or len(set(zip(same, *values, strict=True))) == len(set(same)):
        return
    others = np.delete(np.arange(frame.shape[1]), periods)
    if names := distinguishing_columns(frame.iloc[:, others], same):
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
    # If a requested column is absent, spread every indicator, so that the error lists them all.
    is_known = request.columns is not None and {*request.columns} <= {*chosen, *long.columns}
    spread = {n: values[names == n] for n in (chosen if is_known else names.categories)}
    columns = pd.DataFrame(spread, range(len(first))).set_axis(long.index)
    table.frame = pd.concat([long, columns], axis=1)
