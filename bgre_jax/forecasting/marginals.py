"""A forecast's numbers, as arrays of M rows by H steps.

`Subjects` says what each row is: a unit, or a total of units. `Marginals` computes the rows'
moments, quantiles, densities and scores from their predictive mixtures, and undoes a logarithm.

Totals, and differences between scenarios, have no mixture in closed form. Their means are exact,
and the rest comes from joint draws: smoothed by a normal kernel for totals, and unsmoothed for
differences.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.checks import require_memory
from bgre_jax._runtime.programs import block_values
from bgre_jax.core.link import Link
from bgre_jax.errors import InputError
from bgre_jax.forecasting import mixture as mx
from bgre_jax.forecasting.base import CHUNK, Paths, Predictive, Subset, path_batches
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.forecasting.mixture.atoms import (
    cdf_with_atoms,
    kernel_edges,
    kernel_estimate,
    settled,
)
from bgre_jax.forecasting.mixture.functions import exponential_moments, has_heavy_tails
from bgre_jax.panel import Panel
from bgre_jax.panel.building import OUTPUT_COLUMNS
from bgre_jax.panel.forecast_inputs import ForecastInputs
from bgre_jax.panel.messages import absent_column, count, listing, quoted
from bgre_jax.reports.content import disclosed_panel

_MOST_DRAWS, _LEAST_DRAWS = 4000, 500
_BUDGET, _KEPT_BUDGET = 10**9, 2**25
"""The most numbers to draw for totals or differences, and the most of their sums to keep."""
_STEP_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Subjects:
    """The M rows of a forecast, each a unit or a sum over some of a panel's units.

    Attributes
    ----------
    steps : (H,)
        The calendar steps that are forecast.
    units, owners
        The units' positions in the `panel`, and the row to which each unit belongs.
    names
        The columns that identify a row.
    summed, cumulative
        Whether the rows are totals over units, and whether each step includes the earlier ones.
    is_difference
        Whether each row is one scenario minus another.
    skipped
        The positions in the `panel` of the units that would be in these rows, but have no forecast.
    lateness : (N,) or None
        With ``origin="own"``, how many steps before `steps` those of each of the panel's units are.
    n_hidden
        The number of steps before `steps` that a running total includes.
    """

    panel: Panel
    steps: np.ndarray
    units: np.ndarray
    owners: np.ndarray
    names: tuple[str, ...]
    summed: bool = False
    cumulative: bool = False
    is_difference: bool = False
    skipped: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    lateness: np.ndarray | None = None
    n_hidden: int = 0

    @classmethod
    def of(cls, inputs: ForecastInputs) -> "Subjects":
        """A row for each unit that can be forecast."""
        panel, units = inputs.panel, inputs.units
        skipped = np.setdiff1d(np.arange(len(panel.units)), units)
        rows = np.arange(len(units))
        found = cls(panel, inputs.steps, units, rows, panel.unit_names, skipped=skipped)
        if not inputs.is_own:
            return found
        delays = panel.lateness()
        delays[inputs.launches.units if inputs.launches else []] = 0
        return replace(found, lateness=delays)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle only the columns that the user named, since a pickle may be shared."""
        return vars(self) | {"panel": disclosed_panel(self.panel, self.names)}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Subjects":
        return self

    @property
    def sizes(self) -> np.ndarray:
        """The number of units in each row."""
        return np.bincount(self.owners)

    @property
    def delays(self) -> np.ndarray:
        """By how many steps each row's periods are earlier than `steps`."""
        rows = self._representatives()
        return 0 * rows if self.lateness is None else self.lateness[rows]

    @property
    def own_steps(self) -> np.ndarray:
        """(M, H) The steps for which each row is forecast."""
        return self.steps - self.delays[:, None]

    @property
    def missing(self) -> np.ndarray:
        """The number of `skipped` units that each row lacks."""
        return np.bincount(self._skipped_owners() + 1, minlength=len(self.sizes) + 1)[1:]

    @property
    def noun(self) -> str:
        """What a row is called."""
        return "running total" if self.cumulative else "total" if self.summed else "unit"

    @property
    def has_past(self) -> bool:
        """Whether the rows continue the data. Running totals and differences start from 0."""
        return not (self.cumulative or self.is_difference)

    def require_common_steps(self, what: str) -> None:
        """Refuse something that needs all rows to be forecast for the `steps`."""
        if self.delays.any():
            raise InputError(
                f'{what} needs one set of periods, and with origin="own" these units have their '
                "own. Forecast with behind= instead, or select units that reach the last period."
            )

    def keys(self, rows: np.ndarray, steps: np.ndarray) -> pd.DataFrame:
        """The identifying and time columns, for each of `rows` in its (H,) or (rows, H) steps."""
        keys = self.panel.keys(self._representatives()[rows, None], steps)
        if not self.summed:
            return keys
        names = self.labels(self.names).take(np.repeat(rows, steps.shape[-1]))
        return pd.concat([names.reset_index(drop=True), keys[list(self.panel.time_names)]], axis=1)

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the step of each of the M times H forecasts, in the order of the tables."""
        return np.arange(len(self.sizes)).repeat(len(self.steps)), self.own_steps.ravel()

    def labels(self, columns: Sequence[str]) -> pd.DataFrame:
        """Each row's value in columns that are fixed within it."""
        table, representatives = {}, self._representatives()
        for column in columns:
            if self.summed and column not in self.names:
                raise absent_column(column, self.names, "these totals")
            values, changed = self.panel.latest(column)
            if changed:
                raise InputError(
                    f"{quoted(column)} changes within {count(changed, 'unit')}. Choose a column "
                    "that is fixed within a unit, or add one that holds each unit's last value."
                )
            table[column] = values.array.take(representatives)
        return pd.DataFrame(table, index=range(len(representatives)))

    def past(self, exponential: bool) -> np.ndarray:
        """(M, T) The observed values of the formula's left side, summed into rows."""
        return self._total(self.panel.y[self.units], exponential)

    def outcomes(self, actual: Any, exponential: bool) -> np.ndarray:
        """(M, H) The formula's left side in the forecast periods of `actual`, summed into rows."""
        own = self.own_steps[:, :1] + np.arange(-self.n_hidden, len(self.steps))
        steps = np.unique(own)
        outcomes = self.panel.outcomes(actual, steps, check_ids=True)
        at = self.units[:, None], np.searchsorted(steps, own[self.owners])
        found = self._total(outcomes[at], exponential)
        with np.errstate(invalid="ignore"):
            add = np.logaddexp if exponential else np.add
            return add.accumulate(found, axis=1)[:, self.n_hidden :] if self.cumulative else found

    def mase_scale(self, past: np.ndarray) -> np.ndarray:
        """(M, H) Each row's mean absolute seasonal change in its `past`, or NaN if it has none."""
        changes = self.panel.changes(self.panel.season_length, past)
        changes = np.abs(changes if changes.size else self.panel.changes(1, past))
        sizes = np.nansum(changes, 1) / (~np.isnan(changes)).sum(1).clip(1)
        n_summed = 1 + self.n_hidden + self.cumulative * np.arange(len(self.steps))
        return np.outer(np.where(sizes > 0, sizes, np.nan), n_summed)

    def grouped(self, by: Sequence[str], cumulative: bool = False) -> tuple["Subjects", np.ndarray]:
        """The totals by some columns, sorted, and the total to which each present row belongs."""
        if taken := [name for name in by if name in OUTPUT_COLUMNS - {"group", "term"}]:
            raise InputError(f"The column {listing(taken)} is named like an output. Rename it.")
        table = self.labels(by)
        into = np.zeros(len(table), int)
        if by:
            into = table.groupby(list(by), dropna=False, observed=True).ngroup().to_numpy()
        totals = replace(self, owners=into[self.owners], names=tuple(by), summed=True)
        if not np.array_equal(totals.delays[into], self.delays):
            raise InputError(
                'With origin="own", these units are forecast for different periods, and have no '
                "total. Forecast with behind= instead, or select units that end together."
            )
        return replace(totals, cumulative=self.cumulative or cumulative), into

    def locate(self, ids: Any) -> np.ndarray:
        """The rows that have these ids, in increasing order."""
        single = not pd.api.types.is_list_like(ids) or (isinstance(ids, tuple) and self.names[1:])
        ids = [ids] if single else list(ids)
        if self.summed:
            known = self.labels(self.names).itertuples(index=False, name=None)
            lookup = {
                key if key[1:] else next(iter(key), None): row for row, key in enumerate(known)
            }
            found = np.array([lookup.get(one, -1) for one in ids], int)
        else:
            found = pd.Index(self.units).get_indexer(self.panel.locate_units(ids))
        if not ids or (found < 0).any():
            absent = listing([one for one, row in zip(ids, found, strict=True) if row < 0])
            raise InputError(
                f"There is no forecast for {absent or 'an empty list'}. Choose among the rows of "
                "to_frame(); `skipped` says why a unit has none."
            )
        return np.unique(found)

    def matches(self, other: "Subjects") -> bool:
        """Whether the rows of both are the same sums of the same units."""
        return (
            (self.names, self.summed, self.cumulative, self.n_hidden)
            == (other.names, other.summed, other.cumulative, other.n_hidden)
            and self.panel.units[self.units].equals(other.panel.units[other.units])
            and np.array_equal(self.owners, other.owners)
        )

    def take(self, rows: np.ndarray) -> "Subjects":
        """Keep only the rows at these increasing positions."""
        kept, skipped = np.isin(self.owners, rows), np.isin(self._skipped_owners(), rows)
        owners = np.searchsorted(rows, self.owners[kept])
        return replace(self, units=self.units[kept], owners=owners, skipped=self.skipped[skipped])

    def _skipped_owners(self) -> np.ndarray:
        """The row to which each skipped unit would belong, or -1."""
        if not (self.summed and self.names and len(self.skipped)):
            return np.full(len(self.skipped), 0 if self.summed else -1)
        units = np.concatenate([self._representatives(), self.skipped])
        table = pd.DataFrame({name: self.panel.latest(name)[0].array for name in self.names})
        # Groups are numbered as they first appear, so the rows' own come first.
        groups = table.take(units).groupby(list(table), sort=False, dropna=False, observed=True)
        found = groups.ngroup().to_numpy()[len(self.sizes) :]
        return np.where(found < len(self.sizes), found, -1)

    def _total(self, values: np.ndarray, exponential: bool) -> np.ndarray:
        """Sum the units' values into rows. If `exponential`, values and sums are logarithms."""
        if not self.summed:
            return values
        totals = np.full((len(self.sizes), *values.shape[1:]), -np.inf if exponential else 0.0)
        with np.errstate(invalid="ignore"):
            (np.logaddexp if exponential else np.add).at(totals, self.owners, values)
        return totals

    def _representatives(self) -> np.ndarray:
        """The position in the panel of one unit of each row."""
        if not self.summed:
            return self.units
        return self.units[np.unique(self.owners, return_index=True)[1]]


def affordable_draws(budget: int, n_values: int) -> int:
    """How many paths of `n_values` numbers fit a budget of numbers, within fixed limits."""
    return int(np.clip(budget // n_values, _LEAST_DRAWS, _MOST_DRAWS))


def order_statistics(ordered: np.ndarray, probabilities: Sequence[float]) -> np.ndarray:
    """(..., P) Quantiles of sorted draws, uninterpolated so that those of a count are whole."""
    ranks = np.ceil(np.multiply(probabilities, ordered.shape[-1]) - 1e-9).astype(int) - 1
    return ordered[..., ranks]


@dataclass(frozen=True, eq=False)
class Totals:
    """The `Predictive` distribution of sums, with kernel density estimates as its marginals.

    Attributes
    ----------
    parts, link
        The distribution of the terms that are summed, and their observation model, if any.
    owners : (M,)
        The total to which each part belongs, numbered from 0.
    exponential
        Whether the parts, and so the totals, are the logarithms of what is summed.
    cumulative
        Whether each step's total includes the earlier steps.
    seed
        The seed of the draws.
    n_hidden
        The number of first steps that a running total includes, but does not give.
    """

    parts: Paths
    owners: np.ndarray
    horizon: int
    exponential: bool
    cumulative: bool
    seed: int
    link: Link | None = None
    n_hidden: int = 0

    @property
    def size(self) -> int:
        """The number of totals, times that of the steps that they give."""
        return int(self.owners.max() + 1) * (self.horizon - self.n_hidden)

    @property
    def n_draws(self) -> int:
        """The number of draws behind the marginals: fewer where each is costly."""
        return min(
            affordable_draws(_BUDGET, len(self.owners) * self.horizon),
            affordable_draws(_KEPT_BUDGET, self.size),
        )

    @property
    def n_components(self) -> int:
        """The number of components in each kernel density estimate."""
        return len(kernel_edges(self.n_draws))

    @functools.cached_property
    def draws(self) -> np.ndarray:
        """(totals, H, draws) The joint draws behind the marginals."""
        return _draw_together([self])[0]

    def of(self, values: np.ndarray) -> np.ndarray:
        """The totals of (M, H, ...) values."""
        sums = np.zeros((self.owners.max() + 1, *values.shape[1:]))
        np.add.at(sums, self.owners, values)
        return sums.cumsum(1)[:, self.n_hidden :] if self.cumulative else sums

    def components(self, rows: np.ndarray) -> Mixture:
        """Kernel density estimates of the totals at `rows`."""
        return kernel_estimate(self.draws[rows], self.link_of(rows))

    def paths(self, n: int, seed: int) -> np.ndarray:
        """Draw paths of the parts, and sum them."""
        batches = path_batches(self.parts, n, seed, len(self.owners) * self.horizon)
        return np.concatenate([*map(self.summed, batches)])

    def link_of(self, rows: np.ndarray) -> Link | None:
        """The observation model of some totals: the parts' step, and the sums of their bounds."""
        return self.link and Link(self._bounds[0, rows], self._bounds[1, rows], self.link.step)

    @functools.cached_property
    def _bounds(self) -> np.ndarray:
        link, zeros = self.link or Link(), np.zeros((len(self.owners), self.horizon))
        return self.summed(np.array([link.low + zeros, link.high + zeros]))

    def summed(self, paths: np.ndarray) -> np.ndarray:
        """The totals of (n, M, H) paths of the parts."""
        order = np.argsort(self.owners, kind="stable")
        starts = np.flatnonzero(np.diff(self.owners[order], prepend=-1))
        add = np.logaddexp if self.exponential else np.add
        sums = add.reduceat(paths[:, order], starts, axis=1)
        if not self.cumulative:
            return sums
        return add.accumulate(sums, axis=2)[..., self.n_hidden :].copy()


def _draw_together(several: Sequence[Totals]) -> list[np.ndarray]:
    """The `Totals.draws` of several totals of the same parts and seed, from one set of paths."""
    first = several[0]
    require_memory(
        24 * sum(one.size * one.n_draws for one in several),
        f"Drawing {sum(one.size for one in several):,} totals or differences",
        "Total by a coarser column, or shorten the horizon.",
    )
    n, size = max(one.n_draws for one in several), len(first.owners) * first.horizon
    sums, done = [list[np.ndarray]() for _ in several], 0
    for batch in path_batches(first.parts, n, first.seed, size):
        for one, own in zip(several, sums, strict=True):
            own.append(one.summed(batch[: max(one.n_draws - done, 0)]))
        done += len(batch)
    return [np.moveaxis(np.concatenate(own), 0, -1) for own in sums]


def share_draws(sums: Sequence["Marginals"]) -> None:
    """Draw once for several results of one `Marginals.summed`, which would each draw alone."""
    several = [one.totals for one in sums if isinstance(one, _Sums)]
    for totals, draws in zip(several, _draw_together(several), strict=True):
        vars(totals)["draws"] = draws


@dataclass(frozen=True, eq=False)
class Marginals:
    """The marginal predictive distributions of M rows in H steps.

    Attributes
    ----------
    predictive
        The distribution of the modelled variable X, which is the formula's left side.
    offset : (M, H) or None
        If given, the forecast is of ``exp(X) - offset``, and otherwise of X. For one unit it is 0
        to undo ``log``, and 1 to undo ``log1p``.
    """

    predictive: Predictive
    shape: tuple[int, int]
    offset: np.ndarray | None

    @property
    def exponential(self) -> bool:
        """Whether X is a logarithm that is undone."""
        return self.offset is not None

    @functools.cached_property
    def heavy(self) -> bool:
        """Whether tails are so heavy that there is no mean, and the CRPS is infinite."""
        return self.exponential and has_heavy_tails(self.predictive.components(np.arange(1)))

    @functools.cached_property
    def link(self) -> Link | None:
        """The observation model that bounds or rounds X, or None if X is continuous."""
        return self.predictive.components(np.arange(1)).link

    @functools.cached_property
    def moments(self) -> np.ndarray:
        """(2, M, H) Means and standard deviations, or NaN where infinite or unreliable."""
        return self._map(self._moments)

    def report(self, x: np.ndarray, *, is_past: bool = False) -> np.ndarray:
        """Convert X, of shape (..., M, H) or in past periods, to the scale of the forecast."""
        if self.offset is None:
            return x
        offset = self.offset[:, :1] if is_past else self.offset
        with np.errstate(over="ignore"):
            values = np.where(offset == 1, np.expm1(x), np.exp(x) - offset)
        # Rounding in the logarithm must not turn a total of zeros into a tiny number.
        return np.where(np.abs(values) < 1e-13 * (offset - 1), 0.0, values)

    def past(self, subjects: Subjects) -> np.ndarray:
        """(M, T) The observed past of these rows, on the scale of the forecast."""
        return self.report(subjects.past(self.exponential), is_past=True)

    def quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        """(P, M, H) The quantiles at each probability."""
        levels = np.reshape(probabilities, (-1, 1, 1))
        found = self._map(lambda mixture, _: settled(mixture, mx.quantile(mixture, levels)))
        return self.report(found)

    def outline(self, probabilities: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """The means and the `quantiles` together, from one pass over the mixtures."""
        levels = np.reshape(probabilities, (-1, 1, 1))

        def outline(mixture: Mixture, rows: np.ndarray) -> tuple:
            return self._moments(mixture, rows)[0], *settled(mixture, mx.quantile(mixture, levels))

        found = self._map(outline)
        return found[0], self.report(found[1:])

    def describe(self, level: float) -> dict[str, np.ndarray]:
        """The ``mean median sd``, and the ``lower upper`` ends of the shortest intervals."""

        def describe(mixture: Mixture, rows: np.ndarray) -> tuple:
            lower, upper, _, median = mx.assess(mixture, np.nan, level, self.exponential)
            points = settled(mixture, np.array([median, lower, upper]))
            return *self._moments(mixture, rows), *points

        mean, sd, *points = self._map(describe)
        median, lower, upper = map(self.report, points)
        return {"mean": mean, "median": median, "sd": sd, "lower": lower, "upper": upper}

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """The log density on the forecast's scale, at values `x` of X with shape (..., M, H)."""
        stacked = x.reshape(-1, *self.shape)
        found = self._map(lambda mixture, rows: self._log_score(mixture, stacked[:, rows]), stacked)
        return np.reshape(found, x.shape)

    def density(self, values: np.ndarray) -> np.ndarray:
        """The log density at `values` on the forecast's scale, which broadcast to (P, M, H)."""
        x, possible = self._modelled(np.broadcast_to(values, (len(values), *self.shape)))
        return np.where(possible, self.log_density(x), -np.inf)

    def up_to(self, value: np.ndarray | float, *, strict: bool) -> np.ndarray:
        """(..., M, H) The probability of at most `value` on the forecast's scale, or of less."""
        if np.isinf(value).all():
            return np.full(self.shape, float(value > 0))
        x, possible = self._modelled(value + np.zeros(self.shape))
        return possible * self.cdf(x, strict=strict)

    def sample(self, n: int, seed: int) -> np.ndarray:
        """(n, M, H) Joint draws of what is forecast."""
        batches = path_batches(self.predictive, n, seed, self.shape[0] * self.shape[1])
        return self.report(np.concatenate([*batches]))

    def cdf(self, x: np.ndarray, *, strict: bool = False) -> np.ndarray:
        """The probability that X is at most `x`, of shape (..., M, H), or below it if `strict`."""
        stacked = x.reshape(-1, *self.shape)
        return self._map(
            lambda mixture, rows: cdf_with_atoms(mixture, stacked[:, rows], strict=strict), stacked
        ).reshape(x.shape)

    def evaluate(self, x: np.ndarray, level: float) -> np.ndarray:
        """Score the forecasts against the realised values `x` of X.

        The result stacks the fields of an `Evaluation`, P(X <= x), the median and P(X < x). The
        point forecast is the mean, or the median where there is no mean.
        """

        def score(mixture: Mixture, rows: np.ndarray) -> tuple:
            target = np.nan if self.heavy else x[rows]
            lower, upper, crps, median = mx.assess(mixture, target, level, self.exponential)
            points = settled(mixture, np.array([x[rows], lower, upper, median]))
            log_score = self._log_score(mixture, x[rows])
            mean = self._moments(mixture, rows)[0]
            below = cdf = cdf_with_atoms(mixture, x[rows])
            if mixture.link is not None or mixture.atoms is not None:
                below = cdf_with_atoms(mixture, x[rows], strict=True)
            return *points, crps, log_score, mean, cdf, below

        *points, crps, log_score, mean, cdf, below = self._map(score, x[None])
        outcome, lower, upper, median = map(self.report, points)
        point = np.where(np.isnan(mean), median, mean)
        return np.array([outcome, point, lower, upper, log_score, crps, cdf, median, below])

    def summed(
        self, owners: np.ndarray, cumulative: bool, seed: int, n_hidden: int = 0
    ) -> "Marginals":
        """The distributions of totals, given the total to which each row belongs."""
        totals = Totals(
            self.predictive,
            owners,
            self.shape[1],
            self.exponential,
            cumulative,
            seed,
            self.link,
            n_hidden,
        )
        offset = None if self.offset is None else totals.of(self.offset)
        rows = np.arange(owners.max() + 1)
        return _Sums(totals, (len(rows), self.shape[1] - n_hidden), offset, self, totals, rows)

    def selected(self, rows: np.ndarray) -> "Marginals":
        """The distributions of the rows at these positions."""
        subset = Subset(self.predictive, rows, self.shape[0] * self.shape[1])
        offset = None if self.offset is None else self.offset[rows]
        return Marginals(subset, (len(rows), self.shape[1]), offset)

    def _modelled(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | bool]:
        """Invert `report`. Also return whether each value lies in its range."""
        if self.offset is None:
            return values.astype(float), True
        possible = values + self.offset > 0
        return np.log(np.where(possible, values + self.offset, 1)), possible

    def _log_score(self, mixture: Mixture, x: np.ndarray) -> np.ndarray:
        """The log score. Undoing a log adds a Jacobian to a density, but not to a point mass."""
        has_density = mixture.link is None or mixture.link.has_density(x)
        return mx.logpdf(mixture, x) - np.where(self.exponential & has_density, x, 0.0)

    def _moments(self, mixture: Mixture, rows: np.ndarray) -> tuple[Values, Values]:
        """The `moments` of some rows, given their mixtures."""
        if self.offset is None:
            return mx.moments(mixture)
        mean, sd = exponential_moments(mixture)
        return mean - self.offset[rows], sd

    def _map(
        self, function: Callable[[Mixture, np.ndarray], ArrayLike], x: np.ndarray | None = None
    ) -> np.ndarray:
        """Apply `function` to batches of rows and stack the results. Skip rows whose `x` is NaN.

        The mixtures are not kept between calls. Building them costs about as much as using them.
        """
        rows = np.arange(self.shape[0]) if x is None else np.flatnonzero(~np.isnan(x).all((0, 2)))
        results = np.full((1 if x is None else len(x), *self.shape), np.nan)
        size = max(1, block_values(CHUNK) // (self.shape[1] * self.predictive.n_components))
        for start in range(0, len(rows), size):
            batch = rows[start : start + size]
            part = np.asarray(function(self.predictive.components(batch), batch))
            if len(results) != len(part):
                results = np.full((len(part), *self.shape), np.nan)
            results[:, batch] = part
        return results


@dataclass(frozen=True, eq=False)
class _Sums(Marginals):
    """Some `rows` of the `totals`. The `parts` say which moments exist, as draws cannot."""

    parts: "Marginals | _Paired | _Percentage"
    totals: Totals
    rows: np.ndarray

    @functools.cached_property
    def heavy(self) -> bool:
        return self.parts.heavy

    @functools.cached_property
    def link(self) -> Link | None:
        return self.totals.link_of(self.rows)

    @functools.cached_property
    def moments(self) -> np.ndarray:
        return self._moments_from(self.report(np.moveaxis(self.totals.draws[self.rows], -1, 0)), 0)

    def _moments_from(self, draws: np.ndarray, axis: int) -> np.ndarray:
        """Exact means, and the draws' standard deviations wherever all the parts have one."""
        sums = self.totals.of(np.moveaxis(self.parts.moments, 0, -1))
        mean, sd_bound = np.moveaxis(sums[self.rows], -1, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array([mean, np.where(np.isnan(sd_bound), np.nan, draws.std(axis, ddof=1))])

    def selected(self, rows: np.ndarray) -> Marginals:
        some = super().selected(rows)
        return replace(self, **vars(some), rows=self.rows[rows])

    def _moments(self, _: Mixture, rows: np.ndarray) -> tuple[Values, Values]:
        return self.moments[0, rows], self.moments[1, rows]


def difference(first: Marginals, second: Marginals) -> Marginals:
    """The distributions of `first` minus `second` for all units, on the forecast's scale."""
    return _of_each_unit(_Paired(first, second), first.shape)


def effect(first: Predictive, second: Predictive, baseline: Marginals) -> Marginals:
    """One model's `difference` between two scenarios, on the scale of another's `baseline`.

    An effect in logs is a percentage. To undo the logarithm, it is applied to the baseline, whose
    model knows more of each unit's level and season.
    """
    scenarios = [Marginals(one, baseline.shape, None) for one in (first, second)]
    if baseline.exponential and scenarios[0].link is None:
        return _of_each_unit(_Percentage(_Paired(*scenarios), baseline), baseline.shape)
    return difference(*(replace(one, offset=baseline.offset) for one in scenarios))


def _of_each_unit(paired: "_Paired | _Percentage", shape: tuple[int, int]) -> Marginals:
    units = np.arange(shape[0])
    each = _UnitDifferences(paired, units, shape[1], False, False, 0)
    return _Differences(each, shape, None, paired, each, units)


class _UnitDifferences(Totals):
    """Each unit as its own total. Paths keep their seed, and so match the scenarios' samples."""

    def paths(self, n: int, seed: int) -> np.ndarray:
        return self.parts.paths(n, seed)


class _Paired(NamedTuple):
    """Two scenarios for the same rows, whose paths are subtracted draw by draw."""

    first: Marginals
    second: Marginals

    def paths(self, n: int, seed: int) -> np.ndarray:
        ours, theirs = (one.report(one.predictive.paths(n, seed)) for one in self)
        with np.errstate(invalid="ignore"):
            return ours - theirs

    @property
    def link(self) -> Link | None:
        return self.first.link

    @property
    def heavy(self) -> bool:
        return self.first.heavy

    @property
    def moments(self) -> np.ndarray:
        """Exact means, and a bound on the sds that is NaN where they may not exist."""
        (mean, sd), (other_mean, other_sd) = self.first.moments, self.second.moments
        return np.array([mean - other_mean, sd + other_sd])


@dataclass(frozen=True, eq=False)
class _Percentage:
    """What a difference of logarithms adds to a `baseline`, of which it is independent."""

    logs: _Paired
    baseline: Marginals
    link = None

    def paths(self, n: int, seed: int) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            levels = np.exp(self.baseline.predictive.paths(n, seed))
            return levels * np.expm1(self.logs.paths(n, seed + 1))

    @property
    def heavy(self) -> bool:
        return self.baseline.heavy

    @functools.cached_property
    def moments(self) -> np.ndarray:
        """The means, and in place of a bound on the sds the baseline's, which are NaN with them."""
        (mean, sd), size = self.baseline.moments, math.prod(self.baseline.shape)
        n_draws = affordable_draws(_KEPT_BUDGET, size)
        gain = sum(np.expm1(one).sum(0) for one in path_batches(self.logs, n_draws, 1, size))
        return np.array([(mean + self.baseline.offset) * gain / n_draws, sd])


@dataclass(frozen=True, eq=False)
class _Differences(_Sums):
    """Differences between scenarios, or totals of them, with the draws' empirical distribution.

    The draws are not smoothed, because a difference can have point masses: at 0 where a scenario
    changes nothing, and at every whole number for a count.
    """

    @functools.cached_property
    def link(self) -> Link:
        """An observation model with the outcome's step, and no bounds."""
        return Link(step=self.parts.link.step if self.parts.link else 0.0)

    @functools.cached_property
    def moments(self) -> np.ndarray:
        """A difference that is always 0 has a mean and an sd, however heavy the tails."""
        found, is_zero = self._moments_from(self._ordered, -1), ~self._ordered[..., [0, -1]].any(-1)
        return np.where(is_zero & np.isnan(found), 0.0, found)

    def quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        return np.moveaxis(order_statistics(self._ordered, probabilities), -1, 0)

    def outline(self, probabilities: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        return self.moments[0], self.quantiles(probabilities)

    def describe(self, level: float) -> dict[str, np.ndarray]:
        draws, n = self._ordered, self.totals.n_draws
        span = max(math.ceil(level * n - 1e-9), 1) - 1
        start = np.nanargmin(draws[..., span:] - draws[..., : n - span], -1, keepdims=True)
        lower, upper = (np.take_along_axis(draws, at, -1)[..., 0] for at in (start, start + span))
        (mean, sd), (median,) = self.moments, self.quantiles([0.5])
        return {"mean": mean, "median": median, "sd": sd, "lower": lower, "upper": upper}

    def cdf(self, x: np.ndarray, *, strict: bool = False) -> np.ndarray:
        slack = _STEP_TOLERANCE * self.link.step
        shares = [
            (self._ordered < one - slack if strict else self._ordered <= one + slack).mean(-1)
            for one in x.reshape(-1, *self.shape, 1)
        ]
        return np.reshape(shares, x.shape)

    def summed(
        self, owners: np.ndarray, cumulative: bool, seed: int, n_hidden: int = 0
    ) -> Marginals:
        totals = Totals(
            self.predictive, owners, self.shape[1], False, cumulative, seed, None, n_hidden
        )
        rows = np.arange(owners.max() + 1)
        return _Differences(totals, (len(rows), self.shape[1] - n_hidden), None, self, totals, rows)

    @functools.cached_property
    def _ordered(self) -> np.ndarray:
        """(M, H, draws) The sorted draws, rounded to any step."""
        draws = self.totals.draws[self.rows]
        if step := self.link.step:
            draws = step * np.round(draws / step) + 0.0
        draws.sort()
        return draws
