"""The regression's draws in the data's units, under the names that users see."""

from typing import Any

import numpy as np

from bgre_jax.core.design import Design
from bgre_jax.families.base import Parameters, partition_draws
from bgre_jax.families.regression.units import Posterior


def named_draws(posterior: Posterior, regressors: list[str]) -> Parameters:
    """Every label-free quantity of a model. One by group or by unit is its mean over the units."""
    slopes = slope_draws(posterior.design, **_mean_coefficients(posterior))
    others = _other_draws(posterior, regressors)
    names = _names(posterior.design, regressors, set(others))
    draws = dict(zip(names, slopes, strict=True)) | others
    return Parameters(draws, names, posterior.design.past.overlaps_lags, posterior.design.past.lags)


def coefficient_names(posterior: Posterior, regressors: list[str]) -> list[str]:
    """The names of the lags' and regressors' coefficients."""
    return _names(posterior.design, regressors, set(_other_draws(posterior, regressors)))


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


def _names(design: Design, regressors: list[str], taken: set[str]) -> list[str]:
    """A regressor yields to a `taken` name."""
    lags = ["rho", *(f"rho_{lag}" for lag in range(2, design.past.lags + 1))][: design.past.lags]
    taken = taken | {*lags, "intercept", "size", "effect", "effect_at_means", "chain", "draw"}
    return lags + [f"{name} (slope)" if name in taken else name for name in regressors]


def _mean_coefficients(posterior: Posterior) -> dict[str, np.ndarray]:
    """(C, chain, draw) The coefficients of each scope's columns, as means over the units."""
    states = posterior.draws.states
    group = (states.group * (states.sizes / len(posterior.units))[..., None, :]).sum(-1)
    means = {"common": states.common, "group": group, "unit": posterior.draws.unit_means["unit"]}
    return {scope: np.moveaxis(np.asarray(values), -1, 0) for scope, values in means.items()}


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


def _other_draws(posterior: Posterior, regressors: list[str]) -> dict[str, np.ndarray]:
    """All but the lags' and regressors' coefficients."""
    structure, design, prior, units, draws = posterior
    states, past = draws.states, design.past
    found = column_draws(design, _mean_coefficients(posterior), regressors)
    found["sigma"] = (np.sqrt(states.variance) * (states.sizes / len(units))).sum(-1) * design.scale
    if len(design.unit.source) and design.unit.source[0] == 0 and prior.unit.learned[0]:
        found["unit_effect_sd"] = np.sqrt(states.unit_variance[..., 0]) * design.scale
    for part in structure.parts:
        names = design.own[part.name].names(past, regressors) if part.name in design.own else []
        found |= part.summary(states, prior, float(design.scale), names)
    return found | partition_draws(posterior)
