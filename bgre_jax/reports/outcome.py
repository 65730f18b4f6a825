"""A panel's outcome in its own units."""

import numpy as np

from bgre_jax.panel import Panel

_UNDO = {"log": np.exp, "log1p": np.expm1}
_LEAST_RATIO = 3.0


def name(panel: Panel) -> str:
    """The outcome's name, without any logarithm."""
    return panel.design.formula.columns[0] if panel.transform in _UNDO else panel.outcome


def undone(panel: Panel, values: np.ndarray) -> np.ndarray:
    """Values of the left side, with any logarithm undone."""
    return _UNDO.get(panel.transform or "", np.asarray)(values)


def is_amount(panel: Panel) -> bool:
    """Whether the outcome looks like sales or visits, and not like a rate, a score or an index.

    An amount is never negative, exceeds 1, and is several times larger in some units than in
    others. It is natural to add amounts up, and to give their changes in percent.
    """
    values = undone(panel, panel.y)
    if panel.transform == "other" or np.nanmin(values) < 0 or np.nanmax(values) <= 1:
        return False
    small, large = np.nanquantile(row_means(values), [0.1, 0.9])
    return bool(large >= _LEAST_RATIO * small)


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
