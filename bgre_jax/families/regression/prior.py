"""The regression's prior as numbers: draws from it, and its density at the posterior's draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._compiled.programs import precision
from bgre_jax.core import laws
from bgre_jax.core.data import Data
from bgre_jax.core.moves.constraints import occupied_margin
from bgre_jax.core.part import having
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.errors import InputError
from bgre_jax.families.regression.tables import parameters
from bgre_jax.families.regression.units import Posterior
from bgre_jax.models.density import log_label_prior
from bgre_jax.models.parameters import n_slots, parameter_fields
from bgre_jax.samplers.draws import Draws, large_fields
from bgre_jax.samplers.foreign import labelled, stored

_TRUNCATIONS = 32, 128, 512
_MOST_ROUNDS = 200


def prior_draws(posterior: Posterior, data: Data, count: int, seed: int) -> Draws:
    """See `Family`. The groups owe nothing to the units' traits."""
    if np.isinf(posterior.prior.unit.value).any():
        raise InputError(
            "Flat unit effects have no prior to draw from. Use unit_effects='normal', or leave out "
            "prior=True."
        )
    target = Target(posterior.structure, data, posterior.prior)
    for truncation in _TRUNCATIONS:
        states = _allowed_draws(target, n_slots(target, truncation), count, seed)
        # The last slot stands for all the groups that were cut off.
        if not target.structure.partition.can_grow or (states.sizes[:, -1] > 1).mean() < 0.01:
            break
    return stored(states, (1, count), len(posterior.units))


def _allowed_draws(target: Target, size: int, count: int, seed: int) -> State:
    from bgre_jax.models.sites.latent import Layout

    def draw(key: Array) -> tuple[State, Array]:
        key_state, key_labels = jax.random.split(key)
        state = Layout(target, size).draw(key_state)
        log_odds = log_label_prior(state, target) + jnp.zeros(len(state.labels))
        state = labelled(key_labels, state, log_odds, target)
        if not having(target.structure.parts, "margin"):
            return state, jnp.array(True)
        return state, (occupied_margin(state, target) > 0).all()

    batches, n_found, batch = [], 0, jax.jit(functools.partial(jax.lax.map, draw))
    with precision():
        for key in jax.random.split(jax.random.key(seed), (_MOST_ROUNDS, count)):
            states, kept = jax.tree.map(np.asarray, batch(key))
            batches.append(jax.tree.map(lambda values: values[kept], states))  # noqa: B023
            if (n_found := n_found + kept.sum()) >= count:
                return jax.tree.map(lambda *values: np.concatenate(values)[:count], *batches)
    raise InputError(
        f"Only {n_found} of {_MOST_ROUNDS * count:,} draws from the prior are stationary, or "
        "within your parts' margins. Narrow the prior of rho, or leave out prior=True."
    )


def log_prior(posterior: Posterior, data: Data, regressors: list[str]) -> dict[str, np.ndarray]:
    """See `Family`. That of a common lag or slope is in the data's units."""
    from bgre_jax.models.sites.aliases import aliases_of

    target, states = Target(posterior.structure, data, posterior.prior), posterior.draws.states
    states = states._replace(**dict.fromkeys(large_fields(states)))
    first, fields = jax.tree.map(lambda values: values[0, 0], states), parameter_fields(target)
    with precision():
        names = [name for name in fields if _is_top_level(name, target)]
        names = [name for name in names if not laws.is_fixed(fields[name].law(first, target))]

        def terms(state: State) -> dict[str, Array]:
            return {name: _terms(name, state, target) for name in names}

        found = jax.tree.map(np.asarray, jax.jit(jax.vmap(jax.vmap(terms)))(states))
    coefficients, rest = parameters(posterior, regressors).coefficients, found.pop("common")
    named, is_rest = {}, np.ones(rest.shape[-1], bool)
    for name, alias in aliases_of(target, posterior.design, coefficients).items():
        if alias.field == "common":
            named[name] = rest[..., alias.row] + np.log(alias.to_field.scale)
            is_rest[alias.row] = False
    found = {"other_common": rest[..., is_rest], **found}
    return named | {name: values.sum(-1) for name, values in found.items() if values.size}


def _is_top_level(name: str, target: Target) -> bool:
    """Whether a field's number of entries is fixed, and its prior has nothing to learn from it.

    To raise any other prior to a power would change how many groups there are, or what is learned.
    """
    prior, has_fixed_groups = target.prior, not target.structure.partition.moves
    if name == "group":
        is_learned = prior.group.learned.any() or prior.group_mean_variance.any()
        return has_fixed_groups and not is_learned
    if name == "variance":
        is_counted = has_fixed_groups or target.structure.common_variance
        return is_counted and not prior.variance_scale_learned
    return parameter_fields(target)[name].axes in ("", "column")


def _terms(name: str, state: State, target: Target) -> Array:
    """The log prior of a field's entries in one row, with 0 for those that the model ignores."""
    law, value = parameter_fields(target)[name].law(state, target), getattr(state, name)
    counts = law.where if isinstance(law, laws.Learned) else True
    if name == "variance" and target.structure.common_variance:
        value = value[:1]
    elif "slot" in state.axes[name]:
        counts = state.sizes > 0
    return jnp.where(counts, law.log_density(value), 0.0).ravel()
