"""A model's named blocks, and the blackjax algorithm that they compose."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import Values
from bgre_jax.core.blocks import Block, when
from bgre_jax.core.density import langevin_block
from bgre_jax.core.part import Part, Stage, owner
from bgre_jax.core.state import State
from bgre_jax.core.target import Target, initial_state
from bgre_jax.samplers.base_measure import draw_base_measure
from bgre_jax.samplers.coefficients import draw_coefficients
from bgre_jax.samplers.fusion import divide_or_fuse
from bgre_jax.samplers.labels import draw_labels
from bgre_jax.samplers.sampler import Sweep, compose
from bgre_jax.samplers.split_merge import split_or_merge
from bgre_jax.samplers.variances import draw_variances

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

SPLIT_MERGE_PERIOD = 16
"""A split or merge costs several sweeps' work, so one is proposed every this many, or half as
often beside the cheaper move."""
EARLY_SWEEPS = 64
"""In these first sweeps, while a chain may be in a poor mode, every other one proposes it."""


def default_blocks(target: Target) -> dict[str, Block]:
    """The blocks of a model's sweep, in order.

    The order matters, because some blocks integrate out what later ones redraw. The state is a
    complete draw after ``coefficients``, ``variances`` and the last block (but for the parameters
    of empty slots): add blocks there.
    """
    partition, parts = target.structure.partition, target.structure.parts
    # Two paths are seldom near in every period at once.
    fuses = "divide_fuse" in partition.moves and not owner(parts, "path_prior")
    placed = [entry for part in parts for entry in _blocks_of(part).items()]
    # Whichever scales the label step integrated out are redrawn before any block reads them.
    later = [Stage.WEIGHTS_OUT, Stage.SCALES][:: 1 if owner(parts, "weight") else -1]

    def at(*stages: Stage) -> dict[str, Block]:
        return {name: block for one in stages for name, (stage, block) in placed if stage is one}

    def move(name: str, block: Block) -> dict[str, Block]:
        return {name: block} if name in partition.moves else {}

    return {
        **move("split_merge", _split_merge(SPLIT_MERGE_PERIOD * (2 if fuses else 1))),
        "coefficients": draw_coefficients,
        **at(Stage.COMPLETE),
        "variances": draw_variances,
        **partition.blocks(),
        **({"divide_fuse": divide_or_fuse} if fuses else {}),
        **at(Stage.SLOTS),
        **move("labels", draw_labels),
        **at(*later),
        "base_measure": draw_base_measure,
    }


def _blocks_of(part: Part) -> dict[str, tuple[Stage, Block]]:
    if (blocks := part.blocks()) is not None:
        return blocks
    # Fields by unit have a block of their own.
    shared = [name for name, field in part.fields().items() if "unit" not in field.axes]
    found = {part.name: shared and langevin_block(shared), f"{part.name}_units": part.redraw()}
    return {name: (Stage.COMPLETE, block) for name, block in found.items() if block}


def _split_merge(period: int) -> Block:
    def is_due(clock: Values) -> Values:
        return (clock + 1) % jnp.where(clock < EARLY_SWEEPS, 2, period) == 0

    return when(is_due, split_or_merge)


def gibbs(target: Target, sweep: Sweep | None = None, capacity: int = 32) -> "SamplingAlgorithm":
    """The whole sweep as a blackjax algorithm, to `jit`, `vmap` and `scan` in float64.

    ``init(position, rng_key)`` takes a `State`, or each unit's starting group as integers.
    ``step(rng_key, state)`` returns the next state and a `SweepInfo`.

    Parameters
    ----------
    target
        The posterior. Build the algorithm inside a jitted function of it, and new data or priors
        of the same shape compile nothing.
    sweep
        Replaces, adds or removes blocks.
    capacity
        The number of slots for groups in a state that `init` makes.
    """
    from blackjax.base import SamplingAlgorithm

    def init(position: Any, rng_key: Array | None = None) -> State:
        if isinstance(position, State):
            return position
        return initial_state(target, position, capacity=capacity)

    step: Any = compose(default_blocks(target), target, sweep)
    return SamplingAlgorithm(init, step)
