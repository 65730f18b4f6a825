"""Writing periods in the user's own format, so that forecasts continue the time column.

A `Spelling` records the type and format of the labels, and turns ordinals back into them. This
module also has what parsing and writing share: the numbering of weeks, and the names of months in
other languages, which come from the Unicode CLDR through Babel.
"""

import datetime as dt
import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from string import Template

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError

DAY = 86_400
EPOCH = dt.datetime(1970, 1, 1)
SPREADSHEET_EPOCH = -25_569
"""The day, counted from 1970, that spreadsheets number 0."""

PER_YEAR = {"year": 1, "half": 2, "quarter": 4, "month": 12}
MONTHS = (
    *("January", "February", "March", "April", "May", "June", "July"),
    *("August", "September", "October", "November", "December"),
)


@dataclass(frozen=True)
class Spelling:
    """The type and format of a table's period labels."""

    precision: str
    """What an ordinal counts: ``number`` (the label itself), ``half``, ``quarter`` or ``month``
    (since year 0), ``week`` (since 1970), or for a ``date``, local seconds since 1970."""
    kinds: tuple[str, ...]
    """The type of each time column: ``text``, ``int``, ``float``, ``fraction`` (2019.25),
    ``serial`` (a spreadsheet's day number), ``date``, or the name of a pandas dtype."""
    templates: tuple[str, ...] = ("",)
    """Each column's format, as a `string.Template` of the names in `_fields`."""
    dayfirst: bool | None = None
    week_rule: str = "iso"
    """How weeks are numbered: a key of `WEEK_RULES`."""
    offsets: tuple[tuple[int, int], ...] = ()
    """Pairs of a time and the local clock's lead over UTC from then on, both in seconds. If there
    are any, the ordinals of dates are in UTC."""
    months: tuple[str, ...] = MONTHS

    def local(self, ordinals: np.ndarray) -> np.ndarray:
        """The ordinals of dates as seconds on the local clock."""
        if not self.offsets:
            return ordinals
        if self.kinds != ("text",):
            return local_seconds(self.write(ordinals)[0])
        starts, offsets = np.array(self.offsets).T
        return ordinals + offsets[np.searchsorted(starts[1:], ordinals, side="right")]

    def write(self, ordinals: np.ndarray) -> list[pd.Index]:
        """The labels of these ordinals, in each time column."""
        distinct, positions = np.unique(ordinals, return_inverse=True)
        try:
            return [
                self._write(distinct, kind, Template(template)).take(positions)
                for kind, template in zip(self.kinds, self.templates, strict=True)
            ]
        except (OverflowError, pd.errors.OutOfBoundsDatetime) as error:
            raise InputError(
                "The periods run past the last date that can be written. Choose a shorter horizon."
            ) from error

    def _write(self, ordinals: np.ndarray, kind: str, template: Template) -> pd.Index:
        if kind == "fraction":
            return pd.Index(np.round(ordinals / PER_YEAR[self.precision], 6))
        if kind == "serial":
            return pd.Index(ordinals // DAY - SPREADSHEET_EPOCH)
        if kind.startswith("period") and self.precision != "date":
            since_1970 = ordinals - 1970 * PER_YEAR.get(self.precision, 1)
            return pd.PeriodIndex.from_ordinals(since_1970, freq=kind[7:-1])
        if kind not in ("text", "int", "float"):
            return _write_timestamps(ordinals, kind, in_utc=bool(self.offsets))
        pairs = zip(self.local(ordinals).tolist(), ordinals.tolist(), strict=True)
        texts = [template.substitute(_fields(self, at, at - ordinal)) for at, ordinal in pairs]
        if kind == "text":
            return pd.Index(texts, dtype="str")
        return pd.Index(list(map(int, texts)), dtype=np.int64 if kind == "int" else np.float64)


def local_seconds(stamps: pd.DatetimeIndex) -> np.ndarray:
    """Seconds since 1970 on the local clock."""
    return stamps.tz_localize(None).to_numpy().astype("datetime64[s]").astype(np.int64)


def _write_timestamps(seconds: np.ndarray, kind: str, in_utc: bool) -> pd.Index:
    stamps = pd.DatetimeIndex(seconds.astype("datetime64[s]"))
    if kind == "date":
        return pd.Index([(EPOCH + dt.timedelta(seconds=at)).date() for at in seconds.tolist()])
    if kind.startswith("period"):
        return stamps.to_period(kind[7:-1])
    unit, _, zone = kind.removeprefix("datetime64[").removesuffix("]").partition(", ")
    if in_utc:
        stamps = stamps.tz_localize("UTC").tz_convert(zone)
    elif zone:
        summer = np.ones(len(stamps), bool)
        stamps = stamps.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
    return stamps.as_unit(unit)


def _fields(spelling: Spelling, ordinal: int, offset: int) -> dict[str, str]:
    """Every field that a template may name. ``month_2`` is the month padded to two digits."""
    precision = spelling.precision
    if precision == "number":
        parts = {"number": ordinal, "year": ordinal, "next": ordinal + 1}
        parts["nextshort"] = (ordinal + 1) % 100
    elif precision == "week":
        year, week = map(int, number_weeks(ordinal, spelling.week_rule))
        parts = {"year": year, "week": week}
    elif precision == "date":
        stamp = EPOCH + dt.timedelta(seconds=ordinal)
        names = ("year", "month", "day", "hour", "minute", "second")
        parts = {name: getattr(stamp, name) for name in names}
    else:
        year, within = divmod(ordinal, PER_YEAR[precision])
        parts = {"year": year, precision: within + 1}
    parts["short"] = parts["year"] % 100
    fields = {f"{name}_{k}": f"{value:0{k}}" for name, value in parts.items() for k in (1, 2, 3, 4)}
    if "month" in parts:
        full = spelling.months[parts["month"] - 1]
        for name, text in (("Month", full), ("Mon", full[:3])):
            fields |= {name: text, name.lower(): text.lower(), name.upper(): text.upper()}
    hours, minutes = divmod(abs(offset) // 60, 60)
    return fields | {"zone_hours": f"{'+-'[offset < 0]}{hours:02}", "zone_minutes": f"{minutes:02}"}


# Numbered weeks: the conventions differ in which years have a week 53


WEEK_RULES = {
    "iso": None,
    "sunday": "Weeks are counted from Sunday, as in US health data: that fits which years have "
    "a week 53 in the data.",
    "52": "Every year is taken to have 52 weeks, since no unit has a week 53. If that week is just "
    "missing, add a row for it.",
}
"""The conventions for numbering weeks, the likeliest first, each with its note to the user."""


@functools.cache
def _first_weeks(rule: str) -> np.ndarray:
    """The first week of each year from 0 to 10,000, counted from 1970."""
    years = np.arange(-1970, 8031)
    if rule == "52":
        return 52 * years
    # A week belongs to the year of its middle day. 1970 began on a Thursday.
    new_years = years.astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64)
    return -(-(new_years + (rule == "sunday")) // 7)


def count_weeks(years: np.ndarray, weeks: np.ndarray, rule: str) -> tuple[np.ndarray, np.ndarray]:
    """Convert week numbers to weeks since 1970, and say whether each year has that week."""
    ordinals = _first_weeks(rule)[years] + weeks - 1
    return ordinals, ordinals < _first_weeks(rule)[years + 1]


def number_weeks(ordinals: np.ndarray | int, rule: str) -> tuple[np.ndarray, np.ndarray]:
    """Convert weeks since 1970 to years and week numbers."""
    years = np.searchsorted(_first_weeks(rule), ordinals, side="right") - 1
    return years, ordinals - _first_weeks(rule)[years] + 1


def find_week_rule(years: np.ndarray, weeks: np.ndarray) -> str:
    """The convention under which most of these weeks exist, and then most are evenly spaced."""

    def fit(rule: str) -> tuple[int, int]:
        ordinals, valid = count_weeks(years, weeks, rule)
        gaps = np.diff(np.unique(ordinals))
        return int(valid.sum()), int(np.bincount(gaps[gaps <= 4], minlength=1).max())

    return max(WEEK_RULES, key=fit)


# The names of months and quarters in other languages


_WORD = re.compile(r"[^\s\d.,:/'\u2019_()+-]{3,}\.?")
_NOT_MONTHS = {"utc", "gmt", "del", "roku", "года", "року"}
_SPREADSHEET_GERMAN = {"mrz": "marz", "maerz": "marz"}
# These locales are tried first. Those with a region or script have month names of their own.
_LIKELIEST = ("de", "fr", "es", "pt", "it", "nl", "ru", "de_AT", "es_PE", "sr_Latn", "ar_SY", "fil")
_QUARTER = re.compile(
    r"(?i)(?:[qtk\u043a][^\W\d]*?\.? ?)?([1-4]|IV|I{1,3})\.?(?:[^\W\d]{0,3} ?[qtk\u043a]\D*)?"
)
_NUMERALS = ("1 I JAN-MAR", "2 II APR-JUN", "3 III JUL-SEP", "4 IV OCT-DEC")

Language = list[Sequence[str]]
"""A language's twelve month names in each form: full or short, alone or within a date."""


def as_quarter(text: str) -> str | None:
    """``Q2`` for ``2``, ``II``, ``T2``, ``2nd quarter`` or ``2. Quartal``; None for other text."""
    match = _QUARTER.fullmatch(text)
    numeral = match[1].upper() if match else text.upper().replace(" ", "")
    return next((f"Q{k}" for k, some in enumerate(_NUMERALS, 1) if numeral in some.split()), None)


def in_english(
    texts: Sequence[str], own: Sequence[str] = MONTHS, least: int = 1, skip: Collection[str] = ()
) -> tuple[Sequence[str], tuple[str, ...]]:
    """Translate month names into English. Also return the twelve names as the texts spell them.

    One language must account for most of the words, since a name can mean two months: ``listopad``
    is November in Polish and October in Croatian. The names `own` are tried first. Texts with fewer
    than `least` different words, apart from those to `skip`, are returned unchanged.
    """
    found = dict.fromkeys(word for text in texts for word in _WORD.findall(text))
    words = [word for word in found if _folded(word) not in _NOT_MONTHS and word not in skip]
    if len(words) < least:
        return texts, MONTHS
    # Without its accent, the German "Mär" would pass for English.
    is_plain = own != MONTHS or "".join(words).isascii()
    is_own = is_plain and len(_month_positions(words, [own])) == len(words)
    spelled, readings = {word.lower().rstrip(".") for word in words}, defaultdict(list)
    languages: list[Language] = [[own]] if is_own else [[MONTHS], *_languages()]
    for language in languages:
        numbers = _month_positions(words, language)
        exact = spelled & {name.lower().rstrip(".") for form in language for name in form}
        readings[len(numbers), len(exact)].append((numbers, language))
    (numbers, language), *tied = readings[max(readings)]
    is_clear = all(other == numbers for other, _ in tied) and len(numbers) > len(words) * 2 / 3
    if language == [MONTHS] or not is_clear:
        return texts, MONTHS
    english = {word: MONTHS[at] for word, at in numbers.items()}
    translated = [_WORD.sub(lambda word: english.get(word[0], word[0]), text) for text in texts]
    return translated, _spelled_like(numbers, language)


def _folded(word: str) -> str:
    """A word without case, accents or a full stop."""
    letters = unicodedata.normalize("NFKD", word.rstrip(".").upper().casefold())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return _SPREADSHEET_GERMAN.get(plain, plain)


def _month_positions(words: Sequence[str], language: Language) -> dict[str, int]:
    """The month, from 0, of each word that is a month's name or an unambiguous prefix of one."""
    names = {_folded(name): at for form in language for at, name in enumerate(form)}
    numbers = {}
    for word, plain in zip(words, map(_folded, words), strict=True):
        begun = {at for name, at in names.items() if name.startswith(plain)}
        if plain in names or len(begun) == 1:
            numbers[word] = names.get(plain, min(begun))
    return numbers


@functools.cache
def _languages() -> list[Language]:
    from babel import Locale, localedata

    codes = sorted(code for code in localedata.locale_identifiers() if len(code) == 2)
    languages: list[Language] = []
    for code in (*_LIKELIEST, *codes):
        uses = Locale.parse(code).months.values()
        forms = [use[width] for use in uses for width in ("wide", "abbreviated")]
        # Catalan has "de març".
        languages.append([[re.sub(r"^d(e |\W)", "", f[at]) for at in range(1, 13)] for f in forms])
    return languages


def _spelled_like(numbers: dict[str, int], forms: Language) -> tuple[str, ...]:
    """Twelve month names: the words that occur, completed from the most similar form."""
    form = max(forms, key=lambda f: sum(_folded(f[at]) == _folded(w) for w, at in numbers.items()))
    word, seen = max(numbers), {at: word for word, at in numbers.items()}
    case = str.upper if word.isupper() else str.lower if word.islower() else str.capitalize
    stop = "" if "." in "".join(numbers) else "."
    return tuple(seen.get(at, case(name).rstrip(stop)) for at, name in enumerate(form))
