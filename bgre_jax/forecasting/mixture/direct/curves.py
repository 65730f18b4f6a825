r"""Distribution functions as piecewise polynomials, made exact only where they are used.

Summing a mixture's components is what costs, so it is done at a few nodes. Between two of them
:math:`F` is the quintic that has its value and two derivatives at both. Splitting a cell shows how
wrong its quintic was, and each half is then 64 times better. No cell is wrong by more than its
mass, and that includes every component in it, however narrow.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from bgre_jax.forecasting.mixture.direct.sums import Sums
from bgre_jax.forecasting.mixture.shapes import horner

_FIRST_NODES = 1.4 * np.arange(-3, 4)
"""In spreads from the centre."""

TOLERANCE = 1e-7
"""The error in the probability of a quantile, relative to the lesser tail."""

_ROUNDING, _MAX_LOG = 1e-15, 690
_POINTS, _WEIGHTS = legendre.leggauss(6)


class Cells(NamedTuple):
    """Some cells: where each starts, its width, and its (6, n) coefficients on [0, 1]."""

    start: np.ndarray
    width: np.ndarray
    coefficients: np.ndarray

    def take(self, chosen: np.ndarray) -> "Cells":
        """Some of them."""
        return Cells(*(array.take(chosen, -1) for array in self))

    def at(self, share: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The polynomials, and their two derivatives, at a share of the width."""
        return horner(self.coefficients, share)

    def invert(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The quantiles, and the density and its slope there."""

        def excess(chosen: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, slope, _ = self.take(chosen).at(share)
            return value - probability[chosen], slope

        guess = (probability - self.coefficients[0]) / self.coefficients[1:].sum(0)
        ends = np.zeros(len(guess)), np.ones(len(guess))
        share = find_roots(excess, np.nan_to_num(guess).clip(0, 1), *ends)
        _, slope, bend = self.at(share)
        return self.start + share * self.width, slope / self.width, bend / self.width**2


class Curves:
    """The distribution functions of some `rows` of `sums`, each with a node at any `outcome`.

    Attributes
    ----------
    owner : (n,)
        The curve of each node. They are sorted by curve and position.
    nodes : (4, n)
        The position, the distribution function, the density and its slope.
    error : (n,)
        In the cell that starts at the node, and 0 at the end of a curve.
    """

    def __init__(self, sums: Sums, rows: np.ndarray, outcome: np.ndarray | None = None) -> None:
        self._sums, self._rows = sums, rows
        self._centre, self._spread, self._low, self._high = sums.outline()[:, rows]
        x = self._centre + self._spread * _FIRST_NODES[:, None]
        if outcome is not None and not np.isnan(outcome).all():
            x = np.sort([*x, np.where(np.isnan(outcome), self._low, outcome)], axis=0)
        x = np.array([self._low, *x.clip(self._low, self._high), self._high]).T
        inner = sums.distribution(rows.repeat(x.shape[1] - 2), x[:, 1:-1].ravel())
        values = np.pad(inner.reshape(3, len(x), -1), [(0, 0), (0, 0), (1, 1)])
        values[0, :, -1] = 1
        values[0] = np.maximum.accumulate(values[0].clip(0, 1), axis=1)
        self.owner = np.arange(len(x)).repeat(x.shape[1])
        self.nodes = np.array([x, *values]).reshape(4, -1)
        self.error = np.diff(values[0], append=1).ravel()

    def cells(self, chosen: np.ndarray) -> Cells:
        """The cells that start at some nodes."""
        left, right = self.nodes.take(chosen, 1), self.nodes.take(chosen + 1, 1)
        width, mass = right[:2] - left[:2]
        first, second = left[2] * width, left[3] * width**2 / 2
        # What the three highest terms must add to the value and its derivatives at the right.
        value = mass - first - second
        slope = right[2] * width - first - 2 * second
        bend = right[3] * width**2 / 2 - second
        highest = 10 * value - 4 * slope + bend, 7 * slope - 15 * value - 2 * bend
        coefficients = [left[1], first, second, *highest, 6 * value - 3 * slope + bend]
        return Cells(left[0], width, np.array(coefficients))

    def locate(self, curves: np.ndarray, probability: np.ndarray) -> np.ndarray:
        """The cells in which some curves reach a probability."""
        # Complex numbers sort by their real part first.
        sought = curves + 1j * np.nan_to_num(probability).clip(1e-300, 1)
        return np.searchsorted(self.owner + 1j * self.nodes[1], sought) - 1

    def at(self, curves: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The distribution functions as they stand, for pairs of a curve and a position."""
        low, high = self._low[curves], self._high[curves]
        inside = np.nan_to_num(x).clip(np.nextafter(low, np.inf), high)
        chosen = np.searchsorted(self.owner + 1j * self.nodes[0], curves + 1j * inside) - 1
        cells = self.cells(chosen)
        found = cells.at((inside - cells.start) / cells.width)[0]
        return found.clip(self.nodes[1, chosen], self.nodes[1, chosen + 1])

    def refine(self, wanted: Callable[[], np.ndarray]) -> None:
        """Split the cells of a mask, for as long as it has any that can be split."""
        while len(chosen := np.flatnonzero(wanted() & (self.error > _ROUNDING))):
            self._split(chosen)

    def resolve(self, curves: np.ndarray, probability: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Reach these probabilities within a relative error, and give the curves that did not."""
        tolerance = np.maximum(error * np.minimum(probability, 1 - probability), _ROUNDING)
        pending, changed = np.arange(len(curves)), curves[:0]
        while True:
            cells = self.locate(curves[pending], probability[pending])
            is_rough = self.error[cells] > tolerance[pending]
            if not len(pending := pending[is_rough]):
                return changed
            changed = changed if len(changed) else np.unique(curves[pending])
            self._split(np.unique(cells[is_rough]))

    def quantiles(self, curves: np.ndarray, probability: np.ndarray) -> np.ndarray:
        """For pairs of a curve and a probability."""
        self.resolve(curves, probability, np.array(TOLERANCE))
        found = self.cells(self.locate(curves, probability)).invert(probability)[0]
        return np.where(np.isnan(probability), np.nan, found)

    def crps(self, outcome: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """Each curve's CRPS at its `outcome`: of X, or where `rate` is 1 of ``exp(X)``."""
        inside = outcome.clip(self._low, self._high)
        gap = np.abs(outcome - inside)
        top = np.exp(np.maximum(outcome, inside))
        beyond = np.where(rate, top * -np.expm1(-gap), gap)

        def stretch(curves: np.ndarray, x: np.ndarray) -> np.ndarray:
            return np.exp(np.minimum(rate[curves] * x, _MAX_LOG))

        def tail(curves: np.ndarray, start: np.ndarray, cdf: np.ndarray) -> np.ndarray:
            # Rounding leaves a tail that never reaches zero, which the exponential would inflate.
            found = np.where(start < inside[curves], cdf, 1 - cdf)
            return found * (found > 1e-14)

        def is_rough() -> np.ndarray:
            curves, ends = self.owner, np.array([self.nodes[:2], np.roll(self.nodes[:2], -1, 1)])
            width = (ends[1, 0] - ends[0, 0]) * (curves == np.roll(curves, -1))
            tails, stretches = tail(curves, ends[0, 0], ends[:, 1]), stretch(curves, ends[:, 0])
            least = beyond + np.bincount(curves, tails.min(0) ** 2 * width * stretches[0])
            # Gauss-Legendre cannot follow the exponential across a wide cell.
            is_wide = (width > 0) & (stretches[1] > 8 * stretches[0])
            self.error = np.where(is_wide, tails.max(0), self.error)
            harm = self.error * tails.max(0) * width * stretches[1]
            return harm > (3e-7 * least / np.bincount(curves))[curves]

        self.refine(is_rough)
        chosen = np.flatnonzero(self.owner[:-1] == self.owner[1:])
        curves, cells, shares = self.owner[chosen], self.cells(chosen), (_POINTS[:, None] + 1) / 2
        cdf = np.nan_to_num(cells.at(shares)[0]).clip(
            self.nodes[1, chosen], self.nodes[1, chosen + 1]
        )
        x = cells.start + shares * cells.width
        heights = np.einsum(
            "p,pn->n", _WEIGHTS / 2, tail(curves, cells.start, cdf) ** 2 * stretch(curves, x)
        )
        return beyond + np.bincount(curves, heights * cells.width)

    def _split(self, chosen: np.ndarray) -> None:
        """Add a node to each of some cells."""
        cells, curves = self.cells(chosen), self.owner[chosen]
        centre, spread = self._centre[curves], self._spread[curves]
        (start, least), (end, most) = self.nodes[:2, chosen], self.nodes[:2, chosen + 1]
        # Heavy tails make the outer cells vast, so they are halved on a logarithmic scale.
        warped = np.arcsinh((np.array([start, end]) - centre) / spread)
        x = np.where(cells.width > 2 * spread, centre + spread * np.sinh(warped.mean(0)), np.nan)
        x = np.where((start < x) & (x < end), x, start + cells.width / 2)
        found = self._sums.distribution(self._rows[curves], x)
        found[0] = found[0].clip(least, most)

        share = (x - start) / cells.width
        value, slope, bend = cells.at(share)
        misses = [
            found[0] - value,
            (found[1] * cells.width - slope) / 4,
            (found[2] * cells.width**2 - bend) / 24,
        ]
        # The error is a multiple of (t (1 - t))^3. One power of the gain is kept as a margin.
        error = np.abs(misses).max(0) / (4 * share * (1 - share)) ** 3
        error *= np.maximum(share, 1 - share) ** 5
        has_room = (start < x) & (x < end)
        self.error[chosen] = np.fmin(error, found[0] - least) * has_room
        self.error = np.insert(self.error, chosen + 1, np.fmin(error, most - found[0]) * has_room)
        self.nodes = np.insert(self.nodes, chosen + 1, [x, *found], axis=1)
        self.owner = np.insert(self.owner, chosen + 1, curves)


def find_roots(
    function: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]],
    guess: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """Where functions rise through 0, by Newton's method within brackets of about unit length.

    `function` takes the positions of those that are still sought, and a point for each. It gives
    their values and slopes.
    """
    roots, pending, x = guess.copy(), np.arange(len(guess)), guess
    for _ in range(100):
        value, slope = function(pending, x)
        low, high = np.where(value <= 0, x, low), np.where(value >= 0, x, high)
        trial = x - value / slope
        is_inside = (low <= trial) & (trial <= high) & (slope > 0)
        roots[pending] = trial = np.where(is_inside, trial, (low + high) / 2)
        if not len(going := np.flatnonzero(abs(trial - x) > np.where(is_inside, 1e-6, 1e-12))):
            break
        pending, x, low, high = pending[going], trial[going], low[going], high[going]
    return roots
