"""Random numbers for Gibbs sweeps: a cheap kind of JAX key, and truncated draws.

A sweep makes dozens of small draws, and on a CPU each call of JAX's default generator is a loop
that costs more than the arithmetic around it. `fast_key` gives a key that all of `jax.random`
accepts, whose bits are SplitMix64's mixing function (Steele, Lea and Flood, 2014) of the key and
an element's coordinates. So an element's draw does not depend on its array's shape, and growing
the capacity of groups, or padding the units, changes no draw.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl
from jax.scipy.special import ndtr, ndtri

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mix(word: Array) -> Array:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


def _step(word: Array, counter: Array) -> Array:
    return _mix(word + (counter + np.uint64(1)) * _GOLDEN)


def _words(key: Array, shape: tuple[int, ...]) -> Array:
    """One word for each element: every axis is a stream seeded by the axes before it."""
    word = jax.lax.bitcast_convert_type(key, jnp.uint64)
    for size in shape:
        word = _step(word[..., None], jnp.arange(size, dtype=jnp.uint64))
    return word


def _as_key(word: Array) -> Array:
    return jax.lax.bitcast_convert_type(word, jnp.uint32)


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _as_key(_mix(seed.astype(jnp.uint64) + _GOLDEN)),
    split=lambda key, shape: _as_key(_words(key, tuple(shape))),
    fold_in=lambda key, data: _as_key(_step(~_words(key, ()), data.astype(jnp.uint64))),
    random_bits=lambda key, width, shape: _words(key, tuple(shape)).astype(f"uint{width}"),
    name="splitmix64",
    tag="sm64",
)


def fast_key(rng_key: Array) -> Array:
    """A key of the cheap kind, made from any JAX key or from two 32-bit words."""
    if not jax.config.jax_enable_x64:
        raise RuntimeError("The samplers compute in float64: use `with jax.enable_x64(True):`.")
    if jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key):
        rng_key = jax.random.key_data(rng_key)
    word = _step(_words(rng_key[:2], ()), jnp.uint64(0))
    return jax.random.wrap_key_data(_as_key(word), impl=_SPLITMIX)


def key_words(*seeds: int) -> np.ndarray:
    """Two 32-bit words for `fast_key`, from whole numbers, without touching a device."""
    return np.random.SeedSequence([len(seeds), *seeds]).generate_state(2)


def uniform(rng_key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Uniform draws strictly between 0 and 1."""
    bits = jax.random.bits(rng_key, shape, jnp.uint64) >> np.uint64(12)
    return (bits.astype(jnp.int64).astype(float) + 0.5) * 2.0**-52


def categorical(rng_key: Array, log_odds: Array) -> tuple[Array, Array]:
    """Draw along the first axis by inverting the CDF. Also give the log of the odds' sum."""
    top = log_odds.max(0)
    cumulative = jnp.cumsum(jnp.exp(log_odds - top), axis=0)
    threshold = uniform(rng_key, top.shape) * cumulative[-1]
    return (cumulative < threshold).sum(0, dtype=jnp.int32), top + jnp.log(cumulative[-1])


def positive_normal(rng_key: Array, mean: Array) -> Array:
    """Draws from ``Normal(mean, 1)`` truncated to positive values."""
    chance = uniform(rng_key, mean.shape)
    near = mean - ndtri(chance * ndtr(jnp.maximum(mean, -37.0)))
    # Beyond 37 sd the mass underflows, and the tail is inverted by its asymptotic form.
    depth = -jnp.minimum(mean, -37.0)
    excess = -jnp.log(chance)
    far = 2 * excess / (jnp.sqrt((depth + 1 / depth) ** 2 + 2 * excess) + depth + 1 / depth)
    return jnp.maximum(jnp.where(mean > -37.0, near, far), 0.0)


def log_gamma(rng_key: Array, shape: Array) -> Array:
    """Logs of ``Gamma(shape, 1)`` draws, which stay finite for tiny shapes."""
    key_gamma, key_boost = jax.random.split(rng_key)
    small = shape < 1
    boost = jnp.where(small, jnp.log(uniform(key_boost, shape.shape)) / shape, 0.0)
    return jnp.log(gamma_above_one(key_gamma, shape + small)) + boost


def gamma_above_one(rng_key: Array, shape: Array) -> Array:
    """``Gamma(shape, 1)`` draws for shapes of at least 1, by Marsaglia and Tsang (2000)."""
    return _rejection(rng_key, lambda key: _propose_gamma(key, shape), shape.shape)


def truncated_gamma(rng_key: Array, shape: Array, bound: Array) -> Array:
    """``Gamma(shape, 1)`` draws truncated to values below `bound`, which may be infinite.

    A bound in the bulk or above it is met by plain rejection. For one in the lower tail, the log
    of the draw is proposed from the exponential that touches its concave log density there.
    """
    shape, bound = jnp.broadcast_arrays(shape, bound)
    small, in_tail = shape < 1, bound < jnp.maximum(shape - 0.4 * jnp.sqrt(shape), shape / 4)

    def propose(key: Array) -> tuple[Array, Array]:
        key_bulk, key_tail = jax.random.split(key)
        bulk, accepted = _propose_gamma(key_bulk, shape + small)
        first, second = jnp.log(uniform(key_tail, (2, *shape.shape)))
        # `first` either lowers the shape by one, or is the step down from the bound.
        step = first / jnp.where(in_tail, shape - bound, shape)
        shrink = jnp.exp(step)
        bulk *= jnp.where(small, shrink, 1.0)
        return (
            jnp.where(in_tail, bound * shrink, bulk),
            ~jnp.where(in_tail, second > bound * (1 + step - shrink), ~accepted | (bulk > bound)),
        )

    return _rejection(rng_key, propose, shape.shape)


def _propose_gamma(rng_key: Array, shape: Array) -> tuple[Array, Array]:
    key_normal, key_accept = jax.random.split(rng_key)
    mode = shape - 1 / 3
    normal = jax.random.normal(key_normal, shape.shape)
    cube = (1 + normal * jax.lax.rsqrt(9 * mode)) ** 3
    log_ratio = normal**2 / 2 + mode * (1 - cube + jnp.log(jnp.abs(cube)))
    # Written as a rejection so that a NaN shape ends the loop, and shows in the result.
    rejected = (cube <= 0) | (jnp.log(uniform(key_accept, shape.shape)) > log_ratio)
    return mode * cube, ~rejected


def _rejection(
    rng_key: Array, propose: Callable[[Array], tuple[Array, Array]], shape: tuple[int, ...]
) -> Array:
    """Each element's first accepted proposal. A negative value marks one still waiting."""

    def attempt(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        count, draws = carry
        proposal, accepted = propose(jax.random.fold_in(rng_key, count))
        return count + 1, jnp.where((draws < 0) & accepted, proposal, draws)

    def waiting(carry: tuple[Any, Array]) -> Array:
        return (carry[1] < 0).any() & (carry[0] < 1000)

    draws = jax.lax.while_loop(waiting, attempt, (jnp.uint32(0), jnp.full(shape, -1.0)))[1]
    return jnp.where(draws < 0, jnp.nan, draws)
