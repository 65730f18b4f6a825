"""The commands for the classical estimators, and for setting fits side by side.

Their docstrings are their help.
"""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

import bgre_jax as bg
from bgre_jax.cli import flags, output
from bgre_jax.cli.commands import Out
from bgre_jax.cli.flags import DataFlags, ForecastFlags

File = Annotated[Path, Parameter(help="A table of the panel, long or wide.")]


def gfe(
    file: File,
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
    from bgre_jax.estimation.gfe.result import Search, gfe_of_panel
    from bgre_jax.panel import select_sample

    output.check_paths({"--out": out}, [file, data.exclude, ahead.future, ahead.versus, ahead.data])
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
        predicted = job.totalled(job.make_forecast(result, ahead), ahead)
        notes.say(predicted.notes)
        output.emit(predicted.to_frame(), out)
    else:
        output.emit(result.criteria if table == "criteria" else getattr(result, table)(), out)


def gmm(
    file: File,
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
    from bgre_jax.cli import reading
    from bgre_jax.estimation.gmm.estimates import Options
    from bgre_jax.estimation.gmm.result import gmm_of_panel

    output.check_paths({"--out": out}, [file, data.exclude])
    options = Options(lags, steps, period_effects, max_lag, collapse)
    result = gmm_of_panel(reading.panel_of(file, data, ()), options)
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
