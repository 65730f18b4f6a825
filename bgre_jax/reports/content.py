"""The statistics and records that both figures and HTML reports show. It needs no matplotlib.

The posterior predictive check (Gelman, Meng and Stern, 1996) compares features of the data with
those of replicates from the model. In each posterior draw, a row's standardised error is its
outcome less the draw's location, divided by the draw's scale. Its replicate has a new error from
the model's distribution, and keeps the unit's observed lags.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bgre_jax._runtime import robust
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, quoted
from bgre_jax.reports import wording

# The outcome on its original scale.


_INVERSES = {"log": np.exp, "log1p": np.expm1}
_LEAST_RATIO = 3.0
_WORD = re.compile("[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_AMOUNTS = {"count", "demand", "order", "qty", "quantity", "revenue", "sale", "total", "visit"}
_AMOUNTS |= {"volume"}
_RATES = {"average", "avg", "index", "mean", "median", "pct", "per", "percap", "percent", "price"}
_RATES |= {"rate", "ratio", "score", "share", "wage"}
_STOCKS = {"asset", "balance", "debt", "employed", "employee", "employment", "headcount", "listing"}
_STOCKS |= {"inventory", "pop", "population", "stock", "subscriber", "unemployed", "unemployment"}


def name(panel: Panel) -> str:
    """The outcome's name, without any logarithm."""
    return panel.design.formula.columns[0] if panel.transform in _INVERSES else panel.outcome


def undone(panel: Panel, values: np.ndarray) -> np.ndarray:
    """Values of the formula's left side on the original scale, with any logarithm undone."""
    return _INVERSES.get(panel.transform or "", np.asarray)(values)


def is_amount(panel: Panel) -> bool:
    """Whether the outcome looks like sales or visits, and not like a rate, a price or a score.

    It is natural to add amounts up, and to give their changes in percent. An amount is never
    negative, and sometimes exceeds 1. Beyond that its name decides, or else whether it is several
    times larger in some units than in others. The guess affects only how results are presented.
    """
    values = undone(panel, panel.y)
    if panel.transform == "other" or np.nanmin(values) < 0 or np.nanmax(values) <= 1:
        return False
    if (words := _words(panel)) & (_RATES | _AMOUNTS):
        return not words & _RATES
    small, large = np.nanquantile(robust.mean(values, 1), [0.1, 0.9])
    return bool(large >= _LEAST_RATIO * small)


def is_stock(panel: Panel) -> bool:
    """Whether the outcome's name suggests a stock, which unlike a flow is not summed over time."""
    return bool(_words(panel) & _STOCKS)


def _words(panel: Panel) -> set[str]:
    """The words in the outcome's name, in lower case and without a plural s."""
    return {word.lower().removesuffix("s") for word in _WORD.findall(name(panel))}


def column_quantiles(values: np.ndarray, probabilities: list[float]) -> np.ndarray:
    """The quantiles of each column's known values, and NaN for a column with none."""
    found = np.full((len(probabilities), values.shape[1]), np.nan)
    known = ~np.isnan(values).all(0)
    if known.any():
        found[:, known] = np.nanquantile(values[:, known], probabilities, axis=0)
    return found


# The columns of a panel that may be shown, stored or sent.


def held_columns(panel: Panel) -> list[str]:
    """The names of all the columns that a panel holds, other than its unit and time columns."""
    return [*panel.labels, *panel.records.columns]


def disclosed_panel(panel: Panel, named: Collection[str] = ()) -> Panel:
    """A copy that is safe to share, with only the formula's columns and the `named` ones.

    Notes that mention any other column are dropped too.
    """
    records = panel.records
    hidden = {*held_columns(panel)} - {*panel.design.formula.columns, *named}
    columns = {name: column for name, column in records.columns.items() if name not in hidden}
    labels = records.labels[[name for name in records.labels if name not in hidden]]
    notes = (note for note in panel.notes if not any(quoted(name) in note for name in hidden))
    return replace(
        panel, records=replace(records, columns=columns, labels=labels), notes=tuple(notes)
    )


# Fan charts.


def fan_levels(widest: float) -> tuple[list[float], list[float]]:
    """A fan chart's interval levels, widest first, and the P rising quantile levels it needs."""
    levels = [widest, *(level for level in (0.8, 0.5) if level < widest - 1e-6)]
    tails = [(1 - level) / 2 for level in levels]
    return levels, [*tails, 0.5, *(1 - tail for tail in reversed(tails))]


def recent_periods(panel: Panel, horizon: int) -> slice:
    """The last periods of the data, which a fan chart shows before the forecast."""
    return slice(-max(24, 3 * horizon, min(2 * panel.season_length, 120)), None)


# Groups and their profiles.


_MOST_SHOWN = 12


class Groups(NamedTuple):
    """A partition of n of a panel's units.

    Attributes
    ----------
    units, groups, probability : (n,)
        Each unit's position in the panel, its group's in `names`, and its membership probability.
    names
        The groups' names, largest group first.
    """

    panel: Panel
    units: np.ndarray
    groups: np.ndarray
    probability: np.ndarray
    names: pd.Index

    @property
    def sizes(self) -> np.ndarray:
        """The number of units in each group."""
        return np.bincount(self.groups)

    @property
    def headings(self) -> list[str]:
        """Each group's name, with "Group" before a bare number."""
        return [name if isinstance(name, str) else f"Group {name}" for name in self.names]

    def n_main(self, most: int = _MOST_SHOWN) -> int:
        """How many groups to show: up to `most`, and no singletons if the groups are many."""
        n_groups, n_shared = len(self.names), int((self.sizes > 1).sum())
        return min(n_shared if n_shared and n_groups > _MOST_SHOWN else n_groups, most)

    def titles(self, n_main: int) -> list[str]:
        """Headings with sizes for the `n_main` largest groups, and one more for all the rest."""
        main, rest = zip(self.headings[:n_main], self.sizes, strict=False), self.sizes[n_main:]
        titles = [f"{name}: {count(size, 'unit')}" for name, size in main]
        if len(rest):
            several = f"{count(len(rest), 'other group')}: {count(rest.sum(), 'unit')}"
            titles.append(several if rest.max() > 1 else count(len(rest), "lone unit"))
        return titles

    def surest(self, position: int, n_main: int) -> np.ndarray:
        """A group's members, most probable first. Groups after the first `n_main` count as one."""
        members = np.flatnonzero(np.minimum(self.groups, n_main) == position)
        return members[np.argsort(-self.probability[members], kind="stable")]

    def unit_names(self, members: np.ndarray) -> list[str]:
        """The names of some members, given their positions among the n units."""
        return wording.names(self.panel.units[self.units[members]])


class Trait(NamedTuple):
    """A characteristic of units, numeric or categorical, summarised for each of G groups.

    Attributes
    ----------
    values, shares : (G,)
        The members' median, and None. Or their most distinctive category, and the share in it.
    standing : (G,)
        From -1 to 1: how far the members' rank, or their share, is above that of the other units.
    is_clear : (G,)
        Whether that difference is both large and statistically significant.
    cells, phrases
        Each group's value as text, and if it is clear, a phrase comparing it with the other units'.
    """

    name: str
    values: pd.Series
    shares: np.ndarray | None
    standing: np.ndarray
    is_clear: np.ndarray
    cells: list[str]
    phrases: list[str]


class Profiles(NamedTuple):
    """The characteristics that distinguish some groups.

    Attributes
    ----------
    typical, dynamics
        Each group's most typical members, as positions among the n units, and its dynamics as text.
    outcome, columns
        The traits computed from the outcome's history, and those from other columns.
    """

    groups: Groups
    typical: list[np.ndarray]
    dynamics: list[str]
    outcome: list[Trait]
    columns: list[Trait]

    def differences(self, group: int) -> list[str]:
        """Phrases for how a group clearly differs from the other units, strongest first."""
        clear = [one for one in (*self.outcome, *self.columns) if one.is_clear[group]]
        return [one.phrases[group] for one in sorted(clear, key=lambda t: -abs(t.standing[group]))]


# The posterior predictive check.


_MOST_LAGS, _N_BINS = 6, 40
LEGEND = "The data", "95% of the model's replicates"


class Replicates(NamedTuple):
    """n fitted rows, sorted by unit and period, with their replicates in S posterior draws.

    Attributes
    ----------
    units, steps, observed : (n,)
        Each row's unit, period and outcome.
    outcomes, errors, fresh : (n, S)
        The replicated outcomes, and the centred standardised errors of the data and the replicates.
    """

    units: np.ndarray
    steps: np.ndarray
    observed: np.ndarray
    outcomes: np.ndarray
    errors: np.ndarray
    fresh: np.ndarray


class Check(NamedTuple):
    """A feature of the data at points `x`, with its central 95% range in the replicates.

    If `x_label` is blank, `x` holds calendar steps. `x` is empty if the data are too few.
    """

    title: str
    remedy: str
    x_label: str
    y_label: str
    x: np.ndarray
    data: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def compare(panel: Panel, rows: Replicates, *, has_remedies: bool) -> list[Check]:
    """Check four features. If `has_remedies`, name the regression's option that may fix each."""
    quantiles = "Quantile in the model", "Quantile in the data"
    lags = "Lag", "Correlation"
    features = [
        (_histogram, "Distribution of the outcome", "", (panel.outcome, "Density")),
        (_error_quantiles, "Shape of the errors", "another choice of errors=", quantiles),
        (_mean_by_period, "Mean error by period", "period_effects='ar1'", ("", "Mean error")),
        (_autocorrelations, "Autocorrelation of the errors", "more lags, or history=True", lags),
    ]
    checks = []
    for feature, title, remedy, labels in features:
        x, data, replicated = feature(rows)
        ends = np.quantile(replicated, [0.025, 0.975], axis=-1)
        remedy = f"If off: {remedy}" * bool(has_remedies and remedy)
        checks.append(Check(title, remedy, *labels, x, data, ends[0], ends[1]))
    return checks


def explain(rows: Replicates, n_fitted: int) -> str:
    """A note on how to read the checks."""
    n_units = len(np.unique(rows.units))
    return (
        "Where the line leaves the band, the data have a feature that the model lacks. Errors are "
        "divided by their scale."
    ) + f" Based on {n_units:,} of {n_fitted:,} units." * (n_units < n_fitted)


def _histogram(rows: Replicates) -> tuple[np.ndarray, ...]:
    n_bins = int(np.clip(np.sqrt(len(rows.observed)) / 1.2, 8, _N_BINS))
    low, high = np.quantile(rows.outcomes, [0.002, 0.998])
    edges = np.histogram_bin_edges([], n_bins, (low, high))
    counts = [np.histogram(values, edges)[0] for values in (rows.observed, *rows.outcomes.T)]
    density = np.transpose(counts) / (len(rows.observed) * (edges[1] - edges[0]))
    return (edges[1:] + edges[:-1]) / 2, density[:, 0], density[:, 1:]


def _error_quantiles(rows: Replicates) -> tuple[np.ndarray, ...]:
    reach = -special.ndtri(np.clip(2 / len(rows.errors), 0.001, 0.2))
    levels = special.ndtr(np.linspace(-reach, reach, 41))
    data, replicates = (np.quantile(e, levels, axis=0) for e in (rows.errors, rows.fresh))
    return np.median(replicates, 1), np.median(data, 1), replicates


def _mean_by_period(rows: Replicates) -> tuple[np.ndarray, ...]:
    steps, period, sizes = np.unique(rows.steps, return_inverse=True, return_counts=True)
    data, replicates = (
        np.transpose([np.bincount(period, draw) / sizes for draw in errors.T])
        for errors in (rows.errors, rows.fresh)
    )
    return steps, data.mean(1), replicates


def _autocorrelations(rows: Replicates) -> tuple[np.ndarray, ...]:
    # Give each row a key, such that rows `lag` periods apart in one unit differ by `lag`.
    keys = rows.units * (np.ptp(rows.steps) + _MOST_LAGS + 1) + rows.steps
    found = {}
    for lag in range(1, _MOST_LAGS + 1):
        _, earlier, later = np.intersect1d(keys + lag, keys, return_indices=True)
        if len(earlier) >= 10:
            found[lag] = [_correlation(e[earlier], e[later]) for e in (rows.errors, rows.fresh)]
    both = np.reshape(list(found.values()), (len(found), 2, rows.errors.shape[1]))
    return np.array(list(found), int), both[:, 0].mean(1), both[:, 1]


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    first, second = first - first.mean(0), second - second.mean(0)
    return (first * second).sum(0) / np.sqrt((first**2).sum(0) * (second**2).sum(0))
