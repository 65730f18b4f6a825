"""The functions that the package offers. Each has a direct method and a traced one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bgre_jax.forecasting.mixture import components, direct, limited, traced
from bgre_jax.forecasting.mixture.components import Mixture, Values
from bgre_jax.forecasting.mixture.direct import Curves, Sums, shortest
from bgre_jax.forecasting.mixture.traced import Centred, survey
from bgre_jax.forecasting.mixture.vectorising import over_rows

# --------------------------------------------------------------------------------------------------
# The functions that the package offers. Each has a direct method and a traced one.


def _unless_linked(other: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Send a mixture that has a link to another function, which takes the link next."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def either(mixture: Mixture, *values: Any) -> Any:
            if mixture.link is None:
                return function(mixture, *values)
            return other(mixture, mixture.link, *values)

        return either

    return decorate


@_unless_linked(limited.moments)
def moments(mixture: Mixture) -> tuple[Values, Values]:
    """The mean and the standard deviation."""
    xp = components.namespace(*mixture)
    weight, loc, scale = (xp.asarray(array, float) for array in mixture[:3])
    error_mean, error_variance = components.moments(*mixture.error_shape)
    centre = (weight * loc).sum(-1, keepdims=True)
    means = loc - centre + scale * error_mean
    mean = (weight * means).sum(-1, keepdims=True)
    variance = (weight * ((means - mean) ** 2 + scale**2 * error_variance)).sum(-1)
    return (centre + mean)[..., 0], xp.sqrt(variance)


@_unless_linked(limited.logpdf)
@over_rows(Sums.log_density, per_row=4, tabulated=False)
def logpdf(mixture: Mixture, x: Array) -> Array:
    """``logpdf(mixture, x)``: the log density, which stays finite far in the tails."""
    terms = components.log_density((x - mixture.loc) / mixture.scale, *mixture.error_shape)
    total = jax.nn.logsumexp(terms + jnp.log(mixture.weight / mixture.scale))
    return jnp.where(jnp.isinf(x), -jnp.inf, total)


@_unless_linked(limited.cdf)
@over_rows(lambda sums, rows, x: sums.distribution(rows, x)[0].clip(0, 1), per_row=4)
def cdf(row: Centred, x: Array) -> Array:
    """``cdf(mixture, x)``: the distribution function."""
    return jnp.clip(row.distribution(x - row.centre)[0], 0, 1)


@_unless_linked(limited.quantile)
@over_rows(lambda sums, rows, p: Curves(sums, np.unique(rows)).quantiles(rows, p), per_row=32)
def quantile(row: Centred, probability: Array) -> Array:
    """``quantile(mixture, probability)``: the inverse of `cdf`, from 1e-9 to 1 - 1e-9."""
    return row.centre + traced.quantile(row, probability)


def interval(
    mixture: Mixture, level: ArrayLike = 0.95, *, exponential: bool = False
) -> tuple[Values, ...]:
    """The ends of the shortest connected interval that has probability `level`.

    With `exponential`, the logarithms of the ends of the shortest interval for ``exp(X)``.
    """
    return interval_and_crps(mixture, float("nan"), level, exponential)[:2]


def crps(mixture: Mixture, outcome: ArrayLike, *, exponential: bool = False) -> Values:
    """The continuous ranked probability score, over the whole line.

    With `exponential`, that of ``exp(X)`` at ``exp(outcome)``, which is finite only if the tails
    are normal.
    """
    return interval_and_crps(mixture, outcome, 0.95, exponential)[2]


def interval_and_crps(
    mixture: Mixture, outcome: ArrayLike, level: ArrayLike, exponential: ArrayLike
) -> tuple[Values, ...]:
    """The ends of `interval` and the `crps`, for the price of one."""
    return tuple(assess(mixture, outcome, level, exponential))[:3]


def _assess(
    sums: Sums, rows: np.ndarray, outcome: np.ndarray, level: np.ndarray, exponential: np.ndarray
) -> np.ndarray:
    """The short cut for normal errors, with the general method for the rows that it declines."""
    if sums.n_shaped:
        return _from_curves(sums, rows, outcome, level, exponential)
    found = direct.assess(sums, rows, outcome, level, exponential)
    if (left := np.isnan(found[0])).any():
        found[:, left] = _from_curves(sums, *(x[left] for x in (rows, outcome, level, exponential)))
    return found


def _from_curves(
    sums: Sums, rows: np.ndarray, outcome: np.ndarray, level: np.ndarray, exponential: np.ndarray
) -> np.ndarray:
    curves = Curves(sums, rows, outcome)
    score = outcome if np.isnan(outcome).all() else curves.crps(outcome, exponential)
    ends = shortest(curves, level, exponential)
    return np.array([*ends, score, curves.quantiles(np.arange(len(rows)), np.full(len(rows), 0.5))])


@_unless_linked(limited.assess)
@over_rows(_assess)
def assess(row: Centred, outcome: Array, level: Array, exponential: Array) -> tuple[Array, ...]:
    """``assess(mixture, outcome, level, exponential)``: `interval_and_crps`, and the median."""
    resolution = 1e-3 * jnp.minimum(level, 1 - level)
    score, grid = survey(row, outcome, traced.end_probabilities(level), resolution, exponential)
    lower, upper = row.centre + traced.shortest(row, level, grid, exponential)
    return lower, upper, score, row.centre + traced.quantile(row, jnp.array(0.5))


def draw_each(rng: np.random.Generator, mixture: Mixture) -> np.ndarray:
    """(..., S) An outcome from each component."""
    found = mixture.loc + mixture.scale * components.draw(
        rng, mixture.loc.shape, *mixture.error_shape
    )
    return np.asarray(found if mixture.link is None else mixture.link.observe(found))


# --------------------------------------------------------------------------------------------------
# Moments on the original scale, when the model is of a logarithm.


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
    terms = order * mixture.loc + components.log_mean_exp(
        order * mixture.scale, *mixture.error_shape
    )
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
