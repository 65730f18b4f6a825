"""One row for each unit and period: repeats dropped or combined, and absent rows made zeros."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax._runtime.limits import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel.messages import count, listing
from bgre_jax.panel.records import Records
from bgre_jax.panel.table.cells import distinct
from bgre_jax.panel.table.columns import Table
from bgre_jax.panel.table.request import Request
from bgre_jax.panel.units import telling_columns

_ADD_UP = "If each row is a sale or another event, add them up with repeated='sum' (in read_panel)."


def one_row_each(
    table: Table, request: Request, records: Records, outcomes: Sequence[str]
) -> Records:
    """The rows in order of unit and step. Those that share both must agree, or be combined."""
    cell = pd.factorize(records.step, sort=True)[0]
    cell += records.unit.astype(np.int64) * len(cell)
    order = np.argsort(cell, kind="stable")
    repeat = np.flatnonzero(np.diff(cell[order]) == 0)
    single = records.take(np.delete(order, repeat + 1))
    if not len(repeat):
        return single
    if outcomes and (how := request.options.repeated):
        table.note(f"Took the {how} of {listing(outcomes)} over the rows of each unit and period.")
        columns = {
            name: _combined(column, cell, how if name in outcomes else None)
            for name, column in records.columns.items()
        }
        return replace(single, columns=columns)
    earlier, later = order[repeat], order[repeat + 1]
    differs = np.zeros(len(repeat), bool)
    for column in [*records.columns.values(), cell if records.day is None else records.day]:
        codes = distinct(pd.Series(column))[0]
        differs |= codes[earlier] != codes[later]
    if differs.any():
        rows = np.isin(cell, cell[later[differs]])
        value = request.outcome or request.options.value
        others = [name not in (*request.keys, value) for name in table.frame.columns]
        names = telling_columns(table.frame.loc[rows, others], cell[rows])
        column = f"column {names}" if names else "a column"
        first = np.isin(cell, np.unique(cell[rows])[:2])
        raise InputError(
            f"The same unit and period ({listing(request.keys)}) occurs more than once in "
            f"{table.name} with different values, in {count(int(rows.sum()), 'row')}, such as "
            f"{table.cells(request.keys, first)}. {f'{_ADD_UP} ' * bool(outcomes)}If they are "
            f"different series and {column} tells them apart, add it to unit= or time=. "
            "Otherwise keep one row for each."
        )
    table.note(
        f"Left out {count(len(repeat), 'duplicate row')} of {table.name}, identical to another "
        f"({table.row_word} {listing(table.frame.index[later])}). {_ADD_UP}"
    )
    return single


def _combined(column: Any, cell: np.ndarray, how: str | None) -> Any:
    """Each cell's sum or mean. Without `how`: the value that its rows share, or else their mean."""
    groups = pd.Series(column).groupby(cell)
    if how:
        return _like(column, groups.agg(how).where(groups.count() > 0))
    mean = groups.mean() if column.dtype.kind in "iuf" else None
    return _like(column, groups.first().where(groups.nunique() < 2, mean))


def with_zeros(
    table: Table, records: Records, outcomes: Sequence[str], since: np.ndarray | None = None
) -> Records:
    """Add a row whose `outcomes` are 0 for each step that a unit lacks, up to the last outcome.

    A unit's zeros begin after its first row, and not before its step in `since`.
    """
    known = ~pd.isna(records.columns[outcomes[0]])
    first, n_units = records.step.min(), len(records.units)
    steps, at = np.arange(first, records.step.max() + 1), records.step - first
    size = 8.0 * n_units * len(steps) * (len(records.columns) + 5)
    require_memory(size, "Filling in zeros", "Set a longer step with freq=.")
    row = np.full((n_units, len(steps)), -1)
    row[records.unit, at] = np.arange(len(at))
    latest = np.maximum.accumulate(row, axis=1)
    is_due = (latest >= 0) & (steps <= records.step[known].max(initial=first))
    kept = (row >= 0) | (is_due if since is None else is_due & (steps >= since[:, None]))
    unit, period = np.array(np.nonzero(kept), np.int32)
    added, columns = row[kept] < 0, {}
    for name, column in records.columns.items():
        values, source = pd.Series(column), latest[kept]
        if name not in outcomes and _is_fixed(values, at) and not _is_fixed(values, records.unit):
            source = np.where(added, row.max(axis=0)[period], source)  # Such as a holiday.
        values = values.reindex(source)
        columns[name] = _like(column, values.mask(added, 0) if name in outcomes else values)
    if added.any():
        others = [name for name in columns if name not in (*outcomes, *records.labels)]
        table.note(
            f"Added {count(int(added.sum()), 'absent row')} to {table.name}, with 0 for "
            f"{listing(outcomes)}" + f" and {listing(others)} carried on" * bool(others) + "."
        )
    day = None if records.day is None else records.own_days(records.day, unit, steps[period])
    return replace(records, unit=unit, step=steps[period], day=day, columns=columns)


def _is_fixed(values: pd.Series, group: np.ndarray) -> bool:
    return bool(values.groupby(group).nunique().max() == 1)


def _like(column: Any, values: pd.Series) -> Any:
    return values.to_numpy() if isinstance(column, np.ndarray) else values.array
