"""Recalibrate forecasts by the errors that the panel's own past forecasts made.

Each step ahead has its own location-scale regression for the standardised error,

    error = a' u + exp(b' v) r,

where u and v are bounded *features* known at the origin, so no outlier has much leverage. a and b
are fitted by Fisher scoring under Student errors. The quantiles of r are empirical, and probit
regressions at five knots let the features change their shape (distribution regression). All
estimates are shrunk: to no adjustment, or to the estimates of the step before.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from bgre_jax._runtime import robust
from bgre_jax.families.shocks import PeriodMeans, Shocks, learn_shocks
from bgre_jax.families.smoothing.breaks import count_shares, find_breaks
from bgre_jax.families.smoothing.forms import History, PanelStatistics
from bgre_jax.families.smoothing.projection import Projection

_REGRESSOR_WEIGHT = 0.6
_FEW_TERMS, _MOST_TERMS, _LEAST_SHARE = 3, 12, 0.2


class Features(NamedTuple):
    """(O, n, k) Regressors for an error's location and log scale: a constant, then of order 1."""

    centre: np.ndarray
    width: np.ndarray


class Past(NamedTuple):
    """(O, n) Summaries of each unit's data up to each origin.

    Attributes
    ----------
    last, before, earlier
        The last three outcomes, carried forward over gaps.
    mean, change, seen
        The mean outcome, the mean absolute change, and the number of outcomes.
    error
        The last one-step error, in spreads.
    is_reference
        Whether the unit enters cross-sectional medians and means at that origin.
    """

    last: np.ndarray
    before: np.ndarray
    earlier: np.ndarray
    mean: np.ndarray
    change: np.ndarray
    seen: np.ndarray
    error: np.ndarray
    is_reference: np.ndarray

    @classmethod
    def of(cls, history: History, projection: Projection, is_fitted: np.ndarray) -> "Past":
        """Summarise a history at a projection's origins, which must be consecutive."""
        y, origins = history.y, projection.origins
        filled, count = robust.last_known(y), (~np.isnan(y)).cumsum(0)[origins]
        error = np.full(count.shape, np.nan)
        error[1:] = projection.forecast(0, slice(-1)).errors(y[origins[1:]])
        return cls(
            last=filled[origins],
            before=filled[(origins - 1).clip(0)],
            earlier=filled[(origins - 2).clip(0)],
            mean=np.nancumsum(y, 0)[origins] / np.maximum(count, 1),
            change=np.nancumsum(np.abs(robust.changes(y)), 0)[origins] / np.maximum(count - 1, 1),
            seen=count,
            error=np.where(count > 1, error, np.nan),
            is_reference=~np.isnan(y[origins]) & is_fitted,
        )


def term_weights(pooled: PanelStatistics) -> np.ndarray:
    """(p,) The factors by which regressors are scaled as features.

    Up to three regressors all have full weight. Among more, weight goes to those with significant
    slopes, since the rest would only fit noise.
    """
    signal_share = np.max([stats.slopes.signal_share for stats in pooled.by_form], 0)
    shares = np.maximum(signal_share, _FEW_TERMS / max(len(signal_share), _FEW_TERMS))
    shares[np.argsort(-signal_share, kind="stable")[_MOST_TERMS:]] = 0
    return _REGRESSOR_WEIGHT * shares * (shares >= _LEAST_SHARE)


def features(
    past: Past, projection: Projection, x: np.ndarray, terms: np.ndarray, step: int, at: slice
) -> Features:
    """The features of the forecasts `step` + 1 periods ahead, from the origins `at`.

    `x` has the (T + H, n, p) regressors, and `terms` their `term_weights`. One unit affects
    another's features only through medians, and through means of bounded values.
    """
    past, forecast = Past(*(values[at] for values in past)), projection.forecast(step, at)
    centre, spread, first = forecast.centre, forecast.spread, projection.spread[0, at]

    def across_units(values: np.ndarray, average: robust.Average = robust.median) -> np.ndarray:
        averages = average(np.where(past.is_reference, values, np.nan), 1)
        return averages[:, None] + np.zeros_like(centre)

    def robust_score(values: np.ndarray) -> np.ndarray:
        gap = values - across_units(values)
        return bounded(gap / (1.5 * across_units(np.abs(gap)) + 1e-9 * np.abs(values) + 1e-300), 2)

    def log_ratio_to_median(values: np.ndarray) -> np.ndarray:
        logs = np.log(values + 1e-300)
        return bounded(across_units(logs) - logs, 1.5)

    missing = 0 * past.error
    for_centre = [
        np.ones_like(centre),
        bounded(forecast.errors(past.last)),
        bounded(forecast.errors(past.mean)),
        bounded((across_units(centre) - centre) / spread),
        bounded((past.before - past.earlier) / spread),
        bounded(past.error, 2),
        bounded(past.error, 8) - bounded(past.error, 2),
        across_units(past.error.clip(-3, 3), robust.mean),
        robust_score(centre),
    ]
    origins = projection.origins[at]
    for term in np.flatnonzero(terms):
        ahead = x[origins + step + 1, :, term]
        for values in ahead, ahead - x[origins, :, term]:
            for_centre.append(terms[term] * robust_score(values))
    for_width = [
        np.full_like(centre, 3),
        log_ratio_to_median(spread),
        log_ratio_to_median(spread / (np.abs(centre) + spread)),
        2 * log_ratio_to_median(spread / first),
        bounded(np.log(past.change / first + 0.1), 2),
        bounded(np.abs(past.error) - 0.8),
        across_units(bounded(np.abs(past.error)) + missing, robust.mean) - 0.8,
        2.0 * (past.last == past.before) * (past.seen > 1),
        robust_score(centre),
    ]
    return Features(*(np.nan_to_num(np.stack(columns, -1)) for columns in (for_centre, for_width)))


def bounded(values: np.ndarray, limit: float = 3.0) -> np.ndarray:
    """Clip values softly at plus or minus `limit`, by tanh. NaN gives 0."""
    return limit * np.tanh(np.nan_to_num(values) / limit)


SCORES = np.linspace(-3.75, 3.75, 31)
"""The Q standard normal scores at whose probabilities quantiles are kept."""

_KNOTS = np.linspace(-1.7, 1.7, 5)
_DF, _ROUNDS, _LARGEST_ERROR = 4, 6, 40.0
_CENTRE_SD, _WIDTH_SD, _BEND_SD = 0.15, 0.3, 0.15
_FEW_PERIODS = 4
_PRIOR_ERRORS = 200
"""The number of past errors at which the empirical median and its prior have equal weight."""


class Recalibration(NamedTuple):
    """The fitted regression that gives the quantiles of the errors at one step ahead.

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
        The outcomes of past breaks, from `breaks.count_shares`.
    """

    centre: np.ndarray
    width: np.ndarray
    quantiles: np.ndarray
    usual: np.ndarray
    bends: np.ndarray
    shocks: Shocks
    breaks: np.ndarray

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


def window(length: int) -> int:
    """The number of past origins used to recalibrate each step, given the season's length."""
    return max(24, 3 * length if length <= 12 else 2 * length)


def recalibrate(
    history: History, projection: Projection, length: int, terms: np.ndarray, rounding: float
) -> Iterator[Recalibration]:
    """Yield a `Recalibration` for each step but the last of a projection from past origins.

    `terms` has the `term_weights`. `rounding` is the outcome's resolution, or 0.
    """
    past = Past.of(history, projection, np.array(True))
    n_periods, n_origins = len(history.y), len(projection.origins)
    # Skip a unit's first cycle: its season is still unknown then, unlike at the real origin.
    n_skipped = np.clip(past.seen[-1] // 3, 0, length) * (length > 1)
    is_ready = past.is_reference & (past.seen > n_skipped)
    breaks = find_breaks(history.y, projection, slice(-1), past.is_reference[:-1], rounding)
    recalibration, first = None, list[PeriodMeans]()
    for step in range(len(projection.centre) - 1):
        end = max(n_origins - step - 1, 0)
        at = slice(max(end - window(length), 0), end)
        targets, forecast = projection.origins[at] + step + 1, projection.forecast(step, at)
        errors = forecast.errors(history.y[targets])
        is_used = is_ready[at] & ~np.isnan(errors)
        weights = is_used * 0.5 ** ((n_periods - targets[:, None]) / (12 * np.sqrt(length)))
        weights *= np.minimum(2 * past.seen[at] / past.seen[-1].clip(1), 1)
        if is_used.any():
            # Miscalibration costs more in a wide forecast, so weigh those more, within limits.
            relative_spread = forecast.spread / np.median(forecast.spread[is_used])
            weights *= relative_spread.clip(0.2, 2.5) ** 0.7
        overlap, errors = 1 + step / 2, np.where(is_used, errors, np.nan)
        means = PeriodMeans.of(robust.tamed(errors.ravel(), 5).reshape(errors.shape), 1 / overlap)
        shocks = learn_shocks(means, *first)
        # Distant steps have few past origins, so add the one-step errors as a few more periods.
        first = first or [
            means._replace(weights=means.weights / max(len(means.weights) / _FEW_PERIODS, 1))
        ]
        unseen = shocks.correlation.mean() * _FEW_PERIODS / (_FEW_PERIODS + len(means.weights))
        past_errors = _PastErrors(np.nan_to_num(errors), weights, overlap, unseen)
        given = features(past, projection, history.x, terms, step, at)
        rounding_sd = rounding / np.sqrt(12) / forecast.spread
        found = _fit_step(given, past_errors, recalibration, rounding_sd)
        # The estimation error of the common drift grows with the step, and is not in past errors.
        growth = 1 + (step + 1) / max(n_periods - 1, 1)
        shocks = shocks._replace(shared=growth * shocks.shared)
        counts = count_shares(history.y, projection, step, breaks)
        recalibration = Recalibration(*found, shocks, counts)
        yield recalibration


class _PastErrors(NamedTuple):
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


def _fit_step(
    given: Features, past_errors: _PastErrors, before: Recalibration | None, rounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Estimate the first five fields of a `Recalibration`, shrunk to those of the step `before`."""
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


def _quantiles(rest: np.ndarray, past_errors: _PastErrors, prior: np.ndarray) -> np.ndarray:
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
    columns: np.ndarray, is_below: np.ndarray, knot: float, past_errors: _PastErrors
) -> np.ndarray:
    """One scoring step from zero of a probit regression for exceeding the quantile at a knot."""
    density, variance = np.exp(-(knot**2) / 2) / np.sqrt(2 * np.pi), ndtr(knot) * ndtr(-knot)
    score = (past_errors.mean(is_below) - is_below) * density / variance
    start = np.zeros(columns.shape[-1])
    return past_errors.scoring_step(columns, score, density**2 / variance, start, _BEND_SD)
