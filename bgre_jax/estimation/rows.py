"""What a fitted model says of each row that it was fitted to."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bgre_jax.core.state import State
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.families.base import FittedRows
from bgre_jax.forecasting.mixture import moments
from bgre_jax.models.setup import series_of

_FITTED_DRAWS = 256


def fitted_rows(estimate: Estimate, states: State) -> Iterator[FittedRows]:
    """The fitted rows under S complete `states`, a few units at a time."""
    posterior, series = estimate.posterior, series_of(estimate.panel, estimate.selection.columns)
    return estimate.family.fitted_rows(posterior, series.of_units(posterior.units), states)


def fitted(estimate: Estimate) -> pd.DataFrame:
    """See `Fit.fitted`."""
    parts = [
        (rows.units, rows.steps, rows.observed, moments(rows.law)[0])
        for rows in fitted_rows(estimate, estimate.posterior.draws.spaced(_FITTED_DRAWS))
    ]
    units, steps, observed, mean = map(np.concatenate, zip(*parts, strict=True))
    keys = estimate.panel.keys(units, steps)
    return keys.assign(observed=observed, fitted=mean, residual=observed - mean)
