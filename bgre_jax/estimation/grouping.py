r"""Point estimates of a partition: a summary of the posterior's draws, and k-means.

`point_partition` minimises the posterior expected variation of information (Meila, 2007; Wade and
Ghahramani, 2018) by greedy search. With :math:`f(n) = n \log n`, the variation of information
between a partition with group sizes :math:`n_g` and a draw with cluster sizes :math:`m_c`, which
overlap in :math:`n_{cg}` of the N units, is

.. math:: \Big[\sum_g f(n_g) + \sum_c f(m_c) - 2 \sum_{c,g} f(n_{cg})\Big] / N.

So the loss and its change under any move need only the overlaps, and no N by N matrix. Throughout,
a "cluster" belongs to one of the S draws, and a "group" to the estimate.

`kmeans_groups` clusters the outcome's paths, as the first step of the two-step estimator.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bgre_jax._runtime.checks import require_memory
from bgre_jax._runtime.programs import on_cores
from bgre_jax.errors import InputError

_CHUNK = 2**19
"""The number of labels processed at a time."""

_SEARCHED_CELLS = 2**19
"""With very many groups the search thins the draws, to about this many overlaps."""

_CANDIDATES, _SCREENED_UNITS, _MAX_ROUNDS = 32, 5000, 50


class PointPartition(NamedTuple):
    """The partition of least expected variation of information.

    Attributes
    ----------
    groups : (N,)
        Numbered from 0, by falling size and then by first member.
    probability : (N,)
        The share of draws in which the unit's cluster resembles its group more than any other
        group. Resemblance is the Jaccard index: intersection over union.
    matches : (S, G)
        In each draw, the label of the cluster that most resembles each group.
    """

    groups: np.ndarray
    probability: np.ndarray
    matches: np.ndarray


class _Draws:
    """Draws of partitions, with the clusters of all draws numbered in one sequence."""

    def __init__(self, clusters: np.ndarray, offsets: np.ndarray) -> None:
        self.clusters, self.offsets = clusters, offsets  # (N, S) and (S + 1,)
        self.n_units, self.n_draws = clusters.shape
        counts = np.arange(self.n_units + 2)
        self.xlogx = counts * np.log(np.maximum(counts, 1))

    def thinned(self) -> "_Draws":
        n_clusters = np.diff(self.offsets).astype(int)
        stride = min((n_clusters**2).sum() // _SEARCHED_CELLS, self.n_draws // 50)
        if stride < 2:
            return self
        offsets = np.cumsum([0, *n_clusters[::stride]], dtype=np.int32)
        return _Draws(self.clusters[:, ::stride] - self.offsets[:-1:stride] + offsets[:-1], offsets)

    def chunks(self, units: np.ndarray, least: int = 0) -> list[np.ndarray]:
        size = max(1, max(_CHUNK, least) // self.n_draws)
        return [units[start : start + size] for start in range(0, len(units), size)]

    def overlaps(
        self, groups: np.ndarray, n_groups: int, units: np.ndarray | None = None
    ) -> np.ndarray:
        """The number of `units`, by default all, in each cluster (rows) and group."""
        size = int(self.offsets[-1]) * n_groups
        require_memory(40 * size, f"Summarising {n_groups:,} groups", "Keep fewer draws.")
        counts = np.zeros(size, int)
        for chunk in self.chunks(np.arange(self.n_units) if units is None else units, size):
            cells = self.clusters[chunk] * np.int64(n_groups) + groups[chunk, None]
            counts += np.bincount(cells.ravel(), minlength=size)
        return counts.reshape(-1, n_groups)

    def totals(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        """For each of some units, the sum of the rows of `values` over its clusters."""
        columns = self.clusters[units].ravel()
        starts = np.arange(len(units) + 1, dtype=np.int32) * self.n_draws
        members = (np.ones(len(columns)), columns, starts)
        return sparse.csr_array(members, (len(units), len(values))) @ values

    def sizes(self, overlaps: np.ndarray) -> np.ndarray:
        return overlaps[: self.offsets[1]].sum(0)

    def loss(self, overlaps: np.ndarray) -> float:
        """N times the expected variation of information, less a constant."""
        return (
            self.xlogx[self.sizes(overlaps)].sum() - 2 * self.xlogx[overlaps].sum() / self.n_draws
        )


def point_partition(labels: np.ndarray) -> PointPartition:
    """Summarise draws of labels, of shape (S, N), each in a labelling of its own.

    The most promising draws are improved by moving units and merging groups, until neither helps.
    """
    clusters, names = np.empty(labels.shape, np.int32), []
    for draw, row in enumerate(labels):
        clusters[draw], used = pd.factorize(row)
        names.append(used)
    if (clusters == clusters[0]).all():
        groups = number_by_size(clusters[0])
        members = np.unique(groups, return_index=True)[1]
        return PointPartition(groups, np.ones(len(groups)), labels[:, members])

    offsets = np.cumsum([0, *map(len, names)], dtype=np.int32)
    clusters += offsets[:-1, None]
    draws = _Draws(np.ascontiguousarray(clusters.T), offsets)
    del clusters
    searched = draws.thinned()
    optima = (_descend(searched, start) for start in _starts(searched))
    groups = number_by_size(min(optima, key=lambda optimum: optimum[1])[0])

    overlaps = draws.overlaps(groups, groups.max() + 1)
    resemblance = overlaps / (overlaps.sum(1, keepdims=True) + draws.sizes(overlaps) - overlaps)
    owners = resemblance.argmax(1)
    probability = np.empty(len(groups))
    for chunk in draws.chunks(np.arange(len(groups))):
        probability[chunk] = (owners[draws.clusters[chunk]] == groups[chunk, None]).mean(1)
    by_draw = zip(names, np.split(resemblance, offsets[1:-1]), strict=True)
    return PointPartition(groups, probability, np.stack([used[r.argmax(0)] for used, r in by_draw]))


def number_by_size(labels: np.ndarray) -> np.ndarray:
    """Renumber a partition from 0, by falling size and then by first member."""
    by_first_member = pd.factorize(labels)[0]
    order = np.argsort(-np.bincount(by_first_member), kind="stable")
    return np.argsort(order)[by_first_member]


def similarity(labels: np.ndarray) -> np.ndarray:
    """The share of draws in which two units have the same label: (n, n) from (S, n)."""
    n_draws, n_units = labels.shape
    require_memory(
        13 * n_units**2, f"The similarity of {n_units:,} units", "Choose fewer with `units`."
    )
    together = np.zeros((n_units, n_units), np.int32)
    for row in labels:
        together += row[:, None] == row
    return together / n_draws


def _starts(draws: _Draws) -> Iterator[np.ndarray]:
    """Starting partitions: the best of some evenly spaced draws, several if searches are cheap."""
    n_units, n_draws = draws.clusters.shape
    sample = np.random.default_rng(0).permutation(n_units)[:_SCREENED_UNITS]
    screen = _Draws(draws.clusters[sample], draws.offsets)
    losses = {}
    for draw in np.linspace(0, n_draws - 1, min(n_draws, _CANDIDATES)).astype(int):
        groups = screen.clusters[:, draw] - draws.offsets[draw]
        losses[screen.loss(screen.overlaps(groups, groups.max() + 1))] = draw
    work = int(draws.offsets[-1]) * n_units
    for loss in sorted(losses)[: max(1, int(5e6 / work))]:
        yield (draws.clusters[:, losses[loss]] - draws.offsets[losses[loss]]).astype(int)
    if n_units <= _SCREENED_UNITS:
        yield np.zeros(n_units, int)


def _descend(draws: _Draws, groups: np.ndarray) -> tuple[np.ndarray, float]:
    """Move units and merge groups until the loss is at a local minimum. Returns both."""
    overlaps = draws.overlaps(groups, groups.max() + 1)
    units = all_units = np.arange(draws.n_units)
    for _ in range(_MAX_ROUNDS):
        # Drop the empty groups, and add one into which a unit can move.
        occupied = draws.sizes(overlaps) > 0
        groups = (np.cumsum(occupied) - 1)[groups]
        overlaps = np.pad(overlaps[:, occupied], [(0, 0), (0, 1)])
        targets, gains = _best_moves(draws, groups, overlaps, units)
        moved = _move(draws, groups, overlaps, targets, gains)
        better = moved or _merge(draws, groups, overlaps)
        if better is None and units is all_units:
            break
        groups, overlaps = better or (groups, overlaps)
        if moved is None:
            units = all_units
        elif units is all_units and draws.n_units > _SCREENED_UNITS:
            # While units keep moving, examine only the tenth with the largest gains.
            units = np.flatnonzero(gains >= min(np.quantile(gains, 0.9), 0))
    return groups, draws.loss(overlaps)


def _best_moves(
    draws: _Draws, groups: np.ndarray, overlaps: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(N,) The best other group for each of `units`, and the gain. Other units' gains are -inf."""
    sizes, rise = draws.sizes(overlaps), np.diff(draws.xlogx) / draws.n_draws
    # What a unit in each cluster adds to the loss by joining each group.
    costs = rise[sizes] - 2 * rise[overlaps]
    targets, gains = groups.copy(), np.full(len(groups), -np.inf)

    def compare(members: np.ndarray) -> None:
        totals, own = draws.totals(costs, members), groups[members[0]]
        staying = totals[:, own].copy()
        totals[:, own] = np.inf
        targets[members], gains[members] = totals.argmin(1), staying - totals.min(1)

    # A group at a time, so that one product gives its members' costs of staying and of leaving.
    of_units = groups[units]
    for group in np.flatnonzero(np.bincount(of_units)):
        joining = costs[:, group].copy()
        costs[:, group] = rise[sizes[group] - 1] - 2 * rise[overlaps[:, group] - 1]
        on_cores(compare, draws.chunks(units[of_units == group]))
        costs[:, group] = joining
    return targets, gains


def _move(
    draws: _Draws, groups: np.ndarray, overlaps: np.ndarray, targets: np.ndarray, gains: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Move all units that gain by moving, halving their number until the joint move gains too."""
    n_groups, least_gain = overlaps.shape[1], 1e-12 * draws.n_units
    movers = np.flatnonzero(gains > least_gain)
    movers, loss = movers[np.argsort(-gains[movers], kind="stable")], draws.loss(overlaps)
    # Only one unit may enter the empty group, since its gain assumes that it is alone there.
    alone = targets[movers] == n_groups - 1
    movers = movers[~alone | (np.cumsum(alone) == 1)]
    while len(movers):
        moved = groups.copy()
        moved[movers] = targets[movers]
        change = draws.overlaps(moved, n_groups, movers) - draws.overlaps(groups, n_groups, movers)
        if draws.loss(overlaps + change) < loss - least_gain:
            return moved, overlaps + change
        movers = movers[: len(movers) // 2]
    return None


def _merge(
    draws: _Draws, groups: np.ndarray, overlaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Merge disjoint pairs of groups that gain by it, among those that often share a cluster."""
    sizes, xlogx = draws.sizes(overlaps), draws.xlogx
    shares = overlaps[:, :-1] / sizes[:-1]
    partners = np.argsort(-(shares.T @ shares), axis=1, kind="stable")[:, :4]
    pairs = {(min(g, h), max(g, h)) for g, row in enumerate(partners) for h in row if h != g}
    columns = np.ascontiguousarray(overlaps.T)

    def change(g: int, h: int) -> float:
        def growth(counts: np.ndarray) -> float:
            return (xlogx[counts[g] + counts[h]] - xlogx[counts[g]] - xlogx[counts[h]]).sum()

        return growth(sizes) - 2 * growth(columns) / draws.n_draws

    into, taken = np.arange(len(sizes)), set[int]()
    for difference, g, h in sorted((change(g, h), g, h) for g, h in pairs):
        if difference < -1e-9 and not taken & {g, h}:
            taken |= {g, h}
            into[h], columns[g], columns[h] = g, columns[g] + columns[h], 0
    return (into[groups], columns.T) if taken else None


_MAX_GROUPS, _STARTS = 10, 4

_SAMPLE_SIZE = 2000
"""The number of units used to compare starts and numbers of groups. Silhouettes cost its square."""


def kmeans_groups(y: np.ndarray, n_groups: int | None = None, seed: int = 0) -> np.ndarray:
    """Cluster the rows of the (N, T) outcome `y`, which is NaN where it is not observed.

    By default `n_groups` is the number from 2 to 10 with the best mean silhouette (Rousseeuw,
    1987), or 1 if too few units differ. The (N,) result is numbered as by `number_by_size`.
    """
    from sklearn.cluster import KMeans
    from sklearn.metrics import pairwise_distances, silhouette_score

    paths = _impute(np.asarray(y, float))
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


def _impute(y: np.ndarray) -> np.ndarray:
    """Centre the paths, and fill each gap with the sum of a unit effect and a period effect.

    The effects are fitted jointly, so that units seen in different periods stay comparable.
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
