"""A fit's draws as tables under the user's labels."""

import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from bgre_jax._runtime.checks import check_choice, require_memory
from bgre_jax._runtime.tracing import is_traced, namespace, power_of_two_above
from bgre_jax.core.state import State
from bgre_jax.errors import InputError
from bgre_jax.estimation import grouping
from bgre_jax.estimation.comparison import Entry
from bgre_jax.estimation.estimate import SUMMARISED_DRAWS, FittedModel
from bgre_jax.families.base import FittedRows
from bgre_jax.forecasting.base import probability
from bgre_jax.forecasting.mixture import moments
from bgre_jax.models.setup import series_of
from bgre_jax.panel.messages import listing

# --------------------------------------------------------------------------------------------------
# Rank-normalised split R-hat and effective sample size, as ArviZ and Stan compute them.
#
# They are written here because importing ArviZ or blackjax takes longer than a small fit. Draws have
# shape (chain, draw, ...). With fewer than four draws a chain, or any NaN, the result is NaN.
# They may be traced.


_CHUNK = 2**22


def ess_bulk(draws: np.ndarray) -> np.ndarray:
    """The bulk effective sample size. That of a constant is the number of draws."""
    return _by_series(
        lambda chains: _ess(_normal_scores(chains)), draws, math.prod(draws.shape[:2])
    )


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The larger of the R-hats for location and for spread.

    It is 1 for a constant, and infinite for chains that are constant at different values.
    """

    def statistic(chains: np.ndarray) -> np.ndarray:
        xp = namespace(chains)
        folded = xp.abs(chains - xp.median(chains, axis=(1, 2), keepdims=True))
        return xp.fmax(_r_hat(_normal_scores(chains)), _r_hat(_normal_scores(folded)))

    return _by_series(statistic, draws, 1)


def _by_series(
    statistic: Callable[[np.ndarray], np.ndarray], draws: np.ndarray, if_constant: float
) -> np.ndarray:
    """Apply a statistic of (series, half chain, draw) to the series that vary."""
    xp = namespace(draws)
    draws = xp.asarray(draws, float)
    n_chains, n_draws, *shape = draws.shape
    if n_draws < 4:
        return np.full(shape, np.nan)[()]
    series = xp.moveaxis(draws.reshape(n_chains, n_draws, -1), -1, 0)
    halves = xp.concatenate([series[..., : n_draws // 2], series[..., -(n_draws // 2) :]], axis=1)
    known = ~xp.isnan(series).any((1, 2))
    result = xp.where(known, float(if_constant), np.nan)
    varies = known & (halves != halves[:, :1, :1]).any((1, 2))
    if is_traced(draws):
        return xp.where(varies, statistic(halves), result).reshape(shape)
    varying, size = np.flatnonzero(varies), max(1, _CHUNK // (n_chains * n_draws))
    for start in range(0, len(varying), size):
        chunk = varying[start : start + size]
        result[chunk] = statistic(halves[chunk])
    return result.reshape(shape)[()]


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Replace each series' values by the normal quantiles of their ranks. Ties share a rank."""
    flat, xp = chains.reshape(len(chains), -1), namespace(chains)
    size, order = flat.shape[1], flat.argsort(1)
    ordered = xp.take_along_axis(flat, order, 1)
    differs, position = ordered[:, 1:] != ordered[:, :-1], np.arange(1, size)
    # The number of values below each, and above it.
    below, above = (
        xp.pad(_running_max(steps * position), [(0, 0), (1, 0)])
        for steps in (differs, differs[:, ::-1])
    )
    by_half_rank = special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    in_order = xp.asarray(by_half_rank)[below + size - 1 - above[:, ::-1]]
    if is_traced(chains):
        return xp.take_along_axis(in_order, order.argsort(1), 1).reshape(chains.shape)
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, in_order, 1)
    return scores.reshape(chains.shape)


def _running_max(rows: Any) -> Any:
    return jax.lax.cummax(rows, 1) if is_traced(rows) else np.maximum.accumulate(rows, 1)


def _r_hat(chains: np.ndarray) -> np.ndarray:
    # Measured from its first draw, a constant chain has a variance of exactly zero.
    within = (chains - chains[..., :1]).var(2, ddof=1).mean(1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return namespace(chains).sqrt(
            1 - 1 / chains.shape[2] + chains.mean(2).var(1, ddof=1) / within
        )


def _ess(chains: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations by Geyer's initial monotone sequence."""
    (n_series, n_chains, n_draws), xp = chains.shape, namespace(chains)
    means = chains.mean(2, keepdims=True)
    length = power_of_two_above(2 * n_draws)
    power = (xp.abs(xp.fft.rfft(chains - means, length)) ** 2).mean(1)
    covariance = xp.fft.irfft(power, length)[:, :n_draws] / n_draws
    within = covariance[:, :1] * n_draws / (n_draws - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(1, ddof=1))
    correlation = xp.where(np.arange(n_draws) == 0, 1.0, correlation)

    n_pairs = max(1, (n_draws - 1) // 2)
    even = correlation[:, : 2 * n_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * n_pairs : 2]
    kept = (xp.cumsum(~(pairs > 0), 1) == 0) & (np.arange(n_pairs) < n_pairs - 1)
    end = np.arange(n_series), kept.sum(1)
    remainder = xp.where((even[end] > 0) | (pairs[end] >= 0), even[end], 0)
    time = 2 * (-_running_max(-pairs) * kept).sum(1) - 1 + remainder
    total = n_chains * n_draws
    return total / xp.maximum(time, 1 / np.log10(total))


# --------------------------------------------------------------------------------------------------
# A fit's draws as tables under the user's labels.


# --------------------------------------------------------------------------------------------------
# What a fitted model says of each row that it was fitted to.


_FITTED_DRAWS = 256


def fitted_rows(estimate: FittedModel, states: State) -> Iterator[FittedRows]:
    """The fitted rows under S complete `states`, a few units at a time."""
    posterior, series = estimate.posterior, series_of(estimate.panel, estimate.selection.columns)
    return estimate.family.fitted_rows(posterior, series.of_units(posterior.units), states)


def fitted(estimate: FittedModel) -> pd.DataFrame:
    """See `Fit.fitted`."""
    parts = [
        (rows.units, rows.steps, rows.observed, moments(rows.distribution)[0])
        for rows in fitted_rows(estimate, estimate.posterior.draws.spaced(_FITTED_DRAWS))
    ]
    units, steps, observed, mean = map(np.concatenate, zip(*parts, strict=True))
    keys = estimate.panel.keys(units, steps)
    return keys.assign(observed=observed, fitted=mean, residual=observed - mean)


# --------------------------------------------------------------------------------------------------
# A fit's draws as tables under the user's labels.


_VALUES_AT_ONCE = 2**22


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
    """Its column in `table`, ending with some further `facts`."""
    found, (_, names, is_collinear, n_lags, *_) = all_draws(estimate), estimate.parameters
    own = {"units": f"{len(estimate.posterior.units):,}"}
    if n_lags is not None:
        own["rows"] = f"{estimate.rows.sum():,}"
    if (found["n_groups"] > 1).any():
        own["groups"] = f"{estimate.partition.groups.max() + 1:,}"
    if is_collinear:
        own["rho stands alone"] = "no"
    shown = found.filter([*names, "sigma"])
    errors = shown.std().to_numpy()
    return Entry(name, estimate.panel.outcome, shown.mean(), errors, "posterior sd", own | facts)


def n_groups(estimate: FittedModel) -> pd.Series:
    """See `Fit.n_groups`."""
    values, counts = np.unique(estimate.parameters.draws["n_groups"], return_counts=True)
    return pd.Series(counts / counts.sum(), pd.Index(values, name="n_groups"), name="probability")


def group_names(estimate: FittedModel) -> pd.Index:
    """What each group of the point partition is called: its number, or the user's name for it."""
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
    """See `Family.group_parameters`."""
    return estimate.family.group_parameters(
        estimate.posterior, estimate.groups, estimate.regressors
    )


def group_coefficients(
    estimate: FittedModel, by_group: dict[str, np.ndarray], names: list[str]
) -> np.ndarray:
    """(S, G, names) Each group's own coefficients, or else those that all share."""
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
    posterior, states = estimate.posterior, estimate.states
    terms, n_units = ["intercept", *estimate.parameters.coefficients], len(estimate.posterior.units)
    require_memory(
        100 * n_units * len(terms), "The table of coefficients by unit", "Use summary() instead."
    )
    size, parts = max(_VALUES_AT_ONCE // (len(states.clock) * len(terms)), 1), []
    for units in np.split(np.arange(n_units), range(size, n_units, size)):
        draws = estimate.family.unit_coefficients(posterior, states, units)
        parts.append(pd.DataFrame(describe(draws, level)))
    keys = estimate.panel.units[estimate.posterior.units].repeat(len(terms)).to_frame(index=False)
    return pd.concat(parts).set_axis(pd.MultiIndex.from_frame(keys.assign(term=terms * n_units)))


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


# --------------------------------------------------------------------------------------------------
# Each unit's group in each period, and its moves between groups.


def groups_by_period(estimate: FittedModel) -> pd.DataFrame:
    """See `Fit.groups`."""
    if estimate.label_chains:
        units, steps, groups, sureness = courses(estimate)
        return estimate.panel.keys(units, steps).assign(group=groups + 1, probability=sureness)
    parts = [one[:2] for one in fitted_rows(estimate, estimate.posterior.draws.spaced(1))]
    units, steps = map(np.concatenate, zip(*parts, strict=True))
    groups, sureness = (values[estimate.positions[units]] for values in estimate.partition[:2])
    names = group_names(estimate)[groups]
    return estimate.panel.keys(units, steps).assign(group=names, probability=sureness)


def moves(estimate: FittedModel) -> pd.DataFrame:
    """See `Fit.moves`."""
    rows, labels = _in_order(estimate)[1], estimate.states.labels
    units, steps, groups, sureness = courses(estimate)
    is_first = np.diff(units, prepend=-1) != 0
    opens = is_first | (np.diff(groups, prepend=-1) != 0)
    surest = rows[pd.Series(sureness).groupby(opens.cumsum()).idxmax()]
    at, spells = np.flatnonzero(opens & ~is_first), np.flatnonzero(~is_first[opens])
    return estimate.panel.keys(units[at], steps[at]).assign(
        old_group=groups[at - 1] + 1,
        new_group=groups[at] + 1,
        probability=(labels[:, surest[spells - 1]] != labels[:, surest[spells]]).mean(0),
        probability_then=(labels[:, rows[at - 1]] != labels[:, rows[at]]).mean(0),
    )


def courses(estimate: FittedModel) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each row's position in the panel, its step, its group from 0, and how sure that is."""
    chains, rows = _in_order(estimate)
    units, (groups, sureness, _) = estimate.posterior.units, estimate.partition_of_rows
    return units[chains.units[rows]], chains.steps[rows], groups[rows], sureness[rows]


def _in_order(estimate: FittedModel) -> tuple[Any, np.ndarray]:
    """The chains of labels, and the rows that have labels in order of unit and period."""
    if (chains := estimate.label_chains) is None:
        raise InputError(
            "In this model a unit stays in one group. Fit one with switching=True (--switching)."
        )
    return chains, np.asarray(chains.rows.T[len(chains.units) > chains.rows.T])
