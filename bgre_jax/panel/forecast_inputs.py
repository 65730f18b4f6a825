"""The data that a forecast needs: the units that can be forecast, and their future regressors.

`look_ahead` adds any newer rows to the fitted panel. The forecast *origin* is then the last period
with an outcome. A unit is forecast if its lags at the origin and its regressors over the horizon
are known, and is otherwise skipped with a reason. A *late* unit, whose outcomes end before the
origin, may be forecast from its own last period, and a *launch*, which has no outcomes, from other
units. `future_frame` lists the values to supply.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bgre_jax._runtime.checks import check_choice
from bgre_jax.errors import InputError
from bgre_jax.panel import messages
from bgre_jax.panel.arrays import Panel
from bgre_jax.panel.formula.parsing import ColumnUse
from bgre_jax.panel.formula.regressors import UNSEEN, Evaluator, require_cells
from bgre_jax.panel.lifecycle import Analogues, adapted_plans, dormant_plans, find_analogues
from bgre_jax.panel.messages import SHOWN, count, joined, listing, printable, quoted
from bgre_jax.panel.records import Records, read_later_rows
from bgre_jax.panel.sample import has_lags
from bgre_jax.panel.table import as_text
from bgre_jax.panel.units import as_ids, describe_ids, match_units


@dataclass(frozen=True, eq=False)
class ForecastInputs:
    """The data for forecasting M of N' units over H steps."""

    panel: Panel
    """The fitted panel with any newer rows and new units. Its last step is the origin."""
    fitted: np.ndarray
    """(N',) Each unit's position in the fitted panel, or -1 if it is new."""
    units: np.ndarray
    """(M,) The positions in `panel` of the units to forecast, in increasing order."""
    steps: np.ndarray
    """(H,) The steps to forecast."""
    x: np.ndarray
    """(M, H, p) The regressors that the model kept."""
    skipped: pd.DataFrame
    """The ids of the other units, each with its ``reason``."""
    notes: tuple[str, ...]
    earlier: tuple["ForecastInputs", ...] = ()
    """The inputs of the late `units`: one set for each earlier origin."""
    missed: int = 0
    """In a set of `earlier`, the steps from its origin to the main one. Paths drawn with one seed
    from it and from the main inputs must share only what is common to all units."""
    is_own: bool = False
    """Whether a late unit is forecast for the H steps after its own last outcome, not `steps`."""
    launches: "Launches | None" = None
    """The `units` that are forecast from others, if any."""

    def changed(self, change: Callable[["ForecastInputs"], "ForecastInputs"]) -> "ForecastInputs":
        """Apply a `change` to these inputs, and to those of late units and of analogues."""
        launches = self.launches and self.launches._replace(inputs=change(self.launches.inputs))
        return replace(change(self), earlier=tuple(map(change, self.earlier)), launches=launches)


class Launches(NamedTuple):
    """L units that are forecast from their `analogues`.

    Attributes
    ----------
    units, starts : (L,)
        Their positions in the panel, and the number of steps in which each is still 0.
    inputs
        A row for each launch and analogue, in that order: the analogue under the launch's plan.
        Other units follow, since a model may average over units.
    """

    units: np.ndarray
    starts: np.ndarray
    analogues: Analogues
    inputs: ForecastInputs


REFERENCE_UNITS = 128
"""How many other units are forecast with late ones or analogues."""


def look_ahead(
    panel: Panel,
    *,
    lags: int,
    columns: Sequence[int] | np.ndarray,
    horizon: int,
    future: Any = None,
    data: Any = None,
    needs_history: np.ndarray | None = None,
    behind: int = 0,
    fills: bool = False,
    origin: str = "common",
    like: Mapping[Any, Any] | None = None,
    places_new: bool = False,
) -> ForecastInputs:
    """Gather the history and the regressors for a forecast of `horizon` steps.

    The model needs a unit's last `lags` outcomes, and the regressors at the positions `columns`. If
    the mask `needs_history` is given, it can forecast only those fitted units. A unit may be up to
    `behind` steps late. If the model `fills` them, a regressor may have gaps, provided that it has
    some values and that `future` reaches every step.

    `data` has newer or revised rows, and moves the origin. `future` has regressors and new units;
    its outcomes up to the origin are a new unit's history. Unless `like` is None, a unit that has
    only later rows is a launch, and so is each of its keys. See `Fit.forecast` for it and `origin`.
    A model that `places_new` units by their own columns needs launches only for those keys.
    """
    horizon = messages.HORIZON.check_count("horizon", horizon, 1)
    behind, is_own = _allowed_lateness(behind, origin), origin == "own"
    messages.HORIZON.check(horizon + behind * (not is_own))
    columns = [int(column) for column in columns]
    extended, fitted, notes = _extend(panel, columns, future, data, behind)
    extended, fitted, named = _with_named(extended, fitted, like)
    steps = extended.steps[-1] + np.arange(1, horizon + 1)
    require_cells(len(fitted), horizon, len(columns))
    reasons = _history_reasons(extended, lags)
    is_launch = np.zeros(len(fitted), bool)
    if like is not None:
        is_launch[extended.records.unit[extended.records.step >= steps[0]]] = True
        is_launch &= np.isnan(extended.y).all(1)
        if places_new:
            reasons[is_launch], is_launch[:] = "", False
        is_launch[list(named)], reasons[list(named)] = True, "it is named in like"
    if needs_history is not None:
        able = (fitted >= 0) & np.asarray(needs_history, bool)[fitted]
        reasons[~able & (reasons == "")] = "the model cannot forecast a unit without fitted rows"
    if (reasons != "").all():
        raise InputError(
            f"No unit can be forecast from {quoted(extended.periods(steps[:1] - 1)[0])}, the last "
            f"period with an outcome: {_tally(reasons)}. Remove that period if it is incomplete, "
            "or use fewer lags."
        )
    records, carried = _carry_forward(panel, extended.records, columns, steps)
    candidates, may_fill = reasons == "", fills and np.isin(steps, extended.records.step).all()
    for at in panel.design.factors_of(columns):
        if not may_fill or np.isnan(panel.design.factor(at, records, steps)).all():
            _mark_unknown(panel, records, at, steps, lags, reasons)
    if (reasons != "").all():
        raise _missing_values_error(panel, records, columns, steps, candidates, reasons)
    inputs_of = partial(
        look_ahead, lags=lags, columns=columns, needs_history=needs_history, fills=fills
    )
    able, lateness = np.flatnonzero(reasons == ""), extended.lateness() * ~is_launch
    earlier = tuple(
        _late_inputs(extended, missed, reasons, inputs_of, horizon + missed * (not is_own), fitted)
        for missed in np.unique(lateness[(lateness > 0) & (lateness <= behind)]).tolist()
    )
    reasons[is_launch] = ""
    units, skipped = np.flatnonzero(reasons == ""), np.flatnonzero(reasons != "")
    if n_late := int(np.count_nonzero(lateness[units])):
        notes.append(f"Forecast {count(n_late, 'late unit')} from earlier periods.")
    if len(skipped):
        n_next = np.count_nonzero(lateness == (more := behind + 1))
        is_blank = like is not None and np.isnan(extended.y[skipped]).all(1).any()
        notes.append(
            f"No forecast for {count(len(skipped), 'unit')}: {_tally(reasons[skipped])}."
            + f" Of these, {n_next:,} may get one with behind={more} (--behind)." * bool(n_next)
            + " To launch a unit with no outcomes, give it rows in `future`." * bool(is_blank)
        )
    table = extended.units[skipped].to_frame(index=False)
    table["reason"] = pd.Index(reasons[skipped], dtype="str")
    x = panel.design.matrix(records, steps, columns)
    if n_filled := int(np.isnan(x[able]).any(2).sum()):
        notes.append(
            f"In {count(n_filled, 'future row')} a regressor is missing, or has a category that "
            "the fit never saw. It is taken to stay at its last known value."
        )
    inputs = ForecastInputs(extended, fitted, able, steps, x[able], table, ())
    launches = None
    if is_launch.any():
        launches, more_notes = _launches(inputs, np.flatnonzero(is_launch), x, columns, named)
        notes += more_notes
    return replace(
        inputs,
        units=units,
        x=x[units],
        notes=(*notes, *carried),
        earlier=tuple(filter(None, earlier)),
        is_own=is_own,
        launches=launches,
    )


def without_dormant_plans(
    inputs: ForecastInputs, columns: Sequence[int] | np.ndarray
) -> ForecastInputs:
    """The inputs with the `dormant_plans` of units that have long been at 0, and a note on them."""
    found = inputs.changed(
        lambda one: replace(one, x=dormant_plans(one.panel, one.units, one.x, columns))
    )
    is_held = ~np.isclose(found.x, inputs.x, equal_nan=True).all((1, 2))
    held = np.setdiff1d(inputs.units[is_held], inputs.launches.units if inputs.launches else [])
    note = (
        f"Ignored the planned regressors of {count(len(held), 'unit')} that had long been at 0: "
        f"{listing(inputs.panel.units[held], 3)}. To relaunch one, name its like in like= (--like)."
    )
    return replace(found, notes=(*found.notes, *[note] * bool(len(held))))


def future_frame(
    panel: Panel,
    horizon: int = 1,
    columns: Sequence[int] | np.ndarray | None = None,
    behind: int = 0,
    origin: str = "common",
) -> pd.DataFrame:
    """A template for a forecast's `future` table, with blank cells for the unknown regressors.

    Parameters
    ----------
    panel
        The fitted panel.
    horizon
        The number of periods to forecast.
    columns
        The positions in ``panel.terms`` of the regressors that the model kept. By default, all.
    behind
        Include units whose outcomes end up to this many periods early, with the periods they lack.
    origin
        With ``"own"``, list for every unit the periods after its own last outcome.

    Returns
    -------
    pandas.DataFrame
        A row for each unit and period, with the unit and time columns and those to be filled in.

    Examples
    --------
    >>> future = bg.panel.future_frame(fit.estimate.panel, horizon=2)
    >>> future.columns.tolist(), len(future)
    (['firm', 'year', 'value'], 22)
    """
    horizon = messages.HORIZON.check_count("horizon", horizon, 1)
    kept = range(len(panel.terms)) if columns is None else [int(column) for column in columns]
    lateness, behind = panel.lateness(), _allowed_lateness(behind, origin)
    units = np.flatnonzero((lateness <= behind) & ~np.isnan(panel.y).all(1))
    ahead = np.arange(1 - lateness[units].max(), horizon + 1)
    steps = panel.steps[-1] + ahead
    reach = horizon if origin == "own" else len(steps)
    needed = [use.column for use in _uses(panel, kept) if use.lag < reach]
    known = {*panel.labels, *panel.records.calendar_terms}
    needed = [name for name in dict.fromkeys(needed) if name not in known]
    require_cells(len(panel.units), len(steps), len(needed))
    frame = panel.keys(units[:, None], steps)
    for name in needed:
        grid, names = panel.records.grid(name, steps)
        values = grid[units].ravel()
        if names is not None:
            codes = np.nan_to_num(values, nan=-1).astype(np.int64)
            values = as_text(pd.Categorical.from_codes(codes, names))
        frame[name] = values
    own = ahead + lateness[units, None]
    return frame[((own > 0) & (own <= reach)).ravel()].reset_index(drop=True)


def _allowed_lateness(behind: int, origin: str) -> int:
    """Check both arguments, and return the most steps by which a unit may be late."""
    behind = messages.HORIZON.check_count("behind", behind, 0)
    check_choice("origin", origin, ("common", "own"))
    if origin == "own" and behind:
        raise InputError(
            'With origin="own" every unit is forecast, however early it ends. Leave out behind.'
        )
    return messages.SPAN.most if origin == "own" else behind


def _uses(panel: Panel, columns: Sequence[int]) -> list[ColumnUse]:
    """The columns that these regressors read, except the keys, which are always known."""
    factors = (panel.design.formula.factors[at] for at in panel.design.factors_of(columns))
    return [use for factor in factors for use in factor.uses if use.column in panel.records.columns]


def _extend(
    panel: Panel, columns: Sequence[int], future: Any, data: Any, behind: int
) -> tuple[Panel, np.ndarray, list[str]]:
    """The panel with the rows of `data` and `future`, and each unit's fitted position."""
    fitted = np.arange(len(panel.units))
    notes: list[str] = []
    outcome = [use.column for use in panel.design.formula.outcome.uses]
    regressors = [use.column for use in _uses(panel, columns)]
    options = panel.options.for_other_tables()
    if data is not None:
        newer, notes = read_later_rows(panel.records, data, options, "`data`", outcome, regressors)
        panel, fitted = _append_rows(panel, fitted, newer, None)
    if future is not None:
        wanted = regressors + outcome
        newer, more = read_later_rows(panel.records, future, options, "`future`", optional=wanted)
        newer = _usable_future(panel, newer, behind)
        panel, fitted = _append_rows(panel, fitted, newer, int(panel.steps[-1]))
        notes += more
    return panel, fitted, notes


def _append_rows(
    panel: Panel, fitted: np.ndarray, newer: Records, origin: int | None
) -> tuple[Panel, np.ndarray]:
    """Merge newer rows into the panel and realign `fitted`. The arrays end at any `origin`."""
    records, place = panel.records.merged(newer)
    messages.SPAN.check(int(np.ptp(records.step)))
    moved = np.full(len(records.units), -1)
    moved[place[: len(fitted)]] = fitted
    past = records if origin is None else records.take(records.step <= origin)
    evaluated = Panel.from_records(past, panel.design, panel.options, panel.notes)
    return replace(evaluated, records=records), moved


def _usable_future(panel: Panel, future: Records, behind: int) -> Records:
    """Keep new units' history and all later regressors, so that no fitted row is revised."""
    found = match_units(panel.units, future.units)[future.unit]
    new, lateness = found < 0, panel.lateness()[found]
    history = future.step <= panel.steps[-1] - np.where(new | (lateness > behind), 0, lateness)
    own = panel.design.formula.columns[0]
    columns = dict(future.columns)
    if own in columns:  # Blank later outcomes, which would leak into terms such as lag(y, 2).
        columns[own] = columns[own].copy()
        columns[own][~history] = np.nan
    return replace(future, columns=columns).take(new | ~history)


def _history_reasons(panel: Panel, lags: int) -> np.ndarray:
    """For each unit, why its past outcomes allow no forecast, or an empty string if they do."""
    reasons = np.full(len(panel.units), "", dtype=object)
    known, origin = ~np.isnan(panel.y), panel.steps[-1]
    recent = known[:, panel.steps > origin - lags].sum(axis=1) == lags
    reasons[~recent] = f"its last {count(lags, 'outcome')} must be known"
    last = quoted(panel.periods([origin])[0])
    reasons[~known[:, -1]] = f"no outcome in the last period, {last}"
    reasons[~known.any(axis=1)] = "no outcome in any period"
    return reasons


def _carry_forward(
    panel: Panel, records: Records, columns: Sequence[int], steps: np.ndarray
) -> tuple[Records, list[str]]:
    """Extend the columns that are constant within each unit to the forecast steps, with notes."""
    names = [use.column for use in _uses(panel, columns) if use.lag < len(steps)]
    fixed = set(panel.labels) - set(records.calendar_terms)
    names = [name for name in dict.fromkeys(names) if name in fixed]
    if not names:
        return records, []
    unit = np.repeat(np.arange(len(records.units)), len(steps))
    step = np.tile(steps, len(records.units))
    filled, carried = {}, []
    for name in names:
        last = records.last_values(name, records.step <= steps[-1])[0].to_numpy()[unit]
        missing = np.isnan(records.grid(name, steps)[0]).ravel()
        last = pd.Series(last).where(missing)
        categorical = isinstance(records.columns[name], pd.Categorical)
        filled[name] = pd.Categorical(as_text(last)) if categorical else last.to_numpy(float)
        carried += [name] * bool(last.notna().any())
    rows = replace(records, unit=unit, step=step, day=None, columns=filled, labels=pd.DataFrame())
    note = f"{listing(carried)}: fixed within each unit in the data, and taken to stay so."
    return records.merged(rows)[0], [note] * bool(carried)


def _late_inputs(
    panel: Panel,
    missed: int,
    reasons: np.ndarray,
    inputs_of: Callable[..., ForecastInputs],
    horizon: int,
    fitted: np.ndarray,
) -> ForecastInputs | None:
    """The inputs of the units that are `missed` steps late. Updates their `reasons` in place."""
    end = np.searchsorted(panel.steps, panel.steps[-1] - missed) + 1
    is_late = panel.lateness() == missed
    past = replace(panel, steps=panel.steps[:end], y=panel.y[:, :end], x=panel.x[:, :end])
    reasons[is_late] = "its last outcomes or its later regressors are missing"
    with contextlib.suppress(InputError):
        inputs, own = inputs_of(past, horizon=horizon), np.full(len(reasons), "?", object)
        own[inputs.units] = ""
        own[own != ""] = inputs.skipped["reason"] + ", counting from its last outcome"
        reasons[is_late] = own[is_late]
        return replace(inputs, fitted=fitted, missed=missed)
    return None


def _with_named(
    panel: Panel, fitted: np.ndarray, like: Any
) -> tuple[Panel, np.ndarray, dict[int, np.ndarray]]:
    """Add the keys of `like` that are new. Also return its positions: by launch, the analogues'."""
    if like is not None and not isinstance(like, Mapping):
        raise InputError(
            "like must map each new unit to those that it resembles, as in {'new': ['a', 'b']}."
        )
    if not like:
        return panel, fitted, {}
    ids = as_ids(list(like), panel.units)
    if len(new := ids[match_units(panel.units, ids) < 0]):
        rows = panel.keys(np.zeros(len(new), int), panel.steps[-1] + 1)
        rows[list(panel.unit_names)] = new.to_frame(index=False).set_axis(panel.unit_names, axis=1)
        options = panel.options.for_other_tables()
        newer = read_later_rows(panel.records, rows, options, "`like`")[0]
        panel, fitted = _append_rows(panel, fitted, newer, int(panel.steps[-1]))
    named = {}
    for launch, at, others in zip(ids, panel.locate_units(ids), like.values(), strict=True):
        theirs = as_ids(others, panel.units)
        found = match_units(panel.units, theirs)
        if at < 0 or not len(found) or (found < 0).any():
            absent = listing(theirs[found < 0]) or "nothing"
            raise InputError(
                f"like says that {quoted(launch)} resembles {absent}, which is no unit of the "
                f"data. Give it ids such as {describe_ids(panel.units)}."
            )
        named[int(at)] = np.unique(found)
    return panel, fitted, named


def _launches(
    others: ForecastInputs,
    units: np.ndarray,
    x: np.ndarray,
    columns: Sequence[int],
    named: Mapping[int, np.ndarray],
) -> tuple[Launches, list[str]]:
    """The `Launches` of some units, and notes. `x` has all the panel's (N, H, p) regressors."""
    panel, records = others.panel, others.panel.records
    analogues, labels = find_analogues(panel, units, others.units, named)
    theirs, ours = analogues.units.ravel(), units.repeat(analogues.units.shape[1])
    plans = adapted_plans(x[ours], x[theirs], panel.x[..., columns][theirs])
    more = others.units[:: -(-len(others.units) // REFERENCE_UNITS)]
    inputs = replace(others, units=np.append(theirs, more), x=np.concatenate([plans, x[more]]))
    ahead = records.step - others.steps[0]
    starts = pd.Series(ahead[ahead >= 0]).groupby(records.unit[ahead >= 0]).min()
    starts = starts.reindex(units, fill_value=0).to_numpy() * analogues.scale.has_zero
    sources = {
        "the units named in like": np.isin(units, list(named)),
        f"units with the same {listing(labels)}"
        if labels
        else "all other units, since no label that it has tells units apart. Give labels in "
        "`future`, or name its like in like= (--like)": ~np.isin(units, list(named)),
    }
    notes = [
        f"Forecast {count(int(own.sum()), 'new unit')} ({listing(panel.units[units[own]], 3)}) "
        f"at full size, with no ramp-up, from {source}."
        for source, own in sources.items()
        if own.any()
    ]
    return Launches(units, starts, analogues, inputs), notes


def _mark_unknown(
    panel: Panel, records: Records, at: int, steps: np.ndarray, lags: int, reasons: np.ndarray
) -> None:
    """Add to `reasons` the units for which factor `at` is missing or has an unfitted category."""
    design = panel.design
    grid, name = design.factor(at, records, steps), printable(design.formula.factors[at].name)
    missing = np.isnan(grid).reshape(len(grid), -1).any(axis=1)
    reasons[missing & (reasons == "")] = f"{name} is missing in the forecast periods"
    if design.levels[at] is not None:
        rows = ~np.isnan(panel.y) & has_lags(panel, lags) & ~np.isnan(panel.x).any(axis=2)
        seen = np.unique(design.factor(at, panel.records, panel.steps)[rows])
        unseen = ~np.isin(grid, seen[seen != UNSEEN]) & (reasons == "")[:, None]
        if not unseen.any():
            return
        factor = design.formula.factors[at]
        codes, labels, _ = Evaluator(records, design.state)(factor.tree, steps)
        assert labels is not None
        units = np.flatnonzero(unseen.any(axis=1))
        first = labels[codes[units, unseen[units].argmax(axis=1)].astype(np.int64)]
        problem = f"{name} has a category never seen in the fit"
        reasons[units] = [f"{problem}, {quoted(category)}" for category in first]
        dated = {*records.time_names, *records.calendar_terms}
        if (reasons != "").all() and all(use.column in dated for use in factor.uses):
            raise InputError(
                f"No unit can be forecast: {name} comes from the calendar, and the forecast "
                f"reaches {quoted(first[0])}, which no fitted period has. Remove the term. For a "
                "trend, use the period as a number; for an effect of each period, choose a model "
                "with time effects, which forecasts them."
            )


def _missing_values_error(
    panel: Panel,
    records: Records,
    columns: Sequence[int],
    steps: np.ndarray,
    candidates: np.ndarray,
    reasons: np.ndarray,
) -> InputError:
    """The error for when no unit has its regressors, naming the columns, periods and units."""
    lacking: dict[str, str] = {}
    remedies = []
    for name, lag in dict.fromkeys(use[:2] for use in _uses(panel, columns)):
        missing = np.isnan(records.grid(name, steps - lag)[0]) & candidates[:, None]
        if missing.any():
            periods = listing(records.periods((steps - lag)[missing.any(axis=0)]))
            units = listing(records.units[missing.any(axis=1)], 3)
            lacking.setdefault(name, f"{quoted(name)} in {periods} for units {units}")
            remedies += _remedies(panel, name, (steps - lag)[missing.any(axis=0)], len(steps))
    if not lacking:
        return InputError(
            f"No unit can be forecast: {_tally(reasons[candidates])}. Give categories in `future` "
            "that the fitted data have, or remove the term."
        )
    if unseen := [reason for reason in reasons[candidates] if "never seen" in reason]:
        remedies.append(f"Besides, {_tally(np.array(unseen))}.")
    if len(new := records.units[match_units(panel.units, records.units) < 0]):
        theirs, own = describe_ids(new), describe_ids(panel.units)
        remedies.append(f"The ids {theirs} are not the data's, {own}.")
    return InputError(
        f"The forecast needs values that are missing: {'; '.join(lacking.values())}. "
        + " ".join(dict.fromkeys(remedies))
    )


def _remedies(panel: Panel, name: str, lacking: np.ndarray, horizon: int) -> list[str]:
    """Advice on how to supply a column's values in the steps `lacking`, past or future."""
    column, remedies = panel.records.columns[name], []
    if is_past := lacking[0] <= panel.steps[-1]:
        blanks = "a category, such as 'none'" if isinstance(column, pd.Categorical) else "values"
        remedies.append(f"Give the blank cells of {quoted(name)} in the data {blanks}.")
    if lacking[-1] > panel.steps[-1]:
        lagged = f"lag({printable(name)}{f', {horizon}' * (horizon > 1)})"
        remedies.append("Give later values in `future`, whose rows future_frame() lists.")
        remedies += [f"Or use what is known already: {lagged} in the formula."] * (not is_past)
    return remedies


def _tally(reasons: np.ndarray) -> str:
    """The most frequent reasons with their counts, as text."""
    counts = pd.Series(reasons).value_counts()
    return joined((f"{reason} ({n:,})" for reason, n in counts.head(SHOWN).items()), len(counts))
