"""Writing result tables as CSV, TSV, Parquet or xlsx.

Writes are atomic. A label that looks like a formula is written so that no spreadsheet runs it.
"""

import io
import os
import re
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
            draft.write(_workbook(_index_as_columns(frame)))
        else:
            _to_csv(frame, draft, "\t" if suffix == ".tsv" else ",")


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


def _workbook(frame: pd.DataFrame) -> bytes:
    if len(frame) > _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise InputError(
            f"The table has {len(frame):,} rows and {frame.shape[1]:,} columns, and a sheet holds "
            f"{_SHEET_ROWS:,} and {_SHEET_COLUMNS:,}. Write it as .csv or .parquet."
        )
    for at, (_, column) in enumerate(frame.items()):
        is_long = column.dtype.kind in "iu" and column.abs().max() >= 10**15
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            frame.isetitem(at, column.dt.tz_localize(None))
        elif is_long or isinstance(column.dtype, pd.PeriodDtype):
            frame.isetitem(at, as_text(column))  # A sheet keeps only 15 digits of a number.
    book, settings = io.BytesIO(), {"options": {"in_memory": True}}
    with pd.ExcelWriter(book, engine="xlsxwriter", engine_kwargs=settings) as writer:
        sheet = writer.book.add_worksheet("Sheet1")
        # Left to itself the writer takes =..., {=...} and addresses for formulas and links.
        sheet.add_write_handler(str, lambda to, *cell: to.write_string(*cell) if cell[2] else None)
        frame.to_excel(writer, sheet_name="Sheet1", index=False)
    return book.getvalue()
