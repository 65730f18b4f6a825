"""From whatever the user holds to one long table of cells."""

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

from bgre_jax._runtime.checks import require_memory
from bgre_jax.errors import InputError
from bgre_jax.panel import messages
from bgre_jax.panel.files import readers
from bgre_jax.panel.files.layout import joined_headings, make_long, packed_keys, period_columns
from bgre_jax.panel.files.readers import read_delimited
from bgre_jax.panel.messages import listing, printable, quoted
from bgre_jax.panel.table import WHOLE, Request, Table, distinct, folded, label_text
from bgre_jax.panel.units import read_units

# --------------------------------------------------------------------------------------------------
# Opening a file: unpacking it, telling its format from its content, and calling its reader.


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
    readers.read_workbook: ((), (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")),
    readers.read_parquet: ((".parquet",), b"PAR1"),
    readers.read_feather: ((".feather", ".arrow"), (b"ARROW1", b"FEA1")),
    readers.read_stata: ((".dta",), b"<stata_dta>"),
    readers.read_sas: ((".sas7bdat",), bytes(12) + b"\xc2\xea\x81\x60"),
    partial(readers.read_sas, function="read_xport"): ((".xpt",), b"HEADER RECORD*******"),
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
        messages.ROWS.check(n_rows := n_rows + len(table.frame))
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
    messages.FILE_BYTES.check(size)
    require_memory(size, f"Reading {name}", messages.FILE_BYTES.remedy)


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


# --------------------------------------------------------------------------------------------------
# From whatever the user holds to one long table of cells.


FACTS = "bgre"
"""The key in a DataFrame's ``attrs`` under which `read_panel` leaves what it found."""


def facts_of(source: Any) -> dict[str, Any]:
    """What `read_panel` found, if it made this table."""
    facts = source.attrs.get(FACTS) if isinstance(source, pd.DataFrame) else None
    return facts if isinstance(facts, dict) else {}


def load_table(source: Any, request: Request) -> Table:
    """Read a path or take a table, leaving it unchanged, and make it long if it is wide."""
    if isinstance(source, str | os.PathLike):
        table = read_file(source, request)
    else:
        table = Table(_as_pandas(source, request), request.options, verbatim=True)
        if facts := facts_of(source):
            table.notes, table.codes = list(source.attrs.get("notes", ())), facts.get("codes", {})
        if request.columns is not None:  # A note on a column that is not used may quote its cells.
            noted, used = facts.get("noted_columns", {}), {*map(folded, request.wanted)}
            table.notes = [n for n in table.notes if n not in noted or folded(noted[n]) in used]
    table.name = request.name
    messages.ROWS.check(len(table.frame))
    table.frame = _with_keys_as_columns(table.frame, request)
    if table.verbatim and len(table.frame) and request.time:  # Files' readers have done this.
        upper = [re.sub(r"^Unnamed: \d+$", "", name) for name in table.frame.columns]
        if names := joined_headings(upper, list(map(label_text, table.frame.iloc[0])), request):
            table.frame = table.frame.iloc[1:].set_axis(names, axis=1)
    _unpack_keys(table, request)
    _match_headings(table, request)
    if request.time:
        make_long(table, request)
        _match_headings(table, request)  # Stubs and indicators have become columns.
    return table


def _unpack_keys(table: Table, request: Request) -> None:
    """Give a column of its own to each key that is packed into one, as Eurostat packs them."""
    for heading in table.frame.columns:
        names = packed_keys(heading)
        if names and heading not in request.keys + request.wanted:
            codes, cells = distinct(table.column(heading))
            parts = [dict(enumerate(label_text(c).split(",", len(names) - 1))) for c in cells]
            split = pd.DataFrame(parts).reindex(index=codes, columns=range(len(names)))
            split = split.set_axis(names, axis=1).set_axis(table.frame.index)
            table.frame = pd.concat([split, table.frame.drop(columns=heading)], axis=1)


def _match_headings(table: Table, request: Request) -> None:
    """Give the names asked for to the columns that spell them otherwise, with a note."""
    found = request.respellings(table.frame.columns)
    if not all(name in table or name in found for name in request.unit):
        # The headings may be units, and a unit Y is not the outcome y.
        found = {name: heading for name, heading in found.items() if name in request.keys}
    elif len(request.time) == 1 and request.time[0] in found and _is_wide(table, request, found):
        del found[request.time[0]]  # Such as the Year in which each firm was founded.
    if not found:
        return
    names = {heading: name for name, heading in found.items()}
    table.frame = table.frame.rename(columns=names)
    table.codes = {names.get(heading, heading): codes for heading, codes in table.codes.items()}
    pairs = ", ".join(f"{quoted(heading)} for {quoted(name)}" for heading, name in names.items())
    table.note(f"In {table.name}, took column {pairs}.")


def _is_wide(table: Table, request: Request, found: dict[str, str]) -> bool:
    """Whether the table has periods across, no column of outcomes, and one row for each unit."""
    names = list(table.frame.columns)
    if request.outcome in (*names, *found) or len(period_columns(names, request)) < 2:
        return False
    unit = read_units(table, [found.get(name, name) for name in request.unit])[0]
    return not pd.Series(unit[unit >= 0]).duplicated().any()


def _as_pandas(source: Any, request: Request) -> pd.DataFrame:
    if isinstance(source, pd.Series):
        return source.to_frame(request.outcome or "value" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        source = source.copy(deep=False)
        # Categories that are not in pandas' own sorted order were put in theirs by the user.
        for at, kind in enumerate(source.dtypes):
            if kind == "category" and not kind.categories.is_monotonic_increasing:
                source.isetitem(at, source.iloc[:, at].cat.as_ordered())
        return source
    import narwhals as nw

    frame = nw.from_native(source, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise InputError(
            f"Cannot read {request.name} from a {type(source).__name__}. "
            "Give a path, or a pandas, Polars or Arrow table."
        )
    messages.ROWS.check(len(frame))
    return pd.DataFrame({name: _column_as_pandas(frame[name]) for name in frame.columns})


def _column_as_pandas(column: Any) -> pd.Series:
    """Convert by column, since converting a whole Polars table would need Arrow."""
    import narwhals as nw

    dtype = column.dtype
    if dtype.is_integer() and column.null_count():  # As floats, long ids would lose digits.
        values = pd.Series(column.fill_null(0).to_numpy()).convert_dtypes()
        return values.mask(column.is_null().to_numpy())
    if dtype == nw.Datetime and dtype.time_zone:
        universal = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(universal).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_integer() or dtype.is_float() or dtype == nw.Datetime:
        return pd.Series(column.to_numpy())
    if dtype == nw.Date:
        return pd.Series(column.cast(nw.Datetime("ms")).to_numpy())
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), dtype.categories, ordered=True))
    return pd.Series(column.to_list(), dtype=object)


def _with_keys_as_columns(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """A view with text for names, index levels as columns, and row numbers for an index."""
    index = frame.index
    frame = frame.set_axis(pd.Index(map(_column_name, frame.columns), dtype=object), axis=1)
    frame.attrs = {}
    names = [label_text(name) for name in index.names]
    absent = [name for name in request.keyed_as(frame.columns).keys if name not in frame.columns]
    numbered = index.nlevels == 1 and index.dtype.kind in "iu"
    if not any(names) and absent and not numbered:
        if len(absent) == len(names):
            names = absent
        elif len(names) == 1:  # A wide table, with its periods or else its units down the side.
            is_dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
            names = [absent[-1 if is_dated else 0]]
    if not numbered:
        frame = frame.reset_index(drop=True)
    for level, name in reversed(list(enumerate(names))):
        if name and name not in frame.columns:
            frame.insert(0, name, index.get_level_values(level))
    return frame


def _column_name(name: Any) -> str:
    if isinstance(name, tuple):  # What DataFrame.pivot makes: (variable, period).
        return "_".join(filter(None, map(_column_name, name)))
    return label_text(name).removesuffix(" 00:00:00")
