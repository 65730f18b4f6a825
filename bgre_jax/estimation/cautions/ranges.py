"""Notes on ranges: one that a continuous model ignores, and regressors that leave theirs."""

import numpy as np

from bgre_jax.estimation.estimate import Estimate
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes.links import describe_outcome
from bgre_jax.models.outcomes.recognition import recognise
from bgre_jax.panel import Outlook
from bgre_jax.panel.messages import SHOWN, count, quoted

_SCALES = {"binary": "a probit", "censored": "a Tobit", "count": "a rounded Tobit"}

_FAR, _TIMES = 2.0, 10.0
"""A regressor is far out at 2 ranges beyond the panel's, or at 10 times a steady unit's size."""


def range_notes(estimate: Estimate) -> list[str]:
    """The note, if `recognise` would have chosen another kind."""
    if estimate.model.outcome != "continuous" or not (options := recognise(estimate.panel)):
        return []
    stated = ", ".join(f"{name}={value!r}" for name, value in options.items())
    return [
        f"{quoted(estimate.panel.outcome)} looks to be {describe_outcome(Model(**options))}, but "
        "this model takes it as continuous, so its intervals and draws can leave that range. To "
        f"keep to it, give the model {stated}."
    ]


def scale_notes(estimate: Estimate) -> list[str]:
    """What the coefficients are, for a recognised kind of outcome that has average effects."""
    model, (_, coefficients, tangled, *_) = estimate.model, estimate.parameters
    if not estimate.recognised or tangled or model.switching or not coefficients:
        return []
    shift = estimate.posterior.design.link.shift
    of = f" of log({estimate.panel.outcome} + {shift:g})" if shift else ""
    return [f"The coefficients are those of {_SCALES[model.outcome]}{of}: see average_effects()."]


def extrapolation_notes(estimate: Estimate, outlook: Outlook) -> list[str]:
    """A note on each regressor whose future values lie far outside those that were fitted."""
    panel, fitted, notes = estimate.panel, outlook.fitted[outlook.units], []
    # A trend leaves its range as time goes on, and that is no fault.
    reach = _FAR + 2 * (outlook.steps - panel.steps[-1]) / max(np.ptp(panel.steps), 1)
    for at, column in enumerate(estimate.selection.columns):
        past, ahead = panel.x[..., column], outlook.x[..., at]
        lows, highs = np.fmin.reduce(past, 1), np.fmax.reduce(past, 1)
        low, high = np.nanmin(lows), np.nanmax(highs)
        is_far = np.maximum(low - ahead, ahead - high) > reach * (high - low)
        lows, highs = lows[fitted, None], highs[fitted, None]
        is_steady = (fitted[:, None] >= 0) & (lows > 0) & (highs < _TIMES * lows)
        is_far |= is_steady & (ahead > 0) & ((ahead > _TIMES * highs) | (ahead < lows / _TIMES))
        if is_far.any():
            unit, step = np.argwhere(is_far)[0]
            if is_steady[unit, 0] and low <= ahead[unit, step] <= high:
                low, high = lows[unit, 0], highs[unit, 0]
            notes.append(
                f"{quoted(panel.terms[column])} is far outside what was fitted in "
                f"{count(int(is_far.sum()), 'future row')}: it is {ahead[unit, step]:.6g} for unit "
                f"{quoted(outlook.panel.units[outlook.units[unit]])}, and was from {low:.4g} to "
                f"{high:.4g}. The data cannot say what that does. Check its units of measure."
            )
    return notes[:SHOWN]
