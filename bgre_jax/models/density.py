"""The log density of every model, in plain JAX."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from bgre_jax._compiled.arrays import Values
from bgre_jax.core.density import log_likelihood
from bgre_jax.core.laws import NEVER, Learned
from bgre_jax.core.likelihood import log_traits
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.errors import InputError
from bgre_jax.models.parameters import Parameters, resolve


def log_density(parameters: Parameters, target: Target, labels: Values | None = None) -> Array:
    """The log of the prior density times the likelihood, in standardised units.

    Parameters
    ----------
    parameters
        Arrays by name, as `numpyro_model` samples them or `parameters_of` takes them from a state.
        A parameter of the base measure that is left out has the prior's value. An entry that the
        prior fixes is ignored, but has a proper density of its own, so that samplers may move it.
        The rows' latent variables are integrated out unless they are given.
    target
    labels : (N,)
        Each unit's group. By default the labels are summed out, unless they are known. Given
        labels and no ``breaks``, the density is conditional on the partition.
    """
    target = jax.tree.map(jnp.asarray, target)
    state, log_prior = resolve(parameters, target)
    for name, field in target.structure.fields().items():
        is_needed = name not in parameters and field.prior is not None and not field.is_latent
        is_needed = is_needed and getattr(state, name).size
        if is_needed and not isinstance(field.law(state, target), Learned):
            raise InputError(f"The parameters lack {name!r}. Start from those of parameters_of.")
    labels = target.data.known if labels is None else labels
    if labels is None and "breaks" not in parameters:
        raise InputError("Summing the labels out needs 'breaks' in parameters. Or give labels.")
    by_unit = log_units(state, target, labels, is_joint="breaks" in parameters)
    return log_prior + jnp.where(target.data.active, by_unit, 0.0).sum()


def log_units(state: State, target: Target, labels: Values | None, *, is_joint: bool) -> Array:
    """(N,) Log likelihoods: with labels summed out, given them, or if `is_joint` with theirs."""
    if labels is None:
        return logsumexp(log_joint_by_slot(state, target), axis=0)
    labels = jnp.pad(jnp.asarray(labels), (0, len(target.data.active) - len(labels)))
    by_unit = log_likelihood(state._replace(labels=labels), target)
    if is_joint:
        by_unit += jnp.take_along_axis(log_label_prior(state, target), labels[None], 0)[0]
    return by_unit


def log_groups(state: State, target: Target, labels: Values | None) -> Array:
    """(N,) The part of a unit's joint density that is not of its outcomes.

    It is the chance of its label and its traits; or with the labels summed out, of its traits.
    """
    logs = log_chances_by_slot(state, target)
    if labels is None:
        return logsumexp(logs, axis=0)
    return jnp.take_along_axis(logs, jnp.asarray(labels)[None], 0)[0]


def log_chances_by_slot(state: State, target: Target) -> Array:
    """(K, N) The log probability of each unit's being in each slot, and of its traits."""
    slots, nothing = jnp.arange(len(state.sizes))[:, None], jnp.zeros(len(target.data.active))
    logs = jax.vmap(lambda slot: nothing + log_traits(state._replace(labels=slot), target))(slots)
    return log_label_prior(state, target) + logs


def log_joint_by_slot(state: State, target: Target) -> Array:
    """(K, N) The log probability of each unit's being in each slot, and of its outcomes."""
    slots = jnp.arange(len(state.sizes))[:, None]
    logs = jax.vmap(lambda slot: log_likelihood(state._replace(labels=slot), target))(slots)
    return log_label_prior(state, target) + logs


def log_label_prior(state: State, target: Target) -> Array:
    """(K, N) or (K, 1) The log probability of each unit's being in each slot."""
    if target.data.known is not None:
        return jnp.where(jnp.arange(len(state.sizes))[:, None] == target.data.known, 0.0, NEVER)
    return jnp.maximum(target.structure.partition.log_label_prior(state, target), NEVER)
