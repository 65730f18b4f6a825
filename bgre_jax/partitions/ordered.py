"""The paper's kernel: ordered sticks, three label-switching moves and Walker's slice step.

It departs from the printed steps where they do not leave the posterior invariant, as each block
says. Z is the highest occupied label, counted from 1.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values, by_unit
from bgre_jax._runtime.random import Key, log_gamma, split, uniform
from bgre_jax.core.distributions import Field
from bgre_jax.core.moves import MoveInfo, accept, choose, swap_components
from bgre_jax.core.partition import Chooser, with_labels
from bgre_jax.core.state import AnyTarget, Block, State, takes_streams
from bgre_jax.partitions import process
from bgre_jax.partitions.process import DirichletProcess, draw_concentration

# --------------------------------------------------------------------------------------------------
# The paper's kernel: ordered sticks, three label-switching moves and Walker's slice step.


class SliceInfo(NamedTuple):
    """Whether weight above some unit's slice was left unbroken."""

    overflow: Array


@dataclass(frozen=True)
class OrderedSticks(DirichletProcess):
    """The same posterior. ``log_sticks`` (2, K) are the logs of each stick and of its remainder."""

    moves = ("labels",)
    spare_slots = 12

    def fields(self) -> dict[str, Field]:
        sticks = Field(None, np.full((2, 1), -np.log(2)), "column component")
        return super().fields() | {"log_sticks": sticks}

    def blocks(self) -> dict[str, Block]:
        return {
            "sticks": draw_sticks,
            "concentration": draw_ordered_concentration,
            "swap_occupied": swap_occupied,
            "swap_neighbours": swap_neighbours,
            "swap_and_reweight": swap_and_reweight,
        }

    def draw_labels(
        self, rng_key: Key, state: State, target: AnyTarget, choose: Chooser
    ) -> tuple[State, SliceInfo]:
        """Draw a slice under each unit's weight, then its label among the weights above it."""
        key_slice, key_labels = split(rng_key)
        slices = by_unit(state.log_weights, state.labels)
        slices += jnp.log(uniform(key_slice, slices.shape))
        lowest = jnp.where(target.data.active, slices, 0.0).min()

        def log_prior(state: State, _: AnyTarget, slices: Array) -> Array:
            return jnp.where(slices <= state.log_weights[:, None], 0.0, -jnp.inf)

        choice = choose(key_labels, log_prior, lowest <= state.log_weights, state, target, slices)
        return with_labels(state, choice.drawn, target), SliceInfo(
            lowest < state.log_sticks[1].sum()
        )


@takes_streams
def draw_sticks(rng_key: Key, state: State, target: AnyTarget) -> State:
    """Draw each stick from its Beta given the labels; beyond Z that is the prior."""
    later = state.sizes.sum() - jnp.cumsum(state.sizes)
    logs = log_gamma(rng_key, jnp.stack([1.0 + state.sizes, state.concentration + later]))
    odds = logs[0] - logs[1]
    return _with_sticks(state, jax.nn.log_sigmoid(jnp.stack([odds, -odds])))


@takes_streams
def draw_ordered_concentration(rng_key: Key, state: State, target: AnyTarget) -> State:
    r"""Draw :math:`a \sim \mathrm{Gamma}(s + Z, r - \sum_{k \le Z} \log(1 - V_k))`.

    The printed step gives Z to Escobar and West's update, which holds only for unordered groups.
    Later sticks are integrated out, and redrawn.
    """
    key_gamma, key_sticks = split(rng_key)
    prior, top = target.prior, _top(state)
    is_used = jnp.arange(len(state.sizes)) < top
    rate = prior.concentration_rate - jnp.where(is_used, state.log_sticks[1], 0.0).sum()
    drawn = jnp.exp(log_gamma(key_gamma, prior.concentration_shape + top)) / rate
    return with_concentration(key_sticks, state, target, drawn)


def with_concentration(rng_key: Key, state: State, target: AnyTarget, drawn: Values) -> State:
    """The state with this concentration, if it is learned, and with new sticks beyond Z."""
    is_used = jnp.arange(len(state.sizes)) < _top(state)
    state = process.with_concentration(state, target, drawn)
    log_passed = jnp.log(uniform(rng_key, is_used.shape)) / state.concentration
    fresh = jnp.stack([jnp.log(-jnp.expm1(log_passed)), log_passed])
    return _with_sticks(state, jnp.where(is_used, state.log_sticks, fresh))


@takes_streams
def swap_occupied(rng_key: Key, state: State, target: AnyTarget) -> tuple[State, MoveInfo]:
    """The first move: two occupied groups exchange labels, and the weights stay in place."""
    key_first, key_second, key_accept = split(rng_key, 3)
    first, second = choose(key_first, state.sizes > 0), choose(key_second, state.sizes > 0)
    proposal = swap_components(state, first, second, target, weights=False)
    return accept(key_accept, _log_labels(proposal) - _log_labels(state), proposal, state)


@takes_streams
def swap_neighbours(
    rng_key: Key, state: State, target: AnyTarget, *, exact: bool = True
) -> tuple[State, MoveInfo]:
    """The second move: neighbours exchange labels and sticks."""
    key_pick, key_accept = split(rng_key)
    lower = _pick_lower(key_pick, state, exact)
    pair = state.log_sticks[:, lower + jnp.array([1, 0])]
    return _move_neighbours(
        key_accept, state, target, lower, pair, jnp.zeros(()) if exact else None
    )


@takes_streams
def swap_and_reweight(
    rng_key: Key, state: State, target: AnyTarget, *, exact: bool = True
) -> tuple[State, MoveInfo]:
    r"""The third move: neighbours exchange labels, and share their weight anew.

    The printed ratio lacks the Jacobian :math:`R_1 R_2 / \tilde R^2 \cdot (1 - V_c)/(1 - V_c')`.
    """
    key_pick, key_accept = split(rng_key)
    lower = _pick_lower(key_pick, state, exact)
    sizes, (taken, passed) = state.sizes, state.log_sticks
    beyond = state.concentration + jnp.where(jnp.arange(len(sizes)) > lower + 1, sizes, 0).sum()
    log_r1 = jnp.log1p(1 / (beyond + sizes[lower + 1]))
    log_r2 = -jnp.log1p(1 / (beyond + sizes[lower]))

    # Logs of the two weights and of what follows them, as shares of the stick that reaches them.
    first, second = taken[lower], passed[lower] + taken[lower + 1]
    after = passed[lower] + passed[lower + 1]
    log_mean = jnp.logaddexp(second + log_r1, first + log_r2) - jnp.logaddexp(first, second)
    first, second = second + log_r1 - log_mean, first + log_r2 - log_mean
    between = jnp.logaddexp(second, after)
    pair = jnp.array([[first, second - between], [between, after - between]])
    log_jacobian = log_r1 + log_r2 - 2 * log_mean + passed[lower] - between
    return _move_neighbours(key_accept, state, target, lower, pair, log_jacobian if exact else None)


def _move_neighbours(
    rng_key: Key,
    state: State,
    target: AnyTarget,
    lower: Array,
    pair: Values,
    log_jacobian: Array | None,
) -> tuple[State, MoveInfo]:
    """Accept or reject an exchange of `lower` and the next label, with a new `pair` of sticks.

    The printed moves pick below Z, so they can lower Z and never raise it. These pick up to Z,
    and carry the ratio of the two chances of that pick. Without a Jacobian the move is as printed.
    """
    proposal = swap_components(state, lower, lower + 1, target, weights=False)
    proposal = _with_sticks(
        proposal, jnp.asarray(state.log_sticks).at[:, lower + jnp.arange(2)].set(pair)
    )
    log_ratio = _log_labels(proposal) - _log_labels(state)
    if log_jacobian is None:
        log_ratio = jnp.where(_top(state) > 1, log_ratio, -jnp.inf)
    else:
        log_ratio += log_jacobian + jnp.log(_top(state) / _top(proposal).astype(float))
    moved, info = accept(rng_key, log_ratio, proposal, state)
    return moved, info._replace(overflow=lower + 1 >= len(state.sizes))


def _pick_lower(rng_key: Key, state: State, exact: bool) -> Array:
    return (uniform(rng_key) * (_top(state) if exact else _top(state) - 1)).astype(jnp.int32)


def _top(state: State) -> Array:
    return jnp.where(state.sizes > 0, jnp.arange(len(state.sizes)) + 1, 0).max()


def _log_labels(state: State) -> Array:
    return jnp.where(state.sizes > 0, state.sizes * state.log_weights, 0.0).sum()


def _with_sticks(state: State, log_sticks: Array) -> State:
    reached = jnp.concatenate([jnp.zeros(1), jnp.cumsum(log_sticks[1])[:-1]])
    return state._replace(log_sticks=log_sticks, log_weights=reached + log_sticks[0])


# --------------------------------------------------------------------------------------------------
# The paper's kernel with the three steps that are not exact, for seeing what they change.


NOT_EXACT = (
    "The algorithm as the paper prints it is not exact: its draws are not from the posterior, and "
    "have too many groups. Use it only for comparison."
)


@dataclass(frozen=True)
class PrintedSticks(OrderedSticks):
    """Ordered sticks, with the printed concentration update and second and third label moves."""

    def blocks(self) -> dict[str, Block]:
        def printed(move: Callable[..., Any]) -> Block:
            return takes_streams(functools.partial(move, exact=False))

        return {
            "sticks": draw_sticks,
            "swap_occupied": swap_occupied,
            "swap_neighbours": printed(swap_neighbours),
            "swap_and_reweight": printed(swap_and_reweight),
            "concentration": draw_printed_concentration,
        }


@takes_streams
def draw_printed_concentration(rng_key: Key, state: State, target: AnyTarget) -> State:
    """Escobar and West's update, given the highest label where it needs the number of groups."""
    key_draw, key_sticks = split(rng_key)
    is_hole = (state.sizes == 0) & (jnp.cumsum(state.sizes) < state.sizes.sum())
    shape = target.prior.concentration_shape + jnp.sum(is_hole)
    counted = target._replace(prior=target.prior._replace(concentration_shape=shape))  # type: ignore[attr-defined]
    drawn = draw_concentration(key_draw, state, counted).concentration
    return with_concentration(key_sticks, state, target, drawn)
