"""Reading text split by commas, semicolons, tabs or bars."""

import contextlib
import csv
import re
import statistics
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel.files import layout
from bgre_jax.panel.messages import count, joined, quoted
from bgre_jax.panel.table.cells import factorize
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
        lines = iter(stream.readline, "")
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)

    def head(self) -> list[list[str]]:
        rows: list[list[str]] = []
        # A long line can be one overlong cell under a wrong delimiter.
        with self.open() as stream, contextlib.suppress(csv.Error):
            rows.extend(islice(self.records(stream), layout.HEAD_ROWS))
        return rows or [[]]


def read_delimited(path: Path, encoding: str, name: str, request: Request) -> Table:
    """Read a text table, with every cell as written but for columns that are plainly decimals."""
    text = _Text(path, encoding)
    with text.open() as stream:
        if any("\0" in block for block in iter(partial(stream.read, 2**20), "")):
            raise InputError(f"{name} holds NUL bytes: it is damaged or not text. Save it as CSV.")
    head, header = _find_delimiter(text, request)
    if not any(any(row) for row in head):
        raise InputError(f"{name} has no rows. Check that it was saved completely.")
    end, body = header.end, head[header.end :]
    names = [""] * _has_row_names(body, header.names) + header.names
    # One column to spare catches the cells of lines that are too long.
    width = max(map(len, [names, *body])) + 1
    mark, decimals = _decimal_columns(body, names, request.keyed_as(names))
    try:
        frame = _read_body(text, end, width, mark, decimals)
    except ValueError:  # A line that is longer still, or text further down a column of decimals.
        frame = _read_body(text, end, _check_lines(text, end, names, name), mark, [])
    else:
        if not _is_regular(frame, layout.named_width(names)):
            _check_lines(text, end, names, name)
    frame = frame.iloc[:, : len(names)].set_axis(pd.Index(names, dtype=object), axis=1)
    table = Table(frame, request.options, row_word="line", untyped=True, delimiter=text.delimiter)
    table.mark = mark if decimals else None
    if not re.match("(?i)utf|cp1252|ascii", encoding) and not request.options.encoding:
        table.note(f"The text is read as {encoding}. If names look wrong, give encoding=.")
    layout.trim(table, header, request)
    return table


def _find_delimiter(text: _Text, request: Request) -> tuple[list[list[str]], layout.Header]:
    """Of the delimiters that split many lines alike, set the one that shows the named columns."""
    with text.open() as stream:
        declared = re.fullmatch(r'"?sep=([^" ])"?\s*', stream.readline(20), re.IGNORECASE)
    marks = declared[1] if declared else ",;\t|"
    heads = {mark: replace(text, delimiter=mark).head() for mark in marks}
    widths = {m: Counter(len(row) for row in heads[m] if len(row) > 1) for m in marks}
    alike = {mark: max(widths[mark].values(), default=1) - 1 for mark in marks}
    usual = [mark for mark in heads if 2 * alike[mark] >= max(alike.values())]
    headers = {mark: layout.find_header(heads[mark], request) for mark in usual}
    # Commas also split titles and numbers, so any other delimiter that does as well is likelier.
    text.delimiter = max(usual, key=lambda m: (headers[m].score, alike[m] * (1 + (m != ","))))
    return heads[text.delimiter], headers[text.delimiter]


def _decimal_columns(
    rows: list[list[str]], names: list[str], request: Request
) -> tuple[str, list[int]]:
    """The decimal mark, and the columns that pandas can be left to read, which is much faster."""
    columns = [[cell.strip() for cell in cells] for cells in zip_longest(*rows, fillvalue="")]
    others = [at for at, name in enumerate(names[: len(columns)]) if name not in request.keys]
    marks = {at: decimal_mark(columns[at]) for at in others}
    mark = request.options.decimal or ("," if "," in marks.values() else ".")
    plain = re.compile(rf"-?[0-9]*[{mark}]?[0-9]+(?:[eE][-+]?[0-9]+)?")
    texts = {at: set(columns[at]).difference(_MISSING) for at in marks if marks[at] == mark}
    return mark, [at for at, cells in texts.items() if all(map(plain.fullmatch, cells))]


def _read_body(text: _Text, end: int, width: int, mark: str, decimals: list[int]) -> pd.DataFrame:
    with text.open() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.ParserWarning)
        records = text.records(stream)
        for _ in range(end):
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
        # A spreadsheet's accounting format pads the dash of a zero more than it pads any number.
        if "-   " in cells and [c for c in cells if c[-2:] == "  " or c == "0"] == ["-   "]:
            cells = np.where(cells == "-   ", "0", cells)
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


def _check_lines(text: _Text, end: int, names: list[str], name: str) -> int:
    """Refuse lines with too few or too many cells, and return the most cells on a line."""
    usual = statistics.mode([len(row) for row in text.head()[end:] if len(row) > 1] or [0])
    least, widest, ragged, total = layout.named_width(names), len(names), [], 0
    below_gap = False
    with text.open() as stream:
        for row in islice(records := text.records(stream), end, None):
            below_gap = not any(row) or (below_gap and len(row) < least)
            widest = max(widest, len(row))
            # Where lines end in a separator, one that lacks a cell has as many as the header.
            short = len(row) < least or (len(row) == least < usual and not row[-1])
            if short or any(cell.strip() for cell in row[len(names) :]):
                cells = [cell.strip() for cell in row if cell.strip()]
                is_note = layout.is_footnote if below_gap else layout.is_prose
                if len(cells) > 1 and not (layout.is_remark(cells) or is_note(cells)):
                    line, total = quoted(text.delimiter.join(row)), total + 1
                    ragged += [f"line {records.line_num} has {len(row)} ({line})"] * (total <= 3)
    if total:
        raise InputError(
            f"The header of {name} has {count(len(names), 'column')}, but {joined(ragged, total)}. "
            f"Give every line as many cells, and quote cells that hold {quoted(text.delimiter)}."
        )
    return widest
