"""The data and prior of the error-correction model, whose equation is in the package's docstring.

There are N units, R periods and p regressors. The q columns are, in order: the r short-run
differences, a constant, r terms for the mean of the random intercept, the regressors' lagged
levels, and the outcome's. All have a coefficient by group. The first r + 1 also have a deviation by
unit.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.checks import require_memory
from bgre_jax._runtime.robust import last_known
from bgre_jax._runtime.tracing import pad_to, padded_size
from bgre_jax.core.partition import PartitionPrior
from bgre_jax.core.state import ABSENT
from bgre_jax.core.terms import mean_of
from bgre_jax.core.tiles import padded_units
from bgre_jax.errors import InputError
from bgre_jax.models.grouping import Grouping, link_arrays, named_arrays
from bgre_jax.models.hyperpriors import partition_constants
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior, in_force
from bgre_jax.models.problem import partition_of
from bgre_jax.models.series import Series, outcome_scale, variance_floor


@jax.tree_util.register_static
@dataclass(frozen=True)
class CorrectionStructure:
    """The static part of a target. `n_short` is r, and `n_levels` is p + 1."""

    partition: PartitionPrior
    n_short: int
    n_levels: int


class Changes(NamedTuple):
    """The standardised regression data. Missing rows and padded units are zero throughout.

    Attributes
    ----------
    columns, products : (q, R, N), (q, q, N)
        Each unit's design matrix X, and its X'X.
    outcome, weight : (R, N)
        The outcome's first difference, and 1 where a row is observed.
    active, known, membership
        As in the regression's `Data`.
    mean_basis : (m, R) or None
        An orthonormal basis, padded with zeros, for the columns' cross-sectional means.
    basis_products : (m, q + m, N) or None
        Each unit's cross-products of that basis with its columns, and then with itself.
    """

    columns: Values
    products: Values
    outcome: Values
    weight: Values
    active: Values
    known: Values | None = None
    membership: Values | None = None
    mean_basis: Values = ABSENT
    basis_products: Values = ABSENT

    @property
    def not_by_unit(self) -> tuple[str, ...]:
        """The fields whose last axis is not the unit."""
        return ("mean_basis",)


class CorrectionPrior(NamedTuple):
    """The prior, in standardised units. A pair is the mean and sd of a lognormal's log.

    Attributes
    ----------
    concentration_shape, concentration_rate, concentration_learned, n_named, dependence
        As in the regression's `Hyperprior`.
    sds : (q,)
        The sds of a group's coefficients, which are normal around 0.
    variance_floor
        Added to each squared error, so that a constant series keeps a positive variance.
    relation
        The probability that a group has a long-run relation.
    spread, unit_sd, shock_sd : (2,)
        For the sds of the intercepts over sigma, of the short-run deviations, and of the shocks.
    variance_shape, variance_scale : (2,)
        A unit's variance is ``InverseGamma(shape, shape * scale)``.
    """

    concentration_shape: Values
    concentration_rate: Values
    concentration_learned: Values
    n_named: Values
    sds: Values
    variance_floor: Values
    dependence: Any = None
    relation: Values = np.array(0.5)
    spread: Values = np.array([np.log(0.3), 1.5])
    unit_sd: Values = np.array([np.log(0.1), 1.2])
    shock_sd: Values = np.array([np.log(0.1), 1.5])
    variance_shape: Values = np.array([np.log(5.0), 1.5])
    variance_scale: Values = np.array([-1.0, 3.0])


class CorrectionTarget(NamedTuple):
    """The posterior that the sampler draws from."""

    structure: CorrectionStructure
    data: Changes
    prior: CorrectionPrior


SPEED_SD = 0.5
"""The sd of the speed's half-normal prior. It is truncated at 2, beyond which gaps would grow."""


class Start(NamedTuple):
    """The initial conditions of n units, in the data's units.

    Attributes
    ----------
    levels : (p + 1, n)
        The regressors and the outcome, just before a unit's first row.
    shifts : (r, n)
        The terms in the intercept's mean: the outcome's changes before the first row, and the
        regressors' mean changes. NaN for a unit without rows.
    """

    levels: np.ndarray
    shifts: np.ndarray

    def of_units(self, units: np.ndarray) -> "Start":
        """Select some of the units."""
        return Start(self.levels[:, units], self.shifts[:, units])


class CorrectionDesign(NamedTuple):
    """What is needed to make standardised columns from data, in fitting and in forecasting.

    Attributes
    ----------
    steps : (T,)
        The calendar steps that were fitted.
    lags, start
        The number of the outcome's lags in levels, and the fitted units' initial conditions.
    drifts, scales : (p + 1,)
        The mean and the sd of the changes in the regressors and in the outcome.
    link
        Always None, since the outcome is continuous.
    """

    steps: np.ndarray
    lags: int
    drifts: np.ndarray
    scales: np.ndarray
    start: Start
    link: None = None

    @property
    def short_scales(self) -> np.ndarray:
        """(r,) The scales of the short-run columns."""
        return self._by_short(self.scales)

    def columns(self, recent: np.ndarray, x: np.ndarray, start: Start) -> np.ndarray:
        """(q, T, n) Build the columns from the `recent` and `x` of a `Lagged`."""
        centre, scale = (self._by_short(one)[:, None, None] for one in (self.drifts, self.scales))
        short = (np.concatenate([-np.diff(recent, axis=0), x[0] - x[1]]) - centre) / scale
        shifts = np.nan_to_num((start.shifts[:, None] - centre) / scale)
        shifts = np.broadcast_to(shifts, short.shape)
        levels = np.concatenate([x[1], recent[:1]]) - start.levels[:, None]
        levels = levels / self.scales[:, None, None]
        return np.concatenate([short, np.ones_like(recent[:1]), shifts, levels])

    def _by_short(self, values: np.ndarray) -> np.ndarray:
        return np.append(np.repeat(values[-1], self.lags - 1), values[:-1])


class Lagged(NamedTuple):
    """(T, n) outcomes, their (lags, T, n) lags, and (2, p, T, n) regressors with their lag."""

    outcome: np.ndarray
    recent: np.ndarray
    x: np.ndarray

    @classmethod
    def of(cls, series: Series, lags: int) -> "Lagged":
        """Lag a panel by calendar step, with NaN where the earlier period is absent."""

        def back(values: np.ndarray, lag: int) -> np.ndarray:
            at = np.searchsorted(series.steps, series.steps - lag)
            is_there = (series.steps[at] == series.steps - lag)[:, None]
            return np.where(is_there, values[..., at, :], np.nan)

        recent = np.stack([back(series.y.T, lag + 1) for lag in range(lags)])
        return cls(series.y.T, recent, np.stack([series.x.T, back(series.x.T, 1)]))

    @property
    def rows(self) -> np.ndarray:
        """(T, n) Whether the outcome, the regressors and all their lags are observed."""
        return ~np.isnan(self.outcome + self.recent.sum(0) + self.x.sum((0, 1)))

    def start(self) -> Start:
        """The initial conditions. A unit without a complete row starts from its last values."""
        rows, units = self.rows, np.arange(self.outcome.shape[1])
        recent, before = (one[:, rows.argmax(0), units] for one in (self.recent, self.x[1]))
        totals = np.where(rows, self.x[0] - self.x[1], 0.0).sum(1)
        shifts = np.concatenate([-np.diff(recent, axis=0), totals / rows.sum(0).clip(1)])
        last = last_known(np.concatenate([self.x[0], self.outcome[None]]).swapaxes(0, 1))[-1]
        levels = np.where(rows.any(0), np.concatenate([before, recent[:1]]), last)
        return Start(levels, np.where(rows.any(0), shifts, np.nan))

    def changes(self, design: CorrectionDesign, start: Start, periods: np.ndarray) -> Changes:
        """The padded regression data for these periods."""
        rows = self.rows[periods]
        shape = (n_rows := padded_size(len(periods), 2)), padded_units(n_rows, rows.shape[1])
        columns = design.columns(self.recent[:, periods], self.x[:, :, periods], start)
        outcome = ((self.outcome - self.recent[0])[periods] - design.drifts[-1]) / design.scales[-1]
        columns, outcome, weight = (
            pad_to(np.where(rows, values, 0.0), shape) for values in (columns, outcome, 1.0)
        )
        products = (columns.transpose(2, 0, 1) @ columns.T).transpose(1, 2, 0)
        return Changes(columns, products, outcome, weight, np.arange(shape[1]) < rows.shape[1])


def build_problem(
    series: Series, model: Model, prior: Prior, grouping: Grouping
) -> tuple[CorrectionTarget, CorrectionDesign, np.ndarray]:
    """Standardise the panel and set the prior. See `Family.problem`."""
    n_panel, n_regressors = len(series.y), series.x.shape[2]
    n_short = model.lags - 1 + n_regressors
    width = 2 * n_short + n_regressors + 3
    require_memory(
        8 * 6 * n_panel * width * (len(series.steps) + 2 * width),
        f"Error correction in {n_panel:,} units with {width} columns",
        "Use fewer periods, lags or regressors.",
    )
    units = np.flatnonzero(Lagged.of(series, model.lags).rows.any(0))
    if len(units) < 2:
        raise InputError(
            f"Fewer than two units have an outcome with {model.lags} lag(s), and all regressors "
            "in two periods running. Use fewer lags or regressors, or a longer panel."
        )
    lagged = Lagged.of(series := series.of_units(units), model.lags)
    periods = np.flatnonzero((rows := lagged.rows).any(1))
    changes = np.concatenate([lagged.x[0] - lagged.x[1], (lagged.outcome - lagged.recent[0])[None]])
    drifts = mean_of(changes, rows, by_period=False)[:, 0]
    variables = (*series.x.transpose(2, 0, 1), series.y)
    scales = np.array([outcome_scale(series._replace(y=one)) for one in variables], float)
    design = CorrectionDesign(series.steps[periods], model.lags, drifts, scales, lagged.start())
    data = _with_mean_basis(lagged.changes(design, design.start, periods), n_short)

    size = len(data.active)
    known, table, n_named = named_arrays(model, grouping.known, grouping.membership, units, size)
    data = data._replace(known=known, membership=table)
    short = np.append(np.full(model.lags - 1, 0.5), np.ones(n_regressors))
    intercept = 2 * np.hypot(1, drifts[-1] / scales[-1])
    structure = CorrectionStructure(partition_of(model), n_short, n_regressors + 1)
    constants = CorrectionPrior(
        **partition_constants(in_force(prior), structure.partition, len(units), n_named),
        sds=np.concatenate([short, [intercept], short, np.ones(n_regressors), [SPEED_SD]]),
        variance_floor=np.array(variance_floor(series, scales[-1]), float),
        dependence=link_arrays(grouping.links, units, n_panel, size),
    )
    return CorrectionTarget(structure, data, constants), design, units


def _with_mean_basis(data: Changes, n_short: int) -> Changes:
    """Add a basis for the columns' cross-sectional means, weighted by rough unit precisions."""
    weight = data.weight * data.weight.sum(0) / ((data.outcome**2).sum(0) + 0.1)
    moving = np.delete(data.columns, np.s_[n_short + 1 : 2 * n_short + 1], 0)
    means = (moving * weight).sum(2) / np.maximum(weight.sum(1), 1e-300)
    mean_basis = pad_to(np.linalg.svd(means, full_matrices=False)[2], means.shape)
    both = np.concatenate([data.columns, mean_basis[..., None] * data.weight])
    return data._replace(mean_basis=mean_basis, basis_products=(mean_basis @ both).swapaxes(0, 1))
