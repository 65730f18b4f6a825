"""A model family from scratch: random walks whose groups share a drift and a variance.

    y_it - y_i,t-1 = drift_{g_i} + sigma_{g_i} e_it,    e_it ~ N(0, 1),
    sigma_k^2 ~ InverseGamma(SHAPE, s^2),    drift_k ~ N(m, sigma_k^2 / PRIOR_COUNT),

where m and s^2 are the mean and variance of all the changes. Shapes count K components, R rows,
N units (padded, in the sampler), S draws, and M units forecast for H steps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import bgre_jax as bg
from bgre_jax.core.state import State
from bgre_jax.families import basic
from bgre_jax.families.base import Family, FittedRows, Groups, Origins, Parameters, Posterior
from bgre_jax.forecasting import Mixture
from bgre_jax.models.density import partition_values
from bgre_jax.models.grouping import Grouping
from bgre_jax.models.registry import GROUP_OPTIONS, FamilyOptions, register_family
from bgre_jax.models.series import Series
from bgre_jax.parts import Field

SHAPE, PRIOR_COUNT = 2.0, 0.1


class WalkSampler(basic.BasicSampler):
    """The model as JAX code. The base class adds the weights, the label step and the starts."""

    def fields(self, target: basic.BasicTarget) -> dict[str, Field]:
        """The parameters and their starts. No prior is declared, as the next method has it."""
        return {"drift": Field(None, 0.0, "component"), "sigma": Field(None, 1.0, "component")}

    def draw_parameters(self, rng_key: jax.Array, state: State, target: basic.BasicTarget) -> State:
        """Draw from the conjugate normal-inverse-gamma, which is the prior if a group is empty."""
        key_sigma, key_drift = jax.random.split(rng_key)
        own, observed = target.prior.own, target.data.observed
        centred = (target.data.outcome - own["mean"]) * observed  # Gaps and padding add nothing.
        n, total, squares = (
            jax.ops.segment_sum(values.sum(0), state.labels, len(state.sizes))
            for values in (observed, centred, centred**2)
        )
        count = PRIOR_COUNT + n
        scale = own["variance"] + (squares - total**2 / count) / 2
        sigma = jnp.sqrt(scale / jax.random.gamma(key_sigma, SHAPE + n / 2))
        noise = sigma / jnp.sqrt(count) * jax.random.normal(key_drift, n.shape)
        return state._replace(drift=own["mean"] + total / count + noise, sigma=sigma)

    def log_likelihoods(self, state: State, target: basic.BasicTarget) -> jax.Array:
        """(K, N) Each unit's log likelihood in each component, for the label step."""
        drift, sigma = state.drift[:, None, None], state.sigma[:, None, None]
        logs = jax.scipy.stats.norm.logpdf(target.data.outcome, drift, sigma)  # (K, R, N)
        return logs.sum(1, where=target.data.observed)


def changes(series: Series) -> np.ndarray:
    """(N, T) The changes, with NaN where the calendar's previous period has no outcome."""
    follows = np.diff(series.steps, prepend=np.nan) == 1
    return np.where(follows, np.diff(series.y, prepend=np.nan), np.nan)


def of_components(states: State, components: np.ndarray) -> list[np.ndarray]:
    """The drifts and the sigmas of some (S, n) components."""
    return [np.take_along_axis(states[name], components, 1) for name in ("drift", "sigma")]


class WalkDesign(NamedTuple):
    """What forecasts and tables need besides the draws. Only ``steps`` is required."""

    steps: np.ndarray


class WalkPredictive:
    """The forecasts, in NumPy: each marginal as a mixture over draws, and joint paths."""

    def __init__(self, posterior: Posterior, origins: Origins, seed: int, most: int = 512) -> None:
        states = posterior.draws.spaced(most)
        self.n_components, self.missed = len(states.clock), origins.missed
        self.last, self.horizon = origins.series.y[:, -1], origins.regressors.shape[1]
        # In each draw, a unit that was not fitted (-1) takes the group of a random one that was.
        shape = self.n_components, len(origins.fitted)
        others = np.random.default_rng(seed).integers(len(posterior.units), size=shape)
        units = np.where(origins.fitted < 0, others, origins.fitted)
        self.drift, self.sigma = of_components(states, np.take_along_axis(states.labels, units, 1))

    def components(self, rows: np.ndarray) -> Mixture:
        """One normal for each draw, whose mean and variance grow linearly with the step."""
        ahead = np.arange(1, self.horizon + 1)[:, None]
        loc = self.last[rows, None, None] + ahead * self.drift.T[rows, None]  # (rows, H, S)
        scale = np.sqrt(ahead) * self.sigma.T[rows, None]
        return Mixture(np.full(self.n_components, 1 / self.n_components), loc, scale)

    def paths(self, n: int, seed: int) -> np.ndarray:
        """(n, M, H) Paths, in each of which all units share one posterior draw."""
        # Units that report late are forecast apart, with the same draws but their own errors.
        draws = np.random.default_rng(seed).integers(self.n_components, size=n)
        rng = np.random.default_rng([seed, 1, self.missed])
        errors = rng.standard_normal((n, len(self.last), self.horizon))
        moves = self.drift[draws, :, None] + self.sigma[draws, :, None] * errors
        return self.last[:, None] + moves.cumsum(2)


class Walk(Family):
    """How a panel becomes a target, and how draws become tables."""

    sampler = WalkSampler()
    predictive = WalkPredictive
    records = basic.BasicStructure, basic.BasicPrior, WalkDesign  # A saved fit holds these classes.

    def problem(
        self, series: Series, model: bg.Model, prior: bg.Prior, grouping: Grouping
    ) -> tuple:
        """The target, the design, and the positions of the units that are fitted."""
        moves = changes(series)
        if series.x.shape[2] or not np.nanvar(moves) > 0:
            raise bg.InputError("Give a formula without regressors, and an outcome that varies.")
        own = {"mean": np.nanmean(moves), "variance": np.nanvar(moves)}
        target, units = basic.basic_target(moves, model, prior, grouping, **own)
        return target, WalkDesign(series.steps[~np.isnan(moves).all(0)]), units

    def parameters(self, posterior: Posterior, regressors: list[str]) -> Parameters:
        """The rows of ``summary()``. They must not depend on labels, so average over the units."""
        states, n_units = posterior.draws.states, len(posterior.units)
        rows = {one: (states[one] * states.sizes).sum(-1) / n_units for one in ("drift", "sigma")}
        rows |= partition_values(posterior.structure.partition, states, posterior.prior, n_units)
        return Parameters(rows, coefficients=[])

    def group_parameters(self, posterior: Posterior, groups: Groups, regressors: list[str]) -> dict:
        """(S, G) The columns of ``group_summary()``, which start with these two names."""
        drift, sigma = of_components(groups.states, groups.matches)
        return {"effect": drift, "sigma": sigma}

    def unit_coefficients(
        self, posterior: Posterior, states: State, units: np.ndarray
    ) -> np.ndarray:
        """(S, n, 1) Each unit's intercept, which is its drift. There are no other coefficients."""
        return of_components(states, states.labels[:, units])[0][..., None]

    def fitted_rows(self, posterior: Posterior, series: Series, states: State) -> Iterator:
        """The one-step distributions behind ``fitted()``, the checks and ArviZ's likelihood."""
        unit, period = np.nonzero(~np.isnan(changes(series)))
        drift, sigma = of_components(states, states.labels[:, unit])
        weight = np.full(len(drift), 1 / len(drift))
        mixture = Mixture(weight, series.y[unit, period - 1, None] + drift.T, sigma.T)
        observed = series.y[unit, period]
        yield FittedRows(posterior.units[unit], series.steps[period], observed, mixture)


class WalkOptions(FamilyOptions):
    """What a `Model` of this family may say, which is checked before any data are seen."""

    implementation = Walk

    def takes(self, option: str) -> bool:
        """Accept only the options on groups. So `lags` stays at 1, and others are refused."""
        return option in GROUP_OPTIONS


def simulate(n_units: int = 45, n_periods: int = 21) -> pd.DataFrame:
    """A panel with three groups, of which the last two differ in variance as well as drift."""
    group = np.arange(n_units) % 3
    drift, sigma = np.array([-1.0, 0.5, 3.0])[group], np.array([0.5, 0.5, 1.5])[group]
    y = np.random.default_rng(0).normal(drift, sigma, (n_periods, n_units)).cumsum(0)
    time, unit = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "time": time, "y": y.ravel(), "truth": group[unit]})


def main() -> bg.Fit:
    """Register the family, and fit it as any other."""
    register_family("walk", WalkOptions)
    return bg.fit("y", simulate(), unit="unit", time="time", model=bg.Model(family="walk"))


if __name__ == "__main__":
    fit = main()
    print(fit, fit.group_summary(), fit.forecast(horizon=3).to_frame().head(), sep="\n\n")
