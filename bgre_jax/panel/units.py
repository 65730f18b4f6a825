"""The ids of units: reading them, sorting them, and matching them between tables.

An id may have several columns, and its type may differ from one table to the next. Ids are
therefore compared as text (see `label_text`), and as numbers only where that is unambiguous.
"""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel import messages
from bgre_jax.panel.messages import listing, quoted
from bgre_jax.panel.table import Table, by_code, distinct, factorize, is_text, label_text

_DIGITS = re.compile(r"[0-9]+")
_INTEGER = re.compile(r"-?[0-9]{1,18}(?:\.0+)?")


def read_units(table: Table, names: Sequence[str]) -> tuple[np.ndarray, pd.Index]:
    """Each row's code (-1 if it has no id), and the table's distinct ids, unsorted."""
    parts = [_read_ids(table, name) for name in names]
    named = np.logical_or.reduce([codes >= 0 for codes, _ in parts])
    codes, columns = combine([_with_blank(codes, ids, named) for codes, ids in parts])
    messages.UNITS.check(len(columns[0]))
    return codes, as_index(columns, names)


def _read_ids(table: Table, name: str) -> tuple[np.ndarray, pd.Index]:
    codes, ids = table.key(name)
    if ids.dtype.kind == "f":
        if (rounded := np.abs(ids.to_numpy()) >= 2**53).any():
            raise InputError(
                f"Column {quoted(name)} holds ids as floating-point numbers too long to be exact: "
                f"{table.describe([name], by_code(rounded, codes, False))}. Store the ids as text."
            )
        if (ids == np.round(ids)).all():
            return codes, ids.astype(np.int64)
    if ids.dtype.kind in "iufb" or isinstance(ids, pd.DatetimeIndex) or is_text(ids):
        return codes, ids
    return codes, pd.Index(list(map(label_text, ids)), dtype="str")


def _with_blank(codes: np.ndarray, ids: pd.Index, named: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """Treat an empty cell as the value ``""`` in the rows that another id column has `named`."""
    if not (blank := named & (codes < 0)).any():
        return codes, ids
    texts = ids if is_text(ids) else map(label_text, ids)
    return np.where(blank, len(ids), codes), pd.Index([*texts, ""], dtype="str")


def distinguishing_columns(rows: pd.DataFrame, same: np.ndarray) -> str:
    """Name one or two columns that distinguish rows with equal `same`, or return ``""``."""
    columns = [(name, *distinct(column)) for name, column in rows.items() if name]
    varying = [c for c in columns if c[2].dtype.kind != "f" and np.ptp(c[1]) > 0]
    labels = sorted(varying, key=lambda column: len(column[2]))[:40]
    for size in (1, 2):
        for chosen in itertools.combinations(labels, size):
            if not pd.MultiIndex.from_arrays([same, *(c for _, c, _ in chosen)]).has_duplicates:
                return " with ".join(quoted(name) for name, _, _ in chosen)
    return ""


def describe_ids(ids: pd.Index) -> str:
    """A few ids and their type, for a message on why two tables' ids do not match."""
    names = {"M": "dates", "O": "text", "U": "text"}
    kinds = (names.get(column.dtype.kind, "numbers") for column in index_columns(ids))
    return f"{listing(ids, 3)} ({' and '.join(dict.fromkeys(kinds))})"


def combine(keys: Sequence[tuple[np.ndarray, pd.Index]]) -> tuple[np.ndarray, list[pd.Index]]:
    """Factorize several coded columns jointly. A row's code is -1 if any of its codes is."""
    codes, columns = keys[0][0], [keys[0][1]]
    for more, values in keys[1:]:
        size, known = max(len(values), 1), (codes >= 0) & (more >= 0)
        merged, pairs = pd.factorize(codes[known].astype(np.int64) * size + more[known])
        codes = np.full(len(known), -1)
        codes[known] = merged
        columns = [*(column.take(pairs // size) for column in columns), values.take(pairs % size)]
    return codes, columns


def as_index(columns: Sequence[pd.Index], names: Sequence[str]) -> pd.Index:
    """A named index of one column, or a MultiIndex of several."""
    if len(columns) == 1:
        return columns[0].rename(names[0])
    return pd.MultiIndex.from_arrays(columns, names=names)


def index_columns(ids: pd.Index) -> list[pd.Index]:
    """The columns of an index."""
    return [ids.get_level_values(level) for level in range(ids.nlevels)]


def natural_order(ids: pd.Index) -> np.ndarray:
    """The permutation that sorts ids naturally: 2 before 10, and firm2 before firm10."""
    return np.lexsort([_ranks(column) for column in reversed(index_columns(ids))])


def _ranks(column: pd.Index) -> np.ndarray:
    codes, values = factorize(column)
    if values.dtype.kind != "O":
        return np.argsort(values.argsort())[codes]
    texts = [label_text(value) for value in values.tolist()]
    keys: list
    if all(re.fullmatch(r"-?[0-9]{1,30}(\.[0-9]+)?", text) for text in texts):
        keys = [(float(text) if "." in text else int(text), text) for text in texts]
    else:
        keys = [f"{_DIGITS.sub(_with_length, text)}\0{text}" for text in texts]
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))[codes]


def _with_length(digits: re.Match[str]) -> str:
    """Prefix a number with its length, so that numbers sort correctly as text."""
    number = digits[0].lstrip("0")
    return f"{len(number):02}{number}"


def as_ids(ids: Any, units: pd.Index) -> pd.Index:
    """Convert one id, several, or a table with the unit columns to an index like `units`."""
    width, is_list = units.nlevels, pd.api.types.is_list_like
    if isinstance(ids, pd.DataFrame):
        return as_index([pd.Index(ids[name]) for name in units.names], units.names)
    if isinstance(ids, pd.Index) and ids.nlevels == width:
        return ids
    one_tuple = width > 1 and isinstance(ids, tuple) and not any(map(is_list, ids))
    ids = [ids] if one_tuple or not is_list(ids) else list(ids)
    if not ids:
        return units[:0]
    if width == 1:
        return pd.Index(ids, tupleize_cols=False)
    if not all(is_list(parts) and len(parts) == width for parts in ids):
        raise InputError(
            f"A unit is named by {listing(units.names)}: give each as a tuple, such as "
            f"{quoted(units[0])}."
        )
    return pd.MultiIndex.from_tuples(map(tuple, ids))


def match_units(units: pd.Index, ids: pd.Index) -> np.ndarray:
    """The position of each id among `units`, or -1."""
    if units.nlevels == 1:
        return _match_column(units, ids)
    own, found = [], []
    for mine, theirs in zip(index_columns(units), index_columns(ids), strict=True):
        codes, values = factorize(mine)
        own.append(codes)
        found.append(_match_column(values, theirs))
    return pd.MultiIndex.from_arrays(own).get_indexer(pd.MultiIndex.from_arrays(found))


def _match_column(units: pd.Index, ids: pd.Index) -> np.ndarray:
    """Match ids as text. Failing that, a number matches the only id of its value: 7 is ``007``."""
    if units.dtype.kind in "iu" and ids.dtype.kind in "iu":
        return units.get_indexer(ids)
    own, theirs = ([label_text(value) for value in side.tolist()] for side in (units, ids))
    place = {text: at for at, text in enumerate(own)}
    # `write_table` puts an apostrophe before an id that looks like a formula. Ignore it.
    bare = (text if text in place else re.sub(r"^'(?=[-+=@])", "", text) for text in theirs)
    found = np.array([place.get(text, -1) for text in bare], np.int64)
    if (found >= 0).all() or (is_text(units) and is_text(ids)):
        return found
    by_number = {number: place[text] for number, text in _integers(own).items()}
    loose = {text: by_number.get(number, -1) for number, text in _integers(theirs).items()}
    return np.where(found < 0, [loose.get(text, -1) for text in theirs], found)


def _integers(texts: list[str]) -> dict[int, str]:
    """Map each integer that exactly one of these texts spells to that text."""
    numbers = {text: int(text.partition(".")[0]) for text in texts if _INTEGER.fullmatch(text)}
    uses = Counter(numbers.values())
    return {number: text for text, number in numbers.items() if uses[number] == 1}


def append_units(units: pd.Index, new: pd.Index) -> pd.Index:
    """Append `new` ids to `units`. A column becomes text if they do not fit its type."""
    columns = []
    for own, more in zip(index_columns(units), index_columns(new), strict=True):
        if own.dtype != more.dtype and len(more):
            texts = [label_text(value) for value in more.tolist()]
            whole = all(_INTEGER.fullmatch(t) and "." not in t and str(int(t)) == t for t in texts)
            if own.dtype.kind in "iu" and whole:
                own, more = own.astype(np.int64), pd.Index(list(map(int, texts)))
            else:
                own = own if is_text(own) else pd.Index(map(label_text, own), dtype="str")
                more = pd.Index(texts, dtype="str")
        columns.append(own.append(more) if len(more) else own)
    return as_index(columns, units.names)
