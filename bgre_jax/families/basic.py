"""A ready-made target and sampler, for a family whose units are independent given their groups.

They connect such a family to every prior on partitions, so that it states only its parameters,
their conditional draws and its likelihood. ``models/own_family.py`` in the repository uses both.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.programs import precision
from bgre_jax._runtime.tracing import pad_to, padded_size
from bgre_jax.core.distributions import Field
from bgre_jax.core.partition import Chooser, PartitionPrior, first_capacity, new_state, with_labels
from bgre_jax.core.state import Block, State
from bgre_jax.models.grouping import Grouping, link_arrays, named_arrays
from bgre_jax.models.hyperpriors import partition_constants
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior, in_force
from bgre_jax.models.problem import partition_of
from bgre_jax.samplers.sampler import Costs, Draws

_FIRST_GROUPS = 12
"""Chains start with many groups, since the label step empties one more easily than it opens one."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class BasicStructure:
    """The static part of a target: a change in it compiles a new program."""

    partition: PartitionPrior


class BasicData(NamedTuple):
    """R rows of N units. Both axes are padded, so that panels of similar size share a program.

    Attributes
    ----------
    outcome, observed : (R, N)
        The values, and whether each is real. Gaps and padding have 0 and False.
    active : (N,)
        False for padded units, which come last.
    known, membership : (N,), (P, N)
        Known labels or prior membership probabilities, if the user gave any.
    """

    outcome: Values
    observed: Values
    active: Values
    known: Values | None
    membership: Values | None


class BasicPrior(NamedTuple):
    """The constants that the prior on partitions reads, and the family's `own` by name."""

    concentration_shape: Values
    concentration_rate: Values
    concentration_learned: Values
    n_named: Values
    dependence: Any
    own: dict[str, Values]


class BasicTarget(NamedTuple):
    """A posterior as arrays. It is the least that meets `bgre_jax.core.state.AnyTarget`."""

    structure: BasicStructure
    data: BasicData
    prior: BasicPrior


def basic_target(
    outcome: np.ndarray, model: Model, prior: Prior, grouping: Grouping, **own: Any
) -> tuple[BasicTarget, np.ndarray]:
    """The target for a panel's (units, rows) values, and the positions of the units that have any.

    Gaps are NaN. The keywords are the family's hyperparameters, and become ``target.prior.own``.
    """
    units = np.flatnonzero(~np.isnan(outcome).all(1))
    size = padded_size(len(units), 16)
    values = pad_to(outcome[units].T, (padded_size(outcome.shape[1], 2), size), np.nan)
    known, table, n_named = named_arrays(model, grouping.known, grouping.membership, units, size)
    active, partition = np.arange(size) < len(units), partition_of(model)
    data = BasicData(np.nan_to_num(values), ~np.isnan(values), active, known, table)
    constants = BasicPrior(
        **partition_constants(in_force(prior), partition, len(units), n_named),
        dependence=link_arrays(grouping.links, units, len(outcome), size),
        own={name: np.asarray(value, float) for name, value in own.items()},
    )
    return BasicTarget(BasicStructure(partition), data, constants), units


def random_partitions(target: Any, seed: Sequence[int], counts: Sequence[int]) -> list[np.ndarray]:
    """Each chain's first labels: random among its count of groups, unless the prior sets them."""
    rng, active = np.random.default_rng(seed), target.data.active
    partition, partitions = target.structure.partition, []
    for chain, n_groups in enumerate(counts):
        labels = partition.start(target, chain, n_groups, rng)
        labels = labels if np.ndim(labels) else rng.integers(labels, size=len(active))
        labels = np.where(active, labels, 0).astype(np.int32)
        partitions.append(partition.admissible(labels, target))
    return partitions


@dataclass(frozen=True)
class BasicSampler(ABC):
    """A `Sampler` whose sweep draws the weights, the family's parameters and then the labels.

    It moves one unit at a time, with no split-merge move, so check that the chains agree.
    """

    @abstractmethod
    def fields(self, target: Any) -> dict[str, Field]:
        """The family's parameters, each with its starting value and its axes."""

    @abstractmethod
    def draw_parameters(self, rng_key: Array, state: State, target: Any) -> State:
        """Draw those parameters given the labels. An empty component draws from the prior."""

    @abstractmethod
    def log_likelihoods(self, state: State, target: Any) -> Array:
        """(K, N) Each unit's log likelihood, were it in each component."""

    def blocks(self, target: Any) -> dict[str, Block]:
        """The blocks of a sweep, in order. Known groups have no label step."""
        partition = target.structure.partition

        def draw_labels(rng_key: Array, state: State, target: Any) -> Any:
            return partition.draw_labels(rng_key, state, target, Chooser.of(self.log_likelihoods))

        labels: dict[str, Block] = {"labels": draw_labels} if "labels" in partition.moves else {}
        return partition.blocks() | {"parameters": self.draw_parameters} | labels

    def first_labels(self, target: Any, seed: Sequence[int], n_chains: int) -> list[np.ndarray]:
        """Each chain's first labels: by default, a random partition that the prior allows."""
        return random_partitions(target, seed, [_FIRST_GROUPS] * n_chains)

    def starts(self, target: Any, seed: Sequence[int], n_chains: int) -> list[State]:
        """The `first_labels`, with the `fields` at their starting values."""
        partitions = self.first_labels(target, seed, n_chains)
        with precision():
            empty = new_state(target, self.fields(target), first_capacity(target, partitions))
            return [jax.tree.map(np.asarray, with_labels(empty, one, target)) for one in partitions]

    def costs(self, target: Any) -> Costs:
        """Rough costs, for a likelihood that reads each value once for each component."""
        n_values = target.data.outcome.size
        return Costs(len(target.data.active), n_values, 5e-5, 2e-9 * n_values)

    def stuck(self, draws: Draws, target: Any) -> dict[int, int]:
        """Restart no chain."""
        return {}
