"""Starting or joining a dask cluster. dask is optional, and is imported only then."""

import contextlib
import logging
from collections.abc import Iterator
from concurrent.futures import Executor

from bgre_jax._runtime.checks import check_whole
from bgre_jax.errors import InputError
from bgre_jax.panel.messages import optional_module, printable, quoted

_MOST_WORKERS, _CONNECT_SECONDS = 1024, 10


@contextlib.contextmanager
def cluster(workers: int | None = None, scheduler: str | None = None) -> Iterator[Executor | None]:
    """Start or join a dask cluster, as a context manager.

    Parameters
    ----------
    workers
        Start this many local processes, which listen only on the loopback interface. A script that
        does so needs an ``if __name__ == "__main__":`` guard.
    scheduler
        The address of a running scheduler, whose workers have this version of the package.

    Returns
    -------
    context manager
        It gives an ``executor`` for `fit`, `study` or `backtest`, or None without either argument.

    Examples
    --------
    >>> with bg.studies.cluster(workers=1) as executor:  # As in bg.study(..., executor=executor).
    ...     executor.submit(sum, [1, 2]).result()
    3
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
