"""Each component's probabilities and moments, in closed form."""

import math

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from bgre_jax.core.distributions import LOG_TWO_PI
from bgre_jax.core.link import Link
from bgre_jax.forecasting.mixture.shapes import Values

_EXACT_STEPS = 12
"""Moments sum over this many steps. Above them, rounding is taken to add no bias."""


@np.errstate(all="ignore")
def log_mass(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The log of a standard normal's probability between two ends, however far in a tail."""
    is_mirrored = lower > -upper
    top = log_ndtr(np.where(is_mirrored, -lower, upper))
    bottom = log_ndtr(np.where(is_mirrored, -upper, lower))
    return np.where(lower >= upper, -np.inf, top + np.log(-np.expm1(bottom - top)))


@np.errstate(all="ignore")
def log_chances(link: Link, y: np.ndarray, loc: Values, scale: Values) -> np.ndarray:
    """The log probability of an outcome if it is an atom, and else its log density."""
    lower, upper = ((end - loc) / scale for end in link.interval(y))
    density = link.log_slope(y) - np.log(scale) - (upper**2 + LOG_TWO_PI) / 2
    return np.where(link.has_density(y), density, log_mass(lower, upper))


@np.errstate(all="ignore")
def latent_errors(
    rng: np.random.Generator, link: Link, y: np.ndarray, loc: Values, scale: Values
) -> np.ndarray:
    """The latent errors of some outcomes: drawn, for an atom, from those that would give it."""
    lower, upper = ((end - loc) / scale for end in link.interval(y))
    sign = np.where(lower > -upper, -1.0, 1.0)
    below = log_ndtr(np.minimum(sign * lower, sign * upper))
    share = log_mass(lower, upper) + np.log1p(-rng.random(lower.shape))
    return np.where(lower < upper, sign * ndtri_exp(np.logaddexp(below, share)), upper)


@np.errstate(all="ignore")
def moments(link: Link, loc: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances. The link's bounds are plain numbers."""
    # Powers are taken around the median, or rounding in a high level would swamp the variance.
    centre = link.observe(loc)
    if not link.step:
        first, second = _clipped(link, link.low, centre, loc, scale)
        return centre + first, np.maximum(second - first**2, 0)
    n_steps = round(min((link.high - link.low) / link.step, _EXACT_STEPS))
    points = link.low + link.step * np.arange(n_steps + 1)
    if points[-1] + link.step / 2 < link.high:
        first, second = _clipped(link, points[-1], centre, loc, scale)
        spread = scale * np.exp(-link.log_slope(centre))
        # Sheppard's correction holds once a component spans a step. One within a step needs none.
        rounded = ndtr((loc - link.latent(points[-1])) / scale) * (spread > 0.3 * link.step)
        second += rounded * link.step**2 / 12
    else:
        first, second = points[-1] - centre, (points[-1] - centre) ** 2
    for point in points[:-1]:
        below = link.step * ndtr((link.at_most(point) - loc) / scale)
        first, second = first - below, second - below * (2 * (point - centre) + link.step)
    return centre + first, np.maximum(second - first**2, 0)


def _clipped(
    link: Link, low: float, centre: np.ndarray, loc: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """(2, ...) The moments around `centre` of the outcome before rounding, held above `low`."""
    knee = low if link.shift is None else min(max(link.knee, low), link.high)
    start, bend, end = ((link.latent(np.array(y)) - loc) / scale for y in (low, knee, link.high))
    found = np.zeros((2, *np.shape(start)))
    for bound, error in ((low, start), (link.high, -end)):
        if math.isfinite(bound):
            found += ndtr(error) * np.array([bound - centre, (bound - centre) ** 2])
    if knee > low:
        zeroth, first, second = (
            np.exp(k * loc + (k * scale) ** 2 / 2 + log_mass(start - k * scale, bend - k * scale))
            for k in range(3)
        )
        gap = centre + link.shift
        found += [first - gap * zeroth, second - 2 * gap * first + gap**2 * zeroth]
    if knee < link.high and (link.shift is None or (bend < 40).any()):
        slope, gap = scale, loc - centre
        if link.shift is not None:
            slope = scale * (knee + link.shift)
            gap = knee - slope * bend - centre
        ends = np.array([bend, end]).clip(-40, 40)
        heights = np.exp(-(ends**2 + LOG_TWO_PI) / 2) * (np.abs(ends) < 40)
        zeroth, first = np.exp(log_mass(bend, end)), heights[0] - heights[1]
        second = zeroth + ends[0] * heights[0] - ends[1] * heights[1]
        found += [
            gap * zeroth + slope * first,
            gap**2 * zeroth + 2 * gap * slope * first + slope**2 * second,
        ]
    return found
