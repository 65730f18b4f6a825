"""The interface of a prior on partitions, and functions that keep a state's labels and sizes.

A *component* is one of the K positions along a state's arrays of group parameters, and K is the
*capacity*. A *group* is a component that holds a unit. An *atom* is a point of the mixing
distribution, with its weight: there may be infinitely many, and only some have a component. The
first ``prior.n_named`` components are *named* groups, which keep their identity when empty.

Any family's target can hold such a prior, whose methods and blocks read only
``structure.partition``; ``data.active``, ``data.known`` and ``data.membership``; and
``prior.n_named``, ``prior.dependence`` and the three ``prior.concentration_*`` fields.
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


class Chooser(NamedTuple):
    """The likelihood that a family supplies to a prior's label step."""

    choose: Callable[..., Choice]
    """``choose(rng_key, log_prior, in_play, state, target, *extras)`` draws each unit's label in
    proportion to its prior times its likelihood. ``log_prior(state, target, *extras)`` gives (K, N)
    or (K, 1) values, which are minus infinity outside the (K,) candidates `in_play`. Each of the
    `extras` is (N,)."""
    log_likelihoods: Callable[[State, Any], Array]
    """``log_likelihoods(state, target)`` gives each unit's (K, N) log likelihood in each component,
    up to a constant for the unit. Priors with dependent labels need it."""

    def __call__(self, *arguments: Any) -> Choice:
        """Draw the labels with `choose`."""
        return self.choose(*arguments)

    @classmethod
    def of(cls, log_likelihoods: Callable[[State, Any], Array]) -> "Chooser":
        """Build the chooser of a family that evaluates all components at once."""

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
    """The interface of a prior on partitions of the units.

    An implementation is a frozen dataclass, given as ``Model(groups=...)``. It is easiest to
    subclass `DirichletProcess`, which has every method, and to override what differs.

    Attributes
    ----------
    can_grow
        Whether new groups can form without limit.
    names_groups
        Whether the first ``n_named`` components are groups that keep their identity when empty.
    moves
        The blocks that may change the partition: any of ``"split_merge"`` (collapsed split-merge),
        ``"divide_fuse"`` (reversible-jump split and merge) and ``"labels"`` (the label step).
    spare_slots
        The least number of empty mixture components that a chain starts with.
    usual_concentration
        The shape and rate of the concentration's default gamma prior.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class NoJumps(bg.partitions.DirichletProcess):
    ...     moves = ("split_merge", "labels")
    >>> target = bg.models.prepare(formula, past, **keys, model=bg.Model(groups=NoJumps())).target
    >>> "divide_fuse" in bg.samplers.default_blocks(target)
    False
    """

    can_grow: ClassVar[bool]
    names_groups: ClassVar[bool]
    moves: ClassVar[tuple[str, ...]]
    spare_slots: ClassVar[int]
    usual_concentration: ClassVar[tuple[float, float]]

    def fields(self) -> dict[str, Field]:
        """The fields that this prior adds to the state, such as its hyperparameters."""

    def blocks(self) -> dict[str, Block]:
        """The blocks that draw those fields and the weights given the partition, in order."""

    def draw_labels(
        self, rng_key: Key, state: State, target: AnyTarget, choose: Chooser
    ) -> tuple[State, Any]:
        """Draw all labels given the weights. Use only the first two keys split from `rng_key`."""

    def log_label_prior(self, state: State, target: AnyTarget) -> Array:
        """(K, N) or (K, 1) Each label's log probability given the weights, without the outcomes."""

    def log_probability(self, state: State, target: AnyTarget) -> Array:
        """The log prior probability of the state's partition, with the weights integrated out."""

    def log_division(
        self, state: State, log_whole: Array, log_shares: Array, is_divided: Array
    ) -> Array:
        """The weights' factor in the log acceptance ratio of a reversible-jump split.

        It compares two atoms that have the (2,) `log_shares` of the log weight `log_whole` with one
        atom that has it all, as a density of the share's logit (so it includes the Jacobian).
        `is_divided` says whether `state` holds the two atoms or the one.
        """

    def breaks(self, n_slots: int) -> Field:
        """The stick-breaking parameters of this prior truncated to `n_slots` components.

        There are ``n_slots - 1`` of them. NumPyro forms and prior draws use the truncation.
        """

    def broken_weights(self, breaks: Array, state: State, target: AnyTarget) -> Array:
        """(K,) The log weights that the `breaks` give. The last component takes the remainder."""

    def expected_groups(self, concentration: np.ndarray, n_units: int) -> np.ndarray:
        """The prior mean number of occupied groups, at each concentration."""

    def free_units(self, state: State, target: AnyTarget) -> Values:
        """(N,) Whether each unit's label is a draw from the weights, and so informs them."""

    def start(
        self, target: AnyTarget, chain: int, n_groups: int, rng: Generator
    ) -> np.ndarray | int:
        """A chain's first labels, or a number of k-means clusters, by default `n_groups`."""

    def summary(self, draws: State, prior: Any) -> dict[str, Values]:
        """The draws of the quantities that this prior adds to `Fit.summary`, by name."""

    # Override the remaining methods only if the labels are dependent given the weights.

    def log_ties(self, state: State, target: AnyTarget) -> Number:
        """The label dependence: the term of `log_probability` that the sizes do not determine."""
        return 0.0

    def leaders(self, state: State, target: AnyTarget) -> Values | None:
        """(N,) Each unit's representative. A split keeps together the units that share one."""
        return None

    def admissible(self, labels: np.ndarray, target: AnyTarget) -> np.ndarray:
        """Change starting labels, if necessary, to ones that have positive prior probability."""
        return labels


def new_state(target: AnyTarget, fields: Mapping[str, Field], n_components: int) -> State:
    """A state with no unit assigned, and the prior's and the given fields at starting values."""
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
    """The capacity for chains that start from these labels, including spare components."""
    needed = max(int(target.prior.n_named), *(labels.max() + 1 for labels in partitions))
    spare = target.structure.partition.spare_slots
    return power_of_two_above(max(needed + spare, 16) if spare else needed)


def with_labels(state: State, labels: Values, target: AnyTarget) -> State:
    """The state with these labels, and sizes to match."""
    active = target.data.active
    labels = jnp.where(active, labels, 0)
    sizes = group_sum(active.astype(jnp.int32), labels, len(state.sizes))
    return state._replace(labels=labels, sizes=sizes)


def is_named(state: State, target: AnyTarget) -> Array:
    """(K,) Whether each component is a named group, which keeps its identity when empty."""
    return jnp.arange(len(state.sizes)) < target.prior.n_named
