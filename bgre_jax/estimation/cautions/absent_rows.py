"""Noticing a table that has no row for the periods in which nothing was sold."""

import numpy as np

from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, quoted

_LEAST_SHARE = 0.02
"""Fewer absent rows than this share would hardly move a forecast, were they zeros."""

_SINGLE_SALES = " If the times are those of single sales, add freq='D' and repeated='sum'."


def absent_row_notes(panel: Panel) -> tuple[str, ...]:
    """A note if units lack rows between their first and last, and the outcome is hardly ever 0.

    Surveys and accounts have such gaps too. So the outcome must also look like sales: counts that
    are often 1, or positive amounts by the month or more often.
    """
    records = panel.records
    name = panel.design.formula.columns[0]
    values = records.columns.get(name)
    if panel.options.absent or not isinstance(values, np.ndarray):
        return ()
    absent = int((np.diff(records.step) - 1)[np.diff(records.unit) == 0].sum())
    share, values = absent / (absent + len(values)), values[~np.isnan(values)]
    if share < _LEAST_SHARE or 10 * np.sum(values == 0) > absent or np.mean(values < 0) > 0.05:
        return ()
    are_counts = (values == np.round(values)).all() and np.mean(values == 1) > 0.1
    if not are_counts and records.calendar.season_length in (1, 2, 4):
        return ()
    return (
        f"Units lack {count(absent, 'row')} between their first and last ({share:.0%}), and "
        f"{quoted(name)} is {'seldom' if (values == 0).any() else 'never'} 0. These periods are "
        "taken as unknown. If they are zeros, such as days without sales, the forecasts are too "
        "high: read the table with read_panel(..., absent='zero'), or give --absent zero."
        + _SINGLE_SALES
        * (records.calendar.grid == "second"),
    )
