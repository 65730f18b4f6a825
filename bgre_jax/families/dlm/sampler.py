r"""The Gibbs sampler of the groups' means and the labels.

The filters and the variances stay at their estimates from the variational fit. With its own
coefficients integrated out, unit i then has the log likelihood
:math:`h_i'\mu - \mu' A_i \mu / 2` in a group of mean :math:`\mu`, and :math:`\mu_k \sim N(m, B)`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.linear_algebra import in_pieces
from bgre_jax._runtime.tracing import pad_to
from bgre_jax.core.distributions import Field
from bgre_jax.core.state import State
from bgre_jax.families.basic import BasicSampler, BasicTarget, random_partitions
from bgre_jax.samplers.sampler import Costs


class Quadratics(NamedTuple):
    """The likelihoods of N units, in p coefficients. Both axes are padded with zeros.

    Attributes
    ----------
    outcome, information : (p, N), (N, p, p)
        The h and the A.
    first_labels : (N,)
        Where chains start, if the prior on partitions allows.
    active, known, membership
        As in `BasicData`.
    """

    outcome: Values
    information: Values
    first_labels: Values
    active: Values
    known: Values | None
    membership: Values | None


def with_likelihoods(
    target: BasicTarget,
    information: np.ndarray,
    labels: np.ndarray,
    centre: np.ndarray,
    precision: np.ndarray,
) -> BasicTarget:
    """Complete a `basic_target` of the h, with the A, first labels, m and the inverse of B."""
    outcome, _, active, known, membership = target.data
    p, size = outcome.shape
    padding = np.diag(np.arange(p) >= len(centre))
    own = {"centre": pad_to(centre, (p,)), "precision": pad_to(precision, (p, p)) + padding}
    labels = pad_to(labels.astype(np.int32), (size,))
    data: Any = Quadratics(
        outcome, pad_to(information, (size, p, p)), labels, active, known, membership
    )
    return BasicTarget(target.structure, data, target.prior._replace(own=own))


def _draw_normal(precision: Array, vectors: Array) -> Array:
    """(p, 1) A draw of this precision, from the (p, 2) linear term and standard normal noise."""
    root = jnp.linalg.cholesky(precision)
    half = jax.scipy.linalg.solve_triangular(root, vectors[:, :1], lower=True)
    return jax.scipy.linalg.solve_triangular(root.T, half + vectors[:, 1:])


@dataclass(frozen=True)
class DlmSampler(BasicSampler):
    """A sweep draws the weights, the groups' means given the labels, and then the labels."""

    def fields(self, target: Any) -> dict[str, Field]:
        return {"means": Field(None, 0.0, "row component")}

    def draw_parameters(self, rng_key: Array, state: State, target: Any) -> State:
        own, data, (p, capacity) = target.prior.own, target.data, state.means.shape
        precision = own["precision"] + jax.ops.segment_sum(data.information, state.labels, capacity)
        linear = own["precision"] @ own["centre"] + jax.ops.segment_sum(
            data.outcome.T, state.labels, capacity
        )
        # A key for each component keeps the draws the same at any capacity.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(rng_key, jnp.arange(capacity))
        noise = jax.vmap(lambda key: jax.random.normal(key, (p,)))(keys)
        means = in_pieces(_draw_normal, precision, jnp.stack([linear, noise], -1), work=p**3)
        return state._replace(means=means[..., 0].T)

    def log_likelihoods(self, state: State, target: Any) -> Array:
        data, means = target.data, state.means.T
        squares = (means[:, :, None] * means[:, None]).reshape(len(means), -1)
        return means @ data.outcome - squares @ data.information.reshape(len(data.active), -1).T / 2

    def first_labels(self, target: Any, seed: Sequence[int], n_chains: int) -> list[np.ndarray]:
        """The variational labels. A mean from the prior seldom suits a unit, so few groups open."""
        partition, labels = target.structure.partition, target.data.first_labels
        if partition.names_groups and (partition.can_grow or target.data.known is not None):
            return random_partitions(target, seed, [1] * n_chains)
        return [partition.admissible(labels, target)] * n_chains

    def costs(self, target: Any) -> Costs:
        p, n_units = target.data.outcome.shape
        each = 1e-10 * p**2 * (n_units + 2 * p)
        return Costs(n_units + 32 * p, 3 * p**2 + n_units, 1e-4 + 1e-9 * n_units * p**2, each)
