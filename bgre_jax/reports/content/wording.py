"""Names and numbers as people read them."""

import numpy as np
import numpy.typing as npt
import pandas as pd

_MULTIPLES = ((12, "T"), (9, "B"), (6, "M"))
_LEAST_SHORTENED, _MOST_SHORTENED_DECIMALS, _MOST_DECIMALS = 1e7, 4, 9
MINUS = "\N{MINUS SIGN}"


def names(keys: pd.Index | pd.DataFrame) -> list[str]:
    """Each unit's or period's name, from however many columns it has."""
    table = keys.to_frame(index=False) if isinstance(keys, pd.Index) else keys
    columns = [column.astype("string").fillna("(blank)") for _, column in table.items()]
    return [" / ".join(parts) for parts in zip(*columns, strict=True)]


def titles(keys: pd.Index | pd.DataFrame) -> list[str]:
    """Like `names`, but a bare number is preceded by its column's name."""
    table = keys.to_frame(index=False) if isinstance(keys, pd.Index) else keys
    is_number = table.shape[1] == 1 and table.iloc[:, 0].dtype.kind in "iufb"
    return [f"{table.columns[0]} {name}" if is_number else name for name in names(table)]


def decimals(size: npt.ArrayLike, width: npt.ArrayLike = np.nan) -> np.ndarray:
    """The decimals that give three digits to numbers of a size, and two to the width of a range.

    A width that is only rounding counts for nothing.
    """
    size, width = np.abs(size), np.abs(width)
    with np.errstate(divide="ignore", invalid="ignore"):
        width = np.where(width > 1e-12 * size, width, np.nan)
        found = np.array(np.broadcast_arrays(2 - _order(size), 1 - _order(width)))
    return np.nan_to_num(np.fmax.reduce(np.where(np.isinf(found), np.nan, found))).astype(int)


def _order(values: np.ndarray) -> np.ndarray:
    return np.floor(np.log10(values))


def amount(value: float, places: int | None = None, *, signed: bool = False) -> str:
    """A number to some `decimals`, by default its own. Millions are shortened, and NaN is blank.

    ``numbers.js`` writes them alike.
    """
    if not np.isfinite(value):
        return ""
    places = int(decimals(value)) if places is None else places
    size = round(abs(float(value)), max(places, 0))
    power, letter = next((one for one in _MULTIPLES if size >= 10 ** one[0]), (0, ""))
    if places > _MOST_DECIMALS or size >= 1e15:
        text = f"{size:.2e}" if size else "0"
    elif size >= _LEAST_SHORTENED and places + power <= _MOST_SHORTENED_DECIMALS:
        text = f"{size / 10**power:,.{max(places + power, 0)}f}{letter}"
    else:
        is_whole = not size or abs(value - round(value)) <= 1e-14 * size
        text = f"{size:,.{0 if is_whole else max(places, 0)}f}"
    return _sign(value, signed) * (size > 0) + text


def percent(share: float, *, signed: bool = False) -> str:
    """A share, with a decimal if it is under a tenth, or two if it is tiny. NaN is blank."""
    size = abs(100 * share)
    if not np.isfinite(size):
        return ""
    text = f"{size:,.{int(size < 9.95) + int(size < 0.095)}f}" if size >= 0.005 else "0"
    return f"{_sign(share, signed) * (text != '0')}{text}%"


def _sign(value: float, signed: bool) -> str:
    return MINUS if value < 0 else "+" * signed


def chance(probability: float) -> str:
    """A probability from draws, which cannot show that anything is certain."""
    if np.isnan(probability):
        return ""
    return "<1%" if probability < 0.01 else ">99%" if probability > 0.99 else f"{probability:.0%}"
