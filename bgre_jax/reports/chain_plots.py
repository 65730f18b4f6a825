"""Traces, running means and autocorrelations of the chains."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bgre_jax.reports import canvas
from bgre_jax.reports.canvas import GREY

_MOST_CHAINS, _MOST_POINTS, _MOST_LAGS = 16, 1000, 50


def plot_chains(
    chosen: Mapping[str, np.ndarray], summary: pd.DataFrame, missed: Collection[str]
) -> Figure:
    """A row for each quantity's draws, with its ``r_hat`` and ``ess_bulk`` in `summary`."""
    figure, grid = canvas.new_figure(len(chosen), 3, 0.7 + 1.45 * len(chosen), sharex="col")
    n_chains, n_draws = next(iter(chosen.values())).shape
    points, legend = canvas.evenly(n_draws, _MOST_POINTS), {}
    for (name, draws), (trace, running, lagged) in zip(chosen.items(), grid, strict=True):
        for position, chain in enumerate(draws[:_MOST_CHAINS]):
            style = canvas.series_style(position, marked=False) | {"lw": 1.2}
            means = np.cumsum(chain) / np.arange(1, n_draws + 1)
            trace.plot(points + 1, chain[points], color=style["color"], lw=0.5, alpha=0.7)
            (legend[f"Chain {position + 1}"],) = running.plot(points + 1, means[points], **style)
            lagged.plot(autocorrelation(chain, min(_MOST_LAGS, n_draws // 2)), **style)
        lagged.axhline(0, color=GREY, lw=0.6)
        lagged.set(ylim=(-0.35, 1.05), yticks=[0, 0.5, 1])
        if draws.dtype.kind == "i":
            canvas.whole_ticks(trace.yaxis)
        canvas.heading(trace, name)
        measures = f"R-hat {summary['r_hat'][name]:.3f}, ESS {summary['ess_bulk'][name]:,.0f}"
        canvas.heading(running, measures if n_draws >= 4 else "Too few draws")
        if name in missed:
            lagged.set_title("Falls short", loc="left", size=9.5, weight="bold", c=canvas.ORANGE)
    labels = "Trace, by draw", "Running mean, by draw", "Autocorrelation, by lag"
    for axes, label in zip(grid[-1], labels, strict=True):
        axes.set_xlabel(label)
        canvas.whole_ticks(axes.xaxis, 4)
    note = "When all is well, traces overlap, running means meet, and autocorrelations fall to 0."
    if n_chains > _MOST_CHAINS:
        note += f" The first {_MOST_CHAINS} of {n_chains:,} chains are drawn."
    return canvas.finish(figure, "Convergence of the chains", note, legend)


def autocorrelation(chain: np.ndarray, most: int) -> np.ndarray:
    """At lags 0 to `most`. A chain that never moves counts as perfectly correlated."""
    if not np.ptp(chain):
        return np.ones(most + 1)
    centred = chain - chain.mean()
    products = np.array([centred[lag:] @ centred[: len(chain) - lag] for lag in range(most + 1)])
    return products / products[0]
