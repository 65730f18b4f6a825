"""The cheap move that divides a group into two near ones, or fuses two near ones.

A group's *point* is its coefficients followed by its log variance.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import Values, materialize, sum_of_logs
from bgre_jax._runtime.elementary import exp_of_negative, log
from bgre_jax._runtime.random import Key, normal, split, uniform
from bgre_jax.core.blocks import takes_streams
from bgre_jax.core.distributions import Normal
from bgre_jax.core.likelihood import SlotLikelihood, log_odds_of_traits, slot_likelihood
from bgre_jax.core.moves import MoveInfo, choose, least
from bgre_jax.core.state import State
from bgre_jax.core.target import Target, variance_law
from bgre_jax.core.tiles import tiled

_REACH = 2.0
"""The sd of the gap between two small parts, in standard errors of one unit's estimates."""
_TYPICAL_UNITS = slice(64)


class _Plan(NamedTuple):
    """A whole group and its two parts. The current state holds one or the other.

    Attributes
    ----------
    divides : ()
        Whether it holds the whole.
    first, second : ()
        The parts' slots. The whole has the first. `second` is K if no slot is vacant.
    n_members : ()
    points, log_weights : (q + 1, 3), (3,)
        Of the first part, the second part and the whole.
    log_odds : ()
        Of the parts over the whole: their prior, less the proposal's. NaN forbids the move.
    """

    divides: Array
    first: Array
    second: Array
    n_members: Array
    points: Array
    log_weights: Array
    log_odds: Array


@takes_streams
def divide_or_fuse(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Propose to divide a random group, or to fuse it with its nearest, with the labels summed out.

    Units drift between overlapping groups by a random walk, so the label step is slow to empty
    one. This reversible jump (after Richardson and Green, 1997) keeps the groups' total weight and
    their weighted mean point, and need not guess who goes where. Traits do not guide the sides,
    and enter the ratio with their parameters integrated out.

    It reads the weights, and integrates out what the label step does, which must come next.
    """
    key_plan, key_sides, key_accept = split(rng_key, 3)
    plan, data = materialize(_plan(key_plan, state, target)), target.data
    variances = materialize(jnp.exp(plan.points[-1]))

    def compare(in_slots: SlotLikelihood, members: Array, chances: Array) -> tuple[Array, Array]:
        """The log likelihood of the parts over the whole, and who would take the second part."""
        logs = (
            in_slots({"group": plan.points[:-1], "variance": variances}) + plan.log_weights[:, None]
        )
        first, second, whole = logs
        total = materialize(1 + exp_of_negative(materialize(-jnp.abs(second - first))))
        log_ratio = jnp.where(members, jnp.maximum(first, second) - whole, 0.0).sum()
        log_ratio += sum_of_logs(jnp.where(members, total, 1.0))
        return log_ratio, materialize(members & ((chances * total < 1) == (second > first)))

    members = data.active & ((state.labels == plan.first) | (state.labels == plan.second))
    by_unit = materialize((members, uniform(key_sides, members.shape)))
    of_outcomes = functools.partial(slot_likelihood, with_traits=False)
    log_odds, takes_second = tiled(of_outcomes, state, target).run(compare, *by_unit)
    in_second = jnp.where(plan.divides, takes_second, members & (state.labels == plan.second))
    log_odds += log_odds_of_traits(members, in_second, state, target)
    # One more slot, in case none is vacant for the second part.
    roomy, whole = jnp.pad(state.sizes, (0, 1)), jnp.where(members, plan.first, state.labels)
    for sign, labels in (1, jnp.where(in_second, plan.second, whole)), (-1, whole):
        parts = state._replace(labels=labels, sizes=roomy)
        log_odds += sign * target.structure.partition.log_ties(parts, target)
    n_second = jnp.where(plan.divides, takes_second.sum(dtype=jnp.int32), 0)

    log_ratio = jnp.where(plan.divides, 1, -1) * (log_odds + plan.log_odds)
    accepted = jnp.log(uniform(key_accept)) < log_ratio
    accepted &= ~plan.divides | ((n_second > 0) & (n_second < plan.n_members))
    slots = jnp.arange(len(state.sizes))
    overflow = accepted & (plan.second == len(slots))
    accepted = materialize(accepted & ~overflow)

    def put(values: Values, trio: Array, vacated: Array | float | None = None) -> Array:
        first, second, whole = (trio[..., at, None] for at in range(3))
        first = jnp.where(plan.divides, first, whole)
        second = second if vacated is None else jnp.where(plan.divides, second, vacated)
        values = jnp.where(accepted & (slots == plan.first), first, values)
        return jnp.where(accepted & (slots == plan.second), second, values)

    labels = jnp.where(plan.divides & takes_second, plan.second, plan.first)
    varies = not target.structure.common_variance
    return state._replace(
        labels=jnp.where(accepted & members, labels, state.labels),
        sizes=put(state.sizes, jnp.stack([plan.n_members - n_second, n_second, plan.n_members])),
        log_weights=put(state.log_weights, plan.log_weights, vacated=-jnp.inf),
        group=put(state.group, plan.points[:-1]),
        variance=put(state.variance, variances) if varies else state.variance,
    ), MoveInfo(accepted, overflow)


def _plan(rng_key: Key, state: State, target: Target) -> _Plan:
    """Pick the groups, and find the parts from the whole or the whole from the parts."""
    key_scalars, key_pick, key_gap = split(rng_key, 3)
    kind, chance = uniform(key_scalars, (2,))
    divides, sizes, slots = kind < 0.5, state.sizes, jnp.arange(len(state.sizes), dtype=jnp.int32)
    points = materialize(jnp.concatenate([state.group, log(state.variance)[None]]))
    information = _information(target)

    def distances(point: Array, others: Array) -> Array:
        squares = information[:, None] * (others - point[:, None]) ** 2
        return squares[:-1].sum(0) * jnp.exp(-(point[-1] + others[-1]) / 2) + squares[-1]

    picked = choose(key_pick, sizes > 0)
    is_other = (sizes > 0) & (slots != picked)
    nearest = least(jnp.where(is_other, distances(points[:, picked], points), jnp.inf))
    is_vacant = (sizes == 0) & jnp.isneginf(state.log_weights)
    first = jnp.where(divides, picked, nearest)
    second = jnp.where(divides, jnp.where(is_vacant, slots, len(slots)).min(), picked)
    is_possible = divides | is_other.any()
    is_other &= slots != first

    # The log odds of the second part's weight are logistic, the wider the more units there are.
    n_members = sizes[first] + jnp.where(divides, 0, sizes[picked])
    width = 0.5 + jnp.log(n_members.astype(float)) / 6
    logit = state.log_weights[picked] - state.log_weights[first]
    logit = materialize(jnp.where(divides, width * jnp.log(chance / (1 - chance)), logit))
    logs = materialize(jax.nn.log_sigmoid(logit * jnp.stack([-1, 1, -1 / width, 1 / width])))
    log_shares, log_logit = logs[:2], logs[2:].sum() - jnp.log(width)
    log_whole = state.log_weights[first] - jnp.where(divides, 0.0, log_shares[0])
    rest, share = jnp.exp(log_shares)

    # The gap between two copies of one group narrows as the fourth root of their size.
    gap = points[:, picked] - points[:, first]
    whole = points[:, first] + share * gap
    precision = jnp.append(information[:-1] * jnp.exp(-whole[-1]), information[-1])
    precision *= jnp.sqrt(1 + n_members * share * rest / 8) / _REACH**2
    spread = jnp.append(state.group_variance, 1.0 * (not target.structure.common_variance))
    variance = materialize(1 / (precision + 0.5 / spread))
    gap = materialize(jnp.where(divides, jnp.sqrt(variance) * normal(key_gap, gap.shape), gap))
    log_gap = jnp.where(spread > 0, Normal(0.0, variance).log_density(gap), 0.0).sum()
    trio = materialize(whole[:, None] + gap[:, None] * jnp.stack([-share, rest, 0.0]))

    # The reverse of a division must find the first part nearest to the second.
    is_nearer = distances(trio[:, 1], points) < distances(trio[:, 1], trio[:, :1])
    is_possible &= ~(divides & (is_other & is_nearer).any())
    log_first, log_second, log_both = _log_base_measure(trio, state, target)
    n_groups = is_other.sum() + 1.0
    log_odds = log_first + log_second - log_both - log_logit - log_gap
    log_odds += jnp.log(n_groups / (n_groups + 1))
    log_odds += target.structure.partition.log_division(state, log_whole, log_shares, ~divides)
    log_weights = log_whole + jnp.append(log_shares, 0.0)
    log_odds = jnp.where(is_possible, log_odds, jnp.nan)
    return _Plan(divides, first, second, n_members, trio, log_weights, log_odds)


def _information(target: Target) -> Array:
    """(q + 1,) About what one unit tells of each coordinate of a point, at a variance of 1."""
    data = target.data
    squares = (data.grouped[..., _TYPICAL_UNITS] ** 2).sum((1, 2))
    totals = jnp.append(squares, data.n_rows[_TYPICAL_UNITS].sum())
    return totals / data.active[_TYPICAL_UNITS].sum()


def _log_base_measure(points: Array, state: State, target: Target) -> Array:
    """The log prior density of each of some points, in the coordinates that can vary."""
    spread = state.group_variance[:, None]
    terms = Normal(state.group_mean[:, None], spread).log_density(points[:-1])
    total = jnp.where(spread > 0, terms, 0.0).sum(0)
    if target.structure.common_variance:
        return total
    return total + variance_law(state, target).log_density(jnp.exp(points[-1])) + points[-1]
