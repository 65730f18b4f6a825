"""A partition of the units, and what tells its groups apart, as plots and pages take them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count
from bgre_jax.reports.content import wording

MOST_SHOWN = 12


class Groups(NamedTuple):
    """A partition of n of a panel's units.

    Attributes
    ----------
    units, groups, probability : (n,)
        Positions in the panel, positions in `names`, and how surely each unit belongs there.
    names
        The groups, by falling size.
    """

    panel: Panel
    units: np.ndarray
    groups: np.ndarray
    probability: np.ndarray
    names: pd.Index

    @property
    def sizes(self) -> np.ndarray:
        """The number of units in each group."""
        return np.bincount(self.groups)

    @property
    def headings(self) -> list[str]:
        """Each group's name, with a word before a bare number."""
        return [name if isinstance(name, str) else f"Group {name}" for name in self.names]

    def n_main(self, most: int = MOST_SHOWN) -> int:
        """How many of the largest groups to show: up to `most`, and among many no lone unit."""
        n_groups, n_shared = len(self.names), int((self.sizes > 1).sum())
        return min(n_shared if n_shared and n_groups > MOST_SHOWN else n_groups, most)

    def titles(self, n_main: int) -> list[str]:
        """Headings with sizes for the first groups, and one more for all the rest."""
        main, rest = zip(self.headings[:n_main], self.sizes, strict=False), self.sizes[n_main:]
        titles = [f"{name}: {count(size, 'unit')}" for name, size in main]
        if len(rest):
            several = f"{count(len(rest), 'other group')}: {count(rest.sum(), 'unit')}"
            titles.append(several if rest.max() > 1 else count(len(rest), "lone unit"))
        return titles

    def surest(self, position: int, n_main: int) -> np.ndarray:
        """A group's members, the surest first. Those after the first `n_main` count as one."""
        members = np.flatnonzero(np.minimum(self.groups, n_main) == position)
        return members[np.argsort(-self.probability[members], kind="stable")]

    def unit_names(self, members: np.ndarray) -> list[str]:
        """What some of the n units are called."""
        return wording.names(self.panel.units[self.units[members]])


class Trait(NamedTuple):
    """One way in which G groups may differ.

    Attributes
    ----------
    name
    values : (G,)
        The members' median; or of a category, the value that most marks them out.
    shares : (G,) or None
        Of a category, the share of the members that have that value.
    standing : (G,)
        From -1 to 1: how far the members rank above the other units, or their share above theirs.
    is_clear : (G,)
        Whether that is both large and beyond chance.
    cells, phrases
        Each group's value as text; and set against that of the other units, if it is clear.
    """

    name: str
    values: pd.Series
    shares: np.ndarray | None
    standing: np.ndarray
    is_clear: np.ndarray
    cells: list[str]
    phrases: list[str]


class Profiles(NamedTuple):
    """What tells some groups apart.

    Attributes
    ----------
    groups
    typical
        Each group's most typical members, as positions among the n units.
    dynamics
        How each group moves, in words.
    outcome, columns
        The traits of the outcome's past, and those of other columns.
    """

    groups: Groups
    typical: list[np.ndarray]
    dynamics: list[str]
    outcome: list[Trait]
    columns: list[Trait]

    def differences(self, group: int) -> list[str]:
        """What sets a group apart from the other units, the most marked first."""
        clear = [one for one in (*self.outcome, *self.columns) if one.is_clear[group]]
        return [one.phrases[group] for one in sorted(clear, key=lambda t: -abs(t.standing[group]))]
