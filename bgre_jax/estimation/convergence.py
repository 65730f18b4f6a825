"""Deciding whether the chains have converged, and how much longer to run them if not.

Each monitored quantity must meet limits on the R-hat and effective sample size of `diagnostics`.
Those for coefficients are the ones that Vehtari et al. (2021) recommend. The number of groups mixes
slowly, so its limits are looser, and missing them is only noted if the chains' fitted values agree.
Any other row of the summary counts once its chains clearly disagree. A model that only forecasts
may miss any limit, provided that its chains agree on the forecasts.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bgre_jax.core.state import State
from bgre_jax.estimation.diagnostics import ess_bulk, r_hat
from bgre_jax.estimation.estimate import SUMMARISED_DRAWS, FittedModel
from bgre_jax.estimation.tables import fitted_rows
from bgre_jax.families.base import Parameters
from bgre_jax.forecasting.mixture import components
from bgre_jax.panel.messages import count, printable

COEFFICIENT_LIMITS = (1.01, 400)
"""The largest R-hat and the least effective sample size accepted for a coefficient."""
COUNT_LIMITS = (1.05, 100)
"""The looser limits for counts of groups, users' own parts, and collinear coefficients."""
OTHER_LIMITS = (1.1, 100)
"""Those for the summary's other rows, such as ``sigma``. Only R-hat can make one a shortfall."""

COUNTS = ("n_groups", "n_large_groups")

USUAL_DRAWS, _MOST_THINNING = 4000, 64
"""A default fit's draws, for which budgets are stated, and the most sweeps between two."""


class Shortfall(NamedTuple):
    """A quantity whose R-hat or effective sample size misses its limit."""

    name: str
    r_hat: float
    ess: float
    limits: tuple[float, int]

    @property
    def disagrees(self) -> bool:
        """Whether the chains differ, rather than merely being short."""
        return self.r_hat > self.limits[0]


def shortfalls(parameters: Parameters) -> list[Shortfall]:
    """The monitored quantities that miss their limits, the slowest first."""
    if parameters.approximate:
        return []
    own = COUNT_LIMITS if parameters.collinear else COEFFICIENT_LIMITS
    limits = dict.fromkeys(parameters.coefficients or ["sigma"], own)
    limits |= {
        name: COUNT_LIMITS
        for name in (*COUNTS, *parameters.descriptive, *parameters.watched)
        if name in parameters.draws
    }
    # The concentration follows the number of groups, and `descriptive` rows stand for their like.
    if not parameters.descriptive:
        others = parameters.draws.keys() - {*limits, "concentration"}
        limits |= dict.fromkeys(sorted(others), OTHER_LIMITS)
    draws = np.stack([parameters.draws[name] for name in limits], axis=-1)
    missed = [
        one
        for one in map(Shortfall, limits, r_hat(draws), ess_bulk(draws), limits.values())
        if one.disagrees or not (one.ess >= one.limits[1] or one.limits == OTHER_LIMITS)
    ]
    return sorted(missed, key=lambda one: one.ess / one.limits[1])


def further_thinning(parameters: Parameters, thin: int, affordable: float) -> int | None:
    """The thinning for another run of draws, or None if none is needed or none would help.

    `affordable` is the largest thinning that the remaining budget allows. A quantity with the
    looser limits may use a quarter of it, and none if that would still be too little.
    """
    missed = shortfalls(parameters)
    is_strict = any(one.limits == COEFFICIENT_LIMITS for one in missed)
    most = min(affordable if is_strict else affordable / 4, _MOST_THINNING)
    n_draws = parameters.draws["n_groups"].size
    if not missed or most < 2 * thin or n_draws < 2 * COEFFICIENT_LIMITS[1]:
        return None
    needed = np.nan_to_num(missed[0].limits[1] / missed[0].ess)
    if not is_strict and thin * needed > most:
        return None
    # R-hat falls below its limit at about twice the least effective sample size.
    return int(min(thin * np.clip(np.ceil(2.5 * needed), 2, 8), most))


def convergence_warnings(missed: list[Shortfall], *, overflowed: bool) -> list[str]:
    """Sentences that state each problem with the draws and its remedy. Empty if there is none."""
    sentences = []
    if disagreeing := sorted((one for one in missed if one.disagrees), key=lambda one: -one.r_hat):
        found = ", ".join(f"{printable(one.name)} {one.r_hat:.3f}" for one in disagreeing[:4])
        sentences.append(f"The chains disagree (R-hat: {found}).")
    if scarce := [one for one in missed if not one.ess >= one.limits[1]]:
        found = ", ".join(
            f"{printable(one.name)} {np.nan_to_num(one.ess):.0f} of {one.limits[1]}"
            for one in scarce[:4]
        )
        sentences.append(f"There are too few effective draws ({found}).")
    others = [one for one in missed if one.name not in COUNTS]
    if others and all(one.limits == OTHER_LIMITS for one in others):
        sentences.append(
            "The coefficients of the lags and of the formula's terms have converged. Do not quote "
            "the groups, or a row of the summary whose R-hat is high, without a larger thin."
        )
    elif missed:
        sentences.append(
            "Run longer, with more draws, warmup or thin. If chains still disagree, the data "
            "support more than one grouping: compare them, and do not rely on the intervals."
        )
    if overflowed:
        sentences.append(
            "There are more groups than memory allows, so the draws have too few. Use a prior "
            "with fewer expected_groups, a fixed number of groups, or unit_effects='normal'."
        )
    return sentences


_TYPICAL_GAP, _LARGEST_GAP = 0.1, 0.25
"""Limits on the root mean square and the maximum of `_chain_gaps`."""

_BATCHES = 8
"""The number of batches of rows compared in a large panel: about 30,000 rows."""


class Assessment(NamedTuple):
    """The missed limits that call for a warning, and notes on those that do not."""

    missed: list[Shortfall]
    notes: list[str]


def assess_convergence(estimate: FittedModel, only_forecasts: bool = False) -> Assessment:
    """Find the missed limits, excusing counts of groups if the chains' fitted values agree."""
    missed = shortfalls(estimate.parameters)
    if only_forecasts:
        return Assessment(missed if missed and not _forecasts_agree(estimate) else [], [])
    excusable = *COUNTS, *estimate.parameters.descriptive
    if not missed or any(one.name not in excusable or np.isnan(one.r_hat) for one in missed):
        return Assessment(missed, [])
    gaps = _chain_gaps(estimate)
    if not (np.sqrt(np.mean(gaps**2)) <= _TYPICAL_GAP and gaps.max() <= _LARGEST_GAP):
        return Assessment(missed, [])
    worst = missed[0]
    note = (
        f"The number of groups has not converged ({worst.name}: R-hat {worst.r_hat:.2f}, "
        f"{worst.ess:.0f} effective draws), so do not quote it. The chains agree on the "
        f"coefficients, and on the fitted values and their spread to within {gaps.max():.2f} sd."
    )
    return Assessment([], [note])


def _chain_gaps(estimate: FittedModel) -> np.ndarray:
    """For each row, the largest gap between one chain's predictive mean or sd and the pooled one.

    Gaps are in pooled sds, on the latent scale if there is one. A single chain is split in half.
    """
    chain, _ = estimate.posterior.draws.spacing(SUMMARISED_DRAWS)
    if not chain.any():
        chain = 2 * np.arange(len(chain)) // len(chain)
    is_own = np.column_stack([np.ones(len(chain)), chain[:, None] == np.unique(chain)])
    weights, gaps = is_own / is_own.sum(0), []
    for means, variances in itertools.islice(_row_moments(estimate, estimate.states), _BATCHES):
        mean, square = means @ weights, (means**2 + variances) @ weights
        found = np.array([mean, np.sqrt((square - mean**2).clip(0))])
        with np.errstate(invalid="ignore"):
            gaps.append(np.abs(found[..., 1:] - found[..., :1]).max((0, 2)) / found[1, :, 0])
    return np.concatenate(gaps)


def _row_moments(estimate: FittedModel, states: State) -> Iterator[tuple[Any, Any]]:
    """(rows, S) Batches of fitted rows' means, less a constant for each row, and variances."""
    for rows in fitted_rows(estimate, states):
        _, location, scale, *_ = rows.distribution
        bias, variance = components.moments(*rows.distribution.error_shape)
        yield location - location[:, :1] + scale * bias, scale**2 * variance


_FORECAST_GAP = 0.1
"""The limit on how far half-chains' forecasts differ, in predictive sds. An error of that size in
the mean would raise the CRPS by 0.5%, and pooling the chains removes most of it."""

_DRAWS_A_HALF, _COMPARED_ROWS = 16, 2000


def _forecasts_agree(estimate: FittedModel) -> bool:
    """Whether the halves of all chains give the fitted rows much the same distributions.

    A one-way analysis of variance of each row's mean, and of its sd, gives the variance between
    halves beyond that of independent draws. That is averaged over the rows.
    """
    n_halves = 2 * estimate.settings.chains
    states = estimate.posterior.draws.spaced(_DRAWS_A_HALF * n_halves)
    size, excess = len(states.clock) // n_halves, list[float]()
    for means, variances in _row_moments(estimate, states) if size > 1 else ():
        halves = np.array([means, np.sqrt(variances)])[..., : size * n_halves]
        halves = halves.reshape(2, len(means), n_halves, size)
        between = halves.mean(3).var(2, ddof=1) - halves.var(3, ddof=1).mean(2) / size
        excess += [*between.sum(0) / (means.var(1) + variances.mean(1))]
        if len(excess) >= _COMPARED_ROWS:
            break
    return bool(excess) and bool(np.mean(excess) <= _FORECAST_GAP**2)


def thinning_for_forecasts(estimate: FittedModel, affordable: float) -> int | None:
    """Like `further_thinning` for a model that only forecasts, with as many sweeps at most."""
    draws = estimate.posterior.draws
    thin, times_fewer = 4 * draws.thin, USUAL_DRAWS / draws.states.clock.size
    may_continue = thin <= np.clip(affordable, 2, _MOST_THINNING) * times_fewer
    return thin if may_continue and assess_convergence(estimate, True).missed else None


def explain_count(estimate: FittedModel) -> str:
    """Explain why `Fit.groups` differs from the posterior median number of groups, if it does."""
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
        else "The table sets a unit apart if the draws disagree on its group."
    )
    return f"The table of groups has {count(found, 'group')}, while n_groups is {span}. {reason}"
