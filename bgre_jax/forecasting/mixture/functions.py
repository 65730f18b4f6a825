"""The functions that the package offers. Each has a direct method and a traced one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bgre_jax.forecasting.mixture import direct, shapes, traced
from bgre_jax.forecasting.mixture.components import Mixture
from bgre_jax.forecasting.mixture.direct import Curves, Sums, shortest
from bgre_jax.forecasting.mixture.limited import functions as limited
from bgre_jax.forecasting.mixture.shapes import Values
from bgre_jax.forecasting.mixture.traced import Centred, survey
from bgre_jax.forecasting.mixture.vectorising import over_rows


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
    xp = shapes.namespace(*mixture)
    weight, loc, scale = (xp.asarray(array, float) for array in mixture[:3])
    error_mean, error_variance = shapes.moments(*mixture.error_shape)
    centre = (weight * loc).sum(-1, keepdims=True)
    means = loc - centre + scale * error_mean
    mean = (weight * means).sum(-1, keepdims=True)
    variance = (weight * ((means - mean) ** 2 + scale**2 * error_variance)).sum(-1)
    return (centre + mean)[..., 0], xp.sqrt(variance)


@_unless_linked(limited.logpdf)
@over_rows(Sums.log_density, per_row=4, tabulated=False)
def logpdf(mixture: Mixture, x: Array) -> Array:
    """``logpdf(mixture, x)``: the log density, which stays finite far in the tails."""
    terms = shapes.log_density((x - mixture.loc) / mixture.scale, *mixture.error_shape)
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
    found = mixture.loc + mixture.scale * shapes.draw(rng, mixture.loc.shape, *mixture.error_shape)
    return np.asarray(found if mixture.link is None else mixture.link.observe(found))
