"""What the driver needs of a family, and the blackjax algorithm that its blocks compose."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import materialize
from bgre_jax._runtime.random import Key, split
from bgre_jax.core.blocks import AnyTarget, Block, run_block
from bgre_jax.core.state import State
from bgre_jax.errors import InputError
from bgre_jax.samplers.draws import Draws

Sweep = Callable[[dict[str, Block]], Mapping[str, Block]]
"""A function from a model's blocks, in order, to the blocks to run."""


def check_sweep(sweep: object) -> None:
    """Refuse what is neither None nor a function."""
    if sweep is not None and not callable(sweep):
        raise InputError("sweep must be a function from a dict of named blocks to another.")


class Costs(NamedTuple):
    """A chain's rough needs. They come from shapes, so that plans are reproducible.

    Attributes
    ----------
    record
        The numbers in a state that grow with the panel.
    slot
        The numbers that a sweep needs for each slot.
    seconds, seconds_per_slot
        Of a sweep on one core.
    needs_kernel
        Whether even a large panel's sweeps are best compiled into one function.
    """

    record: int
    slot: int
    seconds: float
    seconds_per_slot: float
    needs_kernel: bool = False

    def sweep_seconds(self, capacity: int) -> float:
        """The time of a sweep with this many slots."""
        return self.seconds + self.seconds_per_slot * capacity


class Sampler(Protocol):
    """How a family's posterior is sampled: a frozen dataclass, since it keys compiled programs."""

    def blocks(self, target: Any) -> dict[str, Block]:
        """The blocks of a sweep, in order."""

    def starts(self, target: Any, seed: Sequence[int], n_chains: int) -> list[State]:
        """Each chain's first state, as NumPy arrays of one capacity."""

    def costs(self, target: Any) -> Costs:
        """What a chain needs."""

    def hopeless(self, draws: Draws, target: Any) -> dict[int, int]:
        """Halfway through the warm-up: the chains to restart, each with a chain to start from."""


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


def compose(
    usual: Mapping[str, Block], target: AnyTarget, sweep: Sweep | None
) -> Callable[[Key, State], tuple[State, SweepInfo]]:
    """One step of the blocks that `sweep` makes of the usual ones."""
    blocks = usual if sweep is None else sweep(dict(usual))
    if not isinstance(blocks, Mapping) or not all(map(callable, blocks.values())):
        raise InputError(
            "sweep must return a dict from names to blocks, as in "
            "sweep=lambda blocks: blocks | {'mine': my_block}."
        )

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

    return step
