"""A panel on a regular grid of periods, as the families that filter each unit read it.

Exponential smoothing and the dynamic linear model need no lags, and so use every row that has an
outcome. Both take a missing regressor to stay at its last known value, and both infer the bounds
of the outcome.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bgre_jax._runtime import robust
from bgre_jax.models.grouping import read_grouping
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes import check_outcomes, since_launch, support_of
from bgre_jax.models.series import Series
from bgre_jax.models.setup import Selection
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, quoted
from bgre_jax.panel.sample import select_sample


class History(NamedTuple):
    """The data of n units in T consecutive periods, of which the last is the forecast origin.

    ``y`` is (T, n), and ``x`` is (T + H, n, p), with any H future periods. ``first_step`` is the
    first period's position in the calendar.
    """

    y: np.ndarray
    x: np.ndarray
    first_step: int

    @classmethod
    def of(cls, series: Series, most: int, ahead: np.ndarray | None = None) -> "History":
        """The last `most` periods of some series, with (n, H, p) regressors `ahead`.

        Gaps and zeros before a launch become NaN.
        """
        first = max(int(series.steps[0]), int(series.steps[-1]) + 1 - most)
        kept, n_periods = series.steps >= first, int(series.steps[-1]) + 1 - first
        y, x = (np.full((n_periods, len(one), *one.shape[2:]), np.nan) for one in series[:2])
        y[series.steps[kept] - first] = since_launch(series.y).T[kept]
        x[series.steps[kept] - first] = series.x.swapaxes(0, 1)[kept]
        if ahead is not None:
            x = np.concatenate([x, ahead.swapaxes(0, 1)])
        return cls(y, robust.filled(x), first)

    def of_units(self, units: np.ndarray | slice) -> "History":
        """Select some of the units."""
        return History(self.y[:, units], self.x[:, units], self.first_step)


def select_every_row(panel: Panel, model: Model) -> Selection:
    """Keep every row with an outcome, even after a gap or with a missing regressor."""
    check_outcomes(panel, model)
    x = robust.filled(panel.x.swapaxes(0, 1)).swapaxes(0, 1)
    sample = select_sample(replace(panel, x=x), lags=0, absorb_units=True)
    grouping = read_grouping(model, panel, sample.rows.sum(1) > 0)
    notes = [*sample.notes, *grouping.notes]
    is_lacking = np.isnan(panel.x[..., sample.columns])
    if (is_lacking & np.logical_or.accumulate(~is_lacking, 1) & sample.rows[..., None]).any():
        notes.append("A missing regressor is taken to stay at its last known value.")
    return Selection(sample.columns, grouping, (*notes, *_support_notes(panel, model)))


def _support_notes(panel: Panel, model: Model) -> list[str]:
    """A note on any inferred bound that forecasts keep to, other than a floor at 0."""
    floor, ceiling, direction = support_of(since_launch(panel.y), model.bounds)
    limits = [
        f"never {verb} for {count(int((direction == sign).sum()), 'unit')}"
        for sign, verb in ((1, "falls"), (-1, "rises"))
        if (direction == sign).any()
    ]
    for words, ends in ("at least", floor[direction <= 0]), ("at most", ceiling[direction >= 0]):
        limits += [f"is {words} {end:g}" for end in np.unique(ends[np.isfinite(ends)]) if end]
    return [
        f"The data show that {quoted(panel.outcome)} {' and '.join(limits)}, and forecasts keep to "
        "that. To lift every bound, give the model's replace() outcome='continuous', or use "
        "--outcome continuous."
    ] * bool(limits)
