"""Long-run multipliers, from posterior draws or from a classical estimate. It needs no JAX.

A long-run multiplier is the sum of the coefficients on a regressor's lags, divided by 1 minus the
sum of those on the outcome's lags.
"""

import ast

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.estimation.comparison import critical_value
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
    terms = _lags_of_each_term(panel, columns)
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


def classical_long_run(
    coefficients: np.ndarray,
    covariance: np.ndarray,
    panel: Panel,
    columns: np.ndarray,
    level: float,
    df: float = np.inf,
) -> pd.DataFrame:
    """Each term's ``estimate se lower upper``, from the lags' and then the `columns`' coefficients.

    The standard error is the delta method's. The interval is Fieller's (1954), which holds the
    effects b for which a test does not reject ``slope - b * (1 - rho) = 0``. Unlike the delta
    method's, it is as skewed as the ratio is, and is open if rho may be 1.
    """
    terms, n_lags = _lags_of_each_term(panel, columns), len(coefficients) - len(columns)
    rho, critical = coefficients[:n_lags], critical_value(level, df)
    rows = np.full((len(terms), 4), np.nan)
    for row, at in enumerate(terms.values() if is_stationary(rho) else ()):
        sums = np.add(at, n_lags), np.arange(n_lags)
        blocks = [[covariance[np.ix_(first, second)].sum() for second in sums] for first in sums]
        rows[row] = _ratio(coefficients[sums[0]].sum(), 1 - rho.sum(), np.array(blocks), critical)
    table = pd.DataFrame(rows, columns=["estimate", "se", "lower", "upper"])
    notes = []
    if not is_stationary(rho):
        notes.append(
            "The estimated dynamics are not stationary, so there is no long run. Model the "
            "outcome's changes, or use the model 'cointegrated'."
        )
    if np.isinf(rows).any():
        notes.append("The sum of the lags' coefficients may be 1, so the intervals are open.")
    table.insert(0, "term", [*terms])
    table.attrs["notes"] = notes
    return table


def _ratio(slope: float, gap: float, covariance: np.ndarray, critical: float) -> list[float]:
    """`slope` over `gap` = 1 - rho, its se and interval, from the covariance of (slope, rho)."""
    ratio = slope / gap
    se = np.sqrt(np.clip([1, ratio] @ covariance @ [1, ratio], 0, None)) / gap
    if not se > 0:
        return [ratio, se, ratio + se, ratio + se]
    # The test's statistic is at its critical value where a b^2 - 2 h b + c = 0.
    (of_slope, joint), (_, of_rho) = critical**2 * covariance
    a, h, c = gap**2 - of_rho, slope * gap + joint, slope**2 - of_slope
    roots = np.roots([a, -2 * h, c])
    roots = roots[np.isreal(roots)].real
    # If a < 0, the effects beyond the far root are accepted too, but they need rho above 1.
    lower, upper = (
        roots[roots < ratio].max(initial=-np.inf),
        roots[roots > ratio].min(initial=np.inf),
    )
    return [ratio, se, lower, upper]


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


def term_columns(panel: Panel, columns: np.ndarray) -> list[np.ndarray]:
    """The panel's columns that each row of a table of long-run effects sums."""
    return [columns[at] for at in _lags_of_each_term(panel, columns).values()]


def is_logarithm(panel: Panel, column: int) -> bool:
    """Whether a regressor is the natural logarithm of something, or a lag of one."""
    (factor, _), *others = panel.design.regressors[column][1]
    tree = _without_lags(panel.design.formula.factors[factor].tree)
    return not others and isinstance(tree, ast.Call) and call_parts(tree)[0] == "log"


def _lags_of_each_term(panel: Panel, columns: np.ndarray) -> dict[str, list[int]]:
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
