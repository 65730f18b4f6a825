"""Tasks of several steps: their windows, and the scores of fev-bench.

``tasks.csv`` has ``task, horizon, windows, step, season``, and ``TASK.csv.gz`` has ``unit, time,
y``, sorted. ``published.csv`` has others' scores as ``task, model, metric, value``.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

LEVELS = np.arange(1, 10) / 10
_FREQUENCIES = {1: "Y", 4: "Q", 12: "M"}


class Task(NamedTuple):
    """A row of ``tasks.csv``. `step` is the number of periods from one window to the next."""

    task: str
    horizon: int
    windows: int
    step: int
    season: int
    metric: str


def read_tasks(folder: Path) -> dict[str, Task]:
    """The tasks by name."""
    rows = pd.read_csv(folder / "tasks.csv")[list(Task._fields)].itertuples(index=False)
    return {row.task: Task(*row) for row in rows}


def windows(folder: Path, task: Task) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """The rows to fit and the rows to score, earliest first, counted from each unit's last row.

    Units that end in different periods are moved to end together, so that none shows another's
    future.
    """
    table = pd.read_csv(folder / f"{task.task}.csv.gz", dtype={"unit": str})
    after = table.groupby("unit").cumcount(ascending=False)
    if table["time"][after == 0].nunique() > 1:
        periods = pd.period_range(
            end="2020", periods=after.max() + 1, freq=_FREQUENCIES[task.season]
        )
        table["time"] = periods.to_timestamp()[::-1][after]
    for end in task.step * np.arange(task.windows)[::-1]:
        yield table[after >= end + task.horizon], table[after.between(end, end + task.horizon - 1)]


def score_window(
    train: pd.DataFrame, test: pd.DataFrame, quantiles: np.ndarray, season: int
) -> dict[str, float]:
    """The scores of (rows, 9) quantiles. Scaled ones skip units that never change by season."""
    is_known = test["y"].notna().to_numpy()
    y, quantiles = test["y"].to_numpy(float)[is_known], quantiles[is_known]
    if not np.isfinite(quantiles).all():
        raise RuntimeError("A row that is scored has no forecast.")
    changes = train.groupby("unit")["y"].diff(season).abs().groupby(train["unit"]).mean()
    scale = test["unit"].map(changes).to_numpy(float)[is_known]
    errors, kept = y[:, None] - quantiles, scale > 0
    loss = 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(1)
    return {
        "SQL": np.mean(loss[kept] / scale[kept]),
        "MASE": np.mean(np.abs(errors[kept, len(LEVELS) // 2]) / scale[kept]),
        "WQL": loss.sum() / np.abs(y).sum(),
        "MAE": np.abs(errors[:, len(LEVELS) // 2]).mean(),
        "coverage80": np.mean((errors[:, 0] >= 0) & (errors[:, -1] <= 0)),
    }


def beside_published(scores: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """By task: scores averaged over the windows, and the task's own over the best published."""
    table = scores.groupby("task", sort=False)[["SQL", "MASE", "WQL", "coverage80"]].mean()
    best = pd.read_csv(folder / "published.csv").groupby(["task", "metric"])["value"].min()
    metrics = [read_tasks(folder)[name].metric for name in table.index]
    pairs = list(zip(table.index, metrics, strict=True))
    return table.assign(metric=metrics, ratio=[table.at[at] / best.get(at, np.nan) for at in pairs])
