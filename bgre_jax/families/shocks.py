"""Shocks that all units share, learned from a model's errors with each period counted once.

A standardised error is ``shock[t] + own[i, t]``. Many units pin down the variance of the second,
but only the periods tell of the first. So forecasts average over the posterior of its variance,
which gives totals the heavy tails of a Student distribution when periods are few.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from bgre_jax._runtime import robust

_RATIOS = np.geomspace(1e-3, 30, 240)
"""The grid for the sd of the shock over that of a unit's own error."""

_PRIOR_RATIO = 0.3
"""The scale of that ratio's half-Cauchy prior."""

_MOST_RATIO, _MOST_TIMES = 0.4, 5.0
"""That prior ends here, or at so many times the shocks seen, or two periods would leave no mean."""

_LONG = 10
_LEVELS = (np.arange(32) + 0.5) / 32


class PeriodMeans(NamedTuple):
    """What standardised errors say of the shocks in P periods.

    Attributes
    ----------
    means : (P,)
        The mean errors, in sds of a unit's own.
    counts : (P,)
        The errors behind each.
    weights : (P,)
        What each period is worth as an observation.
    """

    means: np.ndarray
    counts: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, errors: np.ndarray, weight: float = 1.0) -> "PeriodMeans":
        """Those of (T, n) errors with NaN for gaps."""
        errors = errors[(~np.isnan(errors)).sum(1) > 1]
        means, counts = robust.mean(errors, 1), (~np.isnan(errors)).sum(1)
        own = (np.nansum((errors - means[:, None]) ** 2) + 0.1) / ((counts - 1).sum() + 0.1)
        return cls(means / np.sqrt(own), counts, np.full(len(means), weight))


class Shocks(NamedTuple):
    """The parts of a future error's variance, as shares of the variance of past errors.

    Attributes
    ----------
    own
    shared : (Q,)
        Equally probable values, in rising order.
    n_periods
        What the past errors are worth as observations of the shock.
    unearned
        The shared drift that a model has fitted, but that a run of shocks explains.
    """

    own: float
    shared: np.ndarray
    n_periods: float
    unearned: float = 0.0

    @property
    def inflation(self) -> np.ndarray:
        """(Q,) The sd of a future error over that of past ones."""
        return np.sqrt(self.own + self.shared)

    @property
    def correlation(self) -> np.ndarray:
        """(Q,) That between two units' errors."""
        return self.shared / (self.own + self.shared)

    def doubt(self, drift: float, n_periods: float) -> float:
        """The share of a drift over so many periods, in sds of past errors, that is not believed.

        It is half at two standard errors. It fades in a panel long enough for held-out periods and
        past errors to show whether the drift goes on.
        """
        noise = 4 * float(np.median(self.shared)) / max(n_periods, 1)
        return noise / (noise + drift**2) / (1 + (n_periods / _LONG) ** 4)

    def quantiles(self, scores: np.ndarray) -> np.ndarray:
        """Those of a normal error with the uncertain `inflation`, at some normal scores."""
        sizes = np.append(0, np.geomspace(1e-3, 6, 400)) * self.inflation[-1]
        tails = ndtr(-sizes[:, None] / self.inflation).mean(1)
        return np.sign(scores) * np.interp(-np.log(ndtr(-np.abs(scores))), -np.log(tails), sizes)


def learn_shocks(own: PeriodMeans, *others: PeriodMeans) -> Shocks:
    """The posterior given some errors, and any `others` that tell of the same ratio.

    The model that made them had a drift or an intercept, which costs one degree of freedom.
    """
    means, counts, weights = map(np.concatenate, zip(own, *others, strict=True))
    variances = _RATIOS[:, None] ** 2 + 1 / counts
    spare = max(1 - 1 / max(weights.sum(), 1e-9), 0.0)
    misfit = (spare * np.log(variances) + means**2 / variances) @ weights
    misfit[max(_MOST_RATIO, _MOST_TIMES * np.abs(means).max(initial=0)) < _RATIOS] = np.inf
    posterior = softmax(np.log(_RATIOS / (1 + (_RATIOS / _PRIOR_RATIO) ** 2)) - misfit / 2)
    ratios = np.interp(_LEVELS, posterior.cumsum() - posterior / 2, _RATIOS)
    seen = np.average(own.means**2 - 1 / own.counts) if len(own.means) else np.median(ratios) ** 2
    total = 1 + max(seen, 0.0)
    return Shocks(1 / total, ratios**2 / total, max(weights.sum(), 1.0))
