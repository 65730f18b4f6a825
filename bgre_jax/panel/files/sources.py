"""From whatever the user holds to one long table of cells."""

import os
import re
from typing import Any

import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel import limits
from bgre_jax.panel.files.layout import joined_headings, packed_keys
from bgre_jax.panel.files.opening import read_file
from bgre_jax.panel.files.wide import make_long, period_columns
from bgre_jax.panel.messages import quoted
from bgre_jax.panel.table.cells import distinct, label_text
from bgre_jax.panel.table.columns import Table
from bgre_jax.panel.table.request import Request, folded
from bgre_jax.panel.units import read_units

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
    limits.ROWS.check(len(table.frame))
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
    limits.ROWS.check(len(frame))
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
