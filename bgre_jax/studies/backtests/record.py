"""How one model of a backtest did against seasonal naive, in the outcome's own units."""

from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.estimation.cautions.seasons import season_of
from bgre_jax.panel import Panel
from bgre_jax.panel.formula.parsing import parse_formula
from bgre_jax.panel.messages import listing, quoted
from bgre_jax.reports.content import outcome
from bgre_jax.reports.fit_page.briefing import TrackRecord
from bgre_jax.studies.backtests.baselines import BASELINES, snaive
from bgre_jax.studies.backtests.equal_accuracy import equal_accuracy


def track_record(backtest: Any, panel: Panel, model: str) -> TrackRecord:
    """See `Backtest.track_record`."""
    theirs, keys = parse_formula(backtest.formula).outcome.name, [*panel.unit_names]
    if theirs != panel.outcome or not {*keys, *panel.time_names} <= set(backtest.forecasts):
        raise InputError(
            f"The backtest of {quoted(theirs)} is not of the fit's {quoted(panel.outcome)} by "
            f"{listing([*keys, *panel.time_names])}. Run it with the fit's formula, unit and time."
        )
    by_model = dict(iter(backtest.forecasts.groupby("model", sort=False)))
    label, notes = _choose(list(by_model), model)
    rows = by_model[label]
    own = np.asarray if backtest.scale == "original" else lambda y: outcome.undone(panel, y)
    if "snaive" in by_model:
        rival = own(by_model["snaive"]["median"].to_numpy())
    else:
        rival = outcome.undone(panel, _seasonal_naive(rows, panel))
    observed, median = (own(rows[name].to_numpy()) for name in ("observed", "median"))
    rows = rows.assign(
        size=abs(observed), ours=abs(median - observed), theirs=abs(rival - observed)
    )
    if (rows := rows[~np.isnan(rival)]).empty:
        raise InputError(
            "The backtest's origins or units are not in the fit's data, so seasonal naive cannot "
            "be set beside it. Run it on the same data, or with baseline='snaive'."
        )
    errors = ["ours", "theirs"]
    by_horizon, by_unit, by_origin = (
        rows.groupby(one, sort=False, dropna=False, observed=True)[errors].mean()
        for one in ("horizon", keys, "origin")
    )
    gaps, by_horizon = by_origin["ours"] - by_origin["theirs"], by_horizon.sort_index()
    fits = backtest.scores[backtest.scores["model"] == label].drop_duplicates("origin")
    total = rows["observed"].sum()
    is_own = backtest.scale == "original" or panel.transform is None
    return TrackRecord(
        model=label,
        rival="seasonal naive" if season_of(panel) > 1 else "naive",
        horizons=by_horizon.index.to_numpy(),
        errors=by_horizon.to_numpy().T,
        overall=rows[errors].mean().to_numpy(),
        size=rows["size"].mean(),
        bias=rows["mean"].sum() / total - 1
        if is_own and outcome.is_amount(panel) and total
        else np.nan,
        won=(by_unit["ours"] < by_unit["theirs"]).mean(),
        origins_won=int((gaps < 0).sum()),
        p_value=equal_accuracy(gaps.to_numpy(), int(rows["horizon"].max())),
        level=backtest.level,
        coverage=rows["observed"].between(rows["lower"], rows["upper"]).mean(),
        n=len(rows),
        origins=[backtest.origin_names.get(one, str(one)) for one in by_origin.index],
        n_unconverged=int((~fits["converged"]).sum()),
        notes=notes,
    )


def _choose(labels: list[str], model: str) -> tuple[str, tuple[str, ...]]:
    """The model of that name, or else the first that is no baseline: never just the best."""
    own = [label for label in labels if label not in BASELINES]
    if not own:
        raise InputError(
            f"The backtest has only the baselines {listing(labels)}. Add the fit's model to models."
        )
    if model in own or len(own) == 1:
        return model if model in own else own[0], ()
    note = f"No model of the backtest is named as the fit's is, so this is its first, {own[0]}."
    return own[0], (note,)


def _seasonal_naive(rows: pd.DataFrame, panel: Panel) -> np.ndarray:
    """What it would have forecast for each row, or NaN where the panel cannot tell."""
    units = panel.locate_units(rows.set_index(list(panel.unit_names)).index)
    ahead, found = rows["horizon"].to_numpy() - 1, np.full(len(rows), np.nan)
    for origin, at in rows.groupby("origin", sort=False).indices.items():
        if (step := panel.step_of(origin)) not in panel.steps[1:]:
            continue
        past = panel.window(panel.steps[0], step)
        forecast = snaive(past, int(ahead.max()) + 1, None)
        values = np.full((len(panel.units) + 1, ahead.max() + 1), np.nan)
        values[panel.locate_units(past.units[forecast.subjects.units])] = (
            forecast.marginals.moments[0]
        )
        found[at] = values[units[at], ahead[at]]
    return found
