"""Groups and coefficients for units that were not fitted, given any history they have."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._compiled.padding import pad_to, padded_size
from bgre_jax._compiled.programs import program
from bgre_jax._compiled.random import Key, categorical, fold_in, split
from bgre_jax.forecasting.posterior import Posterior, UnitDraws, unit_draws
from bgre_jax.models.likelihood import group_log_likelihood
from bgre_jax.models.problem import make_data, usable_rows
from bgre_jax.models.series import Series, run_through
from bgre_jax.models.state import UNIT_FIELDS, State, Target, Values
from bgre_jax.samplers import errors
from bgre_jax.samplers.base_measure import draw_empty_slots
from bgre_jax.samplers.coefficients import draw_unit_coefficients
from bgre_jax.samplers.labels import log_label_prior
from bgre_jax.samplers.states import grow

_WIDEST_NEW_GROUP = 25.0
"""A new group's variance has no prior mean, so it is held to this multiple of the largest seen."""

_LATENT_SWEEPS = 10


def place_newcomers(
    posterior: Posterior,
    states: State,
    series: Series,
    membership: np.ndarray | None,
    key: np.ndarray,
) -> UnitDraws:
    """Draw each new unit's group and own parameters, once for each of S `states`.

    A row outside the fitted periods takes the effects of the latest fitted period before it.
    `membership` is (M, P): what a table or a known grouping says of these units.
    """
    design, structure = posterior.design, posterior.structure
    raw, _ = run_through(series, design.past, float(design.location), float(design.scale))
    outcome = (series.y.T - design.location) / design.scale
    periods = (np.searchsorted(design.steps, series.steps, side="right") - 1).clip(0)
    data = make_data(
        design, structure, raw, outcome, usable_rows(raw, outcome, design.past), periods
    )
    if membership is not None:
        data = data._replace(membership=pad_to(membership.T, data.active.shape))

    states = grow(states._replace(**dict.fromkeys(UNIT_FIELDS)), states.sizes.shape[-1] + 1)
    gaps = pad_to(
        np.diff(design.steps, prepend=design.steps[0] - 1), (padded_size(len(design.steps), 2),)
    )
    target = Target(structure, data, posterior.prior)
    placed = _place(key, states, target, gaps, pad_to(periods, (padded_size(len(periods), 2),)))
    placed = jax.tree.map(np.asarray, placed)
    return unit_draws(placed, slice(len(series.y)), len(design.steps) - 1)


@program()
def _place(key: Values, states: State, target: Target, gaps: Values, periods: Values) -> State:
    def place(numbered: tuple[Array, State]) -> State:
        (key_slots, key_units), state = split(fold_in(key, numbered[0])), numbered[1]
        fitted = target._replace(data=target.data._replace(gaps=gaps))
        state = _with_new_groups(key_slots, state, fitted)
        local = _draw_units(key_units, _on_rows(state, target, periods), target)
        return state._replace(
            labels=local.labels, unit=local.unit, unit_precision=local.unit_precision
        )

    return jax.lax.map(place, (jnp.arange(len(states.clock)), states))


def _with_new_groups(rng_key: Key, state: State, target: Target) -> State:
    """Fill the empty slots from the base measure, and give the last the weight that none holds."""
    state = draw_empty_slots(rng_key, state, target)
    largest = jnp.where(state.sizes > 0, state.variance, 0.0).max()
    rest = jnp.maximum(1 - jnp.exp(state.log_weights).sum(), 0.0)
    return state._replace(
        variance=jnp.minimum(state.variance, _WIDEST_NEW_GROUP * largest),
        log_weights=state.log_weights.at[-1].set(jnp.log(rest)),
    )


def _on_rows(state: State, target: Target, periods: Array) -> State:
    """The state as the new units' rows see it, with starting values for what is theirs."""
    data = target.data
    n_units = len(data.active)
    return state._replace(
        labels=jnp.zeros(n_units, jnp.int32),
        unit=jnp.zeros((len(data.unit), n_units)),
        path=None if state.path is None else state.path[periods],
        shocks=None if state.shocks is None else state.shocks[periods],
        row_precision=None if state.df is None else jnp.ones(data.weight.shape),
        row_skew=None if state.skew is None else 0.8 * data.weight,
        unit_precision=None if state.unit_df is None else jnp.ones(n_units),
        distrust=0.0 if state.distrust is None else state.distrust,
    )


def _draw_units(rng_key: Key, state: State, target: Target) -> State:
    """One exact draw, or a short chain where the label step conditions on latent scales."""

    def sweep(count: Array, state: State) -> State:
        keys = split(fold_in(rng_key, count), 4)
        log_odds = log_label_prior(state, target) + group_log_likelihood(state, target)
        state = state._replace(labels=categorical(keys[0], log_odds)[0])
        state = draw_unit_coefficients(keys[1], state, target)
        if state.df is not None:
            state = errors.draw_row_latents(keys[2], state, target)
        if state.unit_df is not None:
            state = errors.draw_unit_precisions(keys[3], state, target)
        return state

    has_latents = state.df is not None or state.unit_df is not None
    state = jax.tree.map(lambda value: jnp.asarray(value, jnp.result_type(value)), state)
    return jax.lax.fori_loop(0, _LATENT_SWEEPS if has_latents else 1, sweep, state)
