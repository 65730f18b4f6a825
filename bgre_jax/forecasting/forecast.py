"""`Forecast`, which presents a predictive distribution as labelled tables and figures.

This module checks arguments and attaches units and periods. The numbers come from `marginals`.
"""

import copy
import dataclasses
import functools
import hashlib
import html
import math
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bgre_jax._runtime.checks import check_choice, check_whole
from bgre_jax.errors import InputError
from bgre_jax.forecasting import base, revisions
from bgre_jax.forecasting.base import Predictive
from bgre_jax.forecasting.levels import UNIT, WHOLE, read_levels, stack_levels
from bgre_jax.forecasting.marginals import Marginals, Subjects, difference, effect, share_draws
from bgre_jax.forecasting.nixtla import nixtla_table
from bgre_jax.forecasting.scores import CELLS, score_cells
from bgre_jax.forecasting.workbook import sheets_of
from bgre_jax.panel import Panel
from bgre_jax.panel.files.writing import check_workbook_path, write_workbook
from bgre_jax.panel.forecast_inputs import ForecastInputs
from bgre_jax.panel.messages import count, listing, printable, quoted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Columns = str | Sequence[str] | None
Levels = str | Sequence[str | Sequence[str]] | None
Scenario = Callable[[], Predictive | None]
"""It forecasts again by the model of a fit's tables, or gives None if that made the forecast."""

_SHOWN_ROWS = 10
_EFFECT_NOTE = (
    "This is the effect that the fit's tables report. The two forecasts may differ by another "
    "amount, since they also credit a regressor with what it only predicts."
)


class Forecast:
    """The predictive distribution of each unit, or of totals, in the periods ahead.

    Get one from a fit's ``forecast`` method. Its tables are on the forecast's scale, are sorted by
    unit and period, and begin with the key columns: the unit, the time and ``horizon``.

    Attributes
    ----------
    level
        The probability of the intervals.
    scale
        ``"model"`` for the formula's left side, or ``"original"`` with its logarithm undone.
    skipped
        The units without a forecast, each with the reason.

    Examples
    --------
    >>> forecast = fit.forecast(horizon=1, level=0.9, scale="original")
    >>> forecast.outcome, forecast.level, len(forecast.to_frame())
    ('invest', 0.9, 11)
    """

    def __init__(
        self,
        predictive: Predictive,
        inputs: ForecastInputs,
        level: float = 0.95,
        scale: str = "model",
        fingerprint: str | None = None,
        scenario: Scenario | None = None,
    ) -> None:
        panel, shape = inputs.panel, (len(inputs.units), len(inputs.steps))
        base.check_options(level, scale, panel.transform)
        base.require_rows(shape[0] * shape[1], "Shorten the horizon.")
        offset = _offset(panel, shape) if scale == "original" else None
        self.level, self.scale, self.skipped = float(level), scale, inputs.skipped
        self._marginals = Marginals(predictive, shape, offset)
        self._subjects = Subjects.of(inputs)
        self._notes = tuple(inputs.notes)
        self._source = _Source(
            fingerprint, _layout(inputs), self._subjects, self._marginals, scenario
        )

    @property
    def outcome(self) -> str:
        """The name of the variable that is forecast."""
        panel = self._subjects.panel
        return panel.design.formula.columns[0] if self._is_undone else panel.outcome

    @property
    def unit_names(self) -> tuple[str, ...]:
        """The columns that name a unit or a total. An overall total has none."""
        return self._subjects.names

    @property
    def time_names(self) -> tuple[str, ...]:
        """The columns that name a period."""
        return self._subjects.panel.time_names

    @property
    def subjects(self) -> Subjects:
        """The units or totals and the steps, as positions in the panel. Provisional."""
        return self._subjects

    @property
    def marginals(self) -> Marginals:
        """The distributions, as arrays by row and step. Provisional."""
        return self._marginals

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What was assumed about the data, or left out."""
        return self._notes

    @property
    def notes(self) -> tuple[str, ...]:
        """The `assumptions`, and the reason for any missing numbers."""
        remedy = 'Errors are scored from the median where there is no mean; scale="model" has all.'
        if self._marginals.heavy:
            note = "With Student errors in a logarithm, the mean, sd and CRPS are infinite"
        elif self._is_undone and (n := np.isnan(self._marginals.moments[1]).sum()):
            note = f"The sd, and perhaps the mean, of {count(n, 'forecast')} rests on a few draws"
        else:
            return self._notes
        return (*self._notes, f"{note} on the original scale, and left blank. {remedy}")

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the point and interval forecasts.

        Returns
        -------
        pandas.DataFrame
            The keys, ``mean``, ``median``, ``sd``, and the ends ``lower`` and ``upper`` of the
            shortest interval of probability `level`. If totals lack some units, which have no
            forecast, ``missing`` says how many each lacks.

        Examples
        --------
        >>> list(forecast.to_frame())
        ['firm', 'year', 'horizon', 'mean', 'median', 'sd', 'lower', 'upper']
        """
        return self._frame.copy()

    def quantiles(self, probs: float | Sequence[float] | np.ndarray) -> pd.DataFrame:
        """Tabulate quantiles of each forecast.

        Parameters
        ----------
        probs
            One or more probabilities, from 0.000001 to 0.999999.

        Returns
        -------
        pandas.DataFrame
            The keys, and a column for each probability.

        Examples
        --------
        >>> list(forecast.quantiles([0.05, 0.5]))
        ['firm', 'year', 'horizon', 'q0.05', 'q0.5']
        """
        given = list(probs) if np.iterable(probs) and not isinstance(probs, str) else [probs]
        chosen = [*dict.fromkeys(base.probability("probs", one) for one in given or [probs])]
        self._require(len(chosen) / 4, "Ask for fewer quantiles.")
        names = (f"q{np.format_float_positional(one, 12)}" for one in chosen)
        return self._table(dict(zip(names, self._marginals.quantiles(chosen), strict=True)))

    def probability(self, above: float | None = None, below: float | None = None) -> pd.DataFrame:
        """Tabulate the probability that the outcome lies in a range.

        Parameters
        ----------
        above, below
            The ends of the range, which are excluded from it. Give either or both.

        Returns
        -------
        pandas.DataFrame
            The keys and ``probability``.

        Examples
        --------
        >>> float(forecast.probability(above=-10, below=20)["probability"].min().round(3))
        1.0
        """
        (low, high), up_to = base.bounds(above, below), self._marginals.up_to
        between = up_to(high, strict=True) - up_to(low, strict=False)
        return self._table({"probability": np.maximum(between, 0)})

    def sample(self, n: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Draw from the joint predictive distribution.

        Parameters
        ----------
        n, seed
            The number of draws, and the seed that determines them.

        Returns
        -------
        pandas.DataFrame
            The keys, ``draw`` and ``value``. Rows with the same ``draw`` form one joint path.

        Examples
        --------
        >>> forecast.sample(100).pivot(index="draw", columns="firm", values="value").shape
        (100, 11)
        """
        n, seed = check_whole("n", n, 1), check_whole("seed", seed, 0)
        self._require(n, "Take fewer draws, or use aggregate() for totals.")
        return self._long("draw", np.arange(n), value=self._marginals.sample(n, seed))

    def logpdf(self, actual: Any) -> pd.DataFrame:
        """Tabulate the log predictive density of realised outcomes.

        Parameters
        ----------
        actual
            A table like the data, with the realised outcomes. Forecasts with no match are left out.

        Returns
        -------
        pandas.DataFrame
            The keys and ``logpdf``. For a count, a binary outcome or an outcome at its bound, that
            is a log probability.

        Examples
        --------
        >>> list(forecast.logpdf(data))
        ['firm', 'year', 'horizon', 'logpdf']
        """
        outcomes = self._outcomes(actual)
        return self._matched(outcomes, {"logpdf": self._marginals.log_density(outcomes)})

    def cdf(self, actual: Any) -> pd.DataFrame:
        """Tabulate the predictive distribution function at realised outcomes.

        Parameters
        ----------
        actual
            A table like the data, with the realised outcomes. Forecasts with no match are left out.

        Returns
        -------
        pandas.DataFrame
            The keys and ``cdf``, the probability of a value no higher than the outcome. It is
            uniform for calibrated forecasts without point masses. See also `evaluate`.

        Examples
        --------
        >>> bool(forecast.cdf(data)["cdf"].between(0, 1).all())
        True
        """
        outcomes = self._outcomes(actual)
        return self._matched(outcomes, {"cdf": self._marginals.cdf(outcomes)})

    def density(self, values: Sequence[float] | np.ndarray) -> pd.DataFrame:
        """Tabulate each forecast's log density on a grid.

        Parameters
        ----------
        values
            The grid of outcomes, on the forecast's scale.

        Returns
        -------
        pandas.DataFrame
            The keys, ``value`` and ``logpdf``, with a row for each forecast and value.

        Examples
        --------
        >>> forecast.density(np.linspace(0, 8, 50)).shape
        (550, 5)
        """
        self._refuse_difference("a density, since it may have atoms", "probability() or sample()")
        grid = np.atleast_1d(values)
        is_numeric = grid.dtype.kind in "iuf" and grid.ndim == 1 and grid.size
        if not (is_numeric and np.isfinite(grid).all()):
            raise InputError("`values` is not a list of finite numbers. Give a grid of outcomes.")
        self._require(len(grid), "Use select(), or a coarser grid.")
        return self._long("value", grid, logpdf=self._marginals.density(grid[:, None, None]))

    def history(self) -> pd.DataFrame:
        """Tabulate the ``observed`` past. A total is NaN in periods where any of its units is."""
        self._refuse_difference("a past", "the history() of either scenario")
        subjects, panel = self._subjects, self._subjects.panel
        past = self._marginals.past(subjects)
        keys = subjects.keys(np.arange(len(past)), panel.steps)
        horizon = (panel.steps - panel.steps[-1] + subjects.delays[:, None]).ravel()
        table = keys.assign(horizon=horizon, observed=past.ravel())
        return table[horizon <= 0].reset_index(drop=True)

    def labels(self, by: Columns = None) -> pd.DataFrame:
        """List the units or totals, in the order of the forecast's tables.

        Parameters
        ----------
        by
            Further columns of the data to include. Each must be fixed within a unit.

        Returns
        -------
        pandas.DataFrame
            A row for each unit or total, with its identifying columns and those of `by`.

        Examples
        --------
        >>> forecast.labels().shape
        (11, 1)
        """
        names = base.column_names([*self.unit_names, *base.column_names(by)])
        return self._subjects.labels(names)

    def evaluate(self, actual: Any) -> pd.DataFrame:
        """Score each forecast against its outcome. `score` averages these rows.

        Parameters
        ----------
        actual
            A table like the data, with the realised outcomes. Forecasts with no match are left out.

        Returns
        -------
        pandas.DataFrame
            The keys and the columns below. ``point`` is the mean, or the median if there is no
            mean. ``mase_scale`` is the divisor of ``mase``. ``pit``, the probability integral
            transform, is uniform for calibrated forecasts: it equals ``cdf``, or at a point mass is
            a seeded uniform draw from the jump in ``cdf``.

        Examples
        --------
        >>> print(*forecast.evaluate(data).columns[3:])
        observed point lower upper logpdf crps cdf median mase_scale pit
        """
        cells = self._cells(self._outcomes(actual))
        return self._matched(cells[0], dict(zip((*CELLS, "pit"), cells, strict=True)))

    def score(self, actual: Any, by: Columns = None) -> pd.Series | pd.DataFrame:
        """Measure the accuracy of the forecasts against realised outcomes.

        Parameters
        ----------
        actual
            A table like the data, with the realised outcomes. Forecasts with no match are left out.
            A total is matched only if all its units are.
        by
            Score separately by ``"horizon"``, the time column, or columns fixed within a unit.

        Returns
        -------
        pandas.Series, or with `by` a DataFrame
            The scores of `bgre_jax.forecasting.scores.metrics`, and two for the median: ``mae``,
            its mean absolute error, and ``mase``, which divides each error by the unit's mean
            absolute seasonal change in the past. ``error`` is forecast minus outcome, and a higher
            ``lps`` is better.

        Examples
        --------
        >>> print(*forecast.score(data).index)
        rmsfe error error_std avg_length coverage lps crps n mae mase
        """
        names, keys = base.column_names(by), self._table({})
        labels = self._subjects.labels([name for name in names if name not in keys])
        outcomes = self._outcomes(actual)
        known = ~np.isnan(outcomes).ravel()
        cells = self._cells(outcomes)[:-1].reshape(-1, len(keys))[:, known]
        if not names:
            return pd.Series(score_cells(cells), dtype=float)
        labels = labels.take(labels.index.repeat(outcomes.shape[1])).reset_index(drop=True)
        table = pd.concat([keys, labels], axis=1)[known]
        groups = table.groupby(names, dropna=False, observed=True)
        sizes, order = groups.size(), np.argsort(groups.ngroup().to_numpy(), kind="stable")
        parts = np.split(cells[:, order], np.cumsum(sizes.to_numpy())[:-1], axis=1)
        return pd.DataFrame([score_cells(part) for part in parts], sizes.index)

    def aggregate(
        self, by: Columns = None, cumulative: bool = False, *, seed: int = 0
    ) -> "Forecast":
        """Forecast totals over units, allowing for the dependence between units and periods.

        Means are exact, and all else comes from joint draws. If the formula's left side is a
        logarithm, forecast with ``scale="original"`` first.

        Parameters
        ----------
        by
            Columns that are fixed within a unit. By default there is one overall total.
        cumulative
            Whether the row at horizon h is the total of steps 1 to h. For each unit's own running
            total, give the unit column as `by`.
        seed
            The seed of the joint draws.

        Returns
        -------
        Forecast
            The forecast of the totals, with the columns `by` in place of the unit.

        Examples
        --------
        >>> list(fit.forecast(scale="original").aggregate().to_frame())
        ['year', 'horizon', 'mean', 'median', 'sd', 'lower', 'upper']
        """
        return self._totals(by, cumulative, seed)

    def _totals(self, by: Columns, cumulative: bool, seed: int, n_hidden: int = 0) -> "Forecast":
        """The result of `aggregate`, without the rows of the first `n_hidden` steps."""
        if not isinstance(cumulative, bool | np.bool_):
            raise InputError("cumulative must be True or False. Give several columns as one list.")
        panel = self._subjects.panel
        if panel.transform and not self._is_undone:
            remedy = "Fit the outcome itself, or its log or log1p, and forecast"
            raise InputError(
                f"A sum of {printable(panel.outcome)} is not a total of the outcome. "
                f'{remedy if panel.transform == "other" else "Forecast"} with scale="original".'
            )
        subjects, owners = self._subjects.grouped(base.column_names(by), cumulative)
        is_new, seed = cumulative and not self._subjects.cumulative, check_whole("seed", seed, 0)
        steps, hidden = subjects.steps[n_hidden:], subjects.n_hidden + n_hidden
        subjects = dataclasses.replace(subjects, steps=steps, n_hidden=hidden)
        totals = self._with(subjects, self._marginals.summed(owners, is_new, seed, n_hidden))
        if len(subjects.skipped) and not self._subjects.summed:
            note = f"Totals leave out {count(len(subjects.skipped), 'skipped unit')}."
            totals._notes = tuple(dict.fromkeys([*self._notes, note]))
        return totals

    def hierarchy(
        self, by: Levels = None, cumulative: bool = False, *, seed: int = 0
    ) -> pd.DataFrame:
        """Tabulate the overall total, the totals by some columns, and the units.

        Every level's means add up to the total's. Medians and the ends of intervals do not.

        Parameters
        ----------
        by
            A column that is fixed within a unit, or a list with an entry for each level. An entry
            may itself be a list, as in ``["region", ["region", "brand"]]``.
        cumulative, seed
            As in `aggregate`.

        Returns
        -------
        pandas.DataFrame
            ``level`` is ``"total"``, an entry's columns joined by ``" / "``, or ``"unit"``. The
            columns of `by` and the unit columns follow, blank where a row sums over them, and then
            those of `to_frame`. Last are the number of ``units`` in the row, and the number that
            are ``missing`` from it since they have no forecast.

        Examples
        --------
        >>> fit.forecast(scale="original").hierarchy()[["level", "firm", "units"]].head(2)
           level            firm  units
        0  total             NaN     11
        1   unit  American Steel      1
        """
        return self.stacked(self.levels(by, cumulative, seed=seed))

    def stacked(self, levels: dict[str, "Forecast"]) -> pd.DataFrame:
        """The table of `hierarchy` for some of this forecast's `levels`. Provisional."""
        tables = {}
        keys = [name for one in levels.values() for name in one.unit_names]
        for name, one in levels.items():
            rows = one._subjects
            own = self.labels(keys) if name == UNIT else one.labels()
            own = own.assign(units=rows.sizes, missing=rows.missing)
            own = own.take(own.index.repeat(len(rows.steps))).reset_index(drop=True)
            tables[name] = one._frame.drop(columns="missing", errors="ignore").assign(**own)
        return stack_levels(tables, keys)

    def levels(
        self,
        by: Levels = None,
        cumulative: bool = False,
        *,
        seed: int = 0,
        whole_horizon: bool = False,
    ) -> dict[str, "Forecast"]:
        """The forecast of each level of a `hierarchy`, all from one set of joint draws.

        Parameters
        ----------
        by, cumulative, seed
            As in `hierarchy`.
        whole_horizon
            Whether to add each level's sum over all the steps, as in ``"total, whole horizon"``.

        Returns
        -------
        dict
            A `Forecast` under the name of each level, from the total down to the units.

        Examples
        --------
        >>> list(fit.forecast(scale="original").levels())
        ['total', 'unit']
        """
        if self._subjects.summed:
            raise InputError("These are totals already. Start from the forecast of the units.")
        columns = read_levels(by, self.unit_names)
        levels = {name: self._totals(own, cumulative, seed) for name, own in columns.items()}
        levels[UNIT] = self._totals(self.unit_names, True, seed) if cumulative else self
        for name, own in (columns | {UNIT: [*self.unit_names]}).items() if whole_horizon else ():
            levels[name + WHOLE] = self._totals(own, True, seed, len(self._subjects.steps) - 1)
        share_draws([one._marginals for one in levels.values() if one is not self])
        return levels

    def revisions(self, older: Any) -> pd.DataFrame:
        """Tabulate what changed since an older forecast, and for whom most.

        Parameters
        ----------
        older
            A forecast of the same units or totals on the same scale, from any fit. Or a table or
            file of its `to_frame` or `hierarchy`, or the workbook of its `to_excel`.

        Returns
        -------
        pandas.DataFrame
            A row for each unit and period that both forecast: this forecast's keys, ``old_mean``,
            ``new_mean``, their ``change``, and ``total_change``, its sum over the unit's rows. The
            units with the largest ``total_change``, up or down, come first. ``attrs["notes"]``
            counts the units that only one of the forecasts has.

        Examples
        --------
        >>> plan = forecast.to_frame().assign(mean=5.0)
        >>> print(*forecast.revisions(plan).columns)
        firm year horizon old_mean new_mean change total_change
        """
        if isinstance(older, Forecast):
            revisions.check_revisable(older._subjects)
            if (older.outcome, {*older.unit_names}) != (self.outcome, {*self.unit_names}):
                theirs, ours = (
                    f"{quoted(one.outcome)} by {listing(one.unit_names) or 'nothing'}"
                    for one in (older, self)
                )
                raise InputError(
                    f"`older` forecasts {theirs}, and this {ours}. Give both the same outcome, "
                    "scale and totals."
                )
            older = older._table({"mean": older._marginals.moments[0]})
        old, notes = revisions.older_means(self._subjects, older)
        new = self._marginals.moments[0]
        revisions.check_scale(self._subjects.panel.transform, self._is_undone, old, new)
        table = revisions.compare(self._table({}), old, new)
        table.attrs["notes"] = tuple(notes)
        return table

    def to_nixtla(self, level: Any = (80, 95), name: str = "BGRE") -> pd.DataFrame:
        """Tabulate the forecast as Nixtla's packages do, to be scored and plotted beside theirs.

        Any ``log`` or ``log1p`` is undone, since those packages compare it with ``y`` itself.

        Parameters
        ----------
        level
            The percentage of each central interval.
        name
            The model's name in the columns.

        Returns
        -------
        pandas.DataFrame
            ``unique_id``, which joins several columns by slashes; ``ds``, as timestamps or whole
            numbers; the mean, or the median if there is none; and each interval's ends.

        Examples
        --------
        >>> print(*forecast.to_nixtla(level=[80, 95]).columns)
        unique_id ds BGRE BGRE-lo-80 BGRE-hi-80 BGRE-lo-95 BGRE-hi-95
        """
        own = self.in_own_units()
        return nixtla_table(own._subjects, own._marginals, level, name)

    def to_excel(self, path: str | os.PathLike[str], by: Levels = None, older: Any = None) -> None:
        """Write one workbook that holds every level of the `hierarchy`, with any logarithm undone.

        Its sheets are ``whole horizon``, with each row of every level summed over the steps; one
        for each level, by period; ``revisions`` and ``skipped``, if there are any; and ``notes``.

        Parameters
        ----------
        path
            The file, whose name ends in ``.xlsx``. An existing file is replaced.
        by
            As in `hierarchy`.
        older
            As in `revisions`, to add those of the units.

        Examples
        --------
        >>> forecast.to_excel("plan.xlsx")
        >>> list(pd.read_excel("plan.xlsx", sheet_name=None, engine="calamine"))
        ['total', 'unit', 'notes']
        """
        check_workbook_path(path)
        older = older.in_own_units() if isinstance(older, Forecast) else older
        write_workbook(sheets_of(self.in_own_units(), by, older), path)

    def difference(self, other: "Forecast") -> "Forecast":
        """Forecast the effect of a change of scenario: this forecast minus `other`.

        Both are run on the same posterior draws and errors, so the noise that they share cancels.
        The mean is the difference of their means, and all else comes from joint draws.

        For a fit of ``auto``, both are run on the model of its tables, so the effect agrees with
        those. Where a logarithm is undone, its effect in percent is applied to `other`.

        Parameters
        ----------
        other
            A forecast from the same fit, with the same rows, periods and scale.

        Returns
        -------
        Forecast
            The difference. It is never observed, so it has no `history`, `density` or scores.

        Examples
        --------
        The effect of a 10% rise in market value comes a year later, since the regressor is lagged.

        >>> value = past.groupby("firm")["value"].last()
        >>> steady = fit.future_frame(2).assign(value=lambda rows: rows["firm"].map(value))
        >>> boom = steady.assign(value=1.1 * steady["value"])
        >>> effect = fit.forecast(2, boom).difference(fit.forecast(2, steady)).to_frame()
        >>> effect.loc[effect["mean"].abs() > 1e-9, "horizon"].unique().tolist()
        [2]
        """
        if not isinstance(other, Forecast):
            raise InputError(
                f"other must come from a fit's forecast(), not be a {type(other).__name__}."
            )
        ours, theirs, rows = self._source, other._source, self._subjects
        _check_comparable(ours, theirs)
        if not rows.matches(other._subjects):
            raise InputError(
                "The forecasts were selected or totalled in different ways. Take the difference "
                "first, and then select or aggregate it."
            )
        units = dataclasses.replace(ours.subjects, is_difference=True)
        notes = [*self._notes, *other._notes]
        first, second = (one.scenario and one.scenario() for one in (ours, theirs))
        if first is not None and second is not None:
            found = self._with(units, effect(first, second, theirs.marginals))
            notes.append(_EFFECT_NOTE)
        else:
            found = self._with(units, difference(ours.marginals, theirs.marginals))
        found._source, found._notes = ours._replace(subjects=units), tuple(dict.fromkeys(notes))
        if len(rows.units) < len(units.units):
            found = found.take(np.searchsorted(units.units, rows.units))
        return found.aggregate(rows.names, rows.cumulative) if rows.summed else found

    def in_own_units(self) -> "Forecast":
        """The forecast with any ``log`` or ``log1p`` undone, as by ``scale="original"``.

        A difference of logarithms, or a forecast of any other left side, is returned unchanged.
        """
        offset = _offset(self._subjects.panel, self._source.marginals.shape)
        if offset is None or self._is_undone or self._subjects.is_difference:
            return self
        whole = dataclasses.replace(self._source.marginals, offset=offset)
        own = dataclasses.replace(self._marginals, offset=offset[: self._marginals.shape[0]])
        undone = self._with(self._subjects, own)
        undone.scale, undone._source = "original", self._source._replace(marginals=whole)
        return undone

    def select(self, units: Any) -> "Forecast":
        """Keep only some units or totals.

        Parameters
        ----------
        units
            One id, or a list of them. An id of several columns is a tuple.

        Returns
        -------
        Forecast
            The forecast of those rows, in their original order.

        Examples
        --------
        >>> forecast.select("IBM").to_frame()["firm"].tolist()
        ['IBM']
        """
        return self.take(self._subjects.locate(units))

    def take(self, rows: np.ndarray) -> "Forecast":
        """Keep only the units or totals at these increasing positions in `labels`."""
        return self._with(self._subjects.take(rows), self._marginals.selected(rows))

    def plot(self, kind: str = "fan", units: Any = None, by: Columns = None) -> "Figure":
        """Draw fan charts or predictive densities.

        Parameters
        ----------
        kind
            ``"fan"`` for the history and the intervals ahead, or ``"density"``.
        units
            The units or totals to draw, each in a panel. By default, fans show a few evenly spaced
            units, and the density is that of a unit picked at random.
        by
            Columns that are fixed within a unit. Each value gets a panel, which describes a unit
            picked at random from those that have it. For sums, plot ``aggregate(by)``.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> forecast.plot(units=["IBM", "Chrysler"]).savefig("fans.png")
        """
        from bgre_jax.forecasting import figures

        check_choice("kind", kind, ("fan", "density"))
        chosen = self if units is None else self.select(units)
        rows, marginals, columns = chosen._subjects, chosen._marginals, base.column_names(by)
        name = self._subject + ", running total" * rows.cumulative
        setting = figures.plots.Setting(name, rows.panel, rows.steps, self.level)
        is_pooled = kind == "density" and units is None and not rows.summed and len(rows.units) > 1
        if columns or kind == "density":
            rows.require_common_steps("This plot")
        if columns or is_pooled:
            return figures.pooled_panels(kind, setting, rows, marginals, columns)
        return figures.row_panels(kind, setting, rows, marginals, are_named=units is not None)

    def __repr__(self) -> str:
        title, table, notes = self._preview()
        shown = table.rename(columns=printable).map(
            lambda cell: printable(cell) if isinstance(cell, str) else cell
        )
        return "\n".join([title, shown.to_string(index=False), *notes])

    def _repr_html_(self) -> str:
        title, table, notes = self._preview()
        paragraphs = [f"<p>{html.escape(text)}</p>" for text in (title, *notes)]
        body = "".join([paragraphs[0], table.to_html(index=False, border=0), *paragraphs[1:]])
        return f"<div class='tex2jax_ignore mathjax_ignore'>{body}</div>"

    def _preview(self) -> tuple[str, pd.DataFrame, list[str]]:
        """A title, the first rows and the notes. Only those rows are computed."""
        (n_rows, horizon), subjects = self._marginals.shape, self._subjects
        title = (
            f"Forecast of {printable(self._subject)}: "
            f"{count(n_rows, subjects.noun)}, {count(horizon, 'step')} "
            f"ahead, {100 * self.level:g}% intervals"
        )
        first = np.arange(min(n_rows, -(-_SHOWN_ROWS // horizon)))
        table = self.take(first)._frame
        hidden = n_rows * horizon - _SHOWN_ROWS
        more = [f"... and {count(hidden, 'more row')} in to_frame()"] * (hidden > 0)
        return title, table.head(_SHOWN_ROWS), [*more, *(f"Note: {note}" for note in self.notes)]

    @property
    def _is_undone(self) -> bool:
        return self.scale == "original" and bool(self._subjects.panel.transform)

    @property
    def _subject(self) -> str:
        return "the difference in " * self._subjects.is_difference + self.outcome

    def _refuse_difference(self, what: str, instead: str) -> None:
        if self._subjects.is_difference:
            raise InputError(f"A difference of scenarios does not have {what}. Use {instead}.")

    @functools.cached_property
    def _frame(self) -> pd.DataFrame:
        columns, missing = self._marginals.describe(self.level), self._subjects.missing
        if missing.any():
            columns["missing"] = missing.repeat(len(self._subjects.steps))
        return self._table(columns)

    def _with(self, subjects: Subjects, marginals: Marginals) -> "Forecast":
        other = copy.copy(self)
        other._subjects, other._marginals = subjects, marginals
        vars(other).pop("_frame", None)
        return other

    def _cells(self, outcomes: np.ndarray) -> np.ndarray:
        """Stack the `CELLS` of each forecast, and then its probability integral transform."""
        scale = self._subjects.mase_scale(self._marginals.past(self._subjects))
        *cells, cdf, median, below = self._marginals.evaluate(outcomes, self.level)
        chances = np.random.default_rng(abs(int(self._subjects.steps[0]))).random(cdf.shape)
        return np.array([*cells, cdf, median, scale, below + chances * (cdf - below)])

    def _require(self, n_tables: float, remedy: str) -> None:
        base.require_rows(n_tables * math.prod(self._marginals.shape), remedy)

    def _table(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        n_rows, horizon = self._marginals.shape
        keys = self._subjects.keys(np.arange(n_rows), self._subjects.own_steps)
        if taken := [name for name in columns if name in keys]:
            raise InputError(f"The column {listing(taken)} is named like an output. Rename it.")
        values = {"horizon": np.tile(self._subjects.n_hidden + np.arange(1, horizon + 1), n_rows)}
        values |= {name: column.ravel() for name, column in columns.items()}
        return pd.concat([keys, pd.DataFrame(values)], axis=1)

    def _matched(self, outcomes: np.ndarray, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """The table of the forecasts whose outcome is known."""
        return self._table(columns)[~np.isnan(outcomes).ravel()].reset_index(drop=True)

    def _long(self, name: str, index: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        """Repeat each forecast's row for each of `index`, the first axis of the columns."""
        keys = self._table({})
        values = {name: np.tile(index, len(keys))}
        values |= {label: np.moveaxis(column, 0, -1).ravel() for label, column in columns.items()}
        return keys.take(keys.index.repeat(len(index))).reset_index(drop=True).assign(**values)

    def _outcomes(self, actual: Any) -> np.ndarray:
        self._refuse_difference("outcomes to score", "the scenario that came true")
        subjects = self._subjects
        outcomes = subjects.outcomes(actual, self._marginals.exponential)
        if np.isnan(outcomes).all():
            whose = "all the units of a total" if subjects.summed else "a unit that is forecast"
            raise InputError(
                f"`actual` has no outcome in {listing(subjects.panel.periods(subjects.steps))} for "
                f"{whose}. Give the rows of those periods, with the same ids as in the data."
            )
        return outcomes


def _offset(panel: Panel, shape: tuple[int, int]) -> np.ndarray | None:
    """The `Marginals.offset` that undoes the left side's logarithm, or None if it has none."""
    if panel.transform not in ("log", "log1p"):
        return None
    return np.full(shape, float(panel.transform == "log1p"))


# Checks that two scenarios share their draws and errors, as `Forecast.difference` needs.


class _Source(NamedTuple):
    """The origin of a forecast. Two with equal `fit` and `layout` draw the same errors.

    `fit` is the fit's `fingerprint`, if it has one. `subjects` and `marginals` cover all units,
    before any selection or sum. `scenario` gives their distribution under the model of the fit's
    tables.
    """

    fit: str | None
    layout: str
    subjects: Subjects
    marginals: Marginals
    scenario: Scenario | None = None


def fingerprint(*arrays: ArrayLike) -> str:
    """A digest of some numbers, which is the same in every process."""
    digest = hashlib.sha256()
    for values in arrays:
        digest.update(np.ascontiguousarray(values, float).data)
    return digest.hexdigest()


def _layout(inputs: ForecastInputs) -> str:
    """A digest of the units' positions in the fit and their delays, which seed their errors."""
    cohorts = inputs, *inputs.earlier, *([inputs.launches.inputs] if inputs.launches else [])
    parts = (np.append(one.fitted[one.units], [one.missed, one.is_own]) for one in cohorts)
    return fingerprint(*parts)


def _check_comparable(first: _Source, second: _Source) -> None:
    """Refuse two forecasts whose errors would not cancel."""
    ours, theirs = first.subjects, second.subjects
    if ours.is_difference or theirs.is_difference:
        raise InputError("A difference is already one scenario less another. Give two forecasts.")
    if first.fit is None or first.fit != second.fit:
        outcomes = ours.panel.outcome, theirs.panel.outcome
        cause = "differ in their data, model, weights or seed"
        if outcomes[0] != outcomes[1]:
            cause = f"are of {quoted(outcomes[0])} and {quoted(outcomes[1])}"
        raise InputError(
            f"The forecasts do not come from the same fit: their fits {cause}, so they share no "
            "draws. Make both with one fit's forecast(), each with its own `future`."
        )
    check_same_rows(ours, theirs)
    if first.layout != second.layout:
        raise InputError(
            "The scenarios differ in which units report late or are new. Give both the same "
            "behind=, origin= and like=, and the same rows."
        )
    if first.marginals.exponential != second.marginals.exponential:
        raise InputError("One forecast undoes the logarithm and one does not. Give both one scale.")


def check_same_rows(ours: Subjects, theirs: Subjects) -> None:
    """Refuse two scenarios of different units or periods."""
    if not np.array_equal(ours.steps, theirs.steps):
        spans = (listing(one.panel.periods(one.steps), 3) for one in (ours, theirs))
        raise InputError(
            f"The forecasts are of different periods: {', against '.join(spans)}. Give both the "
            "same horizon, and `data` that end in the same period."
        )
    first, second = (one.panel.units[one.units] for one in (ours, theirs))
    if len(lone := first.symmetric_difference(second, sort=False)):
        raise InputError(
            f"Only one of the scenarios forecasts {listing(lone)}, and `skipped` says why. Give "
            "both `future` tables the same units, with no blank cells."
        )
