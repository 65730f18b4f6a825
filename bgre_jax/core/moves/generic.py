"""The blocks of a part that brings none. They need nothing but the log density."""

import functools
from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from bgre_jax._compiled.arrays import Values
from bgre_jax._compiled.random import Key, fold_in, normal, split, uniform
from bgre_jax.core.blocks import Block, takes_streams
from bgre_jax.core.collapse import collapse_leading
from bgre_jax.core.density import Bounds, bounded, log_likelihood
from bgre_jax.core.likelihood import total_log_variance
from bgre_jax.core.moves.metropolis import langevin, slice_each
from bgre_jax.core.part import Part, Stage, has_fields, having
from bgre_jax.core.state import State
from bgre_jax.core.target import Target

_UNIT_STEPS = 4


def part_blocks(part: Part, target: Target) -> dict[str, tuple[Stage, Block]]:
    """One block for a part's shared fields, and one for those by unit."""
    found = {}
    if shared := _sampled(part, by_unit=False):
        collapsed = not having(target.structure.parts, "margin")
        stage = Stage.COEFFICIENTS_OUT if collapsed else Stage.COMPLETE
        found[part.name] = stage, default_block(shared, collapsed=collapsed)
    if part.redraw() or has_fields(part, "unit"):
        found[f"{part.name}_units"] = Stage.COMPLETE, unit_block(part)
    return found


def default_block(names: Collection[str], *, collapsed: bool = False) -> Block:
    """A block for some of a part's fields that are not by unit. It needs no tuning.

    Each single number gets a slice step. The arrays share a Langevin step whose scale is drawn
    anew, from what all the rows could tell up to 1. If `collapsed`, the block integrates out the
    coefficients that a term trades off against, and belongs at ``Stage.COEFFICIENTS_OUT`` of a
    model without a margin.
    """

    @takes_streams
    def move(rng_key: Key, state: State, target: Target) -> State:
        key_numbers, key_scale, key_arrays = split(rng_key, 3)
        (part,) = (part for part in target.structure.parts if {*names} <= {*part.fields()})

        def moved(chosen: list[str], step: Callable[..., Array], state: State) -> State:
            if not chosen:
                return state
            bounds = {name: Bounds.of(part.fields()[name], target) for name in chosen}
            start = {name: bounds[name].inverse(getattr(state, name)) for name in chosen}
            flat, unravel = ravel_pytree(start)

            def log_density(position: Array) -> Array:
                values, log_jacobian = bounded(unravel(position), bounds)
                return log_jacobian + _log_shared(part, state._replace(**values), target, collapsed)

            return state._replace(**bounded(unravel(step(flat, jax.jit(log_density))), bounds)[0])

        scale = target.data.n_rows.sum() ** (-uniform(key_scale) / 2)
        arrays = [name for name in names if part.fields()[name].axes]
        numbers = [name for name in names if name not in arrays]
        state = moved(numbers, functools.partial(slice_each, key_numbers), state)
        return moved(arrays, lambda at, logs: langevin(key_arrays, at, logs, scale)[0], state)

    return move


def _log_shared(part: Part, state: State, target: Target, collapsed: bool) -> Array:
    """The log density of a part's shared fields given the rest, up to a constant."""
    total, by_unit = jnp.zeros(()), _log_own_prior(part, state, target)
    for name in _sampled(part, by_unit=False):
        total += part.fields()[name].law(state, target).log_density(getattr(state, name)).sum()
    if collapsed:
        total += collapse_leading(state, target).log_evidence
        by_unit -= total_log_variance(state, target.data, [part]) / 2
    else:
        by_unit += log_likelihood(state, target)
    return total + jnp.where(target.data.active, by_unit, 0.0).sum()


def unit_block(part: Part) -> Block:
    """A part's `Part.redraw`, or else random-walk steps of random size, accepted unit by unit.

    The units' values must be independent in their prior, given the other fields.
    """

    @takes_streams
    def move(rng_key: Key, state: State, target: Target) -> State:
        fields, n_units = part.fields(), len(state.labels)
        bounds = {name: Bounds.of(fields[name], target) for name in _sampled(part, by_unit=True)}

        def log_density(position: dict[str, Values]) -> Array:
            values, log_jacobian = jax.vmap(lambda own: bounded(own, bounds), -1, -1)(position)
            moved = state._replace(**values)
            return (
                log_jacobian + _log_own_prior(part, moved, target) + log_likelihood(moved, target)
            )

        def step(count: Array, now: tuple[dict[str, Values], Array]) -> tuple[dict, Array]:
            key_size, key_accept, *keys = split(fold_in(rng_key, count), 2 + len(bounds))
            size = 3 * 0.01 ** uniform(key_size, (n_units,))
            moved = {
                name: values + size * normal(key, values.shape)
                for key, (name, values) in zip(keys, now[0].items(), strict=True)
            }
            proposal = moved, log_density(moved)
            accepted = jnp.log(uniform(key_accept, (n_units,))) < proposal[1] - now[1]
            return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposal, now)

        start = {name: one.inverse(getattr(state, name)) for name, one in bounds.items()}
        end, _ = jax.lax.fori_loop(0, _UNIT_STEPS, step, (start, log_density(start)))
        return state._replace(**bounded(end, bounds)[0])

    return part.redraw() or move


def _sampled(part: Part, *, by_unit: bool) -> list[str]:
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
