"""Which group to split or which two to merge, and who goes where: for any family and prior."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._compiled.random import Key, split, uniform
from bgre_jax.core.blocks import AnyTarget
from bgre_jax.core.partition import is_named, with_labels
from bgre_jax.core.state import State

_GUIDED_SHARE = 0.75

Allocate = Callable[[Array, Array, State, Any], Array]
"""From a group's (N,) members, two anchors, the merged state and the target to each member's log
odds of the second anchor's side."""


class SplitPlan(NamedTuple):
    """Two partitions that differ by one split, of which one is the current one.

    Attributes
    ----------
    is_split : ()
        Whether the current partition is the merged one.
    slots : (2,)
        The slot of the merged group and of its first part, and the slot of its second part.
    merged : (N,)
        The labels of the merged partition.
    members, second : (N,)
        The units of the merged group, and those of its second part.
    log_odds : ()
        The log odds of the split over the merged partition: their prior, less the proposal's.
    overflow : ()
        Whether a split found no free slot.
    """

    is_split: Array
    slots: Array
    merged: Array
    members: Array
    second: Array
    log_odds: Array
    overflow: Array

    @property
    def labels(self) -> Array:
        """(2, N) Those of the merged and of the split partition."""
        return jnp.stack([self.merged, jnp.where(self.second, self.slots[1], self.merged)])


def plan_split(rng_key: Key, state: State, target: AnyTarget, allocate: Allocate) -> SplitPlan:
    """Pick two anchors and divide their units. Those that are tied go with their leader."""
    key_anchors, key_sides = split(rng_key)
    partition, n_units = target.structure.partition, state.sizes.sum()
    first, offset = (uniform(key_anchors, (2,)) * (n_units - jnp.arange(2))).astype(jnp.int32)
    anchors = jnp.stack([first, (first + 1 + offset) % n_units])
    free, units = partition.free_units(state, target), jnp.arange(len(state.labels))
    if (leaders := partition.leaders(state, target)) is not None:
        anchors, leads = leaders[anchors], leaders == units
    own = state.labels[anchors]
    is_split = own[0] == own[1]

    named = is_named(state, target)
    is_vacant = (state.sizes == 0) & (~named if partition.can_grow else named)
    slots = jnp.stack([own[0], jnp.where(is_split, jnp.argmax(is_vacant), own[1])])
    slots = slots.astype(jnp.int32)
    members = jnp.isin(state.labels, own) & target.data.active
    movable = members & free & (units != anchors[0]) & (units != anchors[1])
    if leaders is not None:
        movable &= leads

    merged = jnp.where(members, own[0], state.labels)
    log_odds = allocate(members, anchors, state._replace(labels=merged), target)
    drawn = (movable & _draw_sides(key_sides, log_odds)) | (units == anchors[1])
    drawn = drawn if leaders is None else drawn[leaders]
    second = jnp.where(is_split, drawn, members & (state.labels == own[1]))

    def log_probability(labels: Array) -> Array:
        return partition.log_probability(with_labels(state, labels, target), target)

    log_prior = log_probability(jnp.where(second, slots[1], merged)) - log_probability(merged)
    # Only free units can form a new group, and so only a new group can be merged away.
    is_allowed = ~is_split | is_vacant.any()
    overflow = ~is_allowed & partition.can_grow
    is_allowed &= free[anchors[1]] & ~(named[slots[1]] & partition.can_grow)
    if leaders is not None:
        is_allowed &= anchors[0] != anchors[1]
    log_odds = jnp.where(is_allowed, log_prior - _log_sides(second, movable, log_odds), jnp.nan)
    return SplitPlan(is_split, slots, merged, members, second, log_odds, overflow)


def _draw_sides(rng_key: Key, log_odds: Array) -> Array:
    """(N,) Draw who takes the second side: by these odds, or at times by a random share.

    The random share lets two copies of one group merge, however large they are.
    """
    key_kind, key_units = split(rng_key)
    kind, share = uniform(key_kind, (2,))
    chance = jnp.where(kind < _GUIDED_SHARE, jax.nn.sigmoid(log_odds), share)
    return uniform(key_units, log_odds.shape) < chance


def _log_sides(sides: Array, movable: Array, log_odds: Array) -> Array:
    """The log probability that `_draw_sides` gives the `movable` units these sides."""
    signed = jnp.where(sides, log_odds, -log_odds)
    guided = jnp.where(movable, jax.nn.log_sigmoid(signed), 0.0).sum()
    second, total = (movable & sides).sum(), movable.sum()
    logs = gammaln(jnp.stack([second + 1.0, total - second + 1.0, total + 2.0]))
    blind = logs[0] + logs[1] - logs[2]
    return jnp.logaddexp(guided + math.log(_GUIDED_SHARE), blind + math.log1p(-_GUIDED_SHARE))
