"""A table of untyped cells, and the conversion of its columns to numbers, categories or ids.

`ReadOptions` and `Request` say what the user asked for, and `Table` holds what was found. A column
is typed only when it is used. Its distinct cells are parsed once each, and the results are spread
over the rows by integer *codes*, in which -1 is a missing cell. Numbers may be formatted as in
spreadsheets and official statistics: with either decimal mark, currencies or status flags.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel.messages import SHOWN, absent_column, count, joined, listing, quoted

_FREQUENCIES = {
    "number": ("",),
    "year": ("y", "ye", "ys", "a", "year", "yearly", "annual"),
    "half": ("half", "half-year", "half-yearly", "semiannual"),
    "quarter": ("q", "qe", "qs", "quarter", "quarterly"),
    "month": ("m", "me", "ms", "month", "monthly"),
    "week": ("w", "week", "weekly"),
    "day": ("d", "day", "daily"),
    "business": ("b", "business"),
}
_CHOICES: dict[str, tuple[object, ...]] = {
    "decimal": (".", ","),
    "dayfirst": (True, False),
    "absent": ("zero",),
    "repeated": ("sum", "mean"),
}


@dataclass(frozen=True)
class ReadOptions:
    """The options for reading a table. `read_panel` describes each of them."""

    value: str | None = None
    sheet: str | None = None
    na: tuple[str, ...] = ()
    decimal: str | None = None
    dayfirst: bool | None = None
    freq: str | None = None
    encoding: str | None = None
    absent: str | None = None
    repeated: str | None = None

    def __post_init__(self) -> None:
        na: object = () if self.na is None else self.na
        cells = na if isinstance(na, Iterable) and not isinstance(na, str) else [na]
        object.__setattr__(self, "na", tuple(str(cell).strip() for cell in cells))
        for name in ("value", "sheet", "freq"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, str(getattr(self, name)))
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) not in (None, *choices):
                usable = " or ".join(map(repr, choices))
                raise InputError(f"{name}={given!r} is not understood. Use {usable}.")
        parse_frequency(self.freq)

    def for_other_tables(self) -> "ReadOptions":
        """The options that carry over to a table read later, such as `future`."""
        return replace(self, value=None, sheet=None, freq=None, encoding=None)


def parse_frequency(freq: str | None) -> tuple[str | None, int | None]:
    """Split ``"5Y"`` into ``("year", 5)``, and no frequency into ``(None, None)``."""
    if freq is None:
        return None, None
    if match := re.fullmatch(r"(?=.)([1-9][0-9]{0,8})?\s*([a-z-]*)", freq.strip().lower()):
        for grid, names in _FREQUENCIES.items():
            if match[2] in names or re.sub(r"(?<=.)s$", "", match[2]) in names:
                return grid, int(match[1] or 1)
    raise InputError(
        f"freq={freq!r} is not a frequency. Use Y, Q, M, W, D or B (business days), a multiple "
        "such as 5Y, or a number for numbered periods."
    )


@dataclass(frozen=True)
class Request:
    """The keys and columns to read from a table."""

    unit: tuple[str, ...]
    time: tuple[str, ...]
    options: ReadOptions
    columns: tuple[str, ...] | None = None
    """The columns that the formula reads, or None for all. `keep` names further ones."""
    outcome: str | None = None
    keep: tuple[str, ...] = ()
    name: str = "the data"
    """What messages call the table."""
    for_fitting: bool = True
    """Whether a model will be fitted to the table, which must then have several periods."""
    assumed: tuple[str, ...] = ()
    """The keys that the user did not name, which must be columns: they reshape no wide table."""
    usual_sheet: str | None = None
    """The sheet to read if several have the columns."""

    @property
    def keys(self) -> tuple[str, ...]:
        """The unit columns, then the time columns."""
        return self.unit + self.time

    @property
    def wanted(self) -> tuple[str, ...]:
        """The other columns that were asked for by name."""
        return (*(self.columns or ()), *self.keep)

    def loose_matches(self, headings: Iterable[str]) -> dict[str, str]:
        """Map each requested name that is not a heading to the heading that `folded` equates.

        Ambiguous matches are left out, as are headings that are requested under their own name.
        """
        asked, present = dict.fromkeys(self.keys + self.wanted), list(headings)
        absent = [name for name in asked if name not in present]
        free = [heading for heading in present if heading and heading not in asked]
        uses = Counter(map(folded, absent + free))
        found = {folded(heading): heading for heading in free}
        return {n: found[folded(n)] for n in absent if folded(n) in found and uses[folded(n)] == 2}

    def keyed_as(self, headings: Iterable[str]) -> "Request":
        """The request with its unit and time columns spelled as these headings have them."""
        own = self.loose_matches(headings)
        unit, time = (tuple(own.get(n, n) for n in names) for names in (self.unit, self.time))
        return replace(self, unit=unit, time=time)


def folded(name: str) -> str:
    """A name in lower case with single spaces for underscores, for loose matching."""
    return " ".join(name.casefold().replace("_", " ").split())


_ALMOST_NUMBER = re.compile(r"[^\w]{0,3}[0-9]")
_PLACEHOLDER = re.compile(r"[(\[].{1,4}[)\]]|\W+")
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")


@dataclass
class Table:
    """A table's cells before they are typed, with the notes made in reading them."""

    frame: pd.DataFrame
    """The cells. The index numbers the rows as the user sees them, in units of `row_word`."""
    options: ReadOptions
    notes: list[str] = field(default_factory=list)
    row_word: str = "row"
    untyped: bool = False
    """Whether the source has no types, as a CSV has none, so that an id ``7`` may be a number."""
    verbatim: bool = False
    """Whether a program made the table, so that ids keep any padding when they are returned."""
    mark: str | None = None
    """The decimal mark, once some column has shown it."""
    delimiter: str | None = None
    codes: dict[str, dict[str, float]] = field(default_factory=dict)
    """For each column with value labels (from Stata), the number that each label stands for."""
    name: str = "the data"

    def __contains__(self, name: str) -> bool:
        return name in self.frame.columns

    def column(self, name: str) -> pd.Series:
        """The column of this name, which must occur exactly once."""
        if name not in self:
            raise absent_column(name, self.frame.columns, self.name)
        column = self.frame[name]
        if isinstance(column, pd.DataFrame):
            raise InputError(
                f"Column {quoted(name)} occurs {column.shape[1]} times in {self.name}. "
                "Rename or remove all but one."
            )
        return column

    def describe(self, names: Sequence[str], rows: np.ndarray) -> str:
        """Quote the first few cells that the mask `rows` selects, with their row numbers."""
        found = np.flatnonzero(rows)
        first = self.frame[list(names)].iloc[found[:SHOWN]]
        shown = ((" ".join(map(quoted, cells)), at) for at, *cells in first.itertuples(name=None))
        return joined((f"{cells} ({self.row_word} {at})" for cells, at in shown), len(found))

    def numbers(self, name: str) -> np.ndarray:
        """The column as floats. A cell of other text is an error."""
        values, text = self._read_numbers(name)
        if text.any():
            raise self._text_among_numbers(name, text, "")
        return values

    def labels(self, name: str) -> pd.Categorical:
        """The column as categories, in any declared order. Empty cells and ``na`` are missing."""
        column = self.column(name)
        codes, cells = distinct(column)
        texts = ["" if text in self.options.na else text for text in map(label_text, cells)]
        merged, levels = factorize(np.array([text or None for text in texts], dtype=object))
        codes = by_code(merged, codes, -1)
        labels = pd.Categorical.from_codes(codes, pd.Index(levels, dtype="str"))
        if _is_ordered(column):
            declared = list(map(label_text, column.cat.categories))
        elif name in self.codes:
            declared = sorted(self.codes[name], key=self.codes[name].__getitem__)
        else:
            return labels
        order = pd.Index(declared, dtype="str").unique()
        return labels.set_categories(order.union(labels.categories, sort=False), ordered=True)

    def numbers_or_labels(self, name: str, *, strict: bool) -> np.ndarray | pd.Categorical:
        """The column as numbers if it holds nothing else, and otherwise as categories.

        If `strict`, placeholders among numbers, such as ``(D)``, are an error. If not, codes that
        would change if read as numbers, such as ``007`` or ``1 b``, are categories.
        """
        column = self.column(name)
        if pd.api.types.is_numeric_dtype(column):
            return self.numbers(name)
        cells = distinct(column)[1]
        declared = isinstance(column.dtype, pd.CategoricalDtype) and cells.dtype.kind in "iuf"
        if declared or name in self.codes:
            return self.labels(name)
        texts = [label_text(cell) for cell in cells]
        flagged = [text for text in texts if without_flag(text) != text]
        # If nearly all cells are whole numbers with a letter, they are codes, not flagged values.
        are_codes = len(flagged) > 0.75 * len(texts) and not re.search("[.,:]", "".join(flagged))
        if not strict and (are_codes or any(map(_CODE.fullmatch, texts))):
            return self.labels(name)
        values, text = self._read_numbers(name)
        if not text.any():
            return values
        if strict and not _is_ordered(column):
            if _are_placeholders(column, values, text):
                raise self._text_among_numbers(name, text, f" For categories, write C({name}).")
            if not np.isnan(values).all():
                words = listing(distinct(column[text])[1])
                self.note(
                    f"Column {quoted(name)} holds both numbers and words, and is read as "
                    f"categories. If {words} mean missing, list them in na=."
                )
        return self.labels(name)

    def typed(self, name: str) -> pd.Series:
        """The column as integers, floats or text, whichever fits. No content is an error."""
        column = self.column(name)
        is_number = pd.api.types.is_numeric_dtype(column)
        if _is_ordered(column) or not (self.options.na if is_number else _holds_text(column)):
            return column
        try:
            values = self.numbers_or_labels(name, strict=False)
        except InputError:  # An ambiguous 1,234 stays text, and is refused only if it is used.
            values = self.labels(name)
        if isinstance(values, pd.Categorical):
            return as_text(values).set_axis(column.index)
        whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
        whole = whole and column.dtype.kind != "f"
        return pd.Series(values.astype(np.int64) if whole else values, column.index)

    def key(self, name: str) -> tuple[np.ndarray, pd.Index]:
        """A column of ids or periods, as codes and distinct values."""
        codes, cells = distinct(self.column(name))
        if cells.dtype.kind == "f":
            cells = cells.astype(np.float64)
        elif cells.dtype.kind == "O" and not isinstance(cells.dtype, pd.PeriodDtype):
            merged, cells = _normalise_keys(cells, self.untyped, self.verbatim)
            codes = by_code(merged, codes, -1)
        return codes, cells

    def _read_numbers(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The column as floats, and a mask of the cells that are neither numbers nor missing."""
        column = self.column(name)
        text = np.zeros(len(column), bool)
        if pd.api.types.is_numeric_dtype(column) and column.dtype.kind != "c":
            values = column.to_numpy(np.float64, na_value=np.nan)
        else:
            codes, cells = distinct(column)
            read = self._read_cells(name, cells.tolist())
            values = by_code(np.array(read, dtype=np.float64), codes, np.nan)
            text = by_code(np.array([number is None for number in read], bool), codes, False)
        markers = [read_number(cell, self.options.decimal or ".") for cell in self.options.na]
        if markers := [marker for marker in markers if marker is not None]:
            if column.dtype == np.float32:
                markers = np.array(markers, np.float32).tolist()
            values = np.where(np.isin(values, np.array(markers)), np.nan, values)
        return values, text

    def _read_cells(self, name: str, cells: list[Any]) -> list[float | None]:
        known = self.codes.get(name, {}) | dict.fromkeys(self.options.na, "")
        cells = [known.get(c.strip(), c.strip()) if isinstance(c, str) else c for c in cells]
        bare = {cell: without_flag(cell) for cell in cells if isinstance(cell, str)}
        flagged, texts = [cell for cell in bare if bare[cell] != cell], list(bare.values())
        mark = self.options.decimal or decimal_mark(texts) or self._infer_mark(name, texts)
        read = [read_number(bare[c], mark) if isinstance(c, str) else _as_float(c) for c in cells]
        if None not in read and any("%" in text for text in texts):
            self.note(f"Column {quoted(name)} holds percentages: 12% is read as 12.")
        if None not in read and flagged:
            self.note(f"Column {quoted(name)} is read without its flags: {listing(flagged, 3)}.")
        return read

    def _infer_mark(self, name: str, texts: list[str]) -> str:
        """Infer the decimal mark of an ambiguous column from the rest of the table."""
        commas = [text for text in texts if _is_ambiguous(text, ",")]
        if not commas and not any(_is_ambiguous(text, ".") for text in texts):
            return "."
        others = (column for _, column in self.frame.items() if _holds_text(column))
        cells = (c.strip() for column in others for c in distinct(column)[1] if isinstance(c, str))
        self.mark = self.mark or decimal_mark(cells)
        if self.mark is None and commas and None not in (read_number(t, ",") for t in texts):
            raise InputError(
                f"Column {quoted(name)} holds {listing(commas)}, and nothing in {self.name} shows "
                "whether the comma marks decimals or thousands. Give decimal=',' or decimal='.'."
            )
        if self.mark is None and self.delimiter == ";":
            self.note(
                f"Points in column {quoted(name)} are read as decimal marks. "
                "If they mark thousands, give decimal=','."
            )
        return self.mark or "."

    def note_lookalikes(self, name: str, labels: pd.Index) -> None:
        """Note labels that differ only in case, spacing or a full stop. They are not merged."""
        if is_text(labels):
            plain = labels.str.normalize("NFKC").str.lower().str.replace(r"\s|\.$", "", regex=True)
            if (alike := plain.duplicated(keep=False)).any():
                shown = listing(labels[alike][plain[alike].argsort()])
                self.note(f"In column {quoted(name)}, {shown} look alike, but are kept apart.")

    def drop(self, rows: Collection[int], why: str, blank: Collection[int] = ()) -> None:
        """Drop `rows`, by position, with a note that says `why`. Drop `blank` rows silently."""
        if len(rows):
            places = f"{self.row_word} {listing(self.frame.index[rows])}"
            self.note(f"Passed over {count(len(rows), 'row')} {why} ({places}).")
        if dropped := [*rows, *blank]:
            self.frame = self.frame.iloc[np.delete(np.arange(len(self.frame)), dropped)]

    def note(self, text: str) -> None:
        """Record something that was assumed or left out, once."""
        if text not in self.notes:
            self.notes.append(text)

    def _text_among_numbers(self, name: str, text: np.ndarray, more: str) -> InputError:
        return InputError(
            f"Column {quoted(name)} of {self.name} must hold numbers, but has text in "
            f"{count(int(text.sum()), 'cell')}: {self.describe([name], text)}. "
            f"Correct them, or list them in na= to treat them as missing.{more}"
        )


def _is_ordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)


def _are_placeholders(column: pd.Series, values: np.ndarray, text: np.ndarray) -> bool:
    """Whether the `text` cells stand for missing numbers, as ``(D)`` does, not for categories."""
    codes, cells = distinct(column[text])
    words = [label_text(cell) for cell in cells]
    almost = np.array([bool(_ALMOST_NUMBER.match(word)) for word in words])[codes]
    known = values[~np.isnan(values)]
    if len(known) + almost.sum() >= (~almost).sum():
        return True
    # Placeholders may fill most rows, but have few distinct values compared with the numbers.
    if len(np.unique(known)) > (3 if (known == np.round(known)).all() else 1) * len(words):
        return True
    return len(known) > 0 and all(map(_PLACEHOLDER.fullmatch, words))


def _holds_text(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories.dtype.kind == "O"
    return column.dtype.kind in "OU" and not isinstance(column.dtype, pd.PeriodDtype)


def _as_float(cell: object) -> float | None:
    if isinstance(cell, int | float | Decimal | np.integer | np.floating | np.bool_):
        try:
            return float(cell)
        except OverflowError:
            return np.inf
    return None


def _normalise_keys(cells: pd.Index, untyped: bool, verbatim: bool) -> tuple[np.ndarray, pd.Index]:
    """Merge cells that differ only in padding or type. Return codes, and values of one type."""
    written = cells.tolist()
    merged, texts = factorize(np.array([label_text(c) or None for c in written], dtype=object))
    filled = [cell for cell, code in zip(written, merged.tolist(), strict=True) if code >= 0]
    kind = pd.api.types.infer_dtype(filled)
    if kind in ("date", "datetime", "period") and len(filled) == len(texts):
        return merged, pd.Index(filled)
    exact = kind == "integer" and all(abs(cell) < 2**63 for cell in filled)
    if exact or ((untyped or kind != "string") and all(map(WHOLE.fullmatch, texts))):
        return merged, pd.Index(texts.astype(np.int64))
    if kind == "string" and len(filled) == len(texts):
        texts = filled if verbatim else [cell.strip() for cell in filled]
    elif kind == "string" and verbatim:  # Of several spellings of one id, prefer the normal form.
        spellings = {label_text(cell): cell for cell in sorted(filled)}
        present = set(filled)
        texts = [text if text in present else spellings[text] for text in texts]
    return merged, pd.Index(texts, dtype="str")


# Distinct cells, and the text by which cells are compared


_INVISIBLE = str.maketrans("\u00a0\u202f", "  ", "\u200b\ufeff")


def factorize(values: Any) -> tuple[np.ndarray, Any]:
    """`pandas.factorize`, without pandas 2's truncation of an all-text array's strings at NUL."""
    if values.dtype != object:
        return pd.factorize(values)
    codes, cells = pd.factorize(np.append(np.asarray(values), np.array([None])))
    return codes[:-1], cells if isinstance(values, np.ndarray) else pd.Index(cells, dtype=object)


def distinct(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """A column's codes and its distinct values, without categorical, nullable or Arrow types."""
    try:
        codes, cells = factorize(column)
    except (TypeError, NotImplementedError):  # Lists and other cells without a hash.
        texts = [label_text(cell) or None for cell in column]
        codes, cells = factorize(pd.Index(texts, dtype=object))
    if isinstance(cells, pd.CategoricalIndex):
        cells = cells.categories.take(cells.codes)
    if pd.api.types.is_numeric_dtype(cells) and hasattr(cells.dtype, "numpy_dtype"):
        cells = pd.Index(cells.to_numpy(cells.dtype.numpy_dtype))
    elif isinstance(cells.dtype, pd.ArrowDtype):
        cells = pd.Index(cells.tolist())
    return codes, cells


def by_code(values: np.ndarray, codes: np.ndarray, absent: Any) -> np.ndarray:
    """``values[codes]``, with `absent` where a code is -1."""
    return np.append(values, np.array([absent], values.dtype))[codes]


def as_text(values: pd.Categorical | pd.Series) -> pd.Series:
    """Values in pandas' default string type. Missing values stay missing, also in pandas 2."""
    column = pd.Series(values)
    return column.astype(object).astype("str").where(column.notna())


def is_text(values: pd.Index) -> bool:
    """Whether the values are all text, in whichever type pandas holds it."""
    return values.inferred_type == "string"


def label_text(cell: object) -> str:
    """The text by which a name, id or category is matched: 7, 7.0 and " 7" are all ``7``."""
    if isinstance(cell, str):
        if cell.isascii():
            return cell.strip()
        return unicodedata.normalize("NFC", cell.translate(_INVISIBLE).strip())
    if isinstance(cell, bytes):
        return label_text(cell.decode(errors="replace"))
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, Decimal) and cell.is_nan():
        return ""
    if isinstance(cell, float | np.floating | Decimal):
        number = float(cell)
        if number.is_integer() and abs(number) < 1e30:
            return str(int(cell))
        return "" if np.isnan(number) else str(number)
    return str(cell)


# Parsing formatted numbers


MISSING = frozenset(
    {"", ".", "..", "...", "\u2026", "-", "--", "\u2013", "\u2014", "na", "n/a", "n.a.", "#n/a"}
    | {"#na", "<na>", "nan", "nat", "null", "none", "\\n", ":"}
)
"""Cells that mean a missing value among numbers, in lower case."""

_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "infinity": math.inf, "\u221e": math.inf}
_CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[\u00a2-\u00a5\u20a0-\u20bf\u0e3f\u5186\u5143]|USD|EUR|GBP|JPY|CNY|CHF"
    r"|(?:AUD|BRL|CAD|CZK|DKK|HUF|INR|MXN|NOK|NZD|PLN|RUB|SEK|TRY|ZAR|zł|Kč|Ft|lei|TL|[Kk]r|Fr|Rs"
    r"|Rp|RM|R(?= )|\u0440\u0443\u0431|грн|лв)(?!\w)\.?)"
)
# Accounts write zero as a currency and a dash, and a whole amount as "12.-".
_ZERO = re.compile(rf"{_CURRENCY} ?-(?:[.,]?-+)?|-(?:[.,]?-+)? ?{_CURRENCY}")
_NO_CENTS = re.compile(r"(?<=[0-9][.,])--?")
_FORMATTED = re.compile(
    rf"(?P<lead>[-+]?) ?(?:{_CURRENCY} ?)?(?P<inner>[-+]?)(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.])?)"
    rf"(?P<exponent>[eE][-+]?[0-9]+)?(?P<trail>-?) ?(?:{_CURRENCY}|%)?"
)
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TO_ASCII_SIGNS = str.maketrans("\u2212\u2010\u2012\u2013\u2014\u2015\u2019", "------'")

# Statistical offices mark a value as provisional, estimated and so on. Eurostat's letters come in
# alphabetical order. "bn", "k" and "m" are not flags, since they multiply the number.
_FLAGGED = re.compile(
    r"(.*[0-9]|:)(?: (?!bn)(?=[a-z@])b?c?d?e?f?i?n?p?r?s?u?z?(?:@[A-Z])?| [EPR]"
    r"| ?[(\[][ceprsuEPR]{1,2}[)\]]| ?\*{1,3}| ?[\u2020\u2021])|(.*[.,][0-9]+)[eprEPR]"
)


def _digits_pattern(mark: str, separators: str) -> re.Pattern[str]:
    # Groups of two before the last three are India's lakhs and crores.
    grouped = rf"[1-9][0-9]{{0,2}}(?:(?:{separators}[0-9]{{3}})*|(?:,[0-9]{{2}})+)"
    return re.compile(rf"(?:[0-9]*|{grouped}{separators}[0-9]{{3}})(?:[{mark}][0-9]*)?")


_DIGITS = {".": _digits_pattern(".", "[,' ]"), ",": _digits_pattern(",", "[.' ]")}


def read_number(text: str, mark: str) -> float | None:
    """The number in a cell, given the decimal mark: NaN if it is missing, None if it is text."""
    if mark == "." and _PLAIN.fullmatch(text):
        return float(text)
    if text.lower() in MISSING:
        return math.nan
    text = " ".join(unicodedata.normalize("NFKC", text).translate(_TO_ASCII_SIGNS).split())
    if _ZERO.fullmatch(text := _NO_CENTS.sub("00", text)):
        return 0.0
    if (word := text.lower().lstrip("+-")) in _WORDS:
        return -_WORDS[word] if text.startswith("-") else _WORDS[word]
    if bracketed := re.fullmatch(rf"({_CURRENCY} ?)?\((.*)\)( ?(?:%|{_CURRENCY}))?", text):
        text = f"-{bracketed[2].strip()}"
    match = _FORMATTED.fullmatch(text)
    if not match or not _DIGITS[mark].fullmatch(match["digits"]):
        return None
    sign = match["lead"] + match["inner"] + match["trail"]
    digits = re.sub(rf"[^0-9{mark}]", "", match["digits"]).replace(",", ".")
    if len(sign) > 1 or digits in ("", "."):
        return None
    return float(sign + digits + (match["exponent"] or ""))


def without_flag(cell: str) -> str:
    """Strip a status flag from a number or from the missing value ``:``, as in ``9.52 p``."""
    if cell[-1:].isdigit() or not (match := _FLAGGED.fullmatch(cell)):
        return cell
    bare = match[1] or match[2]
    return cell if read_number(bare, ".") is None and read_number(bare, ",") is None else bare


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that most of the unambiguous cells use, or None if there are none."""
    votes: Counter[str] = Counter()
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if read_number(cell, mark) is not None]
            if "," in cell and re.match(r"[-(]?[$\u00a3\u00a5]", cell):  # $1,200 is 1200.
                marks = marks[:1]
            votes.update(marks if len(marks) == 1 else [])
            if votes.total() == 500:
                break
    return max(".,", key=votes.__getitem__) if votes else None


def _is_ambiguous(cell: str, mark: str) -> bool:
    """Whether the cell contains `mark`, and is a number under either decimal mark."""
    if mark not in cell or cell.lower() in MISSING:
        return False
    return None not in (read_number(cell, "."), read_number(cell, ","))
