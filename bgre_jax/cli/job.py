"""The work behind the commands that make one fit: reading, checking, fitting and reporting.

Sampling may take long, so every input and output is checked before it starts. This module imports
pandas and JAX, and a command loads it only when it runs.
"""

import contextlib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bgre_jax as bg
from bgre_jax.cli import flags, output
from bgre_jax.cli.flags import DataFlags, given
from bgre_jax.cli.process import writing
from bgre_jax.errors import InputError
from bgre_jax.estimation.convergence import explain_count
from bgre_jax.estimation.fitting import columns_to_keep, early_notes, fit_panel, selections_of
from bgre_jax.estimation.report import check_title
from bgre_jax.estimation.sampling import Plan, calendar_model
from bgre_jax.executors import spreading
from bgre_jax.forecasting import base
from bgre_jax.forecasting.forecast import check_same_rows
from bgre_jax.forecasting.levels import read_levels
from bgre_jax.forecasting.marginals import Subjects
from bgre_jax.forecasting.nixtla import percentages
from bgre_jax.forecasting.revisions import older_means
from bgre_jax.models.catalogue import Pool, as_pool
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior, refuse_unused
from bgre_jax.panel import Panel, future_frame, read_panel
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.files.sources import metadata_of, text_encoding
from bgre_jax.panel.forecast_inputs import ForecastInputs, look_ahead
from bgre_jax.panel.formula.parsing import parse_formula
from bgre_jax.panel.messages import count, listing, quoted
from bgre_jax.panel.table import ReadOptions
from bgre_jax.panel.unit_tables import read_unit_table
from bgre_jax.studies.clusters import cluster

# Reading the data.


def is_saved_fit(file: Path) -> bool:
    """Whether a file is named like a saved fit, or begins like one."""
    with contextlib.suppress(OSError):
        if file.suffix.lower() != ".nc" and file.is_file():
            with file.open("rb") as content:
                return content.read(4) == b"\x89HDF"
    return file.suffix.lower() == ".nc"


def panel_of(file: Path, flags: DataFlags, keep: Sequence[str]) -> Panel:
    """Read the panel in a file, with the extra columns `keep`."""
    formula, keys = _required(file, flags)
    data, options = file, flags.options()
    if flags.exclude:
        data, options = _long_table(file, flags, keep), replace(options, value=None, sheet=None)
    return build_panel(formula, data, **keys, options=options, keep=list(dict.fromkeys(keep)))


def data_arguments(file: Path, flags: DataFlags, keep: Sequence[str]) -> dict[str, Any]:
    """``formula``, ``data``, ``unit`` and ``time``, for a function without options for reading."""
    formula, keys = _required(file, flags)
    is_plain = not flags.exclude and flags.options() == ReadOptions()
    return {"formula": formula, "data": file if is_plain else _long_table(file, flags, keep)} | keys


def _required(file: Path, flags: DataFlags) -> tuple[str, dict[str, Any]]:
    if is_saved_fit(file):
        raise InputError(f"This command needs data, and {quoted(str(file))} is a saved fit.")
    if not (flags.unit or flags.time):  # Nixtla's table, whose outcome is y.
        return flags.formula or "y", {"unit": None, "time": None}
    if absent := [f"--{name}" for name in ("unit", "time", "formula") if name not in given(flags)]:
        raise InputError(
            f"Fitting {quoted(str(file))} needs {', '.join(absent)}. For example: "
            '--unit firm --time year --formula "invest ~ lag(value)"'
        )
    return str(flags.formula), {"unit": flags.unit, "time": flags.time}


def _long_table(file: Path, flags: DataFlags, keep: Sequence[str]) -> pd.DataFrame:
    """Read the table, and drop excluded units before their values can fail the formula."""
    formula, keys = _required(file, flags)
    columns = parse_formula(formula).columns
    options = replace(flags.options(), value=flags.value or columns[0])
    table = read_panel(file, **keys, **asdict(options), keep=[*columns, *keep])
    if flags.exclude is None:
        return table
    rows = table.set_index(list(metadata_of(table)["unit"])).index
    units, others = rows.unique(), options.for_other_tables()
    found = read_unit_table(_listed(flags.exclude, units.names), units, others).attrs
    kept = table[~rows.isin(units[list(found["listed"])])].reset_index(drop=True)
    note = f"Left out {count(len(found['listed']), 'excluded unit')}."
    kept.attrs = table.attrs | {"notes": (*table.attrs["notes"], note, *found["notes"])}
    return kept


def _listed(path: Path, names: Sequence[str]) -> Path | pd.DataFrame:
    """Read a text file of one id a line as a table. Return any other path unchanged."""
    if path.suffix.lower() != ".txt" or len(names) > 1:
        return path
    try:
        text = path.read_text(text_encoding(path.read_bytes()))
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"Cannot read the units to exclude: {error}. Give a text file with one id a line."
        ) from error
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    return pd.DataFrame({names[0]: lines[lines[:1] == names :]}, dtype="str")


# The fit, and its forecast.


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
    older
        A file of an older forecast, which no output may replace.
    """

    def __init__(
        self,
        file: Path,
        fitting: flags.JobFlags,
        outputs: dict[str, Path | None],
        ahead: flags.ForecastFlags = flags.ForecastFlags(),
        keep: Sequence[str] | None = None,
        older: Path | None = None,
    ) -> None:
        data, fit, options, sampling = fitting.data, fitting.fit, fitting.options, fitting.sampling
        inputs = [file, data.exclude, ahead.future, ahead.versus, ahead.data, older]
        inputs += [*options.changes().values(), Path(sampling.prior) if sampling.prior else None]
        output.check_paths(outputs | {"--save": fit.save, "--checkpoint": fit.checkpoint}, inputs)
        self.notes, self._save, self._loaded = output.Notes(), fit.save, None
        self.keep = [*(keep or ()), *(ahead.total_by or ())]
        if is_saved_fit(file):
            fixed = [name for one in (data, fit, options, sampling) for name in flags.given(one)]
            flags.refuse(
                [name for name in fixed if name != "save"],
                "with a saved fit, whose data, model and draws are fixed",
            )
            self._loaded = bg.load(file)
            self.panel = next(iter(self._loaded.estimates.values())).panel
            for name in self.keep:
                self.panel.latest(name)  # Raises an error if the saved fit lacks this column.
            return
        self._name = fit.model or "auto"
        self._model, settings = options.applied_to(self._name), sampling.arguments()
        self._prior = settings.pop("prior")
        self._plan = Plan(**settings, checkpoint=fit.checkpoint)
        self.panel = panel_of(file, data, [*columns_to_keep(self._model), *self.keep])
        models = as_pool(self._model).models
        refuse_unused(self._prior, models, has_regressors=bool(self.panel.terms))

    def check_forecast(self, ahead: flags.ForecastFlags) -> ForecastInputs:
        """Check that every member can make the forecast, and return the first one's inputs."""
        fills = any(model.family_options.fills_regressors for model in self._possible_models())
        first, *_ = (check_forecast(*needs, ahead, fills=fills) for needs in self._needs())
        return first

    def recipe(self) -> tuple[str, Model | Pool, Prior, Plan]:
        """The model's name, the model, its prior and its sampling plan, to refit in a backtest."""
        if self._loaded is None:
            plan = replace(self._plan, checkpoint=None, progress=False)
            return self._name, self._model, self._prior, plan
        first = next(iter((estimates := self._loaded.estimates).values()))
        if any(
            one.posterior.draws.foreign
            or (one.panel.formula, one.prior) != (first.panel.formula, first.prior)
            for one in estimates.values()
        ):
            raise InputError(
                "This saved fit cannot be fitted again, since it has draws from your own sampler, "
                "or members with different formulas or priors. Use bg.backtest with a function."
            )
        plan = replace(Plan.of(first), progress=False)
        name = "the pool" if len(estimates) > 1 else next(iter(estimates))
        return name, self._loaded.model, first.prior, plan

    def future_frame(self, horizon: int, behind: int, origin: str) -> pd.DataFrame:
        """The rows and columns that a forecast needs as ``--future``."""
        if self._loaded is not None:
            return self._loaded.future_frame(horizon, behind, origin)
        columns = sorted({column for *_, columns in self._needs() for column in columns})
        self.notes.say(self.panel.notes)
        return future_frame(self.panel, horizon, columns, behind, origin)

    def fit(self, *, with_tables: bool = True) -> bg.Fit:
        """Fit and save the model, and print its notes and whether it converged.

        Without tables, ``auto`` does not sample its two-way model.
        """
        if (fit := self._loaded) is None:
            self.notes.say(early_notes(self.panel, self._model, self._prior, self._plan))
            fit = fit_panel(self.panel, self._model, self._prior, self._plan)
        if with_tables:
            with warnings.catch_warnings(action="ignore", category=bg.ConvergenceWarning):
                _ = fit.estimate  # It is sampled now, to be saved and judged with the rest.
        if self._save is not None:
            with writing():
                fit.save(self._save, self.keep)
        self.notes.say(fit.notes)
        for warning in fit.warnings:
            output.say(f"Warning: not converged. {warning}")
        if fit.converged:
            output.say("The chains converged.")
        return fit

    def fit_and_count(self) -> bg.Fit:
        """Call `fit`, and explain any gap between the groups listed and their estimated number."""
        fit = self.fit()
        self.notes.say(filter(None, [explain_count(fit.estimate)]))
        return fit

    def _possible_models(self) -> list[Model]:
        """The members, and before a fit of ``auto`` also the one that may replace them all."""
        if self._loaded is not None:
            return [one.model for one in self._loaded.estimates.values()]
        pool = as_pool(self._model)
        return [*pool.models, *filter(None, [calendar_model(self.panel, pool, self._prior, None)])]

    def _needs(self) -> Iterable[tuple[Panel, int, tuple[int, ...]]]:
        """The distinct panels, lags and regressors of the members."""
        if self._loaded is None:
            pool = as_pool(self._model)
            models, selections = dict(pool.members), selections_of(self.panel, pool)
            members = [(self.panel, models[name], one) for name, one in selections.items()]
        else:
            members = [(e.panel, e.model, e.selection) for e in self._loaded.estimates.values()]
        return dict.fromkeys(
            (panel, model.lags, tuple(selection.columns)) for panel, model, selection in members
        )


def check_forecast(
    panel: Panel,
    lags: int,
    columns: Sequence[int] | np.ndarray,
    ahead: flags.ForecastFlags,
    *,
    fills: bool = False,
) -> ForecastInputs:
    """Check that the forecast can be made from this panel, before anything is estimated.

    If the model `fills` them in, future regressors may have gaps.
    """
    arguments = ahead.arguments(len(panel.unit_names))
    arguments |= {"like": arguments.get("like", {}), "fills": fills}
    level, scale = arguments.pop("level"), arguments.pop("scale")
    base.check_options(level, scale, panel.transform)
    flags.refuse_if(ahead.total and ahead.total_by, "total", "with --total-by")
    inputs = look_ahead(panel, lags=lags, columns=columns, **arguments)
    if ahead.versus:
        flags.refuse_if(ahead.future is None, "versus", "without --future, the other scenario")
        arguments["future"] = ahead.versus
        other = look_ahead(panel, lags=lags, columns=columns, **arguments)
        check_same_rows(Subjects.of(inputs), Subjects.of(other))
    base.require_rows(len(inputs.units) * len(inputs.steps), "Shorten the horizon.")
    if ahead.is_total:
        _checked_totals(inputs, ahead, ahead.total_by or ())
    return inputs


def _checked_totals(
    inputs: ForecastInputs, ahead: flags.ForecastFlags, by: Sequence[str]
) -> Subjects:
    """The totals by some columns, which are refused on a transformed scale."""
    if inputs.panel.transform and ahead.scale != "original":
        raise InputError(
            f"A sum of {inputs.panel.outcome} is not a total of the outcome. Fit the outcome "
            "itself, or fit its log or log1p and add --scale original."
        )
    return Subjects.of(inputs).grouped(base.column_names(by), bool(ahead.cumulative))[0]


@contextlib.contextmanager
def on_cluster(where: flags.ClusterFlags) -> Iterator[Executor | None]:
    """Have fits spread their units over the cluster that the flags name, if they name one."""
    with cluster(where.workers, where.scheduler) as executor, spreading(executor):
        yield executor


def check_hand_over(
    inputs: ForecastInputs, ahead: flags.ForecastFlags, form: flags.HandOverFlags
) -> None:
    """Check the levels and the older forecast that the flags name, before anything is estimated."""
    subjects = Subjects.of(inputs)
    percentages(form.percentages())
    if form.hierarchy is not None:
        for columns in read_levels(form.levels(), subjects.names).values():
            _checked_totals(inputs, ahead, columns)
    if form.revisions is not None:
        if ahead.is_total:
            subjects = _checked_totals(inputs, ahead, ahead.total_by or ())
        older_means(replace(subjects, is_difference=bool(ahead.versus)), form.revisions)


def hand_over(
    forecast: bg.Forecast, ahead: flags.ForecastFlags, form: flags.HandOverFlags, out: Path | None
) -> pd.DataFrame | None:
    """The table that the flags ask for, from the units' forecast. Or None, if it is a workbook."""
    if form.is_workbook(out):
        assert out is not None
        with writing():
            forecast.to_excel(out, form.levels(), form.revisions)
        return None
    if form.hierarchy is not None:
        return forecast.hierarchy(form.levels(), bool(ahead.cumulative))
    result = ahead.totalled(forecast)
    if form.revisions is not None:
        return result.revisions(form.revisions)
    return result.to_nixtla(form.percentages())


class Labels:
    """The columns of ``--keep``, to join to a table of units whose own columns are `taken`."""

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


# The report.


class ReportJob:
    """A report's options, checked before the fit. Without a `path`, nothing is written."""

    def __init__(
        self,
        path: Path | None,
        job: Job,
        page: flags.ReportFlags,
        ahead: flags.ForecastFlags = flags.ForecastFlags(),
    ) -> None:
        flags.refuse(flags.given(page) if path is None else (), "without --report")
        flags.refuse_if(page.known_ahead and not page.backtest, "known_ahead", "without --backtest")
        flags.refuse_if(path and ahead.origin == "own", "origin", "with a report")
        check_title(page.title)
        self._path, self._page, self._ahead, self._backtest = path, page, ahead, None
        self._keep = job.keep
        if page.backtest is not None:
            self._backtest = _plan_backtest(job, page.backtest, page.known_ahead or (), ahead)

    def last(self, fit: bg.Fit, forecast: bg.Forecast | None = None) -> AbstractContextManager:
        """Write the report once the block has printed its table. `forecast` is by unit."""
        return output.report_last(self._path, lambda path: self.write(path, fit, forecast))

    def write(self, path: Path, fit: bg.Fit, forecast: bg.Forecast | None) -> None:
        """Run any backtest, and write the report."""
        backtest, by = None, self._ahead.total_by or None
        if forecast is not None and self._ahead.cumulative:
            forecast, by = forecast.in_own_units().aggregate(by, cumulative=True), None
        if self._backtest is not None:
            runner, origins = self._backtest
            backtest = runner.run(origins)
            for warning in backtest.warnings:
                output.say(f"Warning: in the backtest, {warning}")
        page = self._page
        average = False if page.average is None and self._ahead.total else page.average
        options: dict[str, Any] = {"average": average, "stock": page.stock, "keep": self._keep}
        fit.report(path, forecast, page.title, by, backtest=backtest, **options)


def _plan_backtest(
    job: Job, n_origins: int, known: Sequence[str], ahead: flags.ForecastFlags
) -> tuple[Any, Any]:
    """Set up a backtest of the job's model against seasonal naive: its runner and origins."""
    from bgre_jax.studies.backtests.runner import BacktestRunner, cut_origins
    from bgre_jax.studies.specifications import Entry

    if n_origins < 1:
        raise InputError("--backtest is the number of past periods to test from. Give 1 or more.")
    name, model, prior, plan = job.recipe()
    entries = {name: Entry(model, prior), "snaive": Entry("snaive", prior)}
    arguments = ahead.arguments()
    scale = "model" if job.panel.transform == "other" else "original"
    runner = BacktestRunner(entries, "snaive", plan, arguments["level"], None, None, scale)
    try:
        origins = cut_origins(job.panel, n_origins, None, arguments["horizon"], known)
        runner.check(origins)
    except InputError as error:
        raise InputError(f"--backtest {n_origins} cannot be run. {error}") from None
    return runner, origins
