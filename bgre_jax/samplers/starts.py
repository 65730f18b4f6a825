"""Where chains start: spread over partitions, so that R-hat can see a chain that is stuck."""

from typing import Any

import numpy as np

from bgre_jax._compiled.padding import pad_to
from bgre_jax._compiled.tracing import Generator, as_array, namespace, repeat, without_holes
from bgre_jax.core.target import Target
from bgre_jax.models.rough.ascent import refine_partition
from bgre_jax.models.rough.guide import pooled_variance

_CLUSTERED_UNITS = 2_000


def hopeless_chains(fit: np.ndarray, n_groups: np.ndarray, target: Target) -> dict[int, int]:
    """The chains that `restarts` moves, each with the chain that it restarts from."""
    pairs = enumerate(restarts(fit, n_groups, target))
    return {chain: int(best) for chain, best in pairs if best != chain}


def restarts(fit: Any, n_groups: Any, target: Target) -> Any:
    """(chain,) Each chain's own number, or a better one's if its mode has negligible mass.

    `fit` is the log likelihood with labels summed out; both arrays are (chain, draw). A chain is
    hopeless only if another fits far better after paying Schwarz's full price for each further
    group. Modes of comparable mass are left for R-hat to report.
    """
    recent, chains, xp = slice(fit.shape[1] // 2, None), np.arange(len(fit)), namespace(fit)
    if fit.shape[1] < 20:
        return chains
    fit = xp.where(xp.isfinite(fit[:, recent]).all(), fit[:, recent], 0.0)
    data, level, count = target.data, fit.mean(1), n_groups[:, recent].mean(1)
    n_parameters = len(data.grouped) + 2 + len(data.guide.count) - 1
    price = n_parameters * np.log(data.n_rows.sum()) / 2
    lead = level - level[:, None] - price * xp.maximum(count - count[:, None], 0)
    margin = 10 + 4 * xp.median(fit.std(1))
    return xp.where(lead.max(1) > margin, xp.where(lead > margin, level, -np.inf).argmax(1), chains)


def rough_start(target: Target, chain: int, rng: Generator) -> Any:
    """A chain's first labels, or the number of clusters that it starts from."""
    active = np.asarray(target.data.active)
    # From the padded size, so that panels which share a program start with one capacity.
    most = min(int(np.clip(np.sqrt(len(active)), 2, 20)), int(active.sum()))
    usual = [(most + 2) // 2, 1, most, (most + 2) // 3][chain % 4]
    return target.structure.partition.start(target, chain, usual, rng)


def starting_labels(target: Target, chain: int, rng: Generator) -> np.ndarray:
    """A chain's first partition: a quick mode, or clusters of the guide, from one to many."""
    if np.ndim(start := rough_start(target, chain, rng)):
        return start
    active = np.asarray(target.data.active)
    labels = pad_to(cluster(_features(target)[: active.sum()], start, rng), active.shape)
    return refine_partition(target, labels, start) if chain == 0 else labels


def _features(target: Target) -> np.ndarray:
    """(N, d) What tells units apart, each in about its own standard errors."""
    count, mean, scatter = map(as_array, target.data.guide)
    dof, pooled, xp = np.maximum(count.sum(0) - 1, 0), pooled_variance(target), namespace(mean)
    features = mean * xp.sqrt(count.max(1, keepdims=True) / pooled)
    if target.structure.common_variance:
        return features.T
    log_variance = xp.log((scatter + 0.1 * pooled) / (dof + 0.1))
    return xp.vstack([features, log_variance * np.sqrt(dof.max() / 2)]).T


def cluster(features: np.ndarray, n_groups: int, rng: Generator) -> np.ndarray:
    """Rough k-means labels: seeds spread by squared distance, then a few rounds on a sample."""
    xp, slots = namespace(features), np.arange(n_groups)[:, None]
    sample = features[rng.permutation(len(features))[:_CLUSTERED_UNITS]]
    if n_groups == 1:
        return np.zeros(len(features), np.int32)
    chances = rng.random(n_groups - 1)

    def add_seed(last: Any, so_far: tuple[Any, Any]) -> tuple[Any, Any]:
        centres, distances = so_far
        distances = xp.minimum(distances, ((sample - centres[last]) ** 2).sum(1))
        cumulative = distances.cumsum()
        seed = sample[(cumulative < chances[last] * cumulative[-1]).sum()]
        return xp.where(slots == last + 1, seed, centres), distances

    def nearest(points: Any, centres: Any, is_used: Any) -> Any:
        return xp.where(is_used, (centres**2).sum(1) - 2 * points @ centres.T, np.inf).argmin(1)

    def recentre(_: Any, clusters: tuple[Any, Any]) -> tuple[Any, Any]:
        members = nearest(sample, *clusters) == slots
        return members @ sample / xp.maximum(members.sum(1, keepdims=True), 1), members.any(1)

    first = xp.tile(sample[:1], (n_groups, 1)), np.full(len(sample), np.inf)
    clusters = repeat(n_groups - 1, add_seed, first)[0], np.ones(n_groups, bool)
    return without_holes(nearest(features, *repeat(4, recentre, clusters)), n_groups)
