"""The numbers of a forecast that a report tells."""

from typing import NamedTuple

import numpy as np

from bgre_jax.panel import Panel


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


class Briefing(NamedTuple):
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
