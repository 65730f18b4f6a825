"""The result of a backtest."""

import html
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bgre_jax._support.checks import check_choice
from bgre_jax.forecasting.checks import column_names
from bgre_jax.forecasting.forecast import Columns
from bgre_jax.forecasting.scores import Values, score_cells
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, printable
from bgre_jax.reports.fit_page.briefing import TrackRecord
from bgre_jax.studies.backtests.equal_accuracy import equal_accuracy
from bgre_jax.studies.backtests.origins import ROW_COLUMNS
from bgre_jax.studies.backtests.record import track_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOSSES: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "crps": lambda rows: rows["crps"],
    "rmsfe": lambda rows: (rows["mean"] - rows["observed"]) ** 2,
    "lps": lambda rows: -rows["logpdf"],
    "mae": lambda rows: (rows["median"] - rows["observed"]).abs(),
    "mase": lambda rows: (rows["median"] - rows["observed"]).abs() / rows["mase_scale"],
}


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Several models' forecasts of periods that they had not seen. Made by `backtest`.

    Attributes
    ----------
    forecasts
        A row for each model, origin, unit and period: ``model origin``, the unit and time columns,
        and ``horizon observed mean lower upper logpdf crps pit median mase_scale``. Every model has
        the same rows. ``pit`` is the forecast's distribution function at the outcome, and at an
        atom a draw from its jump.
    scores
        A row for each ``model origin horizon`` and label in `by`, with the columns of
        `Forecast.score`, the mean number of groups ``avg_k``, and whether the fit ``converged``.
    baseline
        The label of the model that skill is measured against.
    formula, level
        The formula as it was given, and the probability of the intervals.
    notes, warnings
        What was assumed or left out, and what is wrong with each fit that did not converge.
    by
        The columns of labels, which `forecasts` and `scores` have.
    scale
        That of the forecasts.
    origin_names
        Each origin as an axis shows it.
    """

    forecasts: pd.DataFrame
    scores: pd.DataFrame
    baseline: str
    formula: str
    level: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    by: tuple[str, ...] = ()
    scale: str = "model"
    origin_names: Mapping[Any, str] = field(default_factory=dict)

    def summary(self, metric: str = "crps", by: Columns = None) -> pd.DataFrame:
        """Rank the models by their skill against the baseline, the best first.

        Parameters
        ----------
        metric
            For ``"crps"``, ``"rmsfe"``, ``"mae"`` and ``"mase"``, skill is one less the ratio to
            the baseline's. For ``"lps"`` it is the gain in mean log density.
        by
            ``"horizon"``, or columns that the backtest had as `by`. Each value is ranked apart.

        Returns
        -------
        DataFrame
            By model: ``skill``, the ``p_value`` of a test that it is zero, the scores over all
            rows, ``avg_k``, and the share of fits that ``converged``.
        """
        check_choice("metric", metric, _LOSSES)
        if not (names := column_names(by)):
            return self._ranked(self.forecasts, metric)
        for name in names:
            check_choice("by", name, ("horizon", *self.by))
        groups = self.forecasts.groupby(names, dropna=False, observed=True)
        parts = [
            self._ranked(rows, metric).reset_index().assign(**dict(zip(names, key, strict=True)))
            for key, rows in groups
        ]
        return pd.concat(parts).set_index([*names, "model"])

    def plot(self, kind: str = "skill") -> "Figure":
        """Draw the models' ``"skill"``, or the ``"calibration"`` of their forecasts."""
        from bgre_jax.reports.backtest_plots import plot_calibration, plot_skill

        check_choice("kind", kind, ("skill", "calibration"))
        if kind == "skill":
            return plot_skill(self.scores, self.baseline, self.origin_names)
        return plot_calibration(self.forecasts, self.level)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the ranking and the plots as one self-contained HTML file."""
        from bgre_jax.reports.comparison_reports import write_backtest_page

        write_backtest_page(path, self.summary(), **vars(self))

    def track_record(self, panel: Panel, model: str) -> TrackRecord:
        """What a fit's report tells of this backtest, given its panel and its model's name.

        Seasonal naive is made from the panel, if it was not among the models. Provisional.
        """
        return track_record(self, panel, model)

    def _ranked(self, forecasts: pd.DataFrame, metric: str) -> pd.DataFrame:
        by_model = dict(iter(forecasts.groupby("model", sort=False)))
        table = pd.DataFrame({label: score_rows(rows) for label, rows in by_model.items()}).T
        own, base = table[metric], table[metric][self.baseline]
        losses = {label: _loss_by_origin(rows, metric) for label, rows in by_model.items()}
        horizon = int(forecasts["horizon"].max())
        p_values = [equal_accuracy(one - losses[self.baseline], horizon) for one in losses.values()]
        table.insert(0, "skill", own - base if metric == "lps" else 1 - own / base)
        table.insert(1, "p_value", p_values)
        fits = self.scores.drop_duplicates(["model", "origin"]).groupby("model")
        table = table.astype({"n": int}).join(fits[["avg_k", "converged"]].mean())
        return table.rename_axis("model").sort_values("skill", ascending=False, kind="stable")

    def _description(self) -> list[str]:
        title = (
            f"Backtest of {printable(self.formula)}: "
            f"{count(self.scores['origin'].nunique(), 'origin')}, "
            f"skill in CRPS against {printable(self.baseline)}"
        )
        notes = (f"Note: {printable(note)}" for note in self.notes)
        return [title, *notes, *(f"Warning: {printable(text)}" for text in self.warnings)]

    def __repr__(self) -> str:
        title, *notes = self._description()
        table = self.summary().rename(index=printable).to_string(float_format="{:.4g}".format)
        return "\n".join([title, table, *notes])

    def _repr_html_(self) -> str:
        title, *notes = (f"<p>{html.escape(line)}</p>" for line in self._description())
        table = self.summary().to_html(float_format="{:.4g}".format, border=0)
        return f"<div class='tex2jax_ignore mathjax_ignore'>{title}{table}{''.join(notes)}</div>"


def score_rows(rows: pd.DataFrame) -> dict[str, Values]:
    """The scores of some rows of `Backtest.forecasts`."""
    return score_cells(rows.reindex(columns=ROW_COLUMNS).to_numpy(float).T)


def _loss_by_origin(rows: pd.DataFrame, metric: str) -> np.ndarray:
    return _LOSSES[metric](rows).groupby(rows["origin"], sort=False).mean().to_numpy()
