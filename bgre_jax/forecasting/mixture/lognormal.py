"""Moments on the original scale, when the model is of a logarithm."""

import numpy as np

from bgre_jax.forecasting.mixture import shapes
from bgre_jax.forecasting.mixture.components import Mixture
from bgre_jax.forecasting.mixture.limited import functions as limited

_MOST_ERROR = 0.25
"""A moment is withheld if its Monte Carlo error is more than this share of it."""


def has_heavy_tails(mixture: Mixture) -> bool:
    """Whether some component is Student, so that ``exp(X)`` has no mean and an infinite CRPS."""
    return mixture.df is not None and bool(np.isfinite(mixture.df[mixture.weight > 0]).any())


def exponential_moments(mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of ``exp(X)``, or NaN where they have no meaning.

    With normal errors each draw has finite moments, but their average over an uncertain variance
    need not. Where that matters a few draws carry the whole average, and the result is NaN.
    """
    if has_heavy_tails(mixture):
        unknown = np.full(mixture.loc.shape[:-1], np.nan)
        return unknown, unknown
    # Rounding in a high level would swamp a small variance.
    centre = mixture.loc @ mixture.weight
    centred = mixture._replace(loc=mixture.loc - centre[..., None])
    first, second = _log_moment(centred, 1), _log_moment(centred, 2)
    with np.errstate(over="ignore"):
        mean = np.exp(centre + first)
        sd = mean * np.sqrt(np.maximum(np.expm1(second - 2 * first), 0))
    exists = np.isfinite([mean, sd])
    if (link := mixture.link) is not None:
        mean, sd = limited.moments(mixture, link.undone())
        exists |= np.isfinite(link.high)
    return np.where(exists[0], mean, np.nan), np.where(exists[1], sd, np.nan)


def _log_moment(mixture: Mixture, order: int) -> np.ndarray:
    terms = order * mixture.loc + shapes.log_mean_exp(order * mixture.scale, *mixture.error_shape)
    with np.errstate(divide="ignore"):
        terms += np.log(mixture.weight)
    top = terms.max(-1, keepdims=True)
    shares = np.exp(terms - top)
    total = shares.sum(-1, keepdims=True)
    excess = shares / total - mixture.weight
    if mixture.is_exact is not None:
        excess = excess[..., ~mixture.is_exact]
    error = np.sqrt(np.einsum("...s,...s->...", excess, excess))
    return np.where(error <= _MOST_ERROR, (top + np.log(total))[..., 0], np.nan)
