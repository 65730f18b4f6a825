"""What a prior on partitions is. Any family's target can hold one.

Its methods and blocks read ``structure.partition``; ``data.active``, ``data.known`` and
``data.membership``; and ``prior.n_named``, ``prior.dependence`` and the prior's three fields on the
concentration.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values, group_sum
from bgre_jax._runtime.random import Choice, Key
from bgre_jax._runtime.tracing import Generator, power_of_two_above
from bgre_jax.core.distributions import Field, Number
from bgre_jax.core.state import AnyTarget, Block, State


class ChooseLabels(Protocol):
    """A family's draw of each unit's label, by its likelihood times a prior."""

    def __call__(
        self,
        rng_key: Key,
        log_prior: Callable[..., Array],
        in_play: Array,
        state: State,
        target: Any,
        /,
        *extras: Array,
    ) -> Choice:
        """`log_prior` maps a state, a target and the (N,) `extras` to (K, N) or (K, 1) logs.

        They are minus infinity outside the (K,) components `in_play`.
        """


class Chooser(NamedTuple):
    """A family's `ChooseLabels`, with its likelihoods for a prior that ties the labels together.

    Attributes
    ----------
    choose
    log_likelihoods
        From a state and a target to each unit's (K, N) in each component, up to a constant for the unit.
    """

    choose: ChooseLabels
    log_likelihoods: Callable[[State, Any], Array]

    def __call__(self, *arguments: Any) -> Choice:
        """See `ChooseLabels`."""
        return self.choose(*arguments)

    @classmethod
    def of(cls, log_likelihoods: Callable[[State, Any], Array]) -> "Chooser":
        """That of a family which looks at every component at once."""

        def choose(
            rng_key: Key,
            log_prior: Callable[..., Array],
            _: Array,
            state: State,
            target: Any,
            *extras: Array,
        ) -> Choice:
            prior = log_prior(state, target, *extras)
            logs = prior + log_likelihoods(state, target)
            return Choice.of(rng_key, jnp.where(prior > -jnp.inf, logs, -jnp.inf))

        return cls(choose, log_likelihoods)


class PartitionPrior(Protocol):
    """A prior on partitions of the units: a frozen dataclass.

    Attributes
    ----------
    can_grow
        Whether new groups can form without limit.
    names_groups
        Whether its first ``n_named`` components are groups that persist when empty.
    moves
        Which of ``"split_merge"``, ``"divide_fuse"`` and ``"labels"`` may change the partition.
    spare_slots
        The empty components that a chain should start with.
    usual_concentration
        The shape and rate of the concentration's default Gamma prior.
    """

    can_grow: ClassVar[bool]
    names_groups: ClassVar[bool]
    moves: ClassVar[tuple[str, ...]]
    spare_slots: ClassVar[int]
    usual_concentration: ClassVar[tuple[float, float]]

    def fields(self) -> dict[str, Field]:
        """Its weights and hyperparameters."""

    def blocks(self) -> dict[str, Block]:
        """The blocks that draw them given the partition. The label step follows."""

    def draw_labels(
        self, rng_key: Key, state: State, target: AnyTarget, choose: Chooser
    ) -> tuple[State, Any]:
        """The label step. It may use only the first two of the keys that it splits off."""

    def log_label_prior(self, state: State, target: AnyTarget) -> Array:
        """(K, N) or (K, 1) The log probability of each component, before a unit's outcomes are seen."""

    def log_probability(self, state: State, target: AnyTarget) -> Array:
        """That of the state's partition, with the weights integrated out."""

    def log_division(
        self, state: State, log_whole: Array, log_shares: Array, is_divided: Array
    ) -> Array:
        """The log prior odds of two atoms with these (2,) shares of a weight, over one with all.

        It is a density of the shares' log odds. The state holds the two atoms if it `is_divided`.
        """

    def breaks(self, n_slots: int) -> Field:
        """The ``n_slots - 1`` parameters from which a truncated model makes its weights."""

    def broken_weights(self, breaks: Array, state: State, target: AnyTarget) -> Array:
        """(K,) The log weights that they give. The last component takes what the others leave."""

    def expected_groups(self, concentration: np.ndarray, n_units: int) -> np.ndarray:
        """The prior mean number of occupied groups, at each concentration."""

    def free_units(self, state: State, target: AnyTarget) -> Values:
        """(N,) The units whose group is drawn from the weights."""

    def start(
        self, target: AnyTarget, chain: int, n_groups: int, rng: Generator
    ) -> np.ndarray | int:
        """A chain's first labels, or how many clusters to start from where `n_groups` is usual."""

    def summary(self, draws: State, prior: Any) -> dict[str, Values]:
        """Its rows in a summary."""

    # The rest is for a prior under which the weights do not make the labels independent.

    def log_ties(self, state: State, target: AnyTarget) -> Number:
        """The part of `log_probability` that reads the labels themselves, and not the sizes."""
        return 0.0

    def leaders(self, state: State, target: AnyTarget) -> Values | None:
        """(N,) For each unit, the one that stands for all that a split must keep with it."""
        return None

    def admissible(self, labels: np.ndarray, target: AnyTarget) -> np.ndarray:
        """A chain's first labels, changed if need be to some whose probability is not 0."""
        return labels


def new_state(target: AnyTarget, fields: Mapping[str, Field], n_components: int) -> State:
    """A state with the partition's fields and a family's at their starts, and no unit placed."""
    fields = {**target.structure.partition.fields(), **fields}
    values = {
        "clock": jnp.zeros((), jnp.int32),
        "labels": jnp.zeros(len(target.data.active), jnp.int32),
        "sizes": jnp.zeros(n_components, jnp.int32),
        "log_weights": jnp.full(n_components, -np.log(n_components)),
    }
    axes = {"clock": "", "labels": "unit", "sizes": "component", "log_weights": "component"}
    values |= {name: field.starting_value(target, n_components) for name, field in fields.items()}
    return State.of(values, axes | {name: field.axes for name, field in fields.items()})


def first_capacity(target: AnyTarget, partitions: Iterable[np.ndarray]) -> int:
    """The components for chains that start from these labels, with some to spare."""
    needed = max(int(target.prior.n_named), *(labels.max() + 1 for labels in partitions))
    spare = target.structure.partition.spare_slots
    return power_of_two_above(max(needed + spare, 16) if spare else needed)


def with_labels(state: State, labels: Values, target: AnyTarget) -> State:
    """The state with these labels, and sizes to match."""
    active = target.data.active
    labels = jnp.where(active, labels, 0)
    return state._replace(
        labels=labels, sizes=group_sum(active.astype(jnp.int32), labels, len(state.sizes))
    )


def is_named(state: State, target: AnyTarget) -> Array:
    """(K,) The components that persist when empty."""
    return jnp.arange(len(state.sizes)) < target.prior.n_named
