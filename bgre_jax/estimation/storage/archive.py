"""One netCDF file of nested values: versioned, checked by a digest, and written atomically.

The root's attributes say what the file holds. Its group ``bgre`` has the values' JSON as the bytes
of ``manifest``, and all their arrays end to end in one variable for each type of number. A variable
for each array would take more room than a small fit's draws.

HDF5 never touches the disk itself: after a failed write it crashes the process, and its locks fail
on network disks. It writes to memory, and reads from a file that Python has opened.
"""

import hashlib
import io
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5netcdf
import numpy as np

from bgre_jax import __version__
from bgre_jax._runtime.files import atomic_write
from bgre_jax._runtime.limits import require_memory
from bgre_jax.errors import InputError
from bgre_jax.estimation.storage.encoding import Encoder, decode
from bgre_jax.estimation.storage.migration import migrate
from bgre_jax.panel.messages import printable, quoted

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 3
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
        for name, parts in arrays.items():
            _write_variable(group, name, parts, compress)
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
        raise _refusal(path, content, f"cannot be read: {error.strerror}") from error
    if not _SIGNATURE.startswith(start):
        raise _refusal(path, content, f"is not a saved {content}")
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
        raise damaged(path, content, error) from error


def damaged(path: str | os.PathLike[str], content: str, error: Exception) -> InputError:
    """The refusal of a file whose reading raised `error`."""
    return _refusal(path, content, f"is truncated or damaged ({printable(error)[:200]})")


def _check_header(path: str | os.PathLike[str], content: str, attrs: Mapping[str, Any]) -> None:
    if "bgre_format" not in attrs:
        raise _refusal(path, content, f"is a netCDF or HDF5 file, but not a saved {content}")
    if attrs["bgre_format"] > FORMAT:
        raise InputError(
            f"{quoted(os.fspath(path))} has format {attrs['bgre_format']}, from bgre-jax "
            f"{printable(attrs.get('bgre_version'))}. This version, {__version__}, reads up to "
            f"format {FORMAT}. Run: pip install --upgrade bgre-jax"
        )
    if (found := attrs["bgre_content"]) != content:
        raise _refusal(path, content, f"holds a {printable(found)}, not a {content}")


def _refusal(path: str | os.PathLike[str], content: str, fault: str) -> InputError:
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
