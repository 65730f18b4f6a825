"""Padding arrays to a few sizes, so that panels of nearly one shape share a compiled program."""

from typing import Any

import numpy as np


def padded_size(size: int, least_step: int) -> int:
    """The next of four sizes to each doubling that are at least `least_step` apart."""
    step = max(least_step, 2 ** (size.bit_length() - 3))
    return max(-(-size // step), 1) * int(step)


def pad_to(array: np.ndarray, shape: tuple[int, ...], fill: Any = 0) -> np.ndarray:
    """Extend the last axes of `array` to `shape`, at their ends."""
    kept = array.ndim - len(shape)
    padded = np.full((*array.shape[:kept], *shape), fill, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded
