"""The standard normal distribution on intervals."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from bgre_jax._runtime.arrays import materialize
from bgre_jax._runtime.random import Key, uniform

_FAR = 30.0
"""Masses underflow soon after this many sds. An interval beyond is moved here, and paid for."""


def mass(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Each interval's probability, as a number and the log of a factor, which is seldom not 0."""
    lower, upper, _, moved = _folded(lower, upper)
    return _cdf(upper) - _cdf(lower), -moved * (_FAR + moved / 2)


def normal_between(rng_key: Key, lower: Array, upper: Array) -> Array:
    """Draws truncated to the intervals, by inverting the distribution function."""
    lower, upper, sign, moved = materialize(_folded(lower, upper))
    below, chance = _cdf(lower), uniform(rng_key, lower.shape)
    draws = ndtri(materialize(below + chance * (_cdf(upper) - below)))
    return sign * (jnp.clip(draws, lower, upper) - moved)


def _folded(lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    """The ends, mirrored to where the probabilities keep their digits; the sign; the move."""
    is_mirrored = lower + upper > 0
    lower, upper = jnp.where(is_mirrored, -upper, lower), jnp.where(is_mirrored, -lower, upper)
    moved = jnp.maximum(-_FAR - upper, 0.0)
    return lower + moved, upper + moved, jnp.where(is_mirrored, -1.0, 1.0), moved


def _cdf(x: Array) -> Array:
    return jax.lax.erfc(x * -math.sqrt(0.5)) / 2
