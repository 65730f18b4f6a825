"""Rank-normalised split R-hat and effective sample size, as ArviZ and Stan compute them.

They are written here because importing ArviZ or blackjax takes longer than a small fit. Draws have
shape (chain, draw, ...). With fewer than four draws a chain, or any NaN, the result is NaN.
They may be traced.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

from bgre_jax._runtime.padding import power_of_two_above
from bgre_jax._runtime.tracing import is_traced, namespace

_CHUNK = 2**22


def ess_bulk(draws: np.ndarray) -> np.ndarray:
    """The bulk effective sample size. That of a constant is the number of draws."""
    return _by_series(
        lambda chains: _ess(_normal_scores(chains)), draws, math.prod(draws.shape[:2])
    )


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The larger of the R-hats for location and for spread.

    It is 1 for a constant, and infinite for chains that are constant at different values.
    """

    def statistic(chains: np.ndarray) -> np.ndarray:
        xp = namespace(chains)
        folded = xp.abs(chains - xp.median(chains, axis=(1, 2), keepdims=True))
        return xp.fmax(_r_hat(_normal_scores(chains)), _r_hat(_normal_scores(folded)))

    return _by_series(statistic, draws, 1)


def _by_series(
    statistic: Callable[[np.ndarray], np.ndarray], draws: np.ndarray, if_constant: float
) -> np.ndarray:
    """Apply a statistic of (series, half chain, draw) to the series that vary."""
    xp = namespace(draws)
    draws = xp.asarray(draws, float)
    n_chains, n_draws, *shape = draws.shape
    if n_draws < 4:
        return np.full(shape, np.nan)[()]
    series = xp.moveaxis(draws.reshape(n_chains, n_draws, -1), -1, 0)
    halves = xp.concatenate([series[..., : n_draws // 2], series[..., -(n_draws // 2) :]], axis=1)
    known = ~xp.isnan(series).any((1, 2))
    result = xp.where(known, float(if_constant), np.nan)
    varies = known & (halves != halves[:, :1, :1]).any((1, 2))
    if is_traced(draws):
        return xp.where(varies, statistic(halves), result).reshape(shape)
    varying, size = np.flatnonzero(varies), max(1, _CHUNK // (n_chains * n_draws))
    for start in range(0, len(varying), size):
        chunk = varying[start : start + size]
        result[chunk] = statistic(halves[chunk])
    return result.reshape(shape)[()]


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Replace each series' values by the normal quantiles of their ranks. Ties share a rank."""
    flat, xp = chains.reshape(len(chains), -1), namespace(chains)
    size, order = flat.shape[1], flat.argsort(1)
    ordered = xp.take_along_axis(flat, order, 1)
    differs, position = ordered[:, 1:] != ordered[:, :-1], np.arange(1, size)
    # The number of values below each, and above it.
    below, above = (
        xp.pad(_running_max(steps * position), [(0, 0), (1, 0)])
        for steps in (differs, differs[:, ::-1])
    )
    by_half_rank = special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    in_order = xp.asarray(by_half_rank)[below + size - 1 - above[:, ::-1]]
    if is_traced(chains):
        return xp.take_along_axis(in_order, order.argsort(1), 1).reshape(chains.shape)
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, in_order, 1)
    return scores.reshape(chains.shape)


def _running_max(rows: Any) -> Any:
    return jax.lax.cummax(rows, 1) if is_traced(rows) else np.maximum.accumulate(rows, 1)


def _r_hat(chains: np.ndarray) -> np.ndarray:
    # Measured from its first draw, a constant chain has a variance of exactly zero.
    within = (chains - chains[..., :1]).var(2, ddof=1).mean(1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return namespace(chains).sqrt(
            1 - 1 / chains.shape[2] + chains.mean(2).var(1, ddof=1) / within
        )


def _ess(chains: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations by Geyer's initial monotone sequence."""
    (n_series, n_chains, n_draws), xp = chains.shape, namespace(chains)
    means = chains.mean(2, keepdims=True)
    length = power_of_two_above(2 * n_draws)
    power = (xp.abs(xp.fft.rfft(chains - means, length)) ** 2).mean(1)
    covariance = xp.fft.irfft(power, length)[:, :n_draws] / n_draws
    within = covariance[:, :1] * n_draws / (n_draws - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(1, ddof=1))
    correlation = xp.where(np.arange(n_draws) == 0, 1.0, correlation)

    n_pairs = max(1, (n_draws - 1) // 2)
    even = correlation[:, : 2 * n_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * n_pairs : 2]
    kept = (xp.cumsum(~(pairs > 0), 1) == 0) & (np.arange(n_pairs) < n_pairs - 1)
    end = np.arange(n_series), kept.sum(1)
    remainder = xp.where((even[end] > 0) | (pairs[end] >= 0), even[end], 0)
    time = 2 * (-_running_max(-pairs) * kept).sum(1) - 1 + remainder
    total = n_chains * n_draws
    return total / xp.maximum(time, 1 / np.log10(total))
