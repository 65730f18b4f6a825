"""The Gibbs sampler of grouped exponential smoothing.

It reads two fixed tables: each unit's tempered log likelihood under each of R parameter sets, and
under each of C seasonal shapes. Given those, the model is a mixture in which each component has two
discrete parameters with uniform priors. A sweep makes a split-merge move, and then draws the
mixture weights, the components' parameters and the labels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._runtime.arrays import Values, materialize
from bgre_jax._runtime.programs import precision
from bgre_jax._runtime.random import Choice, Key, log_gamma, split, uniform
from bgre_jax._runtime.tracing import pad_to, padded_size, power_of_two_above
from bgre_jax.core.moves import MoveInfo
from bgre_jax.core.partition import Chooser, PartitionPrior, with_labels
from bgre_jax.core.state import Block, State, takes_streams
from bgre_jax.families.smoothing.forms import MOST_SHAPES
from bgre_jax.samplers.sampler import Costs, Draws

_SETS_AT_ONCE = 16
_FIRST_GROUPS = (1, 4, 8, 12)


@jax.tree_util.register_static
@dataclass(frozen=True)
class SmoothingStructure:
    """The static part of a target: a change in it compiles a new program."""

    partition: PartitionPrior


class Likelihoods(NamedTuple):
    """The tables of tempered log likelihoods, for N units of which some are padding.

    Attributes
    ----------
    outcome, by_unit : (R, N), (N, R)
        The table for parameter sets and its transpose, less each unit's maximum. Padding has 0.
    shapes, is_shape : (C, N), (C,)
        The table for seasonal shapes, padded to `MOST_SHAPES` rows, and which rows are real.
    active : (N,)
        False for padded units.
    known, membership : (N,), (P, N)
        Known labels or prior membership probabilities, if the user gave any.
    """

    outcome: Values
    by_unit: Values
    shapes: Values
    is_shape: Values
    active: Values
    known: Values | None
    membership: Values | None


class Constants(NamedTuple):
    """The hyperparameters of the prior on partitions."""

    concentration_shape: Values
    concentration_rate: Values
    concentration_learned: Values
    n_named: Values
    dependence: Any = None


class SmoothingTarget(NamedTuple):
    """The posterior of the labels, and of each component's parameter set and seasonal shape."""

    structure: SmoothingStructure
    data: Likelihoods
    prior: Constants


def build_target(
    sets: np.ndarray,
    shapes: np.ndarray,
    partition: PartitionPrior,
    prior: Constants,
    known: np.ndarray | None = None,
    membership: np.ndarray | None = None,
) -> SmoothingTarget:
    """The target for (n, R) and (n, C) log likelihoods, and an (n,) grouping or (n, P) table."""
    size = padded_size(n_units := len(sets), 128, 1)
    sets, shapes = (pad_to((one - one.max(1, keepdims=True)).T, (size,)) for one in (sets, shapes))
    given = (None if one is None else pad_to(one.T, (size,)) for one in (known, membership))
    active = np.arange(size) < n_units
    is_shape, shapes = np.arange(MOST_SHAPES) < len(shapes), pad_to(shapes, (MOST_SHAPES, size))
    data = Likelihoods(sets, sets.T.copy(), shapes, is_shape, active, *given)
    return SmoothingTarget(SmoothingStructure(partition), data, prior)


@takes_streams
def draw_parameter_sets(rng_key: Key, state: State, target: SmoothingTarget) -> State:
    """Draw each component's parameter set and shape given the labels; from the prior if empty."""
    keys, data, drawn = split(rng_key), target.data, {}
    tables = ("parameter_set", data.by_unit, True), ("season_shape", data.shapes.T, data.is_shape)
    for key, (name, table, exists) in zip(keys, tables, strict=True):
        totals = materialize(jax.ops.segment_sum(table, state.labels, len(state.sizes)))
        totals = jnp.where(exists, totals, -jnp.inf)
        odds = materialize(jnp.exp(totals - totals.max(1, keepdims=True)))
        drawn[name] = _inverse_cdf(odds, uniform(key, state.sizes.shape))
    return state._replace(**drawn)


def _inverse_cdf(odds: Array, chance: Array) -> Array:
    """(K,) Draw an index from each row of unnormalised probabilities, given uniform numbers."""
    width = min(odds.shape[1], _SETS_AT_ONCE)
    runs = jnp.pad(odds, [(0, 0), (0, -odds.shape[1] % width)]).reshape(len(odds), -1, width)
    # Search among blocks of columns and then within one, which keeps the cumulative sums short.
    totals = materialize(runs.sum(2))
    ends, rest = jnp.cumsum(totals, 1), jnp.reshape(chance, (-1, 1)) * totals.sum(1, keepdims=True)
    run = (ends[:, :-1] < rest).sum(1, dtype=jnp.int32)
    rest -= jnp.where(ends < rest, totals, 0.0).sum(1, keepdims=True)
    within = jnp.cumsum(runs[jnp.arange(len(odds)), run], 1)
    index = run * width + (within[:, :-1] < rest).sum(1, dtype=jnp.int32)
    return jnp.minimum(index, odds.shape[1] - 1)


@takes_streams
def draw_labels(rng_key: Key, state: State, target: SmoothingTarget) -> tuple[State, Any]:
    """Draw every unit's group, by the label step of the prior on partitions."""
    chooser = Chooser(_choose, _log_likelihoods)
    return target.structure.partition.draw_labels(rng_key, state, target, chooser)


def _log_likelihoods(state: State, target: SmoothingTarget) -> Array:
    """(K, N) Each unit's log likelihood in each component."""
    by_set = jnp.take(target.data.outcome, state.parameter_set, 0)
    return by_set + jnp.take(target.data.shapes, state.season_shape, 0)


def _choose(
    rng_key: Key,
    log_prior: Callable[..., Array],
    in_play: Array,
    state: State,
    target: SmoothingTarget,
    *extras: Array,
) -> Choice:
    """Draw labels among the components `in_play`, as `Chooser` describes."""
    data, prior = target.data, log_prior(state, target, *extras)

    def log_odds(components: Array) -> Array:
        sets = jnp.take(state.parameter_set, components, mode="clip")
        shapes = jnp.take(state.season_shape, components, mode="clip")
        fit = jnp.take(data.outcome, sets, 0, mode="clip")
        fit += jnp.take(data.shapes, shapes, 0, mode="clip")
        return fit + prior.at[components].get(mode="fill", fill_value=-jnp.inf)

    units = jnp.arange(len(state.labels), dtype=jnp.uint32)
    return Choice.of_candidates(rng_key, in_play, units, log_odds)


@takes_streams
def split_merge(rng_key: Key, state: State, target: SmoothingTarget) -> tuple[State, MoveInfo]:
    r"""Pick two units; propose to split their group if they share one, or else to merge the two.

    This is a reversible-jump move (Green, 1995). The first unit's side keeps its parameters
    :math:`r`. In a split, the second unit :math:`j` draws :math:`r'` from its own posterior, and
    the other members are allocated as in a two-component mixture with a uniform weight :math:`u`.
    In a merge, :math:`u` is Beta with the sides' sizes. Under a Dirichlet process of concentration
    :math:`a` the sizes then cancel, and the acceptance ratio of a split is

    .. math:: a \frac{\bar L_j}{L_j(r)} \prod_i \left(u + (1 - u) \frac{L_i(r')}{L_i(r)}\right),

    where :math:`\bar L_j` is the prior mean of :math:`L_j`. Under another prior on partitions,
    `_log_prior_odds` takes the place of :math:`\log a`.

    The weights and the empty components' parameters are integrated out: redraw both before labels.
    """
    key_picks, key_gamma, key_sides = split(rng_key, 3)
    data, chances, n_units = target.data, uniform(key_picks, (5,)), state.sizes.sum()
    first = (chances[0] * n_units).astype(jnp.int32)
    second = (first + 1 + (chances[1] * (n_units - 1)).astype(jnp.int32)) % n_units
    kept, other = state.labels[first], state.labels[second]
    is_split = kept == other
    component = jnp.where(is_split, jnp.argmin(state.sizes).astype(other.dtype), other)

    log_odds, gain, proposed = jnp.zeros(()), jnp.zeros(()), {}
    tables = (
        ("parameter_set", data.outcome, data.by_unit[second], np.ones(len(data.outcome), bool)),
        ("season_shape", data.shapes, data.shapes[:, second], data.is_shape),
    )
    for chance, (name, table, own, exists) in zip(chances[2:], tables, strict=False):
        values, odds = getattr(state, name), jnp.exp(own) * exists
        new = jnp.where(is_split, _inverse_cdf(odds[None], chance)[0], values[other])
        log_odds += jnp.log(odds.sum() / exists.sum()) - own[values[kept]]
        gain += table[new] - table[values[kept]]
        proposed[name] = values.at[component].set(new)

    sizes = jnp.where(is_split, 1.0, state.sizes[jnp.stack([kept, other])])
    stay, leave = jax.nn.log_softmax(log_gamma(key_gamma, sizes))
    units = jnp.arange(len(state.labels))
    is_member = ((state.labels == kept) | (state.labels == other)) & data.active
    is_free = is_member & (units != first) & (units != second)
    either = materialize(jnp.logaddexp(stay, leave + gain))
    log_odds += jnp.where(is_free, either, 0.0).sum()
    is_drawn = uniform(key_sides, units.shape) > jnp.exp(stay - either)
    leaves = (units == second) | is_free & is_drawn
    leaves = jnp.where(is_split, leaves, is_member & (state.labels == other))
    log_odds += _log_prior_odds(state, target, kept, component, leaves)
    overflow = is_split & (state.sizes[component] > 0)
    accepted = (jnp.log(chances[4]) < jnp.where(is_split, log_odds, -log_odds)) & ~overflow
    new_labels = jnp.where(is_split & leaves, component, kept)
    labels = jnp.where(is_member & accepted, new_labels, state.labels)
    changed = {name: jnp.where(accepted, new, state[name]) for name, new in proposed.items()}
    return with_labels(state._replace(**changed), labels, target), MoveInfo(accepted, overflow)


def _log_prior_odds(
    state: State, target: SmoothingTarget, kept: Array, component: Array, leaves: Array
) -> Array:
    """The log of the prior odds of a split, divided by the Beta function of the two sizes."""
    sizes = jnp.asarray(state.sizes)
    total, n_leaving = sizes[kept] + sizes[component], leaves.sum(dtype=jnp.int32)

    def log_prior(count: Array | int, theirs: Array) -> Array:
        new_sizes = sizes.at[kept].set(total - count).at[component].set(count)
        new = state._replace(sizes=new_sizes, labels=jnp.where(leaves, theirs, state.labels))
        return target.structure.partition.log_probability(new, target)

    together, apart = log_prior(0, kept), log_prior(n_leaving, component)
    logs = gammaln(jnp.stack([total - n_leaving, n_leaving, total]).astype(float))
    return apart - together - logs[0] - logs[1] + logs[2]


@dataclass(frozen=True)
class SmoothingSampler:
    """The starting states and Gibbs blocks that the driver runs. See `Sampler`."""

    def blocks(self, target: SmoothingTarget) -> dict[str, Block]:
        """A split-merge move if the prior allows one, then weights, parameter sets and labels."""
        partition = target.structure.partition
        return {
            **({"split_merge": split_merge} if "divide_fuse" in partition.moves else {}),
            **partition.blocks(),
            "parameter_sets": draw_parameter_sets,
            **({"labels": draw_labels} if partition.moves else {}),
        }

    def starts(self, target: SmoothingTarget, seed: Sequence[int], n_chains: int) -> list[State]:
        """Cluster the units around the best sets of a few random ones, whose number is by chain."""
        rng = np.random.default_rng(seed)
        partition, active = target.structure.partition, target.data.active
        partitions = []
        for chain in range(n_chains):
            labels = partition.start(target, chain, _FIRST_GROUPS[-1 - chain % 4], rng)
            if not isinstance(labels, np.ndarray):
                table = np.asarray(target.data.outcome)
                best_sets = table[:, rng.integers(active.sum(), size=labels)].argmax(0)
                labels = table[best_sets].argmax(0)
            labels = np.where(active, labels, 0).astype(np.int32)
            partitions.append(partition.admissible(labels, target))
        n_components = max(int(target.prior.n_named), *(labels.max() + 1 for labels in partitions))
        if partition.can_grow:
            n_components = power_of_two_above(max(n_components + partition.spare_slots, 32))
        return [_start(target, labels, n_components) for labels in partitions]

    def costs(self, target: SmoothingTarget) -> Costs:
        """Estimate a sweep's memory and time."""
        n_sets, n_units = target.data.outcome.shape
        seconds = 2e-5 + 2e-9 * n_sets * n_units
        return Costs(n_units, n_units + n_sets, seconds, 3e-9 * (n_units + n_sets))

    def stuck(self, draws: Draws, target: SmoothingTarget) -> dict[int, int]:
        """Report no stuck chains, since split-merge moves and new parameters escape a bad start."""
        return {}


def _start(target: SmoothingTarget, labels: np.ndarray, n_components: int) -> State:
    """A state with these labels. The first sweep replaces its weights and parameters."""
    own = target.structure.partition.fields()
    with precision():
        values = {
            name: np.asarray(one.starting_value(target, n_components)) for name, one in own.items()
        }
    values |= {
        "clock": np.zeros((), np.int32),
        "labels": labels,
        "sizes": np.bincount(labels[target.data.active], minlength=n_components).astype(np.int32),
        "log_weights": np.full(n_components, -np.log(n_components)),
        "parameter_set": np.zeros(n_components, np.int32),
        "season_shape": np.zeros(n_components, np.int32),
    }
    axes = {"clock": "", "labels": "unit"} | {name: one.axes for name, one in own.items()}
    return State.of(values, dict.fromkeys(values, "component") | axes)
