"""Gamma weights that make normal terms Student: what tails and variances by unit share."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._compiled.arrays import Values
from bgre_jax._compiled.random import Key, gamma_above_one
from bgre_jax.core.laws import Field, LogNormal, Number
from bgre_jax.core.moves.metropolis import MoveInfo, langevin


def df_field(prior: LogNormal, start: float, *, held: bool = False) -> Field:
    """Degrees of freedom above the prior's bound."""
    return Field(prior, start, support=(prior.above, jnp.inf), held=held)


def student_constant(df: Values, dimension: Number) -> Array:
    """The log of a multivariate t's constant, over the normal's."""
    return gammaln((df + dimension) / 2) - gammaln(df / 2) - dimension / 2 * jnp.log(df / 2)


def draw_precisions(rng_key: Key, df: Values, squares: Array, counts: Number) -> Array:
    """Draw ``Gamma(df / 2, df / 2)`` weights, each given `counts` squares that it scales."""
    shape = jnp.broadcast_to((df + counts) / 2, squares.shape)
    return gamma_above_one(rng_key, shape) * 2 / (df + squares)


def draw_df(
    rng_key: Key, df: Values, squares: Array, counts: Number, counted: Values, prior: LogNormal
) -> tuple[Array, MoveInfo]:
    """Update the `df` of such weights with them integrated out, leaving multivariate t's."""
    mean, sd, least = prior

    def log_density(position: Array) -> Array:
        df = least + jnp.exp(position[0])
        terms = student_constant(df, counts) - (df + counts) / 2 * jnp.log(1 + squares / df)
        return (terms * counted).sum() - ((position[0] - mean) / sd) ** 2 / 2

    # One weight carries information of about 0.04 on log(df - 2) over the plausible range.
    scale = jax.lax.rsqrt(0.04 * counted.sum() + sd**-2)
    position, info = langevin(rng_key, jnp.log(df - least)[None], log_density, scale)
    return least + jnp.exp(position[0]), info
