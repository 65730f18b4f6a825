"""Reading the distinct labels of the time columns as ordinals, and finding their spelling."""

import contextlib
import datetime as dt
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bgre_jax.panel.calendar import period_text, weeks
from bgre_jax.panel.calendar.names import in_english
from bgre_jax.panel.calendar.period_parts import part_named, read_parts
from bgre_jax.panel.calendar.reading import Hints, PeriodError, Reading, checked
from bgre_jax.panel.calendar.spelling import (
    DAY,
    MONTHS,
    PER_YEAR,
    SPREADSHEET_EPOCH,
    Spelling,
    local_seconds,
)
from bgre_jax.panel.calendar.steps import is_month_end
from bgre_jax.panel.table.cells import label_text

_FORMS = "Write periods as 2019, 2019Q1, 2019-03, 2019-W05 or 2019-03-31."
_WHICH = "Give freq='Q' or freq='M'."


def read_labels(columns: Sequence[pd.Index], names: Sequence[str], hints: Hints) -> list[Reading]:
    """The readings of the labels: one, or two if days and months could be either way round."""
    if len(columns) > 1:
        readings = [read_parts(columns, names, hints)]
    else:
        named = part if (part := part_named(names[0])) in ("week", "quarter", "month") else None
        readings = _read_column(columns[0], hints._replace(named=named))
    return [_count_weeks(r, hints) if r.spelling.precision == "week" else r for r in readings]


def _count_weeks(reading: Reading, hints: Hints) -> Reading:
    """From weeks such as 201905 to weeks since 1970."""
    years, numbers = np.divmod(reading.ordinals, 100)
    rule = hints.like.week_rule if hints.like else weeks.find_rule(years, numbers)
    ordinals, valid = weeks.count_weeks(years, numbers, rule)
    if not valid.all():
        remedy = "fit again with these rows" if hints.like else "give each week's date"
        problem = "are week 53 of a year that has 52 weeks"
        raise PeriodError(problem, ~valid, f"Correct them, or {remedy}.")
    return Reading(ordinals, replace(reading.spelling, week_rule=rule), weeks.RULES[rule])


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
        moments = [pd.Timestamp(label) for label in labels]
        local = np.array([moment.tz_localize(None).to_datetime64() for moment in moments], "M8[s]")
        offsets = _offsets([m.utcoffset().total_seconds() if m.tz else None for m in moments])
        kind = "datetime64[us]" if isinstance(labels[0], dt.datetime) else "date"
        return [Reading(local.astype(np.int64), Spelling("date", (kind,)), offsets=offsets)]
    written = [label_text(label) for label in labels]
    # The one word of "wave 3" or "Quarter 1 2019" could be a month in some language.
    is_plain = hints.months == MONTHS and period_text.match_period(written[0])
    texts, months = in_english(written, hints.months, least=2 if is_plain else 1)
    readings = _read_texts(list(texts), hints)
    return [one._replace(spelling=replace(one.spelling, months=months)) for one in readings]


def _offsets(seconds: Sequence[float | None]) -> np.ndarray | None:
    return None if None in seconds else np.array(seconds, np.int64)


def timestamp_kind(moments: pd.DatetimeIndex) -> str:
    """The dtype of timestamps, as a name from which pandas can make it again."""
    if moments.tz is None:
        return str(moments.dtype)
    # Zones from dateutil print as objects, and know their name only as a file's.
    named = re.search(r"(?:zoneinfo/|tzfile\(')([A-Z][\w/+-]+)", repr(moments.tz))
    zone = getattr(moments.tz, "key", None) or getattr(moments.tz, "zone", None)
    zone = zone or (named[1] if named else dt.timezone(moments.max().utcoffset()))
    return f"datetime64[{moments.unit}, {zone}]"


def _read_pandas_periods(labels: pd.PeriodIndex) -> Reading:
    kinds = (str(labels.dtype),)
    letter = labels.freqstr.lstrip("0123456789").partition("-")[0]
    if precision := {"Y": "number", "Q": "quarter", "M": "month"}.get(letter):
        return Reading(labels.asi8 + 1970 * PER_YEAR.get(precision, 1), Spelling(precision, kinds))
    moments = labels.end_time.normalize() if letter == "W" else labels.start_time
    return Reading(local_seconds(moments), Spelling("date", kinds))


def _read_numbers(values: np.ndarray, hints: Hints, kind: str = "") -> Reading:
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
    if are_months or (like.kinds == ("serial",) and values.max() < 100_000):
        note = "The periods are read as a spreadsheet's day numbers."
        return Reading(days * DAY, Spelling("date", ("serial",)), note)
    years, months = ((values // scale >= 1700) & (values // scale <= 2300) for scale in (1, 100))
    if years.any() and months.any() and (years | months).all():
        odd = min(years, months, key=np.count_nonzero)
        raise PeriodError("are of another frequency than the rest", odd, "Keep one frequency.")
    return _read_packed(values, kind, hints) or plain


def _read_fractions(values: np.ndarray, expected: str) -> Reading:
    for precision in [expected] if expected in PER_YEAR else ["half", "quarter", "month"]:
        scaled = values * PER_YEAR[precision]
        off = np.abs(scaled - np.round(scaled)) > 0.0051 * PER_YEAR[precision]
        if not off.any():
            return Reading(np.round(scaled).astype(np.int64), Spelling(precision, ("fraction",)))
    raise PeriodError("are not whole numbers, quarters or months of a year", off, _FORMS)


def _read_packed(values: np.ndarray, kind: str, hints: Hints) -> Reading | None:
    """Read 20191, 201903 or 20190331, if nearly all the numbers begin with a year."""
    digits = len(str(int(np.median(values)))) - 4
    years, rest = np.divmod(values, 10 ** max(digits, 0))
    if digits not in (1, 2, 4) or np.mean((years >= 1700) & (years <= 2300) & (rest > 0)) < 0.8:
        return None
    precision = "date" if digits == 4 else _packed_precision(years, rest, digits, hints)
    if precision is None:
        return None
    tail = r"(?P<month>\d\d)(?P<day>\d\d)" if digits == 4 else rf"(?P<{precision}>\d{{{digits}}})"
    found = [re.fullmatch(rf"(?P<year>\d{{4}}){tail}", str(value)) for value in values]
    ordinals = [match and period_text.ordinal_of(precision, match, None) for match in found]
    read = checked(ordinals, "Correct them, or give freq=1 if the periods are plain numbers.")
    template = period_text.template_of([*filter(None, found)], None)
    # Only a step from December to January, 201912 to 202001, rules out weeks.
    is_guess = precision == "month" and not hints.expected and 89 not in np.diff(np.unique(values))
    note = f"Periods such as {values.max()} are read as months. If they are weeks, give freq='W'."
    return Reading(read, Spelling(precision, (kind,), (template,)), note if is_guess else None)


def _packed_precision(years: np.ndarray, rest: np.ndarray, digits: int, hints: Hints) -> str | None:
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
        raise PeriodError("could be quarters or months", rest > 0, _WHICH)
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
    found = [period_text.match_split_year(text) for text in texts]
    if (None in found or hints.expected) and (precision := _bare_precision(texts, hints)):
        bare = (re.fullmatch(rf"(?P<year>\d{{4}}).(?P<{precision}>.+)", text) for text in texts)
        return _read_matches(precision, [*filter(None, bare)], hints)
    if None in found or "month" in (hints.grid, hints.like and hints.like.precision):
        found = [period_text.match_period(t) or old for t, old in zip(texts, found, strict=True)]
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
    """Whether 2019-1 to 2019-4 are weeks or quarters. Over several years, the user must say."""
    if not all(re.fullmatch(r"\d{4}[-_/ ]\d\d?", text) for text in texts):
        return None
    parts = {int(text[5:]) for text in texts}
    if hints.expected == "week" or (max(parts) in (52, 53) and not hints.expected):
        return "week"
    if max(parts) > 4 or hints.like or hints.expected:
        is_quarterly = (hints.like.precision if hints.like else hints.expected) == "quarter"
        return "quarter" if is_quarterly and max(parts) <= 4 else None
    if len({text[:4] for text in texts}) > 1 and len(parts) > 1:
        raise PeriodError("could be quarters or months", [True] * len(texts), _WHICH)
    return None


def _read_matches(precision: str, matches: list[re.Match[str]], hints: Hints) -> list[Reading]:
    orders = [hints.dayfirst]
    if hints.dayfirst is None and any("left" in match.re.groupindex for match in matches):
        orders = [True, False]
    tries = {o: [period_text.ordinal_of(precision, match, o) for match in matches] for o in orders}
    fewest = min(ordinals.count(None) for ordinals in tries.values())
    remedy = "Correct them." + (" Days and months must keep one order." if len(orders) > 1 else "")
    short = any(match.groupdict().get("short") for match in matches)
    note = "Two-digit years are read as 1969 to 2068." if short else None
    offsets = _offsets([period_text.offset_of(match) for match in matches])
    readings = []
    for dayfirst, found in tries.items():
        if found.count(None) == fewest:
            ordinals = checked(found, remedy)
            order = np.lexsort([np.array([match.string for match in matches]), ordinals])
            template = period_text.template_of([matches[at] for at in order], dayfirst)
            spelling = Spelling(precision, ("text",), (template,), dayfirst)
            readings.append(Reading(ordinals, spelling, note, offsets))
    return readings
