"""Pieces that the Metropolis-Hastings blocks share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import materialize
from bgre_jax._compiled.random import Key, jax_key, split, uniform
from bgre_jax.models.state import State, Target


class MoveInfo(NamedTuple):
    """Whether a proposal was accepted, and whether it needed more slots than there are."""

    accepted: Array
    overflow: Array


def accept(rng_key: Key, log_ratio: Array, proposal: State, state: State) -> tuple[State, MoveInfo]:
    """Move to `proposal` with probability ``exp(log_ratio)``; never if that is NaN."""
    accepted = jnp.log(uniform(rng_key)) < log_ratio
    state = jax.tree.map(
        lambda new, old: old if new is old else jnp.where(accepted, new, old), proposal, state
    )
    return state, MoveInfo(accepted, jnp.array(False))


def choose(rng_key: Key, allowed: Array) -> Array:
    """One of the positions where `allowed` is true, all equally likely."""
    return least(jnp.where(allowed, uniform(rng_key, allowed.shape), jnp.inf))


def least(values: Array) -> Array:
    """The position of the least value."""
    return materialize(jax.lax.argmin(materialize(values), 0, jnp.int32))


def swap_slots(
    state: State, first: Array, second: Array, target: Target, *, weights: bool
) -> State:
    """Exchange two slots' units and parameters, and their weights if asked."""

    def swap(slots: Array) -> Array:
        swapped = jnp.where(slots == first, second, jnp.where(slots == second, first, slots))
        return swapped.astype(slots.dtype)

    order = swap(jnp.arange(len(state.sizes)))
    names = ["sizes", "group", "variance", "path"] + ["log_weights"] * weights
    fields = {name: getattr(state, name) for name in names}
    return state._replace(
        labels=jnp.where(target.data.active, swap(state.labels), 0),
        **jax.tree.map(lambda values: values[..., order], fields),
    )


def langevin(
    rng_key: Key, position: Array, log_density: Callable[[Array], Array], scale: Array
) -> tuple[Array, MoveInfo]:
    """One step of blackjax's MALA, in coordinates where the posterior is near standard normal.

    The square matrix `scale` maps those coordinates to `position`'s, and must not depend on
    `position`. The step size is random, so that a poor `scale` slows a chain but cannot stop it.
    """
    import blackjax

    key_size, key_step = split(rng_key)
    step_size = 0.8 * uniform(key_size) ** 2
    kernel = blackjax.mala(lambda move: log_density(position + scale @ move), step_size)
    moved, info = kernel.step(jax_key(key_step), kernel.init(jnp.zeros_like(position)))
    return position + scale @ moved.position, MoveInfo(info.is_accepted, jnp.array(False))
