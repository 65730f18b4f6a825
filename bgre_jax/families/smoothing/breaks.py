"""Breaks near the end of a series: a large last change, or a new level that has held for a while."""

from typing import NamedTuple

import numpy as np
from scipy.special import beta, softmax

from bgre_jax._runtime import robust
from bgre_jax.families.smoothing.filter import BREAK_SIZE, DF, Inputs
from bgre_jax.families.smoothing.forms import Footing
from bgre_jax.families.smoothing.projection import Projection
from bgre_jax.models.outcomes import since_launch

# --------------------------------------------------------------------------------------------------
# A large last change, which may be a slip or may last.
#
# An error is either ordinary, with Student tails, or a *break*, whose size is spread widely. The
# chance of a break is learned for each period and direction, so a change that many units share needs
# less size to count as one. A forecast after a break is a mixture over the share of it that lasts.
# That mixture's weights start with real weight on both ends, and learn from the panel's past breaks.


SHARES = np.array([0.0, 0.25, 0.5, 0.75, 1.0, 1.3, 1.8])
"""Of a break, the shares that may be left. Above 1, the move goes on."""

_SLIP = np.array([0.7, 0.15, 0.15, 0.0, 0.0, 0.0, 0.0])
_LASTING = np.array([0.0, 0.0, 0.0, 0.15, 0.7, 0.1, 0.05])
_LASTS, _BY_RESPONSE = np.array([0.3, 0.6, 0.9]), np.array([0.2, 0.25, 0.05])
"""The prior chance that a lone, a shared and a confirmed break lasts, and more where errors do."""

_ORDINARY = 0.2
"""The prior chance that the rules already follow a break as they should, as if a trend turns."""

_PRIOR_BREAKS = 4.0
"""The past breaks that the prior on `SHARES` is worth."""

_SIZE = 6.0
"""The commonest size of a break, in spreads."""

_RARITY, _PRIOR_UNITS = 0.003, 20.0
"""The prior chance of a break in one direction, and the units that this is worth."""

_SHARED = 0.25
"""A break counts as half shared if this share of the units has it."""

_BLUR = 0.08
"""The sd of a share around its value in `SHARES`, in proportion to it."""

_LEAST_CHANCE, _ROUNDS = 0.01, 15


class Breaks(NamedTuple):
    """(..., n) Each unit's change in some periods.

    Attributes
    ----------
    chance
        That it is a break.
    size
        The outcome less its forecast.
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
        """(3, ..., n) How far each is lone, shared and confirmed."""
        fresh = 1 - self.confirmed
        return np.array([fresh * (1 - self.sharing), fresh * self.sharing, self.confirmed])

    def branches(self, slip: np.ndarray, before: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(n, H, K, Q) The quantiles at some normal `scores`, for each of the `SHARES`.

        `slip` has the (n, H, Q) quantiles if nothing is left. `before` is the (n,) forecast that
        the break departed from if the outcome is an amount, and NaN if not. An amount falls in
        proportion, so that a closed shop has no season left.
        """
        left = SHARES[:, None] * self.size[:, None, None, None]
        before, slip = before[:, None, None, None], slip[:, :, None]
        is_fall, middle = (left < 0) & (before > 0), slip[..., scores == 0]
        factor = 1 + is_fall * left / np.where(is_fall, before, 1.0)
        spread = np.hypot(factor.clip(0) * (slip - middle), _BLUR * left * scores)
        return factor * middle + ~is_fall * left + np.sign(scores) * spread

    def weights(self, counts: np.ndarray, response: np.ndarray, followed: np.ndarray) -> np.ndarray:
        """(n, H, 1 + K) The probability of the ordinary forecast, and then of each of the `SHARES`.

        `counts` has `count_shares` for each step, and `response` the (n, H) share that is left of
        an ordinary error: where those last, breaks are more likely to. `followed` is the (n, H)
        move that the ordinary forecast has made. If that is the whole break, the ordinary forecast
        takes the weight of the shares that last.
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
    y: np.ndarray, projection: Projection, at: slice, crowd: np.ndarray, rounding: float
) -> Breaks:
    """(O, n) The breaks in the period after some of a projection's origins.

    The units in the `crowd` say how common they are. `rounding` is the outcome's step, or 0.
    """
    origins, curve = projection.origins[at], projection.curve(0, at)
    curve = curve._replace(spread=np.hypot(curve.spread, rounding))
    n_changes = (~np.isnan(y)).cumsum(0)[origins] - 1
    is_known = ~np.isnan(y[origins + 1]) & (n_changes > 0)
    errors = np.nan_to_num(is_known * curve.errors(y[origins + 1])).clip(-1e6, 1e6)
    # A unit's first few changes say little of its scale, which makes the tails heavier.
    df = n_changes.clip(1, DF)
    ordinary = (1 + errors**2 / df) ** (-(df + 1) / 2) / np.sqrt(df) / beta(df / 2, 0.5)
    ratios = 4 * _SIZE / np.pi * (errors / (errors**2 + _SIZE**2)) ** 2 / ordinary
    sides, counted = np.array([errors < 0, errors > 0]), is_known & crowd
    rates = np.full((2, len(errors), 1), _SHARED)
    for _ in range(_ROUNDS):  # Expectation-maximisation, for falls and for rises.
        chances = sides * rates * ratios / (rates * ratios + 1 - rates.sum(0))
        rates = ((counted * chances).sum(2, keepdims=True) + _RARITY * _PRIOR_UNITS) / (
            counted.sum(1, keepdims=True) + _PRIOR_UNITS
        )
    chance, rate = chances.sum(0), (sides * rates).sum(0)
    size = np.nan_to_num(y[origins + 1] - curve.centre)
    before = y[(origins - np.arange(3)[:, None]).clip(0)]
    n_near = (np.abs(before - y[origins + 1]) < np.abs(size) / 4).sum(0)
    return Breaks(chance * (chance > _LEAST_CHANCE), size, sharing_of(rate), 1 - 0.2**n_near)


def sharing_of(rate: np.ndarray) -> np.ndarray:
    """From 0 to 1, how far a break is shared if this share of the units has it."""
    return rate**2 / (rate**2 + _SHARED**2)


def count_shares(y: np.ndarray, projection: Projection, step: int, past: Breaks) -> np.ndarray:
    """(2, 3, 1 + K) How often each of `Breaks.weights` came true, `step` + 1 periods after a break.

    They are for falls and rises of the three `Breaks.kinds`. A shared break counts once.
    """
    at = slice(max(len(past.chance) - step - 1, 0))
    curve, (chance, size, sharing, _) = projection.curve(step + 1, at), (one[at] for one in past)
    left = y[projection.origins[at] + step + 2] - curve.centre
    is_used = (chance > 0) & ~np.isnan(left)
    once = np.maximum((is_used * chance * sharing).sum(1, keepdims=True), 1)
    worth = (past.kinds[:, at] * chance / (1 + sharing * (once - 1)))[:, is_used]
    size, left, spread = (one[is_used, None] for one in (size, left, curve.spread))
    after = projection.curve(step, slice(1, at.stop + 1))
    ordinary = (after.centre - curve.centre)[is_used, None], after.spread[is_used, None]
    mean = np.hstack([ordinary[0], SHARES * size])
    sd = np.hstack([ordinary[1], np.hypot(spread, (_BLUR * SHARES + 0.05) * size)])
    logs = -np.log(sd) - (DF + 1) / 2 * np.log1p(((left - mean) / sd) ** 2 / DF)
    worth = np.array([size[:, 0] <= 0, size[:, 0] > 0])[:, None] * worth
    counts = np.zeros((2, len(_LASTS), 1 + len(SHARES)))
    for _ in range(_ROUNDS):
        weights = _PRIOR_BREAKS * _prior(_LASTS[:, None]) + counts
        counts = np.einsum("abn,abnk->abk", worth, softmax(logs + np.log(weights)[:, :, None], -1))
    return counts


def _prior(lasts: np.ndarray) -> np.ndarray:
    shares = (1 - lasts) * _SLIP + lasts * _LASTING
    return np.insert((1 - _ORDINARY) * shares, 0, _ORDINARY, axis=-1)


# --------------------------------------------------------------------------------------------------
# A new level that has held for a few periods: a closure, or a break that has not been undone.
#
# The filter would take some periods to follow it, and longer to resize the season. So it is given a
# history that stays at one level, and the forecast mixes that level with the other.


_SELDOM = 0.25
"""A unit can close only if its earlier zeros were fewer than this share of its other outcomes."""

_RECENT = 6
"""The periods after which the filter has followed a shift by itself."""


class Shifts(NamedTuple):
    """(n,) Breaks that have lasted for a few periods, and may yet be undone.

    Attributes
    ----------
    age
        The periods at the new level, or 0 for a unit without such a break.
    factor, offset
        The map from the level at which the history was left to the other one.
    is_closed
        Whether the new level is 0. The history was then left at the old level, and else at the new.
    """

    age: np.ndarray
    factor: np.ndarray
    offset: np.ndarray
    is_closed: np.ndarray

    def branches(self, ordinary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (n, H, 2, Q) quantiles and (n, H, 2) weights of the two levels.

        `ordinary` has the (n, H, Q) quantiles at the level of the history. Half of all shifts are
        for good. Any other is as likely to be in its first half as in its second (Gott, 1993).
        """
        steps = np.arange(1, ordinary.shape[1] + 1)
        undone = steps / (steps + self.age[:, None]) / 2
        weight = np.where(self.is_closed[:, None], 1 - undone, undone)
        other = self.factor[:, None, None] * ordinary + self.offset[:, None, None]
        return np.stack([ordinary, other], 2), np.stack([1 - weight, weight], 2)


def without_shifts(
    y: np.ndarray, inputs: Inputs, footing: Footing, rounding: float
) -> tuple[np.ndarray, Shifts]:
    """(T, n) Outcomes that stay at one level through any recent shift, and those shifts.

    Zeros since a closure are the mirror of those before a launch, and are left out in the same way.
    Any other shift is a change of `BREAK_SIZE` typical ones, with the outcomes on each side of it
    nearer to their own side. `rounding` is the outcome's step, or 0.
    """
    is_zero = np.isnan(since_launch(y[::-1].T).T[::-1]) > np.isnan(y)
    # A slow seller's zeros only become more frequent, which the filter follows by itself.
    is_zero &= ((y == 0) & ~is_zero).sum(0) < _SELDOM * (np.abs(y) > 0).sum(0)
    z = inputs.z - inputs.shape[np.arange(len(y)) % len(inputs.shape)]
    can_log = footing.shift == 0
    own = np.where(can_log, z[..., 1], z[..., 0])
    moves = robust.changes(own)
    least = BREAK_SIZE * np.fmax(1.5 * robust.median(np.abs(moves - robust.median(moves))), 0.5)
    ages, jumps = np.zeros(len(least), int), np.zeros((len(least), 2))
    for age in range(min(_RECENT, len(y) - 4), 1, -1):
        old, new, size = own[-age - 3 : -age], own[-age:], np.abs(own[-age] - own[-age - 1])
        is_flat = ~(np.abs(np.concatenate([old - old[-1], new - new[0]])) > size / 2).any(0)
        found = is_flat & (size > least) & (np.abs(y[-age] - y[-age - 1]) > BREAK_SIZE * rounding)
        ages[found], jumps[found] = age, ((z[-age] - z[-age - 1]) * footing.scale)[found]
    is_closed = is_zero.any(0)
    jumps[is_closed] = 0.0
    # An amount's season shrinks with it. Without one, a fall keeps its noise, which is safer.
    is_ratio = can_log & ((len(inputs.shape) > 1) | (jumps[:, 1] > 0))
    factor, offset = np.exp(is_ratio * jumps[:, 1]), ~is_ratio * jumps[:, 0]
    is_before = np.arange(len(y))[::-1, None] >= ages
    level = np.where(is_zero, np.nan, np.where(is_before, factor * y + offset, y))
    return level, Shifts(
        np.where(is_closed, is_zero.sum(0), ages), ~is_closed / factor, -offset, is_closed
    )
