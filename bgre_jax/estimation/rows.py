"""What a fitted model says of each row that it was fitted to."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bgre_jax.estimation.estimate import Estimate
from bgre_jax.forecasting.mixture import Mixture, moments
from bgre_jax.forecasting.posterior import unit_draws
from bgre_jax.models.problem import usable_rows
from bgre_jax.models.series import run_through
from bgre_jax.models.setup import series_of
from bgre_jax.models.state import State

_VALUES_AT_ONCE = 2**22
_FITTED_DRAWS = 256


class Rows(NamedTuple):
    """Some fitted rows, in order of unit and period.

    Attributes
    ----------
    units, steps : (n,)
        Positions in the panel's units, and calendar steps.
    observed : (n,)
    law
        Component s is the outcome's distribution in draw s, given the unit's past and its group.
    """

    units: np.ndarray
    steps: np.ndarray
    observed: np.ndarray
    law: Mixture


def fitted_rows(estimate: Estimate, states: State) -> Iterator[Rows]:
    """The fitted rows under S complete `states`, a few units at a time."""
    design, fitted = estimate.posterior.design, estimate.posterior.units
    series = series_of(estimate.panel, estimate.selection.columns).of_units(fitted)
    raw, _ = run_through(series, design.past, float(design.location), float(design.scale))
    in_fit, n_draws = np.isin(series.steps, design.steps), len(states.clock)
    raw, outcome = raw[:, in_fit], series.y.T[in_fit]
    usable = usable_rows(raw, outcome, design.past).T
    size = max(_VALUES_AT_ONCE // (n_draws * len(design.steps)), 1)
    for start in range(0, len(fitted), size):
        unit, period = np.nonzero(usable[start : start + size])
        unit += start
        own, columns = unit_draws(states, unit, period), raw[:, period, unit]
        location = (
            design.centre[period]
            + states.common @ design.common.of(columns, period)
            + np.einsum("csn,cn->sn", own.group, design.grouped.of(columns, period))
            + np.einsum("csn,cn->sn", own.unit, design.unit.of(columns, period))
            + own.path
            + (0.0 if states.shocks is None else states.shocks[:, period])
        )
        variance = own.variance * np.exp(states.volatility @ design.volatility.of(columns, period))
        law = Mixture(
            weight=np.full(n_draws, 1 / n_draws),
            loc=design.location + design.scale * location.T,
            scale=design.scale * np.sqrt(variance.T),
            df=states.df,
            skew=states.skew,
        )
        yield Rows(fitted[unit], design.steps[period], outcome[period, unit], law)


def fitted(estimate: Estimate) -> pd.DataFrame:
    """See `Fit.fitted`."""
    parts = [
        (rows.units, rows.steps, rows.observed, moments(rows.law)[0])
        for rows in fitted_rows(estimate, estimate.posterior.draws.spaced(_FITTED_DRAWS))
    ]
    units, steps, observed, mean = map(np.concatenate, zip(*parts, strict=True))
    keys = estimate.panel.keys(units, steps)
    return keys.assign(observed=observed, fitted=mean, residual=observed - mean)
