"""The Gibbs blocks of an error-correction model, in the order of a sweep.

Until `draw_labels` redraws them, the units' own coefficients are integrated out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._compiled.arrays import (
    Values,
    add_diagonal,
    by_unit,
    cholesky,
    materialize,
    solve,
    solve_triangular,
)
from bgre_jax._compiled.random import Key, log_gamma, normal, split, uniform
from bgre_jax.core.blocks import takes_streams
from bgre_jax.core.moves.metropolis import MoveInfo, accept, random_walk
from bgre_jax.core.partition import Chooser, with_labels
from bgre_jax.core.state import State
from bgre_jax.core.tiles import Tiled, tiled
from bgre_jax.families.cointegration.collapse import (
    FASTEST,
    Relations,
    Units,
    in_use,
    products,
    without_own,
)
from bgre_jax.families.cointegration.target import CorrectionTarget
from bgre_jax.samplers.regrouping.splits import plan_split

_ROUNDS = 5


@takes_streams
def split_or_merge(rng_key: Key, state: State, target: CorrectionTarget) -> tuple[State, MoveInfo]:
    """Propose a split or a merge, with the weights and every coefficient integrated out.

    The first part keeps the whole's spread, and the second draws one from the prior.
    """
    key_plan, key_spread, key_accept = split(rng_key, 3)
    units = tiled(Units.of, state, target).stored()
    plan = plan_split(key_plan, state, target, lambda *given: _log_odds_of_sides(units, *given))
    fresh = (
        jnp.asarray(state.spread)
        .at[plan.slots[1]]
        .set(_from_prior(key_spread, target.prior.spread))
    )
    spread = jnp.where(plan.is_split, fresh, state.spread)
    # The two parts are the first two of three groups, and the third takes all other units.
    sides = jnp.where(plan.members, jnp.stack([0 * plan.second, plan.second]), 2)
    own = spread[plan.slots[jnp.array([0, 1, 0])]]
    merged, parted = jax.vmap(lambda one: Relations.of(units, one, own, target).log_evidence)(sides)
    log_odds = parted[0] + parted[1] - merged[0] + plan.log_odds
    labels = plan.labels[plan.is_split.astype(int)]
    proposal = with_labels(state._replace(spread=spread), labels, target)
    state, info = accept(key_accept, jnp.where(plan.is_split, log_odds, -log_odds), proposal, state)
    return state, info._replace(overflow=plan.overflow)


def _log_odds_of_sides(
    units: Tiled[Units], members: Array, anchors: Array, merged: State, target: CorrectionTarget
) -> Array:
    """See `Allocate`. Two regressions start from the anchors, and take the members they fit."""
    spread, is_anchor = (
        merged.spread[merged.labels[anchors[0]]],
        jnp.arange(len(members)) == anchors[:, None],
    )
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
    if (leaders := target.structure.partition.leaders(merged, target)) is not None:
        log_odds = jnp.zeros_like(log_odds).at[leaders].add(log_odds)
    return log_odds.clip(-30.0, 30.0)


@takes_streams
def draw_groups(rng_key: Key, state: State, target: CorrectionTarget) -> State:
    """Move each slot's spread with the rest integrated out; then draw its kind and coefficients."""
    key_prior, key_size, key_step, key_accept, key_rest = split(rng_key, 5)
    units, law, slots = tiled(Units.of, state, target), target.prior.spread, state.sizes.shape
    now = jnp.where(state.sizes > 0, state.spread, _from_prior(key_prior, law, slots))
    size = 3 * (1.0 + state.sizes) ** (-uniform(key_size, slots) / 2)
    spreads = jnp.stack([now, now * jnp.exp(size * normal(key_step, slots))])
    both = jax.vmap(lambda spread: Relations.of(units, state.labels, spread, target))(spreads)
    old, new = both.log_evidence + _log_prior(jnp.log(spreads), law)
    accepted = jnp.log(uniform(key_accept, slots)) < new - old
    spread, chosen = jax.tree.map(lambda pair: jnp.where(accepted, *pair[::-1]), (spreads, both))
    is_related, group = chosen.draw(key_rest, target)
    return state._replace(spread=spread, is_related=is_related, group=group)


@takes_streams
def draw_group_and_waves(rng_key: Key, state: State, target: CorrectionTarget) -> State:
    """Redraw a random unit's group, jointly with the part of the shocks that lies along the waves.

    Shocks take up what a group's levels have in common. Given them, it could seldom gain or lose a
    relation. Here the waves are further columns, just after the units' own, of one regression in
    which the other groups' units have only those.
    """
    key_unit, key_draw = split(rng_key)
    data, at, size = target.data, len(state.unit), len(target.data.waves)
    slot = state.labels[(uniform(key_unit) * state.sizes.sum()).astype(int)]
    rest = state.shocks - state.shocks @ data.waves.T @ data.waves
    order = np.insert(np.arange(width := len(data.columns)), at, width + np.arange(size))

    def sums(state: State, target: CorrectionTarget) -> Array:
        data, is_member = target.data, state.labels == slot
        others = (data.columns * jnp.where(is_member, 0.0, state.own("group"))[:, None]).sum(0)
        upper = jnp.concatenate([data.products, data.wave_products[:, :width].swapaxes(0, 1)], 1)
        wider = data._replace(
            columns=jnp.concatenate([data.columns, data.waves[..., None] * data.weight])[order],
            products=jnp.concatenate([upper, data.wave_products])[order][:, order],
            outcome=data.outcome - others,
        )
        own = Units.of(state, target._replace(data=wider)).given(state.own("spread"))[0]
        counts = is_member | np.append(order >= width, True)[:, None]
        return (own * counts * counts[:, None]).sum(-1, keepdims=True)

    totals = tiled(sums, state._replace(shocks=rest), target).sum(materialize)
    sds = jnp.append(target.prior.sds, jnp.full(size, state.shock_sd))[order]
    target = target._replace(prior=target.prior._replace(sds=sds))
    is_related, drawn = Relations.of_sums(totals, jnp.zeros(1), target).draw(key_draw, target)
    group, heights = jnp.split(drawn[np.argsort(order), 0], [width])
    return state._replace(
        is_related=jnp.asarray(state.is_related).at[slot].set(is_related[0]),
        group=jnp.asarray(state.group).at[:, slot].set(group),
        shocks=rest + heights @ data.waves,
    )


@takes_streams
def draw_unit_sds(rng_key: Key, state: State, target: CorrectionTarget) -> State:
    """Move the sd of each short-run coefficient around its group's."""
    own = tiled(_own_products, state, target).stored()

    def evidence(products: Array, variances: Array) -> tuple[Array, None]:
        rest, factors = without_own(products, variances)
        return (factors - rest[-1, -1] / 2).sum(), None

    def log_density(logs: Array) -> Array:
        variances = _own_variances(state._replace(unit_sd=jnp.exp(logs)))
        return own.run(evidence, variances)[0] + _log_prior(logs, target.prior.unit_sd).sum()

    logs = random_walk(rng_key, jnp.log(state.unit_sd), log_density, state.sizes.sum())
    return state._replace(unit_sd=jnp.exp(logs))


def log_likelihoods(state: State, target: CorrectionTarget) -> Array:
    """(K, N) Each unit's in each slot, given its variance."""
    units = tiled(Units.of, state, target)
    return units.join(lambda tile: tile.log_likelihoods(state.group, state.spread))


@takes_streams
def draw_labels(rng_key: Key, state: State, target: CorrectionTarget) -> tuple[State, Any]:
    """Draw every unit's group, by the label step of the prior on partitions."""
    chooser = Chooser.of(log_likelihoods)
    return target.structure.partition.draw_labels(rng_key, state, target, chooser)


@takes_streams
def draw_units(rng_key: Key, state: State, target: CorrectionTarget) -> State:
    """Draw each unit's short-run coefficients and intercept, as distances from its group's."""

    def draw(own: Array, variances: Array, noise: Array) -> tuple[None, Array]:
        factor = cholesky(add_diagonal(own[:-1, :-1], 1 / variances))
        drawn = solve_triangular(factor, own[:-1, -1]) + noise
        return None, solve_triangular(factor, drawn, transposed=True)

    given = _own_variances(state), normal(rng_key, state.unit.shape)
    return state._replace(unit=tiled(_own_products, state, target).run(draw, *given)[1])


@takes_streams
def draw_variance_law(rng_key: Key, state: State, target: CorrectionTarget) -> State:
    """Move the shape and scale of the units' variances, which `draw_variances` must redraw."""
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
    """Move the shocks' sd, then all groups' coefficients by one step, and then draw the shocks.

    The first two integrate the shocks out. Given those, coefficients on columns that move together
    in all units could only creep.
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
    information, totals, by_period, precision, pull = tiles.sum(materialize)

    def log_density(logs: Array) -> Array:
        gain = 1 + (variance := jnp.exp(2 * logs)) * information
        terms = totals**2 * variance / gain - jnp.log(gain)
        return terms.sum() / 2 + _log_prior(logs, target.prior.shock_sd).sum()

    logs = random_walk(
        key_sd, jnp.log(state.shock_sd)[None], log_density, (information > 0).sum(), 2
    )
    variance = 1 / (information + jnp.exp(-2 * logs))

    precision += jnp.diag(moves.sum(1).clip(1) / sds**2) - by_period * variance @ by_period.T
    pull -= by_period @ (variance * totals) + (moves * state.group).sum(1) / sds**2
    factor = cholesky(precision)
    step = solve_triangular(factor, pull) + normal(key_step, sds.shape)
    step = solve_triangular(factor, step, transposed=True)
    speed = -(state.group[-1] + step[-1])
    step *= (~moves[-1] | ((speed > 0) & (speed < FASTEST))).all()

    noise = jnp.sqrt(variance) * normal(key_shocks, variance.shape)
    return state._replace(
        shock_sd=jnp.exp(logs[0]),
        group=state.group + moves * step[:, None],
        shocks=variance * (totals - step @ by_period) + noise,
    )


def _errors(state: State, target: CorrectionTarget) -> Array:
    """(R, N) They are 0 where there is no row."""
    data, own = (
        target.data,
        by_unit(state.group, state.labels).at[: len(state.unit)].add(state.unit),
    )
    mean = (data.columns * materialize(own)[:, None]).sum(0)
    return data.outcome - mean - state.shocks[:, None] * data.weight


def _squares(state: State, target: CorrectionTarget) -> tuple[Array, Array]:
    """(N,) The number of normal terms that have each unit's variance, and their sum of squares."""
    n_rows, intercept = jnp.sum(target.data.weight, 0), state.unit[-1] / state.own("spread")
    squares = (_errors(state, target) ** 2).sum(0) + intercept**2 + target.prior.blur * n_rows
    return n_rows + 1, squares


def _own_products(state: State, target: CorrectionTarget) -> Array:
    """(r + 2, r + 2, N) The `products` of a unit's own columns, and of what its group leaves."""
    whole, size = products(state, target), len(state.unit)
    weights = jnp.vstack([-state.own("group"), jnp.ones(len(state.labels))])
    edge = (whole * weights).sum(1)
    edge = jnp.vstack([edge[:size], (edge * weights).sum(0)])
    upper = jnp.concatenate([whole[:size, :size], edge[:-1, None]], 1)
    return materialize(jnp.concatenate([upper, edge[None]]))


def _own_variances(state: State) -> Array:
    """(r + 1, N) Those of a unit's own coefficients."""
    intercept = state.own("spread") ** 2 * state.variance
    return jnp.vstack([state.unit_sd[:, None] ** 2 + 0 * intercept, intercept])


def _from_prior(rng_key: Key, law: Values, shape: tuple[int, ...] = ()) -> Array:
    return jnp.exp(law[0] + law[1] * normal(rng_key, shape))


def _log_prior(logs: Array, law: Values) -> Array:
    return -(((logs - law[0]) / law[1]) ** 2) / 2
