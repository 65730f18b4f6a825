"""Forecasts of limited dependent variables: counts, binary outcomes and censored outcomes.

The outcome is a non-decreasing function (a `Link`) of a latent mixture of normals, so its
distribution function and quantiles follow from the latent variable's `Curves`. An *atom* is a value
with a point mass: a bound, or any value of an outcome that is rounded to steps. Each component's
probabilities and moments have closed forms. A negative binomial has no latent variable, and goes
to `counts`. All is in NumPy, and cannot be traced.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri, ndtri_exp

from bgre_jax._runtime.arrays import Values
from bgre_jax.core.distributions import LOG_TWO_PI
from bgre_jax.core.link import Link
from bgre_jax.core.negative_binomial import log_chance
from bgre_jax.forecasting.mixture import counts
from bgre_jax.forecasting.mixture.components import Mixture
from bgre_jax.forecasting.mixture.direct import Batch, Curves, in_blocks

_EXACT_STEPS = 12
"""Moments are exact sums over this many steps. Above them, rounding is assumed to add no bias."""


@np.errstate(all="ignore")
def log_mass(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The log of a standard normal's probability between two ends, however far in a tail."""
    is_mirrored = lower > -upper
    top = log_ndtr(np.where(is_mirrored, -lower, upper))
    bottom = log_ndtr(np.where(is_mirrored, -upper, lower))
    return np.where(lower >= upper, -np.inf, top + np.log(-np.expm1(bottom - top)))


@np.errstate(all="ignore")
def log_chances(link: Link, y: np.ndarray, loc: Values, scale: Values) -> np.ndarray:
    """Each component's log likelihood of `y`: a probability at an atom, and elsewhere a density."""
    if link.is_count:
        logs = log_chance(np.round(y - link.low), np.log(link.mean(loc)), scale**-2.0)
        return np.where(link.is_atom(y) | np.isnan(y), logs, -np.inf)
    lower, upper = ((end - loc) / scale for end in link.interval(y))
    density = link.log_slope(y) - np.log(scale) - (upper**2 + LOG_TWO_PI) / 2
    return np.where(link.has_density(y), density, log_mass(lower, upper))


@np.errstate(all="ignore")
def latent_errors(
    rng: np.random.Generator, link: Link, y: np.ndarray, loc: Values, scale: Values
) -> np.ndarray:
    """The standardised latent errors behind `y`. At an atom they are truncated normal draws.

    A negative binomial's are its randomised quantile residuals (Dunn and Smyth, 1996).
    """
    if link.is_count:
        below = counts.distribution(y - link.low - 1, link.mean(loc), scale**-2.0)
        share = np.exp(log_chances(link, y, loc, scale)) * rng.random(below.shape)
        return ndtri((below + share).clip(1e-16, 1 - 1e-16))
    lower, upper = ((end - loc) / scale for end in link.interval(y))
    sign = np.where(lower > -upper, -1.0, 1.0)
    below = log_ndtr(np.minimum(sign * lower, sign * upper))
    share = log_mass(lower, upper) + np.log1p(-rng.random(lower.shape))
    return np.where(lower < upper, sign * ndtri_exp(np.logaddexp(below, share)), upper)


def outcomes(
    rng: np.random.Generator, link: Link, loc: Values, scale: Values, errors: np.ndarray
) -> np.ndarray:
    """The outcomes that standardised latent errors give, or a negative binomial's fresh draws."""
    if not link.is_count:
        return link.observe(loc + scale * errors)
    return link.low + rng.poisson(link.mean(loc) * rng.gamma(scale**-2.0, scale**2, errors.shape))


@np.errstate(all="ignore")
def component_moments(
    link: Link, loc: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The outcome's mean and variance under each component. The link's bounds must be scalars."""
    if link.is_count:
        return link.low + (mean := link.mean(loc)), mean + (scale * mean) ** 2
    # Moments are taken about the median, lest rounding at a high level swamp the variance.
    centre = link.observe(loc)
    if not link.step:
        first, second = _censored_moments(link, link.low, centre, loc, scale)
        return centre + first, np.maximum(second - first**2, 0)
    n_steps = round(min((link.high - link.low) / link.step, _EXACT_STEPS))
    points = link.low + link.step * np.arange(n_steps + 1)
    if points[-1] + link.step / 2 < link.high:
        first, second = _censored_moments(link, points[-1], centre, loc, scale)
        spread = scale * np.exp(-link.log_slope(centre))
        # Sheppard's correction for rounding applies only to components that span about a step.
        rounded = ndtr((loc - link.latent(points[-1])) / scale) * (spread > 0.3 * link.step)
        second += rounded * link.step**2 / 12
    else:
        first, second = points[-1] - centre, (points[-1] - centre) ** 2
    for point in points[:-1]:
        below = link.step * ndtr((link.at_most(point) - loc) / scale)
        first, second = first - below, second - below * (2 * (point - centre) + link.step)
    return centre + first, np.maximum(second - first**2, 0)


def _censored_moments(
    link: Link, low: float, centre: np.ndarray, loc: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """(2, ...) Two moments about `centre` of the unrounded outcome, censored below at `low`."""
    knee = low if link.shift is None else min(max(link.knee, low), link.high)
    start, bend, end = ((link.latent(np.array(y)) - loc) / scale for y in (low, knee, link.high))
    found = np.zeros((2, *np.shape(start)))
    for bound, error in ((low, start), (link.high, -end)):
        if math.isfinite(bound):
            found += ndtr(error) * np.array([bound - centre, (bound - centre) ** 2])
    if knee > low:  # Below the knee, the outcome is a shifted lognormal.
        zeroth, first, second = (
            np.exp(k * loc + (k * scale) ** 2 / 2 + log_mass(start - k * scale, bend - k * scale))
            for k in range(3)
        )
        gap = centre + link.shift
        found += [first - gap * zeroth, second - 2 * gap * first + gap**2 * zeroth]
    if knee < link.high and (link.shift is None or (bend < 40).any()):
        slope, gap = scale, loc - centre  # Above the knee, it is a truncated normal.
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


# The functions of whole mixtures, which `functions` calls if there is a link.


_ERROR, _LEAST_TAIL = 1e-7, 1e-9
_PIECES = np.arange(4)[:, None] / 4
_SEARCH_GRID = np.linspace(0, 1, 17)[:, None]
_N_REFINEMENTS, _ENUMERATED_STEPS = 4, 64


def moments(mixture: Mixture, link: Link) -> tuple[np.ndarray, np.ndarray]:
    """The outcome's mean and standard deviation."""
    means, variances = component_moments(link, *np.broadcast_arrays(*mixture[1:3]))
    mean = np.clip(means @ mixture.weight, link.low, link.high)
    return mean, np.sqrt((variances + (means - mean[..., None]) ** 2) @ mixture.weight)


def logpdf(mixture: Mixture, link: Link, y: Any) -> np.ndarray:
    """The log probability of an atom, and elsewhere the log density."""

    def of_rows(batch: Batch, rows: np.ndarray, link: Link, y: np.ndarray) -> np.ndarray:
        logs = log_chances(link, y, batch.loc[:, rows], 1 / batch.inverse_scale[:, rows])
        return logsumexp(logs, 0, batch.weight[:, None])

    return _by_row(of_rows, mixture, link, y)


def cdf(mixture: Mixture, link: Link, y: Any, *, strict: bool = False) -> np.ndarray:
    """The probability of a value that is at most `y`, or if `strict` less."""

    def of_rows(batch: Batch, rows: np.ndarray, link: Link, y: np.ndarray) -> np.ndarray:
        z = link.at_most(y, strict=strict)
        return np.where(np.isinf(z), z > 0, batch.distribution(rows, z)[0].clip(0, 1))

    function = functools.partial(counts.cdf, strict=strict) if link.is_count else of_rows
    return _by_row(function, mixture, link, y, per_row=4)


def quantile(mixture: Mixture, link: Link, probability: Any) -> np.ndarray:
    """The smallest outcome whose `cdf` reaches a probability."""

    def of_rows(batch: Batch, rows: np.ndarray, link: Link, probability: np.ndarray) -> np.ndarray:
        return link.observe(Curves(batch, np.unique(rows)).quantiles(rows, probability))

    function = counts.quantile if link.is_count else of_rows
    return _by_row(function, mixture, link, probability, per_row=32)


def assess(mixture: Mixture, link: Link, outcome: Any, level: Any, exponential: Any) -> np.ndarray:
    """The shortest interval with a probability of at least `level`, the CRPS and the median."""
    if not exponential:
        return _by_row(counts.assess if link.is_count else _assess, mixture, link, outcome, level)
    lower, upper, score, median = _by_row(_assess, mixture, link.undone(), np.exp(outcome), level)
    lower, upper, median = link.settled(np.log([lower, upper, median]))
    return np.array([lower, upper, score, median])


def _by_row(
    function: Callable[..., np.ndarray],
    mixture: Mixture,
    link: Link,
    *values: Any,
    per_row: int = 1,
) -> np.ndarray:
    """Call `in_blocks`, also passing `function` a link whose bounds match its block's elements."""

    def with_link(
        batch: Batch, rows: np.ndarray, low: Any, high: Any, *own: np.ndarray
    ) -> np.ndarray:
        return function(batch, rows, replace(link, low=low, high=high), *own)

    return in_blocks(with_link, mixture, (link.low, link.high, *values), per_row)


def _assess(
    batch: Batch, rows: np.ndarray, link: Link, outcome: np.ndarray, level: np.ndarray
) -> np.ndarray:
    lower, upper, median = found = _by_enumeration(batch, rows, link, level)
    left, is_scored = np.isnan(median), not np.isnan(outcome).all()
    if not (left.any() or is_scored):
        return np.array([lower, upper, outcome, median])
    # A score needs every row's curve, and an interval only the curves of the rows that are left.
    own = np.flatnonzero(left | is_scored)
    curves, link = Curves(batch, rows[own]), replace(link, low=link.low[own], high=link.high[own])
    curves.refine(lambda: curves.error > _ERROR)
    score = _crps(curves, link, outcome) if is_scored else outcome
    if len(at := np.flatnonzero(left[own])):
        link = replace(link, low=link.low[at], high=link.high[at])
        middle = link.observe(curves.quantiles(at, np.full(len(at), 0.5)))
        found[:, left] = *_shortest(curves, at, link, level[left]), middle
    return np.array([lower, upper, score, median])


def _by_enumeration(batch: Batch, rows: np.ndarray, link: Link, level: np.ndarray) -> np.ndarray:
    """(3, n) The shortest interval and the median, where these lie within a few steps of the floor.

    The distribution function is summed at one step after another, until no interval that ends later
    can be as short. Ties in width go to the greater mass. Other rows get NaN.
    """
    found = np.full((3, len(rows)), np.nan)
    if not link.step:
        return found
    ends = link.at_most(link.low + link.step * np.arange(_ENUMERATED_STEPS)[:, None])

    def at_most(step: int, at: np.ndarray) -> np.ndarray:
        errors = (ends[step, at] - batch.loc[:, rows[at]]) * batch.inverse_scale[:, rows[at]]
        return np.where(np.isinf(ends[step, at]), 1.0, batch.weight @ ndtr(errors))

    at = np.flatnonzero(at_most(-1, np.arange(len(rows))) >= (1 + level) / 2)
    below = np.zeros((_ENUMERATED_STEPS + 1, len(rows)))
    cost, best = np.full(len(rows), np.inf), np.zeros((2, len(rows)))
    for last in range(_ENUMERATED_STEPS):
        below[last + 1, at] = reached = at_most(last, at)
        earlier = below[: last + 1, at]
        first = (reached - earlier >= level[at]).sum(0) - 1
        own = np.where(first < 0, np.inf, last - first - 1e-3 * (reached - below[first, at]))
        best[:, at] = np.where(own < cost[at], [first, last + 0 * first], best[:, at])
        cost[at] = np.minimum(cost[at], own)
        latest_first = (below[: last + 2, at] <= 1 - level[at]).sum(0) - 1
        is_done = (last + 1 - latest_first > np.ceil(cost[at])) & (reached >= 0.5)
        done, at = at[is_done], at[~is_done]
        steps = [*best[:, done], (below[1 : last + 2, done] < 0.5).sum(0)]
        found[:, done] = np.minimum(link.low[done] + link.step * np.array(steps), link.high[done])
        if not len(at):
            break
    return found


def _shortest(
    curves: Curves, chosen: np.ndarray, link: Link, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Search ever finer grids of the lower tail's mass. Ties in width go to the greater mass."""
    own = np.arange(len(level))
    every, most = np.tile(chosen, len(_SEARCH_GRID)), 1 - level

    def end(probability: np.ndarray) -> np.ndarray:
        clipped = probability.clip(_LEAST_TAIL, 1 - _LEAST_TAIL).ravel()
        return link.observe(curves.quantiles(every, clipped).reshape(probability.shape))

    def below(z: np.ndarray) -> np.ndarray:
        return curves.at(every, z.ravel()).reshape(z.shape)

    start, stop = 0 * most, most
    for _ in range(_N_REFINEMENTS):
        lower = end(tails := start + _SEARCH_GRID * (stop - start))
        # An interval holds all of the atom at its lower end.
        left_out = np.where(link.is_atom(lower), below(link.at_most(lower, strict=True)), tails)
        upper = end(left_out + level)
        mass = below(link.at_most(upper)) - left_out
        best = (upper - lower - 1e-3 * link.step * mass).argmin(0)
        start, stop = (tails[(best + side).clip(0, len(tails) - 1), own] for side in (-1, 1))
    return lower[best, own], upper[best, own]


def _crps(curves: Curves, link: Link, outcome: np.ndarray) -> np.ndarray:
    """Integrate the squared tail probability between outcomes taken from the curves' cells.

    Each gap gets the two-point Gauss rule for a sum over its steps. That is exact for up to two
    steps, and is the Gauss-Legendre rule for an outcome without steps.
    """
    own, chosen = np.arange(len(outcome)), np.flatnonzero(curves.owner[:-1] == curves.owner[1:])
    start, stop = curves.nodes[0, chosen], curves.nodes[0, chosen + 1]
    owner = np.append(np.tile(curves.owner[chosen], len(_PIECES)), curves.owner)
    by_point = replace(link, low=link.low[owner], high=link.high[owner])
    points = by_point.observe(np.append(start + _PIECES * (stop - start), curves.nodes[0]))

    # From the last possible value before the outcome, the score changes at a constant rate.
    base = np.nan_to_num(link.settled(outcome)).clip(link.low, link.high)
    if link.step:
        base = link.low + link.step * np.floor((base - link.low) / link.step + 1e-9)
    beyond = (outcome - base) * (2 * curves.at(own, link.at_most(outcome)) - 1)

    nodes = np.unique(np.append(owner, own) + 1j * np.append(points, base))
    is_gap = nodes.real[:-1] == nodes.real[1:]
    owner, y = nodes.real[:-1][is_gap].astype(int), nodes.imag[:-1][is_gap]
    gap = np.diff(nodes.imag)[is_gap]
    reach = np.sqrt(np.maximum(gap**2 - link.step**2, 0) / 12)
    squares = sum(
        (curves.at(owner, link.latent(y + gap / 2 + side * reach)) - (y >= base[owner])) ** 2
        for side in (-1, 1)
    )
    return beyond + np.bincount(owner, gap * squares / 2, len(own))
