"""Reading what a researcher knows about the groups into arrays over a panel's units.

`read_grouping`, at the end, collects three kinds of knowledge:

- Pairwise links (``links``): beliefs that two units share a group. A probability of 1 or 0 is a
  must-link or cannot-link constraint. `link_arrays` lays them out for `partitions.dependent`.
- Clustering covariates (``membership_by``), called traits in the code, which `parts.traits` models.
- Named groups: a known partition, or a table of membership probabilities.
"""

import heapq
import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph
from scipy.special import logit

from bgre_jax._runtime.tracing import (
    either,
    larger,
    namespace,
    pad_to,
    padded_size,
    present,
    scalar,
)
from bgre_jax.core.data import TraitValues
from bgre_jax.core.distributions import NEVER
from bgre_jax.core.terms import TraitScales, root_mean_square
from bgre_jax.errors import InputError
from bgre_jax.models.options import Column, Model
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import SHOWN, count, joined, listing, quoted
from bgre_jax.partitions.dependent import Blocks, Pairs

# Graphs whose edges join the nodes `first` to the nodes `second`.


def first_equal(codes: np.ndarray) -> np.ndarray:
    """For each entry, the position of the first that equals it."""
    _, positions, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return positions[inverse]


def connected_components(size: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each node, the lowest node of its connected component."""
    return first_equal(csgraph.connected_components(_adjacency(size, first, second))[1])


def shortest_path(
    size: int, first: np.ndarray, second: np.ndarray, start: int, end: int
) -> np.ndarray:
    """The nodes of a shortest path, which must exist."""
    nodes, towards = [start], csgraph.breadth_first_order(_adjacency(size, first, second), end)[1]
    while nodes[-1] != end:
        nodes.append(towards[nodes[-1]])
    return np.array(nodes)


def colouring(size: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Colour a graph from 0 so that neighbours differ. An isolated node gets -1.

    This is DSatur (Brélaz, 1979): the node with the most colours around it goes next. It uses few
    colours, and only two if two suffice.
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


# Pairwise links.


_DEFAULT_LOG_ODDS = 2.0
"""The default total log odds of a unit's links within its set. With more, a large set would form a
group of its own with no help from the data."""

_BINDING_LOG_ODDS = 10.0
"""The total log odds above which a note warns that the data can hardly overrule the links."""


class Links(NamedTuple):
    """Beliefs that pairs of a panel's N units share a group. Units are given by position.

    Attributes
    ----------
    first, second, log_odds : (L,)
        Listed pairs, each once. The log odds of a hard link are infinite.
    sets, set_log_odds : (N,) or None
        In place of pairs: the first unit of each unit's set, and the log odds of a pair in it.
    is_balanced
        Whether every pair of linked units is penalised, by as much in total as the pairs within
        sets gain. Without that, links that only attract would favour one group for all.
    """

    first: np.ndarray
    second: np.ndarray
    log_odds: np.ndarray
    sets: np.ndarray | None = None
    set_log_odds: np.ndarray | None = None
    is_balanced: bool = False

    def representatives(self, n_units: int) -> np.ndarray:
        """(N,) For each unit, the first of those that must share its group."""
        is_sure = np.isposinf(self.log_odds)
        return connected_components(n_units, self.first[is_sure], self.second[is_sure])

    def apart(self, n_units: int) -> np.ndarray:
        """(N,) A few labels that satisfy the cannot-link pairs, and -1 for units in none."""
        representatives, never = self.representatives(n_units), np.isneginf(self.log_odds)
        ends = representatives[self.first[never]], representatives[self.second[never]]
        return colouring(n_units, *ends)[representatives]

    def of_units(self, units: np.ndarray, n_units: int) -> "Links":
        """The links among some units, with the hard links implied through the others."""
        if self.sets is not None and self.set_log_odds is not None:
            sets = first_equal(self.sets[units])
            return self._replace(sets=sets, set_log_odds=self.set_log_odds[units])
        representatives, places = self.representatives(n_units), np.full(n_units, -1)
        places[representatives[units]] = own = first_equal(representatives[units])
        first, second = places[representatives[self.first]], places[representatives[self.second]]
        kept = (first >= 0) & (second >= 0) & (first != second)
        followers = np.flatnonzero(own != np.arange(len(units)))
        return Links(
            np.append(first[kept], followers),
            np.append(second[kept], own[followers]),
            np.append(self.log_odds[kept], np.full(len(followers), np.inf)),
        )


def read_links(model: Model, panel: Panel, is_fitted: np.ndarray) -> tuple[Links, list[str]]:
    """The links that a model's options give, and notes on them."""
    if model.links_by_column:
        return _links_of_column(model.links.name, model.link_probability, panel, is_fitted)
    links, notes = _links_of_table(model, panel)
    _refuse_contradictions(links, panel)
    if model.partition == "finite":
        is_over = links.apart(len(panel.units)) >= model.groups
        if is_over.any():
            pairs = np.isneginf(links.log_odds) & (is_over[links.first] | is_over[links.second])
            raise InputError(
                f"Found no way to keep apart, with groups={model.groups}, the pairs whose "
                f"probability is 0: see {_named(links.first[pairs], links.second[pairs], panel)}. "
                "Allow more groups, or give some of them a probability above 0."
            )
    ends = np.union1d(links.first, links.second)
    if len(unfitted := ends[~is_fitted[ends]]):
        notes.append(
            f"Links place only fitted units, and so not {listing(panel.units[unfitted])}. "
            "membership_by also places new ones."
        )
    return links, notes


def _links_of_table(model: Model, panel: Panel) -> tuple[Links, list[str]]:
    pairs, notes = panel.pair_table(model.links, model.link_probability)
    first, second = np.sort(pairs[["first", "second"]].to_numpy(), 1).T
    pairs = pairs.assign(first=first, second=second).drop_duplicates()
    if (twice := pairs.duplicated(["first", "second"]).to_numpy()).any():
        named = _named(pairs["first"].to_numpy()[twice], pairs["second"].to_numpy()[twice], panel)
        raise InputError(f"The links give different probabilities for {named}. Keep one for each.")
    first, second, probability = (column.to_numpy() for _, column in pairs.items())
    return Links(first, second, logit(probability)), notes


def _links_of_column(
    name: str, probability: float | None, panel: Panel, is_fitted: np.ndarray
) -> tuple[Links, list[str]]:
    values, notes = _latest(name, panel)
    units, codes = np.arange(len(values)), pd.factorize(values)[0]
    sets = first_equal(np.where((codes < 0) | ~is_fitted, -1 - units, codes))
    n_peers = np.bincount(sets)[sets] - 1
    if not n_peers.any():
        raise InputError(
            f"No two units have the same {quoted(name)}, so it links none. Give links a column of "
            "categories, such as an industry. For a number, use membership_by."
        )
    if probability == 1:
        return Links(units, sets, np.full(len(units), np.inf)), notes
    log_odds = (
        _DEFAULT_LOG_ODDS / np.maximum(n_peers, 1) if probability is None else logit(probability)
    )
    if (total := (n_peers * log_odds).max()) > _BINDING_LOG_ODDS:
        notes.append(
            f"Each pair's odds count, so a unit's {n_peers.max():,} peers in {quoted(name)} hold "
            f"it with log odds of {total:.0f}, which few data can overrule. Leave out "
            "link_probability for a belief that does not grow with their number."
        )
    unlisted = units[:0], units[:0], np.zeros(0)
    return Links(*unlisted, sets, log_odds * (n_peers > 0), probability is None), notes


def _latest(name: str, panel: Panel) -> tuple[pd.Series, list[str]]:
    """Each unit's latest value of a column, with a note if it changes within any unit."""
    values, n_changed = panel.latest(name)
    note = f"{quoted(name)} changes within {count(n_changed, 'unit')}: took the latest value."
    return values, [note] if n_changed else []


def _refuse_contradictions(links: Links, panel: Panel) -> None:
    """Refuse a cannot-link pair that a chain of must-link pairs joins, and name that chain."""
    representative, is_sure = links.representatives(len(panel.units)), np.isposinf(links.log_odds)
    must_share = representative[links.first] == representative[links.second]
    is_broken = np.isneginf(links.log_odds) & must_share
    if not is_broken.any():
        return
    first, second = links.first[is_broken], links.second[is_broken]
    ends = links.first[is_sure], links.second[is_sure]
    path = shortest_path(len(panel.units), *ends, first[0], second[0])
    cause = f"{_named(path[:-1], path[1:], panel, 20)} must share one" if path[1:].size else ""
    others = f" The same goes for {_named(first[1:], second[1:], panel)}." if first[1:].size else ""
    raise InputError(
        f"The links contradict each other: {_named(first[:1], second[:1], panel)} may not share a "
        f"group, but {cause or 'that is one unit'}.{others} Remove one of these links, or give it "
        "a probability between 0 and 1."
    )


def _named(first: np.ndarray, second: np.ndarray, panel: Panel, shown: int = SHOWN) -> str:
    ids = zip(panel.units[first[:shown]], panel.units[second[:shown]], strict=True)
    return joined(map(quoted, ids), len(first))


def link_arrays(
    links: Links | None, units: np.ndarray, n_units: int, size: int
) -> Pairs | Blocks | None:
    """The ``dependence`` arrays of a prior, for some of a panel's `units`, padded to `size`.

    Listed pairs are scheduled by graph colouring into rounds in which no two nodes are linked, so
    that the labels of a round can be drawn in parallel.
    """
    if links is None:
        return None
    links = links.of_units(units, n_units)
    if links.sets is not None and links.set_log_odds is not None:
        sets = np.append(links.sets, np.arange(len(units), size)).astype(np.int32)
        log_odds, n_peers = links.set_log_odds, np.bincount(links.sets)[links.sets] - 1
        n_linked = max((log_odds > 0).sum(), 2)
        balance = links.is_balanced * (log_odds @ n_peers) / (n_linked * (n_linked - 1))
        return Blocks(sets, pad_to(log_odds, (size,)), np.array(balance))
    is_between = ~np.isposinf(links.log_odds)
    first, second, log_odds = (values[is_between] for values in links[:3])
    own, others = np.append(first, second), np.append(second, first)
    rounds = _rounds(colouring(size, first, second), np.bincount(own, minlength=size))
    nodes = np.flatnonzero(rounds >= 0)
    places = np.zeros(size, int)
    places[nodes] = _ranks(rounds[nodes])
    return Pairs(
        links.representatives(size).astype(np.int32),
        connected_components(size, links.first, links.second).astype(np.int32),
        links.apart(size).astype(np.int32),
        _by_round(rounds[nodes], nodes.astype(np.int32), size),
        _by_round(rounds[own], places[own].astype(np.int32), 0),
        _by_round(rounds[own], others.astype(np.int32), 0),
        _by_round(rounds[own], np.tile(np.maximum(log_odds, NEVER), 2), 0.0),
    )


def _rounds(colours: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Each linked node's round, or -1. A large colour is split, to keep rounds alike in size."""
    rounds, nodes = np.full(len(colours), -1), np.flatnonzero(colours >= 0)
    nodes = nodes[np.argsort(colours[nodes], kind="stable")]
    work = (degrees[nodes] / max(degrees.sum(), 1) + 1 / max(len(nodes), 1)) / 2
    pieces = ((np.cumsum(work) - work) * (colours.max() + 1)).astype(int)
    rounds[nodes] = np.unique(colours[nodes] + pieces, return_inverse=True)[1]
    return rounds


def _ranks(rounds: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier entries have the same round."""
    order, ranks = np.argsort(rounds, kind="stable"), np.empty(len(rounds), int)
    ranks[order] = np.arange(len(rounds)) - np.searchsorted(rounds[order], rounds[order])
    return ranks


def _by_round(rounds: np.ndarray, values: np.ndarray, fill: float) -> np.ndarray:
    """Arrange values in a padded table with a row for each round."""
    ranks = _ranks(rounds)
    shape = padded_size(rounds.max(initial=0) + 1, 2), padded_size(ranks.max(initial=0) + 1, 8, 2)
    table = np.full(shape, fill, values.dtype)
    table[rounds, ranks] = values
    return table


# Clustering covariates.


MAX_LEVELS = 200

_NEIGHBOURHOODS = 8
_COARSEST = 0.5


class TraitTable(NamedTuple):
    """The clustering covariates of N units: the columns of ``membership_by``.

    Attributes
    ----------
    numeric, numbers : D names, (N, D)
        The numeric columns' names, and their values or NaN.
    levels, codes : dict of C, (N, C)
        The categorical columns' levels by name, and each unit's position among them or -1.
    """

    numeric: tuple[str, ...]
    numbers: np.ndarray
    levels: dict[str, tuple[Hashable, ...]]
    codes: np.ndarray

    @classmethod
    def empty(cls, n_units: int) -> "TraitTable":
        """A table of no columns."""
        return cls((), np.zeros((n_units, 0)), {}, np.zeros((n_units, 0), int))

    @property
    def n_levels(self) -> tuple[int, ...]:
        """The number of levels of each categorical column."""
        return tuple(map(len, self.levels.values()))

    def with_flag(self, flags: np.ndarray) -> "TraitTable":
        """The table with one more, unnamed, categorical column of (n,) booleans."""
        codes = np.column_stack([self.codes, flags.astype(self.codes.dtype)])
        return self._replace(codes=codes, levels={**self.levels, "": (False, True)})

    def of_units(self, units: np.ndarray) -> "TraitTable":
        """The rows of some of the units."""
        return self._replace(numbers=self.numbers[units], codes=self.codes[units])

    def reread(self, panel: Panel) -> "TraitTable":
        """The same columns of a panel with more units. A new level counts as unknown."""
        numbers = [_numbers(panel.latest(name)[0]) for name in self.numeric]
        codes = [
            pd.Index(own).get_indexer(panel.latest(name)[0]) for name, own in self.levels.items()
        ]
        return self._replace(
            numbers=np.array(numbers, float).reshape(-1, len(panel.units)).T,
            codes=np.array(codes, int).reshape(-1, len(panel.units)).T,
        )


def trait_column(entry: str) -> str:
    """The column that an entry of ``membership_by`` names: itself, or the one in ``C(...)``."""
    return re.sub(r"^C\((.*)\)$", r"\1", entry)


def read_traits(entries: Sequence[str], panel: Panel) -> tuple[TraitTable, list[str]]:
    """Read the clustering covariates. Also return notes on how they were interpreted."""
    numeric, levels, notes = [], {}, []
    for entry in entries:
        values, changes = _latest(name := trait_column(entry), panel)
        if (n_distinct := values.nunique()) < 2:
            raise InputError(
                f"membership_by names {quoted(name)}, which does not differ between units. "
                "Leave it out."
            )
        notes += changes
        if n_missing := int(values.isna().sum()):
            notes.append(f"{quoted(name)} is unknown for {count(n_missing, 'unit')}.")
        may_be_numeric = name == entry and values.dtype.kind != "b"
        if may_be_numeric and (~np.isnan(_numbers(values)) == values.notna()).all():
            numeric.append(name)
        elif n_distinct > min(MAX_LEVELS, max(values.count() // 2, 2)):
            raise InputError(
                f"membership_by names {quoted(name)}, which has {n_distinct:,} categories "
                f"({listing(values.dropna().unique())}). Use a column of numbers, or of at most "
                f"{MAX_LEVELS} categories that units share."
            )
        else:
            levels[name] = tuple(values.dropna().drop_duplicates().tolist())
    if numeric:
        notes.append(
            f"membership_by took {listing(numeric)} as numbers. If one holds codes of categories, "
            f"write it as in {quoted(f'C({numeric[0]})')}."
        )
    return TraitTable.empty(0)._replace(numeric=tuple(numeric), levels=levels).reread(panel), notes


def _numbers(values: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def first_outcomes(lag: np.ndarray, outcome: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(N,) The lag in each unit's first row of (T, N), less the median trend up to that period."""
    xp = namespace(lag, outcome)
    rises = xp.nanmedian(xp.where(rows, outcome - lag, np.nan), axis=1)
    first = rows.argmax(0)
    return lag[first, np.arange(len(first))] - (rises.cumsum() - rises)[first]


def trait_scales(numbers: np.ndarray, *, has_first: bool) -> TraitScales:
    """The mean, sd, resolution and blur of each of the fitted units' (n, D) numeric covariates.

    The resolution is the median squared width of an eighth of the sorted values, which is about the
    variance within a cluster if there are a few. A first outcome (column 0 if `has_first`) is
    resolved no finer than one sd of the outcome's changes. The blur is a variance that grows with
    the share of tied values, and keeps them from forming a group of no variance. Both are relative
    to the covariate's variance.
    """
    scales = [
        _scales(present(column), least_width=float(has_first and not at))
        for at, column in enumerate(numbers.T)
    ]
    return TraitScales(*namespace(scales).array(scales, float).reshape(-1, 4).T)


def _scales(known: np.ndarray, least_width: float) -> tuple[float, ...]:
    of_constant, xp = (0.0, 0.0, _COARSEST, 0.0), namespace(known)
    if known.size < 2:
        return of_constant
    known = xp.sort(known)
    varies = known[-1] - known[0] > 1e-13 * abs(known).max()
    sd = either(varies, root_mean_square(known - known.mean()), 1.0)
    ties = xp.searchsorted(known, known, side="right") - 1.0 - np.arange(known.size)
    blur = ties.sum() / (known.size * (known.size - 1)) / 2
    step = -(-known.size // _NEIGHBOURHOODS)
    width = larger(xp.median(known[step:] - known[:-step]), least_width)
    found = known.mean(), sd, xp.minimum(larger((width / sd) ** 2, blur), _COARSEST), blur
    return tuple(either(varies, *pair) for pair in zip(found, of_constant, strict=True))


def trait_values(table: TraitTable, scales: TraitScales, size: int) -> TraitValues:
    """Standardise and pad the covariates. First outcomes that the table lacks are unknown."""
    lacking, xp = len(scales.centre) - table.numbers.shape[1], namespace(table.numbers)
    numbers = xp.pad(table.numbers, [(0, 0), (lacking, 0)], constant_values=np.nan)
    numbers = ((numbers - scales.centre) / xp.where(scales.sd > 0, scales.sd, np.nan)).T
    known = ~xp.isnan(numbers)
    levels = [
        codes == level
        for codes, n in zip(table.codes.T, table.n_levels, strict=True)
        for level in range(n)
    ]
    indicators = np.reshape(levels, (-1, len(table.codes)))
    arrays = xp.nan_to_num(numbers), known, known * scales.blur[:, None], indicators
    return TraitValues(*(pad_to(values.astype(float), (size,)) for values in arrays))


# Named groups, and all the knowledge together.


class Grouping(NamedTuple):
    """All that a model's options say about the groups of a panel's N units.

    Attributes
    ----------
    known : (N,) or None
        Positions in `names`, and -1 for a unit without a group.
    membership : (N, P) or None
        Rows sum to 1, or are 0 for an unlisted unit.
    names, notes
        The names of the named groups, and notes on how the inputs were read.
    traits, links
        The clustering covariates and the pairwise links, if there are any.
    """

    known: np.ndarray | None = None
    membership: np.ndarray | None = None
    names: tuple[Hashable, ...] = ()
    notes: tuple[str, ...] = ()
    traits: TraitTable | None = None
    links: Links | None = None

    @property
    def arrays(self) -> dict[str, Any]:
        """All but the names and the notes, as a regression's ``build_problem`` takes them."""
        return {name: getattr(self, name) for name in ("known", "membership", "traits", "links")}


def named_arrays(
    model: Model,
    known: np.ndarray | None,
    membership: np.ndarray | None,
    units: np.ndarray,
    size: int,
) -> tuple[Any, Any, int]:
    """A target's ``known``, ``membership`` and ``n_named``, for some `units` padded to `size`."""
    table = None if membership is None else pad_to(membership[units].T, (size,))
    if model.partition == "none":
        return np.zeros(size, np.int32), table, 1
    if known is not None:
        return pad_to(known[units].astype(np.int32), (size,)), table, scalar(known.max()) + 1
    if table is not None:
        return None, table, len(table)
    if model.partition != "finite" and not model.can_grow:
        raise ValueError(f"A model with {model.partition!r} groups needs `known` or `membership`.")
    return None, None, model.groups if model.partition == "finite" else 0


def label_columns(model: Model) -> list[str]:
    """The columns of the data that a model reads its groups from."""
    sources = (one.name for one in model.sources() if isinstance(one, Column))
    return [*sources, *map(trait_column, model.membership_by)]


def read_grouping(model: Model, panel: Panel, is_fitted: np.ndarray) -> Grouping:
    """The grouping that a model's options give. `is_fitted` marks the units with usable rows."""
    grouping = _named_groups(model, panel, is_fitted)
    if model.membership_by:
        traits, notes = read_traits(model.membership_by, panel)
        grouping = grouping._replace(traits=traits, notes=(*grouping.notes, *notes))
    if model.links is not None:
        links, more = read_links(model, panel, is_fitted)
        grouping = grouping._replace(links=links, notes=(*grouping.notes, *more))
    return grouping


def _named_groups(model: Model, panel: Panel, is_fitted: np.ndarray) -> Grouping:
    if model.partition == "known":
        return _known(*_by_unit(model.groups, panel), is_fitted)
    if model.partition == "table":
        return _membership(*_by_unit(model.membership, panel))
    if model.partition == "finite" and model.groups > is_fitted.sum():
        raise InputError(
            f"groups={model.groups} is more than the {is_fitted.sum()} usable units. Ask for fewer."
        )
    return Grouping()


def _by_unit(source: Any, panel: Panel) -> tuple[pd.DataFrame, tuple[str, ...]]:
    if not isinstance(source, Column):
        table = panel.unit_table(source)
        return table, table.attrs["notes"]
    values, notes = _latest(source.name, panel)
    return values.to_frame(source.name), tuple(notes)


def _known(table: pd.DataFrame, notes: tuple[str, ...], is_fitted: np.ndarray) -> Grouping:
    if table.shape[1] != 1:
        raise InputError(
            f"A known grouping has one column of labels, not {listing(table.columns)}. "
            "Give a table of probabilities as membership."
        )
    codes, names = _factorize(table.iloc[:, 0])
    if (lacking := is_fitted & (codes < 0)).any():
        raise InputError(
            f"The known grouping gives no group to {count(int(lacking.sum()), 'unit')}: "
            f"{listing(table.index[lacking])}. Complete it, or give it as membership, which may "
            "leave units out."
        )
    return Grouping(known=codes, names=names, notes=notes)


def _membership(table: pd.DataFrame, notes: tuple[str, ...]) -> Grouping:
    if table.shape[1] == 1:
        codes, names = _factorize(table.iloc[:, 0])
        chances = (codes[:, None] == np.arange(len(names))).astype(float)
    else:
        chances, names = _probabilities(table), tuple(table.columns)
    totals = chances.sum(1, keepdims=True)
    if not totals.any():
        raise InputError("The membership table places no unit in any group. Fill it, or drop it.")
    if n_unlisted := int((totals == 0).sum()):
        notes += (f"The membership table says nothing of {count(n_unlisted, 'unit')}.",)
    return Grouping(membership=chances / np.where(totals > 0, totals, 1), names=names, notes=notes)


def _probabilities(table: pd.DataFrame) -> np.ndarray:
    text = [name for name, column in table.items() if not pd.api.types.is_numeric_dtype(column)]
    text = [name for name in text if not table[name].dropna().map(np.isreal).all()]
    if text:
        raise InputError(
            f"The membership table has text in {listing(text)}. Give one column of group names, "
            "or only columns of probabilities."
        )
    chances = table.to_numpy(float, na_value=0.0)
    if (is_wrong := ((chances < 0) | np.isinf(chances)).any(1)).any():
        raise InputError(
            "The membership table has negative or infinite probabilities for "
            f"{listing(table.index[is_wrong])}. Use numbers from 0 to 1."
        )
    return chances


def _factorize(values: pd.Series) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    codes, names = pd.factorize(values, sort=True)
    # Aligning a table to the units turns its whole numbers into floats where some are missing.
    whole = (int(n) if isinstance(n, float) and n.is_integer() else n for n in names.tolist())
    return codes, tuple(whole)
