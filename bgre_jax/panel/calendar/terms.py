"""The parts of a period that a formula may name, such as its month or its weekday."""

import numpy as np
import pandas as pd

from bgre_jax.panel.calendar.spelling import DAY, PER_YEAR, Spelling
from bgre_jax.panel.calendar.steps import day_in_month
from bgre_jax.panel.calendar.weeks import number_weeks

_TERMS = ("year", "half", "quarter", "month", "week", "day", "weekday", "dayofyear", "hour")
_SYNONYMS = {"dayofweek": "weekday", "dow": "weekday", "weekofyear": "week", "dayofmonth": "day"}
_IN_PANDAS = {"weekday": "day_of_week", "dayofyear": "day_of_year"}


def term_named(name: str, spelling: Spelling) -> str | None:
    """The term that a name means, if periods of this spelling are fine enough to have it."""
    word = name.casefold().replace("_", "").replace(" ", "")
    word, precision = _SYNONYMS.get(word, word), spelling.precision
    if precision == "number":
        return None
    known = _TERMS if precision == "date" else _TERMS[: _TERMS.index(precision) + 1]
    return word if word in known else None


def term_values(name: str, spelling: Spelling, ordinals: np.ndarray) -> np.ndarray:
    """A term's value in each period, as pandas numbers it: January is 1, and Monday is 0."""
    term, precision = str(term_named(name, spelling)), spelling.precision
    distinct, at = np.unique(ordinals, return_inverse=True)
    if precision == "week":
        years, weeks = number_weeks(distinct, spelling.week_rule)
        if term == "week":
            return weeks[at].astype(np.float64)
        first, last = day_in_month(12 * years, 1), day_in_month(12 * years + 11, 31)
        middle = first + 7 * weeks - 4 if spelling.week_rule == "52" else 7 * distinct
        seconds = middle.clip(first, last) * DAY
    elif precision == "date":
        seconds = spelling.local(distinct)
    else:
        seconds = day_in_month(distinct * 12 // PER_YEAR[precision], 1) * DAY
    moments = pd.DatetimeIndex(seconds.astype("datetime64[s]"))
    if term in ("half", "week"):
        values = (moments.month + 5) // 6 if term == "half" else moments.isocalendar().week
    else:
        values = getattr(moments, _IN_PANDAS.get(term, term))
    return np.asarray(values, np.float64)[at]
