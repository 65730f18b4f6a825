r"""Priors with named groups: a membership table, a finite mixture and a known partition.

A membership table gives a researcher's probability :math:`q_{ik}` that unit i is in named group k.
It is the paper's subjective prior, in a contamination model that lets the data overrule it:

.. math:: P(g_i = k) = (1 - \epsilon) \, q_{ik} + \epsilon \, w_k.

The contamination probability :math:`\epsilon` is the state's ``distrust``, and is learned. The
indicator ``free`` marks the units whose label is drawn from the weights :math:`w`, as an unlisted
unit's always is. Only those units inform the weights and can form new groups.
"""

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
from bgre_jax.partitions.process import DirichletProcess, is_in_play, log_threshold

DISTRUST_PRIOR = Beta(0.6, 1.4)


@dataclass(frozen=True)
class MembershipTable(DirichletProcess):
    """A Dirichlet process mixed with a table of prior membership probabilities."""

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
        """Draw the labels with the ``free`` indicators summed out, and then redraw those."""
        state, info = super().draw_labels(rng_key, state, target, choose)
        return _draw_free(split(rng_key)[1], state, target), info

    def log_label_prior(self, state: State, target: AnyTarget) -> Array:
        return log_label_probabilities(state, target)

    def free_units(self, state: State, target: AnyTarget) -> Values:
        return state.free & target.data.active

    def start(
        self, target: AnyTarget, chain: int, n_groups: int, rng: Generator
    ) -> np.ndarray | int:
        """Even chains start from labels drawn from the table, and odd ones from k-means."""
        if chain % 2:
            return max(n_groups, int(target.prior.n_named))
        cumulative = (as_array(target.data.membership) + 1e-9).cumsum(0)
        return (cumulative < rng.random(cumulative.shape[1]) * cumulative[-1]).sum(0, np.int32)

    def summary(self, draws: State, prior: Any) -> dict[str, Values]:
        return {"distrust": draws.distrust} | super().summary(draws, prior)


def log_label_probabilities(state: State, target: AnyTarget) -> Array:
    """(K, N) Each label's log prior probability, with a finite gradient even where it is 0."""
    total = jnp.add(*_probabilities(state, target))
    return jnp.where(total > 0, jnp.log(jnp.where(total > 0, total, 1.0)), -jnp.inf)


def _probabilities(state: State, target: AnyTarget) -> tuple[Array, Array]:
    """(K, N) The two terms of each label's probability: from the table, and from the weights."""
    table = target.data.membership
    table = jnp.pad(table, ((0, len(state.log_weights) - len(table)), (0, 0)))
    # Known groups have no distrust.
    distrust = jnp.where(table.sum(0) > 0, state.get("distrust", 0.0), 1.0)
    return (1 - distrust) * table, distrust * jnp.exp(state.log_weights)[:, None]


def _in_own_component(values: Array, state: State) -> Array:
    return jnp.take_along_axis(values, state.labels[None], 0)[0]


def _draw_free(rng_key: Key, state: State, target: AnyTarget) -> State:
    """Draw whether each unit's label came from the weights, and not from the table."""
    by_table, by_weights = (_in_own_component(one, state) for one in _probabilities(state, target))
    follows_table = uniform(rng_key, by_table.shape) * (by_table + by_weights) < by_table
    return state._replace(free=~follows_table)


@takes_streams
def draw_distrust(rng_key: Key, state: State, target: AnyTarget) -> State:
    """Draw the contamination probability from its conjugate beta, given the ``free`` indicators."""
    is_listed = target.data.membership.sum(0) > 0
    counts = jnp.stack([(is_listed & state.free).sum(), (is_listed & ~state.free).sum()])
    first, second = log_gamma(rng_key, jnp.array([*DISTRUST_PRIOR]) + counts)
    return state._replace(distrust=jax.nn.sigmoid(first - second))


@takes_streams
def swap_names(rng_key: Key, state: State, target: AnyTarget) -> tuple[State, MoveInfo]:
    """Propose that a named group and another exchange their units, parameters and weights.

    This Metropolis label-switching move serves models with a membership table. Without it, a group
    that formed under the wrong name would keep that name. A named group's weight has a flat prior
    and an unnamed atom's has the factor :math:`1 / w`, which enters the acceptance ratio. The
    indicators of which units ignore the table are summed out, and then redrawn.

    Parameters
    ----------
    rng_key, state, target
        As for any `Block`. The target must have a membership table.

    Returns
    -------
    tuple of State and MoveInfo
        The next state, and whether the exchange was ``accepted``.

    Examples
    --------
    >>> table = pd.DataFrame({"cars": [0.9, 0.1], "office": [0.1, 0.9]}, ["Chrysler", "IBM"])
    >>> model = bg.Model(membership=table)
    >>> target = bg.models.prepare(formula, past, **keys, model=model).target
    >>> bg.samplers.default_blocks(target)["swap_names"] is bg.samplers.swap_names
    True
    """
    key_first, key_second, key_accept, key_free = split(rng_key, 4)
    named = is_named(state, target)
    first, second = choose(key_first, named), choose(key_second, is_in_play(state, target))
    proposal = swap_components(state, first, second, target, weights=True)

    def log_prior(state: State) -> Array:
        own = _in_own_component(log_label_probabilities(state, target), state)
        atom = jnp.where(named[second], 0.0, state.log_weights[second])
        return jnp.where(target.data.active, own, 0.0).sum() - atom

    # The reverse move can pick the unnamed atom only if its new weight is above the threshold.
    is_reversible = named[second] | (state.log_weights[first] > log_threshold(state))
    log_ratio = jnp.where(is_reversible, log_prior(proposal) - log_prior(state), -jnp.inf)
    state, info = accept(key_accept, log_ratio, proposal, state)
    return _draw_free(key_free, state, target), info


@dataclass(frozen=True)
class Finite(DirichletProcess):
    """A finite mixture of ``n_named`` groups, some perhaps empty, with flat Dirichlet weights."""

    can_grow = False
    names_groups = True
    moves = ("split_merge", "labels")
    spare_slots = 0

    def log_probability(self, state: State, target: AnyTarget) -> Array:
        """The partition's log probability, summed over the ways to name its groups."""
        n_named = target.prior.n_named
        namings = gammaln(n_named + 1.0) - gammaln(n_named - (state.sizes > 0).sum() + 1.0)
        return super().log_probability(state, target) + namings

    def start(self, target: AnyTarget, chain: int, n_groups: int, rng: Generator) -> int:
        """Start from as many clusters as there are groups, or in every fourth chain from half."""
        n_named = int(target.prior.n_named)
        return n_named if chain % 4 != 1 else (n_named + 1) // 2


@dataclass(frozen=True)
class Known(DirichletProcess):
    """A partition that is given. Its weights serve only new units whose group is unknown."""

    can_grow = False
    names_groups = True
    moves = ()
    spare_slots = 0

    def log_label_prior(self, state: State, target: AnyTarget) -> Array:
        """A new unit's label follows its row of ``membership`` if it has one, else the weights."""
        if target.data.membership is None:
            return super().log_label_prior(state, target)
        return log_label_probabilities(state, target)

    def start(self, target: AnyTarget, chain: int, n_groups: int, rng: Generator) -> np.ndarray:
        return as_array(target.data.known)
