"""Reading side tables by unit or by pair of units, such as known groups, memberships and links."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel.files.sources import load_table
from bgre_jax.panel.messages import count, listing
from bgre_jax.panel.table import ReadOptions, Request
from bgre_jax.panel.units import describe_ids, match_units, read_units


def read_unit_table(source: Any, units: pd.Index, options: ReadOptions) -> pd.DataFrame:
    """Read a table with a row for each unit, in the order of `units`. See `Panel.unit_table`."""
    names = tuple(units.names)
    source = pd.Series(source) if isinstance(source, Mapping) else source
    if isinstance(source, pd.Series):
        source = source.to_frame("group" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        named = set(names) <= {*source.columns, *source.index.names}
        # A default index 0, 1, ... is taken for ids only if all its values are units of the data.
        numbered = isinstance(source.index, pd.RangeIndex) and source.index.start == 0
        if not named and source.index.nlevels == len(names):
            are_ids = not numbered or (match_units(units, source.index) >= 0).all()
            source = source.rename_axis(list(names)) if are_ids else source
    table = load_table(source, Request(names, (), options, name="the table of units"))
    table.drop(np.flatnonzero(read_units(table, names)[0] < 0), f"without an id in {table.name}")
    unit, ids = read_units(table, names)
    found = match_units(units, ids)
    if len(ids) and (found < 0).all():
        raise InputError(
            f"No id in {table.name} is a unit of the data: it has {describe_ids(ids)}, and the "
            f"data have {describe_ids(units)}. "
            f"Put the ids in the index, or in {listing(names)}."
        )
    others = [name for name in table.frame.columns if name and name not in names]
    frame = pd.DataFrame({name: table.typed(name).array for name in others}, range(len(unit)))
    first = ~pd.concat([frame, pd.Series(unit, name=0)], axis=1).duplicated().to_numpy()
    if (repeated := pd.Series(unit[first]).duplicated().to_numpy()).any():
        rows = np.isin(unit, unit[first][repeated])
        raise InputError(
            f"Some units occur twice in {table.name} with different values: "
            f"{table.describe(names, rows)}. Keep one row for each."
        )
    if len(unknown := ids[found < 0]):
        what = count(len(unknown), "id")
        table.note(f"Passed over {what} in {table.name} that the data lack: {listing(unknown)}.")
    rows = first & (found[unit] >= 0)
    aligned = frame[rows].set_axis(found[unit[rows]]).reindex(range(len(units))).set_axis(units)
    listed = tuple(np.sort(found[found >= 0]).tolist())
    aligned.attrs = {"listed": listed, "unknown": tuple(unknown), "notes": tuple(table.notes)}
    return aligned


def read_pair_table(
    source: Any, units: pd.Index, options: ReadOptions, probability: float | None
) -> tuple[pd.DataFrame, list[str]]:
    """Read a table of pairs of units, and return it with notes. See `Panel.pair_table`."""
    sides = [
        tuple(f"{side}_{name}" for name in units.names) if units.nlevels > 1 else (side,)
        for side in ("first", "second")
    ]
    names = (*sides[0], *sides[1])
    table = load_table(source, Request(names, (), options, ("probability",), name="the links"))
    if probability is not None and "probability" in table:
        raise InputError("The links have their own probabilities. Leave out link_probability.")
    chances = table.numbers("probability") if probability is None else probability
    (first, first_ids), (second, second_ids) = (read_units(table, side) for side in sides)
    is_listed, chances = (first >= 0) | (second >= 0), np.broadcast_to(chances, first.shape)
    if (lacking := is_listed & ((first < 0) | (second < 0))).any():
        raise InputError(
            f"Some links name one unit only: {table.describe(names, lacking)}. Name two."
        )
    if (is_wrong := is_listed & ~((chances >= 0) & (chances <= 1))).any():
        raise InputError(
            "A link needs a probability from 0 to 1, and these have none: "
            f"{table.describe([*names, 'probability'], is_wrong)}. Write 0.8 for 80%."
        )
    ids = first_ids.append(second_ids)
    found = np.concatenate([match_units(units, one) for one in (first_ids, second_ids)])
    ends = {"first": found[first[is_listed]], "second": found[len(first_ids) + second[is_listed]]}
    pairs = pd.DataFrame(ends | {"probability": chances[is_listed]})
    is_known = (pairs[["first", "second"]] >= 0).all(axis=1)
    if not is_known.any():
        theirs = f": they name {describe_ids(ids)}, and the data have {describe_ids(units)}"
        raise InputError(
            f"The links join no two units of the data{theirs if len(ids) else ''}. "
            f"Put the ids of each pair in {listing(names)}."
        )
    if len(unknown := ids[found < 0].unique()):
        what = count(int((~is_known).sum()), "link")
        table.note(f"Passed over {what} with ids that the data lack: {listing(unknown)}.")
    return pairs[is_known], table.notes
