"""The base measure: its density, the block that learns it, and draws from it."""

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.random import Key, gamma_above_one, normal, split, uniform
from bgre_jax.models.paths import group_path_prior, shock_prior
from bgre_jax.models.state import Hyperprior, Spread, State, Target
from bgre_jax.samplers.variances import draw_inverse_gamma


def log_variance_prior(variance: Array, state: State, prior: Hyperprior) -> Array:
    """The log density of an error variance under the base measure."""
    shape, scale, floor = prior.variance_shape, state.variance_scale, prior.variance_floor
    log_mass = jnp.where(
        prior.variance_scale_learned, jnp.log(-jnp.expm1(-scale / floor)), prior.variance_log_mass
    )
    constant = shape * jnp.log(scale) - jax.lax.lgamma(shape) - log_mass
    return constant - (shape + 1) * jnp.log(variance) - scale / variance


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

    counted = jnp.arange(len(occupied)) == 0 if target.structure.variance == "common" else occupied
    floor = prior.variance_floor
    terms = jnp.floor(-jnp.log(uniform(key_terms, occupied.shape)) * floor / state.variance_scale)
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


def _spread_evidence(state: State, target: Target) -> dict[str, tuple[Spread, Array, Array]]:
    """For each learned variance: its prior, and the count and sum of squares that it governs."""
    data, prior, occupied = target.data, target.prior, state.sizes > 0
    group = jnp.where(occupied, state.group - state.group_mean[:, None], 0.0)
    unit = jnp.where(data.active, state.unit, 0.0)
    evidence = {
        "common_variance": (prior.common, jnp.ones(()), (state.common - prior.common_mean) ** 2),
        "group_variance": (prior.group, occupied.sum(), (group**2).sum(1)),
        "unit_variance": (prior.unit, data.active.sum(), (unit**2).sum(1)),
    }
    is_period = (data.gaps > 0)[:, None]
    if (path := group_path_prior(state, target)) is not None:
        seen = is_period & occupied
        squares = jnp.where(seen, path.innovations(state.path) ** 2, 0.0).sum()
        evidence["path_variance"] = (prior.path, seen.sum(), squares * state.path_variance)
    if state.shocks is not None:
        path = shock_prior(jnp.ones(()), state.shock_persistence, data.gaps)
        squares = jnp.where(is_period, path.innovations(state.shocks[:, None]) ** 2, 0.0).sum()
        evidence["shock_variance"] = (prior.shock, is_period.sum(), squares)
    return evidence


def draw_empty_slots(rng_key: Key, state: State, target: Target) -> State:
    """Draw the coefficients, paths and variances of the empty slots from the base measure."""
    key_group, key_path, key_variance = split(rng_key, 3)
    empty, prior = state.sizes == 0, target.prior
    draws = normal(key_group, state.group.shape)
    group = state.group_mean[:, None] + jnp.sqrt(state.group_variance)[:, None] * draws
    state = state._replace(group=jnp.where(empty, group, state.group))
    if (path := group_path_prior(state, target)) is not None:
        paths = path.paths(normal(key_path, state.path.shape))
        state = state._replace(path=jnp.where(empty, paths, state.path))
    if target.structure.variance == "common":
        return state
    shape = jnp.broadcast_to(prior.variance_shape, empty.shape)
    variance = draw_inverse_gamma(key_variance, shape, state.variance_scale, prior)
    return state._replace(variance=jnp.where(empty, variance, state.variance))
