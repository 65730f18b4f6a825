"""A panel's outcome in its own units."""

import re

import numpy as np

from bgre_jax.panel import Panel

_UNDO = {"log": np.exp, "log1p": np.expm1}
_LEAST_RATIO = 3.0
_WORD = re.compile("[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_AMOUNTS = {
    "count",
    "demand",
    "order",
    "qty",
    "quantity",
    "revenue",
    "sale",
    "total",
    "visit",
    "volume",
}
_RATES = {"average", "avg", "index", "mean", "median", "pct", "per", "percap", "percent", "price"}
_RATES |= {"rate", "ratio", "score", "share", "wage"}
_STOCKS = {"asset", "balance", "debt", "employed", "employee", "employment", "headcount", "listing"}
_STOCKS |= {"inventory", "pop", "population", "stock", "subscriber", "unemployed", "unemployment"}


def name(panel: Panel) -> str:
    """The outcome's name, without any logarithm."""
    return panel.design.formula.columns[0] if panel.transform in _UNDO else panel.outcome


def undone(panel: Panel, values: np.ndarray) -> np.ndarray:
    """Values of the left side, with any logarithm undone."""
    return _UNDO.get(panel.transform or "", np.asarray)(values)


def is_amount(panel: Panel) -> bool:
    """Whether the outcome looks like sales or visits, and not like a rate, a price or a score.

    It is natural to add amounts up, and to give their changes in percent. An amount is never
    negative, and exceeds 1. Beyond that its name decides, or else whether it is several times
    larger in some units than in others. This only chooses between statements that are both true.
    """
    values = undone(panel, panel.y)
    if panel.transform == "other" or np.nanmin(values) < 0 or np.nanmax(values) <= 1:
        return False
    if (words := _words(panel)) & (_RATES | _AMOUNTS):
        return not words & _RATES
    small, large = np.nanquantile(row_means(values), [0.1, 0.9])
    return bool(large >= _LEAST_RATIO * small)


def is_stock(panel: Panel) -> bool:
    """Whether the outcome is named like a level on a date, which is not added up over periods."""
    return bool(_words(panel) & _STOCKS)


def _words(panel: Panel) -> set[str]:
    return {word.lower().removesuffix("s") for word in _WORD.findall(name(panel))}


def row_means(values: np.ndarray) -> np.ndarray:
    """The mean of each row's known values, and NaN for a row with none."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, 1) / (~np.isnan(values)).sum(1)


def column_quantiles(values: np.ndarray, probabilities: list[float]) -> np.ndarray:
    """The quantiles of each column's known values, and NaN for a column with none."""
    found = np.full((len(probabilities), values.shape[1]), np.nan)
    known = ~np.isnan(values).all(0)
    if known.any():
        found[:, known] = np.nanquantile(values[:, known], probabilities, axis=0)
    return found
