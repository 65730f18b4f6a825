"""The within estimator: least squares with fixed effects for units, and optionally for periods.

The effects are projected out of the outcome and the regressors, so no dummy is ever formed
(Frisch-Waugh-Lovell). Standard errors are clustered by unit (Arellano, 1987).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bgre_jax.errors import InputError
from bgre_jax.estimation.classical import FEW_UNITS, ClassicalResult, Coefficients
from bgre_jax.estimation.comparison import Entry
from bgre_jax.estimation.outliers import outlier_notes
from bgre_jax.panel import Panel
from bgre_jax.panel.building import Names, build_panel
from bgre_jax.panel.messages import count, printable
from bgre_jax.panel.sample import Sample, absorb, select_sample
from bgre_jax.reports.content import disclosed_panel

_NOT_IDENTIFIED = 1e-7
"""A column of norm 1 is collinear with the effects and earlier columns if less is left."""


class WithinEstimate(NamedTuple):
    """The coefficients, their clustered covariance, and the numbers of units and rows used."""

    coefficients: np.ndarray
    covariance: np.ndarray
    n_units: int
    n_rows: int


def estimate(
    y: np.ndarray, x: np.ndarray, rows: np.ndarray, lags: int, *, period_effects: bool
) -> WithinEstimate:
    """Regress (N, T) `y` on its `lags` and on (N, T, p) `x`, in the (N, T) `rows`.

    The covariance has the small-sample factor ``G / (G - 1) * (n - 1) / (n - k)`` for G units and n
    rows. As in Stata's ``xtreg``, k counts the coefficients, the period effects and a constant, but
    not the unit effects, which the clusters nest.
    """
    unit, period = np.nonzero(_without_singletons(rows, period_effects=period_effects))
    columns = [*(y[unit, period - lag] for lag in range(1, lags + 1)), *x[unit, period].T]
    n_units, n_slopes = len(np.unique(unit)), len(columns)
    n_dummies = _n_period_dummies(unit, period) if period_effects and n_units else 0
    if n_units < 2 or len(unit) <= n_units + n_dummies + n_slopes:
        raise InputError(
            f"{count(len(unit), 'row')} of {count(n_units, 'unit')} with two or more are too few "
            f"for {count(n_slopes, 'coefficient')} and the fixed effects. Use fewer lags or terms."
        )
    # Columns of norm 1 keep the projection and the test of rank free of the data's units.
    matrix = np.asfortranarray(np.column_stack([*columns, y[unit, period]]))
    matrix -= matrix.mean(0)
    norms = np.linalg.norm(matrix, axis=0)
    matrix /= np.where(norms > 0, norms, 1.0)
    absorb(matrix, [unit, period] if period_effects else [unit])

    basis, triangle = np.linalg.qr(matrix[:, :-1])
    if (np.abs(triangle.diagonal()) < _NOT_IDENTIFIED).any():
        raise InputError(
            "A lag or a term does not vary once the fixed effects are removed, so its coefficient "
            "is not identified. Remove it, or set period_effects=False."
        )
    projection = basis.T @ matrix[:, -1]
    residuals = matrix[:, -1] - basis @ projection
    scores = np.add.reduceat(basis * residuals[:, None], np.unique(unit, return_index=True)[1])
    to_coefficients = np.linalg.inv(triangle) * (norms[-1] / norms[:-1])[:, None]
    influence = scores @ to_coefficients.T
    factor = n_units / (n_units - 1) * (len(unit) - 1) / (len(unit) - n_slopes - n_dummies - 1)
    covariance = factor * influence.T @ influence
    return WithinEstimate(to_coefficients @ projection, covariance, n_units, len(unit))


def nickell_bias(persistence: float, n_periods: float) -> float:
    """The leading term of the within estimator's downward bias in rho (Nickell, 1981)."""
    return (1 + np.clip(persistence, -1, 1)) / n_periods


def _without_singletons(rows: np.ndarray, *, period_effects: bool) -> np.ndarray:
    """Drop rows that an effect of their own fits exactly, which would only swell the counts."""
    while True:
        kept = rows & (rows.sum(1, keepdims=True) > 1)
        kept = kept & (kept.sum(0) > 1) if period_effects else kept
        if (kept == rows).all():
            return kept
        rows = kept


def _n_period_dummies(unit: np.ndarray, period: np.ndarray) -> int:
    """The periods, less one for each set of them that no unit connects to the rest."""
    period = np.unique(period, return_inverse=True)[1]
    n_periods, same_unit = period.max() + 1, np.diff(unit) == 0
    pairs = period[:-1][same_unit], period[1:][same_unit]
    graph = sparse.coo_array((np.ones(same_unit.sum()), pairs), (n_periods, n_periods))
    return int(n_periods - connected_components(graph, directed=False)[0])


@dataclass(frozen=True, eq=False, repr=False)
class Within(ClassicalResult):
    """Fixed effects estimates with their standard errors, as `within` returns them.

    Examples
    --------
    >>> result = bg.within(formula, past, **keys, lags=1)
    >>> result.n_units, result.n_rows
    (11, 198)
    """

    _fit: WithinEstimate
    _panel: Panel
    _columns: np.ndarray
    _lags: int
    _period_effects: bool
    _notes: tuple[str, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        """Remarks on what was assumed or left out, and any reason to doubt the estimates."""
        return self._notes

    @property
    def n_units(self) -> int:
        """The number of units that inform the coefficients."""
        return self._fit.n_units

    @property
    def n_rows(self) -> int:
        """The number of rows that do."""
        return self._fit.n_rows

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient's ``estimate se lower upper``.

        Errors are clustered by unit, and intervals are Student's with ``n_units - 1`` degrees of
        freedom.
        """
        return self._coefficients.table(level)

    def table_entries(self) -> list[Entry]:
        """The result's column in `bgre_jax.table`."""
        facts = {"units": f"{self.n_units:,}", "rows": f"{self.n_rows:,}"}
        return [self._coefficients.entry("within", facts)]

    @property
    def _coefficients(self) -> Coefficients:
        return Coefficients(*self._fit[:2], self._panel, self._columns, self.n_units - 1)

    def _heading(self) -> list[str]:
        effects = "Two-way" if self._period_effects else "Unit"
        sizes = f"{count(self.n_units, 'unit')}, {count(self.n_rows, 'row')}"
        return [f"{effects} fixed effects for {printable(self._panel.formula)}: {sizes}"]


def within(
    formula: str,
    data: Any,
    *,
    unit: Names | None = None,
    time: Names | None = None,
    lags: int = 0,
    period_effects: bool = True,
) -> Within:
    r"""Estimate a panel regression with fixed effects, and standard errors clustered by unit.

    The model is :math:`y_{it} = \alpha_i + \delta_t + \sum_l \rho_l y_{i,t-l} + \beta' x_{it} +
    e_{it}`. The effects may go with the regressors in any way.

    Parameters
    ----------
    formula, data, unit, time
        The regression, the table, and its unit and time columns, as for `fit`.
    lags
        The number of the outcome's own lags. In a short panel their coefficients are biased down
        (Nickell, 1981), which `gmm` avoids.
    period_effects
        Whether each period has an effect :math:`\delta_t`.

    Returns
    -------
    Within
        The estimates, with ``summary``, ``covariance``, ``long_run`` and ``notes``.

    Raises
    ------
    InputError
        If the data or an option cannot be used, or the effects leave no coefficient to estimate.

    Examples
    --------
    >>> bg.within("invest ~ value + capital", data, **keys).summary()["estimate"].round(3).tolist()
    [0.117, 0.351]
    """
    panel = build_panel(formula, data, unit=unit, time=time)
    return within_of_panel(panel, lags, period_effects=period_effects)


def within_of_panel(panel: Panel, lags: int, *, period_effects: bool) -> Within:
    """Run `within` on a panel that has already been built and checked."""
    if not isinstance(period_effects, bool):
        raise InputError(f"period_effects must be True or False, not {period_effects!r}.")
    sample = select_sample(panel, lags=lags, absorb_units=True, absorb_periods=period_effects)
    if not lags and not len(sample.columns):
        remedy = "Add a term that varies within units, or lags=1."
        remedy += " A term that all units share needs period_effects=False." * period_effects
        raise InputError(" ".join(["There is no coefficient to estimate.", *sample.notes, remedy]))
    x = panel.x[..., sample.columns]
    fit = estimate(panel.y, x, sample.rows, lags, period_effects=period_effects)
    notes = *panel.notes, *sample.notes, *outlier_notes(panel), *_notes(fit, panel, sample, lags)
    return Within(fit, disclosed_panel(panel), sample.columns, lags, period_effects, notes)


def _notes(fit: WithinEstimate, panel: Panel, sample: Sample, lags: int) -> list[str]:
    notes = []
    if n_alone := int(sample.rows.sum()) - fit.n_rows:
        notes.append(f"Left out {count(n_alone, 'row')} alone in a unit or a period.")
    periods = fit.n_rows / fit.n_units
    # The bias matters if it is over half the standard error of the sum of the lags' coefficients.
    bias = nickell_bias(fit.coefficients[:lags].sum(), periods)
    is_biased = lags and 4 * bias**2 > fit.covariance[:lags, :lags].sum()
    if is_biased or panel.design.made_of_outcome(sample.columns):
        notes.append(
            f"With {periods:.3g} periods a unit, the coefficients of the outcome's own past have "
            "Nickell's bias, which more units do not cure and the intervals ignore. Compare bg.gmm."
        )
    if fit.n_units < FEW_UNITS:
        notes.append(f"Standard errors that rest on {fit.n_units} units are rough.")
    return notes
