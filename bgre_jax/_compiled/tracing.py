"""Writing one function for NumPy's arrays and for traced ones.

A fit sets up its model in NumPy, which compiles nothing. A study traces the same code.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(*trees: Any) -> bool:
    """Whether any array in these has no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if anything here is traced, and otherwise NumPy."""
    return jnp if is_traced(*trees) else np


class KeyedGenerator:
    """Some methods of NumPy's `Generator`, drawn from a JAX key that may be traced."""

    def __init__(self, key: jax.Array) -> None:
        self._key, self._count = key, 0

    def standard_normal(self, size: int | tuple[int, ...]) -> jax.Array:
        """See NumPy."""
        return jax.random.normal(self._next(), (size,) if isinstance(size, int) else size)

    def _next(self) -> jax.Array:
        self._count += 1
        return jax.random.fold_in(self._key, self._count)


Generator = np.random.Generator | KeyedGenerator
