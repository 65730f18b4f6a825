"""The regression's posterior predictive distribution, as a mixture over posterior draws.

`ModelPredictive` makes it a block of units at a time. It runs the model forward from the last
period: exactly if the model is linear with normal errors (`normal_components`), and otherwise by
simulation (`simulate`). Units that were not fitted first get groups and parameters from their own
history (`draw_newcomers`). A model without period effects can be corrected for shocks that its
units share (`shared_shocks`).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from bgre_jax._runtime import robust
from bgre_jax._runtime.arrays import Values, combine
from bgre_jax._runtime.programs import LIGHT_COMPILATION, block_values, on_cores, program
from bgre_jax._runtime.random import Key, Noise, categorical, fold_in, key_words, split
from bgre_jax._runtime.tracing import pad_to, power_of_two_above, power_of_two_below
from bgre_jax.core import likelihood, negative_binomial
from bgre_jax.core.design import Design, raw_columns, remember
from bgre_jax.core.moves import unit_block
from bgre_jax.core.part import (
    Approximated,
    ClusteringCovariates,
    ErrorDistribution,
    Part,
    Step,
    all_of,
    one_of,
)
from bgre_jax.core.state import State, grow, run_block
from bgre_jax.core.target import Target, redraw_rows
from bgre_jax.core.terms import Memory
from bgre_jax.core.tiles import padded_rows
from bgre_jax.errors import InputError
from bgre_jax.families.base import Origins
from bgre_jax.families.copula import Copula
from bgre_jax.families.regression.tables import (
    Posterior,
    at_zero,
    fitted_rows,
    row_distribution,
    row_distributions,
    unit_draws,
)
from bgre_jax.families.shocks import PeriodMeans, Shocks, learn_shocks
from bgre_jax.forecasting.mixture import USUAL_COMPONENTS, Mixture
from bgre_jax.forecasting.mixture import components as shapes
from bgre_jax.forecasting.mixture.limited import latent_errors
from bgre_jax.models.grouping import TraitTable, trait_values
from bgre_jax.models.problem import make_data, usable_rows
from bgre_jax.models.series import Series, columns_of
from bgre_jax.parts.counts import tune
from bgre_jax.samplers import counts
from bgre_jax.samplers.conditionals import draw_empty_slots, draw_unit_coefficients

# Running the model forward. The draws are `unit_draws` of M units in the last fitted period.


_NEAR_ORIGIN = 3.0
"""How far a simulated path may move, in sds of a change, before a rho above 1 is capped at 1."""

Parts = tuple[Part, ...]


class Origin(NamedTuple):
    """The starting point of M units' forecasts.

    Attributes
    ----------
    memory, regressors
        The units' past, and their (H, p, M) future regressors.
    step : ()
        The first forecast period's calendar step.
    ids : (M,)
        Numbers that key each unit's random draws, so that these do not depend on the other units.
    missed : ()
        See `ForecastInputs`.
    effects : (H, S, M) or None
        If the first steps are fitted periods, their effects less those of the last fitted period.
    regimes
        If units switch groups, a function that simulates their groups' fields in each step.
    scores : (H, S, M) or None
        Standard normal errors that depend on each other, to use in place of independent ones.
    """

    memory: Memory
    regressors: Values
    step: Values
    ids: Values
    missed: Values
    effects: Values | None
    regimes: Any = None
    scores: Values | None = None


@program(static=["parts"], cpu_options=LIGHT_COMPILATION)
def normal_components(
    design: Design, draws: State, origin: Origin, *, parts: Parts
) -> tuple[Array, Array]:
    """(H, S, M) The exact mean and sd of a linear model with normal errors, in each draw."""
    horizon, elapsed = len(origin.regressors), origin.step - design.steps[-1]
    fields = _future_fields(design, draws, origin, parts, lambda *_: jnp.zeros((horizon, 1, 1)))
    mean, scale, _ = _run_forward(design, draws, origin, parts, fields, jnp.zeros(horizon))

    # The outcome's error is one kind of innovation, and each time-varying field adds another.
    def kinds(gap: Values | int) -> Array:
        steps = [Step(0.0, scale[0] ** 2), *_steps(draws, parts, jnp.asarray(gap)).values()]
        pairs = [jnp.broadcast_arrays(*step, scale[0])[:2] for step in steps]
        return jnp.array(pairs).swapaxes(0, 1)

    first = kinds(jnp.maximum(elapsed, 1))[1]
    if horizon == 1:
        return mean, jnp.sqrt(first.sum(0))[None]
    (links, usual), rho = kinds(1), _lag_coefficients(design, draws)[:, None]

    def respond(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        impulse, earlier = carry
        response = impulse + combine(earlier, rho)
        return (impulse * links, jnp.concatenate([response[None], earlier])[:-1]), response**2

    # The forecast variance sums the squared impulse responses to each kind of innovation.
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

    With `paired`, draws 2j and 2j + 1 must be the same, and get antithetic normal noise.
    """
    noise = Noise(len(origin.regressors), len(draws.labels), paired)

    def innovations(number: int, by_group: bool) -> Array:
        stream = split(key, 3 * number + 2)[3 * number + by_group]
        own = noise.by_label(stream, draws.labels) if by_group else noise.normal(stream)[..., None]
        return jnp.roll(own, origin.missed, 0)

    def errors_of(unit: Values, scores: Values | None) -> Array:
        own = fold_in(split(key, 3)[2], unit)
        error = noise.normal(split(own)[0]) if scores is None else jnp.asarray(scores)
        for part in reversed(all_of(parts, ErrorDistribution)):
            error = part.disturb(own, error, draws, noise)
        return error

    fields = _future_fields(design, draws, origin, parts, innovations)
    if origin.regimes is not None:
        fields |= origin.regimes(key, origin, paired=paired)
    errors = jax.vmap(errors_of, (0, 2), 2)(origin.ids, origin.scores)
    if (link := design.link) is None or not link.is_count:
        return _run_forward(design, draws, origin, parts, fields, errors)

    def counts_of(step: Array, location: Array, scale: Array, error: Array) -> Array:
        def of_unit(unit: Values, *own: Array) -> Array:
            return negative_binomial.draw(fold_in(fold_in(split(key, 3)[2], unit), step), *own)

        mean = link.mean(design.location + location)
        drawn = jax.vmap(of_unit, (0, 1, 1, 1), 1)(origin.ids, mean, scale**-2, error)
        return link.latent(link.low + drawn) - design.location

    return _run_forward(design, draws, origin, parts, fields, errors, counts_of)


def _steps(draws: State, parts: Parts, gap: Array) -> dict[str, Step]:
    """(S, 1) The transition of each time-varying field over `gap` periods."""

    def of_draw(state: State) -> dict[str, Step]:
        return {name: step for part in parts for name, step in part.motion(state, gap).items()}

    return jax.tree.map(lambda values: values[:, None], jax.vmap(of_draw)(draws))


def _future_fields(
    design: Design, draws: State, origin: Origin, parts: Parts, noise: Callable[[int, bool], Array]
) -> dict[str, Array]:
    """Simulate the time-varying fields over H periods.

    ``noise(n, by_group)`` gives the innovations of the n-th field by group, or the n-th common one.
    """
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


def _run_forward(
    design: Design,
    draws: State,
    origin: Origin,
    parts: Parts,
    fields: dict,
    errors: Array,
    outcome_of: Callable[..., Array] = lambda step, location, scale, error: (
        location + scale * error
    ),
) -> tuple[Array, Array, Array]:
    """(H, S, M) Each step's location, scale and outcome, given time-varying fields and errors."""

    def advance(memory: Memory, period: tuple) -> tuple[Memory, tuple[Array, ...]]:
        regressors, step, moved, error, effect = period
        data = design.columns(raw_columns(memory, regressors, step, design.past))
        axis = None if len(memory.first) == 1 else 1
        data = jax.tree.map(lambda columns: columns if axis is None else columns[:, :, None], data)
        in_each_draw = jax.vmap(functools.partial(row_distribution, parts=parts), (0, axis))
        mean, scale = (values[:, 0] for values in in_each_draw(draws._replace(**moved), data))
        location = design.centre[-1] + mean
        location += 0.0 if effect is None else effect
        if design.past.overlaps_lags:
            # Clipped terms may offset a rho above 1, but not beyond their range. So cap it there.
            distance = memory.recent[0] - origin.memory.recent[0]
            excess = jnp.maximum(_lag_coefficients(design, draws).sum(0) - 1, 0.0)
            location -= excess * (distance - jnp.clip(distance, -_NEAR_ORIGIN, _NEAR_ORIGIN))
        outcome = outcome_of(step, location, scale, error)
        shape = outcome.shape
        memory = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-2], *shape)), memory)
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
    """(L, S, M) The lags' coefficients, common or grouped, without those of hinges in the lags."""
    lags = jnp.arange(1, design.past.lags + 1)[:, None]
    by_group = jnp.tensordot((lags == design.grouped.source).astype(float), draws.group, (1, 1))
    is_lag = (lags == design.common.source) & jnp.isinf(design.common.high)
    return by_group + (is_lag @ draws.common.T)[..., None]


# Units that were not fitted.


_WIDEST_NEW_GROUP = 25.0
"""A new group's variance has no prior mean, so it is capped at this multiple of the largest."""

_LATENT_SWEEPS = 10


def draw_newcomers(posterior: Posterior, states: State, origins: Origins, key: np.ndarray) -> State:
    """Draw new units' groups and own parameters in each of S `states`, given any history.

    The states returned hold these units in place of the fitted ones. A row outside the fitted
    periods takes the effects of the latest fitted period before it. New units' first outcomes date
    from another time than the fitted units', so they are not used as clustering covariates.
    """
    design, structure = posterior.design, posterior.structure
    series, membership, traits = origins.series, origins.membership, origins.traits
    raw, outcome = columns_of(series, design)[0], series.y.T
    periods = (np.searchsorted(design.steps, series.steps, side="right") - 1).clip(0)
    rows = usable_rows(raw, outcome, design.past)
    data = make_data(design, structure.parts, raw, outcome, rows, periods)
    if membership is not None:
        data = data._replace(membership=pad_to(membership.T, data.active.shape))

    if part := one_of(structure.parts, ClusteringCovariates):
        table, scales = traits or TraitTable.empty(len(series.y)), posterior.prior.own[part.name]
        values = trait_values(table, scales, len(data.active))
        levels = pad_to(values.levels, (states.trait_odds.shape[1], len(data.active)))
        data = data._replace(traits=values._replace(levels=levels))

    states = states._replace(**dict.fromkeys(states.along("unit")))
    n_rows = padded_rows(len(design.steps), len(posterior.units))
    gaps = pad_to(np.diff(design.steps, prepend=design.steps[0] - 1), (n_rows,))
    periods = pad_to(periods[: len(data.gaps)], data.gaps.shape)
    target = Target(structure, data, posterior.prior)
    states = grow(states, states.sizes.shape[-1] + 1)
    return jax.tree.map(np.asarray, _draw_in_each_state(key, states, target, gaps, periods))


@program()
def _draw_in_each_state(
    key: Values, states: State, target: Target, gaps: Values, periods: Values
) -> State:
    def in_draw(numbered: tuple[Array, State]) -> State:
        (key_components, key_units), state = split(fold_in(key, numbered[0])), numbered[1]
        no_units = jax.tree.map(jnp.zeros_like, target.data)._replace(gaps=gaps)
        state = state._replace(labels=jnp.zeros(len(no_units.active), jnp.int32))
        state = with_new_groups(key_components, state, target._replace(data=no_units))
        local = _draw_units(key_units, _on_rows(state, target, periods), target)
        latent = local.along("row", "unit")
        return state._replace(**{k: v for k, v in local.along("unit").items() if k not in latent})

    return jax.lax.map(in_draw, (jnp.arange(len(states.clock)), states))


def with_new_groups(rng_key: Key, state: State, target: Target) -> State:
    """Draw the empty components from the base measure. The last gets all unassigned weight."""
    state = draw_empty_slots(rng_key, state, target)
    largest = jnp.where(state.sizes > 0, state.variance, 0.0).max()
    rest = jnp.maximum(1 - jnp.exp(state.log_weights).sum(), 0.0)
    return state._replace(
        variance=jnp.minimum(state.variance, _WIDEST_NEW_GROUP * largest),
        log_weights=jnp.asarray(state.log_weights).at[-1].set(jnp.log(rest)),
    )


def _on_rows(state: State, target: Target, periods: Values) -> State:
    """The state with its fields by period at the new units' rows, and those by unit restarted."""
    values, fields = dict(state), target.structure.fields()
    for name, field in fields.items():
        if "unit" in (axes := field.axes.split()):
            values[name] = field.starting_value(target, len(state.sizes))
        elif "row" in axes:
            values[name] = jnp.take(state[name], periods, axes.index("row"))
    return State.of(values, state.axes | {name: field.axes for name, field in fields.items()})


def _log_likelihoods(state: State, target: Target) -> Array:
    """(K, N) Log likelihoods by component, without latent outcomes, which would slow the chain."""
    if "latent" in state:
        marginal = state._replace(latent=None)
        return likelihood.in_each_component(likelihood.log_likelihood, marginal, target)
    parameters = likelihood.component_parameters(state, target)
    return likelihood.component_likelihood(state, target)(parameters)


def _draw_units(rng_key: Key, state: State, target: Target) -> State:
    """Draw labels and unit parameters: exactly, or by a short chain given latent variables."""
    parts = target.structure.parts
    blocks = [unit_block(part) for part in parts if part.fields_along("unit")]
    is_count = bool(one_of(parts, Approximated) and len(state.unit))

    def sweep(count: Array, state: State) -> State:
        key_labels, key_units, key_rows, *keys = split(fold_in(rng_key, count), 3 + len(blocks))
        log_odds = _log_likelihoods(state, target)
        log_odds += target.structure.partition.log_label_prior(state, target)
        old, state = state, state._replace(labels=categorical(key_labels, log_odds)[0])
        if "latent" in state:
            state = redraw_rows(fold_in(key_rows, count), state, target)
        if is_count:  # This clock runs through a fit's first sweeps at several times their pace.
            state = likelihood.carry_units(old, state, target)._replace(clock=jnp.int32(4 * count))
            state = tune(None, counts.draw_unit_coefficients(key_units, state, target), target)
        else:
            state = draw_unit_coefficients(key_units, state, target)
        state = redraw_rows(key_rows, state, target)
        for key, block in zip(keys, blocks, strict=True):
            state = state._replace(**run_block(block, key, state, target)[0])
        return state

    has_latents = blocks or any(part.redraw() for part in parts)
    n_sweeps = 2 * _LATENT_SWEEPS if is_count else _LATENT_SWEEPS if has_latents else 1
    return jax.lax.fori_loop(0, n_sweeps, sweep, state)


# Shocks that units share, in a regression that has no term for them.


_DRAWS, _LARGEST_ERROR = 16, 6.0


def shared_shocks(posterior: Posterior, series: Series) -> Shocks:
    """Estimate the shocks that the fitted units share, from their standardised residuals.

    A regression without period effects counts N units in T periods as N T independent errors.
    Shared shocks number only T, so it is overconfident about its intercept, and about any total.
    """
    steps, rng = posterior.design.steps, np.random.default_rng(0)
    errors, moves = np.full((2, len(steps), len(posterior.units)), np.nan)
    lagged = series.as_lags(posterior.design.link).y.T
    changes = robust.changes(lagged)[np.isin(series.steps, steps)]
    for rows in fitted_rows(posterior, series, posterior.draws.spaced(_DRAWS)):
        mixture, observed = rows.distribution, rows.observed[:, None]
        if mixture.link is None:
            mean, variance = shapes.moments(*mixture.error_shape)
            drawn = ((observed - mixture.loc) / mixture.scale - mean) / np.sqrt(variance)
        else:
            drawn = latent_errors(rng, mixture.link, observed, mixture.loc, mixture.scale)
        at = np.searchsorted(steps, rows.steps), np.searchsorted(posterior.units, rows.units)
        errors[at] = drawn.mean(1).clip(-_LARGEST_ERROR, _LARGEST_ERROR)
        moves[at] = changes[at] / np.mean(mixture.scale, 1)
    shocks = learn_shocks(PeriodMeans.of(errors))
    drift = float(robust.mean(moves.clip(-_LARGEST_ERROR, _LARGEST_ERROR).ravel(), empty=0.0))
    spurious = drift * shocks.drift_shrinkage(drift, shocks.n_periods)
    return shocks._replace(spurious_drift=spurious, errors=errors)


def with_shocks(states: State, shocks: Shocks) -> tuple[State, np.ndarray]:
    """Widen S draws for shared shocks. Also return the (S,) ranks of those shocks' variances.

    Each draw takes one of the shocks' possible variances. All its intercepts shift together, by the
    sampling error of the mean of the observed shocks. The shifts are antithetic, so they cancel.
    """
    pair, side = np.divmod(np.arange(len(states.clock)), 2)
    rank = pair % len(shocks.shared)
    rng = np.random.default_rng(0)
    scores = rng.permutation(ndtri(0.5 + (np.arange(pair[-1] + 1) + 0.5) / (pair[-1] + 1) / 2))
    error = (1 - 2 * side) * scores[pair] * np.sqrt(shocks.shared[rank] / shocks.n_periods)
    group = np.array(states.group)
    group[:, 0] += (error - shocks.spurious_drift)[:, None] * np.sqrt(states.variance)
    variance = states.variance * shocks.inflation[rank, None] ** 2
    return states._replace(group=group, variance=variance), rank


# The predictive distribution.


_VALUES_AT_ONCE = 2**17
_LEAST_BLOCK, _MOST_UNITS = 128, 2**21
_COMPONENTS_IN_ALL = 2**25


def one_step(
    posterior: Posterior, states: State, series: Series, regressors: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """(N, S) The normal components of a linear model's next period, given its (N, p) regressors.

    Every unit of the `series` must be fitted. The arrays may be traced.
    """
    design, units, parts = posterior.design, posterior.units, posterior.structure.row_parts
    memory = columns_of(series, design)[1]
    memory = jax.tree.map(lambda values: values[..., : len(units)], memory)
    origin = Origin(memory, regressors.T[None], series.steps[-1] + 1, units, np.array(0), None)
    draws = unit_draws(states, parts, units, np.array([len(design.steps) - 1]))
    mean, sd = normal_components(design.at_last_period(), draws, origin, parts=parts)
    return mean[0].T * design.scale + design.location, sd[0].T * design.scale


class ModelPredictive:
    """The forecasts of M units for the H calendar steps after a panel's last period.

    With normal errors and linear dynamics, every component is an exact normal. Otherwise a
    component is the exact distribution of one step, given a simulated path up to it.
    """

    is_simulated = False

    def __init__(
        self, posterior: Posterior, origins: Origins, seed: int, most: int = USUAL_COMPONENTS
    ) -> None:
        design, (series, fitted, regressors) = posterior.design, origins[:3]
        self._missed = origins.missed
        self._posterior, self._fitted, self._seed = posterior, fitted, seed
        self._regressors, self._step = regressors, np.array(series.steps[-1] + 1, np.int64)
        self._parts = posterior.structure.row_parts
        self._is_exact = design.past.is_linear and all(part.is_linear for part in self._parts)
        self._is_exact &= not self.is_simulated
        self._memory = jax.tree.map(np.asarray, columns_of(series, design)[1])
        # Only the last fitted period enters a forecast, so one program serves any length of panel.
        self._design = design.at_last_period()

        # Programs always see this many draws, so that one serves any number of stored draws.
        affordable = max(_COMPONENTS_IN_ALL // len(posterior.units), 32)
        self._width = min(most, power_of_two_below(affordable))
        self._block_size = min(
            power_of_two_below(
                block_values(_VALUES_AT_ONCE) // (self._width * regressors.shape[1])
            ),
            power_of_two_above(max(len(posterior.units), len(fitted), _LEAST_BLOCK)),
        )
        copies = 1 if self._is_exact else 2
        self._states = posterior.draws.spaced(self._width // copies)
        self._shocks = origins.shocks
        if origins.shocks is not None:
            self._states, self._ranks = with_shocks(self._states, origins.shocks)
        self.n_components = len(self._states.clock) * copies
        self._draws = np.arange(self._width) // copies % len(self._states.clock)

        self._new = np.flatnonzero(fitted < 0)
        self._newcomers = None
        if len(self._new):
            new = origins.of_units(self._new)
            self._newcomers = draw_newcomers(posterior, self._states, new, key_words(seed, 0))

    def components(self, rows: np.ndarray) -> Mixture:
        """The mixtures of some units, with `loc` and `scale` of shape (len(rows), H, S)."""
        key, parts = key_words(self._seed, 1), self._parts
        location, scale = np.empty((2, len(rows), self._regressors.shape[1], self.n_components))

        def fill(block: slice) -> None:
            arguments = self._arguments(rows[block], self._draws)
            result: tuple[jax.Array, ...]
            if self._is_exact:
                result = normal_components(*arguments, parts=parts)
            else:
                result = simulate(key, *arguments, parts=parts, paired=True)
            real = np.s_[:, : self.n_components, : len(rows[block])]
            own_location, own_scale = (np.asarray(x)[real].transpose(2, 0, 1) for x in result[:2])
            location[block] = self._restore(own_location)
            scale[block] = self._restore(own_scale, shift=False)

        on_cores(fill, self._blocks(len(rows)))
        shape = {name: self.by_component(name) for part in parts for name in part.shape}
        weight = np.full(self.n_components, 1 / self.n_components)
        return Mixture(weight, location, scale, link=self._design.link, **shape)

    def by_component(self, name: str) -> np.ndarray:
        """(S, ...) A field of the state, in the draw behind each component."""
        return np.asarray(self._states[name])[self._draws[: self.n_components]]

    def paths(self, n: int, seed: int) -> np.ndarray:
        """(n, M, H) Independent draws, each joint over units and horizons."""
        rng, paths = np.random.default_rng(seed), np.empty((n, *self._regressors.shape[:2]))
        rows = np.arange(len(self._fitted))
        for start in range(0, n, self._width):
            draws = rng.integers(len(self._states.clock), size=self._width)
            key, scores = key_words(seed, 2, start), None
            if self._copula is not None:
                ranks = self._ranks[draws[: n - start]]
                scores = self._copula.draw(len(ranks), int(rng.integers(2**31)), ranks)
            for block in self._blocks(len(rows)):
                design, units, origin = self._arguments(rows[block], draws)
                if scores is not None:
                    own = scores[:, block].transpose(2, 0, 1).astype(float)
                    origin = origin._replace(scores=pad_to(own, (self._width, self._block_size)))
                drawn = simulate(key, design, units, origin, parts=self._parts, paired=False)
                outcomes = np.asarray(drawn[2]).transpose(1, 2, 0)[: n - start, : len(rows[block])]
                paths[start : start + self._width, block] = self._restore(outcomes)
        return paths if self._design.link is None else self._design.link.observe(paths)

    @functools.cached_property
    def _copula(self) -> Copula | None:
        """How the errors go together, if the forecasts allow for shocks that the model omits."""
        if self._shocks is None or self._shocks.errors is None:
            return None
        errors = np.where(self._fitted < 0, np.nan, self._shocks.errors[:, self._fitted])
        return Copula(errors, self._regressors.shape[1], missed=self._missed)

    def _blocks(self, n_rows: int) -> list[slice]:
        size = self._block_size
        return [slice(start, start + size) for start in range(0, n_rows, size)]

    def _arguments(self, rows: np.ndarray, draws: np.ndarray) -> tuple[Design, State, Origin]:
        """A block's design, draws and origin, padded with repeats to the compiled size."""
        block = np.resize(rows, self._block_size)
        origin = Origin(
            jax.tree.map(lambda values: values[..., block], self._memory),
            self._regressors[block].transpose(1, 2, 0),
            self._step,
            (block + _MOST_UNITS * self._missed).astype(np.uint32),
            np.array(self._missed),
            self._fitted_effects(block, draws),
        )
        last = np.array([len(self._posterior.design.steps) - 1])
        return self._design, self._units(block, last, draws), origin

    def _fitted_effects(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray | None:
        """The `Origin.effects` of some units."""
        design = self._posterior.design
        if not len(periods := np.flatnonzero(design.steps >= self._step)):
            return None
        units, columns = self._units(rows, periods, draws), at_zero(design, periods)
        own = np.asarray(row_distributions(units, columns, parts=self._parts)[0]).swapaxes(0, 1)
        own = own + design.centre[periods, None, None]
        effects = np.zeros((self._regressors.shape[1], *own.shape[1:]))
        is_within = (ahead := design.steps[periods] - self._step) < len(effects)
        effects[ahead[is_within]] = (own - own[-1])[is_within]
        return effects

    def _units(self, rows: np.ndarray, periods: np.ndarray, draws: np.ndarray) -> State:
        """The `unit_draws` of some units, whether fitted or new."""
        fitted = self._fitted[rows]
        units = unit_draws(self._states, self._parts, fitted.clip(0), periods)
        if self._newcomers is not None:
            at = np.searchsorted(self._new, rows).clip(max=len(self._new) - 1)
            theirs = unit_draws(self._newcomers, self._parts, at, periods).along("unit").items()
            units = units._replace(
                **{name: np.where(fitted < 0, new, getattr(units, name)) for name, new in theirs}
            )
        return jax.tree.map(lambda values: values[draws], units)

    def _restore(self, values: np.ndarray, *, shift: bool = True) -> np.ndarray:
        """Convert to the outcome's own units, and refuse values that would overflow."""
        design = self._posterior.design
        if not (np.abs(values) < 1e150 / max(float(design.scale), 1)).all():
            raise InputError(
                "The fitted dynamics are explosive, and overflow within the horizon. Use a "
                "shorter one, or model the outcome's log or its changes."
            )
        return values * design.scale + design.location * shift
