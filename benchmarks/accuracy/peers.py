"""AutoETS and AutoTheta on the multi-step tasks, with the CPU time that each took.

Run ``python -m benchmarks.accuracy.peers FOLDER TASK...`` where statsforecast is installed. It
needs nothing of bgre-jax. Only a task's last window is forecast, and gaps count as 0.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy.horizons import LEVELS, read_tasks, score_window, windows


def main() -> None:
    """Print a line for each task and method."""
    from statsforecast import models

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="+")
    parser.add_argument("--methods", nargs="+", default=["AutoETS", "AutoTheta"])
    options = parser.parse_args()
    widths = [80, 60, 40, 20]
    columns = [*(f"lo-{one}" for one in widths), "mean", *(f"hi-{one}" for one in widths[::-1])]
    for name in options.tasks:
        task = read_tasks(options.folder)[name]
        *_, (train, test) = windows(options.folder, task)
        for method in options.methods:
            model, start = getattr(models, method)(season_length=task.season), time.process_time()
            forecasts = [
                pd.DataFrame(model.forecast(y.to_numpy(float), task.horizon, level=widths[::-1]))
                for _, y in train.fillna({"y": 0}).groupby("unit", sort=False)["y"]
            ]
            seconds = time.process_time() - start
            quantiles = np.asarray(pd.concat(forecasts)[columns]).reshape(-1, len(LEVELS))
            scores = score_window(train, test, quantiles, task.season)
            print(
                name, method, pd.Series(scores).round(3).to_dict(), f"{seconds:.0f} s", flush=True
            )


if __name__ == "__main__":
    main()
