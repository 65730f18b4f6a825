"""The sections that open a report: the answer, its totals and the largest changes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bgre_jax.panel.messages import count
from bgre_jax.reports.content import outcome, periods, wording
from bgre_jax.reports.content.wording import amount, percent
from bgre_jax.reports.fit_page.briefing import Briefing, Rows

_N_MOVERS = 5
_LEAST_PRECEDENTS, _FAR = 5, 1.5


class Line(NamedTuple):
    """One of some `Rows` as text. `bar` is its change, as a share of the largest in its table."""

    position: int
    name: str
    size: int
    before: str
    ahead: str
    range: str
    change: str
    change_range: str
    share: str
    share_range: str
    rise: str
    sign: int
    bar: float
    is_partial: bool


@dataclass(frozen=True)
class Answer:
    """A briefing in words, as totals or as averages over the units."""

    briefing: Briefing
    in_totals: bool

    @classmethod
    def of(cls, briefing: Briefing, average: bool | None) -> "Answer":
        """By default, totals suit amounts and numbers of yeses. A transform has no total."""
        panel = briefing.panel
        if average is None:
            is_binary = np.isin(panel.y[~np.isnan(panel.y)], (0, 1)).all()
            average = not (briefing.units is None or is_binary or outcome.is_amount(panel))
        return cls(briefing, not average and _has_total(briefing))

    @property
    def measure(self) -> str:
        """Such as ``total sales``."""
        return f"{'total' if self.in_totals else 'average'} {self.briefing.outcome}"

    @property
    def is_difference(self) -> bool:
        """Whether it is of one scenario less another."""
        return self.briefing.kind == "difference"

    @property
    def is_compared(self) -> bool:
        """Whether any unit has a past to compare with."""
        return not self.is_difference and bool(self.briefing.overall.compared[0])

    @property
    def when(self) -> str:
        """The periods in focus."""
        panel, steps = self.briefing.panel, self.briefing.steps
        return periods.span(
            panel, steps if self.briefing.noun == "running total" else steps[self.briefing.focus]
        )

    @property
    def then(self) -> str:
        """The periods that those are compared with."""
        briefing = self.briefing
        last, steps = briefing.panel.steps[-1], briefing.steps[briefing.focus]
        return periods.span(briefing.panel, last - (last - steps) % briefing.season)

    @property
    def against(self) -> str:
        """The same, as a sentence has it."""
        briefing = self.briefing
        return (
            periods.earlier(briefing.panel, briefing.season) if briefing.season > 1 else self.then
        )

    @property
    def level(self) -> str:
        """The probability of the ranges."""
        return f"{100 * self.briefing.level:g}%"

    @property
    def title(self) -> str:
        """The default title."""
        briefing = self.briefing
        what = "A scenario's effect on" if self.is_difference else "Forecast of"
        return f"{what} {briefing.outcome}, {periods.span(briefing.panel, briefing.steps)}"

    @property
    def overall(self) -> Line:
        """The total or average of all units."""
        return self.lines(self.briefing.overall)[0]

    @property
    def per_unit(self) -> str:
        """The total over the number of units."""
        overall = self.briefing.overall
        return amount(overall.ahead[0, 0] / overall.sizes[0])

    @property
    def is_unheard_of(self) -> bool:
        """Whether the expected change is far larger than any like change of the whole panel."""
        briefing, overall = self.briefing, self.briefing.overall
        if not self.is_compared or 2 * overall.sizes[0] < len(briefing.panel.units):
            return False
        panel, lag = briefing.panel, briefing.season if briefing.season > 1 else len(briefing.steps)
        values = outcome.undone(panel, panel.y)
        changes = panel.changes(lag, values)
        expected, past = overall.change[0, 0], outcome.row_means(changes.T)
        if self.in_totals and overall.before[0] > 0:
            has_base = np.isin(panel.steps + lag, panel.steps)
            bases = outcome.row_means((values[:, has_base] + 0 * changes).T)
            expected, past = expected / overall.before[0], past[bases > 0] / bases[bases > 0]
        else:
            expected /= overall.compared[0] * len(briefing.focus)
        past = np.abs(past[~np.isnan(past)])
        return len(past) >= _LEAST_PRECEDENTS and bool(abs(expected) > _FAR * past.max())

    def shown(self, rows: Rows) -> Rows:
        """Rows as the page has them."""
        return rows if self.in_totals else rows.averaged(len(self.briefing.focus))

    def lines(self, rows: Rows, positions: np.ndarray | None = None) -> list[Line]:
        """Some rows as text: by default all, the largest first."""
        rows = self.shown(rows)
        if positions is None:
            positions = np.argsort(-np.abs(rows.ahead[:, 0]), kind="stable")
        largest = np.nan_to_num(np.abs(rows.change[positions, 0])).max(initial=0)
        places = places_of(rows)
        return [self._line(rows, int(at), int(places[at]), largest) for at in positions]

    def movers(self) -> tuple[list[Line], list[Line]]:
        """The rows that are expected to rise most, and to fall most."""
        each = self.shown(self.briefing.each)
        change = np.nan_to_num(each.change[:, 0])
        order = np.argsort(-np.abs(change), kind="stable")
        order = order[np.abs(change[order]) >= 0.5 * 0.1 ** places_of(each)[order].clip(0)]
        rises, falls = (order[sign * change[order] > 0][:_N_MOVERS] for sign in (1, -1))
        lines = self.lines(self.briefing.each, np.concatenate([rises, falls]))
        return lines[: len(rises)], lines[len(rises) :]

    def method(self) -> list[str]:
        """How to read the numbers."""
        briefing, n_draws = self.briefing, f"{self.briefing.n_draws:,}"
        points = "A forecast is the mean, and the units' means add up to the total's."
        if not briefing.has_means:
            points = (
                f"A forecast is the median, because on this scale the model's tails are too long "
                f"for a mean. So the forecasts of {briefing.noun}s and of periods need not add up "
                "to their total's."
            )
        sentences = [
            points,
            f"The outcome is as likely to fall below a {self.level} range as above it. Ranges of "
            f"sums come from {n_draws} joint draws, so their last digits are noise.",
        ]
        if (
            n_left := int(briefing.overall.sizes[0] - briefing.overall.compared[0])
            * self.is_compared
        ):
            sentences.append(
                f"Changes marked * leave out the units that lack a value in {self.then}, on both "
                f"sides of the comparison: {count(n_left, 'unit')} in all."
            )
        if not self.in_totals and _has_total(briefing):
            total = amount(briefing.overall.ahead[0, 0])
            sentences.append(f"The total of all units in {self.when} is {total}.")
        if np.isnan(briefing.overall.past).any():
            sentences.append("The chart leaves out the periods in which some unit has no value.")
        return sentences

    def _line(self, rows: Rows, at: int, places: int, largest: float) -> Line:
        ahead, before, change = rows.ahead[at], rows.before[at], rows.change[at]
        has_share = self.in_totals and before > 0
        shares = change / before if has_share else np.full(3, np.nan)
        signed = self.is_difference
        text = amount(change[0], places, signed=True)
        return Line(
            position=at,
            name=rows.names[at],
            size=int(rows.sizes[at]),
            before=amount(before, places),
            ahead=amount(ahead[0], places, signed=signed),
            range=_range([amount(end, places, signed=signed) for end in ahead[1:]]),
            change=text,
            change_range=_range([amount(end, places, signed=True) for end in change[1:]]),
            share=percent(shares[0], signed=True),
            share_range=_range([percent(end, signed=True) for end in shares[1:]]),
            rise=wording.chance(rows.rise[at]),
            sign=text.startswith("+") - text.startswith(wording.MINUS),
            bar=float(np.nan_to_num(abs(change[0]) / largest)) if largest else 0.0,
            is_partial=bool(0 < rows.compared[at] < rows.sizes[at]),
        )


def places_of(rows: Rows) -> np.ndarray:
    """(R,) The decimals that suit each row's sum over the focus."""
    size = np.fmax(np.abs(rows.ahead).max(1), np.abs(rows.before))
    return wording.decimals(size, rows.ahead[:, 2] - rows.ahead[:, 1])


def _range(ends: list[str]) -> str:
    return " to ".join(dict.fromkeys(ends)) if all(ends) else ""


def _has_total(briefing: Briefing) -> bool:
    return briefing.panel.transform is None or briefing.outcome != briefing.panel.outcome
