"""The Dirichlet process, after any named groups. The other priors vary it."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._runtime.arrays import Values, by_unit, group_sum, log, materialize, sum_of_logs
from bgre_jax._runtime.random import Key, log_gamma, split, uniform
from bgre_jax._runtime.tracing import Generator
from bgre_jax.core.distributions import POSITIVE, Distribution, Field, Gamma, Learned
from bgre_jax.core.partition import Chooser, PartitionPrior, is_named, with_labels
from bgre_jax.core.state import AnyTarget, Block, State, takes_streams

# --------------------------------------------------------------------------------------------------
# The weights and the concentration of a partition whose groups have no order.
#
# The first ``n_named`` components have Dirichlet weight 1 each, and the
# rest of the weight, if the partition can grow, is a Dirichlet process.


SLICE_LEVEL = 0.05
"""Atoms with less than this many units' worth of weight sit out the label step."""

_STICKS_PER_COMPONENT = 2


class WeightsInfo(NamedTuple):
    """Whether the components were too few for the step to be exact."""

    overflow: Array


def weighted_sizes(state: State, target: AnyTarget) -> Values:
    """(K,) The number of units in each component whose group is drawn from the weights."""
    free = target.structure.partition.free_units(state, target)
    if free is target.data.active:
        return state.sizes
    return group_sum(free.astype(jnp.int32), state.labels, len(state.sizes))


def is_in_play(state: State, target: AnyTarget) -> Array:
    """(K,) The components that take part in the label step."""
    return is_named(state, target) | (state.log_weights > log_slice_level(state))


def log_slice_level(state: State) -> Array:
    """The log of the least weight that takes part in the label step."""
    return jnp.log(SLICE_LEVEL / state.sizes.sum())


def stick_weights(log_taken: Array, log_passed: Array) -> Array:
    """(K,) Log weights from K - 1 sticks. The last component takes what the others leave."""
    return jnp.append(log_taken, 0.0) + jnp.concatenate([jnp.zeros(1), jnp.cumsum(log_passed)])


def with_empty_atoms(state: State, log_held: Array, log_empty: Array) -> State:
    """The state with the (K,) weights of its groups, and with these in its empty components in order."""
    is_held = state.sizes > 0
    log_empty = log_empty[jnp.maximum(jnp.cumsum(~is_held) - 1, 0)]
    return state._replace(log_weights=jnp.where(is_held, log_held, log_empty))


def with_concentration(state: State, target: AnyTarget, drawn: Values) -> State:
    """The state with this concentration, if it is learned."""
    learned = jnp.maximum(drawn, 1e-200)
    return state._replace(
        concentration=jnp.where(target.prior.concentration_learned, learned, state.concentration)
    )


@takes_streams
def draw_concentration(rng_key: Key, state: State, target: AnyTarget) -> State:
    r"""Draw the concentration :math:`a` given the partition (Escobar and West, 1995).

    With :math:`m` free units, :math:`P` named groups, :math:`J` other occupied groups and a
    Gamma prior of shape :math:`s` and rate :math:`r`,

    .. math:: p(a \mid J) \propto a^{s + J - 1} e^{-ra} \, \Gamma(P + a) / \Gamma(P + a + m).

    Given :math:`\eta \sim \mathrm{Beta}(P + a, m)` this is a Gamma of shape :math:`s + J` and rate
    :math:`r' = r - \log\eta`. Without named groups :math:`\eta \sim \mathrm{Beta}(a + 1, m)` mixes
    better, and leaves a mixture of shapes :math:`s + J` and :math:`s + J - 1` at odds
    :math:`(s + J - 1) : m r'`.

    The weights are integrated out: redraw them before any block reads them.
    """
    key_gamma, key_branch = split(rng_key)
    prior, n_free = target.prior, weighted_sizes(state, target).sum()
    n_new = ((state.sizes > 0) & ~is_named(state, target)).sum()
    is_plain = prior.n_named == 0
    shape = prior.concentration_shape + n_new - is_plain

    shapes = jnp.stack(
        [prior.n_named + is_plain + state.concentration, jnp.maximum(n_free, 1), shape]
    )
    first, second, gamma = jnp.exp(log_gamma(key_gamma, shapes))
    rate = prior.concentration_rate + jnp.where(n_free > 0, jnp.log1p(second / first), 0.0)
    branch, extra = uniform(key_branch, (2,))
    is_larger = is_plain & (branch * (shape + n_free * rate) < shape)
    return with_concentration(state, target, (gamma - is_larger * jnp.log(extra)) / rate)


@takes_streams
def draw_weights(rng_key: Key, state: State, target: AnyTarget) -> tuple[State, WeightsInfo]:
    """Draw the weights given the partition, and give the larger empty atoms a component each.

    The occupied and named groups and the rest share a Dirichlet. The rest is broken by
    ``Beta(1, a)`` sticks until what remains is below the slice level, so that every atom above
    the level is known. Those take the free components in order.
    """
    key_gamma, key_sticks = split(rng_key)
    can_grow = target.structure.partition.can_grow
    counts = weighted_sizes(state, target) + is_named(state, target)
    is_held = counts > 0
    # The rest comes first, so that a component's draw does not depend on how many components there are.
    shapes = jnp.concatenate([state.concentration[None], jnp.where(is_held, counts, 1e9)])
    is_present = jnp.concatenate([jnp.array([can_grow]), is_held])
    logs = jax.nn.log_softmax(jnp.where(is_present, log_gamma(key_gamma, shapes), -jnp.inf))
    log_rest, log_weights = logs[0], logs[1:]
    if not can_grow:
        return state._replace(log_weights=log_weights), WeightsInfo(jnp.array(False))

    level = SLICE_LEVEL / state.sizes.sum()
    log_passed = log(uniform(key_sticks, (_STICKS_PER_COMPONENT * len(counts),)))
    left = materialize(jnp.exp(log_rest + jnp.cumsum(log_passed) / state.concentration))
    atoms = jnp.concatenate([jnp.exp(log_rest)[None], left[:-1]]) - left

    is_large = atoms > level
    atom_rank, component_rank = jnp.cumsum(is_large), jnp.cumsum(~is_held)
    places = jnp.clip(atom_rank - 1, 0, len(counts) - 1)
    ranked = group_sum(jnp.where(is_large, atoms, 0.0), places, len(counts))
    overflow = (left[-1] > level) | (atom_rank[-1] > component_rank[-1])
    log_weights = jnp.where(is_held, log_weights, log(ranked[component_rank - 1]))
    return state._replace(log_weights=log_weights), WeightsInfo(overflow)


# --------------------------------------------------------------------------------------------------
# The Dirichlet process, after any named groups. The other priors vary it.


class LabelsInfo(NamedTuple):
    """The log likelihood with the labels summed out, as the units in play estimate it."""

    log_likelihood: Array


@dataclass(frozen=True)
class DirichletProcess(PartitionPrior):
    """The number of groups is learned. It grows as the log of the number of units."""

    can_grow: ClassVar[bool] = True
    names_groups: ClassVar[bool] = False
    moves: ClassVar[tuple[str, ...]] = ("split_merge", "divide_fuse", "labels")
    spare_slots: ClassVar[int] = 4
    # The data hardly tell a group from two copies of it, so a rate near 1 lets copies multiply.
    usual_concentration: ClassVar[tuple[float, float]] = 1.0, 10.0

    def fields(self) -> dict[str, Field]:
        def mean(target: AnyTarget) -> Values:
            return target.prior.concentration_shape / target.prior.concentration_rate

        def distribution(_: State, target: AnyTarget) -> Distribution:
            prior = target.prior
            gamma = Gamma(prior.concentration_shape, prior.concentration_rate)
            return Learned(gamma, prior.concentration_learned & self.can_grow, mean(target))

        return {"concentration": Field(distribution, mean, support=POSITIVE)}

    def blocks(self) -> dict[str, Block]:
        learning: dict[str, Block] = {"concentration": draw_concentration} if self.can_grow else {}
        return learning | {"weights": draw_weights}

    def draw_labels(
        self, rng_key: Key, state: State, target: AnyTarget, choose: Chooser
    ) -> tuple[State, Any]:
        """A slice step with one level for all units.

        The atoms above the level are a finite set that does not depend on the labels, so a unit in
        one of them may be redrawn among them, and a unit in a smaller atom stays. The next draw of
        the weights lifts most such atoms above it.
        """
        key_labels, key_play = split(rng_key)
        in_play = materialize(self.in_play(key_play, state, target))

        def log_prior(state: State, target: AnyTarget) -> Array:
            return jnp.where(in_play[:, None], self.log_label_prior(state, target), -jnp.inf)

        choice = choose(key_labels, log_prior, in_play, state, target)
        moves = by_unit(in_play, state.labels) & target.data.active
        state = with_labels(state, jnp.where(moves, choice.drawn, state.labels), target)
        total = jnp.where(moves, choice.top, 0.0).sum()
        total += sum_of_logs(jnp.where(moves, choice.total, 1.0))
        return state, LabelsInfo(total * (state.sizes.sum() / jnp.maximum(moves.sum(), 1)))

    def in_play(self, rng_key: Key, state: State, target: AnyTarget) -> Array:
        """(K,) The atoms of the label step: a finite set that does not depend on the labels."""
        return is_in_play(state, target)

    def log_label_prior(self, state: State, target: AnyTarget) -> Array:
        return jnp.asarray(state.log_weights)[:, None]

    def log_probability(self, state: State, target: AnyTarget) -> Array:
        """That of seating the free units one by one, where a named group starts with one."""
        sizes, named = weighted_sizes(state, target), is_named(state, target)
        mass = target.prior.n_named + state.concentration * self.can_grow
        opening = jnp.where((sizes > 0) & ~named, jnp.log(state.concentration), 0.0)
        seating = gammaln(jnp.maximum(sizes + named, 1).astype(float))
        return (opening + seating).sum() + gammaln(mass) - gammaln(mass + sizes.sum())

    def log_division(
        self, state: State, log_whole: Array, log_shares: Array, is_divided: Array
    ) -> Array:
        """The weights cancel against the Jacobian."""
        return jnp.log(state.concentration)

    def breaks(self, n_slots: int) -> Field:
        """Standard exponentials."""
        return Field(Gamma(1.0, 1.0), np.ones(n_slots - 1), "column", POSITIVE)

    def broken_weights(self, breaks: Array, state: State, target: AnyTarget) -> Array:
        r"""Stick :math:`V_k = 1 - \exp(-E_k / b_k)` is ``Beta(1, b_k)``.

        Here :math:`b_k` counts the named groups after k, plus the concentration if new groups can
        form.
        """
        later = jnp.maximum(target.prior.n_named - 1 - jnp.arange(len(breaks)), 0)
        rest = later + state.concentration * self.can_grow
        depth = breaks / jnp.where(rest > 0, rest, 1.0)
        taken = jnp.where(rest > 0, jnp.log(-jnp.expm1(-depth)), 0.0)
        return stick_weights(taken, jnp.where(rest > 0, -depth, -jnp.inf))

    def expected_groups(self, concentration: np.ndarray, n_units: int) -> np.ndarray:
        from scipy.special import digamma

        return concentration * (digamma(concentration + n_units) - digamma(concentration))

    def free_units(self, state: State, target: AnyTarget) -> Values:
        """All of them."""
        return target.data.active

    def start(
        self, target: AnyTarget, chain: int, n_groups: int, rng: Generator
    ) -> np.ndarray | int:
        return n_groups

    def summary(self, draws: State, prior: Any) -> dict[str, Values]:
        is_learned = self.can_grow and prior.concentration_learned
        return {"concentration": draws.concentration} if is_learned else {}
