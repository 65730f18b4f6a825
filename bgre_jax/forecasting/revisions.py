"""What changed since an older forecast, which is often a file written weeks before.

Its rows are matched to the newer forecast's by id and by period, as those of any later table are.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.forecasting.levels import TOTAL, UNIT
from bgre_jax.forecasting.marginals import Subjects
from bgre_jax.panel.files.sources import load_table
from bgre_jax.panel.files.writing import sheet_title
from bgre_jax.panel.messages import count, listing, quoted
from bgre_jax.panel.records import read_later_keys
from bgre_jax.panel.table import ReadOptions, Request, Table, folded, label_text
from bgre_jax.panel.units import as_index, describe_ids, match_units, read_units

_ROW = "row of the newer forecast"
"""A column that stands in for the ids, since an overall total has none."""
_CONVERSIONS = {"log": (np.exp, np.log), "log1p": (np.expm1, np.log1p)}
_CLEARLY_NEARER = 5


def check_revisable(subjects: Subjects) -> None:
    """Refuse a forecast whose numbers mean something else at another origin."""
    if not subjects.has_past:
        raise InputError(
            "Running totals and differences of scenarios have no revisions. Compare the plain "
            "forecasts: total_change is the revision of a sum over periods."
        )


def older_means(subjects: Subjects, older: Any) -> tuple[np.ndarray, list[str]]:
    """The (M, H) means that a table has for these rows and steps, or NaN; and notes on the rest."""
    check_revisable(subjects)
    panel, names, n_rows = subjects.panel, subjects.names, len(subjects.sizes)
    level = (" / ".join(names) or TOTAL) if subjects.summed else UNIT
    options = ReadOptions(dayfirst=panel.options.dayfirst)
    request = Request((*names, *panel.time_names), (), options, ("mean", "level"), name="`older`")
    table = load_table(older, replace(request, usual_sheet=sheet_title(level)))
    for name in (*request.keys, "mean"):
        table.column(name)
    if "level" in table and "level" not in request.keys:
        levels = table.column("level").astype(object).map(label_text)
        is_own = levels.map(folded) == folded(level)
        if not is_own.any():
            raise InputError(
                f"`older` has no rows of the level {quoted(level)}. Give one that has, or total "
                f"this forecast like one of its levels: {listing(levels.unique()) or 'none'}."
            )
        table.frame = table.frame[is_own]
    rows, n_dropped = _match_rows(subjects, table)
    table.frame = table.frame.assign(**{_ROW: rows})[rows >= 0]
    request = replace(request, unit=(_ROW,), time=panel.time_names)
    keys = read_later_keys(table, request, panel.records.calendar, None)
    cells = pd.MultiIndex.from_arrays([keys.units.to_numpy()[keys.unit], keys.step])
    if cells.has_duplicates:
        repeated = table.describe([*names, *panel.time_names], cells.duplicated())
        raise InputError(
            f"`older` has several rows for {repeated}. Give one forecast, by the same "
            f"{subjects.noun}s as this one, or a table of hierarchy()."
        )
    wanted = pd.MultiIndex.from_arrays(subjects.cells())
    if not cells.isin(wanted).any():
        theirs, ours = (
            listing(panel.periods(np.unique(one.levels[1])), 3) for one in (cells, wanted)
        )
        raise InputError(
            f"The forecasts share no period: `older` has {theirs}, and this one {ours}. Forecast "
            "further ahead than the time between your forecasts."
        )
    means = pd.Series(table.numbers("mean"), cells).reindex(wanted).to_numpy().reshape(n_rows, -1)
    is_known = ~np.isnan(means)
    lone = {"this forecast": (~is_known.any(1)).sum(), "the older forecast": n_dropped}
    notes = [f"Left out {count(n, subjects.noun)} only in {one}." for one, n in lone.items() if n]
    if n_gaps := (~is_known[is_known.any(1)][:, is_known.any(0)]).sum():
        notes.append(f"Left out {count(n_gaps, 'row')} that the older forecast lacks.")
    return means, notes


def _match_rows(subjects: Subjects, table: Table) -> tuple[np.ndarray, int]:
    """The forecast's row for each of the table's, or -1; and the number of ids that it lacks."""
    if not subjects.names:
        return np.zeros(len(table.frame), int), 0
    own = subjects.panel.units[subjects.units]
    if subjects.summed:
        columns = subjects.labels(subjects.names).astype(object).map(label_text)
        own = as_index([pd.Index(one, dtype="str") for _, one in columns.items()], subjects.names)
    codes, ids = read_units(table, subjects.names)
    found = match_units(own, ids)
    if (found < 0).all():
        raise InputError(
            f"No id in `older` is in this forecast: it has {describe_ids(ids)}, and this has "
            f"{describe_ids(own)}. Give an older forecast of the same {subjects.noun}s."
        )
    # The last entry is for rows without an id, such as the total of the units with a blank label.
    blank = match_units(own, as_index([pd.Index([""])] * own.nlevels, subjects.names))
    return np.append(found, blank)[codes], int((found < 0).sum())


def check_scale(transform: str | None, is_undone: bool, old: np.ndarray, new: np.ndarray) -> None:
    """Refuse older means that lie far nearer the other scale of a logarithm. Files do not say."""
    if transform not in _CONVERSIONS:
        return
    with np.errstate(all="ignore"):
        gaps = np.abs(old - np.array([new, _CONVERSIONS[transform][is_undone](new)]))
    gaps = gaps[:, np.isfinite(gaps).all(0)]
    if gaps.size and np.median(gaps[0]) > _CLEARLY_NEARER * np.median(gaps[1]):
        raise InputError(
            f"`older` seems to be {'in logarithms' if is_undone else 'on the original scale'}, and "
            f'this forecast is not. Make it with scale="{"model" if is_undone else "original"}".'
        )


def compare(keys: pd.DataFrame, old: np.ndarray, new: np.ndarray) -> pd.DataFrame:
    """The table of `Forecast.revisions`, from each forecast's `keys` and its (M, H) means."""
    change = new - old
    if np.isnan(change).all():
        raise InputError(
            "The forecasts have no means to compare, as with Student errors in a logarithm that is "
            'undone. Make both with scale="model".'
        )
    totals = np.nansum(change, 1).repeat(change.shape[1])
    table = keys.assign(
        old_mean=old.ravel(), new_mean=new.ravel(), change=change.ravel(), total_change=totals
    )
    table = table.take(np.argsort(-np.abs(totals), kind="stable"))
    return table.dropna(subset="change").reset_index(drop=True)
