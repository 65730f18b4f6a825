"""The calendar's effects in words: which cycles a panel has, and what each group is like."""

import numpy as np
import pandas as pd

from bgre_jax._runtime import robust
from bgre_jax.families.dlm.calendar import HOLIDAYS, SPECIAL_DAYS
from bgre_jax.families.dlm.design import LEVEL, Regression
from bgre_jax.panel.calendar.spelling import MONTHS

_VISIBLE = 0.25
"""A cycle is reported if its sd is this share of the one-step errors' in a quarter of the units."""

_CLEAR = 1.0
"""A group's pattern is named if it stands out by this many sds of the one-step errors."""


def found_cycles(regression: Regression, b: np.ndarray, sds: np.ndarray) -> tuple[str, ...]:
    """The calendar's components that matter, given (n, p) coefficients and (n,) error sds."""
    found, shared = [], regression.shared
    names = regression.components[: shared.shape[1]]
    for name in dict.fromkeys(names.tolist()):
        own, covariance = b[:, : len(names)][:, names == name], np.cov(shared[:, names == name].T)
        sizes = np.sqrt((own @ np.atleast_2d(covariance) * own).sum(1).clip(0)) / sds
        found += [name] * bool(name != LEVEL and np.quantile(sizes, 0.75) > _VISIBLE)
    return *found, *[HOLIDAYS] * bool(regression.layout.almanac.holidays)


def calendar_phrases(regression: Regression, b: np.ndarray, sd: float) -> list[str]:
    """Phrases for the calendar of a group with (p,) mean coefficients and this error sd."""
    almanac, shared = regression.layout.almanac, regression.shared
    names, phrases = regression.components[: shared.shape[1]], []
    closed = robust.mean(regression.closed + 0 * regression.history.y, 1, empty=0.0)

    def profile(components: list[str], keys: np.ndarray | pd.Index) -> pd.Series:
        own = np.isin(names, components)
        effects = pd.Series(shared[:, own] @ b[: len(names)][own]).where(closed < 0.5)
        means = effects.groupby(np.asarray(keys)).mean()
        means = means[pd.Series(closed).groupby(np.asarray(keys)).mean() < 0.9].fillna(0.0)
        return (means - means.mean()) / sd

    for length in almanac.cycles:
        places = profile([almanac.cycle_name(length)], regression.steps % length)
        if places.max() > _CLEAR / 2:
            phrases.append(f"peaks in period {places.idxmax() + 1} of each {length}")
    if not almanac.n_days:
        return phrases
    dates = pd.to_datetime(np.round(almanac.days(regression.steps) * 86_400), unit="s")
    if (hours := profile(["day", "week"], dates.hour)).max() > _CLEAR:
        phrases.append(f"peaks at {hours.idxmax():02}:00")
    days = profile(["week"], dates.day_name())
    is_weekend = days.index.isin(["Saturday", "Sunday"])
    shut = pd.Series(closed).groupby(dates.day_name()).mean().loc[lambda share: share >= 0.9].index
    phrases += [f"closed on {' and '.join(shut + 's')}"] * bool(len(shut))
    if abs(gap := days[is_weekend].mean() - days[~is_weekend].mean()) > _CLEAR / 2:
        phrases.append(f"{'busy' if gap > 0 else 'quiet'} at weekends")
    elif days.max() > _CLEAR / 2:
        phrases.append(f"busiest on {days.idxmax()}s")
    if (
        thirds := profile(["month"], ((dates.day - 1) // 10).map(lambda at: min(at, 2)))
    ).max() > _CLEAR / 2:
        phrases.append(
            f"busy {('early in', 'in the middle of', 'late in')[thirds.idxmax()]} the month"
        )
    if (months := profile(["year", SPECIAL_DAYS], dates.month)).max() > _CLEAR:
        high, low = (MONTHS[month - 1] for month in (months.idxmax(), months.idxmin()))
        phrases.append(f"highest in {high} and lowest in {low}")
    return phrases


def response_phrases(effects: np.ndarray, usual: np.ndarray, regressors: list[str]) -> list[str]:
    """Phrases for a group's effects that differ from the `usual` ones, both in error sds."""
    phrases = []
    for own, other, name in zip(effects, usual, regressors, strict=True):
        if abs(own - other) > max(_CLEAR, abs(other)) / 4:
            size = "weak" if abs(own) < abs(other) else "strong" if own * other >= 0 else "opposite"
            phrases.append(f"{size} response to {name}")
    return phrases
