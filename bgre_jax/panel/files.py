"""Opening a file: unpacking it, telling its format from its content, and calling its reader."""

import bz2
import functools
import gzip
import io
import json
import lzma
import os
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pandas as pd

from bgre_jax._support.memory import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel import formats, limits
from bgre_jax.panel.delimited import Opener, find_encoding, read_delimited
from bgre_jax.panel.messages import listing, printable, quoted
from bgre_jax.panel.request import Request
from bgre_jax.panel.table import Table

_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_REFUSED = {
    "a pickle, which can run code when opened": (
        (".pkl", ".pickle"),
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
    ),
    "an R file": ((".rds", ".rda", ".rdata"), (b"RDX2\n", b"RDX3\n", b"X\n\0\0")),
    "an SPSS file": ((".sav", ".zsav", ".por"), (b"$FL2", b"$FL3")),
}
_READERS: list[
    tuple[tuple[str, ...], tuple[bytes, ...], Callable[[Opener, str, Request], Table]]
] = [
    ((), (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), formats.read_workbook),
    ((".parquet",), (b"PAR1",), formats.read_parquet),
    ((".feather", ".arrow"), (b"ARROW1", b"FEA1"), formats.read_feather),
    ((".dta",), (b"<stata_dta>",), formats.read_stata),
    ((".sas7bdat",), (bytes(12) + b"\xc2\xea\x81\x60",), formats.read_sas),
    ((".xpt",), (b"HEADER RECORD*******LIB",), formats.read_sas_transport),
]


def read_file(source: str | os.PathLike[str], request: Request) -> Table:
    """Read the table in a local file. Whatever a reader fails with becomes a refusal."""
    name = f"'{printable(os.fspath(source))}'"
    try:
        path = Path(source).expanduser()
        if not path.exists() or path.is_dir():
            raise InputError(f"There is no file {name}. Check the path: only local files are read.")
        return _read(*_unpack(path, name), name, request)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = printable(getattr(error, "strerror", None) or str(error).strip())[:200]
        raise InputError(
            f"Cannot read {name}: {reason}. Check the file, or save it again as CSV."
        ) from error


def _unpack(path: Path, name: str) -> tuple[Opener, str]:
    """A way to open the unpacked content, and its suffix."""
    # A pipe can be read only once.
    content = None if path.is_file() else _read_pipe(path)

    def source() -> Path | IO[bytes]:
        return path if content is None else io.BytesIO(content)

    def opener() -> IO[bytes]:
        return path.open("rb") if content is None else io.BytesIO(content)

    _check_size(path.stat().st_size, name)
    with opener() as stream:
        start = stream.read(8)
    for magic, unpack in _PACKED.items():
        if start.startswith(magic):
            return functools.partial(_open_packed, unpack, source), Path(path.stem).suffix.lower()
    if start.startswith(b"PK") and zipfile.is_zipfile(source()):
        return _unzip(source, name) or (opener, ".xlsx")
    return opener, path.suffix.lower()


def _open_packed(unpack: Callable[..., IO[bytes]], source: Callable[[], Any]) -> IO[bytes]:
    return unpack(source(), "rb")


def _read_pipe(path: Path) -> bytes:
    blocks, size = [], 0
    with path.open("rb") as stream:
        while block := stream.read(2**24):
            blocks.append(block)
            size += len(block)
            _check_size(size, "the piped data")
    return b"".join(blocks)


def _check_size(size: int, name: str) -> None:
    limits.FILE_BYTES.check(size)
    require_memory(size, f"Reading {name}", limits.FILE_BYTES.remedy)


def _unzip(source: Callable[[], Any], name: str) -> tuple[Opener, str] | None:
    """The one table in an archive; None if the archive is itself a workbook."""
    with zipfile.ZipFile(source()) as archive:
        members = archive.infolist()
    _check_size(sum(member.file_size for member in members), name)
    paths = [PurePosixPath(member.filename) for member in members if not member.is_dir()]
    if {"[Content_Types].xml", "mimetype"} & set(map(str, paths)):
        return None
    # The World Bank packs its metadata beside the table, and macOS its own.
    asides = ("__macosx", ".", "metadata_", "readme", "license", "licence")
    tables = [p for p in paths if not any(part.lower().startswith(asides) for part in p.parts)]
    if len(tables) != 1:
        raise InputError(
            f"{name} must hold one table, but has {listing(list(map(str, tables))) or 'none'}. "
            "Unpack it, and give the one to read."
        )

    def opener() -> IO[bytes]:
        with zipfile.ZipFile(source()) as archive:
            return archive.open(str(tables[0]))

    return opener, tables[0].suffix.lower()


def _read(opener: Opener, suffix: str, name: str, request: Request) -> Table:
    with opener() as stream:
        start = stream.read(200)
    for what, (suffixes, magics) in _REFUSED.items():
        if suffix in suffixes or start.startswith(magics):
            raise InputError(f"{name} is {what}, and is not read. Save it as CSV.")
    for suffixes, magics, reader in _READERS:
        if suffix in suffixes or start.startswith(magics):
            return reader(opener, name, request)
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if suffix in (".json", ".jsonl", ".ndjson") or b"".join(text.split()).startswith(
        (b'{"', b"[{")
    ):
        return _read_json(opener, name, request)
    return read_delimited(opener, name, request)


def _read_json(opener: Opener, name: str, request: Request) -> Table:
    """Read records, as an array or one after another, keeping each value's own type."""
    encoding = find_encoding(opener, name)
    with opener() as stream:
        text = stream.read().decode(encoding).rstrip()
    if not text:
        raise InputError(f"{name} has no rows. Check that it was saved completely.")
    try:
        records = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise InputError(
                f"{name} is not valid JSON: reading stops in line {error.lineno}, at "
                f"{quoted(text[error.pos : error.pos + 20])}. Correct it, or save it as CSV."
            ) from error
        records = []
        for number, line in enumerate(text.split("\n"), 1):
            try:
                records += [json.loads(line)] if line.strip() else []
            except json.JSONDecodeError as bad:
                raise InputError(
                    f"Line {number} of {name} is not JSON: {quoted(line)}. Correct it."
                ) from bad
    if isinstance(records, dict):
        nested = [
            v for v in records.values() if isinstance(v, list) and v and isinstance(v[0], dict)
        ]
        records = nested[-1] if len(nested) == 1 else [records]
    if not (isinstance(records, list) and records and all(isinstance(r, dict) for r in records)):
        raise InputError(
            f"{name} holds no JSON records. Save one object for each row, or save it as CSV."
        )
    frame = pd.DataFrame(records, index=pd.RangeIndex(1, len(records) + 1), dtype=object)
    for key in set(request.keyed_as(frame.columns).time) & set(frame.columns):
        frame[key] = _from_milliseconds(frame[key])
    return Table(frame, request.options, row_word="record")


def _from_milliseconds(column: pd.Series) -> pd.Series:
    """Undo pandas' habit of writing dates to JSON as milliseconds since 1970."""
    if pd.api.types.infer_dtype(column) == "integer":
        known = column.dropna()
        if known.any() and (known % 86_400_000 == 0).all():
            return pd.to_datetime(column.astype(float), unit="ms")
    return column
