"""The rough residuals that steer proposals and starts. They never enter the posterior."""

from typing import Any, NamedTuple

import numpy as np

from bgre_jax._compiled.lapack import solve_square
from bgre_jax._compiled.padding import pad_to
from bgre_jax._compiled.tracing import as_array, larger, namespace
from bgre_jax.core.data import Data, Guide
from bgre_jax.core.target import Target
from bgre_jax.core.terms import mean_of


def within_residuals(
    outcome: np.ndarray, columns: np.ndarray, rows: np.ndarray, *, by_period: bool
) -> np.ndarray:
    """(T, N) Those of a within estimate on (p, T, N) columns. They keep each unit's effect."""
    xp = namespace(outcome, columns)
    both = xp.concatenate([columns, outcome[None]])
    both = xp.where(rows, both - mean_of(both, rows, by_period=by_period)[..., None], 0.0)
    n_rows = rows.sum(0)
    within = ((both - both.sum(1, keepdims=True) / n_rows) * rows).reshape(len(both), -1)
    # Columns that vary within units by no more than rounding error get a slope of 0.
    sizes = xp.linalg.norm(within, axis=1) + 1e-10 * xp.abs(both).max((1, 2)) + 1e-300
    products = within / sizes[:, None] @ (within / sizes[:, None]).T
    slopes = solve_square(products[:-1, :-1] + 1e-4 * np.eye(len(columns)), products[:-1, -1])
    return both[-1] - xp.tensordot(slopes * sizes[-1] / sizes[:-1], both[:-1], 1)


def make_guide(
    outcome: np.ndarray, columns: np.ndarray, rows: np.ndarray, *, by_period: bool
) -> Guide:
    """Summarise the `within_residuals` on the lags and regressors."""
    residuals, n_rows = within_residuals(outcome, columns, rows, by_period=by_period), rows.sum(0)
    means = residuals.sum(0) / n_rows
    scatter = (((residuals - means) * rows) ** 2).sum(0)
    if by_period:
        return Guide(rows.astype(float), residuals, scatter)
    return Guide(n_rows[None].astype(float), means[None], scatter)


def pad_guide(guide: Guide, data: Data, *, by_period: bool) -> Guide:
    """The guide in the padded shape of the data."""
    n_rows, n_units = data.outcome.shape
    shape = n_rows if by_period else 1, n_units
    return Guide(
        pad_to(guide.count, shape), pad_to(guide.mean, shape), pad_to(guide.scatter, shape[1:])
    )


def pooled_variance(target: Target) -> float:
    """A rough error variance, from the guide."""
    data = target.data
    dof = np.maximum(np.asarray(data.n_rows) - 1, 0).sum()
    return larger((as_array(data.guide.scatter).sum() + 0.01) / (dof + 0.01), 1e-24)


class GuideSummary(NamedTuple):
    """Units' guide residuals in pooled sds: (C, n) counts and sums, and (n,) sums of squares."""

    count: Any
    total: Any
    squares: Any

    @classmethod
    def of(cls, target: Target) -> "GuideSummary":
        """The summary of a target's units, without the padding."""
        n_units, pooled = int(np.sum(target.data.active)), pooled_variance(target)
        count, mean, scatter = (as_array(values)[..., :n_units] for values in target.data.guide)
        mean = mean / namespace(pooled).sqrt(pooled)
        squares = (count * mean**2).sum(0) + scatter / pooled * (len(count) == 1)
        return cls(count, count * mean, squares)

    def log_joint(self, mean: Any, log_precision: Any, logit: Any) -> Any:
        """(K, n) Log odds of normal groups with (K, C) means, in NumPy or JAX."""
        exp = mean.__array_namespace__().exp
        squares = self.squares + mean**2 @ self.count - 2 * mean @ self.total
        return logit + (log_precision * self.count.sum(0) - exp(log_precision) * squares) / 2
