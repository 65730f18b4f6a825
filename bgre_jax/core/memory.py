"""What is known of a unit before a period, from which parts make columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

WINDOW = 7
"""The least number of past outcomes that are kept for a part that is not linear."""
_SMALL_CHANGE = 0.05


class RunningMean(NamedTuple):
    """A mean of the known values so far, in which earlier ones may fade."""

    total: Array
    weight: Array

    @classmethod
    def empty(cls, *shape: int) -> "RunningMean":
        """The mean before any value."""
        return cls(jnp.zeros(shape), jnp.zeros(shape))

    def add(self, value: Array, fade: float = 1.0) -> "RunningMean":
        """The mean after one more value, which may be NaN."""
        is_known = ~jnp.isnan(value)
        return RunningMean(
            jnp.where(is_known, fade * self.total + value, self.total),
            jnp.where(is_known, fade * self.weight + 1, self.weight),
        )

    @property
    def value(self) -> Array:
        """The mean, which is NaN before any value."""
        return self.total / self.weight


class Memory(NamedTuple):
    """Outcomes are in sds of their changes. Unknown values are NaN; units are the last axes.

    Attributes
    ----------
    recent : (W, ...)
        The outcome 1 to W calendar steps ago.
    regressors : (p, ...)
        The regressors one step ago.
    first
        The first outcome.
    overall, fading : of (3, ...)
        Running means of the outcome, its change and its change's size: of all, and of the recent.
    own
        What each part remembers for itself, by its name.
    """

    recent: Array
    regressors: Array
    first: Array
    overall: RunningMean
    fading: RunningMean
    own: dict[str, Any]


def log_size(change: Array) -> Array:
    """The log of a change's size, which stays finite at 0."""
    return jnp.log(jnp.abs(change) + _SMALL_CHANGE)
