"""The names of months and quarters, in any language."""

import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence

from bgre_jax.panel.calendar.spelling import MONTHS

_WORD = re.compile(r"[^\s\d.,:/'\u2019_()+-]{3,}\.?")
_NO_MONTHS = {"utc", "gmt", "del", "roku", "года", "року"}
_SPREADSHEET_GERMAN = {"mrz": "marz", "maerz": "marz"}
# These come first where several languages fit. The regions and scripts have names of their own.
_LIKELIEST = ("de", "fr", "es", "pt", "it", "nl", "ru", "de_AT", "es_PE", "sr_Latn", "ar_SY", "fil")
_QUARTER = re.compile(
    r"(?i)(?:[qtk\u043a][^\W\d]*?\.? ?)?([1-4]|IV|I{1,3})\.?(?:[^\W\d]{0,3} ?[qtk\u043a]\D*)?"
)
_NUMERALS = ("1 I JAN-MAR", "2 II APR-JUN", "3 III JUL-SEP", "4 IV OCT-DEC")

Language = list[Sequence[str]]
"""The twelve months in each form that a language has: in full or short, alone or in a date."""


def as_quarter(text: str) -> str | None:
    """``Q2`` for ``2``, ``II``, ``T2``, ``2nd quarter`` or ``2. Quartal``; None for other text."""
    match = _QUARTER.fullmatch(text)
    numeral = match[1].upper() if match else text.upper().replace(" ", "")
    return next((f"Q{k}" for k, some in enumerate(_NUMERALS, 1) if numeral in some.split()), None)


def in_english(
    texts: Sequence[str], own: Sequence[str] = MONTHS, least: int = 1, skip: Collection[str] = ()
) -> tuple[Sequence[str], tuple[str, ...]]:
    """The texts with their months in English, and the twelve names as the texts spell them.

    One language must have most of the words, since a name can mean two months: ``listopad`` is
    November in Polish and October in Croatian. The names `own` are tried first. Texts with fewer
    than `least` different words, apart from those to `skip`, come back as they are.
    """
    found = dict.fromkeys(word for text in texts for word in _WORD.findall(text))
    words = [word for word in found if _folded(word) not in _NO_MONTHS and word not in skip]
    if len(words) < least:
        return texts, MONTHS
    # Without its accent, the German "Mär" would pass for English.
    is_plain = own != MONTHS or "".join(words).isascii()
    is_own = is_plain and len(_numbers(words, [own])) == len(words)
    spelled, readings = {word.lower().rstrip(".") for word in words}, defaultdict(list)
    languages: list[Language] = [[own]] if is_own else [[MONTHS], *_languages()]
    for language in languages:
        numbers = _numbers(words, language)
        exact = spelled & {name.lower().rstrip(".") for form in language for name in form}
        readings[len(numbers), len(exact)].append((numbers, language))
    (numbers, language), *rivals = readings[max(readings)]
    is_settled = all(other == numbers for other, _ in rivals) and len(numbers) > len(words) * 2 / 3
    if language == [MONTHS] or not is_settled:
        return texts, MONTHS
    english = {word: MONTHS[at] for word, at in numbers.items()}
    translated = [_WORD.sub(lambda word: english.get(word[0], word[0]), text) for text in texts]
    return translated, _spelled_like(numbers, language)


def _folded(word: str) -> str:
    """A word without case, accents or a full stop."""
    letters = unicodedata.normalize("NFKD", word.rstrip(".").upper().casefold())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return _SPREADSHEET_GERMAN.get(plain, plain)


def _numbers(words: Sequence[str], language: Language) -> dict[str, int]:
    """The month, from 0, of each word that is a name, or the beginning of just one month's."""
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
    return [
        # Catalan has "de març".
        [[re.sub(r"^d(e |\W)", "", form[at]) for at in range(1, 13)] for form in forms]
        for months in (Locale.parse(code).months for code in (*_LIKELIEST, *codes))
        for forms in [[use[width] for use in months.values() for width in ("wide", "abbreviated")]]
    ]


def _spelled_like(numbers: dict[str, int], forms: Language) -> tuple[str, ...]:
    """The words that occur, and for the other months the form of name that is most like them."""
    form = max(forms, key=lambda f: sum(_folded(f[at]) == _folded(w) for w, at in numbers.items()))
    word, seen = max(numbers), {at: word for word, at in numbers.items()}
    case = str.upper if word.isupper() else str.lower if word.islower() else str.capitalize
    stop = "" if "." in "".join(numbers) else "."
    return tuple(seen.get(at, case(name).rstrip(stop)) for at, name in enumerate(form))
