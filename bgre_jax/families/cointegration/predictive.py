"""An error-correction model's forecasts: an exact normal in each draw."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.padding import pad_to, power_of_two_below
from bgre_jax._runtime.programs import program
from bgre_jax._runtime.random import categorical, fold_in, key_words, split
from bgre_jax._runtime.robust import filled
from bgre_jax.core.state import State
from bgre_jax.errors import InputError
from bgre_jax.families.base import Origins, Posterior
from bgre_jax.families.cointegration import sampler
from bgre_jax.families.cointegration.design import CorrectionTarget, Lagged, Start
from bgre_jax.families.cointegration.tables import coefficients_of
from bgre_jax.forecasting.mixture import USUAL_COMPONENTS, Mixture

_COMPONENTS_IN_ALL, _VALUES_AT_ONCE = 2**25, 2**21
_NEWCOMERS_SWEEPS = 10
_WIDEST_NEWCOMER = 25.0
"""A new unit's variance may have no prior mean, so it is held to this multiple of the largest."""


class _Dynamics(NamedTuple):
    """M units in S draws, as autoregressions of the distance from where each started.

    Attributes
    ----------
    rho, recent : (lags, S, M), (lags, 1, M)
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
        """(H, S, M) The path that these drive."""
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
        # A regressor that is missing at the origin has not changed since it was last known.
        last = filled(np.concatenate([series.x, regressors[:, :1]], 1).swapaxes(0, 1))[-2]
        self._x = np.concatenate([last[:, None], regressors], 1).T
        self._start, self._new = design.start.of_units(fitted.clip(0)), np.flatnonzero(fitted < 0)
        if len(self._new):
            self._add_newcomers(posterior, origins.of_units(self._new), seed)

    def components(self, rows: np.ndarray) -> Mixture:
        """See `Predictive`."""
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
        """See `Predictive`. Units that report late share the later shocks of the others."""
        shared, rng = (
            np.random.default_rng([seed, 0]),
            np.random.default_rng([seed, 1, self._missed]),
        )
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
        size = max(
            _VALUES_AT_ONCE // (n_draws * max(self._x.shape[1], self._states.group.shape[1])), 1
        )
        return np.split(rows, range(size, len(rows), size))

    def _dynamics(self, rows: np.ndarray, draws: np.ndarray) -> _Dynamics:
        design, fitted, start = self._design, self._fitted[rows], self._start.of_units(rows)
        own = coefficients_of(self._states, fitted.clip(0))
        variance = np.array(self._states.variance[:, fitted.clip(0)])
        if (is_new := fitted < 0).any():
            at = np.searchsorted(self._new, rows[is_new])
            own[..., is_new] = coefficients_of(self._newcomers, at)
            variance[:, is_new] = self._newcomers.variance[:, at]
        x, origin, scale = self._x[..., rows], start.levels[-1], design.scales[-1]
        still = np.broadcast_to(origin, (design.lags, *x[:, 1:].shape[1:]))
        columns = design.columns(still, np.stack([x[:, 1:], x[:, :-1]]), start)
        impulses = design.drifts[-1] + scale * np.einsum("qhm,sqm->hsm", columns, own)
        # In levels, each lagged change adds to one lag what it takes from the next.
        padded = [-1 - own[:, -1], *own.swapaxes(0, 1)[: design.lags - 1], 0 * variance]
        rho, recent = np.diff(padded, axis=0), (self._recent[:, rows] - origin)[:, None]
        sd = scale * np.sqrt(variance[draws])
        return _Dynamics(rho[:, draws], recent, impulses[:, draws], sd, origin)

    def _add_newcomers(self, posterior: Posterior, origins: Origins, seed: int) -> None:
        """A row outside the fitted periods is taken to have had no shock."""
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
        widest = _WIDEST_NEWCOMER * states.variance[:, : len(posterior.units)].max(1, keepdims=True)
        states = states._replace(shocks=shocks, **dict.fromkeys(states.along("unit")))
        target = CorrectionTarget(posterior.structure, data, posterior.prior._replace(ties=None))
        found = jax.tree.map(np.asarray, _draw_newcomers(key_words(seed, 0), states, target))
        self._newcomers = found._replace(variance=np.minimum(found.variance, widest))


@program()
def _draw_newcomers(key: Values, states: State, target: CorrectionTarget) -> State:
    """A short chain for the new units' groups and own parameters, in each draw."""
    active = target.data.active

    def in_draw(numbered: tuple[Array, State]) -> State:
        def sweep(count: Array, state: State) -> State:
            key_labels, key_units, key_variances = split(
                fold_in(fold_in(key, numbered[0]), count), 3
            )
            prior = target.structure.partition.log_label_prior(state, target)
            labels = categorical(key_labels, prior + sampler.log_likelihoods(state, target))[0]
            state = sampler.draw_units(key_units, state._replace(labels=labels), target)
            return sampler.draw_variances(key_variances, state, target)

        first = numbered[1]._replace(
            labels=jnp.zeros(len(active), jnp.int32),
            unit=jnp.zeros((target.structure.n_short + 1, len(active))),
            variance=jnp.full(len(active), numbered[1].variance_scale),
        )
        return jax.lax.fori_loop(0, _NEWCOMERS_SWEEPS, sweep, first)

    return jax.lax.map(in_draw, (jnp.arange(len(states.clock)), states))
