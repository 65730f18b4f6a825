"""Sizes above which input is refused, before memory is taken for it."""

from numbers import Integral
from typing import NamedTuple

from bgre_jax.errors import InputError


class Limit(NamedTuple):
    """The most that is accepted of something, and how to have less of it."""

    most: int
    what: str
    remedy: str

    def check(self, size: int, exact: bool = True) -> None:
        """Refuse a size above the limit. One that is only a lower bound is not shown."""
        if size > self.most:
            shown = f"{size:,}, and " * exact
            raise InputError(
                f"Too many {self.what}: {shown}the limit is {self.most:,}. {self.remedy}"
            )

    def check_count(self, name: str, count: object, least: int) -> int:
        """Refuse an option that is not a whole number from `least` up to the limit."""
        if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < least:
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
