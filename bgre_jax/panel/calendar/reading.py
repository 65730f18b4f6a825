"""A reading of the labels of periods: what guides it, what it gives, and how it fails."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bgre_jax.panel.calendar.spelling import MONTHS, Spelling

EITHER_ORDER = "could have the day or the month first"


class PeriodError(Exception):
    """Some labels cannot be periods. Whoever knows their rows turns this into an `InputError`."""

    def __init__(self, problem: str, labels: Sequence[bool] | np.ndarray, remedy: str) -> None:
        super().__init__(problem)
        self.problem, self.labels, self.remedy = problem, np.asarray(labels, bool), remedy


class Reading(NamedTuple):
    """One way to read the labels. If they have a zone, `offsets` are their seconds from UTC."""

    ordinals: np.ndarray
    spelling: Spelling
    note: str | None = None
    offsets: np.ndarray | None = None


class Hints(NamedTuple):
    """What the options, or an earlier table, say: the periods' length and the order of dates.

    `named` is the length that the column's name suggests, as ``yearweek`` does.
    """

    grid: str | None = None
    dayfirst: bool | None = None
    like: Spelling | None = None
    named: str | None = None

    @property
    def expected(self) -> str | None:
        """What a year is divided into, if anything but the labels tells."""
        if self.like and self.like.precision != "date":
            return self.like.precision
        return self.grid or self.named

    @property
    def months(self) -> tuple[str, ...]:
        """The names that the months are likeliest to have."""
        return self.like.months if self.like else MONTHS


def checked(ordinals: Sequence[int | None], remedy: str) -> np.ndarray:
    """The ordinals as an array. None stands for a label that is no period, and is refused."""
    if None in ordinals:
        raise PeriodError("cannot be read as periods", [at is None for at in ordinals], remedy)
    return np.array(ordinals, np.int64)
