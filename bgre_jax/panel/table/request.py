"""What is wanted of a table, and which of its headings are the names asked for."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

from bgre_jax.panel.options import ReadOptions


@dataclass(frozen=True)
class Request:
    """What is wanted of a table.

    Attributes
    ----------
    columns, keep
        The columns that the formula reads (None for all), and others to carry.
    name
        What messages call the table.
    for_fitting
        Whether a model will be fitted to it, so that it cannot be of one period.
    """

    unit: tuple[str, ...]
    time: tuple[str, ...]
    options: ReadOptions
    columns: tuple[str, ...] | None = None
    outcome: str | None = None
    keep: tuple[str, ...] = ()
    name: str = "the data"
    for_fitting: bool = True

    @property
    def keys(self) -> tuple[str, ...]:
        """The unit columns, then the time columns."""
        return self.unit + self.time

    @property
    def wanted(self) -> tuple[str, ...]:
        """The other columns that were asked for by name."""
        return (*(self.columns or ()), *self.keep)

    def respellings(self, headings: Iterable[str]) -> dict[str, str]:
        """For each name that is not a heading, the only heading that differs just by `folded`.

        A heading that is asked for itself, or that two absent names could mean, stands for none.
        """
        asked, present = dict.fromkeys(self.keys + self.wanted), list(headings)
        absent = [name for name in asked if name not in present]
        free = [heading for heading in present if heading and heading not in asked]
        uses = Counter(map(folded, absent + free))
        found = {folded(heading): heading for heading in free}
        return {n: found[folded(n)] for n in absent if folded(n) in found and uses[folded(n)] == 2}

    def keyed_as(self, headings: Iterable[str]) -> "Request":
        """The request with its unit and time columns spelled as these headings have them."""
        own = self.respellings(headings)
        unit, time = (tuple(own.get(n, n) for n in names) for names in (self.unit, self.time))
        return replace(self, unit=unit, time=time)


def folded(name: str) -> str:
    """A name without regard to case, or to whether spaces or underscores part its words."""
    return " ".join(name.casefold().replace("_", " ").split())
