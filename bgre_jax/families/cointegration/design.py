"""From a panel to the posterior of an error-correction model."""

from typing import NamedTuple

import numpy as np

from bgre_jax._compiled.padding import pad_to, padded_size
from bgre_jax._support.memory import require_memory
from bgre_jax._support.robust import last_known
from bgre_jax.core.terms import mean_of
from bgre_jax.core.tiles import padded_units
from bgre_jax.errors import InputError
from bgre_jax.families.cointegration.target import (
    Changes,
    CorrectionPrior,
    CorrectionStructure,
    CorrectionTarget,
)
from bgre_jax.models.assembly import partition_of
from bgre_jax.models.hyperpriors import partition_constants
from bgre_jax.models.knowledge.grouping import Grouping
from bgre_jax.models.knowledge.rounds import link_arrays
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior, in_force
from bgre_jax.models.series import Series, outcome_scale, variance_floor

SPEED_SD = 0.5
"""The speed of adjustment is half normal, below 2: beyond that the gap would grow."""


class Start(NamedTuple):
    """Where n units start, in the data's units.

    Attributes
    ----------
    levels : (p + 1, n)
        Of the regressors and the outcome, just before a unit's first row.
    shifts : (r, n)
        The outcome's changes up to then, and the regressors' mean changes. NaN if it has no row.
    """

    levels: np.ndarray
    shifts: np.ndarray

    def of_units(self, units: np.ndarray) -> "Start":
        """Some of the units."""
        return Start(self.levels[:, units], self.shifts[:, units])


class CorrectionDesign(NamedTuple):
    """How the columns are made.

    Attributes
    ----------
    steps : (T,)
        The calendar steps that were fitted.
    lags
    drifts, scales : (p + 1,)
        The mean and the sd of the changes in the regressors and in the outcome.
    start
        Of the fitted units.
    link
        None: the outcome is continuous.
    """

    steps: np.ndarray
    lags: int
    drifts: np.ndarray
    scales: np.ndarray
    start: Start
    link: None = None

    @property
    def short_scales(self) -> np.ndarray:
        """(r,) Those of the short-run columns."""
        return self._by_short(self.scales)

    def columns(self, recent: np.ndarray, x: np.ndarray, start: Start) -> np.ndarray:
        """(q, T, n) Of the outcome's (lags, T, n) lags, and (2, p, T, n) regressors and theirs."""
        centre, scale = (self._by_short(one)[:, None, None] for one in (self.drifts, self.scales))
        short = (np.concatenate([-np.diff(recent, axis=0), x[0] - x[1]]) - centre) / scale
        shifts = np.broadcast_to(
            np.nan_to_num((start.shifts[:, None] - centre) / scale), short.shape
        )
        levels = np.concatenate([x[1], recent[:1]]) - start.levels[:, None]
        return np.concatenate(
            [short, np.ones_like(recent[:1]), shifts, levels / self.scales[:, None, None]]
        )

    def _by_short(self, values: np.ndarray) -> np.ndarray:
        return np.append(np.repeat(values[-1], self.lags - 1), values[:-1])


class Lagged(NamedTuple):
    """The (lags, T, n) `recent` outcomes, and the (2, p, T, n) regressors now and a step before."""

    outcome: np.ndarray
    recent: np.ndarray
    x: np.ndarray

    @classmethod
    def of(cls, series: Series, lags: int) -> "Lagged":
        """Those of each of a panel's periods."""

        def back(values: np.ndarray, lag: int) -> np.ndarray:
            at = np.searchsorted(series.steps, series.steps - lag)
            is_there = (series.steps[at] == series.steps - lag)[:, None]
            return np.where(is_there, values[..., at, :], np.nan)

        recent = np.stack([back(series.y.T, lag + 1) for lag in range(lags)])
        return cls(series.y.T, recent, np.stack([series.x.T, back(series.x.T, 1)]))

    @property
    def rows(self) -> np.ndarray:
        """(T, n) Where all are known."""
        return ~np.isnan(self.outcome + self.recent.sum(0) + self.x.sum((0, 1)))

    def start(self) -> Start:
        """A unit without a row starts from its last values."""
        rows, units = self.rows, np.arange(self.outcome.shape[1])
        recent, before = (one[:, rows.argmax(0), units] for one in (self.recent, self.x[1]))
        totals = np.where(rows, self.x[0] - self.x[1], 0.0).sum(1)
        shifts = np.concatenate([-np.diff(recent, axis=0), totals / rows.sum(0).clip(1)])
        last = last_known(np.concatenate([self.x[0], self.outcome[None]]).swapaxes(0, 1))[-1]
        levels = np.where(rows.any(0), np.concatenate([before, recent[:1]]), last)
        return Start(levels, np.where(rows.any(0), shifts, np.nan))

    def changes(self, design: CorrectionDesign, start: Start, periods: np.ndarray) -> Changes:
        """The data of these periods."""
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
    """See `Family.problem`."""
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
    scales = np.array(
        [outcome_scale(series._replace(y=one)) for one in (*series.x.transpose(2, 0, 1), series.y)],
        float,
    )
    design = CorrectionDesign(series.steps[periods], model.lags, drifts, scales, lagged.start())
    data = _with_waves(lagged.changes(design, design.start, periods), n_short)

    known = np.zeros(n_panel, int) if model.partition == "none" else grouping.known
    n_named = model.groups if model.partition == "finite" else 0
    if known is not None:
        data = data._replace(known=pad_to(known[units].astype(np.int32), data.active.shape))
        n_named = known.max() + 1
    if (table := grouping.membership) is not None:
        data = data._replace(membership=pad_to(table[units].T, data.active.shape))
        n_named = table.shape[1]
    short = np.append(np.full(model.lags - 1, 0.5), np.ones(n_regressors))
    intercept = 2 * np.hypot(1, drifts[-1] / scales[-1])
    structure = CorrectionStructure(partition_of(model), n_short, n_regressors + 1)
    constants = CorrectionPrior(
        **partition_constants(in_force(prior), structure.partition, len(units), n_named),
        sds=np.concatenate([short, [intercept], short, np.ones(n_regressors), [SPEED_SD]]),
        blur=np.array(variance_floor(series, scales[-1]), float),
        ties=link_arrays(grouping.links, units, n_panel, len(data.active)),
    )
    return CorrectionTarget(structure, data, constants), design, units


def _with_waves(data: Changes, n_short: int) -> Changes:
    """The waves are those of the columns' means by period, with each unit roughly weighed."""
    weight = data.weight * data.weight.sum(0) / ((data.outcome**2).sum(0) + 0.1)
    moving = np.delete(data.columns, np.s_[n_short + 1 : 2 * n_short + 1], 0)
    means = (moving * weight).sum(2) / np.maximum(weight.sum(1), 1e-300)
    waves = pad_to(np.linalg.svd(means, full_matrices=False)[2], means.shape)
    both = np.concatenate([data.columns, waves[..., None] * data.weight])
    return data._replace(waves=waves, wave_products=(waves @ both).swapaxes(0, 1))
