"""Finding the names in a formula, such as ``month``, whose values the calendar gives."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bgre_jax.panel.calendar.terms import term_named
from bgre_jax.panel.formula.parsing import Formula
from bgre_jax.panel.messages import printable, quoted
from bgre_jax.panel.records import Records, as_floats


def with_calendar_terms(records: Records, formula: Formula) -> tuple[Records, list[str]]:
    """The rows with the formula's calendar terms marked, and notes on those that are no column."""
    own = {*records.units.names, *(use.column for use in formula.outcome.uses)}
    terms, notes = {}, []
    for name in formula.columns:
        if name in own or not (term := term_named(name, records.calendar.spelling)):
            continue
        if name in records.columns:
            if (coding := _coding(records, name)) is not None:
                terms[name] = coding
        elif name not in records.time_names:
            terms[name] = ()
            notes.append(f"There is no column {quoted(name)}, so it is taken from the calendar.")
        elif records.time_names == (name,) and _is_season(records, formula, name):
            terms[name], shown = (), printable(name)
            notes.append(
                f"C({shown}) is taken to be the {term} as it recurs in the calendar. "
                f"For a category for each period, write C(I({shown}))."
            )
    return replace(records, calendar_terms=terms), notes


def _coding(records: Records, name: str) -> tuple[tuple[float, float], ...] | None:
    """How a column codes the term of its name: empty if as pandas does, None if it is another."""
    values, labels = as_floats(records.columns[name])
    known = ~np.isnan(values)
    term = records.term(name, records.unit, records.step)
    if labels is None and known.any() and np.array_equal(term[known], values[known]):
        return ()
    pairs = pd.DataFrame({"term": term[known], "value": values[known]}).drop_duplicates()
    # Over a single year, any column that changes monthly would look like a function of the month.
    if pairs.empty or pairs.term.duplicated().any() or not _recurs(records, term):
        return None
    return tuple(pairs.itertuples(index=False, name=None))


def _recurs(records: Records, term: np.ndarray) -> bool:
    """Whether some unit comes back to a value of the term after leaving it."""
    starts = np.append(True, (np.diff(term) != 0) | (np.diff(records.unit) != 0))
    return pd.MultiIndex.from_arrays([records.unit[starts], term[starts]]).has_duplicates


def _is_season(records: Records, formula: Formula, name: str) -> bool:
    """Whether the time column, named like a term that recurs, is used only as ``C(name)``."""
    using = (f.name for f in formula.factors if any(use.column == name for use in f.uses))
    is_category = all(re.fullmatch(rf"C\(`?{re.escape(name)}`?(, .*)?\)", shown) for shown in using)
    return is_category and _recurs(records, records.term(name, records.unit, records.step))
