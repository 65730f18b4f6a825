"""Runs the sweep on a batch of chains. One compiled program serves each structure.

Blocks are switched off, or broken on purpose, by traced flags, so those variants compile nothing.
"""

import jax
import jax.numpy as jnp
import numpy as np

from bgre_jax._runtime.programs import LIGHT_COMPILATION, precision, program
from bgre_jax.core.state import State
from bgre_jax.samplers import default_blocks, gibbs
from tests.samplers.generative import Case

BATCH = 512

quickly_compiled = program(cpu_options=LIGHT_COMPILATION)

FOUR_MODELS = {
    "ti-homo": Case(variance="common"),
    "ti-hetero": Case(),
    "tv-homo": Case(path="independent", variance="common"),
    "tv-hetero": Case(path="independent"),
}
ORDERED = Case(ordered=True)
FINITE = Case(partition="finite", path="random-walk")
TABLED = Case(partition="table")
PITMAN_YOR, MIXTURE = Case(partition="pitman-yor"), Case(partition="mfm")
STATIONARY = Case(stationary=True)
INFORMED = Case(traits=True, unit=1)

MOVES = ("split_merge", "divide_fuse", "labels")
"""The blocks that change a Dirichlet process's partition."""

FAULTS = {
    "split_merge": ("concentration", 1.5),
    "divide_fuse": ("concentration", 1.5),
    "coefficients": ("variance", 1.3),
    "variances": ("variance_scale", 1.3),
    "labels": ("log_weights", 0.7),
}
"""A broken block reads one field of the state multiplied by a number."""


def _switched(name, block, off, broken):
    def run(rng_key, state, target):
        seen = state
        if name in FAULTS:
            field, factor = FAULTS[name]
            seen = state._replace(**{field: getattr(state, field) * jnp.where(broken, factor, 1.0)})
        result = block(rng_key, seen, target)
        moved, info = (result, None) if isinstance(result, State) else result
        if name in FAULTS:
            moved = moved._replace(**{field: getattr(state, field)})
        kept = jax.tree.map(lambda a, b: a if a is b else jnp.where(off, a, b), state, moved)
        return kept, info

    return run


@quickly_compiled
def _step(targets, states, keys, off, broken):
    def sweep(blocks):
        return {
            name: _switched(name, block, off[name], broken[name]) for name, block in blocks.items()
        }

    def step(target, state, key):
        state, info = gibbs(target, sweep).step(key, state)
        return state, info.overflow

    return jax.vmap(step)(targets, states, keys)


def block_names(targets):
    return list(default_blocks(jax.tree.map(lambda leaf: leaf[0], targets)))


def other_moves(case, move):
    """The `MOVES` to switch off, so that nothing repairs what `move` does wrong."""
    has_fusion = "divide_fuse" in case.structure.partition.moves and case.path is None
    return [name for name in MOVES if name != move and (has_fusion or name != "divide_fuse")]


def sweeps(targets, states, count, rng, *, off=(), broken=()):
    """Yield a `BATCH` of states and their overflow flags after each of `count` sweeps.

    The clock is held at -1, so that occasional blocks run in every sweep.
    """
    names = block_names(targets)
    assert {*off, *broken} <= {*names}
    flags = [{name: np.bool_(name in chosen) for name in names} for chosen in (off, broken)]
    with precision():
        targets = jax.device_put(targets)
    for _ in range(count):
        keys = rng.integers(2**32, size=(BATCH, 2), dtype=np.uint32)
        states = states._replace(clock=np.full(BATCH, -1, np.int32))
        with precision():
            states, overflow = jax.tree.map(np.asarray, _step(targets, states, keys, *flags))
        yield states, overflow
