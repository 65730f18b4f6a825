"""The commands of ``bgre``, one function each. Their docstrings are their help.

Each imports what it needs when it runs, so that ``--help`` loads neither pandas nor JAX. The
commands that make one Bayesian fit leave the work to `bgre_jax.cli.job`.
"""

import contextlib
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import bgre_jax as bg
from bgre_jax.cli import flags, output
from bgre_jax.cli.flags import (
    ClusterFlags,
    DataFlags,
    ForecastFlags,
    HandOverFlags,
    JobFlags,
    OptionFlags,
    ReportFlags,
    SamplingFlags,
    Switch,
)

File = Annotated[Path, Parameter(help="A table of the panel, long or wide, or a saved fit.")]
PanelFile = Annotated[Path, Parameter(help="A table of the panel, long or wide.")]
Out = Annotated[
    Path | None,
    Parameter(help="Write the table as .csv, .tsv, .parquet or .xlsx, not to standard output."),
]
Report = Annotated[Path | None, Parameter(help="Also write a report, as one HTML file.")]
Keep = Annotated[
    list[str] | None,
    Parameter(
        help="A further column to store in a saved fit, and to set beside each unit in a report "
        "or a table of units. It may be repeated."
    ),
]

_COMPONENT_FLAGS = "horizon", "future", "data"
_FORECAST_COLUMNS = ("horizon", "mean", "median", "sd", "lower", "upper")


def models(*, out: Out = None) -> None:
    """List the named models."""
    import pandas as pd

    from bgre_jax.models.catalogue import DESCRIPTIONS

    output.emit(pd.DataFrame(DESCRIPTIONS.items(), columns=["model", "description"]), out)


def fit(
    file: File,
    /,
    *,
    fitting: JobFlags = JobFlags(),
    table: Literal[
        "summary",
        "group-summary",
        "effects",
        "coefficients",
        "n-groups",
        "fitted",
        "long-run",
        "average-effects",
        "draws",
        "moves",
    ] = "summary",
    at: Literal["zero", "means"] | None = None,
    where: ClusterFlags = ClusterFlags(),
    keep: Keep = None,
    out: Out = None,
    report: Report = None,
    page: ReportFlags = ReportFlags(),
) -> None:
    """Fit a model, and print its coefficients with their diagnostics.

    Parameters
    ----------
    table
        Which table to print. By default the summary.
    at
        Where to evaluate the lags and regressors for the table of effects. By default at zero.
    """
    from bgre_jax.cli.job import Job, ReportJob, on_cluster

    flags.refuse_if(at and table != "effects", "at", "without --table effects")
    is_written = fitting.fit.save or report
    flags.refuse_if(keep and not is_written, "keep", "without --save or --report")
    job = Job(file, fitting, {"--out": out, "--report": report}, keep=keep)
    writer = ReportJob(report, job, page)
    with on_cluster(where):
        fitted = job.fit_and_count()
    result = fitted.effects(at=at) if at else getattr(fitted, table.replace("-", "_"))()
    with writer.last(fitted):
        output.emit(result.to_frame() if result.ndim == 1 else result, out)


def groups(
    file: File,
    /,
    *,
    fitting: JobFlags = JobFlags(),
    keep: Keep = None,
    by_period: Annotated[Switch, Parameter(help="Give a row for each period of each unit.")] = None,
    out: Out = None,
    report: Report = None,
    page: ReportFlags = ReportFlags(),
) -> None:
    """Print each unit's group, and the probability that it belongs there."""
    from bgre_jax.cli.job import Job, Labels, ReportJob

    job = Job(file, fitting, {"--out": out, "--report": report}, keep=keep)
    labels = Labels(job.panel, keep or (), ("group", "probability"))
    writer = ReportJob(report, job, page)
    fitted = job.fit_and_count()
    job.notes.say(labels.notes)
    with writer.last(fitted):
        output.emit(labels.beside(fitted.groups(bool(by_period))), out)


def profiles(
    file: File,
    /,
    *,
    fitting: JobFlags = JobFlags(),
    column: list[str] | None = None,
    keep: Keep = None,
    out: Out = None,
    report: Report = None,
    page: ReportFlags = ReportFlags(),
) -> None:
    """Describe how the groups differ: in size, typical members, dynamics and columns.

    Parameters
    ----------
    column
        A column to compare between the groups. It may be repeated. By default, the columns of
        the formula, the model or --keep in which the groups clearly differ.
    """
    from bgre_jax.cli.job import Job, ReportJob
    from bgre_jax.estimation.estimate import named_columns
    from bgre_jax.estimation.profiles import as_table, profiles_of

    kept = [*(column or ()), *(keep or ())]
    job = Job(file, fitting, {"--out": out, "--report": report}, keep=kept)
    writer = ReportJob(report, job, page)
    fitted = job.fit_and_count()
    named = named_columns(fitted.estimates.values(), kept)
    with writer.last(fitted):
        output.emit(as_table(profiles_of(fitted.estimate, column, among=named)), out)


def forecast(
    file: File,
    /,
    *,
    fitting: JobFlags = JobFlags(),
    ahead: ForecastFlags = ForecastFlags(),
    quantiles: str | None = None,
    above: float | None = None,
    below: float | None = None,
    keep: Keep = None,
    future_frame: Switch = None,
    components: Switch = None,
    form: HandOverFlags = HandOverFlags(),
    where: ClusterFlags = ClusterFlags(),
    out: Out = None,
    report: Report = None,
    page: ReportFlags = ReportFlags(),
) -> None:
    """Forecast each unit, with intervals.

    Parameters
    ----------
    quantiles
        Probabilities whose quantiles to add, such as 0.1,0.9.
    above
        Add the probability of a value above this.
    below
        Add the probability of a value below this or, with --above, between the two.
    future_frame
        Fit nothing, and print the rows and empty columns to fill in as --future.
    components
        Print instead the level and what each cycle and term adds, past and future.
    """
    from bgre_jax.cli.job import Job, Labels, ReportJob, check_hand_over, hand_over, on_cluster
    from bgre_jax.forecasting.base import bounds, probability

    probs = [] if quantiles is None else flags.split("--quantiles", quantiles, float)
    probs = [probability("--quantiles", one) for one in probs]
    limits = {name: one for name, one in (("above", above), ("below", below)) if one is not None}
    if limits:
        bounds(above, below)
    is_unused = keep and ahead.is_total and not (fitting.fit.save or report)
    flags.refuse_if(is_unused, "keep", "with totals, which have no units")
    if asked := [*flags.given(form)]:
        is_kept = fitting.fit.save or report or asked == ["revisions"]
        others = {"quantiles": quantiles, "future_frame": future_frame, "components": components}
        names = [*filter(others.get, others), *limits, *["keep"] * bool(keep and not is_kept)]
        flags.refuse(names, f"with --{asked[0]}")
        form.check(ahead, out)
    kept = [*(keep or ()), *(name for level in form.levels() for name in level)]
    job = Job(file, fitting, {"--out": out, "--report": report}, ahead, kept, form.revisions)
    if future_frame:
        unused = flags.given(fitting.fit) | flags.given(ahead) | flags.given(page)
        unused |= {"quantiles": quantiles, "keep": keep, "report": report}
        unused |= {"components": components}
        used = ("model", "horizon", "behind", "origin")
        names = [name for name in unused if unused[name] and name not in used]
        flags.refuse([*names, *limits], "with --future-frame, which fits nothing")
        horizon, origin = ahead.arguments()["horizon"], ahead.origin or "common"
        output.emit(job.future_frame(horizon, ahead.behind or 0, origin), out)
        return
    if components:
        unused = {"quantiles": quantiles, "keep": keep, "report": report} | flags.given(ahead)
        names = [name for name in unused if unused[name] and name not in _COMPONENT_FLAGS]
        flags.refuse([*names, *limits], "with --components")
        job.check_forecast(ahead)
        given = {name: one for name, one in ahead.arguments().items() if name in _COMPONENT_FLAGS}
        output.emit(job.fit(with_tables=False).components(**given), out)
        return
    taken = (*_FORECAST_COLUMNS, *["probability"] * bool(limits))
    if form.hierarchy:
        ahead = ahead.in_own_units(job.panel.transform)
    is_by_unit = not (ahead.is_total or form.hierarchy or form.nixtla)
    inputs = job.check_forecast(ahead)
    check_hand_over(inputs, ahead, form)
    labels = Labels(inputs.panel, keep if keep and is_by_unit else (), taken)
    writer = ReportJob(report, job, page, ahead)
    with on_cluster(where) as executor:
        fitted = job.fit(with_tables=bool(report or ahead.versus))
        of_units = ahead.of_units(fitted, executor=executor)
    result = ahead.totalled(of_units)
    if asked:
        job.notes.say([*result.notes, *labels.notes])
        with writer.last(fitted, of_units):
            if (found := hand_over(of_units, ahead, form, out)) is not None:
                job.notes.say(found.attrs.get("notes", ()))
                output.emit(labels.beside(found), out)
        return
    table = result.to_frame()
    if probs:
        more = result.quantiles(probs)
        table = table.join(more.drop(columns=table.columns, errors="ignore"))
    if limits:
        table["probability"] = result.probability(**limits)["probability"]
    job.notes.say([*result.notes, *labels.notes])
    with writer.last(fitted, of_units):
        output.emit(labels.beside(table), out)


def report(
    file: File,
    /,
    *,
    fitting: JobFlags = JobFlags(),
    ahead: ForecastFlags = ForecastFlags(),
    keep: Keep = None,
    out: Annotated[Path, Parameter(alias="--report")] = Path("report.html"),
    page: ReportFlags = ReportFlags(),
) -> None:
    """Write one HTML file with the forecast and its totals, each unit, the groups and diagnostics.

    Parameters
    ----------
    out
        The file to write. By default report.html.
    """
    from bgre_jax.cli.job import Job, ReportJob

    job = Job(file, fitting, {"the report": out}, ahead, keep)
    if is_asked := bool(flags.given(ahead)):
        ahead = ahead.in_own_units(job.panel.transform)
        job.check_forecast(ahead)
    writer = ReportJob(out, job, page, ahead)
    fitted = job.fit()
    writer.write(out, fitted, ahead.of_units(fitted) if is_asked else None)
    output.say(f"Wrote {out}")


# The classical estimators, and tables of fits.


def gfe(
    file: PanelFile,
    /,
    *,
    data: DataFlags = DataFlags(),
    groups: str = "bic",
    max_groups: int | None = None,
    lags: int = 1,
    algorithm: Literal["vns", "iterative"] = "vns",
    starts: int | None = None,
    jumps: int | None = None,
    seed: int = 0,
    table: Literal["summary", "groups", "effects", "criteria", "long-run", "forecast"] = "summary",
    ahead: ForecastFlags = ForecastFlags(),
    out: Out = None,
) -> None:
    """Estimate Bonhomme and Manresa's grouped fixed effects by least squares.

    Parameters
    ----------
    groups
        The number of groups, or aic or bic to choose it. By default bic.
    max_groups
        The most groups that aic or bic may choose. By default 10.
    lags
        How many of the outcome's own lags are regressors. By default 1.
    algorithm
        Variable neighbourhood search, the default, or the quicker and weaker iterative one.
    starts
        Independent starts of the search.
    jumps
        Jumps from each start, for vns.
    seed
        The same seed gives the same result. By default 0.
    table
        Which table to print. By default the summary of the coefficients.
    """
    from bgre_jax.cli import job
    from bgre_jax.estimation.gfe import Search, gfe_of_panel
    from bgre_jax.panel.sample import select_sample

    output.check_paths({"--out": out}, [file, data.exclude, ahead.future, ahead.versus, ahead.data])
    is_counted = groups.isdecimal()
    flags.refuse_if(is_counted and max_groups is not None, "max_groups", "with a number of groups")
    if table != "forecast":
        flags.refuse(flags.given(ahead), "without --table forecast")
    flags.refuse(sorted({"origin", "like"} & {*flags.given(ahead)}), "with grouped fixed effects")
    most = 10 if max_groups is None else max_groups
    search = Search(int(groups) if is_counted else groups, most, algorithm, starts, jumps, seed)
    panel = job.panel_of(file, data, ())
    if table == "forecast":
        columns = select_sample(panel, lags=lags, absorb_periods=True).columns
        job.check_forecast(panel, lags, columns, ahead)
    result = gfe_of_panel(panel, lags, search)
    notes = output.Notes()
    notes.say(result.notes)
    output.say(f"Groups: {result.n_groups}. Sum of squared residuals: {result.objective:.7g}")
    if table == "forecast":
        predicted = ahead.totalled(ahead.of_units(result))
        notes.say(predicted.notes)
        output.emit(predicted.to_frame(), out)
    else:
        _emit_classical(result, table, out, notes)


def gmm(
    file: PanelFile,
    /,
    *,
    data: DataFlags = DataFlags(),
    lags: int = 1,
    steps: int = 1,
    period_effects: bool = True,
    max_lag: int | None = None,
    collapse: Annotated[bool, Parameter(negative=())] = False,
    table: Literal["summary", "tests", "covariance", "long-run"] = "summary",
    out: Out = None,
) -> None:
    """Estimate Arellano and Bond's GMM in first differences.

    Parameters
    ----------
    lags
        How many of the outcome's own lags are regressors. By default 1.
    steps
        1, the default, or 2 to weigh the moments by their covariance in the first step.
    period_effects
        Include an effect for each period, as by default.
    max_lag
        The deepest lag of the outcome that is an instrument. By default every lag from 2 on is.
    collapse
        One instrument for each lag, rather than one for each lag and period.
    table
        Which table to print. By default the summary of the coefficients.
    """
    from bgre_jax.cli import job
    from bgre_jax.estimation.gmm import Options, gmm_of_panel

    output.check_paths({"--out": out}, [file, data.exclude])
    options = Options(lags, steps, period_effects, max_lag, collapse)
    result = gmm_of_panel(job.panel_of(file, data, ()), options)
    output.say(result.describe())
    _emit_classical(result, table, out, output.Notes())


def within(
    file: PanelFile,
    /,
    *,
    data: DataFlags = DataFlags(),
    lags: int = 0,
    period_effects: bool = True,
    table: Literal["summary", "covariance", "long-run"] = "summary",
    out: Out = None,
) -> None:
    """Estimate a regression with fixed effects, and standard errors clustered by unit.

    Parameters
    ----------
    lags
        How many of the outcome's own lags are regressors. By default none.
    period_effects
        Include an effect for each period, as by default.
    table
        Which table to print. By default the summary of the coefficients.
    """
    from bgre_jax.cli import job
    from bgre_jax.estimation.within import within_of_panel

    output.check_paths({"--out": out}, [file, data.exclude])
    result = within_of_panel(job.panel_of(file, data, ()), lags, period_effects=period_effects)
    _emit_classical(result, table, out, output.Notes())


def _emit_classical(result: Any, table: str, out: Path | None, notes: output.Notes) -> None:
    found = result.criteria if table == "criteria" else getattr(result, table.replace("-", "_"))()
    notes.say([*result.notes, *found.attrs.get("notes", ())])
    output.emit(found, out)


def table(
    files: list[Path],
    /,
    *,
    term: list[str] | None = None,
    decimals: int | None = None,
    form: Annotated[Literal["text", "markdown", "latex"] | None, Parameter(name="--format")] = None,
    out: Out = None,
) -> None:
    """Set the coefficients of saved fits side by side.

    Parameters
    ----------
    files
        Saved fits. Each column is named after its file.
    term
        A coefficient to show. It may be repeated. By default all are shown.
    decimals
        By default three, or more if a row's standard errors need them.
    form
        How to print the table. By default as text.
    """
    flags.refuse_if(form and out, "format", "with --out, whose ending gives the format")
    output.check_paths({"--out": out}, files)
    is_distinct = len({file.stem for file in files}) == len(files)
    fits = {file.stem if is_distinct else str(file): bg.load(file) for file in files}
    result = bg.table(fits, terms=term, decimals=decimals)
    if out is not None:
        output.emit(result.to_frame(), out)
    else:
        output.show(getattr(result, f"to_{form or 'text'}")().rstrip("\n") + "\n")


# Backtests and simulation studies.


def backtest(
    file: PanelFile,
    /,
    *,
    data: DataFlags = DataFlags(),
    models: Annotated[str, Parameter(alias="--model")] = "auto",
    origins: str = "5",
    window: int | None = None,
    horizon: int = 1,
    baseline: str = "naive",
    known_ahead: list[str] | None = None,
    level: float = 0.95,
    scale: Literal["model", "original"] = "model",
    by: list[str] | None = None,
    totals: list[str] | None = None,
    metric: Literal["crps", "rmsfe", "lps", "mae", "mase"] | None = None,
    options: OptionFlags = OptionFlags(),
    sampling: SamplingFlags = SamplingFlags(),
    where: ClusterFlags = ClusterFlags(),
    table: Literal["summary", "scores", "forecasts", "totals"] = "summary",
    out: Out = None,
    report: Report = None,
) -> None:
    """Rank models by their forecasts of periods that they have not seen.

    Parameters
    ----------
    models
        Names with commas between them: those of "bgre models", naive, snaive, drift and ols.
        By default auto.
    origins
        How many of the latest origins, by default 5; or last fitted periods, such as 2015,2018.
        End a list of one with a comma.
    window
        The number of periods in each fit, initial lags included. By default the window grows.
    horizon
        Steps 1 to this are scored. By default 1.
    baseline
        The model that skill is measured against. By default naive.
    known_ahead
        A column whose values after an origin may be used. It may be repeated.
    level
        The probability of the intervals. By default 0.95.
    scale
        "original" undoes a log or log1p on the left of the formula. By default "model".
    by
        Score and rank separately by this column, which is fixed within a unit, or by horizon. It
        may be repeated.
    totals
        Also score the total and the totals by this column, by step and over the whole horizon. It
        is written like the --hierarchy of a forecast, and ranks each level separately.
    metric
        What the summary ranks by. By default crps.
    table
        Which table to print. By default the summary.
    """
    from bgre_jax.cli import job
    from bgre_jax.estimation.fitting import columns_to_keep
    from bgre_jax.studies import cluster

    inputs = [file, data.exclude, *options.changes().values()]
    output.check_paths({"--out": out, "--report": report}, inputs)
    flags.refuse_if(metric and table != "summary", "metric", f"with --table {table}")
    specifications = _specifications(flags.split("--models", models, str), options)
    changed = [model for model in specifications.values() if not isinstance(model, str)]
    keep = list(dict.fromkeys(name for model in changed for name in columns_to_keep(model)))
    keep += [name for name in by or () if name not in (*keep, "horizon")]
    levels = None if totals is None else HandOverFlags(totals).levels()
    keep += dict.fromkeys(name for level in levels or () for name in level if name not in keep)
    flags.refuse_if(table == "totals" and not totals, "table", "to print totals without --totals")
    is_summary = table == "summary"
    flags.refuse_if(totals and is_summary and {*(by or ())} - {"horizon"}, "by", "with --totals")
    periods = flags.split("--origins", origins.removesuffix(","), str)
    arguments = job.data_arguments(file, data, keep) | sampling.arguments()
    with cluster(where.workers, where.scheduler) as executor:
        result = bg.backtest(
            **arguments,
            models=specifications,
            origins=int(origins) if origins.isdecimal() else periods,
            window=window,
            horizon=horizon,
            baseline=baseline,
            known_ahead=known_ahead or (),
            level=level,
            scale=scale,
            by=by,
            totals=levels,
            executor=executor,
        )
    output.Notes().say(result.notes)
    for warning in result.warnings[1:]:  # The first was already shown, with their count.
        output.say(f"Warning: {warning}")
    if not result.warnings:
        output.say("Every fit converged.")
    with output.report_last(report, result.report):
        ranked = ["level"] * bool(totals) + (by or [])
        shown = result.summary(metric or "crps", ranked) if is_summary else getattr(result, table)
        output.emit(shown, out)


def study(
    name: str,
    /,
    *,
    reps: int | None = None,
    designs: str | None = None,
    models: str | None = None,
    prior: str | None = None,
    data: Path | None = None,
    seed: int = 0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    where: ClusterFlags = ClusterFlags(),
    out: Path | None = None,
    form: Annotated[Literal["markdown", "latex"] | None, Parameter(name="--format")] = None,
    report: Report = None,
) -> None:
    """Run a study of Zhang (2020), and set the results beside the published ones.

    Parameters
    ----------
    name
        main, large-sigma, short-t, vary-k, gfe, two-step, sgp or fixed-k; several of them with
        commas; all of those; stationary; ordinary; or investment.
    reps
        Panels drawn from each design. By default 100.
    designs
        Only these designs, such as dgp1,dgp2.
    models
        Only these models, such as ti-hetero,pooled,gmm,gfe-vns.
    prior
        paper, which is the default here; default; or a .toml file.
    data
        The Compustat extract that the investment study needs.
    seed
        The same seed gives the same result. By default 0.
    chains
        Chains for each fit.
    draws
        Draws for each chain.
    warmup
        Draws to discard from each chain.
    thin
        Sweeps from one draw to the next. By default 1.
    batch_size
        Replications to sample together. By default it suits the devices and the memory.
    progress
        Show a bar. By default there is one on a terminal.
    out
        A folder for the tables and for finished batches. The same command resumes from it.
    form
        Print tables laid out like the paper's, not the long table.
    """
    from bgre_jax import studies

    names = flags.split("NAME", name, str)
    counts = {"reps": reps, "batch_size": batch_size}
    chosen: dict[str, Any] = {key: value for key, value in counts.items() if value is not None}
    if "investment" in names:
        flags.refuse(chosen, "with the investment study, which has no replications")
    if out is not None and report is not None and report.parent == out:
        with contextlib.suppress(OSError):  # The study itself refuses a folder it cannot make.
            out.mkdir(parents=True, exist_ok=True)
    output.check_paths({"--report": report}, [data])
    with studies.cluster(where.workers, where.scheduler) as executor:
        table = bg.study(
            names if names[1:] else names[0],
            designs=None if designs is None else flags.split("--designs", designs, str),
            models=None if models is None else flags.split("--models", models, str),
            prior=prior,
            data=data,
            seed=seed,
            out=out,
            executor=executor,
            chains=chains,
            draws=draws,
            warmup=warmup,
            thin=thin,
            progress=progress,
            **chosen,
        )
    output.Notes().say(table.attrs.get("notes", ()))
    if out is not None:
        output.say(f"Wrote the tables in {out}")
    with output.report_last(report, lambda path: studies.report(table, path)):
        if form is not None:
            output.show((studies.to_latex if form == "latex" else studies.to_markdown)(table))
        elif out is None:
            output.emit(table, None)


def _specifications(names: list[str], options: OptionFlags) -> dict[str, Any]:
    """The models by name, with any changes made to each one that is in the catalogue."""
    if not options.changes():
        return {name: name for name in names}
    if not any(name in bg.CATALOGUE for name in names):
        flags.refuse(flags.given(options), "without a model of the catalogue in --models")
    return {name: options.applied_to(name) if name in bg.CATALOGUE else name for name in names}
