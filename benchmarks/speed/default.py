"""The default's CPU time from a file to a table on a short panel, beside another checkout's."""

import statistics
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed.processes import python

_UNITS, _PERIODS, _BURN_IN = 400, 14, 20
_IMPORT = "import time, jax, pandas; print(time.process_time())"
_ANSWERS = """
import sys, time
sys.path.insert(0, sys.argv[1])
import bgre_jax as bg
for file in sys.argv[3:]:
    for _ in range(1 + int(sys.argv[2])):
        bg.fit("y", file, unit="unit", time="time").forecast(3).to_frame()
        print(time.process_time())
"""


def short_panel(*, counts: bool) -> pd.DataFrame:
    """Autoregressions around levels that differ by unit, or Poisson counts of such log means."""
    rng = np.random.default_rng(0)
    level, y = rng.normal(size=(_UNITS, 1)), rng.normal(size=(_UNITS, _PERIODS + _BURN_IN))
    for period in range(1, y.shape[1]):
        y[:, period] += 0.6 * y[:, period - 1]
    y = (2 * level + y)[:, _BURN_IN:]
    y = rng.poisson(np.exp(1 + 0.35 * y)) if counts else 10 + y
    keys = pd.MultiIndex.from_product(
        [range(_UNITS), 2010 + np.arange(_PERIODS)], names=["unit", "time"]
    )
    return keys.to_frame(index=False).assign(y=y.ravel())


def report(other: Path | None, repeats: int) -> None:
    """Print the first answer's seconds from an empty cache, and the medians once compiled."""
    bare = statistics.median(float(python("-c", _IMPORT)) for _ in range(3))
    print(f"import jax, pandas: {bare:.2f} CPU s")
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("continuous.csv", "counts.csv")]
        for file in files:
            short_panel(counts=file.stem == "counts").to_csv(file, index=False)
        for checkout in filter(None, [Path(__file__).parents[2], other]):
            printed = python("-c", _ANSWERS, checkout, repeats, *files, BGRE_CACHE_DIR="")
            seconds = np.diff([*map(float, printed.split())], prepend=0).reshape(2, -1)
            continuous, counts = np.median(seconds[:, 1:], 1)
            print(
                f"{checkout}: first answer {seconds[0, 0]:.1f} s; compiled {continuous:.2f} s, and "
                f"{counts:.2f} s for counts",
                flush=True,
            )
