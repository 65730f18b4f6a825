"""Reading periods that are spread over columns, such as a year and a quarter."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bgre_jax.panel.calendar import period_text
from bgre_jax.panel.calendar.reading import Hints, PeriodError, Reading, checked
from bgre_jax.panel.calendar.spelling import (
    Spelling,
)
from bgre_jax.panel.table.cells import label_text

_PART_NAMES = {
    "year": r"y$|yr|year|jahr|ann|a\u00f1o",
    "quarter": r"q$|qtr|quart|qrt|trim|fq",
    "month": r"m$|mo$|mon|mth|mois|mes",
    "week": r"w$|wk|\w*week|woche",
    "half": r"h$|half|semest",
    "day": r"d$|day|tag|jour",
}


def read_parts(columns: Sequence[pd.Index], names: Sequence[str], hints: Hints) -> Reading:
    """Read a year column with a month, quarter, week or half, or with a month and a day."""
    texts = [[label_text(label) for label in column] for column in columns]
    roles = [_role(name, cells, hints) for name, cells in zip(names, texts, strict=True)]
    others = sorted(role for role in roles if role != "year")
    if roles.count("year") != 1 or (
        others != ["day", "month"] and (len(others) > 1 or others[0] in ("", "day"))
    ):
        raise PeriodError(
            "are not clearly a year with its quarter, month or week",
            np.ones(len(texts[0]), bool),
            "Name the columns year and quarter, month, week or day, or give freq=.",
        )
    precision = "date" if len(others) > 1 else others[0]
    numbers, templates = zip(*map(_read_part, roles, texts), strict=True)
    ordinals = [
        None
        if None in row
        else period_text.ordinal_from_parts(precision, dict(zip(roles, row, strict=True)))
        for row in zip(*numbers, strict=True)
    ]
    kinds = tuple("int" if column.dtype.kind in "iuf" else "text" for column in columns)
    return Reading(checked(ordinals, "Correct them."), Spelling(precision, kinds, templates))


def _role(name: str, cells: list[str], hints: Hints) -> str:
    if all(re.fullmatch(r"\D*\d{4}(\.0+)?", cell) for cell in cells):
        return "year"
    if all(map(period_text.month_number, cells)):
        return "month"
    for role in ("quarter", "month", "week", "half"):
        if all(re.fullmatch(rf"(?i){role[0]}\D*\d+", cell) for cell in cells):
            return role
    words = re.findall(r"[^\W\d_]+", name.lower())
    for role in sorted(_PART_NAMES, key=lambda role: role == "year"):
        if any(re.match(f"f?(?:{_PART_NAMES[role]})", word) for word in words):
            return role
    if hints.expected in ("quarter", "month", "week", "half"):
        return str(hints.expected)
    largest = max((int(cell) for cell in cells if re.fullmatch(r"\d\d?", cell)), default=0)
    return {12: "month", 52: "week", 53: "week"}.get(largest, "")


def _read_part(role: str, cells: list[str]) -> tuple[list[int | None], str]:
    if role == "month" and any(map(period_text.month_number, cells)):
        return list(map(period_text.month_number, cells)), f"${{{period_text.month_field(cells)}}}"
    found = [re.fullmatch(r"([^\d$-]*)(\d{1,4})(?:\.0+)?", cell) for cell in cells]
    read = [match for match in found if match]
    width = 2 if any(match[2].startswith("0") for match in read) else 1
    template = min((match[1] for match in read), default="") + f"${{{role}_{width}}}"
    return [int(match[2]) if match else None for match in found], template
