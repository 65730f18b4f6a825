"""Units of any size on one footing: as they are and logged, in their own typical changes."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bgre_jax._runtime import robust
from bgre_jax.families.smoothing.filter import Inputs
from bgre_jax.models.series import Series, find_season

# --------------------------------------------------------------------------------------------------
# The few seasonal shapes that a panel's units share, and each unit's part in them.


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


def seasonal_profiles(z: np.ndarray, length: int) -> Profiles:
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
    own = seasonal_profiles((z - robust.median(z)) / np.where(change > 0, change, np.inf), length)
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


# --------------------------------------------------------------------------------------------------
# The regressors' slopes, from changes on changes: one for the panel, and each unit's near it.


_ROUNDS = 5
_OVERLAP = 1.5
"""Neighbouring changes share an outcome's noise, which raises a slope's variance by up to this."""

_PRIOR_SDS = np.append(0.0, 2.0 ** np.arange(14))
_PRIOR_COUNTS = np.append(0.5, 0.75 ** np.arange(14) / 2)
"""A slope's prior is a mixture of normals with these sds, in standard errors, and these weights."""


class Slopes(NamedTuple):
    """The panel's slopes.

    Attributes
    ----------
    mean, error : (p,)
        The shrunken estimates, and the standard errors before shrinking.
    spread : (p,)
        The sd of the units' slopes around them.
    root : (p, p)
        The square root of their posterior covariance. If None, it has `error` on its diagonal.
    leverage
        The share of the errors' variance that fitting the slopes took away.
    """

    mean: np.ndarray
    error: np.ndarray
    spread: np.ndarray
    root: np.ndarray | None = None
    leverage: float = 0.0

    @property
    def clarity(self) -> np.ndarray:
        """(p,) From 0 for a slope that cannot be told from zero, to 1."""
        return self.mean**2 / (self.mean**2 + self.error**2 + 1e-300)

    def loadings(self, moves: np.ndarray) -> np.ndarray:
        """(..., p) What each independent error in the slopes does, given the regressors' moves."""
        return moves * self.error if self.root is None else moves @ self.root


def learn_slopes(z: np.ndarray, x: np.ndarray) -> Slopes:
    """Regress the changes of (T, n) outcomes on those of (T, n, p) regressors, robustly.

    The slopes are shrunk by as much as they look like noise, taken together. So a regressor that
    does nothing is not fitted to the errors, which would make forecasts seem surer.
    """
    n_terms = x.shape[2]
    slopes = np.zeros(n_terms)
    if not n_terms:
        return Slopes(slopes, slopes, slopes)
    changes = _changes(z, x)
    for _ in range(_ROUNDS):
        moves, rest = _weighted(z - x @ slopes, changes)
        information, cross = (moves**2).sum(0), np.einsum("tnp,tn->np", moves, rest)
        usual = robust.median(np.where(information > 0, information, np.nan), empty=1.0)
        extra = _excess_variance(cross**2 / np.where(information > 0, information, np.nan))
        # No unit counts for more than a few usual ones, however small its changes.
        share = 1 / np.maximum((information / usual).max(1) / 4, 1)
        flat = (moves * np.sqrt(share)[:, None]).reshape(-1, n_terms)
        square = flat.T @ flat + np.diag(usual) * 1e-6
        inverse = np.linalg.inv(square)
        by_period = np.einsum("tnp,tn->tp", moves, share * rest) @ inverse
        estimates = slopes + by_period.sum(0)
        # What a period's units share counts once, as it must for a regressor that they share too.
        clustered = ((by_period - by_period.mean(0)) ** 2).sum(0) * len(z) / max(len(z) - 2, 1)
        variance = np.maximum(np.diag(inverse) * (_OVERLAP + extra), clustered)
        # In standard errors, the estimates have a precision whose inverse has a unit diagonal.
        precision = square * np.sqrt(np.outer(np.diag(inverse), np.diag(inverse)))
        scores, kept = estimates / np.sqrt(variance), _shrinkage(estimates / np.sqrt(variance))
        covariance = np.linalg.inv(precision + np.diag(1 / kept - 1))
        slopes = np.sqrt(variance) * (covariance @ precision @ scores)
    values, vectors = np.linalg.eigh(covariance)
    root = np.sqrt(variance)[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
    leverage = float((covariance * precision).sum() / max(np.count_nonzero(rest), n_terms))
    return Slopes(slopes, np.sqrt(variance), np.sqrt(extra / usual), root, leverage)


def unit_slopes(z: np.ndarray, x: np.ndarray, panel: Slopes) -> tuple[np.ndarray, np.ndarray]:
    """(n, p) The posterior means and standard deviations of the units' slopes."""
    means, variances = np.zeros(x.shape[1:]) + panel.mean, np.zeros(x.shape[1:]) + panel.error**2
    if (varies := panel.spread > 0).any():
        moves, rest = _weighted(z - x @ panel.mean, _changes(z, x[..., varies]))
        outer = np.outer(panel.spread[varies], panel.spread[varies])
        square = moves.transpose(1, 2, 0) @ moves.swapaxes(0, 1)
        covariance = np.linalg.inv(square * outer + np.eye(len(outer))) * outer
        means[:, varies] += np.einsum(
            "npq,nq->np", covariance, np.einsum("tnp,tn->np", moves, rest)
        )
        variances[:, varies] += np.einsum("npp->np", covariance)
    return means, np.sqrt(variances)


def _changes(z: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The regressors' changes from each known outcome to the next, and 0 elsewhere."""
    return np.nan_to_num(robust.changes(np.where(np.isnan(z)[..., None], np.nan, x)))


def _weighted(residuals: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a weighted least squares step for Student errors, less each unit's drift."""
    rest = robust.changes(residuals)
    scale = robust.typical_size(rest - robust.mean(robust.tamed(rest)))
    scale = np.where(scale > 0, np.maximum(scale, robust.typical_size(rest) / 2), np.inf)
    rest = (rest - robust.mean(robust.tamed(rest))) / scale
    weights = np.nan_to_num(1.2 / (1 + rest**2 / 5))
    moves = np.nan_to_num(changes / scale[:, None])
    moves -= np.einsum("tn,tnp->np", weights, moves) / (weights.sum(0)[:, None] + 1e-9)
    return moves * np.sqrt(weights)[..., None], np.nan_to_num(rest) * np.sqrt(weights)


def _excess_variance(scores: np.ndarray) -> np.ndarray:
    """(p,) By how much units' (n, p) squared scores exceed noise, if not by chance."""
    extra = robust.mean(np.minimum(scores, 25), empty=0.0) - _OVERLAP
    noise = _OVERLAP * np.sqrt(2 / np.maximum((~np.isnan(scores)).sum(0), 1))
    return np.where(extra > noise * np.sqrt(2 * np.log(scores.shape[1])), extra, 0.0)


def _shrinkage(scores: np.ndarray) -> np.ndarray:
    """(p,) The share of each estimate to keep, given all of them in standard errors.

    This is adaptive shrinkage (Stephens, 2017): the weights of the prior are learned from the
    estimates, by expectation-maximisation.
    """
    variances = 1 + _PRIOR_SDS**2
    logs, counts = -(np.log(variances) + scores[:, None] ** 2 / variances) / 2, _PRIOR_COUNTS
    for _ in range(100):
        chances = softmax(logs + np.log(counts), 1)
        counts = _PRIOR_COUNTS + chances.sum(0)
    return np.clip(chances @ (1 - 1 / variances), 1e-9, 1)


# --------------------------------------------------------------------------------------------------
# Units of any size on one footing: as they are and logged, in their own typical changes.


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
        found = learn_slopes(f, x)
        rest = f - np.einsum("tnp,np->tn", x, unit_slopes(f, x, found)[0])
        moves = robust.changes(rest)
        change = robust.typical_size(moves)
        change = np.where(change > 1e-9 * robust.typical_size(f), change, np.nan)
        line = _power_law(sizes, change)
        scale = _scales(rest, sizes, *line)
        drift = robust.median(robust.mean(robust.tamed(moves)) / scale, empty=0.0)
        norms.append(Norms(*line, float(drift), 0.0, found))
        own.append(_profiles(rest / scale, history.first_step, length))
    shapes = learn_shapes(own[1]) if length > 1 else np.zeros((1, 1))
    for at, profiles in enumerate(own):
        amplitude, evidence = match(profiles, shapes, None)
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
        own_slopes, errors = unit_slopes(f, x, norms.slopes)
        rest = f - np.einsum("tnp,np->tn", x, own_slopes)
        centre = robust.median(rest, empty=0.0)
        scale = _scales(rest, sizes, norms.change, norms.elasticity)
        z = (rest - centre) / scale
        log_slope = np.where(is_scored, -np.log(scale) - f * is_logged, np.nan)
        profiles = _profiles(z, history.first_step, length)
        usual = np.full(len(scale), norms.amplitude)
        amplitude, evidence = match(profiles, background.shapes, usual)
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


def _profiles(z: np.ndarray, first_step: int, length: int) -> Profiles:
    values, counts, noise = seasonal_profiles(z, length)
    return Profiles(np.roll(values, first_step, 0), np.roll(counts, first_step, 0), noise)
