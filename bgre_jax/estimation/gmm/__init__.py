"""Difference GMM (Arellano and Bond, 1991), in NumPy."""

from bgre_jax.estimation.gmm.estimates import Estimate, Test, estimate
from bgre_jax.estimation.gmm.result import ArellanoBond, gmm

__all__ = ["ArellanoBond", "Estimate", "Test", "estimate", "gmm"]
