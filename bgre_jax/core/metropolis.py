"""Pieces that the Metropolis-Hastings blocks share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import Values, materialize
from bgre_jax._compiled.random import Key, jax_key, split, uniform
from bgre_jax.core.blocks import AnyTarget
from bgre_jax.core.state import State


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


def choose(rng_key: Key, allowed: Values) -> Array:
    """One of the positions where `allowed` is true, all equally likely."""
    return least(jnp.where(allowed, uniform(rng_key, allowed.shape), jnp.inf))


def least(values: Array) -> Array:
    """The position of the least value."""
    return materialize(jax.lax.argmin(materialize(values), 0, jnp.int32))


def swap_slots(
    state: State, first: Array, second: Array, target: AnyTarget, *, weights: bool
) -> State:
    """Exchange two slots' units and parameters, and their weights if asked."""

    def swap(slots: Values) -> Array:
        swapped = jnp.where(slots == first, second, jnp.where(slots == second, first, slots))
        return swapped.astype(slots.dtype)

    order = swap(jnp.arange(len(state.sizes)))
    staying = () if weights else ("log_weights", "log_sticks")
    fields = {name: values for name, values in state.along("slot").items() if name not in staying}
    return state._replace(
        labels=jnp.where(target.data.active, swap(state.labels), 0),
        **jax.tree.map(lambda values: values[..., order], fields),
    )


def langevin(
    rng_key: Key, position: Values, log_density: Callable[[Array], Array], scale: Array
) -> tuple[Array, MoveInfo]:
    """One step of blackjax's MALA, in coordinates where the posterior is near standard normal.

    `scale`, a number or a square matrix, maps those coordinates to `position`'s, and must not
    depend on it. The step size is random, so that a poor `scale` slows a chain but cannot stop it.
    """
    import blackjax

    key_size, key_step = split(rng_key)
    step_size = 0.8 * uniform(key_size) ** 2
    kernel = blackjax.mala(lambda move: log_density(jnp.dot(scale, move) + position), step_size)
    moved, info = kernel.step(jax_key(key_step), kernel.init(jnp.zeros_like(position)))
    return jnp.dot(scale, moved.position) + position, MoveInfo(info.is_accepted, jnp.array(False))
