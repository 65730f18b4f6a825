"""The paper's main study against the printed algorithm at the paper's 15,000 sweeps."""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor

import pandas as pd

import bgre_jax as bg
from benchmarks.machine import timed
from benchmarks.speed import native
from benchmarks.speed.samplers import CORES
from bgre_jax.estimation.diagnostics import ess_bulk

MODELS = ["ti-homo", "ti-hetero", "tv-homo", "tv-hetero"]
DESIGNS = ["dgp1", "dgp2", "dgp3", "dgp4"]


def report(reps: int) -> None:
    """Print both times, and both median ESS of rho. Ours also simulates, forecasts and scores."""
    run = functools.partial(bg.study, "main", models=MODELS, reps=reps, average=False)
    (_, first), (fits, ours) = timed(run), timed(run)

    cases = list(itertools.product(MODELS, DESIGNS, range(reps)))
    problems = [
        native.Problem.of(bg.simulate(design, seed=seed, n_periods=10), model)
        for model, design, seed in cases
    ]
    native.run("published", problems[0], 0, 1)
    with ThreadPoolExecutor(CORES) as pool:
        chain = functools.partial(native.run, "published", chain=0, sweeps=15_000)
        draws, printed = timed(lambda: list(pool.map(chain, problems)))

    sizes = pd.Series([ess_bulk(one[None, 5000:, 0]) for one in draws], [case[0] for case in cases])
    medians = {
        "bgre": fits.groupby("estimator")["rho_ess"].median(),
        "printed": sizes.groupby(level=0).median(),
    }
    print(f"{len(cases)} fits: {ours:.1f} s against {printed:.1f} s, {ours / printed:.3f} times")
    print(f"compiling or loading: {first - ours:.1f} s")
    print(pd.DataFrame(medians).round(), flush=True)
