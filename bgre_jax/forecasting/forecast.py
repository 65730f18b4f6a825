"""The forecast that users hold: labelled tables of points, intervals, densities and scores."""

import copy
import dataclasses
import functools
import html
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import check_choice, check_whole
from bgre_jax.errors import InputError
from bgre_jax.forecasting import base, differences
from bgre_jax.forecasting.base import Predictive
from bgre_jax.forecasting.marginals import Marginals, Subjects
from bgre_jax.forecasting.scores import CELLS, score_cells
from bgre_jax.panel import Panel
from bgre_jax.panel.forecast_inputs import ForecastInputs
from bgre_jax.panel.messages import count, listing, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Columns = str | Sequence[str] | None

_SHOWN_ROWS = 10


class Forecast:
    """The predictive distribution of each unit, or of totals, in the periods ahead.

    It comes from a fit's ``forecast`` method. Every table has the unit and time columns and
    ``horizon``, is sorted by unit and period, and is on the forecast's scale.

    Attributes
    ----------
    level
        The probability of the intervals.
    scale
        ``"model"`` for the left side as written, or ``"original"`` with its logarithm undone.
    skipped
        The units without a forecast, each with its reason.
    """

    def __init__(
        self,
        predictive: Predictive,
        forecast_inputs: ForecastInputs,
        level: float = 0.95,
        scale: str = "model",
        fingerprint: str | None = None,
    ) -> None:
        panel, shape = (
            forecast_inputs.panel,
            (len(forecast_inputs.units), len(forecast_inputs.steps)),
        )
        base.check_options(level, scale, panel.transform)
        base.require_rows(shape[0] * shape[1], "Shorten the horizon.")
        offset = _offset(panel, shape) if scale == "original" else None
        self.level, self.scale, self.skipped = float(level), scale, forecast_inputs.skipped
        self._marginals = Marginals(predictive, shape, offset)
        self._subjects = Subjects.of(forecast_inputs)
        self._notes = tuple(forecast_inputs.notes)
        self._source = differences.Source(
            fingerprint, differences.layout_of(forecast_inputs), self._subjects, self._marginals
        )

    @property
    def outcome(self) -> str:
        """The name of what is forecast."""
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
        """The `assumptions`, and why any numbers are blank."""
        remedy = 'Errors are scored from the median where there is no mean; scale="model" has all.'
        if self._marginals.heavy:
            note = "With Student errors in a logarithm, the mean, sd and CRPS are infinite"
        elif self._is_undone and (n := np.isnan(self._marginals.moments[1]).sum()):
            note = f"The sd, and perhaps the mean, of {count(n, 'forecast')} rests on a few draws"
        else:
            return self._notes
        return (*self._notes, f"{note} on the original scale, and left blank. {remedy}")

    def to_frame(self) -> pd.DataFrame:
        """The ``mean median sd``, and the ``lower upper`` ends of the shortest interval."""
        return self._frame.copy()

    def quantiles(self, probs: float | Sequence[float] | np.ndarray) -> pd.DataFrame:
        """A column for each probability, named like ``q0.05``."""
        given = list(probs) if np.iterable(probs) and not isinstance(probs, str) else [probs]
        chosen = [*dict.fromkeys(base.probability("probs", one) for one in given or [probs])]
        self._require(len(chosen) / 4, "Ask for fewer quantiles.")
        names = (f"q{np.format_float_positional(one, 12)}" for one in chosen)
        return self._table(dict(zip(names, self._marginals.quantiles(chosen), strict=True)))

    def probability(self, above: float | None = None, below: float | None = None) -> pd.DataFrame:
        """The ``probability`` of a value that is strictly above one bound and below the other."""
        (low, high), up_to = base.bounds(above, below), self._marginals.up_to
        between = up_to(high, strict=True) - up_to(low, strict=False)
        return self._table({"probability": np.maximum(between, 0)})

    def sample(self, n: int = 1000, seed: int = 0) -> pd.DataFrame:
        """`n` draws of every ``value``. Those with the same ``draw`` form one joint path."""
        n, seed = check_whole("n", n, 1), check_whole("seed", seed, 0)
        self._require(n, "Take fewer draws, or use aggregate() for totals.")
        return self._long("draw", np.arange(n), value=self._marginals.sample(n, seed))

    def logpdf(self, actual: Any) -> pd.DataFrame:
        """The log density, ``logpdf``, of each outcome in `actual`, a table like the data.

        For a count, a yes or no, or an outcome at its bound, it is the log probability.
        """
        outcomes = self._outcomes(actual)
        return self._matched(outcomes, {"logpdf": self._marginals.log_density(outcomes)})

    def cdf(self, actual: Any) -> pd.DataFrame:
        """The probability, ``cdf``, of a value no higher than each outcome in `actual`.

        These are uniform if the forecasts are calibrated and have no atoms. See `evaluate`.
        """
        outcomes = self._outcomes(actual)
        return self._matched(outcomes, {"cdf": self._marginals.cdf(outcomes)})

    def density(self, values: Sequence[float] | np.ndarray) -> pd.DataFrame:
        """Each forecast's ``logpdf`` at every ``value`` of a grid."""
        self._refuse_difference("a density, since it may have atoms", "probability() or sample()")
        grid = np.atleast_1d(values)
        is_numeric = grid.dtype.kind in "iuf" and grid.ndim == 1 and grid.size
        if not (is_numeric and np.isfinite(grid).all()):
            raise InputError("`values` is not a list of finite numbers. Give a grid of outcomes.")
        self._require(len(grid), "Use select(), or a coarser grid.")
        return self._long("value", grid, logpdf=self._marginals.density(grid[:, None, None]))

    def history(self) -> pd.DataFrame:
        """The ``observed`` past of what is forecast. A total is NaN where a unit's part is."""
        self._refuse_difference("a past", "the history() of either scenario")
        subjects, panel = self._subjects, self._subjects.panel
        past = self._past()
        keys = subjects.keys(np.arange(len(past)), panel.steps)
        horizon = np.tile(panel.steps - panel.steps[-1], len(past))
        return keys.assign(horizon=horizon, observed=past.ravel())

    def labels(self, by: Columns = None) -> pd.DataFrame:
        """A row for each unit or total: its name, and the columns `by`, fixed within a unit."""
        names = base.column_names([*self.unit_names, *base.column_names(by)])
        return self._subjects.labels(names)

    def evaluate(self, actual: Any) -> pd.DataFrame:
        """For each match, what `score` averages, ``observed point lower upper logpdf crps``.

        Then come the ``cdf`` at the outcome, the ``median``, the ``mase_scale``, and the ``pit``.
        That is the ``cdf``, or at an atom a seeded draw from its jump, and so is uniform if the
        forecasts are calibrated.
        """
        cells = self._cells(self._outcomes(actual))
        return self._matched(cells[0], dict(zip((*CELLS, "pit"), cells, strict=True)))

    def score(self, actual: Any, by: Columns = None) -> pd.Series | pd.DataFrame:
        """Compare the forecasts with the outcomes. Those with no match are left out.

        Parameters
        ----------
        actual
            A table like the data. A total is matched only if all its units are.
        by
            ``"horizon"``, the time column, or columns that are fixed within a unit.

        Returns
        -------
        pandas.Series, or with `by` a DataFrame
            ``rmsfe error error_std avg_length coverage lps crps n mae mase``. ``error`` is forecast
            less outcome, and a higher ``lps`` is better. ``mae`` and ``mase`` are errors of the
            median, the second over the unit's mean absolute seasonal change in its past.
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
        """The forecast of totals, overall or by columns that are fixed within a unit.

        With `cumulative`, the row at horizon h is the total of steps 1 to h. For each unit's own,
        total by the unit column. Means are exact. The rest comes from joint draws, which `seed`
        fixes.
        """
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
        totals = self._with(subjects, self._marginals.summed(owners, is_new, seed))
        if len(self.skipped) and not self._subjects.summed:
            note = f"Totals leave out {count(len(self.skipped), 'skipped unit')}."
            totals._notes = tuple(dict.fromkeys([*self._notes, note]))
        return totals

    def difference(self, other: "Forecast") -> "Forecast":
        """The forecast of this scenario less `other`: what the change between them does.

        Both are run on the same posterior draws and the same errors, so the noise that they share
        cancels. They must come from one fit, and have the same rows, periods and scale. The mean
        is the difference of their means. The rest comes from joint draws.

        A difference is never observed, so it has no `history`, `density` or scores.
        """
        if not isinstance(other, Forecast):
            raise InputError(
                f"other must come from a fit's forecast(), not be a {type(other).__name__}."
            )
        ours, theirs, rows = self._source, other._source, self._subjects
        differences.check_comparable(ours, theirs)
        if not rows.matches(other._subjects):
            raise InputError(
                "The forecasts were selected or totalled in different ways. Take the difference "
                "first, and then select or aggregate it."
            )
        units = dataclasses.replace(ours.subjects, is_difference=True)
        found = self._with(units, differences.between(ours.marginals, theirs.marginals))
        found._source = ours._replace(subjects=units)
        found._notes = tuple(dict.fromkeys([*self._notes, *other._notes]))
        if len(rows.units) < len(units.units):
            found = found.take(np.searchsorted(units.units, rows.units))
        return found.aggregate(rows.names, rows.cumulative) if rows.summed else found

    def in_own_units(self) -> "Forecast":
        """The forecast with any ``log`` or ``log1p`` undone, as by ``scale="original"``.

        A difference of logarithms, and any other left side, cannot be undone and stay as they are.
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
        """The forecast of only these units, or totals. An id of several columns is a tuple."""
        return self.take(self._subjects.locate(units))

    def take(self, rows: np.ndarray) -> "Forecast":
        """The forecast of only the units, or totals, at these increasing positions in `labels`."""
        return self._with(self._subjects.take(rows), self._marginals.selected(rows))

    def plot(self, kind: str = "fan", units: Any = None, by: Columns = None) -> "Figure":
        """A matplotlib figure.

        Parameters
        ----------
        kind
            ``"fan"`` for the history and the intervals ahead, or ``"density"``.
        units
            The units or totals to draw, each in a panel. By default fans are of a few, evenly
            spaced, and the density is that of a unit picked at random.
        by
            Columns that are fixed within a unit. Each value gets a panel, which describes a unit
            picked at random from those that have it. For sums, plot ``aggregate(by)``.
        """
        from bgre_jax.forecasting import figures

        check_choice("kind", kind, ("fan", "density"))
        chosen = self if units is None else self.select(units)
        rows, marginals, columns = chosen._subjects, chosen._marginals, base.column_names(by)
        name = self._subject + ", running total" * rows.cumulative
        setting = figures.plots.Setting(name, rows.panel, rows.steps, self.level)
        is_crowd = kind == "density" and units is None and not rows.summed and len(rows.units) > 1
        if columns or is_crowd:
            return figures.in_crowds(kind, setting, rows, marginals, columns)
        return figures.one_by_one(kind, setting, rows, marginals, are_named=units is not None)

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
        return self._table(self._marginals.describe(self.level))

    def _with(self, subjects: Subjects, marginals: Marginals) -> "Forecast":
        other = copy.copy(self)
        other._subjects, other._marginals = subjects, marginals
        vars(other).pop("_frame", None)
        return other

    def _cells(self, outcomes: np.ndarray) -> np.ndarray:
        scale = self._subjects.mase_scale(self._past())
        *cells, cdf, median, below = self._marginals.evaluate(outcomes, self.level)
        chances = np.random.default_rng(abs(int(self._subjects.steps[0]))).random(cdf.shape)
        return np.array([*cells, cdf, median, scale, below + chances * (cdf - below)])

    def _past(self) -> np.ndarray:
        marginals = self._marginals
        return marginals.report(self._subjects.past(marginals.exponential), is_past=True)

    def _require(self, n_tables: float, remedy: str) -> None:
        base.require_rows(n_tables * math.prod(self._marginals.shape), remedy)

    def _table(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        n_rows, horizon = self._marginals.shape
        keys = self._subjects.keys(np.arange(n_rows), self._subjects.steps)
        if taken := [name for name in columns if name in keys]:
            raise InputError(f"The column {listing(taken)} is named like an output. Rename it.")
        values = {"horizon": np.tile(np.arange(1, horizon + 1), n_rows)}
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
    """See `Marginals`. None if the left side is not a logarithm."""
    if panel.transform not in ("log", "log1p"):
        return None
    return np.full(shape, float(panel.transform == "log1p"))
