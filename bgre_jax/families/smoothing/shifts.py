"""A new level that has held for a few periods: a closure, or a break that has not been undone.

The filter would take some periods to follow it, and longer to resize the season. So it is given a
history that stays at one level, and the forecast mixes that level with the other.
"""

from typing import NamedTuple

import numpy as np

from bgre_jax._runtime import robust
from bgre_jax.families.smoothing.filter import BREAK_SIZE, Inputs
from bgre_jax.families.smoothing.forms import Footing
from bgre_jax.models.bounds import since_launch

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
