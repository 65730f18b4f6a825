"""The spread and the shape of forecast errors, learned from forecasts of the panel's own past.

The filter forecasts every past period from 1, 2, 4... steps before. Its coefficients are a
posterior draw, whose errors are as large as the true coefficients' would be. The model's spread is
first scaled by the size of the unit's own errors up to the origin. One `Recalibration` for all
steps then sets the location, width and shape.
"""

from typing import NamedTuple

import numpy as np

from bgre_jax._runtime import robust
from bgre_jax.families.dlm.design import Regression, discounted_sums
from bgre_jax.families.dlm.filter import Monitored
from bgre_jax.families.dlm.learning import Units, monitor
from bgre_jax.families.recalibration import Features, PastErrors, Recalibration, bounded, fit_errors
from bgre_jax.families.shocks import PeriodMeans, learn_shocks

_MOST_UNITS, _MOST_ERRORS, _MOST_ORIGINS = 256, 60_000, 400


class Calibration(NamedTuple):
    """What past errors showed, at S steps ahead.

    Attributes
    ----------
    steps, usual : (S,)
        The steps, and the median unit's mean absolute error at each, in the model's sds.
    recalibration
        The regression for the errors.
    """

    steps: np.ndarray
    usual: np.ndarray
    recalibration: Recalibration


class Record:
    """The sizes of n units' errors up to each period, which say how wide a forecast should be."""

    def __init__(
        self,
        regression: Regression,
        units: Units,
        seen: Monitored,
        steps: np.ndarray,
        usual: np.ndarray | None = None,
    ) -> None:
        past, almanac = slice(regression.n_past), regression.layout.almanac
        sizes = np.abs(seen.errors[past, ..., 0]) / np.sqrt(
            seen.variance[past] * units.noise[:, None]
        )
        self.usual = (
            robust.median(robust.mean(sizes.clip(0, 8)), empty=0.8).clip(0.05)
            if usual is None
            else usual
        )
        self.steps, self._z = steps, regression.z
        sizes = (sizes / self.usual).clip(0, 10)
        # Errors that overlap tell less, so a longer step keeps nearer to the usual size.
        self._long = (
            _moving_average(sizes, 8 * almanac.reach, 1.0, 4 + 2 * steps) * self.usual / 0.8
        )
        self._short = _moving_average(sizes[..., 0], almanac.reach / 3, 1.0, 1) / _moving_average(
            sizes[..., 0], 8 * almanac.reach, 1.0, 6
        )
        self._level = _moving_average(self._z, almanac.reach, 0.0, 1e-9)
        # How far the level lies below its long-run mean, to which it may return.
        levels = seen.states[past, :, 0] + regression.shared[past, :1] * units.coefficients[:, 0]
        self._gaps = _moving_average(levels + 0 * self._z, 8 * almanac.reach, 0.0, 1e-9) - levels
        self._floor = regression.transform.apply(np.zeros(regression.n_units))
        self._count = (~np.isnan(self._z)).cumsum(0)
        # What the regressors add. A promotion's effect differs from one occasion to the next.
        terms = units.coefficients * np.char.isdigit(regression.components)
        self._terms = regression.means(terms[..., None])[..., 0]
        self._terms -= robust.median(self._terms[past] + 0 * self._z, empty=0.0)
        length, middle = min(almanac.drifting, default=1), sizes[..., len(steps) // 2]
        by_position = [
            middle[at::length] / robust.mean(middle, empty=1.0).clip(0.01) for at in range(length)
        ]
        self._positions = np.array(
            [(np.nansum(one, 0) + 8) / ((one >= 0).sum(0) + 8) for one in by_position]
        )

    def widening(self, origins: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(O, H, n) The factors on the model's sds, for forecasts from some origins."""
        knots = np.log(self.steps)
        between = np.array([np.interp(np.log(steps), knots, row) for row in np.eye(len(knots))])
        return (self._long[origins] @ between).swapaxes(1, 2)

    def features(
        self, origins: np.ndarray, steps: np.ndarray, centre: np.ndarray, spread: np.ndarray
    ) -> Features:
        """(O, H, n, k) The features of forecasts with this (O, H, n) centre and spread."""
        ahead = (2 * np.log(steps.clip(None, self.steps[-1])) / np.log(self.steps[-1] + 1) - 1)[
            :, None
        ]
        rise = bounded((centre - self._level[origins, None]) / spread / 2, 2)
        recent = bounded(np.log(self._short[origins, None] + 0.01), 1.5)
        near_zero = np.exp(-((centre - self._floor) / spread).clip(0) / 2)
        pull = bounded(self._gaps[origins, None] / spread, 2)
        for_centre = [1.0, rise / 2, near_zero, pull, pull * ahead]
        for_width = [
            *(3.0, ahead, 2 * recent, 2 * recent * ahead, rise, np.abs(rise), 3 * near_zero),
            3 * np.log(self._positions[(origins[:, None] + steps) % len(self._positions)]),
            np.log(self.widening(origins, steps) / self.usual.mean()).clip(-1.5, 1.5),
            2
            * np.log1p(
                np.abs(self._terms.take(origins[:, None] + steps, 0, mode="clip")) / spread
            ).clip(None, 2),
            6 / np.sqrt(self._count[origins, None] + 3),
        ]
        stacked = (
            np.stack(np.broadcast_arrays(centre, *one)[1:], -1) for one in (for_centre, for_width)
        )
        return Features(*map(np.nan_to_num, stacked))


def _moving_average(
    values: np.ndarray, half_life: float, prior: float, weight: float | np.ndarray
) -> np.ndarray:
    """Exponentially weighted means along the first axis, with a `prior` of some weight."""
    sums, counts = (
        discounted_sums(one, 0.5 ** (1 / half_life))
        for one in (np.nan_to_num(values), 1.0 * ~np.isnan(values))
    )
    return (sums + weight * prior) / (counts + weight)


def calibrate(regression: Regression, units: Units) -> Calibration:
    """Learn from the past errors of a systematic sample of fitted units."""
    most = min(_MOST_UNITS, 2**19 // regression.n_past)
    some = slice(None, None, -(-regression.n_units // most))
    regression, units = regression.of_units(some), units.take(some)
    n_periods, n_units = regression.z.shape
    steps = np.unique(
        np.geomspace(1, np.clip(n_periods // 3, 1, 4 * regression.layout.almanac.reach), 6).round()
    ).astype(int)
    both = np.dstack([units.coefficients, units.coefficients + units.deviations])
    seen = monitor(regression, units, both, steps)
    record = Record(regression, units, seen, steps)
    count = min(_MOST_ERRORS // (len(steps) * n_units), _MOST_ORIGINS)
    # Random origins fall evenly on the hours and weekdays, which regular ones might not.
    first = max(n_periods // 8, 0)
    origins = np.sort(
        np.random.default_rng(0).permutation(np.arange(first, max(n_periods - 1, first + 1)))[
            :count
        ]
    )
    targets = origins[:, None] + steps
    at = targets.clip(None, n_periods - 1), slice(None), np.arange(len(steps))
    errors = np.where((targets < n_periods)[..., None], seen.errors[..., 1][at], np.nan)
    spread = np.sqrt(seen.variance[at] * units.noise) * record.widening(origins, steps)
    given = record.features(origins, steps, regression.z[at[0]] - errors, spread)
    errors = errors / spread
    overlaps = 1 + steps * len(origins) / (n_periods - first) / 2
    tamed = robust.tamed(errors.ravel(), 5).reshape(errors.shape)
    shocks = learn_shocks(PeriodMeans.of(tamed[:, 0], 1 / overlaps[0]))
    flat = errors.reshape(len(origins), -1)
    unseen = float(shocks.correlation.mean()) * 4 / (4 + len(origins))
    past_errors = PastErrors(
        np.nan_to_num(flat), 1.0 * ~np.isnan(flat), overlaps.mean() + 1, unseen
    )
    given = Features(*(one.reshape(*flat.shape, -1) for one in given))
    recalibration = Recalibration(*fit_errors(given, past_errors, None, 0 * flat), shocks)
    return Calibration(steps, record.usual, recalibration)
