"""Tasks of one step whose outcomes are not continuous. They are cut as in `suite`.

``FILE.csv.gz`` is a long panel, and ``peer_scores.csv`` has ``task, method, crps``.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import bgre_jax as bg

_UNITS = 1500


class Task(NamedTuple):
    """A file, its unit and outcome columns, the regressors, and what the outcome can be."""

    file: str
    unit: str
    outcome: str
    regressors: list[str]
    is_whole: bool
    ceiling: float = np.inf


TASKS = {
    "patents": Task("patents", "cusip", "patents", ["log(rd)"], True),
    "doctor_visits": Task("doctor_visits", "id", "docvis", ["age", "female"], True),
    "outwork": Task("doctor_visits", "id", "outwork", ["age", "female"], True, 1),
    "union": Task("union", "idcode", "union", ["age", "south"], True, 1),
    "medical_spending": Task("medical_spending", "zper", "meddol", ["xage", "coins"], False),
    "institutional_share": Task(
        "institutional_share", "company", "share", ["log(sales)"], False, 1
    ),
}


def read(folder: Path, name: str) -> pd.DataFrame:
    """The units with the lowest ids, as ``unit, time, y, x1...``."""
    task = TASKS[name]
    table = pd.read_csv(folder / "outcomes" / f"{task.file}.csv.gz")
    table = table[table[task.unit].isin(np.unique(table[task.unit])[:_UNITS])]
    columns = {f"x{at}": table.eval(term) for at, term in enumerate(task.regressors, 1)}
    keys = {"unit": table[task.unit], "time": table["year"], "y": table[task.outcome]}
    return pd.DataFrame(keys | columns)


def facts(name: str, fit: bg.Fit, forecast: bg.Forecast, test: pd.DataFrame) -> dict[str, float]:
    """The number of impossible draws, and each member's CRPS."""
    task, draws = TASKS[name], forecast.sample(1000)["value"]
    is_possible = draws.between(0, task.ceiling) & ((draws % 1 == 0) | (not task.is_whole))
    alone = {member: one.forecast().score(test)["crps"] for member, one in fit.members.items()}
    return {"impossible": (~is_possible).sum(), **alone}


def beside_peers(scores: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """By task: the CRPS pooled over the test periods, against the best peer's."""
    totals = scores.assign(crps=scores["crps"] * scores["n"]).groupby("task", sort=False)
    totals = totals[["crps", "n", "impossible"]].sum()
    crps = totals["crps"] / totals["n"]
    best = pd.read_csv(folder / "peer_scores.csv").groupby("task")["crps"].min()
    return totals.assign(**{"crps": crps, "crps ratio": crps / best})
