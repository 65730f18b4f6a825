r"""The negative binomial distribution, by its mean :math:`\mu` and its `size` :math:`r`.

It is a Poisson whose mean is multiplied by a gamma variable of mean 1 and variance :math:`1 / r`.
That variance is the *dispersion*, and a count's own is :math:`\mu + \mu^2 / r`. Libraries' forms of
the density lose their digits as :math:`r` grows, and these hold up to the Poisson limit.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from bgre_jax._runtime.random import Key, log_gamma
from bgre_jax._runtime.tracing import namespace

LEAST_DISPERSION = 1e-8
"""The default floor of the dispersion. It adds 1% to the variance of a count of a million."""

_LARGEST_LOG = 200.0
_STIRLING_FROM = 8
_SEARCHED_MEAN, _SEARCHED_COUNT = 30.0, 80


def log_rising(count: Any, size: Any) -> Any:
    """The log of ``Gamma(size + count) / Gamma(size) / size**count``, to about nine places.

    The gamma function's recurrence raises both arguments to where Stirling's series holds.
    """
    xp, start = namespace(count, size), size + _STIRLING_FROM

    def series(x: Any) -> Any:
        inverse = 1 / x
        return inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))

    above, below = (math.prod(x + at for at in range(_STIRLING_FROM)) for x in (size + count, size))
    logs = (start + count - 0.5) * xp.log(1 + count / start) - xp.log(above / below)
    return logs + count * (xp.log(start / size) - 1) + series(start + count) - series(start)


def log_kernel(count: Any, log_mean: Any, size: Any) -> Any:
    """The terms of a count's log probability that depend on the mean."""
    xp = namespace(count, log_mean, size)
    log_mean = xp.minimum(log_mean, _LARGEST_LOG)
    return count * log_mean - (count + size) * xp.log(1 + xp.exp(log_mean) / size)


def log_chance(count: Any, log_mean: Any, size: Any) -> Any:
    """The log probability of a count."""
    return log_kernel(count, log_mean, size) + log_rising(count, size) - log_rising(count, 1.0)


def draw(rng_key: Key, mean: Array, size: Array, score: Array) -> Array:
    """Draw counts, given standard normal scores for their Poisson noise.

    With the same key and scores, a count rises with its mean. So scenarios can be paired.
    """
    return poisson_quantile(mean * jnp.exp(log_gamma(rng_key, size)) / size, score)


def poisson_quantile(mean: Array, score: Array) -> Array:
    """The Poisson quantile at a standard normal score.

    A small mean's is found by summing probabilities. Others' come from the Cornish-Fisher expansion
    of the incomplete gamma function (Giles, 2016), whose probabilities are right to five places.
    """
    level, root, square = ndtr(score), jnp.sqrt(jnp.maximum(mean, _SEARCHED_MEAN)), score**2

    def add(count: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        chance, total, found = sums
        return chance * mean / count, total + chance, found + (total + chance < level)

    start = jnp.exp(-mean), 0 * mean, 0 * mean
    searched = jax.lax.fori_loop(1, _SEARCHED_COUNT, add, start, unroll=8)[2]
    expanded = mean + root * score + (2 + square) / 6 - score * (2 + square) / 72 / root
    expanded += (square * (7 + 3 * square) - 16) / 810 / root**2
    return jnp.where(mean < _SEARCHED_MEAN, searched, jnp.floor(jnp.maximum(expanded, 0.0)))
