"""The stored output of some chains."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from bgre_jax.models.state import UNIT_FIELDS, State
from bgre_jax.samplers.states import grow

THINNED_FIELDS = (*UNIT_FIELDS, "path")
"""The fields of `State` that a large panel stores for only some draws."""


class Draws(NamedTuple):
    """Draws of one posterior, as NumPy arrays whose first axes are (chain, draw).

    Attributes
    ----------
    states
        The `THINNED_FIELDS` hold only every `stride`-th draw, from the first.
    unit_means : (chain, draw, r)
        The mean over units of their own coefficients.
    stats
        The blocks' diagnostics.
    stride
    thin
        Sweeps from one draw to the next.
    crowded
        Whether there were more groups than memory allowed, so that the draws are not exact.
    """

    states: State
    unit_means: np.ndarray
    stats: dict[str, np.ndarray]
    stride: int = 1
    thin: int = 1
    crowded: bool = False

    @property
    def is_finite(self) -> bool:
        """Whether the sampler kept clear of overflow."""
        states = self.states
        return all(np.isfinite(x).all() for x in (states.common, states.group, states.variance))

    def complete(self) -> State:
        """The draws that have every field, by (chain, draw)."""
        fields = {k: v for k, v in self.states._asdict().items() if k not in THINNED_FIELDS}
        return self.states._replace(**jax.tree.map(lambda x: x[:, :: self.stride], fields))

    def spaced(self, most: int) -> State:
        """At most this many complete draws, evenly spaced over the chains, along one axis."""
        states = self.complete()
        n_chains, n_draws = states.clock.shape
        count = min(most, n_chains * n_draws)
        index = np.divmod(np.arange(count) * (n_chains * n_draws) // count, n_draws)
        return jax.tree.map(lambda values: values[index], states)


def join(parts: Sequence[Draws], axis: int) -> Draws:
    """Join draws along the chains (axis 0) or the draws (axis 1), whatever their capacities."""
    capacity = max(part.states.sizes.shape[-1] for part in parts)
    arrays = [(grow(part.states, capacity), part.unit_means, part.stats) for part in parts]
    states, unit_means, stats = jax.tree.map(lambda *values: np.concatenate(values, axis), *arrays)
    crowded = any(part.crowded for part in parts)
    return Draws(states, unit_means, stats, parts[0].stride, parts[0].thin, crowded)
