"""Generic MCMC updates for parameters that have no conjugate draw.

There are three sections: Metropolis-Hastings and slice steps that need no tuning; draws of the
coefficients under a constraint; and the default blocks of a part that defines none, which need only
its log density.
"""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from bgre_jax._runtime.arrays import Values, combine, group_sum, materialize
from bgre_jax._runtime.random import Key, fold_in, jax_key, normal, split, uniform
from bgre_jax.core.collapse import Collapsed, collapse_leading, draw_collapsed
from bgre_jax.core.distributions import Number, constrained
from bgre_jax.core.likelihood import log_likelihood, margin, total_log_variance
from bgre_jax.core.part import Approximated, Constraint, Part, Stage, all_of
from bgre_jax.core.state import AnyTarget, Block, State, takes_streams
from bgre_jax.core.target import Target

_SLICE_WIDTH = 8.0


class MoveInfo(NamedTuple):
    """Whether a proposal was accepted, and whether it needed more components than there are."""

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
    """Draw one of the positions where `allowed` is true, uniformly."""
    return least(jnp.where(allowed, uniform(rng_key, allowed.shape), jnp.inf))


def least(values: Array) -> Array:
    """The position of the least value."""
    return materialize(jax.lax.argmin(materialize(values), 0, jnp.int32))


def swap_components(
    state: State, first: Array, second: Array, target: AnyTarget, *, weights: bool
) -> State:
    """Exchange two components' units and parameters, and their weights if asked."""

    def swap(components: Values) -> Array:
        swapped = jnp.where(components == second, first, components)
        return jnp.where(components == first, second, swapped).astype(components.dtype)

    order = swap(jnp.arange(len(state.sizes)))
    staying = () if weights else ("log_weights", "log_sticks")
    fields = state.along("component").items()
    swapped = {name: values[..., order] for name, values in fields if name not in staying}
    return state._replace(labels=jnp.where(target.data.active, swap(state.labels), 0), **swapped)


def langevin(
    rng_key: Key, position: Values, log_density: Callable[[Array], Array], scale: Array
) -> tuple[Array, MoveInfo]:
    """One preconditioned Metropolis-adjusted Langevin step (Roberts and Tweedie, 1996).

    `scale`, a number or a square matrix, approximates a square root of the posterior covariance,
    and must not depend on `position`. The step size is random, so that a poor `scale` slows a chain
    but cannot stop it.
    """
    import blackjax

    key_size, key_step = split(rng_key)
    step_size = 0.8 * uniform(key_size) ** 2
    kernel = blackjax.mala(lambda move: log_density(jnp.dot(scale, move) + position), step_size)
    moved, info = kernel.step(jax_key(key_step), kernel.init(jnp.zeros_like(position)))
    return jnp.dot(scale, moved.position) + position, MoveInfo(info.is_accepted, jnp.array(False))


def random_walk(
    rng_key: Key,
    start: Array,
    log_density: Callable[[Array], Array],
    count: Array,
    rounds: int = 1,
    *,
    mirrored: bool = False,
) -> Array:
    """A random-walk Metropolis step for each entry in turn, without tuning.

    A step's sd is log-uniform, from 3 down to the order of a posterior sd from `count`
    observations. If `mirrored`, every second round goes backwards, so that two are reversible.
    """

    def move(turn: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        key_uniforms, key_step = split(fold_in(rng_key, turn))
        size, threshold = uniform(key_uniforms, (2,))
        step = jnp.where(turn < 0, 0.0, 3 * (1.0 + count) ** (-size / 2) * normal(key_step))
        at = turn % len(start)
        at = jnp.where(turn // len(start) % 2, len(start) - 1 - at, at) if mirrored else at
        logs = log_density(proposal := now[0].at[at].add(step))
        accepted = jnp.log(threshold) < logs - now[1]
        return jnp.where(accepted, proposal, now[0]), jnp.where(accepted, logs, now[1])

    # The first turn stays where it is, to find the density there without a second trace.
    return jax.lax.fori_loop(-1, rounds * len(start), move, (start, jnp.array(-jnp.inf)))[0]


def slice_each(rng_key: Key, position: Array, log_density: Callable[[Array], Array]) -> Array:
    """An elliptical slice step (Murray, Adams and MacKay, 2010) for each entry in turn.

    The sampler's normal prior is divided out again, and only sets the slice's initial width.
    """
    import blackjax

    def update(at: Array, position: Array) -> Array:
        def log_likelihood(entry: Array) -> Array:
            return log_density(position.at[at].set(entry[0])) + (entry[0] / _SLICE_WIDTH) ** 2 / 2

        def log_ratio(entry: Array) -> Array:
            """The log ratio to the start. It is 0 near there, so that shrinking always ends."""
            logs = log_likelihood(entry) - level
            logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
            return jnp.where(jnp.abs(entry - start)[0] > 1e-13 * (1 + jnp.abs(start[0])), logs, 0.0)

        start, variance = position[at, None], jnp.full(1, _SLICE_WIDTH**2)
        level = log_likelihood(start)
        kernel = blackjax.elliptical_slice(log_ratio, mean=jnp.zeros(1), cov=variance)
        first = kernel.init(start)._replace(logdensity=jnp.zeros(()))
        return position.at[at].set(kernel.step(jax_key(fold_in(rng_key, at)), first)[0].position[0])

    return jax.lax.fori_loop(0, len(position), update, position)


# Coefficients under a constraint.


_N_ANGLES = 12
"""Steps shrink to about a thousandth of an sd, for data that lie far outside the region."""


def occupied_margin(state: State, target: Target) -> Array:
    """(K,) Each group's `margin`, and infinity for an empty component, which is unconstrained."""
    return jnp.where(state.sizes > 0, margin(state, target), jnp.inf)


def in_prior_sds(distance: Values, variance: Values) -> Array:
    """Standardise a coefficient's distance from its prior mean, as a `Regression` holds it."""
    return jnp.where(variance > 0, distance * jax.lax.rsqrt(jnp.asarray(variance)), 0.0)


def draw_constrained(
    rng_key: Key,
    posterior: Collapsed,
    current: tuple[Array, Array],
    with_coefficients: Callable[[Array, Array], State],
    target: Target,
) -> tuple[Array, Array, Array | None]:
    """Draw as `draw_collapsed` does, or under a constraint move within the truncated posterior.

    The prior is conditioned on every occupied group's satisfying the constraint. So the constraint
    acts as a likelihood of 0 or 1, and blocks that do not move the coefficients are unaffected.

    `current` holds the present (p,) common and (q, K) grouped coefficients, in prior sds, and
    `with_coefficients` returns the state that has any such pair.
    """
    if not all_of(target.structure.parts, Constraint):
        return draw_collapsed(rng_key, posterior)
    key_common, key_group, key_path = split(rng_key, 3)
    common_noise = posterior.common_factor.T @ (current[0] - posterior.common_mean)
    distance = current[1] - posterior.group_mean(current[0])
    group_noise = combine(posterior.group_factor, distance[:, None])

    def margins(common: Array, noise: Array) -> Array:
        found = occupied_margin(with_coefficients(common, posterior.group(common, noise)), target)
        return found if len(found) == noise.shape[1] else found.min(keepdims=True)

    def least_margin(noise: Array) -> Array:
        return margins(posterior.common(noise[:, 0]), group_noise).min(keepdims=True)

    common_noise = _move_within_margins(key_common, common_noise[:, None], least_margin)
    common = posterior.common(common_noise[:, 0])
    group_noise = _move_within_margins(key_group, group_noise, lambda noise: margins(common, noise))
    group = posterior.group(common, group_noise)
    return common, group, posterior.draw_path(key_path, common, group)


def _move_within_margins(rng_key: Key, start: Array, margins: Callable[[Array], Array]) -> Array:
    """Move each column of (d, K) standard normals within the region where its margin is positive.

    A preconditioned Crank-Nicolson proposal rotates towards fresh noise. It preserves the normal
    distribution, so it is accepted if it stays inside (Cotter and others, 2013). Rotations by
    halving angles, starting from an independent draw, act in turn across the nearest boundary and
    along it. So a constraint that binds does not slow the other directions.
    """
    gradient = jax.grad(lambda noise: margins(noise).sum())(jnp.zeros_like(start))
    across = gradient * jax.lax.rsqrt((gradient**2).sum(0) + 1e-300)

    def rotate(count: Array, noise: Array) -> Array:
        angle = jnp.pi / 2 * 0.5 ** (count // 2)
        fresh = normal(fold_in(rng_key, count), noise.shape)
        step = (jnp.cos(angle) - 1) * noise + jnp.sin(angle) * fresh
        step_across = across * (across * step).sum(0)
        proposal = noise + jnp.where(count % 2, step - step_across, step_across)
        return jnp.where(margins(proposal) > 0, proposal, noise)

    return jax.lax.fori_loop(0, 2 * _N_ANGLES, rotate, start)


# Default blocks for a user's part.


_WALK_STEPS = 4


def part_blocks(part: Part, target: Target) -> dict[str, tuple[Stage, Block]]:
    """Generic blocks for a part's shared fields, its fields by group, and those by unit."""
    found = {}
    by_group = part.fields_along("component")
    if shared := [name for name in _sampled(part, by_unit=False) if name not in by_group]:
        collapsed = not all_of(target.structure.parts, Constraint | Approximated)
        stage = Stage.COEFFICIENTS_OUT if collapsed else Stage.COMPLETE
        found[part.name] = stage, default_block(shared, collapsed=collapsed)
    if by_group:
        found[f"{part.name}_groups"] = Stage.COMPLETE, group_block(part)
    if part.redraw() or part.fields_along("unit"):
        found[f"{part.name}_units"] = Stage.COMPLETE, unit_block(part)
    return found


def default_block(names: Collection[str], *, collapsed: bool = False) -> Block:
    """Make a Gibbs block for some of a part's fields, which needs no tuning.

    Each scalar gets a slice step. The arrays share a Langevin step, whose scale is log-uniform
    between 1 and one over the square root of the number of rows.

    Parameters
    ----------
    names
        Fields of one part, none of which is by unit.
    collapsed
        Whether to marginalise the groups' and the leading common coefficients, with which a term
        may be correlated. The block then belongs at ``Stage.COEFFICIENTS_OUT``, and the model must
        have no `Constraint`, and not be of a count.

    Returns
    -------
    Block
        A function of a random key, a state and a target, for `Part.blocks`.

    Examples
    --------
    >>> def blocks(self):
    ...     return {"rate": (bg.parts.Stage.COMPLETE, bg.parts.default_block(["rate"]))}
    """

    @takes_streams
    def move(rng_key: Key, state: State, target: Target) -> State:
        key_numbers, key_scale, key_arrays = split(rng_key, 3)
        (part,) = (part for part in target.structure.parts if {*names} <= {*part.fields()})

        def moved(chosen: list[str], step: Callable[..., Array], state: State) -> State:
            if not chosen:
                return state
            bijectors = {name: part.fields()[name].bijector(target) for name in chosen}
            start = {name: bijectors[name].inv(getattr(state, name)) for name in chosen}
            flat, unravel = ravel_pytree(start)

            def log_density(position: Array) -> Array:
                values, log_jacobian = constrained(unravel(position), bijectors)
                return log_jacobian + _log_shared(part, state._replace(**values), target, collapsed)

            end = unravel(step(flat, jax.jit(log_density)))
            return state._replace(**constrained(end, bijectors)[0])

        scale = target.data.n_rows.sum() ** (-uniform(key_scale) / 2)
        arrays = [name for name in names if part.fields()[name].axes]
        numbers = [name for name in names if name not in arrays]
        state = moved(numbers, functools.partial(slice_each, key_numbers), state)
        return moved(arrays, lambda at, logs: langevin(key_arrays, at, logs, scale)[0], state)

    return move


def _log_shared(part: Part, state: State, target: Target, collapsed: bool) -> Array:
    """The log full conditional of a part's fields that are not by unit, up to a constant."""
    total, by_unit = jnp.zeros(()), _log_own_prior(part, state, target)
    for name in _sampled(part, by_unit=False):
        field = part.fields()[name]
        logs = field.law(state, target).log_density(state[name])
        # Empty components are integrated out, and are redrawn before any block reads them.
        total += jnp.where(state.sizes > 0 if "component" in field.axes else True, logs, 0.0).sum()
    if collapsed:
        total += collapse_leading(state, target).log_evidence
        by_unit -= total_log_variance(state, target.data, [part]) / 2
    else:
        by_unit += log_likelihood(state, target)
    return total + jnp.where(target.data.active, by_unit, 0.0).sum()


def unit_block(part: Part) -> Block:
    """A part's `Part.redraw`, or else Metropolis steps that move each unit's fields separately.

    The units' values must be independent in their prior, given the other fields.
    """

    @takes_streams
    def move(rng_key: Key, state: State, target: Target) -> State:
        def log_density(state: State) -> Array:
            return _log_own_prior(part, state, target) + log_likelihood(state, target)

        names = _sampled(part, by_unit=True)
        bijectors = {name: part.fields()[name].bijector(target) for name in names}
        return walk_in_parallel(rng_key, state, bijectors, log_density, least_size=0.01)

    return part.redraw() or move


def group_block(part: Part) -> Block:
    """Metropolis steps that move each group's fields of a part separately, given the labels."""

    @takes_streams
    def move(rng_key: Key, state: State, target: Target) -> State:
        fields = {name: part.fields()[name] for name in part.fields_along("component")}

        def log_density(state: State) -> Array:
            by_unit = log_likelihood(state, target) + _log_own_prior(part, state, target)
            by_unit = jnp.where(target.data.active, by_unit, 0.0)
            total = group_sum(by_unit, state.labels, len(state.sizes))
            for name, field in fields.items():
                logs = field.law(state, target).log_density(state[name])
                total += logs.reshape(-1, len(total)).sum(0)
            return total

        # A group's posterior narrows with the square root of its number of rows.
        n_rows = group_sum(target.data.n_rows, state.labels, len(state.sizes))
        bijectors = {name: field.bijector(target) for name, field in fields.items()}
        return walk_in_parallel(rng_key, state, bijectors, log_density, (9 + 9 * n_rows) ** -0.5)

    return move


def walk_in_parallel(
    rng_key: Key,
    state: State,
    bijectors: Mapping[str, Any],
    log_density: Callable[[State], Array],
    least_size: Number,
) -> State:
    """Random-walk Metropolis steps on some fields, accepted separately along their last axis.

    `log_density` gives one term for each entry of that axis. A step's sd on the unconstrained scale
    is random, between 3 and `least_size` times that, so nothing needs tuning.
    """

    def evaluate(position: dict[str, Values]) -> Array:
        values, log_jacobian = jax.vmap(lambda own: constrained(own, bijectors), -1, -1)(position)
        return log_jacobian + log_density(state._replace(**values))

    def step(count: Array, now: tuple[dict[str, Values], Array]) -> tuple[dict, Array]:
        key_size, key_accept, *keys = split(fold_in(rng_key, count), 2 + len(bijectors))
        size = 3 * least_size ** uniform(key_size, now[1].shape)
        moved = {
            name: values + size * normal(key, values.shape)
            for key, (name, values) in zip(keys, now[0].items(), strict=True)
        }
        proposal = moved, evaluate(moved)
        accepted = jnp.log(uniform(key_accept, size.shape)) < proposal[1] - now[1]
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposal, now)

    start = {name: bijector.inv(state[name]) for name, bijector in bijectors.items()}
    end, _ = jax.lax.fori_loop(0, _WALK_STEPS, step, (start, evaluate(start)))
    return state._replace(**constrained(end, bijectors)[0])


def _sampled(part: Part, *, by_unit: bool) -> list[str]:
    """The names of a part's fields that have a prior: those by unit, or all the others."""
    fields = part.fields().items()
    return [
        name for name, one in fields if one.prior is not None and by_unit == ("unit" in one.axes)
    ]


def _log_own_prior(part: Part, state: State, target: Target) -> Array:
    """(N,) The log prior of each unit's own values in a part."""
    total = jnp.zeros(len(state.labels))
    for name in _sampled(part, by_unit=True):
        field = part.fields()[name]
        logs = field.law(state, target).log_density(getattr(state, name))
        logs = jnp.where(target.data.weight > 0, logs, 0.0) if field.is_latent else logs
        total += logs.reshape(-1, len(total)).sum(0)
    return total
