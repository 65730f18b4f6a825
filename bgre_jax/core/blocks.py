"""What a block is, how one is called, and how one is made occasional."""

import weakref
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import Values, batch_max
from bgre_jax._runtime.random import Key, jax_key
from bgre_jax.core.state import State

Function = TypeVar("Function", bound=Callable[..., Any])

_TAKE_STREAMS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class AnyTarget(Protocol):
    """Any family's posterior: a `NamedTuple` of static choices and of two trees of arrays."""

    @property
    def structure(self) -> Any:
        """What changes a compiled program, including the ``partition``."""

    @property
    def data(self) -> Any:
        """The panel, including an (R, N) ``outcome`` and the (N,) ``active`` units."""

    @property
    def prior(self) -> Any:
        """The prior's numbers."""


class Block(Protocol):
    """A pure function that leaves the posterior invariant.

    It returns the new state, alone or with a `NamedTuple` of diagnostics. Scalar diagnostics are
    stored with the draws. One named ``overflow`` makes the driver add slots and replay.
    """

    def __call__(self, rng_key: Array, state: State, target: Any, /) -> Any:
        """Update the state."""


def takes_streams(block: Function) -> Function:
    """Declare that a block can take the package's cheap keys. Any other is given a JAX key.

    This holds for the very function, and not for one that wraps it or copies its attributes.
    """
    _TAKE_STREAMS[id(block)] = block
    return block


def run_block(
    block: Block, rng_key: Key, state: State, target: AnyTarget
) -> tuple[dict[str, Values], Any]:
    """The fields that a block changes, and its diagnostics or None."""
    key: Any = rng_key if id(block) in _TAKE_STREAMS else jax_key(rng_key)
    result = block(key, state, target)
    after, info = (result, None) if isinstance(result, State) else result
    old = state._asdict()
    return {name: new for name, new in after._asdict().items() if new is not old[name]}, info


def every(period: int, block: Block) -> Block:
    """A block that runs only in every `period`-th sweep. In the others its diagnostics are 0."""
    return when(lambda clock: (clock + 1) % period == 0, block)


def when(schedule: Callable[[Values], Values], block: Block) -> Block:
    """A block that runs only where `schedule` is true of the number of sweeps made so far."""

    @takes_streams
    def occasional(rng_key: Key, state: State, target: AnyTarget) -> tuple[State, Any]:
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
