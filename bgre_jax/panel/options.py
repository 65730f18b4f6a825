"""The options that settle what a file leaves open."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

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
_CHOICES: dict[str, tuple[object, ...]] = {
    "decimal": (".", ","),
    "dayfirst": (True, False),
    "absent": ("zero",),
    "repeated": ("sum", "mean"),
}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table, where it does not say. `read_panel` describes each option."""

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
