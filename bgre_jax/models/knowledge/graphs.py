"""What links need of a graph whose edges join `first` to `second`."""

import heapq

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def firsts(codes: np.ndarray) -> np.ndarray:
    """For each entry, the position of the first that equals it."""
    _, positions, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return positions[inverse]


def components(size: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each node, the first that some path joins it to."""
    return firsts(csgraph.connected_components(_adjacency(size, first, second))[1])


def path(size: int, first: np.ndarray, second: np.ndarray, start: int, end: int) -> np.ndarray:
    """The nodes of a shortest path, which must exist."""
    nodes, towards = [start], csgraph.breadth_first_order(_adjacency(size, first, second), end)[1]
    while nodes[-1] != end:
        nodes.append(towards[nodes[-1]])
    return np.array(nodes)


def colours(size: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Few colours from 0, such that neighbours differ, and -1 for a node without any.

    The node with the most colours around it goes next (Brélaz, 1979). That is exact for two.
    """
    graph, found = _adjacency(size, first, second), [-1] * size
    degrees = np.diff(graph.indptr).tolist()
    around = {node: set[int]() for node, degree in enumerate(degrees) if degree}
    waiting = sorted((0, -degrees[node], node) for node in around)
    while waiting:
        if found[node := heapq.heappop(waiting)[2]] >= 0:
            continue
        found[node] = colour = min(set(range(len(around[node]) + 1)) - around[node])
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]].tolist():
            if found[other] < 0 and colour not in around[other]:
                around[other].add(colour)
                heapq.heappush(waiting, (-len(around[other]), -degrees[other], other))
    return np.array(found)


def _adjacency(size: int, first: np.ndarray, second: np.ndarray) -> sparse.csr_matrix:
    ends = np.append(first, second), np.append(second, first)
    return sparse.csr_matrix((np.ones(len(ends[0])), ends), (size, size))
