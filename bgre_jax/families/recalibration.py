"""Recalibrate forecasts by the errors that the panel's own past forecasts made.

A family's standardised error follows a location-scale regression,

    error = a' u + exp(b' v) r,

where u and v are bounded *features* known at the origin, so no outlier has much leverage. a and b
are fitted by Fisher scoring under Student errors. The quantiles of r are empirical, and probit
regressions at five knots let the features change their shape (distribution regression). All
estimates are shrunk: to no adjustment, or to the estimates of the step before.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from bgre_jax.families.shocks import Shocks


class Features(NamedTuple):
    """(O, n, k) Regressors for an error's location and log scale: a constant, then of order 1."""

    centre: np.ndarray
    width: np.ndarray


def bounded(values: np.ndarray, limit: float = 3.0) -> np.ndarray:
    """Clip values softly at plus or minus `limit`, by tanh. NaN gives 0."""
    return limit * np.tanh(np.nan_to_num(values) / limit)


SCORES = np.linspace(-3.75, 3.75, 31)
"""The Q standard normal scores at whose probabilities quantiles are kept."""

_KNOTS = np.linspace(-1.7, 1.7, 5)
_DF, _ROUNDS, _LARGEST_ERROR = 4, 6, 40.0
_CENTRE_SD, _WIDTH_SD, _BEND_SD = 0.15, 0.3, 0.15
_PRIOR_ERRORS = 200
"""The number of past errors at which the empirical median and its prior have equal weight."""


class Recalibration(NamedTuple):
    """The fitted regression that gives the quantiles of forecast errors.

    Attributes
    ----------
    centre, width : (k,)
        The coefficients a and b of the location and the log scale.
    quantiles : (Q,)
        The quantiles of the residual r, at `SCORES`.
    usual, bends : (2k,), (2k, 5)
        The features' means, and their probit coefficients at each knot.
    shocks
        The variance components of the errors: common to all units, and idiosyncratic.
    breaks : (2, 3, 1 + K)
        For smoothing, the outcomes of past breaks, from `breaks.count_shares`.
    """

    centre: np.ndarray
    width: np.ndarray
    quantiles: np.ndarray
    usual: np.ndarray
    bends: np.ndarray
    shocks: Shocks
    breaks: Any = None

    def errors(self, given: Features) -> np.ndarray:
        """(..., Q) The quantiles of the errors, in spreads."""
        moves = bounded((np.concatenate(given, -1) - self.usual) @ self.bends, 0.8)
        between = np.stack([np.interp(SCORES, _KNOTS, row) for row in np.eye(len(_KNOTS))])
        # The probit shift fades towards the ends, so that scores stay within the range of SCORES.
        between *= np.minimum(SCORES[-1] - np.abs(SCORES), 1)
        rest = np.interp(np.sort(SCORES + moves @ between), SCORES, self.quantiles)
        return (given.centre @ self.centre)[..., None] + _width(given, self.width)[..., None] * rest

    @property
    def widening(self) -> np.ndarray:
        """(Q,) Factors on the quantiles' distances from the median, for uncertain common shocks."""
        return self.shocks.quantiles(SCORES) / np.where(SCORES == 0, 1.0, SCORES)

    @property
    def usual_errors(self) -> np.ndarray:
        """(Q,) The `errors` at the mean features."""
        return self.errors(Features(*np.split(self.usual, [len(self.centre)])))


class PastErrors(NamedTuple):
    """(O, n) Past standardised errors and their weights.

    Multi-step errors overlap in time, so `overlap` of them count as one. `correlation` is the part
    of the correlation between units' errors that may go undetected with so few origins.
    """

    errors: np.ndarray
    weights: np.ndarray
    overlap: float
    correlation: float

    def scoring_step(
        self,
        columns: np.ndarray,
        score: np.ndarray,
        information: np.ndarray | float,
        gap: np.ndarray,
        sd: float,
    ) -> np.ndarray:
        """One Fisher scoring step for coefficients that lie `gap` above their normal prior's mean.

        The score has a sandwich variance, clustered by origin. With few origins the coefficients
        can absorb the common shocks, so a term for `correlation` is added to that variance.
        """
        flat, eye = columns.reshape(-1, len(gap)), np.eye(len(gap))
        curvature = (flat * (self.weights * information).reshape(-1, 1)).T @ flat
        by_origin = ((self.weights * score)[:, None] @ columns)[:, 0]
        loadings = ((self.weights * np.sqrt(information))[:, None] @ columns)[:, 0]
        clustered = by_origin.T @ by_origin / 2 + self.correlation * loadings.T @ loadings
        variance = self.overlap * (curvature + clustered) + 1e-6 * eye
        weighting = np.linalg.solve(variance, curvature).T
        return np.linalg.solve(
            weighting @ curvature + eye / sd**2, weighting @ by_origin.sum(0) - gap / sd**2
        )

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean over origins and units, or 0."""
        return np.tensordot(self.weights, values, 2) / (self.weights.sum() + 1e-9)


def fit_errors(
    given: Features, past_errors: PastErrors, before: Recalibration | None, rounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Estimate the first five fields of a `Recalibration`, shrunk to those of any step `before`."""
    centre = np.zeros(given.centre.shape[-1])
    expected = np.zeros(given.width.shape[-1]) if before is None else before.width
    width, width_sd = expected, _WIDTH_SD if before is None else _WIDTH_SD / 2
    for _ in range(_ROUNDS):
        scale = 0.85 * _width(given, width)
        rest = ((past_errors.errors - given.centre @ centre) / scale).clip(-1e6, 1e6)
        robust_weight = (_DF + 1) / (_DF + rest**2)
        score, information = robust_weight * rest / scale, robust_weight / scale**2
        centre += past_errors.scoring_step(given.centre, score, information, centre, _CENTRE_SD)
        score, information, gap = robust_weight * rest**2 - 1, 2 * _DF / (_DF + 3), width - expected
        width = width + past_errors.scoring_step(given.width, score, information, gap, width_sd)
    rest = (past_errors.errors - given.centre @ centre) / _width(given, width)
    rest = rest.clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    prior = 0.9 * stdtrit(5, ndtr(SCORES)) if before is None else before.quantiles
    # A forecast far narrower than the rounding errs by 0 or by hundreds of widths. At full weight
    # it would give every unit that tail, and so a mean several times too high.
    coarseness = np.nan_to_num(rounding / _width(given, width)).clip(1)
    past_errors = past_errors._replace(weights=past_errors.weights / coarseness**2)
    quantiles = _quantiles(rest, past_errors, prior)
    columns = np.concatenate(given, -1)
    usual = past_errors.mean(columns)
    columns -= usual
    bends = [
        _bend(columns, rest <= np.interp(knot, SCORES, quantiles), knot, past_errors)
        for knot in _KNOTS
    ]
    return centre, width, quantiles, usual, np.stack(bends, 1)


def _width(given: Features, coefficients: np.ndarray) -> np.ndarray:
    return np.exp((given.width @ coefficients).clip(-5, 3))


def _quantiles(rest: np.ndarray, past_errors: PastErrors, prior: np.ndarray) -> np.ndarray:
    """The residuals' weighted quantiles, shrunk to the prior's most where the tail has few data."""
    is_used, levels = past_errors.weights > 0, ndtr(SCORES)
    if not is_used.any():
        return prior
    order = np.argsort(rest[is_used])
    weights = past_errors.weights[is_used][order]
    cdf = (weights.cumsum() - weights / 2) / weights.sum()
    found = np.interp(levels, cdf, rest[is_used][order])
    count = 4 * levels * (1 - levels) * weights.sum() / past_errors.overlap
    return np.sort(prior + (found - prior) * count / (count + _PRIOR_ERRORS))


def _bend(
    columns: np.ndarray, is_below: np.ndarray, knot: float, past_errors: PastErrors
) -> np.ndarray:
    """One scoring step from zero of a probit regression for exceeding the quantile at a knot."""
    density, variance = np.exp(-(knot**2) / 2) / np.sqrt(2 * np.pi), ndtr(knot) * ndtr(-knot)
    score = (past_errors.mean(is_below) - is_below) * density / variance
    start = np.zeros(columns.shape[-1])
    return past_errors.scoring_step(columns, score, density**2 / variance, start, _BEND_SD)
