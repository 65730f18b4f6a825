"""The commands that compare many fits. Their docstrings are their help."""

import contextlib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import bgre_jax as bg
from bgre_jax.cli import flags, output
from bgre_jax.cli.commands import Out, Report
from bgre_jax.cli.flags import DataFlags, OptionFlags, SamplingFlags


@flags.section("Cluster")
@dataclass(frozen=True)
class ClusterFlags:
    """Where to run the fits.

    Parameters
    ----------
    workers
        Run on this many local processes, with dask. The results are the same.
    scheduler
        Run on the dask cluster at this address.
    """

    workers: int | None = None
    scheduler: str | None = None


def backtest(
    file: Annotated[Path, Parameter(help="A table of the panel, long or wide.")],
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
    metric: Literal["crps", "rmsfe", "lps", "mae", "mase"] | None = None,
    options: OptionFlags = OptionFlags(),
    sampling: SamplingFlags = SamplingFlags(),
    where: ClusterFlags = ClusterFlags(),
    table: Literal["summary", "scores", "forecasts"] = "summary",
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
        Score and rank apart by this column, which is fixed within a unit, or by horizon. It may be
        repeated.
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
    flags.refuse(["metric"] * bool(metric and table != "summary"), f"with --table {table}")
    specifications = _specifications(flags.split("--models", models, str), options)
    changed = [model for model in specifications.values() if not isinstance(model, str)]
    keep = list(dict.fromkeys(name for model in changed for name in columns_to_keep(model)))
    keep += [name for name in by or () if name not in (*keep, "horizon")]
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
            executor=executor,
        )
    output.Notes().say(result.notes)
    for warning in result.warnings[1:]:  # The first was in the warning that counts them.
        output.say(f"Warning: {warning}")
    if not result.warnings:
        output.say("Every fit converged.")
    with output.report_last(report, result.report):
        shown = (
            result.summary(metric or "crps", by) if table == "summary" else getattr(result, table)
        )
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
        commas; all of those; stationary; or investment.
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
