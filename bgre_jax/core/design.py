"""The design matrix: how a panel becomes the regression's columns.

There are two stages, and fitting and forecasting share both. First a recursion over the periods
makes raw columns from each unit's past (`raw_columns`, `remember` and `replay`). Then a `Design`
selects, clips, centres and scales them, with the constants that were found in the fitted data.
"""

import functools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.programs import LIGHT_COMPILATION, precision, program
from bgre_jax._runtime.tracing import namespace
from bgre_jax.core.data import Data
from bgre_jax.core.link import Link
from bgre_jax.core.state import ABSENT
from bgre_jax.core.terms import WINDOW, Memory, RunningMean, Term

_FADE = 0.65
"""The discount a period of the exponentially weighted means in `Memory`."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Past:
    """The raw columns of a model: a constant, the lags, the regressors, and the parts' own."""

    lags: int
    n_regressors: int
    parts: tuple[Any, ...] = ()

    @property
    def n_basic(self) -> int:
        """The number of columns before the parts'. A row that lacks any of them is not used."""
        return 1 + self.lags + self.n_regressors

    @property
    def names(self) -> tuple[str, ...]:
        """The raw columns' names, in order."""
        return _names(self)

    @property
    def is_linear(self) -> bool:
        """Whether the outcome depends on its past only through its lags."""
        return all(part.is_linear for part in self.parts)

    @property
    def overlaps_lags(self) -> bool:
        """Whether other columns can stand in for the lags."""
        return any(part.overlaps_lags for part in self.parts)


@functools.cache
def _names(past: Past) -> tuple[str, ...]:
    names = ["one", *(f"lag {at + 1}" for at in range(past.lags))]
    names += [f"regressor {at + 1}" for at in range(past.n_regressors)]

    def collect() -> None:
        regressors = jnp.zeros((past.n_regressors, 1, 1))
        memory = _first_memory(past, jnp.zeros((1, 1)), regressors)
        for part in past.parts:
            names.extend(part.columns(memory, regressors[:, 0], jnp.zeros((), int)))

    if past.parts:
        with precision():
            jax.eval_shape(collect)
    return tuple(names)


def raw_columns(memory: Memory, regressors: Array, step: Array, past: Past) -> Array:
    """(F, ...) A period's columns, in the order of `Past.names`."""
    shape = memory.first.shape
    regressors = jnp.broadcast_to(regressors, (len(regressors), *shape))
    others = [
        jnp.broadcast_to(column, (1, *shape))
        for part in past.parts
        for column in part.columns(memory, regressors, step).values()
    ]
    return jnp.concatenate([jnp.ones((1, *shape)), memory.recent[: past.lags], regressors, *others])


def remember(memory: Memory, outcome: Array, regressors: Array, step: Array, past: Past) -> Memory:
    """The memory one calendar step later, after this period's outcome, which may be NaN."""
    after = memory._replace(recent=jnp.concatenate([outcome[None], memory.recent[:-1]]))
    if past.parts:
        after = after._replace(
            regressors=jnp.broadcast_to(regressors, memory.regressors.shape),
            first=jnp.where(jnp.isnan(memory.first), outcome, memory.first),
            own={part.name: part.remember(memory, outcome, step) for part in past.parts},
        )
    if past.is_linear:
        return after
    change = outcome - memory.recent[0]
    seen = jnp.stack([outcome, change, jnp.abs(change)])
    return after._replace(overall=memory.overall.add(seen), fading=memory.fading.add(seen, _FADE))


@program(cpu_options=LIGHT_COMPILATION)
def replay(past: Past, outcome: Values, regressors: Values, steps: Values) -> tuple[Array, Memory]:
    """Run the recursion over a panel. Return the (F, T, N) raw columns and the final memory.

    `outcome` is (T, N), `regressors` is (p, T, N), and `steps` are the periods' calendar steps.
    """

    def visit(memory: Memory, period: tuple[Array, ...]) -> tuple[Memory, Array]:
        value, regressors, step, missed = period
        shifted = jnp.arange(len(memory.recent)) - missed
        memory = memory._replace(
            recent=jnp.where((shifted >= 0)[:, None], memory.recent[shifted.clip(0)], jnp.nan),
            regressors=jnp.where(missed > 0, jnp.nan, memory.regressors),
        )
        columns = raw_columns(memory, regressors, step, past)
        return remember(memory, value, regressors, step, past), columns

    periods = outcome, regressors.swapaxes(0, 1), steps, jnp.diff(steps, prepend=steps[0] - 1) - 1
    first = _first_memory(past, jnp.asarray(outcome), jnp.asarray(regressors))
    memory, columns = jax.lax.scan(visit, first, tuple(map(jnp.asarray, periods)))
    return columns.swapaxes(0, 1), memory


def _first_memory(past: Past, outcome: Array, regressors: Array) -> Memory:
    is_nonlinear, n_units = not past.is_linear, outcome.shape[1]
    return Memory(
        recent=jnp.full((max(past.lags, WINDOW if is_nonlinear else 1), n_units), jnp.nan),
        regressors=jnp.full((past.n_regressors * bool(past.parts), n_units), jnp.nan),
        first=jnp.full(n_units, jnp.nan),
        overall=RunningMean.empty(3 * is_nonlinear, n_units),
        fading=RunningMean.empty(3 * is_nonlinear, n_units),
        own={part.name: part.first_memory(outcome, regressors) for part in past.parts},
    )


_INFINITE_END = 1e12
"""A finite stand-in for an interval's infinite end, which would make gradients NaN."""


class Columns(NamedTuple):
    """Columns ``(clip(raw[source], low, high) - centre) / scale``, and 0 where that is unknown.

    `centre` is (C, T), by fitted period, and the other fields are (C,).
    """

    source: np.ndarray
    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def stack(cls, terms: Sequence[Term], past: Past, n_periods: int) -> Self:
        """The columns of some terms."""
        positions = {name: at for at, name in enumerate(past.names)}
        xp = namespace([(term.centre, term.scale) for term in terms])
        centres = [xp.broadcast_to(term.centre, n_periods) for term in terms]
        return cls(
            source=np.array([positions[term.source] for term in terms], np.int32),
            low=np.array([term.low for term in terms], float),
            high=np.array([term.high for term in terms], float),
            centre=xp.array(centres, float).reshape(len(terms), n_periods),
            scale=xp.array([term.scale for term in terms], float),
        )

    def of(self, raw: Values, period: np.ndarray | int = -1) -> Values:
        """(C, ...) Compute the columns from (F, ...) raw ones, in NumPy or JAX.

        `period` is one fitted period, by default the last, or one for each row of (F, R, N).
        """
        xp: Any = raw.__array_namespace__() if namespace(self) is np else jnp

        def aligned(values: np.ndarray) -> np.ndarray:
            return values.reshape(values.shape + (1,) * (raw.ndim - values.ndim))

        values = xp.clip(raw[self.source], aligned(self.low), aligned(self.high))
        values = (values - aligned(self.centre[:, period])) / aligned(self.scale)
        return xp.where(xp.isnan(values), 0.0, values)

    def names(self, past: Past, regressors: Sequence[str]) -> list[str]:
        """The columns' names in a summary, given the names of the formula's regressors."""
        result, knots = [], Counter[int]()
        for at, (source, high) in enumerate(zip(self.source, self.high, strict=True)):
            is_level = 0 < source <= past.lags and np.isfinite(high)
            name = re.sub(
                r"regressor (\d+)(?=\)?$)", lambda n: regressors[int(n[1]) - 1], past.names[source]
            )
            if is_level or source in self.source[:at]:
                knots[source] += 1
                name = f"{'level' if is_level else name}, bend {knots[source]}"
            result.append(name)
        return result


class Design(NamedTuple):
    """How a model's columns are made from a panel, with all that was learned from the data.

    Raw columns are made of ``(y - location) / scale``, and the regression's outcome is that less
    the (T,) `centre`. `steps` are the calendar steps of the T fitted periods. With a `link`, the
    columns' y is `Link.as_lag`, and the regression's outcome is latent.
    """

    past: Past
    location: np.ndarray
    scale: np.ndarray
    centre: np.ndarray
    steps: np.ndarray
    grouped: Columns
    common: Columns
    unit: Columns
    own: dict[str, Columns]
    link: Link | None = None

    def recorded(self, y: Values, periods: np.ndarray) -> tuple[Values, Values]:
        """The ``outcome`` and ``limits`` of `Data`, for (R, N) outcomes in some fitted periods."""
        latent = y if self.link is None else self.link.latent(y)
        outcome = (latent - self.location) / self.scale - self.centre[periods, None]
        if self.link is None:
            return outcome, ABSENT
        xp = namespace(y)
        if self.link.is_count:
            return outcome, xp.where(self.link.is_atom(y), xp.stack([y - self.link.low, latent]), 0)
        limits = xp.clip(
            (xp.stack(self.link.interval(y)) - latent) / self.scale, -_INFINITE_END, _INFINITE_END
        )
        return outcome, xp.where(self.link.is_atom(y), limits, 0.0)

    def observe(self, outcome: Values) -> Values:
        """Convert the regression's (T, N) outcomes to observed ones, in the data's units."""
        latent = self.location + self.scale * (self.centre[:, None] + outcome)
        return latent if self.link is None else self.link.observe(latent)

    def map(self, change: Callable[[Columns], Any]) -> dict[str, Any]:
        """Apply a function to each scope's `Columns`, and return the results by field name."""
        scopes = {name: change(getattr(self, name)) for name in ("grouped", "common", "unit")}
        return scopes | {"own": {name: change(columns) for name, columns in self.own.items()}}

    def columns(self, raw: Values, period: np.ndarray | int = -1) -> Data:
        """Compute the columns of every scope from the raw ones, as `Columns.of` does."""
        return Data(**self.map(lambda columns: columns.of(raw, period)))

    def at_last_period(self) -> "Design":
        """The design of the last fitted period alone."""
        scopes = self.map(lambda columns: columns._replace(centre=columns.centre[:, -1:]))
        return self._replace(centre=self.centre[-1:], steps=self.steps[-1:], **scopes)
