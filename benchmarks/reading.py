"""Time and peak memory of reading a panel, at n and at 10 n rows.

Run ``python benchmarks/reading.py [--units 100000]``. Each case has a fresh process, which reads
the table, chooses the sample and prepares a one-step forecast. Memory is the growth of the
process's peak over what it held before the reading began.
"""

import argparse
import multiprocessing
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from bgre_jax.panel.building import build_panel
from bgre_jax.panel.forecast_inputs import look_ahead
from bgre_jax.panel.sample import select_sample

N_PERIODS = 11


def write_files(n_units: int, folder: Path) -> None:
    """Save one panel, with ids of text and two columns of numbers, in each layout."""
    rng, n_rows = np.random.default_rng(0), n_units * N_PERIODS
    ids = pd.Index([f"firm{number}" for number in range(n_units)])
    frame = pd.DataFrame(
        {
            "firm": ids.repeat(N_PERIODS),
            "year": np.tile(np.arange(2010, 2010 + N_PERIODS), n_units),
            "y": rng.normal(size=n_rows).round(6),
            "x": rng.normal(size=n_rows).round(6),
        }
    )
    frame.to_parquet(folder / "long.parquet")
    frame.to_csv(folder / "long.csv", index=False)
    stubs = {
        f"{name}{2010 + period}": frame[name].to_numpy()[period::N_PERIODS]
        for name in "yx"
        for period in range(N_PERIODS)
    }
    pd.DataFrame({"firm": ids} | stubs).to_csv(folder / "wide.csv", index=False)


def measure(path: Path) -> tuple[float, float, float]:
    """Seconds of processor time to build the panel, to prepare fit and forecast, and peak bytes."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.process_time()
    panel = build_panel("y ~ lag(x)", path, unit="firm", time="year")
    built = time.process_time()
    sample = select_sample(panel, lags=1)
    look_ahead(panel, lags=1, columns=sample.columns, horizon=1)
    done.set()
    return built - start, time.process_time() - built, max(sizes) - sizes[0]


def main() -> None:
    """Print a row for each file and size."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=100_000, help="units in the smaller panel")
    smaller = parser.parse_args().units
    print(f"{'file':<14}{'rows':>12}{'build, s':>10}{'prepare, s':>12}{'peak, MB':>10}")
    for n_units in (smaller, 10 * smaller):
        with (
            tempfile.TemporaryDirectory() as folder,
            multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
        ):
            pool.apply(write_files, (n_units, Path(folder)))
            for path in sorted(Path(folder).iterdir()):
                build, prepare, peak = pool.apply(measure, (path,))
                rows = n_units * N_PERIODS
                print(
                    f"{path.name:<14}{rows:>12,}{build:>10.2f}{prepare:>12.2f}{peak / 1e6:>10.0f}"
                )


if __name__ == "__main__":
    main()
