r"""Quantiles and the shortest connected interval of one mixture.

The interval :math:`[q(p), q(p + \mathrm{level})]` is minimised over the mass :math:`p` below it:
on a grid, since a mixture can have several local minima, and then by Newton's method on the
condition that the density is the same at both ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax.forecasting.mixture.traced.centred import Centred

_SHARES = np.clip((1 - np.cos(np.pi * np.arange(33) / 32)) / 2, 1e-3, 1 - 1e-3)
"""The grid: the share of the excluded mass that lies below the interval."""

_MAX_LOGIT = 18.0
"""The logit of that share stays within this, so that both tails can be resolved."""


class _Root(NamedTuple):
    x: Array
    density: Array
    slope: Array
    low: Array
    high: Array
    residual: Array
    done: Array
    n_steps: Array


def quantile(row: Centred, probability: Array) -> Array:
    """The centred quantile."""
    spread = jnp.sqrt(2 * (row.weight * row.loc**2).sum() + 2 * row.typical_scale() ** 2)
    return solve_quantile(row, probability, spread * jax.lax.erf_inv(2 * probability - 1))[0]


def solve_quantile(row: Centred, probability: Array, guess: Array) -> tuple[Array, Array, Array]:
    """The centred quantile, and the density and its slope there, by safeguarded Newton steps."""
    low, high = row.bounds()
    finest, typical = row.scale.min(), row.typical_scale()

    def step(root: _Root) -> _Root:
        cdf, density, slope = row.distribution(root.x)
        below = cdf < probability
        low, high = jnp.where(below, root.x, root.low), jnp.where(below, root.high, root.x)
        # On the logit scale the tails are nearly straight.
        residual = jnp.log(probability * (1 - cdf) / (cdf * (1 - probability)))
        move = residual * cdf * (1 - cdf) / density
        settled = jnp.abs(move) < 1e-4 * finest
        inside = (low < root.x + move) & (root.x + move < high)
        newton = settled | inside & (jnp.abs(residual) < 0.5 * root.residual)
        # Heavy tails make the first bracket vast, so it is halved on a logarithmic scale.
        middle = typical * jnp.sinh((jnp.arcsinh(low / typical) + jnp.arcsinh(high / typical)) / 2)
        exhausted = (jnp.abs(cdf - probability) < 1e-15) | ~((low < middle) & (middle < high))
        return _Root(
            x=jnp.where(newton, root.x + move, jnp.where(exhausted, root.x, middle)),
            density=density + jnp.where(settled, slope * move, 0),
            slope=slope,
            low=low,
            high=high,
            residual=jnp.where(newton, jnp.abs(residual), jnp.inf),
            done=settled | exhausted & ~newton,
            n_steps=root.n_steps + 1,
        )

    start, unknown = jnp.clip(guess, low, high), jnp.full_like(guess, jnp.inf)
    first = _Root(start, unknown, unknown, low, high, unknown, jnp.array(False), jnp.array(0))
    root = jax.lax.while_loop(lambda root: ~root.done & (root.n_steps < 200), step, first)
    return root.x, root.density, root.slope


def end_probabilities(level: Array, share: Array | np.ndarray = _SHARES) -> Array:
    """The distribution function at an interval's two ends (last axis); by default, on the grid."""
    below = (1 - level) * share
    return jnp.stack([below, below + level], axis=-1)


def shortest(row: Centred, level: Array, grid: Array, exponential: Array) -> Array:
    """The centred ends of the shortest interval, of ``exp(X)`` if `exponential`.

    `grid` holds rough quantiles at ``end_probabilities(level)``.
    """
    share, ends = _search(row, level, grid, exponential)
    return _polish(row, level, share, ends, exponential)


def _solve_ends(
    row: Centred, level: Array, share: Array, guess: Array
) -> tuple[Array, Array, Array]:
    return jax.vmap(solve_quantile, (None, 0, 0))(row, end_probabilities(level, share), guess)


def _length(lower: Array, upper: Array, exponential: Array) -> Array:
    return jnp.where(exponential, -jnp.exp(upper) * jnp.expm1(lower - upper), upper - lower)


def _search(row: Centred, level: Array, grid: Array, exponential: Array) -> tuple[Array, Array]:
    """The best point of the grid, refined by branch and bound where a better one may hide.

    That happens between two points if both ends jump there, each across a gap between modes.
    """

    def length(points: Array) -> Array:
        return _length(points[..., 1], points[..., 2], exponential)

    def bound(cells: Array, best: Array) -> Array:
        """The least length within each cell, or infinity if it is not worth a look."""
        left, right = cells[:, 0], cells[:, 1]
        least = _length(right[:, 1], left[:, 2], exponential)
        gain = length(cells).min(-1) - least
        worthwhile = (least < length(best)) & (gain > 0.05 * length(best))
        return jnp.where(worthwhile & (right[:, 0] - left[:, 0] > 1e-7), least, jnp.inf)

    def split(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cells, best, n_steps = state
        bounds = bound(cells, best)
        chosen = bounds.argmin()
        middle = cells[chosen].mean(0)
        point = middle.at[1:].set(_solve_ends(row, level, middle[0], middle[1:])[0])
        # One half takes the cell's place, and the other that of the least promising cell.
        spare = bounds.at[chosen].set(-jnp.inf).argmax()
        cells = cells.at[spare].set(cells[chosen].at[0].set(point)).at[chosen, 1].set(point)
        return cells, jnp.where(length(point) < length(best), point, best), n_steps + 1

    # A point is a share and its two ends. A cell is two neighbouring points.
    points = jnp.column_stack([_SHARES, grid])
    first = jnp.stack([points[:-1], points[1:]], 1), points[length(points).argmin()], jnp.array(0)
    _, best, _ = jax.lax.while_loop(
        lambda state: (bound(*state[:2]).min() < jnp.inf) & (state[2] < 200), split, first
    )
    return best[0], best[1:]


class _Descent(NamedTuple):
    logit: Array  # of the share, at the best point so far
    length: Array
    ends: Array
    speed: Array  # of the ends, as the share grows
    imbalance: Array  # positive if the length grows with the share
    newton: Array


def _polish(row: Centred, level: Array, share: Array, guess: Array, exponential: Array) -> Array:
    """Descend to a local minimum, within a bracket that closes around the best point."""
    finest = row.scale.min()

    def visit(logit: Array, guess: Array) -> _Descent:
        share = jax.nn.sigmoid(logit)
        ends, density, slope = _solve_ends(row, level, share, guess)
        density = jnp.maximum(density, 1e-300)
        speed = (1 - level) / density
        imbalance = -jnp.diff(jnp.log(density) - exponential * ends)[0]
        curvature = -jnp.diff((slope / density - exponential) * speed)[0] * share * (1 - share)
        newton = jnp.where(curvature > 0, -imbalance / curvature, -jnp.sign(imbalance))
        length = _length(ends[0], ends[1], exponential)
        return _Descent(logit, length, ends, speed, imbalance, jnp.clip(newton, -4, 4))

    def step(state: tuple) -> tuple:
        best, trial, guess, low, high, _, n_steps = state
        new = visit(trial, guess)
        worse = new.length > best.length * (1 + 1e-8)
        best = jax.tree.map(lambda old, new: jnp.where(worse, old, new), best, new)
        is_above = jnp.where(worse, trial > best.logit, best.imbalance > 0)
        low, high = jnp.where(is_above, low, trial), jnp.where(is_above, trial, high)

        trial = best.logit + best.newton
        inside = (low <= trial) & (trial <= high) & ~worse
        halfway = (best.logit + jnp.where(best.imbalance > 0, low, high)) / 2
        trial = jnp.clip(jnp.where(inside, trial, halfway), -_MAX_LOGIT, _MAX_LOGIT)
        move = best.speed * (jax.nn.sigmoid(trial) - jax.nn.sigmoid(best.logit))
        settled = inside & (jnp.abs(move).max() < 1e-4 * finest)
        done = settled | ~(jnp.abs(trial - best.logit) > 1e-9)
        guess = best.ends + jnp.where(done & ~settled, 0, move)
        return best, trial, guess, low, high, done, n_steps + 1

    logit, far = jnp.log(share / (1 - share)), jnp.full_like(share, 2 * _MAX_LOGIT)
    unvisited = _Descent(logit, jnp.full_like(share, jnp.inf), guess, guess, logit, logit)
    first = unvisited, logit, guess, -far, far, jnp.array(False), jnp.array(0)
    last = jax.lax.while_loop(lambda state: ~state[5] & (state[6] < 100), step, first)
    return jnp.where(last[5], last[2], last[0].ends)
