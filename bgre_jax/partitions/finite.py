"""Partitions into named groups only: a finite mixture, and a grouping that is known."""

from dataclasses import dataclass

import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._compiled.tracing import Generator, as_array
from bgre_jax.core.blocks import AnyTarget
from bgre_jax.core.state import State
from bgre_jax.partitions.process import DirichletProcess
from bgre_jax.partitions.table import log_chances


@dataclass(frozen=True)
class Finite(DirichletProcess):
    """At most ``n_named`` groups, with flat Dirichlet weights."""

    can_grow = False
    names_groups = True
    moves = ("split_merge", "labels")
    spare_slots = 0

    def log_probability(self, state: State, target: AnyTarget) -> Array:
        """That of the partition, whichever slots its groups have."""
        n_named = target.prior.n_named
        namings = gammaln(n_named + 1.0) - gammaln(n_named - (state.sizes > 0).sum() + 1.0)
        return super().log_probability(state, target) + namings

    def start(self, target: AnyTarget, chain: int, n_groups: int, rng: Generator) -> int:
        """All the groups, or in every fourth chain half of them."""
        n_named = int(target.prior.n_named)
        return n_named if chain % 4 != 1 else (n_named + 1) // 2


@dataclass(frozen=True)
class Known(DirichletProcess):
    """The labels are given. The weights serve new units whose group is not."""

    can_grow = False
    names_groups = True
    moves = ()
    spare_slots = 0

    def log_label_prior(self, state: State, target: AnyTarget) -> Array:
        """For new units: what ``membership`` says of them, or else the weights."""
        if target.data.membership is None:
            return super().log_label_prior(state, target)
        return log_chances(state._replace(distrust=0.0), target)

    def start(self, target: AnyTarget, chain: int, n_groups: int, rng: Generator) -> np.ndarray:
        return as_array(target.data.known)
