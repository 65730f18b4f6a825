"""Telling the kind of an outcome from its values."""

from typing import Any

import numpy as np

from bgre_jax.core.link import Link
from bgre_jax.models.outcomes.bounds import natural_ceiling, rests_on, since_launch, zero_is_floor
from bgre_jax.panel import Panel

_LEAST_VALUES = 20
_LARGE_COUNT = 100
"""Whole numbers whose lower quartile is above this lose nothing by being taken as continuous."""

_MOST_STEPS = 40
_LOG_GAIN = 0.5
"""A log is taken if it leaves at most this share of the distance from a normal shape."""


def recognise(panel: Panel) -> dict[str, Any]:
    """The options of `Model` that suit a panel's outcome. There are none for a continuous one."""
    y, is_log = panel.y, panel.transform in ("log", "log1p")
    values = y[~np.isnan(y)]
    least, most = float(values.min()), float(values.max())
    if len(values) < _LEAST_VALUES or least == most:
        return {}
    if not is_log and np.isin(values, (0, 1)).all():
        return {"outcome": "binary"}
    launched = since_launch(y)
    low, high = (end if rests_on(launched, end) else None for end in (least, most))
    if is_log:
        return {} if low is high is None else {"outcome": "censored", "bounds": (low, high)}
    if low == 0 and high is None and (full := natural_ceiling(launched)) < np.inf:
        high = full
    is_whole = (values % 1 == 0).all()
    is_small = is_whole and least >= 0 and np.quantile(values, 0.25) <= _LARGE_COUNT
    if is_small and high is None and zero_is_floor(launched):
        return {"outcome": "count"} | ({"bounds": (low, None)} if low else {})
    if low is high is None:
        return {}
    options: dict[str, Any] = {"outcome": "censored", "bounds": (low, high)}
    if low is not None and (step := 1.0 if is_whole else _step(y, low, high)):
        options["step"] = step
    if low is not None and high is None and (shift := _shift(values - low)):
        options["shift"] = shift - low
    return options


def _step(y: np.ndarray, low: float, high: float | None) -> float | None:
    """The widest equal steps between two bounds that hold all but the first period's outcomes."""
    if high is None:
        return None
    values = np.unique(y[:, 1:][~np.isnan(y[:, 1:])])
    steps = ((high - low) / n for n in range(1, _MOST_STEPS + 1))
    return next((step for step in steps if Link(low, high, step).is_atom(values).all()), None)


def _shift(heights: np.ndarray) -> float | None:
    """The shift with which the log of heights above a floor is most like a censored normal."""
    from scipy.special import ndtri

    levels = np.linspace(np.mean(heights == 0), 1, 102)[1:-1]
    found, scores = np.quantile(heights, levels), ndtri(levels)
    if not found[-1] > found[0]:
        return None

    def distance(latent: np.ndarray) -> float:
        """From a line through the floor, so that the mass at it is right too."""
        rise = scores - ndtri(max(np.mean(heights == 0), 1e-3))
        return 1 - (latent @ rise) ** 2 / (latent @ latent) / (rise @ rise)

    shifts = [float(f"{np.median(found) * 2.0**power:.1g}") for power in range(-6, 4)]
    best = min(shifts, key=lambda shift: distance(np.log1p(found / shift)))
    return best if distance(np.log1p(found / best)) < _LOG_GAIN * distance(found) else None
