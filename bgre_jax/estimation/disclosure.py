"""Which columns may leave the process: those that the formula, the model or the caller names.

In memory a panel carries every column that is fixed within a unit, so that a forecast can be
totalled by any. All that is written or sent elsewhere is cut down here first.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.estimation.estimate import Estimate
from bgre_jax.forecasting.checks import column_names
from bgre_jax.models.catalogue import Pool
from bgre_jax.models.grouping import label_columns
from bgre_jax.models.options import Model
from bgre_jax.panel.messages import absent_column
from bgre_jax.panel.table.request import folded
from bgre_jax.reports.content.columns import disclosed_panel, held_columns


def named_columns(estimates: Iterable[Estimate], keep: Any = ()) -> list[str]:
    """The columns in `keep`, which the fit must hold, and then its formulas' and models'."""
    kept = column_names(keep, "keep")
    held: list[str] = []
    own: list[str] = []
    for estimate in estimates:
        panel = estimate.panel
        held += [*panel.unit_names, *panel.time_names, *held_columns(panel)]
        own += [*panel.design.formula.columns, *label_columns(estimate.model)]
    for name in kept:
        if name not in held:
            raise InputError(
                f"{absent_column(name, dict.fromkeys(held), 'the fit')} A column to keep must be "
                "fixed within a unit, and a fit that was saved has it only if keep= named it then."
            )
    return [*dict.fromkeys([*kept, *own])]


def disclosed_model(model: Model | Pool, unit_names: Sequence[str]) -> Any:
    """The model with only the ids and probabilities in any table of links."""
    if isinstance(model, Pool):
        members = ((name, disclosed_model(one, unit_names)) for name, one in model.members)
        return replace(model, members=tuple(members))
    if not isinstance(links := model.links, pd.DataFrame):
        return model
    suffixes = [f"_{name}" for name in unit_names] if len(unit_names) > 1 else [""]
    ids = [side + suffix for side in ("first", "second") for suffix in suffixes]
    read = {*map(folded, [*ids, "probability"])}
    in_index = [name for name in links.index.names if folded(str(name)) in read]
    links = links.reset_index([name for name in in_index if name not in links])
    links = links.loc[:, [folded(str(name)) in read for name in links]]
    if any(links.index.names) or not pd.api.types.is_integer_dtype(links.index):
        links = links.reset_index(drop=True)  # It is more than row numbers.
    links.attrs = {}
    return model.replace(links=links)


def disclosed_estimates(estimates: Mapping[str, Estimate], keep: Any = ()) -> dict[str, Estimate]:
    """A fit's members with only the named columns. Those that shared a panel still do."""
    named = named_columns(estimates.values(), keep)
    panels = {one.panel: disclosed_panel(one.panel, named) for one in estimates.values()}
    return {
        name: replace(
            one, panel=panels[one.panel], model=disclosed_model(one.model, one.panel.unit_names)
        )
        for name, one in estimates.items()
    }
