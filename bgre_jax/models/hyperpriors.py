"""The prior in standardised units: the default one, the paper's, and a user's changes to them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bgre_jax._compiled.tracing import is_traced, namespace
from bgre_jax.core.data import Hyperprior, Spread
from bgre_jax.core.partition import PartitionPrior
from bgre_jax.core.terms import Scales, Term
from bgre_jax.errors import InputError
from bgre_jax.models.prior import Prior


def build_hyperprior(
    prior: Prior,
    partition: PartitionPrior,
    terms: Mapping[str, list[Term]],
    scales: Scales,
    n_units: int,
    n_named: int,
    own: Mapping[str, Any],
) -> Hyperprior:
    """The prior of every parameter. `prior` is `in_force`, and `own` has the parts' constants."""
    return Hyperprior(
        common_mean=_floats([term.prior.mean for term in terms["common"]]),
        common=_stack(terms["common"]),
        group_mean=_floats([term.prior.mean for term in terms["grouped"]]),
        group_mean_variance=_floats([term.prior.mean_variance for term in terms["grouped"]]),
        group=_stack(terms["grouped"]),
        unit=_stack(terms["unit"]),
        own=own,
        **_variance_fields(prior, scales),
        **partition_constants(prior, partition, n_units, n_named),
    )


def _variance_fields(prior: Prior, scales: Scales) -> dict[str, Any]:
    floor = scales.floor
    if prior.variance_floor is not None:
        floor = prior.variance_floor / scales.outcome / scales.outcome
    mass: Any = 1.0
    shape, scale = 1.0, 1.0
    if prior.variance is not None:
        shape, scale = prior.variance[0], prior.variance[1] / scales.outcome / scales.outcome
        if is_traced(scale) and prior.variance_floor != 0:
            from jax.scipy.special import gammainc

            mass = gammainc(shape, scale / floor).clip(1e-300)
        elif not is_traced(scale) and floor > 0:
            from scipy import special

            mass = max(special.gammainc(shape, scale / floor), 1e-300)
    return {
        "variance_shape": np.float64(shape),
        "variance_scale": _floats(scale),
        "variance_floor": _floats(floor),
        "variance_scale_learned": np.bool_(prior.variance is None),
        "variance_log_mass": namespace(mass).log(_floats(mass)),
    }


def partition_constants(
    prior: Prior, partition: PartitionPrior, n_units: int, n_named: int
) -> dict[str, Any]:
    """The fields of any family's prior that a prior on partitions reads."""
    stated = prior.concentration
    if prior.expected_groups is not None:
        stated = 2.0, _rate_for_groups(prior.expected_groups, partition, n_units, shape=2.0)
    is_fixed = isinstance(stated, float)
    shape, rate = (stated, 1.0) if is_fixed else stated or partition.usual_concentration
    return {
        "concentration_shape": np.float64(shape),
        "concentration_rate": np.float64(rate),
        "concentration_learned": np.bool_(not is_fixed),
        "n_named": namespace(n_named).int32(n_named),
    }


def _rate_for_groups(
    expected: float, partition: PartitionPrior, n_units: int, shape: float
) -> float:
    """The rate of the concentration's Gamma prior under which the mean count is `expected`."""
    from scipy import optimize, special

    if expected > 0.99 * n_units:
        raise InputError(
            f"A prior's expected_groups must be below the number of units, {n_units}, "
            f"not {expected:g}."
        )
    nodes, weights = special.roots_genlaguerre(64, shape - 1)

    def excess(log_rate: float) -> float:
        counts = partition.expected_groups(nodes * np.exp(-log_rate), n_units)
        return weights @ counts / weights.sum() - expected

    if (least := expected + excess(40.0)) >= expected:
        raise InputError(
            f"{partition} expects at least {least:.3g} groups among {n_units:,} units, not "
            f"{expected:g}. Raise expected_groups, or choose another prior on partitions."
        )
    return float(np.exp(optimize.brentq(excess, -np.log(1e3 * n_units), 40.0)))


def _stack(terms: list[Term]) -> Spread:
    value, shape, scale, learned = (
        _floats([term.prior.spread[at] for term in terms]) for at in range(4)
    )
    return Spread(value, shape, scale, learned > 0)


def _floats(values: Any) -> Any:
    return namespace(values).array(values, float)[()]
