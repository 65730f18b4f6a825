"""Metropolis-Hastings moves that split one group in two, or merge two into one.

The label step moves units one by one, and seldom creates or removes a whole group. Two moves do.

- `split_or_merge` is a collapsed split-merge move. Two random anchor units select the groups, as in
  Jain and Neal (2004), and the other members take sides independently. Weights and coefficients are
  integrated out, so it can cross between distant modes, at the cost of several sweeps. Its proposal
  of a partition, `plan_split`, serves any family and prior.
- `divide_or_fuse` is a reversible-jump split and merge, after Richardson and Green (1997). It
  proposes weights and parameters with the labels summed out, and is cheap enough to run in every
  sweep. It creates and removes groups that overlap another.

`samplers/README.md`, at the top of the repository, gives both acceptance ratios.
"""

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
from bgre_jax.core.collapse import Rows, collapse_leading, draw_collapsed, with_coefficients
from bgre_jax.core.data import Sketch
from bgre_jax.core.distributions import Normal
from bgre_jax.core.likelihood import (
    ComponentLikelihood,
    component_likelihood,
    log_odds_of_traits,
    total_log_variance,
)
from bgre_jax.core.moves import MoveInfo, accept, choose, least, occupied_margin
from bgre_jax.core.part import Constraint, VarianceTerm, all_of, with_group_parameters
from bgre_jax.core.partition import is_named, with_labels
from bgre_jax.core.state import AnyTarget, State, takes_streams
from bgre_jax.core.target import Target, variance_distribution, within_variance
from bgre_jax.core.tiles import tiled
from bgre_jax.samplers.conditionals import draw_empty_part_fields

# The split-merge move's proposal of a partition, for any family and prior.

_INFORMED_PROBABILITY = 0.75

Allocate = Callable[[Array, Array, State, Any], Array]
"""``allocate(members, anchors, merged_state, target)`` gives each unit's (N,) log odds of joining
the second anchor. It must read only what the split and merged states have in common."""


class SplitPlan(NamedTuple):
    """Two partitions that differ by one split: the current one and the proposed one."""

    is_split: Array
    """() Whether a split is proposed, so that the current partition is the merged one."""
    components: Array
    """(2,) The components of the two parts. The merged group has the first."""
    merged: Array
    """(N,) The labels of the merged partition."""
    members: Array
    """(N,) Whether each unit is in the merged group."""
    second: Array
    """(N,) Whether each unit is in the second part."""
    log_odds: Array
    """() The log prior ratio of the split to the merged partition, less the log probability of
    proposing these sides. NaN forbids the move."""
    overflow: Array
    """() Whether a split found no empty component."""

    @property
    def labels(self) -> Array:
        """(2, N) The labels of the merged partition and of the split one."""
        return jnp.stack([self.merged, jnp.where(self.second, self.components[1], self.merged)])


def plan_split(rng_key: Key, state: State, target: AnyTarget, allocate: Allocate) -> SplitPlan:
    """Pick two anchor units. Propose to split their group if they share one, and else to merge.

    Units that must stay together, by a link or in a spell, follow their representative.
    """
    key_anchors, key_sides = split(rng_key)
    partition, n_units = target.structure.partition, state.sizes.sum()
    first, offset = (uniform(key_anchors, (2,)) * (n_units - jnp.arange(2))).astype(jnp.int32)
    anchors = jnp.stack([first, (first + 1 + offset) % n_units])
    free, units = partition.free_units(state, target), jnp.arange(len(state.labels))
    if (representatives := partition.leaders(state, target)) is not None:
        anchors = representatives[anchors]
    own = state.labels[anchors]
    is_split = own[0] == own[1]

    named = is_named(state, target)
    is_vacant = (state.sizes == 0) & (~named if partition.can_grow else named)
    components = jnp.stack([own[0], jnp.where(is_split, jnp.argmax(is_vacant), own[1])])
    components = components.astype(jnp.int32)
    members = jnp.isin(state.labels, own) & target.data.active
    movable = members & free & (units != anchors[0]) & (units != anchors[1])
    if representatives is not None:
        movable &= representatives == units

    merged = jnp.where(members, own[0], state.labels)
    log_odds = allocate(members, anchors, state._replace(labels=merged), target)
    drawn = (movable & _draw_sides(key_sides, log_odds)) | (units == anchors[1])
    drawn = drawn if representatives is None else drawn[representatives]
    second = jnp.where(is_split, drawn, members & (state.labels == own[1]))

    def log_probability(labels: Array) -> Array:
        return partition.log_probability(with_labels(state, labels, target), target)

    log_prior = log_probability(jnp.where(second, components[1], merged)) - log_probability(merged)
    # Only a free unit can found a group. A split never creates a named group if the partition can
    # grow, so no merge may remove one.
    is_allowed = ~is_split | is_vacant.any()
    overflow = ~is_allowed & partition.can_grow
    is_allowed &= free[anchors[1]] & ~(named[components[1]] & partition.can_grow)
    if representatives is not None:
        is_allowed &= anchors[0] != anchors[1]
    log_proposal = _log_sides_probability(second, movable, log_odds)
    log_odds = jnp.where(is_allowed, log_prior - log_proposal, jnp.nan)
    return SplitPlan(is_split, components, merged, members, second, log_odds, overflow)


def _draw_sides(rng_key: Key, log_odds: Array) -> Array:
    """(N,) Draw which units join the second anchor, from a mixture of two proposals.

    One uses `log_odds`. The other gives all units one uniformly drawn probability, and lets two
    copies of one group merge however large they are.
    """
    key_kind, key_units = split(rng_key)
    kind, share = uniform(key_kind, (2,))
    chance = jnp.where(kind < _INFORMED_PROBABILITY, jax.nn.sigmoid(log_odds), share)
    return uniform(key_units, log_odds.shape) < chance


def _log_sides_probability(sides: Array, movable: Array, log_odds: Array) -> Array:
    """The log probability that `_draw_sides` gives the `movable` units these sides."""
    signed = jnp.where(sides, log_odds, -log_odds)
    informed = jnp.where(movable, jax.nn.log_sigmoid(signed), 0.0).sum()
    second, total = (movable & sides).sum(), movable.sum()
    logs = gammaln(jnp.stack([second + 1.0, total - second + 1.0, total + 2.0]))
    uninformed = logs[0] + logs[1] - logs[2]  # The uniform probability is integrated out.
    informed += math.log(_INFORMED_PROBABILITY)
    return jnp.logaddexp(informed, uninformed + math.log1p(-_INFORMED_PROBABILITY))


# The regression's split-merge move.


@takes_streams
def split_or_merge(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Propose to split the group of two random units, or to merge their two groups.

    This is a collapsed split-merge move, with anchors as in Jain and Neal (2004). One group with
    ``rho`` near 1 and several groups with a lower ``rho`` are separate modes, which moves of single
    units do not cross. So it integrates out the weights, the groups' coefficients *and* ``rho``,
    and also the time-varying effects or else the units' coefficients. The ``coefficients`` block
    must come next, to redraw them.

    The variances of the groups involved are proposed from approximations to their conditionals.
    Under a constraint, such as stationarity, coefficients are drawn from their unconstrained
    conditional, and the move is rejected if they break it. A new group's parameters in a user's
    part are drawn from their prior.

    Parameters
    ----------
    rng_key, state, target
        As for any `Block`.

    Returns
    -------
    tuple of State and MoveInfo
        The next state, whether the move was ``accepted``, and ``overflow`` if a split found no
        empty component.

    Examples
    --------
    The default sweep proposes the move only occasionally. This one does so every time:

    >>> def always(blocks):
    ...     return blocks | {"split_merge": bg.samplers.split_or_merge}
    >>> list(always(bg.samplers.default_blocks(setup.target)))[:2]
    ['split_merge', 'coefficients']
    >>> algorithm = bg.samplers.gibbs(setup.target, sweep=always)
    """
    state = draw_empty_part_fields(fold_in(rng_key, jnp.array(0)), state, target)
    key_plan, key_variances, key_accept, key_coefficients = split(rng_key, 4)
    plan = plan_split(key_plan, state, target, _two_means_log_odds)
    labels = plan.labels

    # (2, 2, N) In the merged and in the split partition, the units that have each of two variances.
    nobody = jnp.zeros_like(plan.members)
    if target.structure.common_variance:
        parts = jnp.array([[target.data.active, nobody]] * 2)
    else:
        first = plan.members & ~plan.second
        parts = jnp.array([[plan.members, nobody], [first, plan.second]])
    exists = parts.any(2)
    is_current = jnp.stack([plan.is_split, ~plan.is_split])[:, None]
    rough_variance = within_variance(parts[0, 0], target)

    def fit(variances: Array) -> tuple[Array, Array]:
        of_both = jax.vmap(_evidence, (0, 0, None, None, None))
        return of_both(labels, variances, plan.components, state, target)

    def refit(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Step 0 fits at a rough variance to build the proposal, and step 1 at the drawn ones."""
        variances, log_proposal, _ = carry
        log_evidence, squares = fit(variances)
        proposal = _variance_proposal(parts, squares * rough_variance, state, target)
        drawn = jnp.where(is_current, state.variance[plan.components], proposal.draw(key_variances))
        return (
            jnp.where(step == 0, drawn, variances),
            jnp.where(step == 0, proposal.log_density(drawn), log_proposal),
            log_evidence,
        )

    if target.structure.fixed_variance:
        log_merged, log_split = fit(variances := jnp.ones((2, 2)))[0]
    else:
        start = jnp.full((2, 2), rough_variance), jnp.zeros((2, 2)), jnp.zeros(2)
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
        proposal = with_fresh_coefficients(key_coefficients, proposal, target)
        log_ratio = jnp.where((occupied_margin(proposal, target) > 0).all(), log_ratio, -jnp.inf)
    state, info = accept(key_accept, log_ratio, proposal, state)
    return state, info._replace(overflow=plan.overflow)


_TWO_MEANS_ROUNDS = 6
_PRIOR_UNITS, _PRIOR_ROWS = 0.2, 4.0
"""The prior sample sizes that shrink each side's mean and variance towards the whole group's."""


def _two_means_log_odds(members: Array, anchors: Array, merged: State, target: Target) -> Array:
    """(N,) Each member's log odds of joining the second anchor, by soft k-means with two centres.

    It reads only the sketch and the `merged` labels, so the reverse move finds the same odds.
    """
    if (representatives := target.structure.partition.leaders(merged, target)) is not None:
        target = _pooled_by_representative(target, representatives)
        members &= representatives == jnp.arange(len(representatives))
    sketch, n_rows = target.data.sketch, target.data.n_rows
    n_cells, is_anchor = len(sketch.count), jnp.arange(len(members)) == anchors[:, None]
    pooled = within_variance(members, target)
    # With a cell for each period, the cells' values already hold the scatter within a unit.
    values = _refitted_residuals(merged, target) if n_cells > 1 else sketch.mean
    scatter = 0.0 if n_cells > 1 else sketch.scatter
    count = sketch.count * members
    centre = (count * values).sum(1) / jnp.maximum(count.sum(1), 1)
    both = materialize(jnp.concatenate([count * values, count]))

    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = carry[0]
        totals, weights = jnp.split(materialize((shares[:, None] * both).sum(2)), 2, axis=1)
        mean = materialize((totals + _PRIOR_UNITS * centre) / (weights + _PRIOR_UNITS))
        between = materialize(sum_over(sketch.count * (values - mean[..., None]) ** 2, 1))
        sizes = shares.sum(1, keepdims=True)
        squares = (shares * (scatter + between)).sum(1, keepdims=True)
        dof = jnp.maximum((shares * n_rows).sum(1, keepdims=True) - n_cells, 0)
        if target.structure.common_variance:
            squares, dof = squares.sum(), dof.sum()
        variance = (squares + _PRIOR_ROWS * pooled) / (dof + _PRIOR_ROWS)
        log_sizes, log_variance = materialize((jnp.log(sizes), jnp.log(variance)))

        # Use leave-one-out predictive densities, so that a unit does not attract its own centre.
        others = sizes + _PRIOR_UNITS - shares
        between *= (1 + shares / others) ** 2 / (1 + 1 / others)
        log_width_ratio = n_cells * jnp.log(materialize((1 + 1 / others[1]) / (1 + 1 / others[0])))
        scores = log_sizes - (n_rows * log_variance + (scatter + between) / variance) / 2
        log_odds = materialize(jnp.clip(scores[1] - scores[0] - log_width_ratio / 2, -30.0, 30.0))
        second = jnp.where(is_anchor.any(0), is_anchor[1], jax.nn.sigmoid(log_odds))
        return jnp.stack([1 - second, second]) * members, log_odds

    start = is_anchor.astype(float), jnp.zeros(len(members))
    return jax.lax.fori_loop(0, _TWO_MEANS_ROUNDS, refine, start)[1]


def _pooled_by_representative(target: Target, representatives: Values) -> Target:
    """The target with each unit's sketch and count of rows added to its representative's."""

    def total(values: Values) -> Array:
        return jnp.zeros_like(values).at[..., representatives].add(values)

    data, (count, mean, scatter) = target.data, target.data.sketch
    pooled = total(count * mean) / jnp.maximum(total(count), 1)
    if len(count) == 1:
        scatter += (count * (mean - pooled[:, representatives]) ** 2)[0]
    sketch = Sketch(total(count), pooled, total(scatter))
    return target._replace(data=data._replace(sketch=sketch, n_rows=total(data.n_rows)))


def _refitted_residuals(merged: State, target: Target) -> Values:
    """(R, N) The sketch's residuals, with the first slope refitted within groups and periods.

    The sketch's own slope mistakes the groups' time-varying effects for persistence.
    """
    count, values, _ = target.data.sketch
    if not len(target.data.common):
        return values
    lag = target.data.common[0]
    totals, counts = group_sum(jnp.stack([count * lag, count]), merged.labels, len(merged.sizes))
    within = materialize(count * (lag - by_unit(totals / jnp.maximum(counts, 1), merged.labels)))
    slope = materialize((within * values).sum() / ((within**2).sum() + 1e-6))
    return materialize(values - lag * slope)


def _with_variances(state: State, variances: Array, components: Array, target: Target) -> State:
    """Set the variances of two components, or the common variance to the first value."""
    if target.structure.common_variance:
        return state._replace(variance=jnp.full_like(state.variance, variances[0]))
    index = jnp.arange(len(state.variance))
    rest = jnp.where(index == components[1], variances[1], state.variance)
    return state._replace(variance=jnp.where(index == components[0], variances[0], rest))


def with_fresh_coefficients(rng_key: Key, state: State, target: Target) -> State:
    """Draw the coefficients that `_evidence` integrates out, ignoring any constraint."""
    common, group, path = draw_collapsed(rng_key, collapse_leading(state, target))
    state = with_coefficients(state, common, group, target)
    return state if path is None else state._replace(path=path)


def _evidence(
    labels: Array, variances: Array, components: Array, state: State, target: Target
) -> tuple[Array, Array]:
    """A partition's log marginal likelihood, and each unit's whitened residual sum of squares."""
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
    """A log-logistic proposal for a variance's excess over the floor. Its tails are heavy."""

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
    """Approximate the truncated inverse gamma conditional of each of the (2, 2, N) `parts`."""
    data, floor = target.data, target.prior.variance_floor
    n_flat = jnp.isinf(state.unit_variance).sum()
    n_rows = (parts * jnp.maximum(data.n_rows - n_flat, 0)).sum(2)
    shape = target.prior.variance_shape + jnp.maximum(n_rows - len(data.sketch.count), 1) / 2
    estimate = (state.variance_scale + (parts * squares[:, None]).sum(2) / 2) / shape
    sd = jnp.maximum(estimate, floor) * jax.lax.rsqrt(shape)
    # This tends to the gap well above the floor, and to the truncated tail's mean excess far below.
    gap = estimate - floor
    excess = (gap + jnp.sqrt(gap**2 + 4 * floor**2 / shape)) / 2
    return _VarianceProposal(jnp.log(excess), 0.62 * jnp.minimum(sd / excess, 1.2), floor)


# The reversible jump. A group's *point* is its coefficients followed by its log variance.

_GAP_SCALE = 2.0
"""The proposal's sd for the gap between two small parts, in standard errors from a single unit."""
_TYPICAL_UNITS = slice(64)


class _JumpPlan(NamedTuple):
    """A whole group and its two parts. The current state holds one, and the other is proposed."""

    is_split: Array
    """() Whether a split is proposed, so that the current state holds the whole."""
    first: Array
    """() The component of the first part, and of the whole."""
    second: Array
    """() The component of the second part, which is K if none is vacant."""
    n_members: Array
    """() The number of units in the whole."""
    points: Array
    """(q + 1, 3) The parameters of the first part, the second part and the whole."""
    log_weights: Array
    """(3,) Their log weights."""
    log_odds: Array
    """() The log acceptance ratio of the split, without the likelihood. NaN forbids the move."""


@takes_streams
def divide_or_fuse(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """The ``divide_fuse`` block: a reversible-jump split or merge, with the labels summed out.

    It proposes to split a random group, or to merge it with its nearest neighbour, keeping the
    total weight and the weighted mean of the points (after Richardson and Green, 1997). Units drift
    between overlapping groups by a random walk, so the label step is slow to empty one. This move
    need not guess an allocation: after a split, labels come from their conditionals. Clustering
    covariates (``traits``) play no part in that draw, and enter the acceptance ratio with their
    parameters integrated out.

    It conditions on the weights, and integrates out what the label step does, which must come next.
    """
    key_plan, key_sides, key_accept = split(rng_key, 3)
    plan, data = materialize(_plan_jump(key_plan, state, target)), target.data
    variances = materialize(jnp.exp(plan.points[-1]))

    def compare(
        in_components: ComponentLikelihood, members: Array, uniforms: Array
    ) -> tuple[Array, Array]:
        """The log likelihood ratio of the parts to the whole, and draws of the members' sides."""
        logs = in_components({"group": plan.points[:-1], "variance": variances})
        first, second, whole = logs + plan.log_weights[:, None]
        total = materialize(1 + exp_of_negative(materialize(-jnp.abs(second - first))))
        log_ratio = jnp.where(members, jnp.maximum(first, second) - whole, 0.0).sum()
        log_ratio += sum_of_logs(jnp.where(members, total, 1.0))
        return log_ratio, materialize(members & ((uniforms * total < 1) == (second > first)))

    members = data.active & ((state.labels == plan.first) | (state.labels == plan.second))
    per_unit = materialize((members, uniform(key_sides, members.shape)))
    of_outcomes = functools.partial(component_likelihood, with_traits=False)
    log_odds, takes_second = tiled(of_outcomes, state, target).run(compare, *per_unit)
    in_second = jnp.where(plan.is_split, takes_second, members & (state.labels == plan.second))
    log_odds += log_odds_of_traits(members, in_second, state, target)
    # Add the ratio of any label dependence. The extra component is for when none is vacant.
    padded_sizes, whole = jnp.pad(state.sizes, (0, 1)), jnp.where(members, plan.first, state.labels)
    for sign, labels in (1, jnp.where(in_second, plan.second, whole)), (-1, whole):
        parts = state._replace(labels=labels, sizes=padded_sizes)
        log_odds += sign * target.structure.partition.log_ties(parts, target)
    n_second = jnp.where(plan.is_split, takes_second.sum(dtype=jnp.int32), 0)

    log_ratio = jnp.where(plan.is_split, 1, -1) * (log_odds + plan.log_odds)
    accepted = jnp.log(uniform(key_accept)) < log_ratio
    accepted &= ~plan.is_split | ((n_second > 0) & (n_second < plan.n_members))
    components = jnp.arange(len(state.sizes))
    overflow = accepted & (plan.second == len(components))
    accepted = materialize(accepted & ~overflow)

    def put(values: Values, candidates: Array, vacated: Array | float | None = None) -> Array:
        """If the move is accepted, write the two parts' values or the whole's to `values`."""
        first, second, whole = (candidates[..., at, None] for at in range(3))
        first = jnp.where(plan.is_split, first, whole)
        second = second if vacated is None else jnp.where(plan.is_split, second, vacated)
        values = jnp.where(accepted & (components == plan.first), first, values)
        return jnp.where(accepted & (components == plan.second), second, values)

    labels = jnp.where(plan.is_split & takes_second, plan.second, plan.first)
    varies = not target.structure.common_variance
    return state._replace(
        labels=jnp.where(accepted & members, labels, state.labels),
        sizes=put(state.sizes, jnp.stack([plan.n_members - n_second, n_second, plan.n_members])),
        log_weights=put(state.log_weights, plan.log_weights, vacated=-jnp.inf),
        group=put(state.group, plan.points[:-1]),
        variance=put(state.variance, variances) if varies else state.variance,
    ), MoveInfo(accepted, overflow)


def _plan_jump(rng_key: Key, state: State, target: Target) -> _JumpPlan:
    """Pick the groups, and propose the parts given the whole, or the whole given the parts."""
    key_scalars, key_pick, key_gap = split(rng_key, 3)
    kind, chance = uniform(key_scalars, (2,))
    is_split, sizes = kind < 0.5, state.sizes
    components = jnp.arange(len(sizes), dtype=jnp.int32)
    points = materialize(jnp.concatenate([state.group, log(state.variance)[None]]))
    information = _information(target)

    def distances(point: Array, others: Array) -> Array:
        """Squared distances between points, in one unit's standard errors."""
        squares = information[:, None] * (others - point[:, None]) ** 2
        return squares[:-1].sum(0) * jnp.exp(-(point[-1] + others[-1]) / 2) + squares[-1]

    picked = choose(key_pick, sizes > 0)
    is_other = (sizes > 0) & (components != picked)
    nearest = least(jnp.where(is_other, distances(points[:, picked], points), jnp.inf))
    is_vacant = (sizes == 0) & jnp.isneginf(state.log_weights)
    first = jnp.where(is_split, picked, nearest)
    second = jnp.where(is_split, jnp.where(is_vacant, components, len(components)).min(), picked)
    is_possible = is_split | is_other.any()
    is_other &= components != first

    # The logit of the second part's share has a logistic proposal, which widens with the size.
    n_members = sizes[first] + jnp.where(is_split, 0, sizes[picked])
    width = 0.5 + jnp.log(n_members.astype(float)) / 6
    logit = state.log_weights[picked] - state.log_weights[first]
    logit = materialize(jnp.where(is_split, width * jnp.log(chance / (1 - chance)), logit))
    logs = materialize(jax.nn.log_sigmoid(logit * jnp.stack([-1, 1, -1 / width, 1 / width])))
    log_shares, log_logit = logs[:2], logs[2:].sum() - jnp.log(width)
    log_whole = state.log_weights[first] - jnp.where(is_split, 0.0, log_shares[0])
    rest, share = jnp.exp(log_shares)

    # The gap's normal proposal narrows as size ** -1/4, as that between copies of one group does.
    gap = points[:, picked] - points[:, first]
    whole = points[:, first] + share * gap
    precision = jnp.append(information[:-1] * jnp.exp(-whole[-1]), information[-1])
    precision *= jnp.sqrt(1 + n_members * share * rest / 8) / _GAP_SCALE**2
    spread = jnp.append(state.group_variance, 1.0 * (not target.structure.common_variance))
    variance = materialize(1 / (precision + 0.5 / spread))
    gap = materialize(jnp.where(is_split, jnp.sqrt(variance) * normal(key_gap, gap.shape), gap))
    log_gap = jnp.where(spread > 0, Normal(0.0, variance).log_density(gap), 0.0).sum()
    candidates = materialize(whole[:, None] + gap[:, None] * jnp.stack([-share, rest, 0.0]))

    # A split is reversible only if the second part's nearest neighbour is the first part.
    is_nearer = distances(candidates[:, 1], points) < distances(candidates[:, 1], candidates[:, :1])
    is_possible &= ~(is_split & (is_other & is_nearer).any())
    log_first, log_second, log_both = _log_base_measure(candidates, state, target)
    n_groups = is_other.sum() + 1.0
    log_odds = log_first + log_second - log_both - log_logit - log_gap
    log_odds += jnp.log(n_groups / (n_groups + 1))
    log_odds += target.structure.partition.log_division(state, log_whole, log_shares, ~is_split)
    log_weights = log_whole + jnp.append(log_shares, 0.0)
    log_odds = jnp.where(is_possible, log_odds, jnp.nan)
    return _JumpPlan(is_split, first, second, n_members, candidates, log_weights, log_odds)


def _information(target: Target) -> Array:
    """(q + 1,) One unit's approximate information on each coordinate of a point, at variance 1."""
    data = target.data
    squares = (data.grouped[..., _TYPICAL_UNITS] ** 2).sum((1, 2))
    totals = jnp.append(squares, data.n_rows[_TYPICAL_UNITS].sum())
    return totals / data.active[_TYPICAL_UNITS].sum()


def _log_base_measure(points: Array, state: State, target: Target) -> Array:
    """The log prior density of each point, over the coordinates that are not fixed."""
    spread = state.group_variance[:, None]
    terms = Normal(state.group_mean[:, None], spread).log_density(points[:-1])
    total = jnp.where(spread > 0, terms, 0.0).sum(0)
    if target.structure.common_variance:
        return total
    total += variance_distribution(state, target).log_density(jnp.exp(points[-1]))
    return total + points[-1]  # The Jacobian of the log variance.
