"""The regressors' slopes, from changes on changes: one for the panel, and each unit's near it."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bgre_jax._runtime import robust

_ROUNDS = 5
_OVERLAP = 1.5
"""Neighbouring changes share an outcome's noise, which raises a slope's variance by up to this."""

_PRIOR_SDS = np.append(0.0, 2.0 ** np.arange(14))
_PRIOR_COUNTS = np.append(0.5, 0.75 ** np.arange(14) / 2)
"""A slope's prior is a mixture of normals with these sds, in standard errors, and these weights."""


class Slopes(NamedTuple):
    """The panel's slopes.

    Attributes
    ----------
    mean, error : (p,)
        The shrunken estimates, and the standard errors before shrinking.
    spread : (p,)
        The sd of the units' slopes around them.
    root : (p, p)
        The square root of their posterior covariance. If None, it has `error` on its diagonal.
    leverage
        The share of the errors' variance that fitting the slopes took away.
    """

    mean: np.ndarray
    error: np.ndarray
    spread: np.ndarray
    root: np.ndarray | None = None
    leverage: float = 0.0

    @property
    def clarity(self) -> np.ndarray:
        """(p,) From 0 for a slope that cannot be told from zero, to 1."""
        return self.mean**2 / (self.mean**2 + self.error**2 + 1e-300)

    def loadings(self, moves: np.ndarray) -> np.ndarray:
        """(..., p) What each independent error in the slopes does, given the regressors' moves."""
        return moves * self.error if self.root is None else moves @ self.root


def learn_slopes(z: np.ndarray, x: np.ndarray) -> Slopes:
    """Regress the changes of (T, n) outcomes on those of (T, n, p) regressors, robustly.

    The slopes are shrunk by as much as they look like noise, taken together. So a regressor that
    does nothing is not fitted to the errors, which would make forecasts seem surer.
    """
    n_terms = x.shape[2]
    slopes = np.zeros(n_terms)
    if not n_terms:
        return Slopes(slopes, slopes, slopes)
    changes = _changes(z, x)
    for _ in range(_ROUNDS):
        moves, rest = _weighted(z - x @ slopes, changes)
        information, cross = (moves**2).sum(0), np.einsum("tnp,tn->np", moves, rest)
        usual = robust.median(np.where(information > 0, information, np.nan), empty=1.0)
        extra = _excess_variance(cross**2 / np.where(information > 0, information, np.nan))
        # No unit counts for more than a few usual ones, however small its changes.
        share = 1 / np.maximum((information / usual).max(1) / 4, 1)
        flat = (moves * np.sqrt(share)[:, None]).reshape(-1, n_terms)
        square = flat.T @ flat + np.diag(usual) * 1e-6
        inverse = np.linalg.inv(square)
        by_period = np.einsum("tnp,tn->tp", moves, share * rest) @ inverse
        estimates = slopes + by_period.sum(0)
        # What a period's units share counts once, as it must for a regressor that they share too.
        clustered = ((by_period - by_period.mean(0)) ** 2).sum(0) * len(z) / max(len(z) - 2, 1)
        variance = np.maximum(np.diag(inverse) * (_OVERLAP + extra), clustered)
        # In standard errors, the estimates have a precision whose inverse has a unit diagonal.
        precision = square * np.sqrt(np.outer(np.diag(inverse), np.diag(inverse)))
        scores, kept = estimates / np.sqrt(variance), _shrinkage(estimates / np.sqrt(variance))
        covariance = np.linalg.inv(precision + np.diag(1 / kept - 1))
        slopes = np.sqrt(variance) * (covariance @ precision @ scores)
    values, vectors = np.linalg.eigh(covariance)
    root = np.sqrt(variance)[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
    leverage = float((covariance * precision).sum() / max(np.count_nonzero(rest), n_terms))
    return Slopes(slopes, np.sqrt(variance), np.sqrt(extra / usual), root, leverage)


def unit_slopes(z: np.ndarray, x: np.ndarray, panel: Slopes) -> tuple[np.ndarray, np.ndarray]:
    """(n, p) The posterior means and standard deviations of the units' slopes."""
    means, variances = np.zeros(x.shape[1:]) + panel.mean, np.zeros(x.shape[1:]) + panel.error**2
    if (varies := panel.spread > 0).any():
        moves, rest = _weighted(z - x @ panel.mean, _changes(z, x[..., varies]))
        outer = np.outer(panel.spread[varies], panel.spread[varies])
        square = moves.transpose(1, 2, 0) @ moves.swapaxes(0, 1)
        covariance = np.linalg.inv(square * outer + np.eye(len(outer))) * outer
        means[:, varies] += np.einsum(
            "npq,nq->np", covariance, np.einsum("tnp,tn->np", moves, rest)
        )
        variances[:, varies] += np.einsum("npp->np", covariance)
    return means, np.sqrt(variances)


def _changes(z: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The regressors' changes from each known outcome to the next, and 0 elsewhere."""
    return np.nan_to_num(robust.changes(np.where(np.isnan(z)[..., None], np.nan, x)))


def _weighted(residuals: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a weighted least squares step for Student errors, less each unit's drift."""
    rest = robust.changes(residuals)
    scale = robust.typical_size(rest - robust.mean(robust.tamed(rest)))
    scale = np.where(scale > 0, np.maximum(scale, robust.typical_size(rest) / 2), np.inf)
    rest = (rest - robust.mean(robust.tamed(rest))) / scale
    weights = np.nan_to_num(1.2 / (1 + rest**2 / 5))
    moves = np.nan_to_num(changes / scale[:, None])
    moves -= np.einsum("tn,tnp->np", weights, moves) / (weights.sum(0)[:, None] + 1e-9)
    return moves * np.sqrt(weights)[..., None], np.nan_to_num(rest) * np.sqrt(weights)


def _excess_variance(scores: np.ndarray) -> np.ndarray:
    """(p,) By how much units' (n, p) squared scores exceed noise, if not by chance."""
    extra = robust.mean(np.minimum(scores, 25), empty=0.0) - _OVERLAP
    noise = _OVERLAP * np.sqrt(2 / np.maximum((~np.isnan(scores)).sum(0), 1))
    return np.where(extra > noise * np.sqrt(2 * np.log(scores.shape[1])), extra, 0.0)


def _shrinkage(scores: np.ndarray) -> np.ndarray:
    """(p,) The share of each estimate to keep, given all of them in standard errors.

    This is adaptive shrinkage (Stephens, 2017): the weights of the prior are learned from the
    estimates, by expectation-maximisation.
    """
    variances = 1 + _PRIOR_SDS**2
    logs, counts = -(np.log(variances) + scores[:, None] ** 2 / variances) / 2, _PRIOR_COUNTS
    for _ in range(100):
        chances = softmax(logs + np.log(counts), 1)
        counts = _PRIOR_COUNTS + chances.sum(0)
    return np.clip(chances @ (1 - 1 / variances), 1e-9, 1)
