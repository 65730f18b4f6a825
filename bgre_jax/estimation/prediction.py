"""Forecasts from the members of a fit, and the weights with which a pool mixes them.

`predict` gives each member's predictive distribution for one common set of units.
`components` tabulates the parts of a forecast.
`learned_weights` refits the members without the last periods and scores their forecasts of them.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import check_whole
from bgre_jax.errors import DataWarning, InputError
from bgre_jax.estimation.estimate import FittedModel
from bgre_jax.estimation.notes import extrapolation_notes
from bgre_jax.estimation.sampling import refit
from bgre_jax.families.base import HasComponents
from bgre_jax.families.choice import with_fallback
from bgre_jax.forecasting.base import Predictive, require_rows
from bgre_jax.forecasting.marginals import Subjects
from bgre_jax.forecasting.pool import learn_weights
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import describe_outcome, describe_strays, forecasting_model, recognise
from bgre_jax.panel import Panel
from bgre_jax.panel.forecast_inputs import ForecastInputs
from bgre_jax.panel.lifecycle import is_dormant
from bgre_jax.panel.messages import listing

_HELD_OUT, _SCORED_UNITS = 2, 10_000
"""Weights are learned on this many final periods, and on at most this many units."""


def predict(
    estimates: Sequence[FittedModel], horizon: int, future: Any, data: Any, **which: Any
) -> tuple[ForecastInputs, list[Predictive]]:
    """The inputs for the units that all models can forecast, and each model's distribution.

    `which` has the arguments of `look_ahead` that choose the units and their origins.
    """
    inputs = _inputs_by_model(estimates, horizon, future, data, which)
    current, notes = list(estimates), []
    for at, (estimate, own) in enumerate(zip(estimates, inputs, strict=True)):
        notes += extrapolation_notes(estimate, own)
        current[at], note = with_newer_kind(estimate, own.panel)
        if note:
            again = current[at].look_ahead(horizon, None, None, **which)
            inputs[at] = replace(again, notes=own.notes)
            notes.append(note)
    inputs, notes = _on_common_units(inputs), list(dict.fromkeys(notes))
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)
    predictives = [one.predictive(own) for one, own in zip(current, inputs, strict=True)]
    for at, fallback in _fallbacks(estimates):
        own = inputs[at]
        is_left_out = np.isin(own.fitted[own.units], current[at].selection.apart)
        is_left_out |= is_dormant(own.panel)[own.units]
        predictives[at] = with_fallback(predictives[at], predictives[fallback], is_left_out)
    return replace(inputs[0], notes=(*inputs[0].notes, *notes)), predictives


def with_newer_kind(estimate: FittedModel, panel: Panel) -> tuple[FittedModel, str]:
    """The estimate; or a refit and a note, if newer data contradict the kind that it inferred."""
    if not (estimate.recognised and (strays := describe_strays(panel, estimate.model))):
        return estimate, ""
    kind = Model(**recognise(panel))
    model = estimate.model.replace(**kind.outcome_options())
    return refit(estimate, panel, model if model.controls else forecasting_model(model)), (
        f"{strays}. So it was fitted again on all the data, as {describe_outcome(kind)}. "
        "If those rows are mistakes, correct them or leave them blank."
    )


def _fallbacks(estimates: Sequence[FittedModel]) -> list[tuple[int, int]]:
    """Pairs of positions: a regression that ``auto`` chose, and the smoothing that backs it."""
    chosen = {at: one for at, one in enumerate(estimates) if one.automatic}
    last = {one.panel: at for at, one in chosen.items() if one.model.family_options.is_fallback}
    return [
        (at, last[one.panel])
        for at, one in chosen.items()
        if one.panel in last and not one.model.family_options.is_fallback
    ]


def _inputs_by_model(
    estimates: Sequence[FittedModel], horizon: int, future: Any, data: Any, which: dict[str, Any]
) -> list[ForecastInputs]:
    """Each model's forecast inputs. Models with the same needs share one object."""
    seen: dict[tuple, ForecastInputs] = {}
    inputs, any_fills = [], any(one.model.family_options.fills_regressors for one in estimates)
    for estimate in estimates:
        model, columns = estimate.model, tuple(estimate.selection.columns)
        # Smoothing can fill in regressors too, and does so beside a member that always does.
        fills = any_fills and model.family_options.infers_bounds
        rules = model.lags, model.unit_effects == "flat", fills
        needs = id(estimate.panel), rules, estimate.knows_dormancy, estimate.places_new, columns
        if needs not in seen:
            seen[needs] = estimate.look_ahead(horizon, future, data, fills=fills, **which)
        inputs.append(seen[needs])
    return inputs


def _on_common_units(inputs: list[ForecastInputs]) -> list[ForecastInputs]:
    """Restrict the inputs to the units in all of them. The first lists the rest as skipped."""
    if all(own is inputs[0] for own in inputs):
        return inputs
    shared = reduce(np.intersect1d, [own.units for own in inputs])
    if not len(shared):
        raise InputError("No unit can be forecast by every member of the pool. Combine fewer fits.")
    cut = [replace(one, units=shared, x=one.x[np.isin(one.units, shared)]) for one in inputs]
    skipped = pd.concat([own.skipped for own in inputs])
    cut[0] = replace(
        cut[0],
        skipped=skipped.drop_duplicates(list(cut[0].panel.unit_names), ignore_index=True),
        notes=tuple(dict.fromkeys(note for own in inputs for note in own.notes)),
    )
    return cut


def components(
    estimates: Iterable[FittedModel], horizon: int | None, future: Any, data: Any, units: Any
) -> pd.DataFrame:
    """See `Fit.components`."""
    estimate: Any = next((one for one in estimates if isinstance(one.family, HasComponents)), None)
    if estimate is None:
        raise InputError(
            "Only the model 'dlm' has components. Fit with model='dlm', or see fitted()."
        )
    if horizon is None:
        horizon = int(future is not None or not estimate.regressors)
    if check_whole("horizon", horizon, 0):
        inputs = estimate.look_ahead(horizon, future, data)
    elif future is not None or data is not None:
        raise InputError("A horizon of 0 describes the fitted data. Leave out future and data.")
    else:
        panel, fitted = estimate.panel, estimate.posterior.units
        x = np.zeros((len(fitted), 0, len(estimate.regressors)))
        inputs = ForecastInputs(
            panel, np.arange(len(panel.y)), fitted, panel.steps[:0], x, pd.DataFrame(), ()
        )
    rows = np.arange(len(inputs.units)) if units is None else Subjects.of(inputs).locate(units)
    require_rows(2.0 * len(rows) * (len(inputs.panel.steps) + horizon), "Choose some units.")
    origins = estimate.origins(inputs)
    steps, columns = estimate.family.components(
        estimate.posterior, origins, rows, estimate.regressors
    )
    keys = inputs.panel.keys(inputs.units[rows, None], steps)
    keys["horizon"] = np.tile(steps - inputs.panel.steps[-1], len(rows))
    values = {
        f"{name} (component)" if name in keys else name: one.ravel()
        for name, one in columns.items()
    }
    return keys.assign(**values)[~np.isnan(columns["expected"].ravel())].reset_index(drop=True)


def learned_weights(estimates: Mapping[str, FittedModel]) -> np.ndarray:
    """The members' weights that best forecast each held-out period, averaged over the periods."""
    if foreign := [name for name, one in estimates.items() if one.posterior.draws.foreign]:
        raise InputError(
            f"Weights cannot be learned, since {listing(foreign)} came from your own sampler and "
            "cannot be fitted again. State the weights, perhaps from a backtest."
        )
    by_period: list[np.ndarray] = []
    for back in range(_HELD_OUT):
        try:
            by_period.append(_weights_in_period(estimates, back))
        except InputError as error:
            if by_period:
                break
            raise InputError(
                f"Weights cannot be learned, since the last period cannot be held out: {error} "
                "Or use equal weights."
            ) from error
    return np.mean(by_period, axis=0)


def _weights_in_period(estimates: Mapping[str, FittedModel], back: int) -> np.ndarray:
    """The weights that best forecast the period `back` steps before the last."""
    earlier, frames = [], []
    for estimate in estimates.values():
        panel, step = estimate.panel, estimate.panel.steps[-1] - back
        earlier.append(refit(estimate, panel.window(panel.steps[0], step - 1), estimate.model))
        frames.append(panel.raw_rows(step, step))
    held_out = pd.concat(frames, axis=1)
    held_out = held_out.loc[:, ~held_out.columns.duplicated()]
    own, predictives = predict(earlier, 1, held_out, None)
    actual = own.panel.outcomes(held_out, own.steps)[own.units]
    rows = np.flatnonzero(~np.isnan(actual[:, 0]))
    if not len(rows):
        raise InputError("No unit has outcomes both in it and in the period before. Fill the gap.")
    rows = rows[:: -(-len(rows) // _SCORED_UNITS)]
    return learn_weights([one.components(rows) for one in predictives], actual[rows])
