"""Arellano and Bond's estimate under the user's labels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bgre_jax.estimation.comparison import Entry
from bgre_jax.estimation.comparison.classical import ClassicalResult, coefficient_index, interval
from bgre_jax.estimation.gmm.equations import Options
from bgre_jax.estimation.gmm.estimates import Estimate
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, printable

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
