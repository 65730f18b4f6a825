"""The smoothing rules that a group can follow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

N_RULES = 512

# Trend gain, damping, pull of the drift, and rho.
_TRENDS = [
    (0.0, 0.0, 0.0, 1.0),
    (0.0, 0.0, 0.0, 0.9),
    (0.0, 0.0, 0.0, 0.6),
    (0.0, 0.0, 0.5, 1.0),
    (0.0, 0.0, 1.0, 1.0),
    (0.1, 0.85, 0.5, 1.0),
    (0.1, 0.95, 0.0, 1.0),
    (0.3, 0.5, 0.75, 1.0),
    (0.3, 0.85, 0.25, 1.0),
    (0.7, 0.6, 0.75, 1.0),
    (0.7, 0.9, 0.25, 1.0),
]
_LEVEL_GAINS = [0.05, 0.15, 0.3, 0.5, 0.75, 0.9, 1.0, 1.0]
# Season gain, share of the borrowed shape, and the cycles that it is worth.
_SEASONS = [(0, 0, 1e9), (0.05, 0, 0), (0.3, 0, 0), (0, 1, 30), (0.05, 1, 4), (0.2, 1, 1.5)]
_SCALE_GAINS = [0.02, 0.1, 0.25]
_LIMITS = [2.5, 5.0, 20.0]

BREAK_SIZE = 8.0
"""The typical changes beyond which a change is a break."""


class Rules(NamedTuple):
    """(R,) The parameters of some rules. `filter.advance` has their equations.

    Attributes
    ----------
    logged
        1 for a rule that works on the log of the outcome, and 0 for one on the outcome itself.
    level_gain, trend_gain, season_gain, scale_gain
        The shares of an error by which each state moves.
    damping
        The share of the slope that lasts a period.
    pull
        The share of the unit's long-run drift that is added each period.
    rho
        The share of the level's distance from the unit's mean that lasts a period.
    borrowed, trust
        1 if the season starts from a shape of the panel's, and the cycles that this is worth.
    limit
        The most scales that a lone error counts for. A second of the same sign counts in full.
    break_size : ()
        An error of more scales than this moves the level, but starts no trend.
    """

    logged: np.ndarray
    level_gain: np.ndarray
    trend_gain: np.ndarray
    damping: np.ndarray
    pull: np.ndarray
    rho: np.ndarray
    season_gain: np.ndarray
    borrowed: np.ndarray
    trust: np.ndarray
    scale_gain: np.ndarray
    limit: np.ndarray
    break_size: float = np.inf

    def take(self, positions: np.ndarray) -> "Rules":
        """The rules at some positions."""
        return Rules._make([*(np.asarray(one)[positions] for one in self[:-1]), self.break_size])


def rule_bank(*, seasonal: bool, may_log: bool) -> Rules:
    """The rules among which groups choose, each as probable as another beforehand.

    They are spread evenly over all combinations of the settings, by a Halton sequence.
    """
    settings: list[Sequence] = [
        [0.0, 1.0] if may_log else [0.0],
        _LEVEL_GAINS,
        _TRENDS,
        _SEASONS if seasonal else _SEASONS[:1],
        _SCALE_GAINS,
        _LIMITS,
    ]
    columns = [
        np.array(choices, float)[(_radical_inverse(base) * len(choices)).astype(int)]
        for choices, base in zip(settings, (2, 3, 11, 5, 7, 13), strict=True)
    ]
    return Rules._make([*np.column_stack(columns).T.copy(), BREAK_SIZE])


def _radical_inverse(base: int) -> np.ndarray:
    powers = base ** np.arange(N_RULES.bit_length())
    digits = np.arange(N_RULES)[:, None] // powers % base
    return digits @ (1 / base / powers) + 1e-9
