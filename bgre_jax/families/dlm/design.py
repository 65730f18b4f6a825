"""From a history to the model's regression: the transformed outcome, and every column.

The calendar's columns come first, since all units share them. Each of the formula's terms then
brings its own blocks. A flag has its neighbouring periods. Any other term has bends, which make a
piecewise linear curve, and its recent past. Both may vary with the calendar. Last come the products
of the leading terms, since a price cut sells more when it is advertised.
"""

import copy
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bgre_jax._runtime import robust
from bgre_jax._runtime.programs import block_values
from bgre_jax._runtime.tracing import power_of_two_below
from bgre_jax.families.dlm.calendar import HOLIDAYS, Almanac, Block
from bgre_jax.families.dlm.closures import find_closures
from bgre_jax.families.dlm.filter import padded_length
from bgre_jax.families.history import History

LEVEL = "level"

_POWER, _SHIFT, _COUNT_SHIFT = 0.25, 0.05, 0.375
"""An amount's transform lies between a log and a square root. Counts add Anscombe's 3/8."""

_MOST_EXPANDED, _MOST_CROSSED, _RARE = 12, 4, 0.05
_LEAST_SWINGS = 6
"""A term that crosses a unit's mean less often than this `is_pooled`."""

_KNOT_LEVELS = 0.1, 0.3, 0.5, 0.7, 0.9
_VALUES_AT_ONCE, _VALUES_IN_SHARD = 2**19, 2**23


class Transform(NamedTuple):
    """The Box-Cox transform of an outcome over its unit's size, plus a shift.

    It is linear below 0, for a few returns, and above `knee`, so that forecasts have a mean. With a
    power of 1 it is linear throughout.
    """

    power: float
    shift: np.ndarray
    size: np.ndarray
    knee: np.ndarray

    def of_units(self, units: np.ndarray | slice) -> "Transform":
        """Select some of the units."""
        return Transform(self.power, *(values[units] for values in self[1:]))

    def apply(self, y: np.ndarray) -> np.ndarray:
        """Transform (..., n) outcomes."""
        ratio = y / self.size
        base = ratio.clip(0, self.knee) + self.shift
        bent = (base**self.power - 1) / self.power
        return bent + (ratio + self.shift - base) * base ** (self.power - 1)

    def undo(self, z: np.ndarray) -> np.ndarray:
        """The inverse of `apply`."""
        inner = z.clip(self.apply(0 * self.size), self.apply(self.knee * self.size))
        base = (1 + self.power * inner).clip(0) ** (1 / self.power)
        return self.size * (base - self.shift + (z - inner) * base ** (1 - self.power))


class Term(NamedTuple):
    """How one of the formula's columns enters.

    Attributes
    ----------
    scale
        The sd within units, or 1 for a flag of 0 and 1.
    base
        A flag's more common value, from which it is measured. Other terms have each unit's mean.
    knots
        Where the response may bend, in sds from a unit's mean.
    is_expanded, is_common
        Whether it has more than a linear effect, and whether it varies often enough to interact.
    is_pooled
        Whether it has one slope for all units, since it moves too seldom or too late to tell a
        unit's response from a drift of its level.
    is_crossed
        Whether it interacts with the other terms that are.
    """

    scale: float
    base: float | None
    knots: tuple[float, ...]
    is_expanded: bool
    is_common: bool
    is_pooled: bool = False
    is_crossed: bool = False

    @property
    def is_flag(self) -> bool:
        """Whether its values are 0 and 1."""
        return self.base is not None


class Layout(NamedTuple):
    """All that fixes the model's columns, and the outcome's transform.

    Attributes
    ----------
    is_amount, is_log
        Whether the outcome is seldom negative, so that its root is taken; or is a log already.
    step
        The resolution of a rounded outcome, or 0.
    last_step, n_periods
        The last fitted period, and the number of them.
    """

    almanac: Almanac
    terms: tuple[Term, ...]
    is_amount: bool
    is_log: bool
    step: float
    last_step: int
    n_periods: int

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The positions of the terms in each interaction."""
        crossed = [at for at, term in enumerate(self.terms) if term.is_crossed]
        return list(itertools.combinations(crossed, 2))


def read_terms(history: History) -> tuple[Term, ...]:
    """Decide how each regressor enters. Of many, those that move most with the outcome expand."""
    y, x = history.y, history.x[: len(history.y)]
    if not x.size:
        return ()
    is_used, moves = np.abs(y) > 0, np.nan_to_num(np.sign(robust.changes(y)))[1:]
    terms, relevance = [], []
    for values in np.moveaxis(x, -1, 0):
        changes = np.sign(np.diff(values, axis=0))
        relevance.append(abs((moves * changes).sum()) / np.sqrt(np.abs(changes).sum() + 1))
        if np.isin(values, (0, 1)).all():
            share = values[is_used].sum() / max(is_used.sum(), 1)
            terms.append(Term(1.0, float(share > 0.5), (), True, bool(_RARE < share < 1 - _RARE)))
            continue
        centred = (values - values.mean(0))[is_used | ~is_used.any()]
        scale = float(np.sqrt(np.mean(centred**2))) or 1.0
        knots = np.unique(np.quantile(centred / scale, _KNOT_LEVELS).round(1))
        crossings = np.diff(values > values.mean(0), axis=0).sum(0)
        is_slow = crossings.sum() < _LEAST_SWINGS * np.count_nonzero(crossings)
        is_late = changes.any(1).argmax() > 0.75 * len(changes)
        is_plain = bool(is_slow or is_late)
        terms.append(Term(scale, None, tuple(knots.tolist()), not is_plain, True, is_plain))
    order = np.argsort(np.negative(relevance))
    expanded = [at for at in order[:_MOST_EXPANDED] if terms[at].is_expanded]
    crossed = [at for at in expanded if terms[at].is_common][:_MOST_CROSSED]
    return tuple(
        one._replace(is_expanded=at in expanded, is_crossed=at in crossed)
        for at, one in enumerate(terms)
    )


class Regression:
    """The regression of n units on p columns, for T past periods and the H after them.

    Attributes
    ----------
    z : (T, n)
        The outcomes under the units' `transform`, NaN in gaps and closures.
    closed : (T + H, n)
        Whether each past zero was a closure, and then the chance of one.
    shared : (T + H, k)
        The first columns, which are the same for all units: a trend, and the calendar's.
    blocks, components : (p,)
        Each column's block, and the name of its component. That of a term is its position.
    """

    def __init__(self, layout: Layout, history: History, regions: np.ndarray | None) -> None:
        self.layout, self.history, self.n_past = layout, history, len(history.y)
        self.steps, almanac = history.first_step + np.arange(len(history.x)), layout.almanac
        self._modifiers = almanac.modifiers(self.steps)
        self._holidays, self._regions = list[np.ndarray](), np.zeros(self.n_units, int)
        if regions is not None:
            codes, self._regions = np.unique(regions, return_inverse=True)
            by_region = (almanac.holiday_blocks(self.steps, code) for code in codes.tolist())
            self._holidays = [np.stack(block, 1) for block in zip(*by_region, strict=True)]
        self.z, self.closed = np.empty_like(history.y), np.empty(history.x.shape[:2])
        runs = self._runs(_VALUES_IN_SHARD // len(self.steps))
        powers, *by_unit = zip(*map(self._fill_outcomes, runs), strict=True)
        self.transform = Transform(powers[0], *map(np.concatenate, by_unit))
        # The trend is damped beyond the fitted periods.
        age = (self.steps - layout.last_step) / layout.n_periods
        trend = Block(LEVEL, np.where(age > 0, np.tanh(2 * age) / 2, age)[:, None])
        blocks = [trend, *almanac.blocks(self.steps)]
        self.shared = np.hstack([one.columns for one in blocks])
        blocks = [one for one in (*blocks, *self.of_units(slice(1)).own()) if one.columns.size]
        widths = [one.columns.shape[-1] for one in blocks]
        self.blocks = np.repeat(np.arange(len(blocks)), widths)
        self.components = np.repeat([one.component for one in blocks], widths)

    @property
    def n_units(self) -> int:
        """The number of units."""
        return self.history.y.shape[1]

    @property
    def shard_size(self) -> int:
        """How many units are worth sending to a worker, and fit in its memory."""
        each = max(len(self.blocks) ** 2, 4 * len(self.steps))
        return power_of_two_below(block_values(_VALUES_IN_SHARD) // each)

    @property
    def trend_ahead(self) -> np.ndarray:
        """(T + H,) The rise of the trend's column since the last past period, and 0 until then."""
        return (self.shared[:, 0] - self.shared[self.n_past - 1, 0]).clip(0)

    def of_units(self, units: np.ndarray | slice) -> "Regression":
        """Select some of the units."""
        some = copy.copy(self)
        some.history, some.transform = self.history.of_units(units), self.transform.of_units(units)
        some.z, some.closed = self.z[:, units], self.closed[:, units]
        some._regions = self._regions[units]
        return some

    def tiles(self, width: int) -> Iterator[tuple[slice, "Regression"]]:
        """Yield runs of units whose arrays of `width` columns fit in the processor's cache."""
        most = block_values(_VALUES_AT_ONCE) // (len(self.steps) * width)
        return ((units, self.of_units(units)) for units in self._runs(most))

    def shards(self) -> Iterator[tuple[slice, "Regression"]]:
        """Yield runs of `shard_size` units."""
        return ((units, self.of_units(units)) for units in self._runs(self.shard_size))

    def _runs(self, most: int) -> list[slice]:
        size = power_of_two_below(most)
        return [slice(start, start + size) for start in range(0, self.n_units, size)]

    def own(self) -> Iterator[Block]:
        """Yield the blocks whose columns differ between units."""
        for block in self._holidays:
            yield Block(HOLIDAYS, block[:, self._regions])
        for at in range(len(self.layout.terms)):
            x = self.history.x[..., at]
            yield from (Block(str(at), one) for one in self._responses(at, x, x))
        for first, second in self.layout.pairs:
            product = self._standardised(first) * self._standardised(second)
            yield Block(str(second), product[..., None])

    def own_columns(self) -> np.ndarray:
        """(padded T + H, n, m) The columns that are not `shared`, then the outcome, 0 in gaps."""
        width = len(self.blocks) + 1 - self.shared.shape[1]
        found = np.zeros((padded_length(len(self.steps)), self.n_units, width))
        start, found[: self.n_past, :, -1] = 0, np.nan_to_num(self.z)
        for _, columns in self.own():
            found[: len(columns), :, start : (start := start + columns.shape[-1])] = columns
        return found

    def means(self, b: np.ndarray) -> np.ndarray:
        """(T + H, n, k) The regression's means under (n, p, k) coefficients."""
        start = n_shared = self.shared.shape[1]
        found = np.tensordot(self.shared, b[:, :n_shared], (1, 1))
        for units, tile in self.tiles(16) if b.shape[1] > n_shared else ():
            for _, columns in tile.own():
                own = b[units, start : (start := start + columns.shape[-1])]
                found[:, units] += (columns.swapaxes(0, 1) @ own).swapaxes(0, 1)
            start = n_shared
        return found

    def effects(self, b: np.ndarray, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms' mean effects on the outcome, as a linear function of coefficients near `b`.

        An effect is a derivative, or for a flag the change from 0 to 1, averaged over the open
        rows, whose (T, n) `fitted` values are given. First come the effects in a term's own period,
        then what a lasting change adds through lags and leads.

        Returns
        -------
        loadings, offsets : (n, 2 terms, p), (n, 2 terms)
            A flag that closes a unit has only an offset: the unit's mean outcome while open.
        """
        n_terms, is_open, undo = len(self.layout.terms), ~np.isnan(self.z), self.transform.undo
        loadings = np.zeros((self.n_units, 2, n_terms, len(self.blocks)))
        offsets, shares = np.zeros(loadings.shape[:-1]), is_open / is_open.sum(0).clip(1)
        pairs = self.layout.pairs
        for at, term in enumerate(self.layout.terms):
            x, own = self.history.x[..., at], self.components == str(at)
            own[len(own) - len(pairs) :] = [at in pair for pair in pairs]
            partners = [self._standardised(sum(pair) - at) for pair in pairs if at in pair]
            width = 1.0 if term.is_flag else term.scale / 50
            ends = (0 * x, 0 * x + 1) if term.is_flag else (x - width / 2, x + width / 2)
            for lasts in 0, 1:
                low, high = (
                    np.dstack(
                        [
                            *self._responses(at, one if lasts else x, one),
                            *(self._standardised(at, one) * other for other in partners),
                        ]
                    )
                    for one in ends
                )
                rise = np.einsum("tnp,np->tn", high - low, b[:, own]) + 1e-9
                start = fitted - rise * (x if term.is_flag else 0.5)
                slope = shares * (undo(start + rise) - undo(start)) / rise / width
                loadings[:, lasts, at, own] = np.einsum("tn,tnp->np", slope, high - low)
            for value in (0, 1) if term.is_flag else ():
                closes = (self.closed * (x == value)).sum(0) > 10 * (is_open & (x == value)).sum(0)
                loadings[closes, :, at] = 0.0
                offsets[closes, 0, at] = (1 - 2 * value) * (shares * undo(fitted)).sum(0)[closes]
        loadings[:, 1] -= loadings[:, 0]
        return np.concatenate(loadings.swapaxes(0, 1), 1), np.hstack([*offsets.swapaxes(0, 1)])

    def _standardised(self, at: int, x: np.ndarray | None = None) -> np.ndarray:
        """(T + H, n) A term's values, or others `x`, from its base and in its scale."""
        term, own = self.layout.terms[at], self.history.x[..., at]
        base = own[: self.n_past].mean(0) if term.base is None else term.base
        return ((own if x is None else x) - base) / term.scale

    def _responses(self, at: int, x: np.ndarray, now: np.ndarray) -> Iterator[np.ndarray]:
        """Yield a term's blocks, for (T + H, n) values `now`, and `x` in the other periods."""
        term = self.layout.terms[at]
        values, now = self._standardised(at, x), self._standardised(at, now)
        yield now[..., None]
        if not term.is_expanded:
            return
        before = np.concatenate([values[:1], values[:-1]])
        modifiers = [one[:, None] for one in self._modifiers] * term.is_common
        if term.is_flag:
            # The flag after the last outcome is unknown to a fit, and so to its forecasts too.
            after = np.roll(values, -1, 0)
            after[[self.n_past - 1, -1]] = values[: self.n_past].mean(0)
            yield np.stack([before, after], -1)
            yield from (now[..., None] * one for one in modifiers)
            return
        bends = _bends(now, term.knots)
        yield from (bends, before[..., None])
        if not 0 < (step := self.layout.almanac.days_per_step) < 1:
            yield from (now[..., None] * one for one in modifiers)
            return
        # Within a day, effects build up over hours, as a building warms, and differ by the hour.
        for half_life in 1 / 8, 1:
            keep = 0.5 ** (step / half_life)
            slow = (1 - keep) * discounted_sums(before - before[0], keep) + before[0]
            yield np.dstack([slow, _bends(slow, term.knots)])
        curve = np.dstack([now, bends[..., 1::2]])
        for one in modifiers:
            yield (curve[..., None] * one[:, :, None]).reshape(*now.shape, -1)

    def _fill_outcomes(self, units: slice) -> Transform:
        """Fill in some units' `closed` and `z`, and return their transform."""
        y = self.history.y[:, units]
        past, ahead = find_closures(y, len(self.steps) - self.n_past, *self._places(units))
        transform = self._transform(y := np.where(past, np.nan, y))
        self.z[:, units], self.closed[:, units] = transform.apply(y), np.concatenate([past, ahead])
        return transform

    def _places(self, units: slice) -> tuple[Iterator[np.ndarray], list[np.ndarray]]:
        """The codes of the places where closures may recur, for `find_closures`."""
        frequent, yearly = self.layout.almanac.recurrences(self.steps)

        def places() -> Iterator[np.ndarray]:
            for at, term in enumerate(self.layout.terms):
                x = self.history.x[:, units, at]
                yield (x > 0.5).astype(int) if term.is_flag else np.where(x == 0, 0, -1)
            yield from (codes[:, None] for codes in frequent)
            for block in self._holidays[:1]:
                yield block[:, self._regions[units], 0].astype(int) - 1

        return places(), [codes[:, None] for codes in yearly]

    def _transform(self, y: np.ndarray) -> Transform:
        """Each unit's transform, under which a small change is a share of its size."""
        layout, ones = self.layout, np.ones(y.shape[1])
        if layout.is_log:
            return Transform(1.0, ones, ones, ones)
        size = robust.typical_size(y if layout.is_amount else y - robust.median(y))
        usual = robust.median(np.where(size > 0, size, np.nan), empty=1.0)
        size = np.where(size > 0, size, np.where(size == 0, usual / 1e4, usual))
        if not layout.is_amount:
            return Transform(1.0, ones, size, ones)
        knee = 2 * np.fmax.reduce(y, initial=0.0) / size + 1
        return Transform(_POWER, _SHIFT + _COUNT_SHIFT * layout.step / size, size, knee)


def discounted_sums(values: np.ndarray, keep: float) -> np.ndarray:
    """Running sums along the first axis, of which each step keeps this share."""
    from scipy.signal import lfilter  # It takes half a second to import.

    return lfilter([1.0], [1, -keep], values, axis=0)


def _bends(values: np.ndarray, knots: tuple[float, ...]) -> np.ndarray:
    """Hinges that open away from the mean, so that the linear term is the slope near it."""
    return ((values[..., None] - knots) * np.where(np.array(knots) < 0, -1, 1)).clip(0)
