"""Reading further rows of a known panel: newer data, future regressors or actual outcomes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bgre_jax.panel.files.sources import load_table
from bgre_jax.panel.keys import ordered_rows, read_later_keys
from bgre_jax.panel.options import ReadOptions
from bgre_jax.panel.records import Column, Records, unit_labels
from bgre_jax.panel.table.cells import by_code, distinct
from bgre_jax.panel.table.columns import Table
from bgre_jax.panel.table.request import Request
from bgre_jax.panel.units import match_units


def read_later_rows(
    known: Records,
    source: Any,
    options: ReadOptions,
    name: str,
    *,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    continues: bool = True,
) -> tuple[Records, list[str]]:
    """Read a table on the calendar of the `known` rows, with its columns typed as theirs are.

    Parameters
    ----------
    name
        What messages call the table.
    required, optional
        The columns to read. The values of a wide table are taken to be the first.
    continues
        Whether the rows will join the known ones, rather than be looked up.
    """
    wanted = tuple(c for c in dict.fromkeys([*required, *optional]) if c in known.columns)
    keys_named = tuple(known.units.names), known.time_names
    request = Request(
        *keys_named, options, wanted, next(iter(wanted), None), name=name, for_fitting=False
    )
    table = load_table(source, request)
    keys = read_later_keys(
        table, request, known.calendar, int(known.step.max()) if continues else None
    )
    columns = {
        column: _typed_like(known.columns[column], table, column)
        for column in wanted
        if column in table or column in required
    }
    labels = unit_labels(table, keys, [c for c in known.labels if continues and c in table])
    records = replace(keys, columns=columns, labels=labels)
    return records.subset(ordered_rows(table, request, keys, columns)), table.notes


def _typed_like(own: Column, table: Table, name: str) -> Column:
    if not isinstance(own, pd.Categorical):
        return table.numbers(name)
    codes, cells = distinct(table.column(name))
    if cells.dtype.kind in "iuf" and len(own.categories):  # 7 for the category 007.
        found = match_units(own.categories, cells)
        if (found >= 0).all():
            return pd.Categorical.from_codes(by_code(found, codes, -1), own.categories)
    return table.labels(name)
