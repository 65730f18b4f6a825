"""What `mixture.functions` offers, for a mixture with a link.

The outcome is a rising function of the latent variable, so it has the latent one's `Curves`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from bgre_jax.core.link import Link
from bgre_jax.forecasting.mixture.components import Mixture
from bgre_jax.forecasting.mixture.direct import Curves, Sums
from bgre_jax.forecasting.mixture.limited import components
from bgre_jax.forecasting.mixture.vectorising import in_blocks

_ERROR, _LEAST_TAIL = 1e-7, 1e-9
_PIECES = np.arange(4)[:, None] / 4
_TRIED = np.linspace(0, 1, 17)[:, None]
_ZOOMS = 4


def moments(mixture: Mixture, link: Link) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation."""
    means, variances = components.moments(link, *np.broadcast_arrays(*mixture[1:3]))
    mean = np.clip(means @ mixture.weight, link.low, link.high)
    return mean, np.sqrt((variances + (means - mean[..., None]) ** 2) @ mixture.weight)


def logpdf(mixture: Mixture, link: Link, y: Any) -> np.ndarray:
    """The log probability of an atom, and elsewhere the log density."""

    def of_rows(sums: Sums, rows: np.ndarray, link: Link, y: np.ndarray) -> np.ndarray:
        logs = components.log_chances(link, y, sums.loc[:, rows], 1 / sums.inverse_scale[:, rows])
        return logsumexp(logs, 0, sums.weight[:, None])

    return _by_row(of_rows, mixture, link, y)


def cdf(mixture: Mixture, link: Link, y: Any, *, strict: bool = False) -> np.ndarray:
    """The probability of a value that is at most `y`, or if `strict` less."""

    def of_rows(sums: Sums, rows: np.ndarray, link: Link, y: np.ndarray) -> np.ndarray:
        z = link.at_most(y, strict=strict)
        return np.where(np.isinf(z), z > 0, sums.distribution(rows, z)[0].clip(0, 1))

    return _by_row(of_rows, mixture, link, y, per_row=4)


def quantile(mixture: Mixture, link: Link, probability: Any) -> np.ndarray:
    """The least value whose `cdf` reaches a probability."""

    def of_rows(sums: Sums, rows: np.ndarray, link: Link, probability: np.ndarray) -> np.ndarray:
        return link.observe(Curves(sums, np.unique(rows)).quantiles(rows, probability))

    return _by_row(of_rows, mixture, link, probability, per_row=32)


def assess(mixture: Mixture, link: Link, outcome: Any, level: Any, exponential: Any) -> np.ndarray:
    """The ends of the shortest interval that has at least the `level`, the CRPS and the median."""
    if not exponential:
        return _by_row(_assess, mixture, link, outcome, level)
    lower, upper, score, median = _by_row(_assess, mixture, link.undone(), np.exp(outcome), level)
    lower, upper, median = link.settled(np.log([lower, upper, median]))
    return np.array([lower, upper, score, median])


def _by_row(
    function: Callable[..., np.ndarray],
    mixture: Mixture,
    link: Link,
    *values: Any,
    per_row: int = 1,
) -> np.ndarray:
    """`in_blocks`, for a function that also takes the link with a bound for each scalar."""

    def direct(sums: Sums, rows: np.ndarray, low: Any, high: Any, *own: np.ndarray) -> np.ndarray:
        return function(sums, rows, replace(link, low=low, high=high), *own)

    return in_blocks(direct, mixture, (link.low, link.high, *values), per_row)


def _assess(
    sums: Sums, rows: np.ndarray, link: Link, outcome: np.ndarray, level: np.ndarray
) -> np.ndarray:
    curves = Curves(sums, rows)
    curves.refine(lambda: curves.error > _ERROR)
    score = outcome if np.isnan(outcome).all() else _crps(curves, link, outcome)
    median = link.observe(curves.quantiles(np.arange(len(rows)), np.full(len(rows), 0.5)))
    return np.array([*_shortest(curves, link, level), score, median])


def _shortest(curves: Curves, link: Link, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Try lower tails on a grid, and again around the best. Of equal widths, the likeliest wins."""
    own = np.arange(len(level))
    every, most = np.tile(own, len(_TRIED)), 1 - level

    def end(probability: np.ndarray) -> np.ndarray:
        held = probability.clip(_LEAST_TAIL, 1 - _LEAST_TAIL).ravel()
        return link.observe(curves.quantiles(every, held).reshape(probability.shape))

    def below(z: np.ndarray) -> np.ndarray:
        return curves.at(every, z.ravel()).reshape(z.shape)

    start, stop = 0 * most, most
    for _ in range(1 if link.is_binary else _ZOOMS):
        lower = end(tails := start + _TRIED * (stop - start))
        # An interval holds all of the atom at its lower end.
        left_out = np.where(link.is_atom(lower), below(link.at_most(lower, strict=True)), tails)
        upper = end(left_out + level)
        best = (upper - lower - 1e-3 * link.step * (below(link.at_most(upper)) - left_out)).argmin(
            0
        )
        start, stop = (tails[(best + side).clip(0, len(tails) - 1), own] for side in (-1, 1))
    return lower[best, own], upper[best, own]


def _crps(curves: Curves, link: Link, outcome: np.ndarray) -> np.ndarray:
    """The integral of the squared tail, between outcomes that are taken from the curves' cells.

    Each gap gets Gauss's rule of two points for a sum over its steps, which is exact for up to two
    steps, and without steps is Legendre's.
    """
    own, chosen = np.arange(len(outcome)), np.flatnonzero(curves.owner[:-1] == curves.owner[1:])
    start, stop = curves.nodes[0, chosen], curves.nodes[0, chosen + 1]
    owner = np.append(np.tile(curves.owner[chosen], len(_PIECES)), curves.owner)
    points = _of(link, owner).observe(np.append(start + _PIECES * (stop - start), curves.nodes[0]))

    # From the last possible value before the outcome, the score changes at a constant rate.
    base = np.nan_to_num(link.settled(outcome)).clip(link.low, link.high)
    if link.step:
        base = link.low + link.step * np.floor((base - link.low) / link.step + 1e-9)
    beyond = (outcome - base) * (2 * curves.at(own, link.at_most(outcome)) - 1)

    nodes = np.unique(np.append(owner, own) + 1j * np.append(points, base))
    is_gap = nodes.real[:-1] == nodes.real[1:]
    owner, y = nodes.real[:-1][is_gap].astype(int), nodes.imag[:-1][is_gap]
    gap = np.diff(nodes.imag)[is_gap]
    reach = np.sqrt(np.maximum(gap**2 - link.step**2, 0) / 12)
    squares = sum(
        (curves.at(owner, link.latent(y + gap / 2 + side * reach)) - (y >= base[owner])) ** 2
        for side in (-1, 1)
    )
    return beyond + np.bincount(owner, gap * squares / 2, len(own))


def _of(link: Link, rows: np.ndarray) -> Link:
    return replace(link, low=link.low[rows], high=link.high[rows])
