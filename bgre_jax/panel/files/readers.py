"""Readers of delimited text, workbooks, and Parquet, Feather, Stata and SAS files."""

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

from bgre_jax._runtime.checks import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel import messages
from bgre_jax.panel.files import layout
from bgre_jax.panel.files.layout import period_columns
from bgre_jax.panel.messages import count, joined, listing, optional_module, quoted
from bgre_jax.panel.table import (
    MISSING,
    Request,
    Table,
    as_text,
    decimal_mark,
    factorize,
    label_text,
)

# --------------------------------------------------------------------------------------------------
# Reading text split by commas, semicolons, tabs or bars.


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


# --------------------------------------------------------------------------------------------------
# Readers of workbooks, and of Parquet and Feather files.


def check_shape(n_rows: int, n_columns: int, name: str) -> None:
    """Refuse a table that is too long, or too large for memory."""
    messages.ROWS.check(n_rows)
    require_memory(8.0 * n_rows * n_columns, f"Reading {name}", messages.FILE_BYTES.remedy)


def read_workbook(path: Path, name: str, request: Request) -> Table:
    """Read the sheet that was asked for, or else the only one with the named columns."""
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
        check_shape(sheet.height, 4 * sheet.width, name)
        rows = sheet.to_python()
    if not rows:
        raise InputError(
            f"Sheet {quoted(title)} of {name} has no rows. Choose another with sheet=."
        )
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
        # A sheet of notes on the units has their column too, but no periods.
        own = request.keyed_as(cells)
        timed = all(key in cells for key in own.time) or len(period_columns(cells, own)) > 1
        scores[title] = (fits and timed, named)
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0]:
        raise InputError(
            f"Sheets {listing(best)} of {name} all have the named columns. Choose one with sheet=."
        )
    return best[0]


def read_parquet(path: Path, name: str, request: Request) -> Table:
    """Read a Parquet file."""
    parquet = optional_module("pyarrow.parquet", "parquet", f"Reading {name}")
    with parquet.ParquetFile(path) as file:
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        messages.FILE_BYTES.check(sum(group.total_byte_size for group in groups))
        check_shape(file.metadata.num_rows, file.metadata.num_columns, name)
        return _from_arrow(file.read(use_pandas_metadata=True), request)


def read_feather(path: Path, name: str, request: Request) -> Table:
    """Read a Feather, or Arrow, file."""
    feather = optional_module("pyarrow.feather", "parquet", f"Reading {name}")
    check_shape(feather.read_table(path, columns=[0]).num_rows, 1, name)
    return _from_arrow(feather.read_table(path), request)


def _from_arrow(content: Any, request: Request) -> Table:
    # As floats, long ids with a null among them would lose digits.
    return Table(content.to_pandas(integer_object_nulls=True), request.options, verbatim=True)


# --------------------------------------------------------------------------------------------------
# Readers of Stata and SAS files, whose dates are counts from 1960 that a format explains.


_PER_YEAR = {"D": 365.25, "s": 365.25 * 86_400, "ms": 365.25 * 86_400_000, "Q": 4, "M": 12}
_STATA_UNITS = {"%td": "D", "%d": "D", "%tc": "ms", "%tC": "ms", "%tq": "Q", "%tm": "M"}
_SAS_MOMENTS = re.compile(r"DATETIME|DATEAMPM|DT|MDYAMPM|NLDATM|\w{3}DFDT|(E|B|IS)8601[DL][NTXZ]")
_SAS_DAYS = re.compile(
    r"DATE|DAY|DDMM|DOWNAME|JUL|MMDD|MMYY|MON|QTR|WEEK|WORDDAT|YEAR|YY|NLDATE|\w{3}DF"
    r"|(E|B|IS)8601DA|NENGO|MINGUO|H(EB)?DATE|PDJUL"
)
# The months that began just after a leap second.
_AFTER_LEAP_SECONDS = sorted(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
)


def read_stata(path: Path, name: str, request: Request) -> Table:
    """Read a Stata file, with its date formats as periods and its value labels as text."""
    table, forms, meta = _read("read_dta", path, name, request)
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


def read_sas(path: Path, name: str, request: Request, function: str = "read_sas7bdat") -> Table:
    """Read a SAS data set, with the columns of any date format as dates."""
    table, forms, _ = _read(function, path, name, request)
    request = request.keyed_as(table.frame.columns)
    for column, form in forms.items():
        if _SAS_MOMENTS.match(form.upper()):
            table.frame[column] = _from_1960(table, column, "s", request)
        elif _SAS_DAYS.match(form.upper()):
            table.frame[column] = _from_1960(table, column, "D", request).dt.date
    return table


def _read(
    function: str, path: Path, name: str, request: Request
) -> tuple[Table, dict[str, str], Any]:
    """The table with its dates as counts, the format of each numeric column, and all metadata."""
    read = getattr(optional_module("pyreadstat", "stata", f"Reading {name}"), function)
    meta = read(str(path), metadataonly=True)[1]
    check_shape(meta.number_rows or 0, meta.number_columns, name)
    frame, meta = read(str(path), disable_datetime_conversion=True)
    for column in frame.columns[frame.dtypes == np.dtype(object)]:  # Integers with missing values.
        kind = pd.api.types.infer_dtype(frame[column])
        if kind in ("integer", "integer-na", "mixed-integer-float"):
            frame[column] = frame[column].astype(float)
    forms = meta.original_variable_types
    forms = {c: form for c, form in forms.items() if form and frame[c].dtype.kind in "iuf"}
    return Table(frame.set_axis(frame.index + 1), request.options), forms, meta


def _from_1960(table: Table, column: str, unit: str, request: Request) -> pd.Series:
    """Counts as timestamps or periods. One that is no date is missing, or refused in a key."""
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
            f"Column {quoted(column)} has the format of a date, but holds numbers that are no "
            f"dates: {table.cells([column], lost)}. Correct them, or change its format."
        )
    return dated


def _without_leap_seconds(milliseconds: pd.Series) -> pd.Series:
    since_1960 = np.array(_AFTER_LEAP_SECONDS, "datetime64[ms]") - np.datetime64("1960")
    counted = since_1960.astype(np.int64) + 1000 * np.arange(len(since_1960))
    return milliseconds - 1000 * np.searchsorted(counted, milliseconds, side="right")


def _apply_value_labels(table: Table, column: str, labels: dict[Any, str], partly: bool) -> None:
    """Show a column by its labels. One with only a few, such as 99 for "refused", stays numbers."""
    values = table.frame[column].dropna().unique().tolist()
    if not partly and not all(value in labels for value in values):
        return
    names = {value: label_text(labels.get(value, "")) or label_text(value) for value in values}
    uses = Counter(names.values())
    names |= {v: f"{text} ({label_text(v)})" for v, text in names.items() if uses[text] > 1}
    table.frame[column] = as_text(table.frame[column].map(names))
    table.codes[column] = {text: float(value) for value, text in names.items()}
