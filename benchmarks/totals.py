"""How often the intervals of totals and of launches hold, on real panels and simulated ones.

    python -m benchmarks.totals totals FOLDER [TASK ...]      # backtests of totals
    python -m benchmarks.totals launches FOLDER [TASK ...]    # units that are hidden from the fit
    python -m benchmarks.totals simulated [--reps 20]         # brands that share shocks

FOLDER has the tasks of ``benchmarks.accuracy.calendars``. All use the default and 80% intervals.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import bgre_jax as bg
from benchmarks.accuracy.calendars import read_tasks

LEVEL, KEYS = 0.8, {"unit": "unit", "time": "time"}


class Plan(NamedTuple):
    """A task's horizon, its origins and the periods between them, and its columns of labels.

    Of its units, one in `every` is used.
    """

    horizon: int
    origins: int
    step: int
    totals: list[str]
    labels: list[str]
    every: int = 1


PLANS = {
    "orange_juice": Plan(8, 6, 8, ["store", "brand"], []),
    "rossmann_1D": Plan(
        28, 6, 48, ["StoreType"], ["Assortment", "CompetitionDistance", "Promo2"], 5
    ),
    "favorita_transactions_1D": Plan(28, 6, 61, ["type"], ["city", "state", "cluster"]),
    "hierarchical_sales_1D": Plan(28, 8, 61, ["brand"], []),
    "walmart": Plan(8, 4, 8, ["Store", "Dept"], ["Type", "Size"]),
}


def read(folder: Path, name: str) -> tuple[str, pd.DataFrame, list[str]]:
    """A task's formula, its table, and the formula's columns that are known ahead."""
    task, plan = read_tasks(folder)[name], PLANS[name]
    known = [one for one in task.known.split() if one in task.formula]
    columns = [*KEYS, "y", *known, *plan.totals, *plan.labels]
    table = pd.read_parquet(folder / f"{name}.parquet", columns=columns)
    return task.formula, table[table["unit"].isin(table["unit"].unique()[:: plan.every])], known


def _open(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows but for closed days, whose interval is only 0 and is right without merit."""
    return rows.query("observed != 0 or upper != 0")


def totals(folder: Path, name: str) -> pd.DataFrame:
    """The coverage of each level in a backtest."""
    (formula, table, known), plan = read(folder, name), PLANS[name]
    periods = np.sort(table["time"].unique())
    origins = [*periods[-1 - plan.horizon :: -plan.step][: plan.origins]]
    result = bg.backtest(
        formula,
        table,
        **KEYS,
        origins=origins,
        horizon=plan.horizon,
        known_ahead=known,
        level=LEVEL,
        totals=plan.totals,
    )
    rows = pd.concat([result.totals, result.forecasts.assign(level="unit")])
    rows = _open(rows[rows["model"] == "auto"])
    is_held = rows["observed"].between(rows["lower"], rows["upper"])
    return is_held.groupby(rows["level"].to_numpy(), sort=False).agg(coverage="mean", n="size")


def launches(folder: Path, name: str, folds: int = 3) -> pd.Series:
    """Hide a tenth of the units in each of some folds, and forecast them from their labels.

    The rival is the mean of the other units' forecasts in each period. Errors are relative to its.
    """
    (formula, table, _), plan = read(folder, name), PLANS[name]
    is_later = table["time"].isin(np.sort(table["time"].unique())[-plan.horizon :])
    units, found = np.random.default_rng(0).permutation(table["unit"].unique()), []
    for fold in range(folds):
        is_hidden = table["unit"].isin(units[fold::10])
        fit = bg.fit(formula, table[~is_later & ~is_hidden], **KEYS)
        forecast = fit.forecast(plan.horizon, table[is_later].drop(columns="y"), LEVEL)
        rows = forecast.evaluate(table[is_later])
        is_new = rows["unit"].isin(units[fold::10])
        rival = rows[~is_new].groupby("horizon")["point"].mean()
        found.append(rows[is_new].assign(rival=rows["horizon"].map(rival)))
    rows = _open(pd.concat(found))
    errors = rows[["point", "median", "rival"]].sub(rows["observed"], axis=0)
    rmse, mae = np.sqrt((errors**2).mean()), errors.abs().mean()
    return pd.Series(
        {
            "units": rows["unit"].nunique(),
            "coverage": rows["observed"].between(rows["lower"], rows["upper"]).mean(),
            "rmse": rmse["point"] / rmse["rival"],
            "mae": mae["median"] / mae["rival"],
            "bias": rows["point"].sum() / rows["observed"].sum() - 1,
        }
    )


DESIGNS = {
    "8 years": ("YS", 8, 0.4),
    "8 years, independent": ("YS", 8, 0.0),
    "20 years": ("YS", 20, 0.4),
    "48 months": ("MS", 48, 0.4),
    "104 weeks": ("W", 104, 0.4),
}
"""The frequency, the fitted periods, and the share of the shocks' variance that a brand shares."""


def simulated(name: str, reps: int, horizon: int = 4) -> pd.Series:
    """The coverage of each level, for 8 brands in 12 stores whose log sales are autoregressions.

    A store shares half as much of the variance as a brand does, and all units a quarter as much.
    """
    (frequency, n_periods, share), found = DESIGNS[name], []
    brand, store = np.divmod(np.arange(96), 12)
    periods = pd.date_range("2001-01-01", periods=n_periods + horizon, freq=frequency)
    table = pd.MultiIndex.from_product([range(96), periods], names=[*KEYS]).to_frame(index=False)
    table = table.assign(brand=brand[table["unit"]], store=store[table["unit"]])
    for rep in range(reps):
        rng = np.random.default_rng([n_periods, rep])
        noise = rng.normal(size=(4, 96, 20 + len(periods)))
        parts = noise[0, brand], noise[1, store], noise[2, 0 * brand], noise[3]
        shares = share, share / 2, share / 4, 1 - 1.75 * share
        logs = 0.1 * sum(np.sqrt(one) * part for one, part in zip(shares, parts, strict=True))
        for period in range(1, logs.shape[1]):
            logs[:, period] += 0.5 * logs[:, period - 1]
        table["y"] = np.exp(rng.normal(5, 0.3, (96, 1)) + logs[:, 20:]).ravel()
        fit = bg.fit("y", table[table["time"] < periods[n_periods]], **KEYS, draws=250, warmup=250)
        forecast = fit.forecast(horizon, level=LEVEL)
        levels = forecast.levels(["brand", "store"])
        scores = {level: one.score(table)["coverage"] for level, one in levels.items()}
        summed = forecast.aggregate("brand", cumulative=True).score(table, by="horizon")
        found.append(scores | {"brand, whole horizon": summed["coverage"].iloc[-1]})
    return pd.DataFrame(found).mean()


def main() -> None:
    """Print the measures that the arguments ask for, a task or a design at a time."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["totals", "launches", "simulated"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("tasks", nargs="*", default=list(PLANS))
    parser.add_argument("--reps", type=int, default=20)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=DESIGNS)
    given = parser.parse_args()
    warnings.simplefilter("ignore", bg.ConvergenceWarning)
    if given.measure == "simulated":
        found = (simulated(name, given.reps).rename(name) for name in given.designs)
    elif given.folder is None:
        parser.error("give the folder of the tasks")
    else:
        measure = totals if given.measure == "totals" else launches
        found = (pd.concat({name: measure(given.folder, name)}) for name in given.tasks)
    for one in found:
        print(one.round(3), flush=True)


if __name__ == "__main__":
    main()
