"""A panel as plain arrays and JSON, and back. Nothing stored is ever run."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.panel.calendar.periods import timestamp_kind
from bgre_jax.panel.calendar.spelling import Spelling
from bgre_jax.panel.calendar.steps import Calendar
from bgre_jax.panel.formula.parsing import parse_formula
from bgre_jax.panel.formula.regressors import LearnedFormula, Regressor
from bgre_jax.panel.options import ReadOptions
from bgre_jax.panel.records import Records
from bgre_jax.panel.table.cells import as_text, factorize, label_text
from bgre_jax.panel.units import as_index, index_columns

Arrays = dict[str, np.ndarray]


def encode(
    records: Records, design: LearnedFormula, options: ReadOptions, notes: tuple[str, ...]
) -> tuple[Arrays, dict[str, Any]]:
    """Describe a panel. Arrays are named by position, since users' names may not suit a file."""
    arrays = {"row_unit": records.unit, "row_step": records.step}
    if records.day is not None:
        arrays["row_day"] = records.day
    groups: dict[str, Any] = {
        "units": dict(zip(records.units.names, index_columns(records.units), strict=True)),
        "columns": records.columns,
        "labels": records.labels,
    }
    meta = {
        group: [
            [name, _encode_column(column, f"{group}_{at}", arrays)]
            for at, (name, column) in enumerate(columns.items())
        ]
        for group, columns in groups.items()
    }
    facts = {
        "formula": design.formula.text,
        "state": design.state,
        "levels": design.levels,
        "regressors": design.regressors,
        "time_names": records.time_names,
        "calendar": asdict(records.calendar),
        "calendar_terms": records.calendar_terms,
        "options": asdict(options),
        "notes": notes,
    }
    return arrays, json.loads(json.dumps(meta | facts))


def decode(
    arrays: Mapping[str, np.ndarray], meta: Mapping[str, Any]
) -> tuple[Records, LearnedFormula, ReadOptions, tuple[str, ...]]:
    """The parts of the panel that `encode` described."""
    design = LearnedFormula(
        parse_formula(meta["formula"]),
        meta["state"],
        _tuples(meta["levels"]),
        tuple(Regressor(*regressor) for regressor in _tuples(meta["regressors"])),
    )
    ids, columns, labels = (
        {
            name: _decode_column(kind, f"{group}_{at}", arrays)
            for at, (name, kind) in enumerate(meta[group])
        }
        for group in ("units", "columns", "labels")
    )
    units = as_index([pd.Index(column) for column in ids.values()], list(ids))
    calendar = {name: _tuples(value) for name, value in meta["calendar"].items()}
    calendar["spelling"] = Spelling(**{key: _tuples(v) for key, v in calendar["spelling"].items()})
    records = Records(
        units,
        tuple(meta["time_names"]),
        Calendar(**calendar),
        np.asarray(arrays["row_unit"], np.int32),
        np.asarray(arrays["row_step"], np.int64),
        np.asarray(arrays["row_day"], np.int64) if "row_day" in arrays else None,
        columns,
        pd.DataFrame(labels, index=units),
        {name: _tuples(coding) for name, coding in meta.get("calendar_terms", {}).items()},
    )
    return records, design, ReadOptions(**meta["options"]), tuple(meta["notes"])


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _encode_column(column: Any, key: str, arrays: Arrays) -> str:
    if column.dtype.kind in "iufb":
        arrays[key] = np.asarray(column, np.int8 if column.dtype.kind == "b" else None)
        return str(column.dtype)
    if column.dtype.kind == "M":
        moments = pd.DatetimeIndex(column)
        arrays[key] = moments.asi8
        return timestamp_kind(moments)
    categorical = isinstance(column, pd.Categorical)
    arrays[key], names = (column.codes, column.categories) if categorical else factorize(column)
    texts = [name if isinstance(name, str) else label_text(name) for name in names.tolist()]
    # As the bytes of JSON, any text survives: netCDF strings cannot hold every character.
    arrays[f"{key}_text"] = np.frombuffer(json.dumps(texts).encode(), np.uint8)
    return ("ordered" if column.ordered else "category") if categorical else "str"


def _decode_column(kind: str, key: str, arrays: Mapping[str, np.ndarray]) -> Any:
    values = np.asarray(arrays[key])
    if kind in ("category", "ordered", "str"):
        texts = json.loads(np.asarray(arrays[f"{key}_text"], np.uint8).tobytes())
        column = pd.Categorical.from_codes(values, pd.Index(texts, dtype="str"), kind == "ordered")
        return as_text(column).array if kind == "str" else column
    if kind.startswith("datetime64"):
        unit, _, zone = kind[11:-1].partition(", ")
        moments = pd.DatetimeIndex(values.astype(f"datetime64[{unit}]"))
        return (moments.tz_localize("UTC").tz_convert(zone) if zone else moments).array
    return values.astype(kind)
