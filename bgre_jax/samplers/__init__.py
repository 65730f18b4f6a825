"""Gibbs blocks, each a pure function ``(rng_key, state, target)``, and the sweep they compose."""

from bgre_jax.core.state import Block, every, grow
from bgre_jax.partitions.ordered import (
    draw_ordered_concentration,
    draw_sticks,
    swap_and_reweight,
    swap_neighbours,
    swap_occupied,
)
from bgre_jax.partitions.process import draw_concentration, draw_weights
from bgre_jax.partitions.table import draw_distrust, swap_names
from bgre_jax.parts.errors import draw_tails, draw_unit_variances, draw_volatility
from bgre_jax.parts.periods import draw_shock_persistence, draw_shocks
from bgre_jax.samplers.conditionals import (
    draw_base_measure,
    draw_coefficients,
    draw_empty_slots,
    draw_labels,
    draw_unit_coefficients,
    draw_variances,
)
from bgre_jax.samplers.sampler import SweepInfo
from bgre_jax.samplers.split_merge import divide_or_fuse, split_or_merge
from bgre_jax.samplers.sweep import default_blocks, gibbs

__all__ = [
    "Block", "SweepInfo", "default_blocks", "divide_or_fuse", "draw_base_measure",
    "draw_coefficients", "draw_concentration", "draw_distrust", "draw_empty_slots", "draw_labels",
    "draw_ordered_concentration", "draw_shock_persistence", "draw_shocks",
    "draw_sticks", "draw_tails", "draw_unit_coefficients", "draw_unit_variances", "draw_variances",
    "draw_volatility", "draw_weights", "every", "gibbs", "grow", "split_or_merge",
    "swap_and_reweight", "swap_names", "swap_neighbours", "swap_occupied",
]  # fmt: skip
