"""Difference GMM (Arellano and Bond, 1991), in NumPy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import pandas as pd
from scipy import linalg, special

from bgre_jax._runtime.checks import check_whole
from bgre_jax.errors import InputError
from bgre_jax.estimation.comparison import ClassicalResult, Entry, coefficient_index, interval
from bgre_jax.estimation.outliers import outlier_notes
from bgre_jax.panel import Panel, messages
from bgre_jax.panel.building import Names, build_panel
from bgre_jax.panel.messages import count, listing, printable, quoted
from bgre_jax.panel.sample import select_sample
from bgre_jax.reports.content import disclosed_panel

# --------------------------------------------------------------------------------------------------
# Arellano and Bond's estimator on arrays, with its standard errors and tests.

__all__ = ["ArellanoBond", "Estimate", "Test", "estimate", "gmm"]


# --------------------------------------------------------------------------------------------------
# A panel's equations in first differences, and the sums over their instruments that GMM needs.
#
# The matrix of instruments has a row for each equation and up to T² / 2 columns. It is never
# formed: each sum passes over the periods, whose blocks are no larger than the panel.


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
        messages.LAGS.check_count("lags", self.lags, 1)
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


# --------------------------------------------------------------------------------------------------
# Arellano and Bond's estimator on arrays, with its standard errors and tests.


_DEPENDENT = 1e-11
"""A moment is redundant if less than this share of its variance is its own."""

_UNMOVED = 1e-8
"""A regressor is not identified if less than this share of its length is its own."""


class Test(NamedTuple):
    """A chi-squared statistic with `df` degrees of freedom, or a normal one. NaN if undefined."""

    statistic: float = np.nan
    df: float = np.nan
    p_value: float = np.nan


class Estimate(NamedTuple):
    """The result of `estimate`.

    Attributes
    ----------
    coefficients : (lags + p,)
        Those of the outcome's lags, and then of `x`.
    covariance : (lags + p, lags + p)
        Robust to any pattern of errors within a unit. For two steps, with Windmeijer's correction.
    uncorrected : (lags + p, lags + p)
        The same without the correction, as Arellano and Bond give it.
    tests
        ``sargan`` and ``hansen``, of the instruments; ``ar1`` and ``ar2``, of serial correlation.
    first_stage_f
        The F statistic of the instruments for the first lag, given the other regressors.
    n_units, n_rows, n_instruments
        The units with an equation, the equations, and the independent instruments.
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
) -> Estimate:
    """Estimate a dynamic panel from arrays, as `gmm` does from a table.

    Parameters
    ----------
    y : (N, T)
        The outcome in consecutive periods, NaN where it is missing.
    x : (N, T, p), optional
        Strictly exogenous regressors in the same periods, NaN where unknown.
    lags, steps, period_effects, max_lag, collapse
        As for `gmm`.
    """
    options = Options(lags, steps, period_effects, max_lag, collapse)
    y = np.asarray(y, float)
    x = np.zeros((*y.shape, 0)) if x is None else np.asarray(x, float)
    if y.ndim != 2 or not y.size or x.shape[:-1] != y.shape:
        raise InputError(f"y must have shape (N, T) and x (N, T, p), not {y.shape} and {x.shape}.")
    if np.isinf(y).any() or np.isinf(x).any():
        raise InputError("y or x has an infinite value. Mark a missing one as NaN.")
    terms = [f"x[..., {at}]" for at in range(x.shape[2])]
    return estimate_on_clock(y, x, np.arange(y.shape[1]), options, terms)


def estimate_on_clock(
    y: np.ndarray, x: np.ndarray, clock: np.ndarray, options: Options, terms: Sequence[str]
) -> Estimate:
    """`estimate`, for periods at the calendar steps `clock` and regressors called `terms`."""
    # Fourth powers of the data are formed, so it is brought to a size at which they are safe.
    y_size, x_size = _size(y, (0, 1)), _size(x, (0, 1))
    equations = Equations(y / y_size, x / x_size, clock, options)
    n_units, n_rows = int(equations.rows.any(1).sum()), int(equations.rows.sum())
    _refuse_too_few(equations, n_units, n_rows, options.lags)
    plain, banded = equations.grams()
    root = _Root.of(banded, np.arange(equations.n_columns))
    zx, zy = equations.cross(np.ones(len(y)))
    names = [f"lag {lag} of the outcome" for lag in range(1, options.lags + 1)]
    _refuse_unidentified(root.whiten(zx), [*names, *map(quoted, terms)])

    first = _Step.of(equations, root, zx, zy)
    scores = first.scores(equations, first.residuals)
    robust = scores.T @ scores
    second = _second_step(equations, first, zx, zy, n_units)
    final, covariance, uncorrected = first, robust, robust
    if options.steps == 2:
        if second is None:
            raise InputError(
                f"There are no weights for a second step: the {len(root.kept):,} instruments are "
                f"too many for the {n_units:,} units, or for those seen in some periods. {FEWER} "
                "Or use steps=1."
            )
        final, uncorrected = second, second.inverse_information
        scores = second.scores(equations, second.residuals)
        covariance = _corrected(equations, first, second, robust)

    n_spare = len(root.kept) - equations.n_regressors
    variance = np.sum(first.residuals**2) / (2 * (n_rows - equations.n_regressors))
    tests = {
        "sargan": _chi_squared(first.misfit @ first.misfit / variance, n_spare),
        "hansen": _chi_squared(second.misfit @ second.misfit, n_spare) if second else Test(),
    }
    for order in (1, 2):
        tests[f"ar{order}"] = _serial(equations, final.residuals, scores, covariance, order)
    units = np.append(np.ones(options.lags), y_size / x_size)
    slopes = slice(equations.n_slopes)
    return Estimate(
        final.coefficients[slopes] * units,
        covariance[slopes, slopes] * np.outer(units, units),
        uncorrected[slopes, slopes] * np.outer(units, units),
        tests,
        _first_stage_f(equations, _Root.of(plain, root.kept), zx, n_rows),
        n_units,
        n_rows,
        len(root.kept),
    )


class _Root(NamedTuple):
    """The Cholesky factor of the moments' covariance, over a largest set of independent ones."""

    kept: np.ndarray
    lower: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray, among: np.ndarray) -> "_Root":
        among = among[covariance.diagonal()[among] > 0]
        sd = np.sqrt(covariance.diagonal()[among])
        correlation = covariance[np.ix_(among, among)] / sd / sd[:, None]
        lower, order, rank, _ = linalg.lapack.dpstrf(correlation, tol=_DEPENDENT, lower=True)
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
    """The estimate under a weight W, the inverse of what `root` factors.

    `inverse_information` is (X'Z W Z'X)⁻¹, `influence` is W Z'X times that, and `misfit` is the
    whitened Z'e.
    """

    root: _Root
    coefficients: np.ndarray
    residuals: np.ndarray
    inverse_information: np.ndarray
    influence: np.ndarray
    misfit: np.ndarray

    @classmethod
    def of(cls, equations: Equations, root: _Root, zx: np.ndarray, zy: np.ndarray) -> "_Step":
        design, target = root.whiten(zx), root.whiten(zy)
        basis, triangle = np.linalg.qr(design)
        solver = linalg.solve_triangular(triangle, basis.T)
        coefficients = solver @ target
        return cls(
            root,
            coefficients,
            equations.residuals(coefficients),
            solver @ solver.T,
            root.weigh(solver.T, len(zy)),
            target - design @ coefficients,
        )

    def scores(self, equations: Equations, residuals: np.ndarray) -> np.ndarray:
        """(N, K) What each unit's residuals add to the error of the estimate."""
        return np.vstack([moments @ self.influence for moments in equations.moments(residuals)])


def _second_step(
    equations: Equations, first: _Step, zx: np.ndarray, zy: np.ndarray, n_units: int
) -> _Step | None:
    """The efficient estimate, unless the covariance of the first step's moments is singular."""
    kept = first.root.kept
    if len(kept) >= n_units:
        return None
    covariance = np.zeros((len(zy), len(zy)))
    for moments in equations.moments(first.residuals):
        covariance += moments.T @ moments
    root = _Root.of(covariance, kept)
    return _Step.of(equations, root, zx, zy) if len(root.kept) == len(kept) else None


def _corrected(equations: Equations, first: _Step, second: _Step, robust: np.ndarray) -> np.ndarray:
    """Windmeijer's (2005) covariance, which counts that the weights rest on the first step.

    With D the derivative of the second estimate in the first, and V1 and V2 the two steps'
    covariances, it is V2 + D V2 + V2 D' + D V1 D'.
    """
    tilt = equations.combination(second.root.weigh(second.misfit, equations.n_columns))
    derivative = second.influence.T @ equations.cross((tilt * first.residuals).sum(1))[0]
    derivative += second.scores(equations, first.residuals).T @ equations.regressors_times(tilt)
    shift = derivative @ second.inverse_information
    return second.inverse_information + shift + shift.T + derivative @ robust @ derivative.T


def _serial(
    equations: Equations,
    residuals: np.ndarray,
    scores: np.ndarray,
    covariance: np.ndarray,
    order: int,
) -> Test:
    """Arellano and Bond's test that differenced errors `order` steps apart are uncorrelated."""
    # Between two equations that are so close, every step is in the panel.
    is_next = equations.clock[order:] - equations.clock[:-order] == order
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


def _first_stage_f(equations: Equations, root: _Root, zx: np.ndarray, n_rows: int) -> float:
    projected, n_instruments = root.whiten(zx), len(root.kept)
    if n_rows <= n_instruments:
        return np.nan
    own = _own_lengths(projected[:, ::-1])[-1] ** 2
    total = sum(block.x[:, 0] @ block.x[:, 0] for block in equations.blocks())
    unexplained = max(total - projected[:, 0] @ projected[:, 0], _DEPENDENT * total)
    n_excluded = n_instruments - equations.n_regressors + 1
    return float(own / n_excluded / unexplained * (n_rows - n_instruments))


def _own_lengths(matrix: np.ndarray) -> np.ndarray:
    """Each column's distance from the span of those before it."""
    lengths = np.abs(np.diagonal(np.linalg.qr(matrix, mode="r")))
    return np.pad(lengths, (0, matrix.shape[1] - len(lengths)))


def _size(values: np.ndarray, axis: tuple[int, int]) -> np.ndarray:
    """A power of two near the largest of the values, so that dividing by it is exact."""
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
    """Name the first regressor whose moments depend on the dummies' and the earlier ones'."""
    design = np.roll(design, -len(names), axis=1)
    is_lost = _own_lengths(design) <= _UNMOVED * np.linalg.norm(design, axis=0)
    if is_lost.any():
        raise InputError(
            f"The coefficient of {names[is_lost[-len(names) :].argmax()]} is not identified: as "
            "far as the instruments show, its changes are none, or are those of other terms or of "
            "the periods. Use fewer lags or terms, or more periods."
        )


# --------------------------------------------------------------------------------------------------
# Arellano and Bond's estimate from a formula and a table, under the user's labels.


# --------------------------------------------------------------------------------------------------
# Arellano and Bond's estimate under the user's labels.


_TEST_NAMES = {"sargan": "Sargan", "hansen": "Hansen", "ar1": "AR(1)", "ar2": "AR(2)"}
_REJECTED = 0.05
_WEAK_F = 10
_FEW_UNITS = 30


@dataclass(frozen=True, eq=False, repr=False)
class ArellanoBond(ClassicalResult):
    """The result of `gmm`."""

    _fit: Estimate
    _panel: Panel
    _terms: list[str]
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
        """The number of independent instruments, with the regressors and the periods' dummies."""
        return self._fit.n_instruments

    @property
    def first_stage_f(self) -> float:
        """The F statistic of the instruments for the first lag, given the other regressors."""
        return self._fit.first_stage_f

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or left out, and any reason to doubt the estimates."""
        return (*self._notes, *_doubts(self._fit))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """By coefficient: ``estimate se lower upper``, with errors clustered by unit.

        With two steps ``se`` is Arellano and Bond's, which is too small in most samples. There is
        then also ``se_windmeijer``, and the interval rests on that.
        """
        fit = self._fit
        errors = np.sqrt(fit.covariance.diagonal())
        columns = {"estimate": fit.coefficients, "se": np.sqrt(fit.uncorrected.diagonal())}
        if self._options.steps == 2:
            columns["se_windmeijer"] = errors
        return pd.DataFrame(columns | interval(fit.coefficients, errors, level), self._index)

    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients; for two steps, with Windmeijer's correction."""
        return pd.DataFrame(self._fit.covariance, self._index, self._index)

    def tests(self) -> pd.DataFrame:
        """``statistic df p_value`` of four tests. One that the data do not allow is NaN.

        ``sargan`` and ``hansen`` test the instruments; the first assumes one error variance.
        ``ar1`` and ``ar2`` test for correlation in the differenced errors. The model implies the
        first, and rules out the second.
        """
        tests = self._fit.tests
        return pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="test"))

    def table_entries(self) -> list[Entry]:
        """Its column in `table`."""
        fit, is_two_step = self._fit, self._options.steps == 2
        facts = {"units": f"{fit.n_units:,}", "rows": f"{fit.n_rows:,}"}
        facts["instruments"] = f"{fit.n_instruments:,}"
        for name in ("hansen", "ar2"):
            if not np.isnan(p_value := fit.tests[name].p_value):
                facts[f"{_TEST_NAMES[name]} p"] = f"{p_value:.3f}"
        return [
            Entry(
                name="gmm, two steps" if is_two_step else "gmm",
                outcome=self._panel.outcome,
                values=pd.Series(fit.coefficients, self._index),
                errors=np.sqrt(fit.covariance.diagonal()),
                error_kind="Windmeijer se" if is_two_step else "clustered se",
                facts=facts,
            )
        ]

    def describe(self) -> str:
        """The sizes and the tests, in one line."""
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
    def _index(self) -> pd.Index:
        return coefficient_index(self._options.lags, self._terms)

    def _heading(self) -> list[str]:
        steps = "One-step" if self._options.steps == 1 else "Two-step"
        return [f"{steps} difference GMM for {printable(self._panel.formula)}", self.describe()]


def _doubts(fit: Estimate) -> list[str]:
    """The signs that the estimates, or their standard errors, are not to be relied on."""
    doubts = []
    if 2 * fit.n_instruments > fit.n_units and fit.tests["sargan"].df > 0:
        doubts.append(
            f"{count(fit.n_instruments, 'instrument')} are many for {count(fit.n_units, 'unit')}: "
            "that pulls rho down, towards the within estimate, and blunts the Hansen test. "
            "Compare with fewer (max_lag, collapse)."
        )
    if fit.first_stage_f < _WEAK_F:
        doubts.append(
            f"The instruments are weak (first-stage F {fit.first_stage_f:.1f}, under {_WEAK_F}), "
            "as when rho is near 1 or units differ much in level. rho is then biased down, and its "
            "interval may miss."
        )
    if fit.n_units < _FEW_UNITS:
        doubts.append(f"Standard errors and tests that rest on {fit.n_units} units are rough.")
    if (p_value := fit.tests["ar2"].p_value) < _REJECTED:
        doubts.append(
            f"The errors are serially correlated (AR(2) test, p {p_value:.2g}), which makes the "
            "instruments invalid. Try more lags."
        )
    if (p_value := fit.tests["hansen"].p_value) < _REJECTED:
        doubts.append(
            f"The Hansen test rejects the instruments (p {p_value:.2g}). The model may lack lags, "
            "or a regressor may not be strictly exogenous."
        )
    return doubts


# --------------------------------------------------------------------------------------------------
# The way from a formula and a table to Arellano and Bond's estimate.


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
    """Estimate a dynamic panel by Arellano and Bond's (1991) GMM in first differences.

    The model is ``y[i, t] = alpha[i] + delta[t] + rho * y[i, t - 1] + beta @ x[i, t] + error``.
    Nothing is assumed of ``alpha``. The errors must be serially uncorrelated, and the regressors
    strictly exogenous.

    Parameters
    ----------
    formula, data, unit, time
        As for `fit`.
    lags
        The number of the outcome's own lags.
    steps
        1, or 2 to weigh the moments by their covariance in the first step.
    period_effects
        Whether each period has an effect ``delta``.
    max_lag
        The deepest lag of the outcome that is an instrument. By default every lag from 2 on is.
    collapse
        One instrument for each lag, rather than one for each lag and period.

    Raises
    ------
    InputError
        If the data or an option cannot be used, a coefficient is not identified, or there are more
        than 4,000 instruments.
    """
    options = Options(lags, steps, period_effects, max_lag, collapse)
    return gmm_of_panel(build_panel(formula, data, unit=unit, time=time), options)


def gmm_of_panel(panel: Panel, options: Options) -> ArellanoBond:
    """Estimate the model on a checked panel."""
    sample = select_sample(
        panel, lags=options.lags, absorb_units=True, absorb_periods=options.period_effects
    )
    if own := panel.design.made_of_outcome(sample.columns, deepest=1):
        raise InputError(
            f"The outcome's last value is in the formula ({listing(own)}), and is not strictly "
            "exogenous. Remove it: gmm adds the outcome's own lags."
        )
    terms = [panel.terms[column] for column in sample.columns]
    fit = estimate_on_clock(panel.y, panel.x[..., sample.columns], panel.steps, options, terms)
    notes = [*panel.notes, *sample.notes, *outlier_notes(panel)]
    if n_short := int(sample.rows.any(1).sum()) - fit.n_units:
        notes.append(f"Left out {count(n_short, 'unit')} too short to give a differenced equation.")
    return ArellanoBond(fit, disclosed_panel(panel), terms, options, notes)
