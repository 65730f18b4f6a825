"""What a lag or a regressor does to the expected outcome, averaged over the fitted rows."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.rows import fitted_rows
from bgre_jax.estimation.tables import describe
from bgre_jax.families.base import FittedRows
from bgre_jax.forecasting.mixture.limited.components import moments

_DRAWS, _NUDGE = 400, 1e-4

InRows = Callable[[Estimate, FittedRows, np.ndarray], np.ndarray]
"""From the (terms, n, S) coefficients in rows that have a link, their effects on the outcome."""


def overall(estimate: Estimate, level: float) -> pd.DataFrame:
    """See `Fit.average_effects`."""
    terms = pd.Index(estimate.parameters.coefficients, name="term")
    return pd.DataFrame(describe(over_rows(estimate, _at_once), level), terms)


def over_rows(estimate: Estimate, in_rows: InRows) -> np.ndarray:
    """(S, terms) The mean effects."""
    totals, n_rows = 0, 0
    for _, counts, effects in _by_unit(estimate, in_rows):
        totals, n_rows = totals + counts @ effects, n_rows + counts.sum()
    return np.divide(totals, n_rows)


def by_unit(estimate: Estimate, level: float) -> pd.DataFrame:
    """See `Fit.coefficients`."""
    terms, parts = estimate.parameters.coefficients, []
    for units, _, effects in _by_unit(estimate, _at_once):
        keys = estimate.panel.units[units].repeat(len(terms)).to_frame(index=False)
        index = pd.MultiIndex.from_frame(keys.assign(term=terms * len(units)))
        parts.append(pd.DataFrame(describe(effects, level), index))
    return pd.concat(parts)


def _by_unit(
    estimate: Estimate, in_rows: InRows
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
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
        if rows.law.link is not None:
            effects = in_rows(estimate, rows, slopes.transpose(2, 1, 0).repeat(counts, 1))
            slopes = (np.add.reduceat(effects, starts, 1) / counts[:, None]).transpose(2, 1, 0)
        yield units, counts, slopes


def _at_once(estimate: Estimate, rows: FittedRows, slopes: np.ndarray) -> np.ndarray:
    """(terms, n, S) The effects on each row's own mean."""
    link, loc, scale = rows.law.link, np.asarray(rows.law.loc), np.asarray(rows.law.scale)
    assert link is not None
    terms = terms_of(estimate, rows)
    effects = on_mean(lambda shift: moments(link, loc + shift, scale)[0], scale, terms, slopes)
    for at, (own, _) in enumerate(terms[: estimate.model.lags]):
        effects[at] *= np.exp(link.log_slope(own))
    return effects


def terms_of(estimate: Estimate, rows: FittedRows) -> list[tuple[np.ndarray, bool]]:
    """Each lag's and regressor's (n, 1) values, and whether it takes only 0 and 1."""
    panel, model = estimate.panel, estimate.model
    periods = np.searchsorted(panel.steps, rows.steps)
    lags = (panel.y[rows.units, periods - lag, None] for lag in range(1, model.lags + 1))
    columns = (panel.x[..., column] for column in estimate.selection.columns)
    return [(own, model.outcome == "binary") for own in lags] + [
        (values[rows.units, periods, None], bool(np.isin(values[~np.isnan(values)], (0, 1)).all()))
        for values in columns
    ]


def on_mean(
    mean: Callable[[Any], np.ndarray],
    scale: np.ndarray | float,
    terms: list[tuple[np.ndarray, bool]],
    slopes: np.ndarray,
) -> np.ndarray:
    """(terms, n, S) The slope of a mean, or for a term of zeros and ones the step from 0 to 1.

    `mean` takes a shift of the latent outcome, whose errors have this `scale`.
    """
    gain = (mean(_NUDGE * scale) - mean(-_NUDGE * scale)) / (2 * _NUDGE * scale)
    return np.array(
        [
            mean(slope * (1 - own)) - mean(-slope * own) if is_switch else gain * slope
            for (own, is_switch), slope in zip(terms, slopes, strict=True)
        ]
    )
