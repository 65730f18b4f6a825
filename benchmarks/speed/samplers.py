"""Each sampler as a function from a panel to timed draws. All get the same cores and posterior."""

import os
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from benchmarks.speed import native
from bgre_jax.models import numpyro_model, prepare
from bgre_jax.samplers.driver import Settings, sample

CHAINS = 4
CORES = min(len(os.sched_getaffinity(0)), CHAINS)


class Timed(NamedTuple):
    """Draws by (chain, draw, [rho, groups]), and seconds to sample, with warm-up, and compile."""

    draws: np.ndarray
    seconds: float
    compiling: float


def ours(panel: pd.DataFrame, model: str, sweeps: int) -> Timed:
    """The package's driver. It is run twice, so that the second run compiles nothing."""
    prior = native.Problem.of(panel, model).prior()
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        target = prepare("y", panel, unit="unit", time="time", model=model, prior=prior).target
        settings = Settings(CHAINS, sweeps - sweeps // 10, sweeps // 10, stored_values=1)
        states = sample([target], [[0]], settings)[0].states
        seconds.append(time.perf_counter() - start)
    draws = np.stack([states.common[..., 0], (states.sizes > 0).sum(-1)], -1)
    return Timed(draws, seconds[1], max(seconds[0] - seconds[1], 0.0))


def in_numba(sampler: str, panel: pd.DataFrame, model: str, sweeps: int) -> Timed:
    """The printed algorithm ("published") or the Polya urn ("collapsed"), a thread a core."""
    problem, start = native.Problem.of(panel, model), time.perf_counter()
    native.run(sampler, problem, 0, 1)
    compiled = time.perf_counter()
    with ThreadPoolExecutor(CORES) as pool:
        draws = list(
            pool.map(lambda chain: native.run(sampler, problem, chain, sweeps), range(CHAINS))
        )
    return Timed(
        np.array(draws)[:, sweeps // 10 :], time.perf_counter() - compiled, compiled - start
    )


def nuts(panel: pd.DataFrame, model: str, sweeps: int) -> Timed:
    """NumPyro's NUTS with the labels summed out. Chains run in turn, and get the cores' credit."""
    from numpyro.infer import MCMC, NUTS

    prior, draws = native.Problem.of(panel, model).prior(), max(sweeps // 50, 100)
    target = prepare("y", panel, unit="unit", time="time", model=model, prior=prior).target
    with jax.enable_x64(True):
        mcmc = MCMC(
            NUTS(numpyro_model(target)), num_warmup=draws, num_samples=draws, progress_bar=False
        )

        @jax.jit
        def run(key: jax.Array) -> dict:
            mcmc.run(key)
            return mcmc.get_samples()

        start = time.perf_counter()
        program = run.lower(jax.random.key(0)).compile()
        compiled = time.perf_counter()
        chains = [jax.device_get(program(jax.random.key(chain))) for chain in range(CHAINS)]
    seconds = (time.perf_counter() - compiled) / CORES
    rng, found = np.random.default_rng(0), []
    for chain in chains:
        cumulative = chain["probabilities"][..., : panel["unit"].nunique()].cumsum(1)
        labels = (cumulative < rng.random(cumulative[:, :1].shape)).sum(1)
        found.append(np.c_[chain["common"][:, 0], [len(set(row)) for row in labels]])
    return Timed(np.array(found), seconds, compiled - start)


def nimble(panel: pd.DataFrame, model: str, sweeps: int) -> Timed:
    """NIMBLE's dCRP, for ti-hetero. Chains run in turn, and get the cores' credit."""
    problem, sweeps = native.Problem.of(panel, model), max(sweeps // 10, 200)
    inputs = {
        "y": problem.y,
        "lag": problem.lag,
        "prior": [problem.mean[0], problem.variance[0], problem.rho],
        "starts": [problem.start(chain) for chain in range(CHAINS)],
    }
    with tempfile.TemporaryDirectory() as name:
        folder, script = Path(name), Path(__file__).with_name("nimble.R")
        for file, values in inputs.items():
            np.savetxt(folder / file, values)
        subprocess.run(["Rscript", script, folder, str(sweeps)], check=True, capture_output=True)
        draws = np.array([np.loadtxt(folder / str(chain + 1)) for chain in range(CHAINS)])
        compiling, seconds = np.loadtxt(folder / "seconds")
    return Timed(draws[:, sweeps // 10 :], seconds / CORES, compiling)
