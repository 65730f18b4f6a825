r"""A fast method for the interval, CRPS and median of normal mixtures, by Fourier series.

The series' coefficients are values of the characteristic function. Rescale :math:`X` so that all
but 1e-10 of its mass lies in :math:`[0, 2\pi]`. The quantity forecast is :math:`e^{2kX} / 2k`, or
:math:`X` if the `tilt` :math:`k` is 0. With :math:`n = 1/2, 3/2, \dots` and
:math:`c_n(x) = E e^{(k + in)(X - x)}`, for :math:`x` in that range,

.. math:: F(x) = \frac1{1 + e^{-2 \pi k}}
          - \frac1\pi \sum_n \mathrm{Re} \frac{c_n(x)}{k + in}, \qquad
          e^{-2kx} \mathrm{CRPS}(x) = \frac{\tanh \pi k}{2k}
          - \frac1\pi \sum_n \frac{2 \mathrm{Re}\, c_n(x) - |c_n(x)|^2}{k^2 + n^2}.

The terms vanish once :math:`n` times the smallest scale is above 6, and a component's part in each
follows from the previous term by two products. So the whole distribution costs as much as a few
values of :math:`F` summed directly. ``python -m benchmarks.scoring`` measures the gain.
"""

import math

import numpy as np

from bgre_jax._runtime.tracing import padded_size
from bgre_jax.forecasting.mixture.direct import Batch

_TAIL_LIMIT = 6.5
_MOST_TERMS = 256
_ROUNDED_TERMS = np.array([padded_size(count, 8) for count in range(_MOST_TERMS + 1)])
"""Numbers of terms, rounded up so that rows with similar needs are computed together."""

_HIGHEST_LEVEL = 0.999
"""Above this, the series' absolute error would show in the ends of an interval."""

_WIDEST_LOG = 24.0
"""The widest range of X for which ``exp(X)`` does not magnify that error too much."""

_BLOCK_SIZE = 2**15
_NEWTON_STEPS = 5


def assess(
    batch: Batch, rows: np.ndarray, outcome: np.ndarray, level: np.ndarray, exponential: np.ndarray
) -> np.ndarray:
    """Like `direct.assess`, but a row's ends are NaN where this method does not apply.

    That is where components are too far apart or too unequal in scale for a short series, or where
    the highest-density region is not one interval, so that a shorter interval might exist.
    """
    loc, scale, results = batch.loc, 1 / batch.inverse_scale, np.full((4, len(rows)), np.nan)
    low, high = (loc - _TAIL_LIMIT * scale).min(0)[rows], (loc + _TAIL_LIMIT * scale).max(0)[rows]
    needed = np.ceil((high - low) / scale.min(0)[rows])
    is_eligible = (needed >= 1) & (needed <= _MOST_TERMS) & (level <= _HIGHEST_LEVEL)
    is_eligible &= exponential * (high - low) <= _WIDEST_LOG
    n_terms = _ROUNDED_TERMS[np.where(is_eligible, needed, 0).astype(int)] * is_eligible
    for count in np.unique(n_terms[is_eligible]):
        same_length = np.flatnonzero(n_terms == count)
        n_blocks = min(-(-len(same_length) * max(len(loc), count) // _BLOCK_SIZE), len(same_length))
        for some in np.array_split(same_length, n_blocks):
            start, unit = low[some], (high[some] - low[some]) / (2 * math.pi)
            centres, scales = loc.take(rows[some], 1) - start, scale.take(rows[some], 1)
            tilt = exponential[some] * unit / 2
            series = _series(batch.weight[:, None], centres / unit, scales / unit, tilt, count)
            points = _interval_and_median(series, tilt, level[some])
            results[[[0], [1], [3]], some] = start + unit * points
            score = _crps(series, tilt, (outcome[some] - start) / unit)
            results[2, some] = unit * np.exp(exponential[some] * start) * score
    return results


def _series(
    weight: np.ndarray, loc: np.ndarray, scale: np.ndarray, tilt: np.ndarray, n_terms: int
) -> np.ndarray:
    """(K, rows) The first K coefficients :math:`c_n(0)`, from (S, rows) components."""
    if tilt.any():  # Exponential tilting shifts a normal density and rescales it.
        shift = tilt * scale**2
        weight, loc = weight * np.exp(tilt * (loc + shift / 2)), loc + shift
    # Locations lie well inside (0, 2 pi), so sin(loc / 2) follows accurately from the cosine.
    half_turn, cosine = np.empty(loc.shape, complex), np.sin((math.pi - loc) / 2)
    half_turn.real, half_turn.imag = cosine, np.sqrt(1 - cosine**2)
    damping = np.exp(scale**2 / -8)
    term, ratio, fade = weight * damping * half_turn, half_turn**2, np.square(np.square(damping**2))
    # Viewing complex numbers as pairs of reals spares each product a conversion.
    pairs, fade = ratio.view(float), np.repeat(fade, 2, axis=1)
    series = np.empty((n_terms, loc.shape[1]), complex)
    for coefficient in series:
        term.sum(0, out=coefficient)
        pairs *= fade
        term *= ratio
    return series


def _sum_at(series: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The sums of (K, ...) coefficients times ``exp(-i n x) / pi``, by Horner's rule."""
    half_turn = np.exp(-0.5j * x)
    turn, total = half_turn**2, series[-1] * np.ones_like(half_turn)
    for coefficient in series[-2::-1]:
        total *= turn
        total += coefficient
    return total * half_turn / math.pi


def _crps(series: np.ndarray, tilt: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """Each row's CRPS on the rescaled axis, by the module's formula."""
    inside = outcome.clip(0, 2 * math.pi)
    squares = (np.arange(len(series))[:, None] + 0.5) ** 2 + tilt**2
    own = ((series.real**2 + series.imag**2) / squares).sum(0) / math.pi
    k, growth = np.maximum(tilt, 1e-100), np.exp(tilt * inside)
    ends = (np.tanh(math.pi * k) + np.abs(np.expm1(2 * k * (outcome - inside)))) / (2 * k)
    return growth**2 * ends + own - 2 * growth * _sum_at(series / squares, inside).real


def _interval_and_median(series: np.ndarray, tilt: np.ndarray, level: np.ndarray) -> np.ndarray:
    """(3, rows) The ends of the highest-density region and the median. NaN if it has a gap."""
    size = 2 * len(series)
    grid = 2 * math.pi / size * np.arange(size)
    fading = np.exp(-tilt[:, None] * grid)
    densities = (np.fft.fft(series.T, size) * np.exp(-0.5j * grid)).real / math.pi * fading
    heights, masses = densities * fading**2, densities * grid[1]
    order = np.argsort(-heights)
    n_above = (np.take_along_axis(masses, order, 1).cumsum(1) < level[:, None]).sum(1)
    rows = np.arange(len(order))
    above = heights >= heights[rows, order[rows, n_above.clip(max=size - 1)], None]
    first, last = above.argmax(1) - 0.3, size - 0.7 - above[:, ::-1].argmax(1)
    points = grid[1] * np.stack([first, last, (masses.cumsum(1) < 0.5).sum(1)])

    power = tilt + 1j * (np.arange(len(series))[:, None] + 0.5)
    weighted = np.stack([series / power, series, series * power], axis=1)[:, :, None]
    for _ in range(_NEWTON_STEPS):
        # Newton's method on two conditions: the mass is `level`, and the ends' densities are equal.
        upper, density, fall = _sum_at(weighted, points).real * np.exp(-tilt * points)
        slope = -fall / density - 2 * tilt
        shortfall = level - (upper[0] - upper[1])
        imbalance = np.log(density[0] / density[1]) + 2 * tilt * (points[1] - points[0])
        move = (shortfall * slope[1::-1] - imbalance * density[1::-1]) / (
            density[1] * slope[0] - density[0] * slope[1]
        )
        move = np.stack([*move, (upper[2] - np.tanh(math.pi * tilt) / 2) / density[2]])
        points += move
    inside = (points[0, :, None] < grid) & (grid < points[1, :, None])
    is_found = (np.abs(move).max(0) < 1e-5 * grid[1]) & (slope[0] > 0) & (slope[1] < 0)
    least = density[0] * np.exp(-2 * tilt * points[0])
    is_found &= ((heights > least[:, None]) == inside).all(1)
    return np.where(is_found, points, np.nan)
