"""Detection of gross outliers: single cells, or whole units or periods on another scale.

Heavy tails are not errors, so distance from the centre is not enough. Values are outliers only if
they are few, and a wide gap separates them from the largest of the rest. The rules compare ratios,
so the units of measure do not matter, and one outlier cannot mask another.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bgre_jax.panel import Panel
from bgre_jax.panel.messages import SHOWN, count, joined, listing, quoted

if TYPE_CHECKING:
    from bgre_jax.core.link import Link


_FAR = 20
"""An outlying unit or period is this many times as far from the median as any other."""

_TINY = 50
"""A unit is also an outlier if its values are this many times smaller than any other's."""

_JUMP = 10
"""An outlying change is this many times its unit's median and the panel's root mean square."""

_GAP, _LEAST_GAP, _SHARE = 5, 2, 0.25
"""It is also 5 times any other, or twice if its square is a quarter of their sum of squares."""


class Outliers(NamedTuple):
    """Positions of outliers. `cells` has a (unit, period) row for each, the most extreme first."""

    units: np.ndarray
    periods: np.ndarray
    cells: np.ndarray


@np.errstate(over="ignore")
def find_outliers(values: np.ndarray) -> Outliers:
    """Find outlying units, then periods, then cells, in an (N, T) array with NaN for gaps."""
    centre = _medians(values.reshape(1, -1))[0]
    magnitudes = np.where(values == 0, np.nan, np.abs(values))
    units = np.union1d(
        _far_beyond(_medians(np.abs(values - centre)), _FAR),
        _far_beyond(1 / _medians(magnitudes), _TINY),
    )
    values = values.copy()
    values[units] = np.nan
    # The panel's median breaks the tie in a unit that has as many outliers as ordinary values.
    distances = np.abs(values - _medians(np.insert(values, 0, centre, axis=1))[:, None])
    periods = _far_beyond(_medians(distances.T), _FAR)
    values[:, periods] = np.nan
    return Outliers(units, periods, _outlying_cells(values, distances))


def outlier_notes(panel: Panel, link: "Link | None" = None) -> tuple[str, ...]:
    """Notes on outliers in the outcome, and then in the regressors, up to a few.

    The outcome is examined in logs if the observation model `link` takes logs.
    """
    if link is None or link.shift is None:
        notes = _notes(panel, panel.outcome, panel.y)
    else:
        notes = _notes(panel, f"log({panel.outcome} + {link.shift:g})", link.as_lag(panel.y))
    for at, term in enumerate(panel.terms):
        if len(notes) < SHOWN:
            notes += _notes(panel, term, np.where(np.isnan(panel.y), np.nan, panel.x[..., at]))
    return tuple(notes)


def _notes(panel: Panel, name: str, values: np.ndarray) -> list[str]:
    if _is_two_valued(values):
        return []
    (units, periods, cells), notes = find_outliers(values), []
    if len(cells):
        unit, period = cells[:SHOWN].T
        found = zip(
            values[unit, period],
            panel.units[unit],
            panel.periods(panel.steps[period]),
            _medians(values[unit]),
            strict=True,
        )
        places = (
            f"{value:.6g} for unit {quoted(who)} in {quoted(when)} (its median is {usual:.4g})"
            for value, who, when, usual in found
        )
        notes.append(
            f"{quoted(name)} jumps far more in {count(len(cells), 'cell')} than anywhere else: it "
            f"is {joined(places, len(cells))}. One such cell can decide rho and the intervals. "
            "If it is a mistake, correct it or leave it blank."
        )
    outlying = {"unit": panel.units[units], "period": panel.periods(panel.steps[periods])}
    for kind, labels in outlying.items():
        if len(labels):
            notes.append(
                f"{quoted(name)} is on another scale in {count(len(labels), kind)} than in all the "
                f"others: {listing(labels)}. One such {kind} can decide rho and the intervals. "
                "Check its units of measure, leave it out, or take logs."
            )
    return notes


def _outlying_cells(values: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """For each outlying change between a unit's successive values, the end farther out."""
    unit, period = np.nonzero(~np.isnan(values))
    changes = np.where(unit[1:] == unit[:-1], np.abs(np.diff(values[unit, period])), np.nan)
    jumps = np.flatnonzero(changes >= _jump_threshold(changes))
    if not len(jumps):
        return np.zeros((0, 2), int)
    by_unit = np.full(values.shape, np.nan)
    by_unit[unit[1:], period[1:]] = changes
    # An outlier makes two large changes, which would set the median of a short series.
    typical = np.nan_to_num(_medians(by_unit, less_largest=2))[unit[jumps]]
    jumps = jumps[changes[jumps] > _JUMP * typical]
    jumps, far = jumps[np.argsort(-changes[jumps], kind="stable")], distances[unit, period]
    ends = np.array([*dict.fromkeys((jumps + (far[jumps + 1] >= far[jumps])).tolist())], int)
    return np.column_stack([unit[ends], period[ends]])


def _jump_threshold(changes: np.ndarray) -> float:
    """The smallest of the few changes that a wide gap separates from the rest, or NaN."""
    ranked = np.sort(changes[changes > 0])[::-1]
    if len(ranked) < 10:
        return np.nan
    most, median = max(len(ranked) // 10, 4), ranked[len(ranked) // 2]
    sizes, others = ranked[: most + 1] / median, ((ranked[most + 1 :] / median) ** 2).sum()
    rest = np.sqrt(others + np.cumsum(sizes[::-1] ** 2)[::-1][1:])
    gap = np.where(sizes[:-1] > np.sqrt(_SHARE) * rest, _LEAST_GAP, _GAP)
    n_smaller = len(ranked) - 1 - np.arange(most)
    threshold = np.maximum(_JUMP * rest / np.sqrt(n_smaller), gap * sizes[1:])
    n_jumps = _last_gap(sizes[:-1] > threshold, most)
    return ranked[n_jumps - 1] if n_jumps else np.nan


def _far_beyond(sizes: np.ndarray, factor: float) -> np.ndarray:
    """The positions of the few largest sizes, if they are `factor` times any other."""
    positive = np.flatnonzero(sizes > 0)
    # If most sizes are 0, the positive ones are no guide to what is ordinary.
    if len(positive) < max(4, np.count_nonzero(~np.isnan(sizes)) / 2):
        return positive[:0]
    ranked = positive[np.argsort(-sizes[positive])]
    is_gap = sizes[ranked[:-1]] / factor > sizes[ranked[1:]]
    return np.sort(ranked[: _last_gap(is_gap, max(len(ranked) // 10, 1))])


def _last_gap(is_gap: np.ndarray, most: int) -> int:
    """The number of sorted values above the last gap among the first `most`, or 0."""
    return int(np.flatnonzero(is_gap[:most]).max(initial=-1)) + 1


def _medians(values: np.ndarray, less_largest: int = 0) -> np.ndarray:
    """Each row's lower median, without its NaNs and some of its largest. NaN if none are left."""
    middle = (np.count_nonzero(~np.isnan(values), axis=1) - less_largest - 1) // 2
    found = np.sort(values, axis=1)[np.arange(len(values)), np.maximum(middle, 0)]
    return np.where(middle < 0, np.nan, found)


def _is_two_valued(values: np.ndarray) -> bool:
    """Whether there are at most two distinct values, as in a dummy."""
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    return not ((values > low) & (values < high)).any()
