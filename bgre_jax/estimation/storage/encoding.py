"""Nested values as JSON beside flat arrays, and back.

Every value that JSON lacks becomes a pair ``[tag, content]``. Decoding builds only the types
listed here and in `records`, so nothing in a file is ever run.
"""

import contextlib
import datetime
import decimal
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.estimation.storage import records

_LABELS: dict[str, tuple[Any, Callable[[Any], Any], Callable[..., Any]]] = {
    "missing": ((type(pd.NA), type(pd.NaT)), lambda _: (), lambda: None),
    "timestamp": (
        (datetime.datetime, np.datetime64),
        lambda moment: _timestamp_parts(pd.Timestamp(moment)),
        lambda text, zone: pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text),
    ),
    "date": (datetime.date, lambda day: (day.isoformat(),), datetime.date.fromisoformat),
    "duration": (
        (datetime.timedelta, np.timedelta64),
        lambda length: (pd.Timedelta(length).value,),
        pd.Timedelta,
    ),
    "period": (
        pd.Period,
        lambda period: (period.ordinal, period.freqstr),
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": (pd.Interval, lambda span: (span.left, span.right, span.closed), pd.Interval),
    "decimal": (decimal.Decimal, lambda number: (str(number),), decimal.Decimal),
    "path": (os.PathLike, lambda path: (os.fsdecode(path),), Path),
}
"""By tag: the types of some labels, how one is taken apart, and how it is made of the parts."""


class Encoder:
    """Turns values into JSON, and collects their arrays by type of number."""

    def __init__(self) -> None:
        self.arrays: dict[str, list[np.ndarray]] = {}
        self._lengths: dict[str, int] = {}

    def encode(self, value: Any) -> Any:
        """The JSON of a value. A label of an unknown type is kept as its text."""
        if value is None or type(value) in (bool, int, float, str):
            return value
        if record := records.take_apart(value):
            return [record[0], {name: self.encode(entry) for name, entry in record[1].items()}]
        if isinstance(value, Mapping):
            return ["dict", {name: self.encode(entry) for name, entry in value.items()}]
        if isinstance(value, tuple | list):
            return ["tuple" if isinstance(value, tuple) else "list", [*map(self.encode, value)]]
        if isinstance(value, pd.Series | pd.DataFrame):
            return ["table", self.encode(_table_parts(value))]
        for tag, (types, take_apart, _) in _LABELS.items():
            if isinstance(value, types):
                return [tag, [*map(self.encode, take_apart(value))]]
        if hasattr(value, "dtype") and value.dtype.kind in "biuf":
            return ["number" if isinstance(value, np.generic) else "array", self._place(value)]
        return str(value)

    def _place(self, value: Any) -> list[Any]:
        array = np.asarray(value)
        kind = "uint8" if array.dtype == bool else array.dtype.name
        start = self._lengths.get(kind, 0)
        if array.size:
            self.arrays.setdefault(kind, []).append(array.astype(kind, copy=False).ravel())
            self._lengths[kind] = start + array.size
        return [array.dtype.name, start, list(array.shape)]


def decode(code: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The value that `Encoder.encode` described, given its joined arrays."""
    if not isinstance(code, list):
        return code
    tag, content = code
    if tag in ("array", "number"):
        array = _array(arrays, *content)
        return array[()] if tag == "number" else array
    if tag == "table":
        return _table(**decode(content, arrays))
    if isinstance(content, dict):
        fields = {name: decode(entry, arrays) for name, entry in content.items()}
        return fields if tag == "dict" else records.build(tag, fields)
    parts = [decode(entry, arrays) for entry in content]
    if tag in _LABELS:
        return _LABELS[tag][2](*parts)
    return {"list": list, "tuple": tuple}[tag](parts)


def _array(arrays: Mapping[str, np.ndarray], kind: str, start: int, shape: list[int]) -> np.ndarray:
    if not (size := math.prod(shape)):
        return np.zeros(shape, kind)
    values = arrays["uint8" if kind == "bool" else kind][start : start + size]
    return values.astype(kind, copy=False).reshape(shape)


def _timestamp_parts(moment: pd.Timestamp) -> tuple[str, str | None]:
    """The text holds the offset, so a zone without a name loses nothing."""
    return moment.isoformat(), getattr(moment.tz, "key", None)


def _table_parts(table: pd.Series | pd.DataFrame) -> dict[str, Any]:
    is_series = isinstance(table, pd.Series)
    columns = [(table.name, table)] if is_series else table.items()
    levels = map(table.index.get_level_values, range(table.index.nlevels))
    return {
        "is_series": is_series,
        "index": [(level.name, _column_parts(level.array)) for level in levels],
        "columns": [(name, _column_parts(column.array)) for name, column in columns],
    }


def _table(is_series: bool, index: list, columns: list) -> pd.Series | pd.DataFrame:
    levels = [pd.Index(_column(*parts)).rename(name) for name, parts in index]
    rows = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    series = [_column(*parts).rename(name) for name, parts in columns]
    if is_series:
        return series[0].set_axis(rows)
    names = [name for name, _ in columns]
    return pd.concat(series, axis=1).set_axis(names, axis=1).set_axis(rows)


def _column_parts(column: Any) -> tuple[str, Any]:
    if isinstance(column, pd.Categorical):
        return "category", (column.codes, _column_parts(column.categories.array), column.ordered)
    if isinstance(column, pd.arrays.NumpyExtensionArray) and column.dtype.kind in "biuf":
        return str(column.dtype), column.to_numpy()
    with contextlib.suppress(TypeError, NotImplementedError):
        return str(pd.api.types.pandas_dtype(str(column.dtype))), column.tolist()
    return "object", column.tolist()


def _column(dtype: str, values: Any) -> pd.Series:
    if dtype != "category":
        return pd.Series(values, dtype=dtype)
    codes, categories, ordered = values
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(_column(*categories)), ordered))
