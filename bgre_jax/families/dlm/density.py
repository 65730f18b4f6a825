r"""The dynamic linear model's `Density`: the posterior that `sampler` draws from.

The filters and the variances stay at their estimates. A group's mean is :math:`m + L d_k`, where
:math:`L L' = B` and the ``deviations`` :math:`d_k` are independent normals with the sd ``spread``.
The model fixes that at 1, and a prior on it learns how far the groups differ. L is rotated so that
the mean unit's information about d is diagonal, which suits a sampler with a diagonal mass matrix.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from bgre_jax._runtime.random import Key
from bgre_jax.core.distributions import POSITIVE, Field, HalfNormal, Learned, Normal
from bgre_jax.core.state import State
from bgre_jax.families.base import Parameters
from bgre_jax.families.basic import BasicStructure, BasicTarget
from bgre_jax.families.dlm.sampler import DlmSampler
from bgre_jax.models.mixture import Density, expected_sizes


@dataclass(frozen=True)
class DlmDensity(Density):
    """A unit's log likelihood is known up to a constant, so only priors can be compared by it."""

    replicates = False

    def fields(self) -> dict[str, Field]:
        fixed = Learned(HalfNormal(1.0), np.array(False), np.ones(()))
        return {
            "spread": Field(fixed, 1.0, support=POSITIVE),
            "deviations": Field(
                lambda state, _: Normal(0.0, state.spread**2), 0.0, "row component"
            ),
            "means": Field(None, 0.0, "row component"),
        }

    def log_likelihoods(self, state: State, target: Any) -> Array:
        return DlmSampler().log_likelihoods(_with_means(state, target), target)

    def signal(self, name: str, variance: Array, state: State, target: Any) -> Array:
        return target.prior.own["information"][:, None] * expected_sizes(state, target)

    def features(self, target: Any) -> np.ndarray:
        """Each unit's deviations, were it in a group of its own."""
        own, data = target.prior.own, target.data
        scores = (data.outcome.T - data.information @ own["centre"]) @ own["root"]
        precisions = own["root"].T @ data.information @ own["root"] + np.eye(len(own["root"]))
        return np.linalg.solve(precisions, scores[..., None])[..., 0].T

    def starts(self, target: Any, n_components: int) -> list[np.ndarray]:
        """The variational groups, largest first, if there is room for them."""
        labels = target.data.first_labels[target.data.active]
        labels = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]
        return [labels] if labels.max() < n_components else super().starts(target, n_components)

    def complete(self, rng_key: Key, state: State, target: Any, held: Array | None) -> State:
        state = _with_means(super().complete(rng_key, state, target, held), target)
        return state._replace(spread=None, deviations=None)

    def adopt(self, draws: Any, design: Any) -> tuple[Any, Any, Any]:
        return BasicStructure(self.partition), design, draws

    def estimated_rows(self, parameters: Parameters) -> Collection[str]:
        return ["sigma", *(name for pair in parameters.delayed for name in pair)]


def _with_means(state: State, target: Any) -> State:
    own = target.prior.own
    return state._replace(means=own["centre"][:, None] + own["root"] @ state.deviations)


def density_target(target: Any, p: int) -> Any:
    """Convert the Gibbs sampler's target, whose first `p` coefficients are not padding."""
    data, own = target.data, target.prior.own
    data = data._replace(outcome=data.outcome[:p], information=data.information[:, :p, :p])
    values, vectors = np.linalg.eigh(own["precision"][:p, :p])
    root = vectors / np.sqrt(values)
    information, rotation = np.linalg.eigh(root.T @ data.information[data.active].mean(0) @ root)
    own = {"centre": own["centre"][:p], "root": root @ rotation, "information": information.clip(0)}
    structure: Any = DlmDensity(target.structure.partition)
    return BasicTarget(structure, data, target.prior._replace(own=own))
