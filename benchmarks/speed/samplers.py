"""Each sampler as a function from panels to timed draws. All get the same cores and posterior."""

import functools
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from benchmarks.machine import timed
from benchmarks.speed import native
from bgre_jax.models import Target, numpyro_model, prepare
from bgre_jax.samplers.driver import Settings, sample
from bgre_jax.samplers.regression import REGRESSION

CHAINS = 4
CORES = min(len(os.sched_getaffinity(0)), CHAINS)


class Timed(NamedTuple):
    """Draws by (chain, draw, [rho, groups]), and seconds to sample, with warm-up, and compile."""

    draws: np.ndarray
    seconds: float
    compiling: float


def ours(panels: list[pd.DataFrame], model: str, sweeps: int) -> Iterator[Timed]:
    """The package's driver. A first run compiles, or loads from the cache; the second is timed."""
    for panel in panels:
        (_, first), (draws, second) = (timed(our_draws, panel, model, sweeps) for _ in range(2))
        yield Timed(draws, second, max(first - second, 0.0))


def our_draws(panel: pd.DataFrame, model: str, sweeps: int, sweep: Any = None) -> np.ndarray:
    """Draws by (chain, draw, [rho, groups]), after a tenth of the sweeps for warm-up."""
    settings = Settings(CHAINS, sweeps - sweeps // 10, sweeps // 10, stored_values=1)
    states = sample(REGRESSION, [_target(panel, model)], [[0]], settings, sweep=sweep)[0].states
    return np.stack([states.common[..., 0], (states.sizes > 0).sum(-1)], -1)


def in_numba(sampler: str, panels: list[pd.DataFrame], model: str, sweeps: int) -> Iterator[Timed]:
    """The printed algorithm ("published") or the Polya urn ("collapsed")."""
    for panel in panels:
        run = functools.partial(native.run, sampler, native.Problem.of(panel, model))
        _, compiling = timed(run, 0, 1)
        draws, seconds = timed(_on_cores, functools.partial(run, sweeps=sweeps))
        yield Timed(np.array(draws)[:, sweeps // 10 :], seconds, compiling)


def nuts(panels: list[pd.DataFrame], model: str, sweeps: int) -> Iterator[Timed]:
    """NumPyro's NUTS with the labels summed out, for a hundredth as many steps and a warm-up."""
    from numpyro.infer import MCMC, NUTS

    def draw(target: Target, key: jax.Array) -> dict:
        steps = max(sweeps // 100, 100)
        kernel = NUTS(numpyro_model(target, centred=True))
        mcmc = MCMC(kernel, num_warmup=steps, num_samples=steps, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()

    def chain(program: Callable[..., dict], number: int) -> dict:
        with jax.enable_x64(True):
            return jax.device_get(program(jax.random.key(number)))

    rng = np.random.default_rng(0)
    for panel in panels:
        with jax.enable_x64(True):
            lowered = jax.jit(functools.partial(draw, _target(panel, model))).lower(
                jax.random.key(0)
            )
            program, compiling = timed(lowered.compile)
        chains, seconds = timed(_on_cores, functools.partial(chain, program))
        found = []
        for draws in chains:
            cumulative = draws["probabilities"][..., : panel["unit"].nunique()].cumsum(1)
            labels = (cumulative < rng.random(cumulative[:, :1].shape)).sum(1)
            found.append(np.c_[draws["common"][:, 0], [len(set(row)) for row in labels]])
        yield Timed(np.array(found), seconds, compiling)


def has_nimble() -> bool:
    """Whether R and its package nimble are installed."""
    command = [shutil.which("Rscript"), "-e", "library(nimble)"]
    return bool(command[0]) and not subprocess.run(command, capture_output=True).returncode


def nimble(panels: list[pd.DataFrame], model: str, sweeps: int) -> Iterator[Timed]:
    """NIMBLE's dCRP, for ti-hetero and a fifth as many sweeps. It compiles once for all panels."""
    sweeps //= 5
    with tempfile.TemporaryDirectory() as root:
        folders = [Path(root, str(number)) for number in range(len(panels))]
        for folder, panel in zip(folders, panels, strict=True):
            problem = native.Problem.of(panel, model)
            folder.mkdir()
            np.savetxt(folder / "y", problem.y)
            np.savetxt(folder / "lag", problem.lag)
            np.savetxt(folder / "prior", [problem.mean[0], problem.variance[0], problem.rho])
            np.savetxt(folder / "starts", [problem.start(chain) for chain in range(CHAINS)])
        command = ["Rscript", Path(__file__).with_name("nimble.R"), str(sweeps), str(CORES)]
        done = subprocess.run([*command, *folders], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr[-2000:])
        for folder in folders:
            draws = np.array([np.loadtxt(folder / str(chain + 1)) for chain in range(CHAINS)])
            yield Timed(draws[:, sweeps // 10 :], *np.loadtxt(folder / "seconds"))


def _target(panel: pd.DataFrame, model: str) -> Target:
    prior = native.Problem.of(panel, model).prior()
    return prepare("y", panel, unit="unit", time="time", model=model, prior=prior).target


def _on_cores(chain: Callable[[int], Any]) -> list[Any]:
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(chain, range(CHAINS)))
