"""The regressors' slopes, from changes on changes: one for the panel, and each unit's near it."""

from typing import NamedTuple

import numpy as np

from bgre_jax.families import robust

_ROUNDS = 4


class Slopes(NamedTuple):
    """(p,) The panel's slopes, their standard errors, and the spread of the units' around them."""

    mean: np.ndarray
    error: np.ndarray
    spread: np.ndarray


def learn_slopes(z: np.ndarray, x: np.ndarray) -> Slopes:
    """Regress the changes of (T, n) outcomes on those of (T, n, p) regressors, robustly."""
    n_terms = x.shape[2]
    slopes, nothing = np.zeros(n_terms), np.zeros(n_terms)
    if not n_terms:
        return Slopes(slopes, nothing, nothing)
    for _ in range(_ROUNDS):
        square, cross = _normal_equations(z, x, slopes)
        information = np.einsum("npp->np", square)
        usual = robust.median(np.where(information > 0, information, np.nan), empty=1.0)
        # No unit counts for more than a few usual ones, however small its changes.
        share = 1 / np.maximum((information / usual).max(1) / 4, 1)
        inverse = np.linalg.inv(np.tensordot(share, square, 1) + np.diag(usual) * 1e-3)
        slopes = slopes + inverse @ (share @ cross)
    scores = cross**2 / np.where(information > 0, information, np.nan)
    extra = (robust.mean(np.minimum(scores, 25), empty=0.0) - 1.5).clip(0)
    variance = np.diag(inverse) * (1.5 + extra)
    # A slope that the data cannot tell from zero would only add noise to forecasts.
    kept = slopes**2 / (slopes**2 + variance)
    return Slopes(slopes * kept, np.sqrt(variance), np.sqrt(extra / usual))


def unit_slopes(z: np.ndarray, x: np.ndarray, panel: Slopes) -> tuple[np.ndarray, np.ndarray]:
    """(n, p) The posterior means and standard deviations of the units' slopes."""
    if not x.shape[2]:
        return np.zeros(x.shape[1:]), np.zeros(x.shape[1:])
    square, cross = _normal_equations(z, x, panel.mean)
    outer = np.outer(panel.spread, panel.spread)
    covariance = np.linalg.inv(square * outer + np.eye(len(outer))) * outer
    variance = np.einsum("npp->np", covariance) + panel.error**2
    return panel.mean + np.einsum("npq,nq->np", covariance, cross), np.sqrt(variance)


def _normal_equations(
    z: np.ndarray, x: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's weighted squares and products, for a correction to `slopes`."""
    moves = robust.changes(np.where(np.isnan(z)[..., None], np.nan, x))
    rest = robust.changes(z) - moves @ slopes
    scale = robust.typical_size(rest - robust.mean(robust.tamed(rest)))
    scale = np.where(scale > 0, np.maximum(scale, robust.typical_size(rest) / 2), np.inf)
    rest = (rest - robust.mean(robust.tamed(rest))) / scale
    weights = np.nan_to_num(1.2 / (1 + rest**2 / 5))
    moves = np.nan_to_num(moves / scale[:, None])
    moves -= (weights[..., None] * moves).sum(0) / (weights.sum(0)[:, None] + 1e-9)
    weighted = (weights[..., None] * moves).transpose(1, 2, 0)
    return weighted @ moves.swapaxes(0, 1), np.einsum("npt,tn->np", weighted, np.nan_to_num(rest))
