"""Parameters by name, as the log density and the NumPyro model take them."""

from collections.abc import Mapping
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import Values
from bgre_jax._support.checks import check_whole
from bgre_jax.core.density import Bounds, bounded
from bgre_jax.core.laws import Field, Learned, Number, value_in_force
from bgre_jax.core.partition import new_state
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.errors import InputError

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
