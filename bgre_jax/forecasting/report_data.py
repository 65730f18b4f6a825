"""The numbers in a fit's HTML report: forecasts of units and totals, and their changes.

The report's headline is about the *focus*: all steps, or for a stock the last. Their sum is
compared with that of the steps one *lag* earlier, the fewest whole seasons that lead back into the
data. Means are exact. The quantiles of all totals come from one pass over the joint draws.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bgre_jax._runtime import robust
from bgre_jax.forecasting.base import path_batches
from bgre_jax.forecasting.forecast import Forecast
from bgre_jax.forecasting.marginals import Subjects, affordable_draws, order_statistics
from bgre_jax.reports import wording
from bgre_jax.reports.content import fan_levels, recent_periods
from bgre_jax.reports.fit_page import ReportData, Rows

_BUDGET = 12_000_000
"""The most numbers to draw: for example, 1,000 paths of 1,000 units for 12 steps."""
_MOST_DRAWS = 2000
_MOST_NUMBERS = 3_000_000
"""The most numbers in the charts of single rows. That many make a page of about 15 MB."""


Components = Callable[[np.ndarray, np.ndarray], dict[str, np.ndarray]]
"""Given two sets of steps, it gives each component's (units, 2) sums over them, or NaN."""


class _Exact(NamedTuple):
    """The values for a forecast's M rows that need no draws. `Rows` describes them."""

    sizes: np.ndarray
    past: np.ndarray
    begun: np.ndarray
    earlier: np.ndarray
    means: np.ndarray
    parts: np.ndarray
    focus: np.ndarray

    @property
    def before(self) -> np.ndarray:
        return self.earlier[:, self.focus].sum(1)


def brief(
    forecast: Forecast,
    breakdowns: Sequence[Sequence[str]],
    season: int,
    is_stock: bool,
    components: Components,
) -> ReportData:
    """Compute the overall total, the totals by each list of columns, and the single rows."""
    subjects, (n_rows, horizon) = forecast.subjects, forecast.marginals.shape
    panel, levels = subjects.panel, fan_levels(forecast.level)[1]
    kind = (
        "difference" if subjects.is_difference else "running" if subjects.cumulative else "levels"
    )
    focus = np.arange(horizon)[-1 if is_stock or subjects.cumulative else 0 :]
    lag = season * -(-horizon // season)
    past, earlier = _past(forecast, lag)
    has_begun = np.logical_or.accumulate(~np.isnan(past), 1)
    recent = recent_periods(panel, horizon) if subjects.has_past else slice(-1, None)
    past, begun = past[:, recent], subjects.sizes[:, None] * has_begun[:, recent]
    in_focus = subjects.steps[focus]
    split = components(in_focus, in_focus - lag) if subjects.has_past else {}

    most = _MOST_NUMBERS // (past.shape[1] + horizon * (len(levels) + 2) + 2 * len(split))
    listed = np.sort(np.argsort(-np.abs(robust.mean(past, 1)), kind="stable")[:most])
    if len(listed) == n_rows:
        means, fan = forecast.marginals.outline(levels)
    else:
        means = forecast.marginals.moments[0]
        fan = forecast.marginals.selected(listed).quantiles(levels)
    has_means = not np.isnan(means).any()
    means = means if has_means else np.nan * means
    names, parts = _parts(subjects, split, means[:, focus], earlier[:, focus], ~has_begun[:, -1])
    exact = _Exact(subjects.sizes, past, begun, earlier, means, parts, focus)

    totals = [subjects.grouped(columns) for columns in ((), *breakdowns)]
    adders = [_adder(owners) for _, owners in totals]
    n_draws = min(affordable_draws(_BUDGET, n_rows * horizon), _MOST_DRAWS)
    own, drawn = _draw(forecast, exact, listed, adders, n_draws)
    sums = [
        _total_rows(one, exact, adder, *draws, levels)
        for (one, _), adder, draws in zip(totals, adders, drawn, strict=True)
    ]
    each = _single_rows(subjects.take(listed), exact, listed, np.moveaxis(fan, 0, -1), own, levels)
    return ReportData(
        outcome=forecast.outcome,
        noun=subjects.noun,
        panel=panel,
        past_steps=panel.steps[recent],
        steps=subjects.steps,
        focus=focus,
        season=season,
        lag=lag,
        kind=kind,
        level=forecast.level,
        has_means=has_means,
        n_draws=n_draws,
        overall=sums[0],
        breakdowns={" and ".join(by): rows for by, rows in zip(breakdowns, sums[1:], strict=True)},
        each=each,
        units=None if subjects.summed else subjects.units[listed],
        n_rows=n_rows,
        components=names,
    )


def _past(forecast: Forecast, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The (M, T) past, and for each of the (M, H) forecasts the outcome `lag` steps before it."""
    subjects, marginals = forecast.subjects, forecast.marginals
    if not subjects.has_past:
        nothing = np.zeros(marginals.shape)
        return nothing[:, :1], nothing + (0 if subjects.is_difference else np.nan)
    past = marginals.past(subjects)
    known = subjects.panel.steps
    wanted = subjects.steps - lag
    at = np.searchsorted(known, wanted)
    return past, np.where(known[at] == wanted, past[:, at], np.nan)


def _parts(
    subjects: Subjects,
    split: dict[str, np.ndarray],
    means: np.ndarray,
    earlier: np.ndarray,
    is_new: np.ndarray,
) -> tuple[list[str], np.ndarray]:
    """The components' names and their `Rows.parts`. Launches, which have none, make one more."""
    adder, is_compared, parts = _adder(subjects.owners), ~np.isnan(earlier.sum(1)), {}
    for name, by_unit in split.items():
        ahead, before = (adder @ by_unit).T
        parts[name] = ahead, (ahead - before) * is_compared
    if split and is_new.any() and not subjects.summed:
        parts["new units"] = means.sum(1) * is_new, 0.0 * is_new
    return [*parts], np.nan_to_num(np.reshape([*parts.values()], (len(parts), 2, len(means))).T)


def _adder(owners: np.ndarray) -> sparse.csr_array:
    """(R, M) The matrix that sums rows into their totals."""
    return sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))))


def _draw(
    forecast: Forecast, exact: _Exact, listed: np.ndarray, adders: list[sparse.csr_array], n: int
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """Draw paths in batches, and keep only sums of them, with the draws along the last axis.

    The first result has each listed row's sum over the focus. The second has a pair for each adder:
    its totals by step, and its totals over the focus of the rows that have earlier values.
    """
    marginals, is_compared = forecast.marginals, ~np.isnan(exact.before)[:, None]
    own, totals = [], []
    for batch in path_batches(marginals.predictive, n, 0, exact.earlier.size):
        values = np.ascontiguousarray(np.moveaxis(marginals.report(batch), 0, -1))
        in_focus, flat = values[:, exact.focus].sum(1), values.reshape(len(values), -1)
        compared = np.where(is_compared, in_focus, 0.0)
        own.append(in_focus[listed])
        totals.append(
            [((one @ flat).reshape(-1, *values.shape[1:]), one @ compared) for one in adders]
        )
    by_adder = (zip(*batches, strict=True) for batches in zip(*totals, strict=True))
    joined = [(np.concatenate(steps, -1), np.concatenate(sums, -1)) for steps, sums in by_adder]
    return np.concatenate(own, -1), joined


def _total_rows(
    totals: Subjects,
    exact: _Exact,
    adder: sparse.csr_array,
    by_step: np.ndarray,
    compared: np.ndarray,
    levels: list[float],
) -> Rows:
    """The report's rows for the totals that one adder makes, from their draws."""
    is_known, means = ~np.isnan(exact.before), exact.means[:, exact.focus].sum(1)
    n_compared, fan = adder @ (exact.sizes * is_known), _quantiles(by_step, levels)
    before = np.where(n_compared > 0, adder @ np.nan_to_num(exact.before), np.nan)
    like, earlier = (
        adder @ np.where(is_known[:, None], one, 0) for one in (exact.means, exact.earlier)
    )
    begun = adder @ exact.begun
    return Rows(
        names=_names(totals),
        sizes=totals.sizes,
        missing=totals.missing,
        compared=n_compared,
        past=np.where(begun > 0, adder @ np.where(exact.begun > 0, exact.past, 0), np.nan),
        begun=begun,
        points=_point(adder @ exact.means, fan),
        fan=fan,
        like=like,
        earlier=np.where(n_compared[:, None] > 0, earlier, np.nan),
        ahead=_point_and_interval(
            adder @ means, _quantiles(by_step[:, exact.focus].sum(1), levels)
        ),
        before=before,
        change=_point_and_interval(adder @ (means * is_known), _quantiles(compared, levels))
        - before[:, None],
        rise=_chance_of_rise(compared, before),
        parts=np.stack([adder @ exact.parts[:, 0], adder @ exact.parts[:, 1]], 1),
    )


def _single_rows(
    rows: Subjects,
    exact: _Exact,
    listed: np.ndarray,
    fan: np.ndarray,
    draws: np.ndarray,
    levels: list[float],
) -> Rows:
    """The report's listed rows. A focus of one step takes its quantiles from the fan chart."""
    means, before, focus = exact.means[listed], exact.before[listed], exact.focus
    quantiles = fan[:, focus[0]] if len(focus) == 1 else _quantiles(draws, levels)
    ahead = _point_and_interval(means[:, focus].sum(1), quantiles)
    return Rows(
        names=_names(rows),
        sizes=rows.sizes,
        missing=rows.missing,
        compared=exact.sizes[listed] * ~np.isnan(before),
        past=exact.past[listed],
        begun=exact.begun[listed],
        points=_point(means, fan),
        fan=fan,
        like=means,
        earlier=exact.earlier[listed],
        ahead=ahead,
        before=before,
        change=ahead - before[:, None],
        rise=_chance_of_rise(draws, before),
        parts=exact.parts[listed],
    )


def _names(rows: Subjects) -> list[str]:
    return wording.titles(rows.labels(rows.names)) or ["Total"]


def _quantiles(draws: np.ndarray, levels: list[float]) -> np.ndarray:
    """(..., P) The empirical quantiles of draws along the last axis."""
    return order_statistics(np.sort(draws), levels)


def _point(means: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(means), quantiles[..., quantiles.shape[-1] // 2], means)


def _point_and_interval(means: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    return np.column_stack([_point(means, quantiles), quantiles[:, 0], quantiles[:, -1]])


def _chance_of_rise(draws: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The share of draws above `before`, by more than the rounding error of undoing a log."""
    above = draws > (before + 1e-12 * np.abs(before))[:, None]
    return np.where(np.isnan(before), np.nan, above.mean(1))
