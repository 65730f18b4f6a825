"""What one or several estimates predict for the same units."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import DataWarning, InputError
from bgre_jax.estimation.estimate import FittedModel
from bgre_jax.estimation.notes import extrapolation_notes
from bgre_jax.estimation.sampling import refit
from bgre_jax.families.choice import with_fallback
from bgre_jax.forecasting.base import Predictive
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import describe_outcome, describe_strays, recognise
from bgre_jax.panel.forecast_inputs import ForecastInputs


def predict(
    estimates: Sequence[FittedModel], horizon: int, future: Any, data: Any, behind: int = 0
) -> tuple[ForecastInputs, list[Predictive]]:
    """The units that every estimate can forecast, and each one's distribution for them."""
    forecast_inputs_by_model = _outlooks(estimates, horizon, future, data, behind)
    current, cautions = list(estimates), []
    for at, (estimate, forecast_inputs) in enumerate(
        zip(estimates, forecast_inputs_by_model, strict=True)
    ):
        cautions += extrapolation_notes(estimate, forecast_inputs)
        if estimate.recognised and (
            strays := describe_strays(forecast_inputs.panel, estimate.model)
        ):
            # The kind of outcome was a guess, which the newer data overrule.
            kind = Model(**recognise(forecast_inputs.panel))
            model = estimate.model.replace(**kind.outcome_options())
            current[at] = refit(estimate, forecast_inputs.panel, model)
            again = current[at].look_ahead(horizon, None, None, behind)
            forecast_inputs_by_model[at] = replace(again, notes=forecast_inputs.notes)
            cautions.append(
                f"{strays}. So it was fitted again on all the data, as {describe_outcome(kind)}. "
                "If those rows are mistakes, correct them or leave them blank."
            )
    forecast_inputs_by_model, cautions = (
        _in_common(forecast_inputs_by_model),
        list(dict.fromkeys(cautions)),
    )
    for caution in cautions:
        warnings.warn(caution, DataWarning, stacklevel=3)
    predictives = [
        one.predictive(forecast_inputs)
        for one, forecast_inputs in zip(current, forecast_inputs_by_model, strict=True)
    ]
    for at, fallback in _fallbacks(estimates):
        forecast_inputs = forecast_inputs_by_model[at]
        is_apart = np.isin(
            forecast_inputs.fitted[forecast_inputs.units], current[at].selection.apart
        )
        predictives[at] = with_fallback(predictives[at], predictives[fallback], is_apart)
    return replace(
        forecast_inputs_by_model[0], notes=(*forecast_inputs_by_model[0].notes, *cautions)
    ), predictives


def _fallbacks(estimates: Sequence[FittedModel]) -> list[tuple[int, int]]:
    """The position of each regression that ``auto`` chose, and of the smoothing chosen with it."""
    chosen = {at: one for at, one in enumerate(estimates) if one.automatic}
    last = {one.panel: at for at, one in chosen.items() if one.model.family_options.is_fallback}
    return [
        (at, last[one.panel])
        for at, one in chosen.items()
        if one.panel in last and not one.model.family_options.is_fallback
    ]


def _outlooks(
    estimates: Sequence[FittedModel], horizon: int, future: Any, data: Any, behind: int
) -> list[ForecastInputs]:
    """Each estimate's outlook. Those that need the same share one."""
    seen: dict[tuple, ForecastInputs] = {}
    forecast_inputs_by_model = []
    for estimate in estimates:
        model, columns = estimate.model, tuple(estimate.selection.columns)
        needs = id(estimate.panel), model.lags, model.unit_effects == "flat", columns
        if needs not in seen:
            seen[needs] = estimate.look_ahead(horizon, future, data, behind)
        forecast_inputs_by_model.append(seen[needs])
    return forecast_inputs_by_model


def _in_common(forecast_inputs_by_model: list[ForecastInputs]) -> list[ForecastInputs]:
    """The outlooks cut to the units that all of them hold. The first lists the rest as skipped."""
    if all(
        forecast_inputs is forecast_inputs_by_model[0]
        for forecast_inputs in forecast_inputs_by_model
    ):
        return forecast_inputs_by_model
    shared = reduce(
        np.intersect1d, [forecast_inputs.units for forecast_inputs in forecast_inputs_by_model]
    )
    if not len(shared):
        raise InputError("No unit can be forecast by every member of the pool. Combine fewer fits.")
    cut = [
        replace(one, units=shared, x=one.x[np.isin(one.units, shared)])
        for one in forecast_inputs_by_model
    ]
    skipped = pd.concat([forecast_inputs.skipped for forecast_inputs in forecast_inputs_by_model])
    cut[0] = replace(
        cut[0],
        skipped=skipped.drop_duplicates(list(cut[0].panel.unit_names), ignore_index=True),
        notes=tuple(
            dict.fromkeys(
                note
                for forecast_inputs in forecast_inputs_by_model
                for note in forecast_inputs.notes
            )
        ),
    )
    return cut
