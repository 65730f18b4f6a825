"""A folder of forecasting tasks, and how each is cut into rows to fit and rows to score."""

from collections.abc import Iterator
from pathlib import Path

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
