"""Shrunken terms made from a unit's own past."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from bgre_jax.core.data import Spread
from bgre_jax.core.memory import WINDOW, Memory, log_size
from bgre_jax.core.part import Part
from bgre_jax.core.terms import Coefficient, Context, Term, distinct

SHRUNKEN = Coefficient(Spread.cauchy(0.015))
"""The prior of a term that is only an offer."""

_TYPICAL_CHANGE = 0.55
_STRAIGHT = (
    "change",
    "previous change",
    "distance to mean",
    "distance to median",
    "mean change",
    "distance to recent mean",
    "recent change",
)
_CURVED = (
    "log recent size",
    "change if restless",
    "distance to mean if restless",
    "damped change",
    "damped distance to median",
)


@dataclass(frozen=True)
class History(Part):
    """Changes, and distances to running means, some with a bend; and the regressors' changes."""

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
        return dict(zip(_STRAIGHT + _CURVED, values, strict=True)) | {
            f"change in regressor {number}": values for number, values in changes
        }

    def terms(self, context: Context) -> dict[str, list[Term]]:
        terms = [one for name in _STRAIGHT + _CURVED for one in context.bounded(name, SHRUNKEN)]
        for name in context.raw:
            if name.startswith("change in regressor"):
                terms += context.bounded(name, SHRUNKEN, usual_size=0.0)
        knots = [*((name, 0.5) for name in _STRAIGHT), *(("lag 1", q) for q in (0.25, 0.5, 0.75))]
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
