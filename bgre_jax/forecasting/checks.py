"""Checks of the arguments that users give to forecasts."""

import math
from numbers import Real
from typing import Any

from bgre_jax._runtime.limits import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel.messages import quoted

_LEAST_TAIL = 1e-6


def check_options(level: float, scale: str, transform: str | None) -> None:
    """Refuse a forecast's options, given the panel's transform, before any work is done."""
    probability("level", level)
    if not isinstance(scale, str) or scale not in ("model", "original"):
        raise InputError(f'scale={quoted(scale)} is not known. Choose "model" or "original".')
    if scale == "original" and transform == "other":
        raise InputError(
            'scale="original" undoes only log(y) or log1p(y) on the left side. Use scale="model", '
            "and transform the draws of sample()."
        )


def probability(name: str, value: Any) -> float:
    """A probability far enough from 0 and 1 for its quantile to be resolved."""
    if not isinstance(value, Real) or not _LEAST_TAIL <= float(value) <= 1 - _LEAST_TAIL:
        raise InputError(
            f"{name}={quoted(value)} is not a probability from 0.000001 to 0.999999. "
            "For 95%, give 0.95."
        )
    return float(value)


def bounds(above: Any, below: Any) -> tuple[float, float]:
    """The ends of a range, of which one may be None."""
    if above is None and below is None:
        raise InputError("A probability needs a bound. Give above, below or both.")
    for name, value in (("above", above), ("below", below)):
        if value is not None and (not isinstance(value, Real) or value != value):
            raise InputError(f"{name}={quoted(value)} is not a number. Give one, such as 0.")
    low, high = -math.inf if above is None else above, math.inf if below is None else below
    if low >= high:
        raise InputError(f"Nothing is above {low:g} and below {high:g}. Make above the smaller.")
    return float(low), float(high)


def column_names(by: Any, argument: str = "by") -> list[str]:
    """None, a name or a list of names, as a list without repeats."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"`{argument}` is not the name of a column. Give a name, or a list of names."
        )
    return [*dict.fromkeys(names)]


def require_rows(n_rows: float, remedy: str) -> None:
    """Refuse a table that would not fit in memory."""
    require_memory(120 * n_rows, f"A table of {n_rows:,.0f} forecasts", remedy)
