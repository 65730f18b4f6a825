"""The options of the grouped dynamic linear model. This module imports without JAX."""

from collections.abc import Iterator

from bgre_jax.models.options import Model
from bgre_jax.models.registry import OUTCOME_OPTIONS, FamilyOptions


class DlmOptions(FamilyOptions):
    """The dynamic linear model infers the outcome's bounds, and fills in missing regressors."""

    implementation = "bgre_jax.families.dlm.family:Dlm"
    infers_bounds = fills_regressors = True

    def takes(self, option: str) -> bool:
        """Accept the options on the calendar and the kind of outcome, beside the usual ones."""
        own = "season", "holidays", "variational", *OUTCOME_OPTIONS
        return option in own or super().takes(option)

    def conflicts(self, model: Model) -> Iterator[str]:
        """Refuse a binary outcome."""
        if model.outcome == "binary":
            yield "The family 'dlm' cannot fit a binary outcome. Use a regression, or 'auto'."
