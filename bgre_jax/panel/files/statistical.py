"""Readers of Stata and SAS files, whose dates are counts from 1960 that a format explains."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel.files.formats import check_shape
from bgre_jax.panel.messages import optional_module, quoted
from bgre_jax.panel.table.cells import as_text, label_text
from bgre_jax.panel.table.columns import Table
from bgre_jax.panel.table.request import Request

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
