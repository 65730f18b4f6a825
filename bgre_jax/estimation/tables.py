"""A fit's draws as tables under the user's labels."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax._support.memory import require_memory
from bgre_jax.errors import InputError
from bgre_jax.estimation import partition
from bgre_jax.estimation.diagnostics import ess_bulk, r_hat
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.parameters import at_zero, effect_draws, slope_draws
from bgre_jax.forecasting.checks import probability
from bgre_jax.forecasting.posterior import unit_draws
from bgre_jax.panel.messages import listing

_VALUES_AT_ONCE = 2**22


def describe(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The mean, sd and central interval over the first axis, flattened over the others."""
    level, draws = probability("level", level), draws.reshape(len(draws), -1)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    sd = draws.std(0, ddof=min(len(draws) - 1, 1))
    return {"mean": draws.mean(0), "sd": sd, "lower": lower, "upper": upper}


def summary(estimate: Estimate, level: float) -> pd.DataFrame:
    """See `Fit.summary`."""
    named = estimate.parameters.draws
    draws = np.stack(list(named.values()), axis=-1).astype(float)
    columns = describe(draws.reshape(-1, len(named)), level)
    columns |= {"ess_bulk": ess_bulk(draws), "r_hat": r_hat(draws)}
    return pd.DataFrame(columns, index=pd.Index(list(named), name="parameter"))


def n_groups(estimate: Estimate) -> pd.Series:
    """See `Fit.n_groups`."""
    values, counts = np.unique(estimate.parameters.draws["n_groups"], return_counts=True)
    return pd.Series(counts / counts.sum(), pd.Index(values, name="n_groups"), name="probability")


def group_names(estimate: Estimate) -> pd.Index:
    """What each group of the point partition is called: its number, or the user's name for it."""
    groups, units = estimate.partition.groups, estimate.posterior.units
    known, membership, names, _ = estimate.selection.grouping
    if not names:
        return pd.Index(np.arange(groups.max() + 1) + 1, name="group")
    if known is not None:
        members = np.unique(groups, return_index=True)[1]
        return pd.Index([names[code] for code in known[units[members]]], name="group")
    from scipy.optimize import linear_sum_assignment

    overlap = np.stack(
        [np.bincount(groups, column) for column in np.asarray(membership)[units].T], 1
    )
    matched: dict[int, Hashable] = {
        group: names[name]
        for group, name in zip(*linear_sum_assignment(overlap, maximize=True), strict=True)
        if overlap[group, name] > 0
    }
    numbers = range(1, len(overlap) + len(names) + 1)
    fresh = (label for number in numbers if (label := f"new-{number}") not in names)
    chosen = [matched[group] if group in matched else next(fresh) for group in range(len(overlap))]
    return pd.Index(chosen, name="group")


def groups(estimate: Estimate) -> pd.DataFrame:
    """See `Fit.groups`."""
    table = estimate.panel.units[estimate.posterior.units].to_frame(index=False)
    found = estimate.partition
    return table.assign(group=group_names(estimate)[found.groups], probability=found.probability)


def group_summary(estimate: Estimate) -> pd.DataFrame:
    """See `Fit.group_summary`."""
    design, states = estimate.posterior.design, estimate.states
    matches = estimate.partition.matches
    variance = np.take_along_axis(states.variance, matches, 1)
    columns = {
        "size": np.bincount(estimate.partition.groups),
        "effect": _group_effects(estimate).mean((0, 2)),
        "sigma": np.sqrt(variance).mean(0) * design.scale,
    }
    coefficients = np.take_along_axis(states.group, matches[:, None], 2).mean(0)
    nothing = {
        "common": np.zeros(len(design.common.source)),
        "unit": np.zeros(len(design.unit.source)),
    }
    slopes = slope_draws(design, group=coefficients, **nothing)
    named = zip(estimate.parameters.coefficients, slopes, strict=True)
    columns |= {name: values for name, values in named if np.ndim(values)}
    return pd.DataFrame(columns, index=group_names(estimate))


def effects(estimate: Estimate, level: float) -> pd.DataFrame:
    """See `Fit.effects`."""
    panel = estimate.panel
    periods = panel.periods(estimate.posterior.design.steps)
    index = pd.MultiIndex.from_product([group_names(estimate), periods.to_flat_index()])
    index = index.set_names(["group", "-".join(panel.time_names)])
    return pd.DataFrame(describe(_group_effects(estimate), level), index=index)


def _group_effects(estimate: Estimate) -> np.ndarray:
    """(S, G, T) Each group's effects. With flat unit effects, its members' mean is included."""
    design, found = estimate.posterior.design, estimate.partition
    by_slot = effect_draws(design, estimate.states).swapaxes(1, 2)
    by_group = np.take_along_axis(by_slot, found.matches[..., None], 1)
    if estimate.model.unit_effects != "flat":
        return by_group
    own = estimate.states.unit[:, 0, : len(found.groups)]
    means = np.stack([np.bincount(found.groups, draw) for draw in own]) / np.bincount(found.groups)
    return by_group + design.scale * means[..., None]


def coefficients(estimate: Estimate, level: float) -> pd.DataFrame:
    """See `Fit.coefficients`."""
    design, states = estimate.posterior.design, estimate.states
    terms, n_units = ["intercept", *estimate.parameters.coefficients], len(estimate.posterior.units)
    require_memory(
        100 * n_units * len(terms), "The table of coefficients by unit", "Use summary() instead."
    )
    by_slot, own_columns = effect_draws(design, states, [-1])[:, 0], at_zero(design, design.unit)
    size, parts = max(_VALUES_AT_ONCE // (len(states.clock) * len(terms)), 1), []
    for start in range(0, n_units, size):
        units = unit_draws(states, slice(start, min(start + size, n_units)), 0)
        intercept = np.take_along_axis(by_slot, units.labels, 1)
        intercept += design.scale * np.tensordot(own_columns[:, -1], units.unit, 1)
        slopes = slope_draws(
            design, common=states.common.T[..., None], group=units.group, unit=units.unit
        )
        parts.append(
            pd.DataFrame(describe(np.stack(np.broadcast_arrays(intercept, *slopes), -1), level))
        )
    keys = estimate.panel.units[estimate.posterior.units].repeat(len(terms)).to_frame(index=False)
    return pd.concat(parts).set_axis(pd.MultiIndex.from_frame(keys.assign(term=terms * n_units)))


def similarity(estimate: Estimate, units: Any) -> pd.DataFrame:
    """See `Fit.similarity`."""
    panel, positions = estimate.panel, np.arange(len(estimate.posterior.units))
    if units is not None:
        found = panel.locate_units(units)
        positions = np.where(found < 0, -1, estimate.positions[found])
        if (positions < 0).any():
            asked = list(units) if len(found) > 1 or isinstance(units, list) else [units]
            lacking = [asked[at] for at in np.flatnonzero(positions < 0)]
            raise InputError(
                f"Not among the fitted units: {listing(lacking)}. Choose from those in groups()."
            )
    index = panel.units[estimate.posterior.units[positions]]
    return pd.DataFrame(partition.similarity(estimate.labels[:, positions]), index, index)
