"""The options of a model that cannot go together."""

from collections.abc import Iterator
from typing import Any

_WITHOUT_SWITCHING = ("effects", "unit_effects", "membership", "links", "sampler")


def conflicts(model: Any) -> Iterator[str]:
    """What is wrong with a `Model` whose options are each valid, and the remedy."""
    for name in model.changed():
        if not model.takes(name):
            yield f"{name} is an option of the regression only. Drop it, or change models."
    yield from _of_ties(model)
    if model.family == "cointegrated" and not model.lags:
        yield "Error correction needs the last outcome. Use lags of at least 1."
    if model.membership is not None and "groups" in model.changed():
        yield "membership needs groups='dp', since its table names the groups. Drop one."
    if model.sampler != "collapsed" and model.partition != "dp":
        yield (
            f"sampler={model.sampler!r} needs groups='dp' and no membership. "
            "Use sampler='collapsed'."
        )
    if model.period_effects and model.effects != "constant":
        yield (
            f"period_effects cannot be told from effects={model.effects!r}, which already vary "
            "by period. Drop period_effects, or use effects='constant'."
        )
    if model.membership_by and model.partition == "none":
        yield "membership_by informs the groups, and groups='none' has only one. Drop one."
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
    yield from _of_outcomes(model)
    if model.lags == 0 and model.family == "regression":
        for name in ("initial", "history", "volatility", "season"):
            if getattr(model, name):
                yield f"{name} uses the outcome's past, so it needs lags of at least 1."
        if model.ar == "group":
            yield "ar='group' has nothing to group with lags=0. Use ar='common' or add a lag."


def _of_outcomes(model: Any) -> Iterator[str]:
    if model.outcome != "continuous":
        if model.errors != "normal":
            yield f"outcome={model.outcome!r} needs errors='normal'. Groups give heavier tails."
        if model.unit_effects == "flat":
            yield (
                "A flat effect has no posterior in a unit that stays at a bound. With "
                f"outcome={model.outcome!r}, use unit_effects='normal'."
            )
    if model.outcome == "binary":
        if model.volatility or model.variance == "unit":
            yield "A binary outcome's errors have sd 1. Drop volatility and variance='unit'."
        if model.family == "smoothing":
            yield "Smoothing cannot fit a binary outcome. Use a regression, or 'auto'."


def _of_ties(model: Any) -> Iterator[str]:
    if model.links is None and model.link_probability is not None:
        yield "link_probability is that of the links, and there are none. Give links too."
    if model.links is not None and model.partition in ("none", "known", "kmeans", "table"):
        yield "links need groups that are learned, and no membership. Drop one of them."
    if (
        model.links_by_column
        and model.link_probability is not None
        and model.link_probability < 0.5
    ):
        yield (
            "A column links units that are alike, so its link_probability must be 0.5 or "
            "more. List the pairs that are unlike in a table."
        )
    if not model.switching:
        return
    if model.partition not in ("dp", "finite", "table"):
        yield "switching needs groups='dp', or a number of groups. Drop one of them."
    for name in model.changed():
        if name in _WITHOUT_SWITCHING:
            yield f"switching needs {name}={getattr(type(model), name)!r}. Drop one of them."
    if "unit" in (model.slopes, model.variance):
        yield "With switching, nothing is a unit's own. Use 'group' in place of 'unit'."
