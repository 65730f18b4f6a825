"""Finding the table in a page of cells: its header, and the titles and footnotes around it."""

import itertools
import re
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bgre_jax.panel.calendar.names import as_quarter, in_english
from bgre_jax.panel.calendar.period_text import heading_period, match_period, ordinal_of
from bgre_jax.panel.messages import count, quoted
from bgre_jax.panel.table.cells import by_code, distinct, label_text
from bgre_jax.panel.table.columns import Table
from bgre_jax.panel.table.numerals import MISSING, read_number, without_flag
from bgre_jax.panel.table.request import Request, folded

HEAD_ROWS = 200
"""How far down a header is looked for, and how far up a footnote."""

_REMARK = re.compile(
    r"(?i)#|\*|\u00a9|```|(sources?|notes?|footnotes?|quelle|fuente)\s*:|data from |last updated"
)
TOTAL = re.compile(r"(?i)(grand |sub)?totals?:?|sum:?")
_CODES = re.compile(r"(?i).*:|codes?|units?|units? of measure(ment)?|\(.*\)|\[.*\]")
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
_DATED = (r"\d{4}|\d\D+\d", r"\d")
_RULE = re.compile(r"[-=_+|: ]*[-=_]{3}[-=_+|: ]*")


def packed_keys(heading: str) -> list[str]:
    r"""The names in a heading such as Eurostat's ``measure,geo\time``; none for any other."""
    names, slash, across = heading.partition("\\")
    return names.split(",") if slash and re.fullmatch(r"\w+", across) else []


class Header(NamedTuple):
    """The names of the columns, the rows above them, and the position of the first row below.

    The `score` says whether they head the whole table, whether they have the unit or time columns,
    and how many named columns they have. A name counts twice if it is spelled exactly.
    """

    names: list[str]
    titles: list[list[str]]
    end: int
    score: tuple[bool, bool, int]


def find_header(page: Sequence[Sequence[Any]], request: Request) -> Header:
    """The row with the named columns or else a blank corner, joined to any second row of it."""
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


def named_width(row: Sequence[str]) -> int:
    """The number of cells up to the last that is filled."""
    return max((at for at, cell in enumerate(row, 1) if cell), default=0)


def joined_headings(upper: Sequence[str], lower: Sequence[str], request: Request) -> list[str]:
    """One heading for each column, if one row has years and the other their parts or variables.

    For any other two rows the result is empty. The row with fewer cells is the one that spans.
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
    # A year that heads a column of its own, among its parts, is their total.
    own = [f"all {c}" if _YEAR.search(c) else "" if folded(c) in times else c for c in own]
    return [name if folded(name) in units else joined.get(at, name) for at, name in enumerate(own)]


def _periods_by_column(years: list[str], parts: list[str]) -> dict[int, str]:
    """Headings such as ``2019 Q1``, ``Jan 2019`` or ``sales 2019``; none if the rows give none."""
    used = [at for at, c in enumerate(years) if parts[at] and _YEAR.search(c) and heading_period(c)]
    written = [parts[at] for at in used]
    is_data = any(re.fullmatch(r"[-\d.,]{3,}", part) for part in written)
    # A part left of the first year shows that the years do not stand over their first parts.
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


def are_periods(cells: Sequence[str]) -> bool:
    """Whether most of these cells are periods."""
    return 2 * sum(bool(heading_period(c)) for c in in_english(cells, least=3)[0]) > len(cells)


def is_remark(cells: Sequence[str]) -> bool:
    """Whether the filled cells of a row are prose or a ruled line, rather than data."""
    if not cells or all(map(_RULE.fullmatch, cells)):
        return bool(cells)
    if len(cells) == 1:
        return bool(_REMARK.match(cells[0])) or ": " in cells[0] or cells[0].count(" ") >= 5
    if len(cells) == 2 and cells[0].endswith(":") and cells[0][0].isalpha():  # Updated: | 2009
        return True
    has_numbers = any(read_number(cell, ".") is not None for cell in cells[2:])
    return bool(_REMARK.match(cells[0])) and " " in cells[0] and not has_numbers


def is_prose(cells: Sequence[str]) -> bool:
    """Whether a row is words alone, which commas may have split into cells."""
    return " " in cells[0] and not any(re.match(r"\W*\d|\w*\d", cell) for cell in cells)


def is_footnote(cells: Sequence[str]) -> bool:
    """Whether a row that lies below a gap is a note: prose, or a word or two and no number."""
    numbers = (read_number(without_flag(cell), mark) for cell in cells[1:] for mark in ".,")
    return (len(cells) <= 3 and set(numbers) <= {None}) or is_prose(cells)


def trim(table: Table, header: Header, request: Request) -> None:
    """Drop blank rows, and note titles, footnotes, totals, rules and repeats of the header."""
    if titles := sum(any(row) and not re.match("(?i)sep=", row[0]) for row in header.titles):
        table.note(f"Passed over {count(titles, 'title row')} above the header.")
    frame, request = table.frame, request.keyed_as(header.names)
    keys = [at for at, name in enumerate(frame.columns) if name in request.keys] or [0]
    # Only a row with an odd key cell can be other than data, so only those are looked at.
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
    if texts == list(frame.columns):
        return True
    if not request.time and not cells[0].startswith("# "):
        return False
    row = dict(zip(frame.columns, texts, strict=True))
    periods = [row[name] for name in request.time if name in row]
    if periods and TOTAL.fullmatch(cells[0]):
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


def drop_codes(table: Table, request: Request) -> None:
    """Drop the rows of codes, units of measure or column numbers that precede the data."""
    frame = table.frame
    rows = (list(map(label_text, row)) for row in frame.iloc[:-1][:15].to_numpy(object))
    n_rows = len(list(itertools.takewhile(lambda row: _are_codes(row, frame, request), rows)))
    table.drop(range(n_rows), "of codes or units below the header")


def _are_codes(row: list[str], frame: pd.DataFrame, request: Request) -> bool:
    place = {name: at for at, name in enumerate(frame.columns)}
    time, unit = place.get(request.time[0]), place.get(request.unit[0])
    last, half = list(map(label_text, frame.iloc[-1])), len(row) // 2
    if time is None:
        has_words = are_words(row[half:]) and not are_words(last[half:])
        return unit is not None and bool(has_words or _CODES.fullmatch(row[unit]))
    if not any(re.search(form, last[time]) and not re.search(form, row[time]) for form in _DATED):
        return False
    # What is unlike the later periods may yet be a mistyped one.
    if unit is None:
        return not row[time].isdecimal() or row[:3] == ["1", "2", "3"]
    return not row[unit] or frame.iloc[:, unit].map(label_text).eq(row[unit]).sum() == 1


def are_words(cells: Sequence[str]) -> bool:
    """Whether some cells are words, and none is a number."""
    known = [cell for cell in cells if without_flag(cell).lower() not in MISSING]
    numbers = [c for c in known if re.match(r"\W*\d", c) or read_number(c, ".") is not None]
    return bool(known) and not numbers


def fill_down(table: Table, name: str) -> None:
    """Repeat a year or a unit that is written only once, above blanks or above its quarters."""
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
