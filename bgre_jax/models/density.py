"""The log density of every model, in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from jax.scipy.special import gammaln, logsumexp

from bgre_jax._compiled.arrays import combine
from bgre_jax.errors import InputError
from bgre_jax.models import state as definition
from bgre_jax.models.parameters import Parameters, require_summable, resolve, stick_weights
from bgre_jax.models.state import Data, Target
from bgre_jax.models.student import student_log_cdf

_LOG_TWO_PI = np.log(2 * np.pi)
NEVER = -1e100
"""Stands for the log of 0 inside sums of exponentials, where an infinity has no slope."""


def log_density(parameters: Parameters, target: Target, labels: Array | None = None) -> Array:
    """The log of the prior density times the likelihood, in standardised units.

    Parameters
    ----------
    parameters
        Arrays by name, as `numpyro_model` samples them or `parameters_of` takes them from a state.
        A parameter of the base measure that is left out has the prior's value. An entry that the
        prior fixes is ignored, but has a proper density of its own, so that samplers may move it.
        The rows' Student weights and skew offsets are integrated out unless they are given.
    target
    labels : (N,)
        Each unit's group. By default the labels are summed out, unless they are known. Given
        labels and no ``breaks``, the density is conditional on the partition.
    """
    target = jax.tree.map(jnp.asarray, target)
    data, values = target.data, resolve(parameters, target)
    labels = data.known if labels is None else labels
    if labels is None:
        by_unit = logsumexp(log_joint_by_slot(parameters, target), axis=0)
    else:
        labels = jnp.pad(jnp.asarray(labels), (0, len(data.active) - len(labels)))
        by_unit = _log_likelihood(values, data, labels)
        if "breaks" in parameters:
            by_unit += _log_label_prior(values, target)[labels, jnp.arange(len(labels))]
    return log_prior(parameters, target) + jnp.where(data.active, by_unit, 0.0).sum()


def log_joint_by_slot(parameters: Parameters, target: Target) -> Array:
    """(K, N) The log probability of each unit's being in each slot, and of its outcomes."""
    require_summable(target)
    values = resolve(parameters, target)
    slots = jnp.arange(values["group"].shape[1])[:, None]
    log_likelihood = jax.vmap(lambda slot: _log_likelihood(values, target.data, slot))(slots)
    return _log_label_prior(values, target) + log_likelihood


def _log_label_prior(values: Parameters, target: Target) -> Array:
    data, size = target.data, values["group"].shape[1]
    if data.known is not None:
        return jnp.where(jnp.arange(size)[:, None] == data.known, 0.0, NEVER)
    if "breaks" not in values:
        raise InputError("Summing the labels out needs 'breaks' in parameters. Or give labels.")
    log_weights = stick_weights(values["breaks"], values["concentration"], target)
    log_weights = jnp.broadcast_to(
        jnp.maximum(log_weights, NEVER)[:, None], (size, data.active.size)
    )
    if data.membership is None:
        return log_weights
    table = jnp.pad(data.membership, ((0, size - len(data.membership)), (0, 0)))
    by_table = jnp.maximum(jnp.log(table), NEVER) + jnp.log1p(-values["distrust"])
    listed = jnp.logaddexp(by_table, log_weights + jnp.log(values["distrust"]))
    return jnp.where(table.sum(0) > 0, listed, log_weights)


def _log_likelihood(values: Parameters, data: Data, labels: Array) -> Array:
    """(N,) Each unit's log likelihood, given (N,) labels or (1,) for all."""
    error = data.outcome - combine(data.common, values["common"])
    error -= combine(data.grouped, values["group"][:, labels]) + combine(data.unit, values["unit"])
    if "path" in values:
        error -= values["path"][:, labels]
    if "shocks" in values:
        error -= values["shocks"][:, None]

    variance = jnp.broadcast_to(values["variance"], values["group"].shape[1:])[labels]
    log_variance = jnp.log(variance / values.get("unit_precision", 1.0))
    by_row = combine(data.volatility, values["volatility"]) if len(data.volatility) else 0.0
    noise = error * data.weight * jnp.exp(-(log_variance + by_row) / 2)
    # A row may stand for several observations, so their constants are counted apart.
    rows = _log_error(noise, values) + (_LOG_TWO_PI - by_row) / 2
    return (data.weight * rows).sum(0) - data.n_rows * (log_variance + _LOG_TWO_PI) / 2


def _log_error(noise: Array, values: Parameters) -> Array:
    """The log density of standardised errors, with that of any latent variables given."""
    if "df" not in values:
        return stats.norm.logpdf(noise)
    df = values["df"]
    if "row_precision" in values:
        precision = values["row_precision"]
        total = _gamma(precision, df / 2, df / 2)
        if "skew" in values:
            total += np.log(2) + _normal(values["row_skew"], 0.0, 1 / precision)
            noise -= values["skew"] * values["row_skew"]
        return total + _normal(noise, 0.0, 1 / precision)
    if "skew" not in values:
        return stats.t.logpdf(noise, df)
    width = jnp.sqrt(1 + values["skew"] ** 2)
    tilt = values["skew"] * noise * jnp.sqrt((df + 1) / (df * width**2 + noise**2))
    return np.log(2) + stats.t.logpdf(noise, df, scale=width) + student_log_cdf(tilt, df + 1)


def log_prior(parameters: Parameters, target: Target) -> Array:
    """The log prior density of the parameters that are given, but for those by row."""
    values, prior = resolve(parameters, target), target.prior

    def spread(name: str) -> Array:
        law = getattr(prior, name.removesuffix("_variance"))
        return _inverse_gamma(parameters[name], law.shape, law.scale)

    terms = {
        "common": lambda x: _coefficients(x, prior.common_mean, values["common_variance"]),
        "group_mean": lambda x: _coefficients(x, prior.group_mean, prior.group_mean_variance),
        "group": lambda x: _coefficients(x.T, values["group_mean"], values["group_variance"]),
        "unit": lambda x: _unit_coefficients(x, values["unit_variance"], target.data.active),
        "path": lambda x: _paths(x, values["path_variance"], target),
        "shocks": lambda x: _shocks(x, values, target.data.gaps),
        "variance": lambda x: _error_variances(x, values["variance_scale"], target),
        "variance_scale": lambda x: -x,
        "breaks": lambda x: -x,
        "concentration": lambda x: _gamma(x, prior.concentration_shape, prior.concentration_rate),
        "distrust": lambda x: stats.beta.logpdf(x, *definition.DISTRUST_PRIOR),
        "volatility": lambda x: stats.norm.logpdf(x, 0.0, definition.VOLATILITY_SD),
        "skew": lambda x: stats.norm.logpdf(x, 0.0, definition.SKEW_SD),
        "df": lambda x: _degrees_of_freedom(x, definition.TAILS_PRIOR),
        "unit_df": lambda x: _degrees_of_freedom(x, definition.SPREAD_PRIOR),
        "unit_precision": lambda x: _gamma(x, values["unit_df"] / 2, values["unit_df"] / 2),
        "shock_persistence": lambda x: (
            stats.norm.logpdf(jnp.arctanh(x), *definition.PERSISTENCE_PRIOR) - jnp.log1p(-(x**2))
        ),
    }
    spreads = [f"{name}_variance" for name in ("common", "group", "unit", "path", "shock")]
    if unknown := parameters.keys() - {*terms, *spreads, *definition.ROW_FIELDS}:
        raise InputError(
            f"No model has a parameter named {min(unknown)!r}. "
            f"The names are {', '.join(sorted([*terms, *spreads]))}."
        )
    logs = [terms[name](jnp.asarray(x)) for name, x in parameters.items() if name in terms]
    logs += [spread(name) for name in spreads if name in parameters]
    return sum((log.sum() for log in logs), jnp.zeros(()))


def _coefficients(x: Array, mean: Array, variance: Array) -> Array:
    return _normal(x, mean, jnp.where(variance > 0, variance, 1.0))


def _unit_coefficients(x: Array, variance: Array, active: Array) -> Array:
    is_flat = jnp.isinf(variance)[:, None]
    logs = _normal(x, 0.0, jnp.where(is_flat, 1.0, variance[:, None]))
    return jnp.where(is_flat & active, 0.0, logs)


def _paths(x: Array, variance: Array, target: Target) -> Array:
    is_linked = (target.data.gaps > 0) & (target.structure.path == "random-walk")
    previous = jnp.pad(x, ((1, 0), (0, 0)))[:-1] * is_linked[:, None]
    return _normal(x, previous, variance * target.prior.path_profile[:, None])


def _shocks(x: Array, values: Parameters, gaps: Array) -> Array:
    is_linked = (gaps > 0) & (jnp.arange(len(gaps)) > 0)
    link = jnp.where(is_linked, values["shock_persistence"] ** jnp.maximum(gaps, 1), 0.0)
    return _normal(x, link * jnp.roll(x, 1), values["shock_variance"] * (1 - link**2))


def _error_variances(x: Array, scale: Array, target: Target) -> Array:
    prior = target.prior
    # Without a floor, one so low that it cuts off nothing keeps the slope finite.
    learned_mass = jnp.log(-jnp.expm1(-scale / jnp.maximum(prior.variance_floor, 1e-100)))
    log_mass = jnp.where(prior.variance_scale_learned, learned_mass, prior.variance_log_mass)
    logs = _inverse_gamma(x, prior.variance_shape, scale) - log_mass
    return jnp.where(x >= prior.variance_floor, logs, -jnp.inf)


def _degrees_of_freedom(df: Array, prior: tuple[float, float]) -> Array:
    return stats.norm.logpdf(jnp.log(df - 2), *prior) - jnp.log(df - 2)


def _normal(x: Array, mean: Array | float, variance: Array) -> Array:
    return -((x - mean) ** 2 / variance + jnp.log(variance) + _LOG_TWO_PI) / 2


def _gamma(x: Array, shape: Array, rate: Array) -> Array:
    return shape * jnp.log(rate) - gammaln(shape) + (shape - 1) * jnp.log(x) - rate * x


def _inverse_gamma(x: Array, shape: Array, scale: Array) -> Array:
    return shape * jnp.log(scale) - gammaln(shape) - (shape + 1) * jnp.log(x) - scale / x
