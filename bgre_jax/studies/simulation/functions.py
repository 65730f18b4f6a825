"""Calling a user's function for many replications: in one batch, if JAX can trace it."""

import traceback
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np

from bgre_jax._runtime.programs import precision
from bgre_jax._runtime.random import key_words
from bgre_jax.panel.messages import printable


class Key:
    """A random key from whole numbers, which touches no device until a function is given it."""

    def __init__(self, *seeds: int) -> None:
        self.words = key_words(*seeds)


jax.tree_util.register_pytree_node(
    Key, lambda key: ([key.words], None), lambda _, leaves: _as_key(*leaves)
)


class Failure(str):
    """What a call raised, in words.

    Attributes
    ----------
    kind
        The exception's class.
    place
        The file, line and columns of each frame that it passed through.
    """

    kind: type[Exception]
    place: list[tuple[Any, ...]]

    @classmethod
    def of(cls, error: Exception) -> Self:
        """Describe an exception."""
        failure = cls(f"{type(error).__name__}: {printable(error)}")
        failure.kind = type(error)
        frames = traceback.extract_tb(error.__traceback__)
        failure.place = [(one.filename, one.lineno, one.colno, one.end_colno) for one in frames]
        return failure

    def recurs_in(self, result: Any) -> bool:
        """Whether another call raised the same kind of exception in the same place."""
        return isinstance(result, Failure) and (result.kind, result.place) == (
            self.kind,
            self.place,
        )


class Function:
    """A user's function, which runs in float64. Untraced, it gets NumPy arrays of its own."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._batched: dict[Any, Callable[..., Any] | None] = {}

    def __reduce__(self) -> tuple:
        return Function, (self.function,)

    @property
    def is_traced(self) -> bool:
        """Whether `each` has found that JAX can trace it."""
        return bool(self._batched) and all(self._batched.values())

    def one(self, *arguments: Any) -> Any:
        """The result of a plain call, or a `Failure`."""
        leaves, tree = jax.tree.flatten(arguments)
        try:
            with precision():
                return self.function(*jax.tree.unflatten(tree, map(_own, leaves)))
        except Exception as error:
            return Failure.of(error)

    def each(self, calls: Sequence[tuple]) -> list[Any]:
        """The result of each call, or its `Failure`."""
        flat = [jax.tree.flatten(arguments) for arguments in calls]
        kinds = {(tree, *map(_kind, leaves)) for leaves, tree in flat}
        if len(kinds) == 1:
            kind, tree = kinds.pop(), flat[0][1]
            if is_new := kind not in self._batched:
                self._batched[kind] = jax.jit(
                    jax.vmap(lambda *leaves: self.function(*jax.tree.unflatten(tree, leaves)))
                )
            if batched := self._batched[kind]:
                results = _in_one_batch(batched, [leaves for leaves, _ in flat])
                if results and not (is_new and _differ(results[0], self.one(*calls[0]))):
                    return results
                self._batched[kind] = None
        return [self.one(*arguments) for arguments in calls]


def _in_one_batch(batched: Callable[..., Any], calls: list[list[Any]]) -> list[Any] | None:
    """Each call's result, or None if the function cannot be traced."""
    try:
        with precision():
            results = jax.device_get(batched(*map(np.stack, zip(*calls, strict=True))))
    except Exception:
        return None
    leaves, tree = jax.tree.flatten(results)
    return [jax.tree.unflatten(tree, [leaf[at] for leaf in leaves]) for at in range(len(calls))]


def _differ(traced: Any, plain: Any) -> bool:
    """Tracing freezes what is drawn from NumPy, and forgives an index that is out of range."""
    if isinstance(plain, Failure):
        return issubclass(plain.kind, IndexError)
    ours, theirs = map(jax.tree.leaves, (traced, plain))
    return len(ours) != len(theirs) or not all(
        np.shape(one) == np.shape(other) and np.allclose(one, np.asarray(other), 1e-7, 1e-12, True)
        for one, other in zip(ours, theirs, strict=True)
    )


def _own(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _kind(leaf: Any) -> tuple:
    return np.shape(leaf), np.asarray(leaf).dtype


def _as_key(words: Any) -> Any:
    return jax.random.wrap_key_data(jax.numpy.asarray(words), impl="threefry2x32")
