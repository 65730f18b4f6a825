r"""The filter that removes a unit's level, autoregression and seasonal drift from any series.

What the regression leaves of a unit's outcome is

.. math:: r_t = l_t + c_t + \sum_j s_{jt} + e_t, \qquad l_t = l_{t-1} + d_{t-1} + \eta_t,
          \qquad c_t = \phi c_{t-1} + \zeta_t.

A Kalman filter tracks the level l and the autoregression c. The slope d and each seasonal drift
are updated by damped exponential smoothing, as in Taylor (2003). If a row moves the level by u,

.. math:: d_t = \delta (d_{t-1} + \beta u_t), \qquad
          s_{j,t+m_j} = \Phi_j (s_{jt} + \gamma_j (r_t - l_{t|t} - \sum_k s_{kt})).

The filter is linear, and its gains do not depend on the data. So applying it to the outcome and to
every column turns the model into a regression with independent errors (de Jong, 1991). A row's
weight, from 0 for a gap to 1, divides the variance of its one-step error.

Arrays are by period, unit and column. Variances are in units of that of e.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.fusion import fuse_loop
from bgre_jax._runtime.programs import block_values, program
from bgre_jax._runtime.tracing import pad_to, padded_size, power_of_two_above, power_of_two_below

_DIFFUSE, _BLOCK = 1e8, 128
_TUNED_VALUES, _TUNED_PERIODS = 2**14, 2048
_HUBER, _SHIFT, _RUN = 2.5, 0.75, 0.25
"""Errors are clipped at the first, in sds. A level has shifted once their moving average, whose
gain is the third, reaches the second's share of that."""

_VOLATILITY_GAIN, _LARGEST_SCORE = 0.1, 4.0
"""The errors' recent size is a moving average with this gain, of errors clipped at so many sds."""

USUAL = np.array([-5.0, -1.5, 1.0, -2.0, 1.5, -3.0, 2.5, -3.0, 2.5])
USUAL_SD = np.array([2.0, 1.5, 1.2, 1.5, 1.2, 1.5, 1.2, 1.5, 1.2])
"""The prior of the unconstrained `Dynamics`."""

_OPTIONS = {"fuse": True, "xla_cpu_multi_thread_eigen": False}
_NO_LIBRARY = _OPTIONS | {"xla_cpu_experimental_ynn_fusion_type": ""}
"""XLA's library of CPU kernels pays for large matrix products, and slows small ones."""


class Dynamics(NamedTuple):
    """The two shocks' variances, phi, the slope's beta and delta, and each gamma and Phi."""

    level: Any
    cycle: Any
    persistence: Any
    slope_gain: Any
    slope_damping: Any
    gains: Any
    dampings: Any

    @classmethod
    def of(cls, free: Values) -> "Dynamics":
        """From (..., 9) unconstrained values: two logs, and then logits."""
        xp = np if isinstance(free, np.ndarray) else jnp
        values = xp.moveaxis(xp.exp(free), -1, 0)
        shares = values / (1 + values)
        return cls._make([*values[:2], *shares[2:5], shares[5::2], shares[6::2]])


class Filtered(NamedTuple):
    """(T, n, ...) The filter's output in each period.

    Attributes
    ----------
    errors, variance
        The one-step errors and their variance.
    level, slope, cycle, covariance
        The states after the period, and the covariance matrix of l and c as three numbers.
    seasons
        The seasonal drifts that were forecast for the period.
    weights, jumps, volatility
        The rows' weights, the variance that a level shift added after each, and the errors' recent
        size over their usual one, if that is above 1.
    """

    errors: Any
    variance: Any
    level: Any
    slope: Any
    cycle: Any
    covariance: Any
    seasons: Any
    weights: Any
    jumps: Any
    volatility: Any


def _observe(ll: Any, lc: Any, cc: Any, weight: Any) -> tuple[Any, Any, tuple]:
    """The Kalman gains of the level and the autoregression, and their covariance after a row."""
    share = weight / (ll + 2 * lc + cc + 1)
    to_level, to_cycle = share * (ll + lc), share * (lc + cc)
    after = ll - to_level * (ll + lc), lc - to_level * (lc + cc), cc - to_cycle * (lc + cc)
    return to_level, to_cycle, after


def _first_state(shape: tuple[int, ...], dynamics: Dynamics, lengths: tuple[int, ...]) -> tuple:
    """The filter's state before any row, for values of this (n, k) shape."""
    zero = jnp.zeros_like(dynamics.level)
    start = jnp.zeros(jnp.broadcast_shapes(shape, zero.shape))
    drifts = [jnp.zeros((length, *start.shape)) for length in lengths]
    covariance = zero + _DIFFUSE, zero, dynamics.cycle / (1 - dynamics.persistence**2)
    return 0, start, start, start, covariance, drifts, [start] * len(lengths), zero, zero + 1


def _filter(
    state: tuple,
    values: Array,
    weights: Array,
    jumps: Array,
    dynamics: Dynamics,
    noise: Array | None = None,
) -> tuple[tuple, Filtered]:
    """Filter (T, n, k) values, given (T, n, 1) weights and jumps, and (n, 1 or k) dynamics.

    With the (n, 1) variance of the `noise`, it also finds outliers and level shifts in the first
    column, as West and Harrison's (1997) monitor does, and sets the weights and jumps itself.
    Errors are judged by their recent size, or a pattern that has changed would never be learned.
    """
    phi = dynamics.persistence

    def advance(carry: tuple, row: tuple) -> tuple[tuple, Filtered]:
        period, level, slope, cycle, (ll, lc, cc), drifts, seasons, run, size = carry
        value, weight, jump = row
        ll, lc, cc, cycle = ll + dynamics.level, phi * lc, phi**2 * cc + dynamics.cycle, phi * cycle
        level += slope
        error, variance = value - level - cycle - sum(seasons), ll + 2 * lc + cc + 1
        if noise is not None:
            scale = jnp.maximum(size, 1)
            score = weight * error[:, :1] / jnp.sqrt(noise * variance) / scale
            latest = jnp.minimum(jnp.abs(score), _LARGEST_SCORE) * scale * np.sqrt(np.pi / 2)
            size += _VOLATILITY_GAIN * weight * (latest - size)
            run += _RUN * weight * ((score / _HUBER).clip(-1, 1) - run)
            has_shifted = jnp.abs(run) > _SHIFT
            jump, run = has_shifted * error[:, :1] ** 2 / noise, ~has_shifted * run
            weight /= jnp.maximum(jnp.abs(score) / _HUBER, 1)
        to_level, to_cycle, (ll, lc, cc) = _observe(ll, lc, cc, weight)
        rest = cycle + (weight - to_level) * error
        drifts = [
            jax.lax.dynamic_update_index_in_dim(
                drift, damping * (season + gain * rest), period % len(drift), 0
            )
            for drift, season, gain, damping in zip(drifts, seasons, *dynamics[-2:], strict=False)
        ]
        level, cycle = level + to_level * error, cycle + to_cycle * error
        # An error tells little of the slope while the level is unknown, as it is after a shift.
        news = to_level * error * (1 + dynamics.level + dynamics.cycle) / variance
        slope = dynamics.slope_damping * (slope + dynamics.slope_gain * news)
        after = ll + jump, lc, cc
        states = level, slope, cycle, after, seasons
        found = Filtered(error, variance, *states, weight, jump, jnp.maximum(size, 1))
        # Reading the drifts only after the update lets XLA make it in place.
        seasons = [drift[(period + 1) % len(drift)] for drift in drifts]
        return (period + 1, level, slope, cycle, after, drifts, seasons, run, size), found

    return fuse_loop(lambda: jax.lax.scan(advance, state, (values, weights, jumps)))


def _ahead(
    values: Array, path: Filtered, dynamics: Dynamics, lengths: tuple[int, ...], step: Array
) -> tuple[Array, Array]:
    """The errors of the forecasts that were made `step` periods before each, and their variance.

    The variance is diffuse where the unit had no outcome yet.
    """
    periods, fade = jnp.arange(len(values)), dynamics.persistence**step

    def earlier(series: Array, lag: Array = step) -> Array:
        return series[(periods - lag).clip(0)]

    rise = (1 - dynamics.slope_damping**step) / (1 - dynamics.slope_damping)
    errors = values - earlier(path.level + rise * path.slope + fade * path.cycle)
    for length, season, damping in zip(lengths, path.seasons, dynamics.dampings, strict=False):
        n_cycles = (step - 1) // length
        errors -= damping**n_cycles * earlier(season, n_cycles * length)
    ll, lc, cc = path.covariance
    new = step * dynamics.level + dynamics.cycle * (1 - fade**2) / (1 - dynamics.persistence**2)
    variance = earlier(ll + 2 * fade * lc + fade**2 * cc) + new + 1
    return errors, jnp.where(periods[:, None, None] < step, _DIFFUSE, variance)


@program(static=["lengths", "n_kept"], cpu_options=_OPTIONS)
def _whiten(
    own: Array, rows: Array, free: Array, shared: Array, lengths: tuple[int, ...], n_kept: int
) -> tuple[Array, ...]:
    """Work through blocks of periods that fit in the cache, and keep the last blocks' errors."""
    dynamics, size = Dynamics.of(free[:, None]), math.gcd(len(own), _BLOCK)
    shape = len(free), shared.shape[1] + own.shape[2]

    def add_block(carry: tuple, block: tuple) -> tuple[tuple, Array]:
        (state, products, kept), (place, shared, own, rows) = carry, block
        weights, jumps, trust = jnp.split(rows, 3, -1)
        values = jnp.dstack([shared[:, None].repeat(shape[0], 1), own])
        state, (errors, variance, *_) = _filter(state, values, weights, jumps, dynamics)
        white = (errors * jnp.sqrt(trust / variance)).swapaxes(0, 1)
        kept = jax.lax.dynamic_update_slice_in_dim(kept, errors, place, 0)
        return (state, products + white.mT @ white, kept), variance[..., 0]

    places = (jnp.arange(0, len(own), size) + n_kept - len(own)).clip(0)
    blocks = [one.reshape(len(places), size, *one.shape[1:]) for one in (shared, own, rows)]
    sums, kept = jnp.zeros((*shape, shape[1])), jnp.zeros((n_kept, *shape))
    start = _first_state(shape, dynamics, lengths), sums, kept
    (_, products, kept), variance = jax.lax.scan(add_block, start, (places, *blocks))
    return products, kept, variance.reshape(len(own), -1)


@program(static=["lengths"], cpu_options=_NO_LIBRARY)
def _monitor(
    values: Array, is_seen: Array, free: Array, noise: Array, steps: Array, lengths: tuple[int, ...]
) -> tuple[Array, ...]:
    dynamics, weights = Dynamics.of(free[:, None]), is_seen[..., None]
    state = _first_state(values.shape[1:], dynamics, lengths)
    _, path = _filter(state, values, weights, 0 * weights, dynamics, noise[:, None])
    errors, variance = jax.vmap(lambda step: _ahead(values, path, dynamics, lengths, step), 0, 2)(
        steps
    )
    states = jnp.stack([one[..., 0] for one in (path.level, path.cycle, *path.seasons)], -1)
    variance, calm = variance[..., 0], weights / path.volatility
    is_known = (weights > 0) & (variance < _DIFFUSE / 2)
    # An outlier counts for less in the regression than in the filter, which must follow shifts.
    trust = path.weights**1.5 * calm * weights.sum(0) / (calm.sum(0) + 1e-9)
    rows = jnp.dstack([path.weights, path.jumps, trust])
    return rows, states, jnp.where(is_known[..., None], errors, jnp.nan), variance


@program(static=["lengths"], cpu_options=_NO_LIBRARY)
def _score(
    values: Array, rows: Array, free: Array, steps: Array, lengths: tuple[int, ...]
) -> tuple[Array, Array]:
    delta, n_free = 1e-3, 5 + 2 * len(lengths)
    dynamics = Dynamics.of(free[:, None] + delta * jnp.eye(n_free + 1, len(USUAL), -1))
    weights, jumps, _ = jnp.split(rows, 3, -1)
    _, path = _filter(
        _first_state((), dynamics, lengths), values[..., None], weights, jumps, dynamics
    )

    def at_step(step: Array) -> tuple[Array, Array]:
        errors, variance = _ahead(values[..., None], path, dynamics, lengths, step)
        error, counts = errors[..., :1], 1.0 * ((weights > 0) & (variance[..., :1] < _DIFFUSE / 2))
        size = (counts * jnp.abs(error)).sum(0) / (counts.sum(0) + 1e-9) + 1e-100
        counts *= 5 / (4 * size**2 + error**2) / jnp.sqrt(step)
        both = (jnp.sqrt(counts) * jnp.dstack([error, (errors[..., 1:] - error) / delta])).swapaxes(
            0, 1
        )
        products = both.mT @ both
        return -products[:, 0, 1:], products[:, 1:, 1:]

    gradient, information = jax.lax.map(at_step, steps)
    return gradient.mean(0), information.mean(0)


def _padded(function: Any, by_period: list, by_unit: list, *rest: Any) -> Any:
    """Call a program on (T, n, ...) and (n, ...) arrays, padded so that few shapes are compiled."""
    n_periods, n_units = by_period[0].shape[:2]
    # Periods are added at the end, where they change no earlier output.
    shape = padded_length(n_periods), power_of_two_above(n_units)
    by_period = [
        one if one.shape[:2] == shape else pad_to(one, (*shape, *one.shape[2:]))
        for one in by_period
    ]
    by_unit = [np.resize(one, (shape[1], *one.shape[1:])) for one in by_unit]
    return function(*by_period, *by_unit, *rest)


def padded_length(n_periods: int) -> int:
    """The length at which a series is filtered. One that has it already is not copied."""
    return padded_size(n_periods, 64, 8)


def whiten(
    shared: np.ndarray,
    own: np.ndarray,
    rows: np.ndarray,
    free: np.ndarray,
    lengths: tuple[int, ...],
    start: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Filter (T, k) columns that n units share, and (T, n, m) of their own, by (n, 9) dynamics.

    `rows` is as in `Monitored`. Returns the (n, k + m, k + m) products of the standardised one-step
    errors, and from period `start` on, the errors and their variance. After the last row with any
    weight, those are the errors of forecasts from that one.
    """
    end, n_units = len(shared), len(free)
    length = padded_length(end)
    n_kept = min(power_of_two_above(max(length - start, _BLOCK)), length)
    shared = pad_to(shared, (length, shared.shape[1]))
    found = _padded(_whiten, [own, rows], [free], shared, lengths, n_kept)
    products, errors, variance = map(np.asarray, found)
    kept = slice(start + n_kept - length, end + n_kept - length)
    return products[:n_units], errors[kept, :n_units], variance[start:end, :n_units]


class Monitored(NamedTuple):
    """What the robust filter finds in n units' residuals.

    Attributes
    ----------
    rows : (T, n, 3)
        Each row's weight in the filter, the variance that a level shift added after it, and its
        weight in the regression.
    states : (T, n, 2 + cycles)
        The level and the autoregression after each period, and each seasonal drift in it.
    errors, variance : (T, n, steps, k), (T, n, steps)
        The errors of the forecasts of each period from some steps before, and their variance.
    """

    rows: np.ndarray
    states: np.ndarray
    errors: np.ndarray
    variance: np.ndarray


def monitor(
    values: np.ndarray,
    free: np.ndarray,
    noise: np.ndarray,
    lengths: tuple[int, ...],
    steps: Any = (1,),
) -> Monitored:
    """Filter (T, n, k) residuals robustly, and forecast each from some `steps` before.

    Gaps are NaN, and so are the errors in gaps and of forecasts without a past.
    """
    is_gap, (n_periods, n_units, _) = np.isnan(values[..., 0]), values.shape
    arrays = [np.where(is_gap[..., None], 0.0, values), 1.0 - is_gap]
    found = _padded(_monitor, arrays, [free, noise], np.asarray(steps), lengths)
    return Monitored(*(np.asarray(one)[:n_periods, :n_units] for one in found))


def tune(
    values: np.ndarray,
    seen: Monitored,
    free: np.ndarray,
    steps: np.ndarray,
    lengths: tuple[int, ...],
    rounds: int,
) -> np.ndarray:
    """Improve (n, 9) free dynamics by Gauss-Newton steps, given (T, n) residuals with NaN in gaps.

    The criterion is a composite Student likelihood of the errors at several `steps` ahead. One step
    alone would favour a level that chases the noise. The units have a normal prior around a centre
    that is learned with them. They share shocks, so together they count as a few dozen at most.
    """
    arrays = np.nan_to_num(values[-_TUNED_PERIODS:]), seen.rows[-_TUNED_PERIODS:]
    size = power_of_two_below(block_values(_TUNED_VALUES) // len(arrays[0]))
    tiles = [slice(at, at + size) for at in range(0, len(free), size)]
    free, k, share = free.copy(), 5 + 2 * len(lengths), min(30 / len(free), 1)
    usual = np.diag(USUAL_SD[:k] ** -2.0)
    precision = 2 * usual
    for _ in range(rounds):
        parts = [
            _padded(_score, [one[:, tile] for one in arrays], [free[tile]], steps, lengths)
            for tile in tiles
        ]
        gradient, information = (
            np.concatenate(one)[: len(free)] for one in zip(*parts, strict=True)
        )
        covariance = np.linalg.inv(information + precision)
        alone = (covariance @ (gradient[..., None] + information @ free[:, :k, None]))[..., 0]
        about = share * (precision - precision @ covariance @ precision).sum(0) + usual
        centre = np.linalg.solve(about, share * precision @ alone.sum(0) + usual @ USUAL[:k])
        step = alone + covariance @ (precision @ centre) - free[:, :k]
        free[:, :k] += 0.9 * step / np.abs(step).max(1, keepdims=True).clip(1)
        free = free.clip(-12, 4)
    return free


def steady_state(free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(n,) Once the filter has settled: its two gains, and the variance of the level's estimate."""
    level, cycle, phi, *_ = Dynamics.of(free)
    covariance = level, 0 * level, cycle
    for _ in range(200):
        ll, lc, cc = covariance
        ll, lc, cc = ll + level, phi * lc, phi**2 * cc + cycle
        to_level, to_cycle, covariance = _observe(ll, lc, cc, 1.0)
    return to_level, to_cycle, covariance[0]


def impulse_responses(free: np.ndarray, lengths: tuple[int, ...], horizon: int) -> np.ndarray:
    """(n, H) The share of an error that is left after 0, 1, ... steps, in the steady state."""
    (*_, phi, beta, delta, gains, dampings), lags = Dynamics.of(free), np.arange(horizon)[:, None]
    to_level, to_cycle, _ = steady_state(free)
    found = to_level * (1 + beta * delta * (1 - delta**lags) / (1 - delta)) + to_cycle * phi**lags
    for length, gain, damping in zip(lengths, gains, dampings, strict=False):
        found += (lags % length == 0) * (1 - to_level) * gain * damping ** (lags // length)
    return np.where(lags == 0, 1.0, found).T
