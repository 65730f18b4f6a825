"""The regression's residuals and weights, and each unit's likelihood in each group."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._compiled.arrays import (
    add_diagonal,
    by_unit,
    cholesky,
    combine,
    cross,
    log_diagonal,
    materialize,
    solve,
    sum_of_logs,
)
from bgre_jax.models.state import Data, State, Target


def shared_residual(state: State, data: Data) -> Array:
    """(R, N) The outcome less the terms that are common to all units."""
    residual = data.outcome - combine(data.common, state.common)
    return residual if state.shocks is None else residual - state.shocks[:, None]


def group_fit(state: State, data: Data) -> Array:
    """(R, N) The terms of each unit's own group."""
    fit = combine(data.grouped, materialize(by_unit(state.group, state.labels)))
    return fit if state.path is None else fit + by_unit(state.path, state.labels)


def residual(state: State, data: Data) -> Array:
    """(R, N) The outcome less its location: the error, skew included."""
    fit = group_fit(state, data) + combine(data.unit, state.unit)
    return materialize(shared_residual(state, data) - fit)


def relative_root(state: State, data: Data) -> Array:
    """(R, N) The group's error scale over the row's, and 0 for a row that does not count."""
    root = data.weight
    if len(data.volatility):
        root = root * jnp.exp(-combine(data.volatility, state.volatility) / 2)
    return root if state.unit_precision is None else root * jnp.sqrt(state.unit_precision)


def inverse_scale(state: State, data: Data) -> Array:
    """(R, N) One over each row's error scale."""
    by_group = materialize(by_unit(jax.lax.rsqrt(state.variance), state.labels))
    return relative_root(state, data) * by_group


def latent_root(state: State) -> Array | float:
    """(R, N) The root of the weights that make Student errors normal."""
    return 1.0 if state.row_precision is None else jnp.sqrt(state.row_precision)


def skew_offset(state: State, data: Data) -> Array | float:
    """(R, N) The part of a standardised error that the latent skew explains."""
    return 0.0 if state.skew is None else state.skew * state.row_skew * data.weight


def scaled_error(state: State, data: Data) -> Array:
    """(R, N) The error over its scale, skew included."""
    return residual(state, data) * inverse_scale(state, data)


def scaled_noise(state: State, data: Data) -> Array:
    """(R, N) The part of a standardised error that the latent skew leaves."""
    return scaled_error(state, data) - skew_offset(state, data)


class UnitFit(NamedTuple):
    """Each unit's regression of some whitened columns on its own, under their normal prior.

    Attributes
    ----------
    coefficients : (r, d, N)
    factor : (r, r, N)
        The Cholesky factor of the coefficients' precision.
    rows : (d, R + r, N)
        The residuals, then the prior's. These rows are independent with unit variance once the
        unit's coefficients are integrated out.
    """

    coefficients: Array
    factor: Array
    rows: Array


def fit_units(own: Array, columns: Array, prior_variance: Array) -> UnitFit:
    """Regress (d, R, N) columns on each unit's (r, R, N) own columns."""
    information = cross(own, own)
    precision = 1 / prior_variance[:, None]
    # A flat prior gives a padded unit no distribution at all: any proper one will do.
    unseen = (precision == 0) & (jnp.diagonal(information, axis1=0, axis2=1).T == 0)
    factor = cholesky(add_diagonal(information, precision + unseen))
    coefficients = solve(factor, cross(own, columns))
    residuals = columns - combine(own[:, None], coefficients[:, :, None])
    prior_rows = coefficients.swapaxes(0, 1) * jnp.sqrt(precision)
    return UnitFit(coefficients, factor, jnp.concatenate([residuals, prior_rows], axis=1))


SlotLikelihood = Callable[[Array, Array | None, Array], Array]
"""From k groups' coefficients, paths and variances to each unit's (k, N) log likelihood."""


def group_log_likelihood(state: State, target: Target) -> Array:
    """(K, N) The `slot_likelihood` of the state's own slots."""
    return slot_likelihood(state, target)(state.group, state.path, state.variance)


def slot_likelihood(state: State, target: Target) -> SlotLikelihood:
    """The log likelihood of each unit in any groups, up to a constant for each unit.

    One kind of latent variable is integrated out, and the others are conditioned on: the unit's
    coefficients if it has any, else the rows' Student weights, else the unit's variance.
    """
    data = target.data
    pools_variance = not len(data.unit) and state.df is None and state.unit_df is not None
    root = relative_root(state._replace(unit_precision=None) if pools_variance else state, data)
    root, shared = materialize((root, shared_residual(state, data)))

    def in_slot(coefficients: Array, path: Array | None, variance: Array) -> Array:
        inverse = root * materialize(jax.lax.rsqrt(variance))
        error = shared - combine(data.grouped, coefficients)
        error = error if path is None else error - path[:, None]
        noise = error * inverse - skew_offset(state, data)
        if len(data.unit):
            whitened = latent_root(state)
            fit = fit_units(
                data.unit * inverse * whitened, (noise * whitened)[None], state.unit_variance
            )
            kernel = -combine(fit.rows[0], fit.rows[0]) / 2 - log_diagonal(fit.factor)
        elif state.df is not None:
            squares, dimension = student_squares(noise, state, data)
            kernel = -(state.df + dimension) / 2 * sum_of_logs(1 + squares / state.df)
        elif pools_variance:
            squares = materialize(combine(noise, noise))
            kernel = -(state.unit_df + data.n_rows) / 2 * jnp.log1p(squares / state.unit_df)
        else:
            kernel = -materialize(combine(noise, noise)) / 2
        return kernel - data.n_rows * materialize(jnp.log(variance) / 2)

    return jax.vmap(in_slot, in_axes=-1)


def omitted_log_likelihood(state: State, target: Target) -> Array:
    """The total that `slot_likelihood` leaves out, but for a constant that the data fix."""
    data, total = target.data, jnp.zeros(())
    if len(data.volatility):
        total -= data.volatility.sum((1, 2)) @ state.volatility / 2
    if state.unit_df is not None and (len(data.unit) or state.df is not None):
        total += data.n_rows @ jnp.log(state.unit_precision) / 2
    if len(data.unit):
        variance = jnp.where(jnp.isinf(state.unit_variance), 1.0, state.unit_variance)
        total -= len(data.active) * jnp.log(variance).sum() / 2
        if state.df is not None:
            total += (data.weight * jnp.log(state.row_precision)).sum() / 2
    elif state.df is not None:
        total += data.n_rows.sum() * student_constant(state.df, 1 if state.skew is None else 2)
    elif state.unit_df is not None:
        total += student_constant(state.unit_df, data.n_rows).sum()
    return total


def student_constant(df: Array, dimension: Array | int) -> Array:
    """The log of a multivariate t's constant, over the normal's."""
    return gammaln((df + dimension) / 2) - gammaln(df / 2) - dimension / 2 * jnp.log(df / 2)


def student_squares(noise: Array, state: State, data: Data) -> tuple[Array, int]:
    """The sum of squares that a row's Student weight scales, and its number of terms."""
    if state.row_skew is None:
        return noise**2, 1
    return noise**2 + state.row_skew**2 * data.weight, 2
