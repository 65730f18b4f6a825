"""Recalibration: correcting forecasts by the errors that the panel's own past forecasts made."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from bgre_jax._runtime import robust
from bgre_jax.families.shocks import PeriodMeans, Shocks, learn_shocks
from bgre_jax.families.smoothing.breaks import count_shares, find_breaks
from bgre_jax.families.smoothing.forms import Background, History
from bgre_jax.families.smoothing.projection import Projection

# --------------------------------------------------------------------------------------------------
# What was known at a forecast's origin that may tell of its error. Every feature is bounded.


_REGRESSOR_WEIGHT = 0.6
_FEW_TERMS, _MOST_TERMS, _LEAST_SHARE = 3, 12, 0.2


class Features(NamedTuple):
    """(O, n, k) For an error's centre and for its width: a constant, then numbers near 1."""

    centre: np.ndarray
    width: np.ndarray


class Past(NamedTuple):
    """(O, n) What each unit had done by each origin.

    Attributes
    ----------
    last, before, earlier
        The last three outcomes, with gaps filled from before.
    mean, change
        The mean outcome, and the mean absolute change.
    seen
        The number of outcomes.
    error
        The last one-step error, in spreads.
    crowd
        Whether the unit counts in what is usual at that origin.
    """

    last: np.ndarray
    before: np.ndarray
    earlier: np.ndarray
    mean: np.ndarray
    change: np.ndarray
    seen: np.ndarray
    error: np.ndarray
    crowd: np.ndarray

    @classmethod
    def of(cls, history: History, projection: Projection, is_fitted: np.ndarray) -> "Past":
        """The past at a projection's origins, which are successive."""
        y, origins = history.y, projection.origins
        filled, count = robust.last_known(y), (~np.isnan(y)).cumsum(0)[origins]
        error = np.full(count.shape, np.nan)
        error[1:] = projection.curve(0, slice(-1)).errors(y[origins[1:]])
        return cls(
            last=filled[origins],
            before=filled[(origins - 1).clip(0)],
            earlier=filled[(origins - 2).clip(0)],
            mean=np.nancumsum(y, 0)[origins] / np.maximum(count, 1),
            change=np.nancumsum(np.abs(robust.changes(y)), 0)[origins] / np.maximum(count - 1, 1),
            seen=count,
            error=np.where(count > 1, error, np.nan),
            crowd=~np.isnan(y[origins]) & is_fitted,
        )


def term_weights(background: Background) -> np.ndarray:
    """(p,) The regressors' weights as features.

    A few all count in full. Of many, only those whose slopes are clear do, since the rest would
    only be fitted to noise.
    """
    clarity = np.max([norms.slopes.clarity for norms in background.norms], 0)
    shares = np.maximum(clarity, _FEW_TERMS / max(len(clarity), _FEW_TERMS))
    shares[np.argsort(-clarity, kind="stable")[_MOST_TERMS:]] = 0
    return _REGRESSOR_WEIGHT * shares * (shares >= _LEAST_SHARE)


def features(
    past: Past, projection: Projection, x: np.ndarray, terms: np.ndarray, step: int, at: slice
) -> Features:
    """The features for forecasts of a `step`, from 0, at some of the origins.

    `x` has the (T + H, n, p) regressors, and `terms` their `term_weights`. Units meet only in
    medians and in means of bounded values.
    """
    past, curve = Past(*(values[at] for values in past)), projection.curve(step, at)
    centre, spread, first = curve.centre, curve.spread, projection.spread[0, at]

    def usual(values: np.ndarray, average: robust.Average = robust.median) -> np.ndarray:
        return average(np.where(past.crowd, values, np.nan), 1)[:, None] + np.zeros_like(centre)

    def rank(values: np.ndarray) -> np.ndarray:
        gap = values - usual(values)
        return bounded(gap / (1.5 * usual(np.abs(gap)) + 1e-9 * np.abs(values) + 1e-300), 2)

    def against_usual(values: np.ndarray) -> np.ndarray:
        logs = np.log(values + 1e-300)
        return bounded(usual(logs) - logs, 1.5)

    missing = 0 * past.error
    for_centre = [
        np.ones_like(centre),
        bounded(curve.errors(past.last)),
        bounded(curve.errors(past.mean)),
        bounded((usual(centre) - centre) / spread),
        bounded((past.before - past.earlier) / spread),
        bounded(past.error, 2),
        bounded(past.error, 8) - bounded(past.error, 2),
        usual(past.error.clip(-3, 3), robust.mean),
        rank(centre),
    ]
    origins = projection.origins[at]
    for term in np.flatnonzero(terms):
        ahead = x[origins + step + 1, :, term]
        for values in ahead, ahead - x[origins, :, term]:
            for_centre.append(terms[term] * rank(values))
    for_width = [
        np.full_like(centre, 3),
        against_usual(spread),
        against_usual(spread / (np.abs(centre) + spread)),
        2 * against_usual(spread / first),
        bounded(np.log(past.change / first + 0.1), 2),
        bounded(np.abs(past.error) - 0.8),
        usual(bounded(np.abs(past.error)) + missing, robust.mean) - 0.8,
        2.0 * (past.last == past.before) * (past.seen > 1),
        rank(centre),
    ]
    return Features(*(np.nan_to_num(np.stack(columns, -1)) for columns in (for_centre, for_width)))


def bounded(values: np.ndarray, limit: float = 3.0) -> np.ndarray:
    """Values that are small as they are, and large ones bent towards the limit. NaN gives 0."""
    return limit * np.tanh(np.nan_to_num(values) / limit)


# --------------------------------------------------------------------------------------------------
# Correcting forecasts, step by step, by the errors that the panel's own past forecasts made.
#
# An error in spreads is ``centre + width * r``. The centre and the log of the width are linear in
# features. The quantiles of `r` are those of past errors, and the features bend them too. All of it
# is shrunk by as much as the evidence is thin: to no correction, or to that of the step before.


SCORES = np.linspace(-3.75, 3.75, 31)
"""The normal scores at which quantiles are kept."""

_KNOTS = np.linspace(-1.7, 1.7, 5)
_DF, _ROUNDS, _WILDEST = 4, 6, 40.0
_CENTRE_SD, _WIDTH_SD, _BEND_SD = 0.15, 0.3, 0.15
_FEW_PERIODS = 4
_PRIOR_ERRORS = 200
"""The errors that it takes to move the median half way from where it is expected."""


class Correction(NamedTuple):
    """How to turn features into the quantiles of one step's errors.

    Attributes
    ----------
    centre, width : (k,)
        The coefficients of the features.
    quantiles : (Q,)
        Of `r`, at `SCORES`.
    usual, bends : (2k,), (2k, 5)
        The mean of all features, and by how much each moves the normal score at some knots.
    shocks
        The part of the errors that all units share.
    breaks : (2, 3, 1 + K)
        See `breaks.count_shares`.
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
        # Towards the ends the bend fades, so that scores stay within those that are kept.
        between *= np.minimum(SCORES[-1] - np.abs(SCORES), 1)
        rest = np.interp(np.sort(SCORES + moves @ between), SCORES, self.quantiles)
        return (given.centre @ self.centre)[..., None] + _width(given, self.width)[..., None] * rest

    @property
    def widening(self) -> np.ndarray:
        """(Q,) The factor on each quantile's distance from the median, for few shared shocks."""
        return self.shocks.quantiles(SCORES) / np.where(SCORES == 0, 1.0, SCORES)

    @property
    def usual_errors(self) -> np.ndarray:
        """(Q,) The `errors` at the mean features."""
        return self.errors(Features(*np.split(self.usual, [len(self.centre)])))


def window(length: int) -> int:
    """The number of origins from which each step learns, in seasons of this length."""
    return max(24, 3 * length if length <= 12 else 2 * length)


def calibrate(
    history: History, projection: Projection, length: int, terms: np.ndarray, rounding: float
) -> Iterator[Correction]:
    """The correction for each step but the last of a projection from the history's last periods.

    `terms` has the regressors' weights as features. `rounding` is the outcome's step, or 0.
    """
    past = Past.of(history, projection, np.array(True))
    n_periods, n_origins = len(history.y), len(projection.origins)
    # In its first cycle a unit is still learning its season, as it will not be when it counts.
    is_ready = past.crowd & (past.seen > np.clip(past.seen[-1] // 3, 0, length) * (length > 1))
    breaks = find_breaks(history.y, projection, slice(-1), past.crowd[:-1], rounding)
    correction, first = None, list[PeriodMeans]()
    for step in range(len(projection.centre) - 1):
        end = max(n_origins - step - 1, 0)
        at = slice(max(end - window(length), 0), end)
        targets, curve = projection.origins[at] + step + 1, projection.curve(step, at)
        errors = curve.errors(history.y[targets])
        is_used = is_ready[at] & ~np.isnan(errors)
        weights = is_used * 0.5 ** ((n_periods - targets[:, None]) / (12 * np.sqrt(length)))
        weights *= np.minimum(2 * past.seen[at] / past.seen[-1].clip(1), 1)
        if is_used.any():
            # A wide forecast loses more by a fault than a narrow one, up to a point.
            weights *= np.clip(curve.spread / np.median(curve.spread[is_used]), 0.2, 2.5) ** 0.7
        overlap, errors = 1 + step / 2, np.where(is_used, errors, np.nan)
        means = PeriodMeans.of(robust.tamed(errors.ravel(), 5).reshape(errors.shape), 1 / overlap)
        shocks = learn_shocks(means, *first)
        # Few origins reach a late step, so the first step counts too, as a few periods.
        first = first or [
            means._replace(weights=means.weights / max(len(means.weights) / _FEW_PERIODS, 1))
        ]
        unseen = shocks.correlation.mean() * _FEW_PERIODS / (_FEW_PERIODS + len(means.weights))
        evidence = _Evidence(np.nan_to_num(errors), weights, overlap, unseen)
        given = features(past, projection, history.x, terms, step, at)
        found = _correct(given, evidence, correction, rounding / np.sqrt(12) / curve.spread)
        # An error in the shared drift adds up from step to step, and past errors do not show it.
        growth = 1 + (step + 1) / max(n_periods - 1, 1)
        shocks = shocks._replace(shared=growth * shocks.shared)
        correction = Correction(*found, shocks, count_shares(history.y, projection, step, breaks))
        yield correction


class _Evidence(NamedTuple):
    """(O, n) Past errors and their weights.

    Of forecasts that overlap, `overlap` count as one. `correlation` is the part of that
    between two units' errors which so few origins may hide.
    """

    errors: np.ndarray
    weights: np.ndarray
    overlap: float
    correlation: float

    def improve(
        self,
        columns: np.ndarray,
        score: np.ndarray,
        information: np.ndarray | float,
        gap: np.ndarray,
        sd: float,
    ) -> np.ndarray:
        """A scoring step for coefficients that are `gap` above the mean of their normal prior.

        What the units of a period share counts once, by a variance that is clustered by origin.
        With few origins the coefficients can fit that away, so the `correlation` adds its own.
        """
        flat, eye = columns.reshape(-1, len(gap)), np.eye(len(gap))
        curvature = (flat * (self.weights * information).reshape(-1, 1)).T @ flat
        by_origin = ((self.weights * score)[:, None] @ columns)[:, 0]
        loadings = ((self.weights * np.sqrt(information))[:, None] @ columns)[:, 0]
        clustered = by_origin.T @ by_origin / 2 + self.correlation * loadings.T @ loadings
        variance = self.overlap * (curvature + clustered) + 1e-6 * eye
        trust = np.linalg.solve(variance, curvature).T
        return np.linalg.solve(
            trust @ curvature + eye / sd**2, trust @ by_origin.sum(0) - gap / sd**2
        )

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean over origins and units, or 0."""
        return np.tensordot(self.weights, values, 2) / (self.weights.sum() + 1e-9)


def _correct(
    given: Features, evidence: _Evidence, before: Correction | None, rounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The fields of a `Correction` up to its bends."""
    centre = np.zeros(given.centre.shape[-1])
    expected = np.zeros(given.width.shape[-1]) if before is None else before.width
    width, width_sd = expected, _WIDTH_SD if before is None else _WIDTH_SD / 2
    for _ in range(_ROUNDS):
        scale = 0.85 * _width(given, width)
        rest = ((evidence.errors - given.centre @ centre) / scale).clip(-1e6, 1e6)
        pull = (_DF + 1) / (_DF + rest**2)
        centre = centre + evidence.improve(
            given.centre, pull * rest / scale, pull / scale**2, centre, _CENTRE_SD
        )
        width = width + evidence.improve(
            given.width, pull * rest**2 - 1, 2 * _DF / (_DF + 3), width - expected, width_sd
        )
    rest = ((evidence.errors - given.centre @ centre) / _width(given, width)).clip(
        -_WILDEST, _WILDEST
    )
    prior = 0.9 * stdtrit(5, ndtr(SCORES)) if before is None else before.quantiles
    # A forecast far narrower than the rounding errs by 0 or by hundreds of widths. At full weight
    # it would give every unit that tail, and so a mean several times too high.
    coarseness = np.nan_to_num(rounding / _width(given, width)).clip(1)
    evidence = evidence._replace(weights=evidence.weights / coarseness**2)
    quantiles = _quantiles(rest, evidence, prior)
    columns = np.concatenate(given, -1)
    usual = evidence.mean(columns)
    columns -= usual
    bends = [
        _bend(columns, rest <= np.interp(knot, SCORES, quantiles), knot, evidence)
        for knot in _KNOTS
    ]
    return centre, width, quantiles, usual, np.stack(bends, 1)


def _width(given: Features, coefficients: np.ndarray) -> np.ndarray:
    return np.exp((given.width @ coefficients).clip(-5, 3))


def _quantiles(rest: np.ndarray, evidence: _Evidence, prior: np.ndarray) -> np.ndarray:
    """The errors' quantiles, each shrunk to the prior's by how few errors lie beyond it."""
    is_used, levels = evidence.weights > 0, ndtr(SCORES)
    if not is_used.any():
        return prior
    order = np.argsort(rest[is_used])
    weights = evidence.weights[is_used][order]
    found = np.interp(
        levels, (weights.cumsum() - weights / 2) / weights.sum(), rest[is_used][order]
    )
    count = 4 * levels * (1 - levels) * weights.sum() / evidence.overlap
    return np.sort(prior + (found - prior) * count / (count + _PRIOR_ERRORS))


def _bend(
    columns: np.ndarray, is_below: np.ndarray, knot: float, evidence: _Evidence
) -> np.ndarray:
    """One step of a probit regression for being above the quantile at a normal score."""
    density, variance = np.exp(-(knot**2) / 2) / np.sqrt(2 * np.pi), ndtr(knot) * ndtr(-knot)
    score = (evidence.mean(is_below) - is_below) * density / variance
    return evidence.improve(
        columns, score, density**2 / variance, np.zeros(columns.shape[-1]), _BEND_SD
    )
