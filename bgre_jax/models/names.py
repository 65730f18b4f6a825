"""The quantities that do not depend on labels: in the data's units, under the names users see.

The states may be one or many, and traced.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from bgre_jax._runtime.tracing import namespace
from bgre_jax.core.data import Hyperprior
from bgre_jax.core.design import Design
from bgre_jax.core.part import Part
from bgre_jax.core.partition import PartitionPrior
from bgre_jax.core.state import State
from bgre_jax.core.target import Structure

LARGE_SHARE = 0.01
"""A group is large if it holds at least this share of the units."""


def named_values(
    structure: Structure,
    design: Design,
    prior: Hyperprior,
    states: State,
    unit_means: Any,
    n_units: int,
    regressors: list[str],
) -> tuple[dict[str, Any], list[str]]:
    """The rows of a regression's summary, and the names of its lags' and regressors' among them.

    One by group or by unit is its mean over the units. `unit_means` are those of ``states.unit``.
    """
    shares, xp = _shares(states), namespace(states)
    group = (states.group * shares[..., None, :]).sum(-1)
    means = {"common": states.common, "group": group, "unit": unit_means}
    means = {scope: xp.moveaxis(xp.asarray(values), -1, 0) for scope, values in means.items()}

    found = column_draws(design, means, regressors)
    found["sigma"] = (states.variance**0.5 * shares).sum(-1) * design.scale
    if len(design.unit.source) and design.unit.source[0] == 0 and prior.unit.learned[0]:
        found["unit_effect_sd"] = states.unit_variance[..., 0] ** 0.5 * design.scale
    for part in structure.parts:
        found |= part_values(part, design, prior, states, regressors)
    found |= partition_values(structure.partition, states, prior, n_units)
    names = _names(design, regressors, found)
    return dict(zip(names, slope_draws(design, **means), strict=True)) | found, names


def part_values(
    part: Part, design: Design, prior: Hyperprior, states: State, regressors: list[str]
) -> dict[str, Any]:
    """The rows that a part adds."""
    own = design.own[part.name].names(design.past, regressors) if part.name in design.own else []
    return part.summary(states, prior, float(design.scale), own)


def partition_values(
    partition: PartitionPrior, states: State, prior: Any, n_units: int
) -> dict[str, Any]:
    """The rows of any family's summary that describe the partition."""
    found = partition.summary(states, prior) | {"n_groups": (states.sizes > 0).sum(-1)}
    if partition.can_grow and n_units * LARGE_SHARE > 1:
        found["n_large_groups"] = (_shares(states) >= LARGE_SHARE).sum(-1)
    return found


def _shares(states: State) -> Any:
    """Each slot's share of the units, or where they switch, of their rows."""
    return states.sizes / states.sizes.sum(-1, keepdims=True)


def slope_draws(design: Design, *, common: Any, group: Any, unit: Any) -> list[np.ndarray]:
    """Each lag's and each regressor's whole coefficient, from its parts in each scope.

    The arguments' first axis is the scope's column, and their other axes broadcast.
    """
    scopes, slopes = ((design.common, common), (design.grouped, group), (design.unit, unit)), []
    for source in range(1, design.past.n_basic):
        total: Any = sum(
            values[at] / columns.scale[at]
            for columns, values in scopes
            for at in np.flatnonzero((columns.source == source) & np.isinf(columns.high))
        )
        slopes.append(total * (1.0 if source <= design.past.lags else design.scale))
    return slopes


def _names(design: Design, regressors: list[str], taken: Collection[str]) -> list[str]:
    """A regressor yields to a `taken` name."""
    lags = ["rho", *(f"rho_{lag}" for lag in range(2, design.past.lags + 1))][: design.past.lags]
    taken = {*taken, *lags, "intercept", "size", "effect", "effect_at_means", "chain", "draw"}
    return lags + [f"{name} (slope)" if name in taken else name for name in regressors]


def column_draws(design: Design, means: dict[str, Any], regressors: list[str]) -> dict[str, Any]:
    """The coefficients of the parts' columns, from each scope's. A bounded one's is per sd."""
    past, found = design.past, dict[str, Any]()
    scopes = {"common": design.common, "group": design.grouped, "unit": design.unit}
    for scope, columns in scopes.items():
        for at, name in enumerate(columns.names(past, regressors)):
            if np.isfinite(columns.high[at]):
                found[name] = found.get(name, 0) + means[scope][at] * design.scale
            elif columns.source[at] >= past.n_basic:
                # A column is in the outcome's standardised units, unless it is of a regressor.
                factor = design.scale if "regressor" in past.names[columns.source[at]] else 1.0
                found[name] = found.get(name, 0) + means[scope][at] / columns.scale[at] * factor
    return found
