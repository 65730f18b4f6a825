"""The distinct cells of a column, and the text by which cells are matched."""

import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

_INVISIBLE = str.maketrans("\u00a0\u202f", "  ", "\u200b\ufeff")


def factorize(values: Any) -> tuple[np.ndarray, Any]:
    """`pandas.factorize`. pandas 2 ends each text at a NUL, unless some value is not text."""
    if values.dtype != object:
        return pd.factorize(values)
    codes, cells = pd.factorize(np.append(np.asarray(values), np.array([None])))
    return codes[:-1], cells if isinstance(values, np.ndarray) else pd.Index(cells, dtype=object)


def distinct(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each cell's position (-1 if null) among the column's values, which are of a plain type."""
    try:
        codes, cells = factorize(column)
    except (TypeError, NotImplementedError):  # Lists and other cells without a hash.
        texts = [label_text(cell) or None for cell in column]
        codes, cells = factorize(pd.Index(texts, dtype=object))
    if isinstance(cells, pd.CategoricalIndex):
        cells = cells.categories.take(cells.codes)
    if pd.api.types.is_numeric_dtype(cells) and hasattr(cells.dtype, "numpy_dtype"):
        cells = pd.Index(cells.to_numpy(cells.dtype.numpy_dtype))
    elif isinstance(cells.dtype, pd.ArrowDtype):
        cells = pd.Index(cells.tolist())
    return codes, cells


def by_code(values: np.ndarray, codes: np.ndarray, absent: Any) -> np.ndarray:
    """``values[codes]``, with `absent` where a code is -1."""
    return np.append(values, np.array([absent], values.dtype))[codes]


def as_text(values: pd.Categorical | pd.Series) -> pd.Series:
    """Labels in pandas' default type for text. Missing ones stay so, also before pandas 3."""
    column = pd.Series(values)
    return column.astype(object).astype("str").where(column.notna())


def is_text(values: pd.Index) -> bool:
    """Whether the values are all text, in whichever type pandas holds it."""
    return values.inferred_type == "string"


def label_text(cell: object) -> str:
    """The text by which a name, id or category is matched: 7, 7.0 and " 7" are all ``7``."""
    if isinstance(cell, str):
        if cell.isascii():
            return cell.strip()
        return unicodedata.normalize("NFC", cell.translate(_INVISIBLE).strip())
    if isinstance(cell, bytes):
        return label_text(cell.decode(errors="replace"))
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, Decimal) and cell.is_nan():
        return ""
    if isinstance(cell, float | np.floating | Decimal):
        number = float(cell)
        if number.is_integer() and abs(number) < 1e30:
            return str(int(cell))
        return "" if np.isnan(number) else str(number)
    return str(cell)
