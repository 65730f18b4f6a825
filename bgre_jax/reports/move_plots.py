"""Who changed group, when, and how surely."""

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count
from bgre_jax.reports import canvas
from bgre_jax.reports.content import wording

_MOST_UNITS = 60


def plot_moves(
    panel: Panel, units: np.ndarray, steps: np.ndarray, groups: np.ndarray, sureness: np.ndarray
) -> Figure:
    """A strip for each unit that moved, from some rows in order of unit and step.

    `groups` count from 0. If no unit moved, the strips are of those whose group is least sure.
    """
    names, own = np.unique(units, return_inverse=True)
    moved = np.flatnonzero((np.diff(own) == 0) & (np.diff(groups) != 0)) + 1
    movers, first = np.unique(own[moved], return_index=True)
    typical = np.bincount(own, sureness) / np.bincount(own)
    if len(movers):
        kept = np.argsort(-typical[movers], kind="stable")[:_MOST_UNITS]
        at = moved[first[kept]]
        shown = movers[kept][np.lexsort([steps[at], groups[at], groups[at - 1]])]
    else:
        shown = np.argsort(typical, kind="stable")[: _MOST_UNITS // 6]
    places = np.full(len(names), -1)
    places[shown] = np.arange(len(shown))
    rows, periods = places[own] >= 0, np.unique(steps)

    colours = to_rgba_array(canvas.COLOURS)[groups[rows].clip(max=len(canvas.COLOURS) - 1)]
    colours[:, 3] = sureness[rows].clip(0.15) ** 2
    width = np.diff(periods).min() if len(periods) > 1 else 1
    figure, ((axes,),) = canvas.new_figure(1, 1, 1.1 + 0.16 * len(shown))
    axes.barh(places[own][rows], width, 0.8, steps[rows] - width / 2, color=colours, linewidth=0)
    canvas.rows_down(axes, wording.names(panel.units[names[shown]]))
    canvas.period_ticks(axes, panel, periods)
    axes.set_xlim(periods[0] - width / 2, periods[-1] + width / 2)
    axes.grid(False)

    last = len(canvas.COLOURS) - 1
    legend = {
        "Later groups" if group == last < groups.max() else f"Group {group + 1}": Patch(
            color=canvas.colour(group)
        )
        for group in np.unique(groups[rows].clip(max=last))
    }
    note = f"{len(movers):,} of {count(len(names), 'unit')} changed group."
    note += f" These are the {len(shown)} surest." * (len(shown) < len(movers))
    note += " These are the least sure of theirs." * (not len(movers))
    return canvas.finish(figure, "Who moved, and when", f"{note} Paler is less sure.", legend)
