"""The blocks of a part that brings none. They need nothing but the log density."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from bgre_jax._compiled.arrays import Values
from bgre_jax._compiled.random import Key, fold_in, normal, split, uniform
from bgre_jax.core.blocks import Block, takes_streams
from bgre_jax.core.density import Bounds, bounded, log_likelihood
from bgre_jax.core.metropolis import MoveInfo, langevin
from bgre_jax.core.part import Part, Stage, has_fields
from bgre_jax.core.state import State
from bgre_jax.core.target import Target

_UNIT_STEPS = 4


def part_blocks(part: Part) -> dict[str, tuple[Stage, Block]]:
    """One block for a part's shared fields, and one for those by unit."""
    found: dict[str, Block] = {}
    if shared := _sampled(part, by_unit=False):
        found[part.name] = langevin_block(shared)
    if part.redraw() or has_fields(part, "unit"):
        found[f"{part.name}_units"] = unit_block(part)
    return {name: (Stage.COMPLETE, block) for name, block in found.items()}


def langevin_block(names: Collection[str]) -> Block:
    """A block that moves some of a part's fields along the slope of their log density.

    Its scale is drawn anew each time, from what all the rows could tell up to 1, so it needs no
    tuning. A block that knows its conditional mixes several times faster.
    """

    @takes_streams
    def move(rng_key: Key, state: State, target: Target) -> tuple[State, MoveInfo]:
        key_scale, key_step = split(rng_key)
        fields = target.structure.fields()
        (part,) = (part for part in target.structure.parts if {*names} <= {*part.fields()})
        bounds = {name: Bounds.of(fields[name], target) for name in names}
        start = {name: bounds[name].inverse(getattr(state, name)) for name in names}
        flat, unravel = ravel_pytree(start)

        def log_density(position: Array) -> Array:
            values, total = bounded(unravel(position), bounds)
            moved = state._replace(**values)
            for name in _sampled(part, by_unit=False):
                total += fields[name].law(moved, target).log_density(getattr(moved, name)).sum()
            return total + jnp.where(target.data.active, _log_units(part, moved, target), 0.0).sum()

        scale = target.data.n_rows.sum() ** (-uniform(key_scale) / 2)
        flat, info = langevin(key_step, flat, log_density, scale)
        return state._replace(**bounded(unravel(flat), bounds)[0]), info

    return move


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
            return log_jacobian + _log_units(part, state._replace(**values), target)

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


def _log_units(part: Part, state: State, target: Target) -> Array:
    """(N,) Each unit's log likelihood, with the log prior of its own values in a part."""
    total = log_likelihood(state, target)
    for name in _sampled(part, by_unit=True):
        field = part.fields()[name]
        logs = field.law(state, target).log_density(getattr(state, name))
        logs = jnp.where(target.data.weight > 0, logs, 0.0) if field.is_latent else logs
        total += logs.reshape(-1, len(total)).sum(0)
    return total
