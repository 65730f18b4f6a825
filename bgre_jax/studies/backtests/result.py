"""The result of a backtest."""

import html
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import check_choice
from bgre_jax.errors import InputError
from bgre_jax.estimation.notes import season_of
from bgre_jax.forecasting.base import column_names
from bgre_jax.forecasting.forecast import Columns
from bgre_jax.forecasting.scores import Values, score_cells
from bgre_jax.panel import Panel
from bgre_jax.panel.formula.parsing import parse_formula
from bgre_jax.panel.messages import count, listing, printable, quoted
from bgre_jax.reports import content
from bgre_jax.reports.fit_page import TrackRecord
from bgre_jax.studies.backtests.origins import BASELINES, ROW_COLUMNS, snaive

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# --------------------------------------------------------------------------------------------------
# A test that two forecasters of a panel are equally accurate.


def equal_accuracy(differences: np.ndarray, horizon: int) -> float:
    r"""The two-sided p-value that the expected difference in loss is zero, or NaN with too few.

    `differences` has the mean over units for each of :math:`n` origins, in order. An event that
    hits all units moves their losses together, so only origins count as evidence. Forecasts
    :math:`h` steps ahead overlap, so the variance is the mean square of the :math:`B` slowest
    cosine transforms, with :math:`B = \lfloor (n - 1) / (2h - 1) \rfloor`, and the statistic is
    referred to Student's :math:`t_B`. One step ahead that is the paired t-test.
    """
    from scipy.special import stdtr

    n_origins = len(differences)
    n_cosines = (n_origins - 1) // (2 * horizon - 1)
    if n_cosines < 1 or not np.any(differences):
        return np.nan
    angles = np.pi * np.outer(np.arange(1, n_cosines + 1), np.arange(n_origins) + 0.5) / n_origins
    scaled = differences / np.abs(differences).max()
    variance = 2 / n_origins * np.mean((np.cos(angles) @ scaled) ** 2)
    with np.errstate(divide="ignore"):
        statistic = scaled.mean() / np.sqrt(variance / n_origins)
    return float(2 * stdtr(n_cosines, -abs(statistic)))


# --------------------------------------------------------------------------------------------------
# How one model of a backtest did against seasonal naive, in the outcome's own units.


def track_record(backtest: Any, panel: Panel, model: str) -> TrackRecord:
    """See `Backtest.track_record`."""
    theirs, keys = parse_formula(backtest.formula).outcome.name, [*panel.unit_names]
    if theirs != panel.outcome or not {*keys, *panel.time_names} <= set(backtest.forecasts):
        raise InputError(
            f"The backtest of {quoted(theirs)} is not of the fit's {quoted(panel.outcome)} by "
            f"{listing([*keys, *panel.time_names])}. Run it with the fit's formula, unit and time."
        )
    by_model = dict(iter(backtest.forecasts.groupby("model", sort=False)))
    label, notes = _choose(list(by_model), model)
    rows = by_model[label]
    own = np.asarray if backtest.scale == "original" else lambda y: content.undone(panel, y)
    if "snaive" in by_model:
        rival = own(by_model["snaive"]["median"].to_numpy())
    else:
        rival = content.undone(panel, _seasonal_naive(rows, panel))
    observed, median = (own(rows[name].to_numpy()) for name in ("observed", "median"))
    rows = rows.assign(
        size=abs(observed), ours=abs(median - observed), theirs=abs(rival - observed)
    )
    if (rows := rows[~np.isnan(rival)]).empty:
        raise InputError(
            "The backtest's origins or units are not in the fit's data, so seasonal naive cannot "
            "be set beside it. Run it on the same data, or with baseline='snaive'."
        )
    errors = ["ours", "theirs"]
    by_horizon, by_unit, by_origin = (
        rows.groupby(one, sort=False, dropna=False, observed=True)[errors].mean()
        for one in ("horizon", keys, "origin")
    )
    gaps, by_horizon = by_origin["ours"] - by_origin["theirs"], by_horizon.sort_index()
    fits = backtest.scores[backtest.scores["model"] == label].drop_duplicates("origin")
    total = rows["observed"].sum()
    is_own = backtest.scale == "original" or panel.transform is None
    return TrackRecord(
        model=label,
        rival="seasonal naive" if season_of(panel) > 1 else "naive",
        horizons=by_horizon.index.to_numpy(),
        errors=by_horizon.to_numpy().T,
        overall=rows[errors].mean().to_numpy(),
        size=rows["size"].mean(),
        bias=rows["mean"].sum() / total - 1
        if is_own and content.is_amount(panel) and total
        else np.nan,
        won=(by_unit["ours"] < by_unit["theirs"]).mean(),
        origins_won=int((gaps < 0).sum()),
        p_value=equal_accuracy(gaps.to_numpy(), int(rows["horizon"].max())),
        level=backtest.level,
        coverage=rows["observed"].between(rows["lower"], rows["upper"]).mean(),
        n=len(rows),
        origins=[backtest.origin_names.get(one, str(one)) for one in by_origin.index],
        n_unconverged=int((~fits["converged"]).sum()),
        notes=notes,
    )


def _choose(labels: list[str], model: str) -> tuple[str, tuple[str, ...]]:
    """The model of that name, or else the first that is no baseline: never just the best."""
    own = [label for label in labels if label not in BASELINES]
    if not own:
        raise InputError(
            f"The backtest has only the baselines {listing(labels)}. Add the fit's model to models."
        )
    if model in own or len(own) == 1:
        return model if model in own else own[0], ()
    note = f"No model of the backtest is named as the fit's is, so this is its first, {own[0]}."
    return own[0], (note,)


def _seasonal_naive(rows: pd.DataFrame, panel: Panel) -> np.ndarray:
    """What it would have forecast for each row, or NaN where the panel cannot tell."""
    units = panel.locate_units(rows.set_index(list(panel.unit_names)).index)
    ahead, found = rows["horizon"].to_numpy() - 1, np.full(len(rows), np.nan)
    for origin, at in rows.groupby("origin", sort=False).indices.items():
        if (step := panel.step_of(origin)) not in panel.steps[1:]:
            continue
        past = panel.window(panel.steps[0], step)
        forecast = snaive(past, int(ahead.max()) + 1, None)
        values = np.full((len(panel.units) + 1, ahead.max() + 1), np.nan)
        values[panel.locate_units(past.units[forecast.subjects.units])] = (
            forecast.marginals.moments[0]
        )
        found[at] = values[units[at], ahead[at]]
    return found


# --------------------------------------------------------------------------------------------------
# The result of a backtest.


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
        from bgre_jax.reports.comparison import plot_calibration, plot_skill

        check_choice("kind", kind, ("skill", "calibration"))
        if kind == "skill":
            return plot_skill(self.scores, self.baseline, self.origin_names)
        return plot_calibration(self.forecasts, self.level)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the ranking and the plots as one self-contained HTML file."""
        from bgre_jax.reports.comparison import write_backtest_page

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
