"""The simple forecasters that a backtest measures skill against."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bgre_jax.core.terms import root_mean_square
from bgre_jax.errors import InputError
from bgre_jax.estimation.gfe.autoregression import Autoregression
from bgre_jax.forecasting.forecast import Forecast
from bgre_jax.panel import Panel, look_ahead, select_sample
from bgre_jax.panel.sample import has_lags


def naive(panel: Panel, horizon: int, future: Any, level: float = 0.95) -> Forecast:
    """A random walk: the last outcome, with normal steps the size of the panel's changes."""
    changes = np.diff(panel.y, axis=1)[(has_lags(panel, 1) & ~np.isnan(panel.y))[:, 1:]]
    if not changes.size:
        raise InputError(
            "No unit has outcomes in two periods in a row, so the size of a change is unknown. "
            "Use a longer window, or a later origin."
        )
    outlook = look_ahead(panel, lags=1, columns=[], horizon=horizon)
    last = outlook.panel.y[outlook.units, -1:]
    drift, scale = np.zeros((len(last), horizon)), _above_zero(root_mean_square(changes), panel)
    return Forecast(Autoregression(np.ones(1), last, drift, scale), outlook, level)


def ols(panel: Panel, horizon: int, future: Any, level: float = 0.95) -> Forecast:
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
    last, drift = outlook.panel.y[outlook.units, -1:], intercept + outlook.x @ slopes[1:]
    predictive = Autoregression(slopes[:1], last, drift, _above_zero(scale, panel))
    return Forecast(predictive, outlook, level)


def _above_zero(scale: float, panel: Panel) -> float:
    """A perfect fit still needs intervals of some width."""
    return max(scale, float(np.spacing(np.nanmax(np.abs(panel.y)))), 1e-150)


BASELINES: dict[str, Callable[..., Forecast]] = {"naive": naive, "ols": ols}
