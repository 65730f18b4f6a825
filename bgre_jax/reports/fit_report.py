"""The sections of a fit's report that tell of its groups."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bgre_jax.panel.messages import count
from bgre_jax.reports import page
from bgre_jax.reports.group_plots import Groups, group_titles, n_main_groups

_MOST_GROUPS, _MOST_MEMBERS, _MOST_UNFOLDED = 40, 300, 200


class Roster(NamedTuple):
    """A group's members, each with its probability, and how many more it has."""

    title: str
    members: list[tuple[str, float]]
    n_hidden: int


def describe_groups(found: Groups, summary: pd.DataFrame, counts: np.ndarray) -> dict[str, Any]:
    """The words, table and rosters, given a table by group and draws of their number."""
    n_shown = n_main_groups(np.bincount(found.groups), _MOST_GROUPS)
    return {
        "sentence": _sentence(found, counts),
        "table": page.table(summary.head(n_shown).reset_index(allow_duplicates=True)),
        "n_hidden": len(summary) - n_shown,
        "rosters": _rosters(found, n_shown),
        "is_unfolded": len(found.units) <= _MOST_UNFOLDED,
    }


def _sentence(found: Groups, counts: np.ndarray) -> str:
    sizes = np.bincount(found.groups)
    n_alone = int((sizes == 1).sum())
    sentences = [f"The units form {count(len(sizes), 'group')}."]
    if 0 < n_alone < len(sizes):
        shared = count(len(sizes) - n_alone, "group")
        sentences = [f"The units form {shared}, beside {count(n_alone, 'lone unit')}."]
    if np.ptp(counts):
        low, high = np.quantile(counts, [0.025, 0.975], method="nearest")
        span = low if low == high else f"{low} to {high}"
        sentences.append(f"The 95% interval for the number of groups, of any size, is {span}.")
    if found.probability.min() < 1:
        n_sure = int((found.probability >= 0.8).sum())
        sentences.append(
            f"Membership is at least 80% sure for {n_sure:,} of {count(len(found.groups), 'unit')}."
        )
    return " ".join(sentences)


def _rosters(found: Groups, n_shown: int) -> list[Roster]:
    """A roster for each of the first groups, and one for all the rest."""
    rosters = []
    for position, title in enumerate(group_titles(found, n_shown)):
        members = found.surest(position, n_shown)
        surest = members[:_MOST_MEMBERS]
        listed = list(zip(found.unit_names(surest), found.probability[surest], strict=True))
        rosters.append(Roster(title, listed, len(members) - len(surest)))
    return rosters
