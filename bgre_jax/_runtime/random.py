"""Random numbers for Gibbs sweeps: a counter-based generator, and draws from distributions.

A sweep makes dozens of small draws. With `jax.random`, each split and each draw is a loop that
costs more to run and to compile than the arithmetic around it (see ``docs/performance.md``). Here
a key is a position in the SplitMix64 sequence (Steele, Lea and Flood, 2014), and is split at trace
time. An element's bits depend on its coordinates and not on its array's shape, so adding room for
groups, or padding the units, changes no draw.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from bgre_jax._runtime.arrays import (
    Values,
    batch_max,
    by_unit,
    exp_of_negative,
    log,
    materialize,
    sine,
)
from bgre_jax._runtime.fusion import is_fusing
from bgre_jax._runtime.programs import accelerator_bytes

_LONG = 100
"""The size above which an array repays a vectorised loop of its own."""
_FAR_TAIL = 6.0
"""The sds beyond which inverting the normal distribution function loses too many digits."""
_UNDERFLOW = 30.0
"""The sds soon after which normal probabilities underflow."""
_MOST_PROPOSALS = 2**14
"""The most proposals that an accelerator makes at once for one array, in place of a loop."""
_CANDIDATES_AT_ONCE = 8
_GOLDEN = 0x9E3779B97F4A7C15
_WORD = 2**64 - 1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stream:
    """A position in the sequence: a traced 64-bit word, plus an offset known at trace time."""

    word: Array
    offset: int = field(default=0, metadata={"static": True})


Key: TypeAlias = Values | Stream
"""A JAX key, its two 32-bit words, or a key that `split` or `fold_in` derived from either."""


def _mix(word: Any) -> Any:
    """SplitMix64's mixing function, of a Python integer or of an array of words."""
    is_int = isinstance(word, int)
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        word ^= word >> shift
        word = word * factor & _WORD if is_int else word * np.uint64(factor)
    return word ^ (word >> 31)


def _stream(rng_key: Key) -> Stream:
    if isinstance(rng_key, Stream):
        return rng_key
    if not jax.enable_x64.value:
        raise RuntimeError("The samplers compute in float64: use `with jax.enable_x64(True):`.")
    if jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key):
        rng_key = jax.random.key_data(jnp.asarray(rng_key))
    words = jnp.asarray(rng_key, jnp.uint64)
    return Stream(materialize(_mix((words[0] << 32) + words[1] + 1)))


def split(rng_key: Key, count: int = 2) -> list[Stream]:
    """Independent keys, at no cost when the program runs."""
    parent = _stream(rng_key)
    offsets = (_mix(parent.offset + (child + 1) * _GOLDEN & _WORD) for child in range(count))
    return [Stream(parent.word, offset) for offset in offsets]


def fold_in(rng_key: Key, counter: Values) -> Stream:
    """An independent key for each value of a traced counter."""
    parent = _stream(rng_key)
    start = parent.word + np.uint64(_mix(parent.offset ^ _WORD))
    return Stream(_mix(start + jnp.asarray(counter, jnp.uint64) * np.uint64(_GOLDEN)))


def jax_key(rng_key: Key) -> Array:
    """A key for `jax.random`, which libraries and users' blocks take."""
    bits = _bits(rng_key, (2,)).astype(jnp.uint32)
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def key_words(*seeds: int) -> np.ndarray:
    """A key as two 32-bit words, from whole numbers, without touching a device."""
    return np.random.SeedSequence([len(seeds), *seeds]).generate_state(2)


def _bits(rng_key: Key, shape: tuple[int, ...]) -> Array:
    """64 random bits for each element. Each axis steps through the sequence by its own stride."""
    stream = _stream(rng_key)
    position = stream.word + np.uint64(stream.offset)
    for axis in range(len(shape)):
        stride = np.uint64(_mix(axis) | 1 if axis else _GOLDEN)
        position += jax.lax.broadcasted_iota(jnp.uint64, shape, axis) * stride
    return _mix(position)


def uniform(rng_key: Key, shape: tuple[int, ...] = ()) -> Array:
    """Uniform draws strictly between 0 and 1."""
    from_one_to_two = (_bits(rng_key, shape) >> 12) | np.uint64(0x3FF << 52)
    return jax.lax.bitcast_convert_type(from_one_to_two, jnp.float64) - (1 - 2.0**-53)


def _uniform_at(rng_key: Key, positions: Array) -> Array:
    """``uniform(rng_key, (n,))[positions]``, without drawing the other elements."""
    stream = _stream(rng_key)
    return uniform(Stream(stream.word + positions * np.uint64(_GOLDEN), stream.offset))


def normal(rng_key: Key, shape: tuple[int, ...] = ()) -> Array:
    """Standard normal draws, by the Box-Muller transform."""
    radius, angle = (uniform(key, shape) for key in split(rng_key))
    sine_of = sine if angle.size > _LONG or is_fusing() else jnp.sin
    draws = jnp.sqrt(-2 * _log(radius)) * sine_of(np.pi * (angle - 0.5))
    return materialize(draws) if draws.size > _LONG else draws


def _log(values: Array) -> Array:
    """The log, in a loop of its own for a long array: a call to libm stops a loop vectorising."""
    return materialize(log(materialize(values))) if values.size > _LONG else log(values)


def categorical(rng_key: Key, log_odds: Array) -> tuple[Array, Array]:
    """N categorical draws from (K, N) log odds, and the logs of their normalising constants."""
    choice = Choice.of(rng_key, log_odds)
    return choice.drawn, choice.top + jnp.log(choice.total)


class Choice(NamedTuple):
    """N categorical draws by inverse CDF, from categories that arrive a few at a time.

    This is weighted reservoir sampling: the draw so far competes with each new block of categories.

    Attributes
    ----------
    drawn
        The draw among the categories so far.
    top, total
        Their greatest log odds, and the sum of their odds relative to it.
    """

    drawn: Array
    top: Array
    total: Array

    @classmethod
    def empty(cls, size: int) -> "Choice":
        """The choice before any category."""
        return cls(jnp.zeros(size, jnp.int32), jnp.full(size, -1e300), jnp.zeros(size))

    @classmethod
    def of(cls, rng_key: Key, log_odds: Array) -> "Choice":
        """The choice among (K, N) categories that all arrive at once."""
        positions = jnp.arange(log_odds.shape[1], dtype=jnp.uint32)
        names = jnp.arange(len(log_odds), dtype=jnp.int32)
        return cls.empty(len(positions)).among(rng_key, positions, names, log_odds)

    @classmethod
    def of_candidates(
        cls, rng_key: Key, is_candidate: Array, positions: Array, log_odds: Callable[[Array], Array]
    ) -> "Choice":
        """The choice among some of K categories, a few at a time, so that the rest cost little.

        `log_odds` maps k categories to (k, N) values, with minus infinity for K, which is padding.
        """
        width = min(_CANDIDATES_AT_ONCE, size := len(is_candidate))
        ranks = materialize(jnp.cumsum(is_candidate, dtype=jnp.int32))

        def visit(count: Array, choice: Choice) -> Choice:
            wanted = count * width + jnp.arange(width, dtype=jnp.int32)
            names = materialize((ranks <= wanted[:, None]).sum(1, dtype=jnp.int32))
            return choice.among(fold_in(rng_key, count), positions, names, log_odds(names))

        # On an accelerator a loop of unknown length waits for the host. Padding changes no draw.
        rounds = -(-size // width) if accelerator_bytes() else batch_max(-(-ranks[-1] // width))
        return jax.lax.fori_loop(0, rounds, visit, cls.empty(len(positions)))

    def among(self, rng_key: Key, positions: Array, names: Array, log_odds: Array) -> "Choice":
        """Add k categories, with (k,) `names` and (k, N) log odds, for the units at `positions`."""
        log_odds = materialize(log_odds)
        top = jnp.maximum(self.top, log_odds.max(0))
        chance = _uniform_at(rng_key, positions)
        rescale, odds, chance = materialize(
            (exp_of_negative(materialize(self.top - top)), exp_of_negative(log_odds - top), chance)
        )
        # Unrolled, the running sums are one vectorised pass that stores nothing.
        *cumulative, total = itertools.accumulate([self.total * rescale, *odds])
        passed = materialize(sum((part < chance * total).astype(jnp.int32) for part in cumulative))
        drawn = jnp.where(passed > 0, by_unit(names, jnp.maximum(passed - 1, 0)), self.drawn)
        return Choice(drawn, top, total)


def positive_normal(rng_key: Key, mean: Array) -> Array:
    """Draws from ``Normal(mean, 1)`` truncated to positive values."""
    chance, mean = materialize((uniform(rng_key, mean.shape), mean))
    twice_mass = materialize(jax.lax.erfc(-jnp.maximum(mean, -_FAR_TAIL) / math.sqrt(2)))
    below = jnp.maximum(chance * twice_mass, 2.0**-53)
    near = mean - math.sqrt(2) * materialize(jax.lax.erf_inv(below - 1))
    # In the far tail, invert the cumulative hazard instead, taking the hazard h to be linear. At 0,
    # h is Laplace's continued fraction for the inverse Mills ratio, with slope h (h - depth).
    depth, excess = jnp.maximum(-mean, _FAR_TAIL), -_log(chance)
    hazard = depth + 1 / (depth + 2 / (depth + 3 / (depth + 4 / depth)))
    far = 2 * excess / (hazard + jnp.sqrt(hazard**2 + 2 * hazard * (hazard - depth) * excess))
    return jnp.maximum(jnp.where(mean > -_FAR_TAIL, near, far), 0.0)


def log_gamma(rng_key: Key, shape: Array) -> Array:
    """Logs of ``Gamma(shape, 1)`` draws, which stay finite for tiny shapes."""
    key_gamma, key_boost = split(rng_key)
    small = shape < 1
    boost = jnp.where(small, log(uniform(key_boost, shape.shape)) / shape, 0.0)
    return log(gamma_above_one(key_gamma, shape + small)) + boost


def gamma_above_one(rng_key: Key, shape: Array) -> Array:
    """``Gamma(shape, 1)`` draws for shapes of at least 1, by Marsaglia and Tsang (2000)."""
    return _rejection(rng_key, lambda key: _propose_gamma(key, shape), shape.shape, 0.95)


def truncated_gamma(rng_key: Key, shape: Array, bound: Array) -> Array:
    """``Gamma(shape, 1)`` draws truncated to values below `bound`, which may be infinite.

    A bound in the bulk or above it is met by plain rejection. For one in the lower tail, the log
    of the draw is proposed from the exponential that touches its concave log density there.
    """
    shape, bound = jnp.broadcast_arrays(shape, bound)
    small, in_tail = shape < 1, bound < jnp.maximum(shape - 0.4 * jnp.sqrt(shape), shape / 4)

    def propose(key: Key) -> tuple[Array, Array]:
        key_bulk, *keys_tail = split(key, 3)
        bulk, accepted = _propose_gamma(key_bulk, shape + small)
        first, second = (log(uniform(key, shape.shape)) for key in keys_tail)
        # `first` gives the factor U^(1/shape) for a shape below 1, or else the tail's proposal.
        step = first / jnp.where(in_tail, shape - bound, shape)
        shrink = jnp.exp(step)
        bulk *= jnp.where(small, shrink, 1.0)
        return (
            jnp.where(in_tail, bound * shrink, bulk),
            ~jnp.where(in_tail, second > bound * (1 + step - shrink), ~accepted | (bulk > bound)),
        )

    return _rejection(rng_key, propose, shape.shape, 0.3)


def _propose_gamma(rng_key: Key, shape: Array) -> tuple[Array, Array]:
    key_normal, key_accept = split(rng_key)
    mode = shape - 1 / 3
    draw = normal(key_normal, shape.shape)
    cube = (1 + draw * jax.lax.rsqrt(9 * mode)) ** 3
    log_ratio = draw**2 / 2 + mode * (1 - cube + _log(jnp.abs(cube)))
    # Written as a rejection so that a NaN shape ends the loop, and shows in the result.
    rejected = (cube <= 0) | (_log(uniform(key_accept, shape.shape)) > log_ratio)
    return mode * cube, ~rejected


def _rejection(
    rng_key: Key,
    propose: Callable[[Key], tuple[Array, Array]],
    shape: tuple[int, ...],
    least_acceptance: float,
) -> Array:
    """Each element's first accepted proposal, or NaN if there is none.

    An accelerator waits for the host in each turn of a loop of unknown length. So for a small array
    it makes at once enough proposals that all fail with a probability under 2**-64.
    """
    rng_key, enough = _stream(rng_key), math.ceil(-64 / math.log2(1 - least_acceptance))
    if accelerator_bytes() and enough * math.prod(shape) <= _MOST_PROPOSALS:
        counts = jnp.arange(enough, dtype=jnp.uint32)
        proposals, accepted = jax.vmap(lambda count: propose(fold_in(rng_key, count)))(counts)
        first = jnp.take_along_axis(proposals, accepted.argmax(0)[None], 0)[0]
        return jnp.where(accepted.any(0), first, jnp.nan)

    # A negative value marks an element that is still waiting.
    def attempt(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        count, draws = carry
        proposal, accepted = propose(fold_in(rng_key, count))
        return count + 1, jnp.where((draws < 0) & accepted, proposal, draws)

    def waiting(carry: tuple[Any, Array]) -> Array:
        return (carry[1] < 0).any() & (carry[0] < 1000)

    draws = jax.lax.while_loop(waiting, attempt, (jnp.uint32(0), jnp.full(shape, -1.0)))[1]
    return jnp.where(draws < 0, jnp.nan, draws)


def mass(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Each interval's standard normal probability, as ``(p, s)`` for ``p * exp(s)``.

    `s` is 0 unless the interval is so far out that its probability could underflow.
    """
    lower, upper, _, moved = _in_lower_tail(lower, upper)
    return _cdf(upper) - _cdf(lower), -moved * (_UNDERFLOW + moved / 2)


def normal_between(rng_key: Key, lower: Array, upper: Array) -> Array:
    """Standard normal draws truncated to the intervals, by inverse CDF."""
    lower, upper, sign, moved = materialize(_in_lower_tail(lower, upper))
    below, chance = _cdf(lower), uniform(rng_key, lower.shape)
    draws = ndtri(materialize(below + chance * (_cdf(upper) - below)))
    return sign * (jnp.clip(draws, lower, upper) - moved)


def _in_lower_tail(lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    """Reflect intervals into the lower tail, where the CDF is precise, and shift far ones inwards.

    Returns the new ends, the sign of the reflection and the shift.
    """
    is_mirrored = lower + upper > 0
    lower, upper = jnp.where(is_mirrored, -upper, lower), jnp.where(is_mirrored, -lower, upper)
    moved = jnp.maximum(-_UNDERFLOW - upper, 0.0)
    return lower + moved, upper + moved, jnp.where(is_mirrored, -1.0, 1.0), moved


def _cdf(x: Array) -> Array:
    return jax.lax.erfc(x * -math.sqrt(0.5)) / 2


class Noise(NamedTuple):
    """Random numbers for H steps of S simulated paths, in antithetic pairs if `paired`."""

    horizon: int
    n_draws: int
    paired: bool

    def normal(self, rng_key: Key) -> Array:
        """(H, S) Standard normal draws."""
        return normal(rng_key, (self.horizon, self.n_draws))[:, self._mirrored] * self._sign

    def gamma(self, rng_key: Key, shape: Values) -> Array:
        """(H, S) Gamma draws of (S,) shapes above 1."""
        shapes = jnp.broadcast_to(shape, (self.horizon, self.n_draws))
        return gamma_above_one(rng_key, shapes)[:, self._mirrored]

    def by_label(self, rng_key: Key, labels: Values) -> Array:
        """(H, S, M) Normal draws that the units of one group share."""

        def path(draw: Array, label: Values) -> Array:
            return normal(fold_in(fold_in(rng_key, draw), label), (self.horizon,))

        paths = jax.vmap(jax.vmap(path, (None, 0), 1), out_axes=1)(self._mirrored, labels)
        return paths * self._sign[:, None]

    @property
    def _mirrored(self) -> Array:
        """(S,) The path whose numbers each path takes: itself, or the first of its pair."""
        draw = jnp.arange(self.n_draws)
        return draw - draw % 2 if self.paired else draw

    @property
    def _sign(self) -> Array:
        return jnp.where(self._mirrored == jnp.arange(self.n_draws), 1.0, -1.0)
