"""Grouped fixed effects (Bonhomme and Manresa, 2015): least squares over partitions."""

from bgre_jax.estimation.gfe.estimates import Estimate, criteria, estimate
from bgre_jax.estimation.gfe.result import GroupedFixedEffects, gfe

__all__ = ["Estimate", "GroupedFixedEffects", "criteria", "estimate", "gfe"]
