"""A mixture's distribution function, intervals and CRPS in NumPy, for direct calls."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from bgre_jax._runtime.tracing import padded_size
from bgre_jax.forecasting.mixture import components
from bgre_jax.forecasting.mixture.components import Mixture, horner

# --------------------------------------------------------------------------------------------------
# Mixtures' distribution functions and densities at chosen points, summed over components.


_AT_ONCE = 2**15
"""Pairs of a component and a point that are worked on together, so that they stay in the cache."""


class Sums(NamedTuple):
    """R mixtures of S components, of which the first few have errors that are not normal.

    Attributes
    ----------
    weight : (S,)
    loc, inverse_scale : (S, R)
    error_shape
        Of those first components, as in `Mixture`.
    table
        Their distribution functions, if they are needed and there are any.
    """

    weight: np.ndarray
    loc: np.ndarray
    inverse_scale: np.ndarray
    error_shape: tuple[np.ndarray | None, ...]
    table: components.Table | None

    @classmethod
    def of(cls, mixture: Mixture, *, tabulated: bool) -> tuple["Sums", np.ndarray]:
        """What the mixtures share, with no rows yet, and the order of its components."""
        weight = np.asarray(mixture.weight, float)
        is_normal = components.are_normal(*mixture.error_shape)
        shaped, normal = (np.flatnonzero((weight != 0) & one) for one in (~is_normal, is_normal))
        shape = tuple(
            None
            if values is None
            else np.broadcast_to(np.asarray(values, float), len(weight))[shaped]
            for values in mixture.error_shape
        )
        table = components.tabulate(*shape) if tabulated and len(shaped) else None
        order = np.concatenate([shaped, normal])
        none = np.empty((len(order), 0))
        return cls(weight[order], none, none, shape, table), order

    def distribution(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(3, n) The distribution function, the density and its slope, for pairs of row and x."""
        totals = np.zeros((3, len(x)))
        for part, is_shaped, error, inverse in self._errors(rows, x, _AT_ONCE):
            table = self.table.column(part) if self.table and is_shaped else None
            value, density, slope = components.distribution(error, table)
            for total, terms in zip(
                totals, (value, density * inverse, slope * inverse**2), strict=True
            ):
                total += np.einsum("s,sn->n", self.weight[part], terms)
        return totals

    def log_density(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The log density, for pairs of row and x."""
        total = np.full(len(x), -np.inf)
        for part, is_shaped, error, inverse in self._errors(rows, x, _AT_ONCE // 4):
            shape = (
                one[part, None] if is_shaped and one is not None else None
                for one in self.error_shape
            )
            terms = components.log_density(error, *shape) + np.log(
                self.weight[part, None] * inverse
            )
            top = np.nan_to_num(terms.max(0))
            total = np.logaddexp(total, top + np.log(np.exp(terms - top).sum(0)))
        return np.where(np.isinf(x), -np.inf, total)

    def outline(self) -> np.ndarray:
        """(4, R) A centre, a spread, and the ends outside which there is no mass to speak of."""
        weight, scale = self.weight, 1 / self.inverse_scale
        centre = np.einsum("s,sr->r", weight, self.loc)
        between, within = (np.einsum("s,sr->r", weight, x) for x in (abs(self.loc - centre), scale))
        reach = np.full(len(weight), components.reach(None))
        reach[: self.n_shaped] = components.reach(self.table)
        margin = scale * reach[:, None]
        low, high = (self.loc - margin).min(0), (self.loc + margin).max(0)
        return np.array([centre, np.hypot(1.25 * between, within), low, high])

    @property
    def n_shaped(self) -> int:
        """The number of components whose errors are not normal."""
        return max(0 if values is None else len(values) for values in self.error_shape)

    def _errors(
        self, rows: np.ndarray, x: np.ndarray, at_once: int
    ) -> Iterator[tuple[slice, bool, np.ndarray, np.ndarray]]:
        """A few like components at a time: their errors at the points, and their inverse scales."""
        size, edge = max(at_once // max(len(x), 1), 1), self.n_shaped
        for first, end in ((0, edge), (edge, len(self.weight))):
            for start in range(first, end, size):
                part = slice(start, min(start + size, end))
                inverse = self.inverse_scale[part].take(rows, 1)
                yield part, start < edge, (x - self.loc[part].take(rows, 1)) * inverse, inverse


# --------------------------------------------------------------------------------------------------
# Distribution functions as piecewise polynomials, made exact only where they are used.
#
# Summing a mixture's components is what costs, so it is done at a few nodes. Between two of them
# :math:`F` is the quintic that has its value and two derivatives at both. Splitting a cell shows
# how wrong its quintic was, and each half is then 64 times better. No cell is wrong by more than
# its mass, and that includes every component in it, however narrow.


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


# --------------------------------------------------------------------------------------------------
# The shortest connected intervals of some curves.
#
# The length of :math:`[q(p), q(p + \mathrm{level})]` falls with :math:`p` while the density is
# lower at the lower end. That is tested wherever either end meets a node, so each mode that the
# curves show is seen. Every local minimum is then solved for, and the least is taken.


_MAX_LOGIT = 18.0
"""Of the share of the excluded mass that lies below, so that both tails can be resolved."""

_RESOLUTION = 3e-4
"""Of the search, as a share of the mass inside or outside, whichever is less."""


def shortest(curves: Curves, level: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """(2, n) The ends for each curve: of X, or where `rate` is 1 the logs of ``exp(X)``'s."""

    def is_rough() -> np.ndarray:
        own, cdf = level[curves.owner], curves.nodes[1]
        holds_an_end = (cdf < 1 - own) | (np.roll(cdf, -1) > own)
        return holds_an_end & (curves.error > _RESOLUTION * np.minimum(own, 1 - own))

    curves.refine(is_rough)
    ends, pending = np.empty((2, len(level))), np.arange(len(level))
    while len(pending):
        masses, ends[:, pending] = _search(curves, pending, level, rate)
        # The densities at the ends of a narrow interval differ little wherever it lies.
        both = np.tile(pending, 2)
        pending = curves.resolve(both, masses, TOLERANCE * level[both] ** 2)
    return ends


def _search(
    curves: Curves, pending: np.ndarray, level: np.ndarray, rate: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best intervals of some curves as they stand: their ends' probabilities, and the ends."""

    def masses(owner: np.ndarray, logit: np.ndarray) -> np.ndarray:
        """The probabilities of all the lower ends, and then of all the upper."""
        below = (1 - level[owner]) / (1 + np.exp(-logit))
        return np.concatenate([below, below + level[owner]])

    def holding(owner: np.ndarray, logit: np.ndarray) -> Cells:
        return curves.cells(curves.locate(np.tile(owner, 2), masses(owner, logit)))

    def visit(cells: Cells, owner: np.ndarray, logit: np.ndarray) -> tuple[np.ndarray, ...]:
        """The ends, the log ratio of their densities, and its slope."""
        ends, density, slope = np.reshape(cells.invert(masses(owner, logit)), (3, 2, -1))
        density = np.fmax(density, 1e-300)
        heights = np.log(density) - rate[owner] * (ends - ends[0])
        speed = (1 - level[owner]) / (2 + 2 * np.cosh(logit))
        rises = (slope / density - rate[owner]) * speed / density
        return ends, heights[0] - heights[1], rises[0] - rises[1]

    owner, logit = _candidates(curves, pending, level)
    imbalance = visit(holding(owner, logit), owner, logit)[1]
    # Each curve's first and last candidates are doubled, so that a minimum there has a bracket.
    imbalance[np.diff(owner, prepend=-1) > 0] = -np.inf
    imbalance[np.diff(owner, append=len(level)) > 0] = np.inf
    at = np.flatnonzero((imbalance[:-1] < 0) & ~(imbalance[1:] < 0))
    owner, low, high = owner[at], logit[at], logit[at + 1]
    cells = holding(owner, (low + high) / 2)

    def balance(chosen: np.ndarray, logit: np.ndarray) -> tuple[np.ndarray, ...]:
        return visit(cells.take(np.r_[chosen, chosen + len(at)]), owner[chosen], logit)[1:]

    share = np.nan_to_num(imbalance[at] / (imbalance[at] - imbalance[at + 1]), nan=0.5)
    logit = find_roots(balance, low + (high - low) * share.clip(0.01, 0.99), low, high)
    lower, upper = ends = visit(cells, owner, logit)[0]
    length = np.where(rate[owner], upper + np.log(-np.expm1(lower - upper)), upper - lower)
    best = np.lexsort([length, owner])[np.diff(owner, prepend=-1) > 0]
    return masses(owner[best], logit[best]), ends[:, best]


def _candidates(
    curves: Curves, pending: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted curves and logits at which an end meets a node, between the limits."""
    kept = np.isin(curves.owner, pending)
    owner, cdf = curves.owner[kept], curves.nodes[1, kept]
    below = np.array([cdf, cdf - level[owner]])
    logit = np.log(below / (1 - level[owner] - below))
    limits = pending[:, None] + 1j * _MAX_LOGIT * np.array([-1, -1, 1, 1])
    pairs = np.sort(np.r_[(owner + 1j * logit)[abs(logit) < _MAX_LOGIT], limits.ravel()])
    return pairs.real.astype(int), pairs.imag


# --------------------------------------------------------------------------------------------------
# A short cut to the interval, CRPS and median of normal mixtures whose components are alike.
#
# Measure :math:`X` so that all but 1e-10 of its mass lies in :math:`[0, 2\pi]`. What is forecast is
# :math:`e^{2kX} / 2k`, or :math:`X` where :math:`k = 0`. With :math:`n = 1/2, 3/2, \dots` and
# :math:`c_n(x) = E e^{(k + in)(X - x)}`, Fourier series give, for :math:`x` in that range,
#
# .. math:: F(x) = \frac1{1 + e^{-2 \pi k}}
#           - \frac1\pi \sum_n \mathrm{Re} \frac{c_n(x)}{k + in}, \qquad
#           e^{-2kx} \mathrm{CRPS}(x) = \frac{\tanh \pi k}{2k}
#           - \frac1\pi \sum_n \frac{2 \mathrm{Re}\, c_n(x) - |c_n(x)|^2}{k^2 + n^2}.
#
# The terms vanish once :math:`n` times the least scale is above 6, and a component's share of each
# follows from the last by two products. So the whole distribution costs as much as a few values of
# :math:`F` summed directly.


_REACH = 6.5
_MOST_TERMS = 256
_ROUNDED_TERMS = np.array([padded_size(count, 8) for count in range(_MOST_TERMS + 1)])
"""Rows that need about as many terms are handled together."""

_HIGHEST_LEVEL = 0.999
"""Above this, the series' absolute error would show in the ends of an interval."""

_WIDEST_LOG = 24.0
"""Over a wider range of a logarithm, the exponential would magnify that error too much."""

_BLOCK_SIZE = 2**15
_NEWTON_STEPS = 5


def assess(
    sums: Sums, rows: np.ndarray, outcome: np.ndarray, level: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """(4, n) The shortest interval's ends, the CRPS and the median. An end is NaN if unsettled.

    That is where components are too far apart or unequal for the series, or where the interval
    is not the set of highest density, so that a shorter one might exist. Where `rate` is 1 they
    are of ``exp(X)``, and all but the CRPS are given as logarithms.
    """
    loc, scale, results = sums.loc, 1 / sums.inverse_scale, np.full((4, len(rows)), np.nan)
    low, high = (loc - _REACH * scale).min(0)[rows], (loc + _REACH * scale).max(0)[rows]
    needed = np.ceil((high - low) / scale.min(0)[rows])
    is_short = (needed >= 1) & (needed <= _MOST_TERMS) & (level <= _HIGHEST_LEVEL)
    is_short &= rate * (high - low) <= _WIDEST_LOG
    n_terms = _ROUNDED_TERMS[np.where(is_short, needed, 0).astype(int)] * is_short
    for count in np.unique(n_terms[is_short]):
        alike = np.flatnonzero(n_terms == count)
        n_blocks = min(-(-len(alike) * max(len(loc), count) // _BLOCK_SIZE), len(alike))
        for some in np.array_split(alike, n_blocks):
            start, unit = low[some], (high[some] - low[some]) / (2 * math.pi)
            centres, scales = loc.take(rows[some], 1) - start, scale.take(rows[some], 1)
            tilt = rate[some] * unit / 2
            series = _series(sums.weight[:, None], centres / unit, scales / unit, tilt, count)
            results[[[0], [1], [3]], some] = start + unit * _points(series, tilt, level[some])
            score = _crps(series, tilt, (outcome[some] - start) / unit)
            results[2, some] = unit * np.exp(rate[some] * start) * score
    return results


def _series(
    weight: np.ndarray, loc: np.ndarray, scale: np.ndarray, tilt: np.ndarray, n_terms: int
) -> np.ndarray:
    """(K, rows) The first :math:`c_n(0)`, from (S, rows) components and each row's k."""
    if tilt.any():  # A normal density times an exponential is another, further along.
        shift = tilt * scale**2
        weight, loc = weight * np.exp(tilt * (loc + shift / 2)), loc + shift
    # Locations keep clear of the range's ends, so one part of exp(i loc / 2) gives the other.
    half_turn, cosine = np.empty(loc.shape, complex), np.sin((math.pi - loc) / 2)
    half_turn.real, half_turn.imag = cosine, np.sqrt(1 - cosine**2)
    damping = np.exp(scale**2 / -8)
    term, ratio, fade = weight * damping * half_turn, half_turn**2, np.square(np.square(damping**2))
    # As pairs of reals, so that no product has to convert its argument.
    pairs, fade = ratio.view(float), np.repeat(fade, 2, axis=1)
    series = np.empty((n_terms, loc.shape[1]), complex)
    for coefficient in series:
        term.sum(0, out=coefficient)
        pairs *= fade
        term *= ratio
    return series


def _sum_at(series: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The sums of (K, ...) coefficients times ``exp(-i n x) / pi``, by Horner's rule."""
    half_turn = np.exp(-0.5j * x)
    turn, total = half_turn**2, series[-1] * np.ones_like(half_turn)
    for coefficient in series[-2::-1]:
        total *= turn
        total += coefficient
    return total * half_turn / math.pi


def _crps(series: np.ndarray, tilt: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    inside = outcome.clip(0, 2 * math.pi)
    squares = (np.arange(len(series))[:, None] + 0.5) ** 2 + tilt**2
    own = ((series.real**2 + series.imag**2) / squares).sum(0) / math.pi
    k, growth = np.maximum(tilt, 1e-100), np.exp(tilt * inside)
    ends = (np.tanh(math.pi * k) + np.abs(np.expm1(2 * k * (outcome - inside)))) / (2 * k)
    return growth**2 * ends + own - 2 * growth * _sum_at(series / squares, inside).real


def _points(series: np.ndarray, tilt: np.ndarray, level: np.ndarray) -> np.ndarray:
    """(3, rows) The ends of the set of highest density, if it is an interval, and the median."""
    size = 2 * len(series)
    grid = 2 * math.pi / size * np.arange(size)
    fading = np.exp(-tilt[:, None] * grid)
    densities = (np.fft.fft(series.T, size) * np.exp(-0.5j * grid)).real / math.pi * fading
    heights, masses = densities * fading**2, densities * grid[1]
    order = np.argsort(-heights)
    n_above = (np.take_along_axis(masses, order, 1).cumsum(1) < level[:, None]).sum(1)
    rows = np.arange(len(order))
    above = heights >= heights[rows, order[rows, n_above.clip(max=size - 1)], None]
    first, last = above.argmax(1) - 0.3, size - 0.7 - above[:, ::-1].argmax(1)
    points = grid[1] * np.stack([first, last, (masses.cumsum(1) < 0.5).sum(1)])

    power = tilt + 1j * (np.arange(len(series))[:, None] + 0.5)
    weighted = np.stack([series / power, series, series * power], axis=1)[:, :, None]
    for _ in range(_NEWTON_STEPS):
        # The two conditions: the mass is `level`, and the log heights at the ends are equal.
        upper, density, fall = _sum_at(weighted, points).real * np.exp(-tilt * points)
        slope = -fall / density - 2 * tilt
        shortfall = level - (upper[0] - upper[1])
        imbalance = np.log(density[0] / density[1]) + 2 * tilt * (points[1] - points[0])
        move = (shortfall * slope[1::-1] - imbalance * density[1::-1]) / (
            density[1] * slope[0] - density[0] * slope[1]
        )
        move = np.stack([*move, (upper[2] - np.tanh(math.pi * tilt) / 2) / density[2]])
        points += move
    inside = (points[0, :, None] < grid) & (grid < points[1, :, None])
    is_found = (np.abs(move).max(0) < 1e-5 * grid[1]) & (slope[0] > 0) & (slope[1] < 0)
    least = density[0] * np.exp(-2 * tilt * points[0])
    is_found &= ((heights > least[:, None]) == inside).all(1)
    return np.where(is_found, points, np.nan)
