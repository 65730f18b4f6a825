"""Predictive distributions that are tables of quantiles, at the normal `SCORES`.

A normal kernel at each quantile gives a density. Joint paths come from a Gaussian copula, with
serial correlation from the impulse responses and cross-sectional correlation from common shocks.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from bgre_jax.core.link import Link
from bgre_jax.families.recalibration import SCORES
from bgre_jax.families.shocks import Shocks
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.forecasting.mixture.atoms import MARGIN, latent_bounds, latent_kernels
from bgre_jax.models.outcomes import Support

_CELLS = 1024

_KERNEL = 0.2
"""The kernels' bandwidth, in normal scores."""

_TAIL_WEIGHT, _TAIL_WIDTH = 1e-8, 30.0
"""A light, wide component, without which the density would collapse beyond the last quantile."""

_HEIGHTS = np.exp(-(SCORES**2) / (1 - _KERNEL**2) / 2)
_WEIGHTS = np.append((1 - _TAIL_WEIGHT) * _HEIGHTS / _HEIGHTS.sum(), _TAIL_WEIGHT)


class QuantilePredictive(ABC):
    """A `Predictive` of M units whose marginal distributions are given by Q quantiles.

    Attributes
    ----------
    support
        The bounds that forecasts keep to.
    is_log
        Whether the outcome is a log that the user may undo. Its upper tail is then thinned, so
        that the extreme tail does not dominate the mean on the original scale.
    breaks : (M,)
        The probability that each unit's last change was a break.
    """

    n_components = len(SCORES) + 1
    support: Support
    is_log: bool
    breaks: np.ndarray

    @abstractmethod
    def quantiles(self, rows: np.ndarray) -> np.ndarray:
        """(rows, H, Q) The outcome's quantiles, within the `support`."""

    @abstractmethod
    def spread(self, rows: np.ndarray) -> np.ndarray:
        """(rows, H, 1) A rough scale of the errors, which is positive."""

    @abstractmethod
    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`."""

    def components(self, rows: np.ndarray) -> Mixture:
        """Place a normal kernel at each quantile, as wide as their spacing and the bounds allow."""
        values, spread = self.quantiles(rows), self.spread(rows)
        floor, ceiling = latent_bounds(None, *self.support.of_units(rows)[:2])
        ends = values[..., [0, -1]]
        atoms = np.where((ends == floor) | (ends == ceiling), ends, np.nan)
        least = np.maximum(1e-7 * spread, 1e-13 * np.abs(values))
        values = values.clip(floor + MARGIN * least, ceiling - MARGIN * least)
        widths = _KERNEL * np.gradient(values, SCORES, axis=-1)
        room = np.minimum(values - floor, ceiling - values) / MARGIN
        widths = np.maximum(np.minimum(widths, room), least)
        tail_sd = np.minimum(_TAIL_WIDTH * spread, 1.0 if self.is_log else np.inf)
        tail_sd = np.maximum(np.minimum(tail_sd, (ceiling - floor) / (2 * MARGIN)), least[..., -1:])
        middle = values[..., SCORES == 0].clip(floor + MARGIN * tail_sd, ceiling - MARGIN * tail_sd)
        return Mixture(
            weight=_WEIGHTS,
            loc=np.concatenate([values, middle], -1),
            scale=np.concatenate([widths, tail_sd], -1),
            is_exact=np.ones(self.n_components, bool),
            atoms=atoms,
        )

    def _thin_upper_tail(self, values: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
        """Compress a logged outcome above a knee: its 97.7% quantile, or median + 1 if higher."""
        if not self.is_log:
            return values
        knee = np.maximum(quantiles[..., SCORES == 2], quantiles[..., SCORES == 0] + 1)
        return np.minimum(values, knee) + np.log1p((values - knee).clip(0))


class LimitedPredictive:
    """The forecasts of a count or a censored outcome: clipped and rounded as its `Link` says."""

    def __init__(self, plain: QuantilePredictive, link: Link) -> None:
        self.plain, self.link = plain, link
        self.n_components, self.breaks = plain.n_components, plain.breaks
        self.support = plain.support

    def components(self, rows: np.ndarray) -> Mixture:
        """The kernels of the `plain` distribution, on the latent scale."""
        link = self.link
        values = self.plain.quantiles(rows).clip(link.low, link.high)
        latent, middle = link.latent(values), values[..., SCORES == 0]
        spread = link.latent(middle + self.plain.spread(rows) + link.step) - link.latent(middle)
        floor, ceiling = latent_bounds(link, *self.support.of_units(rows)[:2])
        room = np.minimum(latent - floor, ceiling - latent) / MARGIN
        widths = np.maximum(_KERNEL * np.gradient(latent, SCORES, axis=-1), 1e-3 * spread)
        widths = np.maximum(np.minimum(widths, room), 1e-9 * spread)
        loc, scale = latent_kernels(link, values, widths)
        tail_sd = np.minimum(_TAIL_WIDTH * spread, 1.0 if self.plain.is_log else np.inf)
        return Mixture(
            weight=_WEIGHTS,
            loc=np.concatenate([loc, link.latent(middle)], -1),
            scale=np.concatenate([scale, tail_sd], -1),
            is_exact=np.ones(self.n_components, bool),
            link=link,
        )

    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`."""
        return self.link.observe(self.link.latent(self.plain.paths(n, seed)))


def draw_positions(
    own: np.ndarray,
    shared: np.ndarray,
    sizes: np.ndarray,
    response: np.ndarray,
    shocks: Sequence[Shocks],
) -> np.ndarray:
    """(S, M, H) Draw from the copula, as fractional indices into the quantiles, from 0 to Q - 1.

    Parameters
    ----------
    own, shared : (S, M, H), (S, 1, H)
        Standard normal innovations: idiosyncratic ones, which are overwritten, and common ones.
    sizes : (S,)
        Uniform numbers that pick the variance of each path's common shocks.
    response : (M, H)
        The impulse responses.
    shocks
        The variance components in each step.
    """
    rank = (sizes * len(shocks[0].shared)).astype(int)
    share = np.transpose([one.correlation[rank] for one in shocks]).cumsum(1)[:, None]
    share /= np.arange(1, len(shocks) + 1)
    own *= np.sqrt(1 - share)
    own += np.sqrt(share) * shared
    scores = _convolved(own, response) / np.sqrt((response**2).cumsum(1))
    # The shocks' uncertain variance makes a score's distribution a scale mixture of normals. Its
    # indices are tabulated at evenly spaced scores, which is far quicker than a search.
    knots = np.array([one.quantiles(SCORES) for one in shocks])
    grid = np.linspace(-1, 1, _CELLS + 1)
    table = np.array([np.interp(grid * row[-1], row, np.arange(len(SCORES))) for row in knots])
    inflation = np.transpose([one.inflation[rank] for one in shocks])[:, None]
    places = (scores * (inflation / knots[:, -1] * _CELLS / 2) + _CELLS / 2).clip(0, _CELLS)
    return interpolated(table, np.arange(len(shocks)), places)


def interpolated(table: np.ndarray, cells: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate along a table's last axis. `cells` are flat indices into its other axes."""
    # The arrays are as large as all the paths, so each is updated in place.
    size, flat = table.shape[-1], table.ravel()
    at = np.minimum(positions, size - 2).astype(int)
    values = positions - at
    at += cells * size
    low, rise = flat.take(at), flat[1:].take(at)
    rise -= low
    values *= rise
    values += low
    return values


def _convolved(errors: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Convolve (n, M, H) innovations with (M, H) impulse responses, along the steps."""
    n, _, horizon = errors.shape
    if horizon <= n:  # Far quicker, and the matrices are no larger than the errors.
        lags = np.arange(horizon) - np.arange(horizon)[:, None]
        return (errors.swapaxes(0, 1) @ (response[:, lags] * (lags >= 0))).swapaxes(0, 1)
    spectrum = np.fft.rfft(errors, 2 * horizon) * np.fft.rfft(response, 2 * horizon)
    return np.fft.irfft(spectrum)[..., :horizon]
