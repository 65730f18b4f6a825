"""Partitions with named groups: a table of likely ones, a finite mixture, or known ones."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.random import Key, log_gamma, split, uniform
from bgre_jax._runtime.tracing import Generator, as_array
from bgre_jax.core.distributions import Beta, Field
from bgre_jax.core.moves import MoveInfo, accept, choose, swap_components
from bgre_jax.core.partition import Chooser, is_named
from bgre_jax.core.state import AnyTarget, Block, State, takes_streams
from bgre_jax.partitions.process import DirichletProcess, is_in_play, log_slice_level

# --------------------------------------------------------------------------------------------------
# A researcher's table of likely groups, which the data may overrule.


DISTRUST_PRIOR = Beta(0.6, 1.4)


@dataclass(frozen=True)
class MembershipTable(DirichletProcess):
    """A listed unit follows the table, or with chance ``distrust`` is ``free`` of it."""

    names_groups = True
    moves = ("split_merge", "labels")

    def fields(self) -> dict[str, Field]:
        distrust = Field(DISTRUST_PRIOR, 0.3, support=(0.0, 1.0))
        return super().fields() | {"distrust": distrust, "free": Field(None, True, "unit")}

    def blocks(self) -> dict[str, Block]:
        return {"distrust": draw_distrust, **super().blocks(), "swap_names": swap_names}

    def draw_labels(
        self, rng_key: Key, state: State, target: AnyTarget, choose: Chooser
    ) -> tuple[State, Any]:
        """The flags of free units are integrated out, and redrawn."""
        state, info = super().draw_labels(rng_key, state, target, choose)
        return _draw_free(split(rng_key)[1], state, target), info

    def log_label_prior(self, state: State, target: AnyTarget) -> Array:
        return log_chances(state, target)

    def free_units(self, state: State, target: AnyTarget) -> Values:
        return state.free & target.data.active

    def start(
        self, target: AnyTarget, chain: int, n_groups: int, rng: Generator
    ) -> np.ndarray | int:
        """Every other chain starts from the table."""
        if chain % 2:
            return max(n_groups, int(target.prior.n_named))
        cumulative = (as_array(target.data.membership) + 1e-9).cumsum(0)
        return (cumulative < rng.random(cumulative.shape[1]) * cumulative[-1]).sum(0, np.int32)

    def summary(self, draws: State, prior: Any) -> dict[str, Values]:
        return {"distrust": draws.distrust} | super().summary(draws, prior)


def log_chances(state: State, target: AnyTarget) -> Array:
    """(K, N) The log chance of reaching each component. Where it is 0, it still has a slope."""
    chances = jnp.add(*_chances(state, target))
    return jnp.where(chances > 0, jnp.log(jnp.where(chances > 0, chances, 1.0)), -jnp.inf)


def _chances(state: State, target: AnyTarget) -> tuple[Array, Array]:
    """(K, N) The chance of reaching each component through the table, and through the weights."""
    table = target.data.membership
    table = jnp.pad(table, ((0, len(state.log_weights) - len(table)), (0, 0)))
    distrust = jnp.where(table.sum(0) > 0, state.distrust, 1.0)
    return (1 - distrust) * table, distrust * jnp.exp(state.log_weights)[:, None]


def _in_own_component(values: Array, state: State) -> Array:
    return jnp.take_along_axis(values, state.labels[None], 0)[0]


def _draw_free(rng_key: Key, state: State, target: AnyTarget) -> State:
    by_table, by_weights = (_in_own_component(chance, state) for chance in _chances(state, target))
    follows_table = uniform(rng_key, by_table.shape) * (by_table + by_weights) < by_table
    return state._replace(free=~follows_table)


@takes_streams
def draw_distrust(rng_key: Key, state: State, target: AnyTarget) -> State:
    """Draw the chance that a listed unit ignores the membership table, given which do."""
    is_listed = target.data.membership.sum(0) > 0
    counts = jnp.stack([(is_listed & state.free).sum(), (is_listed & ~state.free).sum()])
    first, second = log_gamma(rng_key, jnp.array([*DISTRUST_PRIOR]) + counts)
    return state._replace(distrust=jax.nn.sigmoid(first - second))


@takes_streams
def swap_names(rng_key: Key, state: State, target: AnyTarget) -> tuple[State, MoveInfo]:
    """Propose that a named group and another exchange their units, parameters and weights.

    Without it, a group that formed under the wrong name of a membership table would keep it.
    A named weight has a flat prior where a new atom's has the factor ``1 / w``, which enters
    the ratio. The flags of free units are integrated out, and redrawn.
    """
    key_first, key_second, key_accept, key_free = split(rng_key, 4)
    named = is_named(state, target)
    first, second = choose(key_first, named), choose(key_second, is_in_play(state, target))
    proposal = swap_components(state, first, second, target, weights=True)

    def log_prior(state: State) -> Array:
        own = _in_own_component(log_chances(state, target), state)
        atom = jnp.where(named[second], 0.0, state.log_weights[second])
        return jnp.where(target.data.active, own, 0.0).sum() - atom

    is_reversible = named[second] | (state.log_weights[first] > log_slice_level(state))
    log_ratio = jnp.where(is_reversible, log_prior(proposal) - log_prior(state), -jnp.inf)
    state, info = accept(key_accept, log_ratio, proposal, state)
    return _draw_free(key_free, state, target), info


# --------------------------------------------------------------------------------------------------
# Partitions into named groups only: a finite mixture, and a grouping that is known.


@dataclass(frozen=True)
class Finite(DirichletProcess):
    """At most ``n_named`` groups, with flat Dirichlet weights."""

    can_grow = False
    names_groups = True
    moves = ("split_merge", "labels")
    spare_slots = 0

    def log_probability(self, state: State, target: AnyTarget) -> Array:
        """That of the partition, whichever components its groups have."""
        n_named = target.prior.n_named
        namings = gammaln(n_named + 1.0) - gammaln(n_named - (state.sizes > 0).sum() + 1.0)
        return super().log_probability(state, target) + namings

    def start(self, target: AnyTarget, chain: int, n_groups: int, rng: Generator) -> int:
        """All the groups, or in every fourth chain half of them."""
        n_named = int(target.prior.n_named)
        return n_named if chain % 4 != 1 else (n_named + 1) // 2


@dataclass(frozen=True)
class Known(DirichletProcess):
    """The labels are given. The weights serve new units whose group is not."""

    can_grow = False
    names_groups = True
    moves = ()
    spare_slots = 0

    def log_label_prior(self, state: State, target: AnyTarget) -> Array:
        """For new units: what ``membership`` says of them, or else the weights."""
        if target.data.membership is None:
            return super().log_label_prior(state, target)
        return log_chances(state._replace(distrust=0.0), target)

    def start(self, target: AnyTarget, chain: int, n_groups: int, rng: Generator) -> np.ndarray:
        return as_array(target.data.known)
