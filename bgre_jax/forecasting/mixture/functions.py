"""The public functions of mixtures, each of which chooses a numerical method for its call.

Arguments broadcast against the mixture's leading axes. A mixture with a link goes to `limited`.
Calls under `jax.jit` or `jax.vmap`, which need float64, go to `traced`. Other calls return NumPy
arrays from `direct`, or from the faster `fourier` where that applies.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.tracing import is_traced, namespace
from bgre_jax.forecasting.mixture import components, direct, fourier, limited, traced
from bgre_jax.forecasting.mixture.components import Mixture
from bgre_jax.forecasting.mixture.direct import Batch, in_blocks


def moments(mixture: Mixture) -> tuple[Values, Values]:
    """Compute the mean and standard deviation of mixtures.

    Parameters
    ----------
    mixture
        One mixture, or an array of them.

    Returns
    -------
    mean, sd : array
        Each is shaped like the mixture's leading axes.

    Examples
    --------
    >>> two = bg.forecasting.Mixture(np.full(2, 0.5), np.array([0.0, 8.0]), np.full(2, 3.0))
    >>> print(*bg.forecasting.mixture.moments(two))
    4.0 5.0
    """
    if mixture.link is not None:
        return limited.moments(mixture, mixture.link)
    xp = namespace(*mixture)
    weight, loc, scale = (xp.asarray(array, float) for array in mixture[:3])
    error_mean, error_variance = components.moments(*mixture.error_shape)
    centre = (weight * loc).sum(-1, keepdims=True)
    means = loc - centre + scale * error_mean
    mean = (weight * means).sum(-1, keepdims=True)
    variance = (weight * ((means - mean) ** 2 + scale**2 * error_variance)).sum(-1)
    return (centre + mean)[..., 0], xp.sqrt(variance)


def logpdf(mixture: Mixture, x: ArrayLike) -> Any:
    """Compute the log density of mixtures, which stays finite far in the tails.

    Parameters
    ----------
    mixture, x
        The mixtures, and values that broadcast against their leading axes.

    Returns
    -------
    array
        The log density. With a link, the log probability where `x` has a point mass.

    Examples
    --------
    >>> normal = bg.forecasting.Mixture(np.ones(1), np.zeros(1), np.ones(1))
    >>> bg.forecasting.mixture.logpdf(normal, [0.0, 100.0]).round(2).tolist()
    [-0.92, -5000.92]
    """
    if mixture.link is not None:
        return limited.logpdf(mixture, mixture.link, x)
    if is_traced(mixture, x):
        return traced.map_rows(traced.logpdf, mixture, (x,), tabulated=False)
    return in_blocks(Batch.log_density, mixture, (x,), per_row=4, tabulated=False)


def cdf(mixture: Mixture, x: ArrayLike) -> Any:
    """Compute the cumulative distribution function of mixtures.

    Parameters
    ----------
    mixture, x
        The mixtures, and values that broadcast against their leading axes.

    Returns
    -------
    array
        The probability of an outcome that is at most `x`.

    Examples
    --------
    >>> normal = bg.forecasting.Mixture(np.ones(1), np.zeros(1), np.ones(1))
    >>> bg.forecasting.mixture.cdf(normal, [0.0, 1.96]).round(3)
    array([0.5  , 0.975])
    """
    if mixture.link is not None:
        return limited.cdf(mixture, mixture.link, x)
    if is_traced(mixture, x):
        found = traced.map_rows(lambda one, x: one.distribution(x - one.centre)[0], mixture, (x,))
        return jnp.clip(found, 0, 1)
    return in_blocks(
        lambda batch, *at: batch.distribution(*at)[0].clip(0, 1), mixture, (x,), per_row=4
    )


def quantile(mixture: Mixture, probability: ArrayLike) -> Any:
    """Compute quantiles of mixtures. Many quantiles in one call cost little more than one.

    Parameters
    ----------
    mixture, probability
        The mixtures, and probabilities from 1e-9 to 1 - 1e-9 that broadcast against them.

    Returns
    -------
    array
        The smallest values at which `cdf` reaches the probabilities.

    Examples
    --------
    >>> normal = bg.forecasting.Mixture(np.ones(1), np.zeros(1), np.ones(1))
    >>> bg.forecasting.mixture.quantile(normal, [0.1, 0.975]).round(2)
    array([-1.28,  1.96])
    """
    if mixture.link is not None:
        return limited.quantile(mixture, mixture.link, probability)
    if is_traced(mixture, probability):
        return traced.map_rows(traced.quantile, mixture, (probability,))
    return in_blocks(direct.quantile, mixture, (probability,), per_row=32)


def interval(
    mixture: Mixture, level: ArrayLike = 0.95, *, exponential: bool = False
) -> tuple[Values, ...]:
    """Find the shortest connected interval that has a given probability.

    Parameters
    ----------
    mixture, level
        The mixtures, and the probability, which broadcasts against their leading axes.
    exponential
        If true, return the logarithms of the ends of the shortest interval for ``exp(X)``.

    Returns
    -------
    lower, upper : array
        The ends. If the density has one mode, they bound its highest-density region.

    Examples
    --------
    >>> normal = bg.forecasting.Mixture(np.ones(1), np.zeros(1), np.ones(1))
    >>> np.round(bg.forecasting.mixture.interval(normal, 0.95), 2)
    array([-1.96,  1.96])
    """
    return tuple(assess(mixture, float("nan"), level, exponential)[:2])


def crps(mixture: Mixture, outcome: ArrayLike, *, exponential: bool = False) -> Values:
    r"""Compute the continuous ranked probability score (Matheson and Winkler, 1976).

    .. math:: \mathrm{CRPS}(y) = \int_{-\infty}^\infty (F(x) - 1\{x \ge y\})^2 \, dx

    Parameters
    ----------
    mixture, outcome
        The mixtures, and observed values that broadcast against their leading axes.
    exponential
        If true, score ``exp(X)`` at ``exp(outcome)``. That is finite only if the tails are normal.

    Returns
    -------
    array
        The scores, in the outcome's units. Lower is better.

    Examples
    --------
    >>> normal = bg.forecasting.Mixture(np.ones(1), np.zeros(1), np.ones(1))
    >>> bg.forecasting.mixture.crps(normal, [0.0, 1.0]).round(3)
    array([0.234, 0.602])
    """
    return assess(mixture, outcome, 0.95, exponential)[2]


def assess(mixture: Mixture, outcome: ArrayLike, level: ArrayLike, exponential: ArrayLike) -> Any:
    """The two ends of `interval`, the `crps` and the median, which share most of their work."""
    values = outcome, level, exponential
    if mixture.link is not None:
        return limited.assess(mixture, mixture.link, *values)
    if is_traced(mixture, values):
        return traced.map_rows(traced.assess, mixture, values)
    return in_blocks(_assess_block, mixture, values)


def _assess_block(batch: Batch, *arrays: np.ndarray) -> np.ndarray:
    """Use the Fourier series where it applies, and interpolation for the other rows."""
    if batch.n_nonnormal:
        return direct.assess(batch, *arrays)
    found = fourier.assess(batch, *arrays)
    if (left := np.isnan(found[0])).any():
        found[:, left] = direct.assess(batch, *(array[left] for array in arrays))
    return found


def draw_each(rng: np.random.Generator, mixture: Mixture) -> np.ndarray:
    """(..., S) Draw one outcome from each component."""
    errors = components.draw(rng, mixture.loc.shape, *mixture.error_shape)
    if mixture.link is not None:
        return limited.outcomes(rng, mixture.link, mixture.loc, mixture.scale, errors)
    return np.asarray(mixture.loc + mixture.scale * errors)


# Moments on the original scale, when the model is of a logarithm.


_MOST_ERROR = 0.25
"""A moment is withheld if its Monte Carlo error is more than this share of it."""


def has_heavy_tails(mixture: Mixture) -> bool:
    """Whether some component is Student, so that ``exp(X)`` has no mean and an infinite CRPS."""
    return mixture.df is not None and bool(np.isfinite(mixture.df[mixture.weight > 0]).any())


def exponential_moments(mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of ``exp(X)``, or NaN if infinite or poorly estimated.

    With normal errors each posterior draw has finite moments, but their average over an uncertain
    variance need not. A few draws then dominate the average, and its Monte Carlo error is large.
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
    """The log of the mean of ``exp(order * X)``, or NaN if its Monte Carlo error is too large."""
    terms = components.log_mean_exp(order * mixture.scale, mixture.skew)
    terms = order * mixture.loc + terms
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
