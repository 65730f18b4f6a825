"""Traces, running means and autocorrelations of the chains."""

import numpy as np
from matplotlib.figure import Figure

from bgre_jax.estimation.convergence import shortfalls
from bgre_jax.estimation.diagnostics import ess_bulk, r_hat
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.estimation.parameters import Parameters
from bgre_jax.reports import canvas
from bgre_jax.reports.canvas import GREY

_MOST_QUANTITIES, _MOST_CHAINS, _MOST_POINTS, _MOST_LAGS = 5, 16, 1000, 50


def plot_chains(estimate: Estimate) -> Figure:
    """A row of diagnostics for each main quantity, any that fall short first."""
    parameters = estimate.parameters
    missed = [one.name for one in shortfalls(parameters)]
    chosen = _main_quantities(parameters, missed)
    figure, grid = canvas.new_figure(len(chosen), 3, 0.7 + 1.45 * len(chosen), sharex="col")
    n_chains, n_draws = parameters.draws["sigma"].shape
    points, legend = canvas.evenly(n_draws, _MOST_POINTS), {}
    for name, (trace, running, lagged) in zip(chosen, grid, strict=True):
        draws = parameters.draws[name]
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
        measures = f"R-hat {r_hat(draws):.3f}, ESS {ess_bulk(draws):,.0f}"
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


def _main_quantities(parameters: Parameters, missed: list[str]) -> list[str]:
    counts = ["n_groups"] if np.ptp(parameters.draws["n_groups"]) else []
    usual = [*parameters.coefficients[:1], "sigma", *counts, *parameters.coefficients[1:]]
    return list(dict.fromkeys([*missed, *usual]))[:_MOST_QUANTITIES]


def autocorrelation(chain: np.ndarray, most: int) -> np.ndarray:
    """At lags 0 to `most`. A chain that never moves counts as perfectly correlated."""
    if not np.ptp(chain):
        return np.ones(most + 1)
    centred = chain - chain.mean()
    products = np.array([centred[lag:] @ centred[: len(chain) - lag] for lag in range(most + 1)])
    return products / products[0]
