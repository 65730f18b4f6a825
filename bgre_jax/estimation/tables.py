"""The tables that `Fit` returns, labelled with the user's units, periods and terms.

Labels switch between draws, so a table by group uses the point estimate of the partition from
`grouping`, and reads each group's parameters from the component that matches it best in each draw.
"""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import check_choice, require_memory
from bgre_jax.core.state import State
from bgre_jax.errors import InputError
from bgre_jax.estimation import grouping
from bgre_jax.estimation.comparison import Entry
from bgre_jax.estimation.diagnostics import ess_bulk, r_hat
from bgre_jax.estimation.estimate import SUMMARISED_DRAWS, FittedModel
from bgre_jax.families.base import FittedRows
from bgre_jax.forecasting.base import probability
from bgre_jax.forecasting.mixture import moments
from bgre_jax.models.setup import series_of
from bgre_jax.panel.messages import listing

_FITTED_DRAWS = 256
_VALUES_AT_ONCE = 2**22


def fitted_rows(estimate: FittedModel, states: State) -> Iterator[FittedRows]:
    """Yield each fitted row's distribution under each of the `states`, a few units at a time."""
    posterior, series = estimate.posterior, series_of(estimate.panel, estimate.selection.columns)
    return estimate.family.fitted_rows(posterior, series.of_units(posterior.units), states)


def fitted_cells(estimate: FittedModel) -> Iterator[np.ndarray]:
    """The fitted rows' units, their steps, and their outcomes."""
    parts = [rows[:3] for rows in fitted_rows(estimate, estimate.posterior.draws.spaced(1))]
    return map(np.concatenate, zip(*parts, strict=True))


def fitted(estimate: FittedModel) -> pd.DataFrame:
    """See `Fit.fitted`."""
    parts = [
        (rows.units, rows.steps, rows.observed, moments(rows.distribution)[0])
        for rows in fitted_rows(estimate, estimate.posterior.draws.spaced(_FITTED_DRAWS))
    ]
    units, steps, observed, mean = map(np.concatenate, zip(*parts, strict=True))
    keys = estimate.panel.keys(units, steps)
    return keys.assign(observed=observed, fitted=mean, residual=observed - mean)


def describe(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The mean, sd and central interval over the first axis, flattened over the others."""
    level, draws = probability("level", level), draws.reshape(len(draws), -1)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    sd = draws.std(0, ddof=min(len(draws) - 1, 1))
    return {"mean": draws.mean(0), "sd": sd, "lower": lower, "upper": upper}


def summary(estimate: FittedModel, level: float) -> pd.DataFrame:
    """See `Fit.summary`."""
    named = estimate.parameters.draws
    draws = np.stack(list(named.values()), axis=-1).astype(float)
    columns = describe(draws.reshape(-1, len(named)), level)
    columns |= {"ess_bulk": ess_bulk(draws), "r_hat": r_hat(draws)}
    return pd.DataFrame(columns, index=pd.Index(list(named), name="parameter"))


def all_draws(estimate: FittedModel) -> pd.DataFrame:
    """See `Fit.draws`."""
    named = estimate.parameters.draws
    index = pd.MultiIndex.from_product(map(range, named["n_groups"].shape), names=["chain", "draw"])
    return pd.DataFrame({name: values.ravel() for name, values in named.items()}, index)


def entry(estimate: FittedModel, name: str, facts: dict[str, str]) -> Entry:
    """The model's column in `bgre_jax.table`, with further `facts` at its foot."""
    found, (_, names, is_collinear, n_lags, *_) = all_draws(estimate), estimate.parameters
    own = {"units": f"{len(estimate.posterior.units):,}"}
    if n_lags is not None:
        own["rows"] = f"{estimate.rows.sum():,}"
    if (found["n_groups"] > 1).any():
        own["groups"] = f"{estimate.partition.groups.max() + 1:,}"
    if is_collinear:
        own["rho stands alone"] = "no"
    shown = found.filter([*names, *dict(estimate.parameters.delayed).values(), "sigma"])
    errors = shown.std().to_numpy()
    return Entry(name, estimate.panel.outcome, shown.mean(), errors, "posterior sd", own | facts)


def n_groups(estimate: FittedModel) -> pd.Series:
    """See `Fit.n_groups`."""
    values, counts = np.unique(estimate.parameters.draws["n_groups"], return_counts=True)
    return pd.Series(counts / counts.sum(), pd.Index(values, name="n_groups"), name="probability")


def group_names(estimate: FittedModel) -> pd.Index:
    """The groups' numbers, or the user's names for them, matched by largest total overlap."""
    groups, units = estimate.partition.groups, estimate.posterior.units
    known, membership, names, *_ = estimate.selection.grouping
    if not names:
        return pd.Index(np.arange(estimate.partition.matches.shape[1]) + 1, name="group")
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


def groups(estimate: FittedModel) -> pd.DataFrame:
    """See `Fit.groups`."""
    table = estimate.panel.units[estimate.posterior.units].to_frame(index=False)
    found = estimate.partition
    return table.assign(group=group_names(estimate)[found.groups], probability=found.probability)


def group_summary(estimate: FittedModel) -> pd.DataFrame:
    """See `Fit.group_summary`."""
    groups, _, matches = estimate.partition
    columns = {"size": np.bincount(groups, minlength=matches.shape[1])}
    columns |= {name: values.mean(0) for name, values in group_parameters(estimate).items()}
    if estimate.parameters.n_lags is not None:
        columns["effect_at_means"] = columns["effect"] + _shift_to_means(estimate).mean(0)
    words = estimate.family.group_words(estimate.posterior, estimate.groups, estimate.panel)
    return pd.DataFrame(columns | words, index=group_names(estimate))


def effects(estimate: FittedModel, level: float, at: str) -> pd.DataFrame:
    """See `Fit.effects`."""
    check_choice("at", at, ("zero", "means"))
    panel = estimate.panel
    periods = panel.periods(estimate.posterior.design.steps)
    index = pd.MultiIndex.from_product([group_names(estimate), periods.to_flat_index()])
    index = index.set_names(["group", "-".join(panel.time_names)])
    draws = estimate.family.group_effects(estimate.posterior, estimate.groups)
    if at == "means":
        draws = draws + _shift_to_means(estimate)[..., None]
    return pd.DataFrame(describe(draws, level), index=index)


def group_parameters(estimate: FittedModel) -> dict[str, np.ndarray]:
    """(S, G) Draws of each parameter that differs by group, by name."""
    return estimate.family.group_parameters(
        estimate.posterior, estimate.groups, estimate.regressors
    )


def group_coefficients(
    estimate: FittedModel, by_group: dict[str, np.ndarray], names: list[str]
) -> np.ndarray:
    """(S, G, names) Draws of each group's coefficients, repeating those common to all groups."""
    spacing, shared = estimate.posterior.draws.spacing(SUMMARISED_DRAWS), estimate.parameters.draws
    values = np.empty((*by_group["effect"].shape, len(names)))
    for at, name in enumerate(names):
        values[..., at] = by_group[name] if name in by_group else shared[name][spacing][:, None]
    return values


def _shift_to_means(estimate: FittedModel) -> np.ndarray:
    """(S, G) What the lags and regressors add to each group's effect, at their overall means."""
    if (n_lags := estimate.parameters.n_lags) is None:
        raise InputError(
            "This model has no one equation in levels to hold at means. Leave out `at`."
        )
    panel, (unit, period) = estimate.panel, np.nonzero(estimate.rows)
    y = estimate.link.as_lag(panel.y)
    lags = [y[unit, period - lag].mean() for lag in range(1, n_lags + 1)]
    terms = [panel.x[unit, period, column].mean() for column in estimate.selection.columns]
    means = dict(zip(estimate.parameters.coefficients, lags + terms, strict=True))
    if estimate.model.initial:
        means["initial"] = y[unit, np.isnan(y).argmin(1)[unit]].mean()
    return group_coefficients(estimate, group_parameters(estimate), [*means]) @ [*means.values()]


def coefficients(estimate: FittedModel, level: float) -> pd.DataFrame:
    """See `Fit.coefficients`."""
    terms, units = ["intercept", *estimate.parameters.coefficients], estimate.posterior.units
    n_bytes = 100 * len(units) * len(terms)
    require_memory(n_bytes, "The table of coefficients by unit", "Use summary() instead.")
    batches = unit_coefficients(estimate, estimate.states)
    table = pd.concat(pd.DataFrame(describe(draws, level)) for _, draws in batches)
    return table.set_axis(unit_term_index(estimate, units, terms))


def unit_coefficients(estimate: FittedModel, states: State) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield batches of fitted units' positions, with their (S, n, 1 + terms) coefficients."""
    n_units, n_terms = len(estimate.posterior.units), 1 + len(estimate.parameters.coefficients)
    size = max(_VALUES_AT_ONCE // (len(states.clock) * n_terms), 1)
    for units in np.split(np.arange(n_units), range(size, n_units, size)):
        yield units, estimate.family.unit_coefficients(estimate.posterior, states, units)


def unit_term_index(estimate: FittedModel, units: np.ndarray, terms: list[str]) -> pd.MultiIndex:
    """An index of every term for each of the `units`, which are positions in the panel."""
    keys = estimate.panel.units[units].repeat(len(terms)).to_frame(index=False)
    return pd.MultiIndex.from_frame(keys.assign(term=terms * len(units)))


def similarity(estimate: FittedModel, units: Any) -> pd.DataFrame:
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
    return pd.DataFrame(grouping.similarity(estimate.labels[:, positions]), index, index)


def groups_by_period(estimate: FittedModel) -> pd.DataFrame:
    """See `Fit.groups`."""
    if estimate.label_chains:
        units, steps, groups, certainty = group_paths(estimate)
        return estimate.panel.keys(units, steps).assign(group=groups + 1, probability=certainty)
    units, steps, _ = fitted_cells(estimate)
    groups, certainty = (values[estimate.positions[units]] for values in estimate.partition[:2])
    names = group_names(estimate)[groups]
    return estimate.panel.keys(units, steps).assign(group=names, probability=certainty)


def moves(estimate: FittedModel) -> pd.DataFrame:
    """See `Fit.moves`."""
    rows, labels = _ordered_rows(estimate)[1], estimate.states.labels
    units, steps, groups, certainty = group_paths(estimate)
    is_first = np.diff(units, prepend=-1) != 0
    starts_spell = is_first | (np.diff(groups, prepend=-1) != 0)
    most_certain = rows[pd.Series(certainty).groupby(starts_spell.cumsum()).idxmax()]
    at, spells = np.flatnonzero(starts_spell & ~is_first), np.flatnonzero(~is_first[starts_spell])
    before, after = most_certain[spells - 1], most_certain[spells]
    return estimate.panel.keys(units[at], steps[at]).assign(
        old_group=groups[at - 1] + 1,
        new_group=groups[at] + 1,
        probability=(labels[:, before] != labels[:, after]).mean(0),
        probability_then=(labels[:, rows[at - 1]] != labels[:, rows[at]]).mean(0),
    )


def group_paths(estimate: FittedModel) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each row's unit, period, group (from 0) and its probability, for units that switch."""
    chains, rows = _ordered_rows(estimate)
    units, (groups, certainty, _) = estimate.posterior.units, estimate.partition_of_rows
    return units[chains.units[rows]], chains.steps[rows], groups[rows], certainty[rows]


def _ordered_rows(estimate: FittedModel) -> tuple[Any, np.ndarray]:
    """The Markov chains of labels, and their rows in order of unit and period."""
    if (chains := estimate.label_chains) is None:
        raise InputError(
            "In this model a unit stays in one group. Fit one with switching=True (--switching)."
        )
    return chains, np.asarray(chains.rows.T[len(chains.units) > chains.rows.T])
