"""The predictive distribution of grouped smoothing: quantiles, joined by a normal copula."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bgre_jax.core.link import Link
from bgre_jax.families.smoothing.calibration import SCORES, Correction, calibrate, window
from bgre_jax.families.smoothing.cues import Cues, Past, cues
from bgre_jax.families.smoothing.filter import Inputs
from bgre_jax.families.smoothing.forms import Background, Footing, History, standardise
from bgre_jax.families.smoothing.projection import Curve, Projection, project
from bgre_jax.families.smoothing.rules import Rules
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.forecasting.mixture.atoms import MARGIN
from bgre_jax.forecasting.mixture.kernels import latent_kernels

_LEARNED_FORECASTS, _LEARNED_STEPS = 36_000, 60
"""The most past forecasts from which a step is corrected, and the most steps with their own."""

_KERNEL = 0.2
"""A kernel's width in normal scores."""

_GUARD_WEIGHT, _GUARD_WIDTH = 1e-8, 30.0
"""A light, wide component, without which the density would collapse beyond the last quantile."""

_HEIGHTS = np.exp(-(SCORES**2) / (1 - _KERNEL**2) / 2)
_WEIGHTS = np.append((1 - _GUARD_WEIGHT) * _HEIGHTS / _HEIGHTS.sum(), _GUARD_WEIGHT)


class Beliefs(NamedTuple):
    """What the groups say of n units, apart from each unit's own past.

    Attributes
    ----------
    background
    rules
        The A rules that count.
    rule_shares, shape_shares : (n, A), (n, C)
        The probability of each rule and each seasonal shape.
    temper : (n,)
        The power of a unit's own likelihood in choosing among the rules: 0 if its group is known.
    """

    background: Background
    rules: Rules
    rule_shares: np.ndarray
    shape_shares: np.ndarray
    temper: np.ndarray

    def of_units(self, units: np.ndarray | slice) -> "Beliefs":
        """Only these units."""
        return Beliefs(self.background, self.rules, *(values[units] for values in self[2:]))

    def read(self, history: History) -> tuple[Inputs, Footing]:
        """The units as the filter reads them."""
        return standardise(history, self.background, self.shape_shares)

    def project(self, history: History, n_origins: int) -> Projection:
        """Forecasts from the last periods, for as many steps as the regressors go on."""
        origins = np.arange(len(history.y))[-n_origins:]
        log_prior = np.log(self.rule_shares + 1e-300)
        return project(self.rules, log_prior, *self.read(history), history.x, origins, self.temper)


def learn_corrections(
    history: History, beliefs: Beliefs, horizon: int, step: float = 0.0
) -> list[Correction]:
    """The corrections for a fitted panel's first steps, from an even sample of its units.

    `step` is that of an outcome which is rounded.
    """
    length, steps = len(beliefs.background.shapes), min(horizon, _LEARNED_STEPS)
    n_origins = min(window(length), len(history.y))
    units = slice(None, None, -(-history.y.shape[1] * n_origins // _LEARNED_FORECASTS))
    history = history.of_units(units)
    history = history._replace(x=np.pad(history.x, [(0, steps), (0, 0), (0, 0)], "edge"))
    projection = beliefs.of_units(units).project(history, n_origins + steps + 1)
    return list(calibrate(history, projection, length, step / np.sqrt(12)))


class SmoothingPredictive:
    """The forecasts of some units for the H periods after a history's last.

    Parameters
    ----------
    history, beliefs
        Of the units, with their regressors for the H periods.
    corrections
        The last one serves for all later steps.
    is_fitted : (M,)
        The units that count in what is usual.
    is_log
        Whether the outcome is a log that the user may undo. Its upper tail is then thinned, so
        that the original has a mean that its bulk decides.
    missed
        See `Outlook`.
    step
        That of an outcome which is rounded. However still a unit has been, it may move by one.
    """

    n_components = len(SCORES) + 1

    def __init__(
        self,
        history: History,
        beliefs: Beliefs,
        corrections: list[Correction],
        is_fitted: np.ndarray,
        *,
        is_log: bool,
        missed: int = 0,
        step: float = 0.0,
    ) -> None:
        projection, background = beliefs.project(history, 2), beliefs.background
        past = Past.of(history, projection, is_fitted | ~is_fitted.any())
        ahead = range(len(projection.centre))
        self._corrections = [corrections[min(at, len(corrections) - 1)] for at in ahead]
        self._cues = [cues(past, projection, history.x, at, slice(-1, None)) for at in ahead]
        self._projection, self.is_log, self._missed = projection, is_log, missed
        self._history, self._beliefs = history, beliefs
        self._floor = np.where(np.isnan(projection.shift), -np.inf, 0.0)
        self._ceiling = np.where(
            (history.y > background.ceiling).any(0), np.inf, background.ceiling
        )
        # Jeffreys's chance of what has not yet happened, but no more than that of 2 sds.
        surprise = max(-ndtri(0.5 / (len(history.y) + 1)), 2.0)
        self._least_reach = step * np.maximum(0.5 + np.abs(SCORES) - surprise, 0)
        # Past errors flatter: the rules' shares, the drift and the shapes were learned on them.
        self._allowance = 1.05 * np.sqrt(1 + len(background.shapes) / len(history.y) / 4)

    def quantiles(self, rows: np.ndarray) -> np.ndarray:
        """(rows, H, Q) The outcome's quantiles at the normal `SCORES`."""
        values = np.empty((len(rows), len(self._cues), len(SCORES)))
        for step, (correction, given) in enumerate(zip(self._corrections, self._cues, strict=True)):
            errors = correction.errors(Cues(*(part[0, rows] for part in given)))
            middle = errors[:, len(SCORES) // 2, None]
            curve = Curve(*(part[rows, None] for part in self._projection.curve(step, -1)))
            values[:, step] = curve.outcomes(middle + self._allowance * (errors - middle))
        if self._least_reach.any():
            middle = values[..., SCORES == 0]
            values = middle + np.sign(SCORES) * np.maximum(abs(values - middle), self._least_reach)
        if self.is_log:
            knee = np.maximum(values[..., SCORES == 2], values[..., SCORES == 0] + 1)
            values = np.minimum(values, knee) + np.log1p((values - knee).clip(0))
        return values.clip(self._floor[rows, None, None], self._ceiling[rows, None, None])

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """(rows, H, 1) The rough size of the errors."""
        return self._projection.spread[:, -1, rows].T[..., None]

    def components(self, rows: np.ndarray) -> Mixture:
        """A normal kernel at each quantile, as wide as the spacing there and the bounds allow."""
        values, spread = self.quantiles(rows), self.spread(rows)
        floor, ceiling = self._floor[rows, None, None], self._ceiling[rows, None, None]
        ends = values[..., [0, -1]]
        atoms = np.where((ends == floor) | (ends == ceiling), ends, np.nan)
        least = np.maximum(1e-7 * spread, 1e-13 * np.abs(values))
        values = values.clip(floor + MARGIN * least, ceiling - MARGIN * least)
        widths = _KERNEL * np.gradient(values, SCORES, axis=-1)
        widths = np.maximum(
            np.minimum(widths, np.minimum(values - floor, ceiling - values) / MARGIN), least
        )
        guard = np.minimum(_GUARD_WIDTH * spread, 1.0 if self.is_log else np.inf)
        guard = np.minimum(guard, (ceiling - floor) / (2 * MARGIN))
        middle = values[..., SCORES == 0].clip(floor + MARGIN * guard, ceiling - MARGIN * guard)
        return Mixture(
            weight=_WEIGHTS,
            loc=np.concatenate([values, middle], -1),
            scale=np.concatenate([widths, guard], -1),
            is_exact=np.ones(self.n_components, bool),
            atoms=atoms,
        )

    def paths(self, n: int, seed: int) -> np.ndarray:
        """(n, M, H) Draws whose errors last as the rules say, and are partly common to all."""
        rng, response = np.random.default_rng([seed, 1 + self._missed]), self._projection.response.T
        n_units, horizon = response.shape
        common = np.array([correction.common for correction in self._corrections])
        share = common.cumsum() / np.arange(1, horizon + 1)
        errors = np.sqrt(1 - share) * rng.standard_normal((n, n_units, horizon))
        shared = np.random.default_rng(seed).standard_normal((horizon, 1, n))
        errors += np.sqrt(share) * np.roll(shared, self._missed, 0).T
        scores = _convolved(errors, response) / np.sqrt((response**2).cumsum(1))
        if self._history.x.shape[2]:
            by_all, by_unit, rest = self._slope_loadings
            of_all = np.random.default_rng([seed, 0, 1]).standard_normal((n, by_all.shape[2]))
            of_unit = rng.standard_normal((n_units, n, by_unit.shape[2]))
            scores = rest * scores + (of_all @ by_all.mT + of_unit @ by_unit.mT).swapaxes(0, 1)
        position = ((scores - SCORES[0]) / (SCORES[1] - SCORES[0])).clip(0, len(SCORES) - 1)
        below = np.minimum(position.astype(int), len(SCORES) - 2)
        cells = np.arange(n_units * horizon).reshape(n_units, horizon) * len(SCORES) + below
        low, high = self._all_quantiles.take(cells), self._all_quantiles.take(cells + 1)
        return low + (position - below) * (high - low)

    @cached_property
    def _slope_loadings(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(M, H, p) A normal score's loadings on errors in the panel's slopes, and in a unit's.

        The third, of shape (M, H), is that on all else. The squares sum to 1, so the quantiles
        stay as calibrated, and yet the difference of two scenarios is as uncertain as the slopes.
        """
        history, projection, values = self._history, self._projection, self._all_quantiles
        x, n_past = history.x.swapaxes(0, 1), len(history.y)
        moves = np.nan_to_num(x[:, n_past:] - x[:, n_past - 1, None])
        logged, size = (
            projection.logged[-1],
            np.nan_to_num(projection.centre[:, -1] + projection.shift),
        )
        forms = np.stack(np.broadcast_arrays(1 - logged, logged * size), -1).swapaxes(0, 1)
        shared = np.array([norms.slopes.error for norms in self._beliefs.background.norms])
        own = np.sqrt((self._beliefs.read(history)[1].slope_errors ** 2 - shared**2).clip(0))
        parts = np.array([forms @ errors * moves for errors in (shared, own)])
        sd = (values[..., SCORES == 1] - values[..., SCORES == -1]) / 2
        parts /= np.maximum(sd, np.sqrt((parts**2).sum((0, 3)))[..., None]) + 1e-300
        return parts[0], parts[1], np.sqrt((1 - (parts**2).sum((0, 3))).clip(0))

    @cached_property
    def _all_quantiles(self) -> np.ndarray:
        return self.quantiles(np.arange(len(self._floor)))


def _convolved(errors: np.ndarray, response: np.ndarray) -> np.ndarray:
    """What is left in each step of (n, M, H) errors, given the (M, H) share that lasts."""
    n, _, horizon = errors.shape
    if horizon <= n:  # Far quicker, and the matrices are no larger than the errors.
        lags = np.arange(horizon) - np.arange(horizon)[:, None]
        return (errors.swapaxes(0, 1) @ (response[:, lags] * (lags >= 0))).swapaxes(0, 1)
    spectrum = np.fft.rfft(errors, 2 * horizon) * np.fft.rfft(response, 2 * horizon)
    return np.fft.irfft(spectrum)[..., :horizon]


class Limited(NamedTuple):
    """Smoothing's forecasts, held within a link's bounds and rounded to its steps."""

    plain: SmoothingPredictive
    link: Link

    @property
    def n_components(self) -> int:
        """See `Predictive`."""
        return self.plain.n_components

    def components(self, rows: np.ndarray) -> Mixture:
        """The kernels of `SmoothingPredictive`, on the latent scale."""
        link = self.link
        values = self.plain.quantiles(rows).clip(link.low, link.high)
        latent, middle = link.latent(values), values[..., SCORES == 0]
        spread = link.latent(middle + self.plain.spread(rows) + link.step) - link.latent(middle)
        widths = np.maximum(_KERNEL * np.gradient(latent, SCORES, axis=-1), 1e-3 * spread)
        loc, scale = latent_kernels(link, values, widths)
        guard = np.minimum(_GUARD_WIDTH * spread, 1.0 if self.plain.is_log else np.inf)
        return Mixture(
            weight=_WEIGHTS,
            loc=np.concatenate([loc, link.latent(middle)], -1),
            scale=np.concatenate([scale, guard], -1),
            is_exact=np.ones(self.n_components, bool),
            link=link,
        )

    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`."""
        return self.link.observe(self.link.latent(self.plain.paths(n, seed)))
