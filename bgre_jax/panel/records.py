"""The typed rows behind a panel, from which its arrays can be made again."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from bgre_jax.panel import messages
from bgre_jax.panel.calendar.spelling import DAY
from bgre_jax.panel.calendar.steps import Calendar, days_of, months_of, period_ends, term_values
from bgre_jax.panel.table import Table, as_text, by_code, distinct, factorize, label_text
from bgre_jax.panel.units import append_units, as_index, index_columns, match_units, natural_order

Column: TypeAlias = np.ndarray | pd.Categorical
"""Numbers as floats, or labels as categories of text."""


@dataclass(frozen=True, eq=False)
class Records:
    """Rows with the columns in use. Those of a panel are in order of unit and step.

    Attributes
    ----------
    unit, step
        Each row's position in `units`, and its step on the `calendar`.
    day
        Each row's own date, if units have their own fiscal periods.
    labels
        By unit, the columns that do not change within one.
    calendar_terms
        The names, such as ``month``, whose values the calendar gives. Where a column codes a term
        in its own way, the pairs are each value of the term and the column's number or code for it.
    """

    units: pd.Index
    time_names: tuple[str, ...]
    calendar: Calendar
    unit: np.ndarray
    step: np.ndarray
    day: np.ndarray | None
    columns: dict[str, Column] = field(default_factory=dict)
    labels: pd.DataFrame = field(default_factory=pd.DataFrame)
    calendar_terms: dict[str, tuple[tuple[float, float], ...]] = field(default_factory=dict)

    def take(self, rows: np.ndarray) -> Self:
        """These rows, of the same units."""
        return replace(
            self,
            unit=self.unit[rows],
            step=self.step[rows],
            day=None if self.day is None else self.day[rows],
            columns={name: column[rows] for name, column in self.columns.items()},
        )

    def subset(self, rows: np.ndarray) -> Self:
        """These rows, and only the units that have one."""
        part = self.take(rows)
        present = np.bincount(part.unit, minlength=len(self.units)) > 0
        unit = (np.cumsum(present, dtype=np.int32) - 1)[part.unit]
        return replace(part, units=self.units[present], unit=unit, labels=self.labels[present])

    def grid(self, name: str, steps: np.ndarray) -> tuple[np.ndarray, pd.Index | None]:
        """A column by unit and step, NaN where unknown. Labels are positions in the index given."""
        shape = len(self.units), len(steps)
        if name in self.calendar_terms and name not in self.columns:
            return self._term_grid(name, steps), None
        if name in self.time_names:
            values, names = as_floats(self.periods(steps).get_level_values(name))
            return np.broadcast_to(values, shape), names
        if name in self.units.names:
            values, names = as_floats(self.units.get_level_values(name))
            return np.broadcast_to(values[:, None], shape), names
        values, names = as_floats(self.columns[name])
        at = pd.Index(steps).get_indexer(self.step)
        # Rows of other steps, whose position is -1, land in a spare last column.
        grid = np.full((shape[0], shape[1] + 1), np.nan)
        grid[self.unit, at] = values
        grid = grid[:, :-1]
        if name in self.calendar_terms:
            grid = np.where(np.isnan(grid), self._term_grid(name, steps), grid)
        return grid, names

    def _term_grid(self, name: str, steps: np.ndarray) -> np.ndarray:
        n_calendars = 1 if self.day is None else len(self.units)
        unit, step = np.repeat(np.arange(n_calendars), len(steps)), np.tile(steps, n_calendars)
        values = self.term(name, unit, step)
        if coding := self.calendar_terms[name]:
            values = pd.Series(values).map(dict(coding)).to_numpy(np.float64)
        return np.broadcast_to(values.reshape(n_calendars, -1), (len(self.units), len(steps)))

    def term(self, name: str, unit: np.ndarray, step: np.ndarray) -> np.ndarray:
        """A calendar term, such as ``month``, for paired positions and steps."""
        return term_values(name, self.calendar.spelling, self._ordinals(unit, step))

    def periods(self, steps: np.ndarray) -> pd.Index:
        """The calendar's label for each step."""
        return as_index(
            self.calendar.spelling.write(self.calendar.ordinals(steps)), self.time_names
        )

    def keys(self, unit: np.ndarray, step: np.ndarray) -> pd.DataFrame:
        """The unit and time columns for paired positions and steps."""
        ordinals = self._ordinals(unit, step)
        columns = [*index_columns(self.units.take(unit)), *self.calendar.spelling.write(ordinals)]
        return pd.DataFrame(dict(zip([*self.units.names, *self.time_names], columns, strict=True)))

    def _ordinals(self, unit: np.ndarray, step: np.ndarray) -> np.ndarray:
        if self.day is None or not len(unit):
            return self.calendar.ordinals(step)
        days = self.own_days(self.day, unit, step)
        dated = self.calendar.spelling.precision == "date"
        return days * DAY + self.calendar.clock if dated else months_of(days)

    def own_days(self, day: np.ndarray, unit: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Each unit's date: as it was in that step, or carried on from the last one known."""
        span = 4 * messages.SPAN.most
        cells = self.unit.astype(np.int64) * span + self.step
        row = np.searchsorted(cells, unit.astype(np.int64) * span + step, side="right") - 1
        row = np.maximum(row, np.searchsorted(self.unit, unit)).clip(max=len(day) - 1)
        length = self.calendar.stride * self.calendar.months
        ahead = (step - self.step[row]) * length
        return period_ends(day, self.unit, self.step * length, row, ahead)

    def last_values(self, name: str, rows: np.ndarray) -> tuple[pd.Series, int]:
        """Each unit's last known value among these rows, and how many units had several."""
        column = pd.Series(self.columns[name][rows])
        by_unit = column.groupby(self.unit[rows])
        last = by_unit.last().reindex(range(len(self.units))).set_axis(self.units).rename(name)
        last = as_text(last) if isinstance(last.dtype, pd.CategoricalDtype) else last
        return last, int((by_unit.nunique() > 1).sum())

    def merged(self, newer: "Records") -> tuple["Records", np.ndarray]:
        """These rows with `newer` ones, whose known cells prevail, and where each unit has gone."""
        found = match_units(self.units, newer.units)
        units = append_units(self.units, newer.units[found < 0])
        found[found < 0] = np.arange(len(self.units), len(units))
        order = natural_order(units) if len(units) > len(self.units) else np.arange(len(units))
        moved = np.argsort(order).astype(np.int32)
        unit = moved[np.concatenate([self.unit, found[newer.unit]])]
        steps, at = np.unique(np.concatenate([self.step, newer.step]), return_inverse=True)
        cells, row = np.unique(unit.astype(np.int64) * len(steps) + at, return_inverse=True)
        rows = row[: len(self.unit)], row[len(self.unit) :]
        columns = {
            name: _overlay(column, newer.columns.get(name), rows, len(cells))
            for name, column in self.columns.items()
        }
        unit, step = (cells // len(steps)).astype(np.int32), steps[cells % len(steps)]
        labels = self.labels.reset_index(drop=True).reindex(range(len(units)))
        for name in labels.columns.intersection(newer.labels.columns):
            added = newer.labels[name].set_axis(found).dropna()
            labels[name] = self.labels[name].reset_index(drop=True).dropna().combine_first(added)
        units = units.take(order)
        day = self.day
        if day is not None:
            days = newer.day
            if days is None:  # The newer rows name only the period.
                days = days_of(self.calendar.ordinals(newer.step), self.calendar.spelling.precision)
                known = found[newer.unit] < len(self.units)
                days[known] = self.own_days(day, found[newer.unit][known], newer.step[known])
            day = _overlay(day, days, rows, len(cells)).astype(np.int64)
        labels = labels.take(order).set_axis(units)
        rest = unit, step, day, columns, labels, self.calendar_terms
        return Records(units, self.time_names, newer.calendar, *rest), moved


def as_floats(values: Column | pd.Index) -> tuple[np.ndarray, pd.Index | None]:
    """Numbers as they are; labels as positions in the index that comes with them."""
    if isinstance(values, pd.Categorical):
        return np.where(values.codes < 0, np.nan, values.codes), values.categories
    if values.dtype.kind in "iufb":
        return np.asarray(values, np.float64), None
    codes, names = factorize(values)
    return codes.astype(np.float64), pd.Index(map(label_text, names), dtype="str")


def _overlay(
    old: Column, new: Column | None, rows: tuple[np.ndarray, np.ndarray], size: int
) -> Column:
    if isinstance(old, pd.Categorical):
        names = old.categories
        if isinstance(new, pd.Categorical):
            names = names.append(new.categories.difference(names))
            new = as_floats(new.set_categories(names))[0]
        codes = np.nan_to_num(_overlay(as_floats(old)[0], new, rows, size), nan=-1)
        return pd.Categorical.from_codes(codes.astype(np.int64), names)
    merged = np.full(size, np.nan)
    merged[rows[0]] = old
    if new is not None:
        known = ~np.isnan(new)
        merged[rows[1][known]] = new[known]
    return merged


def unit_labels(table: Table, keys: Records, names: Iterable[str]) -> pd.DataFrame:
    """Those of the named columns that never change within a unit, by unit."""
    labels = {}
    for name in names:
        column = table.column(name)
        # Most columns show a change within their first rows.
        if _fixed_rows(column.iloc[:5000], keys.unit[:5000], len(keys.units)) is None:
            continue
        rows = _fixed_rows(column, keys.unit, len(keys.units))
        if rows is not None and (rows >= 0).any():
            known = np.flatnonzero(rows >= 0)
            part = replace(
                table, frame=column.iloc[rows[known]].set_axis(known).to_frame(), notes=[]
            )

            labels[name] = _plain(part.typed(name)).reindex(range(len(rows))).array
    return pd.DataFrame(dict(sorted(labels.items())), index=keys.units)


def _fixed_rows(column: pd.Series, unit: np.ndarray, n_units: int) -> np.ndarray | None:
    """A row that holds each unit's one value (-1 if it has none); None if a unit has two."""
    codes, cells = distinct(column)
    if cells.dtype.kind == "O":
        texts = np.array([label_text(cell) or None for cell in cells.tolist()], dtype=object)
        codes = by_code(factorize(texts)[0], codes, -1)
    filled = np.flatnonzero(codes >= 0)
    rows = np.full(n_units, -1)
    rows[unit[filled]] = filled
    return rows if (codes[rows[unit[filled]]] == codes[filled]).all() else None


def _plain(column: pd.Series) -> pd.Series:
    """The column as NumPy numbers, timestamps or text, which can all be stored."""
    codes, cells = distinct(column)
    if not (cells.dtype.kind in "iuf" or isinstance(cells, pd.DatetimeIndex)):
        cells = pd.Index(map(label_text, cells.tolist()), dtype="str")
    return pd.Series(cells.take(codes[codes >= 0]), column.index[codes >= 0])
