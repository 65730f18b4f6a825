"""Integrating the coefficients out of an error-correction model: a unit's, then a group's.

All that the groups need of a unit is the (q + 1, q + 1) sums of products of its columns and its
outcome. So nothing here grows with the periods, once those are made.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import (
    Values,
    add_diagonal,
    by_unit,
    cholesky,
    group_sum,
    materialize,
    solve_triangular,
)
from bgre_jax._compiled.intervals import mass, normal_between
from bgre_jax._compiled.random import Key, normal, split, uniform
from bgre_jax.core.state import State
from bgre_jax.core.tiles import Tiled
from bgre_jax.families.cointegration.target import CorrectionTarget

FASTEST = 2.0
"""The speed at which a gap only changes its sign."""


def products(state: State, target: CorrectionTarget) -> Array:
    """(q + 1, q + 1, N) With the outcome less the shocks, over each unit's variance."""
    data = target.data
    outcome = materialize(data.outcome - state.shocks[:, None] * data.weight)
    edge = (jnp.concatenate([data.columns, outcome[None]]) * outcome).sum(1)
    upper = jnp.concatenate([data.products, edge[:-1, None]], 1)
    return materialize(jnp.concatenate([upper, edge[None]]) / state.variance)


def without_own(products: Array, variances: Values) -> tuple[Array, Array]:
    """Integrate out a normal coefficient on each of the first columns, of (r,) or (r, N) variances.

    Also give the (N,) logs of the factors that this leaves.
    """

    def remove(carry: tuple[Array, Array], own: tuple[Array, Array]) -> tuple[tuple, None]:
        (products, logs), (at, variance) = carry, own
        gain = 1 + variance * (edge := products[at])[at]
        return (products - edge * edge[:, None] * (variance / gain), logs - jnp.log(gain) / 2), None

    start = products, jnp.zeros(products.shape[-1])
    return jax.lax.scan(remove, start, (jnp.arange(len(variances)), jnp.asarray(variances)))[0]


class Units(NamedTuple):
    """The units' `products` without their short-run coefficients.

    Attributes
    ----------
    products : (q + 1, q + 1, N)
    edge, count : (q + 1, N), (N,)
        Those with the intercept's column, and its own.
    variance : (N,)
    """

    products: Array
    edge: Array
    count: Array  # type: ignore[assignment]
    variance: Values

    @classmethod
    def of(cls, state: State, target: CorrectionTarget) -> "Units":
        """Those given the shocks and the variances."""
        found = materialize(without_own(products(state, target), state.unit_sd**2)[0])
        at = target.structure.n_short
        return cls(found, found[at], found[at, at], state.variance)

    def intercepts(self, spread: Values) -> tuple[Array, Array]:
        """What integrating them out takes off the `edge` squared, and the log of its factor."""
        prior = jnp.multiply(spread**2, self.variance)
        return prior / (1 + prior * self.count), -jnp.log1p(prior * self.count) / 2

    def given(self, spread: Values) -> tuple[Array, Array]:
        """The products without the intercepts, whose spreads are (N,), and that log."""
        gain, logs = materialize(self.intercepts(spread))
        return self.products - self.edge * self.edge[:, None] * gain, logs

    def log_likelihoods(self, coefficients: Values, spread: Values) -> Array:
        """(K, N) In groups of (q, K) coefficients and (K,) spreads, up to a constant for a unit."""
        weights = jnp.vstack([-coefficients, jnp.ones(len(spread))])
        squares = jnp.tensordot(weights * weights[:, None], self.products, ((0, 1), (0, 1)))
        gain, logs = self.intercepts(spread[:, None])
        return logs - (squares - gain * (weights.T @ self.edge) ** 2) / 2


class Relations(NamedTuple):
    """The posteriors of K groups' coefficients, in prior sds.

    The levels' columns come last, so the first rows of one factor serve a group without a relation.

    Attributes
    ----------
    factor, explained : (q, q, K), (q, K)
        The Cholesky factor of the precision, and its transpose times the mean.
    log_unrelated, log_related : (K,)
        The log prior times the evidence of each kind of group.
    """

    factor: Array
    explained: Array
    log_unrelated: Array
    log_related: Array

    @classmethod
    def of(
        cls, units: Tiled[Units], labels: Values, spread: Values, target: CorrectionTarget
    ) -> "Relations":
        """Those of the groups that these labels give, with (K,) spreads."""

        def sums(tile: Units, labels: Array) -> tuple[list[Array], None]:
            own = tile.given(by_unit(spread, labels))
            return [group_sum(one, labels, len(spread)) for one in own], None

        products, logs = units.run(sums, labels)[0]
        return cls.of_sums(products, logs, target)

    @classmethod
    def of_sums(cls, products: Array, logs: Array, target: CorrectionTarget) -> "Relations":
        """Those of groups with these sums of what `Units.given` gives."""
        prior, n_levels = target.prior, target.structure.n_levels
        sds = jnp.append(prior.sds, 1.0)[:, None]
        totals = products * sds * sds[:, None]
        factor = cholesky(add_diagonal(totals[:-1, :-1], 1.0))
        explained = solve_triangular(factor, totals[:-1, -1])
        terms = explained**2 / 2 - jnp.log(jnp.diagonal(factor).T)
        shared = logs - totals[-1, -1] / 2
        chance, far = mass(*_limits(factor, explained, target))
        in_prior = jax.lax.erf(FASTEST / prior.sds[-1] / math.sqrt(2)) / 2
        related = terms.sum(0) + jnp.log(chance * prior.relation / in_prior) + far
        unrelated = terms[:-n_levels].sum(0) + jnp.log1p(-prior.relation)
        return cls(factor, explained, shared + unrelated, shared + related)

    @property
    def log_evidence(self) -> Array:
        """(K,) That of an empty slot is 0."""
        return jnp.logaddexp(self.log_unrelated, self.log_related)

    def draw(self, rng_key: Key, target: CorrectionTarget) -> tuple[Array, Array]:
        """Whether each group has a relation, and its (q, K) coefficients."""
        key_kind, key_speed, key_rest = split(rng_key, 3)
        chance = jax.nn.sigmoid(self.log_related - self.log_unrelated)
        is_related = uniform(key_kind, chance.shape) < chance
        speed = normal_between(key_speed, *_limits(self.factor, self.explained, target))
        drawn = self.explained + normal(key_rest, self.explained.shape).at[-1].set(speed)
        drawn = solve_triangular(self.factor, drawn * in_use(is_related, target), transposed=True)
        return is_related, drawn * target.prior.sds[:, None]


def in_use(is_related: Values, target: CorrectionTarget) -> Array:
    """(q, ...) Which columns have a coefficient."""
    size = len(target.prior.sds)
    return (jnp.arange(size) < size - target.structure.n_levels)[:, None] | is_related


def _limits(factor: Array, explained: Array, target: CorrectionTarget) -> tuple[Array, Array]:
    """The range of the last coefficient, in its posterior's sds from its mean."""
    return -FASTEST / target.prior.sds[-1] * factor[-1, -1] - explained[-1], -explained[-1]
