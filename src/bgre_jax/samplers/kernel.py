"""The compiled program that advances a batch of chains and records their states."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._random import fast_key
from bgre_jax._runtime import program
from bgre_jax.models.state import ROW_FIELDS, State, Target
from bgre_jax.samplers.sweep import Sweep, SweepInfo, gibbs


class Stretch(NamedTuple):
    """What `advance` gives. Every array's first axis is the chain.

    Attributes
    ----------
    state
        Where the chains are now.
    states, stats : of (chain, length, ...)
        The recorded states, and each diagnostic's mean over the sweeps since the record before.
    overflow : (chain,)
        Whether any sweep ran out of slots.
    """

    state: State
    states: State
    stats: dict[str, Array]
    overflow: Array


@program(static=["sweep", "length"])
def advance(
    targets: Target,
    states: State,
    keys: Array,
    n_records: Array,
    thin: Array,
    *,
    sweep: Sweep | None,
    length: int,
) -> Stretch:
    """Make `n_records` of at most `length` records, `thin` sweeps apart, in each chain.

    A sweep's key depends only on its chain's key and clock, so draws do not depend on how a run
    is cut into stretches or batches. Neither count is part of the program's identity.
    """

    def run(target: Target, state: State, key: Array) -> Stretch:
        @jax.jit
        def step(state: State) -> tuple[State, SweepInfo]:
            sweep_key = jax.random.fold_in(fast_key(key), state.clock)
            return gibbs(target, sweep).step(sweep_key, state)

        def visit(count: Array, stretch: Stretch) -> Stretch:
            state, info = step(stretch.state)
            index = jax.lax.div(count, thin)

            def put(records: Array, value: Array) -> Array:
                return jax.lax.dynamic_update_index_in_dim(records, value, index, 0)

            def add(records: Array, value: Array) -> Array:
                return put(records, records[index] + value / thin)

            return Stretch(
                state,
                jax.tree.map(put, stretch.states, _recorded(state)),
                jax.tree.map(add, stretch.stats, _scalars(info)),
                stretch.overflow | info.overflow,
            )

        empty = Stretch(
            state,
            jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), _recorded(state)),
            {name: jnp.zeros(length) for name in _scalars(jax.eval_shape(step, state)[1])},
            jnp.array(False),
        )
        return jax.lax.fori_loop(0, n_records * thin, visit, empty)

    return jax.vmap(run)(targets, states, keys)


def _recorded(state: State) -> State:
    return state._replace(**dict.fromkeys(ROW_FIELDS))


def _scalars(info: SweepInfo) -> dict[str, Any]:
    return {
        f"{block}_{name}": value
        for block, fields in info.blocks.items()
        for name, value in getattr(fields, "_asdict", dict)().items()
        if name != "overflow" and getattr(value, "shape", None) == ()
    }
