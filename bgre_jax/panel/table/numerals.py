"""Numbers as people write them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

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
_DRESSED = re.compile(
    rf"(?P<lead>[-+]?) ?(?:{_CURRENCY} ?)?(?P<inner>[-+]?)(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.])?)"
    rf"(?P<exponent>[eE][-+]?[0-9]+)?(?P<trail>-?) ?(?:{_CURRENCY}|%)?"
)
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TYPOGRAPHY = str.maketrans("\u2212\u2010\u2012\u2013\u2014\u2015\u2019", "------'")

# Statistical offices mark a value as provisional, estimated and so on. Eurostat's letters come in
# alphabetical order; "bn", "k" and "m" are left out, since they would be a scale.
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
    text = " ".join(unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).split())
    if _ZERO.fullmatch(text := _NO_CENTS.sub("00", text)):
        return 0.0
    if (word := text.lower().lstrip("+-")) in _WORDS:
        return -_WORDS[word] if text.startswith("-") else _WORDS[word]
    if bracketed := re.fullmatch(rf"({_CURRENCY} ?)?\((.*)\)( ?(?:%|{_CURRENCY}))?", text):
        text = f"-{bracketed[2].strip()}"
    match = _DRESSED.fullmatch(text)
    if not match or not _DIGITS[mark].fullmatch(match["digits"]):
        return None
    sign = match["lead"] + match["inner"] + match["trail"]
    digits = re.sub(rf"[^0-9{mark}]", "", match["digits"]).replace(",", ".")
    if len(sign) > 1 or digits in ("", "."):
        return None
    return float(sign + digits + (match["exponent"] or ""))


def without_flag(cell: str) -> str:
    """A number, or the ``:`` for a missing one, without the flag that follows it: ``9.52 p``."""
    if cell[-1:].isdigit() or not (match := _FLAGGED.fullmatch(cell)):
        return cell
    bare = match[1] or match[2]
    return cell if read_number(bare, ".") is None and read_number(bare, ",") is None else bare


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of these cells need to be numbers, or None if none settles it."""
    votes: Counter[str] = Counter()
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if read_number(cell, mark) is not None]
            if "," in cell and re.match(r"[-(]?[$\u00a3\u00a5]", cell):  # $1,200 is no fraction.
                marks = marks[:1]
            votes.update(marks if len(marks) == 1 else [])
            if votes.total() == 500:
                break
    return max(".,", key=votes.__getitem__) if votes else None


def is_ambiguous(cell: str, mark: str) -> bool:
    """Whether the cell holds `mark`, and is a number whichever way that is read."""
    if mark not in cell or cell.lower() in MISSING:
        return False
    return None not in (read_number(cell, "."), read_number(cell, ","))
