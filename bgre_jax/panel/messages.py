"""Helpers for error messages, and the limits on the size of input.

Names and cells come from the user's data, so messages escape, shorten and quote them. Each `Limit`
is checked before memory is allocated for what it counts.
"""

import datetime
import difflib
import importlib
import itertools
import re
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any, NamedTuple

from bgre_jax._runtime.checks import is_whole
from bgre_jax.errors import InputError

# Control codes, line and paragraph separators, changes of writing direction, lone surrogates.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
SHOWN = 5
"""How many examples a message gives."""


def printable(text: object) -> str:
    """Escape the control characters that a terminal would act on rather than show."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def quoted(value: object) -> str:
    """A name or cell as a message shows it: escaped, shortened, and in quotes if it is text."""
    if isinstance(value, tuple):
        return f"({', '.join(map(quoted, value))})"
    text = printable(value)
    text = text.removesuffix(" 00:00:00") if isinstance(value, datetime.datetime) else text
    text = text if len(text) <= 80 else f"{text[:77]}..."
    return f"'{text}'" if isinstance(value, str) else text


def listing(values: Collection, shown: int = SHOWN) -> str:
    """The first few values, and how many more there are."""
    return joined(map(quoted, itertools.islice(values, shown)), len(values))


def joined(first: Iterable[str], total: int) -> str:
    """Join the `first` few of `total` descriptions, and say how many more there are."""
    parts = list(first)
    more = f" and {total - len(parts):,} more" if total > len(parts) else ""
    return ", ".join(parts) + more


def count(number: int, noun: str) -> str:
    """A number with its noun: ``1 row``, ``1,547 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def absent_column(name: str, names: Iterable[object], where: str = "the data") -> InputError:
    """The error for a name that is not a column, which suggests the closest names."""
    known = [str(other) for other in names if str(other)]
    folded = {other.casefold(): other for other in known}
    close = [folded[match] for match in difflib.get_close_matches(name.casefold(), folded)]
    hint = f"Did you mean {' or '.join(map(quoted, close))}? " if close else ""
    return InputError(
        f"There is no column {quoted(name)} in {where}. {hint}"
        f"The columns are {listing(known, 12) or 'unnamed'}."
    )


def optional_module(name: str, extra: str, task: str) -> ModuleType:
    """Import an optional dependency, or raise an error with the command that installs it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{task} needs {name.partition('.')[0]}, which is not installed. "
            f"Run: pip install 'bgre-jax[{extra}]'"
        ) from error


class Limit(NamedTuple):
    """The largest size accepted, what it counts, and advice for input that exceeds it."""

    most: int
    what: str
    remedy: str

    def check(self, size: int, exact: bool = True) -> None:
        """Refuse a size above the limit. The message shows the size only if it is `exact`."""
        if size > self.most:
            limit = f"{size:,}, and " * exact + f"the limit is {self.most:,}"
            raise InputError(f"Too many {self.what}: {limit}. {self.remedy}")

    def check_count(self, name: str, count: Any, least: int) -> int:
        """Refuse an option that is not a whole number from `least` up to the limit."""
        if not is_whole(count) or count < least:
            raise InputError(f"{name}={count!r} must be a whole number of at least {least}.")
        self.check(int(count))
        return int(count)


UNITS = Limit(2_000_000, "units", "Check the unit column, or fit a part of the units at a time.")
PERIODS = Limit(50_000, "periods", "Keep the recent ones, or aggregate to a lower frequency.")
SPAN = Limit(
    200_000,
    "steps from the first period to the last",
    "Correct far-off periods, or set a longer step with freq= and add rows up with repeated='sum'.",
)
COLUMNS = Limit(2_000, "regressor columns", "Drop terms, or merge rare categories.")
HORIZON = Limit(2_000, "steps ahead", "Choose a shorter horizon.")
LAGS = Limit(2_000, "periods of lag", "Choose a shorter lag.")
FORMULA_LENGTH = Limit(20_000, "characters in the formula", "Shorten names, or drop terms.")
FORMULA_DEPTH = Limit(50, "nested brackets in the formula", "Compute the term as a column first.")
FILE_BYTES = Limit(20 * 10**9, "bytes in the unpacked file", "Keep only the columns in use.")
ROWS = Limit(200_000_000, "rows", "Keep fewer units or periods.")
