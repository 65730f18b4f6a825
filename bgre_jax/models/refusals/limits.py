"""Checks of the options that limit an outcome: its bounds, its steps and the shift in its log."""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any

from bgre_jax.errors import InputError

NO_BOUNDS = None, None
"""The `bounds` of a continuous outcome that is stated to have none, so that none is inferred."""

_TAKEN = {"count": ("bounds", "shift"), "censored": ("bounds", "step", "shift")}


def checked_limits(kind: str, bounds: Any, step: Any, shift: Any) -> dict[str, Any]:
    """The three options as floats, with None for an open end."""
    given = {"bounds": bounds, "step": step, "shift": shift}
    if kind == "continuous" and given == {"bounds": NO_BOUNDS, "step": None, "shift": None}:
        return given
    for name, value in given.items():
        if value is not None and name not in _TAKEN.get(kind, ()):
            raise InputError(f"{name} means nothing with outcome={kind!r}. Use outcome='censored'.")
    if not (bounds is None or (isinstance(bounds, tuple | list) and len(bounds) == 2)):
        raise InputError(f"bounds must be a floor and a ceiling, as in (0, None), not {bounds!r}.")
    low, high = (
        None if isinstance(end, Real) and end == open_end else _number("A bound", end)
        for end, open_end in zip(bounds or (None, None), (-math.inf, math.inf), strict=True)
    )
    step, shift = _number("step", step), _number("shift", shift)
    if fault := next(_faults(kind, low, high, step, shift), None):
        raise InputError(fault)
    return {"bounds": None if low is high is None else (low, high), "step": step, "shift": shift}


def _faults(
    kind: str, low: float | None, high: float | None, step: float | None, shift: float | None
) -> Iterator[str]:
    if kind == "censored" and low is high is None:
        yield "outcome='censored' needs bounds, such as (0, None) for a floor at 0, or (0, 1)."
    if kind == "count":
        low, step = low or 0.0, 1.0
        if low < 0 or low % 1:
            yield f"A count's floor is a whole number of at least 0, not {low:g}. Change bounds."
    if low is None:
        if step is not None or shift is not None:
            yield "step and shift count from a floor. Give one, as in bounds=(0, None)."
        return
    if high is not None and low >= high:
        yield f"The floor {low:g} is not below the ceiling {high:g}. Give bounds in that order."
    if step is not None and step <= 0:
        yield f"step must be above 0, not {step:g}."
    if step and high is not None and abs(math.remainder(high - low, step)) > 1e-9 * step:
        yield f"Steps of {step:.12g} do not lead from {low:g} to {high:g}. Change step or bounds."
    if shift is not None and low + shift <= 0:
        yield f"log(y + shift) needs a shift above {0 - low:g}, not {shift:g}."


def _number(name: str, value: Any) -> float | None:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (value is None or is_number):
        raise InputError(f"{name} must be a finite number or None, not {value!r}.")
    return None if value is None else float(value)
