"""The mixture of finite mixtures, a prior on partitions (Miller and Harrison, 2018).

The number m of groups, empty ones included, is random and finite. The split-merge move sums it out.
The blocks here draw it given the partition, and give every one of the m groups a component.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from bgre_jax._runtime.random import Key, log_gamma, split, uniform
from bgre_jax.core.distributions import Field
from bgre_jax.core.state import AnyTarget, Block, State, takes_streams
from bgre_jax.partitions.process import (
    DirichletProcess,
    WeightsInfo,
    with_concentration,
    with_weights,
)

_SPARE_TERMS = 48
"""The series over the number of empty groups is cut after twice the capacity plus this."""


@dataclass(frozen=True)
class MixtureOfFiniteMixtures(DirichletProcess):
    """A finite mixture of ``1 + Poisson(concentration)`` groups, with flat Dirichlet weights.

    Some groups may be empty. If the model is right, the posterior concentrates on the true number
    of groups as units are added (Miller and Harrison, 2018). Under the concentration's default
    prior that number is geometric, with a mean of 4. The class takes no arguments.

    Examples
    --------
    >>> model = bg.Model(groups=bg.partitions.MixtureOfFiniteMixtures())
    >>> model.groups.expected_groups(np.array([3.0]), 1000).round(1)
    array([4.])
    """

    usual_concentration = 1.0, 1 / 3

    def blocks(self) -> dict[str, Block]:
        return {"concentration": draw_concentration, "weights": draw_weights}

    def log_probability(self, state: State, target: AnyTarget) -> Array:
        return logsumexp(_log_terms(state)) + gammaln(state.sizes + 1.0).sum()

    def log_division(
        self, state: State, log_whole: Array, log_shares: Array, is_divided: Array
    ) -> Array:
        """The factor depends on the number of groups after the split, empty ones included."""
        n_after = (state.log_weights > -jnp.inf).sum() + ~is_divided
        return jnp.log(state.concentration * n_after) + log_whole + log_shares.sum()

    def breaks(self, n_slots: int) -> Field:
        """Standard exponential variables, started so that every component has positive weight."""
        return super().breaks(n_slots)._replace(start=np.full(n_slots - 1, 1 / n_slots))

    def broken_weights(self, breaks: Array, state: State, target: AnyTarget) -> Array:
        """The weights are the gaps into which the points of a Poisson process cut [0, 1]."""
        gaps = breaks / state.concentration
        left = 1 - jnp.concatenate([jnp.zeros(1), jnp.cumsum(gaps)])
        weights = jnp.minimum(jnp.append(gaps, 1.0), left)
        return jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1.0)), -jnp.inf)

    def expected_groups(self, concentration: np.ndarray, n_units: int) -> np.ndarray:
        from scipy.special import hyp1f1

        return n_units - (n_units - 1) * hyp1f1(1, n_units + 1, -concentration)


def _log_terms(state: State) -> Array:
    r"""The log joint probability of the partition and of 0, 1, ... empty groups.

    With m groups in all it is :math:`p(m) \, m! / (m - K)! \cdot \Gamma(m) / \Gamma(m + N)`, times
    a factor :math:`\prod n_k!` that is left out here.
    """
    n_groups, n_units, rate = (state.sizes > 0).sum(), state.sizes.sum(), state.concentration
    first = (n_groups - 1) * jnp.log(rate) - rate
    first += gammaln(n_groups + 1.0) - gammaln(1.0 * n_groups + n_units)
    n_empty = jnp.arange(1.0, 2 * len(state.sizes) + _SPARE_TERMS)
    ratios = rate * (n_groups + n_empty) / (n_empty * (n_groups + n_empty + n_units - 1))
    return first + jnp.concatenate([jnp.zeros(1), jnp.cumsum(jnp.log(ratios))])


def _draw_n_empty(rng_key: Key, state: State) -> tuple[Array, WeightsInfo]:
    """Draw the number of empty groups given the partition, and report any overflow."""
    logs = _log_terms(state)
    cumulative = jnp.cumsum(jnp.exp(logs - logs.max()))
    count = (cumulative < uniform(rng_key) * cumulative[-1]).sum()
    is_cut_short = logs[-1] > logs.max() - 30
    return count, WeightsInfo((count > (state.sizes == 0).sum()) | is_cut_short)


@takes_streams
def draw_concentration(rng_key: Key, state: State, target: AnyTarget) -> tuple[State, WeightsInfo]:
    """Draw the number m of groups, then the concentration from ``Gamma(s + m - 1, r + 1)``."""
    key_count, key_gamma = split(rng_key)
    n_empty, info = _draw_n_empty(key_count, state)
    shape = target.prior.concentration_shape + (state.sizes > 0).sum() + n_empty - 1
    drawn = jnp.exp(log_gamma(key_gamma, shape)) / (target.prior.concentration_rate + 1)
    return with_concentration(state, target, drawn), info


@takes_streams
def draw_weights(rng_key: Key, state: State, target: AnyTarget) -> tuple[State, WeightsInfo]:
    """Draw the number of empty groups given the partition, then all the groups' weights."""
    key_count, key_gamma = split(rng_key)
    n_empty, info = _draw_n_empty(key_count, state)
    shapes = jnp.stack([state.sizes + 1.0, jnp.ones(len(state.sizes))])
    occupied, empty = log_gamma(key_gamma, shapes)
    empty = jnp.where(jnp.arange(len(empty)) < n_empty, empty, -jnp.inf)
    state = with_weights(state, occupied, empty)
    return state._replace(log_weights=jax.nn.log_softmax(state.log_weights)), info
