"""The sections of a fit's report, as text, tables and charts for its templates."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import pandas as pd

from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, printable
from bgre_jax.panel.table import label_text
from bgre_jax.reports import content, wording
from bgre_jax.reports.content import Groups, Profiles, fan_levels, recent_periods
from bgre_jax.reports.wording import amount, percent

# --------------------------------------------------------------------------------------------------
# The numbers of a forecast that a report tells.


class Rows(NamedTuple):
    """R units or totals: their course, and how they change over the steps in focus.

    A point is the mean if the briefing has means, and otherwise the median.

    Attributes
    ----------
    names
    sizes, compared : (R,)
        The units in each row, and those of them that have a past to compare with.
    past : (R, T)
        The recent periods.
    points, earlier : (R, H)
        Each step's forecast, and the outcome that it is compared with.
    fan : (R, H, P)
        The quantiles.
    ahead : (R, 3)
        The sum over the steps in focus: its point, and the ends of its central interval.
    before : (R,)
        That of `earlier`, for the compared units.
    change : (R, 3)
        Like `ahead`, for the compared units, less `before`.
    rise : (R,)
        The probability that the change is above 0.
    """

    names: list[str]
    sizes: np.ndarray
    compared: np.ndarray
    past: np.ndarray
    points: np.ndarray
    earlier: np.ndarray
    fan: np.ndarray
    ahead: np.ndarray
    before: np.ndarray
    change: np.ndarray
    rise: np.ndarray

    def averaged(self, n_steps: int) -> "Rows":
        """With means over the units and over the steps in focus, in place of sums."""
        each, compared = self.sizes[:, None], n_steps * np.maximum(self.compared, 1)
        return self._replace(
            past=self.past / each,
            points=self.points / each,
            earlier=self.earlier / each,
            fan=self.fan / each[..., None],
            ahead=self.ahead / (n_steps * each),
            before=self.before / compared,
            change=self.change / compared[:, None],
        )


class ReportData(NamedTuple):
    """A forecast in the outcome's own units, beside the past.

    Attributes
    ----------
    outcome, noun
        What is forecast, and what a row of `each` is called.
    panel, past_steps, steps
        The data, their T recent steps, and the H that are forecast.
    focus
        The positions among the H steps that the answer is about.
    season
        A step is compared with the last one that is a multiple of this before it.
    kind
        ``"levels"``; ``"running"`` totals, compared with nothing; or a ``"difference"``, with 0.
    level, has_means, n_draws
        The probability of the intervals, whether means exist, and the joint draws behind totals.
    overall, breakdowns, each
        The total, totals by the labels that name them, and the forecast's own rows.
    units
        The positions in the panel of `each`, or None if its rows are totals.
    n_rows
        The forecast's rows. Of very many, `each` has the largest.
    """

    outcome: str
    noun: str
    panel: Panel
    past_steps: np.ndarray
    steps: np.ndarray
    focus: np.ndarray
    season: int
    kind: str
    level: float
    has_means: bool
    n_draws: int
    overall: Rows
    breakdowns: dict[str, Rows]
    each: Rows
    units: np.ndarray | None
    n_rows: int


class TrackRecord(NamedTuple):
    """How a model's medians did against seasonal naive, on the same rows of a backtest.

    Attributes
    ----------
    model, rival
        What each is called.
    horizons, errors : (K,), (2, K)
        Mean absolute errors of the model and of the rival, in the outcome's own units.
    overall : (2,)
        The same over all rows.
    size
        The mean absolute outcome.
    bias
        The share by which the sum of the model's means was too high. NaN unless those are amounts.
    won, origins_won
        The share of the units, and the number of origins, whose errors were smaller with the model.
    p_value
        Of a test that both are equally accurate. NaN if the origins are too few.
    level, coverage
        The probability of the model's intervals, and the share of outcomes that they held.
    n, origins, n_unconverged
        The forecasts, the names of their origins, and the fits that fell short.
    notes
    """

    model: str
    rival: str
    horizons: np.ndarray
    errors: np.ndarray
    overall: np.ndarray
    size: float
    bias: float
    won: float
    origins_won: int
    p_value: float
    level: float
    coverage: float
    n: int
    origins: list[str]
    n_unconverged: int
    notes: tuple[str, ...]


# --------------------------------------------------------------------------------------------------
# The sections that open a report: the answer, its totals and the largest changes.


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

    report_data: ReportData
    in_totals: bool

    @classmethod
    def of(cls, report_data: ReportData, average: bool | None) -> "Answer":
        """By default, totals suit amounts and numbers of yeses. A transform has no total."""
        panel = report_data.panel
        if average is None:
            is_binary = np.isin(panel.y[~np.isnan(panel.y)], (0, 1)).all()
            average = not (report_data.units is None or is_binary or content.is_amount(panel))
        return cls(report_data, not average and _has_total(report_data))

    @property
    def measure(self) -> str:
        """Such as ``total sales``."""
        return f"{'total' if self.in_totals else 'average'} {self.report_data.outcome}"

    @property
    def is_difference(self) -> bool:
        """Whether it is of one scenario less another."""
        return self.report_data.kind == "difference"

    @property
    def is_compared(self) -> bool:
        """Whether any unit has a past to compare with."""
        return not self.is_difference and bool(self.report_data.overall.compared[0])

    @property
    def when(self) -> str:
        """The periods in focus."""
        panel, steps = self.report_data.panel, self.report_data.steps
        return wording.span(
            panel,
            steps if self.report_data.noun == "running total" else steps[self.report_data.focus],
        )

    @property
    def then(self) -> str:
        """The periods that those are compared with."""
        report_data = self.report_data
        last, steps = report_data.panel.steps[-1], report_data.steps[report_data.focus]
        return wording.span(report_data.panel, last - (last - steps) % report_data.season)

    @property
    def against(self) -> str:
        """The same, as a sentence has it."""
        report_data = self.report_data
        return (
            wording.earlier(report_data.panel, report_data.season)
            if report_data.season > 1
            else self.then
        )

    @property
    def level(self) -> str:
        """The probability of the ranges."""
        return f"{100 * self.report_data.level:g}%"

    @property
    def title(self) -> str:
        """The default title."""
        report_data = self.report_data
        what = "A scenario's effect on" if self.is_difference else "Forecast of"
        return f"{what} {report_data.outcome}, {wording.span(report_data.panel, report_data.steps)}"

    @property
    def overall(self) -> Line:
        """The total or average of all units."""
        return self.lines(self.report_data.overall)[0]

    @property
    def per_unit(self) -> str:
        """The total over the number of units."""
        overall = self.report_data.overall
        return amount(overall.ahead[0, 0] / overall.sizes[0])

    @property
    def is_unheard_of(self) -> bool:
        """Whether the expected change is far larger than any like change of the whole panel."""
        report_data, overall = self.report_data, self.report_data.overall
        if not self.is_compared or 2 * overall.sizes[0] < len(report_data.panel.units):
            return False
        panel, lag = (
            report_data.panel,
            report_data.season if report_data.season > 1 else len(report_data.steps),
        )
        values = content.undone(panel, panel.y)
        changes = panel.changes(lag, values)
        expected, past = overall.change[0, 0], content.row_means(changes.T)
        if self.in_totals and overall.before[0] > 0:
            has_base = np.isin(panel.steps + lag, panel.steps)
            bases = content.row_means((values[:, has_base] + 0 * changes).T)
            expected, past = expected / overall.before[0], past[bases > 0] / bases[bases > 0]
        else:
            expected /= overall.compared[0] * len(report_data.focus)
        past = np.abs(past[~np.isnan(past)])
        return len(past) >= _LEAST_PRECEDENTS and bool(abs(expected) > _FAR * past.max())

    def shown(self, rows: Rows) -> Rows:
        """Rows as the page has them."""
        return rows if self.in_totals else rows.averaged(len(self.report_data.focus))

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
        each = self.shown(self.report_data.each)
        change = np.nan_to_num(each.change[:, 0])
        order = np.argsort(-np.abs(change), kind="stable")
        order = order[np.abs(change[order]) >= 0.5 * 0.1 ** places_of(each)[order].clip(0)]
        rises, falls = (order[sign * change[order] > 0][:_N_MOVERS] for sign in (1, -1))
        lines = self.lines(self.report_data.each, np.concatenate([rises, falls]))
        return lines[: len(rises)], lines[len(rises) :]

    def method(self) -> list[str]:
        """How to read the numbers."""
        report_data, n_draws = self.report_data, f"{self.report_data.n_draws:,}"
        points = "A forecast is the mean, and the units' means add up to the total's."
        if not report_data.has_means:
            points = (
                f"A forecast is the median, because on this scale the model's tails are too long "
                f"for a mean. So the forecasts of {report_data.noun}s and of periods need not add up "
                "to their total's."
            )
        sentences = [
            points,
            f"The outcome is as likely to fall below a {self.level} range as above it. Ranges of "
            f"sums come from {n_draws} joint draws, so their last digits are noise.",
        ]
        if (
            n_left := int(report_data.overall.sizes[0] - report_data.overall.compared[0])
            * self.is_compared
        ):
            sentences.append(
                f"Changes marked * leave out the units that lack a value in {self.then}, on both "
                f"sides of the comparison: {count(n_left, 'unit')} in all."
            )
        if not self.in_totals and _has_total(report_data):
            total = amount(report_data.overall.ahead[0, 0])
            sentences.append(f"The total of all units in {self.when} is {total}.")
        if np.isnan(report_data.overall.past).any():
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


def _has_total(report_data: ReportData) -> bool:
    return report_data.panel.transform is None or report_data.outcome != report_data.panel.outcome


# --------------------------------------------------------------------------------------------------
# The later sections of a report: the track record, the groups and the diagnostics.


# --------------------------------------------------------------------------------------------------
# Charts as data, which ``charts.js`` draws to fit the reader's screen.


Chart = dict[str, Any]

_ROOMS = (30, 44, 90)
"""The letters that fit along an axis: in a card, on a phone, and on a desk."""


def listed(values: npt.ArrayLike, places: npt.ArrayLike | None = None) -> Any:
    """Numbers as JSON takes them, to some decimals for each row or for all. NaN is None."""
    numbers = np.asarray(values, float)
    is_known = np.isfinite(numbers)
    if places is None:
        known = numbers[is_known] if is_known.any() else np.zeros(1)
        places = wording.decimals(np.abs(known).max(), np.ptp(known)) + 2
    powers = np.reshape(places, np.shape(places) + (1,) * (numbers.ndim - np.ndim(places)))
    powers = 10.0 ** np.clip(powers, 0, 100)
    numbers = np.round(np.where(is_known, numbers, 0) * powers) / powers
    found = numbers.astype(object)
    is_whole = (numbers % 1 == 0) & (np.abs(numbers) < 2**53)
    found[is_whole] = numbers[is_whole].astype(np.int64)
    found[~is_known] = None
    return found.tolist()


def time_axis(panel: Panel, steps: np.ndarray) -> Chart:
    """Some steps with their names, and the ticks for axes of several widths."""
    ticks = [(room, *wording.ticks(panel, steps, room)) for room in _ROOMS]
    return {
        "x": steps.tolist(),
        "names": [printable(name) for name in wording.period_names(panel, steps)],
        "ticks": [
            {"room": room, "x": at.tolist(), "names": [printable(name) for name in names]}
            for room, at, names in ticks
        ],
    }


def number_axis(x: np.ndarray, title: str) -> Chart:
    """An axis whose ticks the page chooses."""
    return {"x": listed(x), "title": printable(title), "whole": x.dtype.kind in "iu"}


def line(name: str, y: npt.ArrayLike, style: str) -> Chart:
    """A series. Its `style` is a class of the style sheet."""
    return {"name": printable(name), "y": listed(y), "style": style}


def band(name: str, low: npt.ArrayLike, high: npt.ArrayLike, style: str) -> Chart:
    """The area between two series."""
    return {"name": name, "low": listed(low), "high": listed(high), "style": style}


def line_chart(
    label: str,
    axis: Chart,
    lines: Sequence[Chart],
    bands: Sequence[Chart] = (),
    includes: Sequence[float] = (),
) -> Chart:
    """A chart whose scale `includes` some values, with a `label` for those who cannot see it."""
    parts = {"axis": axis, "lines": list(lines), "bands": list(bands), "includes": listed(includes)}
    return {"label": printable(label)} | parts


# --------------------------------------------------------------------------------------------------
# The later sections of a report: the track record, the groups and the diagnostics.


_MOST_PERIODS, _MOST_MEMBERS, _MOST_DIFFERENCES = 240, 2000, 4
_MOST_CHAINS, _MOST_POINTS, _N_COLOURS = 8, 200, 7
_ALIKE = 0.005
"""Errors that differ by a smaller share are called the same."""


def track_record(record: TrackRecord, name: str) -> dict[str, Any]:
    """The margin in words, and the errors by horizon."""
    ours, theirs = record.overall
    gain = 1 - ours / theirs if theirs > 0 else -np.inf if ours > 0 else 0.0
    margin = f"{wording.percent(abs(gain))} {'smaller' if gain > 0 else 'larger'}".lstrip()
    places = int(wording.decimals(max(ours, theirs)))
    lines = [
        line(record.model, record.errors[0], "point"),
        line(record.rival, record.errors[1], "rival"),
    ]
    axis = number_axis(record.horizons, "Steps ahead")
    chart = line_chart(f"Mean absolute error in {name}, by steps ahead", axis, lines, (), [0])
    return record._asdict() | {
        "margin": margin if abs(gain) >= _ALIKE else "no smaller",
        "bias": wording.percent(record.bias, signed=True),
        "is_better": gain >= _ALIKE,
        "mean_errors": [wording.amount(one, places) for one in record.overall],
        "shares": [wording.percent(one / (record.size or np.nan)) for one in record.overall],
        "chart": chart if len(record.horizons) > 1 else None,
    }


def groups(profiles: Profiles, counts: np.ndarray) -> dict[str, Any]:
    """A sentence on the partition, given draws of the number of groups, and a card for each."""
    found = profiles.groups
    n_main, panel = found.n_main(), found.panel
    steps = panel.steps[-_MOST_PERIODS:]
    spreads = [_spread(found, at, len(steps)) for at in range(n_main)]
    is_shared = not content.is_amount(panel)  # Amounts of all sizes would flatten the small.
    known = np.concatenate([one[~np.isnan(one)] for one in spreads])
    scale = [known.min(), known.max()] if is_shared and len(known) else [0.0] * (not is_shared)
    axis, name = time_axis(panel, steps), content.name(panel)
    cards = [
        {
            "heading": found.headings[at],
            "size": count(found.sizes[at], "unit"),
            "share": wording.percent(found.sizes[at] / len(found.units)),
            "differences": profiles.differences(at)[:_MOST_DIFFERENCES],
            "dynamics": profiles.dynamics[at],
            "typical": dict(
                zip(
                    members.tolist(), wording.titles(panel.units[found.units[members]]), strict=True
                )
            ),
            "chart": line_chart(
                f"The members' {name}",
                axis,
                [line("Median", median, f"series-{at % _N_COLOURS}")],
                [band("Middle half", low, high, f"series-{at % _N_COLOURS}")],
                scale,
            ),
        }
        for at, ((low, median, high), members) in enumerate(
            zip(spreads, profiles.typical, strict=False)
        )
    ]
    return {
        "sentence": _sentence(found),
        "interval": _interval(counts),
        "cards": cards,
        "rest": found.titles(n_main)[n_main:],
        "outcome": name,
        "is_shared": is_shared,
    }


def _spread(found: Groups, group: int, n_periods: int) -> np.ndarray:
    """(3, T) The quartiles of a group's outcomes."""
    members = found.units[found.groups == group]
    y = found.panel.y[members[:: -(-len(members) // _MOST_MEMBERS)], -n_periods:]
    return content.column_quantiles(content.undone(found.panel, y), [0.25, 0.5, 0.75])


def _sentence(found: Groups) -> str:
    sizes = found.sizes
    n_alone = int((sizes == 1).sum())
    if len(sizes) == 1:
        return "All units are in one group."
    sentence = f"The units form {count(len(sizes), 'group')}."
    if 0 < n_alone < len(sizes):
        shared = count(len(sizes) - n_alone, "group")
        sentence = f"The units form {shared}, beside {count(n_alone, 'lone unit')}."
    if found.probability.min() == 1:
        return sentence
    n_sure, n_units = int((found.probability >= 0.8).sum()), count(len(found.groups), "unit")
    return f"{sentence} Membership is at least 80% sure for {n_sure:,} of {n_units}."


def _interval(counts: np.ndarray) -> str:
    if not np.ptp(counts):
        return ""
    low, high = np.quantile(counts, [0.025, 0.975], method="nearest")
    span = low if low == high else f"{low} to {high}"
    return f"The 95% interval for the number of groups, of any size, is {span}."


def traces(chosen: Mapping[str, np.ndarray], missed: Collection[str]) -> list[dict[str, Any]]:
    """A chart of each quantity's (chain, draw) values, at evenly spaced draws."""
    figures = []
    for name, draws in chosen.items():
        at = np.arange(0, draws.shape[1], -(-draws.shape[1] // _MOST_POINTS))
        lines = [
            line(f"Chain {number + 1}", chain[at], f"thin series-{number % _N_COLOURS}")
            for number, chain in enumerate(draws[:_MOST_CHAINS])
        ]
        chart = line_chart(f"The chains of {name}", number_axis(at + 1, "Draw"), lines)
        figures.append({"title": name, "detail": "Falls short" * (name in missed), "chart": chart})
    return figures


def predictive_checks(panel: Panel, found: Sequence[content.Check]) -> list[dict[str, Any]]:
    """A chart for each check that the data allow."""
    return [
        {
            "title": one.title,
            "detail": one.remedy,
            "chart": line_chart(
                f"{one.title}: the data beside the model's replicates",
                number_axis(one.x, one.x_label) if one.x_label else time_axis(panel, one.x),
                [line(content.LEGEND[0], one.data, "observed")],
                [band(content.LEGEND[1], one.lower, one.upper, "fan-1")],
            ),
        }
        for one in found
        if len(one.x)
    ]


# --------------------------------------------------------------------------------------------------
# The data in which a reader finds any unit or total, and sees its chart.


Entry = dict[str, Any]

_MOST_WITHOUT_FORECAST = 20_000


def directory(
    groups: Groups, answer: Answer | None, skipped: pd.DataFrame | None, labels: pd.DataFrame
) -> Entry:
    """What ``report.js`` reads: the axis of the fans, the totals, and the units.

    The forecast's own rows come first among the units, and then those that have only a past.
    `labels` are the columns to show beside each of the panel's units.
    """
    panel = groups.panel if answer is None else answer.report_data.panel
    data: Entry = {"totals": [], "units": [], "levels": [], "groups": _texts(groups.headings)}
    steps, positions = panel.steps[recent_periods(panel, 1)], np.arange(0)
    data |= {"axis": time_axis(panel, steps), "n_past": len(steps)}
    data["labels"] = _texts(labels)
    data["history_axis"], is_whole = data["axis"], True
    if answer is not None:
        report_data = answer.report_data
        positions = positions if report_data.units is None else report_data.units
        is_whole = len(report_data.each.names) == report_data.n_rows
        data |= {
            "axis": time_axis(panel, np.append(report_data.past_steps, report_data.steps)),
            "n_past": len(report_data.past_steps),
            "levels": [f"{100 * level:g}%" for level in fan_levels(report_data.level)[0]],
            "kind": report_data.kind,
            "earlier": answer.against.capitalize() if report_data.season > 1 else answer.against,
            "has_shares": answer.in_totals,
            "totals": [
                _forecasts(answer.shown(rows))
                for rows in (report_data.overall, *report_data.breakdowns.values())
            ],
            "units": _forecasts(answer.shown(report_data.each)),
        }
    rest = np.setdiff1d(np.arange(len(panel.units)), positions)
    rest = rest[: _MOST_WITHOUT_FORECAST * is_whole]
    data["units"] += _histories(panel, rest, steps, skipped)
    units = np.append(positions, rest)
    known = data["units"][len(data["units"]) - len(units) :]
    for entry, facts in zip(known, _facts(panel, units, groups, labels), strict=True):
        entry |= facts
    return data


def _forecasts(rows: Rows) -> list[Entry]:
    size = np.abs(rows.fan).max((1, 2))
    places = wording.decimals(size, np.median(rows.fan[..., -1] - rows.fan[..., 0], 1))
    sum_places = places_of(rows)
    columns = {"name": _texts(rows.names), "places": places.tolist()}
    columns |= {"sum_places": sum_places.tolist(), "rise": [*map(wording.chance, rows.rise)]}
    # The page rounds again, and takes differences, so these keep some further digits.
    digits = {"past": places + 2, "fan": places + 2, "points": places + 4, "earlier": places + 4}
    digits |= dict.fromkeys(("ahead", "before", "change"), sum_places + 4)
    columns |= {name: listed(getattr(rows, name), kept) for name, kept in digits.items()}
    return _entries(columns)


def _histories(
    panel: Panel, units: np.ndarray, steps: np.ndarray, skipped: pd.DataFrame | None
) -> list[Entry]:
    past, reasons = content.undone(panel, panel.y[units, -len(steps) :]), pd.Series(index=units)
    if skipped is not None and len(skipped):
        at = panel.locate_units(skipped.set_index(list(panel.unit_names)).index)
        reasons = skipped["reason"].set_axis(at).reindex(units)
    high, low = np.fmax.reduce(past, 1), np.fmin.reduce(past, 1)
    places = wording.decimals(np.fmax(high, -low), high - low)
    return _entries(
        {
            "name": _texts(wording.titles(panel.units[units])),
            "places": places.tolist(),
            "past": listed(past, places + 2),
            "reason": _texts(reasons.astype("string").fillna("")),
        }
    )


def _facts(panel: Panel, units: np.ndarray, groups: Groups, labels: pd.DataFrame) -> list[Entry]:
    """Each unit's place among the fitted, its group, how sure that is, and its labels."""
    fitted = np.full(len(panel.units) + 1, -1)  # The last takes any that it lacks.
    if panel.unit_names == groups.panel.unit_names:
        fitted[panel.locate_units(groups.panel.units[groups.units])] = range(len(groups.units))
    at, cells = fitted[units], labels.iloc[units].astype(object).to_numpy()
    return _entries(
        {
            "fitted": at.tolist(),
            "group": np.where(at < 0, -1, groups.groups[at]).tolist(),
            "sure": np.round(100 * groups.probability[at]).astype(int).tolist(),
            "labels": [_texts(map(label_text, row)) for row in cells],
        }
    )


def _texts(values: Any) -> list[str]:
    return [printable(value) for value in values]


def _entries(columns: dict[str, list]) -> list[Entry]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
