"""Priors on partitions of the units. ``Model(groups=...)`` takes one that learns their number.

Start with `process`, the Dirichlet process and its default label step. `ordered` has the paper's
stick-breaking slice sampler for the same prior. `pitman_yor`, `mixture` and `table` vary the prior,
and `dependent` adds pairwise links or hidden Markov switching to it.
"""

from bgre_jax.core.partition import PartitionPrior
from bgre_jax.partitions.mixture import MixtureOfFiniteMixtures
from bgre_jax.partitions.pitman_yor import PitmanYor
from bgre_jax.partitions.process import DirichletProcess

__all__ = ["DirichletProcess", "MixtureOfFiniteMixtures", "PartitionPrior", "PitmanYor"]
