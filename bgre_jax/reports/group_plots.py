"""Who is grouped with whom, and how the groups differ."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bgre_jax.reports import canvas
from bgre_jax.reports.canvas import BLUE, GREY, INK, MOST_PANELS, ORANGE
from bgre_jax.reports.content.groups import Groups
from bgre_jax.reports.content.outcome import column_quantiles

_MOST_PATHS, _MOST_ROWS, _MOST_COMPARED, _MOST_NAMED = 30, 40, 250, 45
_LEAST_FOR_BAND = 10
_ENDS = ["mean", "lower", "upper"]


def plot_groups(found: Groups) -> Figure:
    """The outcome over time, in a panel for each group. The smallest groups share the last."""
    panel, sizes = found.panel, np.bincount(found.groups)
    n_main = min(found.n_main(MOST_PANELS), MOST_PANELS - (len(sizes) > MOST_PANELS))
    titles = found.titles(n_main)
    figure, panels = canvas.small_multiples(len(titles), sharey=True)
    extents = []
    for position, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        members = found.surest(position, n_main)
        y = panel.y[found.units[np.sort(members)]]
        extents.append(_draw_paths(axes, panel.steps, y, canvas.colour(position)))
        examples = ", ".join(found.unit_names(members[:8]))
        if panel.units.dtype.kind in "iuf":
            examples = f"{panel.units.name} {examples}"
        canvas.heading(axes, title, examples)
        canvas.period_ticks(axes, panel, panel.steps)
    is_cut = _limit_scale(panels[0], panel.y[found.units], extents)
    canvas.label_sides(figure, y=panel.outcome)
    note = (
        f"Thin lines are units, up to {_MOST_PATHS} of each group. The thick line is the group's "
        "median, and the band holds the middle 80% of a larger group. The surest members are named."
    )
    note += " A few extremes are off the scale." * is_cut
    return canvas.finish(figure, f"{panel.outcome}, by group", note)


def _limit_scale(axes: Axes, y: np.ndarray, quartiles: list[np.ndarray]) -> bool:
    """Cut the scale if a few wild values would flatten the rest, and say whether it was cut."""
    kept = np.concatenate([np.nanquantile(y, [0.001, 0.999]), *quartiles])
    span = np.ptp(kept)
    if not 0 < 1.5 * span < np.ptp(axes.dataLim.intervaly):
        return False
    axes.set_ylim(kept.min() - 0.05 * span, kept.max() + 0.05 * span)
    return True


def _draw_paths(axes: Axes, steps: np.ndarray, y: np.ndarray, colour: str) -> np.ndarray:
    """Draw some units' outcomes, and return their quartiles."""
    low, median, high = column_quantiles(y, [0.1, 0.5, 0.9])
    axes.plot(steps, y[canvas.evenly(len(y), _MOST_PATHS)].T, color=colour, lw=0.6, alpha=0.4)
    if len(y) >= _LEAST_FOR_BAND:
        axes.fill_between(steps, low, high, color=colour, alpha=0.18, lw=0)
    axes.plot(steps, median, color=colour, lw=2.2, marker="o" if len(steps) < 3 else "")
    return np.nanquantile(y, [0.25, 0.75])


def plot_effects(found: Groups, table: pd.DataFrame, sigma: Callable[[], pd.DataFrame]) -> Figure:
    """Each group's effect: a path if it changes, and otherwise an interval beside `sigma`'s.

    The tables have ``mean lower upper``: the first by group and period, the second by group.
    """
    panel, sizes = found.panel, np.bincount(found.groups)
    effects = table[_ENDS].to_numpy().T.reshape(3, len(sizes), -1)
    if (np.ptp(effects[0], axis=1) > 1e-6 * (effects[2] - effects[1]).max(1)).any():
        periods = panel.periods(panel.steps).to_flat_index()
        steps = panel.steps[periods.isin(table.index.get_level_values(1))]
        return _effect_paths(found, steps, effects[:, : found.n_main(MOST_PANELS)])
    shown = slice(found.n_main(_MOST_ROWS))
    return _effect_intervals(found, effects[:, shown, -1], sigma()[_ENDS].to_numpy()[shown].T)


def _effect_paths(found: Groups, steps: np.ndarray, effects: np.ndarray) -> Figure:
    means, lower, upper = effects
    figure, panels = canvas.small_multiples(len(means), sharey=True)
    titles = found.titles(len(means))
    for group, axes in enumerate(panels):
        colour = canvas.colour(group)
        axes.plot(steps, means.T, color=GREY, lw=0.6, alpha=0.45)
        axes.fill_between(steps, lower[group], upper[group], color=colour, alpha=0.25, lw=0)
        axes.plot(steps, means[group], color=colour, lw=2, marker="o" if len(steps) < 3 else "")
        canvas.heading(axes, titles[group])
        canvas.period_ticks(axes, found.panel, steps)
    canvas.label_sides(figure, y="Effect")
    note = "Posterior means with 95% bands. The other groups are in grey."
    title = f"Each group's effect on {found.panel.outcome}"
    return canvas.finish(figure, title, note + _largest(found, len(means)))


def _effect_intervals(found: Groups, effects: np.ndarray, scales: np.ndarray) -> Figure:
    n_shown = effects.shape[1]
    figure, ((effect, noise, size),) = canvas.new_figure(
        1, 3, 1.2 + 0.24 * n_shown, sharey=True, width_ratios=[3, 2, 1.5]
    )
    rows = np.arange(n_shown)
    for axes, (mean, lower, upper) in ((effect, effects), (noise, scales)):
        axes.hlines(rows, lower, upper, color=BLUE, lw=2, alpha=0.55)
        axes.plot(mean, rows, "o", color=BLUE, ms=5)
    bars = size.barh(rows, np.bincount(found.groups)[:n_shown], 0.6, color=GREY, alpha=0.5)
    size.bar_label(bars, fmt="{:,.0f}", padding=3, fontsize=8.5, color=INK)
    size.set_xticks([])
    size.margins(x=0.4)
    size.spines["bottom"].set_visible(False)
    noise.set_xlim(left=0)
    for axes, title in ((effect, "Effect"), (noise, "Error scale, sigma"), (size, "Units")):
        canvas.rows_down(axes, found.headings[:n_shown])
        canvas.heading(axes, title)
    note = "Posterior means with 95% intervals. An effect is the group's intercept."
    note += _largest(found, n_shown)
    return canvas.finish(figure, f"How the groups differ in {found.panel.outcome}", note)


def _largest(found: Groups, n_shown: int) -> str:
    n_groups = len(found.names)
    return f" These are the {n_shown} largest of {n_groups:,} groups." * (n_shown < n_groups)


def plot_n_groups(found: Groups, draws: np.ndarray) -> Figure:
    """The posterior of the number of occupied groups, overall and in each chain."""
    values, counts = np.unique(draws, return_counts=True)
    overall, chosen = counts / draws.size, len(found.names)
    figure, ((axes,),) = canvas.new_figure(1, 1, 2.9)
    legend = {"All chains": axes.bar(values, overall, 0.8, color=BLUE, alpha=0.75)}
    if len(draws) > 1:
        shares = np.stack([(chain[:, None] == values).mean(0) for chain in draws])
        places = values + np.linspace(-0.2, 0.2, len(draws))[:, None]
        seen = shares > 0
        (legend["One chain"],) = axes.plot(places[seen], shares[seen], "o", color=INK, ms=2.5)
    n_alone = int((np.bincount(found.groups) == 1).sum())
    reported = f"Reported: {chosen}" + f", with {n_alone} lone" * (n_alone > 0)
    legend[reported] = axes.axvline(chosen, color=ORANGE, ls="--", lw=1.5)
    axes.set_xlim(max(min(values[0], chosen) - 2.5, 0.4), max(values[-1], chosen) + 2.5)
    axes.set(xlabel="Occupied groups", ylabel="Posterior probability")
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    canvas.whole_ticks(axes.xaxis, 20)
    note = (
        "The reported grouping stands for all the draws. Its count may differ from theirs, which "
        "includes small groups that come and go."
    )
    return canvas.finish(figure, "The number of groups", note, legend)


def plot_similarity(found: Groups, similarity: Callable[[np.ndarray], np.ndarray]) -> Figure:
    """The probability that two units share a group, which `similarity` gives for a few members."""
    order = np.lexsort([-found.probability, found.groups])
    shown = order[canvas.evenly(len(order), _MOST_COMPARED)]
    figure, ((axes,),) = canvas.new_figure(1, 1, 6.2)
    image = axes.imshow(
        similarity(shown),
        cmap="Blues",
        vmin=0,
        vmax=1,
        interpolation="nearest",
        origin="upper",
        aspect="auto",
    )
    bar = figure.colorbar(image, ax=axes, shrink=0.6, format=PercentFormatter(1))
    bar.ax.tick_params(labelsize=8.5, labelcolor=INK)
    axes.grid(False)
    axes.spines[:].set_visible(False)
    _outline_groups(axes, found.groups[shown], found.names)
    if len(shown) <= _MOST_NAMED:
        units = found.unit_names(shown)
        axes.set_yticks(range(len(shown)), [canvas.plain(name, 24) for name in units], fontsize=8)
    note = "Units are ordered by group, the surest first. Squares outline the groups."
    if len(shown) < len(order):
        note += f" Shown are {len(shown)} of {len(order):,} units, evenly spaced."
    return canvas.finish(figure, "The probability that two units share a group", note)


def _outline_groups(axes: Axes, groups: np.ndarray, names: pd.Index) -> None:
    """Frame each run of the sorted `groups`, and name those that leave room for it."""
    present, starts, sizes = np.unique(groups, return_index=True, return_counts=True)
    ticks: dict[float, str] = {}
    for group, start, size in zip(present, starts - 0.5, sizes, strict=True):
        corners = start + size * np.array([[0, 1, 1, 0, 0], [0, 0, 1, 1, 0]])
        axes.plot(*corners, color=ORANGE, lw=1, clip_on=False)
        is_clear = start + size / 2 - max(ticks, default=-np.inf) >= len(groups) / 32
        if not ticks or (is_clear and size >= len(groups) / 100):
            ticks[start + size / 2] = canvas.plain(names[group], 16)
    upright = max(map(len, ticks.values())) <= 2
    axes.set_xticks(list(ticks), list(ticks.values()), rotation=0 if upright else 90)
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.set_xlabel("Group")
