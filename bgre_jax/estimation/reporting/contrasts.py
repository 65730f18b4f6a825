"""Each group against all other units, in one number or one category of the units."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from bgre_jax.reports.content import wording
from bgre_jax.reports.content.groups import Trait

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
