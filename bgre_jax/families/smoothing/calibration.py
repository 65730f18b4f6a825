"""Smoothing's features and past errors, to which `families.recalibration` fits each step ahead."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bgre_jax._runtime import robust
from bgre_jax.families.history import History
from bgre_jax.families.recalibration import Features, PastErrors, Recalibration, bounded, fit_errors
from bgre_jax.families.shocks import PeriodMeans, learn_shocks
from bgre_jax.families.smoothing.breaks import count_shares, find_breaks
from bgre_jax.families.smoothing.forms import PanelStatistics
from bgre_jax.families.smoothing.projection import Projection

_REGRESSOR_WEIGHT = 0.6
_FEW_TERMS, _MOST_TERMS, _LEAST_SHARE = 3, 12, 0.2
_FEW_PERIODS = 4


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

    def n_unready(self, length: int) -> np.ndarray:
        """(n,) How many first outcomes to skip, since a unit's season was still unknown then."""
        return np.clip(self.seen[-1] // 3, 0, length) * (length > 1)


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
    is_ready = past.is_reference & (past.seen > past.n_unready(length))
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
        past_errors = PastErrors(np.nan_to_num(errors), weights, overlap, unseen)
        given = features(past, projection, history.x, terms, step, at)
        rounding_sd = rounding / np.sqrt(12) / forecast.spread
        found = fit_errors(given, past_errors, recalibration, rounding_sd)
        # The estimation error of the common drift grows with the step, and is not in past errors.
        growth = 1 + (step + 1) / max(n_periods - 1, 1)
        shocks = shocks._replace(shared=growth * shocks.shared)
        counts = count_shares(history.y, projection, step, breaks)
        recalibration = Recalibration(*found, shocks, counts)
        yield recalibration
