"""A forecast as the table that Nixtla's packages, such as utilsforecast, score and plot."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bgre_jax.errors import InputError
from bgre_jax.forecasting.levels import TOTAL
from bgre_jax.forecasting.marginals import Marginals, Subjects
from bgre_jax.panel.building import NIXTLA_TIME, NIXTLA_UNIT
from bgre_jax.panel.messages import listing, quoted
from bgre_jax.panel.table import label_text


def percentages(level: Any) -> list[float]:
    """Check the levels of intervals, which Nixtla gives in percent. Sort them, without repeats."""
    is_several = np.iterable(level) and not isinstance(level, str)
    given = [] if level is None else list(level) if is_several else [level]
    for one in given:
        if not isinstance(one, Real) or not 1 < float(one) <= 99.999:
            raise InputError(
                f"Nixtla's levels are percentages above 1 and up to 99.999, not {quoted(one)}. "
                "For an 80% interval, give 80."
            )
    return sorted({*map(float, given)})


def nixtla_table(subjects: Subjects, marginals: Marginals, level: Any, name: Any) -> pd.DataFrame:
    """See `Forecast.to_nixtla`."""
    if not isinstance(name, str) or name in ("", NIXTLA_UNIT, NIXTLA_TIME, "y", "cutoff"):
        raise InputError(f"name={quoted(name)} cannot name a model. Give text such as 'BGRE'.")
    ends = {
        f"{name}-{side}-{one:g}": 0.5 + sign * one / 200
        for one in percentages(level)
        for side, sign in (("lo", -1), ("hi", 1))
    }
    means, (medians, *quantiles) = marginals.outline([0.5, *ends.values()])
    columns = {name: medians if np.isnan(means).any() else means}
    columns |= dict(zip(ends, quantiles, strict=True))
    rows, steps = subjects.cells()
    units = subjects.units[np.unique(subjects.owners, return_index=True)[1]]
    keys = {
        NIXTLA_UNIT: _ids(subjects).take(rows),
        NIXTLA_TIME: subjects.panel.records.timestamps(units[rows], steps),
    }
    return pd.DataFrame(keys | {label: values.ravel() for label, values in columns.items()})


def _ids(subjects: Subjects) -> pd.Index:
    """Each row's id as one value. Several columns are joined by slashes."""
    labels = subjects.labels(subjects.names)
    if labels.shape[1] == 1:
        return pd.Index(labels.iloc[:, 0])
    cells = labels.astype(object).to_numpy()
    ids = pd.Index(["/".join(map(label_text, row)) if len(row) else TOTAL for row in cells])
    if ids.has_duplicates:
        raise InputError(
            f"Joined by slashes, the id {listing(ids[ids.duplicated()].unique())} would name "
            f"several rows. Remove the slashes from {listing(subjects.names)}."
        )
    return ids
