"""Forecasts after an outlier or a structural break near the end of a series.

**A large last error** (`find_breaks`) may be transient or permanent. Errors are a mixture of
ordinary Student errors and *breaks*, whose sizes are widely spread. The rate of breaks is estimated
by EM for each period and direction, so a change that many units share needs less size to count.
The forecast is then a mixture over the share of the break that persists. The prior on that share
has weight near both 0 and 1, and is updated by the panel's past breaks (`count_shares`).

**A level shift** (`without_shifts`) has held for a few periods, and may be a closure: a run of
zeros. The filter would take some periods to follow it, and longer to rescale the season. So the
filter is given a history adjusted to one level, and the forecast mixes the old and new levels.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import beta, softmax

from bgre_jax._runtime import robust
from bgre_jax.families.smoothing.filter import BREAK_SIZE, DF, Inputs
from bgre_jax.families.smoothing.forms import Scaling
from bgre_jax.families.smoothing.projection import Projection
from bgre_jax.models.outcomes import since_launch

SHARES = np.array([0.0, 0.25, 0.5, 0.75, 1.0, 1.3, 1.8])
"""The grid of shares of a break that may persist. Above 1, the move continues."""

_TRANSIENT = np.array([0.7, 0.15, 0.15, 0.0, 0.0, 0.0, 0.0])
_LASTING = np.array([0.0, 0.0, 0.0, 0.15, 0.7, 0.1, 0.05])
_LASTS, _BY_RESPONSE = np.array([0.3, 0.6, 0.9]), np.array([0.2, 0.25, 0.05])
"""The prior probability that each kind of break lasts, and its slope in the impulse response."""

_ORDINARY = 0.2
"""The prior probability that the ordinary forecast is right after a break, as when trends turn."""

_PRIOR_BREAKS = 4.0
"""The number of observed breaks that the prior on `SHARES` counts as."""

_SIZE = 6.0
"""The modal size of a break, in spreads."""

_BREAK_RATE, _PRIOR_UNITS = 0.003, 20.0
"""The prior probability of a break in one direction, and the number of units that it counts as."""

_SHARED = 0.25
"""The rate of breaks among units at which `sharing_of` is one half."""

_SHARE_SD = 0.08
"""The coefficient of variation of a share around its value in `SHARES`."""

_LEAST_CHANCE, _ROUNDS = 0.01, 15


class Breaks(NamedTuple):
    """(..., n) Possible breaks in each unit, in some periods.

    Attributes
    ----------
    chance, size
        The posterior probability of a break, and the outcome less its forecast.
    sharing
        From 0 for a break of one unit alone, to 1 for one that many units share.
    confirmed
        From 0 to 1, by how many of the outcomes just before were already near the new level.
    """

    chance: np.ndarray
    size: np.ndarray
    sharing: np.ndarray
    confirmed: np.ndarray

    @property
    def kinds(self) -> np.ndarray:
        """(3, ..., n) Each break's weights on three kinds: isolated, shared and confirmed."""
        fresh = 1 - self.confirmed
        return np.array([fresh * (1 - self.sharing), fresh * self.sharing, self.confirmed])

    def branches(self, transient: np.ndarray, before: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(n, H, K, Q) The quantiles at Q normal `scores`, if each of the K `SHARES` persists.

        `transient` has the (n, H, Q) quantiles if none of the break persists. `before` is the (n,)
        forecast made before the break for a non-negative outcome, and NaN for any other. Such an
        outcome falls multiplicatively, so that a closed shop has no season left.
        """
        left = SHARES[:, None] * self.size[:, None, None, None]
        before, transient = before[:, None, None, None], transient[:, :, None]
        is_fall, middle = (left < 0) & (before > 0), transient[..., scores == 0]
        factor = 1 + is_fall * left / np.where(is_fall, before, 1.0)
        spread = np.hypot(factor.clip(0) * (transient - middle), _SHARE_SD * left * scores)
        return factor * middle + ~is_fall * left + np.sign(scores) * spread

    def weights(self, counts: np.ndarray, response: np.ndarray, followed: np.ndarray) -> np.ndarray:
        """(n, H, 1 + K) The probability of the ordinary forecast, and then of each of the `SHARES`.

        `counts` has `count_shares` for each step. `response` is the (n, H) impulse response: where
        ordinary errors persist, breaks are more likely to. `followed` is the (n, H) part of the
        break that the ordinary forecast has absorbed. As that nears the whole break, the ordinary
        forecast takes over the weight of the shares above one half.
        """
        lasts = _LASTS[:, None, None] + _BY_RESPONSE[:, None, None] * response.clip(0, 1)
        past = counts[:, 1 * (self.size > 0)].transpose(2, 1, 0, 3)
        weights = _PRIOR_BREAKS * _prior(lasts[..., None]) + past
        weights /= weights.sum(-1, keepdims=True)
        weights = np.einsum("cn,cnhk->nhk", self.chance * self.kinds, weights)
        share = followed / np.where(self.size == 0, np.inf, self.size)[:, None]
        ceded = weights[..., 1:] * (SHARES > 0.5) * (2 * share[..., None] - 1).clip(0, 1)
        weights[..., 1:] -= ceded
        weights[..., 0] += 1 - self.chance[:, None] + ceded.sum(-1)
        return weights


def find_breaks(
    y: np.ndarray, projection: Projection, at: slice, is_reference: np.ndarray, rounding: float
) -> Breaks:
    """(O, n) Classify the one-step errors from the origins `at` as ordinary or as breaks.

    The rate of breaks is estimated from the units that `is_reference` marks. `rounding` is the
    outcome's resolution, or 0 if it is continuous.
    """
    origins, forecast = projection.origins[at], projection.forecast(0, at)
    forecast = forecast._replace(spread=np.hypot(forecast.spread, rounding))
    n_changes = (~np.isnan(y)).cumsum(0)[origins] - 1
    is_known = ~np.isnan(y[origins + 1]) & (n_changes > 0)
    errors = np.nan_to_num(is_known * forecast.errors(y[origins + 1])).clip(-1e6, 1e6)
    # A unit's first few changes say little of its scale, which makes the tails heavier.
    df = n_changes.clip(1, DF)
    ordinary = (1 + errors**2 / df) ** (-(df + 1) / 2) / np.sqrt(df) / beta(df / 2, 0.5)
    ratios = 4 * _SIZE / np.pi * (errors / (errors**2 + _SIZE**2)) ** 2 / ordinary
    sides, counted = np.array([errors < 0, errors > 0]), is_known & is_reference
    rates = np.full((2, len(errors), 1), _SHARED)
    for _ in range(_ROUNDS):  # Expectation-maximisation, for falls and for rises.
        chances = sides * rates * ratios / (rates * ratios + 1 - rates.sum(0))
        n_breaks = (counted * chances).sum(2, keepdims=True) + _BREAK_RATE * _PRIOR_UNITS
        rates = n_breaks / (counted.sum(1, keepdims=True) + _PRIOR_UNITS)
    chance, rate = chances.sum(0), (sides * rates).sum(0)
    size = np.nan_to_num(y[origins + 1] - forecast.centre)
    before = y[(origins - np.arange(3)[:, None]).clip(0)]
    n_near = (np.abs(before - y[origins + 1]) < np.abs(size) / 4).sum(0)
    return Breaks(chance * (chance > _LEAST_CHANCE), size, sharing_of(rate), 1 - 0.2**n_near)


def sharing_of(rate: np.ndarray) -> np.ndarray:
    """Map the share of units that have a break to a degree of sharing, from 0 to 1."""
    return rate**2 / (rate**2 + _SHARED**2)


def count_shares(y: np.ndarray, projection: Projection, step: int, past: Breaks) -> np.ndarray:
    """(2, 3, 1 + K) Count, by EM, which forecast came true `step` + 1 periods after past breaks.

    The axes are falls and rises, `Breaks.kinds`, and the alternatives of `Breaks.weights`. A break
    that many units shared counts as one observation.
    """
    at = slice(max(len(past.chance) - step - 1, 0))
    forecast = projection.forecast(step + 1, at)
    chance, size, sharing, _ = (one[at] for one in past)
    left = y[projection.origins[at] + step + 2] - forecast.centre
    is_used = (chance > 0) & ~np.isnan(left)
    once = np.maximum((is_used * chance * sharing).sum(1, keepdims=True), 1)
    worth = (past.kinds[:, at] * chance / (1 + sharing * (once - 1)))[:, is_used]
    size, left, spread = (one[is_used, None] for one in (size, left, forecast.spread))
    after = projection.forecast(step, slice(1, at.stop + 1))
    ordinary = (after.centre - forecast.centre)[is_used, None], after.spread[is_used, None]
    mean = np.hstack([ordinary[0], SHARES * size])
    sd = np.hstack([ordinary[1], np.hypot(spread, (_SHARE_SD * SHARES + 0.05) * size)])
    logs = -np.log(sd) - (DF + 1) / 2 * np.log1p(((left - mean) / sd) ** 2 / DF)
    worth = np.array([size[:, 0] <= 0, size[:, 0] > 0])[:, None] * worth
    counts = np.zeros((2, len(_LASTS), 1 + len(SHARES)))
    for _ in range(_ROUNDS):
        weights = _PRIOR_BREAKS * _prior(_LASTS[:, None]) + counts
        counts = np.einsum("abn,abnk->abk", worth, softmax(logs + np.log(weights)[:, :, None], -1))
    return counts


def _prior(lasts: np.ndarray) -> np.ndarray:
    """(..., 1 + K) The prior of `Breaks.weights`, given the probability that a break lasts."""
    shares = (1 - lasts) * _TRANSIENT + lasts * _LASTING
    return np.insert((1 - _ORDINARY) * shares, 0, _ORDINARY, axis=-1)


_SELDOM = 0.25
"""A unit can close only if its earlier zeros number less than this share of its other outcomes."""

_RECENT = 6
"""The number of periods after which the filter has adapted to a shift unaided."""


class Shifts(NamedTuple):
    """(n,) Level shifts that have held for a few periods, and may yet be reversed.

    Attributes
    ----------
    age
        The number of periods at the new level, or 0 for a unit without a shift.
    factor, offset
        The affine map from the level of the adjusted history to the other level.
    is_closed
        Whether the new level is 0. The history is then kept at the old level, and else at the new.
    """

    age: np.ndarray
    factor: np.ndarray
    offset: np.ndarray
    is_closed: np.ndarray

    def branches(self, ordinary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (n, H, 2, Q) quantiles and (n, H, 2) weights of the two levels.

        `ordinary` has the (n, H, Q) quantiles at the level of the history. Half of all shifts are
        permanent. Any other is observed at a uniform point in its life (Gott, 1993), and so ends
        within h steps with probability h / (h + age).
        """
        steps = np.arange(1, ordinary.shape[1] + 1)
        undone = steps / (steps + self.age[:, None]) / 2
        weight = np.where(self.is_closed[:, None], 1 - undone, undone)
        other = self.factor[:, None, None] * ordinary + self.offset[:, None, None]
        return np.stack([ordinary, other], 2), np.stack([1 - weight, weight], 2)


def without_shifts(
    y: np.ndarray, inputs: Inputs, scaling: Scaling, rounding: float
) -> tuple[np.ndarray, Shifts]:
    """Return the (T, n) outcomes with any recent level shift removed, and those shifts.

    Zeros since a closure become missing, as do those before a launch. Any other shift is a jump of
    `BREAK_SIZE` typical changes, with the outcomes on each side within half a jump of that side's
    level. `rounding` is the outcome's resolution, or 0.
    """
    # A closure is a launch in reversed time.
    is_zero = (y == 0) & np.isnan(since_launch(y[::-1].T).T[::-1])
    # Intermittent demand is no closure: its zeros only grow more frequent, as the filter can learn.
    is_zero &= ((y == 0) & ~is_zero).sum(0) < _SELDOM * (np.abs(y) > 0).sum(0)
    z = inputs.z - inputs.shape[np.arange(len(y)) % len(inputs.shape)]
    can_log = scaling.shift == 0
    own = np.where(can_log, z[..., 1], z[..., 0])
    moves = robust.changes(own)
    least = BREAK_SIZE * np.fmax(1.5 * robust.median(np.abs(moves - robust.median(moves))), 0.5)
    ages, jumps = np.zeros(len(least), int), np.zeros((len(least), 2))
    for age in range(min(_RECENT, len(y) - 4), 1, -1):
        old, new, size = own[-age - 3 : -age], own[-age:], np.abs(own[-age] - own[-age - 1])
        is_flat = ~(np.abs(np.concatenate([old - old[-1], new - new[0]])) > size / 2).any(0)
        found = is_flat & (size > least) & (np.abs(y[-age] - y[-age - 1]) > BREAK_SIZE * rounding)
        ages[found], jumps[found] = age, ((z[-age] - z[-age - 1]) * scaling.scale)[found]
    is_closed = is_zero.any(0)
    jumps[is_closed] = 0.0
    # Shift a positive series by a ratio, which rescales its season. Without a season, a fall is
    # additive and keeps its old noise, which is the more cautious choice.
    is_ratio = can_log & ((len(inputs.shape) > 1) | (jumps[:, 1] > 0))
    factor, offset = np.exp(is_ratio * jumps[:, 1]), ~is_ratio * jumps[:, 0]
    is_before = np.arange(len(y))[::-1, None] >= ages
    level = np.where(is_zero, np.nan, np.where(is_before, factor * y + offset, y))
    ages = np.where(is_closed, is_zero.sum(0), ages)
    return level, Shifts(ages, ~is_closed / factor, -offset, is_closed)
