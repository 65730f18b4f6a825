"""A model's named blocks, and the blackjax algorithm that they compose."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import materialize
from bgre_jax._compiled.random import Key, split
from bgre_jax.errors import InputError
from bgre_jax.models.state import State, Target
from bgre_jax.samplers import coefficients, errors, labels, ordered, variances, weights
from bgre_jax.samplers.base_measure import draw_base_measure
from bgre_jax.samplers.blocks import Block, run_block, when
from bgre_jax.samplers.fusion import divide_or_fuse
from bgre_jax.samplers.split_merge import split_or_merge
from bgre_jax.samplers.states import initial_state

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

SPLIT_MERGE_PERIOD = 16
"""A split or merge costs several sweeps' work, so one is proposed every this many, or half as
often beside the cheaper move."""
EARLY_SWEEPS = 64
"""In these first sweeps, while a chain may be in a poor mode, every other one proposes it."""


Sweep = Callable[[dict[str, Block]], Mapping[str, Block]]
"""A function from a model's blocks, in order, to the blocks to run."""


class SweepInfo(NamedTuple):
    """What a sweep reports.

    Attributes
    ----------
    overflow : ()
        The slots were too few, so the sweep was not exact. Discard it, `grow` the state that it
        started from, and repeat it with the same key.
    blocks : dict
        The diagnostics of each block that gives any, by name.
    """

    overflow: Array
    blocks: dict[str, Any]


def default_blocks(target: Target) -> dict[str, Block]:
    """The blocks of a model's sweep, in order.

    The order matters, because some blocks integrate out what later ones redraw. The state is a
    complete draw after ``coefficients``, ``variances`` and the last block (but for the parameters
    of empty slots): add blocks there.
    """
    structure = target.structure
    moves_units = structure.partition != "known"
    unordered = not structure.ordered
    table = structure.partition == "table"
    # Two paths are seldom near in every period at once.
    has_near_groups = structure.partition == "dp" and unordered and structure.path is None
    split_merge = _split_merge(SPLIT_MERGE_PERIOD * (2 if has_near_groups else 1))
    candidates: list[tuple[str, Block, bool]] = [
        ("split_merge", split_merge, moves_units and unordered),
        ("coefficients", coefficients.draw_coefficients, True),
        ("shocks", coefficients.draw_shocks, structure.shocks),
        ("shock_persistence", errors.draw_shock_persistence, structure.shocks),
        ("variances", variances.draw_variances, True),
        ("distrust", weights.draw_distrust, table),
        ("concentration", weights.draw_concentration, weights.can_grow(target) and unordered),
        ("weights", weights.draw_weights, unordered),
        ("divide_fuse", divide_or_fuse, has_near_groups),
        ("swap_names", labels.swap_names, table),
        ("labels", labels.draw_labels, moves_units and unordered),
        ("sticks", ordered.draw_sticks, structure.ordered),
        ("concentration", ordered.draw_ordered_concentration, structure.ordered),
        ("swap_occupied", ordered.swap_occupied, structure.ordered),
        ("swap_neighbours", ordered.swap_neighbours, structure.ordered),
        ("swap_and_reweight", ordered.swap_and_reweight, structure.ordered),
        ("labels", ordered.draw_sliced_labels, structure.ordered),
    ]
    blocks = {name: block for name, block, is_used in candidates if is_used}
    return blocks | _scale_blocks(target) | {"base_measure": draw_base_measure}


def _split_merge(period: int) -> Block:
    def is_due(clock: Array) -> Array:
        return (clock + 1) % jnp.where(clock < EARLY_SWEEPS, 2, period) == 0

    return when(is_due, split_or_merge)


def _scale_blocks(target: Target) -> dict[str, Block]:
    """The blocks after the labels. Whichever scales those integrated out are redrawn first."""
    volatility = {"volatility": errors.draw_volatility} if len(target.data.volatility) else {}
    by_unit = target.structure.variance == "unit"
    units = {"unit_variances": errors.draw_unit_variances} if by_unit else {}
    if target.structure.errors == "normal":
        return {**units, **volatility}
    return {**volatility, "tails": errors.draw_tails, **units}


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

    blocks: Mapping[str, Block] = default_blocks(target)
    if sweep is not None:
        blocks = sweep(dict(blocks))
        if not isinstance(blocks, Mapping) or not all(map(callable, blocks.values())):
            raise InputError(
                "sweep must return a dict from names to blocks, as in "
                "sweep=lambda blocks: blocks | {'mine': my_block}."
            )

    def init(position: Any, rng_key: Array | None = None) -> State:
        if isinstance(position, State):
            return position
        return initial_state(target, position, capacity=capacity)

    def step(rng_key: Key, state: State) -> tuple[State, SweepInfo]:
        keys, infos = split(rng_key, len(blocks)), {}
        arrays = jax.tree.map(jnp.asarray, target)
        for key, (name, block) in zip(keys, blocks.items(), strict=True):
            with jax.named_scope(name):
                changed, info = run_block(block, key, state, arrays)
            state = state._replace(**materialize(changed))
            if info is not None:
                infos[name] = info
        overflow = jnp.array(False)
        for info in infos.values():
            overflow |= getattr(info, "overflow", False)
        return state._replace(clock=state.clock + 1), SweepInfo(overflow, infos)

    return SamplingAlgorithm(init, step)
