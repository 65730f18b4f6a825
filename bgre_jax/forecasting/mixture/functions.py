"""The functions that the package offers."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bgre_jax.forecasting.mixture import fourier, intervals, shapes
from bgre_jax.forecasting.mixture.components import Centred, Mixture
from bgre_jax.forecasting.mixture.shapes import Values
from bgre_jax.forecasting.mixture.survey import survey
from bgre_jax.forecasting.mixture.vectorising import broadcast, is_traced, over_rows


@over_rows(tabulated=False)
def moments(mixture: Mixture) -> tuple[Array, Array]:
    """``moments(mixture)``: the mean and the standard deviation."""
    error_mean, error_variance = shapes.moments(*mixture.error_shape)
    row = Centred.of(mixture, None)
    means = row.loc + row.scale * error_mean
    mean = (row.weight * means).sum()
    variance = (row.weight * ((means - mean) ** 2 + row.scale**2 * error_variance)).sum()
    return row.centre + mean, jnp.sqrt(variance)


@over_rows(tabulated=False)
def logpdf(mixture: Mixture, x: Array) -> Array:
    """``logpdf(mixture, x)``: the log density, which stays finite far in the tails."""
    terms = shapes.log_density((x - mixture.loc) / mixture.scale, *mixture.error_shape)
    total = jax.nn.logsumexp(terms + jnp.log(mixture.weight / mixture.scale))
    return jnp.where(jnp.isinf(x), -jnp.inf, total)


@over_rows(tabulated=True)
def cdf(row: Centred, x: Array) -> Array:
    """``cdf(mixture, x)``: the distribution function."""
    return jnp.clip(row.distribution(x - row.centre)[0], 0, 1)


@over_rows(tabulated=True)
def quantile(row: Centred, probability: Array) -> Array:
    """``quantile(mixture, probability)``: the inverse of `cdf`, from 1e-9 to 1 - 1e-9."""
    spread = jnp.sqrt(2 * (row.weight * row.loc**2).sum() + 2 * row.typical_scale() ** 2)
    guess = spread * jax.lax.erf_inv(2 * probability - 1)
    return row.centre + intervals.solve_quantile(row, probability, guess)[0]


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
    if is_traced(mixture, outcome, level, exponential) or not mixture.is_normal or exponential:
        return _by_survey(mixture, outcome, level, exponential)
    shape, (loc, scale, *values) = broadcast(np, mixture, (outcome, level))
    weight, values = np.asarray(mixture.weight, float), [array.ravel() for array in values]
    loc, scale = (np.asarray(array, float).reshape(-1, len(weight)) for array in (loc, scale))
    results = fourier.interval_and_crps(weight, loc, scale, *values)
    if (declined := np.isnan(results[0])).any():
        rest = Mixture(weight, loc[declined], scale[declined])
        results[:, declined] = _by_survey(rest, *(array[declined] for array in values), False)
    return tuple(results.reshape(3, *shape))


@over_rows(tabulated=True)
def _by_survey(
    row: Centred, outcome: Array, level: Array, exponential: Array
) -> tuple[Array, Array, Array]:
    """The general method: for any shape of errors, however unlike the components."""
    resolution = 1e-3 * jnp.minimum(level, 1 - level)
    score, grid = survey(row, outcome, intervals.end_probabilities(level), resolution, exponential)
    lower, upper = row.centre + intervals.shortest(row, level, grid, exponential)
    return lower, upper, score
