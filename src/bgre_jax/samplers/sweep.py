"""Named blocks, and the blackjax algorithm that they compose."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._arrays import settled
from bgre_jax._random import Key, jax_key, split
from bgre_jax.errors import InputError
from bgre_jax.models.state import State, Target
from bgre_jax.samplers import coefficients, errors, labels, ordered, variances, weights
from bgre_jax.samplers.split_merge import split_or_merge
from bgre_jax.samplers.starts import initial_state

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

SPLIT_MERGE_PERIOD = 8
"""A split or merge costs several sweeps' work, so one is proposed every this many."""


class Block(Protocol):
    """A pure function that leaves the posterior invariant.

    It returns the new state, alone or with a `NamedTuple` of diagnostics. Scalar diagnostics are
    stored with the draws. One named ``overflow`` makes the driver add slots and replay.
    """

    def __call__(self, rng_key: Array, state: State, target: Target, /) -> Any:
        """Update the state."""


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
    candidates: list[tuple[str, Block, bool]] = [
        ("split_merge", every(SPLIT_MERGE_PERIOD, split_or_merge), moves_units and unordered),
        ("coefficients", coefficients.draw_coefficients, True),
        ("shocks", coefficients.draw_shocks, structure.shocks),
        ("shock_persistence", errors.draw_shock_persistence, structure.shocks),
        ("variances", variances.draw_variances, True),
        ("distrust", weights.draw_distrust, table),
        ("concentration", weights.draw_concentration, weights.can_grow(target) and unordered),
        ("weights", weights.draw_weights, unordered),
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
    return blocks | _scale_blocks(target) | {"base_measure": variances.draw_base_measure}


def _scale_blocks(target: Target) -> dict[str, Block]:
    """The blocks after the labels. Whichever scales those integrated out are redrawn first."""
    volatility = {"volatility": errors.draw_volatility} if len(target.data.volatility) else {}
    by_unit = target.structure.variance == "unit"
    units = {"unit_variances": errors.draw_unit_variances} if by_unit else {}
    if target.structure.errors == "normal":
        return {**units, **volatility}
    return {**volatility, "tails": errors.draw_tails, **units}


def every(period: int, block: Block) -> Block:
    """A block that runs only in every `period`-th sweep. In the others its diagnostics are 0."""

    def occasional(rng_key: Array, state: State, target: Target) -> tuple[State, Any]:
        @jax.jit
        def run() -> tuple[dict[str, Array], Any]:
            after, info = _call(block, rng_key, state, target)
            return _changes(state, after), info

        changed, info = jax.eval_shape(run)
        skipped = (
            {name: getattr(state, name) for name in changed},
            jax.tree.map(jnp.zeros_like, info),
        )
        is_due = state.clock % period == 0

        def run_if_due() -> Any:
            return jax.tree.map(lambda new, old: jnp.where(is_due, new, old), run(), skipped)

        changed, info = jax.lax.cond(_in_any_chain(is_due), run_if_due, lambda: skipped)
        return state._replace(**changed), info

    return occasional


@jax.custom_batching.custom_vmap
def _in_any_chain(flag: Array) -> Array:
    """One flag for a whole batch: under `vmap`, a `cond` on each chain's own runs both branches."""
    return flag


@_in_any_chain.def_vmap
def _over_batch(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return _in_any_chain(flags.any()), False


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
                after, info = _call(block, key, state, arrays)
            state = state._replace(**settled(_changes(state, after)))
            if info is not None:
                infos[name] = info
        overflow = jnp.array(False)
        for info in infos.values():
            overflow |= getattr(info, "overflow", False)
        return state._replace(clock=state.clock + 1), SweepInfo(overflow, infos)

    return SamplingAlgorithm(init, step)


def _changes(before: State, after: State) -> dict[str, Array]:
    fields = zip(State._fields, before, after, strict=True)
    return {name: new for name, old, new in fields if new is not old}


def _is_ours(block: Block) -> bool:
    """Whether a block takes the package's cheap keys. Any other is given a JAX key."""
    return getattr(block, "__module__", "").startswith(f"{__package__}.")


def _call(block: Block, rng_key: Any, state: State, target: Target) -> tuple[State, Any]:
    result = block(rng_key if _is_ours(block) else jax_key(rng_key), state, target)
    return (result, None) if isinstance(result, State) else result
