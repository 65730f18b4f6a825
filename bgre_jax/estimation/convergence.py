"""Whether chains have converged, and how much longer to run them if not."""

from typing import NamedTuple

import numpy as np

from bgre_jax.estimation.diagnostics import ess_bulk, r_hat
from bgre_jax.families.base import Parameters
from bgre_jax.panel.messages import printable

COEFFICIENT_LIMITS = (1.01, 400)
"""The largest R-hat and the least effective sample size accepted for a coefficient."""
COUNT_LIMITS = (1.05, 100)
"""The same for counts of groups, users' parts, and coefficients that are tangled with others."""

COUNTS = ("n_groups", "n_large_groups")

_MOST_THINNING = 64


class Shortfall(NamedTuple):
    """A quantity whose draws miss a limit."""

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
    own = COUNT_LIMITS if parameters.tangled else COEFFICIENT_LIMITS
    limits = dict.fromkeys(parameters.coefficients or ["sigma"], own)
    limits |= {
        name: COUNT_LIMITS
        for name in (*COUNTS, *parameters.descriptive, *parameters.watched)
        if name in parameters.draws
    }
    draws = np.stack([parameters.draws[name] for name in limits], axis=-1)
    found = map(Shortfall, limits, r_hat(draws), ess_bulk(draws), limits.values())
    missed = [one for one in found if one.disagrees or not one.ess >= one.limits[1]]
    return sorted(missed, key=lambda one: one.ess / one.limits[1])


def further_thinning(parameters: Parameters, thin: int, affordable: float) -> int | None:
    """The thinning with which to draw anew, or None if the draws will do or more cannot help.

    `affordable` is the most thinning that the remaining budget of work allows. A quantity with
    the looser limits gets a quarter of it, and nothing if that would leave it short all the same.
    """
    missed = shortfalls(parameters)
    is_urgent = any(one.limits == COEFFICIENT_LIMITS for one in missed)
    most = min(affordable if is_urgent else affordable / 4, _MOST_THINNING)
    n_draws = parameters.draws["n_groups"].size
    if not missed or most < 2 * thin or n_draws < 2 * COEFFICIENT_LIMITS[1]:
        return None
    needed = np.nan_to_num(missed[0].limits[1] / missed[0].ess)
    if not is_urgent and thin * needed > most:
        return None
    # R-hat falls below its limit at about twice the least effective sample size.
    return int(min(thin * np.clip(np.ceil(2.5 * needed), 2, 8), most))


def describe_trouble(missed: list[Shortfall], *, crowded: bool) -> list[str]:
    """Sentences that say what is wrong with some draws and what to do. None if nothing is."""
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
    if missed:
        sentences.append(
            "Run longer, with more draws, warmup or thin. If chains still disagree, the data "
            "support more than one grouping: compare them, and do not rely on the intervals."
        )
    if crowded:
        sentences.append(
            "There are more groups than memory allows, so the draws have too few. Use a prior "
            "with fewer expected_groups, a fixed number of groups, or unit_effects='normal'."
        )
    return sentences
