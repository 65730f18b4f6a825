"""Scores of point, interval and density forecasts, averaged over a panel.

The log score and the continuous ranked probability score (CRPS) are proper scoring rules (Gneiting
and Raftery, 2007). The mean absolute scaled error (MASE) is from Hyndman and Koehler (2006).
"""

from typing import NamedTuple

import numpy as np

from bgre_jax._runtime.arrays import Values
from bgre_jax.forecasting.mixture import Mixture, assess, logpdf, moments

METRICS = ("rmsfe", "error", "error_std", "avg_length", "coverage", "lps", "crps", "n")

CELLS = ("observed", "point", "lower", "upper", "logpdf", "crps", "cdf", "median", "mase_scale")
"""The values kept for each scored forecast. The first six are the fields of an `Evaluation`."""


class Evaluation(NamedTuple):
    """Each forecast beside its outcome, which is NaN if unknown. All fields have one shape."""

    outcome: Values
    point: Values
    lower: Values
    upper: Values
    log_score: Values
    crps: Values


def evaluate(mixture: Mixture, outcome: Values, level: float = 0.95) -> Evaluation:
    """Score each forecast, with its mean as the point forecast."""
    lower, upper, crps, _ = assess(mixture, outcome, level, False)
    return Evaluation(outcome, moments(mixture)[0], lower, upper, logpdf(mixture, outcome), crps)


def summarise(evaluation: Evaluation) -> dict[str, Values]:
    """Average the scores over the forecasts whose outcome is known. See `metrics`."""
    xp = evaluation.crps.__array_namespace__()
    outcome, point, lower, upper, log_score, crps = evaluation
    known = ~xp.isnan(outcome)
    n = known.sum()

    def average(values: Values) -> Values:
        with np.errstate(invalid="ignore"):
            return xp.where(known, values, 0).sum() / n

    error = point - outcome
    return {
        "rmsfe": xp.sqrt(average(error**2)),
        "error": average(error),
        "error_std": xp.sqrt(average((error - average(error)) ** 2)),
        "avg_length": average(upper - lower),
        "coverage": average((lower <= outcome) & (outcome <= upper)),
        "lps": average(log_score),
        "crps": average(crps),
        "n": n,
    }


def score_cells(cells: np.ndarray) -> dict[str, Values]:
    """The `METRICS` of some forecasts' `CELLS`, and then the median's ``mae`` and ``mase``.

    ``mase`` leaves out the forecasts whose scale is NaN.
    """
    *evaluation, _, median, scale = cells
    misses = np.abs(median - evaluation[0])
    scaled = (misses / scale)[~np.isnan(scale)]
    medians = {"mae": misses.mean(), "mase": scaled.mean() if len(scaled) else np.float64("nan")}
    return summarise(Evaluation(*evaluation)) | medians


def metrics(mixture: Mixture, outcome: Values, level: float = 0.95) -> dict[str, Values]:
    """Score one panel's forecasts. Use `jax.vmap` or `jax.lax.map` for many panels.

    Parameters
    ----------
    mixture
        The predictive distributions. Their means are the point forecasts.
    outcome
        The realised values, with the mixture's leading shape. Those that are NaN are left out.
    level
        The probability of the shortest intervals.

    Returns
    -------
    dict
        ``error``, ``error_std`` and ``rmsfe`` are the mean, the standard deviation (with divisor
        ``n``) and the root mean square of forecast minus outcome. ``avg_length`` and ``coverage``
        describe the intervals. ``lps`` is the mean log density, and ``crps`` the mean CRPS.

    Examples
    --------
    >>> from bgre_jax.forecasting import Mixture, scores
    >>> normals = Mixture(np.ones(1), loc=np.zeros((2, 1)), scale=np.ones((2, 1)))
    >>> found = scores.metrics(normals, np.array([1.0, -1.0]))
    >>> [round(float(found[name]), 2) for name in ("rmsfe", "avg_length", "lps")]
    [1.0, 3.92, -1.42]
    """
    return summarise(evaluate(mixture, outcome, level))
