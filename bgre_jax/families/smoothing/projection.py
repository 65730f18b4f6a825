"""What the rules forecast from some origins, averaged by how well each had done until then."""

from typing import NamedTuple

import numpy as np

from bgre_jax.families.smoothing.filter import Inputs, Rules, Track, expected_step, tracks
from bgre_jax.families.smoothing.forms import Footing


class Curve(NamedTuple):
    """Forecasts, with the scale on which their errors are measured: between level and square root.

    Attributes
    ----------
    centre, spread
        In the outcome's units.
    power
        The Box-Cox power.
    base
        The centre's height above the point at which that transform is anchored.
    """

    centre: np.ndarray
    spread: np.ndarray
    power: np.ndarray
    base: np.ndarray

    def errors(self, outcomes: np.ndarray) -> np.ndarray:
        """How many spreads the outcomes lie above the centre."""
        ratio = 1 + (outcomes - self.centre) / self.base
        return (
            (np.sign(ratio) * np.abs(ratio) ** self.power - 1)
            / self.power
            * self.base
            / self.spread
        )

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
    logged : (O, n)
        The weight of the rules that work on logs.
    shift : (n,)
        See `Footing`.
    response : (H, n)
        From the last origin, the share of an error that is left after each number of steps.
    trend : (H, n)
        From the last origin, the move in the level alone, without seasons and regressors.
    """

    origins: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    logged: np.ndarray
    shift: np.ndarray
    response: np.ndarray
    trend: np.ndarray

    def curve(self, step: int, at: slice | int) -> Curve:
        """The forecasts of a step, from 0, from some of the origins.

        The power stops at one half. Under a log, heavy tails would leave no mean.
        """
        centre, spread = self.centre[step, at], self.spread[step, at]
        base = np.fmax(centre + self.shift, 3 * spread)
        return Curve(centre, spread, np.maximum(1 - self.logged[at], 0.5), base)


def project(
    rules: Rules,
    log_prior: np.ndarray,
    inputs: Inputs,
    footing: Footing,
    x: np.ndarray,
    origins: np.ndarray,
    temper: np.ndarray,
) -> Projection:
    """Run the rules on from each origin without errors.

    Parameters
    ----------
    rules, inputs, footing
    log_prior : (n, R)
    x : (T + H, n, p)
        The regressors, NaN where unknown.
    origins : (O,)
        Positions among the T periods.
    temper : (n,)
        The power of a unit's likelihood in its weights.
    """
    horizon, length = len(x) - len(inputs.z), len(inputs.shape)
    forms = np.eye(2)[rules.logged.astype(int)]
    shares = np.empty((len(origins), len(log_prior), 2))
    means, variances = np.empty((2, horizon, *shares.shape))
    responses = _responses(rules, horizon, length)
    growth, response = (responses**2).cumsum(0), np.empty((horizon, len(log_prior)))
    trend = np.empty((horizon, len(log_prior), 2))
    for units, track, seasons in tracks(rules, inputs):
        at = Track(*(values[origins] for values in track))
        odds = log_prior[units] + temper[units, None] * at.evidence
        weights = np.exp(odds - odds.max(-1, keepdims=True)) + 1e-30
        totals = weights @ forms + 1e-300
        shares[:, units] = totals / totals.sum(-1, keepdims=True)
        response[:, units] = responses @ weights[-1].T / weights[-1].sum(-1)
        level, slope, noise = at.level, at.slope, weights * at.scale**2
        for step in range(horizon):
            level = level + expected_step(rules, level, slope, at.drift, at.mean)
            slope = slope * rules.damping
            trend[step, units] = (weights[-1] * (level[-1] - at.level[-1])) @ forms / totals[-1]
            z = level + seasons[origins + 1 + step % length]
            mean = (weights * z) @ forms / totals
            square = (weights * z * z) @ forms + noise @ (forms * growth[step, :, None])
            means[step, :, units], variances[step, :, units] = mean, square / totals - mean**2
    ahead = x[origins + 1 + np.arange(horizon)[:, None]]
    means, slopes = footing.outcomes(means, ahead, np.array([[0, 1]]))
    spreads = slopes * np.sqrt(variances.clip(1e-6))
    centre, spread = ((shares * values).sum(-1) for values in (means, spreads))
    logged, trend = shares[..., 1] * ~np.isnan(footing.shift), shares[-1] * slopes[:, -1] * trend
    return Projection(origins, centre, spread, logged, footing.shift, response, trend.sum(-1))


def _responses(rules: Rules, horizon: int, length: int) -> np.ndarray:
    """(H, R) The share of an error that is left in the outcome after each number of steps."""
    level, slope = rules.level_gain, rules.level_gain * rules.trend_gain
    responses = [np.ones_like(level)]
    for step in range(1, horizon):
        level = level + expected_step(rules, level, slope, 0 * level, 0 * level)
        slope = slope * rules.damping
        responses.append(level + (step % length == 0) * rules.season_gain)
    return np.array(responses)
