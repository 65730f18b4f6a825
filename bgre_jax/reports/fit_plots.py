"""The figures of a fit: its groups and their moves, its chains, and its predictive check.

Each function takes arrays or records from `content`, and returns a matplotlib figure.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from bgre_jax.errors import InputError
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count
from bgre_jax.reports import canvas, wording
from bgre_jax.reports.canvas import BLUE, GREY, INK, MOST_PANELS, ORANGE
from bgre_jax.reports.content import LEGEND, Check, Groups, Profiles, column_quantiles

# Groups and their parameters.


_MOST_PATHS, _MOST_ROWS, _MOST_COMPARED, _MOST_NAMED = 30, 40, 250, 45
_MOST_GROUPS, _MOST_TRAITS, _MOST_UNITS, _LEAST_FOR_BAND = 8, 12, 60, 10
_SHOWN_PERIODS = 400
_ENDS = ["mean", "lower", "upper"]


def plot_groups(found: Groups) -> Figure:
    """Draw the outcome over time, in a panel for each group. The smallest groups share the last."""
    panel, sizes = found.panel, found.sizes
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
    """Narrow the y axis if a few outliers would flatten the rest, and return whether it did."""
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
    """Draw the groups' effects: as paths if they vary over time, or else as intervals, with sigma.

    `table` has ``mean lower upper`` by group and period, and ``sigma()`` has them by group.
    """
    panel, sizes = found.panel, found.sizes
    effects = table[_ENDS].to_numpy().T.reshape(3, len(sizes), -1)
    if (np.ptp(effects[0], axis=1) > 1e-6 * (effects[2] - effects[1]).max(1)).any():
        periods = panel.periods(panel.steps).to_flat_index()
        steps = panel.steps[periods.isin(table.index.get_level_values(1))]
        return _effect_paths(found, steps, effects[:, : found.n_main(MOST_PANELS)])
    shown = slice(found.n_main(_MOST_ROWS))
    return _effect_intervals(found, effects[:, shown, -1], sigma()[_ENDS].to_numpy()[shown].T)


def plot_components(panel: Panel, table: pd.DataFrame) -> Figure:
    """Draw rows of `Fit.components`, averaged over their units: the outcome, and each component."""
    needed = {"horizon", "observed", "expected"}
    if not (isinstance(table, pd.DataFrame) and needed <= {*table} and len(table)):
        raise InputError("components must be rows of the table that Fit.components returns.")
    keys = [name for name in (*panel.unit_names, *panel.time_names) if name in table]
    means = table.drop(columns=keys).groupby("horizon").mean(numeric_only=True)
    means = means.tail(max(_SHOWN_PERIODS, 4 * int((means.index > 0).sum())))
    parts = means.drop(columns=["observed", "expected"])
    largest = parts.abs().max().nlargest(MOST_PANELS - 1).index
    parts = parts.loc[:, parts.columns.isin(largest)]
    last = table.iloc[int(table["horizon"].argmax())]
    origin = panel.step_of(tuple(last[list(panel.time_names)])) - last["horizon"]
    steps = origin + means.index.to_numpy()
    figure, grid = canvas.new_figure(
        1 + parts.shape[1], 1, 1.6 + 0.95 * parts.shape[1], sharex=True
    )
    grid[0, 0].plot(steps, means["observed"], color=GREY, lw=0.8)
    for axes, (name, values) in zip(grid[:, 0], means[["expected", *parts]].items(), strict=True):
        axes.plot(steps, values, color=BLUE, lw=1.1)
        axes.axvspan(min(origin + 0.5, steps[-1]), steps[-1], color=canvas.FAINT, lw=0)
        canvas.heading(axes, "expected, with observed in grey" if name == "expected" else str(name))
    canvas.period_ticks(grid[-1, 0], panel, steps)
    n_units = int(table["horizon"].value_counts().max())
    note = f"The mean of {count(n_units, 'unit')}. " * (n_units > 1)
    note += "The lower panels add up to the first. Any forecast is shaded."
    return canvas.finish(figure, f"What makes up {panel.outcome}", note)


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
    return canvas.finish(figure, title, note + _largest_note(found, len(means)))


def _effect_intervals(found: Groups, effects: np.ndarray, scales: np.ndarray) -> Figure:
    n_shown = effects.shape[1]
    figure, ((effect, noise, size),) = canvas.new_figure(
        1, 3, 1.2 + 0.24 * n_shown, sharey=True, width_ratios=[3, 2, 1.5]
    )
    rows = np.arange(n_shown)
    for axes, (mean, lower, upper) in ((effect, effects), (noise, scales)):
        axes.hlines(rows, lower, upper, color=BLUE, lw=2, alpha=0.55)
        axes.plot(mean, rows, "o", color=BLUE, ms=5)
    bars = size.barh(rows, found.sizes[:n_shown], 0.6, color=GREY, alpha=0.5)
    size.bar_label(bars, fmt="{:,.0f}", padding=3, fontsize=8.5, color=INK)
    size.set_xticks([])
    size.margins(x=0.4)
    size.spines["bottom"].set_visible(False)
    noise.set_xlim(left=0)
    for axes, title in ((effect, "Effect"), (noise, "Error scale, sigma"), (size, "Units")):
        canvas.label_rows(axes, found.headings[:n_shown])
        canvas.heading(axes, title)
    note = "Posterior means with 95% intervals. An effect is the group's intercept."
    note += _largest_note(found, n_shown)
    return canvas.finish(figure, f"How the groups differ in {found.panel.outcome}", note)


def _largest_note(found: Groups, n_shown: int) -> str:
    n_groups = len(found.names)
    return f" These are the {n_shown} largest of {n_groups:,} groups." * (n_shown < n_groups)


def plot_n_groups(found: Groups, draws: np.ndarray) -> Figure:
    """Draw the posterior of the number of occupied groups, overall and in each chain."""
    values, counts = np.unique(draws, return_counts=True)
    overall, chosen = counts / draws.size, len(found.names)
    figure, ((axes,),) = canvas.new_figure(1, 1, 2.9)
    legend = {"All chains": axes.bar(values, overall, 0.8, color=BLUE, alpha=0.75)}
    if len(draws) > 1:
        shares = np.stack([(chain[:, None] == values).mean(0) for chain in draws])
        places = values + np.linspace(-0.2, 0.2, len(draws))[:, None]
        seen = shares > 0
        (legend["One chain"],) = axes.plot(places[seen], shares[seen], "o", color=INK, ms=2.5)
    n_alone = int((found.sizes == 1).sum())
    reported = f"Reported: {chosen}" + f", with {n_alone} lone" * (n_alone > 0)
    legend[reported] = axes.axvline(chosen, color=ORANGE, ls="--", lw=1.5)
    axes.set_xlim(max(min(values[0], chosen) - 2.5, 0.4), max(values[-1], chosen) + 2.5)
    axes.set(xlabel="Occupied groups", ylabel="Posterior probability")
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    canvas.integer_ticks(axes.xaxis, 20)
    note = (
        "The reported partition summarises all the draws. It may have a different number of "
        "groups, because the draws include small groups that come and go."
    )
    return canvas.finish(figure, "The number of groups", note, legend)


def plot_similarity(found: Groups, similarity: Callable[[np.ndarray], np.ndarray]) -> Figure:
    """Draw the posterior similarity matrix, which `similarity` computes for the members shown."""
    order = np.lexsort([-found.probability, found.groups])
    shown = order[canvas.evenly(len(order), _MOST_COMPARED)]
    figure, ((axes,),) = canvas.new_figure(1, 1, 6.2)
    layout: dict[str, Any] = {"interpolation": "nearest", "origin": "upper", "aspect": "auto"}
    image = axes.imshow(similarity(shown), cmap="Blues", vmin=0, vmax=1, **layout)
    bar = figure.colorbar(image, ax=axes, shrink=0.6, format=PercentFormatter(1))
    bar.ax.tick_params(labelsize=8.5, labelcolor=INK)
    axes.grid(False)
    axes.spines[:].set_visible(False)
    _outline_groups(axes, found.groups[shown], found.names)
    if len(shown) <= _MOST_NAMED:
        units = found.unit_names(shown)
        axes.set_yticks(range(len(shown)), [canvas.escape(name, 24) for name in units], fontsize=8)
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
            ticks[start + size / 2] = canvas.escape(names[group], 16)
    upright = max(map(len, ticks.values())) <= 2
    axes.set_xticks(list(ticks), list(ticks.values()), rotation=0 if upright else 90)
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.set_xlabel("Group")


def plot_profiles(profiles: Profiles) -> Figure:
    """Draw a shaded table: a column for each of the largest groups, and a row for each trait."""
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
            text = "\n(".join(canvas.escape(line, room) for line in lines)
            style = {"c": INK, "weight": "bold"} if trait.is_clear[group] else {"c": GREY}
            axes.text(group, row, text, style, ha="center", va="center", size=8.5)
    canvas.label_rows(axes, [trait.name for trait in traits], 18)
    headings = zip(groups.headings[:n_shown], groups.sizes, strict=False)
    axes.set_xticks(
        range(n_shown), [f"{canvas.escape(name, room)}\n({n:,})" for name, n in headings]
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
    note += _largest_note(groups, n_shown)
    return canvas.finish(figure, "What tells the groups apart", note)


def plot_moves(
    panel: Panel, units: np.ndarray, steps: np.ndarray, groups: np.ndarray, probability: np.ndarray
) -> Figure:
    """Draw the group of each unit that switched, over time, from rows sorted by unit and step.

    `groups` count from 0, and `probability` is each row's membership probability. If no unit
    switched, the units whose group is least certain are drawn.
    """
    names, own = np.unique(units, return_inverse=True)
    moved = np.flatnonzero((np.diff(own) == 0) & (np.diff(groups) != 0)) + 1
    movers, first = np.unique(own[moved], return_index=True)
    typical = np.bincount(own, probability) / np.bincount(own)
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
    colours[:, 3] = probability[rows].clip(0.15) ** 2
    width = np.diff(periods).min() if len(periods) > 1 else 1
    figure, ((axes,),) = canvas.new_figure(1, 1, 1.1 + 0.16 * len(shown))
    axes.barh(places[own][rows], width, 0.8, steps[rows] - width / 2, color=colours, linewidth=0)
    canvas.label_rows(axes, wording.names(panel.units[names[shown]]))
    canvas.period_ticks(axes, panel, periods)
    axes.set_xlim(periods[0] - width / 2, periods[-1] + width / 2)
    axes.grid(False)

    last = len(canvas.COLOURS) - 1
    legend = {}
    for group in np.unique(groups[rows].clip(max=last)):
        label = "Later groups" if group == last < groups.max() else f"Group {group + 1}"
        legend[label] = Patch(color=canvas.colour(group))
    note = f"{len(movers):,} of {count(len(names), 'unit')} changed group."
    note += f" These are the {len(shown)} surest." * (len(shown) < len(movers))
    note += " These are the least sure of theirs." * (not len(movers))
    return canvas.finish(figure, "Who moved, and when", f"{note} Paler is less sure.", legend)


# Diagnostics.


_MOST_CHAINS, _MOST_POINTS, _MOST_LAGS = 16, 1000, 50


def plot_chains(
    chosen: Mapping[str, np.ndarray], summary: pd.DataFrame, missed: Collection[str]
) -> Figure:
    """Draw each quantity's trace, running mean and autocorrelation, with R-hat and ESS."""
    figure, grid = canvas.new_figure(len(chosen), 3, 0.7 + 1.45 * len(chosen), sharex="col")
    n_chains, n_draws = next(iter(chosen.values())).shape
    points, legend = canvas.evenly(n_draws, _MOST_POINTS), {}
    for (name, draws), (trace, running, lagged) in zip(chosen.items(), grid, strict=True):
        for position, chain in enumerate(draws[:_MOST_CHAINS]):
            style = canvas.series_style(position, marked=False) | {"lw": 1.2}
            means = np.cumsum(chain) / np.arange(1, n_draws + 1)
            trace.plot(points + 1, chain[points], color=style["color"], lw=0.5, alpha=0.7)
            (legend[f"Chain {position + 1}"],) = running.plot(points + 1, means[points], **style)
            lagged.plot(autocorrelation(chain, min(_MOST_LAGS, n_draws // 2)), **style)
        lagged.axhline(0, color=GREY, lw=0.6)
        lagged.set(ylim=(-0.35, 1.05), yticks=[0, 0.5, 1])
        if draws.dtype.kind == "i":
            canvas.integer_ticks(trace.yaxis)
        canvas.heading(trace, name)
        measures = f"R-hat {summary['r_hat'][name]:.3f}, ESS {summary['ess_bulk'][name]:,.0f}"
        canvas.heading(running, measures if n_draws >= 4 else "Too few draws")
        if name in missed:
            lagged.set_title("Falls short", loc="left", size=9.5, weight="bold", c=ORANGE)
    labels = "Trace, by draw", "Running mean, by draw", "Autocorrelation, by lag"
    for axes, label in zip(grid[-1], labels, strict=True):
        axes.set_xlabel(label)
        canvas.integer_ticks(axes.xaxis, 4)
    note = "When all is well, traces overlap, running means meet, and autocorrelations fall to 0."
    if n_chains > _MOST_CHAINS:
        note += f" The first {_MOST_CHAINS} of {n_chains:,} chains are drawn."
    return canvas.finish(figure, "Convergence of the chains", note, legend)


def autocorrelation(chain: np.ndarray, most: int) -> np.ndarray:
    """The autocorrelations at lags 0 to `most`. A constant chain counts as perfectly correlated."""
    if not np.ptp(chain):
        return np.ones(most + 1)
    centred = chain - chain.mean()
    products = np.array([centred[lag:] @ centred[: len(chain) - lag] for lag in range(most + 1)])
    return products / products[0]


def plot_check(panel: Panel, checks: Sequence[Check], note: str) -> Figure:
    """Draw the posterior predictive check: four features of the data, with the model's ranges."""
    figure, grid = canvas.new_figure(2, 2, 5.8)
    legend: dict[str, Any] = {}
    for axes, check in zip(grid.flat, checks, strict=True):
        canvas.heading(axes, check.title, check.remedy)
        if not len(check.x):
            axes.text(0.5, 0.5, "Too few periods", ha="center", size=9, transform=axes.transAxes)
            axes.set(xticks=[], yticks=[])
            continue
        legend = _draw_check(axes, check)
        axes.set(xlabel=canvas.escape(check.x_label, 48), ylabel=check.y_label)
        if not check.x_label:
            canvas.period_ticks(axes, panel, check.x)
        elif check.x.dtype.kind == "i":
            axes.set_xticks(check.x)
    grid[0, 0].set_ylim(bottom=0)
    return canvas.finish(figure, "Does the model reproduce the data?", note, legend)


def _draw_check(axes: Axes, check: Check) -> dict[str, Any]:
    """Draw the data's line over the band of the replicates."""
    x = check.x
    edges = x if len(x) > 1 else x + np.array([-0.5, 0.5])
    band = axes.fill_between(edges, check.lower, check.upper, color=BLUE, alpha=0.3, lw=0)
    (line,) = axes.plot(x, check.data, color=INK, lw=1.3, marker="o" * (len(x) <= 30), ms=3.5)
    return dict(zip(LEGEND, (line, band), strict=True))
