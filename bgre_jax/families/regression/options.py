"""The options of the regression, and those that conflict. This module imports without JAX."""

from collections.abc import Collection, Iterator
from typing import Any

from bgre_jax.models.options import Model
from bgre_jax.models.prior import can_use_first_outcome
from bgre_jax.models.registry import OUTCOME_OPTIONS, FamilyOptions, imported

_OWN_OPTIONS = (
    *("effects", "variance", "ar", "slopes", "unit_effects", "initial", "period_effects", "errors"),
    *("history", "volatility", "season", "membership_by", "unit_means", "parts", "switching"),
    "controls",
)
_WITHOUT_SWITCHING = ("effects", "unit_effects", "membership", "links", "sampler")


class RegressionOptions(FamilyOptions):
    """The regression lists its options, so that it cannot accept one that it would ignore."""

    implementation = "bgre_jax.families.regression.family:Regression"

    def takes(self, option: str) -> bool:
        """Accept its own options and those on the kind of outcome, beside the usual ones."""
        return option in (*_OWN_OPTIONS, *OUTCOME_OPTIONS) or super().takes(option)

    def conflicts(self, model: Model) -> Iterator[str]:
        """Refuse terms that are not identified together, or that the sampler cannot combine."""
        if model.switching:
            yield from _switching_conflicts(model)
        yield from _effect_conflicts(model)
        yield from _outcome_conflicts(model)
        if model.lags == 0:
            for name in ("initial", "history", "volatility", "season"):
                if getattr(model, name):
                    yield f"{name} uses the outcome's past, so it needs lags of at least 1."
            if model.ar == "group":
                yield "ar='group' has nothing to group with lags=0. Use ar='common' or add a lag."

    def prior_fields(self, model: Model, *, has_regressors: bool) -> Collection[str]:
        """The fields of `Prior` that apply to this model's terms."""
        is_used = {
            **dict.fromkeys(("variance", "variance_floor"), model.outcome != "binary"),
            **dict.fromkeys(("rho", "stationary"), model.lags > 0),
            "slopes": has_regressors,
            "effects": model.unit_effects != "flat" or model.effects == "varying",
            "first_outcome": can_use_first_outcome(model),
        }
        return [name for name in is_used if is_used[name]]

    def family(self, model: Model) -> Any:
        """Choose the subclass for switching, which has its own forecasts and fitted rows."""
        if model.switching:
            return imported("bgre_jax.families.regression.switching:SwitchingRegression")()
        return super().family(model)


def _switching_conflicts(model: Model) -> Iterator[str]:
    if model.partition not in ("dp", "finite", "table"):
        yield "switching needs groups='dp', or a number of groups. Drop one of them."
    for name in model.changed():
        if name in _WITHOUT_SWITCHING:
            yield f"switching needs {name}={getattr(type(model), name)!r}. Drop one of them."
    if "unit" in (model.slopes, model.variance):
        yield "With switching, nothing is a unit's own. Use 'group' in place of 'unit'."


def _effect_conflicts(model: Model) -> Iterator[str]:
    if model.controls and (model.unit_effects, model.effects) != ("normal", "constant"):
        yield "controls needs unit_effects='normal' and effects='constant'. Start from 'two-way'."
    if model.controls and (model.initial or model.unit_means):
        yield "controls has the terms of initial and unit_means already. Drop those."
    if model.period_effects and model.effects != "constant":
        yield (
            f"period_effects cannot be told from effects={model.effects!r}, which already vary "
            "by period. Drop period_effects, or use effects='constant'."
        )
    if model.unit_effects == "flat":
        for name in ("initial", "unit_means"):
            if getattr(model, name):
                yield f"unit_effects='flat' absorbs {name}. Use unit_effects='normal'."
        scopes = (model.variance, model.ar, model.slopes)
        only_intercepts = model.effects == "constant" and not {"group"} & set(scopes)
        if only_intercepts and model.variance == "common" and model.partition != "none":
            yield (
                "unit_effects='flat' absorbs constant group effects, and nothing else is "
                "grouped. Use groups='none', unit_effects='normal' or variance='group'."
            )


def _outcome_conflicts(model: Model) -> Iterator[str]:
    if model.outcome != "continuous":
        if model.errors != "normal":
            yield f"outcome={model.outcome!r} needs errors='normal'. Groups give heavier tails."
        if model.unit_effects == "flat":
            yield (
                "A flat effect has no posterior in a unit that stays at a bound. With "
                f"outcome={model.outcome!r}, use unit_effects='normal'."
            )
    if model.outcome == "binary" and (model.volatility or model.variance == "unit"):
        yield "A binary outcome's errors have sd 1. Drop volatility and variance='unit'."
