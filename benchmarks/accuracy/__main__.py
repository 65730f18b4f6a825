"""Forecast accuracy with default settings, beside the scores of other tools.

Run ``python -m benchmarks.accuracy FOLDER --out DIR``. Finished tasks are kept in DIR, so a rerun
goes on where it stopped. FOLDER holds the data of each part:

horizons  several steps ahead, from horizons/ (see benchmarks.accuracy.horizons)
calendars the same for weeks, days and hours, from calendars/ (see benchmarks.accuracy.calendars)
all-columns  those of them that have more columns known ahead, with all in the formula
suite     one step ahead, from suite/ (see benchmarks.accuracy.suite)
outcomes  the same for counts, binary and censored outcomes, from outcomes/
texas     a year of home sales, from panels/txhousing_monthly.csv
houses    house prices as in Pesaran, Pick and Timmermann, from published/ppt_house_prices.csv.gz

With ``--model alone``, each unit chooses its smoothing rule without regard to the others.
With ``--model dlm-alone``, each unit has its own coefficients, around zero.
"""

import argparse
import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import gmean

import bgre_jax as bg
from benchmarks.accuracy import calendars, horizons, outcomes, suite

MODELS = {
    **bg.CATALOGUE,
    "one-group": bg.CATALOGUE["smoothing"].replace(groups="none"),
    "dlm-one-group": bg.CATALOGUE["dlm"].replace(groups="none"),
    "dlm-alone": bg.CATALOGUE["dlm"].replace(groups="none"),
    "alone": bg.CATALOGUE["smoothing"].replace(groups="none"),
}
_HOUSE_WINDOW, _HOUSE_STRIDE = 60, 7

Rows = Iterator[dict[str, Any]]


def fit(formula: str, train: pd.DataFrame, model: str) -> tuple[bg.Fit, dict[str, Any]]:
    """A fit, and what is recorded of every one."""
    start = time.process_time()
    with calendars.units_alone() if model == "dlm-alone" else contextlib.nullcontext():
        result = bg.fit(formula, train, unit="unit", time="time", model=MODELS[model])
    if model == "alone":
        posterior = result.estimate.posterior
        flat = np.full_like(
            posterior.design.individual_shares, 1 / len(posterior.design.individual_shares)
        )
        posterior = posterior._replace(
            design=posterior.design._replace(individual_shares=flat, individual_weight=1.0)
        )
        result = bg.Fit({model: replace(result.estimate, posterior=posterior)})
    weights = ", ".join(f"{name} {weight:.2f}" for name, weight in result.weights.items())
    seconds = time.process_time() - start
    return result, {"converged": result.converged, "weights": weights, "cpu": seconds}


def quantiles(forecast: bg.Forecast, test: pd.DataFrame) -> np.ndarray:
    """(rows, 9) The deciles for the rows of `test`."""
    table = forecast.quantiles(horizons.LEVELS).drop(columns="horizon")
    return test[["unit", "time"]].merge(table, "left").iloc[:, 2:].to_numpy()


def several_steps(folder: Path, name: str, model: str) -> Rows:
    """The scores of each window."""
    task = horizons.read_tasks(folder / "horizons")[name]
    for train, test in horizons.windows(folder / "horizons", task):
        result, facts = fit("y", train, model)
        found = quantiles(result.forecast(task.horizon), test)
        yield horizons.score_window(train, test, found, task.season) | facts


def with_calendar(folder: Path, name: str, model: str, *, all_columns: bool = False) -> Rows:
    """The scores of each window, with the task's formula or with all that is known ahead."""
    task = calendars.read_tasks(folder / "calendars")[name]
    formula = task.widest_formula if all_columns else task.formula
    for window, (train, test) in enumerate(calendars.windows(folder / "calendars", task)):
        start = time.process_time()
        result, facts = fit(formula, train, model)
        future = test.drop(columns="y")
        found = quantiles(result.forecast(task.horizon, future, behind=calendars.BEHIND), test)
        facts["cpu"] = time.process_time() - start
        is_held_out = calendars.is_held_out(task, window, test)
        for label, rows in ("design", ~is_held_out), ("held out", is_held_out):
            if rows.any():
                scores = horizons.score_window(train, test[rows], found[rows], task.season)
                facts[label] = scores[task.metric]
        yield horizons.score_window(train, test, found, task.season) | facts


def one_step(folder: Path, name: str, model: str) -> Rows:
    """The scores of each test period."""
    is_limited = name in outcomes.TASKS
    table = (
        outcomes.read(folder, name) if is_limited else pd.read_csv(folder / "suite" / f"{name}.csv")
    )
    for train, test in suite.splits(table):
        result, facts = fit(suite.formula_of(table), train, model)
        scores = (forecast := result.forecast()).score(test)
        if is_limited:
            facts |= outcomes.facts(name, result, forecast, test)
        if scores["n"] != len(test):
            raise RuntimeError(f"{model} forecast {scores['n']} of {len(test)} units.")
        yield {**scores, **facts}


def texas(folder: Path, _: str, model: str) -> Rows:
    """The year after July 2014, fitted from 2008 as it is and logged, beside seasonal naive."""
    table = pd.read_csv(folder / "panels" / "txhousing_monthly.csv", parse_dates=["date"])
    table = table.rename(columns={"city": "unit", "date": "time", "sales": "y"})
    train = table.loc[table["time"].between("2008-01", "2014-07"), ["unit", "time", "y"]]
    test = table[table["time"].between("2014-08", "2015-07")]
    last_year = train.groupby("unit").tail(12)
    test = test[
        test["unit"].isin(
            last_year.dropna().groupby("unit").filter(lambda rows: len(rows) == 12)["unit"]
        )
    ]
    changes = train.groupby("unit")["y"].diff(12)
    sd = test["unit"].map((changes**2).groupby(train["unit"]).mean() ** 0.5)
    centre = last_year.loc[last_year["unit"].isin(test["unit"]), ["y"]].to_numpy()
    naive = centre + np.outer(sd, ndtri(horizons.LEVELS))
    yield {"method": "seasonal naive"} | horizons.score_window(train, test, naive, 12)
    for formula in ("y", "log(y)"):
        result, facts = fit(formula, train, model)
        found = quantiles(result.forecast(12, scale="original"), test)
        yield {"method": formula} | horizons.score_window(train, test, found, 12) | facts


def houses(folder: Path, _: str, model: str) -> Rows:
    """At every seventh origin, the mean squared error beside those of least squares.

    The paper's baseline is by area, on one lag of four columns. The other pools six own lags.
    """
    table = pd.read_csv(folder / "published" / "ppt_house_prices.csv.gz", parse_dates=["quarter"])
    table = table.rename(columns={"msa": "unit", "quarter": "time"}).sort_values(["unit", "time"])
    columns, periods = ["y", "y_neighbours", "y_region", "y_country"], np.unique(table["time"])
    values = table[columns].assign(one=1.0).to_numpy().reshape(-1, len(periods), len(columns) + 1)
    formula = "y ~ " + " + ".join(f"lag({name})" for name in columns[1:])
    for target in range(_HOUSE_WINDOW + 1, len(periods), _HOUSE_STRIDE):
        first = target - _HOUSE_WINDOW - 1
        slopes = np.linalg.pinv(values[:, first : target - 1]) @ values[:, first + 1 : target, :1]
        by_area = (values[:, target - 1, None] @ slopes).ravel()
        lags = np.lib.stride_tricks.sliding_window_view(values[:, first:target, 0], 6, axis=1)
        lags = np.insert(lags, 0, 1.0, axis=2)
        outcomes = values[:, first + 6 : target, 0].ravel()
        pooled = lags[:, -1] @ np.linalg.lstsq(lags[:, :-1].reshape(-1, 7), outcomes)[0]
        train = table[table["time"].between(periods[first], periods[target - 1])]
        result, facts = fit(formula, train, model)
        means = result.forecast().to_frame()["mean"].to_numpy()
        found = {"mse": means, "by area": by_area, "six lags": pooled}
        errors = {name: np.mean((one - values[:, target, 0]) ** 2) for name, one in found.items()}
        yield errors | facts


def report(part: str, scores: pd.DataFrame, folder: Path) -> None:
    """Print a part's table and its headline."""
    if part == "horizons":
        table = horizons.beside_published(scores, folder / part)
        five = table[table["metric"] == "SQL"]
        ratio, coverage = gmean(five["ratio"]), five["coverage80"].mean()
        line = f"By SQL: {ratio:.3f} of the best published, coverage {coverage:.3f}."
    elif part in ("calendars", "all-columns"):
        table = horizons.beside_published(scores, folder / "calendars")
        table = table.join(scores.groupby("task")[["design", "held out"]].mean())
        table["cpu"] = scores.groupby("task")["cpu"].median()
        ratio, coverage = gmean(table["ratio"].dropna()), table["coverage80"].mean()
        line = f"{ratio:.3f} of the best published, coverage {coverage:.3f}."
    elif part == "suite":
        table = suite.beside_peers(scores, folder / part)
        crps, rmse = gmean(table[["crps ratio", "rmse ratio"]])
        line = f"CRPS {crps:.3f}, RMSE {rmse:.3f}, coverage {table['coverage'].mean():.3f}."
    elif part == "outcomes":
        table = outcomes.beside_peers(scores, folder / part)
        line = f"CRPS {gmean(table['crps ratio']):.3f}, worst {table['crps ratio'].max():.3f}."
    elif part == "houses":
        table = scores[["mse", "by area", "six lags"]].mean()
        line = f"Ratio {table['mse'] / table['by area']:.3f}."
    else:
        table, line = scores, ""
    converged = scores["converged"].dropna().astype(bool)
    line += f" {(~converged).sum()} of {len(converged)} fits warn."
    print(f"\n{part}", table.round(3).to_string(), line.strip(), sep="\n", flush=True)


def main() -> None:
    """Run the tasks that are not yet done, and print the tables."""
    parts: dict[str, tuple[Callable[[Path, str, str], Rows], Callable[[Path], Any]]] = {
        "horizons": (several_steps, horizons.read_tasks),
        "calendars": (with_calendar, calendars.read_tasks),
        "all-columns": (
            functools.partial(with_calendar, all_columns=True),
            lambda folder: calendars.with_more_columns(folder.parent / "calendars"),
        ),
        "suite": (one_step, suite.task_names),
        "outcomes": (one_step, lambda _: outcomes.TASKS),
        "texas": (texas, lambda _: ["texas"]),
        "houses": (houses, lambda _: ["houses"]),
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--model", default="auto", choices=MODELS)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    parser.add_argument("--tasks", nargs="+")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bg.ConvergenceWarning)
    warnings.simplefilter("ignore", bg.DataWarning)
    options.out.mkdir(parents=True, exist_ok=True)

    for part in options.parts:
        (run, names), results = parts[part], []
        for task in names(options.folder / part):
            if options.tasks and task not in options.tasks:
                continue
            file = options.out / f"{part}-{task}-{options.model}.csv"
            if not file.exists():
                pd.DataFrame(run(options.folder, task, options.model)).to_csv(file, index=False)
            results.append(pd.read_csv(file).assign(task=task))
        if results:
            report(part, pd.concat(results, ignore_index=True), options.folder)


if __name__ == "__main__":
    main()
