"""The predictive distribution of grouped smoothing: quantiles, joined by a normal copula."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from bgre_jax._runtime import robust
from bgre_jax.core.link import Link
from bgre_jax.families.shocks import Shocks
from bgre_jax.families.smoothing.breaks import (
    Breaks,
    Shifts,
    find_breaks,
    sharing_of,
    without_shifts,
)
from bgre_jax.families.smoothing.filter import Inputs, Rules
from bgre_jax.families.smoothing.forms import Background, Footing, History, standardise
from bgre_jax.families.smoothing.projection import Curve, Projection, project
from bgre_jax.families.smoothing.recalibration import (
    SCORES,
    Correction,
    Features,
    Past,
    calibrate,
    features,
    term_weights,
    window,
)
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.forecasting.mixture.atoms import MARGIN, latent_bounds, latent_kernels
from bgre_jax.models.outcomes import Support

# --------------------------------------------------------------------------------------------------
# Forecasts as quantiles at the normal `SCORES`: their mixtures, and paths by a normal copula.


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


# --------------------------------------------------------------------------------------------------
# The predictive distribution of grouped smoothing: quantiles, joined by a normal copula.


_LEARNED_FORECASTS, _LEARNED_STEPS = 36_000, 60
"""The most past forecasts from which a step is corrected, and the most steps with their own."""

_KERNEL = 0.2
"""A kernel's width in normal scores."""

_GUARD_WEIGHT, _GUARD_WIDTH = 1e-8, 30.0
"""A light, wide component, without which the density would collapse beyond the last quantile."""

_HEIGHTS = np.exp(-(SCORES**2) / (1 - _KERNEL**2) / 2)
_WEIGHTS = np.append((1 - _GUARD_WEIGHT) * _HEIGHTS / _HEIGHTS.sum(), _GUARD_WEIGHT)


class Beliefs(NamedTuple):
    """What the groups say of n units, apart from each unit's own past.

    Attributes
    ----------
    background
    rules
        The A rules that count.
    rule_shares, shape_shares : (n, A), (n, C)
        The probability of each rule and each seasonal shape.
    temper : (n,)
        The power of a unit's own likelihood in choosing among the rules: 0 if its group is known.
    """

    background: Background
    rules: Rules
    rule_shares: np.ndarray
    shape_shares: np.ndarray
    temper: np.ndarray

    def of_units(self, units: np.ndarray | slice) -> "Beliefs":
        """Only these units."""
        return Beliefs(self.background, self.rules, *(values[units] for values in self[2:]))

    def read(self, history: History) -> tuple[Inputs, Footing]:
        """The units as the filter reads them."""
        return standardise(history, self.background, self.shape_shares)

    def project(
        self, history: History, reading: tuple[Inputs, Footing], n_origins: int
    ) -> Projection:
        """Forecasts from the last periods, for one step more than the regressors go on.

        So the origin before a break reaches as far as the one after it.
        """
        origins = np.arange(len(history.y))[-n_origins:]
        log_prior = np.log(self.rule_shares + 1e-300)
        x = np.concatenate([history.x, history.x[-1:]])
        return project(self.rules, log_prior, *reading, x, origins, self.temper)


def learn_corrections(
    history: History, beliefs: Beliefs, horizon: int, step: float = 0.0
) -> list[Correction]:
    """The corrections for a fitted panel's first steps, from an even sample of its units.

    `step` is that of an outcome which is rounded.
    """
    length, steps = len(beliefs.background.shapes), min(horizon, _LEARNED_STEPS)
    n_origins = min(window(length), len(history.y))
    units = slice(None, None, -(-history.y.shape[1] * n_origins // _LEARNED_FORECASTS))
    history = history.of_units(units)
    history = history._replace(x=np.pad(history.x, [(0, steps), (0, 0), (0, 0)], "edge"))
    beliefs = beliefs.of_units(units)
    projection = beliefs.project(history, beliefs.read(history), n_origins + steps + 1)
    return list(calibrate(history, projection, length, term_weights(beliefs.background), step))


class SmoothingPredictive:
    """The forecasts of some units for the H periods after a history's last.

    Parameters
    ----------
    history, beliefs
        Of the units, with their regressors for the H periods.
    corrections
        The last one serves for all later steps.
    is_fitted : (M,)
        The units that count in what is usual.
    support
    is_log
        Whether the outcome is a log that the user may undo. Its upper tail is then thinned, so
        that the original has a mean that its bulk decides.
    missed
        See `ForecastInputs`.
    step
        That of an outcome which is rounded. However still a unit has been, it may move by one.

    Attributes
    ----------
    breaks : (M,)
        The chance that each unit's last change was a break, or 1 after a recent shift.
    """

    n_components = len(SCORES) + 1

    def __init__(
        self,
        history: History,
        beliefs: Beliefs,
        corrections: list[Correction],
        is_fitted: np.ndarray,
        support: Support,
        *,
        is_log: bool,
        missed: int = 0,
        step: float = 0.0,
    ) -> None:
        reading, background = beliefs.read(history), beliefs.background
        level, self._shifts = without_shifts(history.y, *reading, step)
        if self._shifts.age.any():
            reading = beliefs.read(history := history._replace(y=level))
        projection, self._footing = beliefs.project(history, reading, 2), reading[1]
        past = Past.of(history, projection, is_fitted | ~is_fitted.any())
        ahead, terms = range(len(projection.centre) - 1), term_weights(background)
        self._corrections = [corrections[min(at, len(corrections) - 1)] for at in ahead]
        self._features = [
            features(past, projection, history.x, terms, at, slice(-1, None)) for at in ahead
        ]
        self._projection, self.is_log, self._missed = projection, is_log, missed
        self._history, self._beliefs, self.support = history, beliefs, support
        # The units' shared trend, in spreads, rests on only as many observations as periods.
        trend = np.where(past.crowd[-1], projection.trend / projection.spread[:, -1], np.nan)
        trend = robust.median(trend, 1, empty=0.0)
        self._unearned = trend * corrections[0].shocks.doubt(trend[0], len(history.y) - 1)
        self._breaks = Breaks(*np.zeros((len(Breaks._fields), len(is_fitted))))
        if len(projection.origins) > 1:
            found = find_breaks(history.y, projection, slice(1), past.crowd[:1], step)
            self._breaks = Breaks(*(values[0] for values in found))
        age = self._shifts.age
        self.breaks = np.maximum(self._breaks.chance, age > 0)
        self._sharing = np.where(
            age > 0, sharing_of(np.bincount(age)[age] / len(age)), self._breaks.sharing
        )
        # Jeffreys's chance of what has not yet happened, but no more than that of 2 sds.
        surprise = max(-ndtri(0.5 / (len(history.y) + 1)), 2.0)
        self._least_reach = step * np.maximum(0.5 + np.abs(SCORES) - surprise, 0)
        # Past errors flatter: the rules' shares, the drift, shapes and slopes were learned on them.
        fitted = max(norms.slopes.leverage for norms in background.norms)
        self._allowance = 1.05 * np.sqrt(1 + len(background.shapes) / len(history.y) / 4 + fitted)

    def quantiles(self, rows: np.ndarray) -> np.ndarray:
        """(rows, H, Q) The outcome's quantiles at the normal `SCORES`."""
        values = self._ordinary(rows)
        if (is_broken := self.breaks[rows] > 0).any():
            values[is_broken] = self._branches(rows[is_broken], values[is_broken]).mixed()
        if self._history.x.shape[2]:
            sd = np.sqrt(sum((errors[rows] ** 2).sum(-1) for errors in self._slope_errors))
            middle = values[..., SCORES == 0]
            values = middle + np.sign(SCORES) * np.hypot(values - middle, sd[..., None] * SCORES)
        support = self.support.of_units(rows)
        values = self._thinned(values, values)
        return values.clip(support.floor[:, None, None], support.ceiling[:, None, None])

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """(rows, H, 1) The rough size of the errors."""
        return self._projection.spread[:-1, -1, rows].T[..., None]

    def components(self, rows: np.ndarray) -> Mixture:
        """A normal kernel at each quantile, as wide as the spacing there and the bounds allow."""
        values, spread = self.quantiles(rows), self.spread(rows)
        floor, ceiling = latent_bounds(None, *self.support.of_units(rows)[:2])
        ends = values[..., [0, -1]]
        atoms = np.where((ends == floor) | (ends == ceiling), ends, np.nan)
        least = np.maximum(1e-7 * spread, 1e-13 * np.abs(values))
        values = values.clip(floor + MARGIN * least, ceiling - MARGIN * least)
        widths = _KERNEL * np.gradient(values, SCORES, axis=-1)
        widths = np.maximum(
            np.minimum(widths, np.minimum(values - floor, ceiling - values) / MARGIN), least
        )
        guard = np.minimum(_GUARD_WIDTH * spread, 1.0 if self.is_log else np.inf)
        guard = np.maximum(np.minimum(guard, (ceiling - floor) / (2 * MARGIN)), least[..., -1:])
        middle = values[..., SCORES == 0].clip(floor + MARGIN * guard, ceiling - MARGIN * guard)
        return Mixture(
            weight=_WEIGHTS,
            loc=np.concatenate([values, middle], -1),
            scale=np.concatenate([widths, guard], -1),
            is_exact=np.ones(self.n_components, bool),
            atoms=atoms,
        )

    def paths(self, n: int, seed: int) -> np.ndarray:
        """(n, M, H) Draws whose errors last as the rules say, and are partly common to all."""
        (ordinary, rows, branches), response = self._for_paths, self._projection.response[:-1].T
        # Units that report late have their own errors, but share all else with the rest.
        of_unit = np.random.default_rng([seed, 1 + self._missed])
        of_all = np.random.default_rng([seed, 0, 1])
        shared = np.random.default_rng(seed).standard_normal((response.shape[1], 1, n))
        positions = draw_positions(
            of_unit.standard_normal((n, *response.shape)),
            np.roll(shared, self._missed, 0).T,
            of_all.random(n),
            response,
            [correction.shocks for correction in self._corrections],
        )
        paths = values_at(ordinary, positions)
        # Units that shared a break tend to take the same branch.
        together = 0.1 + 0.85 * self._sharing[rows]
        scores = np.sqrt(together) * of_all.standard_normal((n, 1))
        scores += np.sqrt(1 - together) * of_unit.standard_normal((n, len(ordinary)))[:, rows]
        paths[:, rows] = branches.values(ndtr(scores), positions[:, rows])
        if self._history.x.shape[2]:
            by_all, by_unit = self._slope_errors
            shared = of_all.standard_normal((n, by_all.shape[2]))
            own = of_unit.standard_normal((len(by_unit), n, by_unit.shape[2]))
            paths += (shared @ by_all.mT + own @ by_unit.mT).swapaxes(0, 1)
        if self.is_log:
            paths = self._thinned(paths[..., None], self._all_quantiles)[..., 0]
        return self.support.hold(paths)

    def _ordinary(self, rows: np.ndarray) -> np.ndarray:
        """(rows, H, Q) The quantiles if the last change was no break, and the slopes are right."""
        values = np.empty((len(rows), len(self._features), len(SCORES)))
        for step, (correction, given) in enumerate(
            zip(self._corrections, self._features, strict=True)
        ):
            errors = correction.errors(Features(*(part[0, rows] for part in given)))
            errors -= self._unearned[step]
            values[:, step] = self._outcomes(errors, rows, step, self._projection.curve(step, -1))
        return values

    def _outcomes(
        self, errors: np.ndarray, rows: np.ndarray, step: int, curve: Curve
    ) -> np.ndarray:
        """(rows, Q) A step's quantiles, from those that past errors suggest."""
        middle = errors[:, SCORES == 0]
        widening = self._allowance * self._corrections[step].widening
        curve = Curve(*(part[rows, None] for part in curve))
        values = curve.outcomes(middle + widening * (errors - middle))
        middle = values[:, SCORES == 0]
        return middle + np.sign(SCORES) * np.maximum(abs(values - middle), self._least_reach)

    def _branches(self, rows: np.ndarray, ordinary: np.ndarray) -> Branches:
        """What may follow some units' breaks. The first branch has their `ordinary` quantiles."""
        projection, breaks = self._projection, Breaks(*(values[rows] for values in self._breaks))
        # The other branches start from the period before the break, and so are a step further on.
        slip = np.empty_like(ordinary)
        for step, correction in enumerate(self._corrections):
            curve = projection.curve(step + 1, 0)
            slip[:, step] = self._outcomes(correction.usual_errors[None], rows, step, curve)
        is_amount = (self.support.floor <= 0) & ~np.isnan(projection.shift) & (not self.is_log)
        before = np.where(is_amount, projection.centre[0, 0], np.nan)[rows]
        quantiles = np.concatenate([ordinary[:, :, None], breaks.branches(slip, before, SCORES)], 2)
        counts = np.array([correction.breaks for correction in self._corrections])
        followed = (ordinary - slip)[..., len(SCORES) // 2]
        weights = breaks.weights(counts, projection.response[1:, rows].T, followed)

        is_shifted = self._shifts.age[rows] > 0
        shifts = Shifts(*(values[rows[is_shifted]] for values in self._shifts))
        weights[is_shifted] = 0.0
        quantiles[is_shifted, :, :2], weights[is_shifted, :, :2] = shifts.branches(
            ordinary[is_shifted]
        )
        return Branches(quantiles, weights)

    def _thinned(self, values: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
        """The values, with the upper tail of a log thinned from a knee that its quantiles set."""
        if not self.is_log:
            return values
        knee = np.maximum(quantiles[..., SCORES == 2], quantiles[..., SCORES == 0] + 1)
        return np.minimum(values, knee) + np.log1p((values - knee).clip(0))

    @cached_property
    def _slope_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """(M, H, k) What an error of one sd in each of the panel's slopes does, and in a unit's."""
        history, projection = self._history, self._projection
        x, n_past = history.x.swapaxes(0, 1), len(history.y)
        moves = np.nan_to_num(x[:, n_past:] - x[:, n_past - 1, None])
        moves[self._shifts.is_closed] = 0.0
        logged = projection.logged[-1]
        size = np.nan_to_num(projection.centre[:-1, -1] + projection.shift).clip(0)
        level, log = (norms.slopes for norms in self._beliefs.background.norms)
        in_level, in_log = (1 - logged)[:, None, None], (logged * size).T[..., None]
        varies, own = level.spread + log.spread > 0, self._footing.slope_errors
        own = np.sqrt((own**2 - np.array([level.error, log.error]) ** 2).clip(0))[..., varies]
        return (
            in_level * level.loadings(moves) + in_log * log.loadings(moves),
            (in_level * own[:, :1] + in_log * own[:, 1:]) * moves[..., varies],
        )

    @cached_property
    def _for_paths(self) -> tuple[np.ndarray, np.ndarray, Branches]:
        """All units' ordinary quantiles, those that may have had a break, and their branches."""
        ordinary, rows = self._ordinary(np.arange(len(self.breaks))), np.flatnonzero(self.breaks)
        return ordinary, rows, self._branches(rows, ordinary[rows])

    @cached_property
    def _all_quantiles(self) -> np.ndarray:
        return self.quantiles(np.arange(len(self.breaks)))


class Limited(NamedTuple):
    """Smoothing's forecasts, held within a link's bounds and rounded to its steps."""

    plain: SmoothingPredictive
    link: Link

    @property
    def n_components(self) -> int:
        """See `Predictive`."""
        return self.plain.n_components

    @property
    def breaks(self) -> np.ndarray:
        """See `SmoothingPredictive`."""
        return self.plain.breaks

    @property
    def support(self) -> Support:
        """See `SmoothingPredictive`."""
        return self.plain.support

    def components(self, rows: np.ndarray) -> Mixture:
        """The kernels of `SmoothingPredictive`, on the latent scale."""
        link = self.link
        values = self.plain.quantiles(rows).clip(link.low, link.high)
        latent, middle = link.latent(values), values[..., SCORES == 0]
        spread = link.latent(middle + self.plain.spread(rows) + link.step) - link.latent(middle)
        floor, ceiling = latent_bounds(link, *self.plain.support.of_units(rows)[:2])
        room = np.minimum(latent - floor, ceiling - latent) / MARGIN
        widths = np.minimum(
            np.maximum(_KERNEL * np.gradient(latent, SCORES, axis=-1), 1e-3 * spread), room
        )
        widths = np.maximum(widths, 1e-9 * spread)
        loc, scale = latent_kernels(link, values, widths)
        guard = np.minimum(_GUARD_WIDTH * spread, 1.0 if self.plain.is_log else np.inf)
        return Mixture(
            weight=_WEIGHTS,
            loc=np.concatenate([loc, link.latent(middle)], -1),
            scale=np.concatenate([scale, guard], -1),
            is_exact=np.ones(self.n_components, bool),
            link=link,
        )

    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`."""
        return self.link.observe(self.link.latent(self.plain.paths(n, seed)))
