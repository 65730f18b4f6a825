"""Parsing the labels of periods into ordinals, and learning the format they are written in.

Labels may be numbers, text, timestamps or pandas periods, in one column or several. Only the
distinct labels are parsed, and they are judged together, since one alone may be ambiguous: 201904
could be a month, a week or a quarter. `read_labels` is the entry point.
"""

import contextlib
import datetime as dt
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bgre_jax.panel.calendar.spelling import (
    DAY,
    EPOCH,
    MONTHS,
    PER_YEAR,
    SPREADSHEET_EPOCH,
    WEEK_RULES,
    Spelling,
    as_quarter,
    count_weeks,
    find_week_rule,
    in_english,
    local_seconds,
)
from bgre_jax.panel.calendar.steps import is_month_end
from bgre_jax.panel.table import label_text

EITHER_ORDER = "could have the day or the month first"

_FORMS = "Write periods as 2019, 2019Q1, 2019-03, 2019-W05 or 2019-03-31."
_GIVE_FREQ = "Give freq='Q' or freq='M'."


class PeriodError(Exception):
    """The labels in a mask are not valid periods. A caller adds their rows for the user."""

    def __init__(self, problem: str, labels: Sequence[bool] | np.ndarray, remedy: str) -> None:
        super().__init__(problem)
        self.problem, self.labels, self.remedy = problem, np.asarray(labels, bool), remedy


class Reading(NamedTuple):
    """One interpretation of the labels. If they have a zone, `offsets` are seconds from UTC."""

    ordinals: np.ndarray
    spelling: Spelling
    note: str | None = None
    offsets: np.ndarray | None = None


class Hints(NamedTuple):
    """Outside evidence on how to read the labels. `grid` and `dayfirst` are from the options."""

    grid: str | None = None
    dayfirst: bool | None = None
    like: Spelling | None = None
    """The spelling of the fitted data, when a later table is read."""
    named: str | None = None
    """The frequency that the column's name suggests, as ``yearweek`` does."""

    @property
    def expected(self) -> str | None:
        """The frequency that the hints suggest, if any."""
        if self.like and self.like.precision != "date":
            return self.like.precision
        return self.grid or self.named

    @property
    def months(self) -> tuple[str, ...]:
        """The names of months to try first."""
        return self.like.months if self.like else MONTHS


def read_labels(columns: Sequence[pd.Index], names: Sequence[str], hints: Hints) -> list[Reading]:
    """Parse the labels: one reading, or two if either the day or the month could come first."""
    if len(columns) > 1:
        readings = [_read_columns(columns, names, hints)]
    else:
        named = part if (part := _part_named(names[0])) in ("week", "quarter", "month") else None
        readings = _read_column(columns[0], hints._replace(named=named))
    return [_count_weeks(r, hints) if r.spelling.precision == "week" else r for r in readings]


def _count_weeks(reading: Reading, hints: Hints) -> Reading:
    """Convert numbered weeks, such as 201905, to weeks since 1970."""
    years, numbers = np.divmod(reading.ordinals, 100)
    rule = hints.like.week_rule if hints.like else find_week_rule(years, numbers)
    ordinals, valid = count_weeks(years, numbers, rule)
    if not valid.all():
        remedy = "fit again with these rows" if hints.like else "give each week's date"
        problem = "are week 53 of a year that has 52 weeks"
        raise PeriodError(problem, ~valid, f"Correct them, or {remedy}.")
    return Reading(ordinals, replace(reading.spelling, week_rule=rule), WEEK_RULES[rule])


def _require_periods(ordinals: Sequence[int | None], remedy: str) -> np.ndarray:
    """The ordinals as an array. None marks a label that could not be parsed, and is refused."""
    if None in ordinals:
        raise PeriodError("cannot be read as periods", [at is None for at in ordinals], remedy)
    return np.array(ordinals, np.int64)


# One time column


def _read_column(labels: pd.Index, hints: Hints) -> list[Reading]:
    if isinstance(labels, pd.PeriodIndex):
        return [_read_pandas_periods(labels)]
    if isinstance(labels, pd.DatetimeIndex):
        seconds = local_seconds(labels)
        offsets = seconds - local_seconds(labels.tz_convert("UTC")) if labels.tz else None
        return [Reading(seconds, Spelling("date", (timestamp_kind(labels),)), offsets=offsets)]
    if labels.dtype.kind in "iuf":
        return [_read_numbers(labels.to_numpy(), hints)]
    if all(isinstance(label, dt.date) for label in labels):
        stamps = [pd.Timestamp(label) for label in labels]
        local = np.array([stamp.tz_localize(None).to_datetime64() for stamp in stamps], "M8[s]")
        offsets = _offsets([m.utcoffset().total_seconds() if m.tz else None for m in stamps])
        kind = "datetime64[us]" if isinstance(labels[0], dt.datetime) else "date"
        return [Reading(local.astype(np.int64), Spelling("date", (kind,)), offsets=offsets)]
    written = [label_text(label) for label in labels]
    # The word in "wave 3" or "Quarter 1 2019" may be a month in some language, so require two.
    is_plain = hints.months == MONTHS and match_period(written[0])
    texts, months = in_english(written, hints.months, least=2 if is_plain else 1)
    readings = _read_texts(list(texts), hints)
    return [one._replace(spelling=replace(one.spelling, months=months)) for one in readings]


def _offsets(seconds: Sequence[float | None]) -> np.ndarray | None:
    return None if None in seconds else np.array(seconds, np.int64)


def timestamp_kind(stamps: pd.DatetimeIndex) -> str:
    """The name of the timestamps' dtype, with its zone, in a form that pandas can parse."""
    if stamps.tz is None:
        return str(stamps.dtype)
    # A zone from dateutil has no name, except in the path of its file.
    named = re.search(r"(?:zoneinfo/|tzfile\(')([A-Z][\w/+-]+)", repr(stamps.tz))
    zone = getattr(stamps.tz, "key", None) or getattr(stamps.tz, "zone", None)
    zone = zone or (named[1] if named else dt.timezone(stamps.max().utcoffset()))
    return f"datetime64[{stamps.unit}, {zone}]"


def _read_pandas_periods(labels: pd.PeriodIndex) -> Reading:
    kinds = (str(labels.dtype),)
    letter = labels.freqstr.lstrip("0123456789").partition("-")[0]
    if precision := {"Y": "number", "Q": "quarter", "M": "month"}.get(letter):
        return Reading(labels.asi8 + 1970 * PER_YEAR.get(precision, 1), Spelling(precision, kinds))
    stamps = labels.end_time.normalize() if letter == "W" else labels.start_time
    return Reading(local_seconds(stamps), Spelling("date", kinds))


def _read_numbers(values: np.ndarray, hints: Hints, kind: str = "") -> Reading:
    """Read numbers as fractional years, spreadsheet dates, packed dates or plain numbers."""
    kind = kind or ("float" if values.dtype.kind == "f" else "int")
    if (huge := ~(np.abs(values.astype(float)) < 1e15)).any():
        raise PeriodError("are too large to be periods", huge, _FORMS)
    like = hints.like or Spelling("", ("",))
    if (values != np.round(values)).any() or like.kinds == ("fraction",):
        return _read_fractions(values, like.precision)
    values = values.astype(np.int64)
    plain = Reading(values, Spelling("number", (kind,), ("${number_1}",)))
    if hints.grid == "number" or like.precision == "number":
        return plain
    days = values + SPREADSHEET_EPOCH
    could_be_days = len(values) > 2 and 10_000 <= values.min() <= values.max() <= 80_000
    are_months = could_be_days and (is_month_end(days).all() or is_month_end(days - 1).all())
    are_recent = 30_000 <= values.min() <= values.max() <= 60_000  # From 1982 to 2064.
    if are_months or are_recent or (like.kinds == ("serial",) and values.max() < 100_000):
        note = "The periods are read as a spreadsheet's day numbers. If they are not, give freq=1."
        return Reading(days * DAY, Spelling("date", ("serial",)), note)
    years, months = ((values // scale >= 1700) & (values // scale <= 2300) for scale in (1, 100))
    if years.any() and months.any() and (years | months).all():
        odd = min(years, months, key=np.count_nonzero)
        raise PeriodError("are of another frequency than the rest", odd, "Keep one frequency.")
    return _read_packed(values, kind, hints) or plain


def _read_fractions(values: np.ndarray, expected: str) -> Reading:
    """Read fractional years, such as 2019.25, as halves, quarters or months."""
    for precision in [expected] if expected in PER_YEAR else ["half", "quarter", "month"]:
        scaled = values * PER_YEAR[precision]
        off = np.abs(scaled - np.round(scaled)) > 0.0051 * PER_YEAR[precision]
        if not off.any():
            return Reading(np.round(scaled).astype(np.int64), Spelling(precision, ("fraction",)))
    raise PeriodError("are not whole numbers, quarters or months of a year", off, _FORMS)


def _read_packed(values: np.ndarray, kind: str, hints: Hints) -> Reading | None:
    """Read packed dates, such as 20191, 201903 or 20190331, if most begin with a year."""
    digits = len(str(int(np.median(values)))) - 4
    years, rest = np.divmod(values, 10 ** max(digits, 0))
    if digits not in (1, 2, 4) or np.mean((years >= 1700) & (years <= 2300) & (rest > 0)) < 0.8:
        return None
    precision = "date" if digits == 4 else _packed_precision(years, rest, digits, hints)
    if precision is None:
        return None
    tail = r"(?P<month>\d\d)(?P<day>\d\d)" if digits == 4 else rf"(?P<{precision}>\d{{{digits}}})"
    found = [re.fullmatch(rf"(?P<year>\d{{4}}){tail}", str(value)) for value in values]
    ordinals = [match and ordinal_of(precision, match, None) for match in found]
    read = _require_periods(
        ordinals, "Correct them, or give freq=1 if the periods are plain numbers."
    )
    template = _template_of([*filter(None, found)], None)
    # Only a step from December to January, 201912 to 202001, rules out weeks.
    is_guess = precision == "month" and not hints.expected and 89 not in np.diff(np.unique(values))
    note = f"Periods such as {values.max()} are read as months. If they are weeks, give freq='W'."
    return Reading(read, Spelling(precision, (kind,), (template,)), note if is_guess else None)


def _packed_precision(years: np.ndarray, rest: np.ndarray, digits: int, hints: Hints) -> str | None:
    """Whether the one or two `digits` after the year are quarters, months or weeks, if any."""
    if hints.like and hints.like.precision != "date":
        return hints.like.precision
    most = {"quarter": 4, "month": 12, "week": 53}.get(hints.named or "", 0)
    if hints.grid is None and rest.max() <= most:
        return hints.named if digits == 2 or hints.named == "quarter" else None
    if digits == 1:
        quarters = rest.max() == 4 and rest.min() == 1 and np.ptp(years) > 0
        return "quarter" if quarters or hints.grid == "quarter" else None
    if rest.max() <= 4 and hints.grid == "quarter":
        return "quarter"
    if hints.grid == "week" or (hints.grid is None and rest.max() in (52, 53)):
        return "week"
    if hints.grid is None and rest.max() <= 4 and np.ptp(rest) > 0:
        raise PeriodError("could be quarters or months", rest > 0, _GIVE_FREQ)
    if hints.grid is None and 12 < rest.max() < 52:
        remedy = "Correct them, or give freq='W' for weeks or freq=1 for plain numbers."
        raise PeriodError("are not months", rest > 12, remedy)
    return "month" if rest.max() <= 12 or hints.grid else None


def _read_texts(texts: list[str], hints: Hints) -> list[Reading]:
    if all(re.fullmatch(r"-?(0|[1-9][0-9]{0,14})", text) for text in texts):
        return [_read_numbers(np.array(list(map(int, texts))), hints, "text")]
    decimals = all(re.fullmatch(r"-?(0|[1-9][0-9]{0,14})([.,][0-9]+)?", text) for text in texts)
    if decimals and not all(re.fullmatch(r"\d\d?\.\d{4}", text) for text in texts):  # 10.2019
        return [_read_numbers(np.array([float(text.replace(",", ".")) for text in texts]), hints)]
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d", text) for text in texts):
        with contextlib.suppress(ValueError):  # Weeks, as pandas writes them.
            ends = pd.to_datetime([text[11:] for text in texts], format="ISO8601")
            weeks = ends.to_period(f"W-{ends[0].day_name()[:3].upper()}")
            if weeks.astype(str).tolist() == texts:
                return [_read_pandas_periods(weeks)]
    found = [_match_split_year(text) for text in texts]
    if (None in found or hints.expected) and (precision := _bare_precision(texts, hints)):
        bare = (re.fullmatch(rf"(?P<year>\d{{4}}).(?P<{precision}>.+)", text) for text in texts)
        return _read_matches(precision, [*filter(None, bare)], hints)
    if None in found or "month" in (hints.grid, hints.like and hints.like.precision):
        found = [match_period(t) or old for t, old in zip(texts, found, strict=True)]
    if None in found:
        raise PeriodError("cannot be read as periods", [one is None for one in found], _FORMS)
    matched = [one for one in found if one]
    forms = [(precision, (m.groupdict().get("prefix") or "").lower()) for precision, m in matched]
    usual = max(sorted(Counter(forms).items()), key=lambda item: item[1])[0]
    if any(odd := [form != usual for form in forms]):
        problem = f"are of another frequency or form than {texts[forms.index(usual)]!r}"
        raise PeriodError(problem, odd, "Keep one frequency.")
    return _read_matches(usual[0], [match for _, match in matched], hints)


def _bare_precision(texts: list[str], hints: Hints) -> str | None:
    """Whether labels such as 2019-1 are weeks or quarters. None leaves them to be months."""
    if not all(re.fullmatch(r"\d{4}[-_/ ]\d\d?", text) for text in texts):
        return None
    parts = {int(text[5:]) for text in texts}
    if hints.expected == "week" or (max(parts) in (52, 53) and not hints.expected):
        return "week"
    if max(parts) > 4 or hints.like or hints.expected:
        is_quarterly = (hints.like.precision if hints.like else hints.expected) == "quarter"
        return "quarter" if is_quarterly and max(parts) <= 4 else None
    if len({text[:4] for text in texts}) > 1 and len(parts) > 1:
        raise PeriodError("could be quarters or months", [True] * len(texts), _GIVE_FREQ)
    return None


def _read_matches(precision: str, matches: list[re.Match[str]], hints: Hints) -> list[Reading]:
    """The readings of matched labels, in each order of day and month that parses the most."""
    orders = [hints.dayfirst]
    if hints.dayfirst is None and any("left" in match.re.groupindex for match in matches):
        orders = [True, False]
    tries = {o: [ordinal_of(precision, match, o) for match in matches] for o in orders}
    fewest = min(ordinals.count(None) for ordinals in tries.values())
    remedy = "Correct them." + (" Days and months must keep one order." if len(orders) > 1 else "")
    short = any(match.groupdict().get("short") for match in matches)
    note = "Two-digit years are read as 1969 to 2068." if short else None
    offsets = _offsets([_offset_of(match) for match in matches])
    readings = []
    for dayfirst, found in tries.items():
        if found.count(None) == fewest:
            ordinals = _require_periods(found, remedy)
            order = np.lexsort([np.array([match.string for match in matches]), ordinals])
            template = _template_of([matches[at] for at in order], dayfirst)
            spelling = Spelling(precision, ("text",), (template,), dayfirst)
            readings.append(Reading(ordinals, spelling, note, offsets))
    return readings


# Several time columns, such as a year and a quarter


_PART_NAMES = {
    "week": r"week|wk|woche|semaine|semana|^(y+_?w+|k?w)$",
    "quarter": r"quart|qtr|^qrt|^trim|^(y+_?q+|f?q)$",
    "month": r"month|mth|monat|mois|^(y+_?m+|f?m|mo|mon|mese?|\u6708|\uc6d4)$",
    "half": r"half|semest|^f?h$",
    "day": r"^(d$|day|tag|jour)",
    "year": r"^f?(y$|yr|year|jahr|ann|a\u00f1o)",
}


def _part_named(name: str) -> str | None:
    """The part of a date that a column's name refers to, or None if that is unclear."""
    words = [name.lower(), *re.findall(r"[^\W\d_]+", name.lower())]
    named = [part for part, form in _PART_NAMES.items() if any(re.search(form, w) for w in words)]
    return named[0] if len(set(named) - {"year"}) < 2 and named else None


def _read_columns(columns: Sequence[pd.Index], names: Sequence[str], hints: Hints) -> Reading:
    """Read a year column with a month, quarter, week or half, or with a month and a day."""
    texts, spelled = zip(*(_standard_cells(column, hints) for column in columns), strict=True)
    roles = [_role(name, cells, hints) for name, cells in zip(names, texts, strict=True)]
    others = sorted(role for role in roles if role != "year")
    is_clear = others == ["day", "month"] or (len(others) == 1 and others[0] not in ("", "day"))
    if roles.count("year") != 1 or not is_clear:
        remedy = "Name the columns year and quarter, month, week or day, or give freq=."
        problem = "are not clearly a year with its quarter, month or week"
        raise PeriodError(problem, [True] * len(texts[0]), remedy)
    precision = "date" if len(others) > 1 else others[0]
    numbers, templates = zip(*map(_read_part, roles, texts), strict=True)
    rows = (dict(zip(roles, row, strict=True)) for row in zip(*numbers, strict=True))
    ordinals = [None if None in r.values() else _ordinal_from_parts(precision, r) for r in rows]
    kinds = tuple("int" if column.dtype.kind in "iuf" else "text" for column in columns)
    months = spelled[roles.index("month") if "month" in roles else 0]
    spelling = Spelling(precision, kinds, templates, months=months)
    return Reading(_require_periods(ordinals, "Correct them."), spelling)


def _standard_cells(column: pd.Index, hints: Hints) -> tuple[Sequence[str], tuple[str, ...]]:
    """A column's cells with quarters as ``Q2`` and months in English, and its own month names."""
    cells = list(map(label_text, column))
    if all(map(as_quarter, cells)) and not all(re.fullmatch(r"\D*\d", cell) for cell in cells):
        cells = [str(as_quarter(cell)) for cell in cells]
    return (cells, MONTHS) if re.search(r"\d", "".join(cells)) else in_english(cells, hints.months)


def _role(name: str, cells: list[str], hints: Hints) -> str:
    """The part of a date that a column holds, from its cells, name or hints; empty if unclear."""
    if all(re.fullmatch(r"\D*\d{4}(\.0+|\D)?", cell) for cell in cells):
        return "year"
    if all(map(month_number, cells)):
        return "month"
    for role in ("quarter", "month", "week", "half"):
        if all(re.fullmatch(rf"(?i){role[0]}\D*\d+", cell) for cell in cells):
            return role
    if named := _part_named(name):
        return named
    if hints.expected in ("quarter", "month", "week", "half"):
        return str(hints.expected)
    largest = max((int(cell) for cell in cells if re.fullmatch(r"\d\d?", cell)), default=0)
    return {12: "month", 52: "week", 53: "week"}.get(largest, "")


def _read_part(role: str, cells: list[str]) -> tuple[list[int | None], str]:
    """The number in each cell of a column, and the template that writes it back."""
    if role == "month" and any(map(month_number, cells)):
        return list(map(month_number, cells)), f"${{{_month_field(cells)}}}"
    found = [re.fullmatch(r"([^\d$-]*)(\d{1,4})(?:\.0+)?([^\W\d]?)", cell) for cell in cells]
    read = [match for match in found if match]
    width = 2 if any(match[2].startswith("0") for match in read) else 1
    template = min((match[1] for match in read), default="") + f"${{{role}_{width}}}"
    template += min((match[3] for match in read), default="")
    return [int(match[2]) if match else None for match in found], template


# One label of text


_MONTH_NUMBERS = {"sept": 9} | {
    name.lower()[:length]: number for number, name in enumerate(MONTHS, 1) for length in (3, 9)
}
_NAME = f"(?P<name>{'|'.join(sorted(_MONTH_NUMBERS, key=len, reverse=True))})\\.?"
_YEAR, _ANY_YEAR = r"(?P<year>\d{4})", r"(?:(?P<year>\d{4})|'?(?P<short>\d\d))"
_MONTH, _DAY = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
_GAP, _SEPARATOR = r"[-_/.:, ]{0,3}", r"[-_/. ] ?"
_OF, _YEAR_WORD = rf"(?: del? | m\. |{_GAP})", r"(?: ?(?:r|roku|\u0433|\u0440|года|року))?\.?"
_QUARTER = r"(?:[QT]|Qtr ?|Quart(?:er|al) |Trimestre )"
_CLOCK = (
    r"(?:(?:T|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)?"
    r"(?: ?(?P<noon>[ap]m))? ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
)
_TEXT_FORMS = [
    ("date", rf"{_YEAR}{_SEPARATOR}{_MONTH}{_SEPARATOR}{_DAY}{_CLOCK}"),
    ("date", rf"(?P<left>\d\d?){_SEPARATOR}(?P<right>\d\d?){_SEPARATOR}{_ANY_YEAR}{_CLOCK}"),
    ("quarter", rf"(?:FY ?)?{_ANY_YEAR}{_GAP}{_QUARTER}(?P<quarter>\d\d?)"),
    ("quarter", rf"{_QUARTER}(?P<quarter>\d){_GAP}(?:FY ?)?{_ANY_YEAR}"),
    ("quarter", rf"(?P<quarter>\d)(?:[QT]|\. Quartal){_GAP}{_ANY_YEAR}"),
    ("half", rf"{_YEAR}{_GAP}[HS](?P<half>\d)"),
    ("half", rf"[HS](?P<half>\d){_GAP}{_YEAR}"),
    ("week", rf"{_YEAR}{_GAP}W(?P<week>\d\d?)"),
    ("month", rf"{_YEAR}(?:{_GAP}M|[-_/ ]){_MONTH}"),
    ("month", rf"{_MONTH}[-/.]{_YEAR}"),
    ("month", rf"{_NAME}{_OF}{_ANY_YEAR}{_YEAR_WORD}"),
    ("month", rf"{_YEAR}{_OF}{_NAME}"),
    ("month", rf"{_YEAR}[\u5e74\ub144] ?{_MONTH}[\u6708\uc6d4]"),
    ("date", rf"{_DAY}(?:er)?{_OF}{_NAME}{_OF}{_ANY_YEAR}{_YEAR_WORD}{_CLOCK}"),
    ("date", rf"{_NAME}{_GAP}{_DAY}[-/, ]{{1,2}}{_ANY_YEAR}{_CLOCK}"),
    ("date", rf"{_YEAR}{_OF}{_NAME}{_GAP}{_DAY}\.?{_CLOCK}"),
    ("date", rf"{_YEAR}\u5e74{_MONTH}\u6708{_DAY}\u65e5"),
    ("number", r"(?P<prefix>(?:[^\W\d]{1,12}[-. ]?)?)(?P<number>\d{1,15})\u5e74?"),
]
_PATTERNS = [(precision, re.compile(form, re.IGNORECASE)) for precision, form in _TEXT_FORMS]
_SPLIT_YEAR = re.compile(rf"(?:FY ?)?{_YEAR}[-/\u2013](?:(?P<next>\d{{4}})|(?P<nextshort>\d\d))")


def match_period(text: str) -> tuple[str, re.Match[str]] | None:
    """The precision and the matched fields of a label, or None if it is not a period."""
    text = unicodedata.normalize("NFKC", text)
    for precision, pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            return precision, match
    return None


def _match_split_year(text: str) -> tuple[str, re.Match[str]] | None:
    """Like `match_period`, for a split year such as ``2019/20``, which counts as 2019."""
    match = _SPLIT_YEAR.fullmatch(text)
    follows = match and str(int(match["year"]) + 1).endswith(match["next"] or match["nextshort"])
    return ("number", match) if match and follows else None


def heading_period(text: str) -> str | None:
    """The period in a column's heading, without the World Bank's ``[YR2019]``, or None."""
    text = re.sub(r"\s*\[YR\w+\]$| 00:00:00$", "", text)
    if re.fullmatch(r"[0-9]{4}[.,][0-9]{1,6}", text) or _match_split_year(text):
        return text
    found = match_period(text)
    prefix = found[1].groupdict().get("prefix") if found else None
    return text if found and (prefix or "FY").strip().upper() == "FY" else None


def _field_name(group: str, dayfirst: bool | None) -> str:
    left, right = ("day", "month") if dayfirst else ("month", "day")
    return {"left": left, "right": right}.get(group, group)


def ordinal_of(precision: str, match: re.Match[str], dayfirst: bool | None) -> int | None:
    """The ordinal of a matched label, or None if there is no such period."""
    texts = {_field_name(name, dayfirst): text for name, text in match.groupdict().items() if text}
    parts = {name: int(text) for name, text in texts.items() if text.isdecimal()}
    if "name" in texts:
        parts["month"] = month_number(texts["name"]) or 0
    if "short" in parts:
        parts["year"] = parts["short"] + (1900 if parts["short"] >= 69 else 2000)
    if "noon" in texts:
        parts["hour"] = parts["hour"] % 12 + 12 * (texts["noon"].lower() == "pm")
    return _ordinal_from_parts(precision, parts)


def _ordinal_from_parts(precision: str, parts: dict[str, int]) -> int | None:
    """The ordinal of a year and its parts, or None if there is no such period."""
    if precision == "number":
        return parts.get("number", parts.get("year"))
    if precision in PER_YEAR:
        within, length = parts[precision], PER_YEAR[precision]
        return parts["year"] * length + within - 1 if 1 <= within <= length else None
    if precision == "week":  # `_count_weeks` converts these once it has all the labels.
        valid = 1 <= parts["week"] <= 53 and 1 <= parts["year"] <= 9999
        return 100 * parts["year"] + parts["week"] if valid else None
    try:
        hour, minute, second = (parts.get(name, 0) for name in ("hour", "minute", "second"))
        stamp = dt.datetime(parts["year"], parts["month"], parts["day"], hour, minute, second)
    except (ValueError, OverflowError):
        return None
    return (stamp - EPOCH) // dt.timedelta(seconds=1)


def _offset_of(match: re.Match[str]) -> int | None:
    """By how many seconds a label's clock is ahead of UTC, if it says."""
    if not (zone := match.groupdict().get("zone")):
        return None
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (-60 if zone[0] == "-" else 60) * (60 * int(digits[:2]) + int(digits[2:]))


def _template_of(matches: Sequence[re.Match[str]], dayfirst: bool | None) -> str:
    """A template from the last label. The others show which fields are padded or abbreviated."""
    last = matches[-1]
    alike = [match for match in matches if match.re is last.re]
    template, end = "", 0
    for group in sorted(last.groupdict(), key=last.start):
        if not last[group] or group in ("prefix", "zone"):
            continue
        texts = [match[group] for match in alike if match[group]]
        template += last.string[end : last.start(group)].replace("$", "$$")
        if group == "name":
            template += f"${{{_month_field(texts)}}}"
        elif group != "noon":  # Hours are written from 0 to 23.
            is_padded = group != "number" or any(text[0] == "0" for text in texts)
            width = min(4, *map(len, texts)) if is_padded else 1
            template += f"${{{_field_name(group, dayfirst)}_{width}}}"
        end = last.end(group)
    return (template + last.string[end:].replace("$", "$$")).strip()


def _month_field(names: Sequence[str]) -> str:
    """The template field that writes months with the case and length of these names."""
    is_full = any(len(name) > 4 or name.lower() in ("june", "july") for name in names)
    field = "Month" if is_full else "Mon"
    return field.upper() if names[-1].isupper() else field.lower() if names[-1].islower() else field


def month_number(name: str) -> int | None:
    """The number of a month's English name or abbreviation."""
    return _MONTH_NUMBERS.get(name.lower().rstrip("."))
