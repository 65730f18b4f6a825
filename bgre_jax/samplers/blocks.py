"""What a block is, how one is called, and how one is made occasional."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import batch_max
from bgre_jax._compiled.random import Key, jax_key
from bgre_jax.models.state import State, Target


class Block(Protocol):
    """A pure function that leaves the posterior invariant.

    It returns the new state, alone or with a `NamedTuple` of diagnostics. Scalar diagnostics are
    stored with the draws. One named ``overflow`` makes the driver add slots and replay.
    """

    def __call__(self, rng_key: Array, state: State, target: Target, /) -> Any:
        """Update the state."""


def run_block(
    block: Block, rng_key: Key, state: State, target: Target
) -> tuple[dict[str, Array], Any]:
    """The fields that a block changes, and its diagnostics or None."""
    # The package's own blocks take its cheap keys. Any other is given a JAX key.
    is_ours = getattr(block, "__module__", "").startswith(f"{__package__}.")
    key: Any = rng_key if is_ours else jax_key(rng_key)
    result = block(key, state, target)
    after, info = (result, None) if isinstance(result, State) else result
    fields = zip(State._fields, state, after, strict=True)
    return {name: new for name, old, new in fields if new is not old}, info


def every(period: int, block: Block) -> Block:
    """A block that runs only in every `period`-th sweep. In the others its diagnostics are 0."""
    return when(lambda clock: (clock + 1) % period == 0, block)


def when(schedule: Callable[[Array], Array], block: Block) -> Block:
    """A block that runs only where `schedule` is true of the number of sweeps made so far."""

    def occasional(rng_key: Array, state: State, target: Target) -> tuple[State, Any]:
        run = jax.jit(lambda: run_block(block, rng_key, state, target))
        changed, info = jax.eval_shape(run)
        skipped = (
            {name: getattr(state, name) for name in changed},
            jax.tree.map(jnp.zeros_like, info),
        )
        is_due = schedule(state.clock)

        def run_if_due() -> Any:
            return jax.tree.map(lambda new, old: jnp.where(is_due, new, old), run(), skipped)

        # Under `vmap`, a `cond` on each chain's own flag would always run both branches.
        changed, info = jax.lax.cond(batch_max(is_due), run_if_due, lambda: skipped)
        return state._replace(**changed), info

    return occasional
