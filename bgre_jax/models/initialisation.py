"""Rough fits that steer proposals and start chains. They never enter a posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.linear_algebra import solve_square
from bgre_jax._runtime.programs import program
from bgre_jax._runtime.tracing import (
    as_array,
    larger,
    namespace,
    pad_to,
    padded_size,
    without_holes,
)
from bgre_jax.core.data import Data, Guide
from bgre_jax.core.target import Target
from bgre_jax.core.terms import mean_of

# --------------------------------------------------------------------------------------------------
# The rough residuals that steer proposals and starts. They never enter the posterior.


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


# --------------------------------------------------------------------------------------------------
# A quick mode of a simple mixture, as a place for a chain to start.


_SAMPLED_UNITS = 1024
_STEPS = 40
_PRIOR_ROWS = 4.0


def refine_partition(target: Target, labels: Any, n_components: int | None = None) -> np.ndarray:
    """Refine a partition by a short ascent towards the mode of a finite mixture.

    The mixture is of normal errors on the guide's residuals, and is fitted to a sample of a large
    panel, so this costs little for any model. A group may empty.
    The result is (N,) labels from 0 without holes, and 0 for padded units. Traced labels must have
    no holes, and be below `n_components`.
    """
    units, xp = GuideSummary.of(target), namespace(labels)
    n_units = len(units.squares)
    labels = labels[:n_units]
    if n_components is None or xp is np:
        components, labels = np.unique(labels, return_inverse=True)
        n_components = len(components)
    members = labels == np.arange(n_components)[:, None]
    is_used = members.any(1, keepdims=True)

    shape = padded_size(n_components, 8), padded_size(min(n_units, _SAMPLED_UNITS), 128)
    sample = np.linspace(0, n_units - 1, min(n_units, shape[1])).astype(int)
    start = members @ units.total.T / xp.maximum(members @ units.count.T, 1e-9)
    fitted = _ascend(
        GuideSummary(*(pad_to(values[..., sample], shape[1:]) for values in units)),
        pad_to(start, (shape[0], len(units.count))),
        pad_to(xp.broadcast_to(is_used, (n_components, len(sample))), shape),
        np.bool_(not target.structure.common_variance),
    )
    log_joint = units.log_joint(*(as_array(values)[:n_components] for values in fitted))
    labels = without_holes(xp.where(is_used, log_joint, -np.inf).argmax(0), n_components)
    return pad_to(labels, target.data.active.shape)


@program(cpu_options={"xla_backend_optimization_level": 0})
def _ascend(units: GuideSummary, start: Any, allowed: Any, by_group: Any) -> tuple[Array, ...]:
    """Adam on the groups' means, log precisions (one, unless `by_group`) and log odds."""
    import optax

    is_unit = allowed.any(0)
    standard_error = jax.lax.rsqrt(jnp.maximum(units.count.max(), 1.0))

    def unpack(position: Array) -> tuple[Array, ...]:
        shift, log_precision, logit = position[:, 2:], position[:, :1], position[:, 1:2]
        log_precision = jnp.where(by_group, log_precision, log_precision[0])
        return start + standard_error * shift, log_precision, logit

    def loss(position: Array) -> Array:
        mean, log_precision, logit = unpack(position)
        log_joint = jnp.where(allowed, units.log_joint(mean, log_precision, logit), -1e30)
        by_unit = jax.nn.logsumexp(log_joint, axis=0) - jax.nn.logsumexp(logit)
        log_prior = _PRIOR_ROWS / 2 * (log_precision - jnp.exp(log_precision)).sum()
        return -jnp.where(is_unit, by_unit, 0.0).sum() - log_prior

    optimiser = optax.adam(optax.linear_schedule(0.5, 0.05, _STEPS), b1=0.7)

    def step(_: int, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        change, memory = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return carry[0] + change, memory

    position = jnp.zeros((len(start), start.shape[1] + 2))
    return unpack(jax.lax.fori_loop(0, _STEPS, step, (position, optimiser.init(position)))[0])
