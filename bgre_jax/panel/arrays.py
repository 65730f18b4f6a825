"""The `Panel`: an outcome and its regressors as arrays by unit and period.

A panel keeps the rows and the formula that its arrays were computed from. It can therefore label
results, read later tables in the same way, and be rebuilt for a window of periods. It is stored as
those rows and the formula's text, in plain arrays and JSON, so loading one runs no stored code.
"""

import ast
import contextlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel.calendar.periods import PeriodError, timestamp_kind
from bgre_jax.panel.calendar.spelling import Spelling
from bgre_jax.panel.calendar.steps import Calendar
from bgre_jax.panel.formula.parsing import Formula, call_parts, parse_formula
from bgre_jax.panel.formula.regressors import Evaluator, LearnedFormula, Regressor, require_cells
from bgre_jax.panel.messages import absent_column, listing, printable, quoted
from bgre_jax.panel.records import Records, read_later_rows, read_on_calendar, steps_of
from bgre_jax.panel.table import ReadOptions, as_text, factorize, label_text
from bgre_jax.panel.unit_tables import read_pair_table, read_unit_table
from bgre_jax.panel.units import as_ids, as_index, describe_ids, index_columns, match_units


@dataclass(frozen=True, eq=False)
class Panel:
    """An outcome and p regressors for N units and T periods.

    Periods are numbered by *steps*, from 0 for the first period of the data. A period without data
    has a step but no column in the arrays.

    Examples
    --------
    >>> panel = fit.estimate.panel
    >>> panel.x.shape, panel.outcome, panel.terms
    ((11, 19, 1), 'log(invest)', ('lag(log(value))',))
    >>> panel.step_of(1940), panel.periods([0, 19]).tolist()
    (5, [1935, 1954])
    """

    steps: np.ndarray
    """(T,) The steps that occur, in increasing order, up to the last with an outcome."""
    y: np.ndarray = field(repr=False)
    """(N, T) The left side of the formula, NaN where missing."""
    x: np.ndarray = field(repr=False)
    """(N, T, p) The regressors, without an intercept, NaN where missing."""
    notes: tuple[str, ...]
    """What was assumed or left out in reading the data."""
    records: Records = field(repr=False)
    design: LearnedFormula = field(repr=False)
    options: ReadOptions = field(repr=False)

    @classmethod
    def from_records(
        cls,
        records: Records,
        formula: Formula | LearnedFormula,
        options: ReadOptions,
        notes: Iterable[str] = (),
    ) -> "Panel":
        """Evaluate a formula on rows. Transforms and categories are learned unless given."""
        design = formula if isinstance(formula, LearnedFormula) else None
        formula = formula.formula if isinstance(formula, LearnedFormula) else formula
        steps = np.sort(pd.unique(records.step))
        require_cells(len(records.units), len(steps), len(formula.terms))
        evaluate = Evaluator(records, design.state if design else {}, steps)
        y = evaluate.numbers(formula.outcome.tree, steps)
        observed = np.flatnonzero(~np.isnan(y).all(axis=0))
        if not len(observed):
            raise InputError(
                f"The outcome {printable(formula.outcome.name)} is missing in every row. "
                "Check the column, and the periods chosen."
            )
        evaluate.learning_steps = steps = steps[: observed[-1] + 1]
        y = np.array(y[:, : len(steps)], order="C")
        design = design or LearnedFormula.learn(formula, evaluate, ~np.isnan(y))
        columns = range(len(design.regressors))
        x = design.matrix(records, steps, columns)
        # Lagged terms use the last rows only in a forecast. Check those rows before fitting.
        design.matrix(records, steps[-1:] + 1, columns)
        return cls(steps, y, x, tuple(notes), records, design, options)

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self.design.formula.text

    @property
    def unit_names(self) -> tuple[str, ...]:
        """The names of the unit columns."""
        return tuple(self.records.units.names)

    @property
    def time_names(self) -> tuple[str, ...]:
        """The names of the time columns."""
        return self.records.time_names

    @property
    def units(self) -> pd.Index:
        """The units' ids in natural order, as a MultiIndex if they have several columns."""
        return self.records.units

    @property
    def labels(self) -> pd.DataFrame:
        """The columns that are constant within each unit, indexed like `units`."""
        return self.records.labels

    @property
    def terms(self) -> tuple[str, ...]:
        """The name of each column of `x`."""
        return tuple(regressor.name for regressor in self.design.regressors)

    @property
    def outcome(self) -> str:
        """The left side of the formula."""
        return self.design.formula.outcome.name

    @cached_property
    def transform(self) -> str | None:
        """The transform of the outcome: None, ``"log"``, ``"log1p"`` or ``"other"``."""
        tree = self.design.formula.outcome.tree
        if isinstance(tree, ast.Call):
            name, argument, _ = call_parts(tree)
            if name in ("log", "log1p") and isinstance(argument, ast.Name):
                return name
        return None if isinstance(tree, ast.Name) else "other"

    @property
    def season_length(self) -> int:
        """The number of steps in a seasonal cycle, or 1 if the calendar has none."""
        return self.records.calendar.season_length

    def lateness(self) -> np.ndarray:
        """(N,) How many steps before the last step each unit's outcomes end; 0 if it has none."""
        return self.steps[-1] - self.steps[::-1][np.isnan(self.y[:, ::-1]).argmin(1)]

    def changes(self, lag: int, values: np.ndarray | None = None) -> np.ndarray:
        """The differences at `lag` steps of the outcome, or of `values` with the same columns."""
        _, later, earlier = np.intersect1d(self.steps, self.steps + lag, return_indices=True)
        values = self.y if values is None else values
        return values[:, later] - values[:, earlier]

    def periods(self, steps: npt.ArrayLike) -> pd.Index:
        """The label of each step, past or future, in the input's type and spelling."""
        return self.records.periods(np.asarray(steps, np.int64).ravel())

    def step_of(self, period: Any) -> int:
        """The step of a period's label, which is a tuple if there are several time columns."""
        parts = period if isinstance(period, tuple | list) else [period]
        labels = [pd.Index([part]) for part in parts]
        with contextlib.suppress(PeriodError):
            if len(labels) in (1, len(self.time_names)) and not any(one.hasnans for one in labels):
                reading = read_on_calendar(labels, self.time_names, self.records.calendar)
                steps, valid = steps_of(reading, self.records.calendar)
                if valid[0]:
                    return int(steps[0])
        raise InputError(
            f"{quoted(period)} is not a period of this panel. "
            f"Give one like {listing(self.periods(self.steps[-3:]))}."
        )

    def keys(self, unit_positions: npt.ArrayLike, steps: npt.ArrayLike) -> pd.DataFrame:
        """The unit and time columns for pairs of a position in `units` and a step."""
        unit, step = np.broadcast_arrays(unit_positions, steps)
        return self.records.keys(unit.ravel().astype(np.int64), step.ravel().astype(np.int64))

    def locate_units(self, ids: Any) -> np.ndarray:
        """The position of each id in `units`, or -1. Ids of several columns are tuples."""
        return match_units(self.units, as_ids(ids, self.units))

    def latest(self, column: str) -> tuple[pd.Series, int]:
        """Each unit's last known value of a column, and the number of units where it varied."""
        if column in self.unit_names:
            return pd.Series(self.units.get_level_values(column), self.units), 0
        if column in self.labels:
            return self.labels[column], 0
        if column not in self.records.columns:
            known = dict.fromkeys([*self.unit_names, *self.labels, *self.records.columns])
            where = "the formula, the kept columns or those fixed within a unit"
            raise InputError(
                f"{absent_column(column, known, where)} A saved fit has only the columns that were "
                f"named: fit again, and save with keep={quoted(column)}."
            )
        return self.records.last_values(column, self.records.step <= self.steps[-1])

    def unit_table(self, source: Any) -> pd.DataFrame:
        """Read a table with a row for each unit, and align it to `units`.

        `source` is a path, Series or DataFrame. Units that it omits get NaN. The result's ``attrs``
        hold the positions of the ``"listed"`` units, the ``"unknown"`` ids, and ``"notes"``.
        """
        return read_unit_table(source, self.units, self.options.for_other_tables())

    def pair_table(self, source: Any, probability: float | None) -> tuple[pd.DataFrame, list[str]]:
        """Read a table of pairs of units from a path or a DataFrame, and return it with notes.

        Its columns ``first`` and ``second`` are positions in `units`. Its ``probability`` is the
        argument or, if that is None, the source's column of that name.
        """
        return read_pair_table(source, self.units, self.options.for_other_tables(), probability)

    def outcomes(self, actual: Any, steps: npt.ArrayLike, *, check_ids: bool = False) -> np.ndarray:
        """Evaluate the left side on the table `actual`, by unit and step; NaN if it has no row.

        With `check_ids`, a table that has none of the panel's units is refused.
        """
        steps = np.asarray(steps, np.int64).ravel()
        uses = self.design.formula.outcome.uses
        names = [use.column for use in uses]
        options = self.options.for_other_tables()
        newer, _ = read_later_rows(
            self.records, actual, options, "`actual`", required=names, continues=False
        )
        found = match_units(self.units, newer.units)
        if check_ids and len(found) and (found < 0).all():
            raise InputError(
                f"`actual` has no outcome for any unit of the data. Its ids are "
                f"{describe_ids(newer.units)}, and the data's are {describe_ids(self.units)}. "
                "Write the ids as the data have them."
            )
        newer = newer.subset(found[newer.unit] >= 0)
        # The fitted rows supply only the lags that a left side such as diff(y) needs.
        earlier = (self.records.step < steps.min(initial=2**62)) & any(use.lag for use in uses)
        merged, _ = replace(self.records.take(earlier), day=None).merged(newer)
        ordered, at = np.unique(steps, return_inverse=True)
        evaluate = Evaluator(merged, self.design.state)
        return evaluate.numbers(self.design.formula.outcome.tree, ordered)[:, at]

    def window(self, first_step: int, last_step: int) -> "Panel":
        """The panel of this inclusive range of steps, with transforms and categories relearned."""
        rows = (self.records.step >= first_step) & (self.records.step <= last_step)
        if not rows.any():
            raise InputError("No rows are left. Choose more periods.")
        records = self.records.subset(rows)
        return Panel.from_records(records, self.design.formula, self.options, self.notes)

    def raw_rows(self, first_step: int, last_step: int) -> pd.DataFrame:
        """The rows of this inclusive range of steps as a long table, such as `future` takes."""
        step = self.records.step
        part = self.records.take((step >= first_step) & (step <= last_step))
        labels = {name: column.array.take(part.unit) for name, column in self.labels.items()}
        coded = {n: as_text(c) for n, c in part.columns.items() if isinstance(c, pd.Categorical)}
        keys = self.records.keys(part.unit, part.step)
        return pd.concat([keys, pd.DataFrame(labels | part.columns | coded)], axis=1)

    def to_stored(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """The panel as one-dimensional numeric arrays and a dictionary that JSON can hold."""
        records, design = self.records, self.design
        # Arrays are named by position, since a column's name may not be valid in a file.
        arrays = {"row_unit": records.unit, "row_step": records.step}
        if records.day is not None:
            arrays["row_day"] = records.day
        ids = dict(zip(records.units.names, index_columns(records.units), strict=True))
        groups = {"units": ids, "columns": records.columns, "labels": records.labels}
        meta = {
            group: [
                [name, _encode_column(column, f"{group}_{at}", arrays)]
                for at, (name, column) in enumerate(columns.items())
            ]
            for group, columns in groups.items()
        }
        scalars = {
            "formula": design.formula.text,
            "state": design.state,
            "levels": design.levels,
            "regressors": design.regressors,
            "time_names": records.time_names,
            "calendar": asdict(records.calendar),
            "calendar_terms": records.calendar_terms,
            "options": asdict(self.options),
            "notes": self.notes,
        }
        return arrays, json.loads(json.dumps(meta | scalars))

    @classmethod
    def from_stored(cls, arrays: dict[str, np.ndarray], meta: dict[str, Any]) -> "Panel":
        """Rebuild a panel from the result of `to_stored`. Its formula is checked again."""
        try:
            return cls.from_records(*_decode(arrays, meta))
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"The saved panel is damaged ({printable(error)}). Fit and save it again."
            ) from error


def _encode_column(column: Any, key: str, arrays: dict[str, np.ndarray]) -> str:
    """Add a column to `arrays` as numbers, and return the name of its type."""
    if column.dtype.kind in "iufb":
        arrays[key] = np.asarray(column, np.int8 if column.dtype.kind == "b" else None)
        return str(column.dtype)
    if column.dtype.kind == "M":
        stamps = pd.DatetimeIndex(column)
        arrays[key] = stamps.asi8
        return timestamp_kind(stamps)
    categorical = isinstance(column, pd.Categorical)
    arrays[key], names = (column.codes, column.categories) if categorical else factorize(column)
    texts = [name if isinstance(name, str) else label_text(name) for name in names.tolist()]
    # Text is stored as the bytes of JSON, since netCDF strings cannot hold every character.
    arrays[f"{key}_text"] = np.frombuffer(json.dumps(texts).encode(), np.uint8)
    return ("ordered" if column.ordered else "category") if categorical else "str"


def _decode(
    arrays: Mapping[str, np.ndarray], meta: Mapping[str, Any]
) -> tuple[Records, LearnedFormula, ReadOptions, tuple[str, ...]]:
    formula, levels = parse_formula(meta["formula"]), _tuples(meta["levels"])
    regressors = tuple(Regressor(*regressor) for regressor in _tuples(meta["regressors"]))
    design = LearnedFormula(formula, meta["state"], levels, regressors)
    ids, columns, labels = (
        {name: _decode_column(kind, f"{g}_{at}", arrays) for at, (name, kind) in enumerate(meta[g])}
        for g in ("units", "columns", "labels")
    )
    units = as_index([pd.Index(column) for column in ids.values()], list(ids))
    calendar = {name: _tuples(value) for name, value in meta["calendar"].items()}
    calendar["spelling"] = Spelling(**{key: _tuples(v) for key, v in calendar["spelling"].items()})
    unit, step = np.asarray(arrays["row_unit"], np.int32), np.asarray(arrays["row_step"], np.int64)
    day = np.asarray(arrays["row_day"], np.int64) if "row_day" in arrays else None
    terms = {name: _tuples(coding) for name, coding in meta.get("calendar_terms", {}).items()}
    rows = unit, step, day, columns, pd.DataFrame(labels, index=units), terms
    records = Records(units, tuple(meta["time_names"]), Calendar(**calendar), *rows)
    return records, design, ReadOptions(**meta["options"]), tuple(meta["notes"])


def _decode_column(kind: str, key: str, arrays: Mapping[str, np.ndarray]) -> Any:
    values = np.asarray(arrays[key])
    if kind in ("category", "ordered", "str"):
        texts = json.loads(np.asarray(arrays[f"{key}_text"], np.uint8).tobytes())
        column = pd.Categorical.from_codes(values, pd.Index(texts, dtype="str"), kind == "ordered")
        return as_text(column).array if kind == "str" else column
    if kind.startswith("datetime64"):
        unit, _, zone = kind[11:-1].partition(", ")
        stamps = pd.DatetimeIndex(values.astype(f"datetime64[{unit}]"))
        return (stamps.tz_localize("UTC").tz_convert(zone) if zone else stamps).array
    return values.astype(kind)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
