"""The distribution of sums over units, from joint draws."""

import functools
from dataclasses import dataclass

import numpy as np

from bgre_jax._support.memory import require_memory
from bgre_jax.forecasting.base import Predictive, path_batches
from bgre_jax.forecasting.mixture import Mixture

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
    seed
        Of the draws behind the marginals.
    """

    parts: Predictive
    owners: np.ndarray
    horizon: int
    exponential: bool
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

    def components(self, rows: np.ndarray) -> Mixture:
        """See `Predictive`."""
        draws, n = self.draws[rows], self.n_draws
        low, centre, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=-1, keepdims=True)
        spread = np.maximum((high - low) / 1.349, np.spacing(np.abs(centre) + 1e-100))
        # Silverman's bandwidth. The draws are pulled in by as much as the kernel spreads them.
        bandwidth = 0.9 * n**-0.2
        pull = 1 / np.hypot(1, bandwidth)
        return Mixture(
            weight=np.append(np.full(n, (1 - _GUARD_WEIGHT) / n), _GUARD_WEIGHT),
            loc=np.concatenate([centre + pull * (draws - centre), centre], axis=-1),
            scale=spread * np.append(np.full(n, pull * bandwidth), _GUARD_WIDTH),
        )

    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`."""
        order = np.argsort(self.owners, kind="stable")
        starts = np.flatnonzero(np.diff(self.owners[order], prepend=-1))
        add = np.logaddexp if self.exponential else np.add
        batches = path_batches(self.parts, n, seed, len(order) * self.horizon)
        return np.concatenate([add.reduceat(batch[:, order], starts, axis=1) for batch in batches])
