"""Pools of fits, with stated weights or weights learned on the last periods."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.estimation.estimate import FittedModel
from bgre_jax.estimation.prediction import predict
from bgre_jax.estimation.result import Fit
from bgre_jax.estimation.sampling import refit
from bgre_jax.forecasting.pool import learn_weights, normalise_weights
from bgre_jax.panel.messages import listing

_HELD_OUT = 2
_SCORED_UNITS = 10_000


def combine(fits: Sequence[Fit] | Mapping[str, Fit], weights: Any = None) -> Fit:
    """Pool some fits of one outcome: its forecast is the mixture of theirs.

    Parameters
    ----------
    fits
        A list, or a dict that names them. They must be of the same units and last period, but may
        differ in model, prior and regressors. Tables and plots describe the first.
    weights
        By default equal. Otherwise a number for each fit, in order or by name, or ``"learned"``:
        each model is fitted again without each of the last two periods, and the weights are those
        that forecast them best, shrunk towards equal.
    """
    named = _named(fits)
    estimates, shares, owners = _members(named)
    _check_alike(estimates)
    if isinstance(weights, str) and weights == "learned":
        return Fit(estimates, _learned(estimates).tolist())
    return Fit(estimates, (_stated(weights, list(named))[owners] * shares).tolist())


def _named(fits: Any) -> dict[str, Fit]:
    values = list(fits.values()) if isinstance(fits, Mapping) else fits
    if (
        not isinstance(values, Sequence)
        or not values
        or not all(isinstance(one, Fit) for one in values)
    ):
        raise InputError("combine takes a list or a dict of results of bg.fit, with at least one.")
    if isinstance(fits, Mapping):
        return {str(name): one for name, one in fits.items()}
    named: dict[str, Fit] = {}
    for position, one in enumerate(fits, 1):
        name = one.weights.index[0] if len(one.weights) == 1 else "pool"
        named[f"{name} ({position})" if name in named else name] = one
    return named


def _members(named: dict[str, Fit]) -> tuple[dict[str, FittedModel], np.ndarray, np.ndarray]:
    """The single models in some fits, with each one's weight in its fit and that fit's position."""
    estimates, shares, owners = {}, [], []
    for position, (name, one) in enumerate(named.items()):
        for (member, estimate), share in zip(one.estimates.items(), one.weights, strict=True):
            estimates[name if len(one.weights) == 1 else f"{name}: {member}"] = estimate
            shares.append(share)
            owners.append(position)
    return estimates, np.array(shares), np.array(owners)


def _check_alike(estimates: dict[str, FittedModel]) -> None:
    first = next(iter(estimates.values())).panel
    for name, estimate in estimates.items():
        panel = estimate.panel
        differences = {
            "outcome": panel.outcome != first.outcome,
            "units": panel.unit_names != first.unit_names or not panel.units.equals(first.units),
            "periods": not panel.periods(panel.steps[-1] + np.arange(2)).equals(
                first.periods(first.steps[-1] + np.arange(2))
            ),
        }
        if differing := [what for what, differs in differences.items() if differs]:
            raise InputError(
                f"The fit {name!r} differs from the first in its {' and '.join(differing)}. "
                "Combine fits of one outcome, for the same units, up to the same period."
            )


def _stated(weights: Any, names: list[str]) -> np.ndarray:
    if isinstance(weights, Mapping | pd.Series):
        if set(weights.keys()) != set(names):
            raise InputError(f"Give a weight for each of {listing(names)}, and for no other name.")
        weights = [weights[name] for name in names]
    return normalise_weights(weights, len(names))


def _learned(estimates: dict[str, FittedModel]) -> np.ndarray:
    """Refit before each of the last periods, and weigh the members by their forecasts of it."""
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


def _weights_in_period(estimates: dict[str, FittedModel], back: int) -> np.ndarray:
    """The weights that best forecast the period `back` steps before the last."""
    earlier = [_refit(estimate, back) for estimate in estimates.values()]
    held_out = _next_rows(estimates, back)
    forecast_inputs, predictives = predict(earlier, 1, held_out, None)
    actual = forecast_inputs.panel.outcomes(held_out, forecast_inputs.steps)[forecast_inputs.units]
    rows = np.flatnonzero(~np.isnan(actual[:, 0]))
    if not len(rows):
        raise InputError("No unit has outcomes both in it and in the period before. Fill the gap.")
    rows = rows[:: -(-len(rows) // _SCORED_UNITS)]
    return learn_weights([one.components(rows) for one in predictives], actual[rows])


def _refit(estimate: FittedModel, back: int) -> FittedModel:
    panel = estimate.panel
    return refit(estimate, panel.window(panel.steps[0], panel.steps[-1] - back - 1), estimate.model)


def _next_rows(estimates: dict[str, FittedModel], back: int) -> pd.DataFrame:
    """The held-out period's rows, with every member's columns."""
    panels = [estimate.panel for estimate in estimates.values()]
    frames = [panel.raw_rows(panel.steps[-1] - back, panel.steps[-1] - back) for panel in panels]
    joined = pd.concat(frames, axis=1)
    return joined.loc[:, ~joined.columns.duplicated()]
