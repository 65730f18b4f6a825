"""Reading one period from text, and learning the form that a column of them is written in."""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence

from bgre_jax.panel.calendar.spelling import EPOCH, MONTHS, PER_YEAR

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
_FORMS = [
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
_PATTERNS = [(precision, re.compile(form, re.IGNORECASE)) for precision, form in _FORMS]
_SPLIT_YEAR = re.compile(rf"(?:FY ?)?{_YEAR}[-/\u2013](?:(?P<next>\d{{4}})|(?P<nextshort>\d\d))")


def match_period(text: str) -> tuple[str, re.Match[str]] | None:
    """The precision and fields of a label, if it has the form of a period."""
    text = unicodedata.normalize("NFKC", text)
    for precision, pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            return precision, match
    return None


def match_split_year(text: str) -> tuple[str, re.Match[str]] | None:
    """Like `match_period`, for a year such as ``2019/20``, which is known by its first part."""
    match = _SPLIT_YEAR.fullmatch(text)
    follows = match and str(int(match["year"]) + 1).endswith(match["next"] or match["nextshort"])
    return ("number", match) if match and follows else None


def heading_period(text: str) -> str | None:
    """The period that a heading is, without the World Bank's ``[YR2019]``."""
    text = re.sub(r"\s*\[YR\w+\]$| 00:00:00$", "", text)
    if re.fullmatch(r"[0-9]{4}[.,][0-9]{1,6}", text) or match_split_year(text):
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
    return ordinal_from_parts(precision, parts)


def ordinal_from_parts(precision: str, parts: dict[str, int]) -> int | None:
    """The ordinal of a year and its parts, or None if there is no such period."""
    if precision == "number":
        return parts.get("number", parts.get("year"))
    if precision in PER_YEAR:
        within, length = parts[precision], PER_YEAR[precision]
        return parts["year"] * length + within - 1 if 1 <= within <= length else None
    if precision == "week":  # Only all the labels together show how to count them.
        valid = 1 <= parts["week"] <= 53 and 1 <= parts["year"] <= 9999
        return 100 * parts["year"] + parts["week"] if valid else None
    try:
        hour, minute, second = (parts.get(name, 0) for name in ("hour", "minute", "second"))
        moment = dt.datetime(parts["year"], parts["month"], parts["day"], hour, minute, second)
    except (ValueError, OverflowError):
        return None
    return (moment - EPOCH) // dt.timedelta(seconds=1)


def offset_of(match: re.Match[str]) -> int | None:
    """By how many seconds a label's clock is ahead of UTC, if it says."""
    if not (zone := match.groupdict().get("zone")):
        return None
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (-60 if zone[0] == "-" else 60) * (60 * int(digits[:2]) + int(digits[2:]))


def template_of(matches: Sequence[re.Match[str]], dayfirst: bool | None) -> str:
    """The form of the last of these labels. The others show what is padded or abbreviated."""
    last = matches[-1]
    alike = [match for match in matches if match.re is last.re]
    template, end = "", 0
    for group in sorted(last.groupdict(), key=last.start):
        if not last[group] or group in ("prefix", "zone"):
            continue
        texts = [match[group] for match in alike if match[group]]
        template += last.string[end : last.start(group)].replace("$", "$$")
        if group == "name":
            template += f"${{{month_field(texts)}}}"
        elif group != "noon":  # Hours are written from 0 to 23.
            is_padded = group != "number" or any(text[0] == "0" for text in texts)
            width = min(4, *map(len, texts)) if is_padded else 1
            template += f"${{{_field_name(group, dayfirst)}_{width}}}"
        end = last.end(group)
    return (template + last.string[end:].replace("$", "$$")).strip()


def month_field(names: Sequence[str]) -> str:
    """The template field that spells months as these are spelled."""
    is_full = any(len(name) > 4 or name.lower() in ("june", "july") for name in names)
    field = "Month" if is_full else "Mon"
    return field.upper() if names[-1].isupper() else field.lower() if names[-1].islower() else field


def month_number(name: str) -> int | None:
    """The number of a month's English name or abbreviation."""
    return _MONTH_NUMBERS.get(name.lower().rstrip("."))
