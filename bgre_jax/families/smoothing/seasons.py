"""The few seasonal shapes that a panel's units share, and each unit's part in them."""

from typing import NamedTuple

import numpy as np

from bgre_jax._runtime import robust
from bgre_jax.models.series import Series, find_season

MOST_SHAPES = 6
_USUAL_LENGTHS = (4, 7, 12, 24, 52)
_SEARCHED_UNITS, _SEARCHED_PERIODS = 500, 800


class Profiles(NamedTuple):
    """What n units' own data say of their seasons.

    Attributes
    ----------
    values, counts : (m, n)
        The mean departure from the trend in each season, and the outcomes behind it.
    noise : (n,)
        The variance of one departure.
    """

    values: np.ndarray
    counts: np.ndarray
    noise: np.ndarray


def profiles(z: np.ndarray, length: int) -> Profiles:
    """The profiles of (T, n) series in units of their typical changes."""
    known, half = ~np.isnan(z), length // 2
    z = robust.tamed(z, 8)

    def around(values: np.ndarray) -> np.ndarray:
        sums = np.pad(values, [(half + 1, half), (0, 0)]).cumsum(0)
        wide = sums[2 * half + 1 :] - sums[: len(z)]
        return wide if length % 2 else (wide + sums[2 * half : -1] - sums[1 : len(z) + 1]) / 2

    count = around(known * 1.0)
    rest = z - around(np.nan_to_num(z)) / np.maximum(count, 0.5)
    # A window that is cut short takes some trend for season, so only short series use one.
    is_whole = count >= 0.9 * length
    is_short = (is_whole & known).sum(0) < length
    rest = np.where(is_whole | is_short, rest, np.nan)
    rest = np.pad(rest, [(0, -len(z) % length), (0, 0)], constant_values=np.nan)
    rest = rest.reshape(-1, length, z.shape[1])
    values, counts = robust.mean(rest, empty=0.0), (~np.isnan(rest)).sum(0)
    spare = np.maximum(counts - 1, 0).sum(0)
    return Profiles(values, counts, (np.nansum((rest - values) ** 2, (0, 1)) + 1) / (spare + 2))


def season_length(series: Series, season: bool | int) -> int:
    """The length that a model's ``season`` comes to: 1 if there is none, or no period repeats."""
    length = int(season)
    if season is True and (length := series.season_length) == 1:
        gains = {
            one: (one - 1) * (ratio - 1)
            for one in _USUAL_LENGTHS
            if (ratio := _strength(series, one)) > 3.5
        }
        # A multiple of the true length explains as much, so the shortest of the best is taken.
        best = (one for one, gain in gains.items() if gain > 0.8 * max(gains.values()))
        length = next(best, 0) or find_season(series)
    return length if 1 < length <= np.ptp(series.steps) else 1


def is_seasonal(series: Series, length: int) -> bool:
    """Whether most units clearly have a season of this length."""
    return length > 1 and _strength(series, length) > 2


def _strength(series: Series, length: int) -> float:
    """The median unit's F ratio of seasonal means to noise, or 0 without two cycles to compare."""
    ages = series.steps[-1] - series.steps
    y = series.y[:: -(-len(series.y) // _SEARCHED_UNITS), ages < _SEARCHED_PERIODS].T
    z = np.full((min(ages[0] + 1, _SEARCHED_PERIODS), y.shape[1]), np.nan)
    z[ages[ages < _SEARCHED_PERIODS]] = y
    change = robust.typical_size(robust.changes(z))
    own = profiles((z - robust.median(z)) / np.where(change > 0, change, np.inf), length)
    ratios = (own.counts * (own.values - own.values.mean(0)) ** 2).sum(0) / own.noise / (length - 1)
    return float(robust.median(ratios[own.counts.sum(0) >= 2 * length], empty=0.0))


def learn_shapes(own: Profiles) -> np.ndarray:
    """(m, C) Shapes of mean square 1, by spherical k-means, as many as their evidence pays for."""
    length, n_units = own.values.shape
    values = own.values - own.values.mean(0)
    power = (own.counts * values**2).sum(0) / own.noise
    # Each unit has one vote at most, however strong its season.
    votes = _unit_length(values) * np.sqrt(power / (power + length)) * (own.counts > 0).mean(0)
    shapes = _unit_length(votes.sum(1, keepdims=True))
    best, kept = -np.inf, shapes
    for n_shapes in range(1, MOST_SHAPES + 1):
        for _ in range(10):
            nearest = (shapes.T @ votes).argmax(0)
            shapes = _unit_length(votes @ np.eye(n_shapes)[nearest])
        fits = (shapes.T @ votes).max(0).clip(0)
        left = (votes**2).sum(0) - fits**2
        score = (
            -(length - 1) / 2 * (n_units * np.log(left.mean() + 0.02) + n_shapes * np.log(n_units))
        )
        score -= n_units * np.log(n_shapes)
        if score > best:
            best, kept = score, shapes
        shapes = np.column_stack([shapes, _unit_length(votes[:, left.argmax()])])
    return kept * np.sqrt(length)


def match(
    own: Profiles, shapes: np.ndarray, usual: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """(n, C) Each unit's amplitude under each shape, and the log likelihood of its profile.

    `usual` is the (n,) amplitude expected beforehand, give or take as much again.
    """
    weights = own.counts / own.noise
    total = np.maximum(weights.sum(0), 1e-9)[:, None]
    values = own.values - (weights * own.values).sum(0) / total[:, 0]
    cross = (weights * values).T @ shapes
    square = (weights.T @ shapes**2 - (weights.T @ shapes) ** 2 / total).clip(1e-9)
    centre, precision = (
        (0.0, 0.0) if usual is None else (usual[:, None], 1 / (usual[:, None] ** 2 + 1e-6))
    )
    amplitude = ((cross + centre * precision) / (square + precision)).clip(0)
    misfit = (weights * values**2).sum(0)[:, None] - 2 * amplitude * cross + amplitude**2 * square
    misfit = misfit.clip(0) + precision * (amplitude - centre) ** 2
    # A unit's own quirks are noise too, which tells no shape from another.
    quirks = np.maximum(misfit.min(1, keepdims=True) / max(len(shapes) - 2, 1), 1)
    return amplitude, -misfit / quirks / 2


def _unit_length(columns: np.ndarray) -> np.ndarray:
    return columns / (np.linalg.norm(columns, axis=0) + 1e-12)
