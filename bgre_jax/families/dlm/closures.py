"""Periods in which a unit is closed, so that its outcome is 0 whatever the model expects.

A closure either recurs or is a spell. It recurs at a value of a regressor, such as ``Open = 0``, or
at a place in the calendar, such as Sunday or 25 December. Each unit is either closed there or has
its usual share of zeros, and the panel says how common the first is. A spell is a run of zeros too
long to be chance, and its length has a Pareto distribution.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

_SLIP, _PRIOR_SHARE, _CHANCE = 0.01, 0.002, 1e-3
"""The chance of an outcome while closed, the prior share of closed places, a spell's p-value."""


class Closures(NamedTuple):
    """Which of (T, n) past outcomes are zeros of a closure, and the (H, n) chances of one ahead."""

    past: np.ndarray
    ahead: np.ndarray


def find_closures(
    y: np.ndarray, horizon: int, frequent: Iterable[np.ndarray], yearly: Iterable[np.ndarray]
) -> Closures:
    """Find the closures in (T, n) outcomes.

    The last two arguments have (T + H, n or 1) codes from 0, equal where a closure would recur, or
    -1. A `yearly` closure that a unit had once, in a spell, is not expected again.
    """
    n_past, is_zero, is_open = len(y), y == 0, ~np.isnan(y)
    ahead = np.zeros((horizon, y.shape[1]))
    if not is_zero.any():
        return Closures(is_zero, ahead)

    def close(codes: np.ndarray, doubtful: np.ndarray | bool) -> None:
        chances = _recurring(codes, is_zero, is_open, doubtful)
        is_open[is_zero & (chances[:n_past] > 0.5)] = False
        np.maximum(ahead, chances[n_past:], out=ahead)

    for codes in frequent:
        close(codes, False)
    in_spell, continuing = _spells(is_zero, is_open, horizon)
    for codes in yearly:
        close(codes, in_spell)
    ahead = np.maximum(ahead, continuing)
    return Closures(is_zero & (in_spell | ~is_open), np.where(ahead > 1 - _SLIP, 1.0, ahead))


def _recurring(
    codes: np.ndarray, is_zero: np.ndarray, is_open: np.ndarray, doubtful: np.ndarray | bool
) -> np.ndarray:
    """(T + H, n) The chance of a closure at each code, from the rows that still count as open."""
    n_past, n_units = is_zero.shape
    places = codes + 1
    cells, shape = places * n_units + np.arange(n_units), (places.max() + 1, n_units)

    def count(rows: np.ndarray) -> np.ndarray:
        return np.bincount(cells[:n_past][rows], minlength=np.prod(shape)).reshape(shape)

    seen, zeros, in_spells = count(is_open), count(is_open & is_zero), count(is_open & doubtful)
    is_lone = (seen == in_spells) & (seen < 2)
    seen, zeros = seen * ~is_lone, zeros * ~is_lone
    usual = ((zeros.sum(0) - zeros + 0.5) / (seen.sum(0) - seen + 1)).clip(None, 1 - 2 * _SLIP)
    evidence = zeros * np.log((1 - _SLIP) / usual) + (seen - zeros) * np.log(_SLIP / (1 - usual))
    share = np.full((shape[0], 1), _PRIOR_SHARE)
    for _ in range(8):
        chances = expit(logit(share) + evidence)
        share = ((chances * (seen > 0)).sum(1) + _PRIOR_SHARE)[:, None] / (
            (seen > 0).sum(1)[:, None] + 1
        )
    return np.where(codes < 0, 0.0, chances.ravel()[cells])


def _spells(
    is_zero: np.ndarray, is_open: np.ndarray, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """(T, n) The rows in spells of zeros, and the (H, n) chances that a last spell goes on."""
    zeros, others = is_zero & is_open, ~is_zero & is_open

    def run(zeros: np.ndarray, others: np.ndarray) -> np.ndarray:
        counts = zeros.cumsum(0)
        return counts - np.maximum.accumulate(counts * others)

    age = run(zeros, others)
    length, is_first = age + run(zeros[::-1], others[::-1])[::-1] - 1, zeros & (age == 1)
    entry = (is_first.sum(0) + 0.5) / (others.sum(0) + 1)
    shortest = np.ceil(np.log(_CHANCE) / np.log(entry.clip(None, 0.99)))
    in_spell = zeros & (length >= shortest)
    lasting = np.where(age[-1] >= shortest, age[-1], 0)
    exposure = np.log(length / shortest, where=in_spell & is_first, out=np.zeros(age.shape)).sum()
    n_ended = (in_spell & is_first).sum() - np.count_nonzero(lasting)
    shape = (n_ended + 1) / (exposure + 2)
    return in_spell, (lasting / (lasting + np.arange(1, horizon + 1)[:, None])) ** shape
