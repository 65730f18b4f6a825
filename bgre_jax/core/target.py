"""The regression's posterior (`Target`), its hierarchical prior, and a chain's first state.

Every regression has the parameters in `_FIELDS`, at the end of this file, and parts add theirs:

- Common coefficients are normal, with variances that are fixed or inverse gamma.
- A group's coefficients are normal around ``group_mean``, with variances ``group_variance``.
- A unit's coefficients are normal around 0, with variances ``unit_variance``, or flat.
- A group's error variance is inverse gamma with scale ``variance_scale``, above a floor.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.programs import LIGHT_COMPILATION, program
from bgre_jax._runtime.random import Key, split
from bgre_jax.core import distributions
from bgre_jax.core.data import Data, Hyperprior
from bgre_jax.core.distributions import POSITIVE, Distribution, Field, Gamma, Learned, Normal
from bgre_jax.core.part import ClusteringCovariates, Part
from bgre_jax.core.partition import PartitionPrior, new_state, with_labels
from bgre_jax.core.state import State, run_block


@jax.tree_util.register_static
@dataclass(frozen=True)
class Structure:
    """The choices that change a compiled program. All else about a model is in its arrays.

    Attributes
    ----------
    partition
        The prior on partitions.
    parts
        The parts that have fields or a constraint. The others only supplied columns.
    common_variance
        Whether all groups have one error variance.
    """

    partition: PartitionPrior
    parts: tuple[Part, ...] = ()
    common_variance: bool = False

    @property
    def row_parts(self) -> tuple[Part, ...]:
        """The parts that affect a row's distribution, given its unit's group."""
        return tuple(part for part in self.parts if not isinstance(part, ClusteringCovariates))

    @property
    def fixed_variance(self) -> bool:
        """Whether the error variance is fixed at 1, as in a probit."""
        return any(part.fixes_variance for part in self.parts)

    def fields(self) -> dict[str, Field]:
        """Every field but the partition's, each after those on which its prior depends."""
        own = {name: one for part in self.parts for name, one in part.fields().items()}
        return _FIELDS | ({"variance": _FIXED_VARIANCE} if self.fixed_variance else {}) | own


class Target(NamedTuple):
    """A regression's posterior distribution, as a JAX pytree.

    Samplers take it as an argument, so one compiled program serves all panels of a shape. Its
    fields are provisional.

    Attributes
    ----------
    structure
        The static choices: the parts and the prior on partitions.
    data, prior
        The standardised, padded panel, and the hyperparameters.

    Examples
    --------
    >>> print(setup.target.structure.partition.can_grow, setup.target.prior.common_mean)
    True [1. 0.]
    """

    structure: Structure
    data: Data
    prior: Hyperprior


@program(static=["capacity"], cpu_options=LIGHT_COMPILATION)
def initial_state(target: Target, labels: Values, *, capacity: int) -> State:
    """A state with these labels, or the known ones, from which a sweep can start.

    A sweep draws the coefficients first, so only the variances need sensible values.
    """
    labels = labels if target.data.known is None else target.data.known
    labels = jnp.pad(labels.astype(jnp.int32), (0, len(target.data.active) - len(labels)))
    state = new_state(target, target.structure.fields(), capacity)
    for part in target.structure.parts:
        state = part.enter(state, target.prior)
    return with_labels(state, labels, target)


def redraw_rows(rng_key: Key, state: State, target: Target) -> State:
    """Draw the rows' latent variables, part by part, given all else."""
    parts = [part for part in target.structure.parts if part.fields_along("row unit")]
    for key, part in zip(split(rng_key, len(parts)), parts, strict=True):
        if block := part.redraw():
            state = state._replace(**run_block(block, key, state, target)[0])
    return state


def variance_distribution(state: State, target: Target) -> Distribution:
    """The base measure of an error variance."""
    prior, scale = target.prior, state.variance_scale
    # Without a floor, one so low that it cuts off nothing keeps the gradient finite.
    learned_mass = jnp.log(-jnp.expm1(-scale / jnp.maximum(prior.variance_floor, 1e-100)))
    log_mass = jnp.where(prior.variance_scale_learned, learned_mass, prior.variance_log_mass)
    return distributions.InverseGamma(prior.variance_shape, scale, prior.variance_floor, log_mass)


def within_variance(members: Values, target: Target) -> Array:
    """A rough error variance of the (N,) `members`, from the sketch."""
    data = target.data
    scatter = jnp.where(members, data.sketch.scatter, 0.0).sum()
    dof = jnp.where(members, jnp.maximum(data.n_rows - 1, 0), 0.0).sum()
    return jnp.maximum((scatter + 0.01) / (dof + 0.01), target.prior.variance_floor)


def _rough_variance(target: Target) -> Array:
    return within_variance(target.data.active, target) + target.prior.variance_floor


def _group_mean_distribution(_: State, target: Target) -> Distribution:
    mean, variance = target.prior.group_mean, target.prior.group_mean_variance
    return Learned(Normal(mean, variance), variance > 0, mean)


def _unit_distribution(state: State, target: Target) -> Distribution:
    is_flat = jnp.isinf(state.unit_variance)[:, None]
    variance = jnp.where(is_flat, 1.0, state.unit_variance[:, None])
    return distributions.Masked(Normal(0.0, variance), ~(is_flat & target.data.active))


def _scale_distribution(_: State, target: Target) -> Distribution:
    prior = target.prior
    return Learned(Gamma(1.0, 1.0), prior.variance_scale_learned, prior.variance_scale)


def _first_scale(target: Target) -> Array:
    prior = target.prior
    return jnp.where(prior.variance_scale_learned, _rough_variance(target), prior.variance_scale)


_FIXED_VARIANCE = Field(
    Learned(Gamma(1.0, 1.0), np.array(False), np.ones(1)), 1.0, "component", POSITIVE
)
_FIELDS = {
    "common_variance": distributions.variance_field(lambda target: target.prior.common, "column"),
    "common": Field(
        lambda state, target: Normal(target.prior.common_mean, state.common_variance),
        lambda target: target.prior.common_mean,
        "column",
    ),
    "group_mean": Field(_group_mean_distribution, lambda target: target.prior.group_mean, "column"),
    "group_variance": distributions.variance_field(lambda target: target.prior.group, "column"),
    "group": Field(
        lambda state, _: Normal(state.group_mean[:, None], state.group_variance[:, None]),
        lambda target: target.prior.group_mean[:, None],
        "column component",
    ),
    "unit_variance": distributions.variance_field(lambda target: target.prior.unit, "column"),
    "unit": Field(
        _unit_distribution, lambda target: jnp.zeros((len(target.data.unit), 1)), "column unit"
    ),
    "variance_scale": Field(_scale_distribution, _first_scale, "", POSITIVE, held=True),
    "variance": Field(
        variance_distribution,
        _rough_variance,
        "component",
        lambda target: (target.prior.variance_floor, math.inf),
    ),
}
