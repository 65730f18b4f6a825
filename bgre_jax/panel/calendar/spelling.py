"""How periods are spelled: from counts of years, months or seconds back to the user's labels."""

import datetime as dt
from dataclasses import dataclass
from string import Template

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.panel.calendar.weeks import number_weeks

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
    """The type and form of a table's periods.

    Attributes
    ----------
    precision
        What an ordinal counts: ``number`` (the label itself), ``half``, ``quarter`` or ``month``
        (since year 0), ``week`` (since 1970), or for a ``date``, local seconds since 1970.
    kinds
        The type of each time column: ``text``, ``int``, ``float``, ``fraction`` (2019.25),
        ``serial`` (a spreadsheet's day), ``date``, or the name of a pandas dtype.
    templates
        The form of each column's labels, in the fields of `_fields`.
    dayfirst
        Whether the day comes before the month, where both are numbers.
    week_rule
        How weeks are numbered: one of `weeks.RULES`.
    offsets
        If there are any, a ``date`` counts seconds in UTC. Each is a second, and by how many
        seconds the clock is ahead of UTC from then on.
    months
        The names of the months.
    """

    precision: str
    kinds: tuple[str, ...]
    templates: tuple[str, ...] = ("",)
    dayfirst: bool | None = None
    week_rule: str = "iso"
    offsets: tuple[tuple[int, int], ...] = ()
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
            return _write_moments(ordinals, kind, in_utc=bool(self.offsets))
        pairs = zip(self.local(ordinals).tolist(), ordinals.tolist(), strict=True)
        texts = [template.substitute(_fields(self, at, at - ordinal)) for at, ordinal in pairs]
        if kind == "text":
            return pd.Index(texts, dtype="str")
        return pd.Index(list(map(int, texts)), dtype=np.int64 if kind == "int" else np.float64)


def local_seconds(moments: pd.DatetimeIndex) -> np.ndarray:
    """Seconds since 1970 on the local clock."""
    return moments.tz_localize(None).to_numpy().astype("datetime64[s]").astype(np.int64)


def _write_moments(seconds: np.ndarray, kind: str, in_utc: bool) -> pd.Index:
    moments = pd.DatetimeIndex(seconds.astype("datetime64[s]"))
    if kind == "date":
        return pd.Index([(EPOCH + dt.timedelta(seconds=at)).date() for at in seconds.tolist()])
    if kind.startswith("period"):
        return moments.to_period(kind[7:-1])
    unit, _, zone = kind.removeprefix("datetime64[").removesuffix("]").partition(", ")
    if in_utc:
        moments = moments.tz_localize("UTC").tz_convert(zone)
    elif zone:
        summer = np.ones(len(moments), bool)
        moments = moments.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
    return moments.as_unit(unit)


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
        moment = EPOCH + dt.timedelta(seconds=ordinal)
        names = ("year", "month", "day", "hour", "minute", "second")
        parts = {name: getattr(moment, name) for name in names}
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
