"""Robust summaries of NumPy arrays in which NaN marks a missing value."""

from collections.abc import Callable

import numpy as np

Average = Callable[[np.ndarray, int], np.ndarray]


def median(values: np.ndarray, axis: int = 0, empty: float = np.nan) -> np.ndarray:
    """The median of what is not NaN along an axis, or `empty`."""
    if not values.shape[axis]:
        return np.full(np.delete(values.shape, axis), empty)
    ordered, count = np.sort(values, axis), (~np.isnan(values)).sum(axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, axis) for at in ((count - 1) // 2, count // 2))
    return np.where(count > 0, (low + high) / 2, empty).squeeze(axis)


def mean(values: np.ndarray, axis: int = 0, empty: float = np.nan) -> np.ndarray:
    """The mean of what is not NaN along an axis, or `empty`."""
    count = (~np.isnan(values)).sum(axis)
    return np.where(count > 0, np.nansum(values, axis) / np.maximum(count, 1), empty)


def typical_size(values: np.ndarray) -> np.ndarray:
    """The mean absolute value along the first axis, winsorised at 8 times the non-zero median."""
    sizes = np.abs(values)
    return mean(np.minimum(sizes, 8 * median(np.where(sizes > 0, sizes, np.nan), empty=0.0)))


def tamed(values: np.ndarray, limit: float = 4.0) -> np.ndarray:
    """Winsorise along the first axis, at `limit` times the `typical_size` around the median."""
    centre = median(values)
    reach = limit * typical_size(values - centre)
    return np.clip(values, centre - reach, centre + reach)


def last_known(values: np.ndarray) -> np.ndarray:
    """Carry the last observation forward along the first axis."""
    steps = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    return np.take_along_axis(values, np.maximum.accumulate(steps * ~np.isnan(values)), 0)


def filled(values: np.ndarray) -> np.ndarray:
    """Fill (T, n, p) values forwards, then backwards, and then with the median over units."""
    values = last_known(last_known(values)[::-1])[::-1]
    return np.where(np.isnan(values), median(values[-1], empty=0.0), values)


def changes(values: np.ndarray) -> np.ndarray:
    """Each value less the last known one before it along the first axis."""
    return np.concatenate([values[:1] * np.nan, values[1:] - last_known(values)[:-1]])
