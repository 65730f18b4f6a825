"""Draws in the data's units, under the names that users see."""

from typing import Any, NamedTuple

import numpy as np

from bgre_jax.forecasting.posterior import Posterior
from bgre_jax.models.design import Columns, Design, column_names
from bgre_jax.models.state import State

LARGE_SHARE = 0.01
"""A group is large if it holds at least this share of the units."""


class Parameters(NamedTuple):
    """Draws by (chain, draw) of quantities that do not depend on labels.

    `coefficients` names those of the outcome's lags and of the formula's columns, in order. They
    are `tangled` if terms made from the past overlap with them, so that only forecasts matter.
    """

    draws: dict[str, np.ndarray]
    coefficients: list[str]
    tangled: bool = False


def named_draws(posterior: Posterior, regressors: list[str]) -> Parameters:
    """Every label-free quantity of a model. One by group or by unit is its mean over the units."""
    design, states = posterior.design, posterior.draws.states
    shares = states.sizes / states.sizes.sum(-1, keepdims=True)
    slopes = slope_draws(
        design,
        common=np.moveaxis(states.common, -1, 0),
        group=np.moveaxis((states.group * shares[..., None, :]).sum(-1), -1, 0),
        unit=np.moveaxis(posterior.draws.unit_means, -1, 0),
    )
    others = {
        **_other_coefficients(design, design.common, states.common, regressors),
        "sigma": (np.sqrt(states.variance) * shares).sum(-1) * design.scale,
        **_hyperparameters(posterior, regressors),
        "n_groups": (states.sizes > 0).sum(-1),
    }
    if posterior.structure.partition in ("dp", "table") and len(posterior.units) * LARGE_SHARE > 1:
        others["n_large_groups"] = (shares >= LARGE_SHARE).sum(-1)
    names = coefficient_names(design, regressors, taken=set(others))
    return Parameters(dict(zip(names, slopes, strict=True)) | others, names, design.past.history)


def coefficient_names(design: Design, regressors: list[str], taken: set[str]) -> list[str]:
    """The names of the lags' and regressors' coefficients. A regressor yields to a `taken` name."""
    lags = ["rho", *(f"rho_{lag}" for lag in range(2, design.past.lags + 1))][: design.past.lags]
    taken = taken | {*lags, "intercept", "size", "effect", "chain", "draw"}
    return lags + [f"{name} (slope)" if name in taken else name for name in regressors]


def slope_draws(design: Design, *, common: Any, group: Any, unit: Any) -> list[np.ndarray]:
    """Each lag's and each regressor's whole coefficient, from its parts in each scope.

    The arguments' first axis is the scope's column, and their other axes broadcast.
    """
    layout, slopes = design.past.layout(), []
    scopes = (design.common, common), (design.grouped, group), (design.unit, unit)
    for source in (*layout["lags"], *layout["regressors"]):
        total: Any = sum(
            values[at] / columns.scale[at]
            for columns, values in scopes
            for at in np.flatnonzero((columns.source == source) & np.isinf(columns.high))
        )
        slopes.append(total * (1.0 if source in layout["lags"] else design.scale))
    return slopes


def at_zero(design: Design, columns: Columns) -> np.ndarray:
    """(C, T) The columns where the lags and regressors are 0, and terms of the past are typical."""
    layout = design.past.layout()
    raw = np.full((max(span.stop for span in layout.values()), len(design.steps)), np.nan)
    raw[layout["one"]], raw[layout["regressors"]] = 1.0, 0.0
    raw[[*layout["lags"], *layout["initial"]]] = -design.location / design.scale
    return np.where(np.isinf(columns.high)[:, None], columns.of(raw, slice(None)), 0.0)


def effect_draws(design: Design, states: State, periods: Any = slice(None)) -> np.ndarray:
    """(S, T, K) Each slot's effect in the data's units, with any common shock, in some periods."""
    periods = np.arange(len(design.steps))[periods]
    shared = design.centre[periods] + states.common @ at_zero(design, design.common)[:, periods]
    if states.shocks is not None:
        shared = shared + states.shocks[:, periods]
    effects = shared[..., None] + at_zero(design, design.grouped)[:, periods].T @ states.group
    if states.path is not None:
        effects = effects + states.path[:, periods]
    return design.location + design.scale * effects


def _other_coefficients(
    design: Design, columns: Columns, draws: np.ndarray, regressors: list[str]
) -> dict[str, np.ndarray]:
    """The coefficient of `initial`, and those of the past's terms per sd of their columns."""
    layout = design.past.layout()
    names, result = column_names(columns, design.past, regressors), {}
    for at, (name, source) in enumerate(zip(names, columns.source, strict=True)):
        if np.isfinite(columns.high[at]) or source in layout["initial"]:
            is_in_outcome_units = columns is design.common and source not in layout["initial"]
            result[name] = draws[..., at] * (design.scale if is_in_outcome_units else 1.0)
    return result


def _hyperparameters(posterior: Posterior, regressors: list[str]) -> dict[str, np.ndarray]:
    structure, design, prior, _, draws = posterior
    states, found = draws.states, {}
    if len(design.unit.source) and design.unit.source[0] == 0 and prior.unit.learned[0]:
        found["unit_effect_sd"] = np.sqrt(states.unit_variance[..., 0]) * design.scale
    if structure.path is not None and prior.path.learned:
        name = "step_sd" if structure.path == "random-walk" else "period_effect_sd"
        found[name] = np.sqrt(states.path_variance) * design.scale
    if structure.shocks:
        found["shock_sd"] = np.sqrt(states.shock_variance) * design.scale
    for name in ("shock_persistence", "df", "skew", "unit_df", "distrust"):
        if getattr(states, name) is not None:
            found[name] = getattr(states, name)
    found |= _other_coefficients(design, design.volatility, states.volatility, regressors)
    if structure.partition in ("dp", "table") and prior.concentration_learned:
        found["concentration"] = states.concentration
    return found
