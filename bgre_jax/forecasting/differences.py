"""One scenario less another, from paths that share their draws and their errors."""

import functools
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bgre_jax.core.link import Link
from bgre_jax.errors import InputError
from bgre_jax.forecasting.marginals import Marginals, Subjects, Totals
from bgre_jax.panel.forecast_inputs import ForecastInputs
from bgre_jax.panel.messages import listing, quoted

_UNIT_BUDGET = 2**25
"""The draws that are kept of all units' differences."""
_OF_A_STEP = 1e-6


class Source(NamedTuple):
    """Where a forecast came from. Two with one fit and one layout draw the same errors.

    Attributes
    ----------
    fit
        The fit's `fingerprint`, or None if it has none.
    layout
        That of the units' places, which key their errors.
    subjects, marginals
        Those of all units, before any selection or sum.
    """

    fit: str | None
    layout: str
    subjects: Subjects
    marginals: Marginals


def fingerprint(*arrays: ArrayLike) -> str:
    """A digest of some numbers, which is the same in every process."""
    digest = hashlib.sha256()
    for values in arrays:
        digest.update(np.ascontiguousarray(values, float).data)
    return digest.hexdigest()


def layout_of(forecast_inputs: ForecastInputs) -> str:
    """See `Source`."""
    return fingerprint(
        *(
            np.append(one.fitted[one.units], one.missed)
            for one in (forecast_inputs, *forecast_inputs.earlier)
        )
    )


def check_comparable(first: Source, second: Source) -> None:
    """Refuse two forecasts whose errors would not cancel."""
    ours, theirs = first.subjects, second.subjects
    if ours.is_difference or theirs.is_difference:
        raise InputError("A difference is already one scenario less another. Give two forecasts.")
    if first.fit is None or first.fit != second.fit:
        outcomes = ours.panel.outcome, theirs.panel.outcome
        cause = "differ in their data, model, weights or seed"
        if outcomes[0] != outcomes[1]:
            cause = f"are of {quoted(outcomes[0])} and {quoted(outcomes[1])}"
        raise InputError(
            f"The forecasts do not come from the same fit: their fits {cause}, so they share no "
            "draws. Make both with one fit's forecast(), each with its own `future`."
        )
    check_same_rows(ours, theirs)
    if first.layout != second.layout:
        raise InputError(
            "The scenarios differ in which units report late. Give both the same behind= and the "
            "same rows."
        )
    if first.marginals.exponential != second.marginals.exponential:
        raise InputError("One forecast undoes the logarithm and one does not. Give both one scale.")


def check_same_rows(ours: Subjects, theirs: Subjects) -> None:
    """Refuse two scenarios of different units or periods."""
    if not np.array_equal(ours.steps, theirs.steps):
        spans = (listing(one.panel.periods(one.steps), 3) for one in (ours, theirs))
        raise InputError(
            f"The forecasts are of different periods: {', against '.join(spans)}. Give both the "
            "same horizon, and `data` that end in the same period."
        )
    if len(lone := _ids(ours).symmetric_difference(_ids(theirs), sort=False)):
        raise InputError(
            f"Only one of the scenarios forecasts {listing(lone)}, and `skipped` says why. Give "
            "both `future` tables the same units, with no blank cells."
        )


def _ids(subjects: Subjects) -> pd.Index:
    return subjects.panel.units[subjects.units]


def between(first: Marginals, second: Marginals) -> "Differences":
    """The differences of all units, on the scale of what is forecast."""
    paired, units = _Paired(first, second), np.arange(first.shape[0])
    each = _Units(paired, units, first.shape[1], False, False, 0, budget=_UNIT_BUDGET)
    return Differences(each, first.shape, None, paired, each, units)


class _Units(Totals):
    """Each unit as its own total. With one seed, its sample is one scenario's less the other's."""

    def paths(self, n: int, seed: int) -> np.ndarray:
        return self.parts.paths(n, seed)


class _Paired(NamedTuple):
    """Two scenarios of the same rows."""

    first: Marginals
    second: Marginals

    def paths(self, n: int, seed: int) -> np.ndarray:
        ours, theirs = (one.report(one.predictive.paths(n, seed)) for one in self)
        with np.errstate(invalid="ignore"):
            return ours - theirs

    @property
    def link(self) -> Link | None:
        return self.first.link

    @property
    def heavy(self) -> bool:
        return self.first.heavy

    @property
    def moments(self) -> np.ndarray:
        """Exact means, and a bound on the sds that is NaN where they may not exist."""
        (mean, sd), (other_mean, other_sd) = self.first.moments, self.second.moments
        return np.array([mean - other_mean, sd + other_sd])


@dataclass(frozen=True, eq=False)
class Differences(Marginals):
    """Some `rows` of the `totals` of the `parts`' differences.

    A difference has atoms anywhere: at 0 where a scenario changes nothing, and at each whole number
    for a count. So its distribution is that of the draws themselves, unsmoothed.
    """

    parts: "_Paired | Differences"
    totals: Totals
    rows: np.ndarray

    @functools.cached_property
    def heavy(self) -> bool:
        """See `Marginals`."""
        return self.parts.heavy

    @functools.cached_property
    def link(self) -> Link:
        """The steps of the outcome, without its bounds."""
        return Link(step=self.parts.link.step if self.parts.link else 0.0)

    @functools.cached_property
    def moments(self) -> np.ndarray:
        """See `Marginals`. What a scenario leaves as it was has both, however heavy the tails."""
        sums = self.totals.of(np.moveaxis(self.parts.moments, 0, -1))
        mean, sd_bound = np.moveaxis(sums[self.rows], -1, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            sd = np.where(np.isnan(sd_bound), np.nan, self._ordered.std(-1, ddof=1))
        found, is_still = np.array([mean, sd]), ~self._ordered[..., [0, -1]].any(-1)
        return np.where(is_still & np.isnan(found), 0.0, found)

    def quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        """See `Marginals`."""
        ranks = np.ceil(np.multiply(probabilities, self.totals.n_draws) - 1e-9).astype(int) - 1
        return np.moveaxis(self._ordered[..., ranks], -1, 0)

    def outline(self, probabilities: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """See `Marginals`."""
        return self.moments[0], self.quantiles(probabilities)

    def describe(self, level: float) -> dict[str, np.ndarray]:
        """See `Marginals`."""
        draws, n = self._ordered, self.totals.n_draws
        span = max(math.ceil(level * n - 1e-9), 1) - 1
        start = np.nanargmin(draws[..., span:] - draws[..., : n - span], -1, keepdims=True)
        lower, upper = (np.take_along_axis(draws, at, -1)[..., 0] for at in (start, start + span))
        (mean, sd), (median,) = self.moments, self.quantiles([0.5])
        return {"mean": mean, "median": median, "sd": sd, "lower": lower, "upper": upper}

    def cdf(self, x: np.ndarray, *, strict: bool = False) -> np.ndarray:
        """See `Marginals`."""
        slack = _OF_A_STEP * self.link.step
        shares = [
            (self._ordered < one - slack if strict else self._ordered <= one + slack).mean(-1)
            for one in x.reshape(-1, *self.shape, 1)
        ]
        return np.reshape(shares, x.shape)

    def summed(self, owners: np.ndarray, cumulative: bool, seed: int) -> "Differences":
        """See `Marginals`."""
        totals = Totals(self.predictive, owners, self.shape[1], False, cumulative, seed)
        rows = np.arange(owners.max() + 1)
        return Differences(totals, (len(rows), self.shape[1]), None, self, totals, rows)

    def selected(self, rows: np.ndarray) -> "Differences":
        """See `Marginals`."""
        return replace(self, **vars(super().selected(rows)), rows=self.rows[rows])

    @functools.cached_property
    def _ordered(self) -> np.ndarray:
        """(M, H, draws) In rising order."""
        draws = self.totals.draws[self.rows]
        if step := self.link.step:
            draws = step * np.round(draws / step) + 0.0
        draws.sort()
        return draws
