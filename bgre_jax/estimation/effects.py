"""The regressors' effects on the outcome: long-run multipliers and average marginal effects.

`estimation.long_run` has the arithmetic of the multipliers. A marginal effect differs from the
coefficient only for a binary, censored or count outcome, where it is found numerically in each row
and then averaged. Where the model works in logs, both tables also give each effect as it is usually
quoted: an elasticity, or a percentage.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.estimation import tables
from bgre_jax.estimation.estimate import SUMMARISED_DRAWS, FittedModel
from bgre_jax.estimation.long_run import is_logarithm, lags_of_each_term, long_run_effects
from bgre_jax.estimation.tables import describe, fitted_rows
from bgre_jax.families.base import FittedRows, HasRelations
from bgre_jax.forecasting.mixture.limited import component_moments
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import listing

_MOST_BINARY_LAGS = 4


def long_run(estimate: FittedModel, level: float) -> pd.DataFrame:
    """See `Fit.long_run`."""
    _, names, is_collinear, n_lags, *_ = estimate.parameters
    panel, columns, groups = estimate.panel, estimate.selection.columns, None
    if isinstance(family := estimate.family, HasRelations):
        found = family.relations(estimate.posterior, estimate.groups)
        return _relation_effects(found, panel, columns, tables.group_names(estimate), level)
    if estimate.parameters.immediate:
        names = names[len(names) - len(estimate.regressors) :]
    elif is_collinear or n_lags is None:
        raise InputError(
            "In this model each unit's past acts through more than its lags, so long-run effects "
            "are not a ratio of coefficients. Use a model such as 'two-way', or such a member "
            "of a pool."
        )
    by_group = tables.group_parameters(estimate)
    if estimate.link.is_binary and len(columns):
        values = _mean_over_rows(estimate, _stationary_effects)[:, None]
    elif by_group.keys() & names:
        values = tables.group_coefficients(estimate, by_group, names)
        groups = tables.group_names(estimate)
    else:
        values = tables.all_draws(estimate)[names].to_numpy()[:, None]
    if not estimate.link.is_binary:
        most = None if groups is None else SUMMARISED_DRAWS
        values = values + _delayed(estimate, names, most)[:, None]
    table = long_run_effects(values, panel, columns, groups, level)
    firsts = [columns[at[0]] for at in lags_of_each_term(panel, columns).values()]
    in_logs = np.resize([is_logarithm(panel, column) for column in firsts], len(table))
    return _with_quotes(estimate, table, table[["median", "lower", "upper"]], in_logs)


def _delayed(estimate: FittedModel, names: list[str], most: int | None) -> np.ndarray:
    """(S, names) The coefficient of the lag that the model adds to each term, or 0.

    The draws are all of them, or up to `most` evenly spaced ones.
    """
    draws, delayed = estimate.parameters.draws, dict(estimate.parameters.delayed)
    chosen = ... if most is None else estimate.posterior.draws.spacing(most)
    lags = [draws[delayed[name]] if name in delayed else 0.0 * draws["n_groups"] for name in names]
    return np.array([one[chosen].ravel() for one in lags]).T


def _with_quotes(
    estimate: FittedModel, table: pd.DataFrame, effects: pd.DataFrame, in_logs: np.ndarray
) -> pd.DataFrame:
    """The table with each effect as it is quoted, if the model's `effects` are on a logarithm.

    They have a column for the point and for each end of an interval. A term that is `in_logs` has
    an elasticity, and any other the percentage by which a rise of 1 changes the outcome.
    """
    has_log_link = estimate.link.shift is not None and not estimate.parameters.immediate
    if estimate.panel.transform not in ("log", "log1p") and not has_log_link:
        return table
    with np.errstate(over="ignore"):
        quotes = np.where(in_logs[:, None], effects, 100 * np.expm1(effects))
    named = dict(zip(("quoted", "quoted_lower", "quoted_upper"), quotes.T, strict=True))
    return table.assign(measure=np.where(in_logs, "elasticity", "percent"), **named)


def _relation_effects(
    draws: np.ndarray, panel: Panel, columns: np.ndarray, groups: pd.Index, level: float
) -> pd.DataFrame:
    """Long-run effects given that a group is cointegrated. Draws are NaN where it is not.

    The column ``relation`` is the probability of cointegration. Below a half, effects are NaN.
    """
    has_one, parts = ~np.isnan(draws[..., 0]), []
    is_likely = (chances := has_one.mean(0)) >= 0.5
    for at in range(len(groups)):
        own = draws[has_one[:, at], at] if is_likely[at] else np.zeros((2, draws.shape[2]))
        part = long_run_effects(own[:, None], panel, columns, groups[[at]], level)
        if not is_likely[at]:
            part[part.columns[2:]] = np.nan
        parts.append(part.assign(relation=chances[at]))
    table = pd.concat(parts, ignore_index=True)
    is_slow = is_likely & [part["mean"].isna().all() for part in parts]
    table.attrs["notes"] = [
        f"Group {listing(groups[is_slow])} may adjust very slowly, so the long-run effects have no "
        "mean or sd. Quote the median and the interval."
    ] * bool(is_slow.any())
    return table


# Average marginal effects

_DRAWS, _STEP = 400, 1e-4

RowEffects = Callable[[FittedModel, FittedRows, np.ndarray], np.ndarray]
"""A function from rows' (terms, n, S) latent coefficients to their effects on the outcome."""


def overall(estimate: FittedModel, level: float) -> pd.DataFrame:
    """See `Fit.average_effects`."""
    _check_effects(estimate)
    terms = pd.Index(estimate.parameters.coefficients, name="term")
    slopes = tables.all_draws(estimate)[terms].to_numpy()
    # With controls, a slope is the mean of the population's, and not only of the fitted units'.
    is_slope = estimate.model.controls and estimate.link.is_identity
    is_slope |= estimate.parameters.immediate
    effects = slopes if is_slope else _mean_over_rows(estimate, _immediate_effects)
    table = pd.DataFrame(describe(effects, level), terms)
    columns = estimate.selection.columns
    in_logs = [True] * (len(terms) - len(columns))
    in_logs += [is_logarithm(estimate.panel, at) for at in columns]
    on_logs = table if estimate.link.is_identity else pd.DataFrame(describe(slopes, level))
    return _with_quotes(estimate, table, on_logs[["mean", "lower", "upper"]], np.array(in_logs))


def _mean_over_rows(estimate: FittedModel, row_effects: RowEffects) -> np.ndarray:
    """(S, terms) Draws of the effects, averaged over all fitted rows."""
    totals, n_rows = 0, 0
    for _, counts, effects in _by_unit(estimate, row_effects):
        totals, n_rows = totals + counts @ effects, n_rows + counts.sum()
    return np.divide(totals, n_rows)


def by_unit(estimate: FittedModel, level: float) -> pd.DataFrame:
    """See `Fit.coefficients`."""
    terms, parts = estimate.parameters.coefficients, []
    for units, _, effects in _by_unit(estimate, _immediate_effects):
        index = tables.unit_term_index(estimate, units, terms)
        parts.append(pd.DataFrame(describe(effects, level), index))
    return pd.concat(parts)


def _by_unit(
    estimate: FittedModel, row_effects: RowEffects
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield batches of units: their positions, numbers of rows, and (S, n, terms) mean effects."""
    _check_effects(estimate)
    states = estimate.posterior.draws.spaced(_DRAWS)
    for rows in fitted_rows(estimate, states):
        units, starts, counts = np.unique(rows.units, return_index=True, return_counts=True)
        slopes = estimate.family.unit_coefficients(
            estimate.posterior, states, estimate.positions[units]
        )[..., 1:]
        if not (estimate.link.is_identity or estimate.parameters.immediate):
            effects = row_effects(estimate, rows, slopes.transpose(2, 1, 0).repeat(counts, 1))
            slopes = (np.add.reduceat(effects, starts, 1) / counts[:, None]).transpose(2, 1, 0)
        yield units, counts, slopes


def _check_effects(estimate: FittedModel) -> None:
    _, _, is_collinear, n_lags, _, is_immediate, *_ = estimate.parameters
    if is_collinear or (n_lags is None and not is_immediate):
        raise InputError(
            "In this model each unit's past acts through more than its lags, so a term has no "
            "effect of its own. Use a model such as 'two-way', or such a member of a pool."
        )
    if estimate.label_chains and "group" in (estimate.model.ar, estimate.model.slopes):
        raise InputError(
            "A unit that switches has other coefficients in other periods. See each group's in "
            "group_summary(), or their means over the rows in summary()."
        )
    if not estimate.parameters.coefficients:
        raise InputError("The model has no lag and no regressor, and so no effects. Add one.")


def _immediate_effects(estimate: FittedModel, rows: FittedRows, slopes: np.ndarray) -> np.ndarray:
    """(terms, n, S) The effects on each row's expected outcome in the same period."""
    link = estimate.link
    loc, scale = np.asarray(rows.distribution.loc), np.asarray(rows.distribution.scale)
    terms = _term_values(estimate, rows)
    effects = _marginal_effects(
        lambda shift: component_moments(link, loc + shift, scale)[0], scale, terms, slopes
    )
    for at, (own, _) in enumerate(terms[: estimate.model.lags]):
        effects[at] *= np.exp(link.log_slope(own))
    return effects


def _term_values(estimate: FittedModel, rows: FittedRows) -> list[tuple[np.ndarray, bool]]:
    """Each lag's and regressor's (n, 1) values in the rows, and whether it is a 0/1 dummy."""
    panel, model = estimate.panel, estimate.model
    periods = np.searchsorted(panel.steps, rows.steps)
    lags = (panel.y[rows.units, periods - lag, None] for lag in range(1, model.lags + 1))
    columns = (panel.x[..., column] for column in estimate.selection.columns)
    return [(own, estimate.link.is_binary) for own in lags] + [
        (values[rows.units, periods, None], bool(np.isin(values[~np.isnan(values)], (0, 1)).all()))
        for values in columns
    ]


def _marginal_effects(
    mean: Callable[[Any], np.ndarray],
    scale: np.ndarray | float,
    terms: list[tuple[np.ndarray, bool]],
    slopes: np.ndarray,
) -> np.ndarray:
    """(terms, n, S) The derivative of `mean` by central differences, or a dummy's step from 0 to 1.

    `mean` takes a shift of the latent outcome, whose errors have this `scale`.
    """
    gain = (mean(_STEP * scale) - mean(-_STEP * scale)) / (2 * _STEP * scale)
    return np.array(
        [
            mean(slope * (1 - own)) - mean(-slope * own) if is_dummy else gain * slope
            for (own, is_dummy), slope in zip(terms, slopes, strict=True)
        ]
    )


def _stationary_effects(estimate: FittedModel, rows: FittedRows, slopes: np.ndarray) -> np.ndarray:
    """(p, n, S) Each regressor's effect on the stationary probability of a 1, at a row's values."""
    if (n_lags := estimate.model.lags) > _MOST_BINARY_LAGS:
        raise InputError(
            f"A probit's long-run effects are found for up to {_MOST_BINARY_LAGS} lags, not "
            f"{n_lags}. Use fewer, or compare far forecasts under two scenarios."
        )
    slopes = slopes + _delayed(estimate, estimate.parameters.coefficients, _DRAWS).T[:, None]
    rho, terms = slopes[:n_lags], _term_values(estimate, rows)
    index = rows.distribution.loc - sum(
        one * own for one, (own, _) in zip(rho, terms, strict=False)
    )

    def chances(shift: np.ndarray) -> np.ndarray:
        draws = zip((index + shift).T, rho.T, strict=True)
        return np.stack([*itertools.starmap(stationary_probability, draws)], 1)

    return _marginal_effects(chances, 1.0, terms[n_lags:], slopes[n_lags:])


def stationary_probability(index: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """(n,) The stationary probability of a 1 in dynamic probits with (n, L) lag coefficients.

    `index` is the rest of the linear predictor. The last L outcomes, read as the bits of an
    integer, form a Markov chain, whose stationary distribution solves a linear system.
    """
    from scipy.special import ndtr

    states = np.arange(size := 2 ** rho.shape[1])
    ones = ndtr(index[:, None] + rho @ (states >> np.arange(rho.shape[1])[:, None] & 1))
    after_0, after_1 = (states[:, None] == (2 * states + bit) % size for bit in (0, 1))
    transition = after_0 * (1 - ones[:, None]) + after_1 * ones[:, None]
    shares = np.linalg.solve(np.eye(size) + 1 - transition, np.ones((len(index), size, 1)))
    return (shares[..., 0] * ones).sum(1)
