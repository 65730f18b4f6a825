"""Running independent jobs in this process, or on any executor."""

import contextlib
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from concurrent.futures import Executor, Future
from typing import TypeVar

from bgre_jax._compiled.cores import FORKED, on_this_device
from bgre_jax._support.progress import bar
from bgre_jax.errors import InputError
from bgre_jax.studies.clusters import Workers

Key = TypeVar("Key")
Result = TypeVar("Result")

_WATCH_SECONDS = 1.0


def check_executor(executor: object) -> None:
    """Refuse what is neither None nor an executor, and a pool whose processes would hang."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For a dask Client, give client.get_executor(pure=False)."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(f"This executor forks its processes. {FORKED}")


def run_jobs(
    jobs: Iterable[tuple[Key, Callable[[], Result]]], executor: Executor | None, ahead: int
) -> Iterator[tuple[Key, Result]]:
    """Each job's result with its key, as they finish. At most `ahead` are submitted at a time."""
    if executor is None:
        yield from ((key, job()) for key, job in jobs)
        return
    submit, check = _controls(executor)
    killed = getattr(sys.modules.get("distributed"), "KilledWorker", futures.BrokenExecutor)
    waiting = iter(jobs)
    pending: dict[Future[Result], Key] = {}
    try:
        check()
        while True:
            for key, job in itertools.islice(waiting, ahead - len(pending)):
                pending[submit(job)] = key
            if not pending:
                return
            futures.wait(pending, _WATCH_SECONDS, futures.FIRST_COMPLETED)
            # `wait` overlooks a future that was cancelled before it began.
            done = [future for future in pending if future.done()]
            check()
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


def _controls(executor: Executor) -> tuple[Callable[..., Future], Callable[[], None]]:
    """How to submit a job, and how to check that jobs can still finish."""
    if isinstance(
        executor, getattr(sys.modules.get("distributed.cfexecutor"), "ClientExecutor", ())
    ):
        workers = Workers(executor)
        return workers.submit, workers.check
    if isinstance(executor, futures.ThreadPoolExecutor):
        return lambda job: executor.submit(on_this_device(job)), lambda: None
    return executor.submit, lambda: None


@contextlib.contextmanager
def fit_counter(title: str, total: int, shown: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that adds finished fits to a bar. By default, only a terminal has one."""
    with bar(f"{title}: fits", total, shown, counted=True) as update:
        yield lambda finished: update(advance=finished)
