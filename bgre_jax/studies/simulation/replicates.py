"""The simulated panels of a study: seeding, drawing and validating them.

A panel depends only on the study's seed, its design and its index. A user's simulators, estimators
and metrics are all called through `Function`, which vectorises those that JAX can trace.
"""

import dataclasses
import functools
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from bgre_jax._runtime.programs import precision
from bgre_jax._runtime.random import key_words
from bgre_jax._runtime.tracing import is_traced, namespace
from bgre_jax.errors import InputError
from bgre_jax.models.series import Series
from bgre_jax.panel.messages import printable, quoted
from bgre_jax.studies.simulation.designs import BuiltIn, Simulation
from bgre_jax.studies.specifications import digest

_DATA, _FITS = 1, 2  # The last word of a seed, which keeps simulating and fitting independent.


class Replicate(NamedTuple):
    """A validated `Simulation` of N units and T periods, the last of which is held out.

    The true `groups`, `effects`, `rho` and `slopes` are None where the design did not give them.
    """

    y: Any
    """(N, T) Outcomes."""
    x: Any
    """(N, T, p) Regressors."""
    groups: Any = None
    """(N,) Numbered from 0, in the order of their labels."""
    effects: Any = None
    """(N, T) Intercepts."""
    rho: Any = None
    slopes: Any = None
    """(p,) Averaged over the units."""
    seed: tuple[int, ...] = ()
    """The seed for fitting this panel."""
    truth: Any = None
    """The `Simulation` in its original shapes and labels, for a user's metrics."""

    @property
    def short_seed(self) -> int:
        """The seed as one integer, for code that cannot take a tuple."""
        return int(key_words(*self.seed)[0])

    @property
    def is_complete(self) -> bool:
        """Whether no value is missing."""
        return not (np.isnan(self.y).any() or np.isnan(self.x).any())

    def fitted(self) -> Series:
        """The data that a model is fitted to: all periods but the last."""
        return Series(self.y[:, :-1], self.x[:, :-1], np.arange(self.y.shape[1] - 1))

    def sample(self) -> Simulation:
        """The input of a user's estimator, without the last outcomes or any true parameter."""
        return Simulation(self.y[:, :-1], self.truth.x)

    def fingerprint(self) -> str:
        """A digest of the data and the true parameters, by which a folder detects a change."""
        parts = (np.asarray(part, float) for part in self[:-2] if part is not None)
        return digest(b"".join(repr(part.shape).encode() + part.tobytes() for part in parts))


@dataclasses.dataclass(frozen=True)
class Source:
    """A design, with the `identity` that seeds its panels.

    A built-in design's identity is its parameters, so that studies which share the design share
    its panels. A user's simulator is identified by its label.
    """

    identity: str
    simulator: Callable[[jax.Array], Simulation] = dataclasses.field(compare=False)

    @classmethod
    def of(cls, design: BuiltIn) -> "Source":
        """The source of a built-in design."""
        return cls(repr(dataclasses.astuple(design)), design)  # type: ignore[call-overload]

    @property
    def is_traced(self) -> bool:
        """Whether JAX can trace the design, so that its panels share a shape. `draw` one first."""
        return isinstance(self.simulator, BuiltIn) or self._function.is_traced

    def draw(self, seed: int, index: int, *, compiled: bool = True) -> Replicate | str:
        """Simulate one replication's panel, or return the reason why it is unusable.

        Each is drawn alone, so that not even its rounding depends on the batch that it is in.
        """
        words = (seed, self._number, index)
        if isinstance(self.simulator, BuiltIn):
            simulation = self.simulator.draw(np.random.default_rng(key_words(*words, _DATA)))
        else:
            key = Key(*words, _DATA)
            simulation = self._function.each([(key,)])[0] if compiled else self._function.one(key)
            if isinstance(simulation, Failure):
                return f"The simulator raised {simulation}"
        replicate = checked(simulation, self.identity)._replace(seed=(*words, _FITS))
        if np.isinf(replicate.y).any() or np.isinf(replicate.x).any():
            return "The simulated panel has infinite values."
        if np.isnan(replicate.y[:, -1]).all() or np.isnan(replicate.y[:, :-1]).all():
            return "The simulated panel has no outcomes to fit, or none to forecast."
        return replicate

    @functools.cached_property
    def _number(self) -> int:
        return int(digest(self.identity.encode()), 16)

    @functools.cached_property
    def _function(self) -> "Function":
        return Function(self.simulator)


def checked(simulation: Any, label: str) -> Replicate:
    """Validate a design's result, whose arrays may be traced. Any error names the design."""
    try:
        return _checked(simulation)
    except InputError as error:
        raise InputError(f"The design {quoted(label)} {error}") from None


def _checked(simulation: Any) -> Replicate:
    if not isinstance(simulation, Simulation):
        raise InputError(f"returned a {type(simulation).__name__}. Return bg.Simulation(y).")
    names = "y", "x", "effects", "rho", "slopes"
    given = {name: as_numbers(getattr(simulation, name), name) for name in names}
    y, x, effects, rho, slopes = given.values()
    if np.ndim(y) != 2 or len(y) < 2 or y.shape[1] < 3:
        raise InputError(
            f"gave y of shape {np.shape(y)}. Give at least 2 units (rows) by 3 periods (columns)."
        )
    x = np.zeros((*y.shape, 0)) if x is None else x
    if x.shape[:2] != y.shape or x.ndim > 3:
        raise InputError(
            f"gave x of shape {x.shape}. Give it y's shape {y.shape}, or a third axis."
        )
    x = x if x.ndim == 3 else x[..., None]
    groups = labels = simulation.groups
    if labels is not None:
        labels = namespace(labels).asarray(labels)
        if labels.shape != y.shape[:1] or (not is_traced(labels) and pd.isna(labels).any()):
            raise InputError(f"must give groups a label for each of its {len(y)} units.")
        groups = None if is_traced(labels) else pd.factorize(labels, sort=True)[0]
    if effects is not None:
        if effects.shape not in (y.shape[:1], y.shape):
            raise InputError(
                f"gave effects of shape {effects.shape}. Give one a unit, or y's shape {y.shape}."
            )
        effects = namespace(effects).broadcast_to(effects.reshape(len(y), -1), y.shape)
    if rho is not None and (rho.ndim or not (is_traced(rho) or np.isfinite(rho))):
        raise InputError("must give rho as one finite number.")
    if slopes is not None:
        slopes = mean_slopes(slopes, x)
    return Replicate(y, x, groups, effects, rho, slopes, truth=Simulation(groups=labels, **given))


def mean_slopes(slopes: Any, x: Any) -> Any:
    """(p,) Check slopes that are given by regressor or also by unit, and average over units."""
    n_units, _, count = x.shape
    shapes = [(count,), (n_units, count), *[(), (n_units,)] * (count == 1)]
    if not count or slopes.shape not in shapes:
        raise InputError(
            f"gave slopes of shape {slopes.shape}, and x has {count} regressor(s). Give a slope "
            "for each, or a row of them for each unit."
        )
    return slopes.reshape(-1, count).mean(0)


def as_numbers(values: Any, name: str) -> Any:
    """Copy a field of a user's result as floats, or pass None through."""
    try:
        return None if values is None else namespace(values).array(values, float)[()]
    except (TypeError, ValueError):
        raise InputError(f"must give {name} as an array of numbers.") from None


# Calling a user's simulator, estimator or metric.


class Key:
    """Seed words that touch no device until, unflattened as a pytree, they become a JAX key."""

    def __init__(self, *seeds: int) -> None:
        self.words = key_words(*seeds)


jax.tree_util.register_pytree_node(
    Key,
    lambda key: ([key.words], None),
    lambda _, words: jax.random.wrap_key_data(jax.numpy.asarray(*words), impl="threefry2x32"),
)


class Failure(str):
    """An exception's message, with its class and the source positions in its traceback."""

    kind: type[Exception]
    place: list[tuple[Any, ...]]

    @classmethod
    def of(cls, error: Exception) -> Self:
        """Record an exception."""
        failure = cls(f"{type(error).__name__}: {printable(error)}")
        failure.kind = type(error)
        frames = traceback.extract_tb(error.__traceback__)
        failure.place = [(one.filename, one.lineno, one.colno, one.end_colno) for one in frames]
        return failure

    def recurs_in(self, other: Any) -> bool:
        """Whether another call raised the same kind of exception in the same place."""
        return isinstance(other, Failure) and (other.kind, other.place) == (self.kind, self.place)


class Function:
    """A user's function, run in float64, whose exceptions are returned as a `Failure`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._batched: dict[Any, Callable[..., Any] | None] = {}

    def __reduce__(self) -> tuple:
        return Function, (self.function,)  # Compiled functions are not pickled.

    @property
    def is_traced(self) -> bool:
        """Whether `each` has found that JAX can trace it."""
        return bool(self._batched) and all(self._batched.values())

    def one(self, *arguments: Any) -> Any:
        """Call the function uncompiled, on copies of any NumPy arrays, which it may modify."""
        leaves, tree = jax.tree.flatten(arguments)
        copies = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
        try:
            with precision():
                return self.function(*jax.tree.unflatten(tree, copies))
        except Exception as error:
            return Failure.of(error)

    def each(self, calls: Sequence[tuple]) -> list[Any]:
        """Make several calls, under one `jax.vmap` if their shapes agree and JAX can trace them.

        The first vectorised result is checked against a plain call. If tracing fails or changes
        the result, calls of those shapes are made one by one from then on.
        """
        flat = [jax.tree.flatten(arguments) for arguments in calls]
        kinds = {(tree, *[(np.shape(x), np.asarray(x).dtype) for x in xs]) for xs, tree in flat}
        if len(kinds) == 1:
            kind, tree = kinds.pop(), flat[0][1]
            if is_new := kind not in self._batched:
                self._batched[kind] = jax.jit(
                    jax.vmap(lambda *leaves: self.function(*jax.tree.unflatten(tree, leaves)))
                )
            if batched := self._batched[kind]:
                results = _in_one_batch(batched, [leaves for leaves, _ in flat])
                if results and not (is_new and _disagree(results[0], self.one(*calls[0]))):
                    return results
                self._batched[kind] = None
        return [self.one(*arguments) for arguments in calls]


def _in_one_batch(batched: Callable[..., Any], calls: list[list[Any]]) -> list[Any] | None:
    """Stack the calls' arguments and unstack their results. Return None if tracing fails."""
    try:
        with precision():
            results = jax.device_get(batched(*map(np.stack, zip(*calls, strict=True))))
    except Exception:
        return None
    leaves, tree = jax.tree.flatten(results)
    return [jax.tree.unflatten(tree, [leaf[at] for leaf in leaves]) for at in range(len(calls))]


def _disagree(traced: Any, plain: Any) -> bool:
    """Whether tracing changed a result, by freezing NumPy's draws or clamping a bad index."""
    if isinstance(plain, Failure):
        return issubclass(plain.kind, IndexError)
    ours, theirs = map(jax.tree.leaves, (traced, plain))
    return len(ours) != len(theirs) or not all(
        np.shape(one) == np.shape(other) and np.allclose(one, np.asarray(other), 1e-7, 1e-12, True)
        for one, other in zip(ours, theirs, strict=True)
    )
