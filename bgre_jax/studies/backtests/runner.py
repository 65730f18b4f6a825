"""Backtests: refit at several origins, forecast, and score all models on the same rows."""

import contextlib
import functools
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import check_whole
from bgre_jax.errors import ConvergenceWarning, InputError
from bgre_jax.estimation.estimate import disclosed_model
from bgre_jax.estimation.fitting import columns_to_keep
from bgre_jax.estimation.sampling import Plan
from bgre_jax.forecasting.base import check_options, column_names, probability
from bgre_jax.forecasting.marginals import Subjects
from bgre_jax.forecasting.scores import METRICS
from bgre_jax.models.catalogue import Pool
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior, as_prior
from bgre_jax.panel import Panel, messages
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.messages import absent_column, count, listing, quoted
from bgre_jax.reports import wording
from bgre_jax.reports.content import disclosed_panel
from bgre_jax.samplers.sampler import Sweep
from bgre_jax.studies.backtests.origins import (
    BASELINES,
    ROW_COLUMNS,
    Attempt,
    Origin,
    attempt,
    check_entry,
    origin_at,
    origin_steps,
)
from bgre_jax.studies.backtests.result import Backtest, score_rows
from bgre_jax.studies.executors import check_executor, fit_counter, run_jobs
from bgre_jax.studies.specifications import Entry, read_models, refuse_unused_priors

_JOBS_AHEAD = 256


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
) -> Backtest:
    """Compare models by their forecasts of periods that they have not seen.

    Each fit is what `fit` gives on the rows up to its origin: nothing dated later reaches its
    data, its prior or its scaling.

    Parameters
    ----------
    formula, data, unit, time
        As for `fit`.
    models
        A list of names, or a mapping from labels to a name, a `Model` or a ``(model, prior)``
        pair. The names are those of `CATALOGUE`, ``"naive"`` (a random walk), ``"snaive"`` (a
        seasonal one), ``"drift"`` (one with a trend) and ``"ols"`` (pooled least squares).
        A function from a table of the rows up to an origin to a `Fit` of them is a model too.
    origins
        A list of last fitted periods, or a count of the latest from which all horizons are seen.
    window
        The number of periods in each fit, initial lags included. By default the window grows.
    horizon
        Steps 1 to `horizon` are scored.
    baseline
        A label in `models`, or a name to add to them.
    known_ahead
        Columns whose values after an origin may be used, such as a planned price. Without it, a
        formula that needs such values is refused.
    prior
        For the models that have none of their own.
    level
        The probability of the intervals.
    scale
        ``"original"`` undoes a ``log`` or ``log1p`` on the left side before scoring.
    by
        Columns that are fixed within a unit. Each of their values gets its own scores.
    chains, draws, warmup, thin, seed, sweep, progress
        As for `fit`.
    executor
        Any `concurrent.futures.Executor`, on which to run the fits. It does not change them.

    Warns
    -----
    ConvergenceWarning
        If some fits did not converge. The result's ``scores`` and ``warnings`` say which.
    """
    entries = read_models(models, as_prior(prior), BASELINES, functions=True)
    if not (isinstance(baseline, str) and baseline in entries):
        if not isinstance(baseline, str):
            raise InputError("baseline must be a label or a name. Put a bg.Model in models.")
        entries |= read_models([baseline], as_prior(prior), BASELINES)
    plan = Plan(chains, draws, warmup, thin, seed, progress=False, sweep=sweep)
    runner = BacktestRunner(
        entries, baseline, plan, probability("level", level), executor, progress
    )
    names = [name for name in column_names(by) if name != "horizon"]
    keep = [*dict.fromkeys([*runner.columns_to_keep(), *names])]
    panel = build_panel(formula, data, unit=unit, time=time, keep=keep)
    check_options(level, scale, panel.transform)
    runner = replace(runner, scale=scale, labels=_labels(panel, names))
    refuse_unused_priors(entries.values(), has_regressors=bool(panel.terms))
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


def _labels(panel: Panel, names: list[str]) -> pd.DataFrame:
    """Each unit's values in the columns of `by`."""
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


def cut_origins(
    panel: Panel, origins: Any, window: int | None, horizon: int, known_ahead: Sequence[str] = ()
) -> list[Origin]:
    """Check the arguments of `backtest` that choose its tasks, and make those."""
    horizon = messages.HORIZON.check_count("horizon", horizon, 1)
    window = None if window is None else check_whole("window", window, 2)
    for name in (*panel.unit_names, *panel.time_names):
        if name in ("model", "origin", *ROW_COLUMNS):
            raise InputError(
                f"The unit or time column {quoted(name)} has the name of a column in the results. "
                f"Rename it, for example to {quoted(name + '_id')}."
            )
    outcome, *regressors = panel.design.formula.columns
    for name in known_ahead:
        if name == outcome:
            raise InputError(f"{quoted(name)} is what is forecast. Remove it from known_ahead.")
        if name not in regressors:
            raise absent_column(str(name), regressors, "the formula's right side")
    steps = origin_steps(panel, origins, horizon)
    panel = disclosed_panel(panel, panel.records.columns)  # The tasks may go to other machines.
    return [origin_at(panel, step, window, horizon, known_ahead) for step in steps]


@dataclass(frozen=True)
class BacktestRunner:
    """The models of a backtest, how to run them, and the `labels` by unit to score apart."""

    entries: dict[str, Entry]
    baseline: str
    plan: Plan
    level: float
    executor: Executor | None
    progress: bool | None
    scale: str = "model"
    labels: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __post_init__(self) -> None:
        check_executor(self.executor)

    def columns_to_keep(self) -> list[str]:
        """The columns, beside the formula's, that the models read."""
        models = (model for model, _ in self.entries.values() if isinstance(model, Model | Pool))
        return list(dict.fromkeys(name for model in models for name in columns_to_keep(model)))

    def check(self, origins: Sequence[Origin]) -> None:
        """Refuse a model that cannot be fitted at some origin."""
        for origin in origins:
            for label, entry in self.entries.items():
                with _naming(label, origin):
                    check_entry(origin, entry)

    def run(self, origins: Sequence[Origin]) -> Backtest:
        """Fit every model at every origin."""
        self.check(origins)
        options = self.plan, self.level, self.scale
        jobs = {
            (label, at): functools.partial(_attempt, label, origin, _sent(entry, origin), *options)
            for label, entry in self.entries.items()
            for at, origin in enumerate(origins)
        }
        attempts = {}
        with fit_counter("backtest", len(jobs), self.progress) as advance:
            for key, result in run_jobs(jobs.items(), self.executor, _JOBS_AHEAD):
                attempts[key] = result
                advance(1)
        return self._gather(origins, {key: attempts[key] for key in jobs})

    def _gather(
        self, origins: Sequence[Origin], attempts: dict[tuple[str, int], Attempt]
    ) -> Backtest:
        scored = [
            np.array([~np.isnan(attempts[label, at].values[..., 0]) for label in self.entries])
            for at in range(len(origins))
        ]
        if not any(by_model.all(0).any() for by_model in scored):
            raise InputError(
                "No unit has both a forecast from every model and a later outcome to score. "
                "Choose other origins, or models with fewer lags."
            )
        forecasts, scores, trouble, keys = [], [], [], ["horizon", *self.labels]
        for (label, at), result in attempts.items():
            rows = _labelled_rows(label, origins[at], result, np.all(scored[at], 0), self.labels)
            names = {"model": label, "origin": origins[at].label}
            facts = {"avg_k": result.n_groups, "converged": not result.warnings}
            for key, part in rows.groupby(keys, dropna=False, observed=True):
                scores.append(names | dict(zip(keys, key, strict=True)) | score_rows(part) | facts)
            forecasts.append(rows)
            trouble += [f"{_where(label, origins[at])}, {text}" for text in result.warnings]
        n_partial = sum(int((one.any(0) & ~one.all(0)).sum()) for one in scored)
        return Backtest(
            pd.concat(forecasts, ignore_index=True),
            pd.DataFrame(scores),
            self.baseline,
            origins[-1].panel.formula,
            self.level,
            _notes(origins, attempts, n_partial),
            tuple(trouble),
            tuple(self.labels),
            self.scale,
            {
                one.label: wording.period_names(one.panel, one.panel.steps[-1:])[0]
                for one in origins
            },
        )


def _where(label: str, origin: Origin) -> str:
    return f"{quoted(label)} at origin {quoted(origin.label)}"


@contextlib.contextmanager
def _naming(label: str, origin: Origin) -> Iterator[None]:
    """Say which fit a refusal is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"For {_where(label, origin)}: {error}") from None


def _sent(entry: Entry, origin: Origin) -> Entry:
    """An entry as a worker may see it."""
    if not isinstance(entry.model, Model | Pool):
        return entry
    return entry._replace(model=disclosed_model(entry.model, origin.panel.unit_names))


def _attempt(label: str, origin: Origin, entry: Entry, *options: Any) -> Attempt:
    with _naming(label, origin):
        return attempt(origin, entry, *options)


def _labelled_rows(
    label: str, origin: Origin, result: Attempt, kept: np.ndarray, labels: pd.DataFrame
) -> pd.DataFrame:
    unit, ahead = np.nonzero(kept)
    step = origin.panel.steps[-1]
    rows = origin.panel.keys(unit, step + ahead + 1)
    rows.insert(0, "model", label)
    rows.insert(1, "origin", origin.panel.periods([step]).to_flat_index().repeat(len(rows)))
    for name, column in labels.items():
        rows[name] = column.reindex(origin.panel.units).array.take(unit)
    values = dict(zip(ROW_COLUMNS, result.values[kept].T, strict=True))
    return rows.assign(horizon=ahead + 1, **values)


def _notes(
    origins: Sequence[Origin], attempts: dict[tuple[str, int], Attempt], n_partial: int
) -> tuple[str, ...]:
    """The notes of the last origin's fits, which mostly repeat at the others, and our own."""
    last = origins[-1]
    notes = [*last.panel.notes]
    for (_, at), result in attempts.items():
        notes += result.notes if at == len(origins) - 1 else ()
    if last.future is not None:
        known = last.future.columns.difference([*last.panel.unit_names, *last.panel.time_names])
        notes.append(f"The forecasts are given the later values of {listing(known)}.")
    crps = ROW_COLUMNS.index("crps")
    if heavy := {
        label: None
        for (label, _), (values, *_) in attempts.items()
        if (np.isnan(values[..., crps]) > np.isnan(values[..., 0])).any()
    }:
        notes.append(
            f"With Student errors in a logarithm, the CRPS of {listing(heavy)} is infinite on the "
            "original scale, and left blank. Rank by mae, mase or lps."
        )
    if n_partial:
        notes.append(f"Left out {count(n_partial, 'outcome')} that only some models forecast.")
    return tuple(dict.fromkeys(notes))
