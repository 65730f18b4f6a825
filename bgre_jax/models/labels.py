"""Summing out and drawing the labels of a truncated model, given (K, N) log likelihoods.

Given the weights, labels are independent, unless units switch groups: then each row is a unit, and
the forward algorithm does the sum. Under pairwise links there is no such sum, so labels are given.
A term from `only` holds labels at given values.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.random import Key, categorical, split
from bgre_jax.core.distributions import NEVER, Number
from bgre_jax.core.partition import with_labels
from bgre_jax.core.state import AnyTarget, State
from bgre_jax.errors import InputError
from bgre_jax.partitions.dependent import Linked, Switching
from bgre_jax.partitions.process import draw_weights


def padded(labels: Values, target: AnyTarget) -> Array:
    """(N,) The units' labels, followed by 0 for each padded unit."""
    return jnp.pad(jnp.asarray(labels), (0, len(target.data.active) - len(labels)))


def only(labels: Values | None, n_components: int, target: AnyTarget) -> Array:
    """(K, N) A term of the log likelihoods that rules out all but these labels, if any."""
    if labels is None:
        return jnp.zeros((n_components, len(target.data.active)))
    return jnp.where(jnp.arange(n_components)[:, None] == padded(labels, target), 0.0, NEVER)


def log_label_prior(state: State, target: AnyTarget) -> Array:
    """(K, N) or (K, 1) The log prior probability of each unit's being in each component."""
    if target.data.known is not None:
        return only(target.data.known, len(state.sizes), target)
    return jnp.maximum(target.structure.partition.log_label_prior(state, target), NEVER)


def sum_labels(logs: Array, state: State, target: AnyTarget) -> Array:
    """(N,) Terms that add up to the log likelihood with the labels summed out, without links."""
    if isinstance(partition := target.structure.partition, Switching):
        terms = partition.log_predictives(logs, state, target)
    else:
        terms = logsumexp(log_label_prior(state, target) + logs, axis=0)
    return jnp.where(target.data.active, terms, 0.0)


def log_links(labels: Values | None, state: State, target: AnyTarget) -> Number:
    """The log of the factor by which any links multiply the prior of these labels."""
    if labels is None or not needs_labels(target):
        return 0.0
    ties = target.structure.partition.log_ties
    return ties(state._replace(labels=padded(labels, target)), target)


def draw_labels(rng_key: Key, logs: Array, state: State, target: AnyTarget) -> State:
    """The state with labels from their conditional, and with weights if the groups are known."""
    key_labels, key_weights = split(rng_key)
    if isinstance(partition := target.structure.partition, Switching):
        return partition.draw_paths(key_labels, logs, state, target)
    drawn = categorical(key_labels, log_label_prior(state, target) + logs)[0]
    state = with_labels(state, drawn, target)
    return state if target.data.known is None else draw_weights(key_weights, state, target)[0]


def needs_labels(target: AnyTarget) -> bool:
    """Whether the labels can be neither summed out nor drawn exactly."""
    return isinstance(target.structure.partition, Linked)


def require_labels(labels: object, target: AnyTarget) -> None:
    """Refuse to go on without labels if the model `needs_labels`."""
    if labels is None and needs_labels(target):
        raise InputError(
            "With links, one label depends on another, so they cannot be summed out. Give labels, "
            "such as fit.groups()['group'] - 1 from bg.fit, or leave out links."
        )
