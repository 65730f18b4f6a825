"""Refusing work that would not fit in memory, before any is taken."""

import psutil

from bgre_jax._support.cgroups import memory_limit
from bgre_jax.errors import InputError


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
