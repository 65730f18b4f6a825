"""A regression's whole run as one traced function, which keeps summaries in place of draws.

From the same starts and keys it makes the driver's draws. It cannot add slots, and reports an
overflow instead.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.kernels import one_kernel, side_by_side
from bgre_jax._runtime.programs import precision
from bgre_jax._runtime.random import fold_in
from bgre_jax._runtime.tracing import KeyedGenerator, namespace
from bgre_jax.core.partition import first_capacity
from bgre_jax.core.state import State
from bgre_jax.core.target import Target, initial_state
from bgre_jax.samplers.batches import recorded
from bgre_jax.samplers.draws import is_sound, spacing
from bgre_jax.samplers.driver import Settings
from bgre_jax.samplers.regression import REGRESSION, restarts, rough_start, starting_labels
from bgre_jax.samplers.sampler import Sweep, compose


class Summaries(NamedTuple):
    """What is kept of a run.

    Attributes
    ----------
    coefficients : of (C, chain, draw)
        Of the ``common``, ``group`` and ``unit`` columns, as means over the units.
    n_groups : (chain, draw)
    states
        Some evenly spaced draws in full, along one axis.
    overflow : ()
        The slots were too few, so the run is not exact. Repeat it with more.
    is_sound : ()
        Whether the sampler's numbers stayed finite.
    """

    coefficients: dict[str, Array]
    n_groups: Array
    states: State
    overflow: Array
    is_sound: Values | np.bool_


def starting_capacity(target: Target, n_chains: int) -> int:
    """The slots that `starts` needs for a target that is not traced, with some to spare."""
    rough = (rough_start(target, chain, np.random.default_rng(0)) for chain in range(n_chains))
    return first_capacity(target, [one if np.ndim(one) else np.array(one - 1) for one in rough])


def starts(keys: Values, target: Target) -> Any:
    """(chain, N) Each chain's first labels, from the (chain, 2) words of its key.

    They are the same whether or not the keys and the panel are traced.
    """
    # A sweep folds in its clock, which never reaches this.
    streams = (KeyedGenerator(fold_in(key, np.array(2**40))) for key in keys)
    with precision():
        labels = [starting_labels(target, chain, rng) for chain, rng in enumerate(streams)]
    return namespace(keys).stack(labels)


def run(
    keys: Array,
    target: Target,
    labels: Array,
    settings: Settings,
    *,
    capacity: int,
    n_states: int,
    sweep: Sweep | None = None,
) -> Summaries:
    """Warm up and draw, from these (chain, N) labels, keeping at most `n_states` in full."""
    n_chains, half, thin = len(keys), settings.warmup // 2, settings.thin
    length, n_units = settings.warmup + settings.draws, int(np.sum(target.data.active))
    stride = settings.stride(REGRESSION.costs(target))
    chain, draw = spacing(n_chains, settings.draws, stride, n_states)
    stops = np.unique([half, *(settings.warmup + draw + 1), length])

    @jax.jit
    def step(target: Target, state: State, key: Array, clock: Array) -> tuple[State, Array, Array]:
        one_sweep = compose(REGRESSION.blocks(target), target, sweep)
        state, info = one_sweep(fold_in(key, clock), state._replace(clock=clock))
        fit = getattr(info.blocks.get("labels"), "log_likelihood", 0.0)
        values = [state.common, (state.group * state.sizes).sum(1), state.unit[:, :n_units].sum(1)]
        row = jnp.concatenate([*values, jnp.stack([(state.sizes > 0).sum(), fit])])
        return state._replace(clock=None), row, info.overflow

    def visit(clock: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        states, rows, overflow = carry
        states, row, lacks = side_by_side(lambda own: step(target, *own, clock), (states, keys))
        index = jax.lax.div(clock, np.int32(thin))
        return states, jax.lax.dynamic_update_index_in_dim(rows, row, index, 1), overflow | lacks

    def leg(carry: tuple, ends: Values) -> tuple[tuple, State]:
        begin, end = ends * thin
        states, rows, overflow = one_kernel(lambda: jax.lax.fori_loop(begin, end, visit, carry))

        def restart(states: State) -> State:
            best = restarts(rows[:, :half, -1], rows[:, :half, -2], target)
            return jax.tree.map(lambda values: values[best], states)

        if n_chains > 1 and "labels" in target.structure.partition.moves:
            states = jax.lax.cond(ends[1] == half, restart, lambda states: states, states)
        return (states, rows, overflow), recorded(states)

    first = jax.vmap(lambda own: initial_state(target, own, capacity=capacity))(labels)
    edges = np.cumsum([len(target.data.common), len(target.data.grouped), len(target.data.unit)])
    too_few = jnp.maximum(labels.max(1) + 1, target.prior.n_named) > capacity
    start = first._replace(clock=None), jnp.zeros((n_chains, length, edges[-1] + 2)), too_few
    legs = np.stack([np.append(0, stops[:-1]), stops], axis=1).astype(np.int32)
    (_, rows, overflow), kept = jax.lax.scan(leg, _like(keys, start), legs)

    common, group, unit, rest = jnp.split(jnp.moveaxis(rows[:, settings.warmup :], 2, 0), edges)
    at = stops.searchsorted(settings.warmup + draw + 1)
    states = jax.tree.map(lambda values: values[at, chain], kept)
    states = states._replace(clock=(stops[at] * thin).astype(np.int32))
    coefficients = {"common": common, "group": group / n_units, "unit": unit / n_units}
    return Summaries(coefficients, rest[0], states, overflow.any(), is_sound(states).all())


def _like(keys: Array, carry: tuple) -> tuple:
    """The same values, batched wherever the keys are, so that `vmap` traces a loop only once."""
    always = keys[0, 0] == keys[0, 0]
    return jax.tree.map(lambda values: jnp.where(always, values, values), carry)
