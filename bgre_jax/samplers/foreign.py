"""Completing another sampler's draws of the parameters, which have the labels summed out."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.padding import pad_to
from bgre_jax._runtime.programs import precision, program
from bgre_jax._runtime.random import categorical, fold_in, split
from bgre_jax.core import distributions
from bgre_jax.core.partition import with_labels
from bgre_jax.core.state import State
from bgre_jax.core.target import Target, initial_state
from bgre_jax.errors import InputError
from bgre_jax.models.density import log_joint_by_slot, parameter_fields, resolve
from bgre_jax.partitions.weights import draw_weights
from bgre_jax.samplers.draws import Draws

_REMEDY = (
    "Give all the sites, deterministic ones too, of a model made from this setup: what "
    "mcmc.get_samples or guide.sample_posterior gives. Add any that a handler set."
)


def complete_draws(key: Values, sites: Mapping[str, Any], target: Target) -> Draws:
    """The draws of whole states that some arrays by site, over (chain, draw) or draws, lead to."""
    lead, values = _checked(sites, target)
    states, is_possible = jax.tree.map(np.asarray, _complete(key, values, target))
    if not is_possible.all():
        raise InputError(
            f"{1 - is_possible.mean():.1%} of the draws are impossible under the model: they break "
            "a bound such as that of a stationary prior, which SVI ignores. Use NUTS, or give the "
            "model a prior with that support."
        )
    return stored(states, lead, int(np.sum(target.data.active)))._replace(foreign=True)


def stored(states: State, lead: tuple[int, ...], n_units: int) -> Draws:
    """Some complete states along one axis, as draws of this many chains and draws."""
    states = jax.tree.map(lambda values: np.reshape(values, (*lead, *values.shape[1:])), states)
    clock = np.broadcast_to(np.arange(1, lead[1] + 1, dtype=np.int32), lead).copy()
    states = states._replace(clock=clock, labels=states.labels.astype(np.uint16))
    by_unit = states.along("column", "unit").items()
    return Draws(states, {name: one[..., :n_units].mean(-1) for name, one in by_unit}, {})


def labelled(rng_key: Any, state: State, log_odds: Array, target: Target) -> State:
    """A truncated model's state as a sweep would leave it, with labels drawn at (K, N) odds."""
    key_labels, key_weights = split(rng_key)
    state = with_labels(state, categorical(key_labels, log_odds)[0], target)
    if target.data.known is not None:
        state = draw_weights(key_weights, state, target)[0]
    return state._replace(
        variance=jnp.broadcast_to(state.variance, state.sizes.shape),
        volatility=jnp.zeros(0) if state.volatility is None else state.volatility,
    )


def _checked(sites: Mapping[str, Any], target: Target) -> tuple[tuple[int, ...], dict[str, Any]]:
    """The numbers of chains and draws, and the arrays that make a state, along one axis."""
    if np.ndim(sites.get("group", 0)) not in (3, 4):
        raise InputError(f"The draws lack 'group' over (chain, draw), or over draws. {_REMEDY}")
    *lead, _, n_slots = np.shape(sites["group"])
    if not np.size(sites["group"]):
        raise InputError("There are no draws. Sample first.")
    state = initial_state(target, np.zeros(1, np.int32), capacity=n_slots)
    shapes = {}
    with precision():
        for name, field in parameter_fields(target).items():
            is_needed = not (field.is_latent or distributions.is_fixed(field.law(state, target)))
            if is_needed and getattr(state, name).size:
                shapes[name] = getattr(state, name).shape
    if target.structure.common_variance and "variance" in shapes:
        shapes["variance"] = (1,)
    if target.data.known is None:
        shapes |= (
            {"log_weights": (n_slots,)} if "log_weights" in sites else {"breaks": (n_slots - 1,)}
        )
        shapes |= {"labels": (int(np.sum(target.data.active)),)} if "labels" in sites else {}
    if n_slots < target.prior.n_named:
        raise InputError(f"The draws have {n_slots} groups, fewer than the model names. {_REMEDY}")
    values = {name: _flattened(name, sites, (*lead,), shape) for name, shape in shapes.items()}
    return (1, *lead)[-2:], values


def _flattened(
    name: str, sites: Mapping[str, Any], lead: tuple[int, ...], shape: tuple[int, ...]
) -> np.ndarray:
    if name not in sites:
        raise InputError(f"The draws lack {name!r}. {_REMEDY}")
    values = np.asarray(sites[name], float)
    if values.shape not in (shape, lead + shape):
        raise InputError(f"{name!r} has the shape {values.shape}, not {lead + shape}. {_REMEDY}")
    if not np.isfinite(np.exp(values) if name == "log_weights" else values).all():
        raise InputError(f"The draws of {name!r} are not all finite. Sample again, in float64.")
    return np.broadcast_to(values, lead + shape).reshape(np.prod(lead), *shape)


@program()
def _complete(key: Values, values: dict[str, Values], target: Target) -> tuple[State, Array]:
    """The states, and whether each has a positive likelihood."""

    def complete(numbered: tuple[Array, dict[str, Array]]) -> tuple[State, Array]:
        count, parameters = numbered[0], dict(numbered[1])
        labels, log_weights = parameters.pop("labels", None), parameters.pop("log_weights", None)
        state = resolve(parameters, target)[0]
        state = state if log_weights is None else state._replace(log_weights=log_weights)
        log_odds = log_joint_by_slot(state, target)
        if labels is not None:
            is_own = jnp.arange(len(log_odds))[:, None] == pad_to(labels, state.labels.shape)
            log_odds = jnp.where(is_own, log_odds, distributions.NEVER)
        is_possible = (log_odds.max(0) > distributions.NEVER / 2) | ~target.data.active
        return labelled(fold_in(key, count), state, log_odds, target), is_possible.all()

    return jax.lax.map(complete, (jnp.arange(len(values["group"])), values))
