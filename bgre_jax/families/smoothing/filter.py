"""Exponential smoothing (ETS): the parameter sets that a group can follow, and their recursion."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.programs import program
from bgre_jax._runtime.tracing import padded_size

# --------------------------------------------------------------------------------------------------
# The smoothing rules that a group can follow.


N_RULES = 512

# Trend gain, damping, pull of the drift, and rho.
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
# Season gain, share of the borrowed shape, and the cycles that it is worth.
_SEASONS = [(0, 0, 1e9), (0.05, 0, 0), (0.3, 0, 0), (0, 1, 30), (0.05, 1, 4), (0.2, 1, 1.5)]
_SCALE_GAINS = [0.02, 0.1, 0.25]
_LIMITS = [2.5, 5.0, 20.0]

BREAK_SIZE = 8.0
"""The typical changes beyond which a change is a break."""


class Rules(NamedTuple):
    """(R,) The parameters of some rules. `filter.advance` has their equations.

    Attributes
    ----------
    logged
        1 for a rule that works on the log of the outcome, and 0 for one on the outcome itself.
    level_gain, trend_gain, season_gain, scale_gain
        The shares of an error by which each state moves.
    damping
        The share of the slope that lasts a period.
    pull
        The share of the unit's long-run drift that is added each period.
    rho
        The share of the level's distance from the unit's mean that lasts a period.
    borrowed, trust
        1 if the season starts from a shape of the panel's, and the cycles that this is worth.
    limit
        The most scales that a lone error counts for. A second of the same sign counts in full.
    break_size : ()
        An error of more scales than this moves the level, but starts no trend.
    """

    logged: np.ndarray
    level_gain: np.ndarray
    trend_gain: np.ndarray
    damping: np.ndarray
    pull: np.ndarray
    rho: np.ndarray
    season_gain: np.ndarray
    borrowed: np.ndarray
    trust: np.ndarray
    scale_gain: np.ndarray
    limit: np.ndarray
    break_size: float = np.inf

    def take(self, positions: np.ndarray) -> "Rules":
        """The rules at some positions."""
        return Rules._make([*(np.asarray(one)[positions] for one in self[:-1]), self.break_size])


def rule_bank(*, seasonal: bool, may_log: bool) -> Rules:
    """The rules among which groups choose, each as probable as another beforehand.

    They are spread evenly over all combinations of the settings, by a Halton sequence.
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
    return Rules._make([*np.column_stack(columns).T.copy(), BREAK_SIZE])


def _radical_inverse(base: int) -> np.ndarray:
    powers = base ** np.arange(N_RULES.bit_length())
    digits = np.arange(N_RULES)[:, None] // powers % base
    return digits @ (1 / base / powers) + 1e-9


# --------------------------------------------------------------------------------------------------
# The recursion that a rule follows through a unit's periods, for many units and rules at once.


DF = 5
"""The degrees of freedom of the errors in the likelihood."""

MEMORY = 0.97
"""The weight that a period's log likelihood keeps after a cycle of seasons."""

_DRIFT_PRIOR, _SCALE_PRIOR = 3, 2
"""The periods that the starting drift and scale are worth."""

_DRIFT_CYCLES = 20
_LOG_CONSTANT = math.lgamma((DF + 1) / 2) - math.lgamma(DF / 2) - math.log(DF * math.pi) / 2
_CELLS_AT_ONCE = 2**12
_LEAST_SCALE = 0.02


class Inputs(NamedTuple):
    """What the filter reads of n units, in each of two forms: as they are, and logged.

    Attributes
    ----------
    z : (T, n, 2)
        The outcome less the regressors' part, in the unit's typical changes. NaN where absent.
    log_slope : (T, n, 2)
        The log of the derivative of `z` by the outcome. NaN in periods that are not scored.
    shape : (m, n, 2)
        The borrowed season, whose first row belongs to the first period.
    drift : (n, 2)
        The drift expected before any data.
    """

    z: np.ndarray
    log_slope: np.ndarray
    shape: np.ndarray
    drift: np.ndarray


class Track(NamedTuple):
    """(n, R) Each unit's states under each rule, after a period.

    Attributes
    ----------
    level, slope, drift, mean, scale
        `mean` is the unit's average so far, without its season.
    excess
        The part of the last error that was beyond the rule's limit.
    evidence
        The weighted log likelihood so far.
    """

    level: Values
    slope: Values
    drift: Values
    mean: Values
    scale: Values
    excess: Values
    evidence: Values


def expected_step(rules: Rules, level: Values, slope: Values, drift: Values, mean: Values) -> Any:
    """By how much the level is expected to move in the next period."""
    return rules.damping * slope + rules.pull * drift + (1 - rules.rho) * (mean - level)


def advance(
    rules: Rules, track: Track, season: Array, row: tuple[Array, ...], length: int
) -> tuple[Track, Array]:
    """Update the states, and this period's seasonal term, by one period.

    The outcome is ``level + expected_step + season + scale * e``, with Student `e`. Each state
    then moves by its share of the error. Early on the shares are larger, so that states are
    averages of what has been seen. A break leaves the slope and the drift as they were.
    A gap moves the level by its expected step and nothing else.

    `row` has the outcome, its log slope, and how many outcomes the unit has had before: in all,
    and in this season.
    """
    z, log_slope, seen, cycles = row
    is_known, is_first = ~jnp.isnan(z), seen == 0
    step = expected_step(rules, *track[:4])
    error = jnp.where(is_known, z - track.level - step - season, 0.0)
    surprise = 1 + jnp.minimum((error / track.scale) ** 2, 1e6) / DF
    # In single precision the log is vectorised, and seven digits are plenty for odds.
    penalty = jnp.log((track.scale * surprise ** ((DF + 1) // 2)).astype(jnp.float32))
    score = jnp.where(jnp.isnan(log_slope), 0.0, _LOG_CONSTANT + log_slope - penalty)

    is_unlearned = (cycles == 0) & (rules.trust == 0)
    bound = rules.limit * track.scale
    excess = jnp.where(is_first | is_unlearned, 0.0, error - jnp.clip(error, -bound, bound))
    is_shift = excess * track.excess > 0
    counted = jnp.where(is_shift, error, error - excess)
    gain = jnp.where(is_unlearned, 0.0, rules.level_gain)
    gain = jnp.maximum(gain, 1 / (seen + 1))
    move = jnp.where(is_first, 0.0, step + gain * counted)
    level = track.level + jnp.where(is_first, error, move)
    is_usual = is_known & ~is_first & ~is_unlearned
    usual = jnp.where(is_usual, error - excess, 0.0)
    trending = jnp.where(jnp.abs(error) > rules.break_size * track.scale, 0.0, gain * usual)
    drift_gain = is_usual / jnp.minimum(seen + _DRIFT_PRIOR, _DRIFT_CYCLES * length)
    season_gain = jnp.maximum(rules.season_gain, 1 / (cycles + 1 + rules.trust))
    season_gain *= jnp.where(is_unlearned | is_first, 1 - gain, 1 - gain / 2)
    n_errors = jnp.maximum(seen - length * (rules.trust == 0), 0) + _SCALE_PRIOR
    scale_gain = is_usual * jnp.maximum(rules.scale_gain, 1 / n_errors)
    size = jnp.minimum(jnp.abs(error), 6 * track.scale)
    after = Track(
        level=level,
        slope=rules.damping * track.slope + rules.trend_gain * trending,
        drift=track.drift + drift_gain * (step + trending - track.drift),
        mean=track.mean + is_known * (level + (1 - gain) * usual - track.mean) / (seen + 1),
        scale=jnp.maximum(track.scale + scale_gain * (size - track.scale), _LEAST_SCALE),
        excess=jnp.where(is_known, excess * ~is_shift, track.excess),
        evidence=track.evidence * MEMORY ** (1 / length) + score,
    )
    return after, season + season_gain * (error - excess)


@program(static=["keep"])
def _run(rules: Rules, inputs: Inputs, counts: tuple[Array, Array], keep: bool) -> Any:
    """Every period's states and seasonal term if `keep`, or else the last evidence."""

    def by_rule(values: Array) -> Array:
        return jnp.where(rules.logged > 0, values[..., 1:], values[..., :1])

    def period(carry: tuple[Track, Array], row: tuple) -> tuple[tuple[Track, Array], Any]:
        (track, seasons), (component, z, log_slope, seen, cycles) = carry, row
        row = by_rule(z), by_rule(log_slope), seen[:, None], cycles[:, None]
        track, season = advance(rules, track, seasons[component], row, len(seasons))
        return (track, seasons.at[component].set(season)), (track, season) if keep else None

    drift, seasons = by_rule(jnp.asarray(inputs.drift)), by_rule(jnp.asarray(inputs.shape))
    zero = jnp.zeros_like(drift)
    start = Track(zero, zero, drift, zero, zero + 1, zero, zero), seasons * rules.borrowed
    components = jnp.arange(len(inputs.z)) % len(seasons)
    (last, _), kept = jax.lax.scan(period, start, (components, inputs.z, inputs.log_slope, *counts))
    return kept if keep else last.evidence


def log_likelihoods(rules: Rules, inputs: Inputs) -> np.ndarray:
    """(n, R) Each unit's weighted log likelihood under each rule."""
    table = np.empty((len(inputs.drift), len(rules.logged)))
    for units, tile, counts in _tiles(rules, inputs):
        table[units] = np.asarray(_run(rules, tile, counts, False))[: len(table[units])]
    return table


def tracks(rules: Rules, inputs: Inputs) -> Iterator[tuple[slice, Track, np.ndarray]]:
    """A few units at a time: their (T, n, R) states after each period, and seasonal terms.

    Those are the (m + T, n, R) terms in force for each period, and for a cycle after the last.
    """
    for units, tile, counts in _tiles(rules, inputs):
        real = np.s_[-len(inputs.z) :, : len(inputs.drift[units])]
        track, seasons = _run(rules, tile, counts, True)
        first = inputs.shape[:, units][..., rules.logged.astype(int)] * rules.borrowed
        seasons = np.concatenate([first, np.asarray(seasons)[real]])
        yield units, Track(*(np.asarray(values)[real] for values in track)), seasons


def _tiles(rules: Rules, inputs: Inputs) -> Iterator[tuple[slice, Inputs, tuple]]:
    """Pieces of one shape, with empty periods put first so that panels share a program."""
    n_periods, length = len(inputs.z), len(inputs.shape)
    size, extra = _CELLS_AT_ONCE // len(rules.logged), padded_size(n_periods, 16, 2) - n_periods
    for start in range(0, len(inputs.drift), size):
        units = np.arange(start, start + size).clip(max=len(inputs.drift) - 1)
        z, log_slope = (
            np.concatenate([np.full((extra, size, 2), np.nan), values[:, units]])
            for values in inputs[:2]
        )
        known = ~np.isnan(z[..., 0])
        cycles = np.zeros((-(-len(z) // length) * length, size))
        cycles[: len(z)] = known
        cycles = cycles.reshape(-1, length, size).cumsum(0).reshape(-1, size)[: len(z)]
        shape = np.roll(inputs.shape[:, units], extra, 0)
        counts = known.cumsum(0, float) - known, cycles - known
        yield slice(start, start + size), Inputs(z, log_slope, shape, inputs.drift[units]), counts
