"""The sweep for counts: a normal regression's blocks propose, and Metropolis corrects them.

`Counts` keeps a normal regression that approximates the likelihood. A step that is reversible for
that regression becomes exact if it is accepted with the ratio of the two likelihoods' ratios: a
surrogate transition (Liu, 2001). With thousands of units' coefficients redrawn at once, it would
never be. So where a block integrates those out, they are instead carried along (`carry_units`), and
each unit's are updated on their own. `samplers/README.md` has the derivation.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import Values, combine, group_sum, materialize, sum_over
from bgre_jax._runtime.random import Key, fold_in, normal, split, uniform
from bgre_jax.core import likelihood
from bgre_jax.core.distributions import NEVER
from bgre_jax.core.likelihood import carry_units, log_observed
from bgre_jax.core.moves import MoveInfo, accept, walk_in_parallel
from bgre_jax.core.state import Block, State, takes_streams
from bgre_jax.core.target import Target, variance_distribution
from bgre_jax.parts import controls, periods
from bgre_jax.parts.counts import Counts, expansion
from bgre_jax.samplers import conditionals, split_merge

_SETTLING_SWEEPS = 40
"""In these first sweeps every proposal is taken, since far from the posterior few would be."""

_approximation = Counts().approximation


def _is_settling(state: State) -> Values:
    return (state.clock >= 0) & (state.clock < _SETTLING_SWEEPS)


def _corrected(
    rng_key: Key, state: State, proposal: State, target: Target, *, carries: bool
) -> tuple[State, MoveInfo]:
    """Accept or reject a reversible step of the approximation.

    It `carries` the units' coefficients if it had integrated them out.
    """
    proposal = proposal._replace(variance=state.variance)
    proposal = carry_units(state, proposal, target) if carries else proposal

    def log_excess(at: State) -> Array:
        """(N,) The log of the likelihood over its approximation."""
        normal_state, regression = _approximation(at, target)
        error = likelihood.scaled_error(normal_state, regression)
        scales = likelihood.total_log_variance(at, regression.data, regression.structure.parts)
        exact = log_observed(at, target, given_scale=proposal.labels is state.labels)
        return exact + (combine(error, error) + scales) / 2

    log_ratio = jnp.where(target.data.active, log_excess(proposal) - log_excess(state), 0.0).sum()
    log_ratio = jnp.where(_is_settling(state) & (log_ratio > NEVER / 2), 0.0, log_ratio)
    return accept(rng_key, log_ratio, proposal, state)


def _recentred(state: State, reference: State, target: Target, *, carries: bool) -> State:
    """The state with an approximation that has the likelihood's slope at a `reference`.

    A fixed one is off by many sds in a large panel whose groups drift. The reference must not
    depend on what the step that uses it moves, and that step must restore the old approximation.
    """
    reference = reference._replace(variance=state.variance)
    reference = carry_units(state, reference, target) if carries else reference
    outcome = jnp.where(_is_settling(state), state.working_outcome, expansion(reference, target)[0])
    return state._replace(working_outcome=materialize(outcome))


def _draw_normal(
    block: Callable[..., State], rng_key: Key, state: State, target: Target, *, carries: bool
) -> State:
    """Use a `block` that draws from a normal distribution for two corrected steps.

    The first proposes an independent draw. The second keeps a random share of the present value,
    and so succeeds where the approximation is poor. Its weights and their squares each sum to 1,
    which preserves the normal distribution (a preconditioned Crank-Nicolson step).
    """
    key_reference, key_draws, key_share, key_accept = split(rng_key, 4)
    reference = block(key_reference, *_approximation(state, target))
    near = _recentred(state, reference, target, carries=carries)
    start, regression = _approximation(near, target)

    def draw(number: Array) -> dict[str, Values]:
        drawn = block(fold_in(key_draws, number), start, regression)
        return {name: new for name, new in drawn.items() if new is not start[name]}

    draws = jax.vmap(draw)(jnp.arange(3))

    def step(turn: Array, now: dict[str, Values]) -> dict[str, Values]:
        kept = turn * (1 - 0.01 ** uniform(key_share))
        gap = jnp.sqrt((1 - kept) * (1 + 3 * kept))
        first, second = (1 - kept + gap) / 2, (1 - kept - gap) / 2
        mixed = {
            name: kept * now[name] + first * values[turn] + second * values[2]
            for name, values in draws.items()
        }
        old = near._replace(**now)
        key = fold_in(key_accept, turn)
        new = _corrected(key, old, old._replace(**mixed), target, carries=carries)[0]
        return {name: new[name] for name in now}

    moved = {name: state[name] for name in (*draws, "unit")}
    return state._replace(**jax.lax.fori_loop(0, 2, step, moved))


@takes_streams
def draw_coefficients(rng_key: Key, state: State, target: Target) -> State:
    """Update the common and group coefficients, and any paths; then each unit's own."""
    key_empty, key_paths, key_rest, key_units = split(rng_key, 4)
    state = conditionals.draw_empty_slots(key_empty, state, target)
    if "path" in state:
        block = partial(conditionals.draw_jointly, free_path=True)
        state = _draw_normal(block, key_paths, state, target, carries=False)
    if "path" not in state or len(state.unit):
        block = partial(conditionals.draw_jointly, free_path=False)
        state = _draw_normal(block, key_rest, state, target, carries=True)
    return draw_unit_coefficients(key_units, state, target)


@takes_streams
def draw_unit_coefficients(rng_key: Key, state: State, target: Target) -> State:
    """Two Metropolis steps for each unit's own coefficients.

    The first proposes a draw from the approximation. The second is a random walk, which can leave
    the long tail of a unit whose counts are all 0.
    """
    if not len(state.unit):
        return state
    fit = likelihood.fit_approximation(state, target)

    def log_density(score: Array) -> Array:
        unit = fit.unstandardised(score)
        prior = sum_over(unit**2 / state.unit_variance[:, None], 0) / 2
        return log_observed(state._replace(unit=unit), target, given_scale=True) - prior

    def step(turn: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        key_noise, key_accept = split(fold_in(rng_key, turn))
        noise, is_fresh = normal(key_noise, now[0].shape), turn == 1
        score = jnp.where(is_fresh, noise, now[0] + turn * noise / len(noise) ** 0.5)
        logs = log_density(score)
        log_ratio = logs - now[1] + is_fresh * sum_over(score**2 - now[0] ** 2, 0) / 2
        accepted = jnp.log(uniform(key_accept, logs.shape)) < log_ratio
        accepted |= is_fresh & _is_settling(state)
        return jnp.where(accepted, score, now[0]), jnp.where(accepted, logs, now[1])

    # The first turn stays where it is, to find the density there without a second trace.
    start = fit.standardised(state.unit), jnp.full(state.unit.shape[1], -jnp.inf)
    return state._replace(unit=fit.unstandardised(jax.lax.fori_loop(0, 3, step, start)[0]))


@takes_streams
def draw_dispersions(rng_key: Key, state: State, target: Target) -> State:
    """Random-walk Metropolis steps on the dispersion, or on each component's."""
    data, residual = target.data, materialize(likelihood.residual(state, target))
    fields, is_common = target.structure.fields(), target.structure.common_variance
    size = 1 if is_common else len(state.sizes)

    def with_scale(at: State) -> State:
        """A common dispersion and its prior's scale would hold each other, so both move."""
        ratio = at.variance[0] / state.variance[0]
        moves = is_common & target.prior.variance_scale_learned
        return at._replace(variance_scale=state.variance_scale * jnp.where(moves, ratio, 1.0))

    def log_density(at: State) -> Array:
        at = with_scale(at)
        inverse = likelihood.inverse_scale(at, data, target.structure.parts)
        by_unit = sum_over(Counts().log_rows(inverse * residual, inverse, data), 0)
        prior = variance_distribution(at, target).log_density(at.variance)
        prior += fields["variance_scale"].law(at, target).log_density(at.variance_scale)
        return group_sum(by_unit, at.labels, size) + prior + jnp.log(at.variance_scale)

    bijectors = {"variance": fields["variance"].bijector(target)}
    least_step = (1 + group_sum(data.n_rows, state.labels, size)) ** -0.5
    start = state._replace(variance=state.variance[:size])
    end = with_scale(walk_in_parallel(rng_key, start, bijectors, log_density, least_step))
    return end._replace(variance=jnp.broadcast_to(end.variance, state.variance.shape))


@takes_streams
def _split_or_merge(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
    """A new group's dispersion is drawn from its prior."""
    key_empty, key_move, key_coefficients, key_accept = split(rng_key, 4)
    state = conditionals.draw_empty_slots(key_empty, state, target)
    start, regression = _approximation(state, target)
    proposal, info = split_merge.split_or_merge(key_move, start, regression)
    proposal = split_merge.with_fresh_coefficients(key_coefficients, proposal, regression)
    state, second = _corrected(key_accept, state, proposal, target, carries="path" not in state)
    return state, info._replace(accepted=info.accepted & second.accepted)


@takes_streams
def _draw_effect_variance(rng_key: Key, state: State, target: Target) -> State:
    key_walk, key_coefficients, key_accept = split(rng_key, 3)
    start, regression = _approximation(state, target)
    proposal = controls.draw_effect_variance(key_walk, start, regression)
    proposal = conditionals.draw_jointly(key_coefficients, proposal, regression, free_path=False)
    return _corrected(key_accept, state, proposal, target, carries=True)[0]


@takes_streams
def _draw_slope_variances(rng_key: Key, state: State, target: Target) -> State:
    if len(state.unit) < 2:
        return state
    key_walk, key_accept, key_trade = split(rng_key, 3)
    walked = controls.draw_slope_variances(key_walk, *_approximation(state, target))
    proposal = state._replace(unit_variance=walked.unit_variance)
    state = _corrected(key_accept, state, proposal, target, carries=True)[0]
    return controls.trade_with_common(key_trade, state, target)


@takes_streams
def _draw_shock_dynamics(rng_key: Key, state: State, target: Target) -> State:
    key_reference, key_walk, key_accept = split(rng_key, 3)
    wide = state._replace(shock_variance=jnp.ones(()), shock_persistence=jnp.zeros(()))
    reference = periods.draw_shock_dynamics(key_reference, *_approximation(wide, target))
    near = _recentred(state, reference, target, carries=False)
    proposal = periods.draw_shock_dynamics(key_walk, *_approximation(near, target))
    moved = _corrected(key_accept, near, proposal, target, carries=False)[0]
    return moved._replace(working_outcome=state.working_outcome)


def _carrying(block: Callable[..., tuple[State, Any]]) -> Block:
    """A block that moves labels by `component_likelihood`, with the units' coefficients carried."""

    @takes_streams
    def move(rng_key: Key, state: State, target: Target) -> tuple[State, Any]:
        moved, info = block(rng_key, state, target)
        return carry_units(state, moved, target), info

    return move


BLOCKS: dict[Block, Block] = {
    split_merge.split_or_merge: _split_or_merge,
    controls.draw_effect_variance: _draw_effect_variance,
    conditionals.draw_coefficients: draw_coefficients,
    controls.draw_slope_variances: _draw_slope_variances,
    periods.draw_shock_dynamics: _draw_shock_dynamics,
    periods.draw_shocks: takes_streams(partial(_draw_normal, periods.draw_shocks, carries=False)),
    conditionals.draw_variances: draw_dispersions,
    split_merge.divide_or_fuse: _carrying(split_merge.divide_or_fuse),
    conditionals.draw_labels: _carrying(conditionals.draw_labels),
}
"""What takes the place of each block that assumes normal errors."""
