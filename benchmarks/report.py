"""The time to write a report: ``python -m benchmarks.report [--units 1000]``.

Each panel is fitted once. The report is then timed in the same process, and in new ones that open
the saved fit: with no compiled programs, and then with them on disk.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bgre_jax as bg
from benchmarks import machine

IN_A_NEW_PROCESS = """
import sys, time
import bgre_jax as bg
fit = bg.load(sys.argv[1])
forecast = fit.forecast(int(sys.argv[2]))
start = time.perf_counter()
fit.report(sys.argv[3], forecast)
print(time.perf_counter() - start)
"""


def stores(n_units: int) -> pd.DataFrame:
    """Four years of monthly sales, in three groups that differ in trend, season and noise."""
    rng, month = np.random.default_rng(0), np.arange(48)
    group = rng.integers(3, size=(n_units, 1))
    logs = rng.normal(5, 1, group.shape) + 0.004 * (group - 1) * month
    logs += 0.2 * np.sin(np.pi * month / 6 + group) + rng.normal(0, 0.05 * (1 + group), logs.shape)
    months = pd.period_range("2020-01", periods=len(month), freq="M")
    table = pd.MultiIndex.from_product([range(n_units), months], names=["unit", "time"]).to_frame()
    region = np.array(["north", "east", "south", "west"])[group + rng.integers(2, size=group.shape)]
    return table.assign(sales=np.exp(logs).ravel(), region=region.repeat(len(month)))


def time_report(fit: bg.Fit, horizon: int, folder: Path) -> dict[str, float]:
    """Seconds for the report alone, and for the whole of a new process; and its size."""
    saved, page = folder / "fit.nc", folder / "report.html"
    times = {"after the fit": machine.timed(fit.report, page, fit.forecast(horizon))[1]}
    fit.save(saved)
    command = [sys.executable, "-c", IN_A_NEW_PROCESS, str(saved), str(horizon), str(page)]
    environment = os.environ | {"BGRE_CACHE_DIR": str(folder / "cache")}
    for name in ("first run", "later run"):
        printed, whole = machine.timed(lambda: subprocess.check_output(command, env=environment))
        times |= {name: float(printed), f"{name}, whole process": whole}
    return times | {"MB": page.stat().st_size / 1e6}


def main() -> None:
    """Print a column for each panel and model."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=1000)
    n_units = parser.parse_args().units
    yearly = bg.simulate("dgp2", seed=0, n_units=n_units)
    cases = {
        "monthly, auto, 12 steps": ("log(sales)", stores(n_units), "auto", 12),
        "yearly, auto, 3 steps": ("y", yearly, "auto", 3),
        "yearly, ti-hetero, 3 steps": ("y", yearly, "ti-hetero", 3),
    }
    warnings.simplefilter("ignore", bg.ConvergenceWarning)
    columns = {}
    for name, (formula, data, model, horizon) in cases.items():
        fit = bg.fit(formula, data.reset_index(drop=True), unit="unit", time="time", model=model)
        with tempfile.TemporaryDirectory() as folder:
            columns[name] = time_report(fit, horizon, Path(folder))
    print(machine.describe())
    print(pd.DataFrame(columns).round(1).to_string())


if __name__ == "__main__":
    main()
