"""Shocks that units share, for the forecasts of a regression that has no term for them.

Such a regression takes the errors of N units in T periods for N T observations. What the units
share is only T, so it is surer than it should be of its intercept, and of any total.
"""

import numpy as np
from scipy.special import ndtri

from bgre_jax._support import robust
from bgre_jax.core.state import State
from bgre_jax.families.regression.tables import fitted_rows
from bgre_jax.families.regression.units import Posterior
from bgre_jax.families.shocks import PeriodMeans, Shocks, learn_shocks
from bgre_jax.forecasting.mixture import shapes
from bgre_jax.forecasting.mixture.limited.components import latent_errors
from bgre_jax.models.series import Series

_DRAWS, _WILDEST = 16, 6.0


def shared_shocks(posterior: Posterior, series: Series) -> Shocks:
    """What the errors of the fitted units' `series` share."""
    steps, rng = posterior.design.steps, np.random.default_rng(0)
    errors, moves = np.full((2, len(steps), len(posterior.units)), np.nan)
    changes = robust.changes(series.as_lags(posterior.design.link).y.T)[
        np.isin(series.steps, steps)
    ]
    for rows in fitted_rows(posterior, series, posterior.draws.spaced(_DRAWS)):
        law, observed = rows.law, rows.observed[:, None]
        if law.link is None:
            mean, variance = shapes.moments(*law.error_shape)
            drawn = ((observed - law.loc) / law.scale - mean) / np.sqrt(variance)
        else:
            drawn = latent_errors(rng, law.link, observed, law.loc, law.scale)
        at = np.searchsorted(steps, rows.steps), np.searchsorted(posterior.units, rows.units)
        errors[at] = drawn.mean(1).clip(-_WILDEST, _WILDEST)
        moves[at] = changes[at] / np.mean(law.scale, 1)
    shocks = learn_shocks(PeriodMeans.of(errors))
    drift = float(robust.mean(moves.clip(-_WILDEST, _WILDEST).ravel(), empty=0.0))
    return shocks._replace(unearned=drift * shocks.doubt(drift, shocks.n_periods))


def with_shocks(states: State, shocks: Shocks) -> tuple[State, np.ndarray]:
    """S draws that allow for the shocks, and the (S,) correlation of two units' errors in each.

    Each draw takes one of the shocks' variances. Its intercepts all move together, by the error in
    the mean of as many shocks as were seen. Those moves come in opposite pairs, and so cancel.
    """
    pair, side = np.divmod(np.arange(len(states.clock)), 2)
    rank = pair % len(shocks.shared)
    rng = np.random.default_rng(0)
    scores = rng.permutation(ndtri(0.5 + (np.arange(pair[-1] + 1) + 0.5) / (pair[-1] + 1) / 2))
    error = (1 - 2 * side) * scores[pair] * np.sqrt(shocks.shared[rank] / shocks.n_periods)
    group = np.array(states.group)
    group[:, 0] += (error - shocks.unearned)[:, None] * np.sqrt(states.variance)
    variance = states.variance * shocks.inflation[rank, None] ** 2
    return states._replace(group=group, variance=variance), shocks.correlation[rank]
