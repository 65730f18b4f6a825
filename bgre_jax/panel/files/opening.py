"""Opening a file: unpacking it, telling its format from its content, and calling its reader."""

import bz2
import gzip
import io
import json
import lzma
import os
import re
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any
from urllib.parse import unquote

import chardet
import filetype
import pandas as pd

from bgre_jax._runtime.limits import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel import limits
from bgre_jax.panel.files import formats, statistical
from bgre_jax.panel.files.delimited import read_delimited
from bgre_jax.panel.messages import listing, printable, quoted
from bgre_jax.panel.table.columns import WHOLE, Table
from bgre_jax.panel.table.request import Request

# The World Bank packs its metadata beside the table, and macOS its own.
_ASIDE = re.compile(r"(?i)(^|/)(__macosx|\.|metadata_|readme|licen[sc]e)")
_PART = re.compile(r"part\W.*|.*\.(parquet|pq|feather|arrow)")
_HIDDEN = re.compile(r"[_.][^=]*")
_NOT_SPACE = re.compile(r"\S")
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "ascii", "cp1250"),
    *("cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "cp949", "gb18030"),
)
_NUMBERS_BLANKED = bytes.maketrans(b"0123456789,;.-", b" " * 14)
_UNPACKERS: dict[str, Callable[[Path], Any]] = {"gz": gzip.open, "bz2": bz2.open, "xz": lzma.open}
# The suffixes of each format, and its first bytes: filetype knows no statistical formats.
_READERS: dict[Callable[..., Table], tuple[tuple[str, ...], Any]] = {
    formats.read_workbook: ((), (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")),
    formats.read_parquet: ((".parquet",), b"PAR1"),
    formats.read_feather: ((".feather", ".arrow"), (b"ARROW1", b"FEA1")),
    statistical.read_stata: ((".dta",), b"<stata_dta>"),
    statistical.read_sas: ((".sas7bdat",), bytes(12) + b"\xc2\xea\x81\x60"),
    partial(statistical.read_sas, function="read_xport"): ((".xpt",), b"HEADER RECORD*******"),
}
_PICKLES = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))
_REFUSED = {
    "a pickle, which can run code when opened": ((".pkl", ".pickle"), _PICKLES),
    "an R file": ((".rds", ".rda", ".rdata"), (b"RDX2\n", b"RDX3\n", b"X\n\0\0")),
    "an SPSS file": ((".sav", ".zsav", ".por"), (b"$FL2", b"$FL3")),
}


def read_file(source: str | os.PathLike[str], request: Request) -> Table:
    """Read the table in a local file or folder. Whatever a reader fails with becomes a refusal."""
    name = f"'{printable(os.fspath(source))}'"
    try:
        path = Path(source).expanduser()
        if path.is_dir() and (parts := _parts(path)):
            return _read_folder(path, parts, request)
        if not path.exists() or path.is_dir():
            raise InputError(f"There is no file {name}. Check the path: only local files are read.")
        if not path.is_file():  # A pipe can be read only once.
            return _read_copy(path.open("rb"), path.name, name, request)
        return _read(path, name, request)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = printable(getattr(error, "strerror", None) or str(error).strip())[:200]
        is_coding = isinstance(error, UnicodeError) or type(error) is LookupError
        remedy = "Name its code page with encoding=" if is_coding else "Check the file"
        raise InputError(f"Cannot read {name}: {reason}. {remedy}, or save it as CSV.") from error


def _read(path: Path, name: str, request: Request) -> Table:
    _check_size(path.stat().st_size, name)
    with path.open("rb") as stream:
        start, suffix = stream.read(400), path.suffix.lower()
    if not start.isascii() and (unpack := _UNPACKERS.get(filetype.guess_extension(start))):
        return _read_copy(unpack(path), path.stem, name, request)
    if start.startswith(b"PK") and (member := _zipped_table(path, name)):
        with zipfile.ZipFile(path) as archive:
            return _read_copy(archive.open(member), member, name, request)
    for what, (suffixes, signature) in _REFUSED.items():
        if suffix in suffixes or start.startswith(signature):
            raise InputError(f"{name} is {what}, and is not read. Save it as CSV.")
    for reader, (suffixes, signature) in _READERS.items():
        if suffix in suffixes or start.startswith(signature):
            return reader(path, name, request)
    encoding = request.options.encoding or text_encoding(path.read_bytes())
    opening = start.decode(encoding, errors="ignore")
    is_named = suffix in (".json", ".jsonl", ".ndjson") and opening.strip()
    if is_named or re.match(r'\s*(\{\s*"|\[\s*\{)', opening):
        return _read_json(path.read_text(encoding).rstrip(), name, request)
    return read_delimited(path, encoding, name, request)


def text_encoding(content: bytes) -> str:
    """The encoding that chardet finds in a text's words, which its numbers would drown out."""
    lines = dict.fromkeys(io.BytesIO(content.translate(_NUMBERS_BLANKED)))
    words = b" ".join(b"".join(lines).split())
    found = chardet.detect(
        words, max_bytes=len(words) + 1, include_encodings=_ENCODINGS, compat_names=False
    )
    return found["encoding"] or "utf-8"


def _parts(folder: Path) -> list[Path]:
    """The files of a table that was written in parts, as Spark, Dask and Arrow write them."""
    found = (path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file())
    parts = (path for path in found if _PART.fullmatch(path.name))
    return [path for path in parts if not any(map(_HIDDEN.fullmatch, path.parts))]


def _read_folder(folder: Path, parts: list[Path], request: Request) -> Table:
    """One table of all the parts, with the columns that their folders name: ``year=2019``."""
    tables, n_rows = [], 0
    for part in parts:
        table = _read(folder / part, f"'{printable(folder / part)}'", request)
        limits.ROWS.check(n_rows := n_rows + len(table.frame))
        for key, named, value in (name.partition("=") for name in part.parent.parts):
            if named and key not in table and value != "__HIVE_DEFAULT_PARTITION__":
                table.frame[key] = int(value) if WHOLE.fullmatch(value) else unquote(value)
        tables.append(table)
    frames = [table.frame for table in tables if len(table.frame)] or [tables[0].frame]
    notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    frame = pd.concat(frames, ignore_index=not any(frames[0].index.names))
    return replace(tables[0], frame=frame, notes=notes, row_word="row")


def _read_copy(stream: IO[bytes], file_name: str, name: str, request: Request) -> Table:
    """Read what a pipe or an archive holds, from a temporary copy."""
    with stream, tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table" + PurePosixPath(file_name).suffix)
        with path.open("wb") as copy:
            while block := stream.read(2**24):
                _check_size(copy.tell() + len(block), name)
                copy.write(block)
        return _read(path, name, request)


def _check_size(size: int, name: str) -> None:
    limits.FILE_BYTES.check(size)
    require_memory(size, f"Reading {name}", limits.FILE_BYTES.remedy)


def _zipped_table(path: Path, name: str) -> str | None:
    """The name of the one table in a zip archive; None if it is a workbook, or no archive."""
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()), name)
        members = [member.filename for member in archive.infolist() if not member.is_dir()]
    if {"[Content_Types].xml", "mimetype"} & set(members):
        return None
    tables = [member for member in members if not _ASIDE.search(member)]
    if len(tables) != 1:
        raise InputError(
            f"{name} must hold one table, but has {listing(tables) or 'none'}. "
            "Unpack it, and give the one to read."
        )
    return tables[0]


def _read_json(text: str, name: str, request: Request) -> Table:
    """Read records, as an array or one after another, keeping each value's own type."""
    decoder, values, at = json.JSONDecoder(), [], 0
    try:
        while following := _NOT_SPACE.search(text, at):
            value, at = decoder.raw_decode(text, following.start())
            values.append(value)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name} is not valid JSON: reading stops in line {error.lineno}, at "
            f"{quoted(text[error.pos : error.pos + 20])}. Correct it, or save it as CSV."
        ) from error
    records = values[0] if len(values) == 1 else values
    if isinstance(records, dict):
        nested = [value for value in records.values() if _are_records(value)]
        records = nested[0] if len(nested) == 1 else [records]
    if not _are_records(records):
        raise InputError(f"{name} holds no JSON records. Save one object for each row, or a CSV.")
    frame = pd.DataFrame(records, index=pd.RangeIndex(1, len(records) + 1), dtype=object)
    for key in set(request.keyed_as(frame.columns).time) & set(frame.columns):
        known = frame[key].dropna()  # pandas writes dates as milliseconds since 1970.
        if all(type(at) is int and at % 86_400_000 == 0 for at in known.unique()) and known.any():
            frame[key] = pd.to_datetime(frame[key].astype(float), unit="ms")
    return Table(frame, request.options, row_word="record")


def _are_records(value: Any) -> bool:
    return isinstance(value, list) and set(map(type, value)) == {dict}
