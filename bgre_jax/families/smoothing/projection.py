"""Point forecasts and error scales of exponential smoothing, averaged over parameter sets.

This is Bayesian model averaging. At each origin, a set's weight for a unit is its prior probability
times the unit's tempered likelihood up to that origin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.programs import QUICK_COMPILATION, accelerator_bytes, program
from bgre_jax._runtime.tracing import pad_to, power_of_two_above
from bgre_jax.executors import map_shards
from bgre_jax.families.smoothing.filter import (
    FilterState,
    Inputs,
    ParameterSets,
    expected_step,
    filtered_tiles,
)
from bgre_jax.families.smoothing.forms import Scaling
from bgre_jax.samplers.driver import CPU_OPTIONS

_ORIGINS_AT_ONCE, _LEAST_STEPS = 2, 32
"""The origins in one call on a CPU, and the least room for steps, so that calls share a program."""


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
    distinct positions among the T periods.
    """
    shards = (
        (sets, log_prior[at], some, scaling.of_units(at), x[:, at], origins, tempering[at])
        for at, some in inputs.shards()
    )
    _, *fields = zip(*map_shards(_project, shards), strict=True)
    return Projection(origins, *(np.concatenate(parts, -1) for parts in fields))


def _project(
    sets: ParameterSets,
    log_prior: np.ndarray,
    inputs: Inputs,
    scaling: Scaling,
    x: np.ndarray,
    origins: np.ndarray,
    tempering: np.ndarray,
) -> Projection:
    horizon, length = len(x) - len(inputs.z), len(inputs.shape)
    responses = _responses(sets, horizon, length)
    responses = pad_to(responses, (power_of_two_above(max(horizon, _LEAST_STEPS)), len(sets.rho)))
    width = len(origins) if accelerator_bytes() else _ORIGINS_AT_ONCE
    shares = np.empty((len(origins), len(log_prior), 2))
    means, variances = np.empty((2, horizon, *shares.shape))
    response, trend = np.empty((horizon, len(log_prior))), np.empty((horizon, len(log_prior), 2))
    for units, filtered, seasons in filtered_tiles(sets, inputs, origins):
        rows = origins + 1 + len(seasons) - length - len(inputs.z)
        given = sets, filtered, seasons, log_prior[units], tempering[units], responses
        for start in range(0, len(origins), width):
            at = np.arange(start, start + width).clip(max=len(origins) - 1)
            found = jax.device_get(_average_over_sets(*given, at, rows[at], horizon, length))
            shares[at[:, None], units], moments = found[0], found[1][:horizon]
            means[:, at[:, None], units] = moments[:, 0]
            variances[:, at[:, None], units] = moments[:, 1] - moments[:, 0] ** 2
        trend[:, units], response[:, units] = moments[:, 2, -1], found[2][:horizon]
    ahead = x[origins + 1 + np.arange(horizon)[:, None]]
    means, slopes = scaling.outcomes(means, ahead, np.array([[0, 1]]))
    spreads = slopes * np.sqrt(variances.clip(1e-6))
    centre, spread = ((shares * values).sum(-1) for values in (means, spreads))
    logged, trend = shares[..., 1] * ~np.isnan(scaling.shift), shares[-1] * slopes[:, -1] * trend
    return Projection(origins, centre, spread, logged, scaling.shift, response, trend.sum(-1))


@program(cpu_options=CPU_OPTIONS | QUICK_COMPILATION)
def _average_over_sets(
    sets: ParameterSets,
    filtered: FilterState,
    seasons: Array,
    log_prior: Values,
    tempering: Values,
    responses: Values,
    slots: Values,
    rows: Values,
    horizon: int,
    length: int,
) -> tuple[Array, Array, Array]:
    """Forecast one of the `filtered_tiles`. Results have room for as many steps as `responses`.

    Each of O origins has its states in one of the `slots`, and its next season in one of `rows`.

    Returns
    -------
    shares : (O, n, 2)
        The total weight of the sets of each form.
    moments : (H, 3, O, n, 2)
        Within each form: the outcome's mean, its mean square, and the level's mean change.
    response : (H, n)
        The mean impulse response at the last origin.
    """
    at = jax.tree.map(lambda values: values[slots], filtered)
    forms, growth = jnp.stack([1 - sets.logged, sets.logged], 1), (responses**2).cumsum(0)
    odds = log_prior + tempering[:, None] * at.log_likelihood
    weights = jnp.exp(odds - odds.max(-1, keepdims=True)) + 1e-30
    totals = weights @ forms + 1e-300

    def advance(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        level, slope, moments = carry
        level += expected_step(sets, level, slope, at.drift, at.mean)
        z = level + seasons[rows + step % length]
        terms = jnp.stack([z, z * z + at.scale**2 * growth[step], level - at.level])
        return level, slope * sets.damping, moments.at[step].set((weights * terms) @ forms / totals)

    start = at.level, at.slope, jnp.zeros((len(responses), 3, *totals.shape))
    moments = jax.lax.fori_loop(0, horizon, advance, start)[2]
    response = responses @ weights[-1].T / weights[-1].sum(-1)
    return totals / totals.sum(-1, keepdims=True), moments, response


def _responses(sets: ParameterSets, horizon: int, length: int) -> np.ndarray:
    """(H, R) The outcome's impulse response to a unit error, after 0 to H - 1 steps."""
    level, slope = sets.level_gain, sets.level_gain * sets.trend_gain
    responses = [np.ones_like(level)]
    for step in range(1, horizon):
        level = level + expected_step(sets, level, slope, 0 * level, 0 * level)
        slope = slope * sets.damping
        responses.append(level + (step % length == 0) * sets.season_gain)
    return np.array(responses)
