"""The cores and devices that work may use, and spreading independent pieces of it over them."""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import jax

from bgre_jax._runtime.limits import core_limit, machine_bytes
from bgre_jax.errors import InputError

P = ParamSpec("P")
Piece = TypeVar("Piece")
Result = TypeVar("Result")

FORKED = (
    "JAX hangs in a forked process. Start the processes with 'spawn', as in "
    'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")), or use threads.'
)

_jobs_at_once = contextvars.ContextVar("jobs_at_once", default=1)
_first_process = functools.cache(os.getpid)
"""A forked process inherits the cached answer, but none of JAX's threads."""


def available_cores() -> int:
    """The number of cores that this job may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(cores or 1, core_limit())) // _jobs_at_once.get())


def available_devices() -> list[jax.Device]:
    """The device that `jax.default_device` names, or else all of this process."""
    if _first_process() != os.getpid():
        raise InputError(FORKED)
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[:1]
    return jax.local_devices() if chosen is None else [chosen]


def accelerator_bytes() -> int | None:
    """The memory that JAX may use on each available device, or None if they are CPUs."""
    return _own_bytes(available_devices()[0])


def _own_bytes(device: jax.Device) -> int | None:
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit") or machine_bytes()


@contextlib.contextmanager
def share_of_cores(jobs: int) -> Iterator[None]:
    """Keep this thread's work to one of `jobs` equal parts of the cores."""
    before = _jobs_at_once.set(jobs)
    try:
        yield
    finally:
        _jobs_at_once.reset(before)


def on_this_device(function: Callable[P, Result]) -> Callable[P, Result]:
    """`function` for another thread, which would not inherit this one's `jax.default_device`."""
    chosen = jax.default_device.value

    def call(*args: P.args, **kwargs: P.kwargs) -> Result:
        with jax.default_device(chosen):
            return function(*args, **kwargs)

    return call


def on_cores(function: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """Each piece's result, in order. It pays where `function` leaves the interpreter free."""
    workers = min(available_cores(), len(pieces))
    if workers < 2:
        return [*map(function, pieces)]
    with ThreadPoolExecutor(workers) as pool:
        return [*pool.map(on_this_device(function), pieces)]
