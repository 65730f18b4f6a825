"""What a forecast needs from a model."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from bgre_jax.forecasting.mixture import Mixture

CHUNK = 2**22
"""Numbers that are asked of a model at a time."""


class Paths(Protocol):
    """What can be drawn from, for M units over the next H steps."""

    def paths(self, n: int, seed: int) -> np.ndarray:
        """Independent draws, each joint over units and steps, of shape (n, M, H).

        One seed gives the same parameters and errors whatever the regressors, so that they cancel
        between scenarios.
        """


class Predictive(Paths, Protocol):
    """The joint distribution of M units' outcomes, as modelled, over the next H steps."""

    @property
    def n_components(self) -> int:
        """The number S of components in each mixture."""

    def components(self, rows: np.ndarray) -> Mixture:
        """The marginal distributions of some of the M units, with `loc` of shape (rows, H, S).

        The weights and the errors' shapes are the same whatever the rows.
        """


class Subset(NamedTuple):
    """The distribution of some of the units."""

    whole: Predictive
    rows: np.ndarray
    n_values: int
    """M times H, for the whole."""

    @property
    def n_components(self) -> int:
        """See `Predictive`."""
        return self.whole.n_components

    def components(self, rows: np.ndarray) -> Mixture:
        """See `Predictive`."""
        return self.whole.components(self.rows[rows])

    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`."""
        batches = path_batches(self.whole, n, seed, self.n_values)
        return np.concatenate([batch[:, self.rows] for batch in batches])


def path_batches(predictive: Paths, n: int, seed: int, n_values: int) -> Iterator[np.ndarray]:
    """`n` paths of `n_values` numbers each, as many at a time as fit easily in memory."""
    size, rng = max(1, CHUNK // n_values), np.random.default_rng(seed)
    for start in range(0, n, size):
        yield predictive.paths(min(size, n - start), int(rng.integers(2**31)))
