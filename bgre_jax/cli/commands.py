"""The commands that fit one panel. Their docstrings are their help."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from bgre_jax.cli import flags, output
from bgre_jax.cli.flags import DataFlags, ForecastFlags, JobFlags, Switch

File = Annotated[Path, Parameter(help="A table of the panel, long or wide, or a saved fit.")]
Out = Annotated[
    Path | None,
    Parameter(help="Write the table as .csv, .tsv, .parquet or .xlsx, not to standard output."),
]
Report = Annotated[Path | None, Parameter(help="Also write a report, as one HTML file.")]
Keep = Annotated[
    list[str] | None, Parameter(help="A column to set beside each unit. It may be repeated.")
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
        "summary", "group-summary", "effects", "coefficients", "n-groups", "fitted"
    ] = "summary",
    out: Out = None,
    report: Report = None,
) -> None:
    """Fit a model, and print its coefficients with their diagnostics.

    Parameters
    ----------
    table
        Which table to print. By default the summary.
    """
    from bgre_jax.cli.job import Job

    fitted = Job(file, fitting, {"--out": out, "--report": report}).fit()
    result = getattr(fitted, table.replace("-", "_"))()
    with output.report_last(report, fitted.report):
        output.emit(result.to_frame() if result.ndim == 1 else result, out)


def groups(
    file: File,
    /,
    *,
    fitting: JobFlags = JobFlags(),
    keep: Keep = None,
    out: Out = None,
    report: Report = None,
) -> None:
    """Print each unit's group, and how surely it belongs there."""
    from bgre_jax.cli.job import Job, Labels

    job = Job(file, fitting, {"--out": out, "--report": report}, keep=keep or ())
    labels = Labels(job.panel, keep or (), ("group", "probability"))
    fitted = job.fit()
    job.notes.say(labels.notes)
    with output.report_last(report, fitted.report):
        output.emit(labels.beside(fitted.groups()), out)


def forecast(
    file: File,
    /,
    *,
    fitting: JobFlags = JobFlags(),
    ahead: ForecastFlags = ForecastFlags(),
    quantiles: str | None = None,
    keep: Keep = None,
    future_frame: Switch = None,
    out: Out = None,
    report: Report = None,
) -> None:
    """Forecast each unit, with intervals.

    Parameters
    ----------
    quantiles
        Probabilities whose quantiles to add, such as 0.1,0.9.
    future_frame
        Fit nothing, and print the rows and empty columns to fill in as --future.
    """
    from bgre_jax.cli.job import Job, Labels, make_forecast
    from bgre_jax.forecasting.checks import probability

    probs = [] if quantiles is None else flags.split("--quantiles", quantiles, float)
    probs = [probability("--quantiles", one) for one in probs]
    flags.refuse(["keep"] * bool(keep and ahead.is_total), "with totals, which have no units")
    job = Job(file, fitting, {"--out": out, "--report": report}, ahead, keep or ())
    if future_frame:
        unused = flags.given(fitting.fit) | flags.given(ahead)
        unused |= {"quantiles": quantiles, "keep": keep, "report": report}
        names = [name for name in unused if unused[name] and name not in ("model", "horizon")]
        flags.refuse(names, "with --future-frame, which fits nothing")
        output.emit(job.future_frame(ahead.arguments()["horizon"]), out)
        return
    labels = Labels(job.check_forecast(ahead).panel, keep or (), _FORECAST_COLUMNS)
    fitted = job.fit()
    result = make_forecast(fitted, ahead)
    table = result.to_frame()
    if probs:
        more = result.quantiles(probs)
        table = table.join(more.drop(columns=table.columns, errors="ignore"))
    job.notes.say([*result.notes, *labels.notes])
    with output.report_last(report, lambda path: fitted.report(path, result)):
        output.emit(labels.beside(table), out)


def report(
    file: File,
    /,
    *,
    fitting: JobFlags = JobFlags(),
    ahead: ForecastFlags = ForecastFlags(),
    out: Annotated[Path, Parameter(alias="--report")] = Path("report.html"),
) -> None:
    """Write one HTML file with the verdict on convergence, groups, forecasts and coefficients.

    Parameters
    ----------
    out
        The file to write. By default report.html.
    """
    from bgre_jax.cli.job import Job, make_forecast

    job = Job(file, fitting, {"the report": out}, ahead)
    if is_asked := bool(flags.given(ahead)):
        job.check_forecast(ahead)
    fitted = job.fit()
    result = make_forecast(fitted, ahead) if is_asked else None
    output.write_report(out, lambda path: fitted.report(path, result))


def gfe(
    file: Annotated[Path, Parameter(help="A table of the panel, long or wide.")],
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
    from bgre_jax.cli import job, reading
    from bgre_jax.estimation.gfe.fitting import Search, gfe_of_panel
    from bgre_jax.panel import select_sample

    output.check_paths({"--out": out}, [file, data.exclude, ahead.future, ahead.data])
    is_counted = groups.isdecimal()
    flags.refuse(
        ["max_groups"] * (is_counted and max_groups is not None), "with a number of groups"
    )
    if table != "forecast":
        flags.refuse(flags.given(ahead), "without --table forecast")
    most = 10 if max_groups is None else max_groups
    search = Search(int(groups) if is_counted else groups, most, algorithm, starts, jumps, seed)
    panel = reading.panel_of(file, data, ())
    if table == "forecast":
        columns = select_sample(panel, lags=lags, absorb_periods=True).columns
        job.check_forecast(panel, lags, columns, ahead)
    result = gfe_of_panel(panel, lags, search)
    notes = output.Notes()
    notes.say(result.notes)
    output.say(f"Groups: {result.n_groups}. Sum of squared residuals: {result.objective:.7g}")
    if table == "forecast":
        predicted = job.make_forecast(result, ahead)
        notes.say(predicted.notes)
        output.emit(predicted.to_frame(), out)
    else:
        output.emit(result.criteria if table == "criteria" else getattr(result, table)(), out)
