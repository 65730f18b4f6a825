"""The regression's Gibbs sweep: its named blocks in order, and the blackjax algorithm they form.

The sampler is partially collapsed (van Dyk and Park, 2008): a block may integrate out a parameter,
provided that it is redrawn before any block conditions on it. That rule fixes the order.
`samplers/README.md`, at the top of the repository, derives each block.
"""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.tracing import as_array, is_traced, power_of_two_above
from bgre_jax.core.moves import part_blocks
from bgre_jax.core.part import (
    Approximated,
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
from bgre_jax.models.mixture import require_regression
from bgre_jax.samplers import counts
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
"""Sweeps between split-merge proposals, each of which costs several sweeps' work. The period is
doubled where the cheaper reversible jump also runs."""
EARLY_SWEEPS = 64
"""During these first sweeps, when a chain may be in a poor mode, the period is 2."""


def default_blocks(target: Target) -> dict[str, Block]:
    """The blocks of a regression's Gibbs sweep, by name and in order.

    The order matters, because some blocks integrate out what later ones redraw. The state is a
    complete posterior draw after ``coefficients``, after ``variances`` and after the last block
    (except for the parameters of empty components), so add your own blocks there.

    Parameters
    ----------
    target
        The posterior, from `bgre_jax.models.prepare`.

    Returns
    -------
    dict of str to Block
        What the ``sweep`` of `gibbs` or `bgre_jax.fit` receives. ``split_merge`` is
        `split_or_merge`, run in some sweeps only. ``divide_fuse`` is a reversible-jump split or
        merge of similar groups, ``traits`` draws the clustering covariates' parameters, and
        ``base_measure`` draws the priors' hierarchical parameters.

    Examples
    --------
    >>> list(bg.samplers.default_blocks(setup.target))
    ['split_merge', 'coefficients', 'variances', 'concentration', 'weights', 'divide_fuse',
     'traits', 'labels', 'base_measure']
    """
    require_regression(target, "The regression's sweep")
    partition, parts = target.structure.partition, target.structure.parts
    parts_by_group = with_group_parameters(parts)
    # The reversible jump proposes only coefficients and variances, so groups may have no more.
    has_more = one_of(parts, GroupPaths) or parts_by_group
    has_jump = "divide_fuse" in partition.moves and not has_more
    placed = [entry for part in parts for entry in _blocks_of(part, target).items()]
    # Whichever scales the label step integrated out are redrawn before any block reads them.
    later = [Stage.WEIGHTS_OUT, Stage.SCALES][:: 1 if one_of(parts, RowWeights) else -1]

    def at(*stages: Stage) -> dict[str, Block]:
        return {name: block for one in stages for name, (stage, block) in placed if stage is one}

    def move(name: str, block: Block) -> dict[str, Block]:
        return {name: block} if name in partition.moves else {}

    def is_due(clock: Values) -> Values:
        period = SPLIT_MERGE_PERIOD * (2 if has_jump else 1)
        return (clock + 1) % jnp.where(clock < EARLY_SWEEPS, 2, period) == 0

    def suited(block: Block) -> Block:
        return counts.BLOCKS.get(block, block) if one_of(parts, Approximated) else block

    blocks = {
        **move("split_merge", when(is_due, suited(split_or_merge))),
        **at(Stage.COEFFICIENTS_OUT),
        "coefficients": draw_coefficients,
        **at(Stage.COMPLETE),
        **({} if target.structure.fixed_variance else {"variances": draw_variances}),
        **partition.blocks(),
        **({"divide_fuse": divide_or_fuse} if has_jump else {}),
        **at(Stage.COMPONENTS),
        **({"empty_components": draw_empty_part_fields} if parts_by_group else {}),
        **move("labels", draw_labels),
        **at(*later),
        "base_measure": draw_base_measure,
    }
    return {name: suited(block) for name, block in blocks.items()}


def _blocks_of(part: Part, target: Target) -> dict[str, tuple[Stage, Block]]:
    return part_blocks(part, target) if (blocks := part.blocks()) is None else blocks


def gibbs(target: Target, sweep: Sweep | None = None, capacity: int = 32) -> "SamplingAlgorithm":
    """The regression's Gibbs sampler as a blackjax algorithm, to `jit`, `vmap` and `scan`.

    Parameters
    ----------
    target
        The posterior. If the algorithm is built inside a jitted function of the target, new data or
        priors of the same shape need no new compilation.
    sweep
        A function from the dict of `default_blocks` to the dict of blocks to run.
    capacity
        The number of mixture components in a state that ``init`` makes, unless its labels need
        more. Traced labels cannot change a shape, so for those ``step`` reports ``overflow``.

    Returns
    -------
    blackjax.base.SamplingAlgorithm
        ``init(position)`` takes a `State`, or each unit's starting group as integers.
        ``step(rng_key, state)`` returns the next state and a `SweepInfo`. Run both in float64.

    Examples
    --------
    >>> with jax.enable_x64(True):
    ...     algorithm = bg.samplers.gibbs(setup.target)
    ...     state, info = jax.jit(algorithm.step)(jax.random.key(0), algorithm.init(np.zeros(11)))
    ...     print(state.clock, state.sizes.sum(), info.overflow)
    1 11 False
    """

    def init(position: Any, rng_key: Array | None = None) -> State:
        if isinstance(position, State):
            return with_labels(position, position.labels, target)
        labels = as_array(position)
        return initial_state(target, labels, capacity=_needed_capacity(target, labels, capacity))

    return compose(default_blocks(target), target, sweep, init)


def _needed_capacity(target: Target, labels: Values, capacity: int) -> int:
    """Check starting labels, and raise the capacity if they or the named groups need more."""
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
