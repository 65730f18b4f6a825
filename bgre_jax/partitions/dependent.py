r"""Priors under which labels depend on each other: pairwise links, and hidden Markov switching.

Each wraps another prior on partitions, its *base*, and keeps its arrays in ``prior.dependence``.

**Links** (`Linked`) are beliefs that pairs of units share a group, in the spirit of Zhang (2022).
With prior odds :math:`o_{ij}` for a listed pair, the labels z and the concentration a have

.. math:: p(z, a) \propto p(a) \, p(z \mid a) \prod_{ij} o_{ij}^{[z_i = z_j]},

which is a Potts model. It is normalised once, and not for each a. So the links act as evidence on
the partition, and the concentration's full conditional is the base's.

**Switching** (`Switching`) makes each unit's labels a sticky hidden Markov chain. In each calendar
step the unit keeps its group with probability s, the stickiness. Otherwise it draws a group from
the weights w, as in its first period, and may draw the same one:

.. math:: P(z_t = k \mid z_{t-1} = j) = s \, [j = k] + (1 - s) \, w_k.

So a unit's rows fall into *spells*, whose labels are independent draws from the weights. The target
treats each row as a unit, which is ``free`` if it starts a spell. Given the spells, the base's
blocks and the split-merge move treat them as they would units. Labels and spells are drawn by
forward filtering and backward sampling (Chib, 1996).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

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
from bgre_jax.partitions.process import LabelsInfo, is_in_play


@dataclass(frozen=True)
class DependentLabels:
    """A `PartitionPrior` that delegates to `base` whatever it does not define."""

    base: PartitionPrior

    def __getattr__(self, name: str) -> Any:
        # Copying and unpickling look for attributes before there is a base.
        return getattr(object.__getattribute__(self, "base"), name)


# Pairwise links.


class Pairs(NamedTuple):
    """Links between listed pairs of units, arranged for a chromatic Gibbs sampler.

    Units that must share a group form one node of the graph of links. The graph is coloured, and
    each round redraws the B nodes of one colour at once, since no two of them are linked. A round
    lists the E links that end at its nodes, so a sweep's cost is linear in the number of links.
    """

    representatives: Values
    """(N,) The unit that stands for each unit's node."""
    linked_sets: Values
    """(N,) The unit that stands for each unit's connected component, over links of every kind."""
    apart: Values
    """(N,) Labels that satisfy all cannot-link constraints, and -1 for the units that have none."""
    nodes: Values
    """(rounds, B) Each round's nodes, padded with N."""
    places: Values
    """(rounds, E) The position in the round of the node at which each link ends."""
    others: Values
    """(rounds, E) The node at the link's other end."""
    log_odds: Values
    """(rounds, E) The link's log odds, which are `NEVER` for a cannot-link constraint."""

    def log_factor(self, labels: Values, n_components: int) -> Array:
        """The log of the product of the odds of the pairs that share a group."""
        own = jnp.take(labels, jnp.take_along_axis(self.nodes, self.places, 1), mode="clip")
        total = jnp.where(own == labels[self.others], self.log_odds, 0.0).sum() / 2
        return total + jnp.where((labels == labels[self.representatives]).all(), 0.0, NEVER)

    def draw(self, rng_key: Key, log_odds: Array, labels: Array) -> Array:
        """Redraw each linked node given the others. The (K, N) `log_odds` leave out the links."""
        key_rounds, key_joint = split(rng_key)
        by_node = _sum_by_owner(log_odds, self.representatives)

        def visit(count: Array, labels: Array) -> Array:
            nodes = self.nodes[count]
            logs = by_node.take(nodes, 1, mode="clip")
            logs = logs.at[labels[self.others[count]], self.places[count]].add(self.log_odds[count])
            drawn = categorical(fold_in(key_rounds, count), logs)[0]
            return labels.at[nodes].set(drawn, mode="drop")

        labels = jax.lax.fori_loop(0, len(self.nodes), visit, labels)[self.representatives]
        return _move_jointly(key_joint, log_odds, labels, self.linked_sets)

    def admissible(self, labels: np.ndarray) -> np.ndarray:
        """Change the labels, if necessary, to satisfy all must-link and cannot-link constraints."""
        labels = labels[self.representatives]
        own = labels.take(np.take_along_axis(self.nodes, np.asarray(self.places), 1), mode="clip")
        is_broken = ((own == labels[self.others]) & (self.log_odds == NEVER)).any()
        return np.where(is_broken & (self.apart >= 0), self.apart, labels).astype(labels.dtype)


class Blocks(NamedTuple):
    """Links between all pairs within each of some sets of units, which are never listed."""

    linked_sets: Values
    """(N,) The unit that stands for each unit's set."""
    log_odds: Values
    """(N,) The log odds, 0 or more, of every pair in the unit's set; 0 for a unit in no set."""
    balance: Values
    """() A constant taken off the log odds of every pair of linked units, in one set or not."""

    @property
    def representatives(self) -> None:
        """None, because these links force no units to share a group."""

    def log_factor(self, labels: Values, n_components: int) -> Array:
        """The log of the product of the odds of the pairs that share a group."""
        counts = _counts_by_set(labels, self.linked_sets, n_components)
        n_fellows = counts[labels, self.linked_sets] - 1
        sizes = self._sizes(labels, n_components)
        return ((self.log_odds * n_fellows).sum() - self.balance * sizes @ (sizes - 1)) / 2

    def draw(self, rng_key: Key, log_odds: Array, labels: Values) -> Array:
        r"""Redraw all units at once, given an auxiliary normal variable for each set and component.

        If n units of a set with log odds w share a component, their factor :math:`e^{w n^2 / 2}` is
        the mean of :math:`e^{n f}` over :math:`f \sim N(0, w)` (the Hubbard-Stratonovich
        transformation). Given the labels, f is :math:`N(w n, w)`. Given f, the labels depend on
        each other only through the balance. The proposal evaluates that term at the current group
        sizes, and a Metropolis step corrects for it.
        """
        key_field, key_labels, key_accept, key_joint = split(rng_key, 4)
        field = self.log_odds * _counts_by_set(labels, self.linked_sets, len(log_odds))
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
        together = _move_jointly(key_joint, log_odds, labels, self.linked_sets)
        return jnp.where(self.balance > 0, labels, together)

    def admissible(self, labels: np.ndarray) -> np.ndarray:
        """Return the labels unchanged, since these links forbid no partition."""
        return labels

    def _sizes(self, labels: Values, n_components: int) -> Array:
        """(K,) The number of linked units in each component."""
        return group_sum(1.0 * (self.log_odds > 0), labels, n_components)


@dataclass(frozen=True)
class Linked(DependentLabels):
    """A prior on partitions multiplied by the links' odds, which `Pairs` or `Blocks` hold."""

    def log_ties(self, state: State, target: AnyTarget) -> Array:
        return target.prior.dependence.log_factor(state.labels, len(state.sizes))

    def log_probability(self, state: State, target: AnyTarget) -> Array:
        """The partition's log probability, up to a normalising constant."""
        return self.base.log_probability(state, target) + self.log_ties(state, target)

    def leaders(self, state: State, target: AnyTarget) -> Values | None:
        return target.prior.dependence.representatives

    def admissible(self, labels: np.ndarray, target: AnyTarget) -> np.ndarray:
        return target.prior.dependence.admissible(labels)

    def draw_labels(
        self, rng_key: Key, state: State, target: AnyTarget, choose: Chooser
    ) -> tuple[State, Any]:
        """Run the base's label step, with the links added to each unit's full conditional."""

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


def _move_jointly(rng_key: Key, log_odds: Array, labels: Array, linked_sets: Values) -> Array:
    """Move linked units together, so that strong links cannot hold them in a group that fits badly.

    In each connected set of linked units, pick one at random. The set's units that share its group
    move, by a Gibbs step, to a component that holds no other unit of the set. That changes no
    pair's factor. For a unit without links this is the usual draw.
    """
    key_member, key_component = split(rng_key)
    uniforms = uniform(key_member, labels.shape)
    is_picked = uniforms == jnp.zeros_like(uniforms).at[linked_sets].max(uniforms)[linked_sets]
    picked = jnp.zeros_like(labels).at[linked_sets].max(labels * is_picked)
    moves = labels == picked[linked_sets]
    is_open = _counts_by_set(labels, linked_sets, len(log_odds)) == 0
    is_open |= jnp.arange(len(log_odds))[:, None] == picked
    totals = _sum_by_owner(jnp.where(moves, log_odds, 0.0), linked_sets)
    drawn = categorical(key_component, jnp.where(is_open, totals, -jnp.inf))[0]
    return jnp.where(moves, drawn[linked_sets], labels)


def _sum_by_owner(values: Array, owners: Values) -> Array:
    """(K, N) Column j is the sum of the columns of `values` whose owner is unit j."""
    return jax.ops.segment_sum(values.T, owners, len(owners)).T


def _counts_by_set(labels: Values, linked_sets: Values, n_components: int) -> Array:
    """(K, N) The number of each linked set's units in each component, in its own unit's column."""
    return jnp.zeros((n_components, len(labels))).at[labels, linked_sets].add(1.0)


# Hidden Markov switching.

STICKINESS_PRIOR = Beta(9.0, 1.0)
_WALK_STEPS, _MAX_BANDS = 3, 6
_MAX_LOGIT = 30.0
"""Above this logit the stickiness would round to 1."""


class Chains(NamedTuple):
    """The order in time of the N rows, which the target treats as units, within n real units.

    The first n rows are the real units' last rows.
    """

    rows: Values
    """(R, n) Each real unit's rows in time order, preceded by any padding, which is N."""
    places: Values
    """(N,) Each row's position in the flattened `rows`."""
    units: Values
    """(N,) Each row's real unit."""
    steps: Values
    """(N,) Each row's calendar step."""
    gaps: Values
    """(N,) The steps since the unit's previous row. Infinite for a first row, and for padding."""
    levels: Values = ABSENT
    """(N,) The outcome less the regressors' effect. Like the sketch, it only starts chains."""

    def by_chain(self, values: Values, fill: Any) -> Array:
        """Arrange (..., N) values by time and real unit, as (..., R, n), padded with `fill`."""
        return jnp.take(values, self.rows, -1, mode="fill", fill_value=fill)

    def by_row(self, values: Array) -> Array:
        """Arrange (R, n) values by row, as (N,). This undoes `by_chain`."""
        return values.ravel()[self.places]


@dataclass(frozen=True)
class Switching(DependentLabels):
    """Hidden Markov labels, whose weights come from a Dirichlet process or a finite mixture."""

    moves = ("split_merge", "labels")

    def fields(self) -> dict[str, Field]:
        stickiness = Field(STICKINESS_PRIOR, 0.95, support=(0.0, 1.0))
        return self.base.fields() | {"stickiness": stickiness, "free": Field(None, True, "unit")}

    def blocks(self) -> dict[str, Block]:
        return self.base.blocks() | {"stickiness": draw_stickiness}

    def free_units(self, state: State, target: AnyTarget) -> Values:
        return state.free & target.data.active

    def leaders(self, state: State, target: AnyTarget) -> Array:
        """(N,) Each row's representative is the first row of its spell."""
        chains, own = target.prior.dependence, jnp.arange(len(state.free), dtype=jnp.int32)

        def follow(representative: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (jnp.where(row[0], row[1], representative),) * 2

        rows = chains.by_chain(state.free, True), chains.rows
        representatives = jax.lax.scan(follow, chains.rows[0], rows)[1]
        return jnp.where(target.data.active, chains.by_row(representatives), own)

    def draw_labels(
        self, rng_key: Key, state: State, target: AnyTarget, choose: Chooser
    ) -> tuple[State, LabelsInfo]:
        """Draw all labels and spells by forward filtering and backward sampling.

        As in the base's label step, only atoms above the threshold are candidates, and a row in a
        smaller atom keeps its label.
        """
        chains, in_play = target.prior.dependence, materialize(is_in_play(state, target))
        weights, shape = jnp.exp(state.log_weights), chains.rows.shape

        def draw(rows: Array, *uniforms: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            """Draw a tile of real units. Also give its log likelihood and count of moving rows."""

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
            return (total, moves.sum()), _sample_backward(filtered, stays, weights, *uniforms)

        tiles = in_tiles(lambda cut: cut(chains.rows), *shape)
        (total, count), drawn = tiles.run(draw, *(uniform(key, shape) for key in split(rng_key)))
        labels, free = map(chains.by_row, drawn)
        state = with_labels(state._replace(free=free | ~target.data.active), labels, target)
        return state, LabelsInfo(total * state.sizes.sum() / jnp.maximum(count, 1))

    def log_predictives(self, logs: Array, state: State, target: AnyTarget) -> Array:
        """(N,) Each row's log likelihood given its unit's earlier rows, from (K, N) `logs`."""
        top = jax.lax.stop_gradient(logs.max(0))
        totals = _filter_all(logs - top, state, target.prior.dependence)[1]
        return top + jnp.log(target.prior.dependence.by_row(totals))

    def draw_paths(self, rng_key: Key, logs: Array, state: State, target: AnyTarget) -> State:
        """Draw all labels and spells of a truncated model, given (K, N) log likelihoods."""
        chains = target.prior.dependence
        filtered, _, stays = _filter_all(logs - logs.max(0), state, chains)
        uniforms = (uniform(key, stays.shape) for key in split(rng_key))
        drawn = _sample_backward(filtered, stays, jnp.exp(state.log_weights), *uniforms)
        labels, free = map(chains.by_row, drawn)
        return with_labels(state._replace(free=free | ~target.data.active), labels, target)

    def start(self, target: AnyTarget, chain: int, n_groups: int, rng: Generator) -> np.ndarray:
        """Start from quantile bands: of the rows' levels in even chains, of units' means in odd.

        Bands of whole units can lead to a mode in which rho is near 1 and a change of group looks
        like a large shock. From bands of rows, rho starts too low, and rises to the mode in which
        changes of group last.
        """
        chains, active = target.prior.dependence, target.data.active
        units, residuals = chains.units[active], target.data.sketch.mean[0, active]
        count = int(self.base.start(target, chain, n_groups, rng))
        if chain % 2:
            values = (np.bincount(units, residuals) / np.bincount(units))[units]
        else:
            values = chains.levels[active] + residuals * (chain % 4 == 2)
            count = min(count, _MAX_BANDS) if self.can_grow else count
        edges = np.quantile(values, np.arange(1, count) / count)
        labels = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
        return pad_to(labels.astype(np.int32), active.shape)

    def summary(self, draws: State, prior: Any) -> dict[str, Values]:
        """Add ``move_rate``, the probability that a unit is in another group one step later."""
        shares = namespace(draws).exp(draws.log_weights)
        rate = (1 - draws.stickiness) * (1 - (shares**2).sum(-1))
        return {"stickiness": draws.stickiness, "move_rate": rate} | self.base.summary(draws, prior)


def chance_of_staying(stickiness: Values, gaps: Values) -> Array:
    """The probability that a spell outlasts `gaps` calendar steps, which may be infinite."""
    return jnp.exp(gaps * jnp.log(stickiness))


def filter_forward(
    first: Array, likelihoods: Array, stays: Array, weights: Array
) -> tuple[Array, Array]:
    """Run the forward filter of the hidden Markov chain of labels.

    `first` has the (K, n) probabilities before the first row, `likelihoods` is (R, K, n), and
    `stays` has the (R, n) probabilities that a spell continues into each row. The results are the
    (R, K, n) filtered probabilities and each row's (R, n) predictive likelihood. The transition
    matrix is a multiple of the identity plus a matrix of rank one, so a step costs O(K).
    """

    def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        likelihood, stay = row
        joint = materialize(likelihood * (stay * before + (1 - stay) * weights[:, None]))
        after = joint / (total := materialize(joint.sum(0)))
        return after, (after, total)

    return jax.lax.scan(step, first, (likelihoods, stays))[1]


def _filter_all(logs: Array, state: State, chains: Chains) -> tuple[Array, Array, Array]:
    """The results of `filter_forward` over all components, and its `stays`. It has a gradient."""
    likelihoods = chains.by_chain(jnp.exp(logs), 1.0).swapaxes(0, 1)
    is_first = jnp.isinf(gaps := chains.by_chain(chains.gaps, np.inf))
    stays = ~is_first * chance_of_staying(state.stickiness, jnp.where(is_first, 1.0, gaps))
    weights = jnp.exp(state.log_weights)
    return *filter_forward(0 * likelihoods[0], likelihoods, stays, weights), stays


def pick(probabilities: Array, uniforms: Array) -> Array:
    """(n,) Categorical draws from (K, n) or (K, 1) `probabilities`, by inverting the CDF."""

    def add(so_far: tuple[Array, Array], chance: Array) -> tuple[tuple[Array, Array], None]:
        left = so_far[0] - chance
        return (left, so_far[1] + (left > 0)), None

    start = uniforms * probabilities.sum(0) * (1 - 1e-12), jnp.zeros(uniforms.shape, jnp.int32)
    return jax.lax.scan(add, start, probabilities, unroll=16)[0][1]


def _sample_backward(
    filtered: Array, stays: Array, weights: Array, u_label: Array, u_spell: Array
) -> tuple[Array, Array]:
    """Backward sampling: draw the (R, n) labels, and whether each row starts a spell.

    Given the label at t + 1, first draw whether t + 1 starts a spell. If so, draw the label at t
    from its filtered distribution; if not, it is the label at t + 1. `u_spell` and `u_label` are
    the uniform numbers for the two draws.
    """

    def step(later: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        (label, stay), (probabilities, own_stay, u_label, u_spell) = later, row
        kept = stay * jnp.take_along_axis(probabilities, label[None], 0)[0]
        opens = u_spell * (kept + (1 - stay) * weights[label]) >= kept
        label = jnp.where(opens, pick(probabilities, u_label), label)
        return (label, own_stay), (label, opens)

    after = jnp.zeros(stays.shape[1], jnp.int32), jnp.zeros(stays.shape[1])
    rows = filtered, stays, u_label, u_spell
    labels, next_opens = jax.lax.scan(step, after, rows, reverse=True)[1]
    return labels, jnp.roll(next_opens, 1, 0)


@takes_streams
def draw_stickiness(rng_key: Key, state: State, target: AnyTarget) -> State:
    """Update the stickiness by random-walk Metropolis on its logit, given labels and weights.

    The spells are summed out, so the label step must redraw them before any block reads them.
    """
    chains = target.prior.dependence
    before = chains.by_row(jnp.roll(chains.by_chain(state.labels, 0), 1, 0))
    weights = by_unit(jnp.exp(state.log_weights), state.labels)
    is_same, weights = materialize((before == state.labels, weights))

    def log_density(log_odds: Array) -> Array:
        stay = chance_of_staying(jax.nn.sigmoid(log_odds), chains.gaps)
        probabilities = jnp.where(
            jnp.isinf(chains.gaps), 1.0, stay * is_same + (1 - stay) * weights
        )
        prior = jnp.array([*STICKINESS_PRIOR]) @ jax.nn.log_sigmoid(log_odds * jnp.array([1, -1]))
        return jnp.where(log_odds[0] < _MAX_LOGIT, sum_of_logs(probabilities) + prior, -jnp.inf)

    start = jnp.log(state.stickiness) - jnp.log1p(-state.stickiness)
    log_odds = random_walk(rng_key, start[None], log_density, state.sizes.sum(), _WALK_STEPS)
    return state._replace(stickiness=jax.nn.sigmoid(log_odds[0]))
