"""Which family a model belongs to."""

from bgre_jax.families.base import Family
from bgre_jax.families.cointegration.family import Cointegration
from bgre_jax.families.regression.family import Regression
from bgre_jax.families.smoothing.family import Smoothing
from bgre_jax.families.switching import SwitchingRegression
from bgre_jax.models.options import Model

FAMILIES: dict[str, Family] = {
    "regression": Regression(),
    "smoothing": Smoothing(),
    "cointegrated": Cointegration(),
}


def family_of(model: Model) -> Family:
    """The family that fits a model."""
    return SwitchingRegression() if model.switching else FAMILIES[model.family]
