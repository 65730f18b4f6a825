"""The log density of every regression in plain JAX, as a function of parameters by name."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.checks import check_whole
from bgre_jax._runtime.programs import precision, program
from bgre_jax._runtime.tracing import namespace, pad_to
from bgre_jax.core.data import Hyperprior
from bgre_jax.core.design import Design
from bgre_jax.core.distributions import (
    NEVER,
    POSITIVE,
    Field,
    Learned,
    Number,
    constrained,
    is_fixed,
    value_in_force,
)
from bgre_jax.core.likelihood import log_likelihood, log_traits
from bgre_jax.core.part import Part
from bgre_jax.core.partition import PartitionPrior, new_state
from bgre_jax.core.state import State
from bgre_jax.core.target import Structure, Target, initial_state
from bgre_jax.errors import InputError
from bgre_jax.models.initialisation import refine_partition

# --------------------------------------------------------------------------------------------------
# The quantities that do not depend on labels: in the data's units, under the names users see.
#
# The states may be one or many, and traced.


LARGE_SHARE = 0.01
"""A group is large if it holds at least this share of the units."""


def named_values(
    structure: Structure,
    design: Design,
    prior: Hyperprior,
    states: State,
    unit_means: Any,
    n_units: int,
    regressors: list[str],
) -> tuple[dict[str, Any], list[str]]:
    """The rows of a regression's summary, and the names of its lags' and regressors' among them.

    One by group or by unit is its mean over the units. `unit_means` are those of ``states.unit``.
    """
    shares, xp = _shares(states), namespace(states)
    group = (states.group * shares[..., None, :]).sum(-1)
    means = {"common": states.common, "group": group, "unit": unit_means}
    means = {scope: xp.moveaxis(xp.asarray(values), -1, 0) for scope, values in means.items()}

    found = column_draws(design, means, regressors)
    found["sigma"] = (states.variance**0.5 * shares).sum(-1) * design.scale
    if len(design.unit.source) and design.unit.source[0] == 0 and prior.unit.learned[0]:
        found["unit_effect_sd"] = states.unit_variance[..., 0] ** 0.5 * design.scale
    for part in structure.parts:
        found |= part_values(part, design, prior, states, regressors)
    found |= partition_values(structure.partition, states, prior, n_units)
    names = _names(design, regressors, found)
    return dict(zip(names, slope_draws(design, **means), strict=True)) | found, names


def part_values(
    part: Part, design: Design, prior: Hyperprior, states: State, regressors: list[str]
) -> dict[str, Any]:
    """The rows that a part adds."""
    own = design.own[part.name].names(design.past, regressors) if part.name in design.own else []
    return part.summary(states, prior, float(design.scale), own)


def partition_values(
    partition: PartitionPrior, states: State, prior: Any, n_units: int
) -> dict[str, Any]:
    """The rows of any family's summary that describe the partition."""
    found = partition.summary(states, prior) | {"n_groups": (states.sizes > 0).sum(-1)}
    if partition.can_grow and n_units * LARGE_SHARE > 1:
        found["n_large_groups"] = (_shares(states) >= LARGE_SHARE).sum(-1)
    return found


def _shares(states: State) -> Any:
    """Each component's share of the units, or where they switch, of their rows."""
    return states.sizes / states.sizes.sum(-1, keepdims=True)


def slope_draws(design: Design, *, common: Any, group: Any, unit: Any) -> list[np.ndarray]:
    """Each lag's and each regressor's whole coefficient, from its parts in each scope.

    The arguments' first axis is the scope's column, and their other axes broadcast.
    """
    scopes, slopes = ((design.common, common), (design.grouped, group), (design.unit, unit)), []
    for source in range(1, design.past.n_basic):
        total: Any = sum(
            values[at] / columns.scale[at]
            for columns, values in scopes
            for at in np.flatnonzero((columns.source == source) & np.isinf(columns.high))
        )
        slopes.append(total * (1.0 if source <= design.past.lags else design.scale))
    return slopes


def _names(design: Design, regressors: list[str], taken: Collection[str]) -> list[str]:
    """A regressor yields to a `taken` name."""
    lags = ["rho", *(f"rho_{lag}" for lag in range(2, design.past.lags + 1))][: design.past.lags]
    taken = {*taken, *lags, "intercept", "size", "effect", "effect_at_means", "chain", "draw"}
    return lags + [f"{name} (slope)" if name in taken else name for name in regressors]


def column_draws(design: Design, means: dict[str, Any], regressors: list[str]) -> dict[str, Any]:
    """The coefficients of the parts' columns, from each scope's. A bounded one's is per sd."""
    past, found = design.past, dict[str, Any]()
    scopes = {"common": design.common, "group": design.grouped, "unit": design.unit}
    for scope, columns in scopes.items():
        for at, name in enumerate(columns.names(past, regressors)):
            if np.isfinite(columns.high[at]):
                found[name] = found.get(name, 0) + means[scope][at] * design.scale
            elif columns.source[at] >= past.n_basic:
                # A column is in the outcome's standardised units, unless it is of a regressor.
                factor = design.scale if "regressor" in past.names[columns.source[at]] else 1.0
                found[name] = found.get(name, 0) + means[scope][at] / columns.scale[at] * factor
    return found


# --------------------------------------------------------------------------------------------------
# The log density of every regression in plain JAX, as a function of parameters by name.


# --------------------------------------------------------------------------------------------------
# The log density of every regression in plain JAX, as a function of parameters by name.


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
        distribution = field.law(state, target)
        if name in parameters:
            value = jnp.asarray(parameters[name])
            total += distribution.log_density(value).sum()
        else:
            value = (
                jnp.asarray(distribution.otherwise)
                if isinstance(distribution, Learned)
                else getattr(state, name)
            )
        state = state._replace(**{name: value_in_force(distribution, value)})
    if "breaks" in parameters:
        breaks, partition = jnp.asarray(parameters["breaks"]), target.structure.partition
        state = state._replace(log_weights=partition.broken_weights(breaks, state, target))
        total += partition.breaks(len(breaks) + 1).law(state, target).log_density(breaks).sum()
    return state, total


def n_components(target: Target, truncation: int) -> int:
    """The number of groups in a truncated model: the named ones, and `truncation` new ones."""
    truncation = check_whole("truncation", truncation, 1)
    return int(target.prior.n_named) + truncation * target.structure.partition.can_grow


def unconstrain(parameters: Parameters, target: Target) -> dict[str, Values]:
    """Some parameters as unbounded numbers, for a sampler or an optimiser that follows slopes."""
    bijectors = _bijectors(parameters, target)
    return {name: bijectors[name].inv(jnp.asarray(value)) for name, value in parameters.items()}


def constrain(position: Mapping[str, Values], target: Target) -> tuple[dict[str, Values], Array]:
    """Undo `unconstrain`. Also give the log Jacobian, to be added to the log density."""
    return constrained(position, _bijectors(position, target))


def _bijectors(parameters: Parameters, target: Target) -> dict[str, Any]:
    fields = parameter_fields(target) | {"breaks": target.structure.partition.breaks(1)}
    return {name: fields.get(name, Field(None)).bijector(target) for name in parameters}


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
        return logsumexp(log_joint_by_component(state, target), axis=0)
    labels = jnp.pad(jnp.asarray(labels), (0, len(target.data.active) - len(labels)))
    by_unit = log_likelihood(state._replace(labels=labels), target)
    if is_joint:
        by_unit += jnp.take_along_axis(log_label_prior(state, target), labels[None], 0)[0]
    return by_unit


def log_groups(state: State, target: Target, labels: Values | None) -> Array:
    """(N,) The part of a unit's joint density that is not of its outcomes.

    It is the chance of its label and its traits; or with the labels summed out, of its traits.
    """
    logs = log_chances_by_component(state, target)
    if labels is None:
        return logsumexp(logs, axis=0)
    return jnp.take_along_axis(logs, jnp.asarray(labels)[None], 0)[0]


def log_chances_by_component(state: State, target: Target) -> Array:
    """(K, N) The log probability of each unit's being in each component, and of its traits."""
    components, nothing = jnp.arange(len(state.sizes))[:, None], jnp.zeros(len(target.data.active))
    logs = jax.vmap(
        lambda component: nothing + log_traits(state._replace(labels=component), target)
    )(components)
    return log_label_prior(state, target) + logs


def log_joint_by_component(state: State, target: Target) -> Array:
    """(K, N) The log probability of each unit's being in each component, and of its outcomes."""
    components = jnp.arange(len(state.sizes))[:, None]
    logs = jax.vmap(lambda component: log_likelihood(state._replace(labels=component), target))(
        components
    )
    return log_label_prior(state, target) + logs


def log_label_prior(state: State, target: Target) -> Array:
    """(K, N) or (K, 1) The log probability of each unit's being in each component."""
    if target.data.known is not None:
        return jnp.where(jnp.arange(len(state.sizes))[:, None] == target.data.known, 0.0, NEVER)
    return jnp.maximum(target.structure.partition.log_label_prior(state, target), NEVER)


# --------------------------------------------------------------------------------------------------
# The posterior mode of any model, with the labels summed out.


_TOLERANCE = 1e-5


class Mode(NamedTuple):
    """A local maximum of a posterior, as NumPy arrays.

    Attributes
    ----------
    parameters
        By name, as `log_density` takes them.
    probabilities : (K, n)
        Each unit's probability of each group, at those parameters.
    log_density
        What was maximised: `log_density` plus the log Jacobian of `constrain`.
    converged
        Whether its slope vanished before the steps ran out.
    """

    parameters: dict[str, np.ndarray]
    probabilities: np.ndarray
    log_density: float
    converged: bool

    @property
    def labels(self) -> np.ndarray:
        """(n,) Each unit's likeliest group."""
        return self.probabilities.argmax(0)


def posterior_mode(
    target: Target, *, truncation: int = 10, labels: Any = None, steps: int = 2000
) -> Mode:
    """Maximise the density with the labels summed out, by L-BFGS on the unconstrained scale.

    The variances of the base measure are held at the prior's starting values. Left free, they
    would collapse, with all that they govern, onto a spike that holds no posterior mass. Spare
    groups fit noise at a mode, so read the number of groups from a fit, not from here.

    Parameters
    ----------
    target
    truncation
        The number of sticks kept of a Dirichlet process, beyond any named groups.
    labels : (n,)
        A partition to start from. By default the best of several starts is kept.
    steps
        The most steps from each start.
    """
    target, steps = jax.tree.map(np.asarray, target), check_whole("steps", steps, 1, 10**9)
    size, n_units = n_components(target, truncation), int(target.data.active.sum())
    starts = _starts(target, size) if labels is None else [_checked(labels, n_units, size)]
    free, held = _first_guess(target, size)
    modes = []
    for start in starts:
        is_own = np.arange(size)[:, None] == pad_to(start, target.data.active.shape)
        # Fit each group to its starting units, and only then let the units move.
        fitted = _climb(free, held, np.where(is_own, 0.0, NEVER), target, np.int32(steps))[0]
        found = _climb(fitted, held, np.zeros(is_own.shape), target, np.int32(steps))
        parameters, probabilities, value, converged = jax.tree.map(np.asarray, found)
        modes.append(
            Mode(parameters | held, probabilities[:, :n_units], float(value), bool(converged))
        )
    return max(modes, key=lambda mode: np.nan_to_num(mode.log_density, nan=-np.inf))


def _checked(labels: Any, n_units: int, size: int) -> np.ndarray:
    labels = np.asarray(labels)
    is_whole = labels.ndim == 1 and len(labels) >= n_units and labels.dtype.kind in "iu"
    if not is_whole or labels.min() < 0 or labels.max() >= size:
        raise InputError(
            f"labels must be {n_units} whole numbers from 0 to {size - 1}, one for each unit. "
            "Renumber them, or raise truncation."
        )
    return labels[:n_units]


def _starts(target: Target, size: int) -> list[np.ndarray]:
    """Units cut into a few numbers of equal bands, along the direction they differ in most."""
    data, n_units = target.data, int(target.data.active.sum())
    if data.known is not None:
        return [np.asarray(data.known)]
    means = data.guide.mean[:, :n_units]
    means = means - means.mean(1, keepdims=True)
    ranks = (np.linalg.eigh(means @ means.T)[1][:, -1] @ means).argsort().argsort()
    counts = sorted({min(count, size) for count in (2, 4, 8)} | {size})
    starts = [refine_partition(target, ranks * count // n_units) for count in counts]
    return starts if data.membership is None else [np.argmax(data.membership, 0), *starts]


def _first_guess(target: Target, size: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Values for the parameters that move, and for those that are held."""
    state = initial_state(target, np.zeros(1, np.int32), capacity=size)
    state = jax.tree.map(np.asarray, state)
    if target.structure.common_variance:
        state = state._replace(variance=state.variance[:1])
    free: dict[str, Any] = {}
    if target.data.known is None:
        free["breaks"] = target.structure.partition.breaks(size).start
    held = {}
    for name, field in parameter_fields(target).items():
        value = getattr(state._replace(concentration=np.ones(())), name)
        with precision():
            if field.is_latent or not value.size or is_fixed(field.law(state, target)):
                continue
        if not field.held:
            # A parameter that is exactly 0 may be at a stationary point, as one of asymmetry is.
            free[name] = value + 0.1 * (value.ndim == 0 and value == 0)
        elif field.support == POSITIVE:
            # An entry that the prior fixes at 0 or infinity is ignored, but must have a density.
            held[name] = np.where((value > 0) & np.isfinite(value), value, 1.0)
        else:
            held[name] = value
    return free, held


@program()
def _climb(
    free: dict[str, Values],
    held: dict[str, Values],
    penalty: Values,
    target: Target,
    steps: np.int32,
) -> tuple[dict[str, Values], Array, Array, Any]:
    """Maximise over `free`, with a (K, N) `penalty` on labels. Returns what `Mode` holds."""
    import optax

    n_rows = target.data.n_rows.sum()

    def loss(position: dict[str, Array]) -> Array:
        moved, log_jacobian = constrain(position, target)
        state, log_prior = resolve(moved | held, target)
        by_unit = jax.nn.logsumexp(log_joint_by_component(state, target) + penalty, axis=0)
        total = jnp.where(target.data.active, by_unit, 0.0).sum() + log_prior
        return -(total + log_jacobian) / n_rows

    loss, optimiser = jax.jit(loss), optax.lbfgs(memory_size=20)

    def step(carry: tuple) -> tuple:
        count, position, memory, _ = carry
        value, slope = optax.value_and_grad_from_state(loss)(position, state=memory)
        change, memory = optimiser.update(
            slope, memory, position, value=value, grad=slope, value_fn=loss
        )
        steepness = optax.tree.norm(optax.tree.get(memory, "grad"))
        return count + 1, optax.apply_updates(position, change), memory, steepness

    position = unconstrain(free, target)
    _, position, memory, steepness = jax.lax.while_loop(
        lambda carry: (carry[0] < steps) & (carry[3] > _TOLERANCE),
        step,
        (0, position, optimiser.init(position), jnp.inf),
    )
    moved = constrain(position, target)[0]
    state = resolve(moved | held, target)[0]
    probabilities = jax.nn.softmax(log_joint_by_component(state, target), axis=0)
    return moved, probabilities, -n_rows * optax.tree.get(memory, "value"), steepness <= _TOLERANCE
