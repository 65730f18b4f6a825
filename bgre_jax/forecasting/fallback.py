"""A regression's forecasts, with smoothing's in their place where it cannot speak for a unit."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bgre_jax.forecasting.base import Predictive
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.forecasting.mixture.atoms import MARGIN
from bgre_jax.forecasting.mixture.kernels import latent_bounds
from bgre_jax.models.bounds import Support

_KERNEL = 0.3
"""Near a bound, the share of its scale that a component keeps."""

_CLEAR = 5.0
"""A component this many scales from a bound is left as it is."""

_GOLDEN = (np.sqrt(5) - 1) / 2


class WithFallback(NamedTuple):
    """A `Predictive` that mixes in another for some units, and keeps to the other's support.

    Attributes
    ----------
    own, fallback
        They have the same link. The fallback's components are kernels at rising quantiles, and
        then one wide one.
    shares : (M,)
        The fallback's weight for each unit.
    support
    """

    own: Predictive
    fallback: Predictive
    shares: np.ndarray
    support: Support

    @property
    def n_components(self) -> int:
        """See `Predictive`."""
        return self.own.n_components

    def components(self, rows: np.ndarray) -> Mixture:
        """See `Predictive`. All units share the weights, so the components are what is replaced."""
        own, support = self.own.components(rows), self.support.of_units(rows)
        loc, scale = np.array(own.loc), np.array(np.broadcast_to(own.scale, own.loc.shape))
        floor, ceiling = latent_bounds(own.link, support.floor, support.ceiling)
        is_near = (np.minimum(loc - floor, ceiling - loc) < _CLEAR * scale).any(-1)
        if not len(at := np.flatnonzero(is_near.any(1) | (self.shares[rows] > 0))):
            return own
        other, levels = self.fallback.components(rows[at]), own.weight.cumsum() - own.weight / 2
        theirs = np.array([other.loc, other.scale])
        ours = np.array([loc[at], scale[at]])
        held = _held(ours, theirs[..., :1], theirs[..., -2:-1], floor[at], ceiling[at])
        ours = np.where(is_near[at, :, None], held, ours)
        with np.errstate(divide="ignore"):
            within = levels / self.shares[rows[at], None, None]
        picks = np.searchsorted(other.weight.cumsum(), within).clip(max=len(other.weight) - 1)
        loc[at], scale[at] = np.where(within < 1, np.take_along_axis(theirs, picks[None], -1), ours)
        return own._replace(loc=loc, scale=scale)

    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`. Units with the same share fall back in the same paths."""
        paths = self.support.hold(self.own.paths(n, seed))
        falls_back = np.random.default_rng([seed, 0, 2]).random((n, 1)) < self.shares
        if (some := falls_back.any(1)).any():
            theirs = self.fallback.paths(int(some.sum()), seed)
            paths[some] = np.where(falls_back[some, :, None], theirs, paths[some])
        return paths


def _held(
    own: np.ndarray, lowest: np.ndarray, highest: np.ndarray, floor: np.ndarray, ceiling: np.ndarray
) -> np.ndarray:
    """(2, ..., S) Locations and scales of nearly the same mixture, but that it keeps to its bounds.

    Each component becomes a narrow kernel at one of its quantiles, and those are spread evenly over
    the components. A kernel beyond the fallback's `lowest` or `highest` becomes that one.
    """
    count = own.shape[-1]
    scores = ndtri((np.argsort(np.arange(count) * _GOLDEN % 1).argsort() + 0.5) / count)
    loc = own[0] + np.sqrt(1 - _KERNEL**2) * scores * own[1]
    scale = np.minimum(_KERNEL * own[1], np.minimum(loc - floor, ceiling - loc) / MARGIN)
    is_low, is_high = (
        np.isfinite(floor) & (loc <= np.maximum(lowest[0], floor)),
        np.isfinite(ceiling) & (loc >= np.minimum(highest[0], ceiling)),
    )
    return np.where(is_low, lowest, np.where(is_high, highest, [loc, scale]))
