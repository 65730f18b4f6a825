"""Running independent jobs in this process, on any executor, or on a dask cluster."""

import contextlib
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import TypeVar

from bgre_jax._support.checks import check_whole
from bgre_jax._support.progress import bar
from bgre_jax.errors import InputError
from bgre_jax.panel.messages import optional_module, printable, quoted

Key = TypeVar("Key")
Result = TypeVar("Result")

_MOST_WORKERS = 1024
_CONNECT_SECONDS = 10


@contextlib.contextmanager
def cluster(workers: int | None = None, scheduler: str | None = None) -> Iterator[Executor | None]:
    """Yield a dask executor for `study` or `backtest`, or None if neither argument is given.

    Parameters
    ----------
    workers
        Start this many processes, which listen on the loopback interface alone. A script that
        does so needs an ``if __name__ == "__main__":`` guard.
    scheduler
        The address of a running scheduler, whose workers have this package installed.
    """
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give workers to start a cluster, or a scheduler to join one, not both.")
    distributed = optional_module("distributed", "cluster", "Running on a cluster")
    with contextlib.ExitStack() as stack:
        address = scheduler
        if address is None:
            local = distributed.LocalCluster(
                n_workers=check_whole("workers", workers, 1, _MOST_WORKERS),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.ERROR,
            )
            address = stack.enter_context(local).scheduler_address
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a dask scheduler at {quoted(address)}: {printable(error)}. "
                "Start one, and give its address as tcp://HOST:PORT."
            ) from error
        yield stack.enter_context(client).get_executor(pure=False)


def check_executor(executor: object) -> None:
    """Refuse what is neither None nor an executor."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For a dask Client, give client.get_executor(pure=False)."
        )


def run_jobs(
    jobs: Iterable[tuple[Key, Callable[[], Result]]], executor: Executor | None, ahead: int
) -> Iterator[tuple[Key, Result]]:
    """Each job's result with its key, as they finish. At most `ahead` are submitted at a time."""
    if executor is None:
        yield from ((key, job()) for key, job in jobs)
        return
    waiting = iter(jobs)
    pending: dict[Future[Result], Key] = {}
    try:
        while True:
            for key, job in itertools.islice(waiting, ahead - len(pending)):
                pending[executor.submit(job)] = key
            if not pending:
                return
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


@contextlib.contextmanager
def fit_counter(title: str, total: int, shown: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that adds finished fits to a bar. By default, only a terminal has one."""
    with bar(f"{title}: fits", total, shown, counted=True) as update:
        yield lambda finished: update(advance=finished)
