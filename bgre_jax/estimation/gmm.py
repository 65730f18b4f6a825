"""The difference GMM estimator of Arellano and Bond (1991), in NumPy.

First differences remove the unit effects, and the outcome's levels at lags 2 and beyond instrument
its lagged difference. With differenced regressors X, residuals e and instruments Z, each step
minimises e'Z W Z'e. The first step's weight W is efficient for homoskedastic errors. The second's
is the inverse covariance of the first step's moments, and its standard errors have Windmeijer's
(2005) correction.

Z has a row for each equation and up to T² / 2 columns. It is never formed: each sum passes over the
periods, whose blocks are no larger than the panel. `gmm` takes a formula and a table, and
`estimate` takes arrays.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import pandas as pd
from scipy import linalg, special

from bgre_jax._runtime.checks import check_whole
from bgre_jax.errors import InputError
from bgre_jax.estimation.classical import FEW_UNITS, ClassicalResult, Coefficients
from bgre_jax.estimation.comparison import Entry
from bgre_jax.estimation.outliers import outlier_notes
from bgre_jax.panel import Panel, messages
from bgre_jax.panel.building import Names, build_panel
from bgre_jax.panel.messages import count, listing, printable, quoted
from bgre_jax.panel.sample import select_sample
from bgre_jax.reports.content import disclosed_panel

__all__ = ["ArellanoBond", "GmmEstimate", "Test", "estimate", "gmm"]


# The differenced equations, and sums over their instruments.


_MAX_INSTRUMENTS = 4_000
"""The limit on instruments. The estimator holds a few square matrices of this size, 128 MB each."""

_USE_FEWER = "Use fewer instruments, with max_lag=4 say, or with `collapse`."

_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Options:
    """The arguments of `gmm` that define the estimator, checked on construction."""

    lags: int = 1
    steps: int = 1
    period_effects: bool = True
    max_lag: int | None = None
    collapse: bool = False

    def __post_init__(self) -> None:
        messages.LAGS.check_count("lags", self.lags, 1)
        check_whole("steps", self.steps, 1, 2)
        if self.max_lag is not None:
            check_whole("max_lag", self.max_lag, self.lags + 1)
        for name in ("period_effects", "collapse"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")


class Block(NamedTuple):
    """One period's equations, a row for each unit. A unit with no equation has zeros.

    `x_at` and `z_at` give the columns of the full X and Z that `x` and `z` fill.
    """

    period: int
    y: np.ndarray
    x: np.ndarray
    x_at: np.ndarray
    z: np.ndarray
    z_at: np.ndarray


class _LevelInstruments(NamedTuple):
    """One period's instruments: the periods they come from, their columns in Z, and their means."""

    sources: np.ndarray
    places: np.ndarray
    centre: np.ndarray


class Equations:
    """The differenced equations of `estimate`'s arrays, whose periods are at whole steps `time`.

    The regressors are the lags, `x`, and the period dummies. The instruments are `x`, the dummies,
    and the earlier levels of `y`, with 0 for one that is missing.

    Attributes
    ----------
    rows : (N, T)
        Marks the units and periods that have an equation.
    n_slopes, n_regressors, n_columns
        The numbers of regressors without and with dummies, and of instruments, even redundant ones.
    """

    def __init__(self, y: np.ndarray, x: np.ndarray, time: np.ndarray, options: Options) -> None:
        self._y, self._x, self._options, self.time = y, x, options, time
        self.rows = _differenced_rows(y, x, time, options)
        periods = np.flatnonzero(self.rows.any(0)).tolist()
        self.n_slopes = options.lags + x.shape[2]
        self.n_regressors = self.n_slopes + len(periods) * options.period_effects
        self._levels: dict[int, _LevelInstruments] = {}
        n_exogenous = self.n_regressors - options.lags
        places: dict[tuple[int, int], int] = {}
        for period in periods:
            first = np.searchsorted(time, time[period] - float(options.max_lag or np.inf))
            units = self.rows[:, period]
            sources = first + np.flatnonzero(~np.isnan(y[units, first : period - 1]).all(0))
            lags, owner = (time[period] - time[sources]).tolist(), 0 if options.collapse else period
            at = [places.setdefault((owner, lag), len(places)) for lag in lags]
            _check_count(n_exogenous + len(places), n_exogenous)
            # The dummies are instruments too, so centring changes nothing but the rounding.
            past = self._lagged_levels(slice(None), sources)[units]
            centre = past.mean(0) * options.period_effects
            self._levels[period] = _LevelInstruments(sources, n_exogenous + np.array(at), centre)
        self.n_columns = n_exogenous + len(places)

    def blocks(self, units: slice = slice(None)) -> Iterator[Block]:
        """Yield the block of each period that has equations, for a range of units."""
        lags, has_dummy = self._options.lags, int(self._options.period_effects)
        for position, (period, levels) in enumerate(self._levels.items()):
            changes = np.diff(self._y[units, period - lags - 1 : period + 1])[:, ::-1]
            exogenous = self._x[units, period] - self._x[units, period - 1]
            dummy = np.ones((len(changes), has_dummy))
            past = self._lagged_levels(units, levels.sources) - levels.centre
            columns = np.hstack([changes, exogenous, dummy, past])
            columns[~self.rows[units, period]] = 0
            x_at = np.append(np.arange(self.n_slopes), np.full(has_dummy, self.n_slopes + position))
            x, z = columns[:, 1 : 1 + len(x_at)], columns[:, 1 + lags :]
            z_at = np.append(x_at[lags:] - lags, levels.places)
            yield Block(period, columns[:, 0], x, x_at, z, z_at)

    def grams(self) -> tuple[np.ndarray, np.ndarray]:
        """Z'Z, and Z'HZ, where H is the covariance of the differences of white noise."""
        plain, banded = np.zeros((2, self.n_columns, self.n_columns))
        before = None
        for block in self.blocks():
            plain[np.ix_(block.z_at, block.z_at)] += block.z.T @ block.z
            # An equation needs the previous period, so adjacent columns are consecutive in time.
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
        """(N, T) Z times a vector of weights."""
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
        """Yield each unit's moments Z'e, as (units, instruments) arrays of a few units each."""
        size = _VALUES_AT_ONCE // self.n_columns
        for start in range(0, len(residuals), size):
            units = slice(start, start + size)
            sums = np.zeros((len(residuals[units]), self.n_columns), order="F")
            for block in self.blocks(units):
                sums[:, block.z_at] += block.z * residuals[units, block.period, None]
            yield sums

    def _lagged_levels(self, units: slice, sources: np.ndarray) -> np.ndarray:
        levels = np.nan_to_num(self._y[units][:, sources])
        # One level and the differences span the same space as the levels, and are less collinear.
        return levels if self._options.collapse else np.diff(levels, append=0.0)


def _differenced_rows(
    y: np.ndarray, x: np.ndarray, time: np.ndarray, options: Options
) -> np.ndarray:
    """Mark where `y` is known in `lags` + 2 consecutive periods, and `x` in the last two."""
    known, complete = ~np.isnan(y), ~np.isnan(x).any(2)
    rows, run = np.zeros(y.shape, bool), known[:, 0].astype(int)
    for period in range(1, len(time)):
        run = (run * (time[period] - time[period - 1] == 1) + 1) * known[:, period]
        rows[:, period] = (run >= options.lags + 2) & complete[:, period] & complete[:, period - 1]
    if options.period_effects:
        rows[:, rows.sum(0) == 1] = False  # Its period's effect fits such an equation exactly.
    return rows


def _check_count(n_columns: int, n_exogenous: int) -> None:
    if n_columns > _MAX_INSTRUMENTS:
        remedy = _USE_FEWER if n_exogenous < _MAX_INSTRUMENTS else "Keep fewer periods or terms."
        raise InputError(
            f"There are more instruments than the limit of {_MAX_INSTRUMENTS:,}. {remedy}"
        )


# The estimator on arrays, with its standard errors and tests.


_RANK_TOLERANCE = 1e-11
"""A moment is redundant if the others leave less than this share of its variance unexplained."""

_COLLINEARITY_TOLERANCE = 1e-8
"""A regressor is not identified if the others leave less than this share of its norm."""


class Test(NamedTuple):
    """A specification test. Its fields are NaN if the data do not allow it.

    `statistic` is chi-squared with `df` degrees of freedom, or standard normal if `df` is NaN.

    Examples
    --------
    >>> from bgre_jax.estimation.gmm import estimate
    >>> y = np.random.default_rng(0).normal(size=(50, 5))
    >>> estimate(y).tests["sargan"].df
    5
    """

    statistic: float = np.nan
    df: float = np.nan
    p_value: float = np.nan


class GmmEstimate(NamedTuple):
    """Difference GMM estimates as arrays, as `estimate` returns them.

    Attributes
    ----------
    coefficients : (lags + p,)
        The coefficients of the outcome's lags, and then of `x`.
    covariance, uncorrected : (lags + p, lags + p)
        Their covariance, clustered by unit, with and without Windmeijer's two-step correction.
    tests
        ``sargan`` and ``hansen`` test overidentification, ``ar1`` and ``ar2`` serial correlation.
    first_stage_f
        The F statistic of the instruments for the first lag, given the other regressors.
    n_units, n_rows, n_instruments
        The numbers of units with an equation, of equations, and of independent instruments.

    Examples
    --------
    >>> from bgre_jax.estimation.gmm import estimate
    >>> y = np.random.default_rng(0).normal(size=(50, 5))
    >>> estimate(y).n_rows
    150
    """

    coefficients: np.ndarray
    covariance: np.ndarray
    uncorrected: np.ndarray
    tests: dict[str, Test]
    first_stage_f: float
    n_units: int
    n_rows: int
    n_instruments: int


def estimate(
    y: npt.ArrayLike,
    x: npt.ArrayLike | None = None,
    *,
    lags: int = 1,
    steps: int = 1,
    period_effects: bool = True,
    max_lag: int | None = None,
    collapse: bool = False,
) -> GmmEstimate:
    """Estimate a dynamic panel by difference GMM from arrays, as `gmm` does from a table.

    Parameters
    ----------
    y : (N, T)
        The outcome in consecutive periods, NaN where it is missing.
    x : (N, T, p), optional
        Strictly exogenous regressors in the same periods, NaN where unknown.
    lags, steps, period_effects, max_lag, collapse
        As for `bgre_jax.gmm`.

    Returns
    -------
    GmmEstimate
        The coefficients, their covariance and the tests.

    Examples
    --------
    >>> from bgre_jax.estimation.gmm import estimate
    >>> y = np.random.default_rng(0).normal(size=(50, 5))
    >>> estimate(y, lags=2, steps=2).coefficients.shape
    (2,)
    """
    options = Options(lags, steps, period_effects, max_lag, collapse)
    y = np.asarray(y, float)
    x = np.zeros((*y.shape, 0)) if x is None else np.asarray(x, float)
    if y.ndim != 2 or not y.size or x.shape[:-1] != y.shape:
        raise InputError(f"y must have shape (N, T) and x (N, T, p), not {y.shape} and {x.shape}.")
    if np.isinf(y).any() or np.isinf(x).any():
        raise InputError("y or x has an infinite value. Mark a missing one as NaN.")
    terms = [f"x[..., {at}]" for at in range(x.shape[2])]
    return _estimate(y, x, np.arange(y.shape[1]), options, terms)


def _estimate(
    y: np.ndarray, x: np.ndarray, time: np.ndarray, options: Options, terms: Sequence[str]
) -> GmmEstimate:
    """Run the estimator, for periods at the whole steps `time` and regressors named `terms`."""
    # Fourth powers of the data are formed, so rescale it to prevent overflow and underflow.
    y_size, x_size = _power_of_two(y, (0, 1)), _power_of_two(x, (0, 1))
    equations = Equations(y / y_size, x / x_size, time, options)
    n_units, n_rows = int(equations.rows.any(1).sum()), int(equations.rows.sum())
    _refuse_too_few(equations, n_units, n_rows, options.lags)
    plain, banded = equations.grams()
    factor = _Cholesky.of(banded, np.arange(equations.n_columns))
    zx, zy = equations.cross(np.ones(len(y)))
    names = [f"lag {lag} of the outcome" for lag in range(1, options.lags + 1)]
    _refuse_unidentified(factor.whiten(zx), [*names, *map(quoted, terms)])

    first = _Step.of(equations, factor, zx, zy)
    scores = first.scores(equations, first.residuals)
    robust = scores.T @ scores
    second = _second_step(equations, first, zx, zy, n_units)
    final, covariance, uncorrected = first, robust, robust
    if options.steps == 2:
        if second is None:
            raise InputError(
                f"There are no weights for a second step: the {len(factor.kept):,} instruments are "
                f"too many for the {n_units:,} units, or for those seen in some periods. "
                f"{_USE_FEWER} Or use steps=1."
            )
        final, uncorrected = second, second.inverse_information
        scores = second.scores(equations, second.residuals)
        covariance = _windmeijer(equations, first, second, robust)

    n_spare = len(factor.kept) - equations.n_regressors
    variance = np.sum(first.residuals**2) / (2 * (n_rows - equations.n_regressors))
    tests = {
        "sargan": _chi_squared(first.objective / variance, n_spare),
        "hansen": _chi_squared(second.objective, n_spare) if second else Test(),
    }
    for order in (1, 2):
        tests[f"ar{order}"] = _ar_test(equations, final.residuals, scores, covariance, order)
    units = np.append(np.ones(options.lags), y_size / x_size)
    slopes = slice(equations.n_slopes)
    return GmmEstimate(
        final.coefficients[slopes] * units,
        covariance[slopes, slopes] * np.outer(units, units),
        uncorrected[slopes, slopes] * np.outer(units, units),
        tests,
        _first_stage_f(equations, _Cholesky.of(plain, factor.kept), zx, n_rows),
        n_units,
        n_rows,
        len(factor.kept),
    )


class _Cholesky(NamedTuple):
    """The pivoted Cholesky factor of the moments' covariance, for the independent ones `kept`."""

    kept: np.ndarray
    lower: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray, among: np.ndarray) -> "_Cholesky":
        among = among[covariance.diagonal()[among] > 0]
        sd = np.sqrt(covariance.diagonal()[among])
        correlation = covariance[np.ix_(among, among)] / sd / sd[:, None]
        lower, order, rank, _ = linalg.lapack.dpstrf(correlation, tol=_RANK_TOLERANCE, lower=True)
        order = order[:rank] - 1
        return cls(among[order], np.tril(lower[:rank, :rank]) * sd[order, None])

    def whiten(self, moments: np.ndarray) -> np.ndarray:
        """The independent moments, made uncorrelated and of variance 1."""
        return linalg.solve_triangular(self.lower, moments[self.kept], lower=True)

    def weigh(self, whitened: np.ndarray, n_moments: int) -> np.ndarray:
        """The inverse covariance times some moments, from their whitened form."""
        weighted = np.zeros((n_moments, *whitened.shape[1:]))
        weighted[self.kept] = linalg.solve_triangular(self.lower, whitened, trans="T", lower=True)
        return weighted


class _Step(NamedTuple):
    """One GMM step, whose weight W is the inverse of the covariance that `factor` describes.

    `inverse_information` is (X'Z W Z'X)⁻¹, `influence` is W Z'X times that, and `residual_moments`
    is the whitened Z'e.
    """

    factor: _Cholesky
    coefficients: np.ndarray
    residuals: np.ndarray
    inverse_information: np.ndarray
    influence: np.ndarray
    residual_moments: np.ndarray

    @classmethod
    def of(cls, equations: Equations, factor: _Cholesky, zx: np.ndarray, zy: np.ndarray) -> "_Step":
        design, target = factor.whiten(zx), factor.whiten(zy)
        basis, triangle = np.linalg.qr(design)
        solver = linalg.solve_triangular(triangle, basis.T)
        coefficients = solver @ target
        residuals, remaining = equations.residuals(coefficients), target - design @ coefficients
        influence = factor.weigh(solver.T, len(zy))
        return cls(factor, coefficients, residuals, solver @ solver.T, influence, remaining)

    @property
    def objective(self) -> float:
        """The minimised GMM criterion, e'Z W Z'e."""
        return float(self.residual_moments @ self.residual_moments)

    def scores(self, equations: Equations, residuals: np.ndarray) -> np.ndarray:
        """(N, K) Each unit's contribution to the estimation error of the coefficients."""
        return np.vstack([moments @ self.influence for moments in equations.moments(residuals)])


def _second_step(
    equations: Equations, first: _Step, zx: np.ndarray, zy: np.ndarray, n_units: int
) -> _Step | None:
    """The efficient estimate, or None if the first step's moments have a singular covariance."""
    kept = first.factor.kept
    if len(kept) >= n_units:
        return None
    covariance = np.zeros((len(zy), len(zy)))
    for moments in equations.moments(first.residuals):
        covariance += moments.T @ moments
    factor = _Cholesky.of(covariance, kept)
    return _Step.of(equations, factor, zx, zy) if len(factor.kept) == len(kept) else None


def _windmeijer(
    equations: Equations, first: _Step, second: _Step, robust: np.ndarray
) -> np.ndarray:
    """Windmeijer's (2005) covariance, which allows for the weights having been estimated.

    With D the derivative of the second estimate in the first, and V1 and V2 the two steps'
    covariances, it is V2 + D V2 + V2 D' + D V1 D'.
    """
    weights = second.factor.weigh(second.residual_moments, equations.n_columns)
    weighted_z, scores = equations.combination(weights), second.scores(equations, first.residuals)
    derivative = second.influence.T @ equations.cross((weighted_z * first.residuals).sum(1))[0]
    derivative += scores.T @ equations.regressors_times(weighted_z)
    shift = derivative @ second.inverse_information
    return second.inverse_information + shift + shift.T + derivative @ robust @ derivative.T


def _ar_test(
    equations: Equations,
    residuals: np.ndarray,
    scores: np.ndarray,
    covariance: np.ndarray,
    order: int,
) -> Test:
    """Arellano and Bond's test that differenced errors `order` steps apart are uncorrelated."""
    # No period is absent between equations one or two steps apart, so shifting columns finds them.
    is_next = equations.time[order:] - equations.time[:-order] == order
    earlier = np.zeros_like(residuals)
    earlier[:, order:] = residuals[:, :-order] * is_next
    products = (earlier * residuals).sum(1)
    slope = equations.regressors_times(earlier).sum(0)
    variance = products @ products - 2 * products @ scores @ slope + slope @ covariance @ slope
    if not variance > 0 or not products.any():
        return Test()
    statistic = float(products.sum() / np.sqrt(variance))
    return Test(statistic, p_value=float(2 * special.ndtr(-abs(statistic))))


def _chi_squared(statistic: float, df: int) -> Test:
    return Test(float(statistic), df, float(special.chdtrc(df, statistic))) if df else Test()


def _first_stage_f(equations: Equations, factor: _Cholesky, zx: np.ndarray, n_rows: int) -> float:
    projected, n_instruments = factor.whiten(zx), len(factor.kept)
    if n_rows <= n_instruments:
        return np.nan
    own = _residual_norms(projected[:, ::-1])[-1] ** 2
    total = sum(block.x[:, 0] @ block.x[:, 0] for block in equations.blocks())
    unexplained = max(total - projected[:, 0] @ projected[:, 0], _RANK_TOLERANCE * total)
    n_excluded = n_instruments - equations.n_regressors + 1
    return float(own / n_excluded / unexplained * (n_rows - n_instruments))


def _residual_norms(matrix: np.ndarray) -> np.ndarray:
    """Each column's distance from the span of those before it."""
    lengths = np.abs(np.diagonal(np.linalg.qr(matrix, mode="r")))
    return np.pad(lengths, (0, matrix.shape[1] - len(lengths)))


def _power_of_two(values: np.ndarray, axis: tuple[int, int]) -> np.ndarray:
    """A power of two near the largest absolute value, so that dividing by it is exact."""
    return np.ldexp(1.0, np.frexp(np.fmax.reduce(np.abs(values), axis, initial=0))[1])


def _refuse_too_few(equations: Equations, n_units: int, n_rows: int, lags: int) -> None:
    if n_units < equations.n_slopes + 2 or n_rows <= equations.n_regressors:
        raise InputError(
            f"{count(n_rows, 'differenced equation')} of {count(n_units, 'unit')} cannot give "
            f"{count(equations.n_regressors, 'coefficient')} with standard errors. An equation "
            f"needs the outcome in {lags + 2} periods running, and the regressors in the last two. "
            "Check the time column and freq=, or use fewer lags or terms."
        )


def _refuse_unidentified(design: np.ndarray, names: Sequence[str]) -> None:
    """Refuse the first regressor whose moments are collinear with the dummies' or earlier ones'."""
    design = np.roll(design, -len(names), axis=1)
    norms = np.linalg.norm(design, axis=0)
    is_collinear = _residual_norms(design) <= _COLLINEARITY_TOLERANCE * norms
    if is_collinear.any():
        raise InputError(
            f"The coefficient of {names[is_collinear[-len(names) :].argmax()]} is not identified: "
            "projected on the instruments, its first differences are zero, or collinear with other "
            "terms or the period effects. Use fewer lags or terms, or more periods."
        )


# The labelled result.


_TEST_NAMES = {"sargan": "Sargan", "hansen": "Hansen", "ar1": "AR(1)", "ar2": "AR(2)"}
_SIGNIFICANCE = 0.05
_WEAK_F = 10


@dataclass(frozen=True, eq=False, repr=False)
class ArellanoBond(ClassicalResult):
    """Difference GMM estimates with their standard errors and tests, as `gmm` returns them.

    Examples
    --------
    >>> bg.gmm(formula, past, **keys, max_lag=3, collapse=True).tests().index.tolist()
    ['sargan', 'hansen', 'ar1', 'ar2']
    """

    _fit: GmmEstimate
    _panel: Panel
    _columns: np.ndarray
    _options: Options
    _notes: list[str]

    @property
    def n_units(self) -> int:
        """The number of units that have a differenced equation."""
        return self._fit.n_units

    @property
    def n_rows(self) -> int:
        """The number of differenced equations."""
        return self._fit.n_rows

    @property
    def n_instruments(self) -> int:
        """The number of independent instruments, counting regressors and period dummies."""
        return self._fit.n_instruments

    @property
    def first_stage_f(self) -> float:
        """The F statistic of the instruments for the first lag, given the other regressors."""
        return self._fit.first_stage_f

    @property
    def notes(self) -> tuple[str, ...]:
        """Remarks on what was assumed or left out, and any reason to doubt the estimates."""
        return (*self._notes, *_warnings(self._fit))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient's ``estimate se lower upper``, with errors clustered by unit.

        With two steps ``se`` is Arellano and Bond's, which is too small in most samples. There is
        then also ``se_windmeijer``, which the intervals, `covariance` and `long_run` use.
        """
        if self._options.steps == 1:
            return self._coefficients.table(level)
        table = self._coefficients.table(level, "se_windmeijer")
        table.insert(1, "se", np.sqrt(self._fit.uncorrected.diagonal()))
        return table

    def tests(self) -> pd.DataFrame:
        """The ``statistic df p_value`` of four tests, with NaN where the data do not allow one.

        ``sargan`` and ``hansen`` test the overidentifying restrictions; Sargan's test assumes
        homoskedasticity. ``ar1`` and ``ar2`` test for serial correlation in the differenced errors.
        The model implies it at lag 1, and rules it out at lag 2.
        """
        tests = self._fit.tests
        return pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="test"))

    def table_entries(self) -> list[Entry]:
        """The result's column in `bgre_jax.table`."""
        fit, is_two_step = self._fit, self._options.steps == 2
        facts = {"units": f"{fit.n_units:,}", "rows": f"{fit.n_rows:,}"}
        facts["instruments"] = f"{fit.n_instruments:,}"
        for name in ("hansen", "ar2"):
            if not np.isnan(p_value := fit.tests[name].p_value):
                facts[f"{_TEST_NAMES[name]} p"] = f"{p_value:.3f}"
        name, kind = ("gmm, two steps", "Windmeijer se") if is_two_step else ("gmm", "clustered se")
        return [self._coefficients.entry(name, facts, kind)]

    def describe(self) -> str:
        """The sample's size and the tests, in one line."""
        fit = self._fit
        tests = [
            f"{_TEST_NAMES[name]} {test.statistic:.3f} (p {test.p_value:.3f})"
            for name, test in fit.tests.items()
            if not np.isnan(test.statistic)
        ]
        sizes = (
            f"{count(fit.n_units, 'unit')}, {count(fit.n_rows, 'differenced row')}, "
            f"{count(fit.n_instruments, 'instrument')}"
        )
        return "; ".join([sizes, *tests])

    @property
    def _coefficients(self) -> Coefficients:
        return Coefficients(*self._fit[:2], self._panel, self._columns)

    def _heading(self) -> list[str]:
        steps = "One-step" if self._options.steps == 1 else "Two-step"
        return [f"{steps} difference GMM for {printable(self._panel.formula)}", self.describe()]


def _warnings(fit: GmmEstimate) -> list[str]:
    """A sentence for each sign that the estimates or their standard errors are unreliable."""
    found = []
    if 2 * fit.n_instruments > fit.n_units and fit.tests["sargan"].df > 0:
        found.append(
            f"{count(fit.n_instruments, 'instrument')} are many for {count(fit.n_units, 'unit')}: "
            "that pulls rho down, towards the within estimate, and blunts the Hansen test. "
            "Compare with fewer (max_lag, collapse)."
        )
    if fit.first_stage_f < _WEAK_F:
        found.append(
            f"The instruments are weak (first-stage F {fit.first_stage_f:.1f}, under {_WEAK_F}), "
            "as when rho is near 1 or units differ much in level. rho is then biased down, and its "
            "interval may miss."
        )
    if fit.n_units < FEW_UNITS:
        found.append(f"Standard errors and tests that rest on {fit.n_units} units are rough.")
    if (p_value := fit.tests["ar2"].p_value) < _SIGNIFICANCE:
        found.append(
            f"The errors are serially correlated (AR(2) test, p {p_value:.2g}), which makes the "
            "instruments invalid. Try more lags."
        )
    if (p_value := fit.tests["hansen"].p_value) < _SIGNIFICANCE:
        found.append(
            f"The Hansen test rejects the instruments (p {p_value:.2g}). The model may lack lags, "
            "or a regressor may not be strictly exogenous."
        )
    return found


# From a formula and a table to the result.


def gmm(
    formula: str,
    data: Any,
    *,
    unit: Names | None = None,
    time: Names | None = None,
    lags: int = 1,
    steps: int = 1,
    period_effects: bool = True,
    max_lag: int | None = None,
    collapse: bool = False,
) -> ArellanoBond:
    r"""Estimate a dynamic panel by Arellano and Bond's (1991) GMM in first differences.

    The model is :math:`y_{it} = \alpha_i + \delta_t + \rho y_{i,t-1} + \beta' x_{it} + e_{it}`,
    with unrestricted unit effects, serially uncorrelated errors and strictly exogenous regressors.

    Parameters
    ----------
    formula, data, unit, time
        The regression, the table, and its unit and time columns, as for `fit`.
    lags
        The number of the outcome's own lags.
    steps
        1, or 2 to weight the moments by the inverse of their covariance in the first step.
    period_effects
        Whether each period has an effect :math:`\delta_t`.
    max_lag
        The deepest lag of the outcome that is an instrument. By default every lag from 2 on is.
    collapse
        Whether to use one instrument for each lag, rather than one for each lag and period.

    Returns
    -------
    ArellanoBond
        The estimates and the specification tests.

    Raises
    ------
    InputError
        If the data or an option cannot be used, a coefficient is not identified, or there are more
        than 4,000 instruments.

    Examples
    --------
    >>> bg.gmm(formula, past, **keys, max_lag=3, collapse=True).summary().columns.tolist()
    ['estimate', 'se', 'lower', 'upper']
    """
    options = Options(lags, steps, period_effects, max_lag, collapse)
    return gmm_of_panel(build_panel(formula, data, unit=unit, time=time), options)


def gmm_of_panel(panel: Panel, options: Options) -> ArellanoBond:
    """Run `gmm` on a panel that has already been built and checked."""
    sample = select_sample(
        panel, lags=options.lags, absorb_units=True, absorb_periods=options.period_effects
    )
    if own := panel.design.made_of_outcome(sample.columns, deepest=1):
        raise InputError(
            f"The outcome's last value is in the formula ({listing(own)}), and is not strictly "
            "exogenous. Remove it: gmm adds the outcome's own lags."
        )
    terms = [panel.terms[column] for column in sample.columns]
    fit = _estimate(panel.y, panel.x[..., sample.columns], panel.steps, options, terms)
    notes = [*panel.notes, *sample.notes, *outlier_notes(panel)]
    if n_short := int(sample.rows.any(1).sum()) - fit.n_units:
        notes.append(f"Left out {count(n_short, 'unit')} too short to give a differenced equation.")
    return ArellanoBond(fit, disclosed_panel(panel), sample.columns, options, notes)
