"""A user's `Prior` as the arrays of a `Hyperprior`, in standardised units.

The parts state the priors of their coefficients, which are only stacked here. This module adds the
priors of the error variances and of the concentration, and the paper's prior of the effects.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bgre_jax._runtime.linear_algebra import pseudoinverse, qr_triangle
from bgre_jax._runtime.tracing import is_traced, larger, namespace
from bgre_jax.core.data import HalfCauchySpread, Hyperprior, Spread
from bgre_jax.core.partition import PartitionPrior
from bgre_jax.core.terms import Effects, Scales, Term, mean_of
from bgre_jax.errors import InputError
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior, entries

PAPER_UNIT_EFFECTS = (3.0, 2.0)
"""The shape and scale of the paper's inverse gamma prior of the unit effects' variance."""

_PAPER_INFLATION = 200.0
"""The paper's prior covariance of the effects, as a multiple of that of pooled least squares."""


def fixes_effects(prior: Prior) -> bool:
    """Whether the prior is stated for the effects themselves, so that columns cannot be centred."""
    return prior.base == "paper" or prior.effects is not None


def fixed_effects(
    model: Model,
    prior: Prior,
    outcome: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    scale: float,
) -> Effects:
    """The user's prior of the effects, or else the paper's: pooled least squares, inflated.

    `outcome` and `rows` are (T, N), and `columns` are the (p, T, N) lags and regressors.
    """
    n_periods, varying = len(rows), model.effects == "varying"
    if prior.effects is not None:
        size = n_periods if varying else 1
        mean, sd = (
            np.array(entries("effects", value, size, "period with its own effect"))
            for value in prior.effects
        )
        return Effects(mean / scale, (sd / scale) ** 2, np.zeros((0, n_periods)))

    xp = namespace(outcome, columns)
    both = xp.concatenate([columns, outcome[None]])
    means = mean_of(both, rows, by_period=varying)
    within = (both - means[..., None])[:, rows].T
    sizes = xp.linalg.norm(within[:, :-1], axis=0) + 1e-300
    inverse = pseudoinverse(qr_triangle(within[:, :-1] / sizes)) / sizes[:, None]
    slopes = inverse @ inverse.T @ (within[:, :-1].T @ within[:, -1])
    dof = max(len(within) - len(columns) - (n_periods if varying else 1), 1)
    noise = larger(((within[:, -1] - within[:, :-1] @ slopes) ** 2).sum() / dof, 1e-12)
    is_pooled = model.partition == "none" and model.unit_effects is None
    noise *= 1.0 if is_pooled else _PAPER_INFLATION

    mean, loadings = means[-1] - slopes @ means[:-1], xp.sqrt(noise) * inverse.T @ means[:-1]
    if varying:
        return Effects(mean, noise / rows.sum(1), loadings)
    if model.partition == "none" and model.unit_effects == "normal":
        # The paper gives the units' mean effect their own variance: here, its prior mean.
        shape, spread = PAPER_UNIT_EFFECTS
        return Effects(mean, xp.full(n_periods, spread / (shape - 1) / scale**2), loadings[:0])
    return Effects(mean, noise / rows.sum() + (loadings**2).sum(0), loadings[:0])


def build_hyperprior(
    prior: Prior,
    partition: PartitionPrior,
    terms: Mapping[str, list[Term]],
    scales: Scales,
    n_units: int,
    n_named: int,
    own: Mapping[str, Any],
) -> Hyperprior:
    """Assemble the hyperparameters. `prior` is from `in_force`; `own` has the parts' constants."""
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
    """The fields of `Hyperprior` that describe the truncated prior of the error variances."""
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
    """The rate of the concentration's gamma prior that gives `expected` groups on average."""
    from scipy import optimize, special

    if expected > 0.99 * n_units:
        raise InputError(
            f"A prior's expected_groups must be below the number of units, {n_units}, "
            f"not {expected:g}."
        )
    # Gauss-Laguerre quadrature averages over the concentration.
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
    kinds = {type(term.prior.spread) for term in terms}
    if HalfCauchySpread in kinds and len(kinds) > 1:
        raise InputError("With controls=True, a part cannot have terms by unit. Drop one of them.")
    return next(iter(kinds), Spread)(value, shape, scale, learned > 0)


def _floats(values: Any) -> Any:
    return namespace(values).array(values, float)[()]
