"""The levels of a hierarchy: the overall total, totals by some columns, and the units."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.forecasting.base import column_names
from bgre_jax.panel.messages import listing, quoted

TOTAL, UNIT = "total", "unit"
"""The names of the top and the bottom level."""

WHOLE = ", whole horizon"
"""What follows a level's name for its sum over all the steps."""


def level_entries(by: Any, argument: str = "by") -> list[list[str]]:
    """None, a column, or a list of columns and of lists of them, as a list of lists."""
    entries = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    return [column_names(entry, argument) for entry in entries]


def read_levels(by: Any, unit_names: Sequence[str], argument: str = "by") -> dict[str, list[str]]:
    """The columns of each level above the units, by its name.

    An entry that has all the unit columns is the bottom level, and so is left out.
    """
    levels: dict[str, list[str]] = {TOTAL: []}
    for columns in level_entries(by, argument):
        if columns and not set(unit_names) <= set(columns):
            if (name := " / ".join(columns)) in (TOTAL, UNIT):
                raise InputError(f"The column {quoted(name)} is named like a level. Rename it.")
            levels[name] = columns
    used = [*unit_names, *(name for columns in levels.values() for name in columns)]
    if taken := [name for name in dict.fromkeys(used) if name in ("level", "units", "missing")]:
        raise InputError(f"The column {listing(taken)} is named like an output. Rename it.")
    return levels


def stack_levels(tables: Mapping[str, pd.DataFrame], keys: Sequence[str]) -> pd.DataFrame:
    """One table with a first column ``level``. `keys` come next, blank where a level lacks them."""
    keys = list(dict.fromkeys(keys))
    # Plain integers and booleans have no blank, and would turn into floats and objects.
    parts = [
        table.assign(
            level=name,
            **{
                key: table[key].convert_dtypes()
                for key in keys
                if key in table and table[key].dtype.kind in "iub"
            },
        )
        for name, table in tables.items()
    ]
    whole = pd.concat(parts, ignore_index=True)
    return whole[list(dict.fromkeys(["level", *(key for key in keys if key in whole), *whole]))]
