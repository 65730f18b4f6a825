"""The Dirichlet process, after any named groups. The other priors vary it."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._runtime.arrays import Values, by_unit, materialize, sum_of_logs
from bgre_jax._runtime.random import Key, split
from bgre_jax._runtime.tracing import Generator
from bgre_jax.core.blocks import AnyTarget, Block
from bgre_jax.core.distributions import POSITIVE, Field, Gamma, Law, Learned
from bgre_jax.core.partition import Chooser, PartitionPrior, is_named, with_labels
from bgre_jax.core.state import State
from bgre_jax.partitions.weights import (
    draw_concentration,
    draw_weights,
    is_in_play,
    stick_weights,
    weighted_sizes,
)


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

        def law(_: State, target: AnyTarget) -> Law:
            prior = target.prior
            gamma = Gamma(prior.concentration_shape, prior.concentration_rate)
            return Learned(gamma, prior.concentration_learned & self.can_grow, mean(target))

        return {"concentration": Field(law, mean, support=POSITIVE)}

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
