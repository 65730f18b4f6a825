"""Timings that need fresh processes: the wait for an answer, and the gain from a second core."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import bgre_jax as bg
from benchmarks.machine import timed
from benchmarks.speed.study import MODELS

_REPEATS = 3
_ON_CORES = """
import os, time, warnings
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
import bgre_jax as bg
warnings.simplefilter("ignore", bg.ConvergenceWarning)
{setup}
for _ in range({repeats} + 1):
    start = time.perf_counter()
    {work}
    print(time.perf_counter() - start)
"""
_PANEL = 'panel = bg.simulate("dgp2", seed=0, n_units={}, n_periods=10)'
_FIT = 'bg.fit("y", panel, unit="unit", time="time", model="ti-hetero", thin=1)'
_WORK = {
    "100 units": (_PANEL.format(100), _FIT, 25),
    "1,000 units": (_PANEL.format(1000), _FIT, 7),
    "10,000 units": (_PANEL.format(10_000), _FIT, 3),
    "the study": ("", f'bg.study("main", models={MODELS}, reps=25)', 3),
}


def python(*arguments: object, **environment: str) -> str:
    """Run Python, and give what it printed."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def write_panel(folder: str) -> Path:
    """Write a panel of 100 units to a file in `folder`."""
    file = Path(folder, "panel.csv")
    bg.simulate("dgp2", seed=0, n_periods=10)[["unit", "time", "y"]].to_csv(file, index=False)
    return file


def forecast(file: Path, model: str, environment: dict[str, str]) -> None:
    """Run ``bgre forecast`` in a new process."""
    flags = "--unit", "unit", "--time", "time", "--formula", "y", "--model", model
    python("-m", "bgre_jax", "forecast", file, *flags, **environment)


def report_wait() -> None:
    """Print the median seconds of a whole forecast of 100 units, and of a bare import."""
    bare = statistics.median(timed(python, "-c", "import jax, pandas")[1] for _ in range(5))
    print(f"import jax, pandas: {bare:.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        file = write_panel(folder)
        for model in ("ti-hetero", "auto"):
            caches = [{"BGRE_CACHE_DIR": f"{folder}/{model}{at}"} for at in range(_REPEATS)]
            for name in ("empty cache", "again"):
                seconds = statistics.median(timed(forecast, file, model, one)[1] for one in caches)
                print(f"{model}, {name}: {seconds:.1f} s, {seconds / bare:.1f} times", flush=True)


def report_cores() -> None:
    """Print the median seconds of a compiled `fit`, and of the study, on one core and on two."""
    if len(os.sched_getaffinity(0)) < 2:
        print("There is only one core.")
        return

    def seconds(cores: int, setup: str, work: str, repeats: int) -> float:
        script = _ON_CORES.format(cores=cores, setup=setup, work=work, repeats=repeats)
        return statistics.median(map(float, python("-c", script).split()[1:]))

    for name, work in _WORK.items():
        one, two = (seconds(cores, *work) for cores in (1, 2))
        print(f"{name}: {one:.2f} s, {two:.2f} s, {one / two:.2f} times", flush=True)
