"""What was known at one origin of a backtest, and one model's forecasts from it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import check_whole, is_whole
from bgre_jax.core.terms import root_mean_square
from bgre_jax.errors import ConvergenceWarning, InputError
from bgre_jax.estimation.fitting import fit_panel, selections_of
from bgre_jax.estimation.gfe import Autoregression
from bgre_jax.estimation.notes import season_of
from bgre_jax.estimation.result import Fit
from bgre_jax.estimation.sampling import Plan
from bgre_jax.forecasting.forecast import Forecast
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.forecasting.scores import CELLS
from bgre_jax.panel import Panel, future_frame
from bgre_jax.panel.forecast_inputs import look_ahead
from bgre_jax.panel.messages import count, listing, printable, quoted
from bgre_jax.panel.sample import has_lags, select_sample
from bgre_jax.studies.specifications import Entry

# --------------------------------------------------------------------------------------------------
# The simple forecasters that a backtest measures skill against.
#
# Each takes a panel, a horizon, later regressors, and then the last arguments of `Forecast`.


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
    forecast_inputs = look_ahead(panel, lags=1, columns=[], horizon=horizon)
    last = forecast_inputs.panel.y[forecast_inputs.units, -1:]
    still, scale = np.zeros((len(last), horizon)), _above_zero(root_mean_square(changes), panel)
    return Forecast(Autoregression(np.ones(1), last, still, scale), forecast_inputs, *options)


def snaive(panel: Panel, horizon: int, future: Any, *options: Any) -> Forecast:
    """The last outcome in the same season, with normal steps the size of the unit's own."""
    length = season_of(panel)
    forecast_inputs = look_ahead(panel, lags=1, columns=[], horizon=horizon)
    y, seasons = panel.y[forecast_inputs.units], forecast_inputs.steps[:length] % length
    sizes = _sizes(panel, panel.changes(length), length)[forecast_inputs.units]
    # Where a unit has never had a season, position -1 makes its last outcome stand in.
    latest = np.empty((len(y), len(seasons)), int)
    for at, season in enumerate(seasons):
        known = np.where(~np.isnan(y) & (panel.steps % length == season), np.arange(y.shape[1]), -1)
        latest[:, at] = known.max(1)
    ahead = np.arange(horizon)
    latest = latest[:, ahead % length]
    n_seasons = np.where(
        ahead < length, np.ceil((forecast_inputs.steps - panel.steps[latest]) / length), 1
    )
    walk = _Walk(np.take_along_axis(y, latest, 1), sizes[:, None] * np.sqrt(n_seasons), length)
    return Forecast(walk, forecast_inputs, *options)


def describe_season(panel: Panel) -> str:
    """What `snaive` repeats."""
    if (length := season_of(panel)) > 1:
        return f"snaive repeats a season of {length} periods."
    return "snaive found no season that recurs in the data, and repeats the last outcome."


def drift(panel: Panel, horizon: int, future: Any, *options: Any) -> Forecast:
    """The line through a unit's first and last outcomes, with the error of its slope."""
    forecast_inputs = look_ahead(panel, lags=1, columns=[], horizon=horizon)
    first, units = np.isnan(panel.y).argmin(1), forecast_inputs.units
    last = np.searchsorted(panel.steps, panel.steps[-1] - panel.lateness())
    rows, span = np.arange(len(last)), (panel.steps[last] - panel.steps[first]).clip(1)[:, None]
    slope = (panel.y[rows, last] - panel.y[rows, first])[:, None] / span
    # A unit's one change is its slope, and says nothing of the error.
    sizes = _sizes(panel, np.where(span > 1, panel.changes(1) - slope, np.nan), 1, lost=1)[:, None]
    ahead = np.arange(1, horizon + 1)
    mean, step_sd = panel.y[:, -1:] + slope * ahead, sizes * np.sqrt(1 + (2 * ahead - 1) / span)
    return Forecast(_Walk(mean[units], step_sd[units]), forecast_inputs, *options)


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

    forecast_inputs = look_ahead(
        panel, lags=1, columns=sample.columns, horizon=horizon, future=future
    )
    last, pushed = (
        forecast_inputs.panel.y[forecast_inputs.units, -1:],
        intercept + forecast_inputs.x @ slopes[1:],
    )
    predictive = Autoregression(slopes[:1], last, pushed, _above_zero(scale, panel))
    return Forecast(predictive, forecast_inputs, *options)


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


# --------------------------------------------------------------------------------------------------
# What was known at one origin of a backtest, and one model's forecasts from it.


_EVALUATED = [{"cdf": "pit"}.get(name, name) for name in CELLS]
ROW_COLUMNS = tuple({"point": "mean"}.get(name, name) for name in _EVALUATED)


class Origin(NamedTuple):
    """One forecasting task.

    Attributes
    ----------
    panel
        The N units' rows up to the origin, which is its last step.
    future
        Later values of the columns that are known ahead, or None.
    outcomes : (N, H)
        What happened. No model sees it.
    actual
        The same, as rows of the data.
    """

    panel: Panel
    future: pd.DataFrame | None
    outcomes: np.ndarray
    actual: pd.DataFrame

    @property
    def label(self) -> Any:
        """The last fitted period."""
        return self.panel.periods(self.panel.steps[-1:])[0]


class Attempt(NamedTuple):
    """A model's forecasts from an origin.

    Attributes
    ----------
    values : (N, H, 9)
        The `ROW_COLUMNS`. They are NaN where there is no forecast or no outcome.
    n_groups
        The posterior mean number of groups, or NaN for a baseline.
    warnings, notes
    """

    values: np.ndarray
    n_groups: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def origin_steps(panel: Panel, origins: Any, horizon: int) -> list[int]:
    """The steps of the listed origins, or of the last few from which every horizon is observed."""
    observed = panel.steps[~np.isnan(panel.y).all(0)]
    if is_whole(origins):
        usable = observed[1:][observed[1:] + horizon <= observed[-1]]
        if check_whole("origins", origins, 1) > len(usable):
            raise InputError(
                f"With {count(len(observed), 'period')} and a horizon of {horizon}, the data have "
                f"room for {count(len(usable), 'origin')}, not {origins}. Lower origins or horizon."
            )
        return usable[-origins:].tolist()
    if not pd.api.types.is_list_like(origins) or not (periods := list(origins)):
        raise InputError(
            f"origins must be a count, or a list of last fitted periods, not {quoted(origins)}."
        )
    steps = [panel.step_of(period) for period in periods]
    for period, step in zip(periods, steps, strict=True):
        if step not in observed[:-1]:
            raise InputError(
                f"{quoted(period)} cannot be an origin, which needs outcomes of its own and later "
                f"ones to score. Choose periods such as {listing(panel.periods(observed[-4:-1]))}."
            )
    return sorted(set(steps))


def origin_at(
    panel: Panel, step: int, window: int | None, horizon: int, known_ahead: Sequence[str]
) -> Origin:
    """Cut the panel at a step. Only the columns `known_ahead` are read past it for a forecast."""
    first = panel.records.step.min() if window is None else step - window + 1
    if first < panel.records.step.min():
        raise InputError(
            f"A window of {window} periods that ends in {quoted(panel.periods([step])[0])} starts "
            "before the data. Use a shorter window, or fewer or later origins."
        )
    past = _relabelled(panel.window(int(first), step))
    keys = [*panel.unit_names, *panel.time_names]
    needed = [name for name in future_frame(past, horizon) if name not in keys]
    if unknown := [name for name in needed if name not in known_ahead]:
        raise InputError(
            f"A forecast {count(horizon, 'step')} ahead needs values of {listing(unknown)} from "
            f"after its origin. Use lag({printable(unknown[0])}, {horizon}) in the formula, or "
            "name in known_ahead the columns whose later values may be taken as known."
        )
    later = panel.raw_rows(step + 1, step + horizon)
    steps = step + np.arange(1, horizon + 1)
    if later.empty:
        return Origin(past, None, np.full((len(past.units), horizon), np.nan), later)
    future = later[keys + needed] if needed else None
    return Origin(past, future, past.outcomes(later, steps), later)


def _relabelled(panel: Panel) -> Panel:
    """The panel with the columns that are fixed within a unit judged from its own rows alone."""
    records, fixed = panel.records, {}
    for name in records.columns:
        values, n_changed = records.last_values(name, np.ones(len(records.step), bool))
        if not n_changed and name != panel.design.formula.columns[0]:
            fixed[name] = values
    return replace(panel, records=replace(records, labels=pd.DataFrame(fixed, records.units)))


def check_entry(origin: Origin, entry: Entry) -> None:
    """Refuse a model that cannot be fitted at an origin, without sampling."""
    if isinstance(entry.model, str):
        BASELINES[entry.model](origin.panel, origin.outcomes.shape[1], origin.future)
    elif not callable(entry.model):
        selections_of(origin.panel, entry.model)


def attempt(origin: Origin, entry: Entry, plan: Plan, level: float, scale: str) -> Attempt:
    """Fit a model at an origin, and score each of its forecasts."""
    horizon = origin.outcomes.shape[1]
    if isinstance(entry.model, str):
        forecast = BASELINES[entry.model](origin.panel, horizon, origin.future, level, scale)
        notes = (describe_season(origin.panel),) * (entry.model == "snaive")
        return Attempt(_values(forecast, origin), np.nan, (), notes)
    if callable(entry.model):
        fit = _fit_by(entry.model, origin.panel)
    else:
        fit = fit_panel(origin.panel, entry.model, entry.prior, plan)
    forecast, n_groups = fit.forecast(horizon, origin.future, level, scale=scale), fit.n_groups()
    mean = float(n_groups.index.to_numpy(float) @ n_groups.to_numpy())
    return Attempt(_values(forecast, origin), mean, fit.warnings, fit.notes)


def _fit_by(function: Callable[[pd.DataFrame], Any], past: Panel) -> Fit:
    """A user's fit of the rows up to an origin. One of any other rows would not be a fair rival."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The backtest gathers these.
        fit = function(past.raw_rows(past.records.step.min(), past.steps[-1]))
    if not isinstance(fit, Fit):
        raise InputError(
            f"The function gave a {type(fit).__name__}. Return a result of bg.fit or bg.from_draws."
        )
    wanted = past.outcome, past.periods(past.steps[-1:])[0]
    for panel in (estimate.panel for estimate in fit.estimates.values()):
        if (found := (panel.outcome, panel.periods(panel.steps[-1:])[0])) != wanted:
            raise InputError(
                f"The function fitted {quoted(found[0])} up to {quoted(found[1])}, not "
                f"{quoted(wanted[0])} up to the origin. Fit the table that it is given."
            )
    return fit


def _values(forecast: Forecast, origin: Origin) -> np.ndarray:
    names = list(forecast.unit_names)
    ids = forecast.labels().set_index(names).index
    units = origin.panel.locate_units(ids)
    rows = np.full((*origin.outcomes.shape, len(ROW_COLUMNS)), np.nan)
    if np.isnan(origin.outcomes[units[units >= 0]]).all():
        return rows
    table = forecast.evaluate(origin.actual)
    unit = units[ids.get_indexer(table.set_index(names).index)]
    values = table[_EVALUATED].to_numpy()
    ahead, is_ours = table["horizon"].to_numpy() - 1, unit >= 0
    rows[unit[is_ours], ahead[is_ours]] = values[is_ours]
    return rows
