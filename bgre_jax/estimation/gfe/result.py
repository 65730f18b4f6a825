"""Grouped fixed effects from a formula and a table: the estimates, their tables and forecasts."""

import functools
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import check_whole
from bgre_jax.errors import InputError
from bgre_jax.estimation.comparison import ClassicalResult, Entry, coefficient_index, interval
from bgre_jax.estimation.gfe.estimates import Estimate, criteria, estimate, standard_errors
from bgre_jax.estimation.outliers import wild_value_notes
from bgre_jax.forecasting import Forecast, Mixture
from bgre_jax.forecasting.differences import fingerprint
from bgre_jax.forecasting.lateness import staggered
from bgre_jax.panel import (
    Outlook,
    Panel,
    Sample,
    build_panel,
    future_frame,
    look_ahead,
    select_sample,
)
from bgre_jax.panel.building import Names
from bgre_jax.panel.messages import count, printable, quoted
from bgre_jax.reports.content.columns import disclosed_panel

# --------------------------------------------------------------------------------------------------
# Forecasts from an autoregression whose parameters are taken as known.


class Autoregression(NamedTuple):
    """A `Predictive` with independent normal errors.

    Attributes
    ----------
    rho : (L,)
        The coefficients of the outcome's lags, nearest first.
    recent : (M, L)
        The last outcomes, latest first.
    drift : (M, H)
        The effects and the regressors' part.
    """

    rho: np.ndarray
    recent: np.ndarray
    drift: np.ndarray
    error_scale: float
    missed: int = 0
    n_components: int = 1

    def components(self, rows: np.ndarray) -> Mixture:
        """See `Predictive`."""
        loc = self._iterate(self.recent[rows], self.drift[rows])
        response = self._iterate(np.zeros(len(self.rho)), np.eye(1, loc.shape[1])[0])
        scale = self.error_scale * np.hypot.accumulate(response)
        return Mixture(np.ones(1), loc[..., None], np.broadcast_to(scale, loc.shape)[..., None])

    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`."""
        rng = np.random.default_rng([seed, self.missed])
        errors = rng.normal(0, self.error_scale, (n, *self.drift.shape))
        return self._iterate(self.recent, self.drift + errors)

    def _iterate(self, recent: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        lags = len(self.rho)
        past = np.broadcast_to(recent[..., ::-1], (*inputs.shape[:-1], lags))
        series = np.concatenate([past, inputs], axis=-1)
        for step in range(inputs.shape[-1]):
            series[..., lags + step] += series[..., step : lags + step] @ self.rho[::-1]
        return series[..., lags:]


# --------------------------------------------------------------------------------------------------
# Grouped fixed effects under the user's labels: tables and forecasts.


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


# --------------------------------------------------------------------------------------------------
# The way from a formula and a table to grouped fixed effects.


_CRITERIA = ("aic", "bic")


def gfe(
    formula: str,
    data: Any,
    *,
    unit: Names | None = None,
    time: Names | None = None,
    groups: int | str,
    lags: int = 1,
    algorithm: str = "vns",
    seed: int = 0,
    max_groups: int = 10,
    starts: int | None = None,
    jumps: int | None = None,
) -> GroupedFixedEffects:
    """Estimate Bonhomme and Manresa's grouped fixed effects by least squares.

    The model is ``y[i, t] = alpha[g[i], t] + rho * y[i, t - 1] + beta @ x[i, t] + error``.

    Parameters
    ----------
    formula, data, unit, time
        As for `fit`.
    groups
        The number of groups, or ``"aic"`` or ``"bic"`` to choose it from 1 to `max_groups`.
    lags
        The number of the outcome's own lags.
    algorithm
        ``"vns"``, variable neighbourhood search, or the quicker and weaker ``"iterative"``.
    starts, jumps
        The effort of the search: independent starts, and for ``"vns"`` the jumps from each. By
        default 16 and 200, or 1,000 iterative starts, and fewer for large panels.

    Raises
    ------
    InputError
        If the data or an option cannot be used, or the groups are too many for the data.
    """
    search = Search(groups, max_groups, algorithm, starts, jumps, seed)
    return gfe_of_panel(build_panel(formula, data, unit=unit, time=time), lags, search)


@dataclass(frozen=True)
class Search:
    """The arguments of `gfe` that say how to look for the groups."""

    groups: int | str
    max_groups: int
    algorithm: str
    starts: int | None
    jumps: int | None
    seed: int

    def __post_init__(self) -> None:
        if not (isinstance(self.groups, str) and self.groups in _CRITERIA):
            try:
                check_whole("groups", self.groups, 1)
            except InputError as error:
                raise InputError(f'{error} Or give "aic" or "bic".') from None
        if not isinstance(self.algorithm, str) or self.algorithm not in ("vns", "iterative"):
            raise InputError(
                f'algorithm={quoted(self.algorithm)} is not known. Choose "vns" or "iterative".'
            )
        if self.jumps is not None and self.algorithm != "vns":
            raise InputError(
                'The iterative algorithm makes no `jumps`. Leave them out, or use "vns".'
            )
        check_whole("max_groups", self.max_groups, 1)
        check_whole("seed", self.seed, 0)
        if self.starts is not None:
            check_whole("starts", self.starts, 1)
        if self.jumps is not None:
            check_whole("jumps", self.jumps, 0)


def gfe_of_panel(panel: Panel, lags: int, search: Search) -> GroupedFixedEffects:
    """Estimate the model on a checked panel."""
    groups, sample = search.groups, select_sample(panel, lags=lags, absorb_periods=True)
    y, x = regression_arrays(panel, sample, lags)
    counts, notes = _group_counts(y, x.shape[2], groups, int(search.max_groups))
    fits = estimate(
        y,
        x,
        counts,
        algorithm=search.algorithm,
        starts=search.starts,
        jumps=search.jumps,
        seed=search.seed,
    )
    table = pd.DataFrame({"objective": [fit.objective for fit in fits]}, counts)
    chosen = 0
    if isinstance(groups, str):
        table = table.assign(**criteria(fits))
        chosen = int(table[groups].argmin())
        if chosen == len(counts) - 1:
            notes.append(f"{groups.upper()} chose the most groups tried; more may do better.")
    notes = [*panel.notes, *sample.notes, *wild_value_notes(panel), *notes]
    return GroupedFixedEffects(
        table.rename_axis("groups"), panel, sample, lags, fits[chosen], notes
    )


def _group_counts(
    y: np.ndarray, n_terms: int, groups: int | str, max_groups: int
) -> tuple[list[int], list[str]]:
    """The numbers of groups to try: only those that leave residuals to measure a variance by."""
    by_period = (~np.isnan(y)).sum(0)
    spare = int(by_period.sum()) - n_terms - 1
    if isinstance(groups, str):
        most = min(max_groups, (spare - len(y)) // y.shape[1])
        if most < min(2, max_groups):
            raise InputError(
                f"{count(int(by_period.sum()), 'usable row')} of {count(len(y), 'unit')} are too "
                f"few for {groups.upper()} to compare numbers of groups. Give `groups` a number."
            )
        note = f"Tried at most {count(most, 'group')}: the rows are too few for more."
        return [*range(1, most + 1)], [note] * (most < max_groups)
    if np.minimum(by_period, min(groups, len(y))).sum() > spare:
        raise InputError(
            f"{count(groups, 'group')}, each with an effect in every period, can fit all "
            f"{count(int(by_period.sum()), 'usable row')} exactly. Use fewer groups or terms."
        )
    return [int(groups)], []
