"""Data augmentation for binary and censored outcomes (Albert and Chib, 1993)."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import group_sum, log, materialize
from bgre_jax._runtime.random import Key, mass, normal, normal_between, split, uniform
from bgre_jax.core import likelihood
from bgre_jax.core.data import Data
from bgre_jax.core.distributions import LOG_TWO_PI, Field, Masked, Normal
from bgre_jax.core.likelihood import log_likelihood
from bgre_jax.core.part import Part, Stage
from bgre_jax.core.state import Block, State, every, takes_streams
from bgre_jax.core.target import Target, variance_distribution

_MOVE_PERIOD = 4
_NO_PRIOR = Masked(Normal(0.0, 1.0), np.array(False))


@dataclass(frozen=True)
class Latent(Part):
    """A latent normal outcome for each row, of which only an interval is observed.

    The (R, N) field ``latent`` lies within ``data.limits`` of ``data.outcome``. Given it, the model
    is a normal regression. The log density marginalises it. The label step does not: that costs
    twice as much, and mixes no better. A probit or a Tobit has this part.

    Attributes
    ----------
    fixes_variance
        Whether the error variance is 1, as in a probit.

    Examples
    --------
    >>> list(bg.parts.Latent().fields())
    ['latent']
    """

    fixes_variance: bool = False
    cost = 2e-5, 100.0

    def fields(self) -> dict[str, Field]:
        return {"latent": Field(_NO_PRIOR, lambda target: target.data.outcome, "row unit")}

    def blocks(self) -> dict[str, tuple[Stage, Block]]:
        return {
            "latent_groups": (Stage.COMPLETE, every(_MOVE_PERIOD, move_groups)),
            "latent": (Stage.COMPLETE, draw_latent),
        }

    def redraw(self) -> Block:
        return draw_latent

    def log_rows(self, error: Array, inverse: Array, data: Data) -> Array:
        below, above = data.limits
        is_exact = below == above
        # An exactly observed row gets a dummy interval, to keep the unused gradient finite.
        chance, far = mass(error + below * inverse - is_exact, error + above * inverse)
        factor = jnp.where(data.weight > 0, jnp.where(is_exact, inverse, chance), 1.0)
        rest = jnp.where(is_exact, -(error**2 + LOG_TWO_PI) / 2, far)
        return log(materialize(jnp.maximum(factor, 1e-300))) + data.weight * rest


@takes_streams
def move_groups(rng_key: Key, state: State, target: Target) -> State:
    """Update each group's effect and variance by Metropolis, with ``latent`` marginalised.

    Given the latent outcomes, a group that is nearly always at a bound would mix very slowly. Each
    component's step has a log-uniform sd, between 1 and one over the square root of its size.
    `draw_latent` must come next.
    """
    key_size, key_step, key_accept = split(rng_key, 3)
    components, spread = state.sizes.shape, state.group_variance[0]
    size = (1.0 + state.sizes) ** (-uniform(key_size, components) / 2)
    effect, log_ratio = size * normal(key_step, (2, *components))
    moved = state._replace(group=jnp.asarray(state.group).at[0].add(effect * (spread > 0)))
    if not target.structure.common_variance:
        moved = moved._replace(variance=state.variance * jnp.exp(log_ratio))

    def log_density(state: State) -> Array:
        by_unit = target.data.active * log_likelihood(state._replace(latent=None), target)
        total = group_sum(by_unit, state.labels, len(state.sizes)) + jnp.log(state.variance)
        total += Normal(state.group_mean[0], spread).log_density(state.group[0])
        return total + variance_distribution(state, target).log_density(state.variance)

    accepted = jnp.log(uniform(key_accept, components)) < log_density(moved) - log_density(state)
    return state._replace(
        group=jnp.where(accepted, moved.group, state.group),
        variance=jnp.where(accepted, moved.variance, state.variance),
    )


@takes_streams
def draw_latent(rng_key: Key, state: State, target: Target) -> State:
    """Draw each latent outcome from its normal, truncated to its limits."""
    data, (below, above) = target.data, target.data.limits
    inverse = likelihood.inverse_scale(state, data, target.structure.parts)
    error = materialize(inverse * likelihood.residual(state._replace(latent=None), target))
    drawn = normal_between(rng_key, error + below * inverse, error + above * inverse)
    shift = jnp.where(below < above, (drawn - error) / inverse, 0.0)
    return state._replace(latent=data.outcome + shift)
