"""An error-correction model as the driver sees it."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from bgre_jax._compiled.arrays import Values
from bgre_jax._compiled.programs import program
from bgre_jax.core.blocks import Block, every
from bgre_jax.core.laws import Field
from bgre_jax.core.partition import first_capacity, new_state, with_labels
from bgre_jax.core.state import State
from bgre_jax.families.cointegration import blocks
from bgre_jax.families.cointegration.target import CorrectionTarget
from bgre_jax.samplers.draws import Draws
from bgre_jax.samplers.sampler import Costs

_SPLIT_MERGE_PERIOD = 4
_FIRST_GROUPS = (4, 1, 8, 2)


@dataclass(frozen=True)
class CorrectionSampler:
    """See `Sampler`."""

    def blocks(self, target: CorrectionTarget) -> dict[str, Block]:
        partition = target.structure.partition
        moves = {"split_merge": every(_SPLIT_MERGE_PERIOD, blocks.split_or_merge)}
        found: dict[str, Block] = {
            **(moves if "split_merge" in partition.moves else {}),
            "groups": blocks.draw_groups,
            "group_and_waves": blocks.draw_group_and_waves,
            **({"unit_sds": blocks.draw_unit_sds} if target.structure.n_short else {}),
            **partition.blocks(),
            **({"labels": blocks.draw_labels} if "labels" in partition.moves else {}),
            "units": blocks.draw_units,
            "variance_law": blocks.draw_variance_law,
            "variances": blocks.draw_variances,
            "shocks": blocks.draw_shocks,
        }
        return found

    def starts(self, target: CorrectionTarget, seed: Sequence[int], n_chains: int) -> list[State]:
        """Random partitions, into a different number of groups in each chain."""
        rng, partition, active = (
            np.random.default_rng(seed),
            target.structure.partition,
            target.data.active,
        )
        partitions = []
        for chain in range(n_chains):
            labels = partition.start(target, chain, _FIRST_GROUPS[chain % 4], rng)
            labels = labels if np.ndim(labels) else rng.integers(labels, size=len(active))
            partitions.append(
                partition.admissible(np.where(active, labels, 0).astype(np.int32), target)
            )
        capacity = first_capacity(target, partitions)
        states = (first_state(target, labels, capacity=capacity) for labels in partitions)
        return [jax.tree.map(np.asarray, state) for state in states]

    def costs(self, target: CorrectionTarget) -> Costs:
        (width, n_rows, n_units), n_own = target.data.columns.shape, target.structure.n_short + 1
        per_unit = 8 * width * n_rows + (30 + 4 * n_own) * width**2
        return Costs(
            record=n_units * (2 + n_own),
            slot=max(4 * n_units, 2**16),
            seconds=2e-4 + 1e-9 * n_units * per_unit,
            seconds_per_slot=1e-9 * n_units * (30 + width**2 / 2),
            needs_kernel=True,
        )

    def hopeless(self, draws: Draws, target: CorrectionTarget) -> dict[int, int]:
        """None: splits and merges free a chain that starts badly."""
        return {}


def fields(target: CorrectionTarget) -> dict[str, Field]:
    """A state's fields, but for the partition's. `CorrectionPrior` has their priors."""
    data, n_short = target.data, target.structure.n_short
    n_rows = data.weight.sum(0)
    squares = (data.outcome**2).sum(0) - data.outcome.sum(0) ** 2 / n_rows.clip(1)
    return {
        "group": Field(None, np.zeros((len(data.columns), 1)), "column slot"),
        "is_related": Field(None, False, "slot"),
        "spread": Field(None, 0.3, "slot"),
        "unit": Field(None, np.zeros((n_short + 1, 1)), "column unit"),
        "unit_sd": Field(None, np.full(n_short, 0.1), "column"),
        "variance": Field(None, (squares + 0.1) / (n_rows + 0.1), "unit"),
        "variance_shape": Field(None, 2.0),
        "variance_scale": Field(None, 0.5),
        "shocks": Field(None, 0.0, "row"),
        "shock_sd": Field(None, 0.1),
    }


@program(static=["capacity"])
def first_state(target: CorrectionTarget, labels: Values, *, capacity: int) -> State:
    """A state with these labels, from which a sweep can start."""
    return with_labels(new_state(target, fields(target), capacity), labels, target)
