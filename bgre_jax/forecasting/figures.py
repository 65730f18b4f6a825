"""Which of a forecast's rows to draw, and their numbers."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bgre_jax.forecasting.marginals import Marginals
from bgre_jax.forecasting.subjects import Subjects
from bgre_jax.panel.messages import count
from bgre_jax.reports import canvas
from bgre_jax.reports import forecast_plots as plots
from bgre_jax.reports.canvas import MOST_PANELS

_MOST_NAMED, _DEFAULT_PANELS, _MOST_POOLED, _POOLED_VALUES = 36, 9, 2400, 600_000


def one_by_one(
    kind: str, setting: plots.Setting, subjects: Subjects, marginals: Marginals, *, are_named: bool
) -> Figure:
    """A panel for each of some evenly spaced rows: more of them if the user named them."""
    n_rows, most = marginals.shape[0], _MOST_NAMED if are_named else MOST_PANELS
    rows = canvas.evenly(n_rows, most if n_rows <= most or are_named else _DEFAULT_PANELS)
    note = "The bands are central intervals. " * (kind == "fan") + "Each panel has its own scale."
    note += f" Shown are {len(rows)} of {n_rows:,}: choose with units=." * (len(rows) < n_rows)
    subjects, marginals = subjects.take(rows), marginals.selected(rows)
    titles = canvas.titles(subjects.labels(subjects.names)) or ["Total"]
    past = _past(subjects, marginals)
    if kind == "fan":
        ahead = marginals.quantiles(plots.fan_levels(setting.level)[1]).swapaxes(0, 1)
        return plots.plot_fans(setting, [*zip(titles, past, ahead, strict=True)], note)
    lower, upper = marginals.quantiles([0.002, 0.998])
    grids = np.linspace(lower.min(1), upper.max(1), plots.GRID)
    densities = np.exp(marginals.density(grids[..., None])).transpose(1, 2, 0)
    curves = [*zip(titles, past[:, -1], grids.T, densities, strict=True)]
    return plots.plot_densities(setting, curves, note)


def in_crowds(
    kind: str, setting: plots.Setting, subjects: Subjects, marginals: Marginals, by: list[str]
) -> Figure:
    """A panel for the rows with each of the commonest values of `by`."""
    n_rows, horizon = marginals.shape
    values = canvas.titles(subjects.labels(by)) if by else ["All"] * n_rows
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
    draw = plots.plot_crowd_fans if kind == "fan" else plots.plot_crowd_densities
    return draw(setting, crowds, note)


def _past(subjects: Subjects, marginals: Marginals) -> np.ndarray:
    """(M, T) What leads up to the forecasts. A running total starts from nothing."""
    past = marginals.report(subjects.past(marginals.exponential), is_past=True)
    return np.zeros((len(past), 1)) if subjects.cumulative else past
