"""The default's forecast of one window of a fev task, from tables. This part does not need fev."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import bgre_jax as bg

KEYS = ["unique_id", "ds"]
MOST_PERIODS = 20_000
"""The history kept of each series. Some tasks have ten times that, which no model here reads."""
MOST_LATE = 400
"""The most periods by which a series may end before the others and keep its own dates."""


def forecast_window(
    past: pd.DataFrame, future: pd.DataFrame, levels: Sequence[float], freq: str, **options: Any
) -> pd.DataFrame:
    """Fit all series together, and forecast the rows of `future`, in their order.

    Both tables have the `KEYS`, in order of time within each series, and `past` has ``y``. Every
    other column of `future` is a regressor. `options` go to `bgre_jax.fit`.

    The result has the median as ``predictions``, and a column for each of the quantile `levels`.
    A series that the model skips gets its last value, or 0, and is marked in ``is_naive``.
    """
    known = [name for name in future if name not in KEYS]
    past = past.groupby("unique_id").tail(MOST_PERIODS)
    rows = pd.concat([past[[*KEYS, "y", *known]], future], ignore_index=True)
    ids, is_past = rows["unique_id"], rows.index < len(past)
    table, formula = _regressors(rows[known], ids, is_past)
    table = table.assign(unique_id=ids, ds=_dates(rows, freq), y=rows["y"].astype(float))
    horizon = len(future) // future["unique_id"].nunique()
    last_known = table.groupby("unique_id")["y"].ffill()
    if table.groupby("unique_id")["ds"].max().nunique() > 1:
        # Each is forecast from its own last outcome, which must therefore be in its last period.
        is_last = ids.groupby(ids).cumcount(ascending=False) == horizon
        table["y"], origin = table["y"].mask(is_last, last_known), {"origin": "own"}
    else:
        horizon = table["ds"][table["ds"] > table.dropna(subset="y")["ds"].max()].nunique()
        origin = {"behind": MOST_LATE}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.DataWarning)
        forecast = bg.fit(formula, table, progress=False, **options).forecast(horizon, **origin)
    wanted = [*dict.fromkeys([0.5, *levels])]
    found = forecast.quantiles(wanted).drop(columns="horizon").set_axis([*KEYS, *wanted], axis=1)
    found = table.loc[~is_past, KEYS].merge(found, "left", KEYS)
    naive = last_known[~is_past].fillna(0).reset_index(drop=True)
    columns = {"predictions": 0.5} | {str(level): level for level in levels}
    result = pd.DataFrame({name: found[level].fillna(naive) for name, level in columns.items()})
    return result.assign(is_naive=found[0.5].isna())


def _regressors(
    known: pd.DataFrame, ids: pd.Series, is_past: np.ndarray
) -> tuple[pd.DataFrame, str]:
    """The columns, renamed to suit a formula and with no gap or new category; and that formula."""
    table, terms = pd.DataFrame(index=known.index), []
    for at, (_, column) in enumerate(known.items()):
        if column[is_past].nunique(dropna=pd.api.types.is_numeric_dtype(column)) < 2:
            continue
        if pd.api.types.is_numeric_dtype(column):
            column = column.astype(float).groupby(ids).ffill()
            table[f"x{at}"] = column.fillna(column[is_past].median())
            terms.append(f"x{at}")
        else:
            # Codes number the categories by frequency. A new one counts as the commonest.
            column = column.astype("string").fillna("")
            codes = column[is_past].value_counts().index.get_indexer(column)
            table[f"x{at}"] = codes.clip(0)
            terms.append(f"C(x{at})")
    return table, " ~ ".join(["y", *[" + ".join(terms)] * bool(terms)])


def _dates(rows: pd.DataFrame, freq: str) -> pd.Series:
    """The rows' dates. If the series end far apart, all are moved to end together."""
    ends = rows.groupby("unique_id")["ds"].max()
    if len(pd.date_range(ends.min(), ends.max(), freq=freq)) <= MOST_LATE:
        return rows["ds"]
    after = rows.groupby("unique_id").cumcount(ascending=False)
    dates = pd.date_range(end=ends.max(), periods=after.max() + 1, freq=freq)
    return pd.Series(dates[::-1][after], rows.index)
