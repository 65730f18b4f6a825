"""Helpers for code that runs on NumPy's arrays and on traced ones alike, and for padding.

A fit sets up its model in NumPy, which compiles nothing. A study traces the same code, for panels
in which no value is missing. Padding to a few sizes lets similar panels share a compiled program.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from bgre_jax._runtime.random import Key, fold_in, uniform


def is_traced(*trees: Any) -> bool:
    """Whether any leaf of these pytrees is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if anything here is traced, and otherwise NumPy."""
    return jnp if is_traced(*trees) else np


def as_array(values: Any) -> Any:
    """A NumPy array, unless the values are traced."""
    return namespace(values).asarray(values)


def scalar(value: Any) -> Any:
    """A Python number, unless the value is traced."""
    return value if is_traced(value) else np.asarray(value).item()


def either(condition: Any, value: Any, otherwise: Any) -> Any:
    """The first of two numbers if the condition holds, and else the second."""
    return scalar(namespace(condition, value, otherwise).where(condition, value, otherwise))


def larger(first: Any, second: Any) -> Any:
    """The larger of two numbers."""
    return either(second > first, second, first)


def present(values: Any) -> Any:
    """The values that are not NaN, in one row. Traced values are taken to have none."""
    return values.ravel() if is_traced(values) else values[~np.isnan(values)]


def repeat(count: int, step: Callable[[Any, Any], Any], value: Any) -> Any:
    """Apply ``step(index, value)`` so many times: in a compiled loop, if the value is traced."""
    if is_traced(value):
        return jax.lax.fori_loop(0, count, step, value) if count else value
    for index in range(count):
        value = step(index, value)
    return value


def without_holes(labels: Any, n_components: int) -> Any:
    """Renumber labels below `n_components` as 0, 1, ..., in order, skipping those not in use."""
    xp = namespace(labels)
    is_used = (labels == np.arange(n_components)[:, None]).any(1)
    return (xp.cumsum(is_used) - 1).astype(np.int32)[labels]


class KeyedGenerator:
    """Some methods of NumPy's `Generator`, drawn from a JAX key that may be traced."""

    def __init__(self, key: Key) -> None:
        self._key, self._count = key, 0

    def standard_normal(self, size: int | tuple[int, ...]) -> jax.Array:
        """Standard normal draws."""
        key = jax.random.fold_in(self._key, self._next())  # type: ignore[arg-type]
        return jax.random.normal(key, (size,) if isinstance(size, int) else size)

    def random(self, size: int) -> Any:
        """Uniform draws between 0 and 1."""
        return as_array(uniform(fold_in(self._key, np.array(self._next())), (size,)))

    def permutation(self, size: int) -> Any:
        """A random permutation of ``range(size)``."""
        return self.random(size).argsort()

    def _next(self) -> int:
        self._count += 1
        return self._count


Generator = np.random.Generator | KeyedGenerator


def padded_size(size: int, least_step: int, per_doubling: int = 4) -> int:
    """Round up to a grid of `per_doubling` sizes to each doubling, at least `least_step` apart."""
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
