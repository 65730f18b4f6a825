"""A sampled posterior with all that is needed to forecast from it, as arrays."""

from typing import Any, NamedTuple

import numpy as np

from bgre_jax.models.design import Design
from bgre_jax.models.state import Hyperprior, State, Structure
from bgre_jax.samplers.draws import Draws


class Posterior(NamedTuple):
    """Draws, and the model they are of. `units` are the fitted units' positions in the panel."""

    structure: Structure
    design: Design
    prior: Hyperprior
    units: np.ndarray
    draws: Draws


class UnitDraws(NamedTuple):
    """What differs between M units, in each of S draws.

    Attributes
    ----------
    labels : (S, M)
    group, unit : (q, S, M), (r, S, M)
        The coefficients of the unit's group, and its own.
    variance : (S, M)
    path : (S, M)
        The group's path in one period, or 0.
    """

    labels: Any
    group: Any
    unit: Any
    variance: Any
    path: Any


def unit_draws(states: State, units: Any, period: Any) -> UnitDraws:
    """Look up some units' parameters in S complete states, in one period or one for each."""
    labels = np.ascontiguousarray(states.labels[:, units], np.int32)
    draw, n_slots = np.arange(len(labels))[:, None], states.variance.shape[1]
    slots = draw * n_slots + labels
    variance = states.variance.take(slots)
    if states.unit_precision is not None:
        variance = variance / states.unit_precision[:, units]
    return UnitDraws(
        labels=labels,
        group=states.group.swapaxes(0, 1).reshape(-1, states.variance.size).take(slots, 1),
        unit=states.unit[..., units].swapaxes(0, 1),
        variance=variance,
        path=np.zeros(labels.shape) if states.path is None else states.path[draw, period, labels],
    )
