"""The interface between a family of models and the driver that runs its chains.

A family supplies a `Sampler`: its blocks, starting states and costs. `compose` joins the blocks
into a blackjax algorithm, and the driver returns the chains' output as `Draws`.
"""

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


def large_fields(state: State) -> dict[str, Values]:
    """The fields that grow with the panel. A large panel stores them for only some draws."""
    return state.along("unit") | state.along("row", "component")


def is_sound(state: State) -> np.ndarray:
    """Whether the groups' parameters are all finite, for each of a batch of states."""
    groups = (
        values for name, values in state.along("component").items() if not name.startswith("log_")
    )
    xp = namespace(state)
    return xp.array([xp.isfinite(one).reshape(len(one), -1).all(1) for one in groups]).all(0)


def spacing(n_chains: int, n_draws: int, stride: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The chain and draw indices of up to `most` draws, spread evenly over every `stride`-th."""
    n_complete = -(-n_draws // stride)
    count = min(most, n_chains * n_complete)
    chain, draw = np.divmod(np.arange(count) * (n_chains * n_complete) // count, n_complete)
    return chain, draw * stride


class Draws(NamedTuple):
    """Draws of one posterior, as NumPy arrays whose first axes are (chain, draw)."""

    states: State
    """The sampled states. Their `large_fields` hold only every `stride`-th draw, from the first."""
    unit_means: dict[str, np.ndarray]
    """For each field of coefficients by unit, its mean over the units in every draw."""
    stats: dict[str, np.ndarray]
    """The blocks' scalar diagnostics."""
    stride: int = 1
    """The draws from one complete draw to the next."""
    thin: int = 1
    """The sweeps from one draw to the next."""
    overflowed: bool = False
    """Whether a sweep needed more components than memory allowed, so the draws are not exact."""
    foreign: bool = False
    """Whether another sampler made the draws, perhaps under another prior."""
    own: dict[str, np.ndarray] | None = None
    """That sampler's draws of what the states lack, such as a user's own parameters."""

    @property
    def is_finite(self) -> bool:
        """Whether the groups' parameters are finite in every draw."""
        return bool(is_sound(self.states).all())

    def complete(self) -> State:
        """The draws that have every field, by (chain, draw)."""
        large = large_fields(self.states)
        fields = {name: one for name, one in self.states.along().items() if name not in large}
        return self.states._replace(**jax.tree.map(lambda x: x[:, :: self.stride], fields))

    def spacing(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The chain and draw indices of up to `most` complete draws, evenly spaced."""
        n_chains, n_draws = self.states.clock.shape
        return spacing(n_chains, n_draws, self.stride, most)

    def spaced(self, most: int) -> State:
        """Up to `most` complete draws, evenly spaced over the chains, along one axis."""
        chain, draw = self.spacing(most)
        return jax.tree.map(lambda values: values[chain, draw // self.stride], self.complete())


def join(parts: Sequence[Draws], axis: int) -> Draws:
    """Join draws along the chains (axis 0) or the draws (axis 1), whatever their capacities."""
    capacity = max(part.states.sizes.shape[-1] for part in parts)
    arrays = [(grow(part.states, capacity), part.unit_means, part.stats) for part in parts]
    states, unit_means, stats = jax.tree.map(lambda *values: np.concatenate(values, axis), *arrays)
    overflowed = any(part.overflowed for part in parts)
    return Draws(states, unit_means, stats, parts[0].stride, parts[0].thin, overflowed)


Sweep = Callable[[dict[str, Block]], Mapping[str, Block]]
"""A function from a model's blocks, in order, to the blocks to run."""


def check_sweep(sweep: object) -> None:
    """Refuse a `sweep` argument that is neither None nor a function."""
    if sweep is not None and not callable(sweep):
        raise InputError("sweep must be a function from a dict of named blocks to another.")


class Costs(NamedTuple):
    """A chain's approximate memory and time, computed from shapes so that runs are reproducible."""

    record: int
    """The number of values in a state's `large_fields`."""
    component: int
    """The number of values that a sweep holds in memory for each component."""
    seconds: float
    """The fixed part of a sweep's time on one core."""
    seconds_per_component: float
    """The time that each component adds."""
    needs_kernel: bool = False
    """Whether to compile the loop of sweeps into one CPU function even for a large panel."""

    def sweep_seconds(self, capacity: int) -> float:
        """The time of a sweep with this many components."""
        return self.seconds + self.seconds_per_component * capacity


class Sampler(Protocol):
    """How a family's posterior is sampled. It must be hashable, as it keys compiled programs."""

    def blocks(self, target: Any) -> dict[str, Block]:
        """The blocks of a sweep, in order."""

    def starts(self, target: Any, seed: Sequence[int], n_chains: int) -> list[State]:
        """Each chain's first state, as NumPy arrays of one capacity."""

    def costs(self, target: Any) -> Costs:
        """A chain's approximate memory and time."""

    def stuck(self, draws: Draws, target: Any) -> dict[int, int]:
        """Map each chain that is stuck halfway through the warm-up to a chain to restart from."""


class SweepInfo(NamedTuple):
    """The diagnostics that a step of `gibbs` returns beside the state.

    Attributes
    ----------
    overflow : ()
        Whether the sweep needed more components than the state has, and so was not exact. If so,
        discard it, `grow` the state that it started from, and repeat it with the same key.
    blocks : dict
        The diagnostics of each block that returns any, by the block's name.

    Examples
    --------
    >>> with jax.enable_x64(True):
    ...     algorithm = bg.samplers.gibbs(setup.target, lambda old: {"weights": old["weights"]})
    ...     state, info = jax.jit(algorithm.step)(jax.random.key(0), algorithm.init(np.zeros(11)))
    >>> bool(info.overflow), list(info.blocks)
    (False, ['weights'])
    """

    overflow: Array
    blocks: dict[str, Any]


def compose(
    defaults: Mapping[str, Block],
    target: AnyTarget,
    sweep: Sweep | None = None,
    init: Callable[..., State] = lambda position, rng_key=None: position,
) -> "SamplingAlgorithm":
    """Compose blocks into a blackjax algorithm, whose step runs each with a key of its own.

    The blocks are the `defaults`, or what `sweep` makes of them. Every fit, study and `gibbs`
    advances its chains by this step.
    """
    from blackjax.base import SamplingAlgorithm

    blocks = defaults if sweep is None else sweep(dict(defaults))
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
            try:
                with jax.named_scope(name):
                    changed, info = run_block(block, key, state, arrays)
            except AttributeError as error:
                if block is defaults.get(name):
                    raise
                raise InputError(
                    f"The block {name!r} does not suit this model: {str(error).rstrip('.')}. The "
                    f"blocks of bg.samplers are the regression's. This model's blocks are "
                    f"{', '.join(defaults)}, and its state has {', '.join(state)}."
                ) from error
            state = state._replace(**materialize(changed))
            if info is not None:
                infos[name] = info
        for info in infos.values():
            overflow |= getattr(info, "overflow", False)
        return state._replace(clock=state.clock + 1), SweepInfo(overflow, infos)

    return SamplingAlgorithm(init, step)
