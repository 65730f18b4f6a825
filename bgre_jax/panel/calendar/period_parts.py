"""Reading periods that are spread over columns, such as a year and a quarter."""

import re
from collections.abc import Sequence

import pandas as pd

from bgre_jax.panel.calendar.names import as_quarter, in_english
from bgre_jax.panel.calendar.period_text import month_field, month_number, ordinal_from_parts
from bgre_jax.panel.calendar.reading import Hints, PeriodError, Reading, checked
from bgre_jax.panel.calendar.spelling import MONTHS, Spelling
from bgre_jax.panel.table.cells import label_text

_PART_NAMES = {
    "week": r"week|wk|woche|semaine|semana|^(y+_?w+|k?w)$",
    "quarter": r"quart|qtr|^qrt|^trim|^(y+_?q+|f?q)$",
    "month": r"month|mth|monat|mois|^(y+_?m+|f?m|mo|mon|mese?|\u6708|\uc6d4)$",
    "half": r"half|semest|^f?h$",
    "day": r"^(d$|day|tag|jour)",
    "year": r"^f?(y$|yr|year|jahr|ann|a\u00f1o)",
}


def part_named(name: str) -> str | None:
    """The part of a year that a column's name speaks of, if it speaks of just one."""
    words = [name.lower(), *re.findall(r"[^\W\d_]+", name.lower())]
    named = [part for part, form in _PART_NAMES.items() if any(re.search(form, w) for w in words)]
    return named[0] if len(set(named) - {"year"}) < 2 and named else None


def read_parts(columns: Sequence[pd.Index], names: Sequence[str], hints: Hints) -> Reading:
    """Read a year column with a month, quarter, week or half, or with a month and a day."""
    texts, spelled = zip(*(_plain(column, hints) for column in columns), strict=True)
    roles = [_role(name, cells, hints) for name, cells in zip(names, texts, strict=True)]
    others = sorted(role for role in roles if role != "year")
    is_clear = others == ["day", "month"] or (len(others) == 1 and others[0] not in ("", "day"))
    if roles.count("year") != 1 or not is_clear:
        remedy = "Name the columns year and quarter, month, week or day, or give freq=."
        problem = "are not clearly a year with its quarter, month or week"
        raise PeriodError(problem, [True] * len(texts[0]), remedy)
    precision = "date" if len(others) > 1 else others[0]
    numbers, templates = zip(*map(_read_part, roles, texts), strict=True)
    rows = (dict(zip(roles, row, strict=True)) for row in zip(*numbers, strict=True))
    ordinals = [None if None in r.values() else ordinal_from_parts(precision, r) for r in rows]
    kinds = tuple("int" if column.dtype.kind in "iuf" else "text" for column in columns)
    months = spelled[roles.index("month") if "month" in roles else 0]
    spelling = Spelling(precision, kinds, templates, months=months)
    return Reading(checked(ordinals, "Correct them."), spelling)


def _plain(column: pd.Index, hints: Hints) -> tuple[Sequence[str], tuple[str, ...]]:
    """A column's cells with quarters as ``Q2`` and months in English, and its names of months."""
    cells = list(map(label_text, column))
    if all(map(as_quarter, cells)) and not all(re.fullmatch(r"\D*\d", cell) for cell in cells):
        cells = [str(as_quarter(cell)) for cell in cells]
    return (cells, MONTHS) if re.search(r"\d", "".join(cells)) else in_english(cells, hints.months)


def _role(name: str, cells: list[str], hints: Hints) -> str:
    if all(re.fullmatch(r"\D*\d{4}(\.0+|\D)?", cell) for cell in cells):
        return "year"
    if all(map(month_number, cells)):
        return "month"
    for role in ("quarter", "month", "week", "half"):
        if all(re.fullmatch(rf"(?i){role[0]}\D*\d+", cell) for cell in cells):
            return role
    if named := part_named(name):
        return named
    if hints.expected in ("quarter", "month", "week", "half"):
        return str(hints.expected)
    largest = max((int(cell) for cell in cells if re.fullmatch(r"\d\d?", cell)), default=0)
    return {12: "month", 52: "week", 53: "week"}.get(largest, "")


def _read_part(role: str, cells: list[str]) -> tuple[list[int | None], str]:
    if role == "month" and any(map(month_number, cells)):
        return list(map(month_number, cells)), f"${{{month_field(cells)}}}"
    found = [re.fullmatch(r"([^\d$-]*)(\d{1,4})(?:\.0+)?([^\W\d]?)", cell) for cell in cells]
    read = [match for match in found if match]
    width = 2 if any(match[2].startswith("0") for match in read) else 1
    template = min((match[1] for match in read), default="") + f"${{{role}_{width}}}"
    template += min((match[3] for match in read), default="")
    return [int(match[2]) if match else None for match in found], template
