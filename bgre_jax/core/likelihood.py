"""The regression's likelihood, in the notation of `bgre_jax.core.data`.

The first functions assemble a row's mean, scale and latent variables from the parts, and
`log_likelihood` is each unit's likelihood in its own group. `component_likelihood` is the form for
the label step: each unit's likelihood in every component, with the unit's own coefficients or
latent scales marginalised so that it can move between groups.
"""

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
    solve_triangular,
    sum_over,
)
from bgre_jax.core.data import Data
from bgre_jax.core.distributions import LOG_TWO_PI, NEVER, Normal, Number
from bgre_jax.core.part import (
    Approximated,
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
        **{one.name: functools.partial(one.mean, state, data) for one in all_of(parts, MeanTerm)},
        "group": lambda: combine(data.grouped, materialize(state.own("group"))),
        "unit": lambda: combine(data.unit, state.unit),
    }
    return jnp.asarray(sum(term() for name, term in terms.items() if name not in without))


def inverse_scale(state: State, data: Data, parts: Sequence[Part]) -> Array:
    """(R, N) One over each row's error scale, and 0 for a row that does not count."""
    by_group = state._replace(variance=jax.lax.rsqrt(state.variance)).own("variance")
    return _relative_inverse_scale(state, data, parts) * materialize(by_group)


def _relative_inverse_scale(state: State, data: Data, parts: Sequence[Part]) -> Array:
    """(R, N) The group's error scale divided by the row's."""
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
    """(R, N) The standardised error: the residual divided by its scale."""
    inverse = inverse_scale(state, target.data, target.structure.parts)
    return inverse * materialize(residual(state, target))


def offset(state: State, target: Target) -> Number:
    """(R, N) The mean of the standardised errors given their latent variables, or 0."""
    if not (part := one_of(target.structure.parts, RowOffsets)):
        return 0.0
    name, _, column = part.offset(state, target.data)
    return getattr(state, name) * column


def whitener(state: State, target: Target) -> Number:
    """(R, N) The square root of each row's latent precision, or 1 for normal errors."""
    part = one_of(target.structure.parts, RowWeights)
    return jnp.sqrt(part.weight(state)) if part else 1.0


def row_squares(error: Array, state: State, target: Target) -> Array:
    """(R, N) The sum of the `n_squares` squared normal terms that share a row's precision."""
    squares = (error - offset(state, target)) ** 2
    part = one_of(target.structure.parts, RowOffsets)
    return squares + part.offset(state, target.data).column ** 2 if part else squares


def n_squares(target: Target) -> int:
    """The number of normal terms in a row: its noise, and any latent offset."""
    return 1 + len(all_of(target.structure.parts, RowOffsets))


def unit_squares(state: State, target: Target) -> tuple[Array, Values]:
    """(N,) Each unit's weighted sum of squared standardised terms, and their number."""

    def of_tile(state: State, target: Target) -> Array:
        error = scaled_error(state, target)
        if part := one_of(target.structure.parts, RowWeights):
            return combine(row_squares(error, state, target), part.weight(state))
        return combine(error, error)

    return tiled(of_tile, state, target).join(materialize), n_squares(target) * target.data.n_rows


def rescaled(state: State, target: Target, ratio: Values) -> State:
    """Keep any offsets fixed in the outcome's units when scales are divided by (N,) ratios."""
    part = one_of(target.structure.parts, RowOffsets)
    return part.rescaled(state, ratio) if part else state


def margin(state: State, target: Target) -> Array:
    """(K,) or (1,) The least of the constraints' margins. The model must have a constraint."""
    parts = all_of(target.structure.parts, Constraint)
    return functools.reduce(jnp.minimum, (part.margin(state, target.prior) for part in parts))


def log_allowed(state: State, target: Target) -> Number:
    """(N,) 0 if a unit's group satisfies the constraints, and otherwise `NEVER`."""
    if not all_of(target.structure.parts, Constraint):
        return 0.0
    logs = jnp.where(margin(state, target) > 0, 0.0, NEVER)
    return logs if len(logs) == 1 else logs[state.labels]


def log_traits(state: State, target: Target) -> Number:
    """(N,) The log density of each unit's clustering covariates in its group."""
    part = one_of(target.structure.parts, ClusteringCovariates)
    return part.log_traits(state, target.data) if part else 0.0


def log_odds_of_traits(members: Values, second: Array, state: State, target: Target) -> Number:
    """The clustering covariates' log Bayes factor for splitting `second` from (N,) `members`."""
    if not (part := one_of(target.structure.parts, ClusteringCovariates)):
        return 0.0
    sets = materialize(jnp.stack([members & ~second, second, members]))
    first, other, whole = part.log_trait_evidence(sets, state, target)
    return first + other - whole


class UnitFit(NamedTuple):
    """Each unit's regression of some whitened columns on its own, under their normal prior.

    Attributes
    ----------
    coefficients, factor : (r, d, N), (r, r, N)
        The coefficients' posterior means, and the Cholesky factor of their precision.
    rows : (d, R + r, N)
        The residuals, then the prior's. These rows are independent with unit variance once the
        unit's coefficients are integrated out.
    """

    coefficients: Array
    factor: Array
    rows: Array

    def standardised(self, unit: Values) -> Array:
        """(r, N) The standard normal scores of some coefficients, in a fit of one column."""
        return combine(self.factor, (unit - self.coefficients[:, 0])[:, None])

    def unstandardised(self, scores: Array) -> Array:
        """(r, N) The coefficients that have these scores."""
        return self.coefficients[:, 0] + solve_triangular(self.factor, scores, transposed=True)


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
    """Regress (R, N) errors, which include the units' terms, on each unit's own columns."""
    return fit_units(*whitened_own_columns(error, inverse, state, target), state.unit_variance)


def whitened_own_columns(
    error: Array, inverse: Array, state: State, target: Target
) -> tuple[Array, Array]:
    """The (r, R, N) columns and the (1, R, N) outcome of that regression, with unit noise."""
    latent = whitener(state, target)
    noise = (error * inverse - offset(state, target)) * latent
    return target.data.unit * inverse * latent, noise[None]


def fit_unit_terms(state: State, target: Target) -> UnitFit:
    """`fit_own_columns` of what the state's other terms leave of the outcome."""
    error = residual(state, target, without=["unit"])
    inverse = inverse_scale(state, target.data, target.structure.parts)
    return fit_own_columns(error, inverse, state, target)


def fit_approximation(state: State, target: Target) -> UnitFit:
    """`fit_unit_terms` in the normal regression that stands in for an `Approximated` part."""
    part = one_of(target.structure.parts, Approximated)
    return fit_unit_terms(*part.approximation(state, target))


def carry_units(old: State, new: State, target: Target) -> State:
    """The `new` state, with units' coefficients that keep their scores in `fit_approximation`.

    Those scores are nearly independent of all else, so to hold them is like integrating them out.
    """
    if not len(old.unit):
        return new
    scores = fit_approximation(old, target).standardised(old.unit)
    return new._replace(unit=materialize(fit_approximation(new, target).unstandardised(scores)))


def in_each_component(log_density: Callable[..., Number], state: State, target: Target) -> Array:
    """(K, N) Evaluate a log density by unit as if all units were in each component in turn."""
    labels, zeros = jnp.arange(len(state.sizes))[:, None], jnp.zeros(len(target.data.active))
    return jax.vmap(lambda one: zeros + log_density(state._replace(labels=one), target))(labels)


ComponentLikelihood = Callable[[Mapping[str, Values]], Array]
"""A function from k groups' `component_parameters` to the units' (k, N) log likelihoods."""


def component_parameters(state: State, target: Target) -> dict[str, Values]:
    """The parameters that differ by component."""
    fields = target.structure.fields()
    return {name: values for name, values in state.along("component").items() if name in fields}


def component_likelihood(
    state: State, target: Target, *, with_traits: bool = True
) -> ComponentLikelihood:
    """The log likelihood of each unit in any groups, up to a constant for each unit.

    One kind of latent variable is marginalised, and the others are conditioned on: the unit's
    coefficients if it has any, and otherwise the scales of the first `ScaleMixture` part.
    """
    data, parts = target.data, target.structure.parts
    if one_of(parts, Approximated):
        return jax.vmap(functools.partial(_with_carried_units, state, target, with_traits), -1)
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
            logs = -combine(fit.rows[0], fit.rows[0]) / 2 - log_diagonal(fit.factor)
        elif marginal:
            squares = row_squares(error * inverse, state, target)
            logs = marginal.log_marginal(squares, n_squares(target), state, data)
        else:
            noise = error * inverse
            logs = -materialize(combine(noise, noise)) / 2
        if scaling:
            logs -= total_log_variance(component, data, scaling) / 2
        traits = log_traits(component, target) if with_traits else 0.0
        logs += log_allowed(component, target) + traits
        return logs - data.n_rows * materialize(jnp.log(parameters["variance"]) / 2)

    return jax.vmap(in_component, in_axes=-1)


def _with_carried_units(
    state: State, target: Target, with_traits: bool, parameters: Mapping[str, Values]
) -> Array:
    """(N,) The log likelihood in one component, given the scores that `carry_units` keeps."""
    component = state._replace(**{name: one[..., None] for name, one in parameters.items()})
    if target.structure.common_variance:  # Then its costly terms are computed only once.
        component = component._replace(variance=state.variance[:1])
    component = carry_units(state, component, target)
    logs = log_observed(component, target) + (log_traits(component, target) if with_traits else 0.0)
    if not len(state.unit):
        return logs
    prior = sum_over(component.unit**2 / state.unit_variance[:, None], 0) / 2
    return logs - prior - log_diagonal(fit_approximation(component, target).factor)


def omitted_log_likelihood(state: State, target: Target) -> Array:
    """The terms that `component_likelihood` omits, summed over units, up to a constant."""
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
    """The part whose scales the label step marginalises, and the parts that it conditions on.

    Parts with parameters by group are neither: they are evaluated in each component.
    """
    if one_of(parts := target.structure.parts, Approximated):
        return None, []
    marginal = None if len(target.data.unit) else one_of(parts, ScaleMixture)
    apart = marginal, *with_group_parameters(parts)
    return marginal, [part for part in parts if part not in apart]


def log_observed(state: State, target: Target, *, given_scale: bool = False) -> Array:
    """(N,) The log likelihood of an `ObservationModel`'s outcomes, under any constraints.

    With `given_scale`, an `Approximated` one leaves out the terms that only the scales change.
    """
    data, parts = target.data, target.structure.parts
    part, inverse = one_of(parts, ObservationModel), inverse_scale(state, data, parts)
    log_rows = part.log_rows_given_scale if given_scale else part.log_rows
    rows = log_rows(scaled_error(state, target), inverse, data)
    return sum_over(rows, 0) + log_allowed(state, target)


def log_likelihood(state: State, target: Target) -> Array:
    """(N,) Each unit's log likelihood. Rows' latent variables not in the state are marginalised."""
    data, parts = target.data, target.structure.parts
    if one_of(parts, ObservationModel) and "latent" not in state:
        return log_observed(state, target) + log_traits(state, target)
    error, shaping = scaled_error(state, target), all_of(parts, ErrorDistribution)
    rest = log_traits(state, target) + log_allowed(state, target)
    if shaping and not state.along("row", "unit"):
        rows = shaping[-1].log_error(error, state)
    else:
        distribution = Normal(offset(state, target), whitener(state, target) ** -2)
        rows = distribution.log_density(error)
    # A row may stand for several observations, so their constants are counted apart.
    constants = data.n_rows * (jnp.log(state.own("variance")) + LOG_TWO_PI)
    constants += total_log_variance(state, data, parts)
    return (data.weight * (rows + LOG_TWO_PI / 2)).sum(0) - constants / 2 + rest
