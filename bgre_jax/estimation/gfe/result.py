"""Grouped fixed effects under the user's labels: tables and forecasts."""

import functools
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bgre_jax.estimation.comparison import Entry
from bgre_jax.estimation.comparison.classical import ClassicalResult, coefficient_index, interval
from bgre_jax.estimation.gfe.autoregression import Autoregression
from bgre_jax.estimation.gfe.estimates import Estimate, standard_errors
from bgre_jax.forecasting import Forecast
from bgre_jax.forecasting.differences import fingerprint
from bgre_jax.forecasting.lateness import staggered
from bgre_jax.panel import Outlook, Panel, Sample, future_frame, look_ahead
from bgre_jax.panel.messages import count, printable
from bgre_jax.reports.content.columns import disclosed_panel


@dataclass(frozen=True, eq=False, repr=False)
class GroupedFixedEffects(ClassicalResult):
    """The result of `gfe`.

    Attributes
    ----------
    criteria
        For each number of groups tried, the ``objective``, and ``aic`` and ``bic`` if they chose.
    """

    criteria: pd.DataFrame
    _panel: Panel
    _sample: Sample
    _lags: int
    _fit: Estimate
    _notes: list[str]

    def __reduce__(self) -> tuple:
        """A pickle leaves the process, so it has only the formula's columns. A copy has all."""
        sent = replace(self, _panel=disclosed_panel(self._panel))
        return type(self), tuple(getattr(sent, one.name) for one in fields(self))

    def __copy__(self) -> Self:
        return replace(self)

    def __deepcopy__(self, memo: dict) -> Self:
        return replace(self, criteria=self.criteria.copy())

    @property
    def objective(self) -> float:
        """The sum of squared residuals."""
        return self._fit.objective

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self._fit.effects)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or left out."""
        absorbed = "The groups absorb the terms that have no standard error: drop those terms."
        return (*self._notes, *[absorbed] * bool(np.isnan(self._errors[0]).any()))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """By coefficient: ``estimate std_error lower upper``, with errors clustered by unit."""
        terms = [self._panel.terms[column] for column in self._sample.columns]
        columns = _inference(self._fit.coefficients, self._errors[0], level)
        return pd.DataFrame(columns, coefficient_index(self._lags, terms))

    def groups(self) -> pd.DataFrame:
        """The ``group`` of each fitted unit, numbered from 1 by falling size."""
        units = self._panel.units[self._sample.rows.any(1)]
        return units.to_frame(index=False).assign(group=self._fit.groups + 1)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """By group and period in which it was seen: ``estimate std_error lower upper``."""
        panel, cells = self._panel, np.nonzero(~np.isnan(self._fit.effects))
        periods = panel.periods(panel.steps[self._sample.rows.any(0)][cells[1]])
        table = periods.to_frame(index=False).set_axis(list(panel.time_names), axis=1)
        columns = _inference(self._fit.effects[cells], self._errors[1][cells], level)
        return pd.concat(
            [pd.DataFrame({"group": cells[0] + 1}), table, pd.DataFrame(columns)], axis=1
        )

    def future_frame(self, horizon: int = 1, behind: int = 0) -> pd.DataFrame:
        """The rows and empty columns that `future` needs."""
        return future_frame(self._panel, horizon, self._sample.columns, behind)

    def forecast(
        self,
        horizon: int = 1,
        future: Any = None,
        level: float = 0.95,
        data: Any = None,
        scale: str = "model",
        behind: int = 0,
    ) -> Forecast:
        """Forecast the fitted units, carrying each group's last effect forward.

        The arguments are those of a fit's ``forecast``. Errors are normal with the residual
        variance. The estimates are taken as known, so the intervals are too short.
        """
        fit, lags, fitted = self._fit, self._lags, np.asarray(self._sample.rows.any(1))
        outlook = look_ahead(
            self._panel,
            lags=lags,
            columns=self._sample.columns,
            horizon=horizon,
            future=future,
            data=data,
            needs_history=fitted,
            behind=behind,
        )

        def predict(outlook: Outlook) -> Autoregression:
            groups = fit.groups[(np.cumsum(fitted) - 1)[outlook.fitted[outlook.units]]]
            # A perfect fit still needs intervals of some width.
            least = np.spacing(np.nanmax(np.abs(self._panel.y)))
            return Autoregression(
                rho=fit.coefficients[:lags],
                recent=outlook.panel.y[:, ::-1][outlook.units, :lags],
                drift=fit.last_effects[groups, None] + outlook.x @ fit.coefficients[lags:],
                error_scale=max(np.sqrt(fit.objective / fit.residual_dof), least),
                missed=outlook.missed,
            )

        mark = fingerprint(fit.coefficients, fit.groups, fit.last_effects, fit.objective)
        return Forecast(staggered(outlook, predict), outlook, level, scale, mark)

    def table_entries(self) -> list[Entry]:
        """Its column in `table`."""
        counts = {"units": len(self._fit.groups), "rows": self._fit.n_rows, "groups": self.n_groups}
        facts = {name: f"{number:,}" for name, number in counts.items()}
        values = self.summary()["estimate"]
        return [Entry("gfe", self._panel.outcome, values, self._errors[0], "clustered se", facts)]

    def _heading(self) -> list[str]:
        title = (
            f"Grouped fixed effects for {printable(self._panel.formula)}: "
            f"{count(self.n_groups, 'group')}, {count(len(self._fit.groups), 'unit')}, "
            f"{count(self._fit.n_rows, 'row')}, sum of squares {self.objective:.6g}"
        )
        return [title]

    @functools.cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        return standard_errors(*regression_arrays(self._panel, self._sample, self._lags), self._fit)


def regression_arrays(panel: Panel, sample: Sample, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The outcome, and its lags and regressors, for the units and periods that have usable rows."""
    # In a usable row the lags are the columns just before it.
    own = [np.roll(panel.y, lag, axis=1)[..., None] for lag in range(1, lags + 1)]
    x = np.concatenate([*own, panel.x[..., sample.columns]], axis=2)
    used = np.ix_(sample.rows.any(1), sample.rows.any(0))
    return np.where(sample.rows, panel.y, np.nan)[used], x[used]


def _inference(values: np.ndarray, errors: np.ndarray, level: float) -> dict[str, np.ndarray]:
    return {"estimate": values, "std_error": errors} | interval(values, errors, level)
