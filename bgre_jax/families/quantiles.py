"""Predictive distributions that are tables of quantiles, at the normal `SCORES`.

A normal kernel at each quantile gives a density. Joint paths come from the `Copula` of the units'
past errors.
"""

from abc import ABC, abstractmethod

import numpy as np

from bgre_jax.core.link import Link
from bgre_jax.families.copula import Copula
from bgre_jax.families.recalibration import SCORES
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.forecasting.mixture.atoms import MARGIN, latent_bounds, latent_kernels
from bgre_jax.models.outcomes import Support

_KERNEL = 0.2
"""The kernels' bandwidth, in normal scores."""

_TAIL_WEIGHT, _TAIL_WIDTH = 1e-8, 30.0
"""A light, wide component, without which the density would collapse beyond the last quantile."""

_LOG_TAIL_WIDTH = 2.5
"""Its greatest sd under a link's logarithm. Any wider, it would inflate a small count's sd."""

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
        widest = 1.0 if self.plain.is_log else np.inf if link.shift is None else _LOG_TAIL_WIDTH
        tail_sd = np.minimum(_TAIL_WIDTH * spread, widest)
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


def copula_of(errors: np.ndarray, response: np.ndarray, missed: int) -> Copula:
    """The copula of units whose (T, M) errors end `missed` periods before the other units'."""
    errors = np.pad(errors, [(0, missed), (0, 0)], constant_values=np.nan)
    return Copula(errors, response.shape[1], response, missed)


def positions_of(scores: np.ndarray) -> np.ndarray:
    """Normal scores as fractional indices into the quantiles, from 0 to Q - 1."""
    places = (scores - float(SCORES[0])) / float(SCORES[1] - SCORES[0])
    return places.clip(0, len(SCORES) - 1, out=places)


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
