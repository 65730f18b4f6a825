"""Links as the arrays that their prior reads: rounds in which no two nodes are linked."""

import numpy as np

from bgre_jax._compiled.padding import pad_to, padded_size
from bgre_jax.core.laws import NEVER
from bgre_jax.models.knowledge import graphs
from bgre_jax.models.knowledge.pairs import Links
from bgre_jax.partitions.linked import Blocks, Pairs


def link_arrays(
    links: Links | None, units: np.ndarray, n_units: int, size: int
) -> Pairs | Blocks | None:
    """A prior's ``ties``, for some `units` of a panel's, padded to this `size`."""
    if links is None:
        return None
    links = links.of_units(units, n_units)
    if links.sets is not None and links.set_log_odds is not None:
        circles = np.append(links.sets, np.arange(len(units), size)).astype(np.int32)
        log_odds, fellows = links.set_log_odds, np.bincount(links.sets)[links.sets] - 1
        n_linked = max((log_odds > 0).sum(), 2)
        balance = links.is_balanced * (log_odds @ fellows) / (n_linked * (n_linked - 1))
        return Blocks(circles, pad_to(log_odds, (size,)), np.array(balance))
    is_between = ~np.isposinf(links.log_odds)
    first, second, log_odds = (values[is_between] for values in links[:3])
    own, others = np.append(first, second), np.append(second, first)
    rounds = _rounds(graphs.colours(size, first, second), np.bincount(own, minlength=size))
    nodes = np.flatnonzero(rounds >= 0)
    places = np.zeros(size, int)
    places[nodes] = _ranks(rounds[nodes])
    return Pairs(
        links.leaders(size).astype(np.int32),
        graphs.components(size, links.first, links.second).astype(np.int32),
        links.apart(size).astype(np.int32),
        _by_round(rounds[nodes], nodes.astype(np.int32), size),
        _by_round(rounds[own], places[own].astype(np.int32), 0),
        _by_round(rounds[own], others.astype(np.int32), 0),
        _by_round(rounds[own], np.tile(np.maximum(log_odds, NEVER), 2), 0.0),
    )


def _rounds(colours: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Each linked node's round, or -1. A large colour is cut up, so that little is padding."""
    rounds, nodes = np.full(len(colours), -1), np.flatnonzero(colours >= 0)
    nodes = nodes[np.argsort(colours[nodes], kind="stable")]
    work = (degrees[nodes] / max(degrees.sum(), 1) + 1 / max(len(nodes), 1)) / 2
    pieces = ((np.cumsum(work) - work) * (colours.max() + 1)).astype(int)
    rounds[nodes] = np.unique(colours[nodes] + pieces, return_inverse=True)[1]
    return rounds


def _ranks(rounds: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same round."""
    order, ranks = np.argsort(rounds, kind="stable"), np.empty(len(rounds), int)
    ranks[order] = np.arange(len(rounds)) - np.searchsorted(rounds[order], rounds[order])
    return ranks


def _by_round(rounds: np.ndarray, values: np.ndarray, fill: float) -> np.ndarray:
    ranks = _ranks(rounds)
    shape = padded_size(rounds.max(initial=0) + 1, 2), padded_size(ranks.max(initial=0) + 1, 8, 2)
    table = np.full(shape, fill, values.dtype)
    table[rounds, ranks] = values
    return table
