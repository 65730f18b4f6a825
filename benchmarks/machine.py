"""What a benchmark ran on, and how long it took."""

import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax


def describe() -> str:
    """The processor, the cores, the device and the versions, in a line."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.split(": ")[1] for line in lines if line.startswith("model name"))
    return (
        f"{len(os.sched_getaffinity(0))} cores of {next(names, platform.machine())}; device "
        f"{jax.devices()[0].device_kind}; Python {platform.python_version()}; JAX {jax.__version__}"
    )


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A function's result, and the seconds that it took."""
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start
