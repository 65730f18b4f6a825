"""Running a model forward from its last period, for S draws and M units at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import combine
from bgre_jax._compiled.programs import program
from bgre_jax._compiled.random import Key, fold_in, gamma_above_one, normal, split
from bgre_jax.forecasting.posterior import UnitDraws
from bgre_jax.models.design import Design
from bgre_jax.models.past import Memory, raw_columns, remember
from bgre_jax.models.state import Values

_NEAR_ORIGIN = 3.0
"""How far a simulated path may move, in sds of a change, before explosive dynamics are cut."""


class SharedDraws(NamedTuple):
    """What all units share in each of S draws. A part that a model lacks is 0, or None.

    Attributes
    ----------
    common, volatility : (p, S), (v, S)
    step_variance : (S,)
        Of a random walk's steps.
    shock, shock_variance, persistence : (S,)
        The last fitted period's shock, and the process that it follows.
    df, skew : (S,) or None
    """

    common: Any
    volatility: Any
    step_variance: Any
    shock: Any
    shock_variance: Any
    persistence: Any
    df: Any
    skew: Any


class Origin(NamedTuple):
    """Where M units' forecasts start.

    Attributes
    ----------
    memory
    regressors : (H, p, M)
    step : ()
        The first forecast period's calendar step.
    ids : (M,)
        Numbers that key each unit's random draws, so that they do not depend on its company.
    """

    memory: Memory
    regressors: Any
    step: Any
    ids: Any


@program()
def normal_components(
    design: Design, shared: SharedDraws, units: UnitDraws, origin: Origin
) -> tuple[Array, Array]:
    """(H, S, M) The exact mean and sd of a linear model with normal errors, in each draw."""
    horizon, elapsed = len(origin.regressors), origin.step - design.steps[-1]
    shocks = shared.shock * shared.persistence ** (elapsed + jnp.arange(horizon))[:, None]
    mean = _run(design, shared, units, origin, shocks[..., None], jnp.zeros(horizon))[0]

    # Three kinds of innovation reach the outcome: its error, its group's step, and the shock.
    ones, persistence = jnp.ones_like(units.variance), shared.persistence[:, None]
    links = jnp.stack([0 * ones, ones, persistence * ones])
    step, shock = shared.step_variance[:, None] * ones, shared.shock_variance[:, None] * ones
    usual = jnp.stack([units.variance, step, shock * (1 - persistence**2)])
    first = jnp.stack([units.variance, step * elapsed, shock * (1 - persistence ** (2 * elapsed))])
    if horizon == 1:
        return mean, jnp.sqrt(first.sum(0))[None]
    rho = _lag_coefficients(design, shared, units)[:, None]

    def respond(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        impulse, earlier = carry
        response = impulse + combine(earlier, rho)
        return (impulse * links, jnp.concatenate([response[None], earlier])[:-1]), response**2

    start = jnp.ones_like(links), jnp.zeros((len(rho), *links.shape))
    squares = jax.lax.scan(respond, start, length=horizon)[1]
    return mean, jnp.sqrt((squares * first + (squares.cumsum(0) - squares) * usual).sum(1))


@program(static=["paired"])
def simulate(
    key: Values,
    design: Design,
    shared: SharedDraws,
    units: UnitDraws,
    origin: Origin,
    *,
    paired: bool,
) -> tuple[Array, Array, Array]:
    """(H, S, M) The location and scale of each step given a simulated path, and that path.

    With `paired`, draws 2j and 2j + 1 must be the same, and get normal noise of opposite sign.
    """
    key_shocks, key_steps, key_errors = split(key, 3)
    horizon, n_draws = len(origin.regressors), len(shared.shock)
    gaps = jnp.ones(horizon, int).at[0].set(origin.step - design.steps[-1])[:, None]
    noise = _Noise(horizon, n_draws, paired)

    def next_shock(shock: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        link = shared.persistence ** period[0]
        shock = link * shock + jnp.sqrt(shared.shock_variance * (1 - link**2)) * period[1]
        return shock, shock

    shocks = jax.lax.scan(next_shock, shared.shock, (gaps, noise.normal(key_shocks)))[1]
    steps = noise.by_label(key_steps, units.labels)
    walks = (steps * jnp.sqrt(shared.step_variance * gaps)[..., None]).cumsum(0)
    errors = jax.vmap(lambda unit: noise.error(fold_in(key_errors, unit), shared), out_axes=2)(
        origin.ids
    )
    return _run(design, shared, units, origin, shocks[..., None] + walks, errors)


class _Noise(NamedTuple):
    """Random numbers of shape (H, S), which mirror each other in pairs of draws if `paired`."""

    horizon: int
    n_draws: int
    paired: bool

    @property
    def source(self) -> Array:
        """(S,) The draw whose numbers each draw takes."""
        draw = jnp.arange(self.n_draws)
        return draw - draw % 2 if self.paired else draw

    @property
    def sign(self) -> Array:
        """(S,) -1 for a mirrored draw."""
        return jnp.where(self.source == jnp.arange(self.n_draws), 1.0, -1.0)

    def normal(self, rng_key: Key) -> Array:
        return normal(rng_key, (self.horizon, self.n_draws))[:, self.source] * self.sign

    def by_label(self, rng_key: Key, labels: Array) -> Array:
        """(H, S, M) Normal draws that the units of one group share."""

        def path(draw: Array, label: Array) -> Array:
            key = fold_in(fold_in(rng_key, draw), label)
            return normal(key, (self.horizon,))

        paths = jax.vmap(jax.vmap(path, (None, 0), 1), out_axes=1)(self.source, labels)
        return paths * self.sign[:, None]

    def error(self, rng_key: Key, shared: SharedDraws) -> Array:
        """One unit's standardised errors."""
        key_normal, key_skew, key_scale = split(rng_key, 3)
        error = self.normal(key_normal)
        if shared.skew is not None:
            error += shared.skew * jnp.abs(self.normal(key_skew))
        if shared.df is not None:
            gamma = gamma_above_one(key_scale, jnp.broadcast_to(shared.df / 2, error.shape))
            error *= jnp.sqrt(shared.df / 2 / gamma[:, self.source])
        return error


def _run(
    design: Design,
    shared: SharedDraws,
    units: UnitDraws,
    origin: Origin,
    offsets: Array,
    errors: Array,
) -> tuple[Array, Array, Array]:
    """Each step's location, scale and outcome, given what is added to it and its errors."""

    def advance(memory: Memory, period: tuple[Array, ...]) -> tuple[Memory, tuple[Array, ...]]:
        regressors, step, offset, error = period
        raw = raw_columns(memory, regressors, step, design.past)
        location = (
            design.centre[-1]
            + combine(design.grouped.of(raw), units.group)
            + combine(design.common.of(raw), shared.common[..., None])
            + combine(design.unit.of(raw), units.unit)
            + units.path
            + offset
        )
        if design.past.history:
            # Bounded terms may offset a rho above 1. Far from the origin they no longer can.
            moved = memory.recent[0] - origin.memory.recent[0]
            excess = jnp.maximum(_lag_coefficients(design, shared, units).sum(0) - 1, 0.0)
            location -= excess * (moved - jnp.clip(moved, -_NEAR_ORIGIN, _NEAR_ORIGIN))
        log_change = combine(design.volatility.of(raw), shared.volatility[..., None])
        scale = jnp.sqrt(units.variance * jnp.exp(log_change))
        outcome = location + scale * error
        memory = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (*x.shape[:-2], *outcome.shape)), memory
        )
        return remember(memory, outcome, regressors, step, design.past), (location, scale, outcome)

    horizon = len(origin.regressors)
    periods = origin.regressors[:, :, None], origin.step + jnp.arange(horizon), offsets, errors
    # The first step's columns are the same in every draw, so it is taken apart from the rest.
    memory = jax.tree.map(lambda values: values[..., None, :], origin.memory)
    memory, first = advance(memory, jax.tree.map(lambda values: values[0], periods))
    if horizon == 1:
        return jax.tree.map(lambda values: values[None], first)
    later = jax.lax.scan(advance, memory, jax.tree.map(lambda values: values[1:], periods))[1]
    return jax.tree.map(lambda head, rest: jnp.concatenate([head[None], rest]), first, later)


def _lag_coefficients(design: Design, shared: SharedDraws, units: UnitDraws) -> Array:
    """(L, S, M) The coefficients of the outcome's lags, wherever they sit, but not their bends."""
    lags = jnp.array(design.past.layout()["lags"], int)[:, None]
    by_group = jnp.tensordot((design.grouped.source == lags).astype(float), units.group, 1)
    is_lag = (design.common.source == lags) & jnp.isinf(design.common.high)
    return by_group + (is_lag @ shared.common)[..., None]
