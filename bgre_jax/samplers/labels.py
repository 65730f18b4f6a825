"""The Gibbs block that moves units between groups."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import batch_max, materialize
from bgre_jax._compiled.random import Choice, Key, fold_in, split
from bgre_jax.core.blocks import takes_streams
from bgre_jax.core.likelihood import omitted_log_likelihood, slot_likelihood, slot_parameters
from bgre_jax.core.partition import Chooser
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.core.tiles import tiled
from bgre_jax.partitions.process import LabelsInfo
from bgre_jax.samplers.coefficients import draw_unit_coefficients

_SLOTS_AT_ONCE = 8


@takes_streams
def draw_labels(rng_key: Key, state: State, target: Target) -> tuple[State, Any]:
    """Draw every unit's group at once, by the label step of the prior on partitions.

    What `slot_likelihood` integrates out is stale afterwards. Unit coefficients are redrawn
    here; latent scales are redrawn by the blocks that follow, which do not read them.
    """
    state, info = target.structure.partition.draw_labels(rng_key, state, target, _CHOOSER)
    if isinstance(info, LabelsInfo):
        info = LabelsInfo(info.log_likelihood + omitted_log_likelihood(state, target))
    return draw_unit_coefficients(split(rng_key, 3)[2], state, target), info


draw_sliced_labels = draw_labels
"""With ordered sticks, the label step is Walker's slice."""


def choose_labels(
    rng_key: Key,
    log_prior: Callable[..., Array],
    in_play: Array,
    state: State,
    target: Target,
    *extras: Array,
) -> Choice:
    """Draw each unit's label among the slots in play. See `ChooseLabels`."""
    key_labels = split(rng_key)[1]
    n_slots, n_units = len(state.sizes), len(state.labels)
    width = min(_SLOTS_AT_ONCE, n_slots)
    ranks = materialize(jnp.cumsum(in_play, dtype=jnp.int32))
    n_rounds = batch_max(-(-ranks[-1] // width))

    def of_tile(tile: tuple[State, Target], units: Array, *extras: Array) -> tuple[None, Choice]:
        in_slots, prior = slot_likelihood(*tile), log_prior(*tile, *extras)

        def visit(count: Array, choice: Choice) -> Choice:
            wanted = count * width + jnp.arange(width, dtype=jnp.int32)
            slots = materialize((ranks <= wanted[:, None]).sum(1, dtype=jnp.int32))
            groups = slot_parameters(state, target)
            groups = materialize(
                jax.tree.map(lambda values: values.take(slots, -1, mode="clip"), groups)
            )
            own = materialize(prior.at[slots].get(mode="fill", fill_value=-jnp.inf))
            log_odds = jnp.where(own > -jnp.inf, own + in_slots(groups), -jnp.inf)
            return choice.among(fold_in(key_labels, count), units, slots, log_odds)

        return None, jax.lax.fori_loop(0, n_rounds, visit, Choice.empty(len(units)))

    tiles = tiled(lambda *tile: tile, state, target)
    return tiles.run(of_tile, jnp.arange(n_units, dtype=jnp.uint32), *extras)[1]


def _log_likelihoods(state: State, target: Target) -> Array:
    groups = slot_parameters(state, target)
    return tiled(slot_likelihood, state, target).join(lambda in_slots: in_slots(groups))


_CHOOSER = Chooser(choose_labels, _log_likelihoods)
