"""Which family a model belongs to."""

from bgre_jax.families.base import Family
from bgre_jax.families.regression.family import Regression
from bgre_jax.families.smoothing.family import Smoothing
from bgre_jax.models.options import Model


def family_of(model: Model) -> Family:
    """The family that fits a model."""
    return Smoothing() if model.family == "smoothing" else Regression()
