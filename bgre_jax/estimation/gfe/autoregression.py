"""Forecasts from an autoregression whose parameters are taken as known."""

from typing import NamedTuple

import numpy as np

from bgre_jax.forecasting import Mixture


class Autoregression(NamedTuple):
    """A `Predictive` with independent normal errors.

    Attributes
    ----------
    rho : (L,)
        The coefficients of the outcome's lags, nearest first.
    recent : (M, L)
        The last outcomes, latest first.
    drift : (M, H)
        The effects and the regressors' part.
    """

    rho: np.ndarray
    recent: np.ndarray
    drift: np.ndarray
    error_scale: float
    missed: int = 0
    n_components: int = 1

    def components(self, rows: np.ndarray) -> Mixture:
        """See `Predictive`."""
        loc = self._iterate(self.recent[rows], self.drift[rows])
        response = self._iterate(np.zeros(len(self.rho)), np.eye(1, loc.shape[1])[0])
        scale = self.error_scale * np.hypot.accumulate(response)
        return Mixture(np.ones(1), loc[..., None], np.broadcast_to(scale, loc.shape)[..., None])

    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`."""
        rng = np.random.default_rng([seed, self.missed])
        errors = rng.normal(0, self.error_scale, (n, *self.drift.shape))
        return self._iterate(self.recent, self.drift + errors)

    def _iterate(self, recent: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        lags = len(self.rho)
        past = np.broadcast_to(recent[..., ::-1], (*inputs.shape[:-1], lags))
        series = np.concatenate([past, inputs], axis=-1)
        for step in range(inputs.shape[-1]):
            series[..., lags + step] += series[..., step : lags + step] @ self.rho[::-1]
        return series[..., lags:]
