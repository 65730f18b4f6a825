"""Readers of workbooks, and of Parquet, Feather, Stata and SAS files."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax._support.memory import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel import limits
from bgre_jax.panel.files import layout
from bgre_jax.panel.files.wide import period_columns
from bgre_jax.panel.messages import listing, optional_module, quoted
from bgre_jax.panel.table.cells import label_text
from bgre_jax.panel.table.columns import Table
from bgre_jax.panel.table.request import Request


def _check_shape(n_rows: int, n_columns: int, name: str) -> None:
    limits.ROWS.check(n_rows)
    require_memory(8.0 * n_rows * n_columns, f"Reading {name}", limits.FILE_BYTES.remedy)


def read_workbook(path: Path, name: str, request: Request) -> Table:
    """Read the sheet that was asked for, or else the only one with the named columns."""
    calamine = optional_module("python_calamine", "excel", f"Reading {name}")
    with path.open("rb") as stream:
        book = calamine.CalamineWorkbook.from_filelike(stream)
        titles = [m.name for m in book.sheets_metadata if m.typ == calamine.SheetTypeEnum.WorkSheet]
        sheets = {
            title: book.get_sheet_by_name(title) for title in _asked_sheets(titles, name, request)
        }
        heads = {
            title: sheet.to_python(nrows=layout.HEAD_ROWS) or [[]]
            for title, sheet in sheets.items()
        }
        title = _choose_sheet(heads, name, request)
        sheet = sheets[title]
        _check_shape(sheet.height, 4 * sheet.width, name)
        rows = sheet.to_python()
    if not rows:
        raise InputError(
            f"Sheet {quoted(title)} of {name} has no rows. Choose another with sheet=."
        )
    at = layout.find_header(rows, request)
    first = sheet.start[0] + at + 2
    names = pd.Index([label_text(cell) for cell in rows[at]], dtype=object)
    frame = pd.DataFrame(
        rows[at + 1 :], pd.RangeIndex(first, first + len(rows) - at - 1), names, dtype=object
    )
    table = Table(frame, request.options)
    if len(sheets) > 1:
        table.note(
            f"Read sheet {quoted(title)}, the only one of {len(sheets)} with the named columns."
        )
    layout.note_titles(table, rows[:at])
    layout.trim(table, request.keyed_as(names))
    return table


def _asked_sheets(titles: list[str], name: str, request: Request) -> list[str]:
    asked = request.options.sheet
    if asked is None:
        return titles
    if asked in titles:
        return [asked]
    if asked.isdecimal() and int(asked) < len(titles):
        return [titles[int(asked)]]
    raise InputError(
        f"{name} has no sheet {quoted(asked)}. Give sheet= one of {listing(titles, 12)}."
    )


def _choose_sheet(heads: dict[str, list[list[Any]]], name: str, request: Request) -> str:
    from_header = {title: head[layout.find_header(head, request)] for title, head in heads.items()}
    scores = {}
    for title, header in from_header.items():
        fits, named, _ = layout.header_score(header, request)
        cells = list(map(label_text, header))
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
        _check_shape(file.metadata.num_rows, file.metadata.num_columns, name)
        # As floats, long ids with a null among them would lose digits.
        frame = pd.read_parquet(path, to_pandas_kwargs={"integer_object_nulls": True})
        return Table(frame, request.options)


def read_feather(path: Path, name: str, request: Request) -> Table:
    """Read a Feather, or Arrow, file."""
    feather = optional_module("pyarrow.feather", "parquet", f"Reading {name}")
    _check_shape(feather.read_table(path, columns=[0]).num_rows, 1, name)
    return Table(pd.read_feather(path), request.options)


def read_stata(path: Path, name: str, request: Request) -> Table:
    """Read a Stata file, with its date formats as periods and its value labels as text."""
    frame, meta = _read_statistical("read_dta", path, name, disable_datetime_conversion=True)
    table, request = Table(frame, request.options), request.keyed_as(frame.columns)
    for column, form in meta.original_variable_types.items():
        frame[column] = _from_stata_count(frame[column], (form or "").replace("%-", "%"))
    for column in set(request.time) & set(frame.columns):  # Stata's default type is a float.
        if frame[column].dtype.kind == "f" and (frame[column].dropna() % 1 == 0).all():
            frame[column] = frame[column].astype("Int64")
    for column, labels in meta.variable_value_labels.items():
        if column not in request.time and frame[column].dtype.kind in "iuf":
            _apply_value_labels(table, column, labels, partly=column in request.unit)
    return table


def read_sas(path: Path, name: str, request: Request) -> Table:
    """Read a SAS data set."""
    return Table(_read_statistical("read_sas7bdat", path, name)[0], request.options)


def read_sas_transport(path: Path, name: str, request: Request) -> Table:
    """Read a SAS transport file."""
    return Table(_read_statistical("read_xport", path, name)[0], request.options)


def _read_statistical(
    function: str, path: Path, name: str, **options: Any
) -> tuple[pd.DataFrame, Any]:
    read = getattr(optional_module("pyreadstat", "stata", f"Reading {name}"), function)
    meta = read(str(path), metadataonly=True)[1]
    _check_shape(meta.number_rows or 0, meta.number_columns, name)
    frame, meta = read(str(path), **options)
    for column in frame.columns[frame.dtypes == np.dtype(object)]:  # Integers with missing values.
        kind = pd.api.types.infer_dtype(frame[column])
        if kind in ("integer", "integer-na", "mixed-integer-float"):
            frame[column] = frame[column].astype(float)
    return frame.set_axis(frame.index + 1), meta


def _from_stata_count(counts: pd.Series, form: str) -> pd.Series:
    """Stata counts periods from 1960. Its weeks, 52 in every year, stay counts."""
    if counts.dtype.kind not in "iuf":
        return counts
    if form.startswith(("%td", "%d", "%tc", "%tC")):
        unit = "ms" if form.lower().startswith("%tc") else "D"
        return pd.to_datetime(counts, unit=unit, origin="1960-01-01")
    if per_year := {"%tq": 4, "%tm": 12}.get(form[:3]):
        ordinals = counts.fillna(0).to_numpy(np.int64) - 10 * per_year
        periods = pd.PeriodIndex.from_ordinals(ordinals, freq=form[2].upper())
        return pd.Series(periods, counts.index).where(counts.notna())
    if form.startswith("%th"):
        return counts.map(
            lambda half: f"{1960 + half // 2:.0f}h{half % 2 + 1:.0f}", na_action="ignore"
        )
    return counts


def _apply_value_labels(table: Table, column: str, labels: dict[Any, str], partly: bool) -> None:
    """Show a column by its labels. One with only a few, such as 99 for "refused", stays numbers."""
    values = table.frame[column].dropna().unique().tolist()
    if not partly and not all(value in labels for value in values):
        return
    names = {value: label_text(labels.get(value, "")) or label_text(value) for value in values}
    uses = Counter(names.values())
    names = {
        v: text if uses[text] == 1 else f"{text} ({label_text(v)})" for v, text in names.items()
    }
    table.frame[column] = table.frame[column].map(names).astype("str")
    table.codes[column] = {text: float(value) for value, text in names.items()}
