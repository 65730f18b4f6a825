"""Where chains start: spread over partitions, so that R-hat can see a chain that is stuck."""

import numpy as np

from bgre_jax._compiled.padding import pad_to
from bgre_jax.core.target import Target
from bgre_jax.models.ascent import refine_partition
from bgre_jax.models.guide import pooled_variance

_CLUSTERED_UNITS = 2_000


def hopeless_chains(fit: np.ndarray, n_groups: np.ndarray, target: Target) -> dict[int, int]:
    """The chains in a mode of negligible mass, each with a chain to restart from.

    `fit` is the log likelihood with labels summed out; both arrays are (chain, draw). A chain is
    hopeless only if another fits far better after paying Schwarz's full price for each further
    group. Modes of comparable mass are left for R-hat to report.
    """
    recent = slice(fit.shape[1] // 2, None)
    if fit.shape[1] < 20 or not np.isfinite(fit[:, recent]).all():
        return {}
    data, level, count = target.data, fit[:, recent].mean(1), n_groups[:, recent].mean(1)
    n_parameters = len(data.grouped) + 2 + len(data.guide.count) - 1
    price = n_parameters * np.log(data.n_rows.sum()) / 2
    lead = level - level[:, None] - price * np.maximum(count - count[:, None], 0)
    margin = 10 + 4 * np.median(fit[:, recent].std(1))
    best = np.where(lead > margin, level, -np.inf).argmax(1)
    return {int(chain): int(best[chain]) for chain in np.flatnonzero(lead.max(1) > margin)}


def starting_labels(target: Target, chain: int, rng: np.random.Generator) -> np.ndarray:
    """A chain's first partition: a quick mode, or clusters of the guide, from one to many."""
    active = np.asarray(target.data.active)
    # From the padded size, so that panels which share a program start with one capacity.
    most = min(int(np.clip(np.sqrt(len(active)), 2, 20)), n_units := int(active.sum()))
    usual = [(most + 2) // 2, 1, most, (most + 2) // 3][chain % 4]
    if isinstance(start := target.structure.partition.start(target, chain, usual, rng), np.ndarray):
        return start
    labels = cluster(_features(target)[:n_units], start, rng)
    labels = pad_to(labels.astype(np.int32), active.shape)
    return refine_partition(target, labels) if chain == 0 else labels


def _features(target: Target) -> np.ndarray:
    """(N, d) What tells units apart, each in about its own standard errors."""
    count, mean, scatter = map(np.asarray, target.data.guide)
    dof, pooled = np.maximum(count.sum(0) - 1, 0), pooled_variance(target)
    features = mean * np.sqrt(count.max(1, keepdims=True) / pooled)
    if target.structure.common_variance:
        return features.T
    log_variance = np.log((scatter + 0.1 * pooled) / (dof + 0.1))
    return np.vstack([features, log_variance * np.sqrt(dof.max() / 2)]).T


def cluster(features: np.ndarray, n_groups: int, rng: np.random.Generator) -> np.ndarray:
    """Rough k-means labels: seeds spread by squared distance, then a few rounds on a sample."""

    def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
        return ((centres**2).sum(1) - 2 * points @ centres.T).argmin(1)

    sample = features[rng.permutation(len(features))[:_CLUSTERED_UNITS]]
    centres, distances = sample[:1], np.full(len(sample), np.inf)
    while len(centres) < n_groups:
        distances = np.minimum(distances, ((sample - centres[-1]) ** 2).sum(1))
        cumulative = distances.cumsum()
        centres = np.vstack(
            [centres, sample[cumulative.searchsorted(rng.random() * cumulative[-1])]]
        )
    for _ in range(4):
        members = nearest(sample, centres) == np.arange(len(centres))[:, None]
        members = members[members.any(1)]
        centres = members @ sample / members.sum(1, keepdims=True)
    return np.unique(nearest(features, centres), return_inverse=True)[1]
