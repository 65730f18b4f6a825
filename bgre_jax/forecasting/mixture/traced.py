"""A mixture's distribution function, intervals and CRPS by adaptive quadrature, under JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from bgre_jax.forecasting.mixture import components
from bgre_jax.forecasting.mixture.components import Mixture

# --------------------------------------------------------------------------------------------------
# One mixture, in the form that the traced methods take.


class Centred(NamedTuple):
    """One mixture, moved to lie around zero so that a high level costs no accuracy.

    Attributes
    ----------
    centre : ()
        What was subtracted from the locations.
    weight, loc, scale : (S,)
    table
        The shapes of the errors, or None if all are normal.
    """

    centre: Array
    weight: Array
    loc: Array
    scale: Array
    table: components.Table | None

    @classmethod
    def of(cls, mixture: Mixture, table: components.Table | None) -> "Centred":
        """Centre a mixture that has no leading axes."""
        weight, loc, scale = map(jnp.asarray, mixture[:3])
        centre = (weight * loc).sum()
        return cls(centre, weight, loc - centre, scale, table)

    def distribution(self, x: Array) -> tuple[Array, Array, Array]:
        """The distribution function, the density and its slope at the centred points `x`."""
        inverse = 1 / self.scale
        terms = components.distribution((x[..., None] - self.loc) * inverse, self.table)
        value, density, slope = (
            (term * (self.weight * inverse**order)).sum(-1) for order, term in enumerate(terms)
        )
        return value, density, slope

    def bounds(self) -> tuple[Array, Array]:
        """The centred points outside which there is no mass to speak of."""
        margin = self.scale * components.reach(self.table)
        return (self.loc - margin).min(), (self.loc + margin).max()

    def typical_scale(self) -> Array:
        """The harmonic mean of the scales. The density is less than its inverse."""
        return 1 / (self.weight / self.scale).sum()


# --------------------------------------------------------------------------------------------------
# One adaptive pass along a mixture, which gives its CRPS and a rough map of its quantiles.
#
# .. math:: \mathrm{CRPS}(y) = \int_{-\infty}^y F(x)^2 dx + \int_y^\infty (1 - F(x))^2 dx
#
# is integrated outwards from :math:`y`, by Clenshaw-Curtis panels whose width follows the size of
# their last Chebyshev coefficients. The integrand is monotone and each panel includes its ends, so
# no component can hide between nodes, however narrow or far away. The cost is linear in S.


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


# --------------------------------------------------------------------------------------------------
# Quantiles and the shortest connected interval of one mixture.
#
# The interval :math:`[q(p), q(p + \mathrm{level})]` is minimised over the mass :math:`p` below it:
# on a grid, since a mixture can have several local minima, and then by Newton's method on the
# condition that the density is the same at both ends.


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
