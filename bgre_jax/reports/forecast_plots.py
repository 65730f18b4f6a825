"""The figures of a forecast: fan charts, predictive densities and probability bar charts.

A panel shows one unit or total, or a `Crowd` of units. Outcomes with point masses get bar charts.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bgre_jax.panel import Panel
from bgre_jax.reports import canvas, wording
from bgre_jax.reports.canvas import BLUE, GREY, INK
from bgre_jax.reports.content import column_quantiles, fan_levels, recent_periods

GRID = 256
"""The number of points at which a density is drawn."""
_MOST_STEPS = 3


class Setting(NamedTuple):
    """What a figure's panels share: the outcome's name, the data, the H steps and the level."""

    outcome: str
    panel: Panel
    steps: np.ndarray
    level: float

    def step_names(self, shown: np.ndarray) -> list[str]:
        """The names of some of the H steps. A bare number is preceded by the time column's name."""
        names = wording.period_names(self.panel, self.steps[shown])
        return [f"{self.panel.time_names[0]} {one}" if one.isdecimal() else one for one in names]


class Crowd(NamedTuple):
    """A set of n units, forecast as the distribution of one of them picked at random.

    `past` is their (n, T) outcomes, and `draws` is (S, H) draws from that distribution.
    """

    title: str
    past: np.ndarray
    draws: np.ndarray


def plot_fans(setting: Setting, fans: list[tuple], note: str, *, shared: bool = False) -> Figure:
    """Draw a fan chart for each (title, past, quantiles ahead, delay), on one scale if `shared`.

    A row's forecasts are `delay` steps earlier than the setting's.
    """
    figure, panels = canvas.small_multiples(len(fans), sharey=shared)
    for axes, (title, past, ahead, delay) in zip(panels, fans, strict=True):
        legend = _draw_fan(axes, setting, past, ahead, delay)
        canvas.heading(axes, title)
    canvas.label_sides(figure, y=setting.outcome)
    return canvas.finish(figure, f"Forecast of {setting.outcome}", note, legend)


def plot_crowd_fans(setting: Setting, crowds: list[Crowd], note: str) -> Figure:
    """Draw a fan chart of each crowd's cross-sectional distribution, past and forecast."""
    levels = fan_levels(setting.level)[1]
    fans = [(one[0], *(column_quantiles(x, levels) for x in one[1:]), 0) for one in crowds]
    note = (
        "Grey: how the units were spread around their median. Blue: the forecast for one of them "
        f"picked at random.{note}"
    )
    return plot_fans(setting, fans, note, shared=True)


def _draw_fan(
    axes: Axes, setting: Setting, past: np.ndarray, ahead: np.ndarray, delay: int
) -> dict[str, Any]:
    """Draw quantiles by period, of shapes (P, T) or (T,) and (P, H). The median is the middle."""
    panel, future = setting.panel, setting.steps - delay
    steps, middle = panel.steps[-past.shape[-1] :], len(ahead) // 2
    steps = np.minimum(steps, future[0] - 1) if len(steps) == 1 else steps
    recent = np.flatnonzero(steps < future[0])[recent_periods(panel, len(future))]
    steps, past = steps[recent], np.broadcast_to(past[..., recent], (len(ahead), len(recent)))
    onward, fan = np.append(steps[-1], future), np.column_stack([past[:, -1], ahead])
    if np.isnan(past[middle, -1]):  # Without a last value, the fan cannot start from it.
        onward, fan[:, 0] = np.append(future[0] - 0.5, future), ahead[:, 0]
    marker = "o" if len(steps) <= 30 else ""
    legend: dict[str, Any] = {
        "Observed": axes.plot(steps, past[middle], color=INK, lw=1.3, marker=marker, ms=2.5)[0],
        "Median": axes.plot(onward, fan[middle], "--o", color=INK, lw=1, ms=3, markevery=[-1])[0],
    }
    for at, level in enumerate(fan_levels(setting.level)[0]):
        axes.fill_between(steps, past[at], past[-1 - at], color=GREY, alpha=0.14, lw=0)
        shade = 1 - (0.22 + 0.2 * at) * (1 - np.array(to_rgb(BLUE)))
        band = axes.fill_between(onward, fan[at], fan[-1 - at], color=tuple(shade), lw=0)
        legend[f"{100 * level:g}%"] = band
    canvas.period_ticks(axes, panel, np.append(steps, future))
    return legend


def plot_densities(setting: Setting, curves: list[tuple], note: str) -> Figure:
    """Draw a panel for each (title, last value, grid, densities on the grid by step)."""
    figure, panels = canvas.small_multiples(len(curves))
    for axes, (title, value, grid, density) in zip(panels, curves, strict=True):
        legend = _draw_densities(axes, setting, grid, density)
        legend["Last observed"] = axes.axvline(value, color=GREY, lw=1, ls=":")
        canvas.heading(axes, title)
    canvas.label_sides(figure, setting.outcome, "Density")
    return canvas.finish(figure, f"Predictive density of {setting.outcome}", note, legend)


def plot_crowd_densities(setting: Setting, crowds: list[Crowd], note: str) -> Figure:
    """Draw each crowd's predictive density, over a histogram of its last observed values."""
    figure, panels = canvas.small_multiples(len(crowds))
    ends = [np.quantile(crowd.draws, [0.005, 0.995], axis=0) for crowd in crowds]
    low, high = np.min(ends), np.max(ends)
    edges = np.linspace(low - 0.05 * (high - low), high + 0.05 * (high - low), GRID + 1)
    for axes, crowd in zip(panels, crowds, strict=True):
        last = crowd.past[:, -1][~np.isnan(crowd.past[:, -1])]
        bins = edges[:: 4 if len(last) > 300 else 8]
        shares = np.histogram(last, bins)[0] / max(len(last), 1) / np.diff(bins)
        before = axes.stairs(shares, bins, fill=True, color=GREY, alpha=0.25)
        density = np.array([smoothed_density(step, edges) for step in crowd.draws.T])
        legend = _draw_densities(axes, setting, (edges[1:] + edges[:-1]) / 2, density)
        canvas.heading(axes, crowd.title)
    canvas.label_sides(figure, setting.outcome, "Density")
    note = f"The forecast for a unit picked at random, over a histogram of the last values.{note}"
    title = f"Predictive density of {setting.outcome}"
    return canvas.finish(figure, title, note, legend | {"Last observed": before})


def _draw_densities(
    axes: Axes, setting: Setting, grid: np.ndarray, density: np.ndarray
) -> dict[str, Any]:
    shown = canvas.evenly(len(setting.steps), _MOST_STEPS)
    legend = {
        period: axes.plot(grid, density[shown[at]], **canvas.series_style(at, marked=False))[0]
        for at, period in enumerate(setting.step_names(shown))
    }
    axes.set_ylim(bottom=0)
    return legend


def smoothed_density(draws: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A kernel estimate of the density between equally spaced edges, at Silverman's bandwidth."""
    from scipy.ndimage import gaussian_filter1d

    width = edges[1] - edges[0]
    spread = min(draws.std(), np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.34)
    density = np.histogram(draws, edges)[0] / (len(draws) * width)
    return gaussian_filter1d(density, max(0.9 * spread * len(draws) ** -0.2 / width, 0.5))


class Bars(NamedTuple):
    """One panel's B bars, each for one value or for a range of values.

    `centres` and `widths` are (B,), and the probabilities `chances` are (H, B). `last` is the last
    observed value, or NaN.
    """

    title: str
    centres: np.ndarray
    widths: np.ndarray
    chances: np.ndarray
    last: float


def plot_bars(setting: Setting, panels: list[Bars], note: str, *, are_whole: bool) -> Figure:
    """Draw the probabilities of a few steps side by side. `are_whole` gives integer ticks."""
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
