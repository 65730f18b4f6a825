"""A study's table is the same on threads, dask workers or several devices, and after a crash."""

import os
import socket
import subprocess
import sys
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax import studies
from bgre_jax._runtime import programs
from bgre_jax.models.problem import build_problem
from bgre_jax.samplers.driver import advance
from bgre_jax.samplers.regression import REGRESSION
from bgre_jax.studies.simulation.bayesian import Bayesian
from bgre_jax.studies.simulation.designs import DESIGNS
from bgre_jax.studies.simulation.replicates import Source

pytestmark = pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")

OPTIONS = {
    "name": "main",
    "designs": ["dgp2"],
    "models": ["ti-hetero", "pooled"],
    "reps": 6,
    "draws": 100,
    "warmup": 50,
    "batch_size": 2,
}


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=0, atol=1e-8)


def run_script(script, *arguments, **environment):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def serial():
    return bg.study(**OPTIONS)


@pytest.fixture(scope="module")
def workers():
    pytest.importorskip("distributed")
    with studies.cluster(workers=2) as executor:
        yield executor


def test_threads_give_the_same_table(serial):
    with ThreadPoolExecutor(3) as threads:
        assert_same(bg.study(**OPTIONS, executor=threads), serial)


def test_two_workers_give_the_same_table(serial, workers):
    assert_same(bg.study(**OPTIONS, executor=workers), serial)


def test_a_cluster_is_on_the_loopback_interface_and_can_be_joined(workers):
    address = workers._client.scheduler.address
    assert address.startswith("tcp://127.0.0.1:")
    with studies.cluster(scheduler=address) as joined:
        assert joined.submit(os.getpid).result() != os.getpid()


def test_a_killed_worker_changes_nothing(serial, workers, tmp_path):
    mark = tmp_path / "killed"

    def die_once(job):
        if not isinstance(result := job(), list):  # It only asked for the worker's hardware.
            return result
        try:
            mark.touch(exist_ok=False)
        except FileExistsError:
            return result
        os._exit(1)

    class Unlucky(Executor):
        def submit(self, job):
            return workers.submit(die_once, job)

    assert_same(bg.study(**OPTIONS, executor=Unlucky()), serial)
    assert mark.exists()


KILLED = f"""
import os, pathlib, sys
import bgre_jax as bg

replace = pathlib.Path.replace

def die_in_third_batch(draft, target):
    if len(list(target.parent.glob("[!.]*.json"))) == 2:
        os._exit(9)
    return replace(draft, target)

pathlib.Path.replace = die_in_third_batch
bg.study(**{OPTIONS}, out=sys.argv[1])
"""


def test_a_killed_run_resumes_to_the_same_table(serial, workers, tmp_path):
    assert run_script(KILLED, tmp_path).returncode == 9
    finished = {file: file.stat().st_ino for file in tmp_path.glob("batches/[!.]*.json")}
    assert len(finished) == 2
    assert_same(bg.study(**OPTIONS, out=tmp_path, executor=workers), serial)
    assert all(file.stat().st_ino == inode for file, inode in finished.items())


SHARDED = f"""
import sys
import bgre_jax as bg
from bgre_jax._runtime import programs

load = programs.load_or_compile

def watched(function, call, compile_, devices):
    print(function.__name__, len(devices))
    return load(function, call, compile_, devices)

programs.load_or_compile = watched
bg.study(**{OPTIONS} | {{"batch_size": 4}}).to_pickle(sys.argv[1])
"""


@pytest.mark.slow
def test_four_devices_share_one_program_for_each_model_and_give_the_same_table(serial, tmp_path):
    file = tmp_path / "table.pickle"
    process = run_script(SHARDED, file, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")
    fits = [line for line in process.stdout.splitlines() if line.startswith(("_fit", "advance"))]
    assert fits == ["_fit 4"] * len(OPTIONS["models"]), process.stderr
    assert_same(pd.read_pickle(file), serial)


def test_batches_suit_the_workers_gpu_and_not_this_process(monkeypatch):
    class Remote(Executor):
        def submit(self, job):
            with monkeypatch.context() as there:
                there.setattr(programs, "_own_bytes", lambda _: 60 * 2**30)
                (future := Future()).set_result(job())
            return future

    def not_fitted(_, panels):
        sizes.append(len(panels))
        return ["not fitted"] * len(panels)

    sizes = []
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(Bayesian, "run_traced", not_fitted)
    with pytest.warns(RuntimeWarning, match="not fitted"):
        bg.study("main", designs=["dgp2"], models=["pooled"], reps=150, executor=Remote())
    assert sizes == [150]
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


@pytest.mark.parametrize("model", ["tv-hetero", "adaptive"])
def test_the_sweep_lowers_for_cuda(x64, model):
    series = Source.of(DESIGNS["dgp2"]).draw(0, 0).fitted()
    target = build_problem(series, bg.CATALOGUE[model], bg.Prior()).target
    (state,) = REGRESSION.starts(target, [0], 1)
    batch = jax.tree.map(lambda x: np.stack([x, x]), (target, state, np.zeros(2, np.uint32)))

    def chunk(*arrays):
        return advance.__wrapped__(*arrays, sampler=REGRESSION, sweep=None, length=4)

    exported = jax.export.export(jax.jit(chunk), platforms=["cuda"])(
        *batch, np.int32(4), np.int32(1)
    )
    assert exported.platforms == ("cuda",)
    assert "lapack" not in exported.mlir_module()


def test_a_cluster_takes_workers_or_a_scheduler_but_not_both():
    with studies.cluster() as executor:
        assert executor is None
    with socket.create_server(("127.0.0.1", 0)) as own:
        address = f"tcp://127.0.0.1:{own.getsockname()[1]}"
        with pytest.raises(bg.InputError, match="not both"), studies.cluster(2, address):
            pass
