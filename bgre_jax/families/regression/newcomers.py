"""Groups and coefficients for units that were not fitted, given any history they have."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._compiled.arrays import Values
from bgre_jax._compiled.padding import pad_to
from bgre_jax._compiled.programs import program
from bgre_jax._compiled.random import Key, categorical, fold_in, split
from bgre_jax.core.blocks import run_block
from bgre_jax.core.density import log_likelihood
from bgre_jax.core.likelihood import slot_likelihood, slot_parameters
from bgre_jax.core.moves.generic import unit_block
from bgre_jax.core.part import has_fields, owner
from bgre_jax.core.state import State, grow
from bgre_jax.core.target import Target, redraw_rows
from bgre_jax.core.tiles import padded_rows
from bgre_jax.families.base import Origins
from bgre_jax.families.regression.units import Posterior
from bgre_jax.models.knowledge.traits import TraitTable, trait_values
from bgre_jax.models.problem import make_data, usable_rows
from bgre_jax.models.series import columns_of
from bgre_jax.samplers.base_measure import draw_empty_slots
from bgre_jax.samplers.coefficients import draw_unit_coefficients

_WIDEST_NEW_GROUP = 25.0
"""A new group's variance has no prior mean, so it is held to this multiple of the largest seen."""

_LATENT_SWEEPS = 10


def draw_newcomers(posterior: Posterior, states: State, origins: Origins, key: np.ndarray) -> State:
    """The S `states` with the new units, whose groups and own parameters are drawn, as theirs.

    A row outside the fitted periods takes the effects of the latest fitted period before it.
    Their first outcomes are of another time than the fitted units', and so are not used.
    """
    design, structure = posterior.design, posterior.structure
    series, membership, traits = origins.series, origins.membership, origins.traits
    raw, outcome = columns_of(series, design)[0], series.y.T
    periods = (np.searchsorted(design.steps, series.steps, side="right") - 1).clip(0)
    rows = usable_rows(raw, outcome, design.past)
    data = make_data(design, structure.parts, raw, outcome, rows, periods)
    if membership is not None:
        data = data._replace(membership=pad_to(membership.T, data.active.shape))

    if part := owner(structure.parts, "log_traits"):
        table, scales = traits or TraitTable.empty(len(series.y)), posterior.prior.own[part.name]
        values = trait_values(table, scales, len(data.active))
        levels = pad_to(values.levels, (states.trait_odds.shape[1], len(data.active)))
        data = data._replace(traits=values._replace(levels=levels))

    states = states._replace(**dict.fromkeys(states.along("unit")))
    n_rows = padded_rows(len(design.steps), len(posterior.units))
    gaps = pad_to(np.diff(design.steps, prepend=design.steps[0] - 1), (n_rows,))
    periods = pad_to(periods[: len(data.gaps)], data.gaps.shape)
    target, roomier = (
        Target(structure, data, posterior.prior),
        grow(states, states.sizes.shape[-1] + 1),
    )
    return jax.tree.map(np.asarray, _draw(key, roomier, target, gaps, periods))


@program()
def _draw(key: Values, states: State, target: Target, gaps: Values, periods: Values) -> State:
    def in_draw(numbered: tuple[Array, State]) -> State:
        (key_slots, key_units), state = split(fold_in(key, numbered[0])), numbered[1]
        nobody = jax.tree.map(jnp.zeros_like, target.data)._replace(gaps=gaps)
        state = state._replace(labels=jnp.zeros(len(nobody.active), jnp.int32))
        state = with_new_groups(key_slots, state, target._replace(data=nobody))
        local = _draw_units(key_units, _on_rows(state, target, periods), target)
        latent = local.along("row", "unit")
        return state._replace(**{k: v for k, v in local.along("unit").items() if k not in latent})

    return jax.lax.map(in_draw, (jnp.arange(len(states.clock)), states))


def with_new_groups(rng_key: Key, state: State, target: Target) -> State:
    """Fill the empty slots from the base measure, and give the last the weight that none holds."""
    state = draw_empty_slots(rng_key, state, target)
    largest = jnp.where(state.sizes > 0, state.variance, 0.0).max()
    rest = jnp.maximum(1 - jnp.exp(state.log_weights).sum(), 0.0)
    return state._replace(
        variance=jnp.minimum(state.variance, _WIDEST_NEW_GROUP * largest),
        log_weights=jnp.asarray(state.log_weights).at[-1].set(jnp.log(rest)),
    )


def _on_rows(state: State, target: Target, periods: Values) -> State:
    """The state as the new units' rows see it, with starting values for what is theirs."""
    changes = {}
    for name, field in target.structure.fields().items():
        if "unit" in (axes := field.axes.split()):
            changes[name] = field.starting_value(target, len(state.sizes))
        elif "row" in axes:
            changes[name] = jnp.take(getattr(state, name), periods, axes.index("row"))
    return state._replace(**changes)


def _log_likelihoods(state: State, target: Target) -> Array:
    """(K, N) By slot. A short chain could not move far from given latent outcomes."""
    if state.latent is None:
        return slot_likelihood(state, target)(slot_parameters(state, target))
    slots, marginal = jnp.arange(len(state.sizes))[:, None], state._replace(latent=None)
    return jax.vmap(lambda slot: log_likelihood(marginal._replace(labels=slot), target))(slots)


def _draw_units(rng_key: Key, state: State, target: Target) -> State:
    """One exact draw, or a short chain where the label step conditions on latent variables."""
    parts = target.structure.parts
    blocks = [unit_block(part) for part in parts if has_fields(part, "unit")]

    def sweep(count: Array, state: State) -> State:
        key_labels, key_units, key_rows, *keys = split(fold_in(rng_key, count), 3 + len(blocks))
        log_odds = _log_likelihoods(state, target)
        log_odds += target.structure.partition.log_label_prior(state, target)
        state = state._replace(labels=categorical(key_labels, log_odds)[0])
        if state.latent is not None:
            state = redraw_rows(fold_in(key_rows, count), state, target)
        state = redraw_rows(key_rows, draw_unit_coefficients(key_units, state, target), target)
        for key, block in zip(keys, blocks, strict=True):
            state = state._replace(**run_block(block, key, state, target)[0])
        return state

    has_latents = blocks or any(part.redraw() for part in parts)
    return jax.lax.fori_loop(0, _LATENT_SWEEPS if has_latents else 1, sweep, state)
