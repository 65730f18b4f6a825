"""Reading text split by commas, semicolons, tabs or bars."""

import contextlib
import csv
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel.files import layout
from bgre_jax.panel.messages import count, joined, quoted
from bgre_jax.panel.table.cells import factorize, label_text
from bgre_jax.panel.table.columns import Table
from bgre_jax.panel.table.numerals import MISSING, decimal_mark
from bgre_jax.panel.table.request import Request

# Older versions of pandas get the last bit of a decimal right only when asked to.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_MISSING = sorted({spelled for cell in MISSING for spelled in (cell, cell.upper())} | {"NaN"})


@dataclass
class _Text:
    """A text file that can be read from the top any number of times."""

    path: Path
    encoding: str
    delimiter: str = ","

    def open(self) -> IO[str]:
        # Every kind of line end becomes \n, which is the only one that pandas handles throughout.
        return self.path.open(encoding=self.encoding)

    def records(self, stream: IO[str]) -> Any:
        return csv.reader(
            iter(stream.readline, ""), delimiter=self.delimiter, skipinitialspace=True
        )

    def head(self) -> list[list[str]]:
        rows: list[list[str]] = []
        # A long line can be one overlong cell under a wrong delimiter.
        with self.open() as stream, contextlib.suppress(csv.Error):
            rows.extend(itertools.islice(self.records(stream), layout.HEAD_ROWS))
        return rows or [[]]


def read_delimited(path: Path, encoding: str, name: str, request: Request) -> Table:
    """Read a text table, with every cell as written but for columns that are plainly decimals."""
    text = _Text(path, encoding)
    head, declared = _find_delimiter(text, request)
    if not any(any(row) for row in head):
        raise InputError(f"{name} has no rows. Check that it was saved completely.")
    at = layout.find_header(head, request)
    names = [label_text(cell) for cell in head[at]]
    if _has_row_names(head[at + 1 :], names):
        names.insert(0, "")
    request = request.keyed_as(names)
    # One column to spare catches the cells of lines that are too long.
    width = max(len(names), *map(len, head[at:])) + 1
    mark, decimals = _decimal_columns(head[at + 1 :], names, request)
    try:
        frame = _read_body(text, at, width, mark, decimals)
    except ValueError:  # A line that is longer still, or text further down a column of decimals.
        frame = _read_body(text, at, _check_lines(text, at, names, name), mark, [])
    else:
        if not _is_regular(frame, _named_width(names)):
            _check_lines(text, at, names, name)
    frame = frame.iloc[:, : len(names)].set_axis(pd.Index(names, dtype=object), axis=1)
    table = Table(frame, request.options, row_word="line", untyped=True, delimiter=text.delimiter)
    table.mark = mark if decimals else None
    if text.encoding == "cp1252" and re.search(r"[^\x00-\x7f]{4}", "".join(map(" ".join, head))):
        table.note(f"{name} is read as Windows-1252. If names look wrong, save it as UTF-8.")
    layout.note_titles(table, head[declared:at])
    layout.trim(table, request)
    return table


def _find_delimiter(text: _Text, request: Request) -> tuple[list[list[str]], bool]:
    """Set the delimiter under which a header has most of the named columns, or most cells."""
    with text.open() as stream:
        declared = re.fullmatch(r'"?sep=(.)"?\s*', stream.readline(20), re.IGNORECASE)
    heads = {}
    for text.delimiter in [declared[1]] if declared and declared[1] not in '" ' else ",;\t|":
        heads[text.delimiter] = text.head()

    def score(delimiter: str) -> tuple[bool, int, int]:
        head = heads[delimiter]
        return layout.header_score(head[layout.find_header(head, request)], request)

    text.delimiter = max(heads, key=score)
    return heads[text.delimiter], bool(declared)


def _decimal_columns(
    rows: list[list[str]], names: list[str], request: Request
) -> tuple[str, list[int]]:
    """The decimal mark, and the columns that pandas can be left to read, which is much faster."""
    columns = {
        at: [row[at].strip() for row in rows if at < len(row)]
        for at, name in enumerate(names)
        if name not in request.keys
    }
    marks = {at: decimal_mark(cells) for at, cells in columns.items()}
    mark = request.options.decimal or ("," if "," in marks.values() else ".")
    plain = re.compile(rf"-?[0-9]*[{mark}]?[0-9]+(?:[eE][-+]?[0-9]+)?")
    return mark, [
        at
        for at, cells in columns.items()
        if marks[at] == mark and all(plain.fullmatch(cell) or cell in _MISSING for cell in cells)
    ]


def _read_body(
    text: _Text, header: int, width: int, mark: str, decimals: list[int]
) -> pd.DataFrame:
    with text.open() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.ParserWarning)
        records = text.records(stream)
        for _ in range(header + 1):
            next(records)
        frame = pd.read_csv(
            stream,
            sep=text.delimiter,
            header=None,
            names=range(width),
            index_col=False,
            dtype=dict.fromkeys(range(width), "object") | dict.fromkeys(decimals, "float64"),
            keep_default_na=False,
            na_values=dict.fromkeys(decimals, _MISSING),
            decimal=mark if decimals else ".",
            skip_blank_lines=False,
            skipinitialspace=True,
            **_EXACT,
        )
    # Asking pandas for categories would have it turn 007 into 7.
    for at in sorted(set(range(width)) - set(decimals)):
        codes, cells = factorize(frame[at].to_numpy())
        frame[at] = pd.Categorical.from_codes(codes, pd.Index(cells, dtype=object))
    return frame.set_axis(frame.index + records.line_num + 1)


def _has_row_names(rows: list[list[str]], names: list[str]) -> bool:
    """Whether lines begin with a row number that has no place in the header, as R writes them."""
    rows = [row for row in rows if row]
    numbered = all(len(row) == len(names) + 1 and row[0].isdecimal() for row in rows)
    return numbered and len({row[0] for row in rows}) == len(rows) and any(row[-1] for row in rows)


def _is_regular(frame: pd.DataFrame, width: int) -> bool:
    """Whether no line can have been too short or too long: pandas pads short ones in silence."""
    last = frame.iloc[:, width - 1]
    if last.hasnans or (last.dtype.kind != "f" and "" in last.cat.categories):
        return False
    spare = frame.iloc[:, width:].items()
    return all(column.dtype.kind != "f" and not any(column.cat.categories) for _, column in spare)


def _named_width(names: list[str]) -> int:
    return max(at for at, name in enumerate(names, 1) if name)


def _check_lines(text: _Text, header: int, names: list[str], name: str) -> int:
    """Refuse lines with too few or too many cells, and return the most cells on a line."""
    lengths = Counter(len(row) for row in text.head()[header + 1 :] if len(row) > 1)
    usual = max(lengths, key=lengths.__getitem__, default=0)
    least, widest, ragged, total = _named_width(names), len(names), [], 0
    below_gap = False
    for line, row in _body(text, header):
        below_gap = not any(row) or (below_gap and len(row) < least)
        widest = max(widest, len(row))
        # Where lines end in a separator, one that lacks a cell still has as many as the header.
        short = len(row) < least or (len(row) == least < usual and not row[-1])
        if short or any(cell.strip() for cell in row[len(names) :]):
            cells = [cell.strip() for cell in row if cell.strip()]
            is_note = layout.is_footnote if below_gap else layout.is_prose
            if len(cells) > 1 and not (layout.is_remark(cells) or is_note(cells)):
                total += 1
                ragged += [f"line {line} has {len(row)} ({quoted(text.delimiter.join(row))})"] * (
                    total <= 3
                )
    if total:
        raise InputError(
            f"The header of {name} has {count(len(names), 'column')}, but {joined(ragged, total)}. "
            f"Give every line as many cells, and quote cells that hold {quoted(text.delimiter)}."
        )
    return widest


def _body(text: _Text, header: int) -> Iterator[tuple[int, list[str]]]:
    with text.open() as stream:
        records = text.records(stream)
        for row in itertools.islice(records, header + 1, None):
            yield records.line_num, row
