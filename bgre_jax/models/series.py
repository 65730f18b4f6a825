"""A panel as plain arrays, and the scales that priors and columns take from it."""

from typing import NamedTuple

import numpy as np

from bgre_jax._runtime.tracing import (
    as_array,
    either,
    larger,
    namespace,
    pad_to,
    padded_size,
    present,
)
from bgre_jax.core.design import Design, Past, replay
from bgre_jax.core.distributions import Number
from bgre_jax.core.link import Link
from bgre_jax.core.terms import Memory, root_mean_square
from bgre_jax.panel.calendar.steps import Calendar

_USUAL_SEASONS = (4, 7, 12, 52)
_SEASON_UNITS, _PAIRED_PERIODS = 10_000, 64


class Series(NamedTuple):
    """The numbers of a panel, in the user's units. Unknown values are NaN.

    Attributes
    ----------
    y : (N, T)
    x : (N, T, p)
    steps : (T,)
        The increasing calendar steps of the periods.
    season_length
        Steps in a season, or 1 if the calendar has none.
    is_log
        Whether `y` is a log, which a forecast may be asked to undo.
    calendar, regions
        The dates of the steps, and the (N,) codes of the regions whose holidays the units keep.
    columns
        The positions of the regressors among the panel's terms.
    """

    y: np.ndarray
    x: np.ndarray
    steps: np.ndarray
    season_length: int = 1
    is_log: bool = False
    calendar: Calendar | None = None
    regions: np.ndarray | None = None
    columns: tuple[int, ...] = ()

    def of_units(self, units: np.ndarray) -> "Series":
        """The series of some of the units."""
        regions = None if self.regions is None else self.regions[units]
        return self._replace(y=self.y[units], x=self.x[units], regions=regions)

    def as_lags(self, link: Link | None) -> "Series":
        """The series with its outcomes transformed as they are when they serve as lags."""
        return self if link is None else self._replace(y=link.as_lag(self.y))

    def changes(self) -> np.ndarray:
        """(N, T - 1) Changes between neighbouring periods."""
        return self.y[:, 1:] - self.y[:, :-1]


def run_through(
    series: Series, past: Past, location: Number, scale: Number
) -> tuple[np.ndarray, Memory]:
    """Make the (F, T, N) raw columns of a rescaled outcome, and the final (padded) memory."""
    n_units, n_periods = series.y.shape
    shape = padded_size(n_periods, 4), padded_size(n_units, 16)
    # Padding goes before the first period, so that the final memory is the last period's.
    outcome = pad_to(((series.y - location) / scale).T[::-1], shape, np.nan)[::-1]
    regressors = pad_to(series.x.T[:, ::-1], shape, np.nan)[:, ::-1]
    lead = shape[0] - n_periods
    steps = np.concatenate([series.steps[0] - np.arange(lead, 0, -1), series.steps])
    columns, memory = replay(past, outcome, regressors, steps)
    return as_array(columns)[:, lead:, :n_units], memory


def columns_of(series: Series, design: Design) -> tuple[np.ndarray, Memory]:
    """The raw columns and the final memory of a series, on the scale of a fitted design."""
    return run_through(series.as_lags(design.link), design.past, design.location, design.scale)


def outcome_scale(series: Series) -> float:
    """The sd of the outcome's changes, or of its values if it never changes."""
    changes, values = present(series.changes()), present(series.y)
    spread = root_mean_square(values - values.mean())
    # If the changes differ only by rounding error, their root mean square serves instead.
    noise, scale = 1e-13 * abs(values).max(), either(spread > 0, spread, 1.0)
    for deviations in [changes, changes - changes.mean()] if changes.size else []:
        size = root_mean_square(deviations)
        scale = either(size > noise, size, scale)
    return scale


def variance_floor(series: Series, scale: float, link: Link | None = None) -> float:
    """The default lower bound of an error variance, in units of `scale` squared.

    Outcomes that repeat exactly would form a group of almost no variance, which would then dictate
    the common coefficients. If the panel has such repeats, the floor is at least half the variance
    of the calmest units that do move, and it nears a typical unit's variance as repeats grow
    common. Otherwise it is too low to matter. Repeats at a link's point masses do not count, since
    their likelihood is a probability and cannot exceed 1.
    """
    if link is not None:
        inside = np.where(link.has_density(series.y), series.y, np.nan)
        series = series._replace(y=inside).as_lags(link)
    changes, xp = series.changes() / scale, namespace(series.y)
    counts = (~xp.isnan(changes)).sum(1)
    squares = xp.nansum(changes**2, axis=1) / xp.maximum(counts, 1)
    any_moves = (squares > 0).any()
    moving = xp.where((squares > 0) | ~any_moves, squares, np.nan)
    quiet, typical = xp.nanquantile(moving, np.array([0.05, 0.5]))
    share = (changes == 0).sum() / xp.maximum(counts.sum(), 1)
    repeats = (share > 0.01) | ((squares == 0) & (counts > 1)).any()
    floor = either(repeats, larger(quiet / 2, share * typical), 1e-6 * quiet)
    return either(any_moves, larger(floor, 1e-24), 1e-4)


def find_season(series: Series) -> int:
    """The season's length: the calendar's, or else one detected in the data, or else 0.

    A usual length is accepted if the signs of changes that far apart are clearly correlated, and
    more so than at one step nearer or farther. What all units share in a period is tested apart, as
    one series, and units that share other shocks count as fewer.
    """
    if series.season_length > 1:
        return series.season_length
    changes = np.diff(series.y[:_SEASON_UNITS], axis=1)
    is_step = (np.diff(series.steps) == 1) & ~np.isnan(changes).all(0)
    changes, steps = changes[:, is_step], series.steps[1:][is_step]
    if not len(steps):
        return 0
    shared = np.nanmedian(changes, axis=0)
    found = {0: 0.0}
    for signs in np.sign(changes - shared), np.sign(shared - np.median(shared))[None]:
        # Neighbouring changes share an outcome, which adds variance by Bartlett's formula.
        overlap = 1 + 2 * _sign_correlation(signs, steps, 1)[0] ** 2
        design_effect = overlap * _design_effect(signs[:, -_PAIRED_PERIODS:])
        for length in _USUAL_SEASONS:
            (before, _), (own, n_products), (after, _) = (
                _sign_correlation(signs, steps, length + offset) for offset in (-1, 0, 1)
            )
            excess, count = own - max((before + after) / 2, 0), n_products / design_effect
            if excess > max(0.1, 3 / np.sqrt(count + 1)):
                found[length] = max(excess * np.sqrt(count), found.get(length, 0))
    return max(found, key=found.__getitem__)


def _design_effect(signs: np.ndarray) -> float:
    """How many units count as one in a sum of products of (N, T) signs. It is 1 if independent.

    It is the variance of such sums among the pairs of periods that are equally far apart.
    """
    known, values = 1.0 * ~np.isnan(signs), np.nan_to_num(signs)
    earlier, later = np.nonzero(np.triu(counts := known.T @ known, 1))
    sums, counts = (values.T @ values)[earlier, later], counts[earlier, later]
    lags, at = np.unique(later - earlier, return_inverse=True)
    expected = counts * (np.bincount(at, sums) / np.bincount(at, counts))[at]
    return max(((sums - expected) ** 2 / counts).sum() / max(len(at) - len(lags), 1), 1.0)


def _sign_correlation(signs: np.ndarray, steps: np.ndarray, lag: int) -> tuple[float, int]:
    """The mean product of signs that are `lag` steps apart, and the number of products."""
    _, later, earlier = np.intersect1d(steps, steps + lag, return_indices=True)
    products = signs[:, later] * signs[:, earlier]
    products = products[~np.isnan(products)]
    return products.sum() / max(products.size, 1), products.size
