"""A model's named blocks, and the blackjax algorithm that they compose."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.tracing import as_array, is_traced, power_of_two_above
from bgre_jax.core.moves import part_blocks
from bgre_jax.core.part import (
    GroupPaths,
    Part,
    RowWeights,
    Stage,
    one_of,
    with_group_parameters,
)
from bgre_jax.core.partition import with_labels
from bgre_jax.core.state import Block, State, when
from bgre_jax.core.target import Target, initial_state
from bgre_jax.errors import InputError
from bgre_jax.samplers.conditionals import (
    draw_base_measure,
    draw_coefficients,
    draw_empty_part_fields,
    draw_labels,
    draw_variances,
)
from bgre_jax.samplers.sampler import Sweep, compose
from bgre_jax.samplers.split_merge import divide_or_fuse, split_or_merge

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
    of empty components): add blocks there.
    """
    partition, parts = target.structure.partition, target.structure.parts
    varying = with_group_parameters(parts)
    # The reversible jump moves only coefficients and variances, so groups must have nothing else.
    fuses = "divide_fuse" in partition.moves and not (one_of(parts, GroupPaths) or varying)
    placed = [entry for part in parts for entry in _blocks_of(part, target).items()]
    # Whichever scales the label step integrated out are redrawn before any block reads them.
    later = [Stage.WEIGHTS_OUT, Stage.SCALES][:: 1 if one_of(parts, RowWeights) else -1]

    def at(*stages: Stage) -> dict[str, Block]:
        return {name: block for one in stages for name, (stage, block) in placed if stage is one}

    def move(name: str, block: Block) -> dict[str, Block]:
        return {name: block} if name in partition.moves else {}

    return {
        **move("split_merge", _split_merge(SPLIT_MERGE_PERIOD * (2 if fuses else 1))),
        **at(Stage.COEFFICIENTS_OUT),
        "coefficients": draw_coefficients,
        **at(Stage.COMPLETE),
        **({} if target.structure.fixed_variance else {"variances": draw_variances}),
        **partition.blocks(),
        **({"divide_fuse": divide_or_fuse} if fuses else {}),
        **at(Stage.COMPONENTS),
        **({"empty_components": draw_empty_part_fields} if varying else {}),
        **move("labels", draw_labels),
        **at(*later),
        "base_measure": draw_base_measure,
    }


def _blocks_of(part: Part, target: Target) -> dict[str, tuple[Stage, Block]]:
    return part_blocks(part, target) if (blocks := part.blocks()) is None else blocks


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
        The number of components for groups in a state that `init` makes, unless its labels need more.
        Traced labels cannot change a shape, so if those need more, `step` reports ``overflow``.
    """

    def init(position: Any, rng_key: Array | None = None) -> State:
        if isinstance(position, State):
            return with_labels(position, position.labels, target)
        labels = as_array(position)
        return initial_state(target, labels, capacity=_room(target, labels, capacity))

    return compose(default_blocks(target), target, sweep, init)


def _room(target: Target, labels: Values, capacity: int) -> int:
    """The capacity, or more if the labels or the named groups that are not traced need it."""
    needed, n_units = 0, len(target.data.active)
    if not is_traced(target.prior.n_named):
        needed = int(target.prior.n_named)
    if target.data.known is None and not is_traced(labels):
        is_shaped = labels.ndim == 1 and 1 <= len(labels) <= n_units
        if not (
            is_shaped and (labels % 1 == 0).all() and 0 <= labels.min() <= labels.max() < 2**16
        ):
            raise InputError(
                "init needs a whole number from 0 to 65,535 for each unit's group. Renumber them."
            )
        if needed and not target.structure.partition.can_grow and labels.max() >= needed:
            raise InputError(
                f"The labels reach {labels.max()}, but the model has {needed} groups, numbered "
                "from 0. Renumber them."
            )
        needed = max(needed, int(labels.max()) + 1)
    if needed <= capacity:
        return capacity
    return power_of_two_above(needed + target.structure.partition.spare_slots)
