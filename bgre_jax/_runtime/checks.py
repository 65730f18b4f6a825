"""Checks of single arguments, with messages that say what is allowed."""

import difflib
import numbers
from collections.abc import Collection
from typing import Any

from bgre_jax.errors import InputError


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
