"""The later sections of a report: the track record, the groups and the diagnostics."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, printable
from bgre_jax.reports.content import checks, outcome, periods, wording
from bgre_jax.reports.content.groups import Groups, Profiles
from bgre_jax.reports.fit_page.briefing import TrackRecord

# --------------------------------------------------------------------------------------------------
# Charts as data, which ``charts.js`` draws to fit the reader's screen.


Chart = dict[str, Any]

_ROOMS = (30, 44, 90)
"""The letters that fit along an axis: in a card, on a phone, and on a desk."""


def listed(values: npt.ArrayLike, places: npt.ArrayLike | None = None) -> Any:
    """Numbers as JSON takes them, to some decimals for each row or for all. NaN is None."""
    numbers = np.asarray(values, float)
    is_known = np.isfinite(numbers)
    if places is None:
        known = numbers[is_known] if is_known.any() else np.zeros(1)
        places = wording.decimals(np.abs(known).max(), np.ptp(known)) + 2
    powers = np.reshape(places, np.shape(places) + (1,) * (numbers.ndim - np.ndim(places)))
    powers = 10.0 ** np.clip(powers, 0, 100)
    numbers = np.round(np.where(is_known, numbers, 0) * powers) / powers
    found = numbers.astype(object)
    is_whole = (numbers % 1 == 0) & (np.abs(numbers) < 2**53)
    found[is_whole] = numbers[is_whole].astype(np.int64)
    found[~is_known] = None
    return found.tolist()


def time_axis(panel: Panel, steps: np.ndarray) -> Chart:
    """Some steps with their names, and the ticks for axes of several widths."""
    ticks = [(room, *periods.ticks(panel, steps, room)) for room in _ROOMS]
    return {
        "x": steps.tolist(),
        "names": [printable(name) for name in periods.names(panel, steps)],
        "ticks": [
            {"room": room, "x": at.tolist(), "names": [printable(name) for name in names]}
            for room, at, names in ticks
        ],
    }


def number_axis(x: np.ndarray, title: str) -> Chart:
    """An axis whose ticks the page chooses."""
    return {"x": listed(x), "title": printable(title), "whole": x.dtype.kind in "iu"}


def line(name: str, y: npt.ArrayLike, style: str) -> Chart:
    """A series. Its `style` is a class of the style sheet."""
    return {"name": printable(name), "y": listed(y), "style": style}


def band(name: str, low: npt.ArrayLike, high: npt.ArrayLike, style: str) -> Chart:
    """The area between two series."""
    return {"name": name, "low": listed(low), "high": listed(high), "style": style}


def line_chart(
    label: str,
    axis: Chart,
    lines: Sequence[Chart],
    bands: Sequence[Chart] = (),
    includes: Sequence[float] = (),
) -> Chart:
    """A chart whose scale `includes` some values, with a `label` for those who cannot see it."""
    parts = {"axis": axis, "lines": list(lines), "bands": list(bands), "includes": listed(includes)}
    return {"label": printable(label)} | parts


# --------------------------------------------------------------------------------------------------
# The later sections of a report: the track record, the groups and the diagnostics.


_MOST_PERIODS, _MOST_MEMBERS, _MOST_DIFFERENCES = 240, 2000, 4
_MOST_CHAINS, _MOST_POINTS, _N_COLOURS = 8, 200, 7
_ALIKE = 0.005
"""Errors that differ by a smaller share are called the same."""


def track_record(record: TrackRecord, name: str) -> dict[str, Any]:
    """The margin in words, and the errors by horizon."""
    ours, theirs = record.overall
    gain = 1 - ours / theirs if theirs > 0 else -np.inf if ours > 0 else 0.0
    margin = f"{wording.percent(abs(gain))} {'smaller' if gain > 0 else 'larger'}".lstrip()
    places = int(wording.decimals(max(ours, theirs)))
    lines = [
        line(record.model, record.errors[0], "point"),
        line(record.rival, record.errors[1], "rival"),
    ]
    axis = number_axis(record.horizons, "Steps ahead")
    chart = line_chart(f"Mean absolute error in {name}, by steps ahead", axis, lines, (), [0])
    return record._asdict() | {
        "margin": margin if abs(gain) >= _ALIKE else "no smaller",
        "bias": wording.percent(record.bias, signed=True),
        "is_better": gain >= _ALIKE,
        "mean_errors": [wording.amount(one, places) for one in record.overall],
        "shares": [wording.percent(one / (record.size or np.nan)) for one in record.overall],
        "chart": chart if len(record.horizons) > 1 else None,
    }


def groups(profiles: Profiles, counts: np.ndarray) -> dict[str, Any]:
    """A sentence on the partition, given draws of the number of groups, and a card for each."""
    found = profiles.groups
    n_main, panel = found.n_main(), found.panel
    steps = panel.steps[-_MOST_PERIODS:]
    spreads = [_spread(found, at, len(steps)) for at in range(n_main)]
    is_shared = not outcome.is_amount(panel)  # Amounts of all sizes would flatten the small.
    known = np.concatenate([one[~np.isnan(one)] for one in spreads])
    scale = [known.min(), known.max()] if is_shared and len(known) else [0.0] * (not is_shared)
    axis, name = time_axis(panel, steps), outcome.name(panel)
    cards = [
        {
            "heading": found.headings[at],
            "size": count(found.sizes[at], "unit"),
            "share": wording.percent(found.sizes[at] / len(found.units)),
            "differences": profiles.differences(at)[:_MOST_DIFFERENCES],
            "dynamics": profiles.dynamics[at],
            "typical": dict(
                zip(
                    members.tolist(), wording.titles(panel.units[found.units[members]]), strict=True
                )
            ),
            "chart": line_chart(
                f"The members' {name}",
                axis,
                [line("Median", median, f"series-{at % _N_COLOURS}")],
                [band("Middle half", low, high, f"series-{at % _N_COLOURS}")],
                scale,
            ),
        }
        for at, ((low, median, high), members) in enumerate(
            zip(spreads, profiles.typical, strict=False)
        )
    ]
    return {
        "sentence": _sentence(found),
        "interval": _interval(counts),
        "cards": cards,
        "rest": found.titles(n_main)[n_main:],
        "outcome": name,
        "is_shared": is_shared,
    }


def _spread(found: Groups, group: int, n_periods: int) -> np.ndarray:
    """(3, T) The quartiles of a group's outcomes."""
    members = found.units[found.groups == group]
    y = found.panel.y[members[:: -(-len(members) // _MOST_MEMBERS)], -n_periods:]
    return outcome.column_quantiles(outcome.undone(found.panel, y), [0.25, 0.5, 0.75])


def _sentence(found: Groups) -> str:
    sizes = found.sizes
    n_alone = int((sizes == 1).sum())
    if len(sizes) == 1:
        return "All units are in one group."
    sentence = f"The units form {count(len(sizes), 'group')}."
    if 0 < n_alone < len(sizes):
        shared = count(len(sizes) - n_alone, "group")
        sentence = f"The units form {shared}, beside {count(n_alone, 'lone unit')}."
    if found.probability.min() == 1:
        return sentence
    n_sure, n_units = int((found.probability >= 0.8).sum()), count(len(found.groups), "unit")
    return f"{sentence} Membership is at least 80% sure for {n_sure:,} of {n_units}."


def _interval(counts: np.ndarray) -> str:
    if not np.ptp(counts):
        return ""
    low, high = np.quantile(counts, [0.025, 0.975], method="nearest")
    span = low if low == high else f"{low} to {high}"
    return f"The 95% interval for the number of groups, of any size, is {span}."


def traces(chosen: Mapping[str, np.ndarray], missed: Collection[str]) -> list[dict[str, Any]]:
    """A chart of each quantity's (chain, draw) values, at evenly spaced draws."""
    figures = []
    for name, draws in chosen.items():
        at = np.arange(0, draws.shape[1], -(-draws.shape[1] // _MOST_POINTS))
        lines = [
            line(f"Chain {number + 1}", chain[at], f"thin series-{number % _N_COLOURS}")
            for number, chain in enumerate(draws[:_MOST_CHAINS])
        ]
        chart = line_chart(f"The chains of {name}", number_axis(at + 1, "Draw"), lines)
        figures.append({"title": name, "detail": "Falls short" * (name in missed), "chart": chart})
    return figures


def predictive_checks(panel: Panel, found: Sequence[checks.Check]) -> list[dict[str, Any]]:
    """A chart for each check that the data allow."""
    return [
        {
            "title": one.title,
            "detail": one.remedy,
            "chart": line_chart(
                f"{one.title}: the data beside the model's replicates",
                number_axis(one.x, one.x_label) if one.x_label else time_axis(panel, one.x),
                [line(checks.LEGEND[0], one.data, "observed")],
                [band(checks.LEGEND[1], one.lower, one.upper, "fan-1")],
            ),
        }
        for one in found
        if len(one.x)
    ]
