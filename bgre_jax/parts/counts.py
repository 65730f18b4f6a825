"""Negative binomial counts with a log link, and the normal regression that approximates them."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax.core import likelihood
from bgre_jax.core.data import Data, Hyperprior
from bgre_jax.core.distributions import Field
from bgre_jax.core.negative_binomial import log_chance, log_kernel
from bgre_jax.core.part import Constraint, MeanTerm, Part, Stage, VarianceTerm
from bgre_jax.core.state import Block, State, takes_streams, when
from bgre_jax.core.target import Target

TUNING_SWEEPS = 200
"""The approximation is tuned in these first sweeps, and is fixed from then on."""

_FIRST_DISPERSION = 0.3


@dataclass(frozen=True)
class Counts(Part):
    """A row's mean is the log of its expected count, and its error variance is the dispersion.

    The (R, N) fields ``working_outcome`` and ``working_weight`` define a normal regression with
    nearly the same likelihood, as in iteratively reweighted least squares. It only makes proposals
    (see `bgre_jax.samplers.counts`), and has no effect on the posterior.

    Attributes
    ----------
    fixes_variance
        True in that regression, whose weights hold all of the variance.
    """

    fixes_variance: bool = False
    cost = 3e-4, 600.0

    def fields(self) -> dict[str, Field]:
        def outcome(target: Target) -> Array:
            count, logs = target.data.limits
            return target.data.outcome - logs + jnp.log(count + 0.5)

        def weight(target: Target) -> Values:
            return target.data.weight / (1 / (target.data.limits[0] + 0.5) + _FIRST_DISPERSION)

        return {
            "working_outcome": Field(None, outcome, "row unit"),
            "working_weight": Field(None, weight, "row unit"),
        }

    def blocks(self) -> dict[str, tuple[Stage, Block]]:
        tuning = when(lambda clock: (clock >= 0) & (clock < TUNING_SWEEPS), tune)
        return {"approximation": (Stage.SCALES, tuning)}

    def log_rows(self, error: Array, inverse: Array, data: Data) -> Array:
        return data.weight * log_chance(*_arguments(error, inverse, data))

    def log_rows_given_scale(self, error: Array, inverse: Array, data: Data) -> Array:
        return data.weight * log_kernel(*_arguments(error, inverse, data))

    def approximation(self, state: State, target: Target) -> tuple[State, Target]:
        def is_kept(part: Part) -> bool:
            is_variance = isinstance(part, VarianceTerm) and not isinstance(part, MeanTerm)
            return not (is_variance or isinstance(part, Constraint | Counts))

        parts = *filter(is_kept, target.structure.parts), Counts(fixes_variance=True)
        outcome, weight = state.working_outcome, jnp.sqrt(state.working_weight)
        data = target.data._replace(outcome=outcome, weight=weight)
        normal = Target(replace(target.structure, parts=parts), data, target.prior)
        return state._replace(variance=jnp.ones_like(state.variance)), normal

    def summary(
        self, draws: State, prior: Hyperprior, scale: float, columns: list[str]
    ) -> dict[str, Values]:
        return {"dispersion": (draws.variance * draws.sizes).sum(-1) / draws.sizes.sum(-1)}


def _arguments(error: Array, inverse: Array, data: Data) -> tuple[Values, Array, Array]:
    """(R, N) Each row's count, log mean and size, from its scaled error."""
    (count, logs), inverse = data.limits, jnp.where(data.weight > 0, inverse, 1.0)
    return count, logs - error / inverse, inverse**2


@takes_streams
def tune(rng_key: object, state: State, target: Target) -> State:
    """Move the approximation towards the likelihood's expansion at the present state.

    It is a running mean that forgets the start. So the approximation ends up with the likelihood's
    mean slope and curvature over the posterior, which suits small counts better than those at a
    mode. Newton's step overshoots from below, so the first are capped.
    """
    rate = 4 / (4.0 + state.clock)
    outcome, weight = expansion(state, target, rate)
    outcome = state.working_outcome + rate * (outcome - state.working_outcome)
    return state._replace(working_outcome=outcome, working_weight=weight)


def expansion(state: State, target: Target, rate: Values | float = 0.0) -> tuple[Values, Values]:
    """The working outcome that has the likelihood's slope at a state, and its weights.

    Those are the state's, moved by this share of the way to the Fisher information there.
    """
    data, residual = target.data, likelihood.residual(state, target)
    inverse = likelihood.inverse_scale(state, data, target.structure.parts)
    count, log_mean, size = _arguments(inverse * residual, inverse, data)
    mean = jnp.exp(log_mean.clip(-100, 100))
    information = data.weight / (1 / mean + 1 / size)
    cap = jnp.where(state.clock < 0, jnp.inf, 2 * 1.25**state.clock)
    slope = information * jnp.minimum(count / mean - 1, cap)
    weight = state.working_weight + rate * (information - state.working_weight)
    return data.outcome - residual + slope / jnp.where(weight > 0, weight, 1.0), weight
