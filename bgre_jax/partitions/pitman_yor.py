"""The Pitman-Yor process prior on partitions (Pitman and Yor, 1997).

Its weights decay so slowly that no short run of stick-breaking finds every atom above a fixed
level, as the Dirichlet process's label step needs. So the candidates are chosen another way. A
Poisson number of auxiliary units, which have no data, draw labels from the weights, and the label
step is restricted to the atoms that they hit. That set is finite and, given the weights,
independent of the real labels, so the step is exact.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._runtime.random import Key, log_gamma, split, uniform
from bgre_jax.core.distributions import Beta, Field
from bgre_jax.core.state import AnyTarget, Block, State, takes_streams
from bgre_jax.errors import InputError
from bgre_jax.partitions.process import (
    DirichletProcess,
    WeightsInfo,
    draw_dirichlet,
    stick_weights,
    with_concentration,
    with_weights,
)

_AUXILIARY_PER_UNIT = 4.0


@dataclass(frozen=True)
class PitmanYor(DirichletProcess):
    r"""The Pitman-Yor process prior, which expects many small groups beside the large ones.

    Its sticks are :math:`V_k \sim \mathrm{Beta}(1 - d, a + kd)`, for the discount :math:`d` and the
    concentration :math:`a`. The number of groups among :math:`N` units grows as :math:`N^d`.

    Parameters
    ----------
    discount
        :math:`d`, above 0 and below 1. A discount of 0 would be the Dirichlet process.

    Examples
    --------
    >>> model = bg.Model(groups=bg.partitions.PitmanYor(discount=0.5))
    >>> model.groups.expected_groups(np.array([1.0]), 100).round(1)
    array([20.7])
    """

    discount: float = 0.25

    def __post_init__(self) -> None:
        if not (isinstance(self.discount, float) and 0 < self.discount < 1):
            raise InputError(
                f"A discount must be a number above 0 and below 1, not {self.discount!r}. "
                "A discount of 0 is groups='dp'."
            )
        object.__setattr__(self, "discount", float(self.discount))

    def blocks(self) -> dict[str, Block]:
        return {"concentration": draw_concentration, "weights": draw_weights}

    def in_play(self, rng_key: Key, state: State, target: AnyTarget) -> Array:
        """(K,) The atoms that an auxiliary unit hits. No other empty atom has a component."""
        n_auxiliary = _AUXILIARY_PER_UNIT * state.sizes.sum() * jnp.exp(state.log_weights)
        holds_one = -jnp.log(uniform(rng_key, n_auxiliary.shape)) < n_auxiliary
        return jnp.where(state.sizes > 0, holds_one, state.log_weights > -jnp.inf)

    def log_probability(self, state: State, target: AnyTarget) -> Array:
        sizes, mass = state.sizes, state.concentration
        earlier = jnp.cumsum(sizes > 0) - 1
        opening = jnp.log(mass + self.discount * earlier) - math.lgamma(1 - self.discount)
        groups = jnp.where(sizes > 0, opening + gammaln(sizes - self.discount), 0.0)
        return groups.sum() + gammaln(mass) - gammaln(mass + sizes.sum())

    def log_division(
        self, state: State, log_whole: Array, log_shares: Array, is_divided: Array
    ) -> Array:
        """The factor depends on the number of atoms with a component, and on their total weight."""
        discount, n_atoms = self.discount, (state.log_weights > -jnp.inf).sum() - is_divided
        mass = state.concentration + discount * n_atoms
        log_rest = jnp.log(jnp.maximum(1 - jnp.exp(state.log_weights).sum(), 1e-16))
        constant = gammaln(mass + 1) - gammaln(mass + discount) - math.lgamma(1 - discount)
        return constant + discount * (log_rest - log_whole - log_shares.sum())

    def breaks(self, n_slots: int) -> Field:
        """The sticks, with their beta priors."""
        later = self.discount * np.arange(1, n_slots)
        return Field(
            lambda state, _: Beta(1 - self.discount, state.concentration + later),
            np.full(n_slots - 1, 0.5),
            "column",
            (0.0, 1.0),
        )

    def broken_weights(self, breaks: Array, state: State, target: AnyTarget) -> Array:
        return stick_weights(jnp.log(breaks), jnp.log1p(-breaks))

    def expected_groups(self, concentration: np.ndarray, n_units: int) -> np.ndarray:
        from scipy.special import poch

        discount = self.discount
        growth = poch(concentration + n_units, discount) / poch(concentration + 1, discount - 1)
        return (growth - concentration) / discount


@takes_streams
def draw_concentration(rng_key: Key, state: State, target: AnyTarget) -> State:
    r"""Draw the concentration :math:`a` given the partition, by Teh's (2006) auxiliary variables.

    Draw :math:`x \sim \mathrm{Beta}(a + 1, N - 1)`, and for :math:`0 < k < K` a Bernoulli
    :math:`y_k` of probability :math:`a / (a + kd)`. With a gamma prior of shape :math:`s` and rate
    :math:`r`, :math:`a \sim \mathrm{Gamma}(s + \sum y_k, r - \log x)`.
    """
    key_flags, key_beta, key_gamma = split(rng_key, 3)
    prior, mass, earlier = target.prior, state.concentration, jnp.arange(1, len(state.sizes))
    chance = mass / (mass + target.structure.partition.discount * earlier)
    flags = (uniform(key_flags, chance.shape) < chance) & (earlier < (state.sizes > 0).sum())
    first, second = log_gamma(key_beta, jnp.stack([mass + 1, state.sizes.sum() - 1]))
    rate = prior.concentration_rate + jax.nn.softplus(second - first)
    gamma = jnp.exp(log_gamma(key_gamma, prior.concentration_shape + flags.sum()))
    return with_concentration(state, target, gamma / rate)


@takes_streams
def draw_weights(rng_key: Key, state: State, target: AnyTarget) -> tuple[State, WeightsInfo]:
    r"""Draw the groups' weights given the partition, and the empty atoms that auxiliary units hit.

    The K groups and the remainder share :math:`\mathrm{Dirichlet}(n_k - d, a + Kd)`. Auxiliary
    units arrive as a Poisson process of rate 1. They discover the remainder's atoms in
    stick-breaking order, each after an exponential wait whose rate is the undiscovered weight.
    """
    key_dirichlet, key_sticks, key_waits = split(rng_key, 3)
    discount, is_occupied = target.structure.partition.discount, state.sizes > 0
    mass = state.concentration + discount * is_occupied.sum()
    log_rest, log_occupied = draw_dirichlet(key_dirichlet, state.sizes - discount, mass)

    later = mass + discount * jnp.arange(1, len(is_occupied) + 1)
    taken, passed = log_gamma(key_sticks, jnp.stack([jnp.full_like(later, 1 - discount), later]))
    log_passed = jnp.cumsum(jax.nn.log_sigmoid(passed - taken))
    log_unfound = log_rest + jnp.concatenate([jnp.zeros(1), log_passed[:-1]])
    waits = -jnp.log(uniform(key_waits, later.shape)) * jnp.exp(-log_unfound)
    is_found = jnp.cumsum(waits) < _AUXILIARY_PER_UNIT * state.sizes.sum()
    log_empty = jnp.where(is_found, log_unfound + jax.nn.log_sigmoid(taken - passed), -jnp.inf)
    overflow = is_found.sum() > (~is_occupied).sum()
    return with_weights(state, log_occupied, log_empty), WeightsInfo(overflow)
