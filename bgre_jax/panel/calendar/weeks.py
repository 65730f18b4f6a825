"""Numbered weeks: which years have 53 of them."""

import functools

import numpy as np

RULES = {
    "iso": None,
    "sunday": "Weeks are counted from Sunday, as in US health data: that fits which years have "
    "a week 53 in the data.",
    "52": "Every year is taken to have 52 weeks, since no unit has a week 53. If that week is just "
    "missing, add a row for it.",
}
"""The ways to number weeks, the likeliest first, each with its note."""


@functools.cache
def _first_weeks(rule: str) -> np.ndarray:
    """The first week of each year from 0 to 10,000, counted from 1970."""
    years = np.arange(-1970, 8031)
    if rule == "52":
        return 52 * years
    # A week belongs to the year of its middle day. 1970 began on a Thursday.
    new_years = years.astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64)
    return -(-(new_years + (rule == "sunday")) // 7)


def count_weeks(years: np.ndarray, weeks: np.ndarray, rule: str) -> tuple[np.ndarray, np.ndarray]:
    """Each numbered week counted from 1970, and whether its year has it."""
    ordinals = _first_weeks(rule)[years] + weeks - 1
    return ordinals, ordinals < _first_weeks(rule)[years + 1]


def number_weeks(ordinals: np.ndarray | int, rule: str) -> tuple[np.ndarray, np.ndarray]:
    """The year of each week counted from 1970, and its number in that year."""
    years = np.searchsorted(_first_weeks(rule), ordinals, side="right") - 1
    return years, ordinals - _first_weeks(rule)[years] + 1


def find_rule(years: np.ndarray, weeks: np.ndarray) -> str:
    """The rule that has most of these weeks, and under which most lie one step apart."""

    def fit(rule: str) -> tuple[int, int]:
        ordinals, valid = count_weeks(years, weeks, rule)
        gaps = np.diff(np.unique(ordinals))
        return int(valid.sum()), int(np.bincount(gaps[gaps <= 4], minlength=1).max())

    return max(RULES, key=fit)
