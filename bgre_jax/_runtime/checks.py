"""Checks of arguments, and of the memory and cores that this process may use.

In a container or a batch job, Linux limits both through control groups (cgroups). A limit may be
set on the process's own cgroup or on any ancestor, in version 1 or 2 of the hierarchy. joblib and
dask read only one cgroup, and psutil none, so they are read here.
"""

import contextlib
import difflib
import functools
import math
import numbers
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import psutil

from bgre_jax.errors import InputError

_ROOT = Path("/")


def is_whole(value: Any) -> bool:
    """Whether `value` is an integer, and not a truth value."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_whole(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return `value` as an `int`, or refuse it."""
    if not is_whole(value) or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str | None]) -> None:
    """Refuse a `value` that is not among `choices`, suggesting the closest."""
    if isinstance(value, str | None) and value in choices:
        return
    close = difflib.get_close_matches(str(value), [choice for choice in choices if choice], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.{hint}")


def machine_bytes() -> int:
    """The memory of this machine, or of the container if that is less."""
    return int(min(psutil.virtual_memory().total, memory_limit()))


def require_memory(n_bytes: float, task: str, remedy: str) -> None:
    """Raise `InputError` if `task`, estimated from its shapes, needs more than the machine has."""
    if n_bytes > (limit := machine_bytes()):
        raise InputError(
            f"{task} needs about {n_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


@functools.cache
def memory_limit() -> float:
    """The cgroups' limit on bytes of memory, or infinity."""
    found = (*_settings("memory", "memory.max"), *_settings("memory", "memory.limit_in_bytes"))
    return min((limit for (limit,) in found), default=math.inf)


@functools.cache
def core_limit() -> float:
    """How many cores' worth of time the process may use, or infinity."""
    found = (
        *_settings("cpu", "cpu.max"),
        *_settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    )
    return min((quota / period for quota, period in found if quota > 0), default=math.inf)


def _settings(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in some files, for each cgroup that has them and does not say ``max``."""
    with contextlib.suppress(OSError, ValueError):
        for group in _cgroups(controller):
            with contextlib.suppress(OSError, ValueError):
                yield [int(word) for file in files for word in (group / file).read_text().split()]


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroups and of their ancestors, as far up as is mounted."""
    own = {}
    for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (_ROOT / "proc/self/mountinfo").read_text(errors="replace").splitlines():
        top, mount = line.split(" ")[3:5]
        group = own.get(line.partition(" - ")[2].partition(" ")[0])
        if group is not None and group.is_relative_to(top):
            inner = group.relative_to(top)
            yield from (_ROOT / mount.lstrip("/") / part for part in (inner, *inner.parents))
