"""What a benchmark ran on."""

import os
import platform
from pathlib import Path

import jax


def describe() -> str:
    """The processor, the cores, the device and the versions, in a line."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.split(": ")[1] for line in lines if line.startswith("model name"))
    return (
        f"{len(os.sched_getaffinity(0))} cores of {next(names, platform.machine())}; device "
        f"{jax.devices()[0].device_kind}; Python {platform.python_version()}; JAX {jax.__version__}"
    )
