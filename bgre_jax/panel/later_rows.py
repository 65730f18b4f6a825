"""Reading further rows of a known panel: newer data, future regressors or actual outcomes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.panel.files.sources import load_table
from bgre_jax.panel.keys import read_later_keys
from bgre_jax.panel.options import ReadOptions
from bgre_jax.panel.records import Column, Records, unit_labels
from bgre_jax.panel.rows import one_row_each, with_zeros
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
        The columns to read. The values of a wide table are taken to be the first. Those
        required are outcomes, to which the options ``absent`` and ``repeated`` apply.
    continues
        Whether the rows will join the known ones, rather than be looked up.
    """
    wanted = tuple(c for c in dict.fromkeys([*required, *optional]) if c in known.columns)
    unit, value = tuple(known.units.names), next(iter(wanted), None)
    request = Request(unit, known.time_names, options, wanted, value, name=name, for_fitting=False)
    table = load_table(source, request)
    after = int(known.step.max()) if continues else None
    keys = read_later_keys(table, request, known.calendar, after)
    present = [column for column in wanted if column in table or column in required]
    columns = {column: _typed_like(known.columns[column], table, column) for column in present}
    labels = unit_labels(table, keys, [c for c in known.labels if continues and c in table])
    outcomes = [c for c in wanted if c in required and isinstance(columns[c], np.ndarray)]
    records = one_row_each(table, request, replace(keys, columns=columns, labels=labels), outcomes)
    records = records.subset(np.arange(len(records.unit)))
    if options.absent and outcomes and (match_units(known.units, records.units) >= 0).any():
        # The last known rows bring in the units that have none in this table.
        last, first = known.step[~np.isnan(known.columns[outcomes[0]])].max(), records.step.min()
        records, moved = known.subset(np.flatnonzero(known.step == last)).merged(records)
        since = np.full(len(records.units), first)
        since[moved[: np.count_nonzero(known.step == last)]] = max(first, last + 1)
        records = with_zeros(table, records, outcomes, since)
    return records, table.notes


def _typed_like(own: Column, table: Table, name: str) -> Column:
    if not isinstance(own, pd.Categorical):
        return table.numbers(name)
    codes, cells = distinct(table.column(name))
    if cells.dtype.kind in "iuf" and len(own.categories):  # 7 for the category 007.
        found = match_units(own.categories, cells)
        if (found >= 0).all():
            return pd.Categorical.from_codes(by_code(found, codes, -1), own.categories)
    return table.labels(name)
