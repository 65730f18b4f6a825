"""The package's cache, random numbers and elementary functions, each against JAX's own."""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp

import bgre_jax as bg
from benchmarks.machine import timed
from benchmarks.speed import processes, samplers
from bgre_jax._runtime import arrays, random

_SWEEPS, _REPEATS = 20_000, 3


def report() -> None:
    """Print the wait with each cache, and the time of a sweep with each of JAX's substitutes."""
    with tempfile.TemporaryDirectory() as folder:
        file = processes.write_panel(folder)
        caches = {
            "our cache": {"BGRE_CACHE_DIR": f"{folder}/ours"},
            "JAX's cache": {
                "BGRE_CACHE_DIR": "",
                "JAX_COMPILATION_CACHE_DIR": f"{folder}/jax",
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            },
        }
        _, *rounds = (
            [timed(processes.forecast, file, "ti-hetero", cache)[1] for cache in caches.values()]
            for _ in range(1 + _REPEATS)
        )
    for name, seconds in zip(caches, zip(*rounds, strict=True), strict=True):
        print(f"{name}: a later process answers in {statistics.median(seconds):.1f} s", flush=True)
    for name in _SUBSTITUTES:
        print(processes.python("-m", __name__, name, BGRE_CACHE_DIR=""), end="", flush=True)


def time_sweeps(name: str) -> None:
    """Print the CPU time of a sweep of 100 units, with some of our functions replaced by JAX's."""
    for module, function, substitute in _SUBSTITUTES[name]:
        _replace_everywhere(module, function, substitute)
    panel = bg.simulate("dgp2", seed=0, n_units=100, n_periods=10)
    seconds = []
    for _ in range(1 + _REPEATS):
        start = time.process_time()
        samplers.our_draws(panel, "ti-hetero", _SWEEPS)
        seconds.append(time.process_time() - start)
    least = min(seconds[1:])
    print(
        f"{name}: {1e6 * least / (samplers.CHAINS * _SWEEPS):.1f} microseconds a sweep, "
        f"{seconds[0] - least:.1f} s to compile"
    )


def _replace_everywhere(module: ModuleType, name: str, substitute: Callable[..., Any]) -> None:
    original = getattr(module, name)
    for other in [*sys.modules.values()]:
        if other.__name__.startswith("bgre_jax") and vars(other).get(name) is original:
            setattr(other, name, substitute)


def _uniform_at(key: jax.Array, positions: jax.Array) -> jax.Array:
    return jax.random.uniform(key, positions.shape)


_SUBSTITUTES: dict[str, list[tuple[ModuleType, str, Callable[..., Any]]]] = {
    "ours": [],
    "jax.numpy": [
        (arrays, "log", jnp.log),
        (arrays, "exp_of_negative", jnp.exp),
        (arrays, "sine", jnp.sin),
    ],
    "jax.random": [
        (random, "_stream", lambda key: key),
        (random, "split", jax.random.split),
        (random, "fold_in", jax.random.fold_in),
        (random, "uniform", jax.random.uniform),
        (random, "_uniform_at", _uniform_at),
        (random, "normal", jax.random.normal),
        (random, "gamma_above_one", jax.random.gamma),
    ],
}

if __name__ == "__main__":
    time_sweeps(sys.argv[1])
