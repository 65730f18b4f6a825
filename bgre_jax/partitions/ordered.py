r"""The paper's sampler: ordered stick-breaking, label-switching moves and Walker's slice step.

``Model(sampler="ordered")`` samples the Dirichlet process as Zhang (2020) does, in its
stick-breaking form :math:`w_k = V_k \prod_{j < k} (1 - V_j)`. Labels are drawn by slice sampling
(Walker, 2007). The order of the sticks mixes slowly, so three Metropolis moves exchange labels: two
of Papaspiliopoulos and Roberts (2008), and one of Hastie, Liverani and Richardson (2015).

Three steps as the paper prints them do not leave the posterior invariant: the concentration's
update and moves 2 and 3. Each block says how it is corrected, and `PrintedSticks` runs those three
uncorrected. The printed slice also fails to restrict the new label; both classes use Walker's.
Throughout, :math:`a` is the concentration and Z is the highest occupied label, counted from 1.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
from bgre_jax.partitions.process import DirichletProcess, WeightsInfo, draw_concentration


@dataclass(frozen=True)
class OrderedSticks(DirichletProcess):
    """A Dirichlet process whose state has ``log_sticks``: (2, capacity) log V, log(1 - V)."""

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
    ) -> tuple[State, WeightsInfo]:
        r"""Draw all labels by the stick-breaking slice step (Walker, 2007).

        Unit i draws a slice :math:`u_i \sim \mathrm{Uniform}(0, w_{g_i})`. It then chooses among
        the finitely many components with :math:`w_k \ge u_i`, in proportion to its likelihood.
        More components are needed if the unbroken weight exceeds some unit's slice.
        """
        key_slice, key_labels = split(rng_key)
        slices = by_unit(state.log_weights, state.labels)
        slices += jnp.log(uniform(key_slice, slices.shape))
        lowest = jnp.where(target.data.active, slices, 0.0).min()

        def log_prior(state: State, _: AnyTarget, slices: Array) -> Array:
            return jnp.where(slices <= state.log_weights[:, None], 0.0, -jnp.inf)

        choice = choose(key_labels, log_prior, lowest <= state.log_weights, state, target, slices)
        log_unbroken = state.log_sticks[1].sum()
        return with_labels(state, choice.drawn, target), WeightsInfo(lowest < log_unbroken)


@takes_streams
def draw_sticks(rng_key: Key, state: State, target: AnyTarget) -> State:
    r"""Draw :math:`V_k \sim \mathrm{Beta}(1 + n_k, a + \sum_{j > k} n_j)`, the prior beyond Z."""
    later = state.sizes.sum() - jnp.cumsum(state.sizes)
    logs = log_gamma(rng_key, jnp.stack([1.0 + state.sizes, state.concentration + later]))
    odds = logs[0] - logs[1]
    return _with_sticks(state, jax.nn.log_sigmoid(jnp.stack([odds, -odds])))


@takes_streams
def draw_ordered_concentration(rng_key: Key, state: State, target: AnyTarget) -> State:
    r"""Draw :math:`a \sim \mathrm{Gamma}(s + Z, r - \sum_{k \le Z} \log(1 - V_k))`.

    The prior has shape s and rate r. The sticks beyond Z are integrated out, and then redrawn. The
    paper instead puts Z into Escobar and West's update, which holds only for unordered groups.
    """
    key_gamma, key_sticks = split(rng_key)
    prior, highest = target.prior, _highest_label(state)
    is_used = jnp.arange(len(state.sizes)) < highest
    rate = prior.concentration_rate - jnp.where(is_used, state.log_sticks[1], 0.0).sum()
    drawn = jnp.exp(log_gamma(key_gamma, prior.concentration_shape + highest)) / rate
    return with_concentration(key_sticks, state, target, drawn)


def with_concentration(rng_key: Key, state: State, target: AnyTarget, drawn: Values) -> State:
    """Set the concentration unless it is fixed, and redraw the sticks beyond Z from their prior."""
    is_used = jnp.arange(len(state.sizes)) < _highest_label(state)
    state = process.with_concentration(state, target, drawn)
    log_left = jnp.log(uniform(rng_key, is_used.shape)) / state.concentration
    fresh = jnp.stack([jnp.log(-jnp.expm1(log_left)), log_left])
    return _with_sticks(state, jnp.where(is_used, state.log_sticks, fresh))


@takes_streams
def swap_occupied(rng_key: Key, state: State, target: AnyTarget) -> tuple[State, MoveInfo]:
    """Label-switching move 1: two groups exchange labels, and the weights stay in place."""
    key_first, key_second, key_accept = split(rng_key, 3)
    first, second = choose(key_first, state.sizes > 0), choose(key_second, state.sizes > 0)
    proposal = swap_components(state, first, second, target, weights=False)
    return accept(key_accept, _log_prior(proposal) - _log_prior(state), proposal, state)


@takes_streams
def swap_neighbours(
    rng_key: Key, state: State, target: AnyTarget, *, exact: bool = True
) -> tuple[State, MoveInfo]:
    """Label-switching move 2: two adjacent components exchange labels and sticks."""
    key_pick, key_accept = split(rng_key)
    lower = _pick_pair(key_pick, state, exact)
    pair = state.log_sticks[:, lower + jnp.array([1, 0])]
    log_jacobian = jnp.zeros(()) if exact else None
    return _accept_neighbours(key_accept, state, target, lower, pair, log_jacobian)


@takes_streams
def swap_and_reweight(
    rng_key: Key, state: State, target: AnyTarget, *, exact: bool = True
) -> tuple[State, MoveInfo]:
    r"""Label-switching move 3: components c and c + 1 exchange labels and redivide their weight.

    The new weights are :math:`w_{c+1} R_1 / \tilde R` and :math:`w_c R_2 / \tilde R`, where
    :math:`\tilde R` keeps their sum. The printed acceptance ratio lacks this map's Jacobian,
    :math:`R_1 R_2 / \tilde R^2 \cdot (1 - V_c)/(1 - V_c')`, which `exact` includes.
    """
    key_pick, key_accept = split(rng_key)
    lower = _pick_pair(key_pick, state, exact)
    sizes, (log_stick, log_left) = state.sizes, state.log_sticks
    beyond = state.concentration + jnp.where(jnp.arange(len(sizes)) > lower + 1, sizes, 0).sum()
    log_r1 = jnp.log1p(1 / (beyond + sizes[lower + 1]))
    log_r2 = -jnp.log1p(1 / (beyond + sizes[lower]))

    # The logs of the two weights and of all later ones, as shares of what reaches component c.
    first, second = log_stick[lower], log_left[lower] + log_stick[lower + 1]
    after = log_left[lower] + log_left[lower + 1]
    log_mean = jnp.logaddexp(second + log_r1, first + log_r2) - jnp.logaddexp(first, second)
    first, second = second + log_r1 - log_mean, first + log_r2 - log_mean
    between = jnp.logaddexp(second, after)
    pair = jnp.array([[first, second - between], [between, after - between]])
    log_jacobian = log_r1 + log_r2 - 2 * log_mean + log_left[lower] - between
    correction = log_jacobian if exact else None
    return _accept_neighbours(key_accept, state, target, lower, pair, correction)


def _accept_neighbours(
    rng_key: Key,
    state: State,
    target: AnyTarget,
    lower: Array,
    pair: Values,
    log_jacobian: Array | None,
) -> tuple[State, MoveInfo]:
    """Accept or reject an exchange of label `lower` and the next, with a new `pair` of sticks.

    The printed moves pick the lower label below Z, so they can lower Z and never raise it. The
    exact moves pick it up to Z, so the ratio has the factor Z / Z'. If `log_jacobian` is None the
    move is as printed.
    """
    proposal = swap_components(state, lower, lower + 1, target, weights=False)
    log_sticks = jnp.asarray(state.log_sticks).at[:, lower + jnp.arange(2)].set(pair)
    proposal = _with_sticks(proposal, log_sticks)
    log_ratio = _log_prior(proposal) - _log_prior(state)
    if log_jacobian is None:
        log_ratio = jnp.where(_highest_label(state) > 1, log_ratio, -jnp.inf)
    else:
        pick_ratio = _highest_label(state) / _highest_label(proposal).astype(float)
        log_ratio += log_jacobian + jnp.log(pick_ratio)
    moved, info = accept(rng_key, log_ratio, proposal, state)
    return moved, info._replace(overflow=lower + 1 >= len(state.sizes))


def _pick_pair(rng_key: Key, state: State, exact: bool) -> Array:
    """Pick the lower of two adjacent labels uniformly: up to Z if `exact`, else below Z."""
    n_pairs = _highest_label(state) if exact else _highest_label(state) - 1
    return (uniform(rng_key) * n_pairs).astype(jnp.int32)


def _highest_label(state: State) -> Array:
    return jnp.where(state.sizes > 0, jnp.arange(len(state.sizes)) + 1, 0).max()


def _log_prior(state: State) -> Array:
    """The log probability of the labels given the weights."""
    return jnp.where(state.sizes > 0, state.sizes * state.log_weights, 0.0).sum()


def _with_sticks(state: State, log_sticks: Array) -> State:
    reached = jnp.concatenate([jnp.zeros(1), jnp.cumsum(log_sticks[1])[:-1]])
    return state._replace(log_sticks=log_sticks, log_weights=reached + log_sticks[0])


NOT_EXACT = (
    "The algorithm as the paper prints it is not exact: its draws are not from the posterior, and "
    "have too many groups. Use it only for comparison."
)


@dataclass(frozen=True)
class PrintedSticks(OrderedSticks):
    """The inexact sampler: Walker's slice, and the printed update of a and moves 2 and 3."""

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
    """Escobar and West's update as printed, with Z in place of the number of groups."""
    key_draw, key_sticks = split(rng_key)
    is_hole = (state.sizes == 0) & (jnp.cumsum(state.sizes) < state.sizes.sum())
    shape = target.prior.concentration_shape + jnp.sum(is_hole)
    counted = target._replace(prior=target.prior._replace(concentration_shape=shape))  # type: ignore[attr-defined]
    drawn = draw_concentration(key_draw, state, counted).concentration
    return with_concentration(key_sticks, state, target, drawn)
