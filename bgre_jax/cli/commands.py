"""The commands that fit one panel. Their docstrings are their help."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

import bgre_jax as bg
from bgre_jax.cli import flags, output
from bgre_jax.cli.flags import DataFlags, ForecastFlags, JobFlags, ReportFlags, Switch

# --------------------------------------------------------------------------------------------------
# The commands that fit one panel. Their docstrings are their help.


File = Annotated[Path, Parameter(help="A table of the panel, long or wide, or a saved fit.")]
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
        Where the lags and regressors stand in the table of effects. By default at zero.
    """
    from bgre_jax.cli.job import Job, ReportJob

    flags.refuse(["at"] * bool(at and table != "effects"), "without --table effects")
    is_written = fitting.fit.save or report
    flags.refuse(["keep"] * bool(keep and not is_written), "without --save or --report")
    job = Job(file, fitting, {"--out": out, "--report": report}, keep=keep or ())
    writer = ReportJob(report, job, page)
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
    """Print each unit's group, and how surely it belongs there."""
    from bgre_jax.cli.job import Job, Labels, ReportJob

    job = Job(file, fitting, {"--out": out, "--report": report}, keep=keep or ())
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
    """Print what tells the groups apart: size, typical members, dynamics and columns.

    Parameters
    ----------
    column
        A column to compare between the groups. It may be repeated. By default, those of the
        formula, the model or --keep that clearly differ.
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
        output.emit(as_table(profiles_of(fitted, column, among=named)), out)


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
        Add the probability of a value below this. With --above, of one between the two.
    future_frame
        Fit nothing, and print the rows and empty columns to fill in as --future.
    """
    from bgre_jax.cli.job import Job, Labels, ReportJob, make_forecast, totalled
    from bgre_jax.forecasting.base import bounds, probability

    probs = [] if quantiles is None else flags.split("--quantiles", quantiles, float)
    probs = [probability("--quantiles", one) for one in probs]
    limits = {name: one for name, one in (("above", above), ("below", below)) if one is not None}
    if limits:
        bounds(above, below)
    is_unused = keep and ahead.is_total and not (fitting.fit.save or report)
    flags.refuse(["keep"] * bool(is_unused), "with totals, which have no units")
    job = Job(file, fitting, {"--out": out, "--report": report}, ahead, keep or ())
    if future_frame:
        unused = flags.given(fitting.fit) | flags.given(ahead) | flags.given(page)
        unused |= {"quantiles": quantiles, "keep": keep, "report": report}
        used = ("model", "horizon", "behind")
        names = [name for name in unused if unused[name] and name not in used]
        flags.refuse([*names, *limits], "with --future-frame, which fits nothing")
        output.emit(job.future_frame(ahead.arguments()["horizon"], ahead.behind or 0), out)
        return
    taken = (*_FORECAST_COLUMNS, *["probability"] * bool(limits))
    beside = keep if keep and not ahead.is_total else ()
    labels = Labels(job.check_forecast(ahead).panel, beside, taken)
    writer = ReportJob(report, job, page, ahead)
    fitted = job.fit()
    of_units = make_forecast(fitted, ahead)
    result = totalled(of_units, ahead)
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
    from bgre_jax.cli.job import Job, ReportJob, make_forecast

    job = Job(file, fitting, {"the report": out}, ahead, keep or ())
    if is_asked := bool(flags.given(ahead)):
        if ahead.scale is None and job.panel.transform != "other":
            ahead = replace(ahead, scale="original")
        job.check_forecast(ahead)
    writer = ReportJob(out, job, page, ahead)
    fitted = job.fit()
    writer.write(fitted, make_forecast(fitted, ahead) if is_asked else None)


# --------------------------------------------------------------------------------------------------
# The commands for the classical estimators, and for setting fits side by side.
#
# Their docstrings are their help.


PanelFile = Annotated[Path, Parameter(help="A table of the panel, long or wide.")]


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
    table: Literal["summary", "groups", "effects", "criteria", "forecast"] = "summary",
    ahead: ForecastFlags = ForecastFlags(),
    out: Out = None,
) -> None:
    """Estimate Bonhomme and Manresa's grouped fixed effects by least squares.

    Parameters
    ----------
    groups
        Their number, or aic or bic to choose it. By default bic.
    max_groups
        The most that aic or bic may choose. By default 10.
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
    flags.refuse(
        ["max_groups"] * (is_counted and max_groups is not None), "with a number of groups"
    )
    if table != "forecast":
        flags.refuse(flags.given(ahead), "without --table forecast")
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
        predicted = job.totalled(job.make_forecast(result, ahead), ahead)
        notes.say(predicted.notes)
        output.emit(predicted.to_frame(), out)
    else:
        output.emit(result.criteria if table == "criteria" else getattr(result, table)(), out)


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
    table: Literal["summary", "tests", "covariance"] = "summary",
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
        An effect for each period. By default there is one.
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
    output.Notes().say(result.notes)
    output.say(result.describe())
    output.emit(getattr(result, table)(), out)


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
        By default three, or more if a row's errors need them.
    form
        How to print the table. By default as text.
    """
    flags.refuse(["format"] * bool(form and out), "with --out, whose ending gives the format")
    output.check_paths({"--out": out}, files)
    is_distinct = len({file.stem for file in files}) == len(files)
    fits = {file.stem if is_distinct else str(file): bg.load(file) for file in files}
    result = bg.table(fits, terms=term, decimals=decimals)
    if out is not None:
        output.emit(result.to_frame(), out)
    else:
        output.show(getattr(result, f"to_{form or 'text'}")().rstrip("\n") + "\n")
