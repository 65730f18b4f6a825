"""From a model's kind of outcome to its link, and the refusal of values outside that kind."""

import math

import numpy as np

from bgre_jax.core.link import Link
from bgre_jax.errors import InputError
from bgre_jax.models.options import Model
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import SHOWN, count, joined, quoted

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
