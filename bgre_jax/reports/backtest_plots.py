"""Which model forecast best, and whether its uncertainty was honest."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bgre_jax.reports import canvas
from bgre_jax.reports.canvas import BLUE, GREY, INK

_N_BINS = 10


def _skill_by(scores: pd.DataFrame, baseline: str, column: str) -> pd.DataFrame:
    """One less the ratio of each model's mean CRPS to the baseline's, by origin or by horizon."""
    keys = [scores[column].astype(str), scores["model"]]
    losses = (scores["crps"] * scores["n"]).groupby(keys, sort=False)
    totals = losses.agg(lambda own: own.sum(skipna=False)).unstack()
    totals = totals.reindex(index=keys[0].unique(), columns=keys[1].unique())
    return 1 - totals.div(totals[baseline], axis=0)


def plot_skill(scores: pd.DataFrame, baseline: str, origin_names: Mapping[Any, str]) -> Figure:
    """The skill in a backtest's `scores`, by origin and by horizon."""
    scores = scores.assign(origin=[origin_names.get(one, one) for one in scores["origin"]])
    columns = ["origin", "horizon"][: 1 + (scores["horizon"].nunique() > 1)]
    figure, (panels,) = canvas.new_figure(1, len(columns), 3.4, sharey=True)
    labels = {"origin": "Last fitted period", "horizon": "Steps ahead"}
    for axes, column in zip(panels, columns, strict=True):
        legend = _draw_skill(axes, _skill_by(scores, baseline, column), baseline)
        axes.set_xlabel(labels[column])
    panels[0].set_ylabel("Skill")
    panels[0].yaxis.set_major_formatter(PercentFormatter(1))
    note = "By how much each model's CRPS is below the baseline's. Higher is better."
    return canvas.finish(figure, f"Forecast skill against {baseline}", note, legend)


def _draw_skill(axes: Axes, skill: pd.DataFrame, baseline: str) -> dict[str, Any]:
    places, legend = np.arange(len(skill)), {}
    for position, (model, values) in enumerate(skill.drop(columns=baseline).items()):
        style, apart = canvas.series_style(position), max(len(places) // 20, 1)
        (legend[str(model)],) = axes.plot(places, values, markevery=apart, **style)
    canvas.named_ticks(axes, list(skill.index))
    return legend | {baseline: axes.axhline(0, color=INK, lw=1)}


def plot_calibration(forecasts: pd.DataFrame, level: float) -> Figure:
    """Each model's histogram of where the outcomes fell in its `forecasts`."""
    by_model = list(forecasts.groupby("model", sort=False))
    figure, panels = canvas.small_multiples(len(by_model), sharey=True)
    edges = np.linspace(0, 1, _N_BINS + 1)
    for axes, (model, rows) in zip(panels, by_model, strict=True):
        shares = np.histogram(rows["pit"], edges)[0] / len(rows)
        error = 1.96 * np.sqrt((_N_BINS - 1) / len(rows)) / _N_BINS
        bars = axes.bar(edges[:-1] + 0.5 / _N_BINS, shares, 0.9 / _N_BINS, color=BLUE, alpha=0.75)
        band = axes.axhspan(1 / _N_BINS - error, 1 / _N_BINS + error, color=GREY, alpha=0.25, lw=0)
        line = axes.axhline(1 / _N_BINS, color=INK, lw=1, ls="--")
        covered = rows["observed"].between(rows["lower"], rows["upper"]).mean()
        canvas.heading(axes, str(model), f"{100 * level:g}% intervals held {covered:.1%}")
        axes.set(xlim=(0, 1), xticks=[0, 0.5, 1])
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    panels[0].set_ylim(bottom=0)
    canvas.label_sides(figure, "Quantile of the forecast", "Share of outcomes")
    note = (
        "Where the outcomes fell in their forecasts. Level bars are ideal. A U shape means that "
        "forecasts were too narrow, a hump too wide, and a slope biased. Errors that units share "
        "make chance variation wider than the band."
    )
    legend = {"Outcomes": bars, "Ideal": line, "95% range, if independent": band}
    return canvas.finish(figure, "Calibration of the forecasts", note, legend)
