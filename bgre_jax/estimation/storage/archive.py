"""The file format of saved fits and checkpoints: versioned, checksummed netCDF, written atomically.

The root's attributes say what the file holds. Its group ``bgre`` has the values' JSON as the bytes
of ``manifest``, and all their arrays end to end in one variable for each dtype, since a variable
for each array would take more room than a small fit's draws. A value that JSON lacks becomes a pair
``[tag, content]``. Decoding builds only the types listed here, so nothing in a file is ever run.

A fit stores all that was learned from the data and recomputes none of it, so a later change to the
catalogue or the default prior cannot alter it.

HDF5 never touches the disk itself: after a failed write it crashes the process, and its locks fail
on network disks. It writes to memory, and reads from a file that Python has opened.
"""

import contextlib
import dataclasses
import datetime
import decimal
import functools
import hashlib
import io
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5netcdf
import numpy as np
import pandas as pd

from bgre_jax import __version__, partitions, parts
from bgre_jax._runtime.checks import require_memory
from bgre_jax._runtime.files import atomic_write, check_writable
from bgre_jax.core.data import HalfCauchySpread, Hyperprior, Spread
from bgre_jax.core.design import Columns, Design, Past
from bgre_jax.core.link import Link
from bgre_jax.core.state import State
from bgre_jax.core.target import Structure
from bgre_jax.core.terms import TraitScales
from bgre_jax.errors import InputError
from bgre_jax.estimation.estimate import FittedModel, Inference, disclosed_fit
from bgre_jax.estimation.storage.migration import migrate
from bgre_jax.families.base import Posterior
from bgre_jax.models.grouping import Grouping, Links, TraitTable
from bgre_jax.models.options import Column, Model
from bgre_jax.models.prior import Prior
from bgre_jax.models.registry import FAMILIES, imported
from bgre_jax.models.setup import Selection
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import printable, quoted
from bgre_jax.partitions.dependent import Blocks, Chains, Linked, Pairs, Switching
from bgre_jax.partitions.ordered import OrderedSticks, PrintedSticks
from bgre_jax.partitions.table import Finite, Known, MembershipTable
from bgre_jax.parts.periods import PathScale
from bgre_jax.samplers.driver import Run, Settings
from bgre_jax.samplers.sampler import Draws

if TYPE_CHECKING:
    import xarray as xr


# The package's own types, as a tag and named fields. Tags and names are part of the file format: a
# new field needs a default, and any other change needs a new format and a step in `migration`.

_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Column, Model, Prior, Grouping, Selection, Settings, Run, Draws, Posterior),
        *(Structure, Hyperprior, Spread, PathScale, TraitScales, TraitTable, Past, Columns),
        *(HalfCauchySpread, Link, Links, Linked, Pairs, Blocks, Switching, Chains),
        *(getattr(partitions, name) for name in partitions.__all__),
        *(Finite, Known, MembershipTable, OrderedSticks, PrintedSticks),
    )
}
_EXTENSIBLE: dict[str, tuple[type, str]] = {
    "Part": (parts.Part, "part"),
    "Partition": (partitions.PartitionPrior, "prior on partitions"),
}
"""The classes that users may subclass, and what each is called."""


def _types() -> dict[str, Any]:
    """The storable classes by tag, including those of every registered family."""
    return _with_family_records(tuple(FAMILIES.values()))


@functools.lru_cache(maxsize=1)
def _with_family_records(families: tuple[Any, ...]) -> dict[str, Any]:
    types = dict(_TYPES)
    for options in families:
        for kind in imported(imported(options).implementation).records:
            if types.setdefault(kind.__name__, kind) is not kind:
                raise InputError(
                    f"A saved fit knows records by name, and two are called {kind.__name__}. "
                    f"Rename the one in {kind.__module__}."
                )
    return types


def _to_record(value: Any) -> tuple[str, dict[str, Any]] | None:
    """The tag and fields of an instance of a storable class, or None for any other value."""
    kind = type(value)
    if kind is State:
        return "State", {"values": value.along(), "axes": value.axes}
    if kind is Design:
        return "Design", {"sources": value.past.names, **_fields(value)}
    if _types().get(kind.__name__) is kind:
        return kind.__name__, _fields(value)
    for tag, (base, _) in _EXTENSIBLE.items():
        if base in kind.__mro__:
            names = {"module": kind.__module__, "name": kind.__name__}
            return tag, names | {"options": _fields(value)}
    return None


def _from_record(tag: str, fields: dict[str, Any]) -> Any:
    """The inverse of `_to_record`."""
    if tag in _EXTENSIBLE:
        return _instance(*_EXTENSIBLE[tag], **fields)
    return {"State": State.of, "Design": _design, **_types()}[tag](**fields)


def _fields(value: Any) -> dict[str, Any]:
    names = getattr(value, "_fields", None) or [one.name for one in dataclasses.fields(value)]
    return {name: getattr(value, name) for name in names}


def _design(sources: tuple[str, ...], **fields: Any) -> Design:
    """Rebuild a design, finding its source columns by name in case their order has changed."""
    design = Design(**fields)
    positions = {name: at for at, name in enumerate(design.past.names)}

    def moved(columns: Columns) -> Columns:
        names = [sources[at] for at in columns.source]
        if lost := [name for name in names if name not in positions]:
            raise InputError(
                f"The fit uses a column {quoted(lost[0])}, which its parts no longer make. "
                "Restore the part as it was, or fit again."
            )
        return columns._replace(source=np.array([positions[name] for name in names], np.int32))

    return design._replace(**design.map(moved))


def _instance(base: type, noun: str, /, module: str, name: str, options: dict[str, Any]) -> Any:
    """An instance of a subclass that is already defined: a file never causes an import."""
    found = [kind for kind in _subclasses(base) if kind.__name__ == name]
    if not found:
        raise InputError(
            f"The fit has a {noun} {quoted(name)} of its author's own. Define or import that "
            f"class before loading; it was in the module {quoted(module)}."
        )

    # The class may have moved since it was saved: prefer its module, then its package.
    def nearness(kind: type) -> tuple[bool, bool]:
        return kind.__module__ == module, kind.__module__.split(".")[0] == module.split(".")[0]

    return max(reversed(found), key=nearness)(**options)


def _subclasses(kind: Any) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield from (child, *_subclasses(child))


# Nested values as JSON beside flat arrays

_LABELS: dict[str, tuple[Any, Callable[[Any], Any], Callable[..., Any]]] = {
    "missing": ((type(pd.NA), type(pd.NaT)), lambda _: (), lambda: None),
    "timestamp": (
        (datetime.datetime, np.datetime64),
        lambda moment: _timestamp_parts(pd.Timestamp(moment)),
        lambda text, zone: pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text),
    ),
    "date": (datetime.date, lambda day: (day.isoformat(),), datetime.date.fromisoformat),
    "duration": (
        (datetime.timedelta, np.timedelta64),
        lambda length: (pd.Timedelta(length).value,),
        pd.Timedelta,
    ),
    "period": (
        pd.Period,
        lambda period: (period.ordinal, period.freqstr),
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": (pd.Interval, lambda span: (span.left, span.right, span.closed), pd.Interval),
    "decimal": (decimal.Decimal, lambda number: (str(number),), decimal.Decimal),
    "path": (os.PathLike, lambda path: (os.fsdecode(path),), Path),
}
"""For each tag of a scalar label: its types, a function to its parts, and one back from them."""


class Encoder:
    """An encoder of values as JSON, which collects their arrays by dtype."""

    def __init__(self) -> None:
        self.arrays: dict[str, list[np.ndarray]] = {}
        self._lengths: dict[str, int] = {}

    def encode(self, value: Any) -> Any:
        """The JSON of a value. A label of an unknown type is kept as its text."""
        if value is None or type(value) in (bool, int, float, str):
            return value
        if record := _to_record(value):
            return [record[0], {name: self.encode(entry) for name, entry in record[1].items()}]
        if isinstance(value, Mapping):
            return ["dict", {name: self.encode(entry) for name, entry in value.items()}]
        if isinstance(value, tuple | list):
            return ["tuple" if isinstance(value, tuple) else "list", [*map(self.encode, value)]]
        if isinstance(value, pd.Series | pd.DataFrame):
            return ["table", self.encode(_table_parts(value))]
        for tag, (types, parts_of, _) in _LABELS.items():
            if isinstance(value, types):
                return [tag, [*map(self.encode, parts_of(value))]]
        if hasattr(value, "dtype") and value.dtype.kind in "biuf":
            return ["number" if isinstance(value, np.generic) else "array", self._place(value)]
        return str(value)

    def _place(self, value: Any) -> list[Any]:
        array = np.asarray(value)
        kind = "uint8" if array.dtype == bool else array.dtype.name
        start = self._lengths.get(kind, 0)
        if array.size:
            self.arrays.setdefault(kind, []).append(array.astype(kind, copy=False).ravel())
            self._lengths[kind] = start + array.size
        return [array.dtype.name, start, list(array.shape)]


def decode(code: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The value that `Encoder.encode` described, given its joined arrays."""
    if not isinstance(code, list):
        return code
    tag, content = code
    if tag in ("array", "number"):
        array = _array(arrays, *content)
        return array[()] if tag == "number" else array
    if tag == "table":
        return _table(**decode(content, arrays))
    if isinstance(content, dict):
        fields = {name: decode(entry, arrays) for name, entry in content.items()}
        return fields if tag == "dict" else _from_record(tag, fields)
    parts = [decode(entry, arrays) for entry in content]
    if tag in _LABELS:
        return _LABELS[tag][2](*parts)
    return {"list": list, "tuple": tuple}[tag](parts)


def _array(arrays: Mapping[str, np.ndarray], kind: str, start: int, shape: list[int]) -> np.ndarray:
    if not (size := math.prod(shape)):
        return np.zeros(shape, kind)
    values = arrays["uint8" if kind == "bool" else kind][start : start + size]
    return values.astype(kind, copy=False).reshape(shape)


def _timestamp_parts(moment: pd.Timestamp) -> tuple[str, str | None]:
    """The ISO text and the time zone's name. The text has the offset, so a name is optional."""
    return moment.isoformat(), getattr(moment.tz, "key", None)


def _table_parts(table: pd.Series | pd.DataFrame) -> dict[str, Any]:
    is_series = isinstance(table, pd.Series)
    columns = [(table.name, table)] if is_series else table.items()
    levels = map(table.index.get_level_values, range(table.index.nlevels))
    return {
        "is_series": is_series,
        "index": [(level.name, _column_parts(level.array)) for level in levels],
        "columns": [(name, _column_parts(column.array)) for name, column in columns],
    }


def _table(is_series: bool, index: list, columns: list) -> pd.Series | pd.DataFrame:
    levels = [pd.Index(_column(*parts)).rename(name) for name, parts in index]
    rows = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    series = [_column(*parts).rename(name) for name, parts in columns]
    if is_series:
        return series[0].set_axis(rows)
    names = [name for name, _ in columns]
    return pd.concat(series, axis=1).set_axis(names, axis=1).set_axis(rows)


def _column_parts(column: Any) -> tuple[str, Any]:
    if isinstance(column, pd.Categorical):
        return "category", (column.codes, _column_parts(column.categories.array), column.ordered)
    if isinstance(column, pd.arrays.NumpyExtensionArray) and column.dtype.kind in "biuf":
        return str(column.dtype), column.to_numpy()
    with contextlib.suppress(TypeError, NotImplementedError):
        return str(pd.api.types.pandas_dtype(str(column.dtype))), column.tolist()
    return "object", column.tolist()


def _column(dtype: str, values: Any) -> pd.Series:
    if dtype != "category":
        return pd.Series(values, dtype=dtype)
    codes, categories, ordered = values
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(_column(*categories)), ordered))


# The netCDF file

FORMAT = 4
"""The newest format, which is the one written. Every earlier one must stay readable."""

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHUNK = 2**16
_WRITTEN_AT_ONCE = 2**21  # Ctrl-C is noticed only between writes.
_REMEDIES = {
    "fit": "Give a whole file that was written by Fit.save or --save.",
    "checkpoint": "Choose another file for the checkpoint, or delete this one to start afresh.",
}


def write_archive(
    path: str | os.PathLike[str],
    content: str,
    value: Any,
    *,
    compress: bool,
    groups: Mapping[str, "xr.Dataset"] | None = None,
) -> None:
    """Write a value, which is a ``"fit"`` or a ``"checkpoint"``, and any groups for other tools."""
    encoder = Encoder()
    manifest = np.frombuffer(json.dumps(encoder.encode(value)).encode(), np.uint8)
    arrays = {"manifest": [manifest]} | encoder.arrays
    with h5netcdf.File(image := io.BytesIO(), "w") as file:
        file.attrs["bgre_format"], file.attrs["bgre_version"] = FORMAT, __version__
        file.attrs["bgre_content"], file.attrs["bgre_digest"] = content, _digest(arrays)
        group = file.create_group("bgre")
        for name, pieces in arrays.items():
            _write_variable(group, name, pieces, compress)
        for name, dataset in (groups or {}).items():
            _write_dataset(file, name, dataset)
    with atomic_write(path) as draft:
        draft.write(image.getbuffer())


def read_archive(path: str | os.PathLike[str], content: str) -> Any:
    """The value in a file that `write_archive` wrote with this `content`."""
    try:
        with Path(path).expanduser().open("rb") as file:
            start = file.read(len(_SIGNATURE))
    except OSError as error:
        raise _file_error(path, content, f"cannot be read: {error.strerror}") from error
    if not _SIGNATURE.startswith(start):
        raise _file_error(path, content, f"is not a saved {content}")
    try:
        with (
            Path(path).expanduser().open("rb") as stream,
            h5netcdf.File(stream, "r", phony_dims="sort") as file,
        ):
            _check_header(path, content, file.attrs)
            version, variables = int(file.attrs["bgre_format"]), file["bgre"].variables
            n_bytes = sum(one.shape[0] * one.dtype.itemsize for one in variables.values())
            require_memory(n_bytes, f"Loading {quoted(os.fspath(path))}", "Use a larger machine.")
            arrays = {name: variable[...] for name, variable in variables.items()}
            if _digest({name: [one] for name, one in arrays.items()}) != file.attrs["bgre_digest"]:
                raise ValueError("its checksum is wrong")
        return decode(migrate(json.loads(arrays["manifest"].tobytes()), version), arrays)
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage in many ways.
        raise _damaged(path, content, error) from error


def _damaged(path: str | os.PathLike[str], content: str, error: Exception) -> InputError:
    return _file_error(path, content, f"is truncated or damaged ({printable(error)[:200]})")


def _check_header(path: str | os.PathLike[str], content: str, attrs: Mapping[str, Any]) -> None:
    if "bgre_format" not in attrs:
        raise _file_error(path, content, f"is a netCDF or HDF5 file, but not a saved {content}")
    if attrs["bgre_format"] > FORMAT:
        raise InputError(
            f"{quoted(os.fspath(path))} has format {attrs['bgre_format']}, from bgre-jax "
            f"{printable(attrs.get('bgre_version'))}. This version, {__version__}, reads up to "
            f"format {FORMAT}. Run: pip install --upgrade bgre-jax"
        )
    if (found := attrs["bgre_content"]) != content:
        raise _file_error(path, content, f"holds a {printable(found)}, not a {content}")


def _file_error(path: str | os.PathLike[str], content: str, fault: str) -> InputError:
    return InputError(f"{quoted(os.fspath(path))} {fault}. {_REMEDIES[content]}")


def _write_dataset(file: h5netcdf.File, name: str, dataset: "xr.Dataset") -> None:
    from xarray.backends import H5NetCDFStore  # A checkpoint is spared this slow import.

    dataset.dump_to_store(H5NetCDFStore(file.create_group(name), mode="w"))


def _write_variable(group: Any, name: str, parts: Sequence[np.ndarray], compress: bool) -> None:
    length, start = sum(map(len, parts)), 0
    packing = {"compression": "gzip", "shuffle": True, "chunks": (min(length, _CHUNK),)}
    group.dimensions[f"n_{name}"] = length
    variable = group.create_variable(
        name, (f"n_{name}",), parts[0].dtype, **(packing if compress else {})
    )
    for block in _blocks(parts):
        variable[start : start + len(block)] = block
        start += len(block)


def _blocks(parts: Sequence[np.ndarray]) -> Iterable[np.ndarray]:
    """The parts' values in a few writes of bounded size: small parts joined, large ones cut."""
    waiting: list[np.ndarray] = []
    for part in parts:
        for start in range(0, len(part), _WRITTEN_AT_ONCE):
            waiting.append(part[start : start + _WRITTEN_AT_ONCE])
            if sum(map(len, waiting)) >= _WRITTEN_AT_ONCE:
                yield np.concatenate(waiting)
                waiting = []
    if waiting:
        yield np.concatenate(waiting)


def _digest(arrays: Mapping[str, Sequence[np.ndarray]]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        for part in arrays[name]:
            digest.update(part.astype(part.dtype.newbyteorder("<"), copy=False).data)
    return digest.hexdigest()


# Saved fits

_PARTS: tuple[str, ...] = ("model", "prior", "selection", "posterior", "settings", "seed")
_PARTS += ("recognised", "automatic", "brief")
_LABELLED_CELLS = 10**6
"""Above this size a panel is not stored a second time, as ArviZ's ``observed_data``."""


def save_fit(
    estimates: Mapping[str, FittedModel],
    weights: np.ndarray,
    inference: Inference | None,
    path: str | os.PathLike[str],
    keep: Any,
) -> None:
    """See `Fit.save`."""
    _check_path(path)
    check_writable(path)
    shown = (inference and inference.estimate) or next(iter(estimates.values()))
    estimates, inference = disclosed_fit(estimates, inference, keep)
    panels = list(dict.fromkeys(estimate.panel for estimate in estimates.values()))

    def parts_of(estimate: FittedModel) -> dict[str, Any]:
        fields = {name: getattr(estimate, name) for name in _PARTS}
        return {"panel": panels.index(estimate.panel)} | fields

    members = {name: parts_of(estimate) for name, estimate in estimates.items()}
    stored = {"panels": [*map(_panel_parts, panels)], "members": members, "weights": weights}
    if inference is not None:
        # If the first member gives the tables, that is quickly found again.
        own = None if inference.estimate in (None, *estimates.values()) else inference.estimate
        stored["inference"] = {"thin": inference.thin, "estimate": own and parts_of(own)}
    write_archive(path, "fit", stored, compress=True, groups=_arviz_groups(shown))


def read_fit(
    path: str | os.PathLike[str],
) -> tuple[dict[str, FittedModel], list[float], Inference | None]:
    """The members, weights and model of the tables that `save_fit` wrote."""
    _check_path(path)
    stored = read_archive(path, "fit")
    try:
        panels = [Panel.from_stored(arrays, json.loads(meta)) for arrays, meta in stored["panels"]]

        def fitted(member: dict[str, Any]) -> FittedModel:
            return FittedModel(**(member | {"panel": panels[member["panel"]]}))

        estimates = {name: fitted(member) for name, member in stored["members"].items()}
        if inference := stored.get("inference"):
            inference = Inference(inference["thin"], (own := inference["estimate"]) and fitted(own))
        if not estimates:
            raise LookupError("it has no members")
        return estimates, list(stored["weights"]), inference
    except (LookupError, TypeError, AttributeError, json.JSONDecodeError) as error:
        raise _damaged(path, "fit", error) from error


def _check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A saved fit needs a path such as 'fit.nc', not a {type(path).__name__}.")


def _panel_parts(panel: Panel) -> tuple[dict[str, np.ndarray], str]:
    arrays, meta = panel.to_stored()
    return arrays, json.dumps(meta)


def _arviz_groups(estimate: FittedModel) -> dict[str, "xr.Dataset"]:
    from bgre_jax.estimation.export import draw_groups, observed_data

    groups = draw_groups(estimate)
    if estimate.panel.y.size <= _LABELLED_CELLS:
        groups["observed_data"] = observed_data(estimate)
    for dataset in groups.values():
        for variable in dataset.variables.values():
            if variable.dtype.kind in "OUT":
                variable.encoding["dtype"] = "S1"  # Strings of any length cannot be compressed.
            variable.encoding["zlib"] = variable.size > 1000
    return groups
