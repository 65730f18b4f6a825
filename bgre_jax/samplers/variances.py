"""The Gibbs block for the error variances."""

import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import Values, by_unit, group_sum
from bgre_jax._compiled.random import Key, truncated_gamma
from bgre_jax.core import likelihood
from bgre_jax.core.blocks import takes_streams
from bgre_jax.core.data import Hyperprior
from bgre_jax.core.state import State
from bgre_jax.core.target import Target


@takes_streams
def draw_variances(rng_key: Key, state: State, target: Target) -> State:
    """Draw each slot's error variance from its truncated inverse gamma, given the coefficients.

    It conditions on any latent offsets in the outcome's units, which keeps
    the draw conjugate, and then restates them on the new scale.
    """
    prior = target.prior
    squares, counts = likelihood.unit_squares(state, target)
    totals = group_sum(jnp.stack([squares, counts]), state.labels, len(state.sizes))
    squares, counts = totals[0] * state.variance, totals[1]
    if target.structure.common_variance:
        squares, counts = squares.sum(keepdims=True), counts.sum(keepdims=True)
    variance = draw_inverse_gamma(
        rng_key, counts / 2 + prior.variance_shape, state.variance_scale + squares / 2, prior
    )
    variance = jnp.broadcast_to(variance, state.variance.shape)
    ratio = jnp.sqrt(state.variance / variance)
    state = likelihood.rescaled(state, target, by_unit(ratio, state.labels))
    return state._replace(variance=variance)


def draw_inverse_gamma(rng_key: Key, shape: Array, scale: Values, prior: Hyperprior) -> Array:
    """Inverse gamma draws truncated below the prior's floor."""
    gamma = truncated_gamma(rng_key, shape, jnp.divide(scale, prior.variance_floor))
    return jnp.divide(scale, jnp.maximum(gamma, 1e-200))
