"""The columns of a panel that may be shown, stored or sent."""

from collections.abc import Collection
from dataclasses import replace

from bgre_jax.panel import Panel
from bgre_jax.panel.messages import quoted


def held_columns(panel: Panel) -> list[str]:
    """All that a panel carries, beside its unit and time columns."""
    return [*panel.labels, *panel.records.columns]


def disclosed_panel(panel: Panel, named: Collection[str] = ()) -> Panel:
    """The panel with only its formula's columns and the `named`, and no notes on the others."""
    records = panel.records
    hidden = {*held_columns(panel)} - {*panel.design.formula.columns, *named}
    columns = {name: column for name, column in records.columns.items() if name not in hidden}
    labels = records.labels[[name for name in records.labels if name not in hidden]]
    notes = (note for note in panel.notes if not any(quoted(name) in note for name in hidden))
    return replace(
        panel, records=replace(records, columns=columns, labels=labels), notes=tuple(notes)
    )
