"""The options of grouped exponential smoothing. This module imports without JAX."""

from collections.abc import Iterator

from bgre_jax.models.options import Model
from bgre_jax.models.registry import OUTCOME_OPTIONS, FamilyOptions


class SmoothingOptions(FamilyOptions):
    """Exponential smoothing infers the outcome's bounds, and is the fallback of ``auto``."""

    implementation = "bgre_jax.families.smoothing.family:Smoothing"
    infers_bounds = is_fallback = True

    def takes(self, option: str) -> bool:
        """Accept ``season`` and the options on the kind of outcome, beside the usual ones."""
        return option in ("season", *OUTCOME_OPTIONS) or super().takes(option)

    def conflicts(self, model: Model) -> Iterator[str]:
        """Refuse a binary outcome."""
        if model.outcome == "binary":
            yield "Smoothing cannot fit a binary outcome. Use a regression, or 'auto'."
