"""The columns made from a unit's own past: one recursion, for fitting and for forecasting."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.programs import program
from bgre_jax.models.state import Values

_WINDOW = 7
_FADE = 0.65
# Changes, in units of their sd:
_SMALL_CHANGE, _TYPICAL_CHANGE = 0.05, 0.55

HISTORY = (
    "change",
    "previous change",
    "distance to mean",
    "distance to median",
    "mean change",
    "distance to recent mean",
    "recent change",
)
CURVES = (
    "log recent size",
    "change if restless",
    "distance to mean if restless",
    "damped change",
    "damped distance to median",
)
SEASON = ("season's level", "last season's level", "season's change")
VOLATILITY = (
    "level",
    "log recent size",
    "log last size",
    "log mean size",
    "distance to mean",
    "recency",
)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Past:
    """Which raw columns a model needs. `season` is the season's length, or 0."""

    lags: int
    n_regressors: int
    initial: bool = False
    history: bool = False
    volatility: bool = False
    season: int = 0

    def layout(self) -> dict[str, range]:
        """Where each kind of column lies among the raw columns."""
        widths = {
            "one": 1,
            "lags": self.lags,
            "regressors": self.n_regressors,
            "initial": int(self.initial),
            "history": len(HISTORY) * self.history,
            "curves": len(CURVES) * self.history,
            "changes": self.n_regressors * self.history,
            "season": len(SEASON) * bool(self.season),
            "volatility": len(VOLATILITY) * self.volatility,
        }
        layout, start = {}, 0
        for name, width in widths.items():
            layout[name] = range(start, start + width)
            start += width
        return layout

    @property
    def is_linear(self) -> bool:
        """Whether the outcome depends on its past only through its lags."""
        return not (self.history or self.volatility or self.season)


class _Mean(NamedTuple):
    """A running mean, in which earlier values may fade."""

    total: Array
    weight: Array

    def add(self, value: Array, fade: float = 1.0) -> "_Mean":
        is_known = ~jnp.isnan(value)
        return _Mean(
            jnp.where(is_known, fade * self.total + value, self.total),
            jnp.where(is_known, fade * self.weight + 1, self.weight),
        )

    @property
    def value(self) -> Array:
        return self.total / self.weight

    def deviation(self, overall: Array) -> Array:
        """The mean less another, shrunk by one observation, and NaN before any."""
        return (self.value - overall) * self.weight / (self.weight + 1)


class Memory(NamedTuple):
    """What is known of a unit before a period. Unknown values are NaN; units are the last axes.

    Attributes
    ----------
    recent : (W, ...)
        The outcome 1 to W calendar steps ago.
    regressors : (p, ...)
        The regressors one step ago.
    first
        The first outcome.
    overall, fading : of (3, ...)
        Running means of the outcome, its change and its change's size: of all, and of the recent.
    season_level, season_change : of (L, ...)
        The first two by season.
    """

    recent: Array
    regressors: Array
    first: Array
    overall: _Mean
    fading: _Mean
    season_level: _Mean
    season_change: _Mean


def raw_columns(memory: Memory, regressors: Array, step: Array, past: Past) -> Array:
    """(F, ...) A period's columns, in the order of `Past.layout`."""
    recent, shape = memory.recent, memory.first.shape
    regressors = jnp.broadcast_to(regressors, (len(regressors), *shape))
    parts = [jnp.ones((1, *shape)), recent[: past.lags], regressors]
    if past.initial:
        parts.append(memory.first[None])
    if past.is_linear:
        return jnp.concatenate(parts)

    last, change = recent[0], recent[0] - recent[1]
    mean, mean_change, mean_size = memory.overall.value
    recent_mean, recent_change, recent_size = memory.fading.value
    if past.history:
        to_median = last - _median(recent[:_WINDOW])
        restless = recent_size / (recent_size + _TYPICAL_CHANGE)
        history = [change, recent[1] - recent[2], last - mean, to_median, mean_change]
        history += [last - recent_mean, recent_change]
        curves = [_log_size(recent_size), change * restless, (last - mean) * restless]
        curves += [jnp.tanh(change / _TYPICAL_CHANGE), jnp.tanh(to_median / _TYPICAL_CHANGE)]
        parts += [jnp.stack(history + curves), regressors - memory.regressors]
    if past.season:
        levels = memory.season_level.deviation(mean)
        changes = memory.season_change.deviation(mean_change)
        now, before = step % past.season, (step - 1) % past.season
        parts.append(jnp.stack([levels[now], levels[before], changes[now]]))
    if past.volatility:
        sizes = map(_log_size, (recent_size, change, mean_size))
        parts.append(jnp.stack([last, *sizes, last - mean, jnp.full(shape, step, float)]))
    return jnp.concatenate(parts)


def _log_size(change: Array) -> Array:
    return jnp.log(jnp.abs(change) + _SMALL_CHANGE)


def remember(memory: Memory, outcome: Array, regressors: Array, step: Array, past: Past) -> Memory:
    """The memory one calendar step later, after this period's outcome, which may be NaN."""
    memory_after = memory._replace(recent=jnp.concatenate([outcome[None], memory.recent[:-1]]))
    if past.initial:
        first = jnp.where(jnp.isnan(memory.first), outcome, memory.first)
        memory_after = memory_after._replace(first=first)
    if past.is_linear:
        return memory_after
    change = outcome - memory.recent[0]
    seen = jnp.stack([outcome, change, jnp.abs(change)])
    is_now = (jnp.arange(past.season) == step % max(past.season, 1)).reshape(
        past.season, *[1] * outcome.ndim
    )
    return memory_after._replace(
        regressors=jnp.broadcast_to(regressors, memory.regressors.shape),
        overall=memory.overall.add(seen),
        fading=memory.fading.add(seen, _FADE),
        season_level=memory.season_level.add(jnp.where(is_now, outcome, jnp.nan)),
        season_change=memory.season_change.add(jnp.where(is_now, change, jnp.nan)),
    )


@program()
def replay(past: Past, outcome: Values, regressors: Values, steps: Values) -> tuple[Array, Memory]:
    """Run through a panel: give (F, T, N) raw columns, and the memory after the last period.

    `outcome` is (T, N), `regressors` is (p, T, N), and `steps` are the periods' calendar steps.
    """

    def visit(memory: Memory, period: tuple[Array, ...]) -> tuple[Memory, Array]:
        value, regressors, step, missed = period
        shifted = jnp.arange(len(memory.recent)) - missed
        memory = memory._replace(
            recent=jnp.where((shifted >= 0)[:, None], memory.recent[shifted.clip(0)], jnp.nan),
            regressors=jnp.where(missed > 0, jnp.nan, memory.regressors),
        )
        columns = raw_columns(memory, regressors, step, past)
        return remember(memory, value, regressors, step, past), columns

    periods = outcome, regressors.swapaxes(0, 1), steps, jnp.diff(steps, prepend=steps[0] - 1) - 1
    memory, columns = jax.lax.scan(visit, _blank_memory(past, outcome.shape[1]), periods)
    return columns.swapaxes(0, 1), memory


def _blank_memory(past: Past, n_units: int) -> Memory:
    def mean(*shape: int) -> _Mean:
        return _Mean(jnp.zeros((*shape, n_units)), jnp.zeros((*shape, n_units)))

    window = max(past.lags, 1 if past.is_linear else _WINDOW)
    return Memory(
        recent=jnp.full((window, n_units), jnp.nan),
        regressors=jnp.full((0 if past.is_linear else past.n_regressors, n_units), jnp.nan),
        first=jnp.full(n_units, jnp.nan),
        overall=mean(3 * (not past.is_linear)),
        fading=mean(3 * (not past.is_linear)),
        season_level=mean(past.season),
        season_change=mean(past.season),
    )


def _median(values: Array) -> Array:
    """The median of the known values along a short first axis, by ranks rather than sorting."""
    count = (~jnp.isnan(values)).sum(0)
    below = (values[:, None] < values).sum(0)
    low = jnp.where(below <= (count - 1) // 2, values, jnp.nan)
    high = jnp.where(below <= count // 2, values, jnp.nan)
    return (jnp.nanmax(low, 0) + jnp.nanmax(high, 0)) / 2
