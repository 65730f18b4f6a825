"""The options that settle what a file leaves open."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from bgre_jax.errors import InputError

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


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. Each is needed only where the table itself does not say.

    Parameters
    ----------
    value
        Name for the values of a wide table. By default, the outcome's.
    sheet
        Sheet of a workbook, by name or by position from 0. By default, the only one that has the
        named columns.
    na
        Further cells that mean a missing value, such as -999.
    decimal
        The decimal mark, "." or ",".
    dayfirst
        Whether 03/04/2019 is 3 April rather than 4 March.
    freq
        The length of one step: Y, Q, M, W, D or B (business days), a multiple such as 5Y, or a
        number for numbered periods.
    """

    value: str | None = None
    sheet: str | None = None
    na: tuple[str, ...] = ()
    decimal: str | None = None
    dayfirst: bool | None = None
    freq: str | None = None

    def __post_init__(self) -> None:
        na: object = () if self.na is None else self.na
        cells = na if isinstance(na, Iterable) and not isinstance(na, str) else [na]
        object.__setattr__(self, "na", tuple(str(cell).strip() for cell in cells))
        for name in ("value", "sheet", "freq"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, str(getattr(self, name)))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal={self.decimal!r} is not a decimal mark. Use '.' or ','.")
        if self.dayfirst not in (None, True, False):
            raise InputError(f"dayfirst={self.dayfirst!r} is not understood. Use True or False.")
        parse_frequency(self.freq)

    def for_other_tables(self) -> "ReadOptions":
        """The options that carry over to a table read later, such as `future`."""
        return ReadOptions(na=self.na, decimal=self.decimal, dayfirst=self.dayfirst)


def parse_frequency(freq: str | None) -> tuple[str | None, int | None]:
    """Split ``"5Y"`` into ``("year", 5)``, and no frequency into ``(None, None)``."""
    if freq is None:
        return None, None
    if match := re.fullmatch(r"([1-9][0-9]{0,8})?\s*([a-z-]*?)s??", freq.strip().lower()):
        word = freq.strip().lower().removeprefix(match[1] or "").strip()
        for grid, names in _FREQUENCIES.items():
            if (word or match[1]) and (word in names or (match[2] and match[2] in names)):
                return grid, int(match[1] or 1)
    raise InputError(
        f"freq={freq!r} is not a frequency. Use Y, Q, M, W, D or B (business days), a multiple "
        "such as 5Y, or a number for numbered periods."
    )
