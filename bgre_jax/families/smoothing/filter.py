"""Exponential smoothing (ETS): the candidate parameter sets, the recursions and the likelihood.

The equations are in the docstring of `bgre_jax.families.smoothing`. `advance` is one period of
them, and `log_likelihoods` runs it through T periods for n units under R parameter sets.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values, materialize
from bgre_jax._runtime.programs import block_values, program
from bgre_jax._runtime.tracing import padded_size, power_of_two_below
from bgre_jax.executors import map_shards
from bgre_jax.samplers.driver import CPU_OPTIONS

N_SETS = 512
_OUTCOMES_IN_SHARD = 2**18

# Each row is (trend_gain, damping, drift_weight, rho).
_TRENDS = [
    (0.0, 0.0, 0.0, 1.0),
    (0.0, 0.0, 0.0, 0.9),
    (0.0, 0.0, 0.0, 0.6),
    (0.0, 0.0, 0.5, 1.0),
    (0.0, 0.0, 1.0, 1.0),
    (0.1, 0.85, 0.5, 1.0),
    (0.1, 0.95, 0.0, 1.0),
    (0.3, 0.5, 0.75, 1.0),
    (0.3, 0.85, 0.25, 1.0),
    (0.7, 0.6, 0.75, 1.0),
    (0.7, 0.9, 0.25, 1.0),
]
_LEVEL_GAINS = [0.05, 0.15, 0.3, 0.5, 0.75, 0.9, 1.0, 1.0]
# Each row is (season_gain, shared_season, prior_cycles).
_SEASONS = [(0, 0, 1e9), (0.05, 0, 0), (0.3, 0, 0), (0, 1, 30), (0.05, 1, 4), (0.2, 1, 1.5)]
_SCALE_GAINS = [0.02, 0.1, 0.25]
_LIMITS = [2.5, 5.0, 20.0]

BREAK_SIZE = 8.0
"""A change of more than this many typical changes is a structural break."""


class ParameterSets(NamedTuple):
    """(R,) The parameters of R exponential smoothing models.

    Attributes
    ----------
    logged
        1 if the log of the outcome is smoothed, and 0 if the outcome itself is.
    level_gain, trend_gain, season_gain, scale_gain
        The smoothing parameters alpha, beta, gamma and kappa: each state's response to an error.
    damping, drift_weight
        The weights phi and w of the slope and of the long-run drift in the expected step.
    rho
        The autoregressive coefficient of the level around the unit's mean.
    shared_season, prior_cycles
        1 if the season starts at a shape of the panel's and 0 if at zero, and the number of
        observed cycles that this start counts as.
    limit
        An isolated error is clipped at this many scales. A second of the same sign is not.
    break_size : ()
        An error of more scales than this moves the level, but not the slope or the drift.
    """

    logged: np.ndarray
    level_gain: np.ndarray
    trend_gain: np.ndarray
    damping: np.ndarray
    drift_weight: np.ndarray
    rho: np.ndarray
    season_gain: np.ndarray
    shared_season: np.ndarray
    prior_cycles: np.ndarray
    scale_gain: np.ndarray
    limit: np.ndarray
    break_size: float = np.inf

    def take(self, positions: np.ndarray) -> "ParameterSets":
        """Select the parameter sets at some positions."""
        arrays = (np.asarray(one)[positions] for one in self[:-1])
        return ParameterSets._make([*arrays, self.break_size])


def candidate_sets(*, seasonal: bool, may_log: bool) -> ParameterSets:
    """The `N_SETS` parameter sets among which groups choose, all equally probable a priori.

    A Halton (1960) sequence spreads them evenly over the combinations of the values above.
    """
    settings: list[Sequence] = [
        [0.0, 1.0] if may_log else [0.0],
        _LEVEL_GAINS,
        _TRENDS,
        _SEASONS if seasonal else _SEASONS[:1],
        _SCALE_GAINS,
        _LIMITS,
    ]
    columns = [
        np.array(choices, float)[(_radical_inverse(base) * len(choices)).astype(int)]
        for choices, base in zip(settings, (2, 3, 11, 5, 7, 13), strict=True)
    ]
    return ParameterSets._make([*np.column_stack(columns).T.copy(), BREAK_SIZE])


def _radical_inverse(base: int) -> np.ndarray:
    """The van der Corput sequence in a base, which is one coordinate of a Halton sequence."""
    powers = base ** np.arange(N_SETS.bit_length())
    digits = np.arange(N_SETS)[:, None] // powers % base
    return digits @ (1 / base / powers) + 1e-9


DF = 5
"""The degrees of freedom of the Student errors in the likelihood."""

FORGETTING = 0.97
"""The factor by which a period's log likelihood is discounted in each seasonal cycle."""

_DRIFT_PRIOR, _SCALE_PRIOR = 3, 2
"""The numbers of observations that the initial drift and the initial scale count as."""

_DRIFT_CYCLES = 20
_LOG_CONSTANT = math.lgamma((DF + 1) / 2) - math.lgamma(DF / 2) - math.log(DF * math.pi) / 2
_CELLS_AT_ONCE = 2**13
_LEAST_SCALE = 0.02


class Inputs(NamedTuple):
    """The standardised data of n units. The last axis is the form: in levels, then in logs.

    Attributes
    ----------
    z : (T, n, 2)
        The outcome less the regressors' part, over the unit's typical change. NaN where missing.
    log_jacobian : (T, n, 2)
        The log of dz/dy. NaN in periods that the likelihood omits.
    shape : (m, n, 2)
        The initial season from the panel's shapes. Its first row belongs to the first period.
    drift : (n, 2)
        The initial drift.
    """

    z: np.ndarray
    log_jacobian: np.ndarray
    shape: np.ndarray
    drift: np.ndarray

    def shards(self) -> Iterator[tuple[slice, "Inputs"]]:
        """Yield runs of units that are worth sending to a worker."""
        size = power_of_two_below(block_values(_OUTCOMES_IN_SHARD) // len(self.z))
        for start in range(0, len(self.drift), size):
            units = slice(start, start + size)
            z, log_jacobian, shape = (values[:, units] for values in self[:3])
            yield units, Inputs(z, log_jacobian, shape, self.drift[units])


class FilterState(NamedTuple):
    """(n, R) Each unit's states under each parameter set, after a period.

    ``mean`` is the running mean of the deseasonalised outcome, ``excess`` is the part of the last
    error that was clipped off, and ``log_likelihood`` is the discounted sum so far.
    """

    level: Values
    slope: Values
    drift: Values
    mean: Values
    scale: Values
    excess: Values
    log_likelihood: Values


def expected_step(
    sets: ParameterSets, level: Values, slope: Values, drift: Values, mean: Values
) -> Any:
    """The expected change d in the level over the next period."""
    return sets.damping * slope + sets.drift_weight * drift + (1 - sets.rho) * (mean - level)


def advance(
    sets: ParameterSets, filtered: FilterState, season: Array, row: tuple[Array, ...], length: int
) -> tuple[FilterState, Array]:
    """Update the states, the log likelihood and this period's seasonal term by one outcome.

    The plain recursions are modified in three ways. Gains are at least 1 / (outcomes so far), so
    early states are running means. Errors are clipped at the set's ``limit``, unless two in a row
    exceed it with the same sign, which shifts the level. A missing outcome has an error of zero.

    `row` holds z, its log Jacobian, and the unit's count of earlier outcomes: in all, and in this
    season. `length` is the number of seasons in a cycle.
    """
    z, log_jacobian, seen, cycles = row
    is_known, is_first = ~jnp.isnan(z), seen == 0
    step = expected_step(sets, *filtered[:4])
    error = jnp.where(is_known, z - filtered.level - step - season, 0.0)
    student = 1 + jnp.minimum((error / filtered.scale) ** 2, 1e6) / DF
    # The Student log density. In single precision the log is vectorised, and 7 digits suffice.
    penalty = jnp.log((filtered.scale * student ** ((DF + 1) // 2)).astype(jnp.float32))
    score = jnp.where(jnp.isnan(log_jacobian), 0.0, _LOG_CONSTANT + log_jacobian - penalty)

    # A season without an initial value absorbs its first error, which is then no outlier.
    is_new_season = (cycles == 0) & (sets.prior_cycles == 0)
    bound = sets.limit * filtered.scale
    excess = jnp.where(is_first | is_new_season, 0.0, error - jnp.clip(error, -bound, bound))
    is_shift = excess * filtered.excess > 0
    counted = jnp.where(is_shift, error, error - excess)
    gain = jnp.where(is_new_season, 0.0, sets.level_gain)
    gain = jnp.maximum(gain, 1 / (seen + 1))
    move = jnp.where(is_first, 0.0, step + gain * counted)
    level = filtered.level + jnp.where(is_first, error, move)
    is_usual = is_known & ~is_first & ~is_new_season
    usual = jnp.where(is_usual, error - excess, 0.0)
    trending = jnp.where(jnp.abs(error) > sets.break_size * filtered.scale, 0.0, gain * usual)
    drift_gain = is_usual / jnp.minimum(seen + _DRIFT_PRIOR, _DRIFT_CYCLES * length)
    season_gain = jnp.maximum(sets.season_gain, 1 / (cycles + 1 + sets.prior_cycles))
    season_gain *= jnp.where(is_new_season | is_first, 1 - gain, 1 - gain / 2)
    n_errors = jnp.maximum(seen - length * (sets.prior_cycles == 0), 0) + _SCALE_PRIOR
    scale_gain = is_usual * jnp.maximum(sets.scale_gain, 1 / n_errors)
    size = jnp.minimum(jnp.abs(error), 6 * filtered.scale)
    after = FilterState(
        level=level,
        slope=sets.damping * filtered.slope + sets.trend_gain * trending,
        drift=filtered.drift + drift_gain * (step + trending - filtered.drift),
        mean=filtered.mean + is_known * (level + (1 - gain) * usual - filtered.mean) / (seen + 1),
        scale=jnp.maximum(filtered.scale + scale_gain * (size - filtered.scale), _LEAST_SCALE),
        excess=jnp.where(is_known, excess * ~is_shift, filtered.excess),
        log_likelihood=filtered.log_likelihood * FORGETTING ** (1 / length) + score,
    )
    return after, season + season_gain * (error - excess)


@program(static=["room"], cpu_options=CPU_OPTIONS)
def _run(sets: ParameterSets, inputs: Inputs, counts: tuple, slots: Values, room: int) -> Any:
    """Scan `advance`, and write each period's states to its slot in a buffer of `room` periods.

    Return the buffer and all seasonal terms, or with no room only the log likelihood.
    """

    def in_own_form(values: Array) -> Array:
        return jnp.where(sets.logged > 0, values[..., 1:], values[..., :1])

    def period(carry: tuple, row: tuple) -> tuple[tuple, Any]:
        (filtered, seasons, kept), (phase, slot, z, log_jacobian, seen, cycles) = carry, row
        row = in_own_form(z), in_own_form(log_jacobian), seen[:, None], cycles[:, None]
        # Unless the season is read out first, XLA copies the whole cycle before it writes to it.
        season = materialize(jax.lax.dynamic_index_in_dim(seasons, phase, keepdims=False))
        filtered, season = materialize(advance(sets, filtered, season, row, len(seasons)))
        seasons = jax.lax.dynamic_update_index_in_dim(seasons, season, phase, 0)
        if room:
            write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=slot, axis=0)
            kept = jax.tree.map(write, kept, filtered)
        return (filtered, seasons, kept), season if room else None

    drift, seasons = in_own_form(jnp.asarray(inputs.drift)), in_own_form(jnp.asarray(inputs.shape))
    zero, seasons = jnp.zeros_like(drift), seasons * sets.shared_season
    first = FilterState(zero, zero, drift, zero, zero + 1, zero, zero)
    start = first, seasons, jax.tree.map(lambda _: jnp.zeros((room, *zero.shape)), first)
    rows = jnp.arange(len(slots)) % len(seasons), slots, inputs.z, inputs.log_jacobian, *counts
    (last, _, kept), later = jax.lax.scan(period, start, rows)
    return (kept, jnp.concatenate([seasons, later])) if room else last.log_likelihood


def log_likelihoods(sets: ParameterSets, inputs: Inputs) -> np.ndarray:
    """(n, R) Each unit's discounted log likelihood under each set, before tempering."""
    shards = ((sets, some) for _, some in inputs.shards())
    return np.concatenate(map_shards(_log_likelihoods, shards))


def _log_likelihoods(sets: ParameterSets, inputs: Inputs) -> np.ndarray:
    table = np.empty((len(inputs.drift), len(sets.logged)))
    for units, tile, counts in _tiles(sets, inputs):
        table[units] = _run(sets, tile, counts, np.zeros(len(tile.z), np.int32), 0)
    return table


def traced_log_likelihoods(sets: ParameterSets, inputs: Inputs, counts: tuple) -> Array:
    """`log_likelihoods` in one piece, which can be differentiated. `counts_of` gives `counts`."""
    return _run(sets, inputs, counts, np.zeros(len(inputs.z), np.int32), 0)


def filtered_tiles(
    sets: ParameterSets, inputs: Inputs, periods: np.ndarray
) -> Iterator[tuple[np.ndarray, FilterState, Array]]:
    """Yield tiles of n units, with their states after some periods and their seasonal terms.

    The (P, n, R) states and (T + m, n, R) terms stay on the device, and are padded: the states with
    further rows, the terms with earlier ones, and the last tile with repeats of its last unit. Row
    t of the terms is the one that forecasts period t. No period may be given twice.
    """
    spare = padded_size(len(periods), 16, 2)
    for units, tile, counts in _tiles(sets, inputs):
        slots = np.full(len(tile.z), spare, np.int32)
        slots[periods - len(inputs.z)] = np.arange(len(periods))
        filtered, seasons = _run(sets, tile, counts, slots, spare + 1)
        yield units, filtered, seasons


def filter_states(
    sets: ParameterSets, inputs: Inputs
) -> Iterator[tuple[slice, FilterState, np.ndarray]]:
    """Yield slices of the units with their `filtered_tiles` of all periods, without the padding."""
    n_periods, length = len(inputs.z), len(inputs.shape)
    for units, filtered, seasons in filtered_tiles(sets, inputs, np.arange(n_periods)):
        run, size = slice(units[0], units[-1] + 1), units[-1] + 1 - units[0]
        states = FilterState(*(np.asarray(values)[:n_periods, :size] for values in filtered))
        yield run, states, np.asarray(seasons)[-n_periods - length :, :size]


def _tiles(sets: ParameterSets, inputs: Inputs) -> Iterator[tuple[np.ndarray, Inputs, tuple]]:
    """Cut the units into equal tiles, and prepend empty periods, so that panels share a program."""
    n_periods, length = len(inputs.z), len(inputs.shape)
    extra, n_sets = padded_size(n_periods, 16, 2) - n_periods, len(sets.logged)
    size, per_unit = _CELLS_AT_ONCE // n_sets, (n_periods + extra) * n_sets
    size = max(size, min(block_values(0) // per_unit, padded_size(len(inputs.drift), size)))
    for start in range(0, len(inputs.drift), size):
        units = np.arange(start, start + size).clip(max=len(inputs.drift) - 1)
        z, log_jacobian = (
            np.concatenate([np.full((extra, size, 2), np.nan), values[:, units]])
            for values in inputs[:2]
        )
        shape = np.roll(inputs.shape[:, units], extra, 0)
        tile = Inputs(z, log_jacobian, shape, inputs.drift[units])
        yield units, tile, counts_of(z, length)


def counts_of(z: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """(T, n) Each unit's number of earlier outcomes: in all, and in the same season."""
    known = ~np.isnan(z[..., 0])
    cycles = np.zeros((-(-len(z) // length) * length, size := z.shape[1]))
    cycles[: len(z)] = known
    cycles = cycles.reshape(-1, length, size).cumsum(0).reshape(-1, size)[: len(z)]
    return known.cumsum(0, float) - known, cycles - known
