"""Standardise a panel for exponential smoothing, in two *forms*: in levels and in logs.

Units may differ in size by orders of magnitude. So each has its regressors' part and its median
removed, and is divided by its typical change. What that needs of the panel is estimated once, by
robust empirical Bayes, and held fixed during sampling. The file has three steps:

1. Seasons: a classical decomposition of each unit, clustered into a few shapes (`learn_shapes`).
2. Slopes: a robust regression in first differences, with shrinkage (`learn_slopes`).
3. `panel_statistics` collects what the units share, and `standardise` applies it to any unit.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bgre_jax._runtime import robust
from bgre_jax.families.history import History
from bgre_jax.families.smoothing.filter import Inputs
from bgre_jax.models.series import Series, find_season

# Step 1: seasonal shapes.

MOST_SHAPES = 6
_USUAL_LENGTHS = (4, 7, 12, 24, 52)
_SEARCHED_UNITS, _SEARCHED_PERIODS = 500, 800


class Profiles(NamedTuple):
    """The seasonal means of n units, in a cycle of m seasons.

    Attributes
    ----------
    values, counts : (m, n)
        The mean detrended outcome in each season, and the number of outcomes in that mean.
    noise : (n,)
        The residual variance of one detrended outcome.
    """

    values: np.ndarray
    counts: np.ndarray
    noise: np.ndarray


def seasonal_profiles(z: np.ndarray, length: int) -> Profiles:
    """Detrend (T, n) standardised series by a centred moving average, and average by season."""
    known, half = ~np.isnan(z), length // 2
    z = robust.tamed(z, 8)

    def moving_sum(values: np.ndarray) -> np.ndarray:
        sums = np.pad(values, [(half + 1, half), (0, 0)]).cumsum(0)
        wide = sums[2 * half + 1 :] - sums[: len(z)]
        return wide if length % 2 else (wide + sums[2 * half : -1] - sums[1 : len(z) + 1]) / 2

    count = moving_sum(known * 1.0)
    rest = z - moving_sum(np.nan_to_num(z)) / np.maximum(count, 0.5)
    # A truncated window mistakes some trend for season, so only short series use one.
    is_whole = count >= 0.9 * length
    is_short = (is_whole & known).sum(0) < length
    rest = np.where(is_whole | is_short, rest, np.nan)
    rest = np.pad(rest, [(0, -len(z) % length), (0, 0)], constant_values=np.nan)
    rest = rest.reshape(-1, length, z.shape[1])
    values, counts = robust.mean(rest, empty=0.0), (~np.isnan(rest)).sum(0)
    spare = np.maximum(counts - 1, 0).sum(0)
    return Profiles(values, counts, (np.nansum((rest - values) ** 2, (0, 1)) + 1) / (spare + 2))


def season_length(series: Series, season: bool | int | tuple[int, ...]) -> int:
    """Resolve a model's ``season`` to a length, which is 1 if none is asked for or none repeats.

    ``True`` takes the calendar's length, or failing that the one that the data support best.
    """
    length = int(np.min(season))
    if season is True and (length := series.season_length) == 1:
        gains = {
            one: (one - 1) * (ratio - 1)
            for one in _USUAL_LENGTHS
            if (ratio := _seasonal_f_ratio(series, one)) > 3.5
        }
        # A multiple of the true length explains as much, so the shortest of the best is taken.
        best = (one for one, gain in gains.items() if gain > 0.8 * max(gains.values()))
        length = next(best, 0) or find_season(series)
    return length if 1 < length <= np.ptp(series.steps) else 1


def is_seasonal(series: Series, length: int) -> bool:
    """Whether most units clearly have a season of this length."""
    return length > 1 and _seasonal_f_ratio(series, length) > 2


def _seasonal_f_ratio(series: Series, length: int) -> float:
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
    """(m, C) Cluster the units' seasonal profiles into shapes of mean square 1.

    The method is spherical k-means, with C chosen by a penalised likelihood like the BIC.
    """
    length, n_units = own.values.shape
    values = own.values - own.values.mean(0)
    power = (own.counts * values**2).sum(0) / own.noise
    # A unit's weight rises with its signal-to-noise ratio, but never above 1.
    directions = _unit_length(values) * np.sqrt(power / (power + length)) * (own.counts > 0).mean(0)
    shapes = _unit_length(directions.sum(1, keepdims=True))
    best, kept = -np.inf, shapes
    for n_shapes in range(1, MOST_SHAPES + 1):
        for _ in range(10):
            nearest = (shapes.T @ directions).argmax(0)
            shapes = _unit_length(directions @ np.eye(n_shapes)[nearest])
        fits = (shapes.T @ directions).max(0).clip(0)
        left = (directions**2).sum(0) - fits**2
        cost = n_units * np.log(left.mean() + 0.02) + n_shapes * np.log(n_units)
        score = -(length - 1) / 2 * cost - n_units * np.log(n_shapes)
        if score > best:
            best, kept = score, shapes
        shapes = np.column_stack([shapes, _unit_length(directions[:, left.argmax()])])
    return kept * np.sqrt(length)


def match_shapes(
    own: Profiles, shapes: np.ndarray, usual: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """(n, C) Each unit's amplitude under each shape, and its profile's log quasi-likelihood.

    `usual`, if given, is both the (n,) mean and the sd of a normal prior on the amplitude.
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
    # Misfit that even the best shape leaves is overdispersion, as in a quasi-likelihood.
    dispersion = np.maximum(misfit.min(1, keepdims=True) / max(len(shapes) - 2, 1), 1)
    return amplitude, -misfit / dispersion / 2


def _unit_length(columns: np.ndarray) -> np.ndarray:
    return columns / (np.linalg.norm(columns, axis=0) + 1e-12)


# Step 2: the regressors' slopes.

_ROUNDS = 5
_OVERLAP = 1.5
"""Successive differences share an outcome's noise, which inflates a slope's variance up to this."""

_PRIOR_SDS = np.append(0.0, 2.0 ** np.arange(14))
_PRIOR_COUNTS = np.append(0.5, 0.75 ** np.arange(14) / 2)
"""The sds, in standard errors, and the weights' pseudo-counts of a slope's normal mixture prior."""


class Slopes(NamedTuple):
    """The panel's slopes on p regressors.

    Attributes
    ----------
    mean, error, spread : (p,)
        The shrunken estimates, their standard errors before shrinkage, and the sd across units.
    root : (p, p)
        The square root of the posterior covariance. None stands for ``diag(error)``.
    leverage
        The effective number of slopes per row: the share of error variance lost to overfitting.
    """

    mean: np.ndarray
    error: np.ndarray
    spread: np.ndarray
    root: np.ndarray | None = None
    leverage: float = 0.0

    @property
    def signal_share(self) -> np.ndarray:
        """(p,) t^2 / (1 + t^2) for each slope's t ratio: 0 for pure noise, 1 if certain."""
        return self.mean**2 / (self.mean**2 + self.error**2 + 1e-300)

    def loadings(self, moves: np.ndarray) -> np.ndarray:
        """(..., p) A forecast's loadings on independent slope errors, given changes in x."""
        return moves * self.error if self.root is None else moves @ self.root


def learn_slopes(z: np.ndarray, x: np.ndarray) -> Slopes:
    """Regress the first differences of (T, n) outcomes on those of (T, n, p) regressors.

    The fit is by iteratively reweighted least squares for Student errors. Adaptive shrinkage keeps
    irrelevant regressors from fitting the noise, which would make forecasts too narrow.
    """
    n_terms = x.shape[2]
    slopes = np.zeros(n_terms)
    if not n_terms:
        return Slopes(slopes, slopes, slopes)
    changes = _changes(z, x)
    for _ in range(_ROUNDS):
        moves, rest = _reweighted_rows(z - x @ slopes, changes)
        information, cross = (moves**2).sum(0), np.einsum("tnp,tn->np", moves, rest)
        usual = robust.median(np.where(information > 0, information, np.nan), empty=1.0)
        extra = _excess_variance(cross**2 / np.where(information > 0, information, np.nan))
        # Cap a unit's information at four times the median's, however small its errors.
        share = 1 / np.maximum((information / usual).max(1) / 4, 1)
        flat = (moves * np.sqrt(share)[:, None]).reshape(-1, n_terms)
        square = flat.T @ flat + np.diag(usual) * 1e-6
        inverse = np.linalg.inv(square)
        by_period = np.einsum("tnp,tn->tp", moves, share * rest) @ inverse
        estimates = slopes + by_period.sum(0)
        # Cluster the variance by period, as is needed when units share shocks and a regressor.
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
    """(n, p) The posterior means and sds of the units' slopes, as random coefficients."""
    means, variances = np.zeros(x.shape[1:]) + panel.mean, np.zeros(x.shape[1:]) + panel.error**2
    if (varies := panel.spread > 0).any():
        moves, rest = _reweighted_rows(z - x @ panel.mean, _changes(z, x[..., varies]))
        outer = np.outer(panel.spread[varies], panel.spread[varies])
        square = moves.transpose(1, 2, 0) @ moves.swapaxes(0, 1)
        covariance = np.linalg.inv(square * outer + np.eye(len(outer))) * outer
        cross = np.einsum("tnp,tn->np", moves, rest)
        means[:, varies] += np.einsum("npq,nq->np", covariance, cross)
        variances[:, varies] += np.einsum("npp->np", covariance)
    return means, np.sqrt(variances)


def _changes(z: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The regressors' changes from each known outcome to the next, and 0 elsewhere."""
    return np.nan_to_num(robust.changes(np.where(np.isnan(z)[..., None], np.nan, x)))


def _reweighted_rows(residuals: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted regressors and residuals for Student errors, with each unit's drift removed."""
    rest = robust.changes(residuals)
    scale = robust.typical_size(rest - robust.mean(robust.tamed(rest)))
    scale = np.where(scale > 0, np.maximum(scale, robust.typical_size(rest) / 2), np.inf)
    rest = (rest - robust.mean(robust.tamed(rest))) / scale
    weights = np.nan_to_num(1.2 / (1 + rest**2 / 5))
    moves = np.nan_to_num(changes / scale[:, None])
    moves -= np.einsum("tn,tnp->np", weights, moves) / (weights.sum(0)[:, None] + 1e-9)
    return moves * np.sqrt(weights)[..., None], np.nan_to_num(rest) * np.sqrt(weights)


def _excess_variance(scores: np.ndarray) -> np.ndarray:
    """(p,) The mean of (n, p) squared scores above its null value, or 0 if not significant."""
    extra = robust.mean(np.minimum(scores, 25), empty=0.0) - _OVERLAP
    noise = _OVERLAP * np.sqrt(2 / np.maximum((~np.isnan(scores)).sum(0), 1))
    return np.where(extra > noise * np.sqrt(2 * np.log(scores.shape[1])), extra, 0.0)


def _shrinkage(scores: np.ndarray) -> np.ndarray:
    """(p,) The shrinkage factor of each estimate, given all of their t ratios.

    This is adaptive shrinkage (Stephens, 2017): the weights of the mixture prior are learned from
    the estimates, by expectation-maximisation.
    """
    variances = 1 + _PRIOR_SDS**2
    logs, counts = -(np.log(variances) + scores[:, None] ** 2 / variances) / 2, _PRIOR_COUNTS
    for _ in range(100):
        chances = softmax(logs + np.log(counts), 1)
        counts = _PRIOR_COUNTS + chances.sum(0)
    return np.clip(chances @ (1 - 1 / variances), 1e-9, 1)


# Step 3: standardisation.

_SCALE_RANGE = 5.0
"""The largest factor between a long series' initial scale and its own typical change."""

_MOST_GROWTH = 3.0
"""Beyond this many log points above a unit's highest outcome, exp() is continued linearly."""


class FormStatistics(NamedTuple):
    """Typical values across a panel's units, in one form.

    A unit's typical change is ``change * size ** elasticity``, where its size is its mean absolute
    outcome. ``drift`` and the seasonal ``amplitude`` are medians, measured in typical changes.
    """

    change: float
    elasticity: float
    drift: float
    amplitude: float
    slopes: Slopes


class PanelStatistics(NamedTuple):
    """The estimates pooled over a panel, which serve as an empirical prior for any unit.

    Attributes
    ----------
    size
        The median unit's mean absolute outcome.
    is_positive
        Whether nearly all units are never negative. Only then are logs taken.
    shapes, shares : (m, C), (C,)
        The seasonal shapes, by calendar step modulo m, and the share of units nearest to each.
    by_form
        The statistics in levels, then in logs.
    """

    size: float
    is_positive: bool
    shapes: np.ndarray
    shares: np.ndarray
    by_form: tuple[FormStatistics, ...]


class Scaling(NamedTuple):
    """The map from n units' standardised z to outcomes: ``f(y) = centre + slopes'x + scale z``.

    Attributes
    ----------
    shift : (n,)
        In the second form ``f(y) = log(y + shift)``. Where it is NaN, both forms have ``f(y) = y``.
    highest : (n,)
        The greatest value in the second form.
    centre, scale : (n, 2)
    slopes, slope_errors : (n, 2, p)
    shape_log_likelihood : (n, C)
        The log quasi-likelihood of the unit's seasonal means in the second form, under each shape.
    """

    shift: np.ndarray
    highest: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    slopes: np.ndarray
    slope_errors: np.ndarray
    shape_log_likelihood: np.ndarray

    def of_units(self, units: np.ndarray | slice) -> "Scaling":
        """Select some of the units."""
        return Scaling(*(values[units] for values in self))

    def outcomes(
        self, z: np.ndarray, x: np.ndarray, form: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return y and dy/dz at (..., n, k) values of z, whose (n, k) `form` is 1 for logs."""
        at = np.arange(len(self.shift))[:, None], form
        centres = self.centre + np.einsum("...np,nfp->...nf", x, self.slopes)
        f = centres[..., *at] + self.scale[at] * z
        is_logged = (form == 1) & ~np.isnan(self.shift)[:, None]
        highest = np.where(np.isnan(self.shift), 0.0, self.highest)[:, None] + _MOST_GROWTH
        grown = np.exp(f.clip(highest - 50, highest))
        undone = grown * (1 + (is_logged * (f - highest)).clip(0)) - self.shift[:, None]
        return np.where(is_logged, undone, f), self.scale[at] * np.where(is_logged, grown, 1.0)


def panel_statistics(history: History, length: int) -> PanelStatistics:
    """Estimate the pooled statistics of a panel whose seasons repeat after `length` periods."""
    y, x, sizes = history.y, history.x[: len(history.y)], robust.typical_size(history.y)
    size = float(robust.median(np.where(sizes > 0, sizes, np.nan), empty=1.0))
    is_positive = bool((y < 0).any(0).mean() <= 0.05)
    sizes = np.where(sizes > 0, sizes, size)
    stats, own = [], []
    for f in _forms(y, _shifts(y, sizes, is_positive)):
        found = learn_slopes(f, x)
        rest = f - np.einsum("tnp,np->tn", x, unit_slopes(f, x, found)[0])
        moves = robust.changes(rest)
        change = robust.typical_size(moves)
        change = np.where(change > 1e-9 * robust.typical_size(f), change, np.nan)
        line = _power_law(sizes, change)
        scale = _scales(rest, sizes, *line)
        drift = robust.median(robust.mean(robust.tamed(moves)) / scale, empty=0.0)
        stats.append(FormStatistics(*line, float(drift), 0.0, found))
        own.append(_profiles(rest / scale, history.first_step, length))
    shapes = learn_shapes(own[1]) if length > 1 else np.zeros((1, 1))
    nearest = []
    for at, profiles in enumerate(own):
        amplitude, log_likelihood = match_shapes(profiles, shapes, None)
        nearest.append(log_likelihood.argmax(1))
        usual = robust.median(amplitude[np.arange(len(amplitude)), nearest[at]])
        stats[at] = stats[at]._replace(amplitude=float(usual))
    counts = np.bincount(nearest[1], minlength=shapes.shape[1]) + 1  # In logs, as the shapes are.
    shares = counts / counts.sum()
    return PanelStatistics(size, is_positive, shapes, shares, tuple(stats))


def standardise(
    history: History, pooled: PanelStatistics, shares: np.ndarray
) -> tuple[Inputs, Scaling]:
    """The filter's inputs, and the map back to outcomes. Given `pooled`, units are independent.

    `shares` has the prior probability of each seasonal shape, of shape (C,) or (n, C).
    """
    y, x, length = history.y, history.x[: len(history.y)], len(pooled.shapes)
    sizes = robust.typical_size(y)
    sizes = np.where(sizes > 0, sizes, pooled.size)
    shift, known = _shifts(y, sizes, pooled.is_positive), ~np.isnan(y)
    is_scored = known & (known.cumsum(0) > np.clip(known.sum(0) // 3, 1, length))
    forms, parts, shape_log_likelihoods = _forms(y, shift), [], []
    for logged, f in enumerate(forms):
        is_logged = logged & ~np.isnan(shift)
        stats = pooled.by_form[logged]
        own_slopes, errors = unit_slopes(f, x, stats.slopes)
        rest = f - np.einsum("tnp,np->tn", x, own_slopes)
        centre = robust.median(rest, empty=0.0)
        scale = _scales(rest, sizes, stats.change, stats.elasticity)
        z = (rest - centre) / scale
        log_jacobian = np.where(is_scored, -np.log(scale) - f * is_logged, np.nan)
        profiles = _profiles(z, history.first_step, length)
        usual = np.full(len(scale), stats.amplitude)
        amplitude, log_likelihood = match_shapes(profiles, pooled.shapes, usual)
        shape_log_likelihoods.append(log_likelihood)
        odds = shares * np.exp(log_likelihood - log_likelihood.max(1, keepdims=True))
        shape = pooled.shapes @ (amplitude * odds / odds.sum(1, keepdims=True)).T
        shape = np.roll(shape, -history.first_step, 0)
        drift = np.full(len(scale), stats.drift)
        parts.append((z, log_jacobian, shape, drift, centre, scale, own_slopes, errors))
    *inputs, centre, scale, own_slopes, errors = (
        np.stack(pair, -1) for pair in zip(*parts, strict=True)
    )
    highest = np.fmax(np.fmax.reduce(forms[1]), np.log(sizes))
    slopes = own_slopes.swapaxes(1, 2), errors.swapaxes(1, 2)
    # Shapes are learned in the log form, so it scores them even for a parameter set in levels.
    scaling = Scaling(shift, highest, centre, scale, *slopes, shape_log_likelihoods[1])
    return Inputs(*inputs), scaling


def _shifts(y: np.ndarray, sizes: np.ndarray, is_positive: bool) -> np.ndarray:
    """(n,) The shift before taking logs: positive in a unit with zeros, and NaN if negative."""
    least = np.where(np.isnan(y), np.inf, y).min(0)
    return np.where((least < 0) | (not is_positive), np.nan, (least == 0) * sizes / 4)


def _forms(y: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return y, np.where(np.isnan(shift), y, np.log(y + shift))


def _power_law(sizes: np.ndarray, changes: np.ndarray) -> tuple[float, float]:
    """Fit ``change = a * size ** b`` through the medians of the smaller and the larger half."""
    points = np.log([sizes, changes]).T[~np.isnan(changes)]
    points = points[np.argsort(points[:, 0])]
    half = len(points) // 2
    run, rise = robust.median(points[half:], empty=0.0) - robust.median(points[:half])
    elasticity = float(np.clip(np.nan_to_num(rise * run / (run**2 + 0.1)), -0.5, 1))
    return float(np.exp(robust.median(points @ [-elasticity, 1], empty=0.0))), elasticity


def _scales(rest: np.ndarray, sizes: np.ndarray, change: float, elasticity: float) -> np.ndarray:
    """(n,) The typical change that the power law predicts, clipped to a range around the unit's."""
    moves, usual = robust.changes(rest), change * sizes**elasticity
    own, count = robust.typical_size(moves), (~np.isnan(moves)).sum(0)
    ratio = _SCALE_RANGE ** np.maximum(8 / np.maximum(count, 1), 1)
    has_moved = own > 1e-9 * robust.typical_size(rest)
    return np.where(has_moved, np.clip(usual, own / ratio, own * ratio), usual)


def _profiles(z: np.ndarray, first_step: int, length: int) -> Profiles:
    """The `seasonal_profiles`, with seasons indexed by calendar step modulo `length`."""
    values, counts, noise = seasonal_profiles(z, length)
    return Profiles(np.roll(values, first_step, 0), np.roll(counts, first_step, 0), noise)
