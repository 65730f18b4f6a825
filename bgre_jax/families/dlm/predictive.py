"""The predictive distribution of the dynamic linear model, and its components.

A unit's coefficients are found again from the history that it is forecast from, under its group's
prior. On the transformed scale, the forecast's variance is the filter's plus the coefficients'.
`calibration` turns that into quantiles, and the chance of a closure puts a point mass at 0.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from bgre_jax._runtime import robust
from bgre_jax.executors import map_shards
from bgre_jax.families.copula import Copula
from bgre_jax.families.dlm import filter as kalman
from bgre_jax.families.dlm import pooling
from bgre_jax.families.dlm.calendar import HOLIDAYS, SPECIAL_DAYS
from bgre_jax.families.dlm.calibration import Calibration, Record
from bgre_jax.families.dlm.design import LEVEL, Regression
from bgre_jax.families.dlm.filter import Monitored
from bgre_jax.families.dlm.learning import Learned, Units, Whitened, monitor, whiten
from bgre_jax.families.dlm.pooling import Marginal
from bgre_jax.families.quantiles import QuantilePredictive, copula_of, interpolated, positions_of
from bgre_jax.families.recalibration import SCORES
from bgre_jax.models.outcomes import Support


def lost_trend(b: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(n,) The part of the trend's coefficient that is not extrapolated, given a posterior.

    It is half at three standard errors, since a weak trend seldom lasts.
    """
    return b[:, 0] / (1 + b[:, 0] ** 2 / (9 * covariance[:, 0, 0]))


class Subjects(NamedTuple):
    """Some units' regression and estimates, with the (n, p) posterior means of their groups."""

    learned: Learned
    regression: Regression
    units: Units
    centres: np.ndarray

    def take(self, units: np.ndarray | slice) -> "Subjects":
        """Select some of the units."""
        return Subjects(
            self.learned,
            self.regression.of_units(units),
            self.units.take(units),
            self.centres[units],
        )

    def conditionals(
        self, seen: Monitored | None = None, start: int | None = None
    ) -> Iterator[tuple[Whitened, Marginal]]:
        """Yield tiles of whitened units, with their coefficients' distribution given a group.

        `start` is as in `whiten`.
        """
        units, precision = self.units, pooling.inverse(self.learned.pool.within)
        seen = seen or monitor(self.regression, units, units.coefficients[..., None])
        for tile in whiten(self.regression, seen.rows, units.dynamics, start):
            yield (
                tile,
                Marginal(
                    tile.evidence, precision, units.noise[tile.units], units.spread[tile.units]
                ),
            )

    def posterior(self, units: slice, marginal: Marginal) -> tuple[np.ndarray, np.ndarray]:
        """(n, p), (n, p, p) The mean and covariance of a tile's lasting coefficients."""
        learned, chances = self.learned, self.units.chances[units]
        b = marginal.coefficients(self.centres[units]) - chances @ learned.transient
        covariance = marginal.covariance + learned.common_doubt + learned.doubts[chances.argmax(1)]
        return b, covariance


class DlmPredictive(QuantilePredictive):
    """The forecasts of M units for the periods after their history. See `Predictive`.

    `missed` is the number of last periods that the units have not reported.
    """

    def __init__(
        self, subjects: Subjects, calibration: Calibration, support: Support, missed: int = 0
    ) -> None:
        self.support, self.is_log = support, subjects.learned.layout.is_log
        self.breaks = np.zeros(subjects.regression.n_units)
        self._subjects, self._missed = subjects, missed
        shards = ((subjects.take(at), calibration) for at, _ in subjects.regression.shards())
        values, spread = map(np.concatenate, zip(*map_shards(_forecast, shards), strict=True))
        self._values, self._spread = self._thin_upper_tail(values, values), spread

    def quantiles(self, rows: np.ndarray) -> np.ndarray:
        """(rows, H, Q) The outcome's quantiles at the normal `SCORES`."""
        floor, ceiling, _ = self.support.of_units(rows)
        return self._values[rows].clip(floor[:, None, None], ceiling[:, None, None])

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """(rows, H, 1) The scale of the errors before recalibration."""
        return self._spread[rows, :, None]

    def paths(self, n: int, seed: int) -> np.ndarray:
        """(n, M, H) Draw joint paths from the copula."""
        cells = np.arange(self._spread.size).reshape(self._spread.shape)
        positions = positions_of(self._copula.draw(n, seed))
        return self.support.hold(interpolated(self._values, cells, positions))

    @cached_property
    def _copula(self) -> Copula:
        _, regression, units, _ = self._subjects
        seen, past = monitor(regression, units, units.coefficients[..., None]), regression.n_past
        errors = seen.errors[:past, :, 0, 0] / np.sqrt(seen.variance[:past, :, 0] * units.noise)
        lengths, horizon = regression.layout.almanac.drifting, self._spread.shape[1]
        response = kalman.impulse_responses(units.dynamics, lengths, horizon)
        return copula_of(errors, response, self._missed)


def _forecast(subjects: Subjects, calibration: Calibration) -> tuple[np.ndarray, ...]:
    """(n, H, Q), (n, H) A shard's quantiles, and the scale of their errors."""
    tiles = (
        _forecast_tile(subjects.take(at), calibration) for at, _ in subjects.regression.tiles(2)
    )
    return tuple(map(np.concatenate, zip(*tiles, strict=True)))


def _forecast_tile(subjects: Subjects, calibration: Calibration) -> tuple[np.ndarray, np.ndarray]:
    _, regression, units, _ = subjects
    n_past, undo = regression.n_past, regression.transform.undo
    origin, steps = np.array([n_past - 1]), np.arange(len(regression.steps) - n_past) + 1
    seen = monitor(regression, units, units.coefficients[..., None], calibration.steps)
    record = Record(regression, units, seen, calibration.steps, calibration.usual)
    centre, variance = np.empty((2, len(steps), regression.n_units))
    factors = record.widening(origin, steps)[0] ** 2 * units.noise
    for tile, marginal in subjects.conditionals(seen):
        b, covariance = subjects.posterior(tile.units, marginal)
        columns = tile.errors[..., :-1].swapaxes(0, 1)
        centre[:, tile.units] = (columns @ b[..., None])[..., 0].T - tile.errors[..., -1]
        centre[:, tile.units] -= np.outer(
            regression.trend_ahead[n_past:], lost_trend(b, covariance)
        )
        doubt = (columns @ covariance * columns).sum(-1).T
        variance[:, tile.units] = tile.variance * factors[:, tile.units] + doubt
    # A unit that was never open has no level. It may be of any ordinary size.
    spread = np.where(np.isnan(regression.z).all(0), 1.0, np.sqrt(variance))
    errors = calibration.recalibration.errors(
        record.features(origin, steps, centre[None], spread[None])
    )
    values = undo(centre + spread * np.moveaxis(errors[0], -1, 0)).T
    scale = (undo(centre + spread) - undo(centre - spread)).T / 2
    return _with_zeros(values, regression.closed[n_past:].T), scale


def _with_zeros(values: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """The (n, H, Q) quantiles of a mixture of these with a point mass at 0, of (n, H) `chances`."""
    values, is_mixed = np.ascontiguousarray(values), chances > 1e-5
    own, chance = values[is_mixed], chances[is_mixed][:, None]
    levels, rows = ndtr(SCORES), np.arange(len(own))[:, None]

    def quantiles(mass: np.ndarray) -> np.ndarray:
        scores = ndtri((mass / (1 - chance + 1e-12)).clip(1e-9, 1 - 1e-9))
        return interpolated(own, rows, np.interp(scores, SCORES, np.arange(len(SCORES))))

    below = np.where(levels < 1 - chance, quantiles(levels).clip(None, 0), 0.0)
    values[is_mixed] = below + np.where(levels > chance, quantiles(levels - chance).clip(0), 0.0)
    return values


def decompose(
    regression: Regression, units: Units, b: np.ndarray, lost: np.ndarray | float = 0.0
) -> dict[str, np.ndarray]:
    """(T + H, n) The level, and what each other component adds, in the outcome's units.

    They add up on the transformed scale. So the outcome's distance from the level is shared among
    them in proportion. `b` has the (n, p) coefficients, and `lost` their `lost_trend`. A term is
    named by its position.
    """
    names, almanac = list(dict.fromkeys(regression.components.tolist())), regression.layout.almanac
    means = regression.means(b[..., None] * (regression.components[:, None] == names))
    parts = dict(zip(names, np.moveaxis(means, -1, 0), strict=True))
    level, recent, *drifts = np.moveaxis(monitor(regression, units, b[..., None]).states, -1, 0)
    level = level + parts.pop(LEVEL) - regression.trend_ahead[:, None] * lost
    for length, drift in zip(almanac.drifting, drifts, strict=True):
        name = almanac.cycle_name(length)
        parts[name] = parts.get(name, 0) + drift
    for name in [one for one in parts if one not in (HOLIDAYS, SPECIAL_DAYS) and not one.isdigit()]:
        mean = robust.mean(parts[name][: regression.n_past] + 0 * regression.z, empty=0.0)
        level, parts[name] = level + mean, parts[name] - mean
    parts = {"recent": recent} | parts
    rise, undo = sum(parts.values()) + 1e-12, regression.transform.undo
    base, whole = undo(level), undo(level + rise)
    found = {LEVEL: base} | {name: part * (whole - base) / rise for name, part in parts.items()}
    found |= {"closed": -whole * regression.closed} if regression.closed.any() else {}
    has_begun = np.resize(True, level.shape)
    has_begun[: regression.n_past] = (~np.isnan(regression.history.y)).cumsum(0) > 0
    return {name: np.where(has_begun, part, np.nan) for name, part in found.items()}
