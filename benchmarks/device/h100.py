"""Compile the default's programs and a study's for an H100, on a machine that has no GPU.

The package is told that its device is an H100, and so makes an accelerator's choices. Each program
then runs on the CPU, and is also compiled by XLA's CUDA plugin from a description of the device.
Nothing can be timed that way, but the compiled text shows where the GPU would wait for the host.
"""

import contextlib
import functools
import os
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd

import bgre_jax as bg
from bgre_jax._runtime import programs
from bgre_jax.studies.simulation import bayesian
from bgre_jax.studies.simulation.designs import DESIGNS
from bgre_jax.studies.simulation.replicates import Source

_BYTES = 84_942_979_072
_LIMITS = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": _BYTES,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    **{f"thread_dim_limit_{axis}": n for axis, n in zip("xyz", (1024, 1024, 64), strict=True)},
    **{f"block_dim_limit_{axis}": 2 ** (31 if axis == "x" else 16) - 1 for axis in "xyz"},
    **{f"{part}_version": '"13.0.0"' for part in ("driver", "runtime", "compile_time_toolkit")},
    "dnn_version": '"9.19.0"',
    "cub_version": '"3.1.2"',
    "name": '"NVIDIA H100 80GB HBM3"',
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
}
"""XLA's figures for the H100 SXM, as the fields of its ``GpuDeviceInfoProto``."""

_LAUNCHED = {"fusion", "custom-call", "copy", "sort"}
_PANELS, _PERIODS, _HORIZON = (400, 1600), 13, 3


class Work(NamedTuple):
    """The operations in a part of a program's text, each counted once however often it runs."""

    launches: int = 0
    loops: int = 0
    unknown: int = 0
    """The loops of unknown length. Like a branch, each turn waits for the host to read a flag."""
    branches: int = 0


def count_work(text: str) -> tuple[Work, Work]:
    """The work of a whole compiled program, and of its main loop when no branch is taken.

    The main loop has the most launches of its own. In a sampler, its turn is a sweep.
    """
    bodies = dict(re.findall(r"^(ENTRY|%\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    @functools.cache
    def lines(name: str) -> list[tuple[str, str]]:
        found = (re.search(r" = .*? ([a-z][a-z-]*)\(", line) for line in bodies[name].splitlines())
        return [(match[1], match.string) for match in found if match]

    def work(name: str, *, branches: bool) -> Work:
        total = np.zeros(4, int)
        for kind, line in lines(name):
            is_loop, is_branch = kind == "while", kind == "conditional"
            total += (
                kind in _LAUNCHED,
                is_loop,
                is_loop and "known_trip_count" not in line,
                is_branch,
            )
            if is_loop or kind == "call" or (is_branch and branches):
                called = bodies.keys() & re.findall(r"%[\w.-]+", line.partition(f" {kind}(")[2])
                total += np.sum([work(one, branches=branches) for one in called], 0)
        return Work(*total.tolist())

    loops = re.findall(r"body=(%[\w.-]+)", text)
    main = max(loops, key=lambda name: sum(k in _LAUNCHED for k, _ in lines(name)), default=None)
    return work("ENTRY", branches=True), work(main, branches=False) if main else Work()


class Traced(NamedTuple):
    """A program as a function of flat arrays, and the arrays of its first call."""

    name: str
    function: Callable[..., Any]
    arrays: list[Any]


@contextlib.contextmanager
def as_accelerator(*, run: bool = True) -> Iterator[tuple[list[Traced], Counter[str]]]:
    """Make an H100's choices. Yield the programs that are then built, and their counts of calls.

    Without `run`, calling a program raises `StopIteration`. The programs stay in the process, so
    it should do nothing else afterwards.
    """
    built, calls, build = list[Traced](), Counter[str](), programs._build

    def load(function: Any, _: Any, compile_: Callable[[], tuple], __: Any) -> Callable[..., Any]:
        arguments = compile_()
        built.append(Traced(function.__qualname__, *arguments[:2]))
        if not run:
            raise StopIteration
        executable = build(*arguments)

        def counted(*arrays: Any) -> Any:
            calls[function.__qualname__] += 1
            return executable(*arrays)

        return counted

    replaced = {"_own_bytes": lambda _: 3 * _BYTES // 4, "_build": lambda *given: given}
    with mock.patch.multiple(programs, load_or_compile=load, **replaced):
        yield built, calls


@functools.cache
def _device() -> jax.Device:
    from jax.experimental import topologies

    fields = " ".join(f"{name}: {value}" for name, value in _LIMITS.items())
    config = (
        f'platform_name: "CUDA" device_description_str: {_LIMITS["name"]} '
        f"dnn_version_info {{ major: 9 minor: 19 }} gpu_device_info {{ {fields} }}"
    )
    described = topologies.get_topology_desc("h100", "cuda", target_config=config, topology="1x1x1")
    return described.devices[0]


def compile_program(traced: Traced) -> dict[str, Any]:
    """Compile for the H100, and return the program's row of the report."""
    start, where = time.process_time(), jax.sharding.SingleDeviceSharding(_device())
    with programs.precision():
        kinds = map(jax.typeof, traced.arrays)
        shapes = [jax.ShapeDtypeStruct(one.shape, one.dtype, sharding=where) for one in kinds]
        compiled = jax.jit(lambda *arrays: traced.function(*arrays)).lower(*shapes).compile()
    (whole, turn), memory = count_work(compiled.as_text()), compiled.memory_analysis()
    returned = memory.output_size_in_bytes
    return {
        "program": traced.name,
        **whole._asdict(),
        "launches a turn": turn.launches,
        "inner waits": turn.unknown + turn.branches,
        "MB": (memory.argument_size_in_bytes + memory.temp_size_in_bytes + returned) / 1e6,
        "MB of results": returned / 1e6,
        "CPU s": time.process_time() - start,
    }


def check_default() -> bool:
    """Compile the default's programs, and count their calls on a panel and on a larger one."""
    with as_accelerator() as (built, calls):
        counts, rows = {}, []
        for n_units in _PANELS:
            panel = bg.simulate("dgp2", seed=0, n_units=n_units, n_periods=_PERIODS)
            bg.fit("y", panel, unit="unit", time="time", thin=1).forecast(_HORIZON).to_frame()
            counts[f"calls, {n_units:,} units"] = pd.Series(dict(calls))
            rows = rows or [*map(compile_program, built)]
            calls.clear()
    print(pd.DataFrame(rows).round(1).to_string(index=False))
    print((table := pd.DataFrame(counts).fillna(0).astype(int)).to_string())
    return bool(table.iloc[:, 1].sum() <= table.iloc[:, 0].sum())


def check_study(design: str, model: str, reps: int) -> bool:
    """Compile the program of one batch, whose memory should be a quarter to all of the estimate."""
    estimator = bayesian.Bayesian(bg.CATALOGUE[model], bg.Prior("paper"))
    panel = Source.of(DESIGNS[design]).draw(0, 0)
    fitter, case = estimator.fitter(panel), estimator.case(panel)
    with as_accelerator(run=False) as (built, _):
        width = bayesian.batch_width(fitter, case, reps)
        with contextlib.suppress(StopIteration):
            bayesian.run_batch(fitter, [case], width, grouped=False)
        row = compile_program(built[0])
    estimate = width * bayesian.bytes_needed(fitter, case) / 1e6
    print(f"{width:,} replications of {model} on {design} a call, estimated at {estimate:,.0f} MB")
    print(pd.DataFrame([row]).round(1).to_string(index=False))
    return row["MB"] <= estimate <= 4 * row["MB"]


def load_plugin() -> str | None:
    """Let the CUDA plugin load without a GPU, before JAX starts. Or say why it cannot."""
    if not find_spec("jax_cuda13_plugin"):
        return "h100 needs JAX's plugin for CUDA 13: see docs/performance.md"
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    return None
