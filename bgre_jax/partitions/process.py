r"""The Dirichlet process prior on partitions, and the default sampler's exact steps for it.

With concentration :math:`a`, the weights have the stick-breaking form
:math:`w_k = V_k \prod_{j < k} (1 - V_j)`, :math:`V_k \sim \mathrm{Beta}(1, a)` (Sethuraman, 1994).
The sampler keeps the groups unordered and never truncates the process. A sweep runs

1. `draw_concentration`: Escobar and West's (1995) update, with the weights integrated out;
2. `draw_weights`: the weights given the partition (Pitman, 1996);
3. `DirichletProcess.draw_labels`: a Gibbs step among the atoms above a fixed weight.

The third takes the place of Walker's (2007) slice step, which is in `partitions/ordered.py` and, at
its simplest, in `models/paper.py`.

The code also serves subclasses with named groups. Each of those has Dirichlet parameter 1, and if
the partition can grow, the remaining weight is spread by a Dirichlet process.

As in `models/paper.py`, K counts the groups and C is the capacity: the number of components,
occupied or not. Shapes in the rest of the package write K for the capacity.
"""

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

WEIGHT_THRESHOLD = 0.05
"""The label step considers only the atoms whose weight exceeds this over the number of units."""

_STICKS_PER_COMPONENT = 2


class WeightsInfo(NamedTuple):
    """Whether the step needed more components than the state has, and so was not exact."""

    overflow: Array


class LabelsInfo(NamedTuple):
    """The log likelihood with the labels summed out, scaled up from the units that were redrawn."""

    log_likelihood: Array


@dataclass(frozen=True)
class DirichletProcess(PartitionPrior):
    r"""The Dirichlet process prior, which is the default, ``Model(groups="dp")``.

    With concentration :math:`a`, a partition of :math:`N` units into :math:`K` groups of sizes
    :math:`n_k` has the probability :math:`a^K \Gamma(a) \prod_k \Gamma(n_k) / \Gamma(a + N)`
    (Antoniak, 1974). The number of groups grows as :math:`a \log N`. The class takes no arguments:
    `bgre_jax.Prior` sets the concentration's prior.

    Examples
    --------
    The prior mean number of groups among 100 units, at two concentrations:

    >>> bg.partitions.DirichletProcess().expected_groups(np.array([0.1, 1.0]), 100).round(1)
    array([1.5, 5.2])
    """

    can_grow: ClassVar[bool] = True
    names_groups: ClassVar[bool] = False
    moves: ClassVar[tuple[str, ...]] = ("split_merge", "divide_fuse", "labels")
    spare_slots: ClassVar[int] = 4
    # The likelihood hardly tells a group from two copies of it. A rate near 1 would admit many.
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
        """Draw all labels by a Gibbs step that is restricted to the atoms above a fixed weight.

        Walker's slice step draws a level for each unit; this exact step has one fixed threshold
        for all. Given the weights, the atoms above it are a finite set that does not depend on the
        labels. A unit in one of them is redrawn among them, in proportion to weight times
        likelihood, and a unit in a smaller atom stays. The next draw of the weights lifts most such
        atoms above the threshold.
        """
        key_labels, key_play = split(rng_key)
        in_play = materialize(self.in_play(key_play, state, target))

        def log_prior(state: State, target: AnyTarget) -> Array:
            return jnp.where(in_play[:, None], self.log_label_prior(state, target), -jnp.inf)

        choice = choose(key_labels, log_prior, in_play, state, target)
        redrawn = by_unit(in_play, state.labels) & target.data.active
        state = with_labels(state, jnp.where(redrawn, choice.drawn, state.labels), target)
        total = jnp.where(redrawn, choice.top, 0.0).sum()
        total += sum_of_logs(jnp.where(redrawn, choice.total, 1.0))
        return state, LabelsInfo(total * (state.sizes.sum() / jnp.maximum(redrawn.sum(), 1)))

    def in_play(self, rng_key: Key, state: State, target: AnyTarget) -> Array:
        """(C,) The label step's candidates: a finite set that must not depend on the labels."""
        return is_in_play(state, target)

    def log_label_prior(self, state: State, target: AnyTarget) -> Array:
        return jnp.asarray(state.log_weights)[:, None]

    def log_probability(self, state: State, target: AnyTarget) -> Array:
        """The Chinese restaurant process, in which a named group starts with a count of one."""
        sizes, named = _free_sizes(state, target), is_named(state, target)
        mass = target.prior.n_named + state.concentration * self.can_grow
        opening = jnp.where((sizes > 0) & ~named, jnp.log(state.concentration), 0.0)
        joining = gammaln(jnp.maximum(sizes + named, 1).astype(float))
        return (opening + joining).sum() + gammaln(mass) - gammaln(mass + sizes.sum())

    def log_division(
        self, state: State, log_whole: Array, log_shares: Array, is_divided: Array
    ) -> Array:
        """Only the concentration remains: the weights' prior cancels against the Jacobian."""
        return jnp.log(state.concentration)

    def breaks(self, n_slots: int) -> Field:
        """Standard exponential variables, which `broken_weights` turns into sticks."""
        return Field(Gamma(1.0, 1.0), np.ones(n_slots - 1), "column", POSITIVE)

    def broken_weights(self, breaks: Array, state: State, target: AnyTarget) -> Array:
        r"""Break sticks :math:`V_k = 1 - \exp(-E_k / b_k)`, which are ``Beta(1, b_k)``.

        :math:`b_k` counts the named groups after k, plus the concentration if new groups can form.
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
        return target.data.active

    def start(
        self, target: AnyTarget, chain: int, n_groups: int, rng: Generator
    ) -> np.ndarray | int:
        return n_groups

    def summary(self, draws: State, prior: Any) -> dict[str, Values]:
        is_learned = self.can_grow and prior.concentration_learned
        return {"concentration": draws.concentration} if is_learned else {}


def _free_sizes(state: State, target: AnyTarget) -> Values:
    """(C,) The number of units in each component whose label is a draw from the weights."""
    free = target.structure.partition.free_units(state, target)
    if free is target.data.active:
        return state.sizes
    return group_sum(free.astype(jnp.int32), state.labels, len(state.sizes))


def is_in_play(state: State, target: AnyTarget) -> Array:
    """(C,) The candidates of the label step: named groups, and atoms above the threshold."""
    return is_named(state, target) | (state.log_weights > log_threshold(state))


def log_threshold(state: State) -> Array:
    """The log of the weight that an atom must exceed to be a candidate of the label step."""
    return jnp.log(WEIGHT_THRESHOLD / state.sizes.sum())


def stick_weights(log_sticks: Array, log_left: Array) -> Array:
    """(C,) Log stick-breaking weights from C - 1 log V and log(1 - V). The last takes the rest."""
    return jnp.append(log_sticks, 0.0) + jnp.concatenate([jnp.zeros(1), jnp.cumsum(log_left)])


def with_weights(state: State, log_occupied: Array, log_empty: Array) -> State:
    """Set the groups' (C,) log weights, and deal `log_empty` to the empty components in order."""
    is_occupied = state.sizes > 0
    log_empty = log_empty[jnp.maximum(jnp.cumsum(~is_occupied) - 1, 0)]
    return state._replace(log_weights=jnp.where(is_occupied, log_occupied, log_empty))


def with_concentration(state: State, target: AnyTarget, drawn: Values) -> State:
    """Set the concentration to `drawn`, unless the prior fixes it."""
    is_learned, drawn = target.prior.concentration_learned, jnp.maximum(drawn, 1e-200)
    return state._replace(concentration=jnp.where(is_learned, drawn, state.concentration))


@takes_streams
def draw_concentration(rng_key: Key, state: State, target: AnyTarget) -> State:
    r"""Draw the concentration :math:`a` given the partition (Escobar and West, 1995).

    With :math:`m` units whose labels are drawn from the weights, :math:`P` named groups, :math:`J`
    other occupied groups and a gamma prior of shape :math:`s` and rate :math:`r`,

    .. math:: p(a \mid J) \propto a^{s + J - 1} e^{-ra} \, \Gamma(P + a) / \Gamma(P + a + m).

    Without named groups, draw :math:`\eta \sim \mathrm{Beta}(a + 1, m)`. Then :math:`a` is gamma
    with rate :math:`r' = r - \log\eta`, and shape :math:`s + J` or :math:`s + J - 1` at odds of
    :math:`s + J - 1` to :math:`m r'`. With named groups, draw
    :math:`\eta \sim \mathrm{Beta}(P + a, m)`, which mixes less well; the shape is then
    :math:`s + J`.

    The weights are integrated out: redraw them before any block reads them.
    """
    key_gamma, key_branch = split(rng_key)
    prior, n_free = target.prior, _free_sizes(state, target).sum()
    n_new = ((state.sizes > 0) & ~is_named(state, target)).sum()
    none_named = prior.n_named == 0
    shape = prior.concentration_shape + n_new - none_named

    # eta is first / (first + second), a ratio of gamma draws.
    shapes = [prior.n_named + none_named + state.concentration, jnp.maximum(n_free, 1), shape]
    first, second, gamma = jnp.exp(log_gamma(key_gamma, jnp.stack(shapes)))
    rate = prior.concentration_rate + jnp.where(n_free > 0, jnp.log1p(second / first), 0.0)
    branch, extra = uniform(key_branch, (2,))
    is_larger = none_named & (branch * (shape + n_free * rate) < shape)
    # Adding a standard exponential raises the gamma's shape by 1.
    return with_concentration(state, target, (gamma - is_larger * jnp.log(extra)) / rate)


def draw_dirichlet(
    rng_key: Key, shapes: Values, rest_shape: Values, has_rest: bool = True
) -> tuple[Array, Array]:
    """Draw the log Dirichlet weights of the remainder and of the (C,) positive `shapes`."""
    # The remainder comes first, so that no draw depends on the capacity.
    is_present = jnp.concatenate([jnp.array([has_rest]), shapes > 0])
    shapes = jnp.concatenate([rest_shape[None], jnp.where(shapes > 0, shapes, 1e9)])
    logs = jax.nn.log_softmax(jnp.where(is_present, log_gamma(rng_key, shapes), -jnp.inf))
    return logs[0], logs[1:]


@takes_streams
def draw_weights(rng_key: Key, state: State, target: AnyTarget) -> tuple[State, WeightsInfo]:
    """Draw the weights given the partition, and give each large empty atom a component.

    The groups and the remainder share ``Dirichlet(n_1, ..., n_K, a)``, with 1 added for a named
    group, and within the remainder lies a new Dirichlet process (Pitman, 1996). Stick-breaking by
    ``Beta(1, a)`` shares continues until less than the label step's threshold is left, so that
    every atom above it is known. Those atoms take the empty components in order.
    """
    key_gamma, key_sticks = split(rng_key)
    can_grow = target.structure.partition.can_grow
    counts = _free_sizes(state, target) + is_named(state, target)
    has_weight = counts > 0
    log_rest, log_weights = draw_dirichlet(key_gamma, counts, state.concentration, can_grow)
    if not can_grow:
        return state._replace(log_weights=log_weights), WeightsInfo(jnp.array(False))

    threshold = WEIGHT_THRESHOLD / state.sizes.sum()
    log_left = log(uniform(key_sticks, (_STICKS_PER_COMPONENT * len(counts),)))
    left = materialize(jnp.exp(log_rest + jnp.cumsum(log_left) / state.concentration))
    atoms = jnp.concatenate([jnp.exp(log_rest)[None], left[:-1]]) - left

    # The j-th atom above the threshold goes to the j-th component that has no weight yet.
    is_large = atoms > threshold
    atom_rank, component_rank = jnp.cumsum(is_large), jnp.cumsum(~has_weight)
    places = jnp.clip(atom_rank - 1, 0, len(counts) - 1)
    ranked = group_sum(jnp.where(is_large, atoms, 0.0), places, len(counts))
    overflow = (left[-1] > threshold) | (atom_rank[-1] > component_rank[-1])
    log_weights = jnp.where(has_weight, log_weights, log(ranked[component_rank - 1]))
    return state._replace(log_weights=log_weights), WeightsInfo(overflow)
