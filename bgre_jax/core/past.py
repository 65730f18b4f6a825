"""The columns made from a unit's own past: one recursion, for fitting and for forecasting."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.programs import precision, program
from bgre_jax.core.memory import WINDOW, Memory, RunningMean
from bgre_jax.core.part import Part

_FADE = 0.65


@jax.tree_util.register_static
@dataclass(frozen=True)
class Past:
    """Which raw columns a model needs: a one, the lags, the regressors, and these parts'."""

    lags: int
    n_regressors: int
    parts: tuple[Part, ...] = ()

    @property
    def n_basic(self) -> int:
        """The number of columns before the parts', which a row cannot do without."""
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
        now = (
            _first_memory(past, jnp.zeros((1, 1)), regressors),
            regressors[:, 0],
            jnp.zeros((), int),
        )
        names.extend(name for part in past.parts for name in part.columns(*now))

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
            first=jnp.where(jnp.isnan(memory.first), outcome, memory.first),
            own={part.name: part.remember(memory, outcome, step) for part in past.parts},
        )
    if past.is_linear:
        return after
    change = outcome - memory.recent[0]
    seen = jnp.stack([outcome, change, jnp.abs(change)])
    return after._replace(
        regressors=jnp.broadcast_to(regressors, memory.regressors.shape),
        overall=memory.overall.add(seen),
        fading=memory.fading.add(seen, _FADE),
    )


@program()
def replay(past: Past, outcome: Values, regressors: Values, steps: Values) -> tuple[Array, Memory]:
    """Run through a panel: give (F, T, N) raw columns, and the memory after the last period.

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
    is_rich, n_units = not past.is_linear, outcome.shape[1]
    return Memory(
        recent=jnp.full((max(past.lags, WINDOW if is_rich else 1), n_units), jnp.nan),
        regressors=jnp.full((past.n_regressors * is_rich, n_units), jnp.nan),
        first=jnp.full(n_units, jnp.nan),
        overall=RunningMean.empty(3 * is_rich, n_units),
        fading=RunningMean.empty(3 * is_rich, n_units),
        own={part.name: part.first_memory(outcome, regressors) for part in past.parts},
    )
