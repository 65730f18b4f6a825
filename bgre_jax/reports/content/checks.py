"""The posterior predictive check: features of the data beside those of replicates.

In each posterior draw, a row's error is its outcome less the draw's location, over the draw's
scale. Its replicate is a fresh error of the model's shape, so the unit's real past is kept.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bgre_jax.panel import Panel

_MOST_LAGS, _N_BINS = 6, 40
LEGEND = "The data", "95% of the model's replicates"


class Replicates(NamedTuple):
    """n fitted rows, in order of unit and period, under S draws.

    Attributes
    ----------
    units, steps, observed : (n,)
    outcomes : (n, S)
        Replicated outcomes.
    errors, fresh : (n, S)
        The standardised errors of the data, and of the replicates, less their mean.
    """

    units: np.ndarray
    steps: np.ndarray
    observed: np.ndarray
    outcomes: np.ndarray
    errors: np.ndarray
    fresh: np.ndarray


class Check(NamedTuple):
    """A feature of the data at some points `x`, between the ends of its range in the replicates.

    `x` is calendar steps if it has no label, and is empty if the data are too few.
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
    """Four features. The remedies that they can name are options of the regression."""
    features = {
        _outcomes: ("Distribution of the outcome", "", panel.outcome, "Density"),
        _tails: (
            "Shape of the errors",
            "another choice of errors=",
            "Quantile in the model",
            "Quantile in the data",
        ),
        _periods: ("Mean error by period", "period_effects='ar1'", "", "Mean error"),
        _lags: (
            "Autocorrelation of the errors",
            "more lags, or history=True",
            "Lag",
            "Correlation",
        ),
    }
    checks = []
    for feature, (title, remedy, *labels) in features.items():
        x, data, replicated = feature(rows)
        ends = np.quantile(replicated, [0.025, 0.975], axis=-1)
        remedy = f"If off: {remedy}" * bool(has_remedies and remedy)
        checks.append(Check(title, remedy, labels[0], labels[1], x, data, ends[0], ends[1]))
    return checks


def explain(rows: Replicates, n_fitted: int) -> str:
    """How to read the checks."""
    n_units = len(np.unique(rows.units))
    return (
        "Where the line leaves the band, the data have a feature that the model lacks. Errors are "
        "divided by their scale."
    ) + f" Based on {n_units:,} of {n_fitted:,} units." * (n_units < n_fitted)


def _outcomes(rows: Replicates) -> tuple[np.ndarray, ...]:
    n_bins = int(np.clip(np.sqrt(len(rows.observed)) / 1.2, 8, _N_BINS))
    low, high = np.quantile(rows.outcomes, [0.002, 0.998])
    edges = np.histogram_bin_edges([], n_bins, (low, high))
    counts = [np.histogram(values, edges)[0] for values in (rows.observed, *rows.outcomes.T)]
    density = np.transpose(counts) / (len(rows.observed) * (edges[1] - edges[0]))
    return (edges[1:] + edges[:-1]) / 2, density[:, 0], density[:, 1:]


def _tails(rows: Replicates) -> tuple[np.ndarray, ...]:
    reach = -special.ndtri(np.clip(2 / len(rows.errors), 0.001, 0.2))
    levels = special.ndtr(np.linspace(-reach, reach, 41))
    data, replicates = (np.quantile(e, levels, axis=0) for e in (rows.errors, rows.fresh))
    return np.median(replicates, 1), np.median(data, 1), replicates


def _periods(rows: Replicates) -> tuple[np.ndarray, ...]:
    steps, period, sizes = np.unique(rows.steps, return_inverse=True, return_counts=True)
    data, replicates = (
        np.transpose([np.bincount(period, draw) / sizes for draw in errors.T])
        for errors in (rows.errors, rows.fresh)
    )
    return steps, data.mean(1), replicates


def _lags(rows: Replicates) -> tuple[np.ndarray, ...]:
    # One number for each row, in which a unit's periods are apart by their lag.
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
