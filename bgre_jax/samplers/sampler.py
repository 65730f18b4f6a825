"""What the driver needs of a family, the blackjax algorithm of its blocks, and the draws that come back."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values, materialize
from bgre_jax._runtime.random import Key, split
from bgre_jax._runtime.tracing import namespace
from bgre_jax.core.state import AnyTarget, Block, State, grow, run_block
from bgre_jax.errors import InputError

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

# --------------------------------------------------------------------------------------------------
# The stored output of some chains.


def large_fields(state: State) -> dict[str, Values]:
    """The fields that grow with the panel, which a large one stores for only some draws."""
    return state.along("unit") | state.along("row", "component")


def is_sound(state: State) -> np.ndarray:
    """Whether the groups' parameters are finite, for each of a batch of states."""
    groups = (
        values for name, values in state.along("component").items() if not name.startswith("log_")
    )
    xp = namespace(state)
    return xp.array([xp.isfinite(one).reshape(len(one), -1).all(1) for one in groups]).all(0)


def spacing(n_chains: int, n_draws: int, stride: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The chain and draw of at most this many draws, evenly spaced over every `stride`-th."""
    n_complete = -(-n_draws // stride)
    count = min(most, n_chains * n_complete)
    chain, draw = np.divmod(np.arange(count) * (n_chains * n_complete) // count, n_complete)
    return chain, draw * stride


class Draws(NamedTuple):
    """Draws of one posterior, as NumPy arrays whose first axes are (chain, draw).

    Attributes
    ----------
    states
        The `large_fields` hold only every `stride`-th draw, from the first.
    unit_means
        The mean over the units of each field with columns by unit, in every draw.
    stats
        The blocks' diagnostics.
    stride
    thin
        Sweeps from one draw to the next.
    overflowed
        Whether there were more groups than memory allowed, so that the draws are not exact.
    foreign
        Whether another sampler made them, perhaps under another prior.
    """

    states: State
    unit_means: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    stride: int = 1
    thin: int = 1
    overflowed: bool = False
    foreign: bool = False

    @property
    def is_finite(self) -> bool:
        """Whether the sampler kept clear of overflow."""
        return bool(is_sound(self.states).all())

    def complete(self) -> State:
        """The draws that have every field, by (chain, draw)."""
        large = large_fields(self.states)
        fields = {name: one for name, one in self.states.along().items() if name not in large}
        return self.states._replace(**jax.tree.map(lambda x: x[:, :: self.stride], fields))

    def spacing(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The chain and draw of at most this many complete draws, evenly spaced over the chains."""
        n_chains, n_draws = self.states.clock.shape
        return spacing(n_chains, n_draws, self.stride, most)

    def spaced(self, most: int) -> State:
        """The complete draws of that `spacing`, along one axis."""
        chain, draw = self.spacing(most)
        return jax.tree.map(lambda values: values[chain, draw // self.stride], self.complete())


def join(parts: Sequence[Draws], axis: int) -> Draws:
    """Join draws along the chains (axis 0) or the draws (axis 1), whatever their capacities."""
    capacity = max(part.states.sizes.shape[-1] for part in parts)
    arrays = [(grow(part.states, capacity), part.unit_means, part.stats) for part in parts]
    states, unit_means, stats = jax.tree.map(lambda *values: np.concatenate(values, axis), *arrays)
    overflowed = any(part.overflowed for part in parts)
    return Draws(states, unit_means, stats, parts[0].stride, parts[0].thin, overflowed)


# --------------------------------------------------------------------------------------------------
# What the driver needs of a family, and the blackjax algorithm that its blocks compose.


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
    component
        The numbers that a sweep needs for each component.
    seconds, seconds_per_component
        Of a sweep on one core.
    needs_kernel
        Whether even a large panel's sweeps are best compiled into one function.
    """

    record: int
    component: int
    seconds: float
    seconds_per_component: float
    needs_kernel: bool = False

    def sweep_seconds(self, capacity: int) -> float:
        """The time of a sweep with this many components."""
        return self.seconds + self.seconds_per_component * capacity


class Sampler(Protocol):
    """How a family's posterior is sampled: a frozen dataclass, since it keys compiled programs."""

    def blocks(self, target: Any) -> dict[str, Block]:
        """The blocks of a sweep, in order."""

    def starts(self, target: Any, seed: Sequence[int], n_chains: int) -> list[State]:
        """Each chain's first state, as NumPy arrays of one capacity."""

    def costs(self, target: Any) -> Costs:
        """What a chain needs."""

    def stuck(self, draws: Draws, target: Any) -> dict[int, int]:
        """Halfway through the warm-up: the chains to restart, each with a chain to start from."""


class SweepInfo(NamedTuple):
    """What a sweep reports.

    Attributes
    ----------
    overflow : ()
        The components were too few, so the sweep was not exact. Discard it, `grow` the state that it
        started from, and repeat it with the same key.
    blocks : dict
        The diagnostics of each block that gives any, by name.
    """

    overflow: Array
    blocks: dict[str, Any]


def compose(
    usual: Mapping[str, Block],
    target: AnyTarget,
    sweep: Sweep | None = None,
    init: Callable[..., State] = lambda position, rng_key=None: position,
) -> "SamplingAlgorithm":
    """The blackjax algorithm whose step runs the `usual` blocks, or those that `sweep` makes of them.

    Every fit, study and `gibbs` advances its chains by this step.
    """
    from blackjax.base import SamplingAlgorithm

    blocks = usual if sweep is None else sweep(dict(usual))
    if not isinstance(blocks, Mapping) or not all(map(callable, blocks.values())):
        raise InputError(
            "sweep must return a dict from names to blocks, as in "
            "sweep=lambda blocks: blocks | {'mine': my_block}."
        )

    def step(rng_key: Key, state: State) -> tuple[State, SweepInfo]:
        keys, infos = split(rng_key, len(blocks)), {}
        arrays = jax.tree.map(jnp.asarray, target)
        # Traced starting labels may need more components than there are.
        overflow = state.sizes.sum() != arrays.data.active.sum()
        overflow |= arrays.prior.n_named > len(state.sizes)
        for key, (name, block) in zip(keys, blocks.items(), strict=True):
            with jax.named_scope(name):
                changed, info = run_block(block, key, state, arrays)
            state = state._replace(**materialize(changed))
            if info is not None:
                infos[name] = info
        for info in infos.values():
            overflow |= getattr(info, "overflow", False)
        return state._replace(clock=state.clock + 1), SweepInfo(overflow, infos)

    return SamplingAlgorithm(init, step)
