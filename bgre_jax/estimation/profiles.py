"""Profiles of the groups: how each differs from the other units, for `Fit.profiles` and reports.

Each group is compared with the rest in the outcome's level, trend and volatility, and in other
columns: by the Mann-Whitney test for a number and Fisher's exact test for a category, with a
Bonferroni correction. A difference is "clear" if it is both significant and large.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bgre_jax._runtime import robust
from bgre_jax.estimation import tables
from bgre_jax.estimation.estimate import FittedModel
from bgre_jax.estimation.notes import season_of
from bgre_jax.forecasting.base import column_names
from bgre_jax.panel import Panel
from bgre_jax.reports import content, wording
from bgre_jax.reports.content import Groups, Profiles, Trait, disclosed_panel


def groups_of(estimate: FittedModel) -> Groups:
    """The partition that `Fit.groups` lists."""
    (groups, probability, _), names = estimate.partition, tables.group_names(estimate)
    return Groups(estimate.panel, estimate.posterior.units, groups, probability, names)


_LEAST_CORRELATION, _LEAST_EXCESS = 0.3, 0.15
"""The least rank-biserial correlation, and the least difference of shares, worth reporting."""


def of_numbers(
    name: str,
    values: np.ndarray,
    groups: np.ndarray,
    alpha: float,
    *,
    subject: str,
    write: Callable[[float], str] | None = None,
) -> Trait:
    """Compare each group with the other units in a numeric column, by the Mann-Whitney test.

    `values` and `groups` have an entry for each unit, and `alpha` is the size of each group's test.
    The phrases call the column `subject`, and format its values with `write`.
    """
    every, known = range(groups.max() + 1), np.isfinite(values)
    own, groups = pd.Series(values[known]), groups[known]
    ranks, n = own.rank().to_numpy() - (len(own) + 1) / 2, len(own)
    sizes, excess = (np.bincount(groups, one, len(every)) for one in (None, ranks))
    with np.errstate(invalid="ignore", divide="ignore"):
        standing = 2 * excess / (sizes * (n - sizes))
        score = (abs(excess) - 0.5) / np.sqrt(sizes * (n - sizes) / (n * (n - 1)) * (ranks @ ranks))
    is_clear = (2 * special.ndtr(-score) < alpha) & (abs(standing) >= _LEAST_CORRELATION)
    medians = own.groupby(groups).median().reindex(every)
    write = write or _formatter(medians)
    phrases = [""] * len(every)
    for group in np.flatnonzero(is_clear):
        ours, theirs = medians[group], own[groups != group].median()
        phrases[group] = f"{'higher' if standing[group] > 0 else 'lower'} {subject}"
        if (ours - theirs) * standing[group] > 0 and write(ours) != write(theirs):
            phrases[group] += f" ({write(ours)} against {write(theirs)})"
    return Trait(name, medians, None, standing, is_clear, list(map(write, medians)), phrases)


def _formatter(medians: pd.Series) -> Callable[[float], str]:
    """A format of three digits, more if needed to tell groups apart, and fewer near 0."""
    width = medians.max() - medians.min()
    most = int(wording.decimals(medians.abs().median(), width)) + 1
    return lambda value: wording.amount(value, min(int(wording.decimals(value, width)), most))


def of_categories(name: str, values: pd.Series, groups: np.ndarray, alpha: float) -> Trait:
    """Find each group's most over-represented category, and apply Fisher's exact test."""
    every, (codes, levels) = range(groups.max() + 1), pd.factorize(values, sort=True)
    pairs = pd.DataFrame({"group": groups, "code": codes}).query("code >= 0")
    table = pairs.groupby(["group", "code"]).size().reset_index(name="both")
    table["members"] = table.groupby("group")["both"].transform("sum")
    table["holders"] = table.groupby("code")["both"].transform("sum")
    table["share"] = table["both"] / table["members"]
    table["rest"] = (table["holders"] - table["both"]) / (len(pairs) - table["members"])
    table["excess"] = table["share"] - table["rest"]
    table = table.sort_values(["excess", "share"], ascending=False, kind="stable")
    best = table.drop_duplicates("group").set_index("group").reindex(every)
    p_value = _hypergeometric_tail(len(pairs), *best[["both", "members", "holders"]].to_numpy().T)
    is_clear = (p_value * len(levels) < alpha) & (best["excess"].to_numpy() >= _LEAST_EXCESS)
    chosen = pd.Series(levels).reindex(best["code"]).set_axis(every)
    rows = [*zip(wording.names(chosen.to_frame()), best["share"], best["rest"], strict=True)]
    cells = [f"{value} ({share:.0%})" * (share > 0) for value, share, _ in rows]
    phrases = [
        f"{name} is {value} for {share:.0%} (against {rest:.0%})" for value, share, rest in rows
    ]
    shares, standing = best[["share", "excess"]].to_numpy().T
    return Trait(name, chosen, shares, standing, is_clear, cells, phrases)


def _hypergeometric_tail(
    n: int, both: np.ndarray, members: np.ndarray, holders: np.ndarray
) -> np.ndarray:
    """A tight upper bound on P(overlap >= `both`), from a geometric series over the tail."""

    def log_choose(total: np.ndarray | int, chosen: np.ndarray) -> np.ndarray:
        return -np.log1p(total) - special.betaln(chosen + 1, total - chosen + 1)

    log_first = log_choose(holders, both) + log_choose(n - holders, members - both)
    ratio = (holders - both) * (members - both) / ((both + 1) * (n - holders - members + both + 1))
    return np.exp(log_first - log_choose(n, members)) / np.where(ratio < 1, 1 - ratio, np.nan)


_FAMILYWISE_ERROR = 0.05
"""The probability of any false finding, over all groups and columns."""
_N_TYPICAL, _MOST_CODES, _MOST_COEFFICIENTS = 3, 12, 4
_NOT_DYNAMICS = ["size", "effect", "sigma", "effect_at_means"]


def profiles_of(
    estimate: FittedModel,
    columns: Any = None,
    summary: pd.DataFrame | None = None,
    among: Collection[str] | None = None,
) -> Profiles:
    """Compare the groups in the outcome and in `columns`, by default those that clearly differ.

    `summary` is `Fit.group_summary`, if the caller has it already. For profiles that will be
    exported, `among` limits the default to the columns that may be disclosed.
    """
    found = groups_of(estimate)
    panel, names = found.panel, column_names(columns, "columns")
    if columns is None:
        names = _candidates(panel if among is None else disclosed_panel(panel, among))
    values = {name: _by_unit(panel, name).iloc[found.units] for name in names}
    features = _outcome_features(panel, found.units)
    n_tests = (len(values) + features.shape[1]) * max((found.sizes > 1).sum(), 1)
    alpha = _FAMILYWISE_ERROR / n_tests
    own = [_feature_trait(panel, name, one, found.groups, alpha) for name, one in features.items()]
    others = [_column_trait(name, one, found.groups, alpha) for name, one in values.items()]
    if columns is None:
        others = [one for one in others if one.is_clear.any()]
        others.sort(key=lambda one: -(found.sizes * abs(one.standing))[one.is_clear].sum())
    summary = tables.group_summary(estimate) if summary is None else summary
    return Profiles(found, _typical(found, features), _dynamics(summary, panel, own), own, others)


def as_table(profiles: Profiles) -> pd.DataFrame:
    """See `Fit.profiles`."""
    found = profiles.groups
    units = np.array(wording.names(found.panel.units[found.units]), object)
    table: dict[str, Any] = {
        "group": found.names,
        "size": found.sizes,
        "typical": ["; ".join(units[members]) for members in profiles.typical],
        "dynamics": profiles.dynamics,
        "differs": ["; ".join(profiles.differences(at)) for at in range(len(found.names))],
    }
    for trait in (*profiles.outcome, *profiles.columns):
        name = trait.name
        while name in table or f"{name}_share" in table:
            name += " (data)"
        table[name] = trait.values.array
        if trait.shares is not None:
            table[f"{name}_share"] = trait.shares
    return pd.DataFrame(table)


def _candidates(panel: Panel) -> list[str]:
    """The panel's columns, except the outcome, calendar terms and a single id column."""
    ids = panel.unit_names if len(panel.unit_names) > 1 else ()
    names = dict.fromkeys([*ids, *panel.labels, *panel.records.columns])
    unwanted = {panel.design.formula.columns[0], *panel.records.calendar_terms}
    return [name for name in names if name not in unwanted]


def _by_unit(panel: Panel, name: str) -> pd.Series:
    """A column's value for each unit: the mean of a varying number, or else the latest value."""
    latest, n_changed = panel.latest(name)
    if n_changed and latest.dtype.kind == "f":
        return pd.Series(robust.mean(panel.records.grid(name, panel.steps)[0], 1))
    return latest


def _column_trait(name: str, values: pd.Series, groups: np.ndarray, alpha: float) -> Trait:
    """Compare the groups in a column. A few distinct integers count as codes of categories."""
    if values.dtype.kind in "iuf":
        numbers = values.to_numpy(float, na_value=np.nan)
        distinct = np.unique(numbers[~np.isnan(numbers)])
        if len(distinct) > _MOST_CODES or (distinct % 1 != 0).any() or (abs(distinct) > 1e15).any():
            return of_numbers(name, numbers, groups, alpha, subject=name)
        values = values.astype("Int64")
    return of_categories(name, values, groups, alpha)


def _outcome_features(panel: Panel, units: np.ndarray) -> pd.DataFrame:
    """Each unit's mean outcome, its linear trend, and the sd of its (seasonal) differences."""
    y = content.undone(panel, panel.y[units])
    level, time = robust.mean(y, 1), np.where(np.isnan(y), np.nan, panel.steps)
    time -= robust.mean(time, 1)[:, None]
    changes = panel.changes(season_of(panel), y)
    with np.errstate(invalid="ignore", divide="ignore"):
        trend = np.nansum(time * (y - level[:, None]), 1) / np.nansum(time**2, 1)
        volatility = pd.DataFrame(changes).std(axis=1).to_numpy(float)
        if not content.is_amount(panel):
            return pd.DataFrame({"level": level, "trend": trend, "volatility": volatility})
        shares = {"trend_pct": 100 * trend / level, "volatility_pct": 100 * volatility / level}
    return pd.DataFrame({"level": level} | shares)


def _feature_trait(
    panel: Panel, name: str, values: pd.Series, groups: np.ndarray, alpha: float
) -> Trait:
    subject, write = name.removesuffix("_pct"), None
    is_trend = subject == "trend"
    if name != subject:

        def write(value: float) -> str:
            return wording.percent(value / 100, signed=is_trend)

    elif is_trend:
        write = functools.partial(wording.amount, signed=True)
    subject = content.name(panel) if name == "level" else subject
    return of_numbers(name, values.to_numpy(), groups, alpha, subject=subject, write=write)


def _typical(found: Groups, features: pd.DataFrame) -> list[np.ndarray]:
    """Each group's members nearest to its median ranks, preferring its more certain half."""
    ranks, certainty = features.rank(pct=True), pd.Series(found.probability)
    distance = (ranks - ranks.groupby(found.groups).transform("median")).abs().fillna(1).sum(axis=1)
    is_unsure = certainty < certainty.groupby(found.groups).transform("median") - 0.02
    order = np.lexsort([distance, is_unsure, found.groups])
    return [members[:_N_TYPICAL] for members in np.split(order, found.sizes.cumsum()[:-1])]


def _dynamics(summary: pd.DataFrame, panel: Panel, features: list[Trait]) -> list[str]:
    """Each group's dynamics in words: its family's, or else its features and coefficients."""
    if "dynamics" in summary:
        return summary["dynamics"].tolist()
    coefficients = summary.drop(columns=_NOT_DYNAMICS, errors="ignore").select_dtypes("number")
    (level, trend, volatility), step, sentences = features, wording.noun(panel), []
    for at, (_, own) in enumerate(coefficients.iloc[:, :_MOST_COEFFICIENTS].iterrows()):
        parts = [f"level of {level.cells[at]}"]
        parts += [f"trend of {trend.cells[at]} per {step}"] * bool(trend.cells[at])
        parts += [f"volatility of {volatility.cells[at]}"] * bool(volatility.cells[at])
        parts += [f"{name} {wording.amount(value)}" for name, value in own.items()]
        sentences.append("; ".join(parts))
    return sentences
