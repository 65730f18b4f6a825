"""The distribution of sums over units and steps, from joint draws."""

import functools
from dataclasses import dataclass

import numpy as np

from bgre_jax._support.memory import require_memory
from bgre_jax.forecasting.base import Predictive, path_batches
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.forecasting.mixture.atoms import MARGIN

_MOST_DRAWS, _LEAST_DRAWS, _BUDGET = 4000, 500, 10**9

_GUARD_WEIGHT, _GUARD_WIDTH = 1e-3, 3.0
"""A light, wide component, without which the density would collapse beyond the last draw."""


@dataclass(frozen=True, eq=False)
class Totals:
    """A `Predictive` of sums, whose marginals are kernel estimates from draws.

    Attributes
    ----------
    parts
        The distribution of what is summed.
    owners : (M,)
        The total that each part belongs to, from 0.
    exponential
        Whether the parts, and so the totals, are the logarithms of what is summed.
    cumulative
        Whether each step's total includes the earlier steps'.
    seed
        Of the draws behind the marginals.
    """

    parts: Predictive
    owners: np.ndarray
    horizon: int
    exponential: bool
    cumulative: bool
    seed: int

    @property
    def n_draws(self) -> int:
        """The number of draws behind the marginals: fewer where each is costly."""
        return int(np.clip(_BUDGET // (len(self.owners) * self.horizon), _LEAST_DRAWS, _MOST_DRAWS))

    @property
    def n_components(self) -> int:
        """See `Predictive`."""
        return self.n_draws + 1

    @functools.cached_property
    def draws(self) -> np.ndarray:
        """Shape (totals, H, draws)."""
        n_totals = int(self.owners.max()) + 1
        require_memory(
            24 * self.n_draws * n_totals * self.horizon,
            f"Forecasting {n_totals:,} totals for {self.horizon:,} steps",
            "Total by a coarser column, or shorten the horizon.",
        )
        return np.moveaxis(self.paths(self.n_draws, self.seed), 0, -1)

    def of(self, values: np.ndarray) -> np.ndarray:
        """The totals of (M, H, ...) values."""
        sums = np.zeros((self.owners.max() + 1, *values.shape[1:]))
        np.add.at(sums, self.owners, values)
        return sums.cumsum(1) if self.cumulative else sums

    def components(self, rows: np.ndarray) -> Mixture:
        """See `Predictive`."""
        draws, n = self.draws[rows], self.n_draws
        low, centre, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=-1, keepdims=True)
        spread = np.maximum((high - low) / 1.349, np.spacing(np.abs(centre) + 1e-100))
        # Silverman's bandwidth. The draws are pulled in by as much as the kernel spreads them.
        bandwidth = 0.9 * n**-0.2
        pull = 1 / np.hypot(1, bandwidth)
        loc = np.concatenate([centre + pull * (draws - centre), centre], axis=-1)
        scale = spread * np.append(np.full(n, pull * bandwidth), _GUARD_WIDTH)
        least = draws.min(-1, keepdims=True)
        if (piled := (draws == least).sum(-1) > 1).any():
            loc[piled], scale[piled] = _above(least[piled], draws[piled], bandwidth)
        weight = np.append(np.full(n, (1 - _GUARD_WEIGHT) / n), _GUARD_WEIGHT)
        return Mixture(weight, loc, scale, atoms=np.where(piled[..., None], least, np.nan))

    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`."""
        order = np.argsort(self.owners, kind="stable")
        starts = np.flatnonzero(np.diff(self.owners[order], prepend=-1))
        add = np.logaddexp if self.exponential else np.add
        batches = path_batches(self.parts, n, seed, len(order) * self.horizon)
        sums = np.concatenate([add.reduceat(batch[:, order], starts, axis=1) for batch in batches])
        return add.accumulate(sums, axis=2) if self.cumulative else sums


def _above(least: np.ndarray, draws: np.ndarray, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
    """The locations and scales of kernels, and then of the guard, that all stay above `least`."""
    spread = np.maximum(draws.std(-1, keepdims=True), np.spacing(np.abs(least) + 1e-100))
    spike = np.maximum(1e-8 * spread, 1e-13 * np.abs(least))
    heights = np.maximum(draws - least, MARGIN * spike)
    heights = np.concatenate([heights, MARGIN * spread], axis=-1)
    widest = spread * np.append(np.full(draws.shape[-1], bandwidth), 1)
    return least + heights, np.minimum(heights / MARGIN, widest)
