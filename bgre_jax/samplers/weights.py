"""Gibbs blocks for the prior on partitions: its concentration and its weights.

One prior covers every case. The first ``n_named`` slots have Dirichlet weight 1 each, and the
rest of the weight, if the partition can grow, is a Dirichlet process.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import group_sum, materialize
from bgre_jax._compiled.random import Key, log_gamma, split, uniform
from bgre_jax.models.state import DISTRUST_PRIOR, State, Target

SLICE_LEVEL = 0.05
"""Atoms with less than this many units' worth of weight sit out the label step."""

_STICKS_PER_SLOT = 2


class WeightsInfo(NamedTuple):
    """Whether the slots were too few for the step to be exact."""

    overflow: Array


def can_grow(target: Target) -> bool:
    """Whether new groups can form without limit."""
    return target.structure.partition in ("dp", "table")


def is_named(state: State, target: Target) -> Array:
    """(K,) The slots that persist when empty."""
    return jnp.arange(len(state.sizes)) < target.prior.n_named


def is_free(state: State, target: Target) -> Array:
    """(N,) The units whose group is drawn from the weights, and not from a table."""
    return target.data.active if state.free is None else state.free & target.data.active


def weighted_sizes(state: State, target: Target) -> Array:
    """(K,) The number of free units in each slot."""
    if state.free is None:
        return state.sizes
    return group_sum(is_free(state, target).astype(jnp.int32), state.labels, len(state.sizes))


def log_slice_level(state: State) -> Array:
    """The log of the least weight that takes part in the label step."""
    return jnp.log(SLICE_LEVEL / state.sizes.sum())


def draw_concentration(rng_key: Key, state: State, target: Target) -> State:
    r"""Draw the concentration :math:`a` given the partition (Escobar and West, 1995).

    With :math:`m` free units, :math:`P` named groups, :math:`J` other occupied groups and a
    Gamma prior of shape :math:`s` and rate :math:`r`,

    .. math:: p(a \mid J) \propto a^{s + J - 1} e^{-ra} \, \Gamma(P + a) / \Gamma(P + a + m).

    Given :math:`\eta \sim \mathrm{Beta}(P + a, m)` this is a Gamma of shape :math:`s + J` and rate
    :math:`r' = r - \log\eta`. Without named groups :math:`\eta \sim \mathrm{Beta}(a + 1, m)` mixes
    better, and leaves a mixture of shapes :math:`s + J` and :math:`s + J - 1` at odds
    :math:`(s + J - 1) : m r'`.

    The weights are integrated out: redraw them before any block reads them.
    """
    key_gamma, key_branch = split(rng_key)
    prior, n_free = target.prior, weighted_sizes(state, target).sum()
    n_new = ((state.sizes > 0) & ~is_named(state, target)).sum()
    is_plain = prior.n_named == 0
    shape = prior.concentration_shape + n_new - is_plain

    shapes = jnp.stack(
        [prior.n_named + is_plain + state.concentration, jnp.maximum(n_free, 1), shape]
    )
    first, second, gamma = jnp.exp(log_gamma(key_gamma, shapes))
    rate = prior.concentration_rate + jnp.where(n_free > 0, jnp.log1p(second / first), 0.0)
    branch, extra = uniform(key_branch, (2,))
    is_larger = is_plain & (branch * (shape + n_free * rate) < shape)
    drawn = jnp.maximum((gamma - is_larger * jnp.log(extra)) / rate, 1e-200)
    return state._replace(
        concentration=jnp.where(prior.concentration_learned, drawn, state.concentration)
    )


def draw_weights(rng_key: Key, state: State, target: Target) -> tuple[State, WeightsInfo]:
    """Draw the weights given the partition, and give the larger empty atoms a slot each.

    The occupied and named groups and the rest share a Dirichlet. The rest is broken by
    ``Beta(1, a)`` sticks until what remains is below the slice level, so that every atom above
    the level is known. Those take the free slots in order.
    """
    key_gamma, key_sticks = split(rng_key)
    counts = weighted_sizes(state, target) + is_named(state, target)
    is_held = counts > 0
    # The rest comes first, so that a slot's draw does not depend on how many slots there are.
    shapes = jnp.concatenate([state.concentration[None], jnp.where(is_held, counts, 1e9)])
    is_present = jnp.concatenate([jnp.array([can_grow(target)]), is_held])
    logs = jax.nn.log_softmax(jnp.where(is_present, log_gamma(key_gamma, shapes), -jnp.inf))
    log_rest, log_weights = logs[0], logs[1:]
    if not can_grow(target):
        return state._replace(log_weights=log_weights), WeightsInfo(jnp.array(False))

    level = SLICE_LEVEL / state.sizes.sum()
    log_passed = jnp.log(uniform(key_sticks, (_STICKS_PER_SLOT * len(counts),)))
    left = materialize(jnp.exp(log_rest + jnp.cumsum(log_passed) / state.concentration))
    atoms = jnp.concatenate([jnp.exp(log_rest)[None], left[:-1]]) - left

    is_large = atoms > level
    atom_rank, slot_rank = jnp.cumsum(is_large), jnp.cumsum(~is_held)
    ranked = jnp.zeros(len(counts) + 1).at[is_large * atom_rank].set(atoms, mode="drop")
    overflow = (left[-1] > level) | (atom_rank[-1] > slot_rank[-1])
    log_weights = jnp.where(is_held, log_weights, jnp.log(ranked[slot_rank]))
    return state._replace(log_weights=log_weights), WeightsInfo(overflow)


def draw_distrust(rng_key: Key, state: State, target: Target) -> State:
    """Draw the chance that a listed unit ignores the membership table, given which do."""
    is_listed = target.data.membership.sum(0) > 0
    counts = jnp.stack([(is_listed & state.free).sum(), (is_listed & ~state.free).sum()])
    first, second = log_gamma(rng_key, jnp.array(DISTRUST_PRIOR) + counts)
    return state._replace(distrust=jax.nn.sigmoid(first - second))
