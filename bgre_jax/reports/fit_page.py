"""The content of a fit's HTML report: text, tables and chart data for ``templates/fit.html``.

The report opens with a headline forecast (`Answer`) for the *focus*: the whole horizon, or for a
stock its last step. It compares that with the latest observed periods of the same seasons.
Later sections show a backtest's results, a searchable list of units, the groups and diagnostics.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import pandas as pd
from scipy import special

from bgre_jax._runtime import robust
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, listing, printable
from bgre_jax.panel.table import label_text
from bgre_jax.reports import content, wording
from bgre_jax.reports.content import Groups, Profiles, fan_levels, recent_periods
from bgre_jax.reports.wording import amount, percent

# The numbers that a report is made from.


class Rows(NamedTuple):
    """The history and forecasts of R units or totals, and their change over the focus.

    A point forecast is the mean if `ReportData.has_means`, and otherwise the median.

    Attributes
    ----------
    sizes, compared, missing : (R,)
        The number of units in each row, how many of them have earlier values to compare with, and
        how many more it would have if all had a forecast.
    past, begun : (R, T)
        The recent outcomes, and the number of units whose outcomes had begun by then.
    points, fan : (R, H), (R, H, P)
        Each step's point forecast and quantiles.
    like, earlier : (R, H)
        For the compared units only, each step's point forecast and the outcome one lag before it.
    ahead : (R, 3)
        The sum over the focus: its point forecast, and the ends of its central interval.
    before, change : (R,), (R, 3)
        For the compared units only, the sum of `earlier` over the focus, and `ahead` less that.
    rise : (R,)
        The probability that the change is positive.
    parts : (R, 2, K)
        What each of `ReportData.components` adds to `ahead`, and to `change`.
    """

    names: list[str]
    sizes: np.ndarray
    compared: np.ndarray
    missing: np.ndarray
    past: np.ndarray
    begun: np.ndarray
    points: np.ndarray
    fan: np.ndarray
    like: np.ndarray
    earlier: np.ndarray
    ahead: np.ndarray
    before: np.ndarray
    change: np.ndarray
    rise: np.ndarray
    parts: np.ndarray

    def averaged(self, n_steps: int) -> "Rows":
        """Convert the sums to averages over the units, and over the `n_steps` of the focus."""
        each = self.sizes[:, None]
        compared = np.where(self.compared > 0, self.compared, self.sizes)[:, None]
        return self._replace(
            past=self.past / self.begun.clip(1),
            points=self.points / each,
            fan=self.fan / each[..., None],
            like=self.like / compared,
            earlier=self.earlier / compared,
            ahead=self.ahead / (n_steps * each),
            before=self.before / (n_steps * compared[:, 0]),
            change=self.change / (n_steps * compared),
            parts=self.parts / (n_steps * np.stack([each, compared], 1)),
        )


class ReportData(NamedTuple):
    """A forecast summarised for a report, on the outcome's original scale.

    Attributes
    ----------
    outcome, noun
        The name of what is forecast, and the word for a row of `each`, such as "unit".
    panel, past_steps, steps, focus
        The data, their T recent steps, the H forecast steps, and the focus as positions in those.
    season, lag
        Each step is compared with the one `lag` before it, which is a whole number of seasons.
    kind
        ``"levels"``, ``"running"`` totals (never compared), or a ``"difference"`` of scenarios.
    level, has_means, n_draws
        The intervals' probability, whether means exist, and the number of joint draws for totals.
    overall, breakdowns, each
        The grand total, subtotals by the name of their grouping, and the forecast's own rows.
    units
        The positions in the panel of the rows of `each`, or None if they are totals.
    n_rows
        The number of the forecast's rows. If they are very many, `each` has only the largest.
    components
        The names of the K parts into which the model splits its forecasts, if it does.
    """

    outcome: str
    noun: str
    panel: Panel
    past_steps: np.ndarray
    steps: np.ndarray
    focus: np.ndarray
    season: int
    lag: int
    kind: str
    level: float
    has_means: bool
    n_draws: int
    overall: Rows
    breakdowns: dict[str, Rows]
    each: Rows
    units: np.ndarray | None
    n_rows: int
    components: list[str]


class TrackRecord(NamedTuple):
    """A model's median forecasts against seasonal naive ones, on the same rows of a backtest.

    Attributes
    ----------
    model, rival
        The names of the model and of the naive benchmark.
    horizons, errors, overall : (K,), (2, K), (2,)
        The horizons, and both mean absolute errors at each and overall, on the original scale.
    size
        The mean absolute outcome.
    bias
        The relative excess of the summed mean forecasts over the outcomes. NaN except for amounts.
    won, origins_won
        The share of the units, and the number of origins, for which the model had smaller errors.
    p_value
        The p-value of a test of equal accuracy, or NaN if the origins are too few.
    level, held
        The probability of the model's intervals, and whether each held its outcome: for
        ``"outcomes"`` of single units, and for any ``"totals"`` over units.
    n, origins, n_unconverged
        The number of forecasts, the origins' names, and the number of fits that did not converge.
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
    held: dict[str, np.ndarray]
    n: int
    origins: list[str]
    n_unconverged: int
    notes: tuple[str, ...]


# The opening sections: the headline forecast, its breakdown and the largest changes.


_N_MOVERS = 5
_LEAST_PRECEDENTS, _PRECEDENT_FACTOR = 5, 1.5
"""A change is unprecedented if it is over 1.5 times the largest of at least five past ones."""


class Line(NamedTuple):
    """One row of `Rows`, formatted. `bar` is its change relative to the largest in its table."""

    position: int
    name: str
    size: int
    lacks: str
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
    """The wording of a report's forecast, as totals over the units or else as averages."""

    forecast: ReportData
    in_totals: bool

    @classmethod
    def of(cls, forecast: ReportData, average: bool | None) -> "Answer":
        """By default, use totals for amounts and binary outcomes. A transformed scale has none."""
        panel = forecast.panel
        if average is None:
            is_binary = np.isin(panel.y[~np.isnan(panel.y)], (0, 1)).all()
            average = not (forecast.units is None or is_binary or content.is_amount(panel))
        return cls(forecast, not average and _has_total(forecast))

    @property
    def measure(self) -> str:
        """The name of the headline quantity, such as ``total sales``."""
        return f"{'total' if self.in_totals else 'average'} {self.forecast.outcome}"

    @property
    def is_difference(self) -> bool:
        """Whether the forecast is the difference between two scenarios."""
        return self.forecast.kind == "difference"

    @property
    def is_compared(self) -> bool:
        """Whether any unit has earlier values to compare with."""
        return not self.is_difference and bool(self.forecast.overall.compared[0])

    @property
    def when(self) -> str:
        """The name of the periods in focus."""
        return wording.span(self.forecast.panel, self.forecast.steps[self.horizons - 1])

    @property
    def then(self) -> str:
        """The name of the observed periods that the focus is compared with."""
        forecast = self.forecast
        return wording.span(forecast.panel, forecast.steps[forecast.focus] - forecast.lag)

    @property
    def against(self) -> str:
        """The comparison periods as a phrase: "a year earlier" or the like for seasonal data."""
        forecast = self.forecast
        return wording.earlier(forecast.panel, forecast.lag) if forecast.season > 1 else self.then

    @property
    def horizons(self) -> np.ndarray:
        """How many steps ahead each of the periods in the headline is."""
        forecast, is_running = self.forecast, self.forecast.noun == "running total"
        return 1 + (np.arange(len(forecast.steps)) if is_running else forecast.focus)

    @property
    def length(self) -> str:
        """The number of periods in the headline, such as "28 days", or nothing if it has one."""
        n_steps = len(self.horizons)
        return count(n_steps, wording.noun(self.forecast.panel)) * (n_steps > 1)

    @property
    def during(self) -> str:
        """The periods in focus as a phrase, such as "over the 28 days ..."."""
        if not self.length or self.when.startswith("period"):
            return f"in {self.when}"
        return f"over the {self.length} {self.when}"

    @property
    def level(self) -> str:
        """The intervals' probability, as a percentage."""
        return f"{100 * self.forecast.level:g}%"

    @property
    def title(self) -> str:
        """The default title."""
        forecast = self.forecast
        what = "A scenario's effect on" if self.is_difference else "Forecast of"
        return f"{what} {forecast.outcome}, {wording.span(forecast.panel, forecast.steps)}"

    @property
    def overall(self) -> Line:
        """The total or average of all units."""
        return self.lines(self.forecast.overall)[0]

    @property
    def per_unit(self) -> str:
        """The total divided by the number of units, as text."""
        overall = self.forecast.overall
        return amount(overall.ahead[0, 0] / overall.sizes[0])

    @property
    def is_unheard_of(self) -> bool:
        """Whether the expected change is far larger than any past change over the same lag."""
        forecast, overall = self.forecast, self.forecast.overall
        if not self.is_compared or 2 * overall.sizes[0] < len(forecast.panel.units):
            return False
        panel, lag = forecast.panel, forecast.lag
        values = content.undone(panel, panel.y)
        changes = panel.changes(lag, values)
        expected, past = overall.change[0, 0], robust.mean(changes)
        if self.in_totals and overall.before[0] > 0:
            has_base = np.isin(panel.steps + lag, panel.steps)
            bases = robust.mean(values[:, has_base] + 0 * changes)
            expected, past = expected / overall.before[0], past[bases > 0] / bases[bases > 0]
        else:
            expected /= overall.compared[0] * len(forecast.focus)
        past = np.abs(past[~np.isnan(past)])
        has_precedents = len(past) >= _LEAST_PRECEDENTS
        return has_precedents and bool(abs(expected) > _PRECEDENT_FACTOR * past.max())

    def shown(self, rows: Rows) -> Rows:
        """The rows as totals or as averages, whichever the report uses."""
        return rows if self.in_totals else rows.averaged(len(self.forecast.focus))

    def lines(self, rows: Rows, positions: np.ndarray | None = None) -> list[Line]:
        """Format the rows at `positions`: by default all, the largest first."""
        rows = self.shown(rows)
        if positions is None:
            positions = np.argsort(-np.abs(rows.ahead[:, 0]), kind="stable")
        largest = np.nan_to_num(np.abs(rows.change[positions, 0])).max(initial=0)
        places = _decimals(rows)
        return [self._line(rows, int(at), int(places[at]), largest) for at in positions]

    def movers(self) -> tuple[list[Line], list[Line]]:
        """The rows that are expected to rise most, and to fall most."""
        each = self.shown(self.forecast.each)
        change = np.nan_to_num(each.change[:, 0])
        order = np.argsort(-np.abs(change), kind="stable")
        order = order[np.abs(change[order]) >= 0.5 * 0.1 ** _decimals(each)[order].clip(0)]
        rises, falls = (order[sign * change[order] > 0][:_N_MOVERS] for sign in (1, -1))
        lines = self.lines(self.forecast.each, np.concatenate([rises, falls]))
        return lines[: len(rises)], lines[len(rises) :]

    def method(self) -> list[str]:
        """The sentences of the footnote that explains the numbers."""
        forecast, n_draws = self.forecast, f"{self.forecast.n_draws:,}"
        points = "A forecast is the mean, and the units' means add up to the total's."
        if not forecast.has_means:
            points = (
                "A forecast is the median, because on this scale the model's tails are too long "
                f"for a mean. So the forecasts of {forecast.noun}s and of periods need not add up "
                "to their total's."
            )
        sentences = [
            points,
            f"The outcome is as likely to fall below a {self.level} range as above it. Ranges of "
            f"sums come from {n_draws} joint draws, so their last digits are noise.",
        ]
        n_left = int(forecast.overall.sizes[0] - forecast.overall.compared[0])
        if n_left and self.is_compared:
            sentences.append(
                f"Changes marked * leave out the units that lack a value in {self.then}, on both "
                f"sides of the comparison: {count(n_left, 'unit')} in all."
            )
        if not self.in_totals and _has_total(forecast):
            total = amount(forecast.overall.ahead[0, 0])
            sentences.append(f"The total of all units in {self.when} is {total}.")
        if (forecast.overall.begun < forecast.overall.sizes).any():
            sentences.append("The chart of the past counts each unit from its first outcome.")
        if np.isnan(forecast.overall.past[forecast.overall.begun > 0]).any():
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
            lacks=_lacks(rows.missing[at]),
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


def _decimals(rows: Rows) -> np.ndarray:
    """(R,) The decimal places for each row's sum over the focus."""
    size = np.fmax(np.abs(rows.ahead).max(1), np.abs(rows.before))
    return wording.decimals(size, rows.ahead[:, 2] - rows.ahead[:, 1])


def _lacks(n_missing: int) -> str:
    return f"without {count(n_missing, 'unit')}" * bool(n_missing)


def _range(ends: list[str]) -> str:
    return " to ".join(dict.fromkeys(ends)) if all(ends) else ""


def _has_total(forecast: ReportData) -> bool:
    """Whether the forecast is on the original scale, where a total has a meaning."""
    return forecast.panel.transform is None or forecast.outcome != forecast.panel.outcome


# Charts as JSON data, which ``charts.js`` draws to fit the reader's screen.


Chart = dict[str, Any]

_AXIS_WIDTHS = (30, 44, 90)
"""The number of characters that fit along an axis: in a card, on a phone, and on a desktop."""


def _to_json(values: npt.ArrayLike, places: npt.ArrayLike | None = None) -> Any:
    """Round numbers to `places`, overall or by row, as nested lists with None for NaN."""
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


def _time_axis(panel: Panel, steps: np.ndarray) -> Chart:
    """A time axis: the steps, their names, and ticks for each of several widths."""
    ticks = [(room, *wording.ticks(panel, steps, room)) for room in _AXIS_WIDTHS]
    return {
        "x": steps.tolist(),
        "names": _texts(wording.with_weekdays(panel, steps)),
        "ticks": [{"room": room, "x": x.tolist(), "names": _texts(one)} for room, x, one in ticks],
    }


def _number_axis(x: np.ndarray, title: str) -> Chart:
    """A numeric axis, whose ticks the page's script chooses."""
    return {"x": _to_json(x), "title": printable(title), "whole": x.dtype.kind in "iu"}


def _series(name: str, y: npt.ArrayLike, style: str) -> Chart:
    """A line in a chart. Its `style` is a CSS class."""
    return {"name": printable(name), "y": _to_json(y), "style": style}


def _band(name: str, low: npt.ArrayLike, high: npt.ArrayLike, style: str) -> Chart:
    """The area between two series."""
    return {"name": name, "low": _to_json(low), "high": _to_json(high), "style": style}


def _chart(
    label: str,
    axis: Chart,
    lines: Sequence[Chart],
    bands: Sequence[Chart] = (),
    includes: Sequence[float] = (),
) -> Chart:
    """A chart whose y axis `includes` some values, with a `label` for screen readers."""
    series = {"lines": list(lines), "bands": list(bands)}
    return {"label": printable(label), "axis": axis, **series, "includes": _to_json(includes)}


# The later sections: the track record, the groups and the diagnostics.


_MOST_PERIODS, _MOST_MEMBERS, _MOST_DIFFERENCES = 240, 2000, 4
_MOST_CHAINS, _MOST_POINTS, _N_COLOURS = 8, 200, 7
_NEGLIGIBLE_GAIN = 0.005
"""Mean errors that differ by a smaller share than this are reported as equal."""
_MOST_EXTRA_MISSES, _MOST_SHORTFALL = 0.5, 0.08
"""Intervals get a caution if they miss half as often again as they should, or 8 points more."""


def track_record(record: TrackRecord, panel: Panel, answer: Answer | None) -> dict[str, Any]:
    """The backtest section: the gain over the benchmark in words, and the errors by horizon.

    Its ``headline`` is the gain at only those horizons that the report's headline is about.
    """
    horizons, noun = record.horizons, wording.noun(panel)
    wanted = horizons if answer is None else answer.horizons
    at = np.isin(horizons, wanted if np.isin(horizons, wanted).any() else horizons[-1])
    headline = _gain(*(record.overall if at.all() else record.errors[:, at].mean(1)))
    cautions = [_coverage_caution(record.level, *one) for one in record.held.items()]
    if wanted[-1] > horizons[-1]:
        cautions.append(
            f"The backtest looked {count(horizons[-1], noun)} ahead, and this forecast looks "
            f"{wanted[-1]:,}. Errors usually grow with the horizon."
        )
    lost = horizons[record.errors[0] > (1 + _NEGLIGIBLE_GAIN) * record.errors[1]]
    places = int(wording.decimals(record.overall.max()))
    lines = [*map(_series, (record.model, record.rival), record.errors, ("point", "rival"))]
    axis = _number_axis(horizons, f"{noun.capitalize()}s ahead")
    label = f"Mean absolute error in {content.name(panel)}, by horizon"
    return record._asdict() | {
        "gain": _gain(*record.overall) | {"reach": _reach(horizons, noun)},
        "headline": headline | {"reach": _reach(horizons[at], noun)},
        "lost": f"{listing(lost.tolist())} {noun}s ahead" * (0 < len(lost) < len(horizons)),
        "cautions": [*filter(None, cautions)],
        "bias": percent(record.bias, signed=True),
        "mean_errors": [amount(one, places) for one in record.overall],
        "shares": [percent(one / (record.size or np.nan)) for one in record.overall],
        "chart": _chart(label, axis, lines, includes=[0]) if len(horizons) > 1 else None,
    }


def _gain(ours: float, theirs: float) -> dict[str, Any]:
    """How much smaller one mean error is than another, in words."""
    gain = 1 - ours / theirs if theirs > 0 else -np.inf if ours > 0 else 0.0
    margin = f"{percent(abs(gain))} {'smaller' if gain > 0 else 'larger'}".lstrip()
    return {
        "margin": margin if abs(gain) >= _NEGLIGIBLE_GAIN else "no smaller",
        "is_better": gain >= _NEGLIGIBLE_GAIN,
    }


def _reach(horizons: np.ndarray, noun: str) -> str:
    return f"{horizons[0]} to " * (len(horizons) > 1) + f"{count(horizons[-1], noun)} ahead"


def _coverage_caution(level: float, what: str, held: np.ndarray) -> str:
    """A warning if the intervals missed far more often than they should, beyond mere chance."""
    expected, missed = 1 - level, 1 - held.mean()
    is_large = missed - expected > min(_MOST_EXTRA_MISSES * expected, _MOST_SHORTFALL)
    if not is_large or special.bdtrc((~held).sum() - 1, len(held), expected) > 0.05:
        return ""
    return (
        f"In the backtest, {100 * level:g}% ranges held only {held.mean():.0%} of the {what}, "
        "so the ranges here are probably too narrow."
    )


def groups(profiles: Profiles, counts: np.ndarray) -> dict[str, Any]:
    """The groups section, with a card for each. `counts` are draws of the number of groups."""
    found = profiles.groups
    n_main, panel = found.n_main(), found.panel
    steps = panel.steps[-_MOST_PERIODS:]
    spreads = [_quartiles(found, at, len(steps)) for at in range(n_main)]
    is_shared = not content.is_amount(panel)  # A shared scale would flatten the small groups.
    known = np.concatenate([one[~np.isnan(one)] for one in spreads])
    scale = [known.min(), known.max()] if is_shared and len(known) else [0.0] * (not is_shared)
    axis, name = _time_axis(panel, steps), content.name(panel)
    cards = []
    for at, members in enumerate(profiles.typical[:n_main]):
        (low, median, high), style = spreads[at], f"series-{at % _N_COLOURS}"
        titles = wording.titles(panel.units[found.units[members]])
        lines, bands = [_series("Median", median, style)], [_band("Middle half", low, high, style)]
        card = {
            "heading": found.headings[at],
            "size": count(found.sizes[at], "unit"),
            "share": percent(found.sizes[at] / len(found.units)),
            "differences": profiles.differences(at)[:_MOST_DIFFERENCES],
            "dynamics": profiles.dynamics[at],
            "typical": dict(zip(members.tolist(), titles, strict=True)),
            "chart": _chart(f"The members' {name}", axis, lines, bands, scale),
        }
        cards.append(card)
    return {
        "sentence": _sentence(found),
        "interval": _interval(counts),
        "cards": cards,
        "rest": found.titles(n_main)[n_main:],
        "outcome": name,
        "is_shared": is_shared,
    }


def _quartiles(found: Groups, group: int, n_periods: int) -> np.ndarray:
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
    """A trace plot of each quantity's (chain, draw) values. `missed` names the unconverged ones."""
    figures = []
    for name, draws in chosen.items():
        at = np.arange(0, draws.shape[1], -(-draws.shape[1] // _MOST_POINTS))
        lines = [
            _series(f"Chain {number + 1}", chain[at], f"thin series-{number % _N_COLOURS}")
            for number, chain in enumerate(draws[:_MOST_CHAINS])
        ]
        chart = _chart(f"The chains of {name}", _number_axis(at + 1, "Draw"), lines)
        figures.append({"title": name, "detail": "Falls short" * (name in missed), "chart": chart})
    return figures


def predictive_checks(panel: Panel, found: Sequence[content.Check]) -> list[dict[str, Any]]:
    """A chart for each check that the data allow."""
    return [
        {
            "title": one.title,
            "detail": one.remedy,
            "chart": _chart(
                f"{one.title}: the data beside the model's replicates",
                _number_axis(one.x, one.x_label) if one.x_label else _time_axis(panel, one.x),
                [_series(content.LEGEND[0], one.data, "observed")],
                [_band(content.LEGEND[1], one.lower, one.upper, "fan-1")],
            ),
        }
        for one in found
        if len(one.x)
    ]


# The data behind the search for a unit, and behind every fan chart.


Entry = dict[str, Any]

_MOST_WITHOUT_FORECAST = 20_000


def directory(
    groups: Groups,
    answer: Answer | None,
    skipped: pd.DataFrame | None,
    labels: pd.DataFrame,
    moves: pd.DataFrame | None,
) -> Entry:
    """The JSON data that ``report.js`` reads: the time axis, the totals and the units.

    The forecast's own rows come first among the units, and then those that have only a history.
    `skipped` gives reasons for having no forecast, and `labels` the columns to show for each unit.
    `moves` is the table of `Fit.moves`, if units may change group.
    """
    panel = groups.panel if answer is None else answer.forecast.panel
    data: Entry = {"totals": [], "units": [], "levels": [], "groups": _texts(groups.headings)}
    steps, positions = panel.steps[recent_periods(panel, 1)], np.arange(0)
    data |= {"axis": _time_axis(panel, steps), "n_past": len(steps)}
    data["labels"] = _texts(labels)
    data["history_axis"], is_whole = data["axis"], True
    if answer is not None:
        forecast = answer.forecast
        positions = positions if forecast.units is None else forecast.units
        is_whole = len(forecast.each.names) == forecast.n_rows
        data |= {
            "axis": _time_axis(panel, np.append(forecast.past_steps, forecast.steps)),
            "n_past": len(forecast.past_steps),
            "levels": [f"{100 * level:g}%" for level in fan_levels(forecast.level)[0]],
            "kind": forecast.kind,
            "earlier": wording.earlier(panel, forecast.lag).capitalize(),
            "during": printable(answer.during),
            "against": printable(answer.against),
            "whole": answer.length * (len(forecast.focus) > 1),
            "has_shares": answer.in_totals,
            "components": _texts(forecast.components),
            "totals": [
                _totals(answer.shown(rows), label)
                for label, rows in [("", forecast.overall), *forecast.breakdowns.items()]
            ],
            "units": _forecasts(answer.shown(forecast.each)),
        }
    rest = np.setdiff1d(np.arange(len(panel.units)), positions)
    rest = rest[: _MOST_WITHOUT_FORECAST * is_whole]
    data["units"] += _histories(panel, rest, steps, skipped)
    units = np.append(positions, rest)
    known = data["units"][len(data["units"]) - len(units) :]
    for entry, facts in zip(known, _facts(panel, units, groups, labels), strict=True):
        entry |= facts
    if moves is not None and panel.unit_names == groups.panel.unit_names:
        by_position = dict(zip(units.tolist(), known, strict=True))
        for unit, sentence in _moves(panel, groups.panel, moves):
            by_position.get(unit, {}).setdefault("moves", []).append(sentence)
    return data


def _moves(panel: Panel, fitted: Panel, moves: pd.DataFrame) -> list[tuple[int, str]]:
    """Each change of group as a sentence, after its unit's position in `panel`."""
    units = panel.locate_units(moves[list(panel.unit_names)])
    periods = moves.set_index(list(fitted.time_names)).index
    names = {one: wording.span(fitted, np.array([fitted.step_of(one)])) for one in periods.unique()}
    changes = zip(units, periods, moves.old_group, moves.new_group, moves.probability, strict=True)
    return [
        (unit, f"Moved from Group {old} to Group {new} in {names[at]} ({wording.chance(p)} sure).")
        for unit, at, old, new, p in changes
    ]


def _totals(rows: Rows, label: str) -> list[Entry]:
    """The entries of the totals by the columns `label`, each with the words for its title."""
    entries = _forecasts(rows)
    for at, entry in enumerate(entries):
        name = rows.names[at]
        title = name if name.startswith(f"{label} ") else f"{label} {name}"
        entry["title"] = printable(title) * bool(label)
        if 0 < rows.compared[at] < rows.sizes[at]:
            entry["like"] = _to_json(rows.like[at], entry["places"] + 4)
    return entries


def _forecasts(rows: Rows) -> list[Entry]:
    size = np.abs(rows.fan).max((1, 2))
    places = wording.decimals(size, np.median(rows.fan[..., -1] - rows.fan[..., 0], 1))
    sum_places = _decimals(rows)
    columns = {"name": _texts(rows.names), "places": places.tolist()}
    columns |= {"sum_places": sum_places.tolist(), "rise": [*map(wording.chance, rows.rise)]}
    # The page's script takes differences and rounds again, so these keep extra digits.
    digits = {"past": places + 2, "fan": places + 2, "points": places + 4, "earlier": places + 4}
    digits |= dict.fromkeys(("ahead", "before", "change"), sum_places + 4)
    digits |= {"parts": sum_places + 2} if rows.parts.size else {}
    columns |= {name: _to_json(getattr(rows, name), kept) for name, kept in digits.items()}
    if rows.missing.any():
        columns["lacks"] = [*map(_lacks, rows.missing)]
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
    columns = {"name": _texts(wording.titles(panel.units[units])), "places": places.tolist()}
    columns["past"] = _to_json(past, places + 2)
    return _entries(columns | {"reason": _texts(reasons.astype("string").fillna(""))})


def _facts(panel: Panel, units: np.ndarray, groups: Groups, labels: pd.DataFrame) -> list[Entry]:
    """Each unit's position among the fitted, its group and membership probability, and labels."""
    fitted = np.full(len(panel.units) + 1, -1)  # The last slot absorbs units not in the panel.
    if panel.unit_names == groups.panel.unit_names:
        fitted[panel.locate_units(groups.panel.units[groups.units])] = range(len(groups.units))
    at, cells = fitted[units], labels.iloc[units].astype(object).to_numpy()
    columns = {"fitted": at.tolist(), "group": np.where(at < 0, -1, groups.groups[at]).tolist()}
    columns["sure"] = np.round(100 * groups.probability[at]).astype(int).tolist()
    return _entries(columns | {"labels": [_texts(map(label_text, row)) for row in cells]})


def _texts(values: Any) -> list[str]:
    return [printable(value) for value in values]


def _entries(columns: dict[str, list]) -> list[Entry]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
