"""The number of groups: why it is not that of `Fit.groups`, and when chains may differ on it."""

import itertools
from typing import NamedTuple

import numpy as np

from bgre_jax.estimation.convergence import COUNTS, Shortfall, shortfalls
from bgre_jax.estimation.estimate import SUMMARISED_DRAWS, Estimate
from bgre_jax.estimation.rows import fitted_rows
from bgre_jax.forecasting.mixture import shapes
from bgre_jax.panel.messages import count

_TYPICAL_GAP, _LARGEST_GAP = 0.1, 0.25
"""How far a chain's mean or sd for a row may be from that of all chains, in sds of the outcome."""

_BATCHES = 8
"""Of a large panel only so many batches of rows are compared: some 30,000 rows."""


class Judgement(NamedTuple):
    """The missed limits that call for a warning, and notes on those that do not."""

    missed: list[Shortfall]
    notes: list[str]


def judge(estimate: Estimate) -> Judgement:
    """Excuse the numbers of groups if nothing else falls short, and the chains fit alike."""
    missed = shortfalls(estimate.parameters)
    excusable = *COUNTS, *estimate.parameters.descriptive
    if not missed or any(one.name not in excusable or np.isnan(one.r_hat) for one in missed):
        return Judgement(missed, [])
    gaps = chain_gaps(estimate)
    if not (np.sqrt(np.mean(gaps**2)) <= _TYPICAL_GAP and gaps.max() <= _LARGEST_GAP):
        return Judgement(missed, [])
    worst = missed[0]
    note = (
        f"The number of groups has not settled ({worst.name}: R-hat {worst.r_hat:.2f}, "
        f"{worst.ess:.0f} effective draws), so do not quote it. The chains agree on the "
        f"coefficients, and on the fitted values and their spread to within {gaps.max():.2f} sd."
    )
    return Judgement([], [note])


def chain_gaps(estimate: Estimate) -> np.ndarray:
    """For each fitted row, the most that a chain's mean or sd is from that of all, in sds.

    A lone chain's halves are compared. Where there is a latent outcome, it is the one compared.
    """
    chain, _ = estimate.posterior.draws.spacing(SUMMARISED_DRAWS)
    if not chain.any():
        chain = 2 * np.arange(len(chain)) // len(chain)
    is_own = np.column_stack([np.ones(len(chain)), chain[:, None] == np.unique(chain)])
    weights, gaps = is_own / is_own.sum(0), []
    for rows in itertools.islice(fitted_rows(estimate, estimate.states), _BATCHES):
        (_, location, scale, *_), (bias, variance) = rows.law, shapes.moments(*rows.law.error_shape)
        means = location - location[:, :1] + scale * bias
        mean, square = means @ weights, (means**2 + scale**2 * variance) @ weights
        found = np.array([mean, np.sqrt((square - mean**2).clip(0))])
        with np.errstate(invalid="ignore"):
            gaps.append(np.abs(found[..., 1:] - found[..., :1]).max((0, 2)) / found[1, :, 0])
    return np.concatenate(gaps)


def explain_count(estimate: Estimate) -> str:
    """Why `Fit.groups` has fewer or more groups than most draws do; or nothing, if it has not."""
    draws = estimate.parameters.draws["n_groups"]
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975], method="nearest")
    found = int(estimate.partition.groups.max()) + 1
    if found == middle:
        return ""
    span = f"{low}" if low == high else f"{low} to {high}"
    reason = (
        "A draw counts every group, even a lone unit or a split into two that are nearly alike. "
        "Those change from draw to draw, and the table keeps only the divisions that recur."
        if found < middle
        else "The table sets a unit apart if the draws do not agree on its company."
    )
    return f"The table of groups has {count(found, 'group')}, while n_groups is {span}. {reason}"
