"""The simple forecasters that a backtest measures skill against.

Each takes a panel, a horizon, later regressors, and then the last arguments of `Forecast`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bgre_jax.core.terms import root_mean_square
from bgre_jax.errors import InputError
from bgre_jax.estimation.gfe.result import Autoregression
from bgre_jax.estimation.notes import season_of
from bgre_jax.forecasting.forecast import Forecast
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.panel import Panel, look_ahead, select_sample
from bgre_jax.panel.messages import count
from bgre_jax.panel.sample import has_lags


class _Walk(NamedTuple):
    """A `Predictive` whose normal errors, of (M, H) sizes, add up over steps `length` apart."""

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
            own = np.s_[..., first :: self.length]
            totals[own] = add.accumulate(steps[own], axis=-1)
        return totals


def naive(panel: Panel, horizon: int, future: Any, *options: Any) -> Forecast:
    """A random walk: the last outcome, with normal steps the size of the panel's changes."""
    changes = np.diff(panel.y, axis=1)[(has_lags(panel, 1) & ~np.isnan(panel.y))[:, 1:]]
    if not changes.size:
        raise InputError(
            "No unit has outcomes in two periods in a row, so the size of a change is unknown. "
            "Use a longer window, or a later origin."
        )
    outlook = look_ahead(panel, lags=1, columns=[], horizon=horizon)
    last = outlook.panel.y[outlook.units, -1:]
    still, scale = np.zeros((len(last), horizon)), _above_zero(root_mean_square(changes), panel)
    return Forecast(Autoregression(np.ones(1), last, still, scale), outlook, *options)


def snaive(panel: Panel, horizon: int, future: Any, *options: Any) -> Forecast:
    """The last outcome in the same season, with normal steps the size of the unit's own."""
    length = season_of(panel)
    outlook = look_ahead(panel, lags=1, columns=[], horizon=horizon)
    y, seasons = panel.y[outlook.units], outlook.steps[:length] % length
    sizes = _sizes(panel, panel.changes(length), length)[outlook.units]
    # Where a unit has never had a season, position -1 makes its last outcome stand in.
    latest = np.empty((len(y), len(seasons)), int)
    for at, season in enumerate(seasons):
        known = np.where(~np.isnan(y) & (panel.steps % length == season), np.arange(y.shape[1]), -1)
        latest[:, at] = known.max(1)
    ahead = np.arange(horizon)
    latest = latest[:, ahead % length]
    n_seasons = np.where(ahead < length, np.ceil((outlook.steps - panel.steps[latest]) / length), 1)
    walk = _Walk(np.take_along_axis(y, latest, 1), sizes[:, None] * np.sqrt(n_seasons), length)
    return Forecast(walk, outlook, *options)


def describe_season(panel: Panel) -> str:
    """What `snaive` repeats."""
    if (length := season_of(panel)) > 1:
        return f"snaive repeats a season of {length} periods."
    return "snaive found no season that recurs in the data, and repeats the last outcome."


def drift(panel: Panel, horizon: int, future: Any, *options: Any) -> Forecast:
    """The line through a unit's first and last outcomes, with the error of its slope."""
    outlook = look_ahead(panel, lags=1, columns=[], horizon=horizon)
    first, units = np.isnan(panel.y).argmin(1), outlook.units
    last = np.searchsorted(panel.steps, panel.steps[-1] - panel.lateness())
    rows, span = np.arange(len(last)), (panel.steps[last] - panel.steps[first]).clip(1)[:, None]
    slope = (panel.y[rows, last] - panel.y[rows, first])[:, None] / span
    # A unit's one change is its slope, and says nothing of the error.
    sizes = _sizes(panel, np.where(span > 1, panel.changes(1) - slope, np.nan), 1, lost=1)[:, None]
    ahead = np.arange(1, horizon + 1)
    mean, step_sd = panel.y[:, -1:] + slope * ahead, sizes * np.sqrt(1 + (2 * ahead - 1) / span)
    return Forecast(_Walk(mean[units], step_sd[units]), outlook, *options)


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

    outlook = look_ahead(panel, lags=1, columns=sample.columns, horizon=horizon, future=future)
    last, pushed = outlook.panel.y[outlook.units, -1:], intercept + outlook.x @ slopes[1:]
    predictive = Autoregression(slopes[:1], last, pushed, _above_zero(scale, panel))
    return Forecast(predictive, outlook, *options)


def _sizes(panel: Panel, errors: np.ndarray, lag: int, lost: int = 0) -> np.ndarray:
    """Each unit's sd, with `lost` degrees of freedom. A unit that shows none takes the median."""
    counts = (~np.isnan(errors)).sum(1)
    if not counts.any():
        raise InputError(
            f"No unit has {count(1 + lost, 'pair')} of outcomes {count(lag, 'period')} apart, so "
            "the size of an error is unknown. Use a longer window, or a later origin."
        )
    sizes = np.hypot.reduce(np.nan_to_num(errors), 1, initial=0) / np.sqrt((counts - lost).clip(1))
    shown = sizes > 1e-12 * np.nan_to_num(np.abs(panel.y)).max(1)
    usual = np.median(sizes[shown]) if shown.any() else _above_zero(0.0, panel)
    return np.where(shown, sizes, usual)


def _above_zero(scale: float, panel: Panel) -> float:
    """A perfect fit still needs intervals of some width."""
    return max(scale, float(np.spacing(np.nanmax(np.abs(panel.y)))), 1e-150)


BASELINES: dict[str, Callable[..., Forecast]] = {
    one.__name__: one for one in (naive, snaive, drift, ols)
}
