"""The posterior predictive check: the data beside replicates of them.

In each posterior draw, a row's error is its outcome less the draw's location, over the draw's
scale. Its replicate is a fresh error of the model's shape, so the unit's real past is kept.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from bgre_jax.panel import Panel
from bgre_jax.reports import canvas
from bgre_jax.reports.canvas import BLUE, INK

_MOST_LAGS, _N_BINS = 6, 40


class Replicates(NamedTuple):
    """n fitted rows, in order of unit and period, under S draws.

    Attributes
    ----------
    units, steps, observed : (n,)
    outcomes : (n, S)
        Replicated outcomes.
    errors, fresh : (n, S)
        The standardised errors of the data, and of the replicates, less their mean.
    """

    units: np.ndarray
    steps: np.ndarray
    observed: np.ndarray
    outcomes: np.ndarray
    errors: np.ndarray
    fresh: np.ndarray


def plot_check(panel: Panel, rows: Replicates, n_fitted: int, *, has_remedies: bool) -> Figure:
    """Four features of the data, each with the range that the model allows.

    The remedies that it can name are options of the regression.
    """
    figure, ((outcome, tails), (periods, lags)) = canvas.new_figure(2, 2, 5.8)
    legend = _draw_outcomes(outcome, rows)
    outcome.set(xlabel=canvas.plain(panel.outcome, 48), ylabel="Density")
    canvas.heading(outcome, "Distribution of the outcome")
    _draw_tails(tails, rows)
    steps = _draw_periods(periods, rows)
    canvas.period_ticks(periods, steps, canvas.names(panel.periods(steps)))
    _draw_lags(lags, rows)
    for axes, title, remedy in (
        (tails, "Shape of the errors", "another choice of errors="),
        (periods, "Mean error by period", "period_effects='ar1'"),
        (lags, "Autocorrelation of the errors", "more lags, or history=True"),
    ):
        canvas.heading(axes, title, f"If off: {remedy}" * has_remedies)
    note = (
        "Where the line leaves the band, the data have a feature that the model lacks. Errors are "
        "divided by their scale."
    )
    if (n_units := len(np.unique(rows.units))) < n_fitted:
        note += f" Based on {n_units:,} of {n_fitted:,} units."
    return canvas.finish(figure, "Does the model reproduce the data?", note, legend)


def _compare(axes: Axes, x: np.ndarray, data: np.ndarray, replicates: np.ndarray) -> dict[str, Any]:
    """Draw the data's line over the band of the replicates, which are along the last axis."""
    lower, upper = np.quantile(replicates, [0.025, 0.975], axis=-1)
    edges = x if len(x) > 1 else x + np.array([-0.5, 0.5])
    band = axes.fill_between(edges, lower, upper, color=BLUE, alpha=0.3, lw=0)
    (line,) = axes.plot(x, data, color=INK, lw=1.3, marker="o" if len(x) <= 30 else "", ms=3.5)
    return {"The data": line, "95% of the model's replicates": band}


def _draw_outcomes(axes: Axes, rows: Replicates) -> dict[str, Any]:
    n_bins = int(np.clip(np.sqrt(len(rows.observed)) / 1.2, 8, _N_BINS))
    low, high = np.quantile(rows.outcomes, [0.002, 0.998])
    edges = np.linspace(low, high, n_bins + 1)
    counts = [np.histogram(values, edges)[0] for values in (rows.observed, *rows.outcomes.T)]
    density = np.transpose(counts) / (len(rows.observed) * (edges[1] - edges[0]))
    legend = _compare(axes, (edges[1:] + edges[:-1]) / 2, density[:, 0], density[:, 1:])
    axes.set_ylim(bottom=0)
    return legend


def _draw_tails(axes: Axes, rows: Replicates) -> None:
    reach = -special.ndtri(np.clip(2 / len(rows.errors), 0.001, 0.2))
    levels = special.ndtr(np.linspace(-reach, reach, 41))
    data, replicates = (np.quantile(e, levels, axis=0) for e in (rows.errors, rows.fresh))
    _compare(axes, np.median(replicates, 1), np.median(data, 1), replicates)
    axes.set(xlabel="Quantile in the model", ylabel="Quantile in the data")


def _draw_periods(axes: Axes, rows: Replicates) -> np.ndarray:
    steps, period, sizes = np.unique(rows.steps, return_inverse=True, return_counts=True)
    data, replicates = (
        np.transpose([np.bincount(period, draw) / sizes for draw in errors.T])
        for errors in (rows.errors, rows.fresh)
    )
    _compare(axes, steps, data.mean(1), replicates)
    axes.set_ylabel("Mean error")
    return steps


def _draw_lags(axes: Axes, rows: Replicates) -> None:
    # One number for each row, in which a unit's periods are apart by their lag.
    keys = rows.units * (np.ptp(rows.steps) + _MOST_LAGS + 1) + rows.steps
    found = {}
    for lag in range(1, _MOST_LAGS + 1):
        _, earlier, later = np.intersect1d(keys + lag, keys, return_indices=True)
        if len(earlier) >= 10:
            found[lag] = [_correlation(e[earlier], e[later]) for e in (rows.errors, rows.fresh)]
    if not found:
        axes.text(0.5, 0.5, "Too few periods", ha="center", size=9, transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    data, replicates = np.swapaxes(list(found.values()), 0, 1)
    _compare(axes, np.array(list(found)), data.mean(1), replicates)
    axes.set(xticks=list(found), xlabel="Lag", ylabel="Correlation")


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    first, second = first - first.mean(0), second - second.mean(0)
    return (first * second).sum(0) / np.sqrt((first**2).sum(0) * (second**2).sum(0))
