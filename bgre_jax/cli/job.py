"""One command's fit. All that can be refused is refused before anything is sampled."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bgre_jax as bg
from bgre_jax.cli import flags, output, reading
from bgre_jax.cli.process import writing
from bgre_jax.errors import InputError
from bgre_jax.estimation.convergence import explain_count
from bgre_jax.estimation.fitting import (
    columns_to_keep,
    early_notes,
    fit_panel,
    members_of,
    selections_of,
)
from bgre_jax.estimation.sampling import Plan
from bgre_jax.forecasting import checks
from bgre_jax.forecasting.differences import check_same_rows
from bgre_jax.forecasting.subjects import Subjects
from bgre_jax.models.catalogue import Pool
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior, refuse_unused
from bgre_jax.panel import Outlook, Panel, future_frame, look_ahead
from bgre_jax.panel.messages import count, listing, quoted


class Job:
    """A saved fit, or a checked panel and a model that is yet to be fitted to it.

    Parameters
    ----------
    file, fitting
        The command's FILE and flags.
    outputs
        The files to write, by flag.
    ahead
        The flags of a forecast, if one is to be made.
    keep
        Columns to carry into the table, the saved fit and the report.
    """

    def __init__(
        self,
        file: Path,
        fitting: flags.JobFlags,
        outputs: dict[str, Path | None],
        ahead: flags.ForecastFlags = flags.ForecastFlags(),
        keep: Sequence[str] = (),
    ) -> None:
        data, fit, options, sampling = fitting.data, fitting.fit, fitting.options, fitting.sampling
        inputs = [
            file,
            data.exclude,
            ahead.future,
            ahead.versus,
            ahead.data,
            *options.changes().values(),
        ]
        inputs.append(Path(sampling.prior) if sampling.prior else None)
        output.check_paths(outputs | {"--save": fit.save, "--checkpoint": fit.checkpoint}, inputs)
        self.notes, self._save, self._loaded = output.Notes(), fit.save, None
        self.keep = [*keep, *(ahead.total_by or ())]
        if reading.is_saved_fit(file):
            fixed = [name for one in (data, fit, options, sampling) for name in flags.given(one)]
            flags.refuse(
                [name for name in fixed if name != "save"],
                "with a saved fit, whose data, model and draws are fixed",
            )
            self._loaded = bg.load(file)
            self.panel = self._loaded.estimate.panel
            for name in self.keep:
                self.panel.latest(name)  # The file may lack it.
            return
        self._name = fit.model or "auto"
        self._model, settings = options.applied_to(self._name), sampling.arguments()
        self._prior = settings.pop("prior")
        self._plan = Plan(**settings, checkpoint=fit.checkpoint)
        self.panel = reading.panel_of(file, data, [*columns_to_keep(self._model), *self.keep])
        models = members_of(self._model).values()
        refuse_unused(self._prior, models, has_regressors=bool(self.panel.terms))

    def check_forecast(self, ahead: flags.ForecastFlags) -> Outlook:
        """Refuse a forecast that some member could not make. Gives the first member's outlook."""
        outlooks = [check_forecast(*needs, ahead) for needs in self._needs()]
        return outlooks[0]

    def recipe(self) -> tuple[str, Model | Pool, Prior, Plan]:
        """The model's name, and all that is needed to fit it again to earlier periods."""
        if self._loaded is None:
            plan = replace(self._plan, checkpoint=None, progress=False)
            return self._name, self._model, self._prior, plan
        estimates, first = self._loaded.estimates, self._loaded.estimate
        if any(
            one.posterior.draws.foreign
            or (one.panel.formula, one.prior) != (first.panel.formula, first.prior)
            for one in estimates.values()
        ):
            raise InputError(
                "This saved fit cannot be fitted again, since it has draws from your own sampler, "
                "or members with different formulas or priors. Use bg.backtest with a function."
            )
        chains, draws, warmup = first.settings.chains, first.settings.draws, first.settings.warmup
        plan = Plan(chains, draws, warmup, seed=first.seed, progress=False)
        name = "the pool" if len(estimates) > 1 else next(iter(estimates))
        return name, self._loaded.model, first.prior, plan

    def future_frame(self, horizon: int, behind: int) -> pd.DataFrame:
        """The rows and columns that a forecast needs as ``--future``."""
        if self._loaded is not None:
            return self._loaded.future_frame(horizon, behind)
        columns = sorted({column for *_, columns in self._needs() for column in columns})
        self.notes.say(self.panel.notes)
        return future_frame(self.panel, horizon, columns, behind)

    def fit(self) -> bg.Fit:
        """Fit and save the model, and say its notes and whether it converged."""
        self.notes.say(
            () if self._loaded else early_notes(self.panel, self._model, self._prior, self._plan)
        )
        fit = self._loaded or fit_panel(self.panel, self._model, self._prior, self._plan)
        if self._save is not None:
            with writing():
                fit.save(self._save, self.keep)
        self.notes.say(fit.notes)
        say_verdict(fit)
        return fit

    def fit_and_count(self) -> bg.Fit:
        """`fit`, for a table that shows groups or their number: also say why those two differ."""
        fit = self.fit()
        self.notes.say(filter(None, [explain_count(fit.estimate)]))
        return fit

    def _needs(self) -> Iterable[tuple[Panel, int, tuple[int, ...]]]:
        """The distinct panels, lags and regressors of the members."""
        if self._loaded is None:
            models, selections = members_of(self._model), selections_of(self.panel, self._model)
            members = [(self.panel, models[name], one) for name, one in selections.items()]
        else:
            members = [(e.panel, e.model, e.selection) for e in self._loaded.estimates.values()]
        return dict.fromkeys(
            (panel, model.lags, tuple(selection.columns)) for panel, model, selection in members
        )


def say_verdict(fit: bg.Fit) -> None:
    """Say whether the chains converged."""
    for warning in fit.warnings:
        output.say(f"Warning: not converged. {warning}")
    if fit.converged:
        output.say("The chains converged.")


def check_forecast(
    panel: Panel, lags: int, columns: Sequence[int] | np.ndarray, ahead: flags.ForecastFlags
) -> Outlook:
    """Refuse a forecast that cannot be made from this panel, whatever the estimates."""
    arguments = ahead.arguments()
    level, scale = arguments.pop("level"), arguments.pop("scale")
    checks.check_options(level, scale, panel.transform)
    flags.refuse(["total"] * bool(ahead.total and ahead.total_by), "with --total-by")
    outlook = look_ahead(panel, lags=lags, columns=columns, **arguments)
    if ahead.versus:
        flags.refuse(["versus"] * (ahead.future is None), "without --future, the other scenario")
        arguments["future"] = ahead.versus
        other = look_ahead(panel, lags=lags, columns=columns, **arguments)
        check_same_rows(Subjects.of(outlook), Subjects.of(other))
    checks.require_rows(len(outlook.units) * len(outlook.steps), "Shorten the horizon.")
    if ahead.is_total:
        if panel.transform and scale == "model":
            raise InputError(
                f"A sum of {panel.outcome} is not a total of the outcome. Fit the outcome itself, "
                "or fit its log or log1p and add --scale original."
            )
        Subjects.of(outlook).grouped(checks.column_names(ahead.total_by))
    return outlook


def make_forecast(fit: Any, ahead: flags.ForecastFlags) -> bg.Forecast:
    """The units' forecast that the flags ask for, from a fit or from grouped fixed effects."""
    forecast = fit.forecast(**ahead.arguments())
    if ahead.versus is None:
        return forecast
    return forecast.difference(fit.forecast(**ahead.arguments() | {"future": ahead.versus}))


def totalled(forecast: bg.Forecast, ahead: flags.ForecastFlags) -> bg.Forecast:
    """The totals that the flags ask for, if they ask for any."""
    if not ahead.is_total:
        return forecast
    return forecast.aggregate(ahead.total_by, bool(ahead.cumulative))


class Labels:
    """Columns to set beside each unit in a table, whose other columns will be `taken`."""

    def __init__(self, panel: Panel, keep: Sequence[str], taken: Sequence[str]) -> None:
        names = [name for name in dict.fromkeys(keep) if name not in panel.unit_names]
        if clashing := [name for name in names if name in (*taken, *panel.time_names)]:
            raise InputError(f"The output has its own column {listing(clashing)}. Rename yours.")
        self._keys, self._table = list(panel.unit_names), panel.units.to_frame(index=False)
        self.notes = []
        for name in names:
            values, n_changed = panel.latest(name)
            self._table[name] = values.array
            if n_changed:
                units = count(n_changed, "unit")
                self.notes.append(f"{quoted(name)} changes within {units}: took the latest value.")

    def beside(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with the labels after its unit columns."""
        if list(self._table) == self._keys:
            return table
        merged = table.merge(self._table, how="left", on=self._keys)
        return merged[list(dict.fromkeys([*self._table, *table]))]
