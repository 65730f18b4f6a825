"""The data in which a reader finds any unit or total, and sees its chart."""

from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.panel import Panel
from bgre_jax.panel.messages import printable
from bgre_jax.panel.table.cells import label_text
from bgre_jax.reports.content import outcome, wording
from bgre_jax.reports.content.fans import fan_levels, recent_periods
from bgre_jax.reports.content.groups import Groups
from bgre_jax.reports.fit_page import sections
from bgre_jax.reports.fit_page.answer import Answer, places_of
from bgre_jax.reports.fit_page.briefing import Rows
from bgre_jax.reports.fit_page.sections import listed

Entry = dict[str, Any]

_MOST_WITHOUT_FORECAST = 20_000


def directory(
    groups: Groups, answer: Answer | None, skipped: pd.DataFrame | None, labels: pd.DataFrame
) -> Entry:
    """What ``report.js`` reads: the axis of the fans, the totals, and the units.

    The forecast's own rows come first among the units, and then those that have only a past.
    `labels` are the columns to show beside each of the panel's units.
    """
    panel = groups.panel if answer is None else answer.briefing.panel
    data: Entry = {"totals": [], "units": [], "levels": [], "groups": _texts(groups.headings)}
    steps, positions = panel.steps[recent_periods(panel, 1)], np.arange(0)
    data |= {"axis": sections.time_axis(panel, steps), "n_past": len(steps)}
    data["labels"] = _texts(labels)
    data["history_axis"], is_whole = data["axis"], True
    if answer is not None:
        briefing = answer.briefing
        positions = positions if briefing.units is None else briefing.units
        is_whole = len(briefing.each.names) == briefing.n_rows
        data |= {
            "axis": sections.time_axis(panel, np.append(briefing.past_steps, briefing.steps)),
            "n_past": len(briefing.past_steps),
            "levels": [f"{100 * level:g}%" for level in fan_levels(briefing.level)[0]],
            "kind": briefing.kind,
            "earlier": answer.against.capitalize() if briefing.season > 1 else answer.against,
            "has_shares": answer.in_totals,
            "totals": [
                _forecasts(answer.shown(rows))
                for rows in (briefing.overall, *briefing.breakdowns.values())
            ],
            "units": _forecasts(answer.shown(briefing.each)),
        }
    rest = np.setdiff1d(np.arange(len(panel.units)), positions)
    rest = rest[: _MOST_WITHOUT_FORECAST * is_whole]
    data["units"] += _histories(panel, rest, steps, skipped)
    units = np.append(positions, rest)
    known = data["units"][len(data["units"]) - len(units) :]
    for entry, facts in zip(known, _facts(panel, units, groups, labels), strict=True):
        entry |= facts
    return data


def _forecasts(rows: Rows) -> list[Entry]:
    size = np.abs(rows.fan).max((1, 2))
    places = wording.decimals(size, np.median(rows.fan[..., -1] - rows.fan[..., 0], 1))
    sum_places = places_of(rows)
    columns = {"name": _texts(rows.names), "places": places.tolist()}
    columns |= {"sum_places": sum_places.tolist(), "rise": [*map(wording.chance, rows.rise)]}
    # The page rounds again, and takes differences, so these keep some further digits.
    digits = {"past": places + 2, "fan": places + 2, "points": places + 4, "earlier": places + 4}
    digits |= dict.fromkeys(("ahead", "before", "change"), sum_places + 4)
    columns |= {name: listed(getattr(rows, name), kept) for name, kept in digits.items()}
    return _entries(columns)


def _histories(
    panel: Panel, units: np.ndarray, steps: np.ndarray, skipped: pd.DataFrame | None
) -> list[Entry]:
    past, reasons = outcome.undone(panel, panel.y[units, -len(steps) :]), pd.Series(index=units)
    if skipped is not None and len(skipped):
        at = panel.locate_units(skipped.set_index(list(panel.unit_names)).index)
        reasons = skipped["reason"].set_axis(at).reindex(units)
    high, low = np.fmax.reduce(past, 1), np.fmin.reduce(past, 1)
    places = wording.decimals(np.fmax(high, -low), high - low)
    return _entries(
        {
            "name": _texts(wording.titles(panel.units[units])),
            "places": places.tolist(),
            "past": listed(past, places + 2),
            "reason": _texts(reasons.astype("string").fillna("")),
        }
    )


def _facts(panel: Panel, units: np.ndarray, groups: Groups, labels: pd.DataFrame) -> list[Entry]:
    """Each unit's place among the fitted, its group, how sure that is, and its labels."""
    fitted = np.full(len(panel.units) + 1, -1)  # The last takes any that it lacks.
    if panel.unit_names == groups.panel.unit_names:
        fitted[panel.locate_units(groups.panel.units[groups.units])] = range(len(groups.units))
    at, cells = fitted[units], labels.iloc[units].astype(object).to_numpy()
    return _entries(
        {
            "fitted": at.tolist(),
            "group": np.where(at < 0, -1, groups.groups[at]).tolist(),
            "sure": np.round(100 * groups.probability[at]).astype(int).tolist(),
            "labels": [_texts(map(label_text, row)) for row in cells],
        }
    )


def _texts(values: Any) -> list[str]:
    return [printable(value) for value in values]


def _entries(columns: dict[str, list]) -> list[Entry]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
