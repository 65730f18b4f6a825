"""The forecasts of units with no history, from any family's forecasts of their analogues.

A launch's outcome is that of an analogue picked at random, under the launch's own plan, and moved
to a size that is drawn for it (`bgre_jax.panel.lifecycle`). Paths draw all that. The marginals
tabulate its quantiles on a lattice, so they have no seed.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from bgre_jax.core.link import Link
from bgre_jax.families.quantiles import (
    LimitedPredictive,
    QuantilePredictive,
    interpolated,
    positions_of,
)
from bgre_jax.families.recalibration import SCORES
from bgre_jax.forecasting.base import CHUNK, Predictive
from bgre_jax.forecasting.mixture import Mixture, quantile
from bgre_jax.forecasting.mixture import components as shapes
from bgre_jax.forecasting.mixture.atoms import settled
from bgre_jax.models.outcomes import Support, natural_ceiling
from bgre_jax.panel.forecast_inputs import Launches
from bgre_jax.panel.lifecycle import RESIDUAL_SCORES

_LATTICE = (np.arange(1, 2049) * np.sqrt([[2], [3], [5], [7], [11]]) + 0.5) % 1
"""Evenly spread points: for the analogue, its outcome, two parts of the size, and rounding."""


class _Tabulated(QuantilePredictive):
    """The distribution of L launches, before any rounding. `model` forecasts their analogues."""

    def __init__(self, launches: Launches, model: Predictive, step: float) -> None:
        self._launches, self._model, self._step = launches, model, step
        (n, width), scale = launches.analogues.units.shape, launches.analogues.scale
        self._horizon = horizon = len(launches.inputs.steps)
        floor = 0.0 if scale.has_zero else -np.inf
        ceiling = 1.0 if scale.kind == "fixed" else np.inf
        if scale.kind == "amount":
            ceiling = natural_ceiling(launches.inputs.panel.y)
        self.support = Support(np.full(n, floor), np.full(n, ceiling), np.zeros(n))
        # In `auto`, smoothing then stands in for the regression, which knows no bounds.
        self.is_log, self.breaks = "log" in scale.kind, np.ones(n)
        count = max(CHUNK // (horizon * max(_LATTICE.size, width * model.n_components)), 1)
        batches = np.split(np.arange(n), np.arange(count, n, count))
        self._values = np.concatenate([*map(self._tabulate, batches)])

    def quantiles(self, rows: np.ndarray) -> np.ndarray:
        return self._values[rows]

    def spread(self, rows: np.ndarray) -> np.ndarray:
        values = self._values[rows]
        least = 1e-4 * np.ptp(values, axis=(1, 2), keepdims=True) + 1e-100
        return np.maximum((values[..., SCORES == 1] - values[..., SCORES == -1]) / 2, least)

    def paths(self, n: int, seed: int) -> np.ndarray:
        analogues, rng = self._launches.analogues, np.random.default_rng([seed, 0, 7])
        rows = np.arange(len(analogues.units))
        picks = self._picks(rows, rng.random((n, len(rows))))
        shared = np.zeros(picks.shape)
        for codes, sds in zip(analogues.codes.T, analogues.doubts.T, strict=True):
            values, own = np.unique(codes, return_inverse=True)
            shared += sds * rng.standard_normal((n, len(values)))[:, own]
        # With the others' seed the analogues get the shocks of the units that they are.
        drawn = self._model.paths(n, seed)
        theirs = np.take_along_axis(drawn, (rows * analogues.units.shape[1] + picks)[..., None], 1)
        scores, rounding = rng.standard_normal(picks.shape), rng.random(theirs.shape)
        return self._outcomes(rows, theirs, picks, shared, scores, rounding)

    def _tabulate(self, rows: np.ndarray) -> np.ndarray:
        """(rows, H, Q) The quantiles of some launches."""
        analogues, levels = self._launches.analogues, ndtr(SCORES)
        width = analogues.units.shape[1]
        mixture = self._model.components((rows[:, None] * width + np.arange(width)).ravel())
        table = np.moveaxis(settled(mixture, quantile(mixture, levels[:, None, None])), 0, -1)
        which, outcome, shared, own, rounding = _LATTICE[..., None] + np.zeros(len(rows))
        picks = self._picks(rows, which)
        cells = (np.arange(len(rows)) * width + picks)[..., None] * self._horizon
        cells = cells + np.arange(self._horizon)
        theirs = interpolated(table, cells, positions_of(ndtri(outcome)[..., None] + 0 * cells))
        shared = ndtri(shared) * np.hypot.reduce(analogues.doubts[rows], 1)
        values = self._outcomes(rows, theirs, picks, shared, ndtri(own), rounding[..., None])
        values = np.sort(np.moveaxis(values, 0, -1))
        return values[..., (levels * values.shape[-1]).astype(int)]

    def _picks(self, rows: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """(S, rows) The analogues that uniform numbers pick."""
        bars = self._launches.analogues.weights[rows].cumsum(1)[:, :-1]
        return (chances[..., None] > bars).sum(-1)

    def _outcomes(
        self,
        rows: np.ndarray,
        theirs: np.ndarray,
        picks: np.ndarray,
        shared: np.ndarray,
        scores: np.ndarray,
        rounding: np.ndarray,
    ) -> np.ndarray:
        """(S, rows, H) Move the picked analogues' outcomes to sizes with these (S, rows) errors."""
        analogues = self._launches.analogues
        places = np.interp(scores, RESIDUAL_SCORES, np.arange(len(RESIDUAL_SCORES)))
        sizes = analogues.centre[rows] + shared + interpolated(analogues.residuals, rows, places)
        change = sizes.clip(*analogues.limits[:, rows]) - analogues.sizes[rows, picks]
        values = analogues.scale.moved(theirs, change[..., None])
        # With this noise, rounding keeps the mean: a tenth of a count of 1 is not always 0.
        values = values + self._step * (rounding - 0.5) * (values != 0)
        values *= np.arange(self._horizon) >= self._launches.starts[rows, None]
        return values.clip(self.support.floor[0], self.support.ceiling[0])


class LaunchPredictive:
    """The `Predictive` of some launches, whose mixtures have the form of the other units'.

    `model` is the distribution of ``launches.inputs``.
    """

    def __init__(self, launches: Launches, model: Predictive) -> None:
        self._form = form = model.components(np.arange(1))
        self._plain = plain = _Tabulated(launches, model, form.link.step if form.link else 0.0)
        self._kernels = plain if form.link is None else LimitedPredictive(plain, form.link)
        self.n_components, self.support, self.breaks = len(form.weight), plain.support, plain.breaks

    def components(self, rows: np.ndarray) -> Mixture:
        """Give each of the form's components the kernel that lies at its place in the weights."""
        form, kernels = self._form, self._kernels.components(rows)
        weight = np.asarray(form.weight)
        picks = np.searchsorted(kernels.weight.cumsum()[:-1], weight.cumsum() - weight / 2)
        loc, scale = np.asarray(kernels.loc)[..., picks], np.asarray(kernels.scale)[..., picks]
        if form.link is not None and form.link.is_count:
            values = self._plain.quantiles(rows)[..., picks.clip(max=len(SCORES) - 1)]
            loc, scale = _as_poisson(values, weight, form.link), np.full(loc.shape, 1e-2)
        elif not form.is_normal:
            loc = loc - scale * shapes.moments(*form.error_shape)[0]
        return form._replace(loc=loc, scale=scale, atoms=kernels.atoms)

    def paths(self, n: int, seed: int) -> np.ndarray:
        """See `Predictive`."""
        paths, link = self._plain.paths(n, seed), self._form.link
        return paths if link is None else Link(link.low, link.high, link.step).observe(paths)


def _as_poisson(values: np.ndarray, weight: np.ndarray, link: Link) -> np.ndarray:
    """The locations of Poisson components whose mixture has the mean and variance of `values`."""
    values = (values - link.low).clip(0)
    mean = (values @ weight)[..., None]
    variance = ((values - mean) ** 2 @ weight)[..., None] + 1e-300
    rates = (mean + (values - mean) * np.sqrt((1 - mean / variance).clip(0))).clip(1e-12)
    return np.log(np.minimum(rates, link.knee)) + (rates / link.knee - 1).clip(0)
