"""The sheets of the workbook that `Forecast.to_excel` writes for a planner to hand over."""

from typing import Any

import pandas as pd

from bgre_jax.forecasting.levels import TOTAL, UNIT, WHOLE, read_levels
from bgre_jax.reports import wording


def sheets_of(forecast: Any, by: Any, older: Any) -> list[tuple[str, pd.DataFrame]]:
    """Each sheet's title and table, in order. A level's sheet has only the keys that it needs."""
    revised = None if older is None else forecast.revisions(older)
    subjects, sheets, levels = forecast.subjects, [], read_levels(by, forecast.unit_names)
    keys = [*(name for columns in levels.values() for name in columns), *forecast.unit_names]
    found = forecast.levels(by, whole_horizon=len(subjects.steps) > 1)
    table = forecast.stacked({name: found.pop(name) for name in (*levels, UNIT)})
    if found:
        sums = forecast.stacked({name.removesuffix(WHOLE): one for name, one in found.items()})
        sheets.append(("whole horizon", sums.drop(columns=[*forecast.time_names, "horizon"])))
    for name, rows in table.groupby("level", sort=False):
        unused = ["units", "missing"] if name == UNIT else {*keys} - {*levels[name]}
        sheets.append((name, rows.drop(columns=["level", *unused])))
    notes = [
        f"Forecast of {forecast.outcome} for {wording.span(subjects.panel, subjects.steps)}.",
        f"lower and upper are the ends of the shortest {100 * forecast.level:g}% interval.",
        f"Means add up from {UNIT} to {TOTAL}, and over periods. Medians and intervals do not.",
        "units counts the units in a row, and missing those left out for want of a forecast.",
        *forecast.notes,
    ]
    if revised is not None:
        sheets.append(("revisions", revised))
        notes += [f"Revisions: {note}" for note in revised.attrs["notes"]]
    if len(forecast.skipped):
        sheets.append(("skipped", forecast.skipped))
    return [*sheets, ("notes", pd.DataFrame({"note": notes}))]
