"""Long-run multipliers from posterior draws, and the terms that they sum. It needs no JAX.

A long-run multiplier is the sum of the coefficients on a regressor's lags, divided by 1 minus the
sum of those on the outcome's lags.
"""

import ast

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.forecasting.base import probability
from bgre_jax.panel import Panel
from bgre_jax.panel.formula.parsing import call_parts, show
from bgre_jax.panel.messages import listing

_CLEAR_OF_ONE = 5
"""A ratio's mean and sd are stable if its denominator is this many of its sds above 0."""


def long_run_effects(
    draws: np.ndarray, panel: Panel, columns: np.ndarray, groups: pd.Index | None, level: float
) -> pd.DataFrame:
    """The table of `Fit.long_run`, from coefficients. Warnings are in its ``attrs["notes"]``.

    Parameters
    ----------
    draws : (S, G, lags + p)
        Each group's coefficients of the outcome's lags, and of the panel's `columns`.
    groups
        Their names; or None, if all units share the coefficients and G is 1.
    """
    tail = (1 - probability("level", level)) / 2
    terms = lags_of_each_term(panel, columns)
    rho, slopes = np.split(draws, [draws.shape[2] - len(columns)], axis=2)
    sums = np.stack([slopes[..., at].sum(2) for at in terms.values()], axis=2)
    gap, stationary = 1 - rho.sum(2), is_stationary(rho)
    has_moments = stationary.all(0) & (gap.mean(0) >= _CLEAR_OF_ONE * gap.std(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        # In a draw that is not stationary, the effect grows without bound.
        effects = sums / np.where(stationary, gap, 0.0)[..., None]
        probs = [tail, 1 - tail, 0.5]
        between = np.quantile(effects, probs, axis=0)
        nearest = np.quantile(effects, probs, axis=0, method="nearest")
    lower, upper, median = np.where(np.isfinite(between), between, nearest)
    finite = np.where(has_moments[:, None], effects, np.nan)
    found = {"mean": finite.mean(0), "sd": finite.std(0, ddof=min(len(finite) - 1, 1))}
    found |= {"lower": lower, "upper": upper, "median": median}
    table = pd.DataFrame({name: values.ravel() for name, values in found.items()})
    table.insert(0, "term", [*terms] * len(has_moments))
    if groups is not None:
        table.insert(0, "group", groups.repeat(len(terms)))
    table.attrs["notes"] = _moment_notes(has_moments, stationary, groups)
    return table


def is_stationary(rho: np.ndarray) -> np.ndarray:
    """Whether an autoregression with coefficients along the last axis is stationary.

    It is if every partial autocorrelation is within (-1, 1). The Levinson-Durbin recursion, run
    backwards, gives them.
    """
    stationary = np.ones(rho.shape[:-1], bool)
    while rho.shape[-1]:
        stationary &= np.abs(rho[..., -1]) < 1
        last, rest = np.where(stationary, rho[..., -1], 0.0)[..., None], rho[..., :-1]
        rho = (rest + last * rest[..., ::-1]) / (1 - last**2)
    return stationary


def _moment_notes(
    has_moments: np.ndarray, stationary: np.ndarray, groups: pd.Index | None
) -> list[str]:
    if has_moments.all():
        return []
    where = "" if groups is None else f" in group {listing(groups[~has_moments])}"
    note = (
        f"rho is too near 1, or above it{where}, so the long-run effects have no mean or sd. "
        "Quote the median and the interval."
    )
    if share := float(1 - stationary.mean(0).min()):
        most = "" if groups is None else "up to "
        note += (
            f" In {most}{100 * share:.3g}% of the draws the outcome is not stationary, and the "
            "effect counts as infinite."
        )
    return [note]


def is_logarithm(panel: Panel, column: int) -> bool:
    """Whether a regressor is the natural logarithm of something, or a lag of one."""
    (factor, _), *others = panel.design.regressors[column][1]
    tree = _without_lags(panel.design.formula.factors[factor].tree)
    return not others and isinstance(tree, ast.Call) and call_parts(tree)[0] == "log"


def lags_of_each_term(panel: Panel, columns: np.ndarray) -> dict[str, list[int]]:
    """The positions in `columns` of each regressor's lags. Several share the unlagged name."""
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
