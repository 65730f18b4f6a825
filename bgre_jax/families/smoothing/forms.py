"""Units of any size on one footing: as they are and logged, in their own typical changes."""

from typing import NamedTuple

import numpy as np

from bgre_jax._runtime import robust
from bgre_jax.families.smoothing import seasons, slopes
from bgre_jax.families.smoothing.filter import Inputs
from bgre_jax.families.smoothing.slopes import Slopes

_REACH = 5.0
"""The most by which a long series' first scale differs from its own typical change."""

_MOST_GROWTH = 3.0
"""Beyond this many logs above a unit's highest outcome, its growth in logs goes on in a line."""


class History(NamedTuple):
    """Units' data in T successive periods, the last of which is the origin of forecasts.

    Attributes
    ----------
    y : (T, n)
    x : (T + H, n, p)
        The regressors, which may go on into the future.
    first_step
        The first period's step in the calendar.
    """

    y: np.ndarray
    x: np.ndarray
    first_step: int

    def of_units(self, units: np.ndarray | slice) -> "History":
        """Only these units."""
        return History(self.y[:, units], self.x[:, units], self.first_step)


class Norms(NamedTuple):
    """What is usual among a panel's units in one form.

    Attributes
    ----------
    change, elasticity
        The typical change of a unit is ``change * size ** elasticity``.
    drift, amplitude
        In typical changes.
    slopes
    """

    change: float
    elasticity: float
    drift: float
    amplitude: float
    slopes: Slopes


class Background(NamedTuple):
    """What a panel says of any of its units, before the unit's own data.

    Attributes
    ----------
    size
        The median unit's mean absolute outcome.
    is_positive
        Whether nearly all units are never negative. Only then are logs taken.
    shapes : (m, C)
        The seasonal shapes, by calendar step modulo m.
    shares : (C,)
        The share of the units that has each.
    norms
        For the outcome as it is, and logged.
    """

    size: float
    is_positive: bool
    shapes: np.ndarray
    shares: np.ndarray
    norms: tuple[Norms, ...]


class Footing(NamedTuple):
    """What n units' outcomes y are to the filter's z: ``f(y) = centre + slopes'x + scale z``.

    Attributes
    ----------
    shift : (n,)
        In the second form ``f(y) = log(y + shift)``. Where it is NaN, both forms have ``f(y) = y``.
    highest : (n,)
        The greatest value in the second form.
    centre, scale : (n, 2)
    slopes, slope_errors : (n, 2, p)
    shape_evidence : (n, C)
        The log likelihood of each seasonal shape.
    """

    shift: np.ndarray
    highest: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    slopes: np.ndarray
    slope_errors: np.ndarray
    shape_evidence: np.ndarray

    def outcomes(
        self, z: np.ndarray, x: np.ndarray, form: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The outcomes, and their derivatives, at (..., n, k) values in (n, k) forms."""
        at = np.arange(len(self.shift))[:, None], form
        centres = self.centre + np.einsum("...np,nfp->...nf", x, self.slopes)
        f, is_logged = (
            centres[..., *at] + self.scale[at] * z,
            (form == 1) & ~np.isnan(self.shift)[:, None],
        )
        highest = np.where(np.isnan(self.shift), 0.0, self.highest)[:, None] + _MOST_GROWTH
        grown = np.exp(f.clip(highest - 50, highest))
        undone = grown * (1 + (is_logged * (f - highest)).clip(0)) - self.shift[:, None]
        return np.where(is_logged, undone, f), self.scale[at] * np.where(is_logged, grown, 1.0)


def learn_background(history: History, length: int) -> Background:
    """What is usual in a panel whose seasons repeat after `length` periods."""
    y, x, sizes = history.y, history.x[: len(history.y)], robust.typical_size(history.y)
    size = float(robust.median(np.where(sizes > 0, sizes, np.nan), empty=1.0))
    is_positive = bool((y < 0).any(0).mean() <= 0.05)
    sizes = np.where(sizes > 0, sizes, size)
    norms, own = [], []
    for f in _forms(y, _shifts(y, sizes, is_positive)):
        found = slopes.learn_slopes(f, x)
        rest = f - np.einsum("tnp,np->tn", x, slopes.unit_slopes(f, x, found)[0])
        moves = robust.changes(rest)
        change = robust.typical_size(moves)
        change = np.where(change > 1e-9 * robust.typical_size(f), change, np.nan)
        line = _power_law(sizes, change)
        scale = _scales(rest, sizes, *line)
        drift = robust.median(robust.mean(robust.tamed(moves)) / scale, empty=0.0)
        norms.append(Norms(*line, float(drift), 0.0, found))
        own.append(_profiles(rest / scale, history.first_step, length))
    shapes = seasons.learn_shapes(own[1]) if length > 1 else np.zeros((1, 1))
    for at, profiles in enumerate(own):
        amplitude, evidence = seasons.match(profiles, shapes, None)
        nearest = evidence.argmax(1)
        usual = robust.median(amplitude[np.arange(len(nearest)), nearest])
        norms[at] = norms[at]._replace(amplitude=float(usual))
    shares = (np.bincount(nearest, minlength=shapes.shape[1]) + 1) / (
        len(nearest) + shapes.shape[1]
    )
    return Background(size, is_positive, shapes, shares, tuple(norms))


def standardise(
    history: History, background: Background, shares: np.ndarray
) -> tuple[Inputs, Footing]:
    """Some units as the filter reads them. Each depends only on its own data and the background.

    `shares` has the prior probability of each seasonal shape, of shape (C,) or (n, C).
    """
    y, x, length = history.y, history.x[: len(history.y)], len(background.shapes)
    sizes = robust.typical_size(y)
    sizes = np.where(sizes > 0, sizes, background.size)
    shift, known = _shifts(y, sizes, background.is_positive), ~np.isnan(y)
    is_scored = known & (known.cumsum(0) > np.clip(known.sum(0) // 3, 1, length))
    parts = []
    for logged, f in enumerate(_forms(y, shift)):
        is_logged = logged & ~np.isnan(shift)
        norms = background.norms[logged]
        own_slopes, errors = slopes.unit_slopes(f, x, norms.slopes)
        rest = f - np.einsum("tnp,np->tn", x, own_slopes)
        centre = robust.median(rest, empty=0.0)
        scale = _scales(rest, sizes, norms.change, norms.elasticity)
        z = (rest - centre) / scale
        log_slope = np.where(is_scored, -np.log(scale) - f * is_logged, np.nan)
        profiles = _profiles(z, history.first_step, length)
        usual = np.full(len(scale), norms.amplitude)
        amplitude, evidence = seasons.match(profiles, background.shapes, usual)
        odds = shares * np.exp(evidence - evidence.max(1, keepdims=True))
        shape = background.shapes @ (amplitude * odds / odds.sum(1, keepdims=True)).T
        shape = np.roll(shape, -history.first_step, 0)
        parts.append(
            (
                z,
                log_slope,
                shape,
                np.full(len(scale), norms.drift),
                centre,
                scale,
                own_slopes,
                errors,
            )
        )
    *inputs, centre, scale, own_slopes, errors = (
        np.stack(pair, -1) for pair in zip(*parts, strict=True)
    )
    highest = np.fmax(np.fmax.reduce(f), np.log(sizes))
    return Inputs(*inputs), Footing(
        shift, highest, centre, scale, own_slopes.swapaxes(1, 2), errors.swapaxes(1, 2), evidence
    )


def _shifts(y: np.ndarray, sizes: np.ndarray, is_positive: bool) -> np.ndarray:
    least = np.where(np.isnan(y), np.inf, y).min(0)
    return np.where((least < 0) | (not is_positive), np.nan, (least == 0) * sizes / 4)


def _forms(y: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return y, np.where(np.isnan(shift), y, np.log(y + shift))


def _power_law(sizes: np.ndarray, changes: np.ndarray) -> tuple[float, float]:
    """The line of log changes on log sizes through the medians of the smaller and larger half."""
    points = np.log([sizes, changes]).T[~np.isnan(changes)]
    points = points[np.argsort(points[:, 0])]
    half = len(points) // 2
    run, rise = robust.median(points[half:], empty=0.0) - robust.median(points[:half])
    elasticity = float(np.clip(np.nan_to_num(rise * run / (run**2 + 0.1)), -0.5, 1))
    return float(np.exp(robust.median(points @ [-elasticity, 1], empty=0.0))), elasticity


def _scales(rest: np.ndarray, sizes: np.ndarray, change: float, elasticity: float) -> np.ndarray:
    """The typical change of a unit of each size, unless the unit's own are far from it."""
    moves, usual = robust.changes(rest), change * sizes**elasticity
    own, count = robust.typical_size(moves), (~np.isnan(moves)).sum(0)
    reach = _REACH ** np.maximum(8 / np.maximum(count, 1), 1)
    is_told = own > 1e-9 * robust.typical_size(rest)
    return np.where(is_told, np.clip(usual, own / reach, own * reach), usual)


def _profiles(z: np.ndarray, first_step: int, length: int) -> seasons.Profiles:
    values, counts, noise = seasons.profiles(z, length)
    return seasons.Profiles(np.roll(values, first_step, 0), np.roll(counts, first_step, 0), noise)
