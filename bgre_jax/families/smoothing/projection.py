"""Point forecasts and error scales of exponential smoothing, averaged over parameter sets.

This is Bayesian model averaging. At each origin, a set's weight for a unit is its prior probability
times the unit's tempered likelihood up to that origin.
"""

from typing import NamedTuple

import numpy as np

from bgre_jax.families.smoothing.filter import (
    FilterState,
    Inputs,
    ParameterSets,
    expected_step,
    filter_states,
)
from bgre_jax.families.smoothing.forms import Scaling


class PointForecast(NamedTuple):
    """Point forecasts, with the Box-Cox transform under which their errors are measured.

    Attributes
    ----------
    centre, spread
        The forecast and the scale of its error, in the outcome's units.
    power
        The Box-Cox power, from 1/2 to 1.
    base
        The centre's height above the origin of that transform.
    """

    centre: np.ndarray
    spread: np.ndarray
    power: np.ndarray
    base: np.ndarray

    def errors(self, outcomes: np.ndarray) -> np.ndarray:
        """Standardise outcomes: their transformed distance above the centre, in spreads."""
        ratio = 1 + (outcomes - self.centre) / self.base
        transformed = (np.sign(ratio) * np.abs(ratio) ** self.power - 1) / self.power
        return transformed * self.base / self.spread

    def outcomes(self, errors: np.ndarray) -> np.ndarray:
        """The inverse of `errors`."""
        root = 1 + self.power * errors * self.spread / self.base
        return self.centre + self.base * (np.sign(root) * np.abs(root) ** (1 / self.power) - 1)


class Projection(NamedTuple):
    """Forecasts of n units from O origins for H steps, in the outcome's units.

    Attributes
    ----------
    origins : (O,)
        Positions among the periods.
    centre, spread : (H, O, n)
        The point forecasts and the scales of their errors.
    logged, shift : (O, n), (n,)
        The total weight of the parameter sets in logs, and the shift before taking logs.
    response : (H, n)
        At the last origin, the impulse response: the share of an error left after 0, 1, ... steps.
    trend : (H, n)
        From the last origin, the forecast change in the level, without seasons and regressors.
    """

    origins: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    logged: np.ndarray
    shift: np.ndarray
    response: np.ndarray
    trend: np.ndarray

    def forecast(self, step: int, at: slice | int) -> PointForecast:
        """The forecasts `step` + 1 periods ahead, from the origins `at`.

        The power is at least 1/2, because heavy-tailed errors in logs would have no mean in levels.
        """
        centre, spread = self.centre[step, at], self.spread[step, at]
        base = np.fmax(centre + self.shift, 3 * spread)
        return PointForecast(centre, spread, np.maximum(1 - self.logged[at], 0.5), base)


def project(
    sets: ParameterSets,
    log_prior: np.ndarray,
    inputs: Inputs,
    scaling: Scaling,
    x: np.ndarray,
    origins: np.ndarray,
    tempering: np.ndarray,
) -> Projection:
    """Iterate the recursions from each origin with zero errors, and average over the sets.

    `log_prior` has the sets' (n, R) log prior weights, and `tempering` the (n,) power of each
    unit's likelihood. `x` has the (T + H, n, p) regressors, NaN where unknown, and `origins` are
    positions among the T periods.
    """
    horizon, length = len(x) - len(inputs.z), len(inputs.shape)
    forms = np.eye(2)[sets.logged.astype(int)]
    shares = np.empty((len(origins), len(log_prior), 2))
    means, variances = np.empty((2, horizon, *shares.shape))
    responses = _responses(sets, horizon, length)
    growth, response = (responses**2).cumsum(0), np.empty((horizon, len(log_prior)))
    trend = np.empty((horizon, len(log_prior), 2))
    for units, filtered, seasons in filter_states(sets, inputs):
        at = FilterState(*(values[origins] for values in filtered))
        odds = log_prior[units] + tempering[units, None] * at.log_likelihood
        weights = np.exp(odds - odds.max(-1, keepdims=True)) + 1e-30
        totals = weights @ forms + 1e-300
        shares[:, units] = totals / totals.sum(-1, keepdims=True)
        response[:, units] = responses @ weights[-1].T / weights[-1].sum(-1)
        level, slope, noise = at.level, at.slope, weights * at.scale**2
        for step in range(horizon):
            level = level + expected_step(sets, level, slope, at.drift, at.mean)
            slope = slope * sets.damping
            trend[step, units] = (weights[-1] * (level[-1] - at.level[-1])) @ forms / totals[-1]
            z = level + seasons[origins + 1 + step % length]
            mean = (weights * z) @ forms / totals
            square = (weights * z * z) @ forms + noise @ (forms * growth[step, :, None])
            means[step, :, units], variances[step, :, units] = mean, square / totals - mean**2
    ahead = x[origins + 1 + np.arange(horizon)[:, None]]
    means, slopes = scaling.outcomes(means, ahead, np.array([[0, 1]]))
    spreads = slopes * np.sqrt(variances.clip(1e-6))
    centre, spread = ((shares * values).sum(-1) for values in (means, spreads))
    logged, trend = shares[..., 1] * ~np.isnan(scaling.shift), shares[-1] * slopes[:, -1] * trend
    return Projection(origins, centre, spread, logged, scaling.shift, response, trend.sum(-1))


def _responses(sets: ParameterSets, horizon: int, length: int) -> np.ndarray:
    """(H, R) The outcome's impulse response to a unit error, after 0 to H - 1 steps."""
    level, slope = sets.level_gain, sets.level_gain * sets.trend_gain
    responses = [np.ones_like(level)]
    for step in range(1, horizon):
        level = level + expected_step(sets, level, slope, 0 * level, 0 * level)
        slope = slope * sets.damping
        responses.append(level + (step % length == 0) * sets.season_gain)
    return np.array(responses)
