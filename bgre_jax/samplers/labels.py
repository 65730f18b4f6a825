"""Gibbs blocks that move units between groups."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import batch_max, by_unit, group_sum, materialize, sum_of_logs
from bgre_jax._compiled.random import Choice, Key, fold_in, split, uniform
from bgre_jax.models.likelihood import omitted_log_likelihood, slot_likelihood
from bgre_jax.models.state import State, Target
from bgre_jax.models.tiles import tiled
from bgre_jax.samplers.coefficients import draw_unit_coefficients
from bgre_jax.samplers.metropolis import MoveInfo, accept, choose, swap_slots
from bgre_jax.samplers.weights import is_named, log_slice_level

_SLOTS_AT_ONCE = 8


class LabelsInfo(NamedTuple):
    """The log likelihood with the labels summed out, as the units in play estimate it."""

    log_likelihood: Array


def draw_labels(rng_key: Key, state: State, target: Target) -> tuple[State, LabelsInfo]:
    """Draw every unit's group at once, given the weights and the groups' parameters.

    This is a slice step with one level for all units. The atoms above the level are a finite set
    that does not depend on the labels, so a unit in one of them may be redrawn among them, and a
    unit in a smaller atom stays. The next draw of the weights lifts most such atoms above it.

    What `slot_likelihood` integrates out is stale afterwards. Unit coefficients are redrawn
    here; latent scales are redrawn by the blocks that follow, which do not read them.
    """
    key_labels, key_free, key_units = split(rng_key, 3)
    in_play = materialize(_in_play(state, target))

    def log_prior(state: State, target: Target) -> Array:
        return jnp.where(in_play[:, None], log_label_prior(state, target), -jnp.inf)

    choice = choose_labels(key_labels, log_prior, in_play, state, target)
    moves = by_unit(in_play, state.labels) & target.data.active
    state = with_labels(state, jnp.where(moves, choice.drawn, state.labels), target)
    if state.free is not None:
        state = _draw_free(key_free, state, target)
    total = jnp.where(moves, choice.top, 0.0).sum()
    total += sum_of_logs(jnp.where(moves, choice.total, 1.0))
    total *= state.sizes.sum() / moves.sum()
    info = LabelsInfo(total + omitted_log_likelihood(state, target))
    return draw_unit_coefficients(key_units, state, target), info


def choose_labels(
    rng_key: Key,
    log_prior: Callable[..., Array],
    in_play: Array,
    state: State,
    target: Target,
    *extras: Array,
) -> Choice:
    """Draw each unit's label among the slots of its stratum.

    `log_prior` maps a tile's state, target and share of the (N,) `extras` to (K, N) or (K, 1) logs.
    They must be minus infinity outside the (K,) slots `in_play`, which alone are visited.
    """
    key_strata, key_labels = split(rng_key)
    n_slots, n_units = len(state.sizes), len(state.labels)
    width = min(_SLOTS_AT_ONCE, n_slots)
    ranks = materialize(jnp.cumsum(in_play, dtype=jnp.int32))
    n_rounds = batch_max(-(-ranks[-1] // width))
    strata = _slot_strata(key_strata, state, target)

    def of_tile(tile: tuple[State, Target], units: Array, *extras: Array) -> tuple[None, Choice]:
        in_slots, prior = slot_likelihood(*tile), log_prior(*tile, *extras)
        if strata is not None:
            prior = jnp.where(strata[:, None] == tile[1].data.strata, prior, -jnp.inf)

        def visit(count: Array, choice: Choice) -> Choice:
            wanted = count * width + jnp.arange(width, dtype=jnp.int32)
            slots = materialize((ranks <= wanted[:, None]).sum(1, dtype=jnp.int32))
            groups = state.group, state.path, state.variance
            groups = materialize(
                jax.tree.map(lambda values: values.take(slots, -1, mode="clip"), groups)
            )
            own = materialize(prior.at[slots].get(mode="fill", fill_value=-jnp.inf))
            log_odds = jnp.where(own > -jnp.inf, own + in_slots(*groups), -jnp.inf)
            return choice.among(fold_in(key_labels, count), units, slots, log_odds)

        return None, jax.lax.fori_loop(0, n_rounds, visit, Choice.empty(len(units)))

    tiles = tiled(lambda *tile: tile, state, target)
    return tiles.run(of_tile, jnp.arange(n_units, dtype=jnp.uint32), *extras)[1]


def _slot_strata(rng_key: Key, state: State, target: Target) -> Array | None:
    """(K,) The stratum of each slot's units, or a random one for an empty slot."""
    if (strata := target.data.strata) is None:
        return None
    totals = group_sum(strata * target.data.active, state.labels, len(state.sizes))
    fresh = (uniform(rng_key, totals.shape) * (strata.max() + 1)).astype(totals.dtype)
    return jnp.where(state.sizes > 0, totals // state.sizes, fresh)


def with_labels(state: State, labels: Array, target: Target) -> State:
    """The state with these labels, and sizes to match."""
    active = target.data.active
    labels = jnp.where(active, labels, 0)
    return state._replace(
        labels=labels, sizes=group_sum(active.astype(jnp.int32), labels, len(state.sizes))
    )


def log_label_prior(state: State, target: Target) -> Array:
    """(K, N) or (K, 1) The log probability of each slot, before a unit's outcomes are seen."""
    if target.data.membership is None:
        return state.log_weights[:, None]
    by_table, by_weights = _label_chances(state, target)
    return jnp.log(by_table + by_weights)


def _label_chances(state: State, target: Target) -> tuple[Array, Array]:
    """(K, N) The chance of reaching each slot through the table, and through the weights."""
    table = target.data.membership
    table = jnp.pad(table, ((0, len(state.sizes) - len(table)), (0, 0)))
    distrust = jnp.where(table.sum(0) > 0, state.distrust, 1.0)
    return (1 - distrust) * table, distrust * jnp.exp(state.log_weights)[:, None]


def _in_play(state: State, target: Target) -> Array:
    return is_named(state, target) | (state.log_weights > log_slice_level(state))


def _draw_free(rng_key: Key, state: State, target: Target) -> State:
    by_table, by_weights = (
        jnp.take_along_axis(chance, state.labels[None], 0)[0]
        for chance in _label_chances(state, target)
    )
    follows_table = uniform(rng_key, by_table.shape) * (by_table + by_weights) < by_table
    return state._replace(free=~follows_table)


def swap_names(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Propose that a named group and another exchange their units, parameters and weights.

    Without it, a group that formed under the wrong name of a membership table would keep it.
    A named weight has a flat prior where a new atom's has the factor ``1 / w``, which enters
    the ratio. The flags of free units are integrated out, and redrawn.
    """
    key_first, key_second, key_accept, key_free = split(rng_key, 4)
    named = is_named(state, target)
    is_large = state.log_weights > log_slice_level(state)
    first, second = choose(key_first, named), choose(key_second, named | is_large)
    proposal = swap_slots(state, first, second, target, weights=True)

    def log_prior(state: State) -> Array:
        own = jnp.take_along_axis(log_label_prior(state, target), state.labels[None], 0)[0]
        atom = jnp.where(named[second], 0.0, state.log_weights[second])
        return jnp.where(target.data.active, own, 0.0).sum() - atom

    is_reversible = named[second] | is_large[first]
    log_ratio = jnp.where(is_reversible, log_prior(proposal) - log_prior(state), -jnp.inf)
    state, info = accept(key_accept, log_ratio, proposal, state)
    return _draw_free(key_free, state, target), info
