"""Running independent jobs in this process, on any `concurrent.futures.Executor`, or on dask.

A lost job, a dead scheduler or an empty cluster raises an `InputError`, so that no call waits for
ever. dask is optional, and is imported only if the user brings a cluster.
"""

import contextlib
import contextvars
import functools
import itertools
import multiprocessing
import os
import pkgutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent import futures
from concurrent.futures import Executor, Future
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import jax

from bgre_jax import __version__
from bgre_jax._runtime.checks import machine_bytes
from bgre_jax._runtime.programs import (
    FORKED,
    accelerator_bytes,
    available_cores,
    available_devices,
    on_this_device,
    share_of_cores,
)
from bgre_jax.errors import InputError
from bgre_jax.panel.messages import printable, quoted

if TYPE_CHECKING:
    from distributed.cfexecutor import ClientExecutor

Key = TypeVar("Key")
Result = TypeVar("Result")

_POLL_SECONDS = 1.0
_NO_WORKERS_TIMEOUT = "30s"
"""How long a cluster may have no workers, unless dask's setting for that says otherwise."""

_ASSUMED_WIDTH = 32
"""How many jobs an executor runs at once, if it does not say."""

_units_executor = contextvars.ContextVar[Executor | None]("units_executor", default=None)


def check_executor(executor: object) -> None:
    """Refuse a non-executor, and a pool that forks, since JAX hangs in a forked process.

    With an executor of other processes, this one must also leave them the GPUs' memory.
    """
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For a dask Client, give client.get_executor(pure=False)."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(f"This executor forks its processes. {FORKED}")
    if executor is not None and not isinstance(executor, futures.ThreadPoolExecutor):
        _allocate_on_demand()


def _allocate_on_demand() -> None:
    """Keep JAX, if it has yet to start here, from reserving three quarters of a GPU's memory."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


class Hardware(NamedTuple):
    """What one job can use, and how many jobs run at once."""

    accelerator_bytes: int | None
    n_devices: int
    machine_bytes: int
    n_cores: int
    n_workers: int = 1


def hardware(executor: Executor | None = None) -> Hardware:
    """The hardware of this process, or of one of an executor's workers, which is asked for it."""
    if executor is None or isinstance(executor, futures.ThreadPoolExecutor):
        found = accelerator_bytes(), len(available_devices()), machine_bytes(), available_cores()
        return Hardware(*found)
    ((_, theirs),) = run_jobs([(None, hardware)], executor, 1)
    if _is_dask(executor):
        return theirs._replace(n_workers=len(cast("ClientExecutor", executor)._client.nthreads()))
    return theirs._replace(n_workers=getattr(executor, "_max_workers", 1))


def run_jobs(
    jobs: Iterable[tuple[Key, Callable[[], Result]]],
    executor: Executor | None,
    most_pending: int | None = None,
) -> Iterator[tuple[Key, Result]]:
    """Yield each job's key and result as it finishes, with at most `most_pending` submitted.

    By default that is twice as many as can run at once, since each holds a copy of its data.
    """
    if executor is None:
        yield from ((key, job()) for key, job in jobs)
        return
    submit, check = _submit_and_check(executor)
    killed = getattr(sys.modules.get("distributed"), "KilledWorker", futures.BrokenExecutor)
    waiting = iter(jobs)
    pending: dict[Future[Result], Key] = {}
    try:
        width = check()
        while True:
            room = (most_pending or 2 * width) - len(pending)
            for key, job in itertools.islice(waiting, max(room, 0)):
                pending[submit(job)] = key
            if not pending:
                return
            futures.wait(pending, _POLL_SECONDS, futures.FIRST_COMPLETED)
            # `wait` overlooks a future that was cancelled before it began.
            done = [future for future in pending if future.done()]
            width = check()
            for future in done:
                yield pending.pop(future), future.result()
    except (futures.CancelledError, futures.BrokenExecutor, killed) as error:
        raise InputError(
            "The executor lost a job, because it was shut down or restarted, or a worker died, "
            "as one does for want of memory. Repeat the call on a new one. A study that has a "
            "folder goes on from its finished batches."
        ) from error
    finally:
        for future in pending:
            future.cancel()


@contextlib.contextmanager
def spreading(executor: Executor | None) -> Iterator[None]:
    """Have `map_shards` use an executor, in this thread."""
    check_executor(executor)
    before = _units_executor.set(executor)
    try:
        yield
    finally:
        _units_executor.reset(before)


def map_shards(function: Callable[..., Result], shards: Iterable[tuple]) -> list[Result]:
    """Call a function on each shard of units, on the executor of any enclosing `spreading`.

    A shard is a tuple of arguments. Shards must not depend on the executor, so that nor do results.
    """
    jobs = enumerate(functools.partial(function, *shard) for shard in shards)
    found = dict(run_jobs(jobs, _units_executor.get()))
    return [found[at] for at in range(len(found))]


def _is_dask(executor: Executor) -> bool:
    return isinstance(
        executor, getattr(sys.modules.get("distributed.cfexecutor"), "ClientExecutor", ())
    )


def _submit_and_check(executor: Executor) -> tuple[Callable[..., Future], Callable[[], int]]:
    """Two functions. One submits a job, and the other says how many can now run at once.

    The second raises if pending jobs can no longer finish.
    """
    if _is_dask(executor):
        workers = _DaskWorkers(executor)
        return workers.submit, workers.check
    width = getattr(executor, "_max_workers", None) or _ASSUMED_WIDTH
    if isinstance(executor, futures.ThreadPoolExecutor):
        return lambda job: executor.submit(on_this_device(job)), lambda: width
    n_processes = width if isinstance(executor, futures.ProcessPoolExecutor) else 1
    in_process = functools.partial(_in_process, n_processes=n_processes)
    return lambda job: executor.submit(functools.partial(in_process, job)), lambda: width


class _DaskWorkers:
    """Tracks the workers behind a dask executor, which may join or leave during a run."""

    def __init__(self, executor: Executor) -> None:
        self._executor, self._client = executor, cast("ClientExecutor", executor)._client
        self._threads: dict[str, int] = {}

    def check(self) -> int:
        """Count the threads. Raise if there is no scheduler or worker, or a version differs."""
        try:
            threads = self._client.nthreads() or self._await_workers()
            new = [*threads.keys() - self._threads.keys()]
            # A worker may lack this package, so it is asked through the standard library.
            ask = pkgutil.resolve_name, "bgre_jax:__version__"
            versions = self._client.run(*ask, workers=new, on_error="return") if new else {}
        except (OSError, RuntimeError, AttributeError) as error:  # A closed client raises the last.
            raise InputError(
                "The dask scheduler no longer answers. Start it again, and repeat the call."
            ) from error
        for address, version in versions.items():
            if isinstance(version, str | ImportError) and version != __version__:
                found = f"version {printable(version)}" if isinstance(version, str) else "no copy"
                raise InputError(
                    f"The dask worker at {quoted(address)} has {found} of bgre-jax, and this "
                    f"process has {__version__}. Install the same on every worker, and restart it."
                )
        self._threads = threads
        return max(sum(threads.values()), 1)

    def submit(self, job: Callable[[], Result]) -> Future[Result]:
        """Submit a job, with the workers' thread counts by which it shares its host."""
        import dask

        # dask warns that a large job repeats data. A shard of units is large, but is sent once.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 GB"}):
            return self._executor.submit(_on_worker, job, self._threads)

    def _await_workers(self) -> dict[str, int]:
        import dask

        timeout = dask.config.get("distributed.scheduler.no-workers-timeout") or _NO_WORKERS_TIMEOUT
        try:
            self._client.wait_for_workers(1, timeout=timeout)
        except TimeoutError as error:
            raise InputError(
                f"The dask cluster has had no workers for {timeout}. Start some with "
                f"`dask worker {self._client.scheduler.address}`. If they are queued, allow longer "
                "with DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT=1h."
            ) from error
        return self._client.nthreads()


def _on_worker(job: Callable[[], Result], threads: Mapping[str, int]) -> Result:
    """Run a job on a dask worker's share of its host."""
    from distributed import get_worker
    from distributed.comm import get_address_host as host

    address = get_worker().address
    on_host = {address: 1} | {peer: n for peer, n in threads.items() if host(peer) == host(address)}
    return _on_share(job, sorted(on_host).index(address), len(on_host), sum(on_host.values()))


def _in_process(job: Callable[[], Result], n_processes: int) -> Result:
    """Run a job in one of a pool's processes, which are numbered in the order that they started."""
    _allocate_on_demand()
    rank = sum(multiprocessing.current_process()._identity)
    return _on_share(job, rank, n_processes, n_processes)


def _on_share(job: Callable[[], Result], rank: int, n_workers: int, n_threads: int) -> Result:
    """Run a job on its share of the host's cores, and on one device if workers share the host."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(share_of_cores(n_threads))
        if n_workers > 1:
            _allocate_on_demand()
            devices = available_devices()
            stack.enter_context(jax.default_device(devices[rank % len(devices)]))
        return job()
