"""``bgre demo``: a forecast, a backtest, a report and a grouping, on the tutorial's real data."""

import itertools
import shlex
import tempfile
import textwrap
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bgre_jax as bg
from bgre_jax.cli import output
from bgre_jax.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

    from bgre_jax.studies.backtests.result import Backtest

_WIDTH = 79
_FOLDER = "bgre-demo"
_HORIZON = 12
_ORIGINS = [f"{year}-02" for year in range(2005, 2010)]
"""A year apart, so that each of the file's last 60 months is forecast once."""
_INDUSTRIES: dict[str, Any] = {"unit": "industry", "time": "month"}
_COUNTRIES: dict[str, Any] = {"unit": "country", "time": "year", "model": "ti-hetero"}
_BEFORE, _AFTER = "pct_us_1952", "pct_us_2007"


def demo() -> None:
    """Forecast, backtest and report on real data, and then find groups of countries.

    The data and the report go to a new folder, bgre-demo, or to a temporary one if that cannot be
    made. No file is replaced.
    """
    from bgre_jax.panel.files.writing import write_table

    folder = new_folder()
    jobs, incomes, report = (
        folder / name for name in ("unemployment.csv", "incomes.csv", "report.html")
    )
    write_table(bg.load_example("unemployment"), jobs)
    write_table(_incomes(), incomes)
    output.show("Four steps on real data. The first run also compiles; later ones are faster.\n")
    pool = ThreadPoolExecutor(2)
    try:
        # The last step starts first, to compile on a core that would be idle.
        countries = pool.submit(bg.fit, "log(gdpPercap)", incomes, **_COUNTRIES, progress=False)
        fit, forecast = _forecast(jobs)
        backtest = _backtest(jobs, pool)
        _report(report, fit, forecast, backtest)
        _catching_up(countries.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for a compilation.
    output.show(
        "\nThe data are beside the report. Try this, and then a file of your own:\n"
        f"  bgre forecast {shlex.quote(jobs.as_posix())} \\\n"
        f"    --unit industry --time month --formula unemployed --horizon {_HORIZON}\n"
    )


def new_folder() -> Path:
    """Make a folder that did not exist: in the working one if possible, or else a temporary one."""
    for count in itertools.count(1):
        folder = Path(f"{_FOLDER}-{count}" if count > 1 else _FOLDER)
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        except OSError:
            break
        return folder
    try:
        return Path(tempfile.mkdtemp(prefix=f"{_FOLDER}-"))
    except OSError as error:
        raise InputError(
            "Cannot make a folder for the demo's report, here or as a temporary one: "
            f"{error.strerror}. Run it in a folder that you may write to."
        ) from error


def _forecast(file: Path) -> tuple["bg.Fit", "bg.Forecast"]:
    _heading(f"1. Forecast a monthly file, {_HORIZON} months ahead")
    _paragraph(
        "Unemployed people in 14 US industries, in thousands, from January 2000 to February 2010. "
        "Data: US Bureau of Labor Statistics (public domain)."
    )
    fit = bg.fit("unemployed", file, **_INDUSTRIES)
    _paragraph(" ".join([*fit.notes, _convergence(fit)]))
    forecast = fit.forecast(_HORIZON)
    sectors = forecast.aggregate("sector").to_frame()
    table = sectors.pivot(index="month", columns="sector", values="mean")
    total = forecast.aggregate().to_frame().set_index("month")
    table = table[["Goods", "Services", "Rest"]]
    table[["All", "lower", "upper"]] = total[["mean", "lower", "upper"]]
    _paragraph("The industries' forecasts, summed by sector and in all, with a 95% interval:")
    _table(table.round())
    return fit, forecast


def _backtest(file: Path, executor: Executor) -> "Backtest":
    import pandas as pd

    _heading("2. Backtest it against seasonal naive")
    _paragraph(
        "The model is fitted again up to each of five earlier Februaries, and forecasts the next "
        "year. Seasonal naive (snaive) repeats the year before. The mean absolute error (mae) "
        "scores the median, and crps the whole distribution. Lower is better."
    )
    backtest = bg.backtest(
        "unemployed",
        file,
        **_INDUSTRIES,
        horizon=_HORIZON,
        origins=_ORIGINS,
        baseline="snaive",
        executor=executor,
    )
    # Every row of the scores has all the industries, so their plain mean is the year's score.
    scores = backtest.scores.astype({"origin": str})
    years = scores.groupby(["model", "origin"])[["mae", "crps", "coverage"]].mean()
    ours, theirs = years.loc["auto"], years.loc["snaive"]
    table = pd.DataFrame(
        {
            "mae": ours["mae"],
            "snaive mae": theirs["mae"],
            "crps": ours["crps"],
            "snaive crps": theirs["crps"],
            "% in interval": 100 * ours["coverage"],
        }
    )
    table.loc["all"] = table.mean()
    _table(table.round().rename_axis("fitted to"))
    ratio = ours["crps"].mean() / theirs["crps"].mean()
    _paragraph(
        f"The model's crps is {ratio:.0%} of seasonal naive's overall, and is the lower in "
        f"{(ours['crps'] < theirs['crps']).sum()} of {len(ours)} years. Its 95% intervals held "
        f"{ours['coverage'].mean():.0%} of the outcomes, and as few as "
        f"{ours['coverage'].min():.0%} in the year after {ours['coverage'].idxmin()}."
    )
    return backtest


def _report(path: Path, fit: "bg.Fit", forecast: "bg.Forecast", backtest: "Backtest") -> None:
    _heading("3. Write a report")
    fit.report(path, forecast, "US unemployment, in thousands", by="sector", backtest=backtest)
    _paragraph("One page has all this, and each industry's forecast. Open it in a browser:")
    output.show(f"  {path.resolve()}\n")


def _incomes() -> "DataFrame":
    """Gapminder's countries, with their first and last incomes in percent of the United States'."""
    countries = bg.load_example("gapminder")
    income = countries.pivot(index="country", columns="year", values="gdpPercap")[[1952, 2007]]
    shares = (100 * income / income.loc["United States"]).set_axis([_BEFORE, _AFTER], axis=1)
    return countries.join(shares, on="country")


def _catching_up(fit: "bg.Fit") -> None:
    _heading("4. Ask about groups: do poor countries catch up?")
    _paragraph(
        "Income per person in 142 countries, from 1952 to 2007. Data: Gapminder Foundation "
        "(CC BY 3.0). The model finds the countries that grow alike, and how many such groups "
        f"there are. {_convergence(fit)}"
    )
    profiles = fit.profiles([_BEFORE, _AFTER])
    groups = profiles[profiles["size"] > 1].sort_values(_BEFORE)
    _paragraph(
        "Each group's median income, in percent of the United States' (lone countries left out: "
        f"{len(profiles) - len(groups)}):"
    )
    names = {"typical": "typical members", "size": "countries", _BEFORE: "1952", _AFTER: "2007"}
    _table(groups[list(names)].rename(columns=names))
    gains = groups[_AFTER] / groups[_BEFORE]
    poorest, fastest = groups.iloc[0], groups.loc[gains.idxmax()]
    _paragraph(
        f"{(gains > 1).sum()} of these {len(groups)} groups gained on the United States. The "
        f"poorest went from {poorest[_BEFORE]:.1f}% of its income to {poorest[_AFTER]:.1f}%, and "
        f"the fastest from {fastest[_BEFORE]:.1f}% to {fastest[_AFTER]:.1f}%."
    )


def _convergence(fit: "bg.Fit") -> str:
    return "The chains converged." if fit.converged else "The chains did not converge."


def _heading(title: str) -> None:
    output.show(f"\n{title}\n{'-' * len(title)}")


def _paragraph(text: str) -> None:
    output.show(f"\n{textwrap.fill(text, _WIDTH, break_on_hyphens=False)}\n")


def _table(table: "DataFrame") -> None:
    output.show(f"\n{textwrap.indent(output.aligned(table), '  ')}\n")
