"""Blocks for the shape of the errors: tails, skew, volatility, and variances by unit."""

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import (
    add_diagonal,
    cholesky,
    combine,
    gram,
    materialize,
    solve_triangular,
)
from bgre_jax._compiled.random import Key, gamma_above_one, positive_normal, split
from bgre_jax.models import likelihood
from bgre_jax.models.paths import shock_prior
from bgre_jax.models.state import (
    PERSISTENCE_PRIOR,
    SPREAD_PRIOR,
    TAILS_PRIOR,
    VOLATILITY_SD,
    State,
    Target,
)
from bgre_jax.samplers.metropolis import MoveInfo, langevin
from bgre_jax.samplers.variances import noise_squares


def draw_tails(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Update the degrees of freedom with the rows' weights integrated out, then redraw those."""
    key_df, key_rows = split(rng_key)
    squares, dimension = _row_squares(state, target)
    df, info = _draw_df(key_df, state.df, squares, dimension, target.data.weight, TAILS_PRIOR)
    return draw_row_latents(key_rows, state._replace(df=df), target), info


def draw_row_latents(rng_key: Key, state: State, target: Target) -> State:
    """Draw each row's Student weight, and then its half-normal offset, given the rest."""
    key_weight, key_offset = split(rng_key)
    squares, dimension = _row_squares(state, target)
    precision = _draw_precisions(key_weight, state.df, squares, dimension)
    if state.skew is None:
        return state._replace(row_precision=precision)
    data = target.data
    error = likelihood.scaled_error(state, data)
    inflation = 1 + state.skew**2
    sd = jax.lax.rsqrt(precision * inflation)
    offset = sd * positive_normal(key_offset, state.skew * error / inflation / sd)
    return state._replace(row_precision=precision, row_skew=offset * data.weight)


def draw_unit_variances(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Update the spread of the units' variances with those integrated out, then redraw them."""
    key_df, key_units = split(rng_key)
    squares, counts = noise_squares(state, target)
    df, info = _draw_df(
        key_df,
        state.unit_df,
        squares / state.unit_precision,
        counts,
        target.data.active,
        SPREAD_PRIOR,
    )
    return draw_unit_precisions(key_units, state._replace(unit_df=df), target), info


def draw_unit_precisions(rng_key: Key, state: State, target: Target) -> State:
    """Draw each unit's precision relative to its group's, keeping skew offsets as they are."""
    squares, counts = noise_squares(state, target)
    precision = _draw_precisions(rng_key, state.unit_df, squares / state.unit_precision, counts)
    if state.row_skew is not None:
        state = state._replace(row_skew=state.row_skew * jnp.sqrt(precision / state.unit_precision))
    return state._replace(unit_precision=precision)


def draw_volatility(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Update the coefficients of the log variance, with the rows' Student weights integrated out.

    Those weights must be redrawn, as `draw_tails` does, before any block reads them.
    """
    data = target.data
    error = likelihood.scaled_error(state, data)
    offset = likelihood.skew_offset(state, data)

    def log_density(coefficients: Array) -> Array:
        change = combine(data.volatility, coefficients - state.volatility)
        noise = error * jnp.exp(-change / 2) - offset
        if state.df is None:
            deviance = noise**2
        else:
            squares, dimension = likelihood.student_squares(noise, state, data)
            deviance = (state.df + dimension) * jnp.log(1 + squares / state.df)
        return -((deviance + change).sum() + ((coefficients / VOLATILITY_SD) ** 2).sum()) / 2

    per_row = 0.5 if state.df is None else 0.5 * state.df / (state.df + 3)
    per_row *= 1.0 if state.skew is None else 1 + state.skew**2 / 2
    factor = cholesky(add_diagonal(per_row * gram(data.volatility), VOLATILITY_SD**-2))
    scale = solve_triangular(factor, jnp.eye(len(factor)), transposed=True)
    coefficients, info = langevin(rng_key, state.volatility, log_density, scale)
    return state._replace(volatility=coefficients), info


def draw_shock_persistence(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Update the autocorrelation of the period shocks, given them and their variance."""
    gaps, (mean, sd) = target.data.gaps, PERSISTENCE_PRIOR

    def log_density(position: Array) -> Array:
        prior = shock_prior(state.shock_variance, jnp.tanh(position[0]), gaps)
        deviance = prior.innovations(state.shocks[:, None])[:, 0] ** 2 + jnp.log(prior.variance)
        return -(jnp.where(gaps > 0, deviance, 0.0).sum() + ((position[0] - mean) / sd) ** 2) / 2

    scale = jax.lax.rsqrt((gaps > 0).sum() + sd**-2).reshape(1, 1)
    position, info = langevin(
        rng_key, jnp.arctanh(state.shock_persistence)[None], log_density, scale
    )
    return state._replace(shock_persistence=jnp.tanh(position[0])), info


def _row_squares(state: State, target: Target) -> tuple[Array, int]:
    data = target.data
    noise = likelihood.scaled_noise(state, data)
    squares, dimension = likelihood.student_squares(noise, state, data)
    return materialize(squares), dimension


def _draw_precisions(rng_key: Key, df: Array, squares: Array, counts: Array | int) -> Array:
    """Draw ``Gamma(df / 2, df / 2)`` weights, each given `counts` squares that it scales."""
    shape = jnp.broadcast_to((df + counts) / 2, squares.shape)
    return gamma_above_one(rng_key, shape) * 2 / (df + squares)


def _draw_df(
    rng_key: Key,
    df: Array,
    squares: Array,
    counts: Array | int,
    weight: Array,
    prior: tuple[float, float],
) -> tuple[Array, MoveInfo]:
    """Update the `df` of such weights with them integrated out, leaving multivariate t's."""
    mean, sd = prior

    def log_density(position: Array) -> Array:
        df = 2 + jnp.exp(position[0])
        constant = likelihood.student_constant(df, counts)
        terms = constant - (df + counts) / 2 * jnp.log(1 + squares / df)
        return (weight * terms).sum() - ((position[0] - mean) / sd) ** 2 / 2

    # One weight carries information of about 0.04 on log(df - 2) over the plausible range.
    scale = jax.lax.rsqrt(0.04 * weight.sum() + sd**-2).reshape(1, 1)
    position, info = langevin(rng_key, jnp.log(df - 2)[None], log_density, scale)
    return 2 + jnp.exp(position[0]), info
