"""What a lasting rise of 1 in a regressor does to the outcome in the end.

It is the sum of the coefficients of the regressor's lags, over 1 less the sum of the outcome's.
"""

import ast

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.forecasting.checks import probability
from bgre_jax.panel import Panel
from bgre_jax.panel.formula.expressions import call_parts, show
from bgre_jax.panel.messages import listing

_CLEAR_OF_ONE = 5
"""A ratio's mean and sd are stable if its denominator is this many of its sds above 0."""


def long_run_effects(
    draws: np.ndarray, panel: Panel, columns: np.ndarray, groups: pd.Index | None, level: float
) -> pd.DataFrame:
    """See `Fit.long_run`. A caveat is in the table's ``attrs["notes"]``.

    Parameters
    ----------
    draws : (S, G, lags + p)
        Each group's coefficients of the outcome's lags, and of the panel's `columns`.
    groups
        Their names; or None, if all units share the coefficients and G is 1.
    """
    tail = (1 - probability("level", level)) / 2
    terms = _lags_of_each_term(panel, columns)
    rho, slopes = np.split(draws, [draws.shape[2] - len(columns)], axis=2)
    sums = np.stack([slopes[..., at].sum(2) for at in terms.values()], axis=2)
    gap, settles = 1 - rho.sum(2), is_stationary(rho)
    has_moments = settles.all(0) & (gap.mean(0) >= _CLEAR_OF_ONE * gap.std(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        # Where the outcome does not settle, the effect grows without bound.
        effects = sums / np.where(settles, gap, 0.0)[..., None]
        probs = [tail, 1 - tail, 0.5]
        between = np.quantile(effects, probs, axis=0)
        nearest = np.quantile(effects, probs, axis=0, method="nearest")
    lower, upper, median = np.where(np.isfinite(between), between, nearest)
    tame = np.where(has_moments[:, None], effects, np.nan)
    found = {"mean": tame.mean(0), "sd": tame.std(0, ddof=min(len(tame) - 1, 1))}
    found |= {"lower": lower, "upper": upper, "median": median}
    table = pd.DataFrame({name: values.ravel() for name, values in found.items()})
    table.insert(0, "term", [*terms] * len(has_moments))
    if groups is not None:
        table.insert(0, "group", groups.repeat(len(terms)))
    table.attrs["notes"] = _caveat(has_moments, settles, groups)
    return table


def relation_effects(
    draws: np.ndarray, panel: Panel, columns: np.ndarray, groups: pd.Index, level: float
) -> pd.DataFrame:
    """The same, given that a group has a relation, for draws that are NaN where it has none.

    The column ``relation`` has the probability of that. Below a half, no effect is stated.
    """
    has_one, parts = ~np.isnan(draws[..., 0]), []
    is_claimed = (chances := has_one.mean(0)) >= 0.5
    for at in range(len(groups)):
        own = draws[has_one[:, at], at] if is_claimed[at] else np.zeros((2, draws.shape[2]))
        part = long_run_effects(own[:, None], panel, columns, groups[[at]], level)
        if not is_claimed[at]:
            part[part.columns[2:]] = np.nan
        parts.append(part.assign(relation=chances[at]))
    table = pd.concat(parts, ignore_index=True)
    is_slow = is_claimed & [part["mean"].isna().all() for part in parts]
    table.attrs["notes"] = [
        f"Group {listing(groups[is_slow])} may adjust very slowly, so the long-run effects have no "
        "mean or sd. Quote the median and the interval."
    ] * bool(is_slow.any())
    return table


def is_stationary(rho: np.ndarray) -> np.ndarray:
    """Whether an autoregression settles, for coefficients along the last axis.

    It does if every partial autocorrelation is within (-1, 1). Levinson's recursion, run
    backwards, gives them.
    """
    settles = np.ones(rho.shape[:-1], bool)
    while rho.shape[-1]:
        settles &= np.abs(rho[..., -1]) < 1
        last, rest = np.where(settles, rho[..., -1], 0.0)[..., None], rho[..., :-1]
        rho = (rest + last * rest[..., ::-1]) / (1 - last**2)
    return settles


def _caveat(has_moments: np.ndarray, settles: np.ndarray, groups: pd.Index | None) -> list[str]:
    if has_moments.all():
        return []
    where = "" if groups is None else f" in group {listing(groups[~has_moments])}"
    note = (
        f"rho is too near 1, or above it{where}, so the long-run effects have no mean or sd. "
        "Quote the median and the interval."
    )
    if share := float(1 - settles.mean(0).min()):
        most = "" if groups is None else "up to "
        note += (
            f" In {most}{100 * share:.3g}% of the draws the outcome never settles, and the effect "
            "counts as infinite."
        )
    return [note]


def _lags_of_each_term(panel: Panel, columns: np.ndarray) -> dict[str, list[int]]:
    """The positions among `columns` of each term's lags. Several go by the term without a lag."""
    if not len(columns):
        raise InputError("The fit has no regressors, so it has no long-run effects. Add a term.")
    if own := panel.design.made_of_outcome(columns):
        raise InputError(
            f"The outcome's own past is in the formula ({listing(own)}), so long-run effects are "
            "not a ratio of coefficients. Remove it, and give the model more lags."
        )
    found: dict[str, list[int]] = {}
    for at, column in enumerate(columns):
        name, parts = panel.design.regressors[column]
        rest, pieces = name, []
        for factor in (panel.design.formula.factors[factor] for factor, _ in parts):
            before, _, rest = rest.partition(factor.name)
            tree = _without_lags(factor.tree)
            pieces += [before, tree.id if isinstance(tree, ast.Name) else show(tree)]
        found.setdefault("".join([*pieces, rest]), []).append(at)
    return {name if at[1:] else panel.terms[columns[at[0]]]: at for name, at in found.items()}


def _without_lags(tree: ast.expr) -> ast.expr:
    """``log(x)``, for ``lag(log(x))`` or ``log(lag(x, 2))``."""
    if not isinstance(tree, ast.Call):
        return tree
    name, argument, _ = call_parts(tree)
    inner = _without_lags(argument)
    return inner if name == "lag" else ast.Call(tree.func, [inner, *tree.args[1:]], tree.keywords)
