"""The accuracy of a panel's forecasts."""

from typing import NamedTuple

import numpy as np

from bgre_jax.forecasting.mixture import Mixture, interval_and_crps, logpdf, moments
from bgre_jax.forecasting.mixture.components import Values

METRICS = ("rmsfe", "error", "error_std", "avg_length", "coverage", "lps", "crps", "n")

CELLS = ("observed", "point", "lower", "upper", "logpdf", "crps", "cdf", "median", "mase_scale")
"""What is known of each forecast once it has an outcome. The first make an `Evaluation`."""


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
    lower, upper, crps = interval_and_crps(mixture, outcome, level, False)
    return Evaluation(outcome, moments(mixture)[0], lower, upper, logpdf(mixture, outcome), crps)


def summarise(evaluation: Evaluation) -> dict[str, Values]:
    """The `METRICS` over the forecasts whose outcome is known, for NumPy or traced arrays.

    ``error`` is the mean of forecast less outcome, ``error_std`` its standard deviation with
    divisor ``n``, and ``rmsfe`` its root mean square. ``lps`` is the mean log density.
    """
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
    """The `METRICS` of one panel's forecasts. Use `jax.vmap` or `jax.lax.map` for many panels."""
    return summarise(evaluate(mixture, outcome, level))
