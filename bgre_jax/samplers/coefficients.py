"""Gibbs blocks for the coefficients of the regression."""

import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import solve_triangular
from bgre_jax._compiled.random import Key, normal, split
from bgre_jax.core import likelihood
from bgre_jax.core.blocks import takes_streams
from bgre_jax.core.collapse import collapse, whitened_regression
from bgre_jax.core.moves.constraints import draw_constrained, in_prior_sds
from bgre_jax.core.part import owner
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.core.tiles import tiled


@takes_streams
def draw_coefficients(rng_key: Key, state: State, target: Target) -> State:
    """Draw the common, group and unit coefficients jointly, given the partition and variances.

    The common ones are drawn with all others integrated out, which frees ``rho`` from the group
    effects that it trades off against. A model with both paths and unit coefficients takes two
    steps: all but the unit coefficients, then all but the paths.
    """
    key_paths, key_rest, key_units = split(rng_key, 3)
    has_units = len(target.data.unit) > 0
    if state.path is not None:
        state = _draw_jointly(key_paths, state, target, free_path=True)
    if state.path is None or has_units:
        state = _draw_jointly(key_rest, state, target, free_path=False)
    return draw_unit_coefficients(key_units, state, target)


def _draw_jointly(rng_key: Key, state: State, target: Target, *, free_path: bool) -> State:
    n_common = len(state.common)
    regression = whitened_regression(
        state, target, n_common=n_common, free_path=free_path, free_offset=True
    )
    now = in_prior_sds(state.common - target.prior.common_mean, state.common_variance)
    if part := owner(target.structure.parts, "offset"):
        name, sd, _ = part.offset(state, target.data)
        now = jnp.append(now, getattr(state, name) / sd)
    groups = in_prior_sds(state.group - state.group_mean[:, None], state.group_variance[:, None])

    def placed(common: Array, group: Array) -> State:
        moved = with_coefficients(state, common[:n_common], group, target)
        return moved._replace(**{name: sd * common[-1]}) if part else moved

    posterior = collapse(regression)
    common, group, path = draw_constrained(rng_key, posterior, (now, groups), placed, target)
    return placed(common, group)._replace(path=path if free_path else state.path)


def with_coefficients(state: State, common: Array, group: Array, target: Target) -> State:
    """The state with the first common coefficients, and the groups', as a `Regression` has them."""
    free = slice(len(common))
    drawn = target.prior.common_mean[free] + jnp.sqrt(state.common_variance[free]) * common
    return state._replace(
        common=jnp.concatenate([drawn, state.common[len(common) :]]),
        group=state.group_mean[:, None] + jnp.sqrt(state.group_variance)[:, None] * group,
    )


@takes_streams
def draw_unit_coefficients(rng_key: Key, state: State, target: Target) -> State:
    """Draw each unit's own coefficients given everything else."""
    if not len(target.data.unit):
        return state

    def fit_units(state: State, target: Target) -> likelihood.UnitFit:
        error = likelihood.residual(state, target, without=["unit"])
        inverse = likelihood.inverse_scale(state, target.data, target.structure.parts)
        return likelihood.fit_own_columns(error, inverse, state, target)

    mean, factor = tiled(fit_units, state, target).join(lambda fit: (fit.coefficients, fit.factor))
    draws = normal(rng_key, state.unit.shape)
    return state._replace(unit=mean[:, 0] + solve_triangular(factor, draws, transposed=True))
