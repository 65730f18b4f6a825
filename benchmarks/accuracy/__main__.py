"""Forecast accuracy on a folder of tasks, beside the scores of other tools.

Run ``python -m benchmarks.accuracy FOLDER --out DIR``. A task is a CSV of ``unit, time, y, x1...``
whose times count calendar steps. ``peer_scores.csv`` has ``task, method, rmse, crps, lps``. Each of
the last three periods that follow another (two in a short panel) is forecast from a fresh fit to
the 15 before it. Finished tasks are kept in DIR, so a rerun goes on where it stopped.

With ``--horizons``, steps 2 to 4 are compared with the last value and with pooled least squares,
from one origin and without regressors, whose future is unknown.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bgre_jax as bg
from benchmarks.accuracy.tasks import WINDOW, formula_of, splits, task_names

QUICK = {"chains": 2, "draws": 500, "warmup": 500, "thin": 1}
MODELS = {**bg.CATALOGUE, "adaptive-one-group": bg.CATALOGUE["adaptive"].replace(groups="none")}


def one_step(table: pd.DataFrame, model: str, **sampling: int) -> pd.DataFrame:
    """The scores of a model, and of each member if it is a pool, in each test period."""
    formula = formula_of(table)
    rows = []
    for train, test in splits(table):
        start = time.perf_counter()
        fit = bg.fit(formula, train, unit="unit", time="time", model=MODELS[model], **sampling)
        seconds = time.perf_counter() - start
        for name, one in ({model: fit} | (fit.members if len(fit.members) > 1 else {})).items():
            scores = one.forecast().score(test)
            if scores["n"] != len(test):
                raise RuntimeError(f"{name} forecast {scores['n']} of {len(test)} units.")
            worst = one.summary()["r_hat"].iloc[: formula.count("lag(") + 1].max()
            facts = {"converged": one.converged, "r_hat": worst, "seconds": seconds}
            rows.append({"model": name, **scores, **facts})
    return pd.DataFrame(rows)


def several_steps(table: pd.DataFrame, model: str, **sampling: int) -> pd.DataFrame:
    """The scores of a model and of the baselines, by horizon."""
    origin = table.loc[table["time"] <= table["time"].max() - 4, "time"].max()
    window = min(WINDOW, origin - table["time"].min() + 1)
    keys = {"unit": "unit", "time": "time", "origins": [origin], "window": window}
    models = {model: MODELS[model], "naive": "naive", "ols": "ols"}
    return bg.backtest("y", table, **keys, models=models, horizon=4, **sampling).scores


def beside_peers(scores: pd.DataFrame, peers: pd.DataFrame) -> pd.DataFrame:
    """By model and task: scores pooled over the test periods, against the best peer's."""
    columns = scores[["crps", "lps", "coverage"]].assign(mse=scores["rmsfe"] ** 2, n=1)
    totals = columns.mul(scores["n"], axis=0).groupby([scores["model"], scores["task"]]).sum()
    means, best = totals.div(totals["n"], axis=0), peers.groupby("task")
    return pd.DataFrame(
        {
            "crps ratio": means["crps"] / best["crps"].min(),
            "rmse ratio": np.sqrt(means["mse"]) / best["rmse"].min(),
            "lps gain": means["lps"] - best["lps"].max(),
            "coverage": means["coverage"],
            "converged": scores.groupby(["model", "task"])["converged"].mean(),
            "r_hat": scores.groupby(["model", "task"])["r_hat"].max(),
        }
    )


def report(scores: pd.DataFrame, folder: Path, model: str) -> None:
    """Print the tables."""
    if "horizon" in scores:
        crps = scores.pivot_table("crps", ["task", "horizon"], "model")
        ratios = np.log(crps[["naive", "ols"]].rdiv(crps[model], axis=0))
        print("CRPS over the baseline's", np.exp(ratios).unstack().round(3).to_string(), sep="\n")
        print("Geometric means", np.exp(ratios.groupby("horizon").mean()).round(3), sep="\n")
        return
    table = beside_peers(scores, pd.read_csv(folder / "peer_scores.csv"))
    for name, own in table.groupby("model"):
        crps, rmse = np.exp(np.log(own[["crps ratio", "rmse ratio"]]).mean())
        print(f"\n{name}", own.droplevel(0).round(3).to_string(), sep="\n")
        print(
            f"Geometric means: CRPS {crps:.3f}, RMSE {rmse:.3f}. Best log score on "
            f"{(own['lps gain'] > 0).sum()} of {len(own)}. Coverage {own['coverage'].mean():.3f}."
        )


def main() -> None:
    """Run the tasks that are not yet done, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--model", default="auto", choices=MODELS)
    parser.add_argument("--quick", action="store_true", help=f"sample with {QUICK}")
    parser.add_argument("--tasks", nargs="+")
    parser.add_argument("--horizons", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bg.ConvergenceWarning)
    options.out.mkdir(parents=True, exist_ok=True)

    tasks = options.tasks or task_names(options.folder)
    run, results = several_steps if options.horizons else one_step, []
    for task in tasks:
        file = options.out / f"{task}-{options.model}-{run.__name__}.csv"
        if not file.exists():
            table = pd.read_csv(options.folder / f"{task}.csv")
            run(table, options.model, **QUICK if options.quick else {}).to_csv(file, index=False)
        results.append(pd.read_csv(file).assign(task=task))
    report(pd.concat(results, ignore_index=True), options.folder, options.model)


if __name__ == "__main__":
    main()
