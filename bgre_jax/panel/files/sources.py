"""Loading a file or a table in memory as one long `Table` of untyped cells.

`load_table` is the entry point. A reader for each format follows it, and the last section chooses
among them by a file's first bytes or its suffix, after unpacking any archive. Readers keep cells as
they are written, so that an id such as ``007`` survives, and check sizes before they load.
"""

import bz2
import contextlib
import csv
import gzip
import io
import json
import lzma
import os
import re
import statistics
import tempfile
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path, PurePosixPath
from typing import IO, Any
from urllib.parse import unquote

import chardet
import filetype
import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel import messages
from bgre_jax.panel.files import layout
from bgre_jax.panel.messages import count, joined, listing, optional_module, printable, quoted
from bgre_jax.panel.table import (
    MISSING,
    WHOLE,
    Request,
    Table,
    as_text,
    decimal_mark,
    distinct,
    factorize,
    folded,
    label_text,
)
from bgre_jax.panel.units import read_units

METADATA = "bgre"
"""The key in a DataFrame's ``attrs`` under which `read_panel` records how it read the table."""


def metadata_of(source: Any) -> dict[str, Any]:
    """What `read_panel` recorded about this table, or an empty dictionary."""
    metadata = source.attrs.get(METADATA) if isinstance(source, pd.DataFrame) else None
    return metadata if isinstance(metadata, dict) else {}


def load_table(source: Any, request: Request) -> Table:
    """Load a path or a table in memory, which is not modified, and make it long if it is wide."""
    if isinstance(source, str | os.PathLike):
        table = _read_path(source, request)
    else:
        table = Table(_as_pandas(source, request), request.options, verbatim=True)
        if metadata := metadata_of(source):
            table.notes = list(source.attrs.get("notes", ()))
            table.codes = metadata.get("codes", {})
        if request.columns is not None:  # Drop notes on unused columns: they may quote cells.
            noted, used = metadata.get("noted_columns", {}), {*map(folded, request.wanted)}
            table.notes = [n for n in table.notes if n not in noted or folded(noted[n]) in used]
    table.name = request.name
    messages.ROWS.check(len(table.frame))
    table.frame = _with_keys_as_columns(table.frame, request)
    if table.verbatim and len(table.frame) and request.time:  # Text and workbook readers do this.
        upper = [re.sub(r"^Unnamed: \d+$", "", name) for name in table.frame.columns]
        if names := layout.joined_headings(
            upper, list(map(label_text, table.frame.iloc[0])), request
        ):
            table.frame = table.frame.iloc[1:].set_axis(names, axis=1)
    _unpack_keys(table, request)
    _match_headings(table, request)
    if not all(name in table for name in request.assumed):
        raise InputError(
            "Name the columns of units and of periods with unit= and time=. The columns are "
            f"{listing([name for name in table.frame if name], 12)}, and the defaults are "
            f"{listing(request.assumed)}."
        )
    if request.time:
        layout.make_long(table, request)
        _match_headings(table, request)  # Stubs and indicators have become columns.
    return table


def _with_keys_as_columns(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """A view with strings as column names, index levels as columns, and row numbers as index."""
    index = frame.index
    frame = frame.set_axis(pd.Index(map(_column_name, frame.columns), dtype=object), axis=1)
    frame.attrs = {}
    names = [label_text(name) for name in index.names]
    absent = [name for name in request.keyed_as(frame.columns).keys if name not in frame.columns]
    numbered = index.nlevels == 1 and index.dtype.kind in "iu"
    if not any(names) and absent and not numbered:
        if len(absent) == len(names):
            names = absent
        elif len(names) == 1:  # A wide table, with its periods or else its units down the side.
            is_dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
            names = [absent[-1 if is_dated else 0]]
    if not numbered:
        frame = frame.reset_index(drop=True)
    for level, name in reversed(list(enumerate(names))):
        if name and name not in frame.columns:
            frame.insert(0, name, index.get_level_values(level))
    return frame


def _column_name(name: Any) -> str:
    if isinstance(name, tuple):  # What DataFrame.pivot makes: (variable, period).
        return "_".join(filter(None, map(_column_name, name)))
    return label_text(name).removesuffix(" 00:00:00")


def _unpack_keys(table: Table, request: Request) -> None:
    """Split a column of comma-separated keys, as Eurostat writes them, into one for each key."""
    for heading in table.frame.columns:
        names = layout.packed_keys(heading)
        if names and heading not in request.keys + request.wanted:
            codes, cells = distinct(table.column(heading))
            parts = [dict(enumerate(label_text(c).split(",", len(names) - 1))) for c in cells]
            split = pd.DataFrame(parts).reindex(index=codes, columns=range(len(names)))
            split = split.set_axis(names, axis=1).set_axis(table.frame.index)
            table.frame = pd.concat([split, table.frame.drop(columns=heading)], axis=1)


def _match_headings(table: Table, request: Request) -> None:
    """Rename the columns that loosely match a requested name, with a note."""
    found = request.loose_matches(table.frame.columns)
    if not all(name in table or name in found for name in request.unit):
        # The headings may be units, and a unit Y is not the outcome y.
        found = {name: heading for name, heading in found.items() if name in request.keys}
    elif len(request.time) == 1 and request.time[0] in found and _is_wide(table, request, found):
        del found[request.time[0]]  # Such as the Year in which each firm was founded.
    if not found:
        return
    names = {heading: name for name, heading in found.items()}
    table.frame = table.frame.rename(columns=names)
    table.codes = {names.get(heading, heading): codes for heading, codes in table.codes.items()}
    pairs = ", ".join(f"{quoted(heading)} for {quoted(name)}" for heading, name in names.items())
    table.note(f"In {table.name}, took column {pairs}.")


def _is_wide(table: Table, request: Request, found: dict[str, str]) -> bool:
    """Whether the table has periods across, no column of outcomes, and one row for each unit."""
    names = list(table.frame.columns)
    if request.outcome in (*names, *found) or len(layout.period_columns(names, request)) < 2:
        return False
    unit = read_units(table, [found.get(name, name) for name in request.unit])[0]
    return not pd.Series(unit[unit >= 0]).duplicated().any()


# Tables in memory


def _as_pandas(source: Any, request: Request) -> pd.DataFrame:
    if isinstance(source, pd.Series):
        return source.to_frame(request.outcome or "value" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        source = source.copy(deep=False)
        # Categories that are not in sorted order were ordered by the user, so keep their order.
        for at, kind in enumerate(source.dtypes):
            if kind == "category" and not kind.categories.is_monotonic_increasing:
                source.isetitem(at, source.iloc[:, at].cat.as_ordered())
        return source
    import narwhals as nw

    frame = nw.from_native(source, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise InputError(
            f"Cannot read {request.name} from a {type(source).__name__}. "
            "Give a path, or a pandas, Polars or Arrow table."
        )
    messages.ROWS.check(len(frame))
    return pd.DataFrame({name: _column_as_pandas(frame[name]) for name in frame.columns})


def _column_as_pandas(column: Any) -> pd.Series:
    """Convert by column, since converting a whole Polars table would need Arrow."""
    import narwhals as nw

    dtype = column.dtype
    if dtype.is_integer() and column.null_count():  # As floats, long ids would lose digits.
        values = pd.Series(column.fill_null(0).to_numpy()).convert_dtypes()
        return values.mask(column.is_null().to_numpy())
    if dtype == nw.Datetime and dtype.time_zone:
        universal = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(universal).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_integer() or dtype.is_float() or dtype == nw.Datetime:
        return pd.Series(column.to_numpy())
    if dtype == nw.Date:
        return pd.Series(column.cast(nw.Datetime("ms")).to_numpy())
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), dtype.categories, ordered=True))
    return pd.Series(column.to_list(), dtype=object)


# Delimited text


# Older versions of pandas get the last bit of a decimal right only when asked to.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_NA_VALUES = sorted({spelled for cell in MISSING for spelled in (cell, cell.upper())} | {"NaN"})
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "ascii", "cp1250"),
    *("cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "cp949", "gb18030"),
)
_NUMBERS_BLANKED = bytes.maketrans(b"0123456789,;.-", b" " * 14)


def text_encoding(content: bytes) -> str:
    """Detect the encoding with chardet, from the words only, since numbers would swamp them."""
    lines = dict.fromkeys(io.BytesIO(content.translate(_NUMBERS_BLANKED)))
    words = b" ".join(b"".join(lines).split())
    found = chardet.detect(
        words, max_bytes=len(words) + 1, include_encodings=_ENCODINGS, compat_names=False
    )
    return found["encoding"] or "utf-8"


@dataclass
class _TextFile:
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


def _read_delimited(path: Path, encoding: str, name: str, request: Request) -> Table:
    """Read a text table. Cells stay text, except in columns of plain decimal numbers."""
    text = _TextFile(path, encoding)
    with text.open() as stream:
        if any("\0" in block for block in iter(partial(stream.read, 2**20), "")):
            raise InputError(f"{name} holds NUL bytes: it is damaged or not text. Save it as CSV.")
    head, header = _find_delimiter(text, request)
    if not any(any(row) for row in head):
        raise InputError(f"{name} has no rows. Check that it was saved completely.")
    end, body = header.end, head[header.end :]
    names = [""] * _has_row_names(body, header.names) + header.names
    # One spare column catches the cells of lines that are too long.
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


def _find_delimiter(text: _TextFile, request: Request) -> tuple[list[list[str]], layout.Header]:
    """Set the delimiter that splits lines evenly and gives the best header. Return its rows too."""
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
    """The decimal mark, and the columns that pandas can parse as floats, which is much faster."""
    columns = [[cell.strip() for cell in cells] for cells in zip_longest(*rows, fillvalue="")]
    others = [at for at, name in enumerate(names[: len(columns)]) if name not in request.keys]
    marks = {at: decimal_mark(columns[at]) for at in others}
    mark = request.options.decimal or ("," if "," in marks.values() else ".")
    plain = re.compile(rf"-?[0-9]*[{mark}]?[0-9]+(?:[eE][-+]?[0-9]+)?")
    texts = {at: set(columns[at]).difference(_NA_VALUES) for at in marks if marks[at] == mark}
    return mark, [at for at, cells in texts.items() if all(map(plain.fullmatch, cells))]


def _read_body(
    text: _TextFile, end: int, width: int, mark: str, decimals: list[int]
) -> pd.DataFrame:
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
            na_values=dict.fromkeys(decimals, _NA_VALUES),
            decimal=mark if decimals else ".",
            skip_blank_lines=False,
            skipinitialspace=True,
            **_EXACT,
        )
    # Asking pandas for categories would have it turn 007 into 7.
    for at in sorted(set(range(width)) - set(decimals)):
        codes, cells = factorize(frame[at].to_numpy())
        # Accounting format writes 0 as a dash, with more padding than any number gets.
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
    """Whether every line surely had the right length. pandas pads short lines silently."""
    last = frame.iloc[:, width - 1]
    if last.hasnans or (last.dtype.kind != "f" and "" in last.cat.categories):
        return False
    spare = frame.iloc[:, width:].items()
    return all(column.dtype.kind != "f" and not any(column.cat.categories) for _, column in spare)


def _check_lines(text: _TextFile, end: int, names: list[str], name: str) -> int:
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


# JSON, workbooks, Parquet and Feather

_NOT_SPACE = re.compile(r"\S")


def _read_json(text: str, name: str, request: Request) -> Table:
    """Read records, as an array or one after another, keeping each value's own type."""
    decoder, values, at = json.JSONDecoder(), [], 0
    try:
        while following := _NOT_SPACE.search(text, at):
            value, at = decoder.raw_decode(text, following.start())
            values.append(value)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name} is not valid JSON: reading stops in line {error.lineno}, at "
            f"{quoted(text[error.pos : error.pos + 20])}. Correct it, or save it as CSV."
        ) from error
    records = values[0] if len(values) == 1 else values
    if isinstance(records, dict):
        nested = [value for value in records.values() if _are_records(value)]
        records = nested[0] if len(nested) == 1 else [records]
    if not _are_records(records):
        raise InputError(f"{name} holds no JSON records. Save one object for each row, or a CSV.")
    frame = pd.DataFrame(records, index=pd.RangeIndex(1, len(records) + 1), dtype=object)
    for key in set(request.keyed_as(frame.columns).time) & set(frame.columns):
        known = frame[key].dropna()  # pandas writes dates as milliseconds since 1970.
        if all(type(at) is int and at % 86_400_000 == 0 for at in known.unique()) and known.any():
            frame[key] = pd.to_datetime(frame[key].astype(float), unit="ms")
    return Table(frame, request.options, row_word="record")


def _are_records(value: Any) -> bool:
    return isinstance(value, list) and set(map(type, value)) == {dict}


def _check_shape(n_rows: int, n_columns: int, name: str) -> None:
    """Refuse a table that is too long, or too large for memory."""
    messages.ROWS.check(n_rows)
    require_memory(8.0 * n_rows * n_columns, f"Reading {name}", messages.FILE_BYTES.remedy)


def _read_workbook(path: Path, name: str, request: Request) -> Table:
    """Read the requested sheet, or else the only one that has the requested columns."""
    calamine = optional_module("python_calamine", "excel", f"Reading {name}")
    with path.open("rb") as stream:
        book = calamine.CalamineWorkbook.from_filelike(stream)
        titles = [m.name for m in book.sheets_metadata if m.typ == calamine.SheetTypeEnum.WorkSheet]
        if (asked := request.options.sheet) is not None:
            by_name = {str(at): t for at, t in enumerate(titles)} | {t: t for t in titles}
            if asked not in by_name:
                remedy = f"Give sheet= one of {listing(titles, 12)}."
                raise InputError(f"{name} has no sheet {quoted(asked)}. {remedy}")
            titles = [by_name[asked]]
        sheets = {title: book.get_sheet_by_name(title) for title in titles}
        headers = {
            title: layout.find_header(sheet.to_python(nrows=layout.HEAD_ROWS) or [[]], request)
            for title, sheet in sheets.items()
        }
        title = _choose_sheet(headers, name, request)
        sheet, header = sheets[title], headers[title]
        _check_shape(sheet.height, 4 * sheet.width, name)
        rows = sheet.to_python()
    if not rows:
        sheet_name = f"Sheet {quoted(title)} of {name}"
        raise InputError(f"{sheet_name} has no rows. Choose another with sheet=.")
    top, left = sheet.start
    for (upper, column), (lower, _) in sheet.merged_cell_ranges or ():
        if upper - top >= header.end and 0 <= column - left < len(header.names):
            for row in rows[upper - top + 1 : lower - top + 1]:  # Only the first holds the value.
                row[column - left] = rows[upper - top][column - left]
    places = pd.RangeIndex(header.end, len(rows)) + top + 1
    names = pd.Index(header.names, dtype=object)
    table = Table(pd.DataFrame(rows[header.end :], places, names, dtype=object), request.options)
    if len(sheets) > 1:
        table.note(
            f"Read sheet {quoted(title)}, the only one of {len(sheets)} with the named columns."
        )
    layout.trim(table, header, request)
    return table


def _choose_sheet(headers: dict[str, layout.Header], name: str, request: Request) -> str:
    scores = {}
    for title, (cells, _, _, (_, fits, named)) in headers.items():
        # A sheet that describes the units has the unit column too, but no periods.
        own = request.keyed_as(cells)
        timed = all(key in cells for key in own.time) or len(layout.period_columns(cells, own)) > 1
        scores[title] = (fits and timed, named)
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if request.usual_sheet in best:
        return request.usual_sheet
    if len(best) > 1 and scores[best[0]][0]:
        raise InputError(
            f"Sheets {listing(best)} of {name} all have the named columns. Choose one with sheet=."
        )
    return best[0]


def _read_parquet(path: Path, name: str, request: Request) -> Table:
    parquet = optional_module("pyarrow.parquet", "parquet", f"Reading {name}")
    with parquet.ParquetFile(path) as file:
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        messages.FILE_BYTES.check(sum(group.total_byte_size for group in groups))
        _check_shape(file.metadata.num_rows, file.metadata.num_columns, name)
        return _from_arrow(file.read(use_pandas_metadata=True), request)


def _read_feather(path: Path, name: str, request: Request) -> Table:
    feather = optional_module("pyarrow.feather", "parquet", f"Reading {name}")
    _check_shape(feather.read_table(path, columns=[0]).num_rows, 1, name)
    return _from_arrow(feather.read_table(path), request)


def _from_arrow(content: Any, request: Request) -> Table:
    # As floats, long ids with a null among them would lose digits.
    return Table(content.to_pandas(integer_object_nulls=True), request.options, verbatim=True)


# Stata and SAS, which store a date as a count since 1960 and give its unit in a display format


_PER_YEAR = {"D": 365.25, "s": 365.25 * 86_400, "ms": 365.25 * 86_400_000, "Q": 4, "M": 12}
_STATA_UNITS = {"%td": "D", "%d": "D", "%tc": "ms", "%tC": "ms", "%tq": "Q", "%tm": "M"}
_SAS_DATETIMES = re.compile(r"DATETIME|DATEAMPM|DT|MDYAMPM|NLDATM|\w{3}DFDT|(E|B|IS)8601[DL][NTXZ]")
_SAS_DAYS = re.compile(
    r"DATE|DAY|DDMM|DOWNAME|JUL|MMDD|MMYY|MON|QTR|WEEK|WORDDAT|YEAR|YY|NLDATE|\w{3}DF"
    r"|(E|B|IS)8601DA|NENGO|MINGUO|H(EB)?DATE|PDJUL"
)
# The months that began just after a leap second.
_AFTER_LEAP_SECONDS = sorted(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
)


def _read_stata(path: Path, name: str, request: Request) -> Table:
    """Read a Stata file, with its date formats as periods and its value labels as text."""
    table, forms, meta = _read_stat("read_dta", path, name, request)
    frame, request = table.frame, request.keyed_as(table.frame.columns)
    for column, written in forms.items():
        form = written.replace("%-", "%")
        if form.startswith("%tC"):
            frame[column] = _without_leap_seconds(frame[column])
        if unit := _STATA_UNITS.get(form[:3]) or _STATA_UNITS.get(form[:2]):
            frame[column] = _from_1960(table, column, unit, request)
        elif form.startswith("%th"):  # Weeks, 52 in every year, stay counts.
            frame[column] = frame[column].map(
                lambda half: f"{1960 + half // 2:.0f}h{half % 2 + 1:.0f}", na_action="ignore"
            )
    for column in set(request.time) & set(frame.columns):  # Stata's default type is a float.
        if frame[column].dtype.kind == "f" and (frame[column].dropna() % 1 == 0).all():
            frame[column] = frame[column].astype("Int64")
    for column, labels in meta.variable_value_labels.items():
        if column not in request.time and frame[column].dtype.kind in "iuf":
            _apply_value_labels(table, column, labels, partly=column in request.unit)
    return table


def _read_sas(path: Path, name: str, request: Request, function: str = "read_sas7bdat") -> Table:
    """Read a SAS data set, with the columns of any date format as dates."""
    table, forms, _ = _read_stat(function, path, name, request)
    request = request.keyed_as(table.frame.columns)
    for column, form in forms.items():
        if _SAS_DATETIMES.match(form.upper()):
            table.frame[column] = _from_1960(table, column, "s", request)
        elif _SAS_DAYS.match(form.upper()):
            table.frame[column] = _from_1960(table, column, "D", request).dt.date
    return table


def _read_stat(
    function: str, path: Path, name: str, request: Request
) -> tuple[Table, dict[str, str], Any]:
    """Read with pyreadstat: the table with dates as counts, numeric formats, and metadata."""
    read = getattr(optional_module("pyreadstat", "stata", f"Reading {name}"), function)
    meta = read(str(path), metadataonly=True)[1]
    _check_shape(meta.number_rows or 0, meta.number_columns, name)
    frame, meta = read(str(path), disable_datetime_conversion=True)
    for column in frame.columns[frame.dtypes == np.dtype(object)]:  # Integers with missing values.
        kind = pd.api.types.infer_dtype(frame[column])
        if kind in ("integer", "integer-na", "mixed-integer-float"):
            frame[column] = frame[column].astype(float)
    forms = meta.original_variable_types
    forms = {c: form for c, form in forms.items() if form and frame[c].dtype.kind in "iuf"}
    return Table(frame.set_axis(frame.index + 1), request.options), forms, meta


def _from_1960(table: Table, column: str, unit: str, request: Request) -> pd.Series:
    """Convert counts to timestamps or periods. An invalid one is missing, or an error in a key."""
    counts = table.frame[column]
    dated = counts.where((1960 + counts / _PER_YEAR[unit]).between(2, 9999))
    if unit in ("Q", "M"):
        ordinals = dated.fillna(0).to_numpy(np.int64) - 10 * _PER_YEAR[unit]
        periods = pd.PeriodIndex.from_ordinals(ordinals, freq=unit)
        dated = pd.Series(periods, counts.index).where(dated.notna())
    else:
        dated = pd.to_datetime(dated, unit=unit, origin="1960-01-01", errors="coerce")
    if column in request.keys and (lost := (counts.notna() & dated.isna()).to_numpy()).any():
        raise InputError(
            f"Column {quoted(column)} has the format of a date, but holds numbers that are not "
            f"dates: {table.describe([column], lost)}. Correct them, or change its format."
        )
    return dated


def _without_leap_seconds(milliseconds: pd.Series) -> pd.Series:
    since_1960 = np.array(_AFTER_LEAP_SECONDS, "datetime64[ms]") - np.datetime64("1960")
    counted = since_1960.astype(np.int64) + 1000 * np.arange(len(since_1960))
    return milliseconds - 1000 * np.searchsorted(counted, milliseconds, side="right")


def _apply_value_labels(table: Table, column: str, labels: dict[Any, str], partly: bool) -> None:
    """Replace a column's values by their labels, if all have one or `partly` allows fewer."""
    values = table.frame[column].dropna().unique().tolist()
    if not partly and not all(value in labels for value in values):
        return  # A few labels, such as "refused" for 99, do not make a column categorical.
    names = {value: label_text(labels.get(value, "")) or label_text(value) for value in values}
    uses = Counter(names.values())
    names |= {v: f"{text} ({label_text(v)})" for v, text in names.items() if uses[text] > 1}
    table.frame[column] = as_text(table.frame[column].map(names))
    table.codes[column] = {text: float(value) for value, text in names.items()}


# Opening a path: folders, archives, and the choice of reader


# Members of a zip archive that are not the table, such as World Bank and macOS metadata.
_NOT_DATA = re.compile(r"(?i)(^|/)(__macosx|\.|metadata_|readme|licen[sc]e)")
_PART = re.compile(r"part\W.*|.*\.(parquet|pq|feather|arrow)")
_HIDDEN = re.compile(r"[_.][^=]*")
_UNPACKERS: dict[str, Callable[[Path], Any]] = {"gz": gzip.open, "bz2": bz2.open, "xz": lzma.open}
# The suffixes of each format, and its first bytes: filetype knows no statistical formats.
_READERS: dict[Callable[..., Table], tuple[tuple[str, ...], Any]] = {
    _read_workbook: ((), (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")),
    _read_parquet: ((".parquet",), b"PAR1"),
    _read_feather: ((".feather", ".arrow"), (b"ARROW1", b"FEA1")),
    _read_stata: ((".dta",), b"<stata_dta>"),
    _read_sas: ((".sas7bdat",), bytes(12) + b"\xc2\xea\x81\x60"),
    partial(_read_sas, function="read_xport"): ((".xpt",), b"HEADER RECORD*******"),
}
_PICKLES = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))
_REFUSED = {
    "a pickle, which can run code when opened": ((".pkl", ".pickle"), _PICKLES),
    "an R file": ((".rds", ".rda", ".rdata"), (b"RDX2\n", b"RDX3\n", b"X\n\0\0")),
    "an SPSS file": ((".sav", ".zsav", ".por"), (b"$FL2", b"$FL3")),
}


def _read_path(source: str | os.PathLike[str], request: Request) -> Table:
    """Read a local file or folder, and turn any failure of a reader into an `InputError`."""
    name = f"'{printable(os.fspath(source))}'"
    try:
        path = Path(source).expanduser()
        if path.is_dir() and (parts := _parts(path)):
            return _read_folder(path, parts, request)
        if not path.exists() or path.is_dir():
            raise InputError(f"There is no file {name}. Check the path: only local files are read.")
        if not path.is_file():  # A pipe can be read only once.
            return _read_copy(path.open("rb"), path.name, name, request)
        return _read_file(path, name, request)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = printable(getattr(error, "strerror", None) or str(error).strip())[:200]
        is_coding = isinstance(error, UnicodeError) or type(error) is LookupError
        remedy = "Name its code page with encoding=" if is_coding else "Check the file"
        raise InputError(f"Cannot read {name}: {reason}. {remedy}, or save it as CSV.") from error


def _read_file(path: Path, name: str, request: Request) -> Table:
    """Unpack a file if it is an archive, and call the reader for its format."""
    _check_size(path.stat().st_size, name)
    with path.open("rb") as stream:
        start, suffix = stream.read(400), path.suffix.lower()
    if not start.isascii() and (unpack := _UNPACKERS.get(filetype.guess_extension(start))):
        return _read_copy(unpack(path), path.stem, name, request)
    if start.startswith(b"PK") and (member := _zipped_table(path, name)):
        with zipfile.ZipFile(path) as archive:
            return _read_copy(archive.open(member), member, name, request)
    for what, (suffixes, signature) in _REFUSED.items():
        if suffix in suffixes or start.startswith(signature):
            raise InputError(f"{name} is {what}, and is not read. Save it as CSV.")
    for reader, (suffixes, signature) in _READERS.items():
        if suffix in suffixes or start.startswith(signature):
            return reader(path, name, request)
    encoding = request.options.encoding or text_encoding(path.read_bytes())
    opening = start.decode(encoding, errors="ignore")
    is_named = suffix in (".json", ".jsonl", ".ndjson") and opening.strip()
    if is_named or re.match(r'\s*(\{\s*"|\[\s*\{)', opening):
        return _read_json(path.read_text(encoding).rstrip(), name, request)
    return _read_delimited(path, encoding, name, request)


def _parts(folder: Path) -> list[Path]:
    """The files of a table that was written in parts, as Spark, Dask and Arrow write them."""
    found = (path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file())
    parts = (path for path in found if _PART.fullmatch(path.name))
    return [path for path in parts if not any(map(_HIDDEN.fullmatch, path.parts))]


def _read_folder(folder: Path, parts: list[Path], request: Request) -> Table:
    """Concatenate the parts, adding the columns that folder names such as ``year=2019`` give."""
    tables, n_rows = [], 0
    for part in parts:
        table = _read_file(folder / part, f"'{printable(folder / part)}'", request)
        messages.ROWS.check(n_rows := n_rows + len(table.frame))
        for key, named, value in (name.partition("=") for name in part.parent.parts):
            if named and key not in table and value != "__HIVE_DEFAULT_PARTITION__":
                table.frame[key] = int(value) if WHOLE.fullmatch(value) else unquote(value)
        tables.append(table)
    frames = [table.frame for table in tables if len(table.frame)] or [tables[0].frame]
    notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    frame = pd.concat(frames, ignore_index=not any(frames[0].index.names))
    return replace(tables[0], frame=frame, notes=notes, row_word="row")


def _read_copy(stream: IO[bytes], file_name: str, name: str, request: Request) -> Table:
    """Read what a pipe or an archive holds, from a temporary copy."""
    with stream, tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table" + PurePosixPath(file_name).suffix)
        with path.open("wb") as copy:
            while block := stream.read(2**24):
                _check_size(copy.tell() + len(block), name)
                copy.write(block)
        return _read_file(path, name, request)


def _check_size(size: int, name: str) -> None:
    messages.FILE_BYTES.check(size)
    require_memory(size, f"Reading {name}", messages.FILE_BYTES.remedy)


def _zipped_table(path: Path, name: str) -> str | None:
    """The name of the only table in a zip archive, or None for a workbook or any other file."""
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()), name)
        members = [member.filename for member in archive.infolist() if not member.is_dir()]
    if {"[Content_Types].xml", "mimetype"} & set(members):
        return None
    tables = [member for member in members if not _NOT_DATA.search(member)]
    if len(tables) != 1:
        raise InputError(
            f"{name} must hold one table, but has {listing(tables) or 'none'}. "
            "Unpack it, and give the one to read."
        )
    return tables[0]
