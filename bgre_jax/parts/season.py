"""A unit's own seasonal pattern."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from bgre_jax.core.memory import Memory, RunningMean
from bgre_jax.core.part import Part
from bgre_jax.core.terms import Context, Term
from bgre_jax.parts.history import SHRUNKEN

_NAMES = ("season's level", "last season's level", "season's change")


@dataclass(frozen=True)
class Season(Part):
    """How the outcome and its change stood out at this point of earlier seasons of `length`."""

    length: int

    def first_memory(self, outcome: Array, regressors: Array) -> tuple[RunningMean, RunningMean]:
        """The running means of the outcome and of its change, at each point of the season."""
        return (blank := RunningMean.empty(self.length, outcome.shape[1])), blank

    def remember(self, memory: Memory, outcome: Array, step: Array) -> tuple[RunningMean, ...]:
        is_now = (jnp.arange(self.length) == step % self.length).reshape(-1, *[1] * outcome.ndim)
        pairs = zip(memory.own[self.name], (outcome, outcome - memory.recent[0]), strict=True)
        return tuple(mean.add(jnp.where(is_now, value, jnp.nan)) for mean, value in pairs)

    def columns(self, memory: Memory, regressors: Array, step: Array) -> dict[str, Array]:
        """Each mean less the overall one, shrunk by one observation."""
        levels, changes = (
            (mean.value - overall) * mean.weight / (mean.weight + 1)
            for mean, overall in zip(memory.own[self.name], memory.overall.value[:2], strict=True)
        )
        now, before = step % self.length, (step - 1) % self.length
        return dict(zip(_NAMES, (levels[now], levels[before], changes[now]), strict=True))

    def terms(self, context: Context) -> dict[str, list[Term]]:
        return {"common": [term for name in _NAMES for term in context.bounded(name, SHRUNKEN)]}
