"""Check a new accelerator in under eight minutes. Run ``python -m benchmarks.device``.

study    a study of design 2: its time, the same rows twice, and the rows that a CPU gives
fit      one large fit, against the truth
batches  `studies.replicate`: replications a second and memory, by batch size

Two more parts need no GPU, and run only if named. They compile for an H100 (see `h100`):

h100-default  the default's programs, whose calls should not grow with the units
h100-study    two studies' programs, whose memory should be near the estimate that sizes its batches

It exits with 1 if a check fails or time runs out. It reads no file and needs no network, and the
package need not be installed. On a CPU the sizes are smaller.
"""

import argparse
import os
import resource
import sys
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import pandas as pd

import bgre_jax as bg
from benchmarks.device import h100
from benchmarks.machine import describe, timed

DESIGN, MODEL = "dgp2", "ti-hetero"
STUDIES = (DESIGN, MODEL), ("dgp3", "tv-hetero")
ON_CPU = 16
"""So few replications are set up and scored in NumPy, and not by the program that is checked."""
ROUNDING, LEAST_SHARE = 1e-6, 0.9
"""Rounding can tip one unit into another group, so a few replications may differ by more."""


class Sizes(NamedTuple):
    """The study's replications, the large fit's units, and the batches."""

    reps: int
    units: int
    batches: list[int]


ACCELERATOR, CPU = Sizes(10_000, 200_000, [64, 1024, 8192]), Sizes(200, 20_000, [4, 32])


def rows(reps: int) -> pd.DataFrame:
    """Each replication's metrics."""
    table = bg.study("main", designs=[DESIGN], models=[MODEL], reps=reps, average=False)
    return table.set_index("replication").select_dtypes(float).dropna(axis=1, how="all")


def agree(name: str, found: pd.DataFrame, expected: pd.DataFrame) -> bool:
    """Print and judge how near two runs' rows are. A failed replication agrees with nothing."""
    gaps = ((found - expected).abs() / (1 + expected.abs())).max(axis=1, skipna=False)
    is_near = gaps < ROUNDING
    print(
        f"{name}: of {len(gaps):,} replications {(gaps == 0).sum():,} are identical and "
        f"{is_near.sum():,} are within {ROUNDING}; the largest gap is {gaps.max():.1e}"
    )
    return is_near.mean() >= LEAST_SHARE


def check_study(sizes: Sizes) -> bool:
    """Time a study, and compare it with itself and with the CPU."""
    (first, cold), (second, warm) = timed(rows, sizes.reps), timed(rows, sizes.reps)
    n_failed = sizes.reps - int(first["crps"].count()) if "crps" in first else sizes.reps
    print(
        f"{sizes.reps:,} replications: {warm:.1f} s, {sizes.reps / warm:,.0f} a second; "
        f"{cold:.1f} s with compilation; {n_failed} failed"
    )
    repeats = agree("twice", second, first)
    with jax.default_device("cpu"):
        expected = rows(min(ON_CPU, sizes.reps))
    return agree("against the CPU", first.head(ON_CPU), expected) and repeats and not n_failed


def check_fit(sizes: Sizes) -> bool:
    """Fit a large panel, whose `rho` and groups should come out near the truth."""
    panel = bg.simulate(DESIGN, seed=0, n_units=sizes.units, n_periods=10)
    options = {"unit": "unit", "time": "time", "draws": 250, "warmup": 250, "thin": 1}
    fit, seconds = timed(lambda: bg.fit("y", panel, model=MODEL, **options))
    rho, shares = fit.summary().loc["rho"], fit.groups()["group"].value_counts(normalize=True)
    n_groups = int((shares > 0.05).sum())
    print(
        f"{sizes.units:,} units, 4 chains of 500 sweeps: {seconds:.1f} s with compilation; rho is "
        f"{rho['mean']:.4f} (sd {rho['sd']:.4f}, truth 0.7); {n_groups} large groups (truth 4)"
    )
    return abs(rho["mean"] - 0.7) < 5 * rho["sd"] < 0.1 and n_groups == 4


def check_batches(sizes: Sizes) -> bool:
    """Time whole replications. The first ones should not depend on the size of their batch."""
    replications = jax.jit(jax.vmap(bg.studies.replicate(DESIGN, MODEL, prior="paper")))
    keys = jax.random.split(jax.random.key(0), max(sizes.batches))
    lowered = [replications.lower(keys[:size]) for size in sizes.batches]
    with ThreadPoolExecutor() as pool:
        programs = [*pool.map(lambda one: timed(one.compile), lowered)]
    results = []
    for size, (program, compiling) in zip(sizes.batches, programs, strict=True):

        def run(program: Any = program, size: int = size) -> pd.DataFrame:
            return pd.DataFrame(jax.device_get(program(keys[:size]))).astype(float)

        found, seconds = min(timed(run), timed(run), key=lambda pair: pair[1])
        results.append(found.head(min(sizes.batches)))
        print(
            f"{size:,} at once: {size / seconds:,.0f} a second in "
            f"{program.memory_analysis().temp_size_in_bytes / 1e6:,.0f} MB; {compiling:.0f} s to "
            f"compile; {found['overflow'].sum():.0f} overflowed"
        )
    fitted = results[0]["overflow"] == 0
    return agree("largest batch against smallest", results[-1][fitted], results[0][fitted])


PARTS: dict[str, Callable[[Sizes], bool]] = {
    "study": check_study,
    "fit": check_fit,
    "batches": check_batches,
}
COMPILED_ONLY: dict[str, Callable[[Sizes], bool]] = {
    "h100-default": lambda _: h100.check_default(),
    "h100-study": lambda _: min(h100.check_study(*one, ACCELERATOR.reps // 3) for one in STUDIES),
}


def peak_memory() -> str:
    """The most that the host and the first device have held so far."""
    host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return f"{host:.1f} GB on the host" + (
        f", {device / 1e9:.1f} GB on the device" if device else ""
    )


def give_up() -> None:
    """End the process, since a program that is compiling or running cannot be interrupted."""
    print("FAILED: out of time. Name fewer parts, or raise --minutes.", flush=True)
    os._exit(1)


def main() -> None:
    """Run the checks, and print each as it ends."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default the first three")
    parser.add_argument("--reps", type=int, help="of the study")
    parser.add_argument("--units", type=int, help="of the large fit")
    parser.add_argument("--batches", type=int, nargs="+", metavar="SIZE")
    parser.add_argument("--minutes", type=float, default=7.8, help="when to give up")
    options = parser.parse_args()
    parts = PARTS | COMPILED_ONLY
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}: choose from {', '.join(parts)}")
    if COMPILED_ONLY.keys() & options.parts:
        if obstacle := h100.load_plugin():
            parser.error(obstacle)
        if PARTS.keys() & options.parts:
            parser.error("the parts for an H100 need a run of their own")
    start, limit = time.perf_counter(), threading.Timer(60 * options.minutes, give_up)
    limit.daemon = True
    limit.start()
    sys.stdout.reconfigure(line_buffering=True)
    warnings.simplefilter("ignore", bg.ConvergenceWarning)

    print(describe())
    usual = ACCELERATOR
    if jax.default_backend() == "cpu":
        print("JAX found no accelerator, so any timings are the CPU's.")
        usual = CPU
    batches = sorted(options.batches or usual.batches)
    sizes, failed = Sizes(options.reps or usual.reps, options.units or usual.units, batches), []
    for name in options.parts or PARTS:
        print(f"\n# {name}")
        failed += [] if parts[name](sizes) else [name]
        print(f"peak memory: {peak_memory()}; {time.perf_counter() - start:.0f} s so far")
    print(f"\nFAILED: {', '.join(failed)}" if failed else "\nAll checks passed.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
