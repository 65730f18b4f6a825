"""The proposal that divides a group's units between two anchors."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._random import Key, split, uniform
from bgre_jax.models.state import Target

_ROUNDS = 3


def guided_log_odds(members: Array, anchors: Array, target: Target) -> Array:
    """(N,) Each member's log odds of the second anchor's side, after rounds of soft two-means.

    It reads only the fixed guide, so it is the same from the merged state as from the split one.
    """
    guide, n_rows = target.data.guide, target.data.n_rows
    is_anchor = jnp.arange(len(members)) == anchors[:, None]
    pooled = within_variance(members, target)
    count = guide.count * members
    centre = (count * guide.mean).sum(1) / jnp.maximum(count.sum(1), 1)
    # With one cell the scatter within a unit is noise; with a cell a period it is in the means.
    scatter = guide.scatter if len(guide.count) == 1 else 0.0

    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = carry[0]
        weight = shares[:, None] * guide.count
        mean = ((weight * guide.mean).sum(2) + 0.2 * centre) / (weight.sum(2) + 0.2)
        squares = scatter + (guide.count * (guide.mean - mean[..., None]) ** 2).sum(1)
        variance = jnp.broadcast_to(pooled, (2, 1))
        if target.structure.variance != "common":
            total = (shares * squares).sum(1, keepdims=True) + 4 * pooled
            rows = (shares * n_rows).sum(1, keepdims=True) - len(guide.count)
            variance = total / (jnp.maximum(rows, 0) + 4)
        scores = (
            jnp.log(shares.sum(1, keepdims=True))
            - (n_rows * jnp.log(variance) + squares / variance) / 2
        )
        log_odds = jnp.clip(scores[1] - scores[0], -30.0, 30.0)
        second = jnp.where(is_anchor.any(0), is_anchor[1], jax.nn.sigmoid(log_odds))
        return jnp.stack([1 - second, second]) * members, log_odds

    start = is_anchor.astype(float), jnp.zeros(len(members))
    return jax.lax.fori_loop(0, _ROUNDS, refine, start)[1]


def within_variance(members: Array, target: Target) -> Array:
    """A rough error variance of some units, from the guide."""
    data = target.data
    scatter = jnp.where(members, data.guide.scatter, 0.0).sum()
    dof = jnp.where(members, jnp.maximum(data.n_rows - 1, 0), 0.0).sum()
    return jnp.maximum((scatter + 0.01) / (dof + 0.01), target.prior.variance_floor)


def draw_sides(rng_key: Key, log_odds: Array) -> Array:
    """(N,) Draw who takes the second side: by these odds, or half the time by a random share.

    The random half lets two copies of one group merge, however large they are.
    """
    key_kind, key_units = split(rng_key)
    kind, share = uniform(key_kind, (2,))
    chance = jnp.where(kind < 0.5, jax.nn.sigmoid(log_odds), share)
    return uniform(key_units, log_odds.shape) < chance


def log_sides(sides: Array, movable: Array, log_odds: Array) -> Array:
    """The log probability that `draw_sides` gives the `movable` units these sides."""
    signed = jnp.where(sides, log_odds, -log_odds)
    guided = jnp.where(movable, jax.nn.log_sigmoid(signed), 0.0).sum()
    second, total = (movable & sides).sum(), movable.sum()
    logs = gammaln(jnp.stack([second + 1.0, total - second + 1.0, total + 2.0]))
    return jnp.logaddexp(guided, logs[0] + logs[1] - logs[2]) - jnp.log(2.0)
