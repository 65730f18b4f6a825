"""Finding the table in a page of cells: its header, and the titles and footnotes around it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.panel.calendar.period_text import match_period
from bgre_jax.panel.messages import count, listing
from bgre_jax.panel.table.cells import by_code, distinct, label_text
from bgre_jax.panel.table.columns import Table
from bgre_jax.panel.table.numerals import read_number, without_flag
from bgre_jax.panel.table.request import Request, folded

HEAD_ROWS = 200
"""How far down a header is looked for, and how far up a footnote."""

_REMARK = re.compile(
    r"(?i)#|\*|\u00a9|```|(sources?|notes?|footnotes?|quelle|fuente)\s*:|data from |last updated"
)
TOTAL = re.compile(r"(?i)(grand |sub)?totals?:?|sum:?")
_RULE = re.compile(r"[-=_+|: ]*[-=_]{3}[-=_+|: ]*")


def packed_keys(heading: str) -> list[str]:
    r"""The names in a heading such as Eurostat's ``measure,geo\time``; none for any other."""
    names, slash, across = heading.partition("\\")
    return names.split(",") if slash and re.fullmatch(r"\w+", across) else []


def header_score(row: Sequence[Any], request: Request) -> tuple[bool, int, int]:
    """Whether a row can head the table, a score for the named columns it has, and its width.

    A name counts once, and twice if it is spelled exactly.
    """
    cells = [text for text in map(label_text, row) if text]
    exact = {*cells, *(key for cell in cells for key in packed_keys(cell))}
    alike = set(map(folded, exact))
    has_kind = [set(map(folded, names)) <= alike for names in (request.unit, request.time) if names]
    named = sum((folded(name) in alike) + (name in exact) for name in request.keys + request.wanted)
    return all(has_kind) or (any(has_kind) and len(cells) > 2), named, len(cells)


def find_header(rows: Sequence[Sequence[Any]], request: Request) -> int:
    """The first row with most of the named columns; if none has any, the first that is full."""
    scores = [header_score(row, request) for row in rows[:HEAD_ROWS]]
    best = max(score[:2] for score in scores)
    if best[1]:
        return next(at for at, score in enumerate(scores) if score[:2] == best)
    widest = max(score[2] for score in scores)
    return next(at for at, score in enumerate(scores) if score[2] >= 0.6 * widest)


def note_titles(table: Table, rows: Sequence[Sequence[Any]]) -> None:
    """Note the rows above the header."""
    if titles := sum(any(map(label_text, row)) for row in rows):
        table.note(f"Passed over {count(titles, 'title row')} above the header.")


def is_remark(cells: Sequence[str]) -> bool:
    """Whether the filled cells of a row are prose or a ruled line, rather than data."""
    if not cells or all(map(_RULE.fullmatch, cells)):
        return bool(cells)
    if len(cells) == 1:
        return bool(_REMARK.match(cells[0])) or ": " in cells[0] or cells[0].count(" ") >= 5
    if len(cells) == 2 and cells[0].endswith(":") and cells[0][0].isalpha():  # Updated: | 2009
        return True
    return (
        bool(_REMARK.match(cells[0]))
        and " " in cells[0]
        and all(read_number(cell, ".") is None for cell in cells[2:])
    )


def is_prose(cells: Sequence[str]) -> bool:
    """Whether a row is words alone, which commas may have split into cells."""
    return " " in cells[0] and not any(re.match(r"\W*\d|\w*\d", cell) for cell in cells)


def is_footnote(cells: Sequence[str]) -> bool:
    """Whether a row that lies below a gap is a note: prose, or a word or two and no number."""
    bare = (without_flag(cell) for cell in cells[1:])
    wordy = len(cells) <= 3 and all(
        read_number(c, ".") is read_number(c, ",") is None for c in bare
    )
    return wordy or is_prose(cells)


def trim(table: Table, request: Request) -> None:
    """Drop blank rows, and note and drop footnotes, totals, rules and repeats of the header."""
    frame = table.frame
    keys = [at for at, name in enumerate(frame.columns) if name in request.keys] or [0]
    # Only a row with an odd key cell can be other than data, so only those are looked at.
    suspect = np.zeros(len(frame), bool)
    suspect[-HEAD_ROWS:] = True
    for at in keys if frame.shape[1] else ():
        codes, cells = distinct(frame.iloc[:, at])
        odd = [
            not text or text == frame.columns[at] or text[0] in "#-=_"
            for text in map(label_text, cells.tolist())
        ]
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
        elif _is_not_data(texts, cells, frame.columns, request, above) or (
            position >= len(frame) - 10
            and TOTAL.fullmatch(cells[0])
            and _sums_periods(frame, position, request)
        ):
            other.append(position)
    if other:
        table.note(
            f"Passed over {count(len(other), 'row')} of remarks, totals or headings "
            f"({table.row_word} {listing(frame.index[other])})."
        )
    if blank or other:
        table.frame = frame.iloc[np.delete(np.arange(len(frame)), blank + other)]


def _sums_periods(frame: pd.DataFrame, position: int, request: Request) -> bool:
    """Whether a row's period is the sum of those above, as in a spreadsheet's row of totals."""
    if position < 3 or not request.time or list(frame.columns).count(request.time[0]) != 1:
        return False
    periods = frame[request.time[0]].iloc[: position + 1].astype(object)
    numbers = pd.to_numeric(periods, errors="coerce")
    return bool(numbers.iloc[-1] == numbers.iloc[:-1].sum() > numbers.iloc[:-1].max())


def _is_not_data(
    texts: list[str], cells: list[str], names: pd.Index, request: Request, above: str
) -> bool:
    if texts == list(names):
        return True
    if not request.time and not cells[0].startswith("# "):
        return False
    row = dict(zip(names, texts, strict=True))
    periods = [row[name] for name in request.time if name in row]
    dated = periods and re.search(r"\d", periods[0]) and match_period(periods[0])
    if dated and all(row.get(name, True) for name in request.unit):
        # Such as "Source: the World Bank, 2020", or "Updated, 3 May 2020" below another remark.
        return len(cells) == 2 and (is_remark(cells) or (above == "remark" and is_footnote(cells)))
    total = periods and TOTAL.fullmatch(cells[0]) and (cells[0] in periods or not all(periods))
    return is_remark(cells) or bool(total) or (bool(above) and is_footnote(cells))
