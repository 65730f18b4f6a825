"""A forecast's numbers, as arrays by row and step, on the scale that was asked for."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from bgre_jax.core.link import Link
from bgre_jax.forecasting import mixture as mx
from bgre_jax.forecasting.base import CHUNK, Predictive, Subset, path_batches
from bgre_jax.forecasting.mixture import Mixture
from bgre_jax.forecasting.mixture.atoms import cdf_with_atoms, settled
from bgre_jax.forecasting.mixture.lognormal import exponential_moments, has_heavy_tails
from bgre_jax.forecasting.mixture.shapes import Values
from bgre_jax.forecasting.totals import Totals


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
