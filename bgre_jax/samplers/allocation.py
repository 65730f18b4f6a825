"""The proposal that divides a group's units between two anchors."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._compiled.arrays import Values, by_unit, group_sum, materialize, sum_over
from bgre_jax._compiled.random import Key, split, uniform
from bgre_jax.core.state import State
from bgre_jax.core.target import Target, within_variance

_ROUNDS = 6
_GUIDED_SHARE = 0.75
_PRIOR_UNITS, _PRIOR_ROWS = 0.2, 4.0


def guided_log_odds(members: Array, anchors: Array, merged: State, target: Target) -> Array:
    """(N,) Each member's log odds of the second anchor's side, after rounds of soft two-means.

    It reads only the guide and the `merged` labels, so it is the same from the split state.
    """
    guide, n_rows = target.data.guide, target.data.n_rows
    n_cells, is_anchor = len(guide.count), jnp.arange(len(members)) == anchors[:, None]
    pooled = within_variance(members, target)
    # With one cell the scatter within a unit is noise; with a cell a period it is in the means.
    values = _refitted(merged, target) if n_cells > 1 else guide.mean
    scatter = 0.0 if n_cells > 1 else guide.scatter
    count = guide.count * members
    centre = (count * values).sum(1) / jnp.maximum(count.sum(1), 1)
    both = materialize(jnp.concatenate([count * values, count]))

    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = carry[0]
        totals, weights = jnp.split(materialize((shares[:, None] * both).sum(2)), 2, axis=1)
        mean = materialize((totals + _PRIOR_UNITS * centre) / (weights + _PRIOR_UNITS))
        between = materialize(sum_over(guide.count * (values - mean[..., None]) ** 2, 1))
        sizes = shares.sum(1, keepdims=True)
        squares = (shares * (scatter + between)).sum(1, keepdims=True)
        dof = jnp.maximum((shares * n_rows).sum(1, keepdims=True) - n_cells, 0)
        if target.structure.common_variance:
            squares, dof = squares.sum(), dof.sum()
        variance = (squares + _PRIOR_ROWS * pooled) / (dof + _PRIOR_ROWS)
        log_sizes, log_variance = materialize((jnp.log(sizes), jnp.log(variance)))

        # A unit is judged by the mean of the others, or it would vouch for itself.
        others = sizes + _PRIOR_UNITS - shares
        between *= (1 + shares / others) ** 2 / (1 + 1 / others)
        log_doubt = n_cells * jnp.log(materialize((1 + 1 / others[1]) / (1 + 1 / others[0])))
        scores = log_sizes - (n_rows * log_variance + (scatter + between) / variance) / 2
        log_odds = materialize(jnp.clip(scores[1] - scores[0] - log_doubt / 2, -30.0, 30.0))
        second = jnp.where(is_anchor.any(0), is_anchor[1], jax.nn.sigmoid(log_odds))
        return jnp.stack([1 - second, second]) * members, log_odds

    start = is_anchor.astype(float), jnp.zeros(len(members))
    return jax.lax.fori_loop(0, _ROUNDS, refine, start)[1]


def _refitted(merged: State, target: Target) -> Values:
    """(R, N) The guide's residuals, with the first slope refitted within groups and periods.

    The guide's own estimate mistakes the groups' paths for persistence.
    """
    count, values, _ = target.data.guide
    if not len(target.data.common):
        return values
    lag = target.data.common[0]
    totals, counts = group_sum(jnp.stack([count * lag, count]), merged.labels, len(merged.sizes))
    within = materialize(count * (lag - by_unit(totals / jnp.maximum(counts, 1), merged.labels)))
    return materialize(
        values - lag * materialize((within * values).sum() / ((within**2).sum() + 1e-6))
    )


def draw_sides(rng_key: Key, log_odds: Array) -> Array:
    """(N,) Draw who takes the second side: by these odds, or at times by a random share.

    The random share lets two copies of one group merge, however large they are.
    """
    key_kind, key_units = split(rng_key)
    kind, share = uniform(key_kind, (2,))
    chance = jnp.where(kind < _GUIDED_SHARE, jax.nn.sigmoid(log_odds), share)
    return uniform(key_units, log_odds.shape) < chance


def log_sides(sides: Array, movable: Array, log_odds: Array) -> Array:
    """The log probability that `draw_sides` gives the `movable` units these sides."""
    signed = jnp.where(sides, log_odds, -log_odds)
    guided = jnp.where(movable, jax.nn.log_sigmoid(signed), 0.0).sum()
    second, total = (movable & sides).sum(), movable.sum()
    logs = gammaln(jnp.stack([second + 1.0, total - second + 1.0, total + 2.0]))
    blind = logs[0] + logs[1] - logs[2]
    return jnp.logaddexp(guided + math.log(_GUIDED_SHARE), blind + math.log1p(-_GUIDED_SHARE))
