"""Writing result tables as CSV, TSV, Parquet or xlsx.

Writes are atomic. A label that looks like a formula is written so that no spreadsheet runs it.
"""

import io
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from bgre_jax._runtime.files import atomic_write, check_writable
from bgre_jax.errors import InputError
from bgre_jax.panel.messages import optional_module, quoted
from bgre_jax.panel.table import as_text

_LIBRARIES = {".parquet": ("pyarrow", "parquet"), ".xlsx": ("xlsxwriter", "excel")}
_SUFFIXES = (".csv", ".tsv", *_LIBRARIES)
_SHEET_ROWS, _SHEET_COLUMNS = 2**20 - 1, 2**14
_TITLE_LENGTH, _WIDEST_COLUMN = 28, 100
_FORMULA = re.compile(r"(?![-+]?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?$|-+$)\s*[-+=@]|[\t\r]")
"""Matches text that a spreadsheet would run as a formula, which a plain number is not."""


def check_table_path(path: str | os.PathLike[str]) -> None:
    """Refuse a path whose format is unknown, whose library is missing, or that is not writable."""
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(
            f"Cannot tell the format of {quoted(os.fspath(path))}. "
            f"End its name in {', '.join(_SUFFIXES)}."
        )
    if suffix in _LIBRARIES:
        optional_module(*_LIBRARIES[suffix], f"Writing {suffix}")
    check_writable(path)


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table atomically, in the format of the path's suffix. A named index is kept."""
    check_table_path(path)
    suffix = Path(path).suffix.lower()
    with atomic_write(path) as draft:
        if suffix == ".parquet":
            draft.write(_index_as_columns(frame).to_parquet(index=False))
        elif suffix == ".xlsx":
            draft.write(_workbook([("Sheet1", frame)]))
        else:
            _to_csv(frame, draft, "\t" if suffix == ".tsv" else ",")


def check_workbook_path(path: Any) -> None:
    """Refuse a path that a workbook should not or cannot be written to."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != ".xlsx":
        raise InputError(f"A workbook cannot be {quoted(str(path))}. End its name in .xlsx.")
    check_table_path(path)


def write_workbook(sheets: Iterable[tuple[str, pd.DataFrame]], path: Any) -> None:
    """Write named tables atomically, as the sheets of one workbook."""
    check_workbook_path(path)
    with atomic_write(path) as draft:
        draft.write(_workbook(sheets))


def sheet_title(name: str) -> str:
    """A name without the characters that a sheet's title cannot have, and short enough for one."""
    return re.sub(r"[][:*?/\\'\x00-\x1f]", "-", name)[:_TITLE_LENGTH]


def csv_text(frame: pd.DataFrame) -> str:
    """The table as CSV, for standard output."""
    return _to_csv(frame, None, ",")


def _to_csv(frame: pd.DataFrame, file: BinaryIO | None, separator: str) -> Any:
    frame = _index_as_columns(frame)
    texts = (cell for _, c in frame.items() if c.dtype.kind == "O" for cell in c.unique())
    # A label with a carriage return is quoted only if lines end in one too.
    end = "\r\n" if any(isinstance(cell, str) and "\r" in cell for cell in texts) else "\n"
    return _escape_formulas(frame).to_csv(file, index=False, sep=separator, lineterminator=end)


def _index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    named = any(name is not None for name in frame.index.names)
    return (frame.reset_index(allow_duplicates=True) if named else frame).rename(columns=str)


def _escape_formulas(frame: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe, the spreadsheets' mark of text, before text that looks like a formula."""

    def escape(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    frame = frame.rename(columns=escape)
    for at, (_, column) in enumerate(frame.items()):
        if column.dtype.kind == "O" and any(escape(cell) is not cell for cell in column.unique()):
            frame.isetitem(at, column.astype(object).map(escape))
    return frame


def _workbook(sheets: Iterable[tuple[str, pd.DataFrame]]) -> bytes:
    """A sheet for each table, with a header that stays in view and columns that fit their cells."""
    frames = [(sheet_title(name), _for_a_sheet(_index_as_columns(one))) for name, one in sheets]
    dates = (one for _, frame in frames for _, one in frame.select_dtypes("datetime").items())
    has_clock = any((one > one.dt.normalize()).any() for one in dates)
    book, settings = io.BytesIO(), {"options": {"in_memory": True}}
    form = "yyyy-mm-dd" + " hh:mm:ss" * has_clock
    with pd.ExcelWriter(book, "xlsxwriter", datetime_format=form, engine_kwargs=settings) as writer:
        taken = {"history"}  # Excel keeps this title for itself.
        for at, (title, frame) in enumerate(frames, 1):
            title += f" {at}" * (title.lower() in taken)
            taken.add(title.lower())
            sheet = writer.book.add_worksheet(title)
            # Left to itself the writer takes =..., {=...} and addresses for formulas and links.
            sheet.add_write_handler(str, _write_text)
            frame.to_excel(writer, sheet_name=title, index=False, freeze_panes=(1, 0))
            for position, (name, column) in enumerate(frame.head(1000).items()):
                texts = [name, *([form] if column.dtype.kind in "fM" else map(str, column))]
                sheet.set_column(position, position, min(max(map(len, texts)) + 2, _WIDEST_COLUMN))
    return book.getvalue()


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> int | None:
    return sheet.write_string(row, column, text, *style) if text else None


def _for_a_sheet(frame: pd.DataFrame) -> pd.DataFrame:
    """Check a table's size, and convert the columns that a sheet cannot hold as they are."""
    if len(frame) > _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise InputError(
            f"The table has {len(frame):,} rows and {frame.shape[1]:,} columns, and a sheet holds "
            f"{_SHEET_ROWS:,} and {_SHEET_COLUMNS:,}. Write it as .csv or .parquet."
        )
    for at, (_, column) in enumerate(frame.items()):
        is_long = column.dtype.kind in "iu" and (column.abs() >= 10**15).any()
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            frame.isetitem(at, column.dt.tz_localize(None))
        elif is_long or isinstance(column.dtype, pd.PeriodDtype):
            frame.isetitem(at, as_text(column))  # A sheet keeps only 15 digits of a number.
    return frame
