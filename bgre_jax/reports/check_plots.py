"""The figure of the posterior predictive check."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bgre_jax.panel import Panel
from bgre_jax.reports import canvas
from bgre_jax.reports.canvas import BLUE, INK
from bgre_jax.reports.content.checks import LEGEND, Check


def plot_check(panel: Panel, checks: Sequence[Check], note: str) -> Figure:
    """Four features of the data, each with the range that the model allows."""
    figure, grid = canvas.new_figure(2, 2, 5.8)
    legend: dict[str, Any] = {}
    for axes, check in zip(grid.flat, checks, strict=True):
        canvas.heading(axes, check.title, check.remedy)
        if not len(check.x):
            axes.text(0.5, 0.5, "Too few periods", ha="center", size=9, transform=axes.transAxes)
            axes.set(xticks=[], yticks=[])
            continue
        legend = _draw(axes, check)
        axes.set(xlabel=canvas.plain(check.x_label, 48), ylabel=check.y_label)
        if not check.x_label:
            canvas.period_ticks(axes, panel, check.x)
        elif check.x.dtype.kind == "i":
            axes.set_xticks(check.x)
    grid[0, 0].set_ylim(bottom=0)
    return canvas.finish(figure, "Does the model reproduce the data?", note, legend)


def _draw(axes: Axes, check: Check) -> dict[str, Any]:
    """Draw the data's line over the band of the replicates."""
    x = check.x
    edges = x if len(x) > 1 else x + np.array([-0.5, 0.5])
    band = axes.fill_between(edges, check.lower, check.upper, color=BLUE, alpha=0.3, lw=0)
    (line,) = axes.plot(x, check.data, color=INK, lw=1.3, marker="o" * (len(x) <= 30), ms=3.5)
    return dict(zip(LEGEND, (line, band), strict=True))
