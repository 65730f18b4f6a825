"""Distribution functions, quantiles, intervals and the CRPS of mixtures of negative binomials.

A component's location is the log of its mean, and its scale is the square root of its dispersion.
Counts here are above the link's floor. A mixture's distribution function is tabulated once: exactly
for small counts, and beyond them by interpolation between exact values.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import betainc, ndtr, ndtri

from bgre_jax.core.link import Link
from bgre_jax.forecasting.mixture.direct import Batch

_SUMMED, _AT_ONCE = 512, 32
"""The counts whose probabilities are summed, and how many of them are taken together."""

_TAIL = 1e-10
_WIDEST_GAP, _PIECES = 0.5, 32
"""The most that normal scores differ between exact values, and the values put between two."""


def distribution(count: Any, mean: Any, size: Any) -> np.ndarray:
    """Each component's probability of at most a whole number, which may be negative or infinite."""
    chance = betainc(size, np.clip(count, 0, 1e300) + 1, size / (size + mean))
    return np.where(count < 0, 0.0, np.where(np.isposinf(count), 1.0, chance))


class Table(NamedTuple):
    """One mixture's distribution function at rising counts, from -1. It is linear between them."""

    counts: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, weight: np.ndarray, mean: np.ndarray, size: np.ndarray) -> Self:
        """Tabulate the mixture of (S,) components."""
        levels, odds = np.zeros(1), mean / (mean + size)
        chance = np.exp(-size * np.log1p(mean / size))
        while len(levels) <= _SUMMED and levels[-1] < 1 - _TAIL:
            some = len(levels) - 1 + np.arange(_AT_ONCE)[:, None]
            chances = np.vstack([chance, odds * (some + size) / (some + 1)]).cumprod(0)
            levels = np.append(levels, levels[-1] + (chances[:-1] @ weight).cumsum())
            chance = chances[-1]
        counts = np.arange(len(levels)) - 1.0
        if levels[-1] < 1 - _TAIL:
            counts, levels = np.hstack([[counts, levels], _large_counts(weight, mean, size)])
        return cls(counts, np.maximum.accumulate(np.append(levels[:-1].clip(max=1), 1)))

    def quantile(self, probability: Any) -> np.ndarray:
        """The least count at which the distribution function reaches a probability."""
        return np.ceil(np.interp(probability, self.levels, self.counts) - 1e-9).clip(0) + 0.0

    def shortest(self, level: float) -> tuple[float, float]:
        """The shortest range with at least this probability. Ties go to the greater one."""
        counts, left_out = (values[self.levels + level <= 1] for values in self)
        upper = self.quantile(left_out + level)
        best = (upper - counts - 1e-3 * (np.interp(upper, *self) - left_out)).argmin()
        return counts[best] + 1, upper[best]

    def crps(self, outcome: float) -> float:
        """The sum over the counts of the squared tail probabilities."""
        if not np.isfinite(outcome):
            return abs(outcome)
        base = max(np.floor(outcome), 0)
        counts = np.union1d(self.counts, base)
        levels, gap = np.interp(counts, *self), np.diff(counts)
        slope = np.diff(levels) / gap
        middle = levels[:-1] + slope * (gap - 1) / 2 - (counts[:-1] >= base)
        # From the last count before the outcome, the score changes at a constant rate.
        beyond = (outcome - base) * (2 * np.interp(base, *self) * (outcome >= 0) - 1)
        return gap @ (middle**2 + slope**2 * (gap**2 - 1) / 12) + beyond


def _large_counts(weight: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
    """(2, n) The counts and levels of a `Table` beyond the summed ones.

    Normal scores are nearly linear in the log of the count, so that is the scale of interpolation.
    """
    from scipy.interpolate import PchipInterpolator

    def scores_at(counts: np.ndarray) -> np.ndarray:
        return ndtri((distribution(counts[:, None], mean, size) @ weight).clip(_TAIL, 1 - _TAIL))

    top = (mean + 7 * np.sqrt(mean + mean**2 / size) + 25 * (1 + mean / size)).max()
    scores = scores_at(counts := np.array([_SUMMED, np.ceil(max(top, 2 * _SUMMED))]))
    while len(at := np.flatnonzero((np.diff(scores) > _WIDEST_GAP) & (np.diff(counts) > 1))):
        middles = np.round(np.sqrt(counts[at] * counts[at + 1]))
        counts, scores = np.insert([counts, scores], at + 1, [middles, scores_at(middles)], 1)
    filled = np.unique(np.geomspace(counts[:-1], counts[1:], _PIECES).round())
    curve = PchipInterpolator(np.log(counts), scores)
    return np.array([filled, ndtr(curve(np.log(filled)))])


def _tables(batch: Batch, rows: np.ndarray, link: Link) -> Iterator[tuple[np.ndarray, Table]]:
    """Each mixture's positions among the `rows`, and its table."""
    for row in np.unique(rows):
        mean, size = link.mean(batch.loc[:, row]), batch.inverse_scale[:, row] ** 2
        yield np.flatnonzero(rows == row), Table.of(batch.weight, mean, size)


def cdf(batch: Batch, rows: np.ndarray, link: Link, y: np.ndarray, *, strict: bool) -> np.ndarray:
    """See `limited.cdf`."""
    y = link.settled(y) - link.low
    mean, size = link.mean(batch.loc[:, rows]), batch.inverse_scale[:, rows] ** 2
    chances = distribution(np.ceil(y) - 1 if strict else np.floor(y), mean, size)
    return (batch.weight @ chances).clip(0, 1)


def quantile(batch: Batch, rows: np.ndarray, link: Link, probability: np.ndarray) -> np.ndarray:
    """See `limited.quantile`."""
    found = np.empty(len(rows))
    for own, table in _tables(batch, rows, link):
        found[own] = table.quantile(probability[own])
    return link.low + found


def assess(
    batch: Batch, rows: np.ndarray, link: Link, outcome: np.ndarray, level: np.ndarray
) -> np.ndarray:
    """See `limited.assess`."""
    found = np.empty((4, len(rows)))
    for own, table in _tables(batch, rows, link):
        for at in own:
            score = table.crps(outcome[at] - link.low[at])
            found[:, at] = *table.shortest(level[at]), score, table.quantile(0.5)
    return found + np.outer([1, 1, 0, 1], link.low)
