"""Mixtures' distribution functions, quantiles, intervals and CRPS in NumPy, by interpolation.

The main cost is the sum over a mixture's components (`Batch`), so it is taken at only a few nodes.
Between two nodes, the distribution function :math:`F` is the quintic Hermite interpolant of its
value and two derivatives (`Curves`). Cells are split adaptively, and only where a result depends on
them. A split measures the cell's error, and makes each half 64 times as accurate. No cell's error
can exceed its probability mass, which counts every component in it, however narrow.

A *row* is one mixture, which is one forecast. Where `exponential` is 1, a row's results describe
``exp(X)``, and its outcome, interval and median are given as logarithms.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from bgre_jax._runtime.programs import on_cores
from bgre_jax.forecasting.mixture import components
from bgre_jax.forecasting.mixture.components import Mixture, horner

_AT_ONCE = 2**14
"""The number of (component, point) pairs evaluated together: few enough to stay in the cache."""

_BLOCK_COMPONENTS, _BLOCK_ROWS = 2**20, 2**11
"""The most components, over all rows, and the most rows in one block of `in_blocks`."""


class Batch(NamedTuple):
    """R mixtures that share S weights and error distributions, with non-normal components first.

    Attributes
    ----------
    weight, loc, inverse_scale : (S,), (S, R), (S, R)
        The parameters, without the components of zero weight.
    error_shape, table
        The non-normal components' `df` and `skew`, and their distribution functions if needed.
    """

    weight: np.ndarray
    loc: np.ndarray
    inverse_scale: np.ndarray
    error_shape: tuple[np.ndarray | None, ...]
    table: components.Table | None

    @classmethod
    def of(cls, mixture: Mixture, *, tabulated: bool) -> tuple["Batch", np.ndarray]:
        """A batch with no rows yet, and the positions of its components in `mixture`."""
        weight = np.asarray(mixture.weight, float)
        is_normal = components.are_normal(*mixture.error_shape)
        nonnormal, normal = (np.flatnonzero((weight != 0) & one) for one in (~is_normal, is_normal))
        shape = tuple(
            None if one is None else np.broadcast_to(np.asarray(one, float), len(weight))[nonnormal]
            for one in mixture.error_shape
        )
        table = components.tabulate(*shape) if tabulated and len(nonnormal) else None
        order = np.concatenate([nonnormal, normal])
        none = np.empty((len(order), 0))
        return cls(weight[order], none, none, shape, table), order

    def distribution(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(3, n) The distribution function, the density and its slope, for pairs of row and x."""
        totals = np.zeros((3, len(x)))
        for part, is_nonnormal, error, inverse in self._errors(rows, x, _AT_ONCE):
            table = self.table.column(part) if self.table and is_nonnormal else None
            value, density, slope = components.distribution(error, table)
            for order, terms in enumerate([value, density * inverse, slope * inverse**2]):
                totals[order] += np.einsum("s,sn->n", self.weight[part], terms)
        return totals

    def log_density(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The log density, for pairs of row and x."""
        total = np.full(len(x), -np.inf)
        for part, is_nonnormal, error, inverse in self._errors(rows, x, _AT_ONCE // 4):
            shape = (
                one[part, None] if is_nonnormal and one is not None else None
                for one in self.error_shape
            )
            terms = components.log_density(error, *shape)
            terms += np.log(self.weight[part, None] * inverse)
            top = np.nan_to_num(terms.max(0))
            total = np.logaddexp(total, top + np.log(np.exp(terms - top).sum(0)))
        return np.where(np.isinf(x), -np.inf, total)

    def extent(self) -> np.ndarray:
        """(4, R) Each row's centre and spread, and the limits outside which mass is negligible."""
        weight, scale = self.weight, 1 / self.inverse_scale
        centre = np.einsum("s,sr->r", weight, self.loc)
        between, within = (np.einsum("s,sr->r", weight, x) for x in (abs(self.loc - centre), scale))
        reach = np.full(len(weight), components.tail_limit(None))
        reach[: self.n_nonnormal] = components.tail_limit(self.table)
        margin = scale * reach[:, None]
        low, high = (self.loc - margin).min(0), (self.loc + margin).max(0)
        return np.array([centre, np.hypot(1.25 * between, within), low, high])

    @property
    def n_nonnormal(self) -> int:
        """The number of components whose errors are not normal."""
        return max(0 if values is None else len(values) for values in self.error_shape)

    def _errors(
        self, rows: np.ndarray, x: np.ndarray, at_once: int
    ) -> Iterator[tuple[slice, bool, np.ndarray, np.ndarray]]:
        """Yield chunks of components: slice, whether non-normal, errors at `x`, inverse scales."""
        size, edge = max(at_once // max(len(x), 1), 1), self.n_nonnormal
        for first, end in ((0, edge), (edge, len(self.weight))):
            for start in range(first, end, size):
                part = slice(start, min(start + size, end))
                inverse = self.inverse_scale[part].take(rows, 1)
                yield part, start < edge, (x - self.loc[part].take(rows, 1)) * inverse, inverse


def in_blocks(
    function: Callable[..., np.ndarray],
    mixture: Mixture,
    values: tuple,
    per_row: int = 1,
    tabulated: bool = True,
) -> np.ndarray:
    """Apply a function to mixtures and `values` that broadcast, in blocks spread over the cores.

    `function` takes a `Batch`, an array of row numbers, and as many elements of each of `values`.
    The last axis of its result matches those. A block may hold `per_row` times as many elements
    as rows. `tabulated` says whether distribution functions are needed. A mixture that has a
    non-finite parameter, or a scale that is not positive, gives NaN.
    """
    rows = np.broadcast_shapes(np.shape(mixture.loc), np.shape(mixture.scale))[:-1]
    shape = np.broadcast_shapes(rows, *map(np.shape, values))
    shared, kept = Batch.of(mixture, tabulated=tabulated)
    owners = np.broadcast_to(np.arange(math.prod(rows)).reshape(rows), shape).ravel()
    flat = [np.broadcast_to(np.asarray(value, float), shape).ravel() for value in values]
    full = (*(rows or (1,)), len(mixture.weight))
    arrays = [np.broadcast_to(np.asarray(array, float), full) for array in mixture[1:3]]

    def run(chosen: np.ndarray) -> np.ndarray:
        own, positions = np.unique(owners[chosen], return_inverse=True)
        index = np.unravel_index(own, full[:-1])
        loc, scale = (array[index].T[kept] for array in arrays)
        is_valid = (np.isfinite(loc) & np.isfinite(scale) & (scale > 0)).all(0)
        loc[:, ~is_valid] = scale[:, ~is_valid] = 1
        # Every step that can overflow or divide by zero is followed by a safeguard.
        with np.errstate(all="ignore"):
            batch = shared._replace(loc=loc, inverse_scale=1 / scale)
            found = function(batch, positions, *(value[chosen] for value in flat))
        return np.where(is_valid[positions], found, np.nan)

    n_rows = min(max(_BLOCK_COMPONENTS // len(kept), 1), _BLOCK_ROWS)
    size = min(n_rows * max(len(owners) // max(math.prod(rows), 1), 1), _BLOCK_ROWS * per_row)
    order = np.argsort(owners, kind="stable")
    found = np.concatenate(on_cores(run, np.array_split(order, -(-len(order) // size))), axis=-1)
    found[..., order] = found.copy()
    return found.reshape(found.shape[:-1] + shape)


# Interpolated distribution functions, with quantiles and the CRPS.


_FIRST_NODES = 1.4 * np.arange(-3, 4)
"""The initial nodes, as multiples of a mixture's spread from its centre."""

_TOLERANCE = 1e-7
"""The error allowed in a quantile's probability, relative to the smaller tail."""

_FEW_KERNELS, _FEW_QUANTILES, _HALLEY_STEPS = 64, 24, 6
_ROUNDING, _MAX_LOG = 1e-15, 690
_POINTS, _WEIGHTS = legendre.leggauss(6)


class _Cells(NamedTuple):
    """n intervals between nodes, each with a polynomial on [0, 1] whose coefficients are (6, n)."""

    start: np.ndarray
    width: np.ndarray
    coefficients: np.ndarray

    def take(self, chosen: np.ndarray) -> "_Cells":
        """Select cells by position."""
        return _Cells(*(array.take(chosen, -1) for array in self))

    def at(self, share: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The polynomials and their two derivatives, at a fraction of each cell's width."""
        return horner(self.coefficients, share)

    def invert(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The quantile at a probability in each cell, and the density and its slope there."""

        def excess(chosen: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, slope, _ = self.take(chosen).at(share)
            return value - probability[chosen], slope

        guess = (probability - self.coefficients[0]) / self.coefficients[1:].sum(0)
        ends = np.zeros(len(guess)), np.ones(len(guess))
        share = _find_roots(excess, np.nan_to_num(guess).clip(0, 1), *ends)
        _, slope, curvature = self.at(share)
        return self.start + share * self.width, slope / self.width, curvature / self.width**2


class Curves:
    """Interpolated distribution functions of some `rows` of a batch, refined on demand.

    If `outcome` is given, each curve gets a node there, where the CRPS's integrand jumps.

    Attributes
    ----------
    owner : (n,)
        The curve that each node belongs to. Nodes are sorted by curve, and then by position.
    nodes : (4, n)
        The position, the distribution function, the density and its slope.
    error : (n,)
        The estimated error in the cell that starts at the node, and 0 at a curve's last node.
    """

    def __init__(self, batch: Batch, rows: np.ndarray, outcome: np.ndarray | None = None) -> None:
        self._batch, self._rows = batch, rows
        self._centre, self._spread, self._low, self._high = batch.extent()[:, rows]
        x = self._centre + self._spread * _FIRST_NODES[:, None]
        if outcome is not None and not np.isnan(outcome).all():
            x = np.sort([*x, np.where(np.isnan(outcome), self._low, outcome)], axis=0)
        x = np.array([self._low, *x.clip(self._low, self._high), self._high]).T
        inner = batch.distribution(rows.repeat(x.shape[1] - 2), x[:, 1:-1].ravel())
        values = np.pad(inner.reshape(3, len(x), -1), [(0, 0), (0, 0), (1, 1)])
        values[0, :, -1] = 1
        values[0] = np.maximum.accumulate(values[0].clip(0, 1), axis=1)
        self.owner = np.arange(len(x)).repeat(x.shape[1])
        self.nodes = np.array([x, *values]).reshape(4, -1)
        self.error = np.diff(values[0], append=1).ravel()

    def cells(self, chosen: np.ndarray) -> _Cells:
        """The interpolating polynomials of the cells that start at the `chosen` nodes."""
        left, right = self.nodes.take(chosen, 1), self.nodes.take(chosen + 1, 1)
        width, mass = right[:2] - left[:2]
        first, second = left[2] * width, left[3] * width**2 / 2
        # The left node fixes the three lowest powers. The rest make up these gaps at the right.
        value = mass - first - second
        slope = right[2] * width - first - 2 * second
        curvature = right[3] * width**2 / 2 - second
        highest = 10 * value - 4 * slope + curvature, 7 * slope - 15 * value - 2 * curvature
        coefficients = [left[1], first, second, *highest, 6 * value - 3 * slope + curvature]
        return _Cells(left[0], width, np.array(coefficients))

    def locate(self, curves: np.ndarray, probability: np.ndarray) -> np.ndarray:
        """The index of the cell in which each of `curves` reaches its probability."""
        # Complex numbers sort by their real part first, so one search serves all the curves.
        sought = curves + 1j * np.nan_to_num(probability).clip(1e-300, 1)
        return np.searchsorted(self.owner + 1j * self.nodes[1], sought) - 1

    def at(self, curves: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Evaluate the interpolants, without refining them, for pairs of a curve and a position."""
        low, high = self._low[curves], self._high[curves]
        inside = np.nan_to_num(x).clip(np.nextafter(low, np.inf), high)
        chosen = np.searchsorted(self.owner + 1j * self.nodes[0], curves + 1j * inside) - 1
        cells = self.cells(chosen)
        found = cells.at((inside - cells.start) / cells.width)[0]
        return found.clip(self.nodes[1, chosen], self.nodes[1, chosen + 1])

    def refine(self, wanted: Callable[[], np.ndarray]) -> None:
        """Split the cells that ``wanted()`` marks, until it marks none that can be improved."""
        while len(chosen := np.flatnonzero(wanted() & (self.error > _ROUNDING))):
            self._split(chosen)

    def resolve(self, curves: np.ndarray, probability: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Refine to a relative `error` at these probabilities. Return the curves that changed."""
        tolerance = np.maximum(error * np.minimum(probability, 1 - probability), _ROUNDING)
        pending, changed = np.arange(len(curves)), curves[:0]
        while True:
            cells = self.locate(curves[pending], probability[pending])
            is_inaccurate = self.error[cells] > tolerance[pending]
            if not len(pending := pending[is_inaccurate]):
                return changed
            changed = changed if len(changed) else np.unique(curves[pending])
            self._split(np.unique(cells[is_inaccurate]))

    def quantiles(self, curves: np.ndarray, probability: np.ndarray) -> np.ndarray:
        """The quantiles for pairs of a curve and a probability."""
        self.resolve(curves, probability, np.array(_TOLERANCE))
        found = self.cells(self.locate(curves, probability)).invert(probability)[0]
        return np.where(np.isnan(probability), np.nan, found)

    def crps(self, outcome: np.ndarray, exponential: np.ndarray) -> np.ndarray:
        """Each curve's CRPS at its `outcome`, by Gauss-Legendre quadrature in each cell."""
        inside = outcome.clip(self._low, self._high)
        gap = np.abs(outcome - inside)
        top = np.exp(np.maximum(outcome, inside))
        beyond = np.where(exponential, top * -np.expm1(-gap), gap)

        def jacobian(curves: np.ndarray, x: np.ndarray) -> np.ndarray:
            return np.exp(np.minimum(exponential[curves] * x, _MAX_LOG))

        def tail(curves: np.ndarray, start: np.ndarray, cdf: np.ndarray) -> np.ndarray:
            # Rounding leaves a tail that never reaches zero, which the exponential would inflate.
            found = np.where(start < inside[curves], cdf, 1 - cdf)
            return found * (found > 1e-14)

        def is_inaccurate() -> np.ndarray:
            curves, ends = self.owner, np.array([self.nodes[:2], np.roll(self.nodes[:2], -1, 1)])
            width = (ends[1, 0] - ends[0, 0]) * (curves == np.roll(curves, -1))
            tails, jacobians = tail(curves, ends[0, 0], ends[:, 1]), jacobian(curves, ends[:, 0])
            least = beyond + np.bincount(curves, tails.min(0) ** 2 * width * jacobians[0])
            # Gauss-Legendre cannot follow the exponential across a wide cell.
            is_wide = (width > 0) & (jacobians[1] > 8 * jacobians[0])
            self.error = np.where(is_wide, tails.max(0), self.error)
            error_bound = self.error * tails.max(0) * width * jacobians[1]
            return error_bound > (3e-7 * least / np.bincount(curves))[curves]

        self.refine(is_inaccurate)
        chosen = np.flatnonzero(self.owner[:-1] == self.owner[1:])
        curves, cells, shares = self.owner[chosen], self.cells(chosen), (_POINTS[:, None] + 1) / 2
        cdf = np.nan_to_num(cells.at(shares)[0]).clip(*self.nodes[1, [chosen, chosen + 1]])
        x = cells.start + shares * cells.width
        integrand = tail(curves, cells.start, cdf) ** 2 * jacobian(curves, x)
        integrals = np.einsum("p,pn->n", _WEIGHTS / 2, integrand) * cells.width
        return beyond + np.bincount(curves, integrals)

    def _split(self, chosen: np.ndarray) -> None:
        """Add a node inside each chosen cell, and estimate the errors of the two halves."""
        cells, curves = self.cells(chosen), self.owner[chosen]
        centre, spread = self._centre[curves], self._spread[curves]
        (start, least), (end, most) = self.nodes[:2, chosen], self.nodes[:2, chosen + 1]
        # Heavy tails make the outer cells vast, so they are halved on a logarithmic scale.
        warped = np.arcsinh((np.array([start, end]) - centre) / spread)
        x = np.where(cells.width > 2 * spread, centre + spread * np.sinh(warped.mean(0)), np.nan)
        x = np.where((start < x) & (x < end), x, start + cells.width / 2)
        found = self._batch.distribution(self._rows[curves], x)
        found[0] = found[0].clip(least, most)

        share = (x - start) / cells.width
        value, slope, curvature = cells.at(share)
        errors = [
            found[0] - value,
            (found[1] * cells.width - slope) / 4,
            (found[2] * cells.width**2 - curvature) / 24,
        ]
        # Hermite's error is a multiple of (t (1 - t))^3 and falls as the sixth power of the width.
        # Only the fifth power is counted on, as a safety margin.
        error = np.abs(errors).max(0) / (4 * share * (1 - share)) ** 3
        error *= np.maximum(share, 1 - share) ** 5
        has_room = (start < x) & (x < end)
        self.error[chosen] = np.fmin(error, found[0] - least) * has_room
        self.error = np.insert(self.error, chosen + 1, np.fmin(error, most - found[0]) * has_room)
        self.nodes = np.insert(self.nodes, chosen + 1, [x, *found], axis=1)
        self.owner = np.insert(self.owner, chosen + 1, curves)


def _find_roots(
    function: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]],
    guess: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """Find where functions rise through 0, by Newton's method safeguarded by bisection.

    The brackets should have about unit length. `function` takes the indices of the unsolved
    problems and a point for each, and returns their values and slopes.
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


def quantile(batch: Batch, rows: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """The quantiles for pairs of a row and a probability.

    A few quantiles of a few kernels are solved one by one. Any others of a row share one curve.
    """
    found = np.full(len(rows), np.nan)
    is_few = len(batch.weight) <= _FEW_KERNELS and len(rows) <= _FEW_QUANTILES * batch.loc.shape[1]
    if is_few and not batch.n_nonnormal:
        found = _from_centres(batch, rows, probability)
    if (is_left := np.isnan(found)).any():
        own, curves = np.unique(rows[is_left], return_inverse=True)
        found[is_left] = Curves(batch, own).quantiles(curves, probability[is_left])
    return found


def _from_centres(batch: Batch, rows: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """Quantiles of normal mixtures by Halley's method, or NaN where it has not met the tolerance.

    It starts from the quantile of the components' centres, which is close if they are narrow.
    """
    order = np.argsort(batch.loc.T, kind="stable")
    masses = batch.weight[order]
    below = masses.cumsum(1) - masses / 2
    # Adding its index to each row's probabilities lets one call of `interp` invert them all.
    wanted = rows + probability.clip(below[rows, 0], below[rows, -1])
    below += np.arange(len(below))[:, None]
    x = np.interp(wanted, below.ravel(), np.take_along_axis(batch.loc.T, order, 1).ravel())
    # No normal density's second derivative exceeds 0.4 / sd^3, which bounds Taylor's remainder.
    remainder = 0.4 / 6 * batch.weight @ (batch.inverse_scale**2 * batch.inverse_scale)
    tolerance = _TOLERANCE / 10 * np.minimum(probability, 1 - probability)
    found, pending = np.full(len(rows), np.nan), np.arange(len(rows))
    for _ in range(_HALLEY_STEPS):
        value, density, slope = batch.distribution(rows[pending], x)
        excess = value - probability[pending]
        step = -excess / density
        step /= (1 + step * slope / (2 * density)).clip(0.5)
        error = abs(excess + step * (density + step * slope / 2))
        error += remainder[rows[pending]] * abs(step) * step**2
        is_done = np.fmin(error, abs(excess)) < tolerance[pending]
        found[pending[is_done]] = np.where(error < abs(excess), x + step, x)[is_done]
        pending, x = pending[~is_done], (x + step)[~is_done]
    return found


# Shortest intervals.


_MAX_LOGIT = 18.0
"""The bound on the logit of the lower tail's share of the mass outside, so neither underflows."""

_RESOLUTION = 3e-4
"""The search's accuracy, relative to the mass inside or outside the interval, whichever is less."""


def assess(
    batch: Batch, rows: np.ndarray, outcome: np.ndarray, level: np.ndarray, exponential: np.ndarray
) -> np.ndarray:
    """(4, n) The shortest interval's two ends, the CRPS and the median of some rows."""
    curves = Curves(batch, rows, outcome)
    score = outcome if np.isnan(outcome).all() else curves.crps(outcome, exponential)
    ends = _shortest(curves, level, exponential)
    return np.array([*ends, score, curves.quantiles(np.arange(len(rows)), np.full(len(rows), 0.5))])


def _shortest(curves: Curves, level: np.ndarray, exponential: np.ndarray) -> np.ndarray:
    r"""(2, n) The ends of each curve's shortest connected interval of probability `level`.

    The length of :math:`[q(p), q(p + \mathrm{level})]` falls with :math:`p` while the density is
    lower at the lower end. That is tested wherever either end meets a node, so no mode of the
    interpolant is missed. Every local minimum is then solved for, and the least is taken.
    """

    def is_inaccurate() -> np.ndarray:
        own, cdf = level[curves.owner], curves.nodes[1]
        holds_an_end = (cdf < 1 - own) | (np.roll(cdf, -1) > own)
        return holds_an_end & (curves.error > _RESOLUTION * np.minimum(own, 1 - own))

    curves.refine(is_inaccurate)
    ends, pending = np.empty((2, len(level))), np.arange(len(level))
    while len(pending):
        masses, ends[:, pending] = _search(curves, pending, level, exponential)
        # A narrow interval's ends have similar densities wherever it lies, so need more accuracy.
        both = np.tile(pending, 2)
        pending = curves.resolve(both, masses, _TOLERANCE * level[both] ** 2)
    return ends


def _search(
    curves: Curves, pending: np.ndarray, level: np.ndarray, exponential: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities and positions of the shortest intervals' ends, without refining."""

    def masses(owner: np.ndarray, logit: np.ndarray) -> np.ndarray:
        """The distribution function at all the lower ends, and then at all the upper ends."""
        below = (1 - level[owner]) / (1 + np.exp(-logit))
        return np.concatenate([below, below + level[owner]])

    def cells_of_ends(owner: np.ndarray, logit: np.ndarray) -> _Cells:
        return curves.cells(curves.locate(np.tile(owner, 2), masses(owner, logit)))

    def evaluate(cells: _Cells, owner: np.ndarray, logit: np.ndarray) -> tuple[np.ndarray, ...]:
        """The ends, the log ratio of their densities, and its slope."""
        ends, density, slope = np.reshape(cells.invert(masses(owner, logit)), (3, 2, -1))
        density = np.fmax(density, 1e-300)
        heights = np.log(density) - exponential[owner] * (ends - ends[0])
        speed = (1 - level[owner]) / (2 + 2 * np.cosh(logit))
        rises = (slope / density - exponential[owner]) * speed / density
        return ends, heights[0] - heights[1], rises[0] - rises[1]

    owner, logit = _candidates(curves, pending, level)
    imbalance = evaluate(cells_of_ends(owner, logit), owner, logit)[1]
    # Each curve's first and last candidates are doubled, so that a minimum there has a bracket.
    imbalance[np.diff(owner, prepend=-1) > 0] = -np.inf
    imbalance[np.diff(owner, append=len(level)) > 0] = np.inf
    at = np.flatnonzero((imbalance[:-1] < 0) & ~(imbalance[1:] < 0))
    owner, low, high = owner[at], logit[at], logit[at + 1]
    cells = cells_of_ends(owner, (low + high) / 2)

    def balance(chosen: np.ndarray, logit: np.ndarray) -> tuple[np.ndarray, ...]:
        return evaluate(cells.take(np.r_[chosen, chosen + len(at)]), owner[chosen], logit)[1:]

    share = np.nan_to_num(imbalance[at] / (imbalance[at] - imbalance[at + 1]), nan=0.5)
    logit = _find_roots(balance, low + (high - low) * share.clip(0.01, 0.99), low, high)
    lower, upper = ends = evaluate(cells, owner, logit)[0]
    length = np.where(exponential[owner], upper + np.log(-np.expm1(lower - upper)), upper - lower)
    best = np.lexsort([length, owner])[np.diff(owner, prepend=-1) > 0]
    return masses(owner[best], logit[best]), ends[:, best]


def _candidates(
    curves: Curves, pending: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sorted pairs of a curve and a logit at which an end meets a node, or the logit its bound."""
    kept = np.isin(curves.owner, pending)
    owner, cdf = curves.owner[kept], curves.nodes[1, kept]
    below = np.array([cdf, cdf - level[owner]])
    logit = np.log(below / (1 - level[owner] - below))
    limits = pending[:, None] + 1j * _MAX_LOGIT * np.array([-1, -1, 1, 1])
    pairs = np.sort(np.r_[(owner + 1j * logit)[abs(logit) < _MAX_LOGIT], limits.ravel()])
    return pairs.real.astype(int), pairs.imag
