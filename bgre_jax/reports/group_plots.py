"""Who is grouped with whom, and how the groups differ."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bgre_jax.estimation import partition, tables
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.panel.messages import count
from bgre_jax.reports import canvas
from bgre_jax.reports.canvas import BLUE, GREY, INK, MOST_PANELS, ORANGE

_MOST_PATHS, _MOST_ROWS, _MOST_COMPARED, _MOST_NAMED = 30, 40, 250, 45
_LEAST_FOR_BAND = 10


def plot_groups(estimate: Estimate) -> Figure:
    """The outcome over time, in a panel for each group. The smallest groups share the last."""
    panel, found = estimate.panel, estimate.partition
    sizes = np.bincount(found.groups)
    n_main = min(n_main_groups(sizes, MOST_PANELS), MOST_PANELS - (len(sizes) > MOST_PANELS))
    titles = group_titles(estimate, n_main)
    figure, panels = canvas.small_multiples(len(titles), sharey=True)
    periods, extents = canvas.names(panel.periods(panel.steps)), []
    for position, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        members = np.flatnonzero(np.minimum(found.groups, n_main) == position)
        units = estimate.posterior.units[members]
        extents.append(_draw_paths(axes, panel.steps, panel.y[units], canvas.colour(position)))
        surest = units[np.argsort(-found.probability[members], kind="stable")[:8]]
        examples = ", ".join(canvas.names(panel.units[surest]))
        if panel.units.dtype.kind in "iuf":
            examples = f"{panel.units.name} {examples}"
        canvas.heading(axes, title, examples)
        canvas.period_ticks(axes, panel.steps, periods)
    is_cut = _limit_scale(panels[0], panel.y[estimate.posterior.units], extents)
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


def n_main_groups(sizes: np.ndarray, most: int) -> int:
    """How many groups to show, from the largest: at most `most`, and among many no lone unit."""
    n_shared = int((sizes > 1).sum())
    return min(n_shared if n_shared and len(sizes) > MOST_PANELS else len(sizes), most)


def group_titles(estimate: Estimate, n_main: int) -> list[str]:
    """Headings for the first groups, and one more for all the rest."""
    sizes = np.bincount(estimate.partition.groups)
    main = zip(_names(estimate)[:n_main], sizes, strict=False)
    titles, rest = [f"{name}: {count(size, 'unit')}" for name, size in main], sizes[n_main:]
    if len(rest):
        several = f"{count(len(rest), 'other group')}: {count(rest.sum(), 'unit')}"
        titles.append(several if rest.max() > 1 else count(len(rest), "lone unit"))
    return titles


def _names(estimate: Estimate) -> list[str]:
    names = tables.group_names(estimate)
    return [name if isinstance(name, str) else f"Group {name}" for name in names]


def _draw_paths(axes: Axes, steps: np.ndarray, y: np.ndarray, colour: str) -> np.ndarray:
    """Draw some units' outcomes, and return their quartiles."""
    low, median, high = canvas.column_quantiles(y, [0.1, 0.5, 0.9])
    axes.plot(steps, y[canvas.evenly(len(y), _MOST_PATHS)].T, color=colour, lw=0.6, alpha=0.4)
    if len(y) >= _LEAST_FOR_BAND:
        axes.fill_between(steps, low, high, color=colour, alpha=0.18, lw=0)
    axes.plot(steps, median, color=colour, lw=2.2, marker="o" if len(steps) < 3 else "")
    return np.nanquantile(y, [0.25, 0.75])


def plot_effects(estimate: Estimate) -> Figure:
    """Each group's effect: a path with a band if it changes, and otherwise an interval."""
    table, sizes = tables.effects(estimate, 0.95), np.bincount(estimate.partition.groups)
    effects = table[["mean", "lower", "upper"]].to_numpy().T.reshape(3, len(sizes), -1)
    if estimate.model.effects != "constant" or estimate.model.period_effects:
        return _effect_paths(estimate, effects[:, : n_main_groups(sizes, MOST_PANELS)])
    return _effect_intervals(estimate, effects[:, : n_main_groups(sizes, _MOST_ROWS), -1])


def _effect_paths(estimate: Estimate, effects: np.ndarray) -> Figure:
    (means, lower, upper), steps = effects, estimate.posterior.design.steps
    figure, panels = canvas.small_multiples(len(means), sharey=True)
    titles = group_titles(estimate, len(means))
    periods = canvas.names(estimate.panel.periods(steps))
    for group, axes in enumerate(panels):
        colour = canvas.colour(group)
        axes.plot(steps, means.T, color=GREY, lw=0.6, alpha=0.45)
        axes.fill_between(steps, lower[group], upper[group], color=colour, alpha=0.25, lw=0)
        axes.plot(steps, means[group], color=colour, lw=2, marker="o" if len(steps) < 3 else "")
        canvas.heading(axes, titles[group])
        canvas.period_ticks(axes, steps, periods)
    canvas.label_sides(figure, y="Effect")
    note = "Posterior means with 95% bands. The other groups are in grey."
    title = f"Each group's effect on {estimate.panel.outcome}"
    return canvas.finish(figure, title, note + _largest(estimate, len(means)))


def _effect_intervals(estimate: Estimate, effects: np.ndarray) -> Figure:
    n_shown, found = effects.shape[1], estimate.partition
    by_slot = np.asarray(estimate.states.variance)
    variances = np.take_along_axis(by_slot, found.matches[:, :n_shown], 1)
    sigma = tables.describe(np.sqrt(variances) * estimate.posterior.design.scale, 0.95)
    figure, ((effect, noise, size),) = canvas.new_figure(
        1, 3, 1.2 + 0.24 * n_shown, sharey=True, width_ratios=[3, 2, 1.5]
    )
    rows = np.arange(n_shown)
    scales = sigma["mean"], sigma["lower"], sigma["upper"]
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
        canvas.rows_down(axes, _names(estimate)[:n_shown])
        canvas.heading(axes, title)
    note = "Posterior means with 95% intervals. An effect is the group's intercept."
    note += _largest(estimate, n_shown)
    return canvas.finish(figure, f"How the groups differ in {estimate.panel.outcome}", note)


def _largest(estimate: Estimate, n_shown: int) -> str:
    n_groups = int(estimate.partition.groups.max()) + 1
    return f" These are the {n_shown} largest of {n_groups:,} groups." * (n_shown < n_groups)


def plot_n_groups(estimate: Estimate) -> Figure:
    """The posterior of the number of occupied groups, overall and in each chain."""
    draws, overall = estimate.parameters.draws["n_groups"], tables.n_groups(estimate)
    values, chosen = overall.index.to_numpy(), estimate.partition.groups.max() + 1
    figure, ((axes,),) = canvas.new_figure(1, 1, 2.9)
    legend = {"All chains": axes.bar(values, overall, 0.8, color=BLUE, alpha=0.75)}
    if len(draws) > 1:
        shares = np.stack([(chain[:, None] == values).mean(0) for chain in draws])
        places = values + np.linspace(-0.2, 0.2, len(draws))[:, None]
        seen = shares > 0
        (legend["One chain"],) = axes.plot(places[seen], shares[seen], "o", color=INK, ms=2.5)
    n_alone = int((np.bincount(estimate.partition.groups) == 1).sum())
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


def plot_similarity(estimate: Estimate) -> Figure:
    """The probability that two units share a group, for a bounded number of units."""
    found = estimate.partition
    order = np.lexsort([-found.probability, found.groups])
    shown = order[canvas.evenly(len(order), _MOST_COMPARED)]
    figure, ((axes,),) = canvas.new_figure(1, 1, 6.2)
    image = axes.imshow(
        partition.similarity(estimate.labels[:, shown]),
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
    _outline_groups(axes, found.groups[shown], tables.group_names(estimate))
    if len(shown) <= _MOST_NAMED:
        units = canvas.names(estimate.panel.units[estimate.posterior.units[shown]])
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
