"""Charts as data, which ``charts.js`` draws to fit the reader's screen."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from bgre_jax.panel import Panel
from bgre_jax.panel.messages import printable
from bgre_jax.reports.content import periods, wording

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


def chart(
    label: str,
    axis: Chart,
    lines: Sequence[Chart],
    bands: Sequence[Chart] = (),
    includes: Sequence[float] = (),
) -> Chart:
    """A chart whose scale `includes` some values, with a `label` for those who cannot see it."""
    parts = {"axis": axis, "lines": list(lines), "bands": list(bands), "includes": listed(includes)}
    return {"label": printable(label)} | parts
