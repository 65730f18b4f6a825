"""The compiled program that advances a batch of chains and records their states."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._compiled.arrays import Values
from bgre_jax._compiled.kernels import one_kernel, side_by_side
from bgre_jax._compiled.programs import QUICK_COMPILATION, program
from bgre_jax._compiled.random import fold_in
from bgre_jax.core.blocks import AnyTarget
from bgre_jax.core.state import State
from bgre_jax.samplers.sampler import Sampler, Sweep, SweepInfo, compose

CPU_OPTIONS = {
    # A sweep is many small loops, and every core has chains of its own: handing loops to a
    # library or to other threads, or cutting sums into trees, costs more than it saves.
    # JAX 0.10 would also drop the barriers of `materialize` before it fuses.
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": (
        "cse_barrier_expander,tree_reduction_rewriter,cpu-parallel-task-assigner"
    ),
    "xla_cpu_prefer_vector_width": 512,
}


def cpu_options(*, is_long: bool = False, is_large: bool = False, **_: Any) -> dict[str, Any]:
    """The options for a program of sweeps. Many sweeps, or large ones, repay more compiling."""
    return CPU_OPTIONS if is_large else CPU_OPTIONS | QUICK_COMPILATION | {"kernels": is_long}


class Stretch(NamedTuple):
    """What `advance` gives. Every array's first axis is the chain.

    Attributes
    ----------
    state
        Where the chains are now.
    records : (chain, length, values)
        The recorded states, each packed into one row, which is one write. See `states`.
    stats : of (chain, length)
        Each diagnostic's mean over the sweeps since the record before.
    overflow : (chain,)
        Whether any sweep ran out of slots.
    """

    state: State
    records: Values
    stats: dict[str, Values]
    overflow: Values

    def states(self, count: int) -> State:
        """The first `count` records as NumPy arrays by (chain, record)."""
        leaves, tree = jax.tree.flatten(recorded(self.state))
        edges = np.cumsum([math.prod(leaf.shape[1:]) for leaf in leaves])
        parts = np.split(np.asarray(self.records)[:, :count], edges[:-1], axis=2)
        fields = [
            part.astype(leaf.dtype, copy=False).reshape(*part.shape[:2], *leaf.shape[1:])
            for part, leaf in zip(parts, leaves, strict=True)
        ]
        return jax.tree.unflatten(tree, fields)


@program(static=["sampler", "sweep", "length", "is_long", "is_large"], cpu_options=cpu_options)
def advance(
    targets: AnyTarget,
    states: State,
    keys: Values,
    n_records: np.int32,
    thin: np.int32,
    *,
    sampler: Sampler,
    sweep: Sweep | None,
    length: int,
    is_long: bool = False,
    is_large: bool = False,
) -> Stretch:
    """Make `n_records` of at most `length` records, `thin` sweeps apart, in each chain.

    A sweep's key depends only on its chain's key and clock, so draws do not depend on how a run
    is cut into stretches or batches. Neither count is part of the program's identity. For a run
    that `is_long` or a panel that `is_large`, compiling takes more time and sweeps take less.
    """

    @jax.jit
    def step(target: AnyTarget, state: State, key: Array) -> tuple[State, Array, dict, Array]:
        state, info = compose(sampler.blocks(target), target, sweep)(
            fold_in(key, state.clock), state
        )
        parts = [leaf.ravel() for leaf in jax.tree.leaves(recorded(state))]
        return state, jnp.concatenate(parts), _scalars(info), info.overflow

    def run(chain: tuple[AnyTarget, State, Array]) -> Stretch:
        target, first, key = chain

        def visit(count: Array, stretch: Stretch) -> Stretch:
            state, record, stats, overflow = step(target, stretch.state, key)
            index = jax.lax.div(count, thin)

            def put(records: Values, value: Values) -> Array:
                return jax.lax.dynamic_update_index_in_dim(records, value, index, axis=0)

            return Stretch(
                state,
                put(stretch.records, record),
                {
                    name: put(mean, mean[index] + stats[name] / thin)
                    for name, mean in stretch.stats.items()
                },
                stretch.overflow | overflow,
            )

        _, record, stats, overflow = jax.eval_shape(step, *chain)
        start = Stretch(
            first,
            jnp.zeros((length, len(record))),
            {name: jnp.zeros(length) for name in stats},
            jnp.zeros_like(overflow),
        )
        return one_kernel(lambda: jax.lax.fori_loop(0, n_records * thin, visit, start))

    return side_by_side(run, (targets, states, keys))


def recorded(state: State) -> State:
    """A state without the latent variables of its rows."""
    return state._replace(**dict.fromkeys(state.along("row", "unit")))


def _scalars(info: SweepInfo) -> dict[str, Any]:
    return {
        f"{block}_{name}": value
        for block, fields in info.blocks.items()
        for name, value in getattr(fields, "_asdict", dict)().items()
        if name != "overflow" and getattr(value, "shape", None) == ()
    }
