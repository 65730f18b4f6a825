"""The predictive distribution of grouped exponential smoothing.

Each unit's marginal distribution in each step is a table of Q quantiles, at the normal `SCORES`.
It starts from the point forecast (`projection`), takes its shape from past errors
(`calibration`), becomes a mixture after a break (`breaks`), and is widened for uncertain slopes.
`families.quantiles` gives that table a density and joint paths.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from bgre_jax._runtime import robust
from bgre_jax.families.copula import Copula
from bgre_jax.families.history import History
from bgre_jax.families.quantiles import QuantilePredictive, copula_of, interpolated, positions_of
from bgre_jax.families.recalibration import SCORES, Features, Recalibration
from bgre_jax.families.smoothing import breaks as structural
from bgre_jax.families.smoothing import calibration
from bgre_jax.families.smoothing.breaks import Breaks, Shifts
from bgre_jax.families.smoothing.filter import Inputs, ParameterSets
from bgre_jax.families.smoothing.forms import PanelStatistics, Scaling, standardise
from bgre_jax.families.smoothing.projection import PointForecast, Projection, project
from bgre_jax.models.outcomes import Support

_FINE = np.linspace(SCORES[0], SCORES[-1], 3 * len(SCORES) - 2)
_TO_FINE = np.array([np.interp(_FINE, SCORES, row) for row in np.eye(len(SCORES))])
_MASSES = np.diff(ndtr((_FINE[1:] + _FINE[:-1]) / 2), prepend=0, append=1)
"""The probability of each point of the finer grid of scores on which mixtures are formed."""


class Branches(NamedTuple):
    """Mixtures of K distributions for n units in H steps: (n, H, K, Q) quantiles, and weights."""

    quantiles: np.ndarray
    weights: np.ndarray

    def mixed(self) -> np.ndarray:
        """(n, H, Q) The mixtures' quantiles."""
        values = (self.quantiles @ _TO_FINE).reshape(-1, self.weights.shape[-1] * len(_FINE))
        order, masses = np.argsort(values), self.weights[..., None] * _MASSES
        values, masses = (
            np.take_along_axis(one.reshape(order.shape), order, 1) for one in (values, masses)
        )
        # Adding its index to each row's CDF lets one call of `interp` invert them all.
        rows, below = np.arange(len(values))[:, None], masses.cumsum(1) - masses / 2
        wanted = rows + ndtr(SCORES).clip(below[:, :1], below[:, -1:])
        found = np.interp(wanted, (rows + below).ravel(), values.ravel())
        return found.reshape(*self.weights.shape[:-1], len(SCORES))

    def values(self, levels: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """(S, n, H) Paths at `positions`. The (S, n) uniform `levels` pick their branches."""
        bars = np.moveaxis(self.weights.cumsum(-1), -1, 0)[:-1]
        branch = sum(levels[..., None] > bar for bar in bars)
        first = np.arange(0, self.weights.size, len(bars) + 1).reshape(self.weights.shape[:2])
        return interpolated(self.quantiles, first + branch, positions)


_LEARNED_FORECASTS, _LEARNED_STEPS = 36_000, 60
"""The most past forecasts used to recalibrate a step, and the most steps fitted separately."""

_COPULA_PERIODS = 120


class UnitPriors(NamedTuple):
    """The prior that the fitted groups give each of n units, before its own past is used.

    Attributes
    ----------
    pooled, sets
        The panel's statistics, and the A parameter sets over which forecasts are averaged.
    set_shares, shape_shares : (n, A), (n, C)
        The probability of each parameter set and each seasonal shape.
    tempering : (n,)
        The power of a unit's own likelihood in the sets' weights: 0 if its group is known.
    """

    pooled: PanelStatistics
    sets: ParameterSets
    set_shares: np.ndarray
    shape_shares: np.ndarray
    tempering: np.ndarray

    def of_units(self, units: np.ndarray | slice) -> "UnitPriors":
        """Select some of the units."""
        return UnitPriors(self.pooled, self.sets, *(values[units] for values in self[2:]))

    def standardise(self, history: History) -> tuple[Inputs, Scaling]:
        """Standardise the units' history under these priors."""
        return standardise(history, self.pooled, self.shape_shares)

    def project(
        self, history: History, standardised: tuple[Inputs, Scaling], n_origins: int
    ) -> Projection:
        """Forecast from each of the last `n_origins` periods, for H + 1 steps.

        The extra step lets the origin before a break reach as far as the origin after it.
        """
        origins = np.arange(len(history.y))[-n_origins:]
        log_prior = np.log(self.set_shares + 1e-300)
        x = np.concatenate([history.x, history.x[-1:]])
        return project(self.sets, log_prior, *standardised, x, origins, self.tempering)


def learn_recalibration(
    history: History, priors: UnitPriors, horizon: int, step: float
) -> list[Recalibration]:
    """Fit a `Recalibration` for each step, on a systematic sample of a fitted panel's units.

    `step` is the outcome's resolution, or 0 if it is continuous.
    """
    length, steps = len(priors.pooled.shapes), min(horizon, _LEARNED_STEPS)
    n_origins = min(calibration.window(length), len(history.y))
    units = slice(None, None, -(-history.y.shape[1] * n_origins // _LEARNED_FORECASTS))
    history = history.of_units(units)
    history = history._replace(x=np.pad(history.x, [(0, steps), (0, 0), (0, 0)], "edge"))
    priors = priors.of_units(units)
    projection = priors.project(history, priors.standardise(history), n_origins + steps + 1)
    terms = calibration.term_weights(priors.pooled)
    return list(calibration.recalibrate(history, projection, length, terms, step))


class SmoothingPredictive(QuantilePredictive):
    """The forecasts of M units for the H periods after a history's last. See `Predictive`.

    Parameters
    ----------
    history, priors
        The units' data, with regressors for the H periods, and their priors.
    recalibrations
        One for each step. The last serves for all later steps.
    is_fitted : (M,)
        The units that enter cross-sectional medians and means.
    support, is_log
        See `QuantilePredictive`.
    missed
        The number of last periods that these units have not reported. See `ForecastInputs`.
    step
        The resolution of a rounded outcome. Even a constant series may move by this much.

    Attributes
    ----------
    breaks : (M,)
        The probability that each unit's last change was a break, or 1 after a recent level shift.
    """

    def __init__(
        self,
        history: History,
        priors: UnitPriors,
        recalibrations: list[Recalibration],
        is_fitted: np.ndarray,
        support: Support,
        *,
        is_log: bool,
        missed: int = 0,
        step: float = 0.0,
    ) -> None:
        standardised, pooled = priors.standardise(history), priors.pooled
        level, self._shifts = structural.without_shifts(history.y, *standardised, step)
        if self._shifts.age.any():
            standardised = priors.standardise(history := history._replace(y=level))
        projection, self._scaling = priors.project(history, standardised, 2), standardised[1]
        past = calibration.Past.of(history, projection, is_fitted | ~is_fitted.any())
        ahead, terms = range(len(projection.centre) - 1), calibration.term_weights(pooled)
        self._recalibrations = [recalibrations[min(at, len(recalibrations) - 1)] for at in ahead]
        self._features = [
            calibration.features(past, projection, history.x, terms, at, slice(-1, None))
            for at in ahead
        ]
        self._projection, self.is_log, self._missed = projection, is_log, missed
        self._history, self._priors, self.support = history, priors, support
        # Shrink the trend that units have in common, which has only one observation a period.
        trend = np.where(past.is_reference[-1], projection.trend / projection.spread[:, -1], np.nan)
        trend = robust.median(trend, 1, empty=0.0)
        self._drift_discount = trend * recalibrations[0].shocks.drift_shrinkage(
            trend[0], len(history.y) - 1
        )
        self._breaks = Breaks(*np.zeros((len(Breaks._fields), len(is_fitted))))
        if len(projection.origins) > 1:
            found = structural.find_breaks(
                history.y, projection, slice(1), past.is_reference[:1], step
            )
            self._breaks = Breaks(*(values[0] for values in found))
        age = self._shifts.age
        self.breaks = np.maximum(self._breaks.chance, age > 0)
        self._sharing = np.where(
            age > 0, structural.sharing_of(np.bincount(age)[age] / len(age)), self._breaks.sharing
        )
        # A rounded outcome moves with at least the Jeffreys probability of an event not yet seen,
        # 0.5 / (T + 1), capped at the normal tail beyond 2 sds.
        surprise = max(-ndtri(0.5 / (len(history.y) + 1)), 2.0)
        self._least_distance = step * np.maximum(0.5 + np.abs(SCORES) - surprise, 0)
        # Past errors are in-sample for the sets' weights, drift, shapes and slopes, so too small.
        fitted = max(stats.slopes.leverage for stats in pooled.by_form)
        self._optimism = 1.05 * np.sqrt(1 + len(pooled.shapes) / len(history.y) / 4 + fitted)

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
        values = self._thin_upper_tail(values, values)
        return values.clip(support.floor[:, None, None], support.ceiling[:, None, None])

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """(rows, H, 1) The scale of the errors before recalibration."""
        return self._projection.spread[:-1, -1, rows].T[..., None]

    def paths(self, n: int, seed: int) -> np.ndarray:
        """(n, M, H) Draw joint paths from the copula, the branches after breaks and the slopes."""
        ordinary, rows, branches = self._for_paths
        positions = positions_of(self._copula.draw(n, seed))
        # Units that report late get their own idiosyncratic stream, but the same common draws.
        of_unit = np.random.default_rng([seed, 1 + self._missed, 1])
        of_all = np.random.default_rng([seed, 0, 1])
        cells = np.arange(ordinary[..., 0].size).reshape(ordinary.shape[:2])
        paths = interpolated(ordinary, cells, positions)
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
            paths = self._thin_upper_tail(paths[..., None], self._all_quantiles)[..., 0]
        return self.support.hold(paths)

    def _ordinary(self, rows: np.ndarray) -> np.ndarray:
        """(rows, H, Q) The quantiles given no break, and without the slopes' uncertainty."""
        values = np.empty((len(rows), len(self._features), len(SCORES)))
        for step, given in enumerate(self._features):
            errors = self._recalibrations[step].errors(Features(*(one[0, rows] for one in given)))
            errors -= self._drift_discount[step]
            forecast = self._projection.forecast(step, -1)
            values[:, step] = self._outcomes(errors, rows, step, forecast)
        return values

    def _outcomes(
        self, errors: np.ndarray, rows: np.ndarray, step: int, forecast: PointForecast
    ) -> np.ndarray:
        """(rows, Q) Widen a step's quantiles of standardised errors, and map them to outcomes."""
        middle = errors[:, SCORES == 0]
        widening = self._optimism * self._recalibrations[step].widening
        forecast = PointForecast(*(part[rows, None] for part in forecast))
        values = forecast.outcomes(middle + widening * (errors - middle))
        middle = values[:, SCORES == 0]
        return middle + np.sign(SCORES) * np.maximum(abs(values - middle), self._least_distance)

    def _branches(self, rows: np.ndarray, ordinary: np.ndarray) -> Branches:
        """The mixtures for units that may have had a break. The first branch is `ordinary`."""
        projection, breaks = self._projection, Breaks(*(values[rows] for values in self._breaks))
        # The other branches start from the period before the break, and so are a step further on.
        transient = np.empty_like(ordinary)
        for step, recalibration in enumerate(self._recalibrations):
            errors, forecast = recalibration.usual_errors[None], projection.forecast(step + 1, 0)
            transient[:, step] = self._outcomes(errors, rows, step, forecast)
        is_amount = (self.support.floor <= 0) & ~np.isnan(projection.shift) & (not self.is_log)
        before = np.where(is_amount, projection.centre[0, 0], np.nan)[rows]
        persisting = breaks.branches(transient, before, SCORES)
        quantiles = np.concatenate([ordinary[:, :, None], persisting], 2)
        counts = np.array([recalibration.breaks for recalibration in self._recalibrations])
        followed = (ordinary - transient)[..., len(SCORES) // 2]
        weights = breaks.weights(counts, projection.response[1:, rows].T, followed)

        is_shifted = self._shifts.age[rows] > 0
        shifts = Shifts(*(values[rows[is_shifted]] for values in self._shifts))
        weights[is_shifted] = 0.0
        two_levels = shifts.branches(ordinary[is_shifted])
        quantiles[is_shifted, :, :2], weights[is_shifted, :, :2] = two_levels
        return Branches(quantiles, weights)

    @cached_property
    def _copula(self) -> Copula:
        y, length = self._history.y, len(self._priors.pooled.shapes)
        history = self._history._replace(x=self._history.x[: len(y)])
        n_origins = max(_COPULA_PERIODS - self._missed, 1)
        projection = self._priors.project(history, self._priors.standardise(history), n_origins)
        past = calibration.Past.of(history, projection, np.array(True))
        errors = np.where(past.seen > 1 + past.n_unready(length), past.error, np.nan)
        return copula_of(errors, self._projection.response[:-1].T, self._missed)

    @cached_property
    def _slope_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """(M, H, k) The forecasts' loadings on errors in the panel's slopes, and in a unit's."""
        history, projection = self._history, self._projection
        x, n_past = history.x.swapaxes(0, 1), len(history.y)
        moves = np.nan_to_num(x[:, n_past:] - x[:, n_past - 1, None])
        moves[self._shifts.is_closed] = 0.0
        logged = projection.logged[-1]
        size = np.nan_to_num(projection.centre[:-1, -1] + projection.shift).clip(0)
        level, log = (stats.slopes for stats in self._priors.pooled.by_form)
        in_level, in_log = (1 - logged)[:, None, None], (logged * size).T[..., None]
        varies, own = level.spread + log.spread > 0, self._scaling.slope_errors
        own = np.sqrt((own**2 - np.array([level.error, log.error]) ** 2).clip(0))[..., varies]
        return (
            in_level * level.loadings(moves) + in_log * log.loadings(moves),
            (in_level * own[:, :1] + in_log * own[:, 1:]) * moves[..., varies],
        )

    @cached_property
    def _for_paths(self) -> tuple[np.ndarray, np.ndarray, Branches]:
        """All units' ordinary quantiles, the rows that may have had a break, and their branches."""
        ordinary, rows = self._ordinary(np.arange(len(self.breaks))), np.flatnonzero(self.breaks)
        return ordinary, rows, self._branches(rows, ordinary[rows])

    @cached_property
    def _all_quantiles(self) -> np.ndarray:
        return self.quantiles(np.arange(len(self.breaks)))
