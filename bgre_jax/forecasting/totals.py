"""The distribution of sums over units and steps, from joint draws."""

import functools
from dataclasses import dataclass

import numpy as np

from bgre_jax._runtime.limits import require_memory
from bgre_jax.core.link import Link
from bgre_jax.forecasting.base import Paths, path_batches
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.forecasting.mixture.kernels import kernel_estimate

_MOST_DRAWS, _LEAST_DRAWS, _BUDGET = 4000, 500, 10**9


def affordable_draws(budget: int, n_values: int) -> int:
    """How many paths of `n_values` numbers to draw."""
    return int(np.clip(budget // n_values, _LEAST_DRAWS, _MOST_DRAWS))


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
    link
        That of the parts, if they have one.
    budget
        The most numbers to draw, unless that leaves too few draws.
    """

    parts: Paths
    owners: np.ndarray
    horizon: int
    exponential: bool
    cumulative: bool
    seed: int
    link: Link | None = None
    budget: int = _BUDGET

    @property
    def n_draws(self) -> int:
        """The number of draws behind the marginals: fewer where each is costly."""
        return affordable_draws(self.budget, len(self.owners) * self.horizon)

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
            f"Drawing {n_totals:,} totals or differences for {self.horizon:,} steps",
            "Total by a coarser column, or shorten the horizon.",
        )
        return np.moveaxis(self._in_batches(self.n_draws, self.seed), 0, -1)

    def of(self, values: np.ndarray) -> np.ndarray:
        """The totals of (M, H, ...) values."""
        sums = np.zeros((self.owners.max() + 1, *values.shape[1:]))
        np.add.at(sums, self.owners, values)
        return sums.cumsum(1) if self.cumulative else sums

    def components(self, rows: np.ndarray) -> Mixture:
        """See `Predictive`."""
        return kernel_estimate(self.draws[rows], self.link_of(rows))

    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`."""
        return self._in_batches(n, seed)

    def _in_batches(self, n: int, seed: int) -> np.ndarray:
        batches = path_batches(self.parts, n, seed, len(self.owners) * self.horizon)
        return np.concatenate([*map(self._summed, batches)])

    def link_of(self, rows: np.ndarray) -> Link | None:
        """That of some totals: the sums of the parts' bounds, with the parts' steps."""
        return self.link and Link(self._bounds[0, rows], self._bounds[1, rows], self.link.step)

    @functools.cached_property
    def _bounds(self) -> np.ndarray:
        link, zeros = self.link or Link(), np.zeros((len(self.owners), self.horizon))
        return self._summed(np.array([link.low + zeros, link.high + zeros]))

    def _summed(self, paths: np.ndarray) -> np.ndarray:
        order = np.argsort(self.owners, kind="stable")
        starts = np.flatnonzero(np.diff(self.owners[order], prepend=-1))
        add = np.logaddexp if self.exponential else np.add
        sums = add.reduceat(paths[:, order], starts, axis=1)
        return add.accumulate(sums, axis=2) if self.cumulative else sums
