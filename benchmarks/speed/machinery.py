"""The package's cache, random numbers and elementary functions, each against JAX's own."""

import contextlib
import functools
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

import bgre_jax as bg
from benchmarks.machine import timed
from benchmarks.speed import processes, samplers
from bgre_jax._runtime import arrays, random

Substitutes = list[tuple[ModuleType, str, Callable[..., Any]]]

_SWEEPS, _ROUNDS, _REPEATS = 20_000, 7, 3


def report() -> None:
    """Print both comparisons."""
    report_caches()
    report_sweeps()


def report_caches() -> None:
    """Print the seconds of a whole forecast in a later process, with each cache."""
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


def report_sweeps() -> None:
    """Print the CPU time of a sweep of 100 units, with some of our functions replaced by JAX's."""
    panel = bg.simulate("dgp2", seed=0, n_units=100, n_periods=10)
    runs, first = {}, {}
    for name, substitutes in _SUBSTITUTES.items():
        # A `sweep` of its own gives each a program of its own, which is not stored on disk.
        runs[name] = functools.partial(
            samplers.our_draws, panel, "ti-hetero", _SWEEPS, sweep=lambda blocks: blocks
        )
        with _replaced(substitutes):
            first[name] = _cpu_seconds(runs[name])
    rounds = [{name: _cpu_seconds(run) for name, run in runs.items()} for _ in range(_ROUNDS)]
    for name in runs:
        seconds = statistics.median(one[name] for one in rounds)
        print(
            f"{name}: {1e6 * seconds / (samplers.CHAINS * _SWEEPS):.1f} microseconds a sweep, "
            f"{first[name] - seconds:.1f} s to compile"
        )


def _cpu_seconds(function: Callable[[], Any]) -> float:
    start = time.process_time()
    function()
    return time.process_time() - start


@contextlib.contextmanager
def _replaced(substitutes: Substitutes) -> Iterator[None]:
    """Replace functions in every module of the package that has imported them."""
    users = [module for name, module in sys.modules.items() if name.startswith("bgre_jax")]
    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        for module, name, substitute in substitutes:
            original = getattr(module, name)
            for user in users:
                if vars(user).get(name) is original:
                    stack.enter_context(mock.patch.object(user, name, substitute))
        yield


def _uniform_at(key: jax.Array, positions: jax.Array) -> jax.Array:
    return jax.random.uniform(key, positions.shape)


_SUBSTITUTES: dict[str, Substitutes] = {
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
