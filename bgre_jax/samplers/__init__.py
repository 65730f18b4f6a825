"""Gibbs blocks, each a pure function ``(rng_key, state, target)``, and the sweep they compose.

Start with `sweep`, which orders the regression's blocks. `conditionals` has its conjugate draws and
`split_merge` its moves of whole groups; the steps for weights, concentration and labels are in
`bgre_jax.partitions`. `driver` runs chains of any family through the interface in `sampler`, which
`regression` implements.
"""

from bgre_jax.core.state import Block, grow
from bgre_jax.partitions.table import swap_names
from bgre_jax.samplers.conditionals import draw_empty_slots
from bgre_jax.samplers.sampler import SweepInfo
from bgre_jax.samplers.split_merge import split_or_merge
from bgre_jax.samplers.sweep import default_blocks, gibbs

__all__ = [
    "Block",
    "SweepInfo",
    "default_blocks",
    "draw_empty_slots",
    "gibbs",
    "grow",
    "split_or_merge",
    "swap_names",
]
