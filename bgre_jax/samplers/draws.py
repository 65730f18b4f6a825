"""The stored output of some chains."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.tracing import namespace
from bgre_jax.core.state import State, grow


def large_fields(state: State) -> dict[str, Values]:
    """The fields that grow with the panel, which a large one stores for only some draws."""
    return state.along("unit") | state.along("row", "slot")


def is_sound(state: State) -> np.ndarray:
    """Whether the groups' parameters are finite, for each of a batch of states."""
    groups = (values for name, values in state.along("slot").items() if not name.startswith("log_"))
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
    crowded
        Whether there were more groups than memory allowed, so that the draws are not exact.
    foreign
        Whether another sampler made them, perhaps under another prior.
    """

    states: State
    unit_means: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    stride: int = 1
    thin: int = 1
    crowded: bool = False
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
    crowded = any(part.crowded for part in parts)
    return Draws(states, unit_means, stats, parts[0].stride, parts[0].thin, crowded)
