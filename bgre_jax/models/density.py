"""The log density of every regression in plain JAX, as a function of parameters by name."""

from collections.abc import Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.checks import check_whole
from bgre_jax.core.distributions import NEVER, Field, Learned, Number, value_in_force
from bgre_jax.core.likelihood import Bounds, bounded, log_likelihood, log_traits
from bgre_jax.core.partition import new_state
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.errors import InputError

# --------------------------------------------------------------------------------------------------
# Parameters by name, as the log density and the NumPyro model take them.


Parameters: TypeAlias = Mapping[str, Number]
"""Arrays named and shaped as the fields of `State`, whose K is the level of truncation.

Two differ. A common ``variance`` is (1,). In place of the weights are K - 1 ``breaks``, which the
prior on partitions turns into them.
"""


def parameter_fields(target: Target) -> dict[str, Field]:
    """The fields that have a prior, each after those that it reads."""
    fields = target.structure.partition.fields() | target.structure.fields()
    return {name: field for name, field in fields.items() if field.prior is not None}


def parameters_of(state: State, target: Target) -> dict[str, Values]:
    """A state's parameters, for `log_density` given ``state.labels``.

    They hold the rows' latent variables and nothing of the prior on partitions. So the density is
    a full conditional, and a block may update any of them and leave the rest as they are.
    """
    fields = target.structure.fields().items()
    found = {name: getattr(state, name) for name, field in fields if field.prior is not None}
    if target.structure.common_variance:
        found["variance"] = state.variance[:1]
    return {name: value for name, value in found.items() if value.size}


def with_parameters(state: State, parameters: Parameters, target: Target) -> State:
    """The state with some parameters replaced. What the prior fixes keeps its fixed value."""
    given = {"concentration": state.concentration, **parameters_of(state, target), **parameters}
    merged = resolve(given, target)[0]
    fields = {name: getattr(merged, name) for name in parameters if name != "breaks"}
    if "variance" in fields:
        fields["variance"] = jnp.broadcast_to(fields["variance"], state.variance.shape)
    if "breaks" in parameters:
        fields["log_weights"] = merged.log_weights
    return state._replace(**fields)


def resolve(parameters: Parameters, target: Target) -> tuple[State, Array]:
    """A state of the values that the model uses, and the log prior of those that were given."""
    fields, total = parameter_fields(target), jnp.zeros(())
    if unknown := parameters.keys() - {*fields, "breaks"}:
        raise InputError(
            f"The model has no parameter named {min(unknown)!r}. "
            f"Its names are {', '.join(sorted([*fields, 'breaks']))}."
        )
    state = new_state(target, target.structure.fields(), jnp.shape(parameters["group"])[1])
    for name, field in fields.items():
        if name not in parameters and field.is_latent:
            state = state._replace(**{name: None})
            continue
        law = field.law(state, target)
        if name in parameters:
            value = jnp.asarray(parameters[name])
            total += law.log_density(value).sum()
        else:
            value = jnp.asarray(law.otherwise) if isinstance(law, Learned) else getattr(state, name)
        state = state._replace(**{name: value_in_force(law, value)})
    if "breaks" in parameters:
        breaks, partition = jnp.asarray(parameters["breaks"]), target.structure.partition
        state = state._replace(log_weights=partition.broken_weights(breaks, state, target))
        total += partition.breaks(len(breaks) + 1).law(state, target).log_density(breaks).sum()
    return state, total


def n_slots(target: Target, truncation: int) -> int:
    """The number of groups in a truncated model: the named ones, and `truncation` new ones."""
    truncation = check_whole("truncation", truncation, 1)
    return int(target.prior.n_named) + truncation * target.structure.partition.can_grow


def unconstrain(parameters: Parameters, target: Target) -> dict[str, Values]:
    """Some parameters as unbounded numbers, for a sampler or an optimiser that follows slopes."""
    bounds = _bounds(parameters, target)
    return {name: bounds[name].inverse(jnp.asarray(value)) for name, value in parameters.items()}


def constrain(position: Mapping[str, Values], target: Target) -> tuple[dict[str, Values], Array]:
    """Undo `unconstrain`. Also give the log Jacobian, to be added to the log density."""
    return bounded(position, _bounds(position, target))


def _bounds(parameters: Parameters, target: Target) -> dict[str, Bounds]:
    fields = parameter_fields(target) | {"breaks": target.structure.partition.breaks(1)}
    return {name: Bounds.of(fields.get(name, Field(None)), target) for name in parameters}


# --------------------------------------------------------------------------------------------------
# The log density of every model, in plain JAX.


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
