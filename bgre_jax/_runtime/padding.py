"""Padding arrays to a few sizes, so that panels of nearly one shape share a compiled program."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bgre_jax._runtime.tracing import as_array, is_traced, namespace


def padded_size(size: int, least_step: int, per_doubling: int = 4) -> int:
    """The next of some sizes to each doubling that are at least `least_step` apart."""
    step = max(least_step, power_of_two_below(size) // per_doubling)
    return max(-(-size // step), 1) * step


def power_of_two_above(size: int) -> int:
    """The least power of two that is at least `size`, which is positive."""
    return 1 << int(size - 1).bit_length()


def power_of_two_below(size: int) -> int:
    """The greatest power of two that is at most `size`, or 1 if there is none."""
    return 1 << (max(int(size), 1).bit_length() - 1)


def pad_to(array: ArrayLike, shape: tuple[int, ...], fill: Any = 0) -> np.ndarray:
    """Extend the last axes of `array`, which may be traced, to `shape` at their ends."""
    values = as_array(array)
    kept = values.ndim - len(shape)
    padded = namespace(values).full((*values.shape[:kept], *shape), fill, values.dtype)
    own = tuple(map(slice, values.shape))
    if is_traced(values):
        return padded.at[own].set(values)
    padded[own] = values
    return padded
