"""The paper's main study against the printed algorithm at the paper's 15,000 sweeps.

Run ``python -m benchmarks.speed.study [REPS]``. Ours includes forecasting and scoring.
"""

import itertools
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd

import bgre_jax as bg
from benchmarks.speed import native
from benchmarks.speed.samplers import CORES
from bgre_jax.estimation.diagnostics import ess_bulk

MODELS = ["ti-homo", "ti-hetero", "tv-homo", "tv-hetero"]
DESIGNS = ["dgp1", "dgp2", "dgp3", "dgp4"]


def main(reps: int = 20) -> None:
    """Print both times, and both median effective sample sizes of rho by model."""
    warnings.simplefilter("ignore", bg.ConvergenceWarning)
    for _ in range(2):  # The first run compiles.
        start = time.perf_counter()
        fits = bg.study("main", models=MODELS, reps=reps, average=False)
        ours = time.perf_counter() - start

    cases = list(itertools.product(MODELS, DESIGNS, range(reps)))
    problems = [
        native.Problem.of(bg.simulate(design, seed=seed, n_periods=10), model)
        for model, design, seed in cases
    ]
    native.run("published", problems[0], 0, 1)
    start = time.perf_counter()
    with ThreadPoolExecutor(CORES) as pool:
        draws = list(
            pool.map(lambda problem: native.run("published", problem, 0, 15_000), problems)
        )
    printed = time.perf_counter() - start

    sizes = pd.Series([ess_bulk(one[None, 5000:, 0]) for one in draws], [case[0] for case in cases])
    medians = {
        "bgre": fits.groupby("estimator")["rho_ess"].median(),
        "printed": sizes.groupby(level=0).median(),
    }
    print(f"{len(cases)} fits: {ours:.1f} s against {printed:.1f} s, {ours / printed:.2f} times")
    print(pd.DataFrame(medians).round())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
