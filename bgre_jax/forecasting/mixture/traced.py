r"""Mixtures' quantiles, intervals and CRPS in JAX, for calls under `jax.jit` and `jax.vmap`.

The CRPS is integrated by adaptive quadrature, which also yields rough quantiles. The shortest
interval :math:`[q(p), q(p + \mathrm{level})]` is then sought over the mass :math:`p` below it:
first on a grid, since a mixture can have several local minima, and then by Newton's method on the
condition that the density is the same at both ends. `exponential` is as in `direct`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from bgre_jax.forecasting.mixture import components
from bgre_jax.forecasting.mixture.components import Mixture

_BATCH_SIZE = 2**12
"""The components, over all rows, that are vectorised together. All wait for the slowest row."""


class Centred(NamedTuple):
    """One mixture, less the `centre` of its locations, so that a high level costs no accuracy.

    `weight`, `loc` and `scale` are (S,). `table` is None if all components are normal.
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
        """The centred limits beyond which the mass is negligible."""
        margin = self.scale * components.tail_limit(self.table)
        return (self.loc - margin).min(), (self.loc + margin).max()

    def typical_scale(self) -> Array:
        """The harmonic mean of the scales. The density is less than its inverse."""
        return 1 / (self.weight / self.scale).sum()


def map_rows(
    function: Callable[..., Any], mixture: Mixture, values: tuple, tabulated: bool = True
) -> Any:
    """Map a function of one mixture and some scalars over arrays of both, which broadcast.

    If `tabulated`, the function needs distribution functions, and its mixture is a `Centred`.
    """
    rows = np.broadcast_shapes(np.shape(mixture.loc), np.shape(mixture.scale))[:-1]
    shape = np.broadcast_shapes(rows, *map(np.shape, values))
    mixture, size = jax.tree.map(jnp.asarray, mixture), len(mixture.weight)
    needs_table = tabulated and not mixture.is_normal
    table = components.tabulate(*mixture.error_shape) if needs_table else None

    def one(arrays: list[Array]) -> Any:
        single = mixture._replace(loc=arrays[0], scale=arrays[1])
        return function(Centred.of(single, table) if tabulated else single, *arrays[2:])

    flat = [jnp.broadcast_to(array, (*shape, size)).reshape(-1, size) for array in mixture[1:3]]
    flat += [jnp.broadcast_to(jnp.asarray(value, float), shape).ravel() for value in values]
    found = jax.lax.map(one, flat, batch_size=max(_BATCH_SIZE // size, 1))
    return jax.tree.map(lambda leaf: leaf.reshape(shape), found)


def logpdf(mixture: Mixture, x: Array) -> Array:
    """One mixture's log density."""
    terms = components.log_density((x - mixture.loc) / mixture.scale, *mixture.error_shape)
    total = jax.nn.logsumexp(terms + jnp.log(mixture.weight / mixture.scale))
    return jnp.where(jnp.isinf(x), -jnp.inf, total)


def assess(row: Centred, outcome: Array, level: Array, exponential: Array) -> tuple[Array, ...]:
    """The shortest interval's two ends, the CRPS and the median of one mixture."""
    resolution = 1e-3 * jnp.minimum(level, 1 - level)
    score, grid = _integrate(row, outcome, _end_probabilities(level), resolution, exponential)
    share, ends = _search(row, level, grid, exponential)
    lower, upper = row.centre + _polish(row, level, share, ends, exponential)
    return lower, upper, score, quantile(row, jnp.array(0.5))


# The CRPS.


_DEGREE = 15
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))
_WEIGHTS = chebyshev.chebval(1, chebyshev.chebint(_TO_SERIES, lbnd=-1)) / 2

_TOLERANCE = 1e-5
"""The limit on a panel's last coefficients, relative to the CRPS. The error is far smaller."""

_FIRST_WIDTH = 4.5
_MAX_STEPS = 1_000_000


class _Walk(NamedTuple):
    direction: Array  # 1, then -1, then 0 when both sides are done
    position: Array
    width: Array
    integral: Array
    quantiles: Array
    n_steps: Array


def _integrate(
    row: Centred, outcome: Array, probabilities: Array, resolution: Array, exponential: Array
) -> tuple[Array, Array]:
    r"""The CRPS, and rough centred quantiles at `probabilities`, in one adaptive pass.

    .. math:: \mathrm{CRPS}(y) = \int_{-\infty}^y F(x)^2 dx + \int_y^\infty (1 - F(x))^2 dx

    is integrated upwards and then downwards from :math:`y`, by Clenshaw-Curtis panels whose width
    follows the size of their last Chebyshev coefficients. :math:`F` is monotone and each panel
    includes its ends, so no component is missed, however narrow or far away.

    `outcome` is not centred. If it is NaN so is the CRPS, and only the quantiles set the panels'
    widths. `resolution` is the error allowed in their probabilities.
    """
    low, high = row.bounds()
    scored = ~jnp.isnan(outcome)
    target = jnp.where(scored, outcome - row.centre, 0.0)
    start, scale = jnp.clip(target, low, high), row.typical_scale()
    probits = _probit(probabilities)
    least_tail = jnp.minimum(probabilities.min(), 1 - probabilities.max())

    def jacobian(x: Array) -> Array:
        return jnp.where(exponential, jnp.exp(jnp.minimum(x, 600)), 1.0)

    def length(a: Array, b: Array) -> Array:
        growth = jnp.expm1(jnp.minimum(b - a, 600))
        return jnp.abs(jnp.where(exponential, jacobian(a) * growth, b - a))

    def step(walk: _Walk) -> _Walk:
        end = jnp.where(walk.direction > 0, high, low)
        room = walk.direction * (end - walk.position)
        width = jnp.minimum(walk.width, room)
        x = walk.position + walk.direction * width * _NODES
        cdf = row.distribution(x)[0]
        tail = jnp.where(walk.direction > 0, 1 - cdf, cdf)
        # Rounding leaves a tail that never reaches zero, which the exponential would inflate.
        integrand = jnp.where(tail > 1e-14, tail**2, 0) * jacobian(x)
        integral = walk.integral + width * (integrand * _WEIGHTS).sum()
        # Errors add up over a long walk, so later panels are allowed less.
        size = integral + 0.1 * length(start, start - scale)
        allowed = jnp.where(scored, _TOLERANCE * size / (1 + walk.n_steps / 2), jnp.inf)
        error = jnp.maximum(
            width * _truncation_error(integrand) / allowed, _truncation_error(cdf) / resolution
        )

        rejected = (error > 1) & (width > 1e-13 * jnp.abs(walk.position))
        negligible = (tail[-1] < least_tail) & (tail[-1] ** 2 * length(end, x[-1]) < allowed / 10)
        # The negated comparison makes a NaN end the walk.
        turn = ~rejected & (negligible | ~(width < room))
        rise = walk.direction * _probit(cdf)
        # Each quantile moves with the walk until it is reached, by interpolation in the probit.
        gaps = jnp.maximum(jnp.diff(rise), 1e-30)
        passed = (walk.direction * probits[..., None] - rise[:-1]) / gaps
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
    quantiles = jnp.full_like(probabilities, start)
    first = _Walk(jnp.array(1), start, _FIRST_WIDTH * scale, beyond, quantiles, jnp.array(0))
    last = jax.lax.while_loop(lambda w: (w.direction != 0) & (w.n_steps < _MAX_STEPS), step, first)
    crps = last.integral * jnp.where(exponential, jnp.exp(row.centre), 1.0)
    return jnp.where(scored & (last.direction == 0), crps, jnp.nan), last.quantiles


def _truncation_error(values: Array) -> Array:
    """Estimate a panel's interpolation error by its last two Chebyshev coefficients."""
    return jnp.abs((_TO_SERIES[-2:] * values).sum(-1)).sum()


def _probit(probability: Array) -> Array:
    """The normal quantile function, up to a constant factor, kept finite at 0 and 1."""
    return jax.lax.erf_inv(jnp.clip(2 * probability - 1, -1 + 1e-13, 1 - 1e-13))


# Quantiles and shortest intervals.


_SHARES = np.clip((1 - np.cos(np.pi * np.arange(33) / 32)) / 2, 1e-3, 1 - 1e-3)
"""The search grid: the lower tail's share of the mass outside the interval."""

_MAX_LOGIT = 18.0
"""The bound on the logit of that share, so that neither tail underflows."""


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
    """One mixture's quantile, starting from a normal approximation."""
    spread = jnp.sqrt(2 * (row.weight * row.loc**2).sum() + 2 * row.typical_scale() ** 2)
    guess = spread * jax.lax.erf_inv(2 * probability - 1)
    return row.centre + _solve_quantile(row, probability, guess)[0]


def _solve_quantile(row: Centred, probability: Array, guess: Array) -> tuple[Array, Array, Array]:
    """The centred quantile, and the density and its slope there, by safeguarded Newton steps."""
    low, high = row.bounds()
    finest, typical = row.scale.min(), row.typical_scale()

    def step(root: _Root) -> _Root:
        cdf, density, slope = row.distribution(root.x)
        below = cdf < probability
        low, high = jnp.where(below, root.x, root.low), jnp.where(below, root.high, root.x)
        # Newton's method works on the logit of the cdf, which is nearly linear in the tails.
        residual = jnp.log(probability * (1 - cdf) / (cdf * (1 - probability)))
        move = residual * cdf * (1 - cdf) / density
        converged = jnp.abs(move) < 1e-4 * finest
        inside = (low < root.x + move) & (root.x + move < high)
        newton = converged | inside & (jnp.abs(residual) < 0.5 * root.residual)
        # Heavy tails make the first bracket vast, so it is halved on a logarithmic scale.
        middle = typical * jnp.sinh((jnp.arcsinh(low / typical) + jnp.arcsinh(high / typical)) / 2)
        exhausted = (jnp.abs(cdf - probability) < 1e-15) | ~((low < middle) & (middle < high))
        return _Root(
            x=jnp.where(newton, root.x + move, jnp.where(exhausted, root.x, middle)),
            density=density + jnp.where(converged, slope * move, 0),
            slope=slope,
            low=low,
            high=high,
            residual=jnp.where(newton, jnp.abs(residual), jnp.inf),
            done=converged | exhausted & ~newton,
            n_steps=root.n_steps + 1,
        )

    start, unknown = jnp.clip(guess, low, high), jnp.full_like(guess, jnp.inf)
    first = _Root(start, unknown, unknown, low, high, unknown, jnp.array(False), jnp.array(0))
    root = jax.lax.while_loop(lambda root: ~root.done & (root.n_steps < 200), step, first)
    return root.x, root.density, root.slope


def _end_probabilities(level: Array, share: Array | np.ndarray = _SHARES) -> Array:
    """The distribution function at an interval's two ends (last axis), for each `share`."""
    below = (1 - level) * share
    return jnp.stack([below, below + level], axis=-1)


def _solve_ends(
    row: Centred, level: Array, share: Array, guess: Array
) -> tuple[Array, Array, Array]:
    return jax.vmap(_solve_quantile, (None, 0, 0))(row, _end_probabilities(level, share), guess)


def _length(lower: Array, upper: Array, exponential: Array) -> Array:
    return jnp.where(exponential, -jnp.exp(upper) * jnp.expm1(lower - upper), upper - lower)


def _search(row: Centred, level: Array, grid: Array, exponential: Array) -> tuple[Array, Array]:
    """The share and ends of the shortest interval on the `grid`, refined by branch and bound.

    A shorter one can lie between two grid points if both ends cross a gap between modes there.
    """

    def length(points: Array) -> Array:
        return _length(points[..., 1], points[..., 2], exponential)

    def bound(cells: Array, best: Array) -> Array:
        """A lower bound on the length in each cell, or infinity if little could be gained."""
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


class _Interval(NamedTuple):
    logit: Array  # The logit of the lower tail's share.
    length: Array
    ends: Array
    speed: Array  # The derivative of the ends with respect to the share.
    imbalance: Array  # The log ratio of the ends' densities: positive if the length is rising.
    newton: Array  # The next step in the logit.


def _polish(row: Centred, level: Array, share: Array, guess: Array, exponential: Array) -> Array:
    """Minimise the length by Newton's method, in a bracket that closes around the best point."""
    finest = row.scale.min()

    def evaluate(logit: Array, guess: Array) -> _Interval:
        share = jax.nn.sigmoid(logit)
        ends, density, slope = _solve_ends(row, level, share, guess)
        density = jnp.maximum(density, 1e-300)
        speed = (1 - level) / density
        imbalance = -jnp.diff(jnp.log(density) - exponential * ends)[0]
        curvature = -jnp.diff((slope / density - exponential) * speed)[0] * share * (1 - share)
        newton = jnp.where(curvature > 0, -imbalance / curvature, -jnp.sign(imbalance))
        length = _length(ends[0], ends[1], exponential)
        return _Interval(logit, length, ends, speed, imbalance, jnp.clip(newton, -4, 4))

    def step(state: tuple) -> tuple:
        best, trial, guess, low, high, _, n_steps = state
        new = evaluate(trial, guess)
        worse = new.length > best.length * (1 + 1e-8)
        best = jax.tree.map(lambda old, new: jnp.where(worse, old, new), best, new)
        is_above = jnp.where(worse, trial > best.logit, best.imbalance > 0)
        low, high = jnp.where(is_above, low, trial), jnp.where(is_above, trial, high)

        trial = best.logit + best.newton
        inside = (low <= trial) & (trial <= high) & ~worse
        halfway = (best.logit + jnp.where(best.imbalance > 0, low, high)) / 2
        trial = jnp.clip(jnp.where(inside, trial, halfway), -_MAX_LOGIT, _MAX_LOGIT)
        move = best.speed * (jax.nn.sigmoid(trial) - jax.nn.sigmoid(best.logit))
        converged = inside & (jnp.abs(move).max() < 1e-4 * finest)
        done = converged | ~(jnp.abs(trial - best.logit) > 1e-9)
        guess = best.ends + jnp.where(done & ~converged, 0, move)
        return best, trial, guess, low, high, done, n_steps + 1

    logit, far = jnp.log(share / (1 - share)), jnp.full_like(share, 2 * _MAX_LOGIT)
    unvisited = _Interval(logit, jnp.full_like(share, jnp.inf), guess, guess, logit, logit)
    first = unvisited, logit, guess, -far, far, jnp.array(False), jnp.array(0)
    last = jax.lax.while_loop(lambda state: ~state[5] & (state[6] < 100), step, first)
    return jnp.where(last[5], last[2], last[0].ends)
