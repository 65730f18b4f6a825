"""Drawing the coefficients when parts hold them to a region.

The prior is conditioned on every occupied group's being inside. So the region acts as a likelihood
of 0 or 1, and the blocks that do not move the coefficients stay as they are.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import Values, combine
from bgre_jax._compiled.random import Key, fold_in, normal, split
from bgre_jax.core.collapse import Collapsed, draw_collapsed
from bgre_jax.core.likelihood import margin
from bgre_jax.core.part import having
from bgre_jax.core.state import State
from bgre_jax.core.target import Target

_HALVINGS = 12
"""Steps shrink to about a thousandth of an sd, for data that lie far outside the region."""


def occupied_margin(state: State, target: Target) -> Array:
    """(K,) Each group's `margin`. An empty slot is free."""
    return jnp.where(state.sizes > 0, margin(state, target), jnp.inf)


def in_prior_sds(distance: Values, variance: Values) -> Array:
    """A coefficient as a `Regression` has it, given its distance from the prior's mean."""
    return jnp.where(variance > 0, distance * jax.lax.rsqrt(jnp.asarray(variance)), 0.0)


def draw_constrained(
    rng_key: Key,
    posterior: Collapsed,
    current: tuple[Array, Array],
    placed: Callable[[Array, Array], State],
    target: Target,
) -> tuple[Array, Array, Array | None]:
    """What `draw_collapsed` gives, or under a constraint a move that keeps its truncated law.

    Parameters
    ----------
    current : (p,), (q, K)
        The common and the groups' coefficients now, as the regression has them.
    placed
        The state that has any such pair.
    """
    if not having(target.structure.parts, "margin"):
        return draw_collapsed(rng_key, posterior)
    key_common, key_group, key_path = split(rng_key, 3)
    common_noise = posterior.common_factor.T @ (current[0] - posterior.common_mean)
    distance = current[1] - posterior.group_mean(current[0])
    group_noise = combine(posterior.group_factor, distance[:, None])

    def margins(common: Array, noise: Array) -> Array:
        found = occupied_margin(placed(common, posterior.group(common, noise)), target)
        return found if len(found) == noise.shape[1] else found.min(keepdims=True)

    def least_margin(noise: Array) -> Array:
        return margins(posterior.common(noise[:, 0]), group_noise).min(keepdims=True)

    common = posterior.common(_wander(key_common, common_noise[:, None], least_margin)[:, 0])
    group_noise = _wander(key_group, group_noise, lambda noise: margins(common, noise))
    group = posterior.group(common, group_noise)
    return common, group, posterior.draw_path(key_path, common, group)


def _wander(rng_key: Key, start: Array, margins: Callable[[Array], Array]) -> Array:
    """Move each column of (d, K) standard normals within where its margin is positive.

    A rotation towards fresh noise keeps the normal law, so it is accepted if it stays inside
    (Cotter and others, 2013). Rotations of halving angles, from a fresh draw down, act in turn
    across the nearest wall and along it. So a wall that binds does not slow the other directions.
    """
    slope = jax.grad(lambda noise: margins(noise).sum())(jnp.zeros_like(start))
    across = slope * jax.lax.rsqrt((slope**2).sum(0) + 1e-300)

    def rotate(count: Array, noise: Array) -> Array:
        angle = jnp.pi / 2 * 0.5 ** (count // 2)
        fresh = normal(fold_in(rng_key, count), noise.shape)
        step = (jnp.cos(angle) - 1) * noise + jnp.sin(angle) * fresh
        head_on = across * (across * step).sum(0)
        proposal = noise + jnp.where(count % 2, step - head_on, head_on)
        return jnp.where(margins(proposal) > 0, proposal, noise)

    return jax.lax.fori_loop(0, 2 * _HALVINGS, rotate, start)
