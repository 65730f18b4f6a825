"""How a regression proposes to divide a group's units between two anchors."""

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import Values, by_unit, group_sum, materialize, sum_over
from bgre_jax.core.data import Guide
from bgre_jax.core.state import State
from bgre_jax.core.target import Target, within_variance

_ROUNDS = 6
_PRIOR_UNITS, _PRIOR_ROWS = 0.2, 4.0


def guided_log_odds(members: Array, anchors: Array, merged: State, target: Target) -> Array:
    """(N,) Each member's log odds of the second anchor's side, after rounds of soft two-means.

    It reads only the guide and the `merged` labels, so it is the same from the split state.
    """
    if (leaders := target.structure.partition.leaders(merged, target)) is not None:
        target, members = _pooled(target, leaders), members & (leaders == jnp.arange(len(leaders)))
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


def _pooled(target: Target, leaders: Values) -> Target:
    """The target whose guide takes all the rows of a leader's units as that leader's."""

    def total(values: Values) -> Array:
        return jnp.zeros_like(values).at[..., leaders].add(values)

    data, (count, mean, scatter) = target.data, target.data.guide
    pooled = total(count * mean) / jnp.maximum(total(count), 1)
    if len(count) == 1:
        scatter += (count * (mean - pooled[:, leaders]) ** 2)[0]
    guide = Guide(total(count), pooled, total(scatter))
    return target._replace(data=data._replace(guide=guide, n_rows=total(data.n_rows)))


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
