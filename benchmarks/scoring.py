"""What the Fourier series saves in scoring forecasts, against interpolated curves alone.

Run ``python -m benchmarks.scoring``. It prints the median CPU seconds of interleaved runs.
"""

import contextlib
import time
import warnings
from collections.abc import Callable
from unittest import mock

import numpy as np

import bgre_jax as bg
from bgre_jax.forecasting.mixture import fourier

REPEATS = 3


def _decline(batch: object, rows: np.ndarray, *values: np.ndarray) -> np.ndarray:
    return np.full((4, len(rows)), np.nan)


VARIANTS = {
    "Fourier": contextlib.nullcontext(),
    "curves": mock.patch.object(fourier, "assess", _decline),
}


def compare(name: str, task: Callable[[], object]) -> None:
    """Time a task under each variant, after a first run that compiles it."""
    task()
    seconds = np.empty((REPEATS, len(VARIANTS)))
    for repeat in range(REPEATS):
        for column, variant in enumerate(VARIANTS.values()):
            with variant:
                start = time.process_time()
                task()
                seconds[repeat, column] = time.process_time() - start
    print(f"{name:38}", *(f"{one:13.2f}" for one in np.median(seconds, 0)), flush=True)


def main() -> None:
    """Time a simulation study, and the scores and tables of a fit's forecasts."""
    warnings.simplefilter("ignore", bg.ConvergenceWarning)
    print(" " * 38, *(f"{name:>13}" for name in VARIANTS))
    study = {"designs": ["dgp1"], "models": ["pooled", "flat"], "prior": "paper", "reps": 25}
    compare("study of pooled and flat, 25 panels", lambda: bg.study(**study, progress=False))
    panel = bg.simulate("dgp1", seed=0, n_units=1000)
    fit = bg.fit("y", panel[panel["time"] <= 10], unit="unit", time="time", model="ti-hetero")
    compare("score, 1,000 units", lambda: fit.forecast().score(panel))
    compare("to_frame, 1,000 units, 6 steps", lambda: fit.forecast(6).to_frame())


if __name__ == "__main__":
    main()
