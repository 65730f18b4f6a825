"""What was known at a forecast's origin that may tell of its error. Every cue is bounded."""

from typing import NamedTuple

import numpy as np

from bgre_jax._support import robust
from bgre_jax.families.smoothing.forms import Background, History
from bgre_jax.families.smoothing.projection import Projection

_REGRESSOR_WEIGHT = 0.6
_FEW_TERMS, _MOST_TERMS, _LEAST_SHARE = 3, 12, 0.2


class Cues(NamedTuple):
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
    """(p,) The regressors' weights as cues.

    A few all count in full. Of many, only those whose slopes are clear do, since the rest would
    only be fitted to noise.
    """
    clarity = np.max([norms.slopes.clarity for norms in background.norms], 0)
    shares = np.maximum(clarity, _FEW_TERMS / max(len(clarity), _FEW_TERMS))
    shares[np.argsort(-clarity, kind="stable")[_MOST_TERMS:]] = 0
    return _REGRESSOR_WEIGHT * shares * (shares >= _LEAST_SHARE)


def cues(
    past: Past, projection: Projection, x: np.ndarray, terms: np.ndarray, step: int, at: slice
) -> Cues:
    """The cues for forecasts of a `step`, from 0, at some of the origins.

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
    return Cues(*(np.nan_to_num(np.stack(columns, -1)) for columns in (for_centre, for_width)))


def bounded(values: np.ndarray, limit: float = 3.0) -> np.ndarray:
    """Values that are small as they are, and large ones bent towards the limit. NaN gives 0."""
    return limit * np.tanh(np.nan_to_num(values) / limit)
