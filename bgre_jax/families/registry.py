"""Look up a model's family among those that `bgre_jax.models.registry` lists."""

from bgre_jax.families.base import Family
from bgre_jax.models.options import Model


def family_of(model: Model) -> Family:
    """The family that fits a model."""
    return model.family_options.family(model)
