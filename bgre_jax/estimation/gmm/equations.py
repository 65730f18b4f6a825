"""A panel's equations in first differences, and the sums over their instruments that GMM needs.

The matrix of instruments has a row for each equation and up to T² / 2 columns. It is never formed:
each sum passes over the periods, whose blocks are no larger than the panel.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bgre_jax._support.checks import check_whole
from bgre_jax.errors import InputError
from bgre_jax.panel import limits

MOST_INSTRUMENTS = 4_000
"""A few matrices of this side, 128 MB each, are the largest that an estimate holds."""

FEWER = "Use fewer instruments, with max_lag=4 say, or with `collapse`."

_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Options:
    """The arguments of `gmm` that say which estimator it is."""

    lags: int = 1
    steps: int = 1
    period_effects: bool = True
    max_lag: int | None = None
    collapse: bool = False

    def __post_init__(self) -> None:
        limits.LAGS.check_count("lags", self.lags, 1)
        check_whole("steps", self.steps, 1, 2)
        if self.max_lag is not None:
            check_whole("max_lag", self.max_lag, self.lags + 1)
        for name in ("period_effects", "collapse"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")


class Block(NamedTuple):
    """One period's equations, a row for each unit. A unit with no equation has zeros.

    `x_at` and `z_at` place the columns of the regressors `x` and the instruments `z` among all.
    """

    period: int
    y: np.ndarray
    x: np.ndarray
    x_at: np.ndarray
    z: np.ndarray
    z_at: np.ndarray


class _Levels(NamedTuple):
    """The periods whose outcomes instrument one period, and their places among the instruments."""

    sources: np.ndarray
    places: np.ndarray
    centre: np.ndarray


class Equations:
    """The differenced equations of some arrays, which are those of `estimate`.

    The regressors are the lags, `x`, and the periods' dummies. The instruments are `x`, the
    dummies, and the earlier levels of `y`, with 0 for one that is missing.

    Attributes
    ----------
    rows : (N, T)
        Where there is an equation.
    n_slopes, n_regressors, n_columns
        The counts of lags and `x`, of those and the dummies, and of instruments, some of which may
        depend on others.
    """

    def __init__(self, y: np.ndarray, x: np.ndarray, clock: np.ndarray, options: Options) -> None:
        self._y, self._x, self._options, self.clock = y, x, options, clock
        self.rows = _differenced_rows(y, x, clock, options)
        periods = np.flatnonzero(self.rows.any(0)).tolist()
        self.n_slopes = options.lags + x.shape[2]
        self.n_regressors = self.n_slopes + len(periods) * options.period_effects
        self._levels: dict[int, _Levels] = {}
        n_exogenous = self.n_regressors - options.lags
        places: dict[tuple[int, int], int] = {}
        for period in periods:
            first = np.searchsorted(clock, clock[period] - float(options.max_lag or np.inf))
            units = self.rows[:, period]
            sources = first + np.flatnonzero(~np.isnan(y[units, first : period - 1]).all(0))
            lags = (clock[period] - clock[sources]).tolist()
            at = [
                places.setdefault((0 if options.collapse else period, lag), len(places))
                for lag in lags
            ]
            _check_count(n_exogenous + len(places), n_exogenous)
            # The dummies are instruments too, so centring changes nothing but the rounding.
            centre = self._past(slice(None), sources)[units].mean(0) * options.period_effects
            self._levels[period] = _Levels(sources, n_exogenous + np.array(at), centre)
        self.n_columns = n_exogenous + len(places)

    def blocks(self, units: slice = slice(None)) -> Iterator[Block]:
        """Each period that has equations, for some units."""
        lags, has_dummy = self._options.lags, int(self._options.period_effects)
        for position, (period, levels) in enumerate(self._levels.items()):
            changes = np.diff(self._y[units, period - lags - 1 : period + 1])[:, ::-1]
            exogenous = self._x[units, period] - self._x[units, period - 1]
            dummy = np.ones((len(changes), has_dummy))
            past = self._past(units, levels.sources) - levels.centre
            columns = np.hstack([changes, exogenous, dummy, past])
            columns[~self.rows[units, period]] = 0
            x_at = np.append(np.arange(self.n_slopes), np.full(has_dummy, self.n_slopes + position))
            x, z = columns[:, 1 : 1 + len(x_at)], columns[:, 1 + lags :]
            yield Block(
                period, columns[:, 0], x, x_at, z, np.append(x_at[lags:] - lags, levels.places)
            )

    def grams(self) -> tuple[np.ndarray, np.ndarray]:
        """Z'Z, and Z'HZ, where H is the covariance of the differences of white noise."""
        plain, banded = np.zeros((2, self.n_columns, self.n_columns))
        before = None
        for block in self.blocks():
            plain[np.ix_(block.z_at, block.z_at)] += block.z.T @ block.z
            # An equation needs the step just before it, so neighbours here are so in the calendar.
            if before is not None and before.period == block.period - 1:
                product = before.z.T @ block.z
                banded[np.ix_(before.z_at, block.z_at)] -= product
                banded[np.ix_(block.z_at, before.z_at)] -= product.T
            before = block
        banded += 2 * plain
        return plain, banded

    def cross(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Z'X and Z'y, with a weight for each unit."""
        zx, zy = np.zeros((self.n_columns, self.n_regressors)), np.zeros(self.n_columns)
        for block in self.blocks():
            zx[np.ix_(block.z_at, block.x_at)] += block.z.T @ (block.x * weights[:, None])
            zy[block.z_at] += block.z.T @ (block.y * weights)
        return zx, zy

    def residuals(self, coefficients: np.ndarray) -> np.ndarray:
        """(N, T) The differenced residuals, and 0 where there is no equation."""
        residuals = np.zeros(self.rows.shape)
        for block in self.blocks():
            residuals[:, block.period] = block.y - block.x @ coefficients[block.x_at]
        return residuals

    def combination(self, weights: np.ndarray) -> np.ndarray:
        """(N, T) A weighted sum of the instruments."""
        values = np.zeros(self.rows.shape)
        for block in self.blocks():
            values[:, block.period] = block.z @ weights[block.z_at]
        return values

    def regressors_times(self, values: np.ndarray) -> np.ndarray:
        """(N, K) For each unit, X'v, where v is its row of `values`."""
        sums = np.zeros((len(values), self.n_regressors))
        for block in self.blocks():
            sums[:, block.x_at] += block.x * values[:, block.period, None]
        return sums

    def moments(self, residuals: np.ndarray) -> Iterator[np.ndarray]:
        """(n, L) For each unit Z'e, a few units at a time."""
        size = _VALUES_AT_ONCE // self.n_columns
        for start in range(0, len(residuals), size):
            units = slice(start, start + size)
            sums = np.zeros((len(residuals[units]), self.n_columns), order="F")
            for block in self.blocks(units):
                sums[:, block.z_at] += block.z * residuals[units, block.period, None]
            yield sums

    def _past(self, units: slice, sources: np.ndarray) -> np.ndarray:
        levels = np.nan_to_num(self._y[units][:, sources])
        # A level and its changes span what the levels do, and are far from collinear.
        return levels if self._options.collapse else np.diff(levels, append=0.0)


def _differenced_rows(
    y: np.ndarray, x: np.ndarray, clock: np.ndarray, options: Options
) -> np.ndarray:
    """Where the outcome is known in `lags` + 2 steps running, and `x` in the last two."""
    known, complete = ~np.isnan(y), ~np.isnan(x).any(2)
    rows, run = np.zeros(y.shape, bool), known[:, 0].astype(int)
    for period in range(1, len(clock)):
        run = (run * (clock[period] - clock[period - 1] == 1) + 1) * known[:, period]
        rows[:, period] = (run >= options.lags + 2) & complete[:, period] & complete[:, period - 1]
    if options.period_effects:
        rows[:, rows.sum(0) == 1] = False  # Its period's effect fits such an equation exactly.
    return rows


def _check_count(n_columns: int, n_exogenous: int) -> None:
    if n_columns > MOST_INSTRUMENTS:
        remedy = FEWER if n_exogenous < MOST_INSTRUMENTS else "Keep fewer periods or terms."
        raise InputError(
            f"There are more instruments than the limit of {MOST_INSTRUMENTS:,}. {remedy}"
        )
