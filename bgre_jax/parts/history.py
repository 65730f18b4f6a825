"""Optional regressors made from a unit's own past: nonlinear dynamics and seasonality.

There are many and most do not matter, so each has a Cauchy shrinkage prior. Each is clipped to its
fitted range, so that simulated paths cannot explode.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from bgre_jax.core.data import Spread
from bgre_jax.core.part import Part
from bgre_jax.core.terms import (
    WINDOW,
    Coefficient,
    Context,
    Memory,
    RunningMean,
    Term,
    distinct,
    log_size,
)

SHRUNKEN = Coefficient(Spread.cauchy(0.015))
"""The Cauchy shrinkage prior of an optional regressor."""

_TYPICAL_CHANGE = 0.55
_LINEAR = (
    "change",
    "previous change",
    "distance to mean",
    "distance to median",
    "mean change",
    "distance to recent mean",
    "recent change",
)
_NONLINEAR = (
    "log recent size",
    "change if restless",
    "distance to mean if restless",
    "damped change",
    "damped distance to median",
)


@dataclass(frozen=True)
class History(Part):
    """Features of the past: changes, distances to running means, and the regressors' changes.

    The linear features also get a hinge at their median, and the last outcome at its quartiles.
    "Restless" features are multiplied by a number from 0 to 1 that rises with recent volatility.
    """

    overlaps_lags = True

    def columns(self, memory: Memory, regressors: Array, step: Array) -> dict[str, Array]:
        last, before, earlier = memory.recent[:3]
        mean, mean_change, _ = memory.overall.value
        recent_mean, recent_change, recent_size = memory.fading.value
        change, to_median = last - before, last - _median(memory.recent[:WINDOW])
        restless = recent_size / (recent_size + _TYPICAL_CHANGE)
        values = [change, before - earlier, last - mean, to_median, mean_change]
        values += [last - recent_mean, recent_change]
        values += [log_size(recent_size), change * restless, (last - mean) * restless]
        values += [jnp.tanh(change / _TYPICAL_CHANGE), jnp.tanh(to_median / _TYPICAL_CHANGE)]
        changes = enumerate(regressors - memory.regressors, 1)
        return dict(zip(_LINEAR + _NONLINEAR, values, strict=True)) | {
            f"change in regressor {number}": values for number, values in changes
        }

    def terms(self, context: Context) -> dict[str, list[Term]]:
        terms = [one for name in _LINEAR + _NONLINEAR for one in context.bounded(name, SHRUNKEN)]
        for name in context.raw:
            if name.startswith("change in regressor"):
                terms += context.bounded(name, SHRUNKEN, usual_size=0.0)
        knots = [*((name, 0.5) for name in _LINEAR), *(("lag 1", q) for q in (0.25, 0.5, 0.75))]
        for name, knot in knots:
            terms += [term._replace(rank=1) for term in context.bounded(name, SHRUNKEN, knot)]
        return {"common": distinct(terms)}


def _median(values: Array) -> Array:
    """The median of the known values along a short first axis, by ranks rather than sorting."""
    count = (~jnp.isnan(values)).sum(0)
    below = (values[:, None] < values).sum(0)
    low = jnp.where(below <= (count - 1) // 2, values, jnp.nan)
    high = jnp.where(below <= count // 2, values, jnp.nan)
    return (jnp.nanmax(low, 0) + jnp.nanmax(high, 0)) / 2


_NAMES = ("season's level", "last season's level", "season's change")


@dataclass(frozen=True)
class Season(Part):
    """A unit's mean outcome and mean change at the same point of earlier seasons of `length`."""

    length: int

    def first_memory(self, outcome: Array, regressors: Array) -> tuple[RunningMean, RunningMean]:
        """The running means of the outcome and of its change, at each point of the season."""
        return (blank := RunningMean.empty(self.length, outcome.shape[1])), blank

    def remember(self, memory: Memory, outcome: Array, step: Array) -> tuple[RunningMean, ...]:
        is_now = (jnp.arange(self.length) == step % self.length).reshape(-1, *[1] * outcome.ndim)
        pairs = zip(memory.own[self.name], (outcome, outcome - memory.recent[0]), strict=True)
        return tuple(mean.add(jnp.where(is_now, value, jnp.nan)) for mean, value in pairs)

    def columns(self, memory: Memory, regressors: Array, step: Array) -> dict[str, Array]:
        """Each seasonal mean less the overall one, shrunk to 0 by one prior observation."""
        levels, changes = (
            (mean.value - overall) * mean.weight / (mean.weight + 1)
            for mean, overall in zip(memory.own[self.name], memory.overall.value[:2], strict=True)
        )
        now, before = step % self.length, (step - 1) % self.length
        return dict(zip(_NAMES, (levels[now], levels[before], changes[now]), strict=True))

    def terms(self, context: Context) -> dict[str, list[Term]]:
        return {"common": [term for name in _NAMES for term in context.bounded(name, SHRUNKEN)]}
