"""Priors under which units' labels depend on each other: pairwise links, and Markov switching."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import (
    Values,
    by_unit,
    exp_of_negative,
    group_sum,
    materialize,
    sum_of_logs,
)
from bgre_jax._runtime.random import Choice, Key, categorical, fold_in, normal, split, uniform
from bgre_jax._runtime.tracing import Generator, namespace, pad_to
from bgre_jax.core.distributions import NEVER, Beta, Field
from bgre_jax.core.moves import random_walk
from bgre_jax.core.partition import Chooser, PartitionPrior, with_labels
from bgre_jax.core.state import ABSENT, AnyTarget, Block, State, takes_streams
from bgre_jax.core.tiles import in_tiles, restricted
from bgre_jax.errors import InputError
from bgre_jax.partitions.process import LabelsInfo, is_in_play

# --------------------------------------------------------------------------------------------------
# What priors share that tie the labels of another prior together.


@dataclass(frozen=True)
class DependentLabels:
    """A `PartitionPrior` that is its `base` in all that it does not define.

    Its arrays are ``prior.dependence``, and `option` is the option of a model that asks for it.
    """

    base: PartitionPrior
    option: ClassVar[str]

    def __getattr__(self, name: str) -> Any:
        # Copying and unpickling look for attributes before there is a base.
        return getattr(object.__getattribute__(self, "base"), name)

    def breaks(self, *_: Any) -> NoReturn:
        """There is no truncated model, since that takes the labels one unit at a time."""
        raise InputError(
            f"With {self.option}, one label depends on another, so they cannot be summed out or "
            f"drawn unit by unit. Leave out {self.option}, or use the package's own sampler."
        )

    broken_weights = breaks


# --------------------------------------------------------------------------------------------------
# Beliefs that pairs of units share a group, in the spirit of Zhang (2022).
#
# With :math:`o_{ij}` the odds that a listed pair does, the joint prior of the partition :math:`z`
# and the concentration :math:`a` is
#
# .. math:: p(z, a) \propto p(a) \, p(z \mid a) \prod_{ij} o_{ij}^{[z_i = z_j]}.
#
# It is normalised once, and not for each :math:`a`. So the beliefs act as evidence on the partition,
# and through it on the concentration, whose conditional is the usual one.


class Pairs(NamedTuple):
    """Listed pairs. Units that must share a group are one node, which their leader stands for.

    The nodes are redrawn in rounds. No two in a round are linked, and each round lists the E ends
    of its B nodes' links, so that a sweep costs as much as there are links.

    Attributes
    ----------
    representatives : (N,)
    linked_sets : (N,)
        One unit of all those that a chain of links of any kind joins to this one.
    apart : (N,)
        Labels that keep apart the units that must be, and -1 for the other units.
    nodes : (rounds, B)
        N for padding.
    places, others, log_odds : (rounds, E)
        An end's place in its round, the node at the other end, and `NEVER` or the log odds.
    """

    representatives: Values
    linked_sets: Values
    apart: Values
    nodes: Values
    places: Values
    others: Values
    log_odds: Values

    def log_factor(self, labels: Values, n_components: int = 0) -> Array:
        """The log of the product of the odds of the pairs that share a group."""
        own = jnp.take(labels, jnp.take_along_axis(self.nodes, self.places, 1), mode="clip")
        total = jnp.where(own == labels[self.others], self.log_odds, 0.0).sum() / 2
        return total + jnp.where((labels == labels[self.representatives]).all(), 0.0, NEVER)

    def draw(self, rng_key: Key, log_odds: Array, labels: Array) -> Array:
        """Redraw each linked node given the others. `log_odds` are (K, N), and without links."""
        (key_rounds, key_company), by_node = split(rng_key), _totals(log_odds, self.representatives)

        def visit(count: Array, labels: Array) -> Array:
            nodes = self.nodes[count]
            logs = by_node.take(nodes, 1, mode="clip")
            logs = logs.at[labels[self.others[count]], self.places[count]].add(self.log_odds[count])
            return labels.at[nodes].set(
                categorical(fold_in(key_rounds, count), logs)[0], mode="drop"
            )

        labels = jax.lax.fori_loop(0, len(self.nodes), visit, labels)[self.representatives]
        return _move_in_company(key_company, log_odds, labels, self.linked_sets)

    def admissible(self, labels: np.ndarray) -> np.ndarray:
        """Labels that break no hard link."""
        labels = labels[self.representatives]
        own = labels.take(np.take_along_axis(self.nodes, np.asarray(self.places), 1), mode="clip")
        is_broken = ((own == labels[self.others]) & (self.log_odds == NEVER)).any()
        return np.where(is_broken & (self.apart >= 0), self.apart, labels).astype(labels.dtype)


class Blocks(NamedTuple):
    """Sets of units, in each of which every pair has the same odds, of 1 or more.

    Attributes
    ----------
    linked_sets : (N,)
        One unit of each unit's set.
    log_odds : (N,)
        Those of a pair in its set, and 0 for a unit in none.
    balance : ()
        What is taken off the log odds of every pair of those units, in one set or not.
    """

    linked_sets: Values
    log_odds: Values
    balance: Values

    @property
    def representatives(self) -> None:
        """No unit has to go with another."""

    def log_factor(self, labels: Values, n_components: int) -> Array:
        """See `Pairs`."""
        company = _counts(labels, self.linked_sets, n_components)[labels, self.linked_sets] - 1
        sizes = self._sizes(labels, n_components)
        return ((self.log_odds * company).sum() - self.balance * sizes @ (sizes - 1)) / 2

    def draw(self, rng_key: Key, log_odds: Array, labels: Values) -> Array:
        r"""Redraw all units at once, given a normal field for each set and component.

        For n units of a set in one component, :math:`e^{w n^2 / 2}` is the mean of :math:`e^{n f}` over
        :math:`f \sim N(0, w)`. Given f, which is :math:`N(w n, w)`, only the balance ties the
        units. The proposal takes it at the present sizes, and a Metropolis step corrects that.
        """
        key_field, key_labels, key_accept, key_company = split(rng_key, 4)
        field = self.log_odds * _counts(labels, self.linked_sets, len(log_odds))
        field += jnp.sqrt(self.log_odds) * normal(key_field, field.shape)
        alone = materialize(log_odds + by_unit(field, self.linked_sets))

        def propose(labels: Values) -> tuple[Array, Array]:
            sizes = self._sizes(labels, len(log_odds))
            logs = alone - self.balance * sizes[:, None] * (self.log_odds > 0)
            drawn, totals = categorical(key_labels, logs)
            return drawn, totals.sum() + self.balance * sizes @ sizes / 2

        drawn, before = propose(labels)
        accepted = jnp.log(uniform(key_accept)) < before - propose(drawn)[1]
        labels = jnp.where(accepted, drawn, labels)
        together = _move_in_company(key_company, log_odds, labels, self.linked_sets)
        return jnp.where(self.balance > 0, labels, together)

    def admissible(self, labels: np.ndarray) -> np.ndarray:
        """Any are."""
        return labels

    def _sizes(self, labels: Values, n_components: int) -> Array:
        return group_sum(1.0 * (self.log_odds > 0), labels, n_components)


@dataclass(frozen=True)
class Linked(DependentLabels):
    """A prior times the odds of `Pairs` or of `Blocks`."""

    option = "links"

    def log_ties(self, state: State, target: AnyTarget) -> Array:
        return target.prior.dependence.log_factor(state.labels, len(state.sizes))

    def log_probability(self, state: State, target: AnyTarget) -> Array:
        """Up to a constant."""
        return self.base.log_probability(state, target) + self.log_ties(state, target)

    def leaders(self, state: State, target: AnyTarget) -> Values | None:
        return target.prior.dependence.representatives

    def admissible(self, labels: np.ndarray, target: AnyTarget) -> np.ndarray:
        return target.prior.dependence.admissible(labels)

    def draw_labels(
        self, rng_key: Key, state: State, target: AnyTarget, choose: Chooser
    ) -> tuple[State, Any]:
        """The base's step, in which the units heed their links."""

        def with_links(
            rng_key: Key,
            log_prior: Callable[..., Array],
            in_play: Array,
            state: State,
            target: AnyTarget,
            *extras: Array,
        ) -> Choice:
            prior = log_prior(state, target, *extras)
            logs = prior + choose.log_likelihoods(state, target)
            logs = jnp.where(prior > -jnp.inf, logs, -jnp.inf)
            staying = jnp.where(jnp.arange(len(logs))[:, None] == state.labels, 0.0, -jnp.inf)
            logs = jnp.where(by_unit(in_play, state.labels), logs, staying)
            labels = target.prior.dependence.draw(rng_key, logs, state.labels)
            return Choice.of(rng_key, logs)._replace(drawn=labels)

        return self.base.draw_labels(rng_key, state, target, choose._replace(choose=with_links))


def _move_in_company(rng_key: Key, log_odds: Array, labels: Array, linked_sets: Values) -> Array:
    """In each circle, move those in a random member's group to a component that the rest are not in.

    That makes and breaks no link, so strong ones cannot hold their units in a group that fits them
    badly. For a unit without links it is the usual draw.
    """
    key_member, key_component = split(rng_key)
    lots = uniform(key_member, labels.shape)
    is_picked = lots == jnp.zeros_like(lots).at[linked_sets].max(lots)[linked_sets]
    picked = jnp.zeros_like(labels).at[linked_sets].max(labels * is_picked)
    moves = labels == picked[linked_sets]
    is_open = _counts(labels, linked_sets, len(log_odds)) == 0
    is_open |= jnp.arange(len(log_odds))[:, None] == picked
    totals = _totals(jnp.where(moves, log_odds, 0.0), linked_sets)
    drawn = categorical(key_component, jnp.where(is_open, totals, -jnp.inf))[0]
    return jnp.where(moves, drawn[linked_sets], labels)


def _totals(values: Array, owners: Values) -> Array:
    """(K, N) The sums of the columns that each unit owns."""
    return jax.ops.segment_sum(values.T, owners, len(owners)).T


def _counts(labels: Values, linked_sets: Values, n_components: int) -> Array:
    """(K, N) How many units of each circle are in each component."""
    return jnp.zeros((n_components, len(labels))).at[labels, linked_sets].add(1.0)


# --------------------------------------------------------------------------------------------------
# Units that change group: a sticky Markov chain of labels.
#
# In each calendar step a unit keeps its group with chance :math:`s`, the stickiness. Otherwise it
# draws one from the weights :math:`w`, as it did at first, and may draw the same:
#
# .. math:: P(z_t = k \mid z_{t-1} = j) = s \, [j = k] + (1 - s) \, w_k.
#
# So its rows fall into *spells*, whose labels are independent draws from the weights. Each row is a
# unit of the target, and is ``free`` if it opens a spell. Given the spells, the base prior's blocks
# and the splits and merges treat them as they would units.


STICKINESS_PRIOR = Beta(9.0, 1.0)
_STEPS, _MOST_BANDS = 3, 6
_SUREST = 30.0
"""Beyond these log odds the stickiness would round to 1."""


class Chains(NamedTuple):
    """How the N rows that a target takes as units follow each other in n real units.

    The first n are each unit's last row.

    Attributes
    ----------
    rows : (R, n)
        Each unit's rows in order, after any padding, which is N.
    places : (N,)
        Each row's place in the flattened `rows`.
    units, steps : (N,)
        Its unit and its calendar step.
    gaps : (N,)
        The steps since the unit's row before it. Infinite for a first row, and for padding.
    levels : (N,)
        The outcome less the regressors' part. Like the guide, it only steers the starts.
    """

    rows: Values
    places: Values
    units: Values
    steps: Values
    gaps: Values
    levels: Values = ABSENT

    def by_chain(self, values: Values, fill: Any) -> Array:
        """(..., R, n) of (..., N) values."""
        return jnp.take(values, self.rows, -1, mode="fill", fill_value=fill)

    def by_row(self, values: Array) -> Array:
        """(N,) of (R, n) values."""
        return values.ravel()[self.places]


@dataclass(frozen=True)
class Switching(DependentLabels):
    """The weights of a Dirichlet process or a finite mixture, behind `Chains` of labels."""

    option = "switching"
    moves = ("split_merge", "labels")

    def fields(self) -> dict[str, Field]:
        stickiness = Field(STICKINESS_PRIOR, 0.95, support=(0.0, 1.0))
        return self.base.fields() | {"stickiness": stickiness, "free": Field(None, True, "unit")}

    def blocks(self) -> dict[str, Block]:
        return self.base.blocks() | {"stickiness": draw_stickiness}

    def free_units(self, state: State, target: AnyTarget) -> Values:
        return state.free & target.data.active

    def leaders(self, state: State, target: AnyTarget) -> Array:
        """The first row of each row's spell."""
        chains, own = target.prior.dependence, jnp.arange(len(state.free), dtype=jnp.int32)

        def follow(representative: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (jnp.where(row[0], row[1], representative),) * 2

        rows = chains.by_chain(state.free, True), chains.rows
        representatives = jax.lax.scan(follow, chains.rows[0], rows)[1]
        return jnp.where(target.data.active, chains.by_row(representatives), own)

    def draw_labels(
        self, rng_key: Key, state: State, target: AnyTarget, choose: Chooser
    ) -> tuple[State, LabelsInfo]:
        """Draw all units' labels and spells, by filtering forward and sampling backward.

        As in the base's slice step, a row in an atom that is too small to be in play stays there.
        """
        chains, in_play = target.prior.dependence, materialize(is_in_play(state, target))
        weights, shape = jnp.exp(state.log_weights), chains.rows.shape

        def draw(rows: Array, *lots: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            def cut(arrays: Any) -> Any:
                return materialize(
                    jax.tree.map(lambda one: jnp.take(one, rows.ravel(), -1, mode="clip"), arrays)
                )

            own, is_row = restricted(state, target, cut), rows.ravel() < len(state.labels)
            moves = by_unit(in_play, labels := own[0].labels) & is_row
            logs = jnp.where(in_play[:, None], choose.log_likelihoods(*own), -jnp.inf)
            may_take = (jnp.arange(len(logs))[:, None] == labels) | ~is_row
            logs = materialize(jnp.where(moves, logs, jnp.where(may_take, 0.0, -jnp.inf)))
            likelihoods = exp_of_negative(materialize(logs - (top := logs.max(0))))
            likelihoods = likelihoods.reshape(-1, *rows.shape).swapaxes(0, 1)
            gaps = jnp.where(is_row, cut(chains.gaps), jnp.inf).reshape(rows.shape)
            stays, first = chance_of_staying(state.stickiness, gaps), 0 * likelihoods[0]
            filtered, totals = filter_forward(first, likelihoods, stays, weights)
            total = jnp.where(moves, top + jnp.log(totals.ravel()), 0.0).sum()
            return (total, moves.sum()), _sample_backward(filtered, stays, weights, *lots)

        tiles = in_tiles(lambda cut: cut(chains.rows), *shape)
        (total, count), drawn = tiles.run(draw, *(uniform(key, shape) for key in split(rng_key)))
        labels, free = map(chains.by_row, drawn)
        state = with_labels(state._replace(free=free | ~target.data.active), labels, target)
        return state, LabelsInfo(total * state.sizes.sum() / jnp.maximum(count, 1))

    def start(self, target: AnyTarget, chain: int, n_groups: int, rng: Generator) -> np.ndarray:
        """Every other chain starts from bands of rows, and the rest from bands of whole units.

        Whole units can lead to a mode in which rho is near 1 and each move is a passing jump. From
        rows banded by their level, rho starts too low, and rises to the mode of lasting moves.
        """
        chains, active = target.prior.dependence, target.data.active
        units, residuals = chains.units[active], target.data.guide.mean[0, active]
        count = int(self.base.start(target, chain, n_groups, rng))
        if chain % 2:
            values = (np.bincount(units, residuals) / np.bincount(units))[units]
        else:
            values = chains.levels[active] + residuals * (chain % 4 == 2)
            count = min(count, _MOST_BANDS) if self.can_grow else count
        edges = np.quantile(values, np.arange(1, count) / count)
        labels = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
        return pad_to(labels.astype(np.int32), active.shape)

    def summary(self, draws: State, prior: Any) -> dict[str, Values]:
        """``move_rate`` is the chance that a unit is in another group one step later."""
        shares = namespace(draws).exp(draws.log_weights)
        rate = (1 - draws.stickiness) * (1 - (shares**2).sum(-1))
        return {"stickiness": draws.stickiness, "move_rate": rate} | self.base.summary(draws, prior)


def chance_of_staying(stickiness: Values, gaps: Values) -> Array:
    """The chance that a spell outlasts some steps, which may be infinitely many."""
    return jnp.exp(gaps * jnp.log(stickiness))


def filter_forward(
    first: Array, likelihoods: Array, stays: Array, weights: Array
) -> tuple[Array, Array]:
    """(R, K, n) Each component's chance given the rows so far, and each row's (R, n) likelihood.

    `first` has the (K, n) chances before the first row. A step costs K, and not its square.
    """

    def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        likelihood, stay = row
        joint = materialize(likelihood * (stay * before + (1 - stay) * weights[:, None]))
        after = joint / (total := materialize(joint.sum(0)))
        return after, (after, total)

    return jax.lax.scan(step, first, (likelihoods, stays))[1]


def pick(chances: Array, lots: Array) -> Array:
    """(n,) The components in which uniform `lots` fall, among (K, n) or (K, 1) chances."""

    def add(so_far: tuple[Array, Array], chance: Array) -> tuple[tuple[Array, Array], None]:
        left = so_far[0] - chance
        return (left, so_far[1] + (left > 0)), None

    start = lots * chances.sum(0) * (1 - 1e-12), jnp.zeros(lots.shape, jnp.int32)
    return jax.lax.scan(add, start, chances, unroll=16)[0][1]


def _sample_backward(
    filtered: Array, stays: Array, weights: Array, for_label: Array, for_spell: Array
) -> tuple[Array, Array]:
    """(R, n) Labels, and whether each opens a spell, from uniform lots for either.

    Before a row that opens one, the filter stands.
    """

    def step(later: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        (label, stay), (chances, own_stay, for_label, for_spell) = later, row
        kept = stay * jnp.take_along_axis(chances, label[None], 0)[0]
        opens = for_spell * (kept + (1 - stay) * weights[label]) >= kept
        label = jnp.where(opens, pick(chances, for_label), label)
        return (label, own_stay), (label, opens)

    after = jnp.zeros(stays.shape[1], jnp.int32), jnp.zeros(stays.shape[1])
    rows = filtered, stays, for_label, for_spell
    labels, next_opens = jax.lax.scan(step, after, rows, reverse=True)[1]
    return labels, jnp.roll(next_opens, 1, 0)


@takes_streams
def draw_stickiness(rng_key: Key, state: State, target: AnyTarget) -> State:
    """Move the stickiness given the labels and the weights, with the spells integrated out.

    The label step must redraw the spells.
    """
    chains = target.prior.dependence
    before = chains.by_row(jnp.roll(chains.by_chain(state.labels, 0), 1, 0))
    weights = by_unit(jnp.exp(state.log_weights), state.labels)
    is_same, weights = materialize((before == state.labels, weights))

    def log_density(log_odds: Array) -> Array:
        stay = chance_of_staying(jax.nn.sigmoid(log_odds), chains.gaps)
        chances = jnp.where(jnp.isinf(chains.gaps), 1.0, stay * is_same + (1 - stay) * weights)
        prior = jnp.array([*STICKINESS_PRIOR]) @ jax.nn.log_sigmoid(log_odds * jnp.array([1, -1]))
        return jnp.where(log_odds[0] < _SUREST, sum_of_logs(chances) + prior, -jnp.inf)

    start = jnp.log(state.stickiness) - jnp.log1p(-state.stickiness)
    log_odds = random_walk(rng_key, start[None], log_density, state.sizes.sum(), _STEPS)
    return state._replace(stickiness=jax.nn.sigmoid(log_odds[0]))
