"""Other tools on a task's last window, with the CPU time that each took.

Run ``python -m benchmarks.accuracy.peers FOLDER TASK...`` where statsforecast or Chronos is
installed. FOLDER is that of `horizons` or of `calendars`. The method ``auto`` is our default, which
is timed once compiled. statsforecast gets no regressors, and gaps count as 0. Chronos-2 gets the
columns of the task's formula. Both cost the same for each unit, so with ``--units`` they forecast
only so many, and their time is scaled up to the whole panel.
"""

import argparse
import functools
import re
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy import calendars, horizons
from benchmarks.accuracy.horizons import LEVELS

Forecaster = Callable[[pd.DataFrame, pd.DataFrame, Any], np.ndarray]


def statsforecast(method: str) -> Forecaster:
    """One of its models, fitted to each unit."""
    from statsforecast import models

    widths = [80, 60, 40, 20]
    columns = [*(f"lo-{one}" for one in widths), "mean", *(f"hi-{one}" for one in widths[::-1])]

    def forecast(train: pd.DataFrame, _: pd.DataFrame, task: Any) -> np.ndarray:
        model = getattr(models, method)(season_length=task.season)
        forecasts = [
            pd.DataFrame(model.forecast(y.to_numpy(float), task.horizon, level=widths[::-1]))
            for _, y in train.fillna({"y": 0}).groupby("unit", sort=False)["y"]
        ]
        return np.asarray(pd.concat(forecasts)[columns])

    return forecast


def chronos() -> Forecaster:
    """The pretrained model amazon/chronos-2, on the CPU."""
    from chronos import Chronos2Pipeline

    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")

    def forecast(train: pd.DataFrame, future: pd.DataFrame, task: Any) -> np.ndarray:
        names = {*re.findall(r"\w+", getattr(task, "formula", ""))} & {*future} - {"unit", "time"}
        pairs = zip(*(one.groupby("unit", sort=False) for one in (train, future)), strict=True)
        inputs = [
            {
                "target": past["y"].to_numpy(float),
                "past_covariates": {name: past[name].to_numpy() for name in names},
                "future_covariates": {name: ahead[name].to_numpy() for name in names},
            }
            for (_, past), (_, ahead) in pairs
        ]
        found, _ = pipeline.predict_quantiles(inputs, task.horizon, LEVELS.tolist())
        return np.concatenate([one[0] for one in found])

    return forecast


def default(train: pd.DataFrame, future: pd.DataFrame, task: Any) -> np.ndarray:
    """Our default, with the task's formula."""
    import bgre_jax as bg
    from benchmarks.accuracy.__main__ import quantiles

    fit = bg.fit(getattr(task, "formula", "y"), train, unit="unit", time="time")
    return quantiles(fit.forecast(task.horizon, future, behind=calendars.BEHIND), future)


def main() -> None:
    """Print a line for each task and method."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="+")
    parser.add_argument("--methods", nargs="+", default=["AutoETS", "AutoTheta"])
    parser.add_argument("--units", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    suite: Any = calendars if options.folder.name == "calendars" else horizons
    makers = {"Chronos-2": chronos, "auto": lambda: default}
    for method in options.methods:
        forecast = makers.get(method, functools.partial(statsforecast, method))()
        for name in options.tasks:
            task = suite.read_tasks(options.folder)[name]
            *_, (train, test) = suite.windows(options.folder, task)
            units = chosen = test["unit"].unique()
            if method == "auto":
                forecast(train, test.drop(columns="y"), task)
            elif options.units:
                chosen = np.random.default_rng(0).permutation(np.asarray(units))[: options.units]
            train, test = (one[one["unit"].isin(chosen)] for one in (train, test))
            start = time.process_time()
            found = forecast(train, test.drop(columns="y"), task)
            seconds = (time.process_time() - start) * len(units) / len(chosen)
            scores = pd.Series(horizons.score_window(train, test, found, task.season))
            print(name, method, scores.round(3).to_dict(), f"{seconds:.1f} s", flush=True)


if __name__ == "__main__":
    main()
