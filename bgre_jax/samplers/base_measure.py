"""The base measure: the block that learns it, and draws from it."""

import jax.numpy as jnp

from bgre_jax._compiled.elementary import log
from bgre_jax._compiled.random import Key, gamma_above_one, normal, split, uniform
from bgre_jax.core.blocks import takes_streams
from bgre_jax.core.data import Hyperprior
from bgre_jax.core.part import Evidence, owner
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.samplers.variances import draw_inverse_gamma


@takes_streams
def draw_base_measure(rng_key: Key, state: State, target: Target) -> State:
    r"""Draw the means and variances that the coefficients' and variances' priors learn.

    Empty slots are integrated out; `draw_coefficients` and `draw_variances` redraw them.

    A floor :math:`f` divides each variance's density by :math:`1 - e^{-b/f}`, a geometric series.
    Drawing a term :math:`r_k` of each makes their scale :math:`b` conjugate again:
    :math:`b \sim \mathrm{Gamma}(1 + K, 1 + \sum_k 1/\sigma_k^2 + \sum_k r_k / f)`.
    """
    key_mean, key_terms, key_gamma = split(rng_key, 3)
    prior, occupied = target.prior, state.sizes > 0
    state = _draw_group_mean(key_mean, state, prior)

    counted = jnp.arange(len(occupied)) == 0 if target.structure.common_variance else occupied
    floor = prior.variance_floor
    terms = jnp.floor(-log(uniform(key_terms, occupied.shape)) * floor / state.variance_scale)
    rates = 1 / state.variance + jnp.where(floor > 0, terms / floor, 0.0)
    scale_shape, scale_rate = 1.0 + counted.sum(), 1 + jnp.where(counted, rates, 0.0).sum()

    spreads = _spread_evidence(state, target)
    shapes = [jnp.ravel(spread.shape + count / 2) for spread, count, _ in spreads.values()]
    gammas = gamma_above_one(key_gamma, jnp.concatenate([scale_shape[None], *shapes]))
    scale = jnp.where(prior.variance_scale_learned, gammas[0] / scale_rate, state.variance_scale)
    drawn, start = {"variance_scale": scale}, 1
    for name, (spread, _, squares) in spreads.items():
        gamma = gammas[start : start + spread.shape.size].reshape(spread.shape.shape)
        drawn[name] = jnp.where(spread.learned, (spread.scale + squares / 2) / gamma, spread.value)
        start += spread.shape.size
    return state._replace(**drawn)


def _draw_group_mean(rng_key: Key, state: State, prior: Hyperprior) -> State:
    occupied, is_learned = state.sizes > 0, prior.group_mean_variance > 0
    distance = jnp.where(occupied, state.group - prior.group_mean[:, None], 0.0).sum(1)
    gain = prior.group_mean_variance / (
        state.group_variance + occupied.sum() * prior.group_mean_variance
    )
    noise = jnp.sqrt(gain * state.group_variance) * normal(rng_key, gain.shape)
    change = jnp.where(is_learned, gain * distance + noise, 0.0)
    return state._replace(group_mean=prior.group_mean + change)


def _spread_evidence(state: State, target: Target) -> dict[str, Evidence]:
    data, prior, occupied = target.data, target.prior, state.sizes > 0
    group = jnp.where(occupied, state.group - state.group_mean[:, None], 0.0)
    unit = jnp.where(data.active, state.unit, 0.0)
    evidence = {
        "common_variance": Evidence(prior.common, 1.0, (state.common - prior.common_mean) ** 2),
        "group_variance": Evidence(prior.group, occupied.sum(), (group**2).sum(1)),
        "unit_variance": Evidence(prior.unit, data.active.sum(), (unit**2).sum(1)),
    }
    for part in target.structure.parts:
        evidence |= part.evidence(state, data, prior)
    return evidence


@takes_streams
def draw_empty_slots(rng_key: Key, state: State, target: Target) -> State:
    """Draw the parameters of the empty slots from the base measure."""
    key_group, key_path, key_variance, key_traits = split(rng_key, 4)
    empty, prior = state.sizes == 0, target.prior
    draws = normal(key_group, state.group.shape)
    group = state.group_mean[:, None] + jnp.sqrt(state.group_variance)[:, None] * draws
    state = state._replace(group=jnp.where(empty, group, state.group))
    if part := owner(target.structure.parts, "path_prior"):
        paths = part.path_prior(state, target.data, prior).paths(normal(key_path, state.path.shape))
        state = state._replace(path=jnp.where(empty, paths, state.path))
    if part := owner(target.structure.parts, "draw_slots"):
        drawn = part.draw_slots(key_traits, state, target).items()
        state = state._replace(
            **{name: jnp.where(empty, new, getattr(state, name)) for name, new in drawn}
        )
    if target.structure.common_variance:
        return state
    shape = jnp.broadcast_to(prior.variance_shape, empty.shape)
    variance = draw_inverse_gamma(key_variance, shape, state.variance_scale, prior)
    return state._replace(variance=jnp.where(empty, variance, state.variance))
