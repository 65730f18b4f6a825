"""The Pitman-Yor process (Pitman and Yor, 1997)."""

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
    stick_weights,
    with_concentration,
    with_empty_atoms,
)

_GHOSTS_PER_UNIT = 4.0


@dataclass(frozen=True)
class PitmanYor(DirichletProcess):
    """Many small groups beside the large: their number grows as the units' to the power `discount`.

    The weights fall so slowly that no short list of sticks holds all those above a level. So a
    Poisson number of *ghost* units, which have no data, is drawn from the weights, and the label
    step is among the atoms that hold one.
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
        """The atoms that hold a ghost. An empty one has a component only if it does."""
        n_ghosts = _GHOSTS_PER_UNIT * state.sizes.sum() * jnp.exp(state.log_weights)
        holds_one = -jnp.log(uniform(rng_key, n_ghosts.shape)) < n_ghosts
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
        """It depends on all the atoms that have a component, and on the weight that they leave."""
        discount, n_atoms = self.discount, (state.log_weights > -jnp.inf).sum() - is_divided
        mass = state.concentration + discount * n_atoms
        log_rest = jnp.log(jnp.maximum(1 - jnp.exp(state.log_weights).sum(), 1e-16))
        constant = gammaln(mass + 1) - gammaln(mass + discount) - math.lgamma(1 - discount)
        return constant + discount * (log_rest - log_whole - log_shares.sum())

    def breaks(self, n_slots: int) -> Field:
        """The sticks themselves."""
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
    r"""Draw the concentration :math:`a` given the partition, by Teh's (2006) auxiliary draws.

    With :math:`x \sim \mathrm{Beta}(a + 1, N - 1)`, and for each :math:`k < K` a flag :math:`y_k`
    of chance :math:`a / (a + kd)`, it is :math:`\mathrm{Gamma}(s + \sum y_k, r - \log x)`.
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
    r"""Draw the groups' weights given the partition, and find the empty atoms that hold a ghost.

    The K groups and the rest share :math:`\mathrm{Dirichlet}(n_k - d, a + Kd)`. Ghosts arrive at
    rate 1 and find the rest's atoms in the order of its sticks, each after an exponential wait at
    the rate of the weight that is still unfound.
    """
    key_held, key_sticks, key_waits = split(rng_key, 3)
    discount, is_held = target.structure.partition.discount, state.sizes > 0
    mass = state.concentration + discount * is_held.sum()
    # The rest comes first, so that a component's draw does not depend on how many components there are.
    shapes = jnp.concatenate([mass[None], jnp.where(is_held, state.sizes - discount, 1e9)])
    is_present = jnp.concatenate([jnp.array([True]), is_held])
    logs = jax.nn.log_softmax(jnp.where(is_present, log_gamma(key_held, shapes), -jnp.inf))

    later = mass + discount * jnp.arange(1, len(is_held) + 1)
    taken, passed = log_gamma(key_sticks, jnp.stack([jnp.full_like(later, 1 - discount), later]))
    log_passed = jnp.cumsum(jax.nn.log_sigmoid(passed - taken))
    log_unfound = logs[0] + jnp.concatenate([jnp.zeros(1), log_passed[:-1]])
    waits = -jnp.log(uniform(key_waits, later.shape)) * jnp.exp(-log_unfound)
    is_found = jnp.cumsum(waits) < _GHOSTS_PER_UNIT * state.sizes.sum()
    log_empty = jnp.where(is_found, log_unfound + jax.nn.log_sigmoid(taken - passed), -jnp.inf)
    overflow = is_found.sum() > (~is_held).sum()
    return with_empty_atoms(state, logs[1:], log_empty), WeightsInfo(overflow)
