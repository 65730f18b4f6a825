"""A row's mean, scale and latent variables, and each unit's likelihood in each group."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import (
    Values,
    add_diagonal,
    cholesky,
    combine,
    cross,
    log_diagonal,
    materialize,
    solve,
    sum_over,
)
from bgre_jax.core.data import Data
from bgre_jax.core.distributions import LOG_TWO_PI, NEVER, Normal, Number
from bgre_jax.core.part import (
    ClusteringCovariates,
    Constraint,
    ErrorDistribution,
    GroupPaths,
    MeanTerm,
    ObservationModel,
    Part,
    RowOffsets,
    RowWeights,
    ScaleMixture,
    VarianceTerm,
    all_of,
    one_of,
    with_group_parameters,
)
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.core.tiles import tiled


def row_mean(
    state: State, data: Data, parts: Sequence[Part], without: Collection[str] = ()
) -> Array:
    """(R, N) The mean of each row: the one place where it is written.

    `without` leaves out some of ``"common"``, ``"group"``, ``"unit"`` and the parts, by name.
    """
    terms: dict[str, Callable[[], Number]] = {
        "common": lambda: combine(data.common, state.common),
        **{
            part.name: functools.partial(part.mean, state, data) for part in all_of(parts, MeanTerm)
        },
        "group": lambda: combine(data.grouped, materialize(state.own("group"))),
        "unit": lambda: combine(data.unit, state.unit),
    }
    return jnp.asarray(sum(term() for name, term in terms.items() if name not in without))


def inverse_scale(state: State, data: Data, parts: Sequence[Part]) -> Array:
    """(R, N) One over each row's error scale, and 0 for a row that does not count."""
    by_group = state._replace(variance=jax.lax.rsqrt(state.variance)).own("variance")
    return _relative_inverse_scale(state, data, parts) * materialize(by_group)


def _relative_inverse_scale(state: State, data: Data, parts: Sequence[Part]) -> Array:
    """The group's error scale over the row's."""
    ratio = jnp.ones(()) if data.weight is None else jnp.asarray(data.weight)
    for part in all_of(parts, VarianceTerm):
        factor = jnp.exp(-part.log_variance(state, data) / 2)
        ratio *= factor if factor.ndim == 2 else materialize(factor)
    return ratio


def total_log_variance(state: State, data: Data, parts: Sequence[Part]) -> Array:
    """(N,) What the parts add to the log variance, summed over each unit's observations."""
    total = jnp.zeros(len(data.n_rows))
    for part in all_of(parts, VarianceTerm):
        added = part.log_variance(state, data)
        total += (data.weight * added).sum(0) if added.ndim == 2 else data.n_rows * added
    return total


def residual(state: State, target: Target, without: Collection[str] = ()) -> Array:
    """(R, N) The outcome, or the latent one if the state has that, less its `row_mean`."""
    mean = row_mean(state, target.data, target.structure.parts, without)
    return jnp.subtract(target.data.outcome if "latent" not in state else state.latent, mean)


def scaled_error(state: State, target: Target) -> Array:
    """(R, N) The error over its scale."""
    inverse = inverse_scale(state, target.data, target.structure.parts)
    return inverse * materialize(residual(state, target))


def offset(state: State, target: Target) -> Number:
    """(R, N) The part of a standardised error that a latent variable explains."""
    if not (part := one_of(target.structure.parts, RowOffsets)):
        return 0.0
    name, _, column = part.offset(state, target.data)
    return getattr(state, name) * column


def whitener(state: State, target: Target) -> Number:
    """(R, N) What gives a standardised error, less its offset, a variance of 1."""
    part = one_of(target.structure.parts, RowWeights)
    return jnp.sqrt(part.weight(state)) if part else 1.0


def row_squares(error: Array, state: State, target: Target) -> Array:
    """(R, N) The sum of the `n_squares` squares that a row's weight scales."""
    squares = (error - offset(state, target)) ** 2
    part = one_of(target.structure.parts, RowOffsets)
    return squares + part.offset(state, target.data).column ** 2 if part else squares


def n_squares(target: Target) -> int:
    """The latent normal terms in a row: its noise, and that of any offset."""
    return 1 + len(all_of(target.structure.parts, RowOffsets))


def unit_squares(state: State, target: Target) -> tuple[Array, Values]:
    """(N,) Each unit's sum of squared standard normal terms that its scale divides, and count."""

    def of_tile(state: State, target: Target) -> Array:
        error = scaled_error(state, target)
        if part := one_of(target.structure.parts, RowWeights):
            return combine(row_squares(error, state, target), part.weight(state))
        return combine(error, error)

    return tiled(of_tile, state, target).join(materialize), n_squares(target) * target.data.n_rows


def rescaled(state: State, target: Target, ratio: Values) -> State:
    """The state with any offsets as they were, after the scales were divided by (N,) ratios."""
    part = one_of(target.structure.parts, RowOffsets)
    return part.rescaled(state, ratio) if part else state


def margin(state: State, target: Target) -> Array:
    """(K,) or (1,) The least of the parts' margins. There must be one."""
    found = (
        part.margin(state, target.prior) for part in all_of(target.structure.parts, Constraint)
    )
    return functools.reduce(jnp.minimum, found)


def log_allowed(state: State, target: Target) -> Number:
    """(N,) 0 if a unit's group has coefficients that the parts allow."""
    if not all_of(target.structure.parts, Constraint):
        return 0.0
    logs = jnp.where(margin(state, target) > 0, 0.0, NEVER)
    return logs if len(logs) == 1 else logs[state.labels]


def log_traits(state: State, target: Target) -> Number:
    """(N,) The log density of what is fixed within each unit, in its group."""
    part = one_of(target.structure.parts, ClusteringCovariates)
    return part.log_traits(state, target.data) if part else 0.0


def log_odds_of_traits(members: Values, second: Array, state: State, target: Target) -> Number:
    """What the traits add to the log odds of a group's (N,) `members` being two groups."""
    if not (part := one_of(target.structure.parts, ClusteringCovariates)):
        return 0.0
    sets = materialize(jnp.stack([members & ~second, second, members]))
    first, other, whole = part.log_trait_evidence(sets, state, target)
    return first + other - whole


class UnitFit(NamedTuple):
    """Each unit's regression of some whitened columns on its own, under their normal prior.

    Attributes
    ----------
    coefficients : (r, d, N)
    factor : (r, r, N)
        The Cholesky factor of the coefficients' precision.
    rows : (d, R + r, N)
        The residuals, then the prior's. These rows are independent with unit variance once the
        unit's coefficients are integrated out.
    """

    coefficients: Array
    factor: Array
    rows: Array


def fit_units(own: Array, columns: Array, prior_variance: Values) -> UnitFit:
    """Regress (d, R, N) columns on each unit's (r, R, N) own columns."""
    information = cross(own, own)
    precision = 1 / prior_variance[:, None]
    # A flat prior gives a padded unit no distribution at all: any proper one will do.
    unseen = (precision == 0) & (jnp.diagonal(information, axis1=0, axis2=1).T == 0)
    factor = cholesky(add_diagonal(information, precision + unseen))
    coefficients = solve(factor, cross(own, columns))
    residuals = columns - combine(own[:, None], coefficients[:, :, None])
    prior_rows = coefficients.swapaxes(0, 1) * jnp.sqrt(precision)
    return UnitFit(coefficients, factor, jnp.concatenate([residuals, prior_rows], axis=1))


def fit_own_columns(error: Array, inverse: Array, state: State, target: Target) -> UnitFit:
    """Regress (R, N) errors that still hold the units' terms, given their inverse scales."""
    latent = whitener(state, target)
    noise = (error * inverse - offset(state, target)) * latent
    return fit_units(target.data.unit * inverse * latent, noise[None], state.unit_variance)


ComponentLikelihood = Callable[[Mapping[str, Values]], Array]
"""From k groups' `component_parameters` to each unit's (k, N) log likelihood."""


def component_parameters(state: State, target: Target) -> dict[str, Values]:
    """The fields that tell one group from another."""
    fields = target.structure.fields()
    return {name: values for name, values in state.along("component").items() if name in fields}


def component_likelihood(
    state: State, target: Target, *, with_traits: bool = True
) -> ComponentLikelihood:
    """The log likelihood of each unit in any groups, up to a constant for each unit.

    One kind of latent variable is integrated out, and the others are conditioned on: the unit's
    coefficients if it has any, and else the scales of the first part that can.
    """
    data, parts = target.data, target.structure.parts
    marginal, conditioned = _integrated(target)
    varying = with_group_parameters(parts)
    by_group = {"group", *(part.name for part in (*all_of(parts, GroupPaths), *varying))}
    scaling = all_of(varying, VarianceTerm)
    others = {"common", "unit", *(part.name for part in parts)} - by_group
    relative = _relative_inverse_scale(state, data, conditioned)
    relative, shared = materialize((relative, residual(state, target, {"unit", *by_group})))

    def in_component(parameters: Mapping[str, Values]) -> Array:
        component = state._replace(**{name: one[..., None] for name, one in parameters.items()})
        inverse = relative * materialize(jax.lax.rsqrt(parameters["variance"]))
        if scaling:
            inverse *= _relative_inverse_scale(component, data, scaling)
        error = shared - row_mean(component, data, parts, without=others)
        if len(data.unit):
            fit = fit_own_columns(error, inverse, state, target)
            kernel = -combine(fit.rows[0], fit.rows[0]) / 2 - log_diagonal(fit.factor)
        elif marginal:
            squares = row_squares(error * inverse, state, target)
            kernel = marginal.log_marginal(squares, n_squares(target), state, data)
        else:
            noise = error * inverse
            kernel = -materialize(combine(noise, noise)) / 2
        if scaling:
            kernel -= total_log_variance(component, data, scaling) / 2
        kernel += log_allowed(component, target) + (
            log_traits(component, target) if with_traits else 0.0
        )
        return kernel - data.n_rows * materialize(jnp.log(parameters["variance"]) / 2)

    return jax.vmap(in_component, in_axes=-1)


def omitted_log_likelihood(state: State, target: Target) -> Array:
    """The total that `component_likelihood` leaves out, but for a constant that the data fix."""
    data, (marginal, conditioned) = target.data, _integrated(target)
    total = -total_log_variance(state, data, conditioned).sum() / 2
    if marginal:
        return total + marginal.log_constant(n_squares(target), state, data)
    variance = jnp.where(jnp.isinf(state.unit_variance), 1.0, state.unit_variance)
    total -= len(data.active) * jnp.log(variance).sum() / 2
    if part := one_of(conditioned, RowWeights):
        total += (data.weight * jnp.log(part.weight(state))).sum() / 2
    return total


def _integrated(target: Target) -> tuple[ScaleMixture | None, list[Part]]:
    """The part whose scales the label step integrates out, and those that it conditions on.

    Parts with parameters by group are neither: they are evaluated in each component.
    """
    parts = target.structure.parts
    marginal = None if len(target.data.unit) else one_of(parts, ScaleMixture)
    apart = marginal, *with_group_parameters(parts)
    return marginal, [part for part in parts if part not in apart]


# --------------------------------------------------------------------------------------------------
# The log likelihood of a state, and the map from unbounded numbers to its fields.


def log_likelihood(state: State, target: Target) -> Array:
    """(N,) Each unit's, with the rows' latent variables integrated out unless the state has any."""
    data, parts = target.data, target.structure.parts
    error, shaping = scaled_error(state, target), all_of(parts, ErrorDistribution)
    rest = log_traits(state, target) + log_allowed(state, target)
    if (part := one_of(parts, ObservationModel)) and "latent" not in state:
        inverse = inverse_scale(state, data, parts)
        return sum_over(part.log_rows(error, inverse, data), 0) + rest
    if shaping and not state.along("row", "unit"):
        rows = shaping[-1].log_error(error, state)
    else:
        distribution = Normal(offset(state, target), whitener(state, target) ** -2)
        rows = distribution.log_density(error)
    # A row may stand for several observations, so their constants are counted apart.
    constants = data.n_rows * (jnp.log(state.own("variance")) + LOG_TWO_PI)
    constants += total_log_variance(state, data, parts)
    return (data.weight * (rows + LOG_TWO_PI / 2)).sum(0) - constants / 2 + rest
