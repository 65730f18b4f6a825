"""Gibbs blocks for the coefficients of the regression."""

import jax.numpy as jnp

from bgre_jax._compiled.arrays import combine, materialize, solve_triangular
from bgre_jax._compiled.random import Key, normal, split
from bgre_jax.models import likelihood
from bgre_jax.models.paths import shock_prior
from bgre_jax.models.state import SKEW_SD, State, Target
from bgre_jax.models.tiles import tiled
from bgre_jax.samplers.collapse import (
    LEADING_COMMON,
    Regression,
    Rows,
    collapse,
    draw_collapsed,
    whitened_regression,
)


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
    n_common, skewed = len(state.common), state.skew is not None
    regression = whitened_regression(
        state, target, n_common=n_common, free_path=free_path, free_skew=skewed
    )
    common, group, path = draw_collapsed(rng_key, collapse(regression))
    return state._replace(
        common=target.prior.common_mean + jnp.sqrt(state.common_variance) * common[:n_common],
        group=state.group_mean[:, None] + jnp.sqrt(state.group_variance)[:, None] * group,
        path=path if free_path else state.path,
        skew=SKEW_SD * common[-1] if skewed else None,
    )


def draw_unit_coefficients(rng_key: Key, state: State, target: Target) -> State:
    """Draw each unit's own coefficients given everything else."""
    if not len(target.data.unit):
        return state

    def fit_units(state: State, target: Target) -> likelihood.UnitFit:
        data = target.data
        inverse, latent = likelihood.inverse_scale(state, data), likelihood.latent_root(state)
        error = likelihood.shared_residual(state, data) - likelihood.group_fit(state, data)
        noise = (error * inverse - likelihood.skew_offset(state, data)) * latent
        return likelihood.fit_units(data.unit * inverse * latent, noise[None], state.unit_variance)

    mean, factor = tiled(fit_units, state, target).join(lambda fit: (fit.coefficients, fit.factor))
    draws = normal(rng_key, state.unit.shape)
    return state._replace(unit=mean[:, 0] + solve_triangular(factor, draws, transposed=True))


def draw_shocks(rng_key: Key, state: State, target: Target) -> State:
    """Draw the period shocks jointly with the mean intercept and the leading coefficients.

    It conditions on each group's distance from the mean intercept, so all groups move with it.
    Seen this way the panel is one group, whose path is the shocks.
    """
    prior, free = target.prior, slice(LEADING_COMMON)
    mean, sd = prior.common_mean[free], jnp.sqrt(state.common_variance[free])
    level, level_sd = state.group_mean[0] - prior.group_mean[0], prior.group_mean_variance[0] ** 0.5

    def whiten(state: State, target: Target) -> Rows:
        data = target.data
        outcome = (
            likelihood.residual(state, data)
            + state.shocks[:, None]
            + combine(data.common[free], state.common[free] - mean)
            + level * data.grouped[0]
        )
        latent = likelihood.latent_root(state)
        root = materialize(likelihood.inverse_scale(state, data) * latent)
        columns = [
            data.grouped[:1] * level_sd * root,
            data.common[free] * sd[:, None, None] * root,
            (outcome * root - likelihood.skew_offset(state, data) * latent)[None],
        ]
        return Rows(materialize(jnp.concatenate(columns)), root, jnp.zeros_like(state.labels))

    shocks = shock_prior(state.shock_variance, state.shock_persistence, target.data.gaps)
    regression = Regression(tiled(whiten, state, target), n_grouped=1, n_slots=1, path=shocks)
    common, group, path = draw_collapsed(rng_key, collapse(regression))
    shift = level_sd * group[0, 0] - level
    return state._replace(
        common=state.common.at[free].set(mean + sd * common),
        group=state.group.at[0].add(shift),
        group_mean=state.group_mean.at[0].add(shift),
        shocks=jnp.ravel(path),  # type: ignore[arg-type]
    )
