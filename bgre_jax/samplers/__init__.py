"""Gibbs blocks, each a pure function ``(rng_key, state, target)``, and the sweep they compose."""

from bgre_jax.samplers.base_measure import draw_base_measure, draw_empty_slots
from bgre_jax.samplers.blocks import Block, every
from bgre_jax.samplers.coefficients import draw_coefficients, draw_shocks, draw_unit_coefficients
from bgre_jax.samplers.errors import (
    draw_shock_persistence,
    draw_tails,
    draw_unit_variances,
    draw_volatility,
)
from bgre_jax.samplers.fusion import divide_or_fuse
from bgre_jax.samplers.labels import draw_labels, swap_names
from bgre_jax.samplers.ordered import (
    draw_ordered_concentration,
    draw_sliced_labels,
    draw_sticks,
    swap_and_reweight,
    swap_neighbours,
    swap_occupied,
)
from bgre_jax.samplers.split_merge import split_or_merge
from bgre_jax.samplers.states import grow
from bgre_jax.samplers.sweep import SweepInfo, default_blocks, gibbs
from bgre_jax.samplers.variances import draw_variances
from bgre_jax.samplers.weights import draw_concentration, draw_distrust, draw_weights

__all__ = [
    "Block",
    "SweepInfo",
    "default_blocks",
    "divide_or_fuse",
    "draw_base_measure",
    "draw_coefficients",
    "draw_concentration",
    "draw_distrust",
    "draw_empty_slots",
    "draw_labels",
    "draw_ordered_concentration",
    "draw_shock_persistence",
    "draw_shocks",
    "draw_sliced_labels",
    "draw_sticks",
    "draw_tails",
    "draw_unit_coefficients",
    "draw_unit_variances",
    "draw_variances",
    "draw_volatility",
    "draw_weights",
    "every",
    "gibbs",
    "grow",
    "split_or_merge",
    "swap_and_reweight",
    "swap_names",
    "swap_neighbours",
    "swap_occupied",
]
