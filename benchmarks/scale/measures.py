"""The cost of a sweep, and of a whole analysis."""

import multiprocessing
import resource
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

import bgre_jax as bg
from bgre_jax._runtime.random import key_words
from bgre_jax.core.target import initial_state
from bgre_jax.models import prepare
from bgre_jax.samplers.driver import Chain, Runner
from bgre_jax.samplers.regression import REGRESSION
from bgre_jax.samplers.sweep import EARLY_SWEEPS, SPLIT_MERGE_PERIOD

KEYS = {"unit": "unit", "time": "time"}
BASE = (10_000, 10)
LADDERS = [
    *((model, [BASE, (100_000, 10), (1_000_000, 10)]) for model in ("ti-hetero", "tv-hetero")),
    *(
        (model, [BASE, (10_000, 100)])
        for model in ("ti-hetero", "tv-hetero", "tv-homo", "rw-hetero")
    ),
]


def sweep_cost(model: str, n_units: int, n_periods: int) -> tuple[float, float]:
    """One chain's seconds a sweep after a start from the true groups, and the peak memory."""
    # A model with one variance would meet design 2's unequal ones with ever more groups.
    design = "dgp1" if model.endswith("homo") else "dgp2"
    panel = bg.simulate(design, seed=0, n_units=n_units, n_periods=n_periods)
    target = prepare("y", panel, **KEYS, model=model).target
    state = initial_state(target, panel["group"].to_numpy()[:: n_periods + 1] - 1, capacity=16)
    state = state._replace(clock=np.int32(EARLY_SWEEPS))
    sweeps, seconds = 2 * SPLIT_MERGE_PERIOD * max(1_000_000 // n_units // n_periods, 1), []
    with Runner(REGRESSION, [Chain(target, key_words(0))], None) as runner:
        for count in (1, sweeps, sweeps, sweeps):
            start = time.perf_counter()
            [(state, _)] = runner.advance([state], 1, count)
            seconds.append((time.perf_counter() - start) / count)
    return statistics.median(seconds[1:]), peak_gigabytes()


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def ladders(models: list[str] | None) -> None:
    """Print each size's cost, from a process of its own, and the ratio to the size before."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for model, sizes in LADDERS:
            if models and model not in models:
                continue
            before = None
            for size in sizes:
                seconds, memory = pool.apply(sweep_cost, (model, *size))
                ratio = f", {seconds / before:.1f} times" if before else ""
                print(f"{model} {size}: {1e3 * seconds:.2f} ms{ratio}; {memory:.1f} GB", flush=True)
                before = seconds


def whole_analysis(n_units: int, draws: int) -> None:
    """Print the time and the peak memory after each step."""
    panel, start = bg.simulate("dgp2", seed=0, n_units=n_units, n_periods=10), time.perf_counter()

    def done(step: str) -> None:
        print(f"{step}: {time.perf_counter() - start:.0f} s, {peak_gigabytes():.1f} GB", flush=True)

    fit = bg.fit("y", panel, **KEYS, model="ti-hetero", draws=draws, warmup=draws)
    done("fit")
    print(fit.summary().round(4))
    print("largest groups:", np.sort(np.bincount(fit.groups()["group"])[1:])[::-1][:6])
    done("groups")
    fit.forecast().to_frame()
    done("forecast")
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.nc")
    done("save")
