"""What one or several estimates predict for the same units."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import DataWarning, InputError
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.notes import extrapolation_notes
from bgre_jax.estimation.sampling import refit
from bgre_jax.families.choice import with_fallback
from bgre_jax.forecasting.base import Predictive
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import describe_outcome, describe_strays, recognise
from bgre_jax.panel import Outlook


def predict(
    estimates: Sequence[Estimate], horizon: int, future: Any, data: Any, behind: int = 0
) -> tuple[Outlook, list[Predictive]]:
    """The units that every estimate can forecast, and each one's distribution for them."""
    outlooks = _outlooks(estimates, horizon, future, data, behind)
    current, cautions = list(estimates), []
    for at, (estimate, outlook) in enumerate(zip(estimates, outlooks, strict=True)):
        cautions += extrapolation_notes(estimate, outlook)
        if estimate.recognised and (strays := describe_strays(outlook.panel, estimate.model)):
            # The kind of outcome was a guess, which the newer data overrule.
            kind = Model(**recognise(outlook.panel))
            model = estimate.model.replace(**kind.outcome_options())
            current[at] = refit(estimate, outlook.panel, model)
            again = current[at].look_ahead(horizon, None, None, behind)
            outlooks[at] = replace(again, notes=outlook.notes)
            cautions.append(
                f"{strays}. So it was fitted again on all the data, as {describe_outcome(kind)}. "
                "If those rows are mistakes, correct them or leave them blank."
            )
    outlooks, cautions = _in_common(outlooks), list(dict.fromkeys(cautions))
    for caution in cautions:
        warnings.warn(caution, DataWarning, stacklevel=3)
    predictives = [one.predictive(outlook) for one, outlook in zip(current, outlooks, strict=True)]
    for at, fallback in _fallbacks(estimates):
        outlook = outlooks[at]
        is_apart = np.isin(outlook.fitted[outlook.units], current[at].selection.apart)
        predictives[at] = with_fallback(predictives[at], predictives[fallback], is_apart)
    return replace(outlooks[0], notes=(*outlooks[0].notes, *cautions)), predictives


def _fallbacks(estimates: Sequence[Estimate]) -> list[tuple[int, int]]:
    """The position of each regression that ``auto`` chose, and of the smoothing chosen with it."""
    chosen = [(at, one) for at, one in enumerate(estimates) if one.automatic]
    smoothing = {one.panel: at for at, one in chosen if one.model.family == "smoothing"}
    return [
        (at, smoothing[one.panel])
        for at, one in chosen
        if one.model.family == "regression" and one.panel in smoothing
    ]


def _outlooks(
    estimates: Sequence[Estimate], horizon: int, future: Any, data: Any, behind: int
) -> list[Outlook]:
    """Each estimate's outlook. Those that need the same share one."""
    seen: dict[tuple, Outlook] = {}
    outlooks = []
    for estimate in estimates:
        model, columns = estimate.model, tuple(estimate.selection.columns)
        needs = id(estimate.panel), model.lags, model.unit_effects == "flat", columns
        if needs not in seen:
            seen[needs] = estimate.look_ahead(horizon, future, data, behind)
        outlooks.append(seen[needs])
    return outlooks


def _in_common(outlooks: list[Outlook]) -> list[Outlook]:
    """The outlooks cut to the units that all of them hold. The first lists the rest as skipped."""
    if all(outlook is outlooks[0] for outlook in outlooks):
        return outlooks
    shared = reduce(np.intersect1d, [outlook.units for outlook in outlooks])
    if not len(shared):
        raise InputError("No unit can be forecast by every member of the pool. Combine fewer fits.")
    cut = [replace(one, units=shared, x=one.x[np.isin(one.units, shared)]) for one in outlooks]
    skipped = pd.concat([outlook.skipped for outlook in outlooks])
    cut[0] = replace(
        cut[0],
        skipped=skipped.drop_duplicates(list(cut[0].panel.unit_names), ignore_index=True),
        notes=tuple(dict.fromkeys(note for outlook in outlooks for note in outlook.notes)),
    )
    return cut
