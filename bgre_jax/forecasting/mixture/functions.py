"""The functions that the package offers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax.forecasting.mixture import fourier, intervals, shapes
from bgre_jax.forecasting.mixture.components import Mixture, Row
from bgre_jax.forecasting.mixture.survey import survey
from bgre_jax.forecasting.mixture.vectorising import in_flat_blocks, is_traced, over_rows

_SERIES_SIZE = 2**21
"""Components, over all rows, that are sorted at a time by the terms that their series need."""


@over_rows(tabulated=False)
def moments(mixture: Mixture) -> tuple[Array, Array]:
    """``moments(mixture)``: the mean and the standard deviation."""
    error_mean, error_variance = shapes.moments(mixture.df, mixture.skew)
    row = Row.of(mixture, None)
    means = row.loc + row.scale * error_mean
    mean = (row.weight * means).sum()
    variance = (row.weight * ((means - mean) ** 2 + row.scale**2 * error_variance)).sum()
    return row.centre + mean, jnp.sqrt(variance)


@over_rows(tabulated=False)
def logpdf(mixture: Mixture, x: Array) -> Array:
    """``logpdf(mixture, x)``: the log density, which stays finite far in the tails."""
    terms = shapes.log_density((x - mixture.loc) / mixture.scale, mixture.df, mixture.skew)
    total = jax.nn.logsumexp(terms + jnp.log(mixture.weight / mixture.scale))
    return jnp.where(jnp.isinf(x), -jnp.inf, total)


@over_rows(tabulated=True)
def cdf(row: Row, x: Array) -> Array:
    """``cdf(mixture, x)``: the distribution function."""
    return jnp.clip(row.distribution(x - row.centre)[0], 0, 1)


@over_rows(tabulated=True)
def quantile(row: Row, probability: Array) -> Array:
    """``quantile(mixture, probability)``: the inverse of `cdf`, from 1e-9 to 1 - 1e-9."""
    spread = jnp.sqrt(2 * (row.weight * row.loc**2).sum() + 2 * row.typical_scale() ** 2)
    guess = spread * jax.lax.erf_inv(2 * probability - 1)
    return row.centre + intervals.solve_quantile(row, probability, guess)[0]


def interval(mixture: Mixture, level: Any = 0.95, *, exponential: bool = False) -> tuple[Any, Any]:
    """The ends of the shortest connected interval that has probability `level`.

    With `exponential`, the logarithms of the ends of the shortest interval for ``exp(X)``.
    """
    return interval_and_crps(mixture, float("nan"), level, exponential)[:2]


def crps(mixture: Mixture, outcome: Any, *, exponential: bool = False) -> Any:
    """The continuous ranked probability score, over the whole line.

    With `exponential`, that of ``exp(X)`` at ``exp(outcome)``, which is finite only if the tails
    are normal.
    """
    return interval_and_crps(mixture, outcome, 0.95, exponential)[2]


def interval_and_crps(
    mixture: Mixture, outcome: Any, level: Any, exponential: Any
) -> tuple[Any, Any, Any]:
    """The ends of `interval` and the `crps`, for the price of one."""
    if is_traced(mixture, outcome, level, exponential) or not mixture.is_normal or exponential:
        return _by_survey(mixture, outcome, level, exponential)
    mixture = Mixture(*(np.asarray(array, float) for array in mixture[:3]))
    lower, upper, score = in_flat_blocks(_by_series, mixture, (outcome, level), _SERIES_SIZE)
    return lower, upper, score


def _by_series(mixture: Mixture, outcome: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The quick method for normal errors, with the general one for the rows that it declines."""
    results = fourier.interval_and_crps(mixture, outcome, level)
    if (left := np.isnan(results[0])).any():
        rest = Mixture(mixture.weight, mixture.loc[left], mixture.scale[left])
        results[:, left] = _by_survey(rest, outcome[left], level[left], False)
    return results


@over_rows(tabulated=True)
def _by_survey(
    row: Row, outcome: Array, level: Array, exponential: Array
) -> tuple[Array, Array, Array]:
    """The general method: for any shape of errors, however unlike the components."""
    resolution = 1e-3 * jnp.minimum(level, 1 - level)
    score, grid = survey(row, outcome, intervals.end_probabilities(level), resolution, exponential)
    lower, upper = row.centre + intervals.shortest(row, level, grid, exponential)
    return lower, upper, score
