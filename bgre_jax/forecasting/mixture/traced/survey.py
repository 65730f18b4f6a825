r"""One adaptive pass along a mixture, which gives its CRPS and a rough map of its quantiles.

.. math:: \mathrm{CRPS}(y) = \int_{-\infty}^y F(x)^2 dx + \int_y^\infty (1 - F(x))^2 dx

is integrated outwards from :math:`y`, by Clenshaw-Curtis panels whose width follows the size of
their last Chebyshev coefficients. The integrand is monotone and each panel includes its ends, so
no component can hide between nodes, however narrow or far away. The cost is linear in S.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from bgre_jax.forecasting.mixture.traced.centred import Centred

_DEGREE = 15
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))
_WEIGHTS = chebyshev.chebval(1, chebyshev.chebint(_TO_SERIES, lbnd=-1)) / 2

_TOLERANCE = 1e-5
"""For a panel's last coefficients, relative to the CRPS. The error is far smaller."""

_FIRST_WIDTH = 4.5
_MAX_STEPS = 1_000_000


class _Walk(NamedTuple):
    direction: Array  # 1, then -1, then 0 when both sides are done
    position: Array
    width: Array
    integral: Array
    quantiles: Array
    n_steps: Array


def survey(
    row: Centred, outcome: Array, probabilities: Array, resolution: Array, exponential: Array
) -> tuple[Array, Array]:
    """Walk along the mixture from the outcome, first upwards and then downwards.

    Parameters
    ----------
    outcome
        Not centred. If it is NaN so is the CRPS, and no effort is spent on it.
    probabilities
        Where to map the quantiles.
    resolution
        The error in the distribution function that the map may have.
    exponential
        If true, the CRPS is that of ``exp(X)`` at ``exp(outcome)``.

    Returns
    -------
    crps : ()
    quantiles : like `probabilities`
        Centred.
    """
    low, high = row.bounds()
    scored = ~jnp.isnan(outcome)
    target = jnp.where(scored, outcome - row.centre, 0.0)
    start, scale = jnp.clip(target, low, high), row.typical_scale()
    probits = _probit(probabilities)
    least_tail = jnp.minimum(probabilities.min(), 1 - probabilities.max())

    def stretch(x: Array) -> Array:
        return jnp.where(exponential, jnp.exp(jnp.minimum(x, 600)), 1.0)

    def length(a: Array, b: Array) -> Array:
        return jnp.abs(
            jnp.where(exponential, stretch(a) * jnp.expm1(jnp.minimum(b - a, 600)), b - a)
        )

    def step(walk: _Walk) -> _Walk:
        end = jnp.where(walk.direction > 0, high, low)
        room = walk.direction * (end - walk.position)
        width = jnp.minimum(walk.width, room)
        x = walk.position + walk.direction * width * _NODES
        cdf = row.distribution(x)[0]
        tail = jnp.where(walk.direction > 0, 1 - cdf, cdf)
        # Rounding leaves a tail that never reaches zero, which the exponential would inflate.
        integrand = jnp.where(tail > 1e-14, tail**2, 0) * stretch(x)
        integral = walk.integral + width * (integrand * _WEIGHTS).sum()
        # Errors add up over a long walk, so later panels are allowed less.
        size = integral + 0.1 * length(start, start - scale)
        allowed = jnp.where(scored, _TOLERANCE * size / (1 + walk.n_steps / 2), jnp.inf)
        error = jnp.maximum(width * _roughness(integrand) / allowed, _roughness(cdf) / resolution)

        rejected = (error > 1) & (width > 1e-13 * jnp.abs(walk.position))
        negligible = (tail[-1] < least_tail) & (tail[-1] ** 2 * length(end, x[-1]) < allowed / 10)
        # Written so that NaN ends the walk.
        turn = ~rejected & (negligible | ~(width < room))
        rise = walk.direction * _probit(cdf)
        passed = (walk.direction * probits[..., None] - rise[:-1]) / jnp.maximum(
            jnp.diff(rise), 1e-30
        )
        moved = (jnp.clip(passed, 0, 1) * jnp.diff(x)).sum(-1)
        growth = jnp.clip(0.85 * error ** (-1 / 10), 0.25, jnp.where(rejected, 0.7, 4))
        return _Walk(
            direction=jnp.where(turn, jnp.where(walk.direction > 0, -1, 0), walk.direction),
            position=jnp.where(turn, start, jnp.where(rejected, walk.position, x[-1])),
            width=jnp.where(
                turn, _FIRST_WIDTH * scale, jnp.maximum(width * growth, 1e-14 * jnp.abs(x[0]))
            ),
            integral=jnp.where(rejected, walk.integral, integral),
            quantiles=walk.quantiles + jnp.where(rejected, 0, moved),
            n_steps=walk.n_steps + 1,
        )

    beyond = length(jnp.maximum(start, target), jnp.minimum(start, target))
    first = _Walk(
        jnp.array(1),
        start,
        _FIRST_WIDTH * scale,
        beyond,
        jnp.full_like(probabilities, start),
        jnp.array(0),
    )
    last = jax.lax.while_loop(lambda w: (w.direction != 0) & (w.n_steps < _MAX_STEPS), step, first)
    crps = last.integral * jnp.where(exponential, jnp.exp(row.centre), 1.0)
    return jnp.where(scored & (last.direction == 0), crps, jnp.nan), last.quantiles


def _roughness(values: Array) -> Array:
    return jnp.abs((_TO_SERIES[-2:] * values).sum(-1)).sum()


def _probit(probability: Array) -> Array:
    """A scale on which a normal distribution function is a straight line."""
    return jax.lax.erf_inv(jnp.clip(2 * probability - 1, -1 + 1e-13, 1 - 1e-13))
