"""Fan charts and predictive densities."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from bgre_jax._support.checks import check_choice
from bgre_jax.errors import InputError
from bgre_jax.forecasting import checks
from bgre_jax.forecasting.forecast import Columns, Forecast
from bgre_jax.panel.messages import count
from bgre_jax.reports import canvas
from bgre_jax.reports.canvas import BLUE, GREY, INK, MOST_PANELS

_MOST_CHOSEN = 36
"""Panels for units that were asked for by name."""
_DEFAULT_PANELS, _MOST_POOLED, _POOLED_VALUES, _MOST_CURVES, _GRID = 9, 2400, 600_000, 3, 256


class Crowd(NamedTuple):
    """Some units, as the distribution of one picked from them at random.

    Attributes
    ----------
    past : (n, T)
    draws : (S, H)
    """

    title: str
    past: np.ndarray
    draws: np.ndarray


def plot_forecast(
    forecast: Forecast, kind: str = "fan", units: Any = None, by: Columns = None
) -> Figure:
    """Draw a forecast.

    Parameters
    ----------
    forecast
    kind
        ``"fan"`` for the history and the intervals ahead, or ``"density"``.
    units
        The units or totals to draw, each in a panel. By default fans are of a few, evenly spaced,
        and the density is that of a unit picked at random.
    by
        Columns that are fixed within a unit. Each value gets a panel, which describes a unit
        picked at random from those that have it. For sums, plot ``forecast.aggregate(by)``.
    """
    check_forecast(forecast)
    check_choice("kind", kind, ("fan", "density"))
    chosen = forecast if units is None else forecast.select(units)
    columns, n_rows = checks.column_names(by), n_rows_of(chosen)
    is_one_by_one = kind == "fan" or units is not None or forecast.subjects.summed or n_rows == 1
    if columns or not is_one_by_one:
        return (_crowd_fans if kind == "fan" else _crowd_densities)(*_crowds(chosen, columns))
    most = _MOST_CHOSEN if units is not None else MOST_PANELS
    rows = canvas.evenly(n_rows, most if n_rows <= most or units is not None else _DEFAULT_PANELS)
    note = f" Shown are {len(rows)} of {n_rows:,}: choose with units=." * (len(rows) < n_rows)
    return (_fans if kind == "fan" else _densities)(chosen.take(rows), note)


def check_forecast(forecast: object) -> None:
    """Refuse anything but a forecast."""
    if not isinstance(forecast, Forecast):
        raise InputError(
            f"forecast must come from a fit's forecast(), not be a {type(forecast).__name__}."
        )


def n_rows_of(forecast: Forecast) -> int:
    """The number of units or totals."""
    return len(forecast.subjects.sizes)


def _titles(forecast: Forecast) -> list[str]:
    return canvas.titles(forecast.labels()) or ["Total"]


def _past(forecast: Forecast) -> np.ndarray:
    return forecast.history()["observed"].to_numpy().reshape(n_rows_of(forecast), -1)


def _quantiles(forecast: Forecast, probabilities: list[float]) -> np.ndarray:
    """By probability, row and step."""
    columns = forecast.quantiles(probabilities).iloc[:, -len(probabilities) :]
    return columns.to_numpy().T.reshape(len(probabilities), n_rows_of(forecast), -1)


def _levels(forecast: Forecast) -> tuple[list[float], list[float]]:
    """A fan's falling levels, and the rising probabilities of their ends and of the median."""
    levels = [forecast.level, *(level for level in (0.8, 0.5) if level < forecast.level - 1e-6)]
    tails = [(1 - level) / 2 for level in levels]
    return levels, [*tails, 0.5, *(1 - tail for tail in reversed(tails))]


def _fans(forecast: Forecast, note: str) -> Figure:
    titles, probabilities = _titles(forecast), _levels(forecast)[1]
    figure, panels = canvas.small_multiples(len(titles))
    ahead, past = _quantiles(forecast, probabilities), _past(forecast)
    for row, axes in enumerate(panels):
        legend = _draw_fan(axes, forecast, np.tile(past[row], (len(ahead), 1)), ahead[:, row])
        canvas.heading(axes, titles[row])
    canvas.label_sides(figure, y=forecast.outcome)
    note = f"The bands are central intervals. Each panel has its own scale.{note}"
    return canvas.finish(figure, f"Forecast of {forecast.outcome}", note, legend)


def _crowd_fans(forecast: Forecast, crowds: list[Crowd], note: str) -> Figure:
    figure, panels = canvas.small_multiples(len(crowds), sharey=True)
    probabilities = _levels(forecast)[1]
    for axes, crowd in zip(panels, crowds, strict=True):
        past = canvas.column_quantiles(crowd.past, probabilities)
        legend = _draw_fan(axes, forecast, past, np.quantile(crowd.draws, probabilities, axis=0))
        canvas.heading(axes, crowd.title)
    canvas.label_sides(figure, y=forecast.outcome)
    note = (
        "Grey: how the units were spread around their median. Blue: the forecast for one of them "
        f"picked at random.{note}"
    )
    return canvas.finish(figure, f"Forecast of {forecast.outcome}", note, legend)


def _draw_fan(
    axes: Axes, forecast: Forecast, past: np.ndarray, ahead: np.ndarray
) -> dict[str, Any]:
    """Draw quantiles by period, of shapes (P, T) and (P, H), with the median in the middle."""
    panel, future = forecast.subjects.panel, forecast.subjects.steps
    recent = slice(-max(24, 3 * len(future), min(2 * panel.season_length, 120)), None)
    steps, past, middle = panel.steps[recent], past[:, recent], len(past) // 2
    onward, fan = np.append(steps[-1], future), np.column_stack([past[:, -1], ahead])
    marker = "o" if len(steps) <= 30 else ""
    legend: dict[str, Any] = {
        "Observed": axes.plot(steps, past[middle], color=INK, lw=1.3, marker=marker, ms=2.5)[0],
        "Median": axes.plot(onward, fan[middle], "--o", color=INK, lw=1, ms=3, markevery=[-1])[0],
    }
    for at, level in enumerate(_levels(forecast)[0]):
        axes.fill_between(steps, past[at], past[-1 - at], color=GREY, alpha=0.14, lw=0)
        shade = 1 - (0.22 + 0.2 * at) * (1 - np.array(to_rgb(BLUE)))
        band = axes.fill_between(onward, fan[at], fan[-1 - at], color=tuple(shade), lw=0)
        legend[f"{100 * level:g}%"] = band
    every = np.append(steps, future)
    canvas.period_ticks(axes, every, canvas.names(panel.periods(every)))
    return legend


def _curves(forecast: Forecast) -> dict[int, str]:
    """The steps whose densities are drawn, by position, with their periods."""
    steps = forecast.subjects.steps
    shown = canvas.evenly(len(steps), _MOST_CURVES)
    periods = canvas.titles(forecast.subjects.panel.periods(steps[shown]).to_frame(index=False))
    return dict(zip(shown.tolist(), periods, strict=True))


def _densities(forecast: Forecast, note: str) -> Figure:
    titles, last = _titles(forecast), _past(forecast)[:, -1]
    figure, panels = canvas.small_multiples(len(titles))
    lower, upper = _quantiles(forecast, [0.002, 0.998])
    for row, axes in enumerate(panels):
        grid = np.linspace(lower[row].min(), upper[row].max(), _GRID)
        table = forecast.take(np.array([row])).density(grid)
        density = np.exp(table["logpdf"].to_numpy()).reshape(-1, _GRID)
        legend = _draw_densities(axes, forecast, grid, density)
        legend["Last observed"] = axes.axvline(last[row], color=GREY, lw=1, ls=":")
        canvas.heading(axes, titles[row])
    canvas.label_sides(figure, forecast.outcome, "Density")
    note = f"Each panel has its own scale.{note}"
    return canvas.finish(figure, f"Predictive density of {forecast.outcome}", note, legend)


def _crowd_densities(forecast: Forecast, crowds: list[Crowd], note: str) -> Figure:
    figure, panels = canvas.small_multiples(len(crowds))
    ends = [np.quantile(crowd.draws, [0.005, 0.995], axis=0) for crowd in crowds]
    low, high = np.min(ends), np.max(ends)
    edges = np.linspace(low - 0.05 * (high - low), high + 0.05 * (high - low), _GRID + 1)
    for axes, crowd in zip(panels, crowds, strict=True):
        last = crowd.past[:, -1][~np.isnan(crowd.past[:, -1])]
        bins = edges[:: 4 if len(last) > 300 else 8]
        shares = np.histogram(last, bins)[0] / max(len(last), 1) / np.diff(bins)
        before = axes.stairs(shares, bins, fill=True, color=GREY, alpha=0.25)
        density = np.array([smoothed_density(step, edges) for step in crowd.draws.T])
        legend = _draw_densities(axes, forecast, (edges[1:] + edges[:-1]) / 2, density)
        canvas.heading(axes, crowd.title)
    canvas.label_sides(figure, forecast.outcome, "Density")
    note = f"The forecast for a unit picked at random, over a histogram of the last values.{note}"
    title = f"Predictive density of {forecast.outcome}"
    return canvas.finish(figure, title, note, legend | {"Last observed": before})


def _draw_densities(
    axes: Axes, forecast: Forecast, grid: np.ndarray, density: np.ndarray
) -> dict[str, Any]:
    legend = {
        period: axes.plot(grid, density[step], **canvas.series_style(position, marked=False))[0]
        for position, (step, period) in enumerate(_curves(forecast).items())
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


def _crowds(forecast: Forecast, by: list[str]) -> tuple[Forecast, list[Crowd], str]:
    """The units with each of the commonest values of `by`, and a note of what was left out."""
    n_rows = n_rows_of(forecast)
    values = canvas.titles(forecast.labels(by)[by]) if by else ["All"] * n_rows
    codes, names = pd.factorize(pd.Series(values))
    sizes = np.bincount(codes)
    commonest = np.argsort(-sizes, kind="stable")[:MOST_PANELS]
    rng, most = np.random.default_rng(0), _MOST_POOLED // len(commonest)
    rows = np.sort(
        np.concatenate(
            [rng.permutation(np.flatnonzero(codes == code))[:most] for code in commonest]
        )
    )
    some, horizon = forecast.take(rows), len(forecast.subjects.steps)
    n_paths = int(np.clip(_POOLED_VALUES // (len(rows) * horizon), 200, 8000))
    draws = some.sample(n_paths)["value"].to_numpy().reshape(len(rows), horizon, n_paths)
    past, noun, crowds = _past(some), "total" if forecast.subjects.summed else "unit", []
    for code in commonest:
        members = codes[rows] == code
        pooled = draws[members].swapaxes(1, 2).reshape(-1, horizon)
        crowds.append(Crowd(f"{names[code]}: {count(sizes[code], noun)}", past[members], pooled))
    note = f" The {MOST_PANELS} commonest of {len(names):,} values." * (len(names) > MOST_PANELS)
    return some, crowds, note + f" A panel uses up to {most:,} units." * bool(sizes.max() > most)
