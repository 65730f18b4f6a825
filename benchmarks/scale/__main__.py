"""Time a sweep, and peak memory, as a panel grows. Run ``python -m benchmarks.scale``.

``--million`` instead fits a million units of design 2, finds their groups, forecasts and saves.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

import bgre_jax as bg
from bgre_jax._random import key_words
from bgre_jax.models import prepare
from bgre_jax.samplers.batches import Chain, Runner
from bgre_jax.samplers.starts import initial_state
from bgre_jax.samplers.sweep import SPLIT_MERGE_PERIOD

KEYS = {"unit": "unit", "time": "time"}
LADDERS = [
    ("ti-hetero", [(10_000, 10), (100_000, 10), (1_000_000, 10)]),
    ("ti-hetero", [(10_000, 10), (10_000, 100)]),
    ("tv-hetero", [(10_000, 10), (10_000, 100)]),
]


def sweep_seconds(model: str, n_units: int, n_periods: int) -> float:
    """One chain's time a sweep, from the true groups, with split-merge at its usual rate."""
    panel = bg.simulate("dgp2", seed=0, n_units=n_units, n_periods=n_periods)
    target = prepare("y", panel, **KEYS, model=model).target
    state = initial_state(target, panel["group"].to_numpy()[:: n_periods + 1] - 1, capacity=16)
    sweeps, seconds = SPLIT_MERGE_PERIOD * max(200_000 // n_units // n_periods * 5, 1), []
    with Runner([Chain(target, key_words(0))], None) as runner:
        for _ in range(3):
            start = time.perf_counter()
            runner.advance([state], 1, sweeps)
            seconds.append((time.perf_counter() - start) / sweeps)
    return min(seconds)


def peak_gigabytes() -> float:
    """The most memory that this process has held, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def whole_analysis(n_units: int, draws: int) -> None:
    """Print the time and the peak memory after each step."""
    panel, start = bg.simulate("dgp2", seed=0, n_units=n_units, n_periods=10), time.perf_counter()

    def done(step: str) -> None:
        print(f"{step}: {time.perf_counter() - start:.0f} s, {peak_gigabytes():.1f} GB", flush=True)

    fit = bg.fit("y", panel, **KEYS, model="ti-hetero", draws=draws, warmup=draws, thin=1)
    done("fit")
    print(fit.summary().round(4))
    print("largest groups:", np.bincount(fit.groups()["group"])[1:7])
    done("groups")
    fit.forecast().to_frame()
    done("forecast")
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.nc")
    done("save")


def main() -> None:
    """Print each ladder's times, or the whole analysis."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--million", nargs="?", type=int, const=1_000_000, metavar="UNITS")
    parser.add_argument("--draws", type=int, default=1000, help="and as many to warm up")
    options = parser.parse_args()
    if options.million:
        whole_analysis(options.million, options.draws)
        return
    for model, sizes in LADDERS:
        times = [sweep_seconds(model, *size) for size in sizes]
        for size, seconds, before in zip(sizes, times, [np.nan, *times], strict=False):
            print(f"{model} N, T = {size}: {1e3 * seconds:.2f} ms, {seconds / before:.1f} times")
        print(f"peak so far: {peak_gigabytes():.1f} GB", flush=True)


if __name__ == "__main__":
    main()
