"""Starting partitions for chains, and the sketch of the data from which they are found.

The *sketch* holds rough statistics of each unit's residuals from a within (fixed effects)
regression. It starts chains and steers Metropolis proposals, and never enters a posterior.

Chains start from different partitions, so that R-hat can reveal one that is stuck. Each is a
k-means clustering of the sketch with k-means++ seeding (Arthur and Vassilvitskii, 2007), into one
to twenty clusters. The first chain's is then refined towards the mode of a normal mixture.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.linear_algebra import solve_square
from bgre_jax._runtime.programs import program
from bgre_jax._runtime.tracing import (
    Generator,
    as_array,
    larger,
    namespace,
    pad_to,
    padded_size,
    repeat,
    without_holes,
)
from bgre_jax.core.data import Data, Sketch
from bgre_jax.core.part import one_of
from bgre_jax.core.target import Target
from bgre_jax.core.terms import mean_of
from bgre_jax.parts.controls import Controls


def within_residuals(
    outcome: np.ndarray, columns: np.ndarray, rows: np.ndarray, *, by_period: bool
) -> np.ndarray:
    """(T, N) Residuals on the (p, T, N) `columns`, with slopes from the within estimator.

    They still contain each unit's effect. `rows` marks the observed cells. The overall mean is
    removed, or each period's if `by_period`.
    """
    xp = namespace(outcome, columns)
    both = xp.concatenate([columns, outcome[None]])
    both = xp.where(rows, both - mean_of(both, rows, by_period=by_period)[..., None], 0.0)
    n_rows = rows.sum(0)
    within = ((both - both.sum(1, keepdims=True) / n_rows) * rows).reshape(len(both), -1)
    # Columns that vary within units by no more than rounding error get a slope of 0.
    sizes = xp.linalg.norm(within, axis=1) + 1e-10 * xp.abs(both).max((1, 2)) + 1e-300
    products = within / sizes[:, None] @ (within / sizes[:, None]).T
    slopes = solve_square(products[:-1, :-1] + 1e-4 * np.eye(len(columns)), products[:-1, -1])
    return both[-1] - xp.tensordot(slopes * sizes[-1] / sizes[:-1], both[:-1], 1)


def make_sketch(
    outcome: np.ndarray, columns: np.ndarray, rows: np.ndarray, *, by_period: bool
) -> Sketch:
    """Build the sketch from the `within_residuals`: one mean a unit, or one a unit and period."""
    residuals, n_rows = within_residuals(outcome, columns, rows, by_period=by_period), rows.sum(0)
    means = residuals.sum(0) / n_rows
    scatter = (((residuals - means) * rows) ** 2).sum(0)
    if by_period:
        return Sketch(rows.astype(float), residuals, scatter)
    return Sketch(n_rows[None].astype(float), means[None], scatter)


def pad_sketch(sketch: Sketch, data: Data, *, by_period: bool) -> Sketch:
    """Pad the sketch to the shape of the padded data."""
    n_rows, n_units = data.outcome.shape
    shape = n_rows if by_period else 1, n_units
    return Sketch(*map(pad_to, sketch, (shape, shape, shape[1:])))


def pooled_variance(target: Target) -> float:
    """A rough error variance: that of the sketch's residuals within units."""
    data = target.data
    dof = np.maximum(np.asarray(data.n_rows) - 1, 0).sum()
    return larger((as_array(data.sketch.scatter).sum() + 0.01) / (dof + 0.01), 1e-24)


class SketchSummary(NamedTuple):
    """The sketch as sufficient statistics for normal groups, in pooled standard deviations.

    `count` and `total` are the (C, n) numbers and sums of residuals in each unit's cells, and
    `squares` are the (n,) sums of their squares.
    """

    count: Any
    total: Any
    squares: Any

    @classmethod
    def of(cls, target: Target) -> "SketchSummary":
        """The summary of a target's units, without the padding."""
        n_units, pooled = int(np.sum(target.data.active)), pooled_variance(target)
        count, mean, scatter = (as_array(values)[..., :n_units] for values in target.data.sketch)
        mean = mean / namespace(pooled).sqrt(pooled)
        squares = (count * mean**2).sum(0) + scatter / pooled * (len(count) == 1)
        return cls(count, count * mean, squares)

    def log_joint(self, mean: Any, log_precision: Any, logit: Any) -> Any:
        """(K, n) Each unit's log weight plus log likelihood in normal groups of (K, C) means."""
        exp = mean.__array_namespace__().exp
        squares = self.squares + mean**2 @ self.count - 2 * mean @ self.total
        return logit + (log_precision * self.count.sum(0) - exp(log_precision) * squares) / 2


# Starting partitions.

_CLUSTERED_UNITS, _SAMPLED_UNITS = 2_000, 1024
"""The most units on which k-means, and the mixture that refines it, are fitted."""
_KMEANS_ROUNDS, _ADAM_STEPS = 4, 40
_PRIOR_ROWS = 4.0


def proposed_start(target: Target, chain: int, rng: Generator) -> Any:
    """The partition prior's start for a chain: labels, or a number of clusters to find.

    By default the first four chains get a middling number, one, the most and a few. With
    `Controls` none gets one: false groups then merge readily, but true ones seldom split off,
    since the controls' coefficients stand in for them.
    """
    active = np.asarray(target.data.active)
    # Use the padded size, so that panels that share a compiled program start with one capacity.
    most = min(int(np.clip(np.sqrt(len(active)), 2, 20)), int(active.sum()))
    fewest = most if one_of(target.structure.parts, Controls) else 1
    usual = [(most + 2) // 2, fewest, most, (most + 2) // 3][chain % 4]
    return target.structure.partition.start(target, chain, usual, rng)


def starting_labels(target: Target, chain: int, rng: Generator) -> np.ndarray:
    """(N,) A chain's first labels: the prior's own, or k-means clusters of the sketch."""
    if np.ndim(start := proposed_start(target, chain, rng)):
        return start
    active = np.asarray(target.data.active)
    labels = pad_to(_kmeans(_kmeans_features(target)[: active.sum()], start, rng), active.shape)
    return refine_partition(target, labels, start) if chain == 0 else labels


def _kmeans_features(target: Target) -> np.ndarray:
    """(N, d) Each unit's mean residuals and any log variance, in approximate standard errors."""
    count, mean, scatter = map(as_array, target.data.sketch)
    dof, pooled, xp = np.maximum(count.sum(0) - 1, 0), pooled_variance(target), namespace(mean)
    features = mean * xp.sqrt(count.max(1, keepdims=True) / pooled)
    if target.structure.common_variance:
        return features.T
    log_variance = xp.log((scatter + 0.1 * pooled) / (dof + 0.1))
    return xp.vstack([features, log_variance * np.sqrt(dof.max() / 2)]).T


def _kmeans(features: np.ndarray, n_groups: int, rng: Generator) -> np.ndarray:
    """Cluster the rows of `features`, by k-means++ seeding and a few rounds of Lloyd's algorithm.

    Each seed is drawn in proportion to its squared distance from the nearest earlier seed. The
    centres are fitted to a sample of a large panel. Clusters that become empty are dropped.
    """
    xp, components = namespace(features), np.arange(n_groups)[:, None]
    sample = features[rng.permutation(len(features))[:_CLUSTERED_UNITS]]
    if n_groups == 1:
        return np.zeros(len(features), np.int32)
    uniforms = rng.random(n_groups - 1)

    def add_seed(last: Any, so_far: tuple[Any, Any]) -> tuple[Any, Any]:
        centres, distances = so_far
        distances = xp.minimum(distances, ((sample - centres[last]) ** 2).sum(1))
        cumulative = distances.cumsum()
        seed = sample[(cumulative < uniforms[last] * cumulative[-1]).sum()]
        return xp.where(components == last + 1, seed, centres), distances

    def nearest(points: Any, centres: Any, is_used: Any) -> Any:
        return xp.where(is_used, (centres**2).sum(1) - 2 * points @ centres.T, np.inf).argmin(1)

    def recentre(_: Any, clusters: tuple[Any, Any]) -> tuple[Any, Any]:
        members = nearest(sample, *clusters) == components
        return members @ sample / xp.maximum(members.sum(1, keepdims=True), 1), members.any(1)

    first = xp.tile(sample[:1], (n_groups, 1)), np.full(len(sample), np.inf)
    clusters = repeat(n_groups - 1, add_seed, first)[0], np.ones(n_groups, bool)
    return without_holes(nearest(features, *repeat(_KMEANS_ROUNDS, recentre, clusters)), n_groups)


def refine_partition(target: Target, labels: Any, n_components: int | None = None) -> np.ndarray:
    """Refine a partition by a short gradient ascent towards the mode of a finite normal mixture.

    The mixture is fitted to the sketch, and to a sample of a large panel, so it is cheap for any
    model. A group may become empty. The result is (N,) labels numbered consecutively from 0, with 0
    for padded units. Traced `labels` must be consecutive too, and below `n_components`.
    """
    units, xp = SketchSummary.of(target), namespace(labels)
    n_units = len(units.squares)
    labels = labels[:n_units]
    if n_components is None or xp is np:
        components, labels = np.unique(labels, return_inverse=True)
        n_components = len(components)
    members = labels == np.arange(n_components)[:, None]
    is_used = members.any(1, keepdims=True)

    shape = padded_size(n_components, 8), padded_size(min(n_units, _SAMPLED_UNITS), 128)
    sample = np.linspace(0, n_units - 1, min(n_units, shape[1])).astype(int)
    start = members @ units.total.T / xp.maximum(members @ units.count.T, 1e-9)
    fitted = _ascend(
        SketchSummary(*(pad_to(values[..., sample], shape[1:]) for values in units)),
        pad_to(start, (shape[0], len(units.count))),
        pad_to(xp.broadcast_to(is_used, (n_components, len(sample))), shape),
        np.bool_(not target.structure.common_variance),
    )
    log_joint = units.log_joint(*(as_array(values)[:n_components] for values in fitted))
    labels = without_holes(xp.where(is_used, log_joint, -np.inf).argmax(0), n_components)
    return pad_to(labels, target.data.active.shape)


@program(cpu_options={"xla_backend_optimization_level": 0})
def _ascend(units: SketchSummary, start: Any, allowed: Any, by_group: Any) -> tuple[Array, ...]:
    """Fit the mixture's means, log precisions (shared unless `by_group`) and logits by Adam."""
    import optax

    is_unit = allowed.any(0)
    standard_error = jax.lax.rsqrt(jnp.maximum(units.count.max(), 1.0))

    def unpack(position: Array) -> tuple[Array, ...]:
        shift, log_precision, logit = position[:, 2:], position[:, :1], position[:, 1:2]
        log_precision = jnp.where(by_group, log_precision, log_precision[0])
        return start + standard_error * shift, log_precision, logit

    def loss(position: Array) -> Array:
        mean, log_precision, logit = unpack(position)
        log_joint = jnp.where(allowed, units.log_joint(mean, log_precision, logit), -1e30)
        by_unit = jax.nn.logsumexp(log_joint, axis=0) - jax.nn.logsumexp(logit)
        log_prior = _PRIOR_ROWS / 2 * (log_precision - jnp.exp(log_precision)).sum()
        return -jnp.where(is_unit, by_unit, 0.0).sum() - log_prior

    optimiser = optax.adam(optax.linear_schedule(0.5, 0.05, _ADAM_STEPS), b1=0.7)

    def step(_: int, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        change, memory = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return carry[0] + change, memory

    position = jnp.zeros((len(start), start.shape[1] + 2))
    return unpack(jax.lax.fori_loop(0, _ADAM_STEPS, step, (position, optimiser.init(position)))[0])


def extend_labels(
    target: Target, units: np.ndarray, labels: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw all units' labels from a normal mixture fitted to the labelled `units`' sketch."""
    summary, (components, labels) = SketchSummary.of(target), np.unique(labels, return_inverse=True)
    members = (labels[:, None] == np.arange(len(components))).astype(float)
    count, total, squares = (values[..., units] @ members for values in summary)
    mean = total / np.maximum(count, 1e-9)
    scatter, n_rows = np.maximum(squares - (mean * total).sum(0), 0), count.sum(0)
    if target.structure.common_variance:
        scatter, n_rows = scatter.sum(keepdims=True), n_rows.sum(keepdims=True)
    log_precision = np.log((n_rows + 1) / (scatter + 1))
    log_odds = summary.log_joint(mean.T, log_precision[:, None], np.log(members.sum(0))[:, None])
    drawn = (log_odds + rng.gumbel(size=log_odds.shape)).argmax(0)
    # A membership table gives the labels a meaning. Otherwise low ones keep the capacity small.

    drawn = drawn if target.data.membership is None else components[drawn]
    return pad_to(drawn.astype(np.int32), target.data.active.shape)
