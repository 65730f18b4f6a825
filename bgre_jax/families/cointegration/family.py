"""The grouped error-correction model as a `Family`: its forecasts and tables.

Given a posterior draw, each unit is an autoregression in levels with known inputs. So its forecast
is exactly normal at every step, and the predictive distribution is a mixture over draws.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.programs import program
from bgre_jax._runtime.random import categorical, fold_in, key_words, split
from bgre_jax._runtime.robust import filled
from bgre_jax._runtime.tracing import pad_to, power_of_two_below
from bgre_jax.core.state import State
from bgre_jax.errors import InputError
from bgre_jax.families.base import Family, FittedRows, Groups, Origins, Parameters, Posterior
from bgre_jax.families.cointegration import density, sampler
from bgre_jax.families.cointegration.design import (
    SPEED_SD,
    CorrectionDesign,
    CorrectionPrior,
    CorrectionStructure,
    CorrectionTarget,
    Lagged,
    Start,
    build_problem,
)
from bgre_jax.forecasting.mixture import USUAL_COMPONENTS, Mixture
from bgre_jax.models.density import partition_values
from bgre_jax.models.grouping import Grouping, read_grouping
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior
from bgre_jax.models.series import Series
from bgre_jax.models.setup import Selection, series_of
from bgre_jax.panel import Panel
from bgre_jax.panel.messages import count, listing
from bgre_jax.panel.sample import select_sample

_FITTED_VALUES_AT_ONCE = 2**22


def coefficients_of(states: State, units: np.ndarray) -> np.ndarray:
    """(S, q, n) Some units' standardised coefficients: their group's plus their own deviations."""
    labels = np.asarray(states.labels[:, units], int)
    found = np.take_along_axis(np.asarray(states.group), labels[:, None], 2)
    found[:, : states.unit.shape[1]] += states.unit[..., units]
    return found


def _intercepts(posterior: Posterior, states: State, units: np.ndarray) -> np.ndarray:
    """(S, n) The mean of a row whose lags, regressors and shock are all 0."""
    design, shape = posterior.design, (1, len(units))
    zeros = np.zeros((design.lags, *shape)), np.zeros((2, len(design.scales) - 1, *shape))
    columns = design.columns(*zeros, design.start.of_units(units))[:, 0]
    return design.drifts[-1] + design.scales[-1] * (coefficients_of(states, units) * columns).sum(1)


def _shocks(posterior: Posterior, states: State) -> np.ndarray:
    """(S, T) The common shocks, in the outcome's units."""
    return np.asarray(states.shocks[:, : len(posterior.design.steps)] * posterior.design.scales[-1])


def _batches(posterior: Posterior, n_draws: int) -> list[np.ndarray]:
    width = max(len(posterior.design.steps), len(posterior.prior.sds))
    size, n_units = max(_FITTED_VALUES_AT_ONCE // (n_draws * width), 1), len(posterior.units)
    return np.split(np.arange(n_units), range(size, n_units, size))


def _short_names(lags: int, regressors: list[str]) -> list[str]:
    momenta = ["momentum", *(f"momentum_{lag}" for lag in range(2, lags))][: lags - 1]
    return momenta + [f"diff({name})" for name in regressors]


_COMPONENTS_IN_ALL, _VALUES_AT_ONCE = 2**25, 2**21
_NEW_UNIT_SWEEPS = 10
_NEW_VARIANCE_CAP = 25.0
"""A new unit's variance may have no prior mean, so it is capped at this times the largest."""


class _Dynamics(NamedTuple):
    """M units in S draws, as autoregressions of the outcome less its initial level `origin`.

    Attributes
    ----------
    rho, recent : (lags, S, M), (lags, 1, M)
        The autoregressive coefficients, and the last values, newest first.
    impulses : (H, S, M)
        What the intercept and the regressors add in each step.
    sd, origin : (S, M), (M,)
    """

    rho: np.ndarray
    recent: np.ndarray
    impulses: np.ndarray
    sd: np.ndarray
    origin: np.ndarray

    def run(self, impulses: np.ndarray, recent: np.ndarray) -> np.ndarray:
        """(H, S, M) Iterate the autoregression from the `recent` values, adding the `impulses`."""
        path = list(recent[::-1])
        with np.errstate(over="ignore", invalid="ignore"):
            for impulse in impulses:
                path.append(impulse + sum(map(np.multiply, self.rho, path[::-1])))
        if not (np.abs(found := np.array(path[len(recent) :])) < 1e150).all():
            raise InputError(
                "The fitted dynamics are explosive, and overflow within the horizon. Use a "
                "shorter one, or model the outcome's log."
            )
        return found


class CorrectionPredictive:
    """The forecasts of M units for the H calendar steps after a panel's last period."""

    def __init__(
        self, posterior: Posterior, origins: Origins, seed: int, most: int = USUAL_COMPONENTS
    ) -> None:
        design, (series, fitted, regressors) = posterior.design, origins[:3]
        affordable = power_of_two_below(max(_COMPONENTS_IN_ALL // len(posterior.units), 32))
        self._states = posterior.draws.spaced(min(most, affordable))
        self.n_components = len(self._states.clock)
        self._design, self._fitted, self._missed = design, fitted, origins.missed
        self._recent = series.y.T[: -design.lags - 1 : -1]
        # A regressor that is missing at the origin is carried forward from its last known value.
        last = filled(np.concatenate([series.x, regressors[:, :1]], 1).swapaxes(0, 1))[-2]
        self._x = np.concatenate([last[:, None], regressors], 1).T
        self._start, self._new = design.start.of_units(fitted.clip(0)), np.flatnonzero(fitted < 0)
        if len(self._new):
            self._add_new_units(posterior, origins.of_units(self._new), seed)

    def components(self, rows: np.ndarray) -> Mixture:
        """One normal for each draw, whose variance sums the squared impulse responses."""
        draws, parts = np.arange(self.n_components), []
        shock = self._design.scales[-1] * self._states.shock_sd[:, None]
        for some in self._batches(rows, len(draws)):
            own = self._dynamics(some, draws)
            once = np.zeros_like(own.impulses)
            once[0] = np.hypot(own.sd, shock)
            sd = np.sqrt((own.run(once, 0 * own.recent) ** 2).cumsum(0))
            parts.append(np.array([own.origin + own.run(own.impulses, own.recent), sd]))
        loc, scale = np.concatenate(parts, -1).transpose(0, 3, 1, 2)
        return Mixture(np.full(len(draws), 1 / len(draws)), loc, scale)

    def paths(self, n: int, seed: int) -> np.ndarray:
        """Simulate (n, M, H) paths. Units that report late share the others' later shocks."""
        shared = np.random.default_rng([seed, 0])
        rng = np.random.default_rng([seed, 1, self._missed])
        draws, horizon = shared.integers(self.n_components, size=n), self._x.shape[1] - 1
        shocks = np.roll(shared.standard_normal((horizon, n)), self._missed, 0)
        shocks *= self._design.scales[-1] * self._states.shock_sd[draws]
        parts = []
        for some in self._batches(np.arange(len(self._fitted)), n):
            own = self._dynamics(some, draws)
            errors = own.sd * rng.standard_normal(own.impulses.shape) + shocks[..., None]
            parts.append(own.origin + own.run(own.impulses + errors, own.recent))
        return np.concatenate(parts, -1).transpose(1, 2, 0)

    def _batches(self, rows: np.ndarray, n_draws: int) -> list[np.ndarray]:
        width = max(self._x.shape[1], self._states.group.shape[1])
        size = max(_VALUES_AT_ONCE // (n_draws * width), 1)
        return np.split(rows, range(size, len(rows), size))

    def _dynamics(self, rows: np.ndarray, draws: np.ndarray) -> _Dynamics:
        design, fitted, start = self._design, self._fitted[rows], self._start.of_units(rows)
        own = coefficients_of(self._states, fitted.clip(0))
        variance = np.array(self._states.variance[:, fitted.clip(0)])
        if (is_new := fitted < 0).any():
            at = np.searchsorted(self._new, rows[is_new])
            own[..., is_new] = coefficients_of(self._new_states, at)
            variance[:, is_new] = self._new_states.variance[:, at]
        x, origin, scale = self._x[..., rows], start.levels[-1], design.scales[-1]
        still = np.broadcast_to(origin, (design.lags, *x[:, 1:].shape[1:]))
        columns = design.columns(still, np.stack([x[:, 1:], x[:, :-1]]), start)
        impulses = design.drifts[-1] + scale * np.einsum("qhm,sqm->hsm", columns, own)
        # Convert to levels: gamma dy[t-l] adds gamma to lag l, and takes it from lag l + 1.
        padded = [-1 - own[:, -1], *own.swapaxes(0, 1)[: design.lags - 1], 0 * variance]
        rho, recent = np.diff(padded, axis=0), (self._recent[:, rows] - origin)[:, None]
        sd = scale * np.sqrt(variance[draws])
        return _Dynamics(rho[:, draws], recent, impulses[:, draws], sd, origin)

    def _add_new_units(self, posterior: Posterior, origins: Origins, seed: int) -> None:
        """Draw the parameters of units that were not fitted. Unfitted periods get a shock of 0."""
        design, steps, states = self._design, origins.series.steps, self._states
        start = (lagged := Lagged.of(origins.series, design.lags)).start()
        levels = np.where(np.isnan(start.levels[:-1]), self._x[:, 0, self._new], start.levels[:-1])
        start = Start(np.vstack([levels, start.levels[-1]]), start.shifts)
        for whole, theirs in zip(self._start, start, strict=True):
            whole[:, self._new] = theirs
        data = lagged.changes(design, start, np.arange(len(steps)))
        if origins.membership is not None:
            data = data._replace(membership=pad_to(origins.membership.T, data.active.shape))
        at = np.searchsorted(design.steps, steps).clip(max=len(design.steps) - 1)
        shocks = pad_to(states.shocks[:, at] * (design.steps[at] == steps), data.outcome.shape[:1])
        largest = states.variance[:, : len(posterior.units)].max(1, keepdims=True)
        states = states._replace(shocks=shocks, **dict.fromkeys(states.along("unit")))
        prior = posterior.prior._replace(dependence=None)
        target = CorrectionTarget(posterior.structure, data, prior)
        found = jax.tree.map(np.asarray, _draw_new_units(key_words(seed, 0), states, target))
        variance = np.minimum(found.variance, _NEW_VARIANCE_CAP * largest)
        self._new_states = found._replace(variance=variance)


@program()
def _draw_new_units(key: Values, states: State, target: CorrectionTarget) -> State:
    """In each posterior draw, run a short Gibbs chain for new units' labels and own parameters."""
    active = target.data.active

    def in_draw(numbered: tuple[Array, State]) -> State:
        def sweep(count: Array, state: State) -> State:
            key_sweep = fold_in(fold_in(key, numbered[0]), count)
            key_labels, key_units, key_variances = split(key_sweep, 3)
            prior = target.structure.partition.log_label_prior(state, target)
            labels = categorical(key_labels, prior + sampler.log_likelihoods(state, target))[0]
            state = sampler.draw_units(key_units, state._replace(labels=labels), target)
            return sampler.draw_variances(key_variances, state, target)

        first = numbered[1]._replace(
            labels=jnp.zeros(len(active), jnp.int32),
            unit=jnp.zeros((target.structure.n_short + 1, len(active))),
            variance=jnp.full(len(active), numbered[1].variance_scale),
        )
        return jax.lax.fori_loop(0, _NEW_UNIT_SWEEPS, sweep, first)

    return jax.lax.map(in_draw, (jnp.arange(len(states.clock)), states))


class Cointegration(Family):
    """Grouped error correction, in which a group may have a long-run relation."""

    records = CorrectionStructure, CorrectionPrior, CorrectionDesign, Start
    sampler = sampler.CorrectionSampler()
    problem = staticmethod(build_problem)
    predictive = staticmethod(CorrectionPredictive)

    def select(self, panel: Panel, model: Model) -> Selection:
        """Keep the rows that have the outcome's lags, and regressors in two consecutive periods."""
        sample = select_sample(panel, lags=model.lags, absorb_units=True)
        if own := panel.design.made_of_outcome(sample.columns):
            raise InputError(
                f"The outcome's own past is in the formula ({listing(own)}), but error correction "
                "adds it. Remove it, and give the model more lags."
            )
        series = series_of(panel, sample.columns)
        rows = Lagged.of(series, model.lags).rows
        grouping = read_grouping(model, panel, rows.sum(0) > 0)
        notes = [*sample.notes, *grouping.notes]
        if n_lost := int((sample.rows.T & ~rows & (rows.cumsum(0) > 0)).sum()):
            notes.append(f"Left out {count(n_lost, 'row')} after a missing regressor.")
        if (np.isnan(series.x[:, -1]).any(1) & ~np.isnan(series.y[:, -1])).any():
            notes.append(
                "Forecasts take a regressor that is missing at their origin as last known."
            )
        return Selection(sample.columns, grouping, tuple(notes))

    def density(
        self, series: Series, model: Model, prior: Prior, grouping: Grouping
    ) -> tuple[Any, Any, np.ndarray]:
        target, design, units = build_problem(series, model, prior, grouping)
        return density.density_target(target), design, units

    def describe_prior(self, posterior: Posterior, model: Model, prior: Prior) -> dict[str, str]:
        return {
            "base": f"the outcome's changes have sd s = {posterior.design.scales[-1]:.4g}",
            "relation": f"a group has one with probability {float(posterior.prior.relation):g}",
            "speed": f"HalfNormal({SPEED_SD:g}), below 2",
            "long run": "times the speed, Normal(0, s / sd(diff(x)))",
        }

    def parameters(self, posterior: Posterior, regressors: list[str]) -> Parameters:
        """Average over units. ``relation`` is the share whose group has a long-run relation."""
        structure, design, prior, units, draws = posterior
        states, scale = draws.states, design.scales[-1]
        shares = states.sizes / len(units)
        means = (states.group * shares[..., None, :]).sum(-1)
        short = (means[..., : structure.n_short] + draws.unit_means["unit"][..., :-1]) * scale
        names = ["speed", *_short_names(design.lags, regressors)]
        values = [0.0 - means[..., -1], *np.moveaxis(short / design.short_scales, -1, 0)]
        found: dict[str, Any] = dict(zip(names, values, strict=True)) | {
            "relation": (states.is_related * states.sizes).sum(-1) / len(units),
            "sigma": np.sqrt(states.variance_scale) * scale,
            "shock_sd": states.shock_sd * scale,
        }
        found |= partition_values(structure.partition, states, prior, len(units))
        return Parameters(found, names, watched=("relation",))

    def group_parameters(
        self, posterior: Posterior, groups: Groups, regressors: list[str]
    ) -> dict[str, np.ndarray]:
        """Report ``relation`` as 1 in the draws in which the group is cointegrated, and else 0."""
        states, members, matches = groups
        sds = np.sqrt(states.variance[:, : len(members)]) * posterior.design.scales[-1]
        return {
            "effect": self.group_effects(posterior, groups).mean(2),
            "sigma": groups.member_means(sds),
            "relation": np.take_along_axis(states.is_related, matches.astype(int), 1).astype(float),
            "speed": 0.0 - np.take_along_axis(states.group[:, -1], matches.astype(int), 1),
        }

    def relations(self, posterior: Posterior, groups: Groups) -> np.ndarray:
        (states, _, matches), scales = groups, posterior.design.scales
        draws = np.arange(len(matches))[:, None]
        found = states.group[draws, -len(scales) :, matches] * scales[-1] / scales
        found = np.roll(found + np.eye(len(scales))[-1], 1, -1)
        return np.where(states.is_related[draws, matches, None], found, np.nan)

    def group_words(
        self, posterior: Posterior, groups: Groups, panel: Panel
    ) -> dict[str, list[str]]:

        def describe(rho: np.ndarray) -> str:
            chance = (~np.isnan(rho)).mean()
            greater = max(chance, 1 - chance)
            certainty = "probability over 0.99" if greater > 0.99 else f"probability {greater:.2f}"
            if chance < 0.5:
                return f"no long-run relation ({certainty})"
            speed = 1 - np.nanmedian(rho)
            return f"a long-run relation ({certainty}); {speed:.0%} of the gap closes in a period"

        return {"dynamics": [*map(describe, self.relations(posterior, groups)[..., 0].T)]}

    def group_effects(self, posterior: Posterior, groups: Groups) -> np.ndarray:
        """Average the members' intercepts, and add the common shocks."""
        states = groups.states
        batches = _batches(posterior, len(states.clock))
        own = np.hstack([_intercepts(posterior, states, units) for units in batches])
        return groups.member_means(own)[..., None] + _shocks(posterior, states)[:, None]

    def unit_coefficients(
        self, posterior: Posterior, states: State, units: np.ndarray
    ) -> np.ndarray:
        design, own = posterior.design, coefficients_of(states, units).swapaxes(1, 2)
        short = own[..., : posterior.structure.n_short] * design.scales[-1] / design.short_scales
        intercepts = _intercepts(posterior, states, units) + _shocks(posterior, states)[:, -1:]
        return np.dstack([intercepts, 0.0 - own[..., -1], short])

    def fitted_rows(
        self, posterior: Posterior, series: Series, states: State
    ) -> Iterator[FittedRows]:
        design, n_draws = posterior.design, len(states.clock)
        periods, scale = np.searchsorted(series.steps, design.steps), design.scales[-1]
        for units in _batches(posterior, n_draws):
            whole = Lagged.of(series.of_units(units), design.lags)
            lagged = Lagged(*(one[..., periods, :] for one in whole))
            columns = design.columns(lagged.recent, lagged.x, design.start.of_units(units))
            unit, period = np.nonzero(lagged.rows.T)
            changes = (columns.T @ coefficients_of(states, units).T)[unit, period]
            mean = lagged.recent[0, period, unit, None] + design.drifts[-1] + scale * changes
            mean += _shocks(posterior, states).T[period]
            sd = scale * np.sqrt(states.variance[:, units[unit]].T)
            distribution = Mixture(np.full(n_draws, 1 / n_draws), mean, sd)
            observed = lagged.outcome[period, unit]
            yield FittedRows(
                posterior.units[units[unit]], design.steps[period], observed, distribution
            )
