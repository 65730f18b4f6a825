"""An executor that cannot finish its jobs raises a clear error, and never hangs."""

import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import jax
import pytest

import bgre_jax as bg
from bgre_jax import executors
from bgre_jax._runtime.programs import available_cores
from bgre_jax.executors import run_jobs
from tests.estimation.small_fits import FORMULA, firms

distributed = pytest.importorskip("distributed")


def run(executor, *jobs):
    return dict(run_jobs(enumerate(jobs), executor, most_pending=9))


@pytest.mark.skipif(os.name != "posix", reason="forks")
@pytest.mark.parametrize(
    "call",
    [
        partial(bg.backtest, FORMULA, firms(), unit="firm", time="year", origins=1),
        partial(bg.study, "main"),
    ],
)
def test_a_forking_pool_is_refused(call):
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(bg.InputError, match="spawn"):
        call(executor=pool)


def test_threads_keep_to_the_default_device():
    with ThreadPoolExecutor(1) as threads, jax.default_device("cpu"):
        assert run(threads, lambda: jax.default_device.value) == {0: "cpu"}


def test_a_pool_that_is_shut_down_is_reported():
    threads = ThreadPoolExecutor(1)
    threading.Timer(0.1, partial(threads.shutdown, cancel_futures=True)).start()
    with pytest.raises(bg.InputError, match="lost a job"):
        run(threads, *[partial(time.sleep, 0.3)] * 9)


def test_a_process_that_dies_is_reported():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.raises(bg.InputError, match="lost a job"):
        run(pool, partial(os._exit, 1))


def test_a_spawned_process_takes_its_share_and_reserves_no_memory(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = executors.hardware(pool)
        assert run(pool, partial(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE")) == {0: "false"}
    assert (found.n_devices, found.n_workers) == (1, 2)


@pytest.fixture
def local():
    """A cluster of two workers in this process, and an executor that has joined it."""
    where = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            processes=False,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **where,
        ) as cluster,
        bg.studies.cluster(scheduler=cluster.scheduler_address) as executor,
    ):
        yield cluster, executor


def test_workers_on_one_host_share_its_cores_and_devices(local, monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(12), raising=False)
    monkeypatch.setattr("bgre_jax._runtime.programs.core_limit", lambda: 12)
    monkeypatch.setattr(executors, "available_devices", lambda: ["cpu", "gpu"])

    def share():
        time.sleep(0.1)
        return available_cores(), jax.default_device.value

    assert set(run(local[1], *[share] * 8).values()) == {(3, "cpu"), (3, "gpu")}
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


@pytest.mark.filterwarnings("error:Sending large graph")
def test_a_cluster_is_sent_two_large_jobs_for_each_thread_and_does_not_warn(local):
    made = []

    def jobs():
        for key in range(12):
            made.append(key)
            yield key, partial(len, bytes(11_000_000))

    results = run_jobs(jobs(), local[1])
    assert next(results)[1] == 11_000_000
    assert len(made) == 8
    assert len(list(results)) == 11


def test_a_worker_of_another_version_is_refused(local, monkeypatch):
    monkeypatch.setattr(bg, "__version__", "0.0.1")
    with pytest.raises(bg.InputError, match=r"version 0\.0\.1"):
        run(local[1], int)


@pytest.mark.parametrize(
    ("mishap", "phrase"),
    [
        (lambda cluster, _: cluster.scale(0), "no workers"),
        (lambda cluster, _: cluster.close(), "no longer answers|no workers"),
        (lambda _, client: client.close(), "no longer answers"),
        (lambda _, client: client.cancel([*map(distributed.Future, client.futures)]), "lost a job"),
    ],
)
def test_a_cluster_that_fails_midway_is_reported(local, monkeypatch, mishap, phrase):
    cluster, executor = local
    monkeypatch.setattr(executors, "_NO_WORKERS_TIMEOUT", "0.2s")

    def jobs():
        yield from ((key, partial(time.sleep, 0.5)) for key in range(8))
        mishap(cluster, executor._client)

    with pytest.raises(bg.InputError, match=phrase):
        list(run_jobs(jobs(), executor, most_pending=9))
