"""Marginalising the coefficients of the grouped regression, for collapsed Gibbs (Liu, 1994).

Given the labels, variances and latent weights, the model is a normal linear regression.
`whitened_regression` rescales it to unit error variance and standard normal priors, `collapse`
finds its marginal likelihood and posterior, and `draw_collapsed` draws all coefficients jointly.

Coefficients are marginalised from the innermost outwards: a unit's, a group's path, a group's other
coefficients, the common ones. Each stage regresses the remaining columns on its own and passes on
the residuals, with those of its prior as extra rows. This is a Schur complement of the joint
precision, but it only ever adds squares, so it keeps its accuracy when levels dwarf the noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import (
    Values,
    add_diagonal,
    by_unit,
    cholesky,
    combine,
    cross,
    gram,
    group_sum,
    log_diagonal,
    materialize,
    solve,
    solve_triangular,
)
from bgre_jax._runtime.random import Key, normal, split
from bgre_jax.core import likelihood
from bgre_jax.core.distributions import PathPosterior, PathPrior
from bgre_jax.core.part import GroupPaths, RowOffsets, SharedPath, one_of
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.core.tiles import Tiled, tiled

LEADING_COMMON = 4
"""How many common coefficients, lags first, the costlier joint moves marginalise."""


class Rows(NamedTuple):
    """The whitened rows of one tile of units in a `Regression`.

    Attributes
    ----------
    columns : (q + p + 1, R, N)
        The grouped columns, the common ones, and the outcome.
    path_loading : (R, N)
        What a path is multiplied by in each row.
    labels : (N,)
        Each unit's component.
    log_factor : ()
        What marginalising the units' coefficients added to the log marginal likelihood.
    periods
        `Data.periods`. If it is not None, all units share one path.
    """

    columns: Array
    path_loading: Array
    labels: Values
    log_factor: Array | float = 0.0
    periods: Values | None = None


class Regression(NamedTuple):
    """A regression with unit error variance, whose coefficients have standard normal priors.

    `shared_rows` are (p + 1, R) more rows of the common columns and the outcome, of no unit.
    """

    rows: Tiled[Rows]
    n_grouped: int
    n_components: int
    path: PathPrior | None
    shared_rows: Array | None = None


class Collapsed(NamedTuple):
    """The joint posterior of a `Regression`'s coefficients, as a chain of conditionals.

    Attributes
    ----------
    log_evidence : ()
        The log marginal likelihood, up to a constant.
    common_mean, common_factor : (p,), (p, p)
        The common coefficients' mean, and the Cholesky factor of their precision.
    group_fit, group_factor : (q, p + 1, K), (q, q, K)
        Each group's regression of the common columns and the outcome on the grouped ones.
    path_fit, path_posterior : (q + p + 1, R, K), PathPosterior
        Each group's regression of every column on its path, and the path's precision.
    residuals
        The common columns and the outcome, after regression on the groups' terms.
    """

    log_evidence: Array
    common_mean: Array
    common_factor: Array
    group_fit: Array
    group_factor: Array
    path_fit: Array | None
    path_posterior: PathPosterior | None
    residuals: Tiled[Rows]

    def common(self, noise: Array) -> Array:
        """(p,) Transform standard normal `noise` into a draw of the common coefficients."""
        return self.common_mean + solve_triangular(self.common_factor, noise, transposed=True)

    def group_mean(self, common: Array) -> Array:
        """(q, K) The mean of the groups' coefficients, given the common ones."""
        return combine(self.group_fit.swapaxes(0, 1), materialize(jnp.append(-common, 1.0)))

    def group(self, common: Array, noise: Array) -> Array:
        """(q, K) Transform `noise` into a draw of the groups' coefficients, given `common`."""
        distance = solve_triangular(self.group_factor, noise, transposed=True)
        return materialize(self.group_mean(common) + distance)

    def draw_path(self, rng_key: Key, common: Array, group: Array) -> Array | None:
        """(R, K) Draw the paths given the coefficients, if the model has paths."""
        if self.path_fit is None or self.path_posterior is None:
            return None
        through_grouped, through_common = jnp.split(self.path_fit, [len(group)])
        mean = combine(through_common, materialize(jnp.append(-common, 1.0)))
        mean -= combine(through_grouped, group)
        return mean + self.path_posterior.noise(normal(rng_key, mean.shape))


def collapse(regression: Regression) -> Collapsed:
    """Marginalise the paths, then the groups' coefficients, then the common coefficients."""
    rows, n_grouped, n_components, path, shared_rows = regression
    path_fit, path_posterior, log_volume = None, None, jnp.zeros(())
    if path is not None:
        path_fit, path_posterior, rows = _without_paths(rows, path, n_components)
        log_volume = jnp.log(path_posterior.pivots * path.variance[:, None]).sum() / 2

    def products_by_group(rows: Rows) -> Array:
        return group_sum(cross(rows.columns[:n_grouped], rows.columns), rows.labels, n_components)

    products = rows.sum(products_by_group)
    path_rows = jnp.zeros((products.shape[1], 0, n_components))
    if path is not None and path_fit is not None:
        path_rows = path.innovations(path_fit)
    path_grouped = path_rows[:n_grouped]
    products += cross(path_grouped, path_rows)
    group_factor = cholesky(add_diagonal(products[:, :n_grouped], 1.0))
    group_fit = solve(group_factor, products[:, n_grouped:])

    def without_groups(rows: Rows) -> Rows:
        grouped, common = jnp.split(rows.columns, [n_grouped])
        fit = materialize(by_unit(group_fit, rows.labels))
        return rows._replace(columns=common - combine(grouped[:, None], fit[:, :, None]))

    residuals = rows.map(without_groups)
    squares, log_factor = residuals.sum(lambda rows: (gram(rows.columns), rows.log_factor))
    path_rows = path_rows[n_grouped:] - combine(path_grouped[:, None], group_fit[:, :, None])
    squares += gram(jnp.concatenate([path_rows, group_fit.swapaxes(0, 1)], 1))
    if shared_rows is not None:
        squares += gram(shared_rows)

    common_factor = cholesky(add_diagonal(squares[:-1, :-1], 1.0))
    explained = solve_triangular(common_factor, squares[:-1, -1])
    log_volume += log_diagonal(group_factor).sum() + log_diagonal(common_factor)
    return Collapsed(
        log_evidence=log_factor - log_volume - (squares[-1, -1] - (explained**2).sum()) / 2,
        common_mean=solve_triangular(common_factor, explained, transposed=True),
        common_factor=common_factor,
        group_fit=group_fit,
        group_factor=group_factor,
        path_fit=path_fit,
        path_posterior=path_posterior,
        residuals=residuals,
    )


def _without_paths(
    rows: Tiled[Rows], path: PathPrior, n_components: int
) -> tuple[Array, PathPosterior, Tiled[Rows]]:
    """Regress each column on the groups' paths. Return the fit, precision and residuals."""

    def sums_by_period(rows: Rows) -> Array:
        both = jnp.concatenate([rows.path_loading[None], rows.columns])
        if rows.periods is None:
            return group_sum(both * rows.path_loading, rows.labels, n_components)
        return group_sum(both * rows.path_loading, rows.periods, len(path.variance)).mT

    def remainder(rows: Rows) -> Rows:
        own = by_unit(fit, rows.labels) if rows.periods is None else by_unit(fit.mT, rows.periods)
        return rows._replace(columns=materialize(rows.columns - rows.path_loading * own))

    sums = rows.sum(sums_by_period)
    posterior = path.observe(sums[0])
    fit = posterior.solve(sums[1:])
    return fit, posterior, rows.map(remainder)


def draw_collapsed(rng_key: Key, posterior: Collapsed) -> tuple[Array, Array, Array | None]:
    """Draw the common coefficients, then each group's, then the paths."""
    key_common, key_group, key_path = split(rng_key, 3)
    common = posterior.common(normal(key_common, posterior.common_mean.shape))
    group = posterior.group(common, normal(key_group, posterior.group_factor.shape[1:]))
    return common, group, posterior.draw_path(key_path, common, group)


def collapse_leading(state: State, target: Target) -> Collapsed:
    """Marginalise the grouped and leading common coefficients, with paths or else unit ones."""
    n_common = min(len(state.common), LEADING_COMMON)
    return collapse(whitened_regression(state, target, n_common=n_common, free_path=True))


def whitened_regression(
    state: State, target: Target, *, n_common: int, free_path: bool, free_offset: bool = False
) -> Regression:
    """The model given its variances and latent weights, with coefficients in prior sds.

    Its unknowns are the groups' coefficients and the first `n_common` common ones. With `free_path`
    any paths are unknown too. Otherwise the units' coefficients are marginalised here; doing both
    would couple every pair of periods. With `free_offset`, the coefficient of any latent offset
    (the skew) is a last common one.

    Shocks that units share are not marginalised, but move with the coefficients: see `_absorbed`.
    """
    parts, prior = target.structure.parts, target.prior
    with_path = one_of(parts, GroupPaths) if free_path else None
    with_offset = one_of(parts, RowOffsets) if free_offset else None

    common_sd, absorbed = jnp.sqrt(state.common_variance)[:, None], _absorbed(state, target)
    state = _with_common(state, prior.common_mean[:n_common], target)

    def whiten(state: State, target: Target) -> Rows:
        data, centred = target.data, state._replace(group=state.group_mean[:, None])
        common = data.common if absorbed is None else data.common - absorbed[..., None]
        outcome = likelihood.residual(centred, target, [with_path.name if with_path else "unit"])

        latent = likelihood.whitener(state, target)
        factor = materialize(likelihood.inverse_scale(state, data, parts) * latent)
        columns = [
            jnp.sqrt(state.group_variance)[:, None, None] * data.grouped * factor,
            (common_sd[..., None] * common)[:n_common] * factor,
        ]
        outcome *= factor
        if with_offset:
            _, sd, column = with_offset.offset(state, data)
            columns.append(jnp.asarray(sd * column * latent)[None])
        else:
            outcome -= likelihood.offset(state, target) * latent
        rows = jnp.concatenate([*columns, outcome[None]])

        if with_path or not len(data.unit):
            return Rows(materialize(rows), factor, state.labels)
        fit = likelihood.fit_units(factor * data.unit, rows, state.unit_variance)
        return Rows(materialize(fit.rows), factor, state.labels, -log_diagonal(fit.factor).sum())

    path = with_path.path_prior(state, target.data, prior) if with_path else None
    regression = Regression(tiled(whiten, state, target), len(state.group), len(state.sizes), path)
    if absorbed is None:
        return regression
    # The shocks' prior now bears on the coefficients that they move with.
    skew = jnp.zeros((int(bool(with_offset)), len(state.shocks)))
    paths = jnp.concatenate([(common_sd * absorbed)[:n_common], skew, state.shocks[None]])
    shock_prior = one_of(parts, SharedPath).shock_prior(state, target.data)
    return regression._replace(shared_rows=shock_prior.innovations(paths.T).T)


def with_coefficients(state: State, common: Array, group: Array, target: Target) -> State:
    """Set the leading common coefficients and the groups', given in prior sds from their means."""
    free = slice(len(common))
    drawn = target.prior.common_mean[free] + jnp.sqrt(state.common_variance[free]) * common
    groups = state.group_mean[:, None] + jnp.sqrt(state.group_variance)[:, None] * group
    return _with_common(state, drawn, target)._replace(group=groups)


def _absorbed(state: State, target: Target) -> Array | None:
    """(p, R) How far each period's shock falls as a common coefficient rises, if it does.

    Units' effects and periods' shocks cannot both be marginalised in linear time, and either would
    hold a coefficient in place. So what stays fixed is each shock *plus* the period's mean of the
    common terms, which the data determine almost independently of the coefficients.
    """
    part = one_of(target.structure.parts, SharedPath)
    return part.absorbed(state, target.data) if part and len(target.data.unit) else None


def _with_common(state: State, leading: Values, target: Target) -> State:
    """Set the leading common coefficients, and move any shocks with them."""
    common = jnp.concatenate([leading, state.common[len(leading) :]])
    if (absorbed := _absorbed(state, target)) is not None:
        state = state._replace(shocks=state.shocks - combine(absorbed, common - state.common))
    return state._replace(common=common)
