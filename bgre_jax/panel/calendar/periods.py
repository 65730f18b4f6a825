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
from bgre_jax.panel.calendar.period_parts import read_parts
from bgre_jax.panel.calendar.reading import Hints, PeriodError, Reading, checked
from bgre_jax.panel.calendar.spelling import (
    DAY,
    PER_YEAR,
    SPREADSHEET_EPOCH,
    Spelling,
    local_seconds,
)
from bgre_jax.panel.table.cells import label_text

_FORMS = "Write periods as 2019, 2019Q1, 2019-03, 2019-W05 or 2019-03-31."
_WHICH = "Give freq='Q' or freq='M'."
_NAMED_GRIDS = {
    "week": r"week|wk|woche|semaine|semana|^(y+_?w+|kw)$",
    "quarter": r"quart|qtr|^y+_?q+$",
    "month": r"month|mth|monat|mois|^y+_?m+$",
}


def read_labels(columns: Sequence[pd.Index], names: Sequence[str], hints: Hints) -> list[Reading]:
    """The readings of the labels: one, or two if days and months could be either way round."""
    if len(columns) > 1:
        readings = [read_parts(columns, names, hints)]
    else:
        named = [grid for grid, form in _NAMED_GRIDS.items() if re.search(form, names[0].lower())]
        readings = _read_column(
            columns[0], hints._replace(named=named[0] if len(named) == 1 else None)
        )
    return [_count_weeks(r, hints) if r.spelling.precision == "week" else r for r in readings]


def _count_weeks(reading: Reading, hints: Hints) -> Reading:
    """From weeks such as 201905 to weeks since 1970."""
    years, numbers = np.divmod(reading.ordinals, 100)
    rule = hints.like.week_rule if hints.like else weeks.find_rule(years, numbers)
    ordinals, valid = weeks.count_weeks(years, numbers, rule)
    if not valid.all():
        remedy = (
            "Correct them, or fit again with these rows."
            if hints.like
            else "Correct them, or give each week's date."
        )
        raise PeriodError("are week 53 of a year that has 52 weeks", ~valid, remedy)
    return Reading(ordinals, replace(reading.spelling, week_rule=rule), weeks.RULES[rule])


def _read_column(labels: pd.Index, hints: Hints) -> list[Reading]:
    if isinstance(labels, pd.PeriodIndex):
        return [_read_pandas_periods(labels)]
    if isinstance(labels, pd.DatetimeIndex):
        seconds = local_seconds(labels)
        offsets = seconds - local_seconds(labels.tz_convert("UTC")) if labels.tz else None
        return [Reading(seconds, Spelling("date", (timestamp_kind(labels),)), offsets=offsets)]
    if labels.dtype.kind in "iuf":
        return [
            _read_numbers(labels.to_numpy(), "float" if labels.dtype.kind == "f" else "int", hints)
        ]
    if all(isinstance(label, dt.date) for label in labels):
        moments = [pd.Timestamp(label) for label in labels]
        local = np.array([moment.tz_localize(None).to_datetime64() for moment in moments], "M8[s]")
        offsets = _offsets([m.utcoffset().total_seconds() if m.tz else None for m in moments])
        kind = "datetime64[us]" if isinstance(labels[0], dt.datetime) else "date"
        return [Reading(local.astype(np.int64), Spelling("date", (kind,)), offsets=offsets)]
    return _read_texts([label_text(label) for label in labels], hints)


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


def _read_numbers(values: np.ndarray, kind: str, hints: Hints) -> Reading:
    if (huge := ~(np.abs(values.astype(float)) < 1e15)).any():
        raise PeriodError("are too large to be periods", huge, _FORMS)
    like = hints.like or Spelling("", ("",))
    if (values != np.round(values)).any() or like.kinds == ("fraction",):
        return _read_fractions(values, like.precision)
    values = values.astype(np.int64)
    plain = Reading(values, Spelling("number", (kind,), ("${number_1}",)))
    if hints.grid == "number" or like.precision == "number":
        return plain
    if (like.kinds == ("serial",) and values.max() < 100_000) or _are_spreadsheet_months(values):
        note = "The periods are read as a spreadsheet's day numbers."
        return Reading((values + SPREADSHEET_EPOCH) * DAY, Spelling("date", ("serial",)), note)
    years, months = ((values // scale >= 1700) & (values // scale <= 2300) for scale in (1, 100))
    if years.any() and months.any() and (years | months).all():
        odd = min(years, months, key=np.count_nonzero)
        raise PeriodError("are of another frequency than the rest", odd, "Keep one frequency.")
    return _read_packed(values, kind, hints) or plain


def _are_spreadsheet_months(values: np.ndarray) -> bool:
    if len(values) < 3 or values.min() < 10_000 or values.max() > 80_000:
        return False
    days = (values + SPREADSHEET_EPOCH).astype("datetime64[D]")
    return any(
        (day == day.astype("datetime64[M]")).all() for day in (days, days + np.timedelta64(1, "D"))
    )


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
    parts = [
        {"year": year, precision: part}
        | ({"month": part // 100, "day": part % 100} if digits == 4 else {})
        for year, part in zip(years.tolist(), rest.tolist(), strict=True)
    ]
    ordinals = [period_text.ordinal_from_parts(precision, part) for part in parts]
    ordinals = [
        at if 1000 <= year <= 9999 else None for at, year in zip(ordinals, years, strict=True)
    ]
    tail = "${month_2}${day_2}" if digits == 4 else f"${{{precision}_{digits}}}"
    remedy = "Correct them, or give freq=1 if the periods are plain numbers."
    note = None  # Only a step from December to January, 201912 to 202001, rules out weeks.
    if precision == "month" and not hints.expected and 89 not in np.diff(np.unique(values)):
        note = (
            f"Periods such as {values.max()} are read as months. If they are weeks, give freq='W'."
        )
    spelling = Spelling(precision, (kind,), ("${year_4}" + tail,))
    return Reading(checked(ordinals, remedy), spelling, note)


def _packed_precision(years: np.ndarray, rest: np.ndarray, digits: int, hints: Hints) -> str | None:
    if hints.like and hints.like.precision != "date":
        return hints.like.precision
    if hints.grid is None and rest.max() <= {"quarter": 4, "month": 12, "week": 53}.get(
        hints.named or "", 0
    ):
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
        return [_read_numbers(np.array(list(map(int, texts))), "text", hints)]
    decimals = all(re.fullmatch(r"-?(0|[1-9][0-9]{0,14})([.,][0-9]+)?", text) for text in texts)
    if decimals and not all(re.fullmatch(r"\d\d?\.\d{4}", text) for text in texts):  # 10.2019
        values = np.array([float(text.replace(",", ".")) for text in texts])
        return [_read_numbers(values, "float", hints)]
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d", text) for text in texts):
        with contextlib.suppress(ValueError):  # Weeks, as pandas writes them.
            ends = pd.to_datetime([text[11:] for text in texts], format="ISO8601")
            weeks = ends.to_period(f"W-{ends[0].day_name()[:3].upper()}")
            if weeks.astype(str).tolist() == texts:
                return [_read_pandas_periods(weeks)]
    found = [period_text.match_split_year(text) for text in texts]
    bare = [match for match in map(period_text.BARE_WEEK.fullmatch, texts) if match]
    if len(bare) == len(texts):  # 2019-05
        reaches_52 = None in found and max(int(match["week"]) for match in bare) in (52, 53)
        if hints.expected == "week" or (reaches_52 and not hints.expected):
            return _read_matches("week", bare, hints)
    if None in found or "month" in (hints.grid, hints.like and hints.like.precision):
        found = [
            period_text.match_period(text) or split
            for text, split in zip(texts, found, strict=True)
        ]
    if None in found:
        raise PeriodError("cannot be read as periods", [one is None for one in found], _FORMS)
    matched = [one for one in found if one]
    if _are_quarters(texts, hints):
        matched = [("quarter", m) for m in map(period_text.BARE_QUARTER.fullmatch, texts) if m]
    forms = [(precision, (m.groupdict().get("prefix") or "").lower()) for precision, m in matched]
    usual = max(sorted(Counter(forms).items()), key=lambda item: item[1])[0]
    if any(odd := [form != usual for form in forms]):
        example = texts[forms.index(usual)]
        raise PeriodError(
            f"are of another frequency or form than {example!r}", odd, "Keep one frequency."
        )
    return _read_matches(usual[0], [match for _, match in matched], hints)


def _are_quarters(texts: list[str], hints: Hints) -> bool:
    """Whether 2019-1 to 2019-4 are quarters. Over several years, the user must say."""
    if not all(map(period_text.BARE_QUARTER.fullmatch, texts)):
        return False
    if hints.like or hints.expected:
        return (hints.like.precision if hints.like else hints.expected) == "quarter"
    if len({text[:4] for text in texts}) > 1 and len({text[-1] for text in texts}) > 1:
        raise PeriodError("could be quarters or months", [True] * len(texts), _WHICH)
    return False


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
            ordered = sorted(
                zip(ordinals.tolist(), matches, strict=True), key=lambda p: (p[0], p[1].string)
            )
            template = period_text.template_of([match for _, match in ordered], dayfirst)
            spelling = Spelling(precision, ("text",), (template,), dayfirst)
            readings.append(Reading(ordinals, spelling, note, offsets))
    return readings
