"""Counts, binary and censored outcomes: their link functions, and recognising them."""

import math
from typing import Any

import numpy as np

from bgre_jax.core.link import Link
from bgre_jax.errors import InputError
from bgre_jax.models.bounds import natural_ceiling, rests_on, since_launch, zero_is_floor
from bgre_jax.models.options import Model
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import SHOWN, count, joined, quoted

# --------------------------------------------------------------------------------------------------
# From a model's kind of outcome to its link, and the refusal of values outside that kind.


COUNT_SHIFT = 0.25
"""With 1, the average effects on negative binomial counts come out a seventh too small."""

_KNEE = 10.0
"""A log turns straight at the first power of ten that is this many times the largest outcome."""


def link_of(model: Model, y: np.ndarray) -> Link | None:
    """The link for a panel with these outcomes, or None if they are continuous."""
    if model.outcome == "continuous":
        return None
    if model.outcome == "binary":
        return Link(0.0, 1.0, 1.0, is_binary=True)
    low, high = model.bounds or (None, None)
    step, shift = model.step or 0.0, model.shift
    if model.outcome == "count":
        low, step, shift = low or 0.0, 1.0, COUNT_SHIFT if shift is None else shift
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if shift is None:
        return Link(low, high, step)
    top = np.fmax.reduce(np.abs(y), None, initial=abs(shift)) + abs(shift)
    return Link(low, high, step, shift, 10.0 ** math.ceil(math.log10(_KNEE * top)))


def describe_outcome(model: Model) -> str:
    """A kind of outcome in words, as in "a count"."""
    if model.outcome in ("continuous", "binary"):
        return "continuous" if model.outcome == "continuous" else "0 or 1"
    low, high = model.bounds or (None, None)
    ends = [
        f"{word} {end:g}" for word, end in (("at least", low), ("at most", high)) if end is not None
    ]
    words = ["a count"] * (model.outcome == "count") + [" and ".join(ends)] * bool(ends)
    return " of ".join(words) + (f", in steps of {model.step:.4g}" if model.step else "")


def outside(y: np.ndarray, model: Model) -> np.ndarray:
    """Which of (N, T) outcomes the model could not have given."""
    if (link := link_of(model, y)) is None:
        return np.zeros(y.shape, bool)
    is_wrong = ~(np.isnan(y) | link.is_atom(y) | link.has_density(y))
    if model.step and model.lags:  # The first period is only a lag, and may lie between steps.
        is_wrong[:, 0] &= (y[:, 0] < link.low) | (y[:, 0] > link.high)
    return is_wrong


def check_outcomes(panel: Panel, model: Model) -> None:
    """Refuse a panel that has outcomes which the model could not have given."""
    if (link := link_of(model, panel.y)) is None:
        return
    if panel.transform in ("log", "log1p") and (link.step or link.shift is not None):
        raise InputError(
            f"This kind of outcome is modelled as it is, not as {quoted(panel.outcome)}. Take the "
            "log off the left side."
        )
    if strays := describe_strays(panel, model):
        raise InputError(
            f"{strays}. Correct those or leave them blank, or fit with another outcome or bounds, "
            "such as outcome='continuous'."
        )


def describe_strays(panel: Panel, model: Model) -> str:
    """The outcomes that the model could not have given, in words. Empty if there are none."""
    is_wrong = outside(panel.y, model)
    if not (total := int(is_wrong.sum())):
        return ""
    unit, period = (positions[:SHOWN] for positions in np.nonzero(is_wrong))
    cells = panel.y[unit, period], panel.units[unit], panel.periods(panel.steps[period])
    places = (
        f"{value:.10g} for unit {quoted(who)} in {quoted(when)}"
        for value, who, when in zip(*cells, strict=True)
    )
    return (
        f"The model takes {quoted(panel.outcome)} to be {describe_outcome(model)}, but in "
        f"{count(total, 'row')} it is not: {joined(places, total)}"
    )


# --------------------------------------------------------------------------------------------------
# Telling the kind of an outcome from its values.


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
