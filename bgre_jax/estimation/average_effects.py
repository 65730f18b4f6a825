"""What a lag or a regressor does to the expected outcome, averaged over the fitted rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bgre_jax.core.link import Link
from bgre_jax.errors import InputError
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.rows import fitted_rows
from bgre_jax.estimation.tables import describe
from bgre_jax.families.base import FittedRows
from bgre_jax.forecasting.mixture.limited.components import moments

_DRAWS, _NUDGE = 400, 1e-4


def overall(estimate: Estimate, level: float) -> pd.DataFrame:
    """See `Fit.average_effects`."""
    totals, n_rows = 0, 0
    for _, counts, effects in _by_unit(estimate):
        totals, n_rows = totals + counts @ effects, n_rows + counts.sum()
    terms = pd.Index(estimate.parameters.coefficients, name="term")
    return pd.DataFrame(describe(np.divide(totals, n_rows), level), terms)


def by_unit(estimate: Estimate, level: float) -> pd.DataFrame:
    """See `Fit.coefficients`."""
    terms, parts = estimate.parameters.coefficients, []
    for units, _, effects in _by_unit(estimate):
        keys = estimate.panel.units[units].repeat(len(terms)).to_frame(index=False)
        index = pd.MultiIndex.from_frame(keys.assign(term=terms * len(units)))
        parts.append(pd.DataFrame(describe(effects, level), index))
    return pd.concat(parts)


def _by_unit(estimate: Estimate) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Some units at a time: their positions in the panel, their rows, and (S, n, terms) effects."""
    if estimate.parameters.tangled or estimate.model.family != "regression":
        raise InputError(
            "In this model each unit's past acts through more than its lags, so a term has no "
            "effect of its own. Use a model such as 'ti-hetero', or such a member of a pool."
        )
    if estimate.model.switching and "group" in (estimate.model.ar, estimate.model.slopes):
        raise InputError(
            "A unit that switches has other coefficients in other periods. See each group's in "
            "group_summary(), or their means over the rows in summary()."
        )
    if not estimate.parameters.coefficients:
        raise InputError("The model has no lag and no regressor, and so no effects. Add one.")
    states = estimate.posterior.draws.spaced(_DRAWS)
    for rows in fitted_rows(estimate, states):
        units, starts, counts = np.unique(rows.units, return_index=True, return_counts=True)
        slopes = estimate.family.unit_coefficients(
            estimate.posterior, states, estimate.positions[units]
        )[..., 1:]
        if (link := rows.law.link) is not None:
            effects = _in_rows(estimate, link, rows, slopes.transpose(2, 1, 0).repeat(counts, 1))
            slopes = (np.add.reduceat(effects, starts, 1) / counts[:, None]).transpose(2, 1, 0)
        yield units, counts, slopes


def _in_rows(estimate: Estimate, link: Link, rows: FittedRows, slopes: np.ndarray) -> np.ndarray:
    """(terms, n, S) The slope of the mean, or for a term of zeros and ones the step from 0 to 1."""
    panel, loc, scale = estimate.panel, np.asarray(rows.law.loc), np.asarray(rows.law.scale)
    periods, lags = np.searchsorted(panel.steps, rows.steps), range(1, estimate.model.lags + 1)

    def rise(up: np.ndarray, down: np.ndarray) -> np.ndarray:
        return moments(link, loc + up, scale)[0] - moments(link, loc - down, scale)[0]

    gain = rise(_NUDGE * scale, _NUDGE * scale) / (2 * _NUDGE * scale)
    columns = [(panel.y, lag) for lag in lags]
    columns += [(panel.x[..., column], 0) for column in estimate.selection.columns]
    effects = []
    for (values, lag), slope in zip(columns, slopes, strict=True):
        own = values[rows.units, periods - lag, None]
        if link.is_binary if lag else np.isin(values[~np.isnan(values)], (0, 1)).all():
            effects.append(rise(slope * (1 - own), slope * own))
        else:
            effects.append(gain * slope * (np.exp(link.log_slope(own)) if lag else 1.0))
    return np.array(effects)
