"""The numbers behind `Forecast.plot`. The drawing is in `bgre_jax.reports.forecast_plots`.

A figure has a panel for each of a few rows, or for each value of a column. Outcomes with point
masses are drawn as bars of probability. This module imports matplotlib, so it is loaded on demand.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bgre_jax.core.link import Link
from bgre_jax.forecasting.marginals import Marginals, Subjects
from bgre_jax.panel.messages import count
from bgre_jax.reports import canvas, wording
from bgre_jax.reports import forecast_plots as plots
from bgre_jax.reports.canvas import MOST_PANELS
from bgre_jax.reports.content import fan_levels
from bgre_jax.reports.forecast_plots import Bars, plot_bars

_MOST_NAMED, _DEFAULT_PANELS, _MOST_POOLED, _POOLED_VALUES = 36, 9, 2400, 600_000
_MOST_BARS = 30


def row_panels(
    kind: str, setting: plots.Setting, subjects: Subjects, marginals: Marginals, *, are_named: bool
) -> Figure:
    """Draw a panel for each of some evenly spaced rows. More fit if the user named them."""
    n_rows, most = marginals.shape[0], _MOST_NAMED if are_named else MOST_PANELS
    rows = canvas.evenly(n_rows, most if n_rows <= most or are_named else _DEFAULT_PANELS)
    note = "The bands are central intervals. " * (kind == "fan") + "Each panel has its own scale."
    note += f" Shown are {len(rows)} of {n_rows:,}: choose with units=." * (len(rows) < n_rows)
    subjects, marginals = subjects.take(rows), marginals.selected(rows)
    titles = wording.titles(subjects.labels(subjects.names)) or ["Total"]
    past = _past(subjects, marginals)
    if kind == "fan":
        ahead = marginals.quantiles(fan_levels(setting.level)[1]).swapaxes(0, 1)
        return plots.plot_fans(
            setting, [*zip(titles, past, ahead, subjects.delays, strict=True)], note
        )
    lower, upper = marginals.quantiles([0.002, 0.998])
    if (link := marginals.link) is not None:
        bars, last = [], np.where(subjects.is_difference, np.nan, past[:, -1])
        for row, title in enumerate(titles):
            own = marginals.selected(np.array([row]))
            centres, widths, edges = _bins(own, lower[row].min(), upper[row].max())
            chances = np.diff(own.up_to(edges[:, None, None], strict=False)[:, 0].T)
            bars.append(Bars(title, centres, widths, chances, last[row]))
        return plot_bars(setting, bars, note + _bar_note(link), are_whole=link.step == 1)
    grids = np.linspace(lower.min(1), upper.max(1), plots.GRID)
    densities = np.exp(marginals.density(grids[..., None])).transpose(1, 2, 0)
    curves = [*zip(titles, past[:, -1], grids.T, densities, strict=True)]
    return plots.plot_densities(setting, curves, note)


def pooled_panels(
    kind: str, setting: plots.Setting, subjects: Subjects, marginals: Marginals, by: list[str]
) -> Figure:
    """Draw a panel for each of the commonest values of `by`, pooling the draws of its rows."""
    n_rows, horizon = marginals.shape
    values = wording.titles(subjects.labels(by)) if by else ["All"] * n_rows
    codes, names = pd.factorize(pd.Series(values))
    sizes = np.bincount(codes)
    commonest = np.argsort(-sizes, kind="stable")[:MOST_PANELS]
    rng, most = np.random.default_rng(0), _MOST_POOLED // len(commonest)
    chosen = [rng.permutation(np.flatnonzero(codes == code))[:most] for code in commonest]
    rows = np.sort(np.concatenate(chosen))
    some, crowds = marginals.selected(rows), []
    draws = some.sample(int(np.clip(_POOLED_VALUES // (len(rows) * horizon), 200, 8000)), 0)
    past = _past(subjects.take(rows), some)
    for code in commonest:
        members, title = codes[rows] == code, f"{names[code]}: {count(sizes[code], subjects.noun)}"
        crowds.append(plots.Crowd(title, past[members], draws[:, members].reshape(-1, horizon)))
    note = f" The {MOST_PANELS} commonest of {len(names):,} values." * (len(names) > MOST_PANELS)
    note += f" A panel uses up to {most:,} units." * bool(sizes.max() > most)
    if kind == "density" and (link := some.link) is not None:
        bars = []
        for title, _, own in crowds:
            lower, upper = np.quantile(own, [0.002, 0.995], method="nearest")
            centres, widths, edges = _bins(some, lower, upper)
            chances = np.diff((own[..., None] <= edges).mean(0))
            bars.append(Bars(title, centres, widths, chances, np.nan))
        note = f"The forecast for a unit picked at random.{note}{_bar_note(link)}"
        return plot_bars(setting, bars, note, are_whole=link.step == 1)
    draw = plots.plot_crowd_fans if kind == "fan" else plots.plot_crowd_densities
    return draw(setting, crowds, note)


def _bins(marginals: Marginals, least: float, most: float) -> tuple[np.ndarray, ...]:
    """The (B,) centres and widths, and the B + 1 edges, of bars from `least` to `most`."""
    link, span = marginals.link or Link(), (most - least) or max(abs(least), 1.0)
    if link.step:
        size = link.step * -(-(round((most - least) / link.step) + 1) // _MOST_BARS)
        edges = np.arange(least - link.step / 2, most + size, size)
        return edges[1:] - size / 2, np.diff(edges), edges
    if np.isinf([link.low, link.high]).all():
        # Either end may be an atom, so each lies in the middle of a bar.
        size = span / (_MOST_BARS - 1)
        edges = least + size * (np.arange(_MOST_BARS + 1) - 0.5)
        return edges[1:] - size / 2, np.diff(edges), edges
    zeros, size = np.zeros(marginals.shape), span / _MOST_BARS
    low, high = (marginals.report(end + zeros)[0, 0] for end in (link.low, link.high))
    edges = least + size * np.arange(_MOST_BARS + 1)
    centres = edges[1:] - size / 2
    if most >= high:
        edges = np.append(edges[:-1], [high - 1e-6 * size, high])
        centres = np.append(centres, high + size / 2)
    if least <= low:
        edges, centres = np.append(low - size, edges), np.append(low - size / 2, centres)
    return centres, np.full(len(centres), size), edges


def _bar_note(link: Link) -> str:
    has_bounds = not link.step and bool(np.isfinite([link.low, link.high]).any())
    return " A bar just outside a bound is the chance of being at it." * has_bounds


def _past(subjects: Subjects, marginals: Marginals) -> np.ndarray:
    """(M, T) The past to draw before the forecasts: a zero for rows that have none."""
    if not subjects.has_past:
        return np.zeros((marginals.shape[0], 1))
    return marginals.past(subjects)
