"""Predictive distributions of outcomes that have atoms, as bars of probability."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bgre_jax.reports import canvas
from bgre_jax.reports.canvas import GREY
from bgre_jax.reports.forecast_plots import Setting

_MOST_STEPS = 3


class Bars(NamedTuple):
    """One panel's B bars, each for one value or for a range of values.

    Attributes
    ----------
    centres, widths : (B,)
    chances : (H, B)
    last
        The last observed value, or NaN.
    """

    title: str
    centres: np.ndarray
    widths: np.ndarray
    chances: np.ndarray
    last: float


def plot_bars(setting: Setting, panels: list[Bars], note: str, *, are_whole: bool) -> Figure:
    """A few steps' bars side by side."""
    figure, every = canvas.small_multiples(len(panels))
    shown = canvas.evenly(len(setting.steps), _MOST_STEPS)
    periods = setting.step_names(shown)
    legend: dict[str, Any] = {}
    for axes, (title, centres, widths, chances, last) in zip(every, panels, strict=True):
        for at, period in enumerate(periods):
            width, colour = 0.85 * widths / len(shown), canvas.colour(at)
            places = centres + width * (at - (len(shown) - 1) / 2)
            legend[period] = axes.bar(places, chances[shown[at]], width, color=colour, lw=0)
        if not np.isnan(last):
            legend["Last observed"] = axes.axvline(last, color=GREY, lw=1, ls=":")
        if are_whole:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        canvas.heading(axes, title)
    canvas.label_sides(figure, setting.outcome, "Probability")
    return canvas.finish(figure, f"Predictive distribution of {setting.outcome}", note, legend)
