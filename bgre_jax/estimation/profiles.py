"""What tells a fit's groups apart."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from bgre_jax.estimation.convergence import Judgement, shortfalls
from bgre_jax.estimation.estimate import FittedModel
from bgre_jax.estimation.notes import season_of
from bgre_jax.estimation.tables import fitted_rows
from bgre_jax.forecasting.base import column_names
from bgre_jax.forecasting.forecast import Forecast
from bgre_jax.forecasting.mixture import components
from bgre_jax.forecasting.mixture.limited import latent_errors
from bgre_jax.models.catalogue import Pool
from bgre_jax.models.options import Model
from bgre_jax.panel import Panel
from bgre_jax.reports import content, wording
from bgre_jax.reports.content import Groups, Profiles, Replicates, Trait, disclosed_panel

# --------------------------------------------------------------------------------------------------
# What the profiles, plots and report read of a fit.


_MOST_QUANTITIES, _CHECKED_DRAWS = 5, 100


class Fitted(Protocol):
    """The public side of `Fit`, which imports this package."""

    @property
    def estimate(self) -> FittedModel: ...
    @property
    def estimates(self) -> Mapping[str, FittedModel]: ...
    @property
    def model(self) -> Model | Pool: ...
    @property
    def members(self) -> Mapping[str, "Fitted"]: ...
    @property
    def weights(self) -> pd.Series: ...
    @property
    def notes(self) -> tuple[str, ...]: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...
    @property
    def judgements(self) -> Mapping[str, Judgement]: ...
    def summary(self) -> pd.DataFrame: ...
    def groups(self) -> pd.DataFrame: ...
    def group_summary(self) -> pd.DataFrame: ...
    def effects(self) -> pd.DataFrame: ...
    def forecast(self) -> Forecast: ...


def groups_of(fit: Fitted) -> Groups:
    """The partition that `Fit.groups` lists."""
    panel, found, table = fit.estimate.panel, fit.estimate.partition, fit.groups()
    units = panel.units.get_indexer(table.set_index(list(panel.unit_names)).index)
    names = pd.Index(table["group"].iloc[np.unique(found.groups, return_index=True)[1]])
    return Groups(panel, units, found.groups, found.probability, names)


def main_chains(estimate: FittedModel) -> tuple[dict[str, np.ndarray], list[str]]:
    """The draws of the main quantities, any that fall short first, and the names of those."""
    draws, coefficients, *_ = parameters = estimate.parameters
    missed = [one.name for one in shortfalls(parameters)]
    counts = ["n_groups"] if np.ptp(draws["n_groups"]) else []
    names = dict.fromkeys([*missed, *coefficients[:1], "sigma", *counts, *coefficients[1:]])
    chosen = [(name, draws[name]) for name in names if name in draws][:_MOST_QUANTITIES]
    return dict(chosen), missed


def replicates(estimate: FittedModel, most_rows: int) -> Replicates:
    """Replicate the fitted rows: of all units, or in a large panel of a random few."""
    posterior, rng, parts = estimate.posterior, np.random.default_rng(estimate.seed), []
    chosen = rng.permutation(posterior.units)[: max(most_rows // len(posterior.design.steps), 1)]
    for rows in fitted_rows(estimate, posterior.draws.spaced(_CHECKED_DRAWS)):
        kept = np.isin(rows.units, chosen)
        location, scale, observed = (
            rows.distribution.loc[kept],
            rows.distribution.scale[kept],
            rows.observed[kept],
        )
        fresh = components.draw(rng, location.shape, *rows.distribution.error_shape)
        errors = (observed[:, None] - location) / scale
        replicas = location + scale * fresh
        if (link := rows.distribution.link) is not None:
            errors = latent_errors(rng, link, observed[:, None], location, scale)
            replicas = link.observe(replicas)
        mean = components.moments(*rows.distribution.error_shape)[0]
        keys = rows.units[kept], rows.steps[kept]
        parts.append((*keys, observed, replicas, errors - mean, fresh - mean))
    return Replicates(*map(np.concatenate, zip(*parts, strict=True)))


def has_remedies(model: Model) -> bool:
    """Whether the options that the predictive check names are this model's."""
    return model.takes("errors") and model.outcome == "continuous"


# --------------------------------------------------------------------------------------------------
# What tells a fit's groups apart.


# --------------------------------------------------------------------------------------------------
# Each group against all other units, in one number or one category of the units.


_LEAST_STANDING, _LEAST_EXCESS = 0.3, 0.15
"""The least that is worth telling: in `Trait.standing`, of a number and of a category."""


def of_numbers(
    name: str,
    values: np.ndarray,
    groups: np.ndarray,
    risk: float,
    *,
    subject: str,
    write: Callable[[float], str] | None = None,
) -> Trait:
    """Compare ranks, by Mann and Whitney's test.

    Parameters
    ----------
    name
    values, groups : (n,)
        Each unit's number or NaN, and its group.
    risk
        The probability with which chance alone may make one group's difference clear.
    subject, write
        What the phrases call the number, and how they write it.
    """
    every, known = range(groups.max() + 1), np.isfinite(values)
    own, groups = pd.Series(values[known]), groups[known]
    ranks, n = own.rank().to_numpy() - (len(own) + 1) / 2, len(own)
    sizes, excess = (np.bincount(groups, one, len(every)) for one in (None, ranks))
    with np.errstate(invalid="ignore", divide="ignore"):
        standing = 2 * excess / (sizes * (n - sizes))
        score = (abs(excess) - 0.5) / np.sqrt(sizes * (n - sizes) / (n * (n - 1)) * (ranks @ ranks))
    is_clear = (2 * special.ndtr(-score) < risk) & (abs(standing) >= _LEAST_STANDING)
    medians = own.groupby(groups).median().reindex(every)
    write = write or _writer(medians)
    phrases = [""] * len(every)
    for group in np.flatnonzero(is_clear):
        ours, theirs = medians[group], own[groups != group].median()
        phrases[group] = f"{'higher' if standing[group] > 0 else 'lower'} {subject}"
        if (ours - theirs) * standing[group] > 0 and write(ours) != write(theirs):
            phrases[group] += f" ({write(ours)} against {write(theirs)})"
    return Trait(name, medians, None, standing, is_clear, list(map(write, medians)), phrases)


def _writer(medians: pd.Series) -> Callable[[float], str]:
    """Three digits, or as many as tell the groups apart; but fewer for a value near 0."""
    width = medians.max() - medians.min()
    most = int(wording.decimals(medians.abs().median(), width)) + 1
    return lambda value: wording.amount(value, min(int(wording.decimals(value, width)), most))


def of_categories(name: str, values: pd.Series, groups: np.ndarray, risk: float) -> Trait:
    """Find the value of which each group has the greatest excess, and apply Fisher's test."""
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
    chance = _hypergeometric_tail(len(pairs), *best[["both", "members", "holders"]].to_numpy().T)
    is_clear = (chance * len(levels) < risk) & (best["excess"].to_numpy() >= _LEAST_EXCESS)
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
    """A close upper bound on the chance of at least `both`, whose terms fall geometrically."""

    def log_choose(total: np.ndarray | int, chosen: np.ndarray) -> np.ndarray:
        return -np.log1p(total) - special.betaln(chosen + 1, total - chosen + 1)

    log_first = log_choose(holders, both) + log_choose(n - holders, members - both)
    ratio = (holders - both) * (members - both) / ((both + 1) * (n - holders - members + both + 1))
    return np.exp(log_first - log_choose(n, members)) / np.where(ratio < 1, 1 - ratio, np.nan)


# --------------------------------------------------------------------------------------------------
# What tells a fit's groups apart.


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
        return pd.Series(content.row_means(panel.records.grid(name, panel.steps)[0]))
    return latest


def _column(name: str, values: pd.Series, groups: np.ndarray, risk: float) -> Trait:
    """A few whole numbers are taken to be codes, as regions often are."""
    if values.dtype.kind in "iuf":
        numbers = values.to_numpy(float, na_value=np.nan)
        distinct = np.unique(numbers[~np.isnan(numbers)])
        if len(distinct) > _MOST_CODES or (distinct % 1 != 0).any() or (abs(distinct) > 1e15).any():
            return of_numbers(name, numbers, groups, risk, subject=name)
        values = values.astype("Int64")
    return of_categories(name, values, groups, risk)


def _habits(panel: Panel, units: np.ndarray) -> pd.DataFrame:
    """Each unit's mean outcome, its slope in time, and the sd of its like-for-like changes."""
    y = content.undone(panel, panel.y[units])
    level, time = content.row_means(y), np.where(np.isnan(y), np.nan, panel.steps)
    time -= content.row_means(time)[:, None]
    changes = panel.changes(season_of(panel), y)
    with np.errstate(invalid="ignore", divide="ignore"):
        trend = np.nansum(time * (y - level[:, None]), 1) / np.nansum(time**2, 1)
        volatility = pd.DataFrame(changes).std(axis=1).to_numpy(float)
        if not content.is_amount(panel):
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
    subject = content.name(panel) if name == "level" else subject
    return of_numbers(name, values.to_numpy(), groups, risk, subject=subject, write=write)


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
    (level, trend, volatility), step, sentences = habits, wording.noun(panel), []
    for at, (_, own) in enumerate(coefficients.iloc[:, :_MOST_COEFFICIENTS].iterrows()):
        parts = [f"level of {level.cells[at]}"]
        parts += [f"trend of {trend.cells[at]} per {step}"] * bool(trend.cells[at])
        parts += [f"volatility of {volatility.cells[at]}"] * bool(volatility.cells[at])
        parts += [f"{name} {wording.amount(value)}" for name, value in own.items()]
        sentences.append("; ".join(parts))
    return sentences
