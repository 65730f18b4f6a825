"""Readers of workbooks, and of Parquet and Feather files."""

from pathlib import Path
from typing import Any

import pandas as pd

from bgre_jax._runtime.limits import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel import limits
from bgre_jax.panel.files import layout
from bgre_jax.panel.files.wide import period_columns
from bgre_jax.panel.messages import listing, optional_module, quoted
from bgre_jax.panel.table.columns import Table
from bgre_jax.panel.table.request import Request


def check_shape(n_rows: int, n_columns: int, name: str) -> None:
    """Refuse a table that is too long, or too large for memory."""
    limits.ROWS.check(n_rows)
    require_memory(8.0 * n_rows * n_columns, f"Reading {name}", limits.FILE_BYTES.remedy)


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
        limits.FILE_BYTES.check(sum(group.total_byte_size for group in groups))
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
