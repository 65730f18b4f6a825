"""The regression as the driver sees it."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from bgre_jax.core.blocks import Block
from bgre_jax.core.part import having
from bgre_jax.core.partition import first_capacity
from bgre_jax.core.state import State
from bgre_jax.core.target import Target, initial_state
from bgre_jax.samplers import pilot
from bgre_jax.samplers.draws import Draws
from bgre_jax.samplers.driver import Settings, sample
from bgre_jax.samplers.sampler import Costs
from bgre_jax.samplers.starts import hopeless_chains, starting_labels
from bgre_jax.samplers.sweep import default_blocks

_PILOT_THIN = 4


@dataclass(frozen=True)
class RegressionSampler:
    """See `Sampler`."""

    def blocks(self, target: Target) -> dict[str, Block]:
        return default_blocks(target)

    def starts(self, target: Target, seed: Sequence[int], n_chains: int) -> list[State]:
        return self.states(target, self._partitions(target, seed, n_chains))

    def states(self, target: Target, partitions: Sequence[np.ndarray]) -> list[State]:
        """What `starts` gives, for chains that start from these labels."""
        partitions = [target.structure.partition.admissible(one, target) for one in partitions]
        capacity = first_capacity(target, partitions)
        states = (initial_state(target, labels, capacity=capacity) for labels in partitions)
        return [jax.tree.map(np.asarray, state) for state in states]

    def costs(self, target: Target) -> Costs:
        data, parts = target.data, target.structure.parts
        (n_rows, n_units), n_own = data.outcome.shape, len(data.unit)
        width = len(data.common) + len(data.grouped) + n_own + 1
        per_row = 4 * width + width**2 / 8 + sum(part.cost[1] for part in parts)
        return Costs(
            record=n_units * (1 + n_own) + 32 * n_rows * len(having(parts, "path_prior")),
            slot=max(n_units * (1 + n_rows * n_own), 2**16),
            seconds=3e-5 + sum(part.cost[0] for part in parts) + 1e-9 * n_units * n_rows * per_row,
            seconds_per_slot=1e-9 * n_units * (4 + n_rows * (1 + 3 * n_own**2) / 2),
        )

    def hopeless(self, draws: Draws, target: Target) -> dict[int, int]:
        if (fit := draws.stats.get("labels_log_likelihood")) is None:
            return {}
        return hopeless_chains(fit, np.count_nonzero(draws.states.sizes, -1), target)

    def _partitions(self, target: Target, seed: Sequence[int], n_chains: int) -> list[np.ndarray]:
        """Each chain's first partition. A large panel's come from chains on a sample of it."""
        rng = np.random.default_rng(seed)
        if (units := pilot.pilot_units(target, rng)) is None:
            return [starting_labels(target, chain, rng) for chain in range(n_chains)]
        settings = Settings(n_chains, draws=250, warmup=250, thin=_PILOT_THIN)
        states = sample(self, [pilot.of_units(target, units)], [seed], settings)[0].states
        # Small groups form again by themselves, so each chain hands on its draw with the fewest.
        fewest = np.count_nonzero(states.sizes, -1).argmin(1)
        simplest = np.asarray(states.labels)[np.arange(n_chains), fewest]
        return [pilot.extend_labels(target, units, one, rng) for one in simplest]


REGRESSION = RegressionSampler()
