"""What tells the groups apart, as a shaded table."""

import numpy as np
from matplotlib.figure import Figure

from bgre_jax.reports import canvas
from bgre_jax.reports.canvas import GREY, INK
from bgre_jax.reports.content.groups import Profiles

_MOST_GROUPS, _MOST_TRAITS = 8, 12


def plot_profiles(profiles: Profiles) -> Figure:
    """A column for each of the largest groups, and a row for each trait."""
    groups, traits = profiles.groups, [*profiles.outcome, *profiles.columns][:_MOST_TRAITS]
    n_shown = groups.n_main(_MOST_GROUPS)
    figure, ((axes,),) = canvas.new_figure(1, 1, 0.7 + 0.45 * len(traits))
    standing = np.nan_to_num([trait.standing[:n_shown] for trait in traits])
    # The limits lie beyond 1, so that dark text can be read on every cell.
    axes.imshow(standing, cmap="RdBu", vmin=-2, vmax=2, aspect="auto", interpolation="nearest")
    room = 88 // n_shown
    for row, trait in enumerate(traits):
        for group in range(n_shown):
            lines = trait.cells[group].rsplit(" (", trait.shares is not None)
            text = "\n(".join(canvas.plain(line, room) for line in lines)
            style = {"c": INK, "weight": "bold"} if trait.is_clear[group] else {"c": GREY}
            axes.text(group, row, text, style, ha="center", va="center", size=8.5)
    canvas.rows_down(axes, [trait.name for trait in traits], 18)
    headings = zip(groups.headings[:n_shown], groups.sizes, strict=False)
    axes.set_xticks(
        range(n_shown), [f"{canvas.plain(name, room)}\n({n:,})" for name, n in headings]
    )
    axes.set_ylim(len(traits) - 0.5, -0.5)
    axes.xaxis.tick_top()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.grid(False)
    note = (
        "The members' median, or the category that most marks them out. Blue is above the other "
        "units and red below; bold is a clear difference."
    )
    n_groups = len(groups.names)
    note += f" These are the {n_shown} largest of {n_groups:,} groups." * (n_shown < n_groups)
    return canvas.finish(figure, "What tells the groups apart", note)
