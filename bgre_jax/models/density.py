"""Any family's log density in plain JAX and its mode, and the regression's summary.

`log_density` takes parameters by name. It can sum the labels out, since it truncates the
stick-breaking prior at a fixed number of components (Ishwaran and James, 2001). That gives NUTS,
variational inference and `posterior_mode` a smooth target. For the regression, `parameters_of` and
`with_parameters` convert between those parameters and a Gibbs sampler's `State`.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.checks import check_whole
from bgre_jax._runtime.programs import precision, program
from bgre_jax._runtime.tracing import namespace, pad_to
from bgre_jax.core.data import Hyperprior
from bgre_jax.core.design import Design
from bgre_jax.core.distributions import (
    POSITIVE,
    Field,
    Learned,
    Number,
    constrained,
    is_fixed,
    value_in_force,
)
from bgre_jax.core.part import Part, one_of
from bgre_jax.core.partition import PartitionPrior
from bgre_jax.core.state import State
from bgre_jax.core.target import Structure, Target
from bgre_jax.errors import InputError
from bgre_jax.models.labels import log_links, needs_labels, only, require_labels, sum_labels
from bgre_jax.models.mixture import density_of, require_regression
from bgre_jax.parts.controls import BY_SIZE, Controls

Parameters: TypeAlias = Mapping[str, Number]
"""Arrays named and shaped as the fields of `State`, whose K is the level of truncation.

There are two exceptions. A common ``variance`` has shape (1,). The weights are replaced by K - 1
stick-breaking fractions, ``breaks``, from which the prior on partitions computes them.
"""


def parameter_fields(target: Target) -> dict[str, Field]:
    """The fields that have a prior, each after those on which its prior depends."""
    density = density_of(target)
    fields = density.partition.fields() | density.fields()
    return {name: field for name, field in fields.items() if field.prior is not None}


def free_fields(state: State, target: Target) -> dict[str, Field]:
    """The `parameter_fields` that a sampler moves: not empty, fixed, or latent by row."""
    with precision():
        return {
            name: field
            for name, field in parameter_fields(target).items()
            if not field.is_latent and state[name].size and not is_fixed(field.law(state, target))
        }


def counting_field(target: Target) -> tuple[str, Field]:
    """The first parameter by component, whose last axis tells the level of truncation."""
    return next(one for one in parameter_fields(target).items() if "component" in one[1].axes)


def parameters_of(state: State, target: Target) -> dict[str, Values]:
    """Extract a state's parameters, for `log_density` given ``state.labels``.

    They include the rows' latent variables, and nothing of the prior on partitions. So their
    density is a full conditional, and a block may update any of them and leave the rest alone.

    Parameters
    ----------
    state, target
        A Gibbs sampler's state, and the posterior that it samples.

    Returns
    -------
    dict
        The arrays by name, in standardised units.

    Examples
    --------
    >>> state = bg.samplers.gibbs(setup.target).init(np.arange(11) % 2)
    >>> bg.models.parameters_of(state, setup.target)["common"].shape
    (2,)
    """
    require_regression(target, "parameters_of")
    fields = target.structure.fields().items()
    found = {name: getattr(state, name) for name, field in fields if field.prior is not None}
    if target.structure.common_variance:
        found["variance"] = state.variance[:1]
    return {name: value for name, value in found.items() if value.size}


def with_parameters(state: State, parameters: Parameters, target: Target) -> State:
    """Put parameters into a state. Entries that the prior fixes keep their fixed values.

    Parameters
    ----------
    state, target
        A Gibbs sampler's state, and the posterior that it samples.
    parameters
        New values for any of the arrays that `log_density` takes.

    Returns
    -------
    State
        A copy with those values.

    Examples
    --------
    >>> state = bg.samplers.gibbs(setup.target).init(np.arange(11) % 2)
    >>> with jax.enable_x64(True):
    ...     state = bg.models.with_parameters(state, {"common": np.zeros(2)}, setup.target)
    >>> print(state.common)
    [0. 0.]
    """
    require_regression(target, "with_parameters")
    given = {"concentration": state.concentration, **parameters_of(state, target), **parameters}
    merged = resolve(given, target)[0]
    fields = {name: getattr(merged, name) for name in parameters if name != "breaks"}
    if "variance" in fields:
        fields["variance"] = jnp.broadcast_to(fields["variance"], state.variance.shape)
    if "breaks" in parameters:
        fields["log_weights"] = merged.log_weights
    return state._replace(**fields)


def resolve(parameters: Parameters, target: Target) -> tuple[State, Array]:
    """Complete some parameters to a state. Also return the log prior of those that were given."""
    fields, total = parameter_fields(target), jnp.zeros(())
    if unknown := parameters.keys() - {*fields, "breaks"}:
        raise InputError(
            f"The model has no parameter named {min(unknown)!r}. "
            f"Its names are {', '.join(sorted([*fields, 'breaks']))}."
        )
    if (first := counting_field(target)[0]) not in parameters:
        raise _lacking(first)
    state = density_of(target).empty_state(target, jnp.shape(parameters[first])[-1])
    for name, field in fields.items():
        if name not in parameters and field.is_latent:
            state = state._replace(**{name: None})
            continue
        distribution = field.law(state, target)
        if name in parameters:
            value = jnp.asarray(parameters[name])
            total += distribution.log_density(value).sum()
        elif isinstance(distribution, Learned):
            value = jnp.asarray(distribution.otherwise)
        else:
            value = getattr(state, name)
        state = state._replace(**{name: value_in_force(distribution, value)})
    if "breaks" in parameters:
        breaks, partition = jnp.asarray(parameters["breaks"]), target.structure.partition
        state = state._replace(log_weights=partition.broken_weights(breaks, state, target))
        total += partition.breaks(len(breaks) + 1).law(state, target).log_density(breaks).sum()
    return state, total


def _lacking(name: str) -> InputError:
    return InputError(f"The parameters lack {name!r}. Start from those of posterior_mode.")


def n_components(target: Target, truncation: int) -> int:
    """The number of groups in a truncated model: the named ones, and `truncation` new ones."""
    truncation = check_whole("truncation", truncation, 1)
    return int(target.prior.n_named) + truncation * target.structure.partition.can_grow


def unconstrain(parameters: Parameters, target: Target) -> dict[str, Values]:
    """Map parameters to the real line, for a gradient-based sampler or optimiser.

    Parameters
    ----------
    parameters, target
        Any of the arrays that `log_density` takes, and the posterior, which sets their supports.

    Returns
    -------
    dict
        Unconstrained arrays of the same names and shapes.

    Examples
    --------
    >>> print(bg.models.unconstrain({"variance_scale": 1.0}, setup.target)["variance_scale"])
    0.0
    """
    bijectors = _bijectors(parameters, target)
    return {name: bijectors[name].inv(jnp.asarray(value)) for name, value in parameters.items()}


def constrain(position: Mapping[str, Values], target: Target) -> tuple[dict[str, Values], Array]:
    """Map unconstrained values back to their supports: the inverse of `unconstrain`.

    Parameters
    ----------
    position, target
        Unconstrained arrays by name, and the posterior, which sets their supports.

    Returns
    -------
    parameters : dict
        The arrays as `log_density` takes them.
    log_jacobian : Array
        The scalar to add to the log density.

    Examples
    --------
    >>> values, log_jacobian = bg.models.constrain({"variance_scale": jnp.zeros(())}, setup.target)
    >>> print(values["variance_scale"], log_jacobian)
    1.0 0.0
    """
    return constrained(position, _bijectors(position, target))


def _bijectors(parameters: Parameters, target: Target) -> dict[str, Any]:
    fields = parameter_fields(target) | {"breaks": target.structure.partition.breaks(1)}
    return {name: fields.get(name, Field(None)).bijector(target) for name in parameters}


def log_density(parameters: Parameters, target: Target, labels: Values | None = None) -> Array:
    """The log of the prior density times the likelihood, in standardised units.

    Parameters
    ----------
    parameters
        Arrays by name, as `numpyro_model` samples them or `parameters_of` takes them from a state.
        A parameter of the base measure that is left out has the prior's value. An entry that the
        prior fixes is ignored, but has a proper density of its own, so that samplers may move it.
        The rows' latent variables are marginalised unless they are given.
    target
        The data and the prior of any family, from `prepare`.
    labels : (N,)
        Each unit's group, or each row's if units switch. By default the labels are summed out,
        unless they are known. A model with links needs them. Given labels and no ``breaks``, the
        density is conditional on the partition.

    Returns
    -------
    Array
        A scalar, which can be differentiated and compiled. Evaluate it in float64.

    Examples
    --------
    >>> state = bg.samplers.gibbs(setup.target).init(np.arange(11) % 2)
    >>> parameters = bg.models.parameters_of(state, setup.target)
    >>> with jax.enable_x64(True):
    ...     jax.jit(bg.models.log_density)(parameters, setup.target, state.labels).shape
    ()
    """
    target = jax.tree.map(jnp.asarray, target)
    state, log_prior = resolve(parameters, target)
    for name, field in target.structure.fields().items():
        is_absent = name not in parameters and field.prior is not None and not field.is_latent
        if is_absent and state[name].size and not isinstance(field.law(state, target), Learned):
            raise _lacking(name)
    labels = target.data.known if labels is None else labels
    if labels is None and "breaks" not in parameters:
        raise InputError("Summing the labels out needs 'breaks' in parameters. Or give labels.")
    require_labels(labels, target)
    if "breaks" not in parameters:
        return log_prior + density_of(target).log_given(state, target, labels).sum()
    return log_prior + log_links(labels, state, target) + log_joint(state, target, labels).sum()


def log_joint(state: State, target: Any, labels: Values | None) -> Array:
    """(N,) Terms that add up to the log density of the data and of any labels, without links."""
    density, held = density_of(target), only(labels, len(state.sizes), target)
    if labels is None:
        return density.log_summed(state, target, held)
    return sum_labels(held, state, target) + density.log_given(state, target, labels)


def probabilities(state: State, target: Any, held: Array) -> Array:
    """(K, N) Each unit's posterior probability of each component, given the parameters.

    Whatever was summed out, that is the derivative of the log likelihood by the unit's term in it.
    """
    return jax.grad(lambda term: density_of(target).log_summed(state, target, term).sum())(held)


# The posterior mode.


_TOLERANCE, _PATIENCE = 1e-5, 10
"""The search ends at a gradient this small, or at a kink: after this many steps without a gain."""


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
        Whether the gradient vanished before the steps ran out.

    Examples
    --------
    >>> probabilities = np.array([[0.9, 0.2, 0.6], [0.1, 0.8, 0.4]])
    >>> print(bg.models.Mode({}, probabilities, log_density=0.0, converged=True).labels)
    [0 1 0]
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

    Hierarchical variances are held at the prior's starting values. Left free, they would shrink
    to 0, with the coefficients that they govern, onto a spike that holds no posterior mass. Spare
    groups fit noise at a mode, so read the number of groups from a fit, not from here.

    Parameters
    ----------
    target
        The data and the prior, from `prepare`.
    truncation
        The number of sticks kept of a Dirichlet process, beyond any named groups.
    labels : (n,)
        A partition to start from. By default the best of several starts is kept. A model with
        links needs one, and keeps to it.
    steps
        The most steps from each start.

    Returns
    -------
    Mode
        The parameters there, and each unit's probability of each group.

    Examples
    --------
    >>> mode = bg.models.posterior_mode(setup.target, truncation=2, labels=np.arange(11) % 2)
    >>> mode.probabilities.shape
    (2, 11)
    """
    target, steps = jax.tree.map(np.asarray, target), check_whole("steps", steps, 1, 10**9)
    size, n_units = n_components(target, truncation), int(target.data.active.sum())
    require_labels(labels, target)
    starts = _starts(target, size) if labels is None else [checked_labels(labels, target, size)]
    free, held = _first_guess(target, size)

    def climb(start: np.ndarray) -> Mode:
        with precision():
            penalty = np.asarray(only(start, size, target))
        # Fit each group to its starting units, and only then let the units move.
        found = _maximise(free, held, penalty, target, np.int32(steps))
        if not needs_labels(target):
            found = _maximise(found[0], held, np.zeros(penalty.shape), target, np.int32(steps))
        parameters, chances, value, converged = jax.tree.map(np.asarray, found)
        return Mode(parameters | held, chances[:, :n_units], float(value), bool(converged))

    def best(*modes: Mode) -> Mode:
        return max(modes, key=lambda mode: np.nan_to_num(mode.log_density, nan=-np.inf))

    mode = best(*map(climb, starts))
    if labels is not None or not target.structure.partition.can_grow:
        return mode
    # Stick-breaking favours groups in order of size, and no gradient step swaps two. An empty
    # stick before a group would stay there under NUTS too, and raise the concentration.
    sizes = np.bincount(mode.labels, minlength=size)
    sizes[: int(target.prior.n_named)] = n_units + 1
    ordered = np.argsort(-sizes, kind="stable").argsort()[mode.labels]
    return mode if (ordered == mode.labels).all() else best(mode, climb(ordered))


def checked_labels(labels: Any, target: Any, size: int) -> np.ndarray:
    """A user's labels of the n units, if they are possible in a model of `size` components."""
    labels, n_units = np.asarray(labels), int(target.data.active.sum())
    is_whole = labels.ndim == 1 and len(labels) >= n_units and labels.dtype.kind in "iu"
    if not is_whole or labels.min() < 0 or labels.max() >= size:
        raise InputError(
            f"labels must be {n_units} whole numbers from 0 to {size - 1}, one for each unit, "
            "or for each row if units switch. Renumber them, or raise truncation."
        )
    padded = pad_to(labels[:n_units], target.data.active.shape)
    if (target.structure.partition.admissible(padded, target) != padded).any():
        raise InputError("The labels break a link of probability 0 or 1. Take them from bg.fit.")
    return labels[:n_units]


def _starts(target: Any, size: int) -> list[np.ndarray]:
    """The partitions from which to look for a mode."""
    if (data := target.data).known is not None:
        return [np.asarray(data.known)]
    starts = density_of(target).starts(target, size)
    return starts if data.membership is None else [np.argmax(data.membership, 0), *starts]


def _first_guess(target: Target, size: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Starting values of the parameters that are optimised, and values of those that are held."""
    state = density_of(target).first_state(target, size)
    free: dict[str, Any] = {}
    if target.data.known is None:
        free["breaks"] = target.structure.partition.breaks(size).start
    held = {}
    for name, field in free_fields(state, target).items():
        value: Any = np.ones(()) if name == "concentration" else state[name]
        if not field.held:
            # Exactly 0 may be a stationary point, as it is for the skew.
            free[name] = value + 0.1 * (value.ndim == 0 and value == 0)
        elif field.support == POSITIVE:
            # An entry that the prior fixes at 0 or infinity is ignored, but must have a density.
            held[name] = np.where((value > 0) & np.isfinite(value), value, 1.0)
        else:
            held[name] = value
    return free, held


@program()
def _maximise(
    free: dict[str, Values],
    held: dict[str, Values],
    penalty: Values,
    target: Target,
    steps: np.int32,
) -> tuple[dict[str, Values], Array, Array, Any]:
    """Maximise over `free`, with a (K, N) `penalty` added to the labels' log probabilities."""
    import optax

    n_rows, density = getattr(target.data, "n_rows", target.data.active).sum(), density_of(target)

    def loss(position: dict[str, Array]) -> Array:
        moved, log_jacobian = constrain(position, target)
        state, log_prior = resolve(moved | held, target)
        total = density.log_summed(state, target, jnp.asarray(penalty)).sum() + log_prior
        return -(total + log_jacobian) / n_rows

    loss, optimiser = jax.jit(loss), optax.lbfgs(memory_size=20)

    def step(carry: tuple) -> tuple:
        count, position, memory, _, n_idle = carry
        value, gradient = optax.value_and_grad_from_state(loss)(position, state=memory)
        change, memory = optimiser.update(
            gradient, memory, position, value=value, grad=gradient, value_fn=loss
        )
        norm = optax.tree.norm(optax.tree.get(memory, "grad"))
        n_idle = jnp.where(optax.tree.get(memory, "value") < value, 0, n_idle + 1)
        return count + 1, optax.apply_updates(position, change), memory, norm, n_idle

    position = unconstrain(free, target)
    _, position, memory, norm, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < steps) & (carry[3] > _TOLERANCE) & (carry[4] < _PATIENCE),
        step,
        (0, position, optimiser.init(position), jnp.inf, 0),
    )
    moved = constrain(position, target)[0]
    state = resolve(moved | held, target)[0]
    chances = probabilities(state, target, jnp.asarray(penalty))
    return moved, chances, -n_rows * optax.tree.get(memory, "value"), norm <= _TOLERANCE


# The rows of a summary, in the data's units.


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
    """The rows of a regression's summary, and the names of the lags and regressors among them.

    A parameter by group or by unit is averaged over the units, so no row depends on the labels.
    `unit_means` are those averages of ``states.unit``. With `Controls` the average is over the
    population that the units come from, where it is 0. The states may be batched, and traced.
    """
    shares, xp = _shares(states), namespace(states)
    unit_means = 0 * unit_means if one_of(structure.parts, Controls) else unit_means
    group = (states.group * shares[..., None, :]).sum(-1)
    means = {"common": states.common, "group": group, "unit": unit_means}
    means = {scope: xp.moveaxis(xp.asarray(values), -1, 0) for scope, values in means.items()}

    found = column_draws(design, means, regressors)
    found["sigma"] = (states.variance**0.5 * shares).sum(-1) * design.scale
    if len(design.unit.source) and design.unit.source[0] == 0 and prior.unit.learned[0]:
        found["unit_effect_sd"] = states.unit_variance[..., 0] ** 0.5 * design.scale
    if one_of(structure.parts, Controls):
        for at, name in enumerate(design.unit.names(design.past, regressors)[1:], 1):
            sd = states.unit_variance[..., at] ** 0.5
            found[f"sd of the slopes of {name}"] = sd * design.scale / design.unit.scale[at]
    for part in structure.parts:
        found |= part_values(part, design, prior, states, regressors)
    found |= partition_values(structure.partition, states, prior, n_units)
    names = _names(design, regressors, found)
    return dict(zip(names, slope_draws(design, **means), strict=True)) | found, names


def part_values(
    part: Part, design: Design, prior: Hyperprior, states: State, regressors: list[str]
) -> dict[str, Any]:
    """The rows that a part adds to the summary."""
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
    """Each lag's and regressor's total coefficient: its common, group and unit terms summed.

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
    """The names of the lags and regressors. A regressor whose name is `taken` gets a suffix."""
    lags = ["rho", *(f"rho_{lag}" for lag in range(2, design.past.lags + 1))][: design.past.lags]
    taken = {*taken, *lags, "intercept", "size", "effect", "effect_at_means", "chain", "draw"}
    return lags + [f"{name} (slope)" if name in taken else name for name in regressors]


def column_draws(design: Design, means: dict[str, Any], regressors: list[str]) -> dict[str, Any]:
    """The coefficients of the parts' columns, by name. A bounded column's is per sd."""
    past, found = design.past, dict[str, Any]()
    scopes = {"common": design.common, "group": design.grouped, "unit": design.unit}
    for scope, columns in scopes.items():
        for at, name in enumerate(columns.names(past, regressors)):
            if np.isfinite(columns.high[at]):
                found[name] = found.get(name, 0) + means[scope][at] * design.scale
            elif columns.source[at] >= past.n_basic:
                # A column is in the outcome's standardised units, unless it is of a regressor.
                is_of_regressor = "regressor" in past.names[columns.source[at]]
                factor = design.scale if is_of_regressor and not name.startswith(BY_SIZE) else 1.0
                found[name] = found.get(name, 0) + means[scope][at] / columns.scale[at] * factor
    return found
