"""Reading a model's ``links``, and refusing those that cannot all hold."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from bgre_jax.errors import InputError
from bgre_jax.models.knowledge import graphs
from bgre_jax.models.options import Model
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import SHOWN, count, joined, listing, quoted

_USUAL_PULL = 2.0
"""By default, the log odds that all of a unit's fellows give it together. With more, a large set
would make a group of its own with no help from the data."""

_BINDING_PULL = 10.0


class Links(NamedTuple):
    """Beliefs about a panel's N units, by their positions.

    Attributes
    ----------
    first, second, log_odds : (L,)
        Listed pairs, each once. The log odds of a hard link are infinite.
    sets, set_log_odds : (N,) or None
        Or else: the first unit of each unit's set, and the log odds of every pair in that set.
    is_balanced
        Whether all pairs of the sets' units lose as much as those within sets gain. Links that only
        join units favour one group for all, and these then do not.
    """

    first: np.ndarray
    second: np.ndarray
    log_odds: np.ndarray
    sets: np.ndarray | None = None
    set_log_odds: np.ndarray | None = None
    is_balanced: bool = False

    def leaders(self, n_units: int) -> np.ndarray:
        """(N,) The first of the units that each must share a group with."""
        is_sure = np.isposinf(self.log_odds)
        return graphs.components(n_units, self.first[is_sure], self.second[is_sure])

    def apart(self, n_units: int) -> np.ndarray:
        """(N,) Few labels that keep apart the units that must be, and -1 for the others."""
        leaders, never = self.leaders(n_units), np.isneginf(self.log_odds)
        ends = leaders[self.first[never]], leaders[self.second[never]]
        return graphs.colours(n_units, *ends)[leaders]

    def of_units(self, units: np.ndarray, n_units: int) -> "Links":
        """Those among some of the units. What hard links imply through the others is kept."""
        if self.sets is not None and self.set_log_odds is not None:
            sets = graphs.firsts(self.sets[units])
            return self._replace(sets=sets, set_log_odds=self.set_log_odds[units])
        leaders, places = self.leaders(n_units), np.full(n_units, -1)
        places[leaders[units]] = own = graphs.firsts(leaders[units])
        first, second = places[leaders[self.first]], places[leaders[self.second]]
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
        return _of_column(model.links.name, model.link_probability, panel, is_fitted)
    links, notes = _of_table(model, panel)
    _refuse_contradictions(links, panel)
    if model.partition == "finite":
        is_over = links.apart(len(panel.units)) >= model.groups
        if is_over.any():
            pairs = np.isneginf(links.log_odds) & (is_over[links.first] | is_over[links.second])
            raise InputError(
                f"Found no way to keep apart, with groups={model.groups}, the pairs whose "
                f"probability is 0: see {_pairs(links.first[pairs], links.second[pairs], panel)}. "
                "Allow more groups, or give some of them a probability above 0."
            )
    ends = np.union1d(links.first, links.second)
    if len(idle := ends[~is_fitted[ends]]):
        notes.append(
            f"Links place only fitted units, and so not {listing(panel.units[idle])}. "
            "membership_by also places new ones."
        )
    return links, notes


def _of_table(model: Model, panel: Panel) -> tuple[Links, list[str]]:
    pairs, notes = panel.pair_table(model.links, model.link_probability)
    first, second = np.sort(pairs[["first", "second"]].to_numpy(), 1).T
    pairs = pairs.assign(first=first, second=second).drop_duplicates()
    if (twice := pairs.duplicated(["first", "second"]).to_numpy()).any():
        named = _pairs(pairs["first"].to_numpy()[twice], pairs["second"].to_numpy()[twice], panel)
        raise InputError(f"The links give different probabilities for {named}. Keep one for each.")
    first, second, probability = (column.to_numpy() for _, column in pairs.items())
    return Links(first, second, logit(probability)), notes


def _of_column(
    name: str, probability: float | None, panel: Panel, is_fitted: np.ndarray
) -> tuple[Links, list[str]]:
    values, n_changed = panel.latest(name)
    notes = [f"{quoted(name)} changes within {count(n_changed, 'unit')}: took the latest value."]
    notes, units, codes = notes[:n_changed], np.arange(len(values)), pd.factorize(values)[0]
    sets = graphs.firsts(np.where((codes < 0) | ~is_fitted, -1 - units, codes))
    fellows = np.bincount(sets)[sets] - 1
    if not fellows.any():
        raise InputError(
            f"No two units have the same {quoted(name)}, so it links none. Give links a column of "
            "categories, such as an industry. For a number, use membership_by."
        )
    if probability == 1:
        return Links(units, sets, np.full(len(units), np.inf)), notes
    log_odds = _USUAL_PULL / np.maximum(fellows, 1) if probability is None else logit(probability)
    if (pull := (fellows * log_odds).max()) > _BINDING_PULL:
        notes.append(
            f"Each pair's odds count, so a unit's {fellows.max():,} fellows in {quoted(name)} hold "
            f"it with log odds of {pull:.0f}, which few data can overrule. Leave out "
            "link_probability for a belief that does not grow with their number."
        )
    unlisted = units[:0], units[:0], np.zeros(0)
    return Links(*unlisted, sets, log_odds * (fellows > 0), probability is None), notes


def _refuse_contradictions(links: Links, panel: Panel) -> None:
    leaders, is_sure = links.leaders(len(panel.units)), np.isposinf(links.log_odds)
    is_broken = np.isneginf(links.log_odds) & (leaders[links.first] == leaders[links.second])
    if not is_broken.any():
        return
    first, second = links.first[is_broken], links.second[is_broken]
    ends = links.first[is_sure], links.second[is_sure]
    path = graphs.path(len(leaders), *ends, first[0], second[0])
    cause = f"{_pairs(path[:-1], path[1:], panel, 20)} must share one" if path[1:].size else ""
    others = f" The same goes for {_pairs(first[1:], second[1:], panel)}." if first[1:].size else ""
    raise InputError(
        f"The links contradict each other: {_pairs(first[:1], second[:1], panel)} may not share a "
        f"group, but {cause or 'that is one unit'}.{others} Remove one of these links, or give it "
        "a probability between 0 and 1."
    )


def _pairs(first: np.ndarray, second: np.ndarray, panel: Panel, shown: int = SHOWN) -> str:
    ids = zip(panel.units[first[:shown]], panel.units[second[:shown]], strict=True)
    return joined(map(quoted, ids), len(first))
