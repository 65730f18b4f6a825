"""Backtests: rolling-origin evaluation of forecasts (Tashman, 2000).

The panel is cut at each origin, so that no later row can reach a fit. Every pair of a model and an
origin is an independent job. All models are then scored on the outcomes that all of them forecast.
"""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import check_whole, is_whole
from bgre_jax._runtime.progress import bar
from bgre_jax.errors import ConvergenceWarning, InputError
from bgre_jax.estimation.estimate import disclosed_model
from bgre_jax.estimation.fitting import columns_to_keep, fit_panel, selections_of
from bgre_jax.estimation.result import Fit
from bgre_jax.estimation.sampling import Plan
from bgre_jax.executors import check_executor, run_jobs
from bgre_jax.forecasting.base import check_options, column_names, probability
from bgre_jax.forecasting.forecast import Forecast, Levels
from bgre_jax.forecasting.levels import UNIT, level_entries, read_levels, stack_levels
from bgre_jax.forecasting.marginals import Subjects
from bgre_jax.forecasting.scores import METRICS
from bgre_jax.models.catalogue import Pool, as_pool
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior, as_prior
from bgre_jax.panel import Panel, future_frame, messages
from bgre_jax.panel.building import build_panel, refuse_taken_keys
from bgre_jax.panel.messages import absent_column, count, listing, printable, quoted
from bgre_jax.panel.sample import has_lags
from bgre_jax.reports import wording
from bgre_jax.reports.content import disclosed_panel
from bgre_jax.samplers.sampler import Sweep
from bgre_jax.studies.backtests.baselines import BASELINES, describe_season
from bgre_jax.studies.backtests.result import EVALUATED, ROW_COLUMNS, Backtest, score_rows
from bgre_jax.studies.specifications import Entry, read_models, refuse_unused_priors

_MOST_PENDING_JOBS = 256


def backtest(
    formula: str,
    data: Any,
    *,
    unit: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    models: Sequence[Any] | Mapping[str, Any] = ("auto",),
    origins: int | Sequence[Any] = 5,
    window: int | None = None,
    horizon: int = 1,
    baseline: str = "naive",
    known_ahead: str | Sequence[str] = (),
    prior: str | os.PathLike[str] | Prior = "default",
    level: float = 0.95,
    scale: str = "model",
    by: str | Sequence[str] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    thin: int | None = None,
    seed: int = 0,
    sweep: Sweep | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    totals: Levels = None,
) -> Backtest:
    """Compare models by their out-of-sample forecasts from several origins.

    Each fit is what `fit` gives on the rows up to its origin: nothing dated later reaches its
    data, its prior or its scaling.

    Parameters
    ----------
    formula, data, unit, time
        As for `fit`.
    models
        A list of names, or a mapping from labels to a name, a `Model`, a ``(model, prior)`` pair,
        or a function that takes the table of rows up to an origin and returns a `Fit` of them.
        The names are those of `CATALOGUE`, ``"naive"`` (a random walk), ``"snaive"`` (a seasonal
        one), ``"drift"`` (one with a trend) and ``"ols"`` (pooled least squares).
    origins
        A list of last fitted periods, or how many of the latest to use, among those from which
        every horizon is observed.
    window
        The number of periods in each fit, initial lags included. By default the window expands.
    horizon
        Steps 1 to `horizon` are scored.
    baseline
        The model that skill is measured against: a label in `models`, or a name to add to them.
    known_ahead
        Columns whose values after an origin may be used, such as a planned price. Without it, a
        formula that needs such values is refused.
    prior
        The prior of the models that are not paired with their own.
    level
        The probability of the prediction intervals.
    scale
        ``"original"`` undoes a ``log`` or ``log1p`` on the left side before scoring.
    by
        Columns that are fixed within a unit. Each of their values is scored separately.
    chains, draws, warmup, thin, seed, sweep, progress
        As for `fit`.
    executor
        Any `concurrent.futures.Executor`, on which to run the fits. It changes no result.
    totals
        Also score the levels of ``forecast.hierarchy(totals)``, by step and summed over the
        horizon. ``[]`` gives only the overall total. See ``summary(by="level")``.

    Returns
    -------
    Backtest
        Every forecast and its scores. Printing it ranks the models.

    Warns
    -----
    ConvergenceWarning
        If some fits did not converge. The result's ``scores`` and ``warnings`` say which.

    Examples
    --------
    >>> result = bg.backtest(formula, data, **keys, models=["ols", "drift"], origins=3)
    >>> result.scores["origin"].unique().tolist(), len(result.forecasts)
    ([1951, 1952, 1953], 99)
    """
    entries = read_models(models, as_prior(prior), BASELINES, functions=True)
    if not isinstance(baseline, str):
        raise InputError("baseline must be a label or a name. Put a bg.Model in models.")
    if baseline not in entries:
        entries |= read_models([baseline], as_prior(prior), BASELINES)
    plan = Plan(chains, draws, warmup, thin, seed, progress=False, sweep=sweep)
    runner = BacktestRunner(
        entries, baseline, plan, probability("level", level), executor, progress
    )
    names = [name for name in column_names(by) if name != "horizon"]
    summed = [name for columns in level_entries(totals, "totals") for name in columns]
    panel = runner.read_panel(formula, data, unit, time, [*names, *summed])
    check_options(level, scale, panel.transform)
    levels = None if totals is None else _checked_levels(panel, totals, scale)
    runner = replace(runner, scale=scale, labels=_unit_labels(panel, names), levels=levels)
    known = [known_ahead] if isinstance(known_ahead, str) else list(known_ahead)
    result = runner.run(cut_origins(panel, origins, window, horizon, known))
    if result.warnings:
        fits = result.scores.drop_duplicates(["model", "origin"])
        warnings.warn(
            f"{count(int((~fits['converged']).sum()), 'fit')} did not converge; the result's "
            f"warnings list them. {result.warnings[0]}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _unit_labels(panel: Panel, names: list[str]) -> pd.DataFrame:
    """Each unit's values in the columns of ``by``, whose names must not clash with an output's."""
    taken = {"model", "origin", "skill", "p_value", "avg_k", "converged", "mae", "mase"}
    taken |= {*METRICS, *ROW_COLUMNS}
    if clashing := [name for name in names if name in taken]:
        raise InputError(f"The column {listing(clashing)} is named like an output. Rename it.")
    if timed := [name for name in names if name in panel.time_names]:
        raise InputError(
            f"Scores are already by origin and horizon. Remove {listing(timed)} from by."
        )
    units = np.arange(len(panel.units))
    everyone = Subjects(panel, panel.steps, units, units, panel.unit_names)
    return everyone.labels(names).set_axis(panel.units)


def _checked_levels(panel: Panel, totals: Levels, scale: str) -> list[list[str]]:
    """The columns of each level above the units. Refuse totals that cannot be formed."""
    if panel.transform and scale == "model":
        raise InputError(
            f"A sum of {printable(panel.outcome)} is not a total of the outcome. Fit the outcome "
            'itself, or fit its log or log1p and give scale="original".'
        )
    levels = list(read_levels(totals, panel.unit_names, "totals").values())
    _unit_labels(panel, column_names([name for columns in levels for name in columns]))
    return levels


# Cutting the panel at each origin.


class Origin(NamedTuple):
    """The data on either side of a forecast origin. No model is shown the later outcomes."""

    panel: Panel
    """The N units' rows up to and including the origin."""
    future: pd.DataFrame | None
    """Later values of the regressors that are known in advance, if the formula needs any."""
    outcomes: np.ndarray
    """(N, H) The later outcomes."""
    actual: pd.DataFrame
    """The rows of the data that hold those outcomes."""

    @property
    def label(self) -> Any:
        """The last fitted period."""
        return self.panel.periods(self.panel.steps[-1:])[0]


def cut_origins(
    panel: Panel, origins: Any, window: int | None, horizon: int, known_ahead: Sequence[str] = ()
) -> list[Origin]:
    """Check the arguments of `backtest` that choose the origins, and cut the panel at each."""
    horizon = messages.HORIZON.check_count("horizon", horizon, 1)
    window = None if window is None else check_whole("window", window, 2)
    refuse_taken_keys((*panel.unit_names, *panel.time_names), ("model", "origin", *ROW_COLUMNS))
    outcome, *regressors = panel.design.formula.columns
    for name in known_ahead:
        if name == outcome:
            raise InputError(f"{quoted(name)} is what is forecast. Remove it from known_ahead.")
        if name not in regressors:
            raise absent_column(str(name), regressors, "the formula's right side")
    steps = _origin_steps(panel, origins, horizon)
    # Jobs may go to other machines, so they carry nothing about columns that are not used.
    panel = disclosed_panel(panel, panel.records.columns)
    return [_origin_at(panel, step, window, horizon, known_ahead) for step in steps]


def _origin_steps(panel: Panel, origins: Any, horizon: int) -> list[int]:
    """The time steps of the listed origins, or of the last few with every horizon observed."""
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


def _origin_at(
    panel: Panel, step: int, window: int | None, horizon: int, known_ahead: Sequence[str]
) -> Origin:
    """Cut the panel at a time step. A forecast may read only `known_ahead` after it."""
    first = panel.records.step.min() if window is None else step - window + 1
    if first < panel.records.step.min():
        raise InputError(
            f"A window of {window} periods that ends in {quoted(panel.periods([step])[0])} starts "
            "before the data. Use a shorter window, or fewer or later origins."
        )
    past = _with_fixed_columns(panel.window(int(first), step))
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
    # A unit that starts after the origin is not forecast: its rows would tell of its launch.
    has_past = np.append(~np.isnan(past.y).all(1), False)[past.locate_units(later)]
    future = later.loc[has_past, keys + needed] if needed else None
    return Origin(past, future, past.outcomes(later, steps), later)


def _with_fixed_columns(panel: Panel) -> Panel:
    """Find the columns that are fixed within units from these rows alone, not from later ones."""
    records, fixed = panel.records, {}
    for name in records.columns:
        values, n_changed = records.last_values(name, np.ones(len(records.step), bool))
        if not n_changed and name != panel.design.formula.columns[0]:
            fixed[name] = values
    return replace(panel, records=replace(records, labels=pd.DataFrame(fixed, records.units)))


# Fitting and scoring every model at every origin.


class _Scored(NamedTuple):
    """One model's evaluated forecasts from one origin, with its fit's warnings and notes."""

    values: np.ndarray
    """(N, H, 9) The `ROW_COLUMNS`, which are NaN where there is no forecast or no outcome."""
    n_groups: float
    """The posterior mean number of groups, or NaN for a baseline."""
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    totals: pd.DataFrame | None
    """Its rows of `Backtest.totals`, without the model and the origin."""


class _Scoring(NamedTuple):
    """How to score a forecast. Totals sum the units that have their last `lags` outcomes."""

    level: float
    scale: str
    levels: list[list[str]] | None
    lags: int


_Results = dict[tuple[str, int], _Scored]  # By a model's label and an origin's index.


@dataclass(frozen=True)
class BacktestRunner:
    """The models and options of a backtest. Each value of the units' `labels` is scored apart.

    `levels` has the columns of each level of totals to score, if any.
    """

    entries: dict[str, Entry]
    baseline: str
    plan: Plan
    level: float
    executor: Executor | None
    progress: bool | None
    scale: str = "model"
    labels: pd.DataFrame = field(default_factory=pd.DataFrame)
    levels: list[list[str]] | None = None

    def __post_init__(self) -> None:
        check_executor(self.executor)

    def _models(self) -> list[Model | Pool]:
        return [model for model, _ in self.entries.values() if isinstance(model, Model | Pool)]

    def read_panel(self, formula: str, data: Any, unit: Any, time: Any, by: list[str]) -> Panel:
        """Build the panel with the columns that the models read, and check the priors on it."""
        keep = [*(name for model in self._models() for name in columns_to_keep(model)), *by]
        panel = build_panel(formula, data, unit=unit, time=time, keep=list(dict.fromkeys(keep)))
        refuse_unused_priors(self.entries.values(), has_regressors=bool(panel.terms))
        return panel

    def check(self, origins: Sequence[Origin]) -> None:
        """Refuse, before any sampling, a model that cannot be fitted at some origin."""
        for origin in origins:
            for label, (model, _) in self.entries.items():
                with _naming(label, origin):
                    if isinstance(model, str):
                        BASELINES[model](origin.panel, origin.outcomes.shape[1], origin.future)
                    elif not callable(model):
                        selections_of(origin.panel, model)

    def run(self, origins: Sequence[Origin]) -> Backtest:
        """Fit every model at every origin."""
        self.check(origins)
        lags = max([1, *(one.lags for model in self._models() for one in as_pool(model).models)])
        options = self.plan, _Scoring(self.level, self.scale, self.levels, lags)
        jobs = {
            (label, at): partial(_fit_and_score, label, origin, _disclosed(entry, origin), *options)
            for label, entry in self.entries.items()
            for at, origin in enumerate(origins)
        }
        results = {}
        with bar("backtest: fits", len(jobs), self.progress, counted=True) as update:
            for key, result in run_jobs(jobs.items(), self.executor, _MOST_PENDING_JOBS):
                results[key] = result
                update(advance=1)
        return self._gather(origins, {key: results[key] for key in jobs})

    def _gather(self, origins: Sequence[Origin], results: _Results) -> Backtest:
        """Tabulate the forecasts and scores, on the outcomes that every model forecast."""
        # For each origin, a (model, N, H) mask of the cells with both a forecast and an outcome.
        scored = [
            np.array([~np.isnan(results[label, at].values[..., 0]) for label in self.entries])
            for at in range(len(origins))
        ]
        if not any(by_model.all(0).any() for by_model in scored):
            raise InputError(
                "No unit has both a forecast from every model and a later outcome to score. "
                "Choose other origins, or models with fewer lags."
            )
        forecasts, scores, unconverged, keys = [], [], [], ["horizon", *self.labels]
        for (label, at), result in results.items():
            rows = _labelled_rows(label, origins[at], result, np.all(scored[at], 0), self.labels)
            names = {"model": label, "origin": origins[at].label}
            of_fit = {"avg_k": result.n_groups, "converged": not result.warnings}
            for key, part in rows.groupby(keys, dropna=False, observed=True):
                scores.append(names | dict(zip(keys, key, strict=True)) | score_rows(part) | of_fit)
            forecasts.append(rows)
            unconverged += [f"{_where(label, origins[at])}, {text}" for text in result.warnings]
        n_partial = sum(int((one.any(0) & ~one.all(0)).sum()) for one in scored)
        totals, notes = (None, []) if self.levels is None else _gather_totals(origins, results)
        return Backtest(
            pd.concat(forecasts, ignore_index=True),
            pd.DataFrame(scores),
            self.baseline,
            origins[-1].panel.formula,
            self.level,
            (*_notes(origins, results, n_partial), *notes),
            tuple(unconverged),
            tuple(self.labels),
            self.scale,
            {o.label: wording.period_names(o.panel, o.panel.steps[-1:])[0] for o in origins},
            totals,
        )


def _where(label: str, origin: Origin) -> str:
    return f"{quoted(label)} at origin {quoted(origin.label)}"


@contextlib.contextmanager
def _naming(label: str, origin: Origin) -> Iterator[None]:
    """Prefix any `InputError` with the model and the origin that caused it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"For {_where(label, origin)}: {error}") from None


def _disclosed(entry: Entry, origin: Origin) -> Entry:
    """Drop the columns of a model's tables that it does not read, before it goes to a worker."""
    if not isinstance(entry.model, Model | Pool):
        return entry
    return entry._replace(model=disclosed_model(entry.model, origin.panel.unit_names))


def _fit_and_score(
    label: str, origin: Origin, entry: Entry, plan: Plan, scoring: _Scoring
) -> _Scored:
    """Fit one model at one origin, and evaluate its forecasts. An executor runs this job."""
    horizon, (level, scale, *_) = origin.outcomes.shape[1], scoring
    with _naming(label, origin):
        if isinstance(entry.model, str):
            forecast = BASELINES[entry.model](origin.panel, horizon, origin.future, level, scale)
            notes = (describe_season(origin.panel),) if entry.model == "snaive" else ()
            totals = _evaluate_totals(forecast, origin, scoring)
            return _Scored(_evaluate(forecast, origin), np.nan, (), notes, totals)
        if callable(entry.model):
            fit = _fit_by_user(entry.model, origin.panel)
        else:
            fit = fit_panel(origin.panel, entry.model, entry.prior, plan)
        forecast = fit.forecast(horizon, origin.future, level, scale=scale)
        n_groups = next(iter(fit.members.values())).n_groups()
        mean = float(n_groups.index.to_numpy(float) @ n_groups.to_numpy())
        totals = _evaluate_totals(forecast, origin, scoring)
        return _Scored(_evaluate(forecast, origin), mean, fit.warnings, fit.notes, totals)


def _fit_by_user(function: Callable[[pd.DataFrame], Any], past: Panel) -> Fit:
    """Call a user's fitting function, and check that it fitted this outcome up to the origin."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # `backtest` warns once for all.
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


def _evaluate(forecast: Forecast, origin: Origin) -> np.ndarray:
    """The `_Scored.values` of a forecast, in the order of the origin's units."""
    names = list(forecast.unit_names)
    ids = forecast.labels().set_index(names).index
    units = origin.panel.locate_units(ids)
    rows = np.full((*origin.outcomes.shape, len(ROW_COLUMNS)), np.nan)
    if np.isnan(origin.outcomes[units[units >= 0]]).all():
        return rows
    table = forecast.evaluate(origin.actual)
    unit = units[ids.get_indexer(table.set_index(names).index)]
    values = table[EVALUATED].to_numpy()
    ahead, is_fitted = table["horizon"].to_numpy() - 1, unit >= 0
    rows[unit[is_fitted], ahead[is_fitted]] = values[is_fitted]
    return rows


def _evaluate_totals(forecast: Forecast, origin: Origin, scoring: _Scoring) -> pd.DataFrame | None:
    """The `_Scored.totals` of a forecast. A unit with a gap in the horizon is in no total."""
    if scoring.levels is None:
        return None
    past, is_known = origin.panel, ~np.isnan(origin.outcomes)
    # Steps after the end of the data, or in which no unit reported, are not scored.
    is_whole = is_known[:, is_known.any(0)].all(1) & is_known.any() & ~np.isnan(past.y[:, -1])
    is_whole &= has_lags(past, scoring.lags - 1)[:, -1]
    units = past.locate_units(forecast.labels())
    if not len(rows := np.flatnonzero((units >= 0) & is_whole[units])):
        return None
    is_summed, tables = is_known.shape[1] > 1 and bool(is_known.any(0).all()), {}
    levels = forecast.take(rows).levels(scoring.levels, whole_horizon=is_summed)
    del levels[UNIT]
    for name, one in levels.items():
        keys, table = [*one.unit_names, *one.time_names, "horizon"], one.evaluate(origin.actual)
        table = table[[*keys, *EVALUATED]].set_axis([*keys, *ROW_COLUMNS], axis=1)
        table["units"] = one.subjects.sizes.repeat(len(table) // len(one.subjects.sizes))
        tables[name] = table
    return stack_levels(tables, [name for one in levels.values() for name in one.unit_names])


def _gather_totals(origins: Sequence[Origin], results: _Results) -> tuple[pd.DataFrame, list[str]]:
    """`Backtest.totals`, with only the totals that all models formed alike, and notes on that."""
    parts = []
    for (label, at), result in results.items():
        if (rows := result.totals) is not None:
            past = origins[at].panel
            period = past.periods(past.steps[-1:]).to_flat_index().repeat(len(rows))
            parts.append(pd.DataFrame({"model": label, "origin": period}).join(rows))
    if not parts:
        raise InputError(
            "No unit has an outcome at an origin and in every period after it, so no total can be "
            "scored. Fill the gaps, shorten the horizon, or leave out totals."
        )
    table = pd.concat(parts, ignore_index=True)
    keys = [name for name in table if name not in ("model", *ROW_COLUMNS[1:])]
    counts = table.groupby(keys, dropna=False, observed=True)["model"].transform("size")
    is_shared = counts == len({label for label, _ in results})
    notes = ["Totals are over the units with an outcome at the origin and in every later step."]
    if not is_shared.all():
        notes.append("Left out totals for which the models forecast different units.")
    return table[is_shared].reset_index(drop=True), notes


def _labelled_rows(
    label: str, origin: Origin, result: _Scored, kept: np.ndarray, labels: pd.DataFrame
) -> pd.DataFrame:
    """The rows of `Backtest.forecasts` for the cells that the (N, H) mask `kept` selects."""
    unit, ahead = np.nonzero(kept)
    step = origin.panel.steps[-1]
    rows = origin.panel.keys(unit, step + ahead + 1)
    rows.insert(0, "model", label)
    rows.insert(1, "origin", origin.panel.periods([step]).to_flat_index().repeat(len(rows)))
    for name, column in labels.items():
        rows[name] = column.reindex(origin.panel.units).array.take(unit)
    values = dict(zip(ROW_COLUMNS, result.values[kept].T, strict=True))
    return rows.assign(horizon=ahead + 1, **values)


def _notes(origins: Sequence[Origin], results: _Results, n_partial: int) -> tuple[str, ...]:
    """Notes on the backtest, and on the last origin's fits, which mostly repeat at the others."""
    last = origins[-1]
    notes = [*last.panel.notes]
    for (_, at), result in results.items():
        notes += result.notes if at == len(origins) - 1 else ()
    if last.future is not None:
        known = last.future.columns.difference([*last.panel.unit_names, *last.panel.time_names])
        notes.append(f"The forecasts are given the later values of {listing(known)}.")
    crps = ROW_COLUMNS.index("crps")  # It is NaN beside a known outcome only if it is infinite.
    if infinite := {
        label: None
        for (label, _), (values, *_) in results.items()
        if (np.isnan(values[..., crps]) > np.isnan(values[..., 0])).any()
    }:
        notes.append(
            f"With Student errors in a logarithm, the CRPS of {listing(infinite)} is infinite on "
            "the original scale, and left blank. Rank by mae, mase or lps."
        )
    if n_partial:
        notes.append(f"Left out {count(n_partial, 'outcome')} that only some models forecast.")
    return tuple(dict.fromkeys(notes))
