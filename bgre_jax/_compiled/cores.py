"""Spreading independent pieces of array work over the cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def available_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def on_cores(function: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """Each piece's result, in order. It pays where `function` leaves the interpreter free."""
    workers = min(available_cores(), len(pieces))
    if workers < 2:
        return [*map(function, pieces)]
    with ThreadPoolExecutor(workers) as pool:
        return [*pool.map(function, pieces)]
