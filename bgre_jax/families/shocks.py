"""The variance of shocks common to all units, estimated from a model's standardised errors.

This is a one-way random effects model, ``error[i, t] = shock[t] + own[i, t]``. Many units pin down
the idiosyncratic variance, but the shock has only one observation a period. So forecasts average
over a grid posterior of its variance, under a half-Cauchy prior on the ratio of the sds (Gelman,
2006). With few periods, that gives totals the heavy tails of a Student distribution.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from bgre_jax._runtime import robust

_RATIOS = np.geomspace(1e-3, 30, 240)
"""The grid for the ratio of the common sd to the idiosyncratic sd."""

_PRIOR_RATIO = 0.3
"""The scale of that ratio's half-Cauchy prior."""

_MOST_RATIO, _MOST_TIMES = 0.4, 5.0
"""The prior ends at this ratio, or this times the largest shock if more, so that a mean exists."""

_LONG = 10
_LEVELS = (np.arange(32) + 0.5) / 32


class PeriodMeans(NamedTuple):
    """The cross-sectional means of standardised errors in P periods.

    Attributes
    ----------
    means, counts : (P,)
        The mean errors in idiosyncratic sds, and the number of errors in each.
    weights : (P,)
        The effective number of observations that each period gives, below 1 if errors overlap.
    """

    means: np.ndarray
    counts: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, errors: np.ndarray, weight: float = 1.0) -> "PeriodMeans":
        """Average (T, n) errors, with NaN for gaps, in each period that has at least two."""
        errors = errors[(~np.isnan(errors)).sum(1) > 1]
        means, counts = robust.mean(errors, 1), (~np.isnan(errors)).sum(1)
        own = (np.nansum((errors - means[:, None]) ** 2) + 0.1) / ((counts - 1).sum() + 0.1)
        return cls(means / np.sqrt(own), counts, np.full(len(means), weight))


class Shocks(NamedTuple):
    """The components of a future error's variance, as shares of the variance of past errors.

    Attributes
    ----------
    own, shared : (), (Q,)
        The idiosyncratic component, and equally probable quantiles of the common one.
    n_periods
        The effective number of observed shocks.
    spurious_drift
        The part of a regression's common drift that is put down to chance, in error sds.
    errors : (T, n)
        A regression's standardised residuals, from which its paths take their `Copula`.
    """

    own: float
    shared: np.ndarray
    n_periods: float
    spurious_drift: float = 0.0
    errors: np.ndarray | None = None

    @property
    def inflation(self) -> np.ndarray:
        """(Q,) The sd of a future error over that of past ones."""
        return np.sqrt(self.own + self.shared)

    @property
    def correlation(self) -> np.ndarray:
        """(Q,) The correlation between two units' errors."""
        return self.shared / (self.own + self.shared)

    def drift_shrinkage(self, drift: float, n_periods: float) -> float:
        """The share by which to shrink a common drift, in error sds, estimated on `n_periods`.

        It is one half for a drift of two standard errors. It fades to 0 beyond about ten periods,
        where held-out periods and past errors can show whether the drift continues.
        """
        noise = 4 * float(np.median(self.shared)) / max(n_periods, 1)
        return noise / (noise + drift**2) / (1 + (n_periods / _LONG) ** 4)

    def quantiles(self, scores: np.ndarray) -> np.ndarray:
        """The quantiles, at normal `scores`, of a normal error whose sd is a random `inflation`."""
        sizes = np.append(0, np.geomspace(1e-3, 6, 400)) * self.inflation[-1]
        tails = ndtr(-sizes[:, None] / self.inflation).mean(1)
        return np.sign(scores) * np.interp(-np.log(ndtr(-np.abs(scores))), -np.log(tails), sizes)


def learn_shocks(own: PeriodMeans, *others: PeriodMeans) -> Shocks:
    """The posterior of the variance components. Any `others` add data on the same ratio of sds.

    The model that made the errors had a drift or an intercept, which costs one degree of freedom.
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
