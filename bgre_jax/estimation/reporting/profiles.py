"""What tells a fit's groups apart."""

import functools
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.estimation.cautions.seasons import season_of
from bgre_jax.estimation.reporting import contrasts
from bgre_jax.estimation.reporting.fitted import Fitted, groups_of
from bgre_jax.forecasting.checks import column_names
from bgre_jax.panel import Panel
from bgre_jax.reports.content import outcome, periods, wording
from bgre_jax.reports.content.columns import disclosed_panel
from bgre_jax.reports.content.groups import Groups, Profiles, Trait

_RISK = 0.05
"""The probability that chance alone makes any difference clear, among all groups and columns."""
_N_TYPICAL, _MOST_CODES, _MOST_COEFFICIENTS = 3, 12, 4
_NOT_DYNAMICS = ["size", "effect", "sigma", "effect_at_means"]


def profiles_of(
    fit: Fitted,
    columns: Any = None,
    summary: pd.DataFrame | None = None,
    among: Collection[str] | None = None,
) -> Profiles:
    """The traits of the outcome, and of these `columns` or else of those that clearly differ.

    `summary` is `Fit.group_summary`, for a caller that has it already. Profiles that will leave
    the process look for clear differences only `among` the named columns.
    """
    found = groups_of(fit)
    panel, names = found.panel, column_names(columns, "columns")
    if columns is None:
        names = _candidates(panel if among is None else disclosed_panel(panel, among))
    values = {name: _by_unit(panel, name).iloc[found.units] for name in names}
    habits = _habits(panel, found.units)
    risk = _RISK / ((len(values) + habits.shape[1]) * max((found.sizes > 1).sum(), 1))
    own = [_habit(panel, name, one, found.groups, risk) for name, one in habits.items()]
    others = [_column(name, one, found.groups, risk) for name, one in values.items()]
    if columns is None:
        others = [one for one in others if one.is_clear.any()]
        others.sort(key=lambda one: -(found.sizes * abs(one.standing))[one.is_clear].sum())
    dynamics = _dynamics(fit.group_summary() if summary is None else summary, panel, own)
    return Profiles(found, _typical(found, habits), dynamics, own, others)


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
    """The columns that the panel holds, but for the outcome and a unit's one id."""
    ids = panel.unit_names if len(panel.unit_names) > 1 else ()
    names = dict.fromkeys([*ids, *panel.labels, *panel.records.columns])
    unwanted = {panel.design.formula.columns[0], *panel.records.calendar_terms}
    return [name for name in names if name not in unwanted]


def _by_unit(panel: Panel, name: str) -> pd.Series:
    """Each unit's value: of a number that changes, its mean, and of a category, its latest."""
    latest, n_changed = panel.latest(name)
    if n_changed and latest.dtype.kind == "f":
        return pd.Series(outcome.row_means(panel.records.grid(name, panel.steps)[0]))
    return latest


def _column(name: str, values: pd.Series, groups: np.ndarray, risk: float) -> Trait:
    """A few whole numbers are taken to be codes, as regions often are."""
    if values.dtype.kind in "iuf":
        numbers = values.to_numpy(float, na_value=np.nan)
        distinct = np.unique(numbers[~np.isnan(numbers)])
        if len(distinct) > _MOST_CODES or (distinct % 1 != 0).any() or (abs(distinct) > 1e15).any():
            return contrasts.of_numbers(name, numbers, groups, risk, subject=name)
        values = values.astype("Int64")
    return contrasts.of_categories(name, values, groups, risk)


def _habits(panel: Panel, units: np.ndarray) -> pd.DataFrame:
    """Each unit's mean outcome, its slope in time, and the sd of its like-for-like changes."""
    y = outcome.undone(panel, panel.y[units])
    level, time = outcome.row_means(y), np.where(np.isnan(y), np.nan, panel.steps)
    time -= outcome.row_means(time)[:, None]
    changes = panel.changes(season_of(panel), y)
    with np.errstate(invalid="ignore", divide="ignore"):
        trend = np.nansum(time * (y - level[:, None]), 1) / np.nansum(time**2, 1)
        volatility = pd.DataFrame(changes).std(axis=1).to_numpy(float)
        if not outcome.is_amount(panel):
            return pd.DataFrame({"level": level, "trend": trend, "volatility": volatility})
        shares = {"trend_pct": 100 * trend / level, "volatility_pct": 100 * volatility / level}
    return pd.DataFrame({"level": level} | shares)


def _habit(panel: Panel, name: str, values: pd.Series, groups: np.ndarray, risk: float) -> Trait:
    subject, write = name.removesuffix("_pct"), None
    is_trend = subject == "trend"
    if name != subject:

        def write(value: float) -> str:
            return wording.percent(value / 100, signed=is_trend)

    elif is_trend:
        write = functools.partial(wording.amount, signed=True)
    subject = outcome.name(panel) if name == "level" else subject
    return contrasts.of_numbers(name, values.to_numpy(), groups, risk, subject=subject, write=write)


def _typical(found: Groups, habits: pd.DataFrame) -> list[np.ndarray]:
    """Of each group's surer half, the members whose habits rank nearest to its middle."""
    ranks, sureness = habits.rank(pct=True), pd.Series(found.probability)
    distance = (ranks - ranks.groupby(found.groups).transform("median")).abs().fillna(1).sum(axis=1)
    is_unsure = sureness < sureness.groupby(found.groups).transform("median") - 0.02
    order = np.lexsort([distance, is_unsure, found.groups])
    return [members[:_N_TYPICAL] for members in np.split(order, found.sizes.cumsum()[:-1])]


def _dynamics(summary: pd.DataFrame, panel: Panel, habits: list[Trait]) -> list[str]:
    """The family's own words if it has any. Otherwise the habits, and each group's coefficients."""
    if "dynamics" in summary:
        return summary["dynamics"].tolist()
    coefficients = summary.drop(columns=_NOT_DYNAMICS, errors="ignore").select_dtypes("number")
    (level, trend, volatility), step, sentences = habits, periods.noun(panel), []
    for at, (_, own) in enumerate(coefficients.iloc[:, :_MOST_COEFFICIENTS].iterrows()):
        parts = [f"level of {level.cells[at]}"]
        parts += [f"trend of {trend.cells[at]} per {step}"] * bool(trend.cells[at])
        parts += [f"volatility of {volatility.cells[at]}"] * bool(volatility.cells[at])
        parts += [f"{name} {wording.amount(value)}" for name, value in own.items()]
        sentences.append("; ".join(parts))
    return sentences
