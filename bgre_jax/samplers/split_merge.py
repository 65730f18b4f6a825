"""Moves of whole groups: split-merge by sequential allocation, and a cheap reversible jump."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._runtime.arrays import (
    Values,
    by_unit,
    combine,
    exp_of_negative,
    group_sum,
    log,
    materialize,
    sum_of_logs,
    sum_over,
)
from bgre_jax._runtime.random import Key, fold_in, normal, split, uniform
from bgre_jax.core.collapse import (
    Rows,
    collapse_leading,
    draw_collapsed,
)
from bgre_jax.core.data import Guide
from bgre_jax.core.distributions import Normal
from bgre_jax.core.likelihood import (
    ComponentLikelihood,
    component_likelihood,
    log_odds_of_traits,
    total_log_variance,
)
from bgre_jax.core.moves import MoveInfo, accept, choose, least, occupied_margin
from bgre_jax.core.part import (
    Constraint,
    VarianceTerm,
    all_of,
    with_group_parameters,
)
from bgre_jax.core.partition import is_named, with_labels
from bgre_jax.core.state import AnyTarget, State, takes_streams
from bgre_jax.core.target import Target, variance_distribution, within_variance
from bgre_jax.core.tiles import tiled
from bgre_jax.samplers.conditionals import draw_empty_part_fields, with_coefficients

# --------------------------------------------------------------------------------------------------
# The split-merge move: one group becomes two, or two become one.


# --------------------------------------------------------------------------------------------------
# Which group to split or which two to merge, and who goes where: for any family and prior.


_GUIDED_SHARE = 0.75

Allocate = Callable[[Array, Array, State, Any], Array]
"""From a group's (N,) members, two anchors, the merged state and the target to each member's log
odds of the second anchor's side."""


class SplitPlan(NamedTuple):
    """Two partitions that differ by one split, of which one is the current one.

    Attributes
    ----------
    is_split : ()
        Whether the current partition is the merged one.
    components : (2,)
        The component of the merged group and of its first part, and the component of its second part.
    merged : (N,)
        The labels of the merged partition.
    members, second : (N,)
        The units of the merged group, and those of its second part.
    log_odds : ()
        The log odds of the split over the merged partition: their prior, less the proposal's.
    overflow : ()
        Whether a split found no free component.
    """

    is_split: Array
    components: Array
    merged: Array
    members: Array
    second: Array
    log_odds: Array
    overflow: Array

    @property
    def labels(self) -> Array:
        """(2, N) Those of the merged and of the split partition."""
        return jnp.stack([self.merged, jnp.where(self.second, self.components[1], self.merged)])


def plan_split(rng_key: Key, state: State, target: AnyTarget, allocate: Allocate) -> SplitPlan:
    """Pick two anchors and divide their units. Those that are tied go with their leader."""
    key_anchors, key_sides = split(rng_key)
    partition, n_units = target.structure.partition, state.sizes.sum()
    first, offset = (uniform(key_anchors, (2,)) * (n_units - jnp.arange(2))).astype(jnp.int32)
    anchors = jnp.stack([first, (first + 1 + offset) % n_units])
    free, units = partition.free_units(state, target), jnp.arange(len(state.labels))
    if (representatives := partition.leaders(state, target)) is not None:
        anchors, leads = representatives[anchors], representatives == units
    own = state.labels[anchors]
    is_split = own[0] == own[1]

    named = is_named(state, target)
    is_vacant = (state.sizes == 0) & (~named if partition.can_grow else named)
    components = jnp.stack([own[0], jnp.where(is_split, jnp.argmax(is_vacant), own[1])])
    components = components.astype(jnp.int32)
    members = jnp.isin(state.labels, own) & target.data.active
    movable = members & free & (units != anchors[0]) & (units != anchors[1])
    if representatives is not None:
        movable &= leads

    merged = jnp.where(members, own[0], state.labels)
    log_odds = allocate(members, anchors, state._replace(labels=merged), target)
    drawn = (movable & _draw_sides(key_sides, log_odds)) | (units == anchors[1])
    drawn = drawn if representatives is None else drawn[representatives]
    second = jnp.where(is_split, drawn, members & (state.labels == own[1]))

    def log_probability(labels: Array) -> Array:
        return partition.log_probability(with_labels(state, labels, target), target)

    log_prior = log_probability(jnp.where(second, components[1], merged)) - log_probability(merged)
    # Only free units can form a new group, and so only a new group can be merged away.
    is_allowed = ~is_split | is_vacant.any()
    overflow = ~is_allowed & partition.can_grow
    is_allowed &= free[anchors[1]] & ~(named[components[1]] & partition.can_grow)
    if representatives is not None:
        is_allowed &= anchors[0] != anchors[1]
    log_odds = jnp.where(is_allowed, log_prior - _log_sides(second, movable, log_odds), jnp.nan)
    return SplitPlan(is_split, components, merged, members, second, log_odds, overflow)


def _draw_sides(rng_key: Key, log_odds: Array) -> Array:
    """(N,) Draw who takes the second side: by these odds, or at times by a random share.

    The random share lets two copies of one group merge, however large they are.
    """
    key_kind, key_units = split(rng_key)
    kind, share = uniform(key_kind, (2,))
    chance = jnp.where(kind < _GUIDED_SHARE, jax.nn.sigmoid(log_odds), share)
    return uniform(key_units, log_odds.shape) < chance


def _log_sides(sides: Array, movable: Array, log_odds: Array) -> Array:
    """The log probability that `_draw_sides` gives the `movable` units these sides."""
    signed = jnp.where(sides, log_odds, -log_odds)
    guided = jnp.where(movable, jax.nn.log_sigmoid(signed), 0.0).sum()
    second, total = (movable & sides).sum(), movable.sum()
    logs = gammaln(jnp.stack([second + 1.0, total - second + 1.0, total + 2.0]))
    blind = logs[0] + logs[1] - logs[2]
    return jnp.logaddexp(guided + math.log(_GUIDED_SHARE), blind + math.log1p(-_GUIDED_SHARE))


# --------------------------------------------------------------------------------------------------
# How a regression proposes to divide a group's units between two anchors.


_ROUNDS = 6
_PRIOR_UNITS, _PRIOR_ROWS = 0.2, 4.0


def guided_log_odds(members: Array, anchors: Array, merged: State, target: Target) -> Array:
    """(N,) Each member's log odds of the second anchor's side, after rounds of soft two-means.

    It reads only the guide and the `merged` labels, so it is the same from the split state.
    """
    if (representatives := target.structure.partition.leaders(merged, target)) is not None:
        target, members = (
            _pooled(target, representatives),
            members & (representatives == jnp.arange(len(representatives))),
        )
    guide, n_rows = target.data.guide, target.data.n_rows
    n_cells, is_anchor = len(guide.count), jnp.arange(len(members)) == anchors[:, None]
    pooled = within_variance(members, target)
    # With one cell the scatter within a unit is noise; with a cell a period it is in the means.
    values = _refitted(merged, target) if n_cells > 1 else guide.mean
    scatter = 0.0 if n_cells > 1 else guide.scatter
    count = guide.count * members
    centre = (count * values).sum(1) / jnp.maximum(count.sum(1), 1)
    both = materialize(jnp.concatenate([count * values, count]))

    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = carry[0]
        totals, weights = jnp.split(materialize((shares[:, None] * both).sum(2)), 2, axis=1)
        mean = materialize((totals + _PRIOR_UNITS * centre) / (weights + _PRIOR_UNITS))
        between = materialize(sum_over(guide.count * (values - mean[..., None]) ** 2, 1))
        sizes = shares.sum(1, keepdims=True)
        squares = (shares * (scatter + between)).sum(1, keepdims=True)
        dof = jnp.maximum((shares * n_rows).sum(1, keepdims=True) - n_cells, 0)
        if target.structure.common_variance:
            squares, dof = squares.sum(), dof.sum()
        variance = (squares + _PRIOR_ROWS * pooled) / (dof + _PRIOR_ROWS)
        log_sizes, log_variance = materialize((jnp.log(sizes), jnp.log(variance)))

        # A unit is judged by the mean of the others, or it would vouch for itself.
        others = sizes + _PRIOR_UNITS - shares
        between *= (1 + shares / others) ** 2 / (1 + 1 / others)
        log_doubt = n_cells * jnp.log(materialize((1 + 1 / others[1]) / (1 + 1 / others[0])))
        scores = log_sizes - (n_rows * log_variance + (scatter + between) / variance) / 2
        log_odds = materialize(jnp.clip(scores[1] - scores[0] - log_doubt / 2, -30.0, 30.0))
        second = jnp.where(is_anchor.any(0), is_anchor[1], jax.nn.sigmoid(log_odds))
        return jnp.stack([1 - second, second]) * members, log_odds

    start = is_anchor.astype(float), jnp.zeros(len(members))
    return jax.lax.fori_loop(0, _ROUNDS, refine, start)[1]


def _pooled(target: Target, representatives: Values) -> Target:
    """The target whose guide takes all the rows of a leader's units as that leader's."""

    def total(values: Values) -> Array:
        return jnp.zeros_like(values).at[..., representatives].add(values)

    data, (count, mean, scatter) = target.data, target.data.guide
    pooled = total(count * mean) / jnp.maximum(total(count), 1)
    if len(count) == 1:
        scatter += (count * (mean - pooled[:, representatives]) ** 2)[0]
    guide = Guide(total(count), pooled, total(scatter))
    return target._replace(data=data._replace(guide=guide, n_rows=total(data.n_rows)))


def _refitted(merged: State, target: Target) -> Values:
    """(R, N) The guide's residuals, with the first slope refitted within groups and periods.

    The guide's own estimate mistakes the groups' paths for persistence.
    """
    count, values, _ = target.data.guide
    if not len(target.data.common):
        return values
    lag = target.data.common[0]
    totals, counts = group_sum(jnp.stack([count * lag, count]), merged.labels, len(merged.sizes))
    within = materialize(count * (lag - by_unit(totals / jnp.maximum(counts, 1), merged.labels)))
    return materialize(
        values - lag * materialize((within * values).sum() / ((within**2).sum() + 1e-6))
    )


# --------------------------------------------------------------------------------------------------
# The move that splits one group in two, or merges two into one.


@takes_streams
def split_or_merge(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Propose to split the group of two random units, or to merge their two groups.

    One group with ``rho`` near 1 and several with a lower ``rho`` are separate modes, which moves
    of single units do not cross. So the weights, the groups' coefficients *and* ``rho`` are
    integrated out, with the paths, or else the units' coefficients: `draw_coefficients` must come
    next. The variances of the groups involved are proposed from their approximate conditionals.
    Under a constraint the coefficients are proposed too, as if there were none, and must meet it.
    A new group takes the prior draw of any fields by group that a user's part has.
    """
    state = draw_empty_part_fields(fold_in(rng_key, jnp.array(0)), state, target)
    key_plan, key_variances, key_accept, key_coefficients = split(rng_key, 4)
    plan = plan_split(key_plan, state, target, guided_log_odds)
    labels = plan.labels

    # For the merged and the split partition: the units whose variance is each of two values.
    if target.structure.common_variance:
        nobody = jnp.zeros_like(plan.members)
        parts = jnp.array([[target.data.active, nobody]] * 2)
    else:
        first = plan.members & ~plan.second
        parts = jnp.array([[plan.members, plan.second & first], [first, plan.second]])
    exists = parts.any(2)
    is_current = jnp.stack([plan.is_split, ~plan.is_split])[:, None]
    rough = within_variance(parts[0, 0], target)

    def fit(variances: Array) -> tuple[Array, Array]:
        return jax.vmap(_evidence, (0, 0, None, None, None))(
            labels, variances, plan.components, state, target
        )

    def refit(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """First fit both partitions at a rough variance to aim the proposal, then in earnest."""
        variances, log_proposal, _ = carry
        log_evidence, squares = fit(variances)
        proposal = _variance_proposal(parts, squares * rough, state, target)
        drawn = jnp.where(is_current, state.variance[plan.components], proposal.draw(key_variances))
        return (
            jnp.where(step == 0, drawn, variances),
            jnp.where(step == 0, proposal.log_density(drawn), log_proposal),
            log_evidence,
        )

    if target.structure.fixed_variance:
        log_merged, log_split = fit(variances := jnp.ones((2, 2)))[0]
    else:
        start = jnp.full((2, 2), rough), jnp.zeros((2, 2)), jnp.zeros(2)
        variances, log_proposal, log_evidence = jax.lax.fori_loop(0, 2, refit, start)
        log_weight = variance_distribution(state, target).log_density(variances) - log_proposal
        log_merged, log_split = log_evidence + jnp.where(exists, log_weight, 0.0).sum(1)
    log_odds = log_split - log_merged + plan.log_odds
    log_odds += log_odds_of_traits(plan.members, plan.second, state, target)

    other = plan.is_split.astype(jnp.int32)
    proposal = with_labels(state, labels[other], target)
    proposal = _with_variances(proposal, variances[other], plan.components, target)
    log_ratio = jnp.where(plan.is_split, log_odds, -log_odds)
    if all_of(target.structure.parts, Constraint):
        proposal = _with_fresh_coefficients(key_coefficients, proposal, target)
        log_ratio = jnp.where((occupied_margin(proposal, target) > 0).all(), log_ratio, -jnp.inf)
    state, info = accept(key_accept, log_ratio, proposal, state)
    return state, info._replace(overflow=plan.overflow)


def _with_variances(state: State, variances: Array, components: Array, target: Target) -> State:
    if target.structure.common_variance:
        return state._replace(variance=jnp.full_like(state.variance, variances[0]))
    index = jnp.arange(len(state.variance))
    rest = jnp.where(index == components[1], variances[1], state.variance)
    return state._replace(variance=jnp.where(index == components[0], variances[0], rest))


def _with_fresh_coefficients(rng_key: Key, state: State, target: Target) -> State:
    common, group, path = draw_collapsed(rng_key, collapse_leading(state, target))
    state = with_coefficients(state, common, group, target)
    return state if path is None else state._replace(path=path)


def _evidence(
    labels: Array, variances: Array, components: Array, state: State, target: Target
) -> tuple[Array, Array]:
    """A partition's log evidence, and each unit's whitened squared residuals at its best fit."""
    state = _with_variances(state._replace(labels=labels), variances, components, target)
    posterior = collapse_leading(state, target)
    log_scales = (target.data.n_rows * by_unit(jnp.log(state.variance), labels)).sum() / 2
    if scaling := all_of(with_group_parameters(target.structure.parts), VarianceTerm):
        log_scales += total_log_variance(state, target.data, scaling).sum() / 2

    def squares(rows: Rows) -> Array:
        residuals = combine(rows.columns, jnp.append(-posterior.common_mean, 1.0))
        return combine(residuals, residuals)

    return posterior.log_evidence - log_scales, posterior.residuals.join(squares)


class _VarianceProposal(NamedTuple):
    """The log of a variance's excess over the floor is logistic, which has safely heavy tails."""

    location: Array
    scale: Array
    floor: Values

    def draw(self, rng_key: Key) -> Array:
        chance = uniform(rng_key, self.location.shape)
        return jnp.exp(self.location + self.scale * jnp.log(chance / (1 - chance))) + self.floor

    def log_density(self, variance: Array) -> Array:
        log_excess = jnp.log(variance - self.floor)
        distance = jnp.abs(log_excess - self.location) / self.scale
        return -distance - 2 * jnp.log1p(jnp.exp(-distance)) - jnp.log(self.scale) - log_excess


def _variance_proposal(
    parts: Array, squares: Array, state: State, target: Target
) -> _VarianceProposal:
    """Approximate the truncated inverse gamma of each of the (2, 2, N) parts."""
    data, floor = target.data, target.prior.variance_floor
    n_flat = jnp.isinf(state.unit_variance).sum()
    n_rows = (parts * jnp.maximum(data.n_rows - n_flat, 0)).sum(2)
    shape = target.prior.variance_shape + jnp.maximum(n_rows - len(data.guide.count), 1) / 2
    estimate = (state.variance_scale + (parts * squares[:, None]).sum(2) / 2) / shape
    sd = jnp.maximum(estimate, floor) * jax.lax.rsqrt(shape)
    # Well above the floor this is the estimate's own excess; far below, the tail's mean excess.
    gap = estimate - floor
    excess = (gap + jnp.sqrt(gap**2 + 4 * floor**2 / shape)) / 2
    return _VarianceProposal(jnp.log(excess), 0.62 * jnp.minimum(sd / excess, 1.2), floor)


# --------------------------------------------------------------------------------------------------
# The cheap move that divides a group into two near ones, or fuses two near ones.
#
# A group's *point* is its coefficients followed by its log variance.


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
        The parts' components. The whole has the first. `second` is K if no component is vacant.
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

    def compare(
        in_components: ComponentLikelihood, members: Array, chances: Array
    ) -> tuple[Array, Array]:
        """The log likelihood of the parts over the whole, and who would take the second part."""
        logs = (
            in_components({"group": plan.points[:-1], "variance": variances})
            + plan.log_weights[:, None]
        )
        first, second, whole = logs
        total = materialize(1 + exp_of_negative(materialize(-jnp.abs(second - first))))
        log_ratio = jnp.where(members, jnp.maximum(first, second) - whole, 0.0).sum()
        log_ratio += sum_of_logs(jnp.where(members, total, 1.0))
        return log_ratio, materialize(members & ((chances * total < 1) == (second > first)))

    members = data.active & ((state.labels == plan.first) | (state.labels == plan.second))
    by_unit = materialize((members, uniform(key_sides, members.shape)))
    of_outcomes = functools.partial(component_likelihood, with_traits=False)
    log_odds, takes_second = tiled(of_outcomes, state, target).run(compare, *by_unit)
    in_second = jnp.where(plan.divides, takes_second, members & (state.labels == plan.second))
    log_odds += log_odds_of_traits(members, in_second, state, target)
    # One more component, in case none is vacant for the second part.
    roomy, whole = jnp.pad(state.sizes, (0, 1)), jnp.where(members, plan.first, state.labels)
    for sign, labels in (1, jnp.where(in_second, plan.second, whole)), (-1, whole):
        parts = state._replace(labels=labels, sizes=roomy)
        log_odds += sign * target.structure.partition.log_ties(parts, target)
    n_second = jnp.where(plan.divides, takes_second.sum(dtype=jnp.int32), 0)

    log_ratio = jnp.where(plan.divides, 1, -1) * (log_odds + plan.log_odds)
    accepted = jnp.log(uniform(key_accept)) < log_ratio
    accepted &= ~plan.divides | ((n_second > 0) & (n_second < plan.n_members))
    components = jnp.arange(len(state.sizes))
    overflow = accepted & (plan.second == len(components))
    accepted = materialize(accepted & ~overflow)

    def put(values: Values, trio: Array, vacated: Array | float | None = None) -> Array:
        first, second, whole = (trio[..., at, None] for at in range(3))
        first = jnp.where(plan.divides, first, whole)
        second = second if vacated is None else jnp.where(plan.divides, second, vacated)
        values = jnp.where(accepted & (components == plan.first), first, values)
        return jnp.where(accepted & (components == plan.second), second, values)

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
    divides, sizes, components = (
        kind < 0.5,
        state.sizes,
        jnp.arange(len(state.sizes), dtype=jnp.int32),
    )
    points = materialize(jnp.concatenate([state.group, log(state.variance)[None]]))
    information = _information(target)

    def distances(point: Array, others: Array) -> Array:
        squares = information[:, None] * (others - point[:, None]) ** 2
        return squares[:-1].sum(0) * jnp.exp(-(point[-1] + others[-1]) / 2) + squares[-1]

    picked = choose(key_pick, sizes > 0)
    is_other = (sizes > 0) & (components != picked)
    nearest = least(jnp.where(is_other, distances(points[:, picked], points), jnp.inf))
    is_vacant = (sizes == 0) & jnp.isneginf(state.log_weights)
    first = jnp.where(divides, picked, nearest)
    second = jnp.where(divides, jnp.where(is_vacant, components, len(components)).min(), picked)
    is_possible = divides | is_other.any()
    is_other &= components != first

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
    return (
        total + variance_distribution(state, target).log_density(jnp.exp(points[-1])) + points[-1]
    )
