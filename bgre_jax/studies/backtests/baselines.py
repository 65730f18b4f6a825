"""Benchmark forecasters, against which a backtest measures skill. All have normal errors.

The naive, seasonal naive and drift methods are as in Hyndman and Athanasopoulos (2021),
*Forecasting: Principles and Practice*. Each function takes the panel up to the origin, the horizon,
any future values of the regressors, and then the ``level`` and ``scale`` of its `Forecast`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bgre_jax.core.terms import root_mean_square
from bgre_jax.errors import InputError
from bgre_jax.estimation.gfe import Autoregression
from bgre_jax.estimation.notes import season_of
from bgre_jax.forecasting.forecast import Forecast
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.panel import Panel
from bgre_jax.panel.forecast_inputs import look_ahead
from bgre_jax.panel.messages import count
from bgre_jax.panel.sample import has_lags, select_sample


def naive(panel: Panel, horizon: int, future: Any, *options: Any) -> Forecast:
    """A random walk, whose steps have the root mean square of all the panel's changes as sd."""
    changes = np.diff(panel.y, axis=1)[(has_lags(panel, 1) & ~np.isnan(panel.y))[:, 1:]]
    if not changes.size:
        raise InputError(
            "No unit has outcomes in two periods in a row, so the size of a change is unknown. "
            "Use a longer window, or a later origin."
        )
    inputs = look_ahead(panel, lags=1, columns=[], horizon=horizon)
    last = inputs.panel.y[inputs.units, -1:]
    no_drift, scale = np.zeros((len(last), horizon)), _positive(root_mean_square(changes), panel)
    return Forecast(Autoregression(np.ones(1), last, no_drift, scale), inputs, *options)


def snaive(panel: Panel, horizon: int, future: Any, *options: Any) -> Forecast:
    """A seasonal random walk, whose steps have the sd of the unit's own seasonal changes."""
    length = season_of(panel)
    inputs = look_ahead(panel, lags=1, columns=[], horizon=horizon)
    y, seasons = panel.y[inputs.units], inputs.steps[:length] % length
    sds = _error_sds(panel, panel.changes(length), length)[inputs.units]
    # If a unit has no outcome in some season, index -1 selects its last outcome instead.
    latest = np.empty((len(y), len(seasons)), int)
    for at, season in enumerate(seasons):
        known = np.where(~np.isnan(y) & (panel.steps % length == season), np.arange(y.shape[1]), -1)
        latest[:, at] = known.max(1)
    ahead = np.arange(horizon)
    latest = latest[:, ahead % length]
    n_seasons = np.where(ahead < length, np.ceil((inputs.steps - panel.steps[latest]) / length), 1)
    mean, step_sd = np.take_along_axis(y, latest, 1), sds[:, None] * np.sqrt(n_seasons)
    return Forecast(_RandomWalk(mean, step_sd, length), inputs, *options)


def describe_season(panel: Panel) -> str:
    """A note for the user on the length of the season that `snaive` found."""
    if (length := season_of(panel)) > 1:
        return f"snaive repeats a season of {length} periods."
    return "snaive found no season that recurs in the data, and repeats the last outcome."


def drift(panel: Panel, horizon: int, future: Any, *options: Any) -> Forecast:
    """A random walk with each unit's mean change as drift, allowing for that estimate's error."""
    inputs = look_ahead(panel, lags=1, columns=[], horizon=horizon)
    first, units = np.isnan(panel.y).argmin(1), inputs.units
    last = np.searchsorted(panel.steps, panel.steps[-1] - panel.lateness())
    rows, span = np.arange(len(last)), (panel.steps[last] - panel.steps[first]).clip(1)[:, None]
    slope = (panel.y[rows, last] - panel.y[rows, first])[:, None] / span
    # A unit with a single change has a residual of zero, which says nothing of its error variance.
    residuals = np.where(span > 1, panel.changes(1) - slope, np.nan)
    sds = _error_sds(panel, residuals, lag=1, ddof=1)[:, None]
    ahead = np.arange(1, horizon + 1)
    mean, step_sd = panel.y[:, -1:] + slope * ahead, sds * np.sqrt(1 + (2 * ahead - 1) / span)
    return Forecast(_RandomWalk(mean[units], step_sd[units]), inputs, *options)


def ols(panel: Panel, horizon: int, future: Any, *options: Any) -> Forecast:
    """Pooled least squares on one lag and the regressors, iterated, with normal errors."""
    sample = select_sample(panel, lags=1)
    unit, period = np.nonzero(sample.rows)
    outcome = panel.y[unit, period]
    columns = np.column_stack([panel.y[unit, period - 1], panel.x[unit, period][:, sample.columns]])
    centre = columns.mean(0)
    spread = np.where(np.ptp(columns, axis=0) > 0, np.ptp(columns, axis=0), np.inf)
    slopes = np.linalg.lstsq((columns - centre) / spread, outcome - outcome.mean())[0] / spread
    intercept = outcome.mean() - centre @ slopes
    inflation = np.sqrt(len(outcome) / max(len(outcome) - len(slopes) - 1, 1))
    scale = inflation * root_mean_square(outcome - intercept - columns @ slopes)

    inputs = look_ahead(panel, lags=1, columns=sample.columns, horizon=horizon, future=future)
    last, shift = inputs.panel.y[inputs.units, -1:], intercept + inputs.x @ slopes[1:]
    predictive = Autoregression(slopes[:1], last, shift, _positive(scale, panel))
    return Forecast(predictive, inputs, *options)


def _error_sds(panel: Panel, errors: np.ndarray, lag: int, ddof: int = 0) -> np.ndarray:
    """(N,) Each unit's sd of its errors, or the units' median if its own is unknown or zero."""
    counts = (~np.isnan(errors)).sum(1)
    if not counts.any():
        raise InputError(
            f"No unit has {count(1 + ddof, 'pair')} of outcomes {count(lag, 'period')} apart, so "
            "the size of an error is unknown. Use a longer window, or a later origin."
        )
    sds = np.hypot.reduce(np.nan_to_num(errors), 1, initial=0) / np.sqrt((counts - ddof).clip(1))
    varies = sds > 1e-12 * np.nan_to_num(np.abs(panel.y)).max(1)
    fallback = np.median(sds[varies]) if varies.any() else _positive(0.0, panel)
    return np.where(varies, sds, fallback)


def _positive(scale: float, panel: Panel) -> float:
    """Raise an sd to the outcomes' rounding error, so that a perfect fit has a density."""
    return max(scale, float(np.spacing(np.nanmax(np.abs(panel.y)))), 1e-150)


class _RandomWalk(NamedTuple):
    """A `Predictive` with (M, H) means, whose errors cumulate over horizons `length` apart."""

    mean: np.ndarray
    step_sd: np.ndarray
    length: int = 1
    n_components: int = 1

    def components(self, rows: np.ndarray) -> Mixture:
        scale = self._accumulated(np.hypot, self.step_sd[rows])
        return Mixture(np.ones(1), self.mean[rows, :, None], scale[..., None])

    def paths(self, n: int, seed: int) -> np.ndarray:
        errors = np.random.default_rng(seed).normal(0, self.step_sd, (n, *self.mean.shape))
        return self.mean + self._accumulated(np.add, errors)

    def _accumulated(self, add: np.ufunc, steps: np.ndarray) -> np.ndarray:
        totals = np.empty(steps.shape)
        for first in range(self.length):
            season = np.s_[..., first :: self.length]
            totals[season] = add.accumulate(steps[season], axis=-1)
        return totals


BASELINES: dict[str, Callable[..., Forecast]] = {
    baseline.__name__: baseline for baseline in (naive, snaive, drift, ols)
}
