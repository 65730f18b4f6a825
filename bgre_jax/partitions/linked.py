r"""Beliefs that pairs of units share a group, in the spirit of Zhang (2022).

With :math:`o_{ij}` the odds that a listed pair does, the joint prior of the partition :math:`z`
and the concentration :math:`a` is

.. math:: p(z, a) \propto p(a) \, p(z \mid a) \prod_{ij} o_{ij}^{[z_i = z_j]}.

It is normalised once, and not for each :math:`a`. So the beliefs act as evidence on the partition,
and through it on the concentration, whose conditional is the usual one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values, by_unit, group_sum, materialize
from bgre_jax._runtime.random import Choice, Key, categorical, fold_in, normal, split, uniform
from bgre_jax.core.blocks import AnyTarget
from bgre_jax.core.distributions import NEVER
from bgre_jax.core.partition import Chooser
from bgre_jax.core.state import State
from bgre_jax.partitions.tied import Tied


class Pairs(NamedTuple):
    """Listed pairs. Units that must share a group are one node, which their leader stands for.

    The nodes are redrawn in rounds. No two in a round are linked, and each round lists the E ends
    of its B nodes' links, so that a sweep costs as much as there are links.

    Attributes
    ----------
    leaders : (N,)
    circles : (N,)
        One unit of all those that a chain of links of any kind joins to this one.
    apart : (N,)
        Labels that keep apart the units that must be, and -1 for the other units.
    nodes : (rounds, B)
        N for padding.
    places, others, log_odds : (rounds, E)
        An end's place in its round, the node at the other end, and `NEVER` or the log odds.
    """

    leaders: Values
    circles: Values
    apart: Values
    nodes: Values
    places: Values
    others: Values
    log_odds: Values

    def log_factor(self, labels: Values, n_slots: int = 0) -> Array:
        """The log of the product of the odds of the pairs that share a group."""
        own = jnp.take(labels, jnp.take_along_axis(self.nodes, self.places, 1), mode="clip")
        total = jnp.where(own == labels[self.others], self.log_odds, 0.0).sum() / 2
        return total + jnp.where((labels == labels[self.leaders]).all(), 0.0, NEVER)

    def draw(self, rng_key: Key, log_odds: Array, labels: Array) -> Array:
        """Redraw each linked node given the others. `log_odds` are (K, N), and without links."""
        (key_rounds, key_company), by_node = split(rng_key), _totals(log_odds, self.leaders)

        def visit(count: Array, labels: Array) -> Array:
            nodes = self.nodes[count]
            logs = by_node.take(nodes, 1, mode="clip")
            logs = logs.at[labels[self.others[count]], self.places[count]].add(self.log_odds[count])
            return labels.at[nodes].set(
                categorical(fold_in(key_rounds, count), logs)[0], mode="drop"
            )

        labels = jax.lax.fori_loop(0, len(self.nodes), visit, labels)[self.leaders]
        return _move_in_company(key_company, log_odds, labels, self.circles)

    def admissible(self, labels: np.ndarray) -> np.ndarray:
        """Labels that break no hard link."""
        labels = labels[self.leaders]
        own = labels.take(np.take_along_axis(self.nodes, np.asarray(self.places), 1), mode="clip")
        is_broken = ((own == labels[self.others]) & (self.log_odds == NEVER)).any()
        return np.where(is_broken & (self.apart >= 0), self.apart, labels).astype(labels.dtype)


class Blocks(NamedTuple):
    """Sets of units, in each of which every pair has the same odds, of 1 or more.

    Attributes
    ----------
    circles : (N,)
        One unit of each unit's set.
    log_odds : (N,)
        Those of a pair in its set, and 0 for a unit in none.
    balance : ()
        What is taken off the log odds of every pair of those units, in one set or not.
    """

    circles: Values
    log_odds: Values
    balance: Values

    @property
    def leaders(self) -> None:
        """No unit has to go with another."""

    def log_factor(self, labels: Values, n_slots: int) -> Array:
        """See `Pairs`."""
        company = _counts(labels, self.circles, n_slots)[labels, self.circles] - 1
        sizes = self._sizes(labels, n_slots)
        return ((self.log_odds * company).sum() - self.balance * sizes @ (sizes - 1)) / 2

    def draw(self, rng_key: Key, log_odds: Array, labels: Values) -> Array:
        r"""Redraw all units at once, given a normal field for each set and slot.

        For n units of a set in one slot, :math:`e^{w n^2 / 2}` is the mean of :math:`e^{n f}` over
        :math:`f \sim N(0, w)`. Given f, which is :math:`N(w n, w)`, only the balance ties the
        units. The proposal takes it at the present sizes, and a Metropolis step corrects that.
        """
        key_field, key_labels, key_accept, key_company = split(rng_key, 4)
        field = self.log_odds * _counts(labels, self.circles, len(log_odds))
        field += jnp.sqrt(self.log_odds) * normal(key_field, field.shape)
        alone = materialize(log_odds + by_unit(field, self.circles))

        def propose(labels: Values) -> tuple[Array, Array]:
            sizes = self._sizes(labels, len(log_odds))
            logs = alone - self.balance * sizes[:, None] * (self.log_odds > 0)
            drawn, totals = categorical(key_labels, logs)
            return drawn, totals.sum() + self.balance * sizes @ sizes / 2

        drawn, before = propose(labels)
        accepted = jnp.log(uniform(key_accept)) < before - propose(drawn)[1]
        labels = jnp.where(accepted, drawn, labels)
        together = _move_in_company(key_company, log_odds, labels, self.circles)
        return jnp.where(self.balance > 0, labels, together)

    def admissible(self, labels: np.ndarray) -> np.ndarray:
        """Any are."""
        return labels

    def _sizes(self, labels: Values, n_slots: int) -> Array:
        return group_sum(1.0 * (self.log_odds > 0), labels, n_slots)


@dataclass(frozen=True)
class Linked(Tied):
    """A prior times the odds of `Pairs` or of `Blocks`."""

    option = "links"

    def log_ties(self, state: State, target: AnyTarget) -> Array:
        return target.prior.ties.log_factor(state.labels, len(state.sizes))

    def log_probability(self, state: State, target: AnyTarget) -> Array:
        """Up to a constant."""
        return self.base.log_probability(state, target) + self.log_ties(state, target)

    def leaders(self, state: State, target: AnyTarget) -> Values | None:
        return target.prior.ties.leaders

    def admissible(self, labels: np.ndarray, target: AnyTarget) -> np.ndarray:
        return target.prior.ties.admissible(labels)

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
            labels = target.prior.ties.draw(rng_key, logs, state.labels)
            return Choice.of(rng_key, logs)._replace(drawn=labels)

        return self.base.draw_labels(rng_key, state, target, choose._replace(choose=with_links))


def _move_in_company(rng_key: Key, log_odds: Array, labels: Array, circles: Values) -> Array:
    """In each circle, move those in a random member's group to a slot that the rest are not in.

    That makes and breaks no link, so strong ones cannot hold their units in a group that fits them
    badly. For a unit without links it is the usual draw.
    """
    key_member, key_slot = split(rng_key)
    lots = uniform(key_member, labels.shape)
    is_picked = lots == jnp.zeros_like(lots).at[circles].max(lots)[circles]
    picked = jnp.zeros_like(labels).at[circles].max(labels * is_picked)
    moves = labels == picked[circles]
    is_open = _counts(labels, circles, len(log_odds)) == 0
    is_open |= jnp.arange(len(log_odds))[:, None] == picked
    totals = _totals(jnp.where(moves, log_odds, 0.0), circles)
    drawn = categorical(key_slot, jnp.where(is_open, totals, -jnp.inf))[0]
    return jnp.where(moves, drawn[circles], labels)


def _totals(values: Array, owners: Values) -> Array:
    """(K, N) The sums of the columns that each unit owns."""
    return jax.ops.segment_sum(values.T, owners, len(owners)).T


def _counts(labels: Values, circles: Values, n_slots: int) -> Array:
    """(K, N) How many units of each circle are in each slot."""
    return jnp.zeros((n_slots, len(labels))).at[labels, circles].add(1.0)
