"""Pieces that the Metropolis-Hastings blocks share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import Values, materialize
from bgre_jax._compiled.random import Key, fold_in, jax_key, normal, split, uniform
from bgre_jax.core.blocks import AnyTarget
from bgre_jax.core.state import State

_SLICE_WIDTH = 8.0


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


def random_walk(
    rng_key: Key, start: Array, log_density: Callable[[Array], Array], count: Array, rounds: int = 1
) -> Array:
    """A Metropolis step for each entry in turn, without tuning.

    A step's size is random, from 3 down to what `count` observations could tell.
    """

    def move(turn: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        key_lots, key_step = split(fold_in(rng_key, turn))
        size, lot = uniform(key_lots, (2,))
        step = jnp.where(turn < 0, 0.0, 3 * (1.0 + count) ** (-size / 2) * normal(key_step))
        logs = log_density(proposal := now[0].at[turn % len(start)].add(step))
        accepted = jnp.log(lot) < logs - now[1]
        return jnp.where(accepted, proposal, now[0]), jnp.where(accepted, logs, now[1])

    # The first turn stays where it is, and so finds the density there without a second trace.
    return jax.lax.fori_loop(-1, rounds * len(start), move, (start, jnp.array(-jnp.inf)))[0]


def slice_each(rng_key: Key, position: Array, log_density: Callable[[Array], Array]) -> Array:
    """One step of blackjax's elliptical slice sampler for each entry in turn.

    Its normal prior is divided out again, and only sets the width from which the slice shrinks.
    """
    import blackjax

    def update(at: Array, position: Array) -> Array:
        def log_likelihood(entry: Array) -> Array:
            return log_density(position.at[at].set(entry[0])) + (entry[0] / _SLICE_WIDTH) ** 2 / 2

        def log_ratio(entry: Array) -> Array:
            """It is 0 at the start, so that the slice stops shrinking whatever the density is."""
            logs = log_likelihood(entry) - level
            logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
            return jnp.where(jnp.abs(entry - start)[0] > 1e-13 * (1 + jnp.abs(start[0])), logs, 0.0)

        start, variance = position[at, None], jnp.full(1, _SLICE_WIDTH**2)
        level = log_likelihood(start)
        kernel = blackjax.elliptical_slice(log_ratio, mean=jnp.zeros(1), cov=variance)
        first = kernel.init(start)._replace(logdensity=jnp.zeros(()))
        return position.at[at].set(kernel.step(jax_key(fold_in(rng_key, at)), first)[0].position[0])

    return jax.lax.fori_loop(0, len(position), update, position)
