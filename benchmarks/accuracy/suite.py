"""Tasks of one step: how each is cut into rows to fit and rows to score, and the peers' scores.

A task is a CSV of ``unit, time, y, x1...`` whose times count calendar steps. ``peer_scores.csv``
has ``task, method, rmse, crps, lps``. Each of the last three periods that follow another (two in a
short panel) is forecast from a fresh fit to the 15 before it.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

WINDOW = 15


def task_names(folder: Path) -> list[str]:
    """The tasks that the peers were scored on."""
    return list(pd.read_csv(folder / "peer_scores.csv")["task"].unique())


def formula_of(table: pd.DataFrame) -> str:
    """The outcome on its lagged regressors."""
    return "y ~ " + (" + ".join(f"lag({name})" for name in table if name[0] == "x") or "1")


def splits(table: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """The rows to fit and the rows to score, for each test period."""
    times = set(table["time"])
    testable = sorted(step for step in times if step - 1 in times)
    for step in testable[-3 if len(testable) >= 6 else -2 :]:
        train = table[table["time"].between(step - WINDOW, step - 1)]
        ready = train[train["time"] == step - 1].dropna()["unit"]
        yield train, table[(table["time"] == step) & table["unit"].isin(ready)]


def beside_peers(scores: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """By task: scores pooled over the test periods, against the best peer's."""
    columns = scores[["crps", "lps", "coverage"]].assign(mse=scores["rmsfe"] ** 2, n=1)
    totals = columns.mul(scores["n"], axis=0).groupby(scores["task"]).sum()
    means = totals.div(totals["n"], axis=0)
    best = pd.read_csv(folder / "peer_scores.csv").groupby("task")
    ratios = {
        "crps ratio": means["crps"] / best["crps"].min(),
        "rmse ratio": np.sqrt(means["mse"]) / best["rmse"].min(),
        "lps gain": means["lps"] - best["lps"].max(),
        "coverage": means["coverage"],
    }
    return pd.DataFrame(ratios).dropna()
