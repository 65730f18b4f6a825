"""Weekly, daily and hourly tasks, with regressors. They are scored as those of `horizons` are.

``tasks.csv`` also has each task's ``formula`` and the columns that are ``known`` ahead, and
``TASK.parquet`` has ``unit, time, y`` and those columns, sorted and without gaps in time.
"""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

BEHIND = 400
"""Every unit is scored, even if its last outcomes are missing."""


class Task(NamedTuple):
    """A row of ``tasks.csv``."""

    task: str
    horizon: int
    windows: int
    step: int
    season: int
    metric: str
    formula: str
    known: str

    @property
    def widest_formula(self) -> str:
        """The formula, with a term for each known column that it lacks."""
        more = [name for name in self.known.split() if name not in re.findall(r"\w+", self.formula)]
        return " + ".join([self.formula, *more])


def read_tasks(folder: Path) -> dict[str, Task]:
    """The tasks by name."""
    table = pd.read_csv(folder / "tasks.csv", keep_default_na=False)
    return {row.task: Task(*row) for row in table[list(Task._fields)].itertuples(index=False)}


def with_more_columns(folder: Path) -> list[str]:
    """The tasks whose formula leaves out some known columns."""
    return [name for name, one in read_tasks(folder).items() if one.widest_formula != one.formula]


def windows(folder: Path, task: Task) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """The rows to fit and the rows to score, earliest first, counted from each unit's last row.

    Units that end early are moved to end with the rest, so that none shows another's future. A unit
    with no outcome before the cut is not scored.
    """
    columns = ["unit", "time", "y", *task.known.split()]
    table = pd.read_parquet(folder / f"{task.task}.parquet", columns=columns)
    table["time"] += table["time"].max() - table.groupby("unit")["time"].transform("max")
    after = table.groupby("unit").cumcount(ascending=False)
    for end in task.step * np.arange(task.windows)[::-1]:
        train, test = (
            table[after >= end + task.horizon],
            table[after.between(end, end + task.horizon - 1)],
        )
        yield train, test[test["unit"].isin(train.dropna(subset="y")["unit"])]


def is_held_out(task: Task, window: int, test: pd.DataFrame) -> np.ndarray:
    """The rows that were kept from the design: every third window, or else every third unit."""
    if task.windows > 1:
        return np.full(len(test), (task.windows - 1 - window) % 3 == 1)
    return test["unit"].isin(test["unit"].unique()[2::3]).to_numpy()


@contextlib.contextmanager
def units_alone() -> Iterator[None]:
    """Fit the dlm with independent coefficients around zero. Units share only their variances."""
    from bgre_jax.families.dlm import pooling

    relearn = pooling.update_within

    def no_means(pool: Any, *_: Any) -> tuple[Any, float]:
        return pool._replace(doubts=1e-9 * pool.within[None]), 0.0

    def by_block(*arguments: Any) -> Any:
        pool, blocks = relearn(*arguments), arguments[-1]
        variances = np.bincount(blocks, pool.within.diagonal()) / np.bincount(blocks)
        return pool._replace(within=np.diag(variances[blocks]))

    with mock.patch.multiple(pooling, update_groups=no_means, update_within=by_block):
        yield
