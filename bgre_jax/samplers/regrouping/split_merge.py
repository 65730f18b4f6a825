"""The move that splits one group in two, or merges two into one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import Values, by_unit, combine
from bgre_jax._compiled.random import Key, split, uniform
from bgre_jax.core.blocks import takes_streams
from bgre_jax.core.collapse import (
    Rows,
    collapse_leading,
    draw_collapsed,
)
from bgre_jax.core.likelihood import log_odds_of_traits
from bgre_jax.core.moves.constraints import occupied_margin
from bgre_jax.core.moves.metropolis import MoveInfo, accept
from bgre_jax.core.part import having
from bgre_jax.core.partition import with_labels
from bgre_jax.core.state import State
from bgre_jax.core.target import Target, variance_law, within_variance
from bgre_jax.samplers.coefficients import with_coefficients
from bgre_jax.samplers.regrouping import allocation
from bgre_jax.samplers.regrouping.splits import plan_split


@takes_streams
def split_or_merge(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """Propose to split the group of two random units, or to merge their two groups.

    One group with ``rho`` near 1 and several with a lower ``rho`` are separate modes, which moves
    of single units do not cross. So the weights, the groups' coefficients *and* ``rho`` are
    integrated out, with the paths, or else the units' coefficients: `draw_coefficients` must come
    next. The variances of the groups involved are proposed from their approximate conditionals.
    Under a constraint the coefficients are proposed too, as if there were none, and must meet it.
    """
    key_plan, key_variances, key_accept, key_coefficients = split(rng_key, 4)
    plan = plan_split(key_plan, state, target, allocation.guided_log_odds)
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
            labels, variances, plan.slots, state, target
        )

    def refit(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """First fit both partitions at a rough variance to aim the proposal, then in earnest."""
        variances, log_proposal, _ = carry
        log_evidence, squares = fit(variances)
        proposal = _variance_proposal(parts, squares * rough, state, target)
        drawn = jnp.where(is_current, state.variance[plan.slots], proposal.draw(key_variances))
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
        log_weight = variance_law(state, target).log_density(variances) - log_proposal
        log_merged, log_split = log_evidence + jnp.where(exists, log_weight, 0.0).sum(1)
    log_odds = log_split - log_merged + plan.log_odds
    log_odds += log_odds_of_traits(plan.members, plan.second, state, target)

    other = plan.is_split.astype(jnp.int32)
    proposal = with_labels(state, labels[other], target)
    proposal = _with_variances(proposal, variances[other], plan.slots, target)
    log_ratio = jnp.where(plan.is_split, log_odds, -log_odds)
    if having(target.structure.parts, "margin"):
        proposal = _with_fresh_coefficients(key_coefficients, proposal, target)
        log_ratio = jnp.where((occupied_margin(proposal, target) > 0).all(), log_ratio, -jnp.inf)
    state, info = accept(key_accept, log_ratio, proposal, state)
    return state, info._replace(overflow=plan.overflow)


def _with_variances(state: State, variances: Array, slots: Array, target: Target) -> State:
    if target.structure.common_variance:
        return state._replace(variance=jnp.full_like(state.variance, variances[0]))
    index = jnp.arange(len(state.variance))
    rest = jnp.where(index == slots[1], variances[1], state.variance)
    return state._replace(variance=jnp.where(index == slots[0], variances[0], rest))


def _with_fresh_coefficients(rng_key: Key, state: State, target: Target) -> State:
    common, group, path = draw_collapsed(rng_key, collapse_leading(state, target))
    return with_coefficients(state, common, group, target)._replace(path=path)


def _evidence(
    labels: Array, variances: Array, slots: Array, state: State, target: Target
) -> tuple[Array, Array]:
    """A partition's log evidence, and each unit's whitened squared residuals at its best fit."""
    state = _with_variances(state._replace(labels=labels), variances, slots, target)
    posterior = collapse_leading(state, target)
    log_scales = (target.data.n_rows * by_unit(jnp.log(state.variance), labels)).sum() / 2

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
