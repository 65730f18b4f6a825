"""A panel's season, and a note on a clear one for which a fit has no terms."""

from collections.abc import Sequence

import numpy as np

from bgre_jax.estimation.estimate import Estimate
from bgre_jax.families.smoothing.seasons import is_seasonal, season_length
from bgre_jax.models.series import Series
from bgre_jax.models.setup import series_of
from bgre_jax.panel import Panel

_JUDGED_CELLS = 100_000


def season_of(panel: Panel) -> int:
    """The calendar's season, or else one that is plain in the data, or 1."""
    series = series_of(panel, np.arange(0))
    length = season_length(series, True)
    return length if panel.season_length > 1 or is_seasonal(series, length) else 1


def season_notes(estimates: Sequence[Estimate]) -> list[str]:
    """The note, if none of a fit's members follows the season by its own terms or by regressors."""
    if any(estimate.model.season for estimate in estimates):
        return []
    for estimate in estimates:
        series = series_of(estimate.panel, estimate.selection.columns)
        series = series.of_units(np.arange(0, len(series.y), -(-series.y.size // _JUDGED_CELLS)))
        length = season_length(series, True)
        if length <= max(estimate.model.lags, 1) or not is_seasonal(_unexplained(series), length):
            return []
    return [
        f"The outcome has a clear season of {length} periods, which this model's forecasts ignore. "
        "Use the model 'auto' or 'smoothing', or set season=True (--season)."
    ]


def _unexplained(series: Series) -> Series:
    """The outcome less the regressors' part, by slopes from each unit's own changes."""
    if not series.x.shape[2]:
        return series
    changes = np.diff(np.dstack([series.y, series.x]), axis=1)
    changes[np.isnan(changes).any(2)] = 0
    slopes = np.linalg.pinv(changes[..., 1:]) @ changes[..., :1]
    return series._replace(y=series.y - (series.x @ slopes)[..., 0])
