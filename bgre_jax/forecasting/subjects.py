"""What a forecast's rows are about: units, or totals of units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel import Outlook, Panel
from bgre_jax.panel.building import OUTPUT_COLUMNS
from bgre_jax.panel.messages import absent_column, count, listing, quoted
from bgre_jax.reports.content.columns import disclosed_panel


@dataclass(frozen=True, eq=False)
class Subjects:
    """The M rows of a forecast, each a sum over some of a panel's units.

    Attributes
    ----------
    steps : (H,)
        The steps that are forecast.
    units
        Positions in the panel.
    owners
        The row that each of `units` counts in.
    names
        The columns that tell the rows apart.
    summed
        False if each row is just a unit.
    cumulative
        Whether each step includes the earlier ones.
    is_difference
        Whether each row is one scenario less another.
    """

    panel: Panel
    steps: np.ndarray
    units: np.ndarray
    owners: np.ndarray
    names: tuple[str, ...]
    summed: bool = False
    cumulative: bool = False
    is_difference: bool = False

    @classmethod
    def of(cls, outlook: Outlook) -> "Subjects":
        """The units that can be forecast."""
        panel, units = outlook.panel, outlook.units
        return cls(panel, outlook.steps, units, np.arange(len(units)), panel.unit_names)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves the process, so it holds only the columns that were named."""
        return vars(self) | {"panel": disclosed_panel(self.panel, self.names)}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Subjects":
        return self

    @property
    def sizes(self) -> np.ndarray:
        """The number of units in each row."""
        return np.bincount(self.owners)

    @property
    def noun(self) -> str:
        """What a row is called."""
        return "running total" if self.cumulative else "total" if self.summed else "unit"

    @property
    def has_past(self) -> bool:
        """Whether the rows go on from the data. Running totals and differences start from 0."""
        return not (self.cumulative or self.is_difference)

    def keys(self, rows: np.ndarray, steps: np.ndarray) -> pd.DataFrame:
        """The naming and time columns, for each of `rows` in each of `steps`."""
        keys = self.panel.keys(self._representatives()[rows, None], steps)
        if not self.summed:
            return keys
        names = self.labels(self.names).take(np.repeat(rows, len(steps))).reset_index(drop=True)
        return pd.concat([names, keys[list(self.panel.time_names)]], axis=1)

    def labels(self, columns: Sequence[str]) -> pd.DataFrame:
        """Each row's value in columns that are fixed within it."""
        table, representatives = {}, self._representatives()
        for column in columns:
            if self.summed and column not in self.names:
                raise absent_column(column, self.names, "these totals")
            values, changed = self.panel.latest(column)
            if changed:
                raise InputError(
                    f"{quoted(column)} changes within {count(changed, 'unit')}. Choose a column "
                    "that is fixed within a unit, or add one that holds each unit's last value."
                )
            table[column] = values.array.take(representatives)
        return pd.DataFrame(table, index=range(len(representatives)))

    def past(self, exponential: bool) -> np.ndarray:
        """(M, T) The left side in the panel's steps."""
        return self._total(self.panel.y[self.units], exponential)

    def outcomes(self, actual: Any, exponential: bool) -> np.ndarray:
        """(M, H) The left side in a table like the data."""
        outcomes = self.panel.outcomes(actual, self.steps, check_ids=True)
        found = self._total(outcomes[self.units], exponential)
        with np.errstate(invalid="ignore"):
            add = np.logaddexp if exponential else np.add
            return add.accumulate(found, axis=1) if self.cumulative else found

    def mase_scale(self, past: np.ndarray) -> np.ndarray:
        """(M, H) Each row's mean absolute seasonal change in its `past`, or NaN if it has none."""
        changes = self.panel.changes(self.panel.season_length, past)
        changes = np.abs(changes if changes.size else self.panel.changes(1, past))
        sizes = np.nansum(changes, 1) / (~np.isnan(changes)).sum(1).clip(1)
        n_summed = 1 + self.cumulative * np.arange(len(self.steps))
        return np.outer(np.where(sizes > 0, sizes, np.nan), n_summed)

    def grouped(self, by: Sequence[str], cumulative: bool = False) -> tuple["Subjects", np.ndarray]:
        """The totals by some columns, in their order, and the total that each row goes to."""
        if taken := [name for name in by if name in OUTPUT_COLUMNS - {"group", "term"}]:
            raise InputError(f"The column {listing(taken)} is named like an output. Rename it.")
        table = self.labels(by)
        into = np.zeros(len(table), int)
        if by:
            into = table.groupby(list(by), dropna=False, observed=True).ngroup().to_numpy()
        totals = replace(self, owners=into[self.owners], names=tuple(by), summed=True)
        return replace(totals, cumulative=self.cumulative or cumulative), into

    def locate(self, ids: Any) -> np.ndarray:
        """The rows that have these ids, in increasing order."""
        single = not pd.api.types.is_list_like(ids) or (isinstance(ids, tuple) and self.names[1:])
        ids = [ids] if single else list(ids)
        if self.summed:
            known = self.labels(self.names).itertuples(index=False, name=None)
            lookup = {
                key if key[1:] else next(iter(key), None): row for row, key in enumerate(known)
            }
            found = np.array([lookup.get(one, -1) for one in ids], int)
        else:
            found = pd.Index(self.units).get_indexer(self.panel.locate_units(ids))
        if not ids or (found < 0).any():
            absent = listing([one for one, row in zip(ids, found, strict=True) if row < 0])
            raise InputError(
                f"There is no forecast for {absent or 'an empty list'}. Choose among the rows of "
                "to_frame(); `skipped` says why a unit has none."
            )
        return np.unique(found)

    def matches(self, other: "Subjects") -> bool:
        """Whether the rows of both are the same sums of the same units."""
        return (
            (self.names, self.summed, self.cumulative)
            == (other.names, other.summed, other.cumulative)
            and self.panel.units[self.units].equals(other.panel.units[other.units])
            and np.array_equal(self.owners, other.owners)
        )

    def take(self, rows: np.ndarray) -> "Subjects":
        """Only these rows, which increase."""
        kept = np.isin(self.owners, rows)
        return replace(
            self, units=self.units[kept], owners=np.searchsorted(rows, self.owners[kept])
        )

    def _total(self, values: np.ndarray, exponential: bool) -> np.ndarray:
        """Sum values by unit into rows. If `exponential`, both are logarithms."""
        if not self.summed:
            return values
        totals = np.full((len(self.sizes), *values.shape[1:]), -np.inf if exponential else 0.0)
        with np.errstate(invalid="ignore"):
            (np.logaddexp if exponential else np.add).at(totals, self.owners, values)
        return totals

    def _representatives(self) -> np.ndarray:
        if not self.summed:
            return self.units
        return self.units[np.unique(self.owners, return_index=True)[1]]
