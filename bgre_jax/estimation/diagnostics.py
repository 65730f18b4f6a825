"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al., 2021).

Draws have shape (chain, draw, ...), as NumPy arrays or traced by JAX. The result is NaN with fewer
than four draws a chain, or with any NaN. The tests hold both statistics to ArviZ's, within 1e-9.

`blackjax.diagnostics` is not used in their place, for three measured reasons:

- blackjax 1.2.5, the oldest supported, has neither statistic. Its unsplit, unranked ones differ
  from ArviZ's by up to 15% in R-hat and 58% in effective size on the tests' chains.
- blackjax 1.7.1 has both, and equals ArviZ on well-mixed chains of even length. But its effective
  size is 1.2% off for chains that disagree. At an odd length, 101, it is up to 5% off, and its
  R-hat up to 1%, which is the whole margin of the limit of 1.01.
- It must be compiled for each shape of draws. For 4 chains of 1,000 draws of 5 parameters, this
  module takes 0.004 s of CPU. blackjax takes 0.16 s to import and 2.5 s under `jax.jit`, where a
  second process's whole Grunfeld fit takes 3.9 s. In the package's cache of compiled programs it
  takes 2 s for each new number of chains, draws or parameters, and 0.09 s in later processes.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

from bgre_jax._runtime.tracing import is_traced, namespace, power_of_two_above

_CHUNK = 2**22
"""The number of values ranked at a time, to bound the memory used."""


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
    """Split each chain in two, and apply a statistic of (series, half, draw) to varying series."""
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
    """The effective sample size, by Geyer's (1992) initial monotone sequence estimator."""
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
