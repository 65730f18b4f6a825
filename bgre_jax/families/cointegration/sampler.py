"""The collapsed Gibbs sampler of the error-correction model.

Given the variances and the common shocks the model is a hierarchical normal regression, so its
coefficients can be marginalised: first a unit's own (`UnitProducts`), then its group's
(`GroupPosteriors`). Both need only a unit's (q + 1, q + 1) cross-products of columns and outcome,
so their cost does not grow with the number of periods. `design` defines q and r.

The blocks follow in the order of a sweep. The units' own coefficients stay marginalised until
`draw_units` redraws them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._runtime.arrays import (
    Values,
    add_diagonal,
    by_unit,
    cholesky,
    group_sum,
    materialize,
    solve,
    solve_triangular,
)
from bgre_jax._runtime.programs import program
from bgre_jax._runtime.random import Key, log_gamma, mass, normal, normal_between, split, uniform
from bgre_jax.core.distributions import Field
from bgre_jax.core.moves import MoveInfo, accept, random_walk
from bgre_jax.core.partition import Chooser, first_capacity, new_state, with_labels
from bgre_jax.core.state import Block, State, every, takes_streams
from bgre_jax.core.tiles import Tiled, tiled
from bgre_jax.families.basic import random_partitions
from bgre_jax.families.cointegration.design import CorrectionTarget
from bgre_jax.samplers.sampler import Costs, Draws
from bgre_jax.samplers.split_merge import plan_split

MAX_SPEED = 2.0
"""The largest stable speed of adjustment, at which a gap only changes its sign each period."""


def products(state: State, target: CorrectionTarget) -> Array:
    """(q + 1, q + 1, N) Z'Z / variance, where Z is the columns and the outcome less the shocks."""
    data = target.data
    outcome = materialize(data.outcome - state.shocks[:, None] * data.weight)
    cross = (jnp.concatenate([data.columns, outcome[None]]) * outcome).sum(1)
    upper = jnp.concatenate([data.products, cross[:-1, None]], 1)
    return materialize(jnp.concatenate([upper, cross[None]]) / state.variance)


def integrate_out(products: Array, variances: Values) -> tuple[Array, Array]:
    """Marginalise zero-mean normal coefficients on the first columns, of (r,) or (r, N) variances.

    Each is a rank-one update of the cross-products. Also return the (N,) log normalising factors.
    """

    def remove(carry: tuple[Array, Array], own: tuple[Array, Array]) -> tuple[tuple, None]:
        (products, logs), (at, variance) = carry, own
        gain = 1 + variance * (cross := products[at])[at]
        updated = products - cross * cross[:, None] * (variance / gain)
        return (updated, logs - jnp.log(gain) / 2), None

    start = products, jnp.zeros(products.shape[-1])
    return jax.lax.scan(remove, start, (jnp.arange(len(variances)), jnp.asarray(variances)))[0]


class UnitProducts(NamedTuple):
    """The units' `products`, with their short-run deviations marginalised.

    ``cross`` is the intercept's (q + 1, N) row of ``products``, and ``count`` is its (N,) diagonal
    entry. ``variance`` has the (N,) error variances.
    """

    products: Array
    cross: Array
    count: Array  # type: ignore[assignment]
    variance: Values

    @classmethod
    def of(cls, state: State, target: CorrectionTarget) -> "UnitProducts":
        """Compute them given the state's shocks and variances."""
        found = materialize(integrate_out(products(state, target), state.unit_sd**2)[0])
        at = target.structure.n_short
        return cls(found, found[at], found[at, at], state.variance)

    def intercepts(self, spread: Values) -> tuple[Array, Array]:
        """The weight of the rank-one update that marginalises intercepts, and its log factor."""
        prior = jnp.multiply(spread**2, self.variance)
        return prior / (1 + prior * self.count), -jnp.log1p(prior * self.count) / 2

    def given(self, spread: Values) -> tuple[Array, Array]:
        """Marginalise the intercepts too, given (N,) spreads. Return products and log factors."""
        gain, logs = materialize(self.intercepts(spread))
        return self.products - self.cross * self.cross[:, None] * gain, logs

    def log_likelihoods(self, coefficients: Values, spread: Values) -> Array:
        """(K, N) Log likelihoods under (q, K) coefficients and (K,) spreads, up to a constant."""
        weights = jnp.vstack([-coefficients, jnp.ones(len(spread))])
        squares = jnp.tensordot(weights * weights[:, None], self.products, ((0, 1), (0, 1)))
        gain, logs = self.intercepts(spread[:, None])
        return logs - (squares - gain * (weights.T @ self.cross) ** 2) / 2


class GroupPosteriors(NamedTuple):
    """The posteriors of K groups' coefficients, each scaled by its prior sd.

    The levels' columns come last, so the leading block of the same Cholesky factor serves a group
    without a long-run relation.

    Attributes
    ----------
    factor, explained : (q, q, K), (q, K)
        The Cholesky factor of the precision, and its transpose times the mean.
    log_unrelated, log_related : (K,)
        The log of prior probability times marginal likelihood, without a relation and with one.
    """

    factor: Array
    explained: Array
    log_unrelated: Array
    log_related: Array

    @classmethod
    def of(
        cls, units: Tiled[UnitProducts], labels: Values, spread: Values, target: CorrectionTarget
    ) -> "GroupPosteriors":
        """The posteriors of the groups that these labels define, given (K,) spreads."""

        def sums(tile: UnitProducts, labels: Array) -> tuple[list[Array], None]:
            own = tile.given(by_unit(spread, labels))
            return [group_sum(one, labels, len(spread)) for one in own], None

        products, logs = units.run(sums, labels)[0]
        return cls.of_sums(products, logs, target)

    @classmethod
    def of_sums(cls, products: Array, logs: Array, target: CorrectionTarget) -> "GroupPosteriors":
        """The posteriors given each group's sums of the results of `UnitProducts.given`."""
        prior, n_levels = target.prior, target.structure.n_levels
        sds = jnp.append(prior.sds, 1.0)[:, None]
        totals = products * sds * sds[:, None]
        factor = cholesky(add_diagonal(totals[:-1, :-1], 1.0))
        explained = solve_triangular(factor, totals[:-1, -1])
        terms = explained**2 / 2 - jnp.log(jnp.diagonal(factor).T)
        shared = logs - totals[-1, -1] / 2
        chance, far = mass(*_limits(factor, explained, target))
        in_prior = jax.lax.erf(MAX_SPEED / prior.sds[-1] / math.sqrt(2)) / 2
        related = terms.sum(0) + jnp.log(chance * prior.relation / in_prior) + far
        unrelated = terms[:-n_levels].sum(0) + jnp.log1p(-prior.relation)
        return cls(factor, explained, shared + unrelated, shared + related)

    @property
    def log_evidence(self) -> Array:
        """(K,) The log marginal likelihoods, which are 0 for empty components."""
        return jnp.logaddexp(self.log_unrelated, self.log_related)

    def draw(self, rng_key: Key, target: CorrectionTarget) -> tuple[Array, Array]:
        """Draw whether each group has a relation, and then its (q, K) coefficients."""
        key_kind, key_speed, key_rest = split(rng_key, 3)
        chance = jax.nn.sigmoid(self.log_related - self.log_unrelated)
        is_related = uniform(key_kind, chance.shape) < chance
        speed = normal_between(key_speed, *_limits(self.factor, self.explained, target))
        drawn = self.explained + normal(key_rest, self.explained.shape).at[-1].set(speed)
        drawn = solve_triangular(self.factor, drawn * in_use(is_related, target), transposed=True)
        return is_related, drawn * target.prior.sds[:, None]


def in_use(is_related: Values, target: CorrectionTarget) -> Array:
    """(q, K) Which coefficients are free. Those of the levels are 0 without a relation."""
    size = len(target.prior.sds)
    return (jnp.arange(size) < size - target.structure.n_levels)[:, None] | is_related


def _limits(factor: Array, explained: Array, target: CorrectionTarget) -> tuple[Array, Array]:
    """The truncation bounds of phi, in posterior sds from its posterior mean."""
    return -MAX_SPEED / target.prior.sds[-1] * factor[-1, -1] - explained[-1], -explained[-1]


# The Gibbs blocks.

_ROUNDS = 5


@takes_streams
def split_or_merge(rng_key: Key, state: State, target: CorrectionTarget) -> tuple[State, MoveInfo]:
    """Propose a split or a merge, with the weights and every coefficient marginalised.

    In a split, the first part keeps the group's spread, and the second draws one from the prior.
    """
    key_plan, key_spread, key_accept = split(rng_key, 3)
    units = tiled(UnitProducts.of, state, target).stored()
    plan = plan_split(key_plan, state, target, lambda *given: _log_odds_of_sides(units, *given))
    drawn = _from_prior(key_spread, target.prior.spread)
    fresh = jnp.asarray(state.spread).at[plan.components[1]].set(drawn)
    spread = jnp.where(plan.is_split, fresh, state.spread)
    # The two parts are the first two of three groups, and the third takes all other units.
    sides = jnp.where(plan.members, jnp.stack([0 * plan.second, plan.second]), 2)
    own = spread[plan.components[jnp.array([0, 1, 0])]]
    posteriors = jax.vmap(lambda one: GroupPosteriors.of(units, one, own, target))(sides)
    merged, parted = posteriors.log_evidence
    log_odds = parted[0] + parted[1] - merged[0] + plan.log_odds
    labels = plan.labels[plan.is_split.astype(int)]
    proposal = with_labels(state._replace(spread=spread), labels, target)
    state, info = accept(key_accept, jnp.where(plan.is_split, log_odds, -log_odds), proposal, state)
    return state, info._replace(overflow=plan.overflow)


def _log_odds_of_sides(
    units: Tiled[UnitProducts],
    members: Array,
    anchors: Array,
    merged: State,
    target: CorrectionTarget,
) -> Array:
    """(N,) A split's allocation odds, by EM for two regressions started at the anchor units."""
    spread = merged.spread[merged.labels[anchors[0]]]
    is_anchor = jnp.arange(len(members)) == anchors[:, None]
    own = units.map(lambda tile: materialize(tile.given(spread)[0])).stored()

    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        totals = own.run(lambda tile, shares: (tile @ shares.T, None), shares := carry[0])[0]
        factor = cholesky(add_diagonal(totals[:-1, :-1], target.prior.sds[:, None] ** -2))
        fitted = solve(factor, totals[:-1, -1])
        logs = units.join(lambda tile: tile.log_likelihoods(fitted, jnp.full(2, spread)))
        logs += jnp.log(shares.sum(1, keepdims=True))
        second = jnp.where(is_anchor.any(0), is_anchor[1], jax.nn.sigmoid(logs[1] - logs[0]))
        return jnp.stack([1 - second, second]) * members, logs[1] - logs[0]

    start = is_anchor.astype(float), jnp.zeros(len(members))
    log_odds = jax.lax.fori_loop(0, _ROUNDS, refine, start)[1]
    if (representatives := target.structure.partition.leaders(merged, target)) is not None:
        log_odds = jnp.zeros_like(log_odds).at[representatives].add(log_odds)
    return log_odds.clip(-30.0, 30.0)


@takes_streams
def draw_groups(rng_key: Key, state: State, target: CorrectionTarget) -> State:
    """Update each spread by Metropolis, with coefficients marginalised; then draw coefficients."""
    key_prior, key_size, key_step, key_accept, key_rest = split(rng_key, 5)
    units = tiled(UnitProducts.of, state, target)
    prior, components = target.prior.spread, state.sizes.shape
    now = jnp.where(state.sizes > 0, state.spread, _from_prior(key_prior, prior, components))
    size = 3 * (1.0 + state.sizes) ** (-uniform(key_size, components) / 2)
    spreads = jnp.stack([now, now * jnp.exp(size * normal(key_step, components))])
    both = jax.vmap(lambda spread: GroupPosteriors.of(units, state.labels, spread, target))(spreads)
    old, new = both.log_evidence + _log_prior(jnp.log(spreads), prior)
    accepted = jnp.log(uniform(key_accept, components)) < new - old
    spread, chosen = jax.tree.map(lambda pair: jnp.where(accepted, *pair[::-1]), (spreads, both))
    is_related, group = chosen.draw(key_rest, target)
    return state._replace(spread=spread, is_related=is_related, group=group)


@takes_streams
def draw_group_and_shocks(rng_key: Key, state: State, target: CorrectionTarget) -> State:
    """Redraw one group's coefficients jointly with the shocks' projection on `mean_basis`.

    The group is that of a random unit. The shocks can absorb the cross-sectional means of the
    levels, so given the shocks a group could seldom gain or lose a relation. Here the basis vectors
    are extra columns, just after the units' own, in one regression over all units. The other
    groups' coefficients are held fixed, so their units inform only those extra columns.
    """
    key_unit, key_draw = split(rng_key)
    data, at, size = target.data, len(state.unit), len(target.data.mean_basis)
    component = state.labels[(uniform(key_unit) * state.sizes.sum()).astype(int)]
    rest = state.shocks - state.shocks @ data.mean_basis.T @ data.mean_basis
    order = np.insert(np.arange(width := len(data.columns)), at, width + np.arange(size))

    def sums(state: State, target: CorrectionTarget) -> Array:
        data, is_member = target.data, state.labels == component
        others = (data.columns * jnp.where(is_member, 0.0, state.own("group"))[:, None]).sum(0)
        upper = jnp.concatenate([data.products, data.basis_products[:, :width].swapaxes(0, 1)], 1)
        basis = data.mean_basis[..., None] * data.weight
        wider = data._replace(
            columns=jnp.concatenate([data.columns, basis])[order],
            products=jnp.concatenate([upper, data.basis_products])[order][:, order],
            outcome=data.outcome - others,
        )
        own = UnitProducts.of(state, target._replace(data=wider)).given(state.own("spread"))[0]
        counts = is_member | np.append(order >= width, True)[:, None]
        return (own * counts * counts[:, None]).sum(-1, keepdims=True)

    totals = tiled(sums, state._replace(shocks=rest), target).sum(materialize)
    sds = jnp.append(target.prior.sds, jnp.full(size, state.shock_sd))[order]
    target = target._replace(prior=target.prior._replace(sds=sds))
    is_related, drawn = GroupPosteriors.of_sums(totals, jnp.zeros(1), target).draw(key_draw, target)
    group, loadings = jnp.split(drawn[np.argsort(order), 0], [width])
    return state._replace(
        is_related=jnp.asarray(state.is_related).at[component].set(is_related[0]),
        group=jnp.asarray(state.group).at[:, component].set(group),
        shocks=rest + loadings @ data.mean_basis,
    )


@takes_streams
def draw_unit_sds(rng_key: Key, state: State, target: CorrectionTarget) -> State:
    """Update the sds of the units' short-run deviations by Metropolis, with those marginalised."""
    own = tiled(_own_products, state, target).stored()

    def evidence(products: Array, variances: Array) -> tuple[Array, None]:
        rest, factors = integrate_out(products, variances)
        return (factors - rest[-1, -1] / 2).sum(), None

    def log_density(logs: Array) -> Array:
        variances = own_variances(state._replace(unit_sd=jnp.exp(logs)))
        return own.run(evidence, variances)[0] + _log_prior(logs, target.prior.unit_sd).sum()

    logs = random_walk(rng_key, jnp.log(state.unit_sd), log_density, state.sizes.sum())
    return state._replace(unit_sd=jnp.exp(logs))


def log_likelihoods(state: State, target: CorrectionTarget) -> Array:
    """(K, N) Each unit's log likelihood in each component, with its deviations marginalised."""
    units = tiled(UnitProducts.of, state, target)
    return units.join(lambda tile: tile.log_likelihoods(state.group, state.spread))


@takes_streams
def draw_labels(rng_key: Key, state: State, target: CorrectionTarget) -> tuple[State, Any]:
    """Draw every unit's group, by the label step of the prior on partitions."""
    chooser = Chooser.of(log_likelihoods)
    return target.structure.partition.draw_labels(rng_key, state, target, chooser)


@takes_streams
def draw_units(rng_key: Key, state: State, target: CorrectionTarget) -> State:
    """Draw each unit's short-run coefficients and intercept, as deviations from its group's."""

    def draw(own: Array, variances: Array, noise: Array) -> tuple[None, Array]:
        factor = cholesky(add_diagonal(own[:-1, :-1], 1 / variances))
        drawn = solve_triangular(factor, own[:-1, -1]) + noise
        return None, solve_triangular(factor, drawn, transposed=True)

    given = own_variances(state), normal(rng_key, state.unit.shape)
    return state._replace(unit=tiled(_own_products, state, target).run(draw, *given)[1])


@takes_streams
def draw_variance_distribution(rng_key: Key, state: State, target: CorrectionTarget) -> State:
    """Update the shape and scale of the variances' prior by Metropolis.

    The units' variances are marginalised, so `draw_variances` must follow.
    """
    prior, (counts, squares) = target.prior, tiled(_squares, state, target).join(materialize)

    def log_density(logs: Array) -> Array:
        shape, scale = jnp.exp(logs[0]), jnp.exp(logs.sum())
        terms = gammaln(shape + counts / 2) - gammaln(shape) - counts / 2 * logs.sum()
        terms -= (shape + counts / 2) * jnp.log1p(squares / scale / 2)
        priors = _log_prior(logs, jnp.stack([prior.variance_shape, prior.variance_scale], 1))
        return jnp.where(target.data.active, terms, 0.0).sum() + priors.sum()

    logs = jnp.log(jnp.stack([state.variance_shape, state.variance_scale]))
    shape, scale = jnp.exp(random_walk(rng_key, logs, log_density, counts.sum(), rounds=2))
    return state._replace(variance_shape=shape, variance_scale=scale)


@takes_streams
def draw_variances(rng_key: Key, state: State, target: CorrectionTarget) -> State:
    """Draw each unit's error variance, given its errors and its intercept."""
    counts, squares = tiled(_squares, state, target).join(materialize)
    gamma = jnp.exp(log_gamma(rng_key, counts / 2 + state.variance_shape))
    variance = (state.variance_shape * state.variance_scale + squares / 2) / gamma
    return state._replace(variance=jnp.where(target.data.active, variance, 1.0))


@takes_streams
def draw_shocks(rng_key: Key, state: State, target: CorrectionTarget) -> State:
    """Update the shocks' sd, shift all groups' coefficients by one vector, then draw the shocks.

    The first two steps marginalise the shocks. Given the shocks, coefficients on columns that move
    together in all units would mix very slowly.
    """
    key_sd, key_step, key_shocks = split(rng_key, 3)
    sds, moves = target.prior.sds, in_use(state.is_related, target) & (state.sizes > 0)

    def sums(state: State, target: CorrectionTarget) -> tuple[Array, ...]:
        data, own = target.data, by_unit(moves, state.labels)
        weight, columns = data.weight / state.variance, data.columns * own[:, None]
        errors = materialize(weight * _errors(state, target))
        products = data.products * own * own[:, None] / state.variance
        found = weight, errors, columns * weight, products, (columns * errors).sum(1)
        return tuple(one.sum(-1) for one in found)

    tiles = tiled(sums, state._replace(shocks=0 * state.shocks), target)
    information, totals, by_period, precision, linear = tiles.sum(materialize)

    def log_density(logs: Array) -> Array:
        gain = 1 + (variance := jnp.exp(2 * logs)) * information
        terms = totals**2 * variance / gain - jnp.log(gain)
        return terms.sum() / 2 + _log_prior(logs, target.prior.shock_sd).sum()

    n_periods = (information > 0).sum()
    logs = random_walk(key_sd, jnp.log(state.shock_sd)[None], log_density, n_periods, 2)
    variance = 1 / (information + jnp.exp(-2 * logs))

    precision += jnp.diag(moves.sum(1).clip(1) / sds**2) - by_period * variance @ by_period.T
    linear -= by_period @ (variance * totals) + (moves * state.group).sum(1) / sds**2
    factor = cholesky(precision)
    step = solve_triangular(factor, linear) + normal(key_step, sds.shape)
    step = solve_triangular(factor, step, transposed=True)
    speed = -(state.group[-1] + step[-1])
    step *= (~moves[-1] | ((speed > 0) & (speed < MAX_SPEED))).all()

    noise = jnp.sqrt(variance) * normal(key_shocks, variance.shape)
    return state._replace(
        shock_sd=jnp.exp(logs[0]),
        group=state.group + moves * step[:, None],
        shocks=variance * (totals - step @ by_period) + noise,
    )


def _errors(state: State, target: CorrectionTarget) -> Array:
    """(R, N) The residuals, which are 0 where there is no row."""
    data = target.data
    own = by_unit(state.group, state.labels).at[: len(state.unit)].add(state.unit)
    mean = (data.columns * materialize(own)[:, None]).sum(0)
    return data.outcome - mean - state.shocks[:, None] * data.weight


def _squares(state: State, target: CorrectionTarget) -> tuple[Array, Array]:
    """(N,) The number of normal terms that have each unit's variance, and their sum of squares."""
    n_rows, intercept = jnp.sum(target.data.weight, 0), state.unit[-1] / state.own("spread")
    squares = (_errors(state, target) ** 2).sum(0) + intercept**2
    return n_rows + 1, squares + target.prior.variance_floor * n_rows


def _own_products(state: State, target: CorrectionTarget) -> Array:
    """(r + 2, r + 2, N) The `products` of a unit's own columns and its residual from its group."""
    whole, size = products(state, target), len(state.unit)
    weights = jnp.vstack([-state.own("group"), jnp.ones(len(state.labels))])
    cross = (whole * weights).sum(1)
    cross = jnp.vstack([cross[:size], (cross * weights).sum(0)])
    upper = jnp.concatenate([whole[:size, :size], cross[:-1, None]], 1)
    return materialize(jnp.concatenate([upper, cross[None]]))


def own_variances(state: State) -> Array:
    """(r + 1, N) The prior variances of a unit's short-run deviations and intercept."""
    intercept = state.own("spread") ** 2 * state.variance
    return jnp.vstack([state.unit_sd[:, None] ** 2 + 0 * intercept, intercept])


def _from_prior(rng_key: Key, distribution: Values, shape: tuple[int, ...] = ()) -> Array:
    """Draw from a lognormal prior, given the mean and sd of its log."""
    return jnp.exp(distribution[0] + distribution[1] * normal(rng_key, shape))


def _log_prior(logs: Array, distribution: Values) -> Array:
    return -(((logs - distribution[0]) / distribution[1]) ** 2) / 2


_SPLIT_MERGE_PERIOD = 4
_FIRST_GROUPS = (4, 1, 8, 2)


@dataclass(frozen=True)
class CorrectionSampler:
    """The starting states and Gibbs blocks that the driver runs. See `Sampler`."""

    def blocks(self, target: CorrectionTarget) -> dict[str, Block]:
        partition = target.structure.partition
        moves = {"split_merge": every(_SPLIT_MERGE_PERIOD, split_or_merge)}
        return {
            **(moves if "split_merge" in partition.moves else {}),
            "groups": draw_groups,
            "group_and_waves": draw_group_and_shocks,
            **({"unit_sds": draw_unit_sds} if target.structure.n_short else {}),
            **partition.blocks(),
            **({"labels": draw_labels} if "labels" in partition.moves else {}),
            "units": draw_units,
            "variance_law": draw_variance_distribution,
            "variances": draw_variances,
            "shocks": draw_shocks,
        }

    def starts(self, target: CorrectionTarget, seed: Sequence[int], n_chains: int) -> list[State]:
        """Random partitions, into a different number of groups in each chain."""
        counts = [_FIRST_GROUPS[chain % 4] for chain in range(n_chains)]
        partitions = random_partitions(target, seed, counts)
        capacity = first_capacity(target, partitions)
        states = (first_state(target, labels, capacity=capacity) for labels in partitions)
        return [jax.tree.map(np.asarray, state) for state in states]

    def costs(self, target: CorrectionTarget) -> Costs:
        (width, n_rows, n_units), n_own = target.data.columns.shape, target.structure.n_short + 1
        per_unit = 8 * width * n_rows + (30 + 4 * n_own) * width**2
        return Costs(
            record=n_units * (2 + n_own),
            component=max(4 * n_units, 2**16),
            seconds=2e-4 + 1e-9 * n_units * per_unit,
            seconds_per_component=1e-9 * n_units * (30 + width**2 / 2),
            needs_kernel=True,
        )

    def stuck(self, draws: Draws, target: CorrectionTarget) -> dict[int, int]:
        """Report no stuck chains, since split-merge moves escape a bad start."""
        return {}


def fields(target: CorrectionTarget) -> dict[str, Field]:
    """A state's fields other than the partition's, with their starting values and axes."""
    data, n_short = target.data, target.structure.n_short
    n_rows = data.weight.sum(0)
    squares = (data.outcome**2).sum(0) - data.outcome.sum(0) ** 2 / n_rows.clip(1)
    return {
        "group": Field(None, np.zeros((len(data.columns), 1)), "column component"),
        "is_related": Field(None, False, "component"),
        "spread": Field(None, 0.3, "component"),
        "unit": Field(None, np.zeros((n_short + 1, 1)), "column unit"),
        "unit_sd": Field(None, np.full(n_short, 0.1), "column"),
        "variance": Field(None, (squares + 0.1) / (n_rows + 0.1), "unit"),
        "variance_shape": Field(None, 2.0),
        "variance_scale": Field(None, 0.5),
        "shocks": Field(None, 0.0, "row"),
        "shock_sd": Field(None, 0.1),
    }


@program(static=["capacity"])
def first_state(target: CorrectionTarget, labels: Values, *, capacity: int) -> State:
    """A state with these labels, from which a sweep can start."""
    return with_labels(new_state(target, fields(target), capacity), labels, target)
