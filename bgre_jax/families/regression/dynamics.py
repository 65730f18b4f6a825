"""Running a model forward from its last period, for S draws and M units at once.

The draws are `unit_draws` in the last fitted period.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values, combine
from bgre_jax._runtime.noise import Noise
from bgre_jax._runtime.programs import program
from bgre_jax._runtime.random import fold_in, split
from bgre_jax.core.design import Design
from bgre_jax.core.memory import Memory
from bgre_jax.core.part import Part, Step
from bgre_jax.core.past import raw_columns, remember
from bgre_jax.core.state import State
from bgre_jax.families.regression.tables import row_law

_NEAR_ORIGIN = 3.0
"""How far a simulated path may move, in sds of a change, before explosive dynamics are cut."""

_SHARED_STREAM = np.array(2**20, np.uint32)
"""It keys the shock that all units share, and is far from the streams of moving fields."""

Parts = tuple[Part, ...]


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
    missed : ()
        See `Outlook`.
    effects : (H, S, M) or None
        If the first steps are fitted periods, their effects less those of the last fitted period.
    regimes
        If units switch groups, what `simulate` calls for their groups' fields in each step.
    correlation : (S,) or None
        That of any two units' errors in a period.
    """

    memory: Memory
    regressors: Values
    step: Values
    ids: Values
    missed: Values
    effects: Values | None
    regimes: Any = None
    correlation: Values | None = None


@program(static=["parts"])
def normal_components(
    design: Design, draws: State, origin: Origin, *, parts: Parts
) -> tuple[Array, Array]:
    """(H, S, M) The exact mean and sd of a linear model with normal errors, in each draw."""
    horizon, elapsed = len(origin.regressors), origin.step - design.steps[-1]
    fields = _move(design, draws, origin, parts, lambda *_: jnp.zeros((horizon, 1, 1)))
    mean, scale, _ = _run(design, draws, origin, parts, fields, jnp.zeros(horizon))

    # The outcome's error is one kind of innovation, and each field that moves adds another.
    def kinds(gap: Values | int) -> Array:
        steps = [Step(0.0, scale[0] ** 2), *_steps(draws, parts, jnp.asarray(gap)).values()]
        return jnp.array([jnp.broadcast_arrays(*step, scale[0])[:2] for step in steps]).swapaxes(
            0, 1
        )

    first = kinds(jnp.maximum(elapsed, 1))[1]
    if horizon == 1:
        return mean, jnp.sqrt(first.sum(0))[None]
    (links, usual), rho = kinds(1), _lag_coefficients(design, draws)[:, None]

    def respond(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        impulse, earlier = carry
        response = impulse + combine(earlier, rho)
        return (impulse * links, jnp.concatenate([response[None], earlier])[:-1]), response**2

    start = jnp.ones_like(links), jnp.zeros((len(rho), *links.shape))
    squares = jax.lax.scan(respond, start, length=horizon)[1]
    variances = squares * first + (squares.cumsum(0) - squares) * usual
    if origin.effects is not None:  # The fields start to move only after the fitted periods.
        moves = (jnp.arange(horizon) + elapsed - 1)[:, None, None, None]
        moved = jnp.where(moves < 0, 0, jnp.roll(variances[:, 1:], 1 - elapsed, 0))
        variances = variances.at[:, 1:].set(moved)
    return mean, jnp.sqrt(variances.sum(1))


@program(static=["parts", "paired"])
def simulate(
    key: Values, design: Design, draws: State, origin: Origin, *, parts: Parts, paired: bool
) -> tuple[Array, Array, Array]:
    """(H, S, M) The location and scale of each step given a simulated path, and that path.

    With `paired`, draws 2j and 2j + 1 must be the same, and get normal noise of opposite sign.
    """
    noise = Noise(len(origin.regressors), len(draws.labels), paired)

    def innovations(number: int, by_group: bool) -> Array:
        stream = split(key, 3 * number + 2)[3 * number + by_group]
        own = noise.by_label(stream, draws.labels) if by_group else noise.normal(stream)[..., None]
        return jnp.roll(own, origin.missed, 0)

    def errors_of(unit: Values) -> Array:
        own = fold_in(split(key, 3)[2], unit)
        error = noise.normal(split(own)[0])
        if (share := origin.correlation) is not None:
            shared = jnp.roll(noise.normal(fold_in(key, _SHARED_STREAM)), origin.missed, 0)
            error = jnp.sqrt(1 - share) * error + jnp.sqrt(share) * shared
        for part in reversed(parts):
            error = part.disturb(own, error, draws, noise)
        return error

    fields = _move(design, draws, origin, parts, innovations)
    if origin.regimes is not None:
        fields |= origin.regimes(key, origin, paired=paired)
    return _run(design, draws, origin, parts, fields, jax.vmap(errors_of, out_axes=2)(origin.ids))


def _steps(draws: State, parts: Parts, gap: Array) -> dict[str, Step]:
    """(S, 1) How each field that moves does so over a gap."""

    def of_draw(state: State) -> dict[str, Step]:
        return {name: step for part in parts for name, step in part.motion(state, gap).items()}

    return jax.tree.map(lambda values: values[:, None], jax.vmap(of_draw)(draws))


def _move(
    design: Design, draws: State, origin: Origin, parts: Parts, noise: Callable[[int, bool], Array]
) -> dict[str, Array]:
    """The moving fields in each of H periods. `noise` serves the n-th field of its kind."""
    elapsed = origin.step - design.steps[-1] + jnp.arange(len(origin.regressors))
    gaps = jnp.diff(jnp.maximum(elapsed, 0), prepend=0)
    fields, kinds = {}, list[bool]()

    def advance(value: Array, period: tuple[Step, Array]) -> tuple[Array, Array]:
        (link, variance), innovation = period
        value = link * value + jnp.sqrt(variance) * innovation
        return value, value

    for name, steps in jax.vmap(lambda gap: _steps(draws, parts, gap))(gaps).items():
        last = jnp.asarray(getattr(draws, name))
        by_group = last.ndim == 3
        periods = steps, noise(kinds.count(by_group), by_group)
        values = jax.lax.scan(advance, last.reshape(len(last), -1), periods)[1]
        fields[name] = values.reshape(-1, *last.shape)
        kinds.append(by_group)
    return fields


def _run(
    design: Design,
    draws: State,
    origin: Origin,
    parts: Parts,
    fields: dict[str, Array],
    errors: Array,
) -> tuple[Array, Array, Array]:
    """Each step's location, scale and outcome, given its moving fields and its errors."""

    def advance(memory: Memory, period: tuple) -> tuple[Memory, tuple[Array, ...]]:
        regressors, step, moved, error, effect = period
        data = design.columns(raw_columns(memory, regressors, step, design.past))
        axis = None if len(memory.first) == 1 else 1
        data = jax.tree.map(lambda columns: columns if axis is None else columns[:, :, None], data)
        laws = jax.vmap(functools.partial(row_law, parts=parts), (0, axis))(
            draws._replace(**moved), data
        )
        location, scale = design.centre[-1] + laws[0][:, 0], laws[1][:, 0]
        location += 0.0 if effect is None else effect
        if design.past.overlaps_lags:
            # Bounded terms may offset a rho above 1. Far from the origin they no longer can.
            distance = memory.recent[0] - origin.memory.recent[0]
            excess = jnp.maximum(_lag_coefficients(design, draws).sum(0) - 1, 0.0)
            location -= excess * (distance - jnp.clip(distance, -_NEAR_ORIGIN, _NEAR_ORIGIN))
        outcome = location + scale * error
        memory = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (*x.shape[:-2], *outcome.shape)), memory
        )
        seen = outcome
        if (link := design.link) is not None:
            seen = link.as_lag(link.observe(design.location + design.scale * outcome))
            seen = (seen - design.location) / design.scale
        return remember(memory, seen, regressors, step, design.past), (location, scale, outcome)

    horizon = len(origin.regressors)
    steps = origin.step + jnp.arange(horizon)
    periods = origin.regressors[:, :, None], steps, fields, errors, origin.effects
    # The first step's columns are the same in every draw, so it is taken apart from the rest.
    memory = jax.tree.map(lambda values: values[..., None, :], origin.memory)
    memory, first = advance(memory, jax.tree.map(lambda values: values[0], periods))
    if horizon == 1:
        return jax.tree.map(lambda values: values[None], first)
    later = jax.lax.scan(advance, memory, jax.tree.map(lambda values: values[1:], periods))[1]
    return jax.tree.map(lambda head, rest: jnp.concatenate([head[None], rest]), first, later)


def _lag_coefficients(design: Design, draws: State) -> Array:
    """(L, S, M) The coefficients of the outcome's lags, wherever they sit, but not their bends."""
    lags = jnp.arange(1, design.past.lags + 1)[:, None]
    by_group = jnp.tensordot((lags == design.grouped.source).astype(float), draws.group, (1, 1))
    is_lag = (lags == design.common.source) & jnp.isinf(design.common.high)
    return by_group + (is_lag @ draws.common.T)[..., None]
