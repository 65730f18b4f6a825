"""The Gibbs block for the error variances."""

import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import by_unit, combine, group_sum, materialize
from bgre_jax._compiled.random import Key, truncated_gamma
from bgre_jax.models import likelihood
from bgre_jax.models.state import Hyperprior, State, Target
from bgre_jax.models.tiles import tiled


def draw_variances(rng_key: Key, state: State, target: Target) -> State:
    """Draw each slot's error variance from its truncated inverse gamma, given the coefficients.

    With skewed errors it conditions on the latent offsets in the outcome's units, which keeps
    the draw conjugate, and then restates them on the new scale.
    """
    data, prior = target.data, target.prior
    squares, counts = noise_squares(state, target)
    totals = group_sum(jnp.stack([squares, counts]), state.labels, len(state.sizes))
    squares, counts = totals[0] * state.variance, totals[1]
    if target.structure.variance == "common":
        squares, counts = squares.sum(keepdims=True), counts.sum(keepdims=True)
    variance = draw_inverse_gamma(
        rng_key, prior.variance_shape + counts / 2, state.variance_scale + squares / 2, prior
    )
    variance = jnp.broadcast_to(variance, state.variance.shape)
    if state.row_skew is not None:
        change = by_unit(jnp.sqrt(state.variance / variance), state.labels)
        state = state._replace(row_skew=state.row_skew * change * data.weight)
    return state._replace(variance=variance)


def noise_squares(state: State, target: Target) -> tuple[Array, Array]:
    """(N,) Each unit's sum of squared standard normal terms that its scale divides, and count."""

    def of_tile(state: State, target: Target) -> Array:
        noise = likelihood.scaled_noise(state, target.data)
        if state.row_precision is None:
            return combine(noise, noise)
        return combine(
            likelihood.student_squares(noise, state, target.data)[0], state.row_precision
        )

    dimension = 1 if state.row_skew is None else 2
    return tiled(of_tile, state, target).join(materialize), dimension * target.data.n_rows


def draw_inverse_gamma(rng_key: Key, shape: Array, scale: Array, prior: Hyperprior) -> Array:
    """Inverse gamma draws truncated below the prior's floor."""
    gamma = truncated_gamma(rng_key, shape, scale / prior.variance_floor)
    return scale / jnp.maximum(gamma, 1e-200)
