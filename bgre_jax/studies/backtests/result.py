"""The result of a backtest: skill scores, a test of equal accuracy, plots and reports."""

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
from bgre_jax.forecasting.levels import UNIT
from bgre_jax.forecasting.scores import CELLS, Values, score_cells
from bgre_jax.panel import Panel
from bgre_jax.panel.formula.parsing import parse_formula
from bgre_jax.panel.messages import count, listing, printable, quoted
from bgre_jax.reports import content, wording
from bgre_jax.reports.fit_page import TrackRecord
from bgre_jax.studies.backtests.baselines import BASELINES, snaive

if TYPE_CHECKING:
    from matplotlib.figure import Figure


EVALUATED = [{"cdf": "pit"}.get(name, name) for name in CELLS]
"""The columns of `Forecast.evaluate` that a backtest keeps."""
ROW_COLUMNS = tuple({"point": "mean"}.get(name, name) for name in EVALUATED)
"""Their names in `Backtest.forecasts`."""

_LOSSES: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "crps": lambda rows: rows["crps"],
    "rmsfe": lambda rows: (rows["mean"] - rows["observed"]) ** 2,
    "lps": lambda rows: -rows["logpdf"],
    "mae": lambda rows: (rows["median"] - rows["observed"]).abs(),
    "mase": lambda rows: (rows["median"] - rows["observed"]).abs() / rows["mase_scale"],
}


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Several models' out-of-sample forecasts and their scores, as `backtest` returns them.

    Attributes
    ----------
    forecasts
        A row for each model, origin, unit and period: ``model origin``, the unit and time columns,
        and ``horizon observed mean lower upper logpdf crps pit median mase_scale``. Every model has
        the same rows. ``pit`` is the probability integral transform, the forecast's distribution
        function at the outcome. It is randomised where the outcome has a point mass.
    scores
        A row for each ``model origin horizon`` and label in `by`, with the columns of
        `Forecast.score`, the mean number of groups ``avg_k``, and whether the fit ``converged``.
    baseline
        The label of the model that skill is measured against.
    formula, level, by, scale
        The arguments of `backtest`. The columns in `by` appear in `forecasts` and `scores`.
    notes, warnings
        What was assumed or left out, and what is wrong with each fit that did not converge.
    origin_names
        The text by which plots label each origin.
    totals
        If `backtest` was given `totals`, rows like `forecasts` for those, with their ``level`` and
        their number of ``units``. A level such as ``"total, whole horizon"`` sums over the steps.

    Examples
    --------
    >>> result = bg.backtest(formula, data, **keys, models=["ols"], origins=[1953])
    >>> result.scores[["model", "origin", "horizon", "n"]]
       model  origin  horizon   n
    0    ols    1953        1  11
    1  naive    1953        1  11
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
    totals: pd.DataFrame | None = None

    def summary(self, metric: str = "crps", by: Columns = None) -> pd.DataFrame:
        """Rank the models by their skill against the baseline, the best first.

        Parameters
        ----------
        metric
            For ``"crps"``, ``"rmsfe"``, ``"mae"`` and ``"mase"``, skill is one minus the ratio to
            the baseline's score. For ``"lps"`` it is the gain in mean log density.
        by
            ``"horizon"``, or columns of the backtest's `by`. Each value is ranked separately.
            ``"level"``, alone or with ``"horizon"``, ranks each level of `totals` and the units.

        Returns
        -------
        DataFrame
            By model: ``skill``, the ``p_value`` of a Diebold-Mariano test that it is zero, the
            scores over all rows, ``avg_k``, and the share of fits that ``converged``.

        Examples
        --------
        >>> result = bg.backtest(formula, data, **keys, models=["drift"], origins=3)
        >>> result.summary("mae")["skill"].round(2).to_dict()
        {'drift': 0.11, 'naive': 0.0}
        """
        check_choice("metric", metric, _LOSSES)
        if not (names := column_names(by)):
            return self._ranked(self.forecasts, metric)
        forecasts, choices = self.forecasts, ("horizon", *self.by)
        if "level" in names and "level" not in self.by:
            if self.totals is None:
                raise InputError(
                    "This backtest scored only units. Run it with totals=[...] (--totals)."
                )
            forecasts = pd.concat([self.totals, forecasts.assign(level=UNIT)], ignore_index=True)
            forecasts["level"] = pd.Categorical(forecasts["level"], forecasts["level"].unique())
            choices = "horizon", "level"
        for name in names:
            check_choice("by", name, choices)
        groups = forecasts.groupby(names, dropna=False, observed=True)
        parts = [
            self._ranked(rows, metric).reset_index().assign(**dict(zip(names, key, strict=True)))
            for key, rows in groups
        ]
        return pd.concat(parts).set_index([*names, "model"])

    def plot(self, kind: str = "skill") -> "Figure":
        """Plot the models' skill, or the calibration of their forecasts.

        Parameters
        ----------
        kind
            ``"skill"`` or ``"calibration"``.

        Returns
        -------
        matplotlib.figure.Figure
            Skill by origin and by horizon, or each model's histogram of ``pit``.

        Examples
        --------
        >>> figure = bg.backtest(formula, data, **keys, models=["ols"], origins=3).plot()
        >>> figure.savefig("skill.png")
        """
        from bgre_jax.reports.comparison import plot_calibration, plot_skill

        check_choice("kind", kind, ("skill", "calibration"))
        if kind == "skill":
            return plot_skill(self.scores, self.baseline, self.origin_names)
        return plot_calibration(self.forecasts, self.level)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the ranking and the plots as one self-contained HTML file.

        Parameters
        ----------
        path
            The file, whose name ends in ``.html``.

        Examples
        --------
        >>> bg.backtest(formula, data, **keys, models=["ols"], origins=3).report("backtest.html")
        """
        from bgre_jax.reports.comparison import write_backtest_page

        write_backtest_page(path, self.summary(), **vars(self))

    def track_record(self, panel: Panel, model: str) -> TrackRecord:
        """Compare a fit's `model` with seasonal naive, for the fit's report. Provisional.

        Absolute errors of the medians are compared, on the outcome's original scale. If seasonal
        naive was not among the backtest's models, it is computed from the fit's `panel`.
        """
        outcome, keys = parse_formula(self.formula).outcome.name, [*panel.unit_names]
        if outcome != panel.outcome or not {*keys, *panel.time_names} <= set(self.forecasts):
            raise InputError(
                f"The backtest of {quoted(outcome)} is not of the fit's {quoted(panel.outcome)} by "
                f"{listing([*keys, *panel.time_names])}. Run it with the fit's formula, unit and "
                "time."
            )
        by_model = dict(iter(self.forecasts.groupby("model", sort=False)))
        label, notes = _choose_model(list(by_model), model)
        rows = by_model[label]
        original = np.asarray if self.scale == "original" else lambda y: content.undone(panel, y)
        if "snaive" in by_model:
            rival = original(by_model["snaive"]["median"].to_numpy())
        else:
            rival = content.undone(panel, _seasonal_naive(rows, panel))
        y, median = (original(rows[name].to_numpy()) for name in ("observed", "median"))
        rows = rows.assign(size=abs(y), ours=abs(median - y), theirs=abs(rival - y))
        if (rows := rows[~np.isnan(rival)]).empty:
            raise InputError(
                "The backtest's origins or units are not in the fit's data, so seasonal naive "
                "cannot be set beside it. Run it on the same data, or with baseline='snaive'."
            )
        errors = ["ours", "theirs"]
        by_horizon, by_unit, by_origin = (
            rows.groupby(one, sort=False, dropna=False, observed=True)[errors].mean()
            for one in ("horizon", keys, "origin")
        )
        gaps, by_horizon = by_origin["ours"] - by_origin["theirs"], by_horizon.sort_index()
        fits = self.scores[self.scores["model"] == label].drop_duplicates("origin")
        total = rows["observed"].sum()
        is_original = self.scale == "original" or panel.transform is None
        has_bias = is_original and content.is_amount(panel) and total
        scored = {"outcomes": rows}
        if (sums := self.totals) is not None:
            is_over_units = ~sums["level"].str.startswith(f"{UNIT},")
            scored["totals"] = sums[(sums["model"] == label) & is_over_units]
        return TrackRecord(
            model=label,
            rival="seasonal naive" if season_of(panel) > 1 else "naive",
            horizons=by_horizon.index.to_numpy(),
            errors=by_horizon.to_numpy().T,
            overall=rows[errors].mean().to_numpy(),
            size=rows["size"].mean(),
            bias=rows["mean"].sum() / total - 1 if has_bias else np.nan,
            won=(by_unit["ours"] < by_unit["theirs"]).mean(),
            origins_won=int((gaps < 0).sum()),
            p_value=equal_accuracy(gaps.to_numpy(), int(rows["horizon"].max())),
            level=self.level,
            held={
                name: one["observed"].between(one["lower"], one["upper"]).to_numpy()
                for name, one in scored.items()
                if len(one)
            },
            n=len(rows),
            origins=[self.origin_names.get(one, str(one)) for one in by_origin.index],
            n_unconverged=int((~fits["converged"]).sum()),
            notes=notes,
        )

    def _ranked(self, forecasts: pd.DataFrame, metric: str) -> pd.DataFrame:
        """The table of `summary`, over these rows of the forecasts."""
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
        """The title, followed by a line for each note and warning."""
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
        title, *notes = self._description()
        table = self.summary().to_html(float_format="{:.4g}".format, border=0)
        return wording.for_notebook(table, [title], notes)


def score_rows(rows: pd.DataFrame) -> dict[str, Values]:
    """The scores of some rows of `Backtest.forecasts`."""
    return score_cells(rows.reindex(columns=ROW_COLUMNS).to_numpy(float).T)


def _loss_by_origin(rows: pd.DataFrame, metric: str) -> np.ndarray:
    return _LOSSES[metric](rows).groupby(rows["origin"], sort=False).mean().to_numpy()


def equal_accuracy(differences: np.ndarray, horizon: int) -> float:
    r"""The two-sided p-value of a test of equal forecast accuracy (Diebold and Mariano, 1995).

    `differences` has the mean difference in loss over units, for each of :math:`n` origins in
    order. A common shock moves all units' losses together, so only origins count as observations.
    Forecasts :math:`h` steps ahead overlap, so the long-run variance is the mean square of the
    :math:`B = \lfloor (n - 1) / (2h - 1) \rfloor` lowest-frequency cosine transforms, and the
    statistic is referred to Student's :math:`t_B` (Lazarus, Lewis, Stock and Watson, 2018). One
    step ahead, that is the paired t-test. With too few origins or no difference, the result is NaN.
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


def _choose_model(labels: list[str], model: str) -> tuple[str, tuple[str, ...]]:
    """The named model, or else the first fitted one. Picking the best would overstate skill."""
    fitted = [label for label in labels if label not in BASELINES]
    if not fitted:
        raise InputError(
            f"The backtest has only the baselines {listing(labels)}. Add the fit's model to models."
        )
    if model in fitted or len(fitted) == 1:
        return model if model in fitted else fitted[0], ()
    note = f"No model of the backtest is named as the fit's is, so this is its first, {fitted[0]}."
    return fitted[0], (note,)


def _seasonal_naive(rows: pd.DataFrame, panel: Panel) -> np.ndarray:
    """The seasonal naive forecast of each row, or NaN if the panel lacks its origin or unit."""
    units = panel.locate_units(rows.set_index(list(panel.unit_names)).index)
    ahead, found = rows["horizon"].to_numpy() - 1, np.full(len(rows), np.nan)
    for origin, at in rows.groupby("origin", sort=False).indices.items():
        if (step := panel.step_of(origin)) not in panel.steps[1:]:
            continue
        past = panel.window(panel.steps[0], step)
        forecast = snaive(past, int(ahead.max()) + 1, None)
        # The spare last row takes the units that the panel lacks, whose index is -1.
        values = np.full((len(panel.units) + 1, ahead.max() + 1), np.nan)
        forecast_units = panel.locate_units(past.units[forecast.subjects.units])
        values[forecast_units] = forecast.marginals.moments[0]
        found[at] = values[units[at], ahead[at]]
    return found
