"""Arellano and Bond's estimate from a formula and a table, under the user's labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.estimation.comparison import ClassicalResult, Entry, coefficient_index, interval
from bgre_jax.estimation.gmm.estimates import Estimate, Options, estimate_on_clock
from bgre_jax.estimation.outliers import wild_value_notes
from bgre_jax.panel import Panel, build_panel, select_sample
from bgre_jax.panel.building import Names
from bgre_jax.panel.messages import count, listing, printable
from bgre_jax.reports.content.columns import disclosed_panel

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
    notes = [*panel.notes, *sample.notes, *wild_value_notes(panel)]
    if n_short := int(sample.rows.any(1).sum()) - fit.n_units:
        notes.append(f"Left out {count(n_short, 'unit')} too short to give a differenced equation.")
    return ArellanoBond(fit, disclosed_panel(panel), terms, options, notes)
