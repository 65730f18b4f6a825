"""The options of grouped error correction. This module imports without JAX."""

from collections.abc import Iterator

from bgre_jax.models.options import Model
from bgre_jax.models.registry import FamilyOptions


class CointegrationOptions(FamilyOptions):
    """The error-correction model takes only ``lags`` and the options on groups."""

    implementation = "bgre_jax.families.cointegration.family:Cointegration"

    def conflicts(self, model: Model) -> Iterator[str]:
        """Refuse a model without lags."""
        if not model.lags:
            yield "Error correction needs the last outcome. Use lags of at least 1."
