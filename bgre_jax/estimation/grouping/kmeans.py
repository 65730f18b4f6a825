"""Groups by k-means on the units' paths: the first step of the two-step estimator."""

import numpy as np

from bgre_jax.errors import InputError
from bgre_jax.estimation.grouping.partition import number_by_size

_MAX_GROUPS, _STARTS = 10, 4

_SAMPLE_SIZE = 2000
"""Units on which starts and numbers of groups are compared. A silhouette is quadratic in them."""


def kmeans_groups(y: np.ndarray, n_groups: int | None = None, seed: int = 0) -> np.ndarray:
    """Cluster the rows of `y`, of shape (N, T) with NaN where it is not observed.

    Parameters
    ----------
    n_groups
        By default the number from 2 to 10 that has the best mean silhouette, or 1 if there are
        too few different units for a silhouette.

    Returns
    -------
    (N,)
        Numbered from 0, by falling size and then by first member.
    """
    from sklearn.cluster import KMeans
    from sklearn.metrics import pairwise_distances, silhouette_score

    paths = _completed(np.asarray(y, float))
    rng = np.random.default_rng(seed)
    sample = paths[np.sort(rng.permutation(len(paths))[:_SAMPLE_SIZE])]
    state = int(rng.integers(2**31))
    n_distinct = len(np.unique(sample, axis=0))

    if n_groups is None:
        counts = range(2, min(_MAX_GROUPS, n_distinct, len(sample) - 1) + 1)
        if not counts:
            return np.zeros(len(paths), int)
        distances = pairwise_distances(sample)
        best = max(
            (KMeans(count, n_init=_STARTS, random_state=state).fit(sample) for count in counts),
            key=lambda fit: silhouette_score(distances, fit.labels_, metric="precomputed"),
        )
        if len(sample) < len(paths):
            best = KMeans(best.n_clusters, init=best.cluster_centers_, n_init=1).fit(paths)
        return number_by_size(best.labels_)

    if n_groups > n_distinct and n_groups > (n_distinct := len(np.unique(paths, axis=0))):
        raise InputError(
            f"k-means cannot form {n_groups} groups: only {n_distinct} units have outcomes that "
            "differ. Ask for fewer groups."
        )
    return number_by_size(KMeans(n_groups, n_init=10, random_state=state).fit(paths).labels_)


def _completed(y: np.ndarray) -> np.ndarray:
    """Centre the paths, and fill each gap with the unit's level plus the period's.

    The levels are fitted jointly, so that units seen in different periods stay comparable.
    """
    y = y[:, ~np.isnan(y).all(0)]
    seen = ~np.isnan(y)
    y = np.where(seen, y - np.nanmean(y), 0)
    if seen.all():
        return y
    mask = seen.astype(float)
    unit_totals, unit_counts = y.sum(1), np.maximum(seen.sum(1), 1)
    period_totals, period_counts = y.sum(0), seen.sum(0)
    period = period_totals / period_counts
    for _ in range(50):
        unit = (unit_totals - mask @ period) / unit_counts
        period = (period_totals - unit @ mask) / period_counts
    return np.where(seen, y, unit[:, None] + period)
