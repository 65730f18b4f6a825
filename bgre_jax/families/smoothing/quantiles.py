"""Forecasts as quantiles at the normal `SCORES`: their mixtures, and paths by a normal copula."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bgre_jax.families.shocks import Shocks
from bgre_jax.families.smoothing.recalibration import SCORES

_FINE = np.linspace(SCORES[0], SCORES[-1], 3 * len(SCORES) - 2)
_TO_FINE = np.array([np.interp(_FINE, SCORES, row) for row in np.eye(len(SCORES))])
_MASSES = np.diff(ndtr((_FINE[1:] + _FINE[:-1]) / 2), prepend=0, append=1)
"""Branches are mixed on a finer grid of scores, each of which stands for this probability."""


_CELLS = 1024


class Branches(NamedTuple):
    """Mixtures of K distributions, for n units in H steps.

    Attributes
    ----------
    quantiles : (n, H, K, Q)
    weights : (n, H, K)
    """

    quantiles: np.ndarray
    weights: np.ndarray

    def mixed(self) -> np.ndarray:
        """(n, H, Q) The mixtures' quantiles."""
        values = (self.quantiles @ _TO_FINE).reshape(-1, self.weights.shape[-1] * len(_FINE))
        order, masses = np.argsort(values), self.weights[..., None] * _MASSES
        values, masses = (
            np.take_along_axis(one.reshape(order.shape), order, 1) for one in (values, masses)
        )
        # Each row is moved up by its number, so that one interpolation serves them all.
        rows, below = np.arange(len(values))[:, None], masses.cumsum(1) - masses / 2
        wanted = rows + ndtr(SCORES).clip(below[:, :1], below[:, -1:])
        found = np.interp(wanted, (rows + below).ravel(), values.ravel())
        return found.reshape(*self.weights.shape[:-1], len(SCORES))

    def values(self, levels: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """(S, n, H) Paths, given (S, n) uniform numbers that pick the branch of all their steps."""
        bars = np.moveaxis(self.weights.cumsum(-1), -1, 0)[:-1]
        branch = sum(levels[..., None] > bar for bar in bars)
        first = np.arange(0, self.weights.size, len(bars) + 1).reshape(self.weights.shape[:2])
        return _interpolated(self.quantiles, first + branch, positions)


def values_at(quantiles: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """(S, M, H) Paths, from (M, H, Q) quantiles and the paths' places among them."""
    cells = np.arange(quantiles[..., 0].size).reshape(quantiles.shape[:2])
    return _interpolated(quantiles, cells, positions)


def draw_positions(
    own: np.ndarray,
    shared: np.ndarray,
    sizes: np.ndarray,
    response: np.ndarray,
    shocks: Sequence[Shocks],
) -> np.ndarray:
    """(S, M, H) The places of S paths among the quantiles, from 0 to Q - 1.

    Parameters
    ----------
    own, shared : (S, M, H), (S, 1, H)
        Standard normal errors of each unit, which are overwritten, and of all.
    sizes : (S,)
        Uniform numbers that pick the variance of each path's shared shocks.
    response : (M, H)
        The share of an error that is left after each number of steps.
    shocks
        Of each step.
    """
    rank = (sizes * len(shocks[0].shared)).astype(int)
    share = np.transpose([one.correlation[rank] for one in shocks]).cumsum(1)[:, None]
    share /= np.arange(1, len(shocks) + 1)
    own *= np.sqrt(1 - share)
    own += np.sqrt(share) * shared
    scores = _convolved(own, response) / np.sqrt((response**2).cumsum(1))
    # The uncertain size of the shocks makes a score's distribution a scale mixture of normals. Its
    # places are tabulated at evenly spaced scores, which is far quicker than a search.
    knots = np.array([one.quantiles(SCORES) for one in shocks])
    grid = np.linspace(-1, 1, _CELLS + 1)
    table = np.array([np.interp(grid * row[-1], row, np.arange(len(SCORES))) for row in knots])
    inflation = np.transpose([one.inflation[rank] for one in shocks])[:, None]
    places = (scores * (inflation / knots[:, -1] * _CELLS / 2) + _CELLS / 2).clip(0, _CELLS)
    return _interpolated(table, np.arange(len(shocks)), places)


def _interpolated(table: np.ndarray, cells: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The values at some places in the last axis of a table, for some of its cells counted flat."""
    # The arrays are as large as all the paths, so each is updated in place.
    size, flat = table.shape[-1], table.ravel()
    at = np.minimum(positions, size - 2).astype(int)
    values = positions - at
    at += cells * size
    low, rise = flat.take(at), flat[1:].take(at)
    rise -= low
    values *= rise
    values += low
    return values


def _convolved(errors: np.ndarray, response: np.ndarray) -> np.ndarray:
    """What is left in each step of (n, M, H) errors, given the (M, H) share that lasts."""
    n, _, horizon = errors.shape
    if horizon <= n:  # Far quicker, and the matrices are no larger than the errors.
        lags = np.arange(horizon) - np.arange(horizon)[:, None]
        return (errors.swapaxes(0, 1) @ (response[:, lags] * (lags >= 0))).swapaxes(0, 1)
    spectrum = np.fft.rfft(errors, 2 * horizon) * np.fft.rfft(response, 2 * horizon)
    return np.fft.irfft(spectrum)[..., :horizon]
