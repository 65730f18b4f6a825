"""A forecast's numbers, as arrays by row and step, on the scale that was asked for."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bgre_jax._runtime.checks import require_memory
from bgre_jax.core.link import Link
from bgre_jax.errors import InputError
from bgre_jax.forecasting import mixture as mx
from bgre_jax.forecasting.base import CHUNK, Paths, Predictive, Subset, path_batches
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.forecasting.mixture.atoms import cdf_with_atoms, kernel_estimate, settled
from bgre_jax.forecasting.mixture.components import Values
from bgre_jax.forecasting.mixture.functions import exponential_moments, has_heavy_tails
from bgre_jax.panel import Panel
from bgre_jax.panel.building import OUTPUT_COLUMNS
from bgre_jax.panel.forecast_inputs import ForecastInputs
from bgre_jax.panel.messages import absent_column, count, listing, quoted
from bgre_jax.reports.content import disclosed_panel

# --------------------------------------------------------------------------------------------------
# What a forecast's rows are about: units, or totals of units.


@dataclass(frozen=True, eq=False)
class Subjects:
    """The M rows of a forecast, each a sum over some of a panel's units.

    Attributes
    ----------
    steps : (H,)
        The steps that are forecast.
    units
        Positions in the panel.
    owners
        The row that each of `units` counts in.
    names
        The columns that tell the rows apart.
    summed
        False if each row is just a unit.
    cumulative
        Whether each step includes the earlier ones.
    is_difference
        Whether each row is one scenario less another.
    """

    panel: Panel
    steps: np.ndarray
    units: np.ndarray
    owners: np.ndarray
    names: tuple[str, ...]
    summed: bool = False
    cumulative: bool = False
    is_difference: bool = False

    @classmethod
    def of(cls, forecast_inputs: ForecastInputs) -> "Subjects":
        """The units that can be forecast."""
        panel, units = forecast_inputs.panel, forecast_inputs.units
        return cls(panel, forecast_inputs.steps, units, np.arange(len(units)), panel.unit_names)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves the process, so it holds only the columns that were named."""
        return vars(self) | {"panel": disclosed_panel(self.panel, self.names)}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Subjects":
        return self

    @property
    def sizes(self) -> np.ndarray:
        """The number of units in each row."""
        return np.bincount(self.owners)

    @property
    def noun(self) -> str:
        """What a row is called."""
        return "running total" if self.cumulative else "total" if self.summed else "unit"

    @property
    def has_past(self) -> bool:
        """Whether the rows go on from the data. Running totals and differences start from 0."""
        return not (self.cumulative or self.is_difference)

    def keys(self, rows: np.ndarray, steps: np.ndarray) -> pd.DataFrame:
        """The naming and time columns, for each of `rows` in each of `steps`."""
        keys = self.panel.keys(self._representatives()[rows, None], steps)
        if not self.summed:
            return keys
        names = self.labels(self.names).take(np.repeat(rows, len(steps))).reset_index(drop=True)
        return pd.concat([names, keys[list(self.panel.time_names)]], axis=1)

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
        """(M, T) The left side in the panel's steps."""
        return self._total(self.panel.y[self.units], exponential)

    def outcomes(self, actual: Any, exponential: bool) -> np.ndarray:
        """(M, H) The left side in a table like the data."""
        outcomes = self.panel.outcomes(actual, self.steps, check_ids=True)
        found = self._total(outcomes[self.units], exponential)
        with np.errstate(invalid="ignore"):
            add = np.logaddexp if exponential else np.add
            return add.accumulate(found, axis=1) if self.cumulative else found

    def mase_scale(self, past: np.ndarray) -> np.ndarray:
        """(M, H) Each row's mean absolute seasonal change in its `past`, or NaN if it has none."""
        changes = self.panel.changes(self.panel.season_length, past)
        changes = np.abs(changes if changes.size else self.panel.changes(1, past))
        sizes = np.nansum(changes, 1) / (~np.isnan(changes)).sum(1).clip(1)
        n_summed = 1 + self.cumulative * np.arange(len(self.steps))
        return np.outer(np.where(sizes > 0, sizes, np.nan), n_summed)

    def grouped(self, by: Sequence[str], cumulative: bool = False) -> tuple["Subjects", np.ndarray]:
        """The totals by some columns, in their order, and the total that each row goes to."""
        if taken := [name for name in by if name in OUTPUT_COLUMNS - {"group", "term"}]:
            raise InputError(f"The column {listing(taken)} is named like an output. Rename it.")
        table = self.labels(by)
        into = np.zeros(len(table), int)
        if by:
            into = table.groupby(list(by), dropna=False, observed=True).ngroup().to_numpy()
        totals = replace(self, owners=into[self.owners], names=tuple(by), summed=True)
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
            (self.names, self.summed, self.cumulative)
            == (other.names, other.summed, other.cumulative)
            and self.panel.units[self.units].equals(other.panel.units[other.units])
            and np.array_equal(self.owners, other.owners)
        )

    def take(self, rows: np.ndarray) -> "Subjects":
        """Only these rows, which increase."""
        kept = np.isin(self.owners, rows)
        return replace(
            self, units=self.units[kept], owners=np.searchsorted(rows, self.owners[kept])
        )

    def _total(self, values: np.ndarray, exponential: bool) -> np.ndarray:
        """Sum values by unit into rows. If `exponential`, both are logarithms."""
        if not self.summed:
            return values
        totals = np.full((len(self.sizes), *values.shape[1:]), -np.inf if exponential else 0.0)
        with np.errstate(invalid="ignore"):
            (np.logaddexp if exponential else np.add).at(totals, self.owners, values)
        return totals

    def _representatives(self) -> np.ndarray:
        if not self.summed:
            return self.units
        return self.units[np.unique(self.owners, return_index=True)[1]]


# --------------------------------------------------------------------------------------------------
# A forecast's numbers, as arrays by row and step, on the scale that was asked for.


# --------------------------------------------------------------------------------------------------
# The distribution of sums over units and steps, from joint draws.


_MOST_DRAWS, _LEAST_DRAWS, _BUDGET = 4000, 500, 10**9


def affordable_draws(budget: int, n_values: int) -> int:
    """How many paths of `n_values` numbers to draw."""
    return int(np.clip(budget // n_values, _LEAST_DRAWS, _MOST_DRAWS))


@dataclass(frozen=True, eq=False)
class Totals:
    """A `Predictive` of sums, whose marginals are kernel estimates from draws.

    Attributes
    ----------
    parts
        The distribution of what is summed.
    owners : (M,)
        The total that each part belongs to, from 0.
    exponential
        Whether the parts, and so the totals, are the logarithms of what is summed.
    cumulative
        Whether each step's total includes the earlier steps'.
    seed
        Of the draws behind the marginals.
    link
        That of the parts, if they have one.
    budget
        The most numbers to draw, unless that leaves too few draws.
    """

    parts: Paths
    owners: np.ndarray
    horizon: int
    exponential: bool
    cumulative: bool
    seed: int
    link: Link | None = None
    budget: int = _BUDGET

    @property
    def n_draws(self) -> int:
        """The number of draws behind the marginals: fewer where each is costly."""
        return affordable_draws(self.budget, len(self.owners) * self.horizon)

    @property
    def n_components(self) -> int:
        """See `Predictive`."""
        return self.n_draws + 1

    @functools.cached_property
    def draws(self) -> np.ndarray:
        """Shape (totals, H, draws)."""
        n_totals = int(self.owners.max()) + 1
        require_memory(
            24 * self.n_draws * n_totals * self.horizon,
            f"Drawing {n_totals:,} totals or differences for {self.horizon:,} steps",
            "Total by a coarser column, or shorten the horizon.",
        )
        return np.moveaxis(self._in_batches(self.n_draws, self.seed), 0, -1)

    def of(self, values: np.ndarray) -> np.ndarray:
        """The totals of (M, H, ...) values."""
        sums = np.zeros((self.owners.max() + 1, *values.shape[1:]))
        np.add.at(sums, self.owners, values)
        return sums.cumsum(1) if self.cumulative else sums

    def components(self, rows: np.ndarray) -> Mixture:
        """See `Predictive`."""
        return kernel_estimate(self.draws[rows], self.link_of(rows))

    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`."""
        return self._in_batches(n, seed)

    def _in_batches(self, n: int, seed: int) -> np.ndarray:
        batches = path_batches(self.parts, n, seed, len(self.owners) * self.horizon)
        return np.concatenate([*map(self._summed, batches)])

    def link_of(self, rows: np.ndarray) -> Link | None:
        """That of some totals: the sums of the parts' bounds, with the parts' steps."""
        return self.link and Link(self._bounds[0, rows], self._bounds[1, rows], self.link.step)

    @functools.cached_property
    def _bounds(self) -> np.ndarray:
        link, zeros = self.link or Link(), np.zeros((len(self.owners), self.horizon))
        return self._summed(np.array([link.low + zeros, link.high + zeros]))

    def _summed(self, paths: np.ndarray) -> np.ndarray:
        order = np.argsort(self.owners, kind="stable")
        starts = np.flatnonzero(np.diff(self.owners[order], prepend=-1))
        add = np.logaddexp if self.exponential else np.add
        sums = add.reduceat(paths[:, order], starts, axis=1)
        return add.accumulate(sums, axis=2) if self.cumulative else sums


# --------------------------------------------------------------------------------------------------
# A forecast's numbers, as arrays by row and step, on the scale that was asked for.


@dataclass(frozen=True, eq=False)
class Marginals:
    """The distributions of M rows in H steps.

    Attributes
    ----------
    predictive
        The distribution of X.
    offset : (M, H) or None
        If given, what is forecast is ``exp(X) - offset``, and otherwise X.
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
        """What limits X, if anything does."""
        return self.predictive.components(np.arange(1)).link

    @functools.cached_property
    def moments(self) -> np.ndarray:
        """(2, M, H) Means and standard deviations, NaN where they have no meaning."""
        return self._map(self._moments)

    def report(self, x: np.ndarray, *, is_past: bool = False) -> np.ndarray:
        """From X, of shape (..., M, H) or in any number of past periods, to what is forecast."""
        if self.offset is None:
            return x
        offset = self.offset[:, :1] if is_past else self.offset
        with np.errstate(over="ignore"):
            values = np.where(offset == 1, np.expm1(x), np.exp(x) - offset)
        # A total of zeros is zero, though its logarithm was rounded.
        return np.where(np.abs(values) < 1e-13 * (offset - 1), 0.0, values)

    def quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        """(P, M, H) The quantiles at each probability."""
        levels = np.reshape(probabilities, (-1, 1, 1))
        found = self._map(lambda mixture, _: settled(mixture, mx.quantile(mixture, levels)))
        return self.report(found)

    def outline(self, probabilities: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """The means and the `quantiles`, for the price of the second."""
        levels = np.reshape(probabilities, (-1, 1, 1))

        def outline(mixture: Mixture, rows: np.ndarray) -> tuple:
            return self._moments(mixture, rows)[0], *settled(mixture, mx.quantile(mixture, levels))

        found = self._map(outline)
        return found[0], self.report(found[1:])

    def describe(self, level: float) -> dict[str, np.ndarray]:
        """The ``mean median sd``, and the ``lower upper`` ends of the shortest intervals."""

        def describe(mixture: Mixture, rows: np.ndarray) -> tuple:
            lower, upper, _, median = mx.assess(mixture, np.nan, level, self.exponential)
            return *self._moments(mixture, rows), *settled(
                mixture, np.array([median, lower, upper])
            )

        mean, sd, *points = self._map(describe)
        median, lower, upper = map(self.report, points)
        return {"mean": mean, "median": median, "sd": sd, "lower": lower, "upper": upper}

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """The log density of what is forecast, where X is `x`, of shape (..., M, H)."""
        stacked = x.reshape(-1, *self.shape)
        found = self._map(lambda mixture, rows: self._log_score(mixture, stacked[:, rows]), stacked)
        return np.reshape(found, x.shape)

    def density(self, values: np.ndarray) -> np.ndarray:
        """The log density at values of what is forecast, which broadcast to (P, M, H)."""
        x, possible = self._modelled(np.broadcast_to(values, (len(values), *self.shape)))
        return np.where(possible, self.log_density(x), -np.inf)

    def up_to(self, value: np.ndarray | float, *, strict: bool) -> np.ndarray:
        """(..., M, H) The chance that what is forecast is at most this, or if `strict` less."""
        if np.isinf(value).all():
            return np.full(self.shape, float(value > 0))
        x, possible = self._modelled(value + np.zeros(self.shape))
        return possible * self.cdf(x, strict=strict)

    def sample(self, n: int, seed: int) -> np.ndarray:
        """(n, M, H) Joint draws of what is forecast."""
        batches = path_batches(self.predictive, n, seed, self.shape[0] * self.shape[1])
        return self.report(np.concatenate([*batches]))

    def cdf(self, x: np.ndarray, *, strict: bool = False) -> np.ndarray:
        """The probability that X is at most `x`, of shape (..., M, H), or if `strict` less."""
        stacked = x.reshape(-1, *self.shape)
        return self._map(
            lambda mixture, rows: cdf_with_atoms(mixture, stacked[:, rows], strict=strict), stacked
        ).reshape(x.shape)

    def evaluate(self, x: np.ndarray, level: float) -> np.ndarray:
        """The fields of an `Evaluation` where X turned out as `x`, and three more.

        Those are the `cdf` there, the median and the strict `cdf`. Without a mean, the median
        stands in.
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

    def summed(self, owners: np.ndarray, cumulative: bool, seed: int) -> "Marginals":
        """The totals, given the one that each row counts in."""
        totals = Totals(
            self.predictive, owners, self.shape[1], self.exponential, cumulative, seed, self.link
        )
        offset = None if self.offset is None else totals.of(self.offset)
        rows = np.arange(owners.max() + 1)
        return _Sums(totals, (len(rows), self.shape[1]), offset, self, totals, rows)

    def selected(self, rows: np.ndarray) -> "Marginals":
        """Some of the rows."""
        subset = Subset(self.predictive, rows, self.shape[0] * self.shape[1])
        offset = None if self.offset is None else self.offset[rows]
        return Marginals(subset, (len(rows), self.shape[1]), offset)

    def _modelled(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | bool]:
        """The inverse of `report`, and where there is one."""
        if self.offset is None:
            return values.astype(float), True
        possible = values + self.offset > 0
        return np.log(np.where(possible, values + self.offset, 1)), possible

    def _log_score(self, mixture: Mixture, x: np.ndarray) -> np.ndarray:
        """Undoing a log stretches a density, and leaves an atom's probability as it is."""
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
        """Stack the arrays that `function` returns for batches of rows: those with any `x`.

        Each call makes the mixtures anew, which costs about as much as using them.
        """
        rows = np.arange(self.shape[0]) if x is None else np.flatnonzero(~np.isnan(x).all((0, 2)))
        results = np.full((1 if x is None else len(x), *self.shape), np.nan)
        size = max(1, CHUNK // (self.shape[1] * self.predictive.n_components))
        for start in range(0, len(rows), size):
            batch = rows[start : start + size]
            part = np.asarray(function(self.predictive.components(batch), batch))
            if len(results) != len(part):
                results = np.full((len(part), *self.shape), np.nan)
            results[:, batch] = part
        return results


@dataclass(frozen=True, eq=False)
class _Sums(Marginals):
    """Some `rows` of the `totals`. Draws cannot tell which moments exist, but the `parts` can."""

    parts: Marginals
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
        sums = self.totals.of(np.moveaxis(self.parts.moments, 0, -1))
        mean, sd_bound = np.moveaxis(sums[self.rows], -1, 0)
        draws = self.report(np.moveaxis(self.totals.draws[self.rows], -1, 0))
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array([mean, np.where(np.isnan(sd_bound), np.nan, draws.std(0, ddof=1))])

    def selected(self, rows: np.ndarray) -> Marginals:
        some = super().selected(rows)
        return replace(self, **vars(some), rows=self.rows[rows])

    def _moments(self, _: Mixture, rows: np.ndarray) -> tuple[Values, Values]:
        return self.moments[0, rows], self.moments[1, rows]
