"""Elementary functions as short series, to rounding error, which a kernel vectorises well."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.kernels import for_kernel

_VECTOR = 8
_LEAST_LOG = -708.0
_EXP = [1 / math.factorial(k) for k in range(13)]
_LOG = [2 / (2 * k + 1) for k in range(10)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def log(values: Array | np.ndarray) -> Array:
    """The log."""
    return _log(values) if for_kernel() and values.size >= _VECTOR else jnp.log(values)


def exp_of_negative(values: Array) -> Array:
    """The exponential of values that are at most 0."""
    return _exp(values) if for_kernel() else jnp.exp(values)


def sine(angle: Array) -> Array:
    """The sine of at most a right angle."""
    return angle * _polynomial(_SINE, angle**2)


@jax.custom_jvp
def _log(values: Array | np.ndarray) -> Array:
    bits = jax.lax.bitcast_convert_type(values, jnp.int64)
    power = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    near_one = jax.lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    ratio = (near_one - 1) / (near_one + 1)
    logs = power.astype(jnp.int32) * math.log(2) + ratio * _polynomial(_LOG, ratio**2)
    edge = jnp.where(values == 0, -jnp.inf, jnp.where(values < 0, jnp.nan, values))
    return jnp.where((values > 0) & (values < jnp.inf), logs, edge)


@jax.custom_jvp
def _exp(values: Array) -> Array:
    power = jnp.floor(values / math.log(2) + 0.5)
    # Beside 2**52, a whole number lies in the last bits.
    bits = jax.lax.bitcast_convert_type(power + (2.0**52 + 1023), jnp.int64) << 52
    near_one = _polynomial(_EXP, values - power * math.log(2))
    return jnp.where(
        values < _LEAST_LOG, 0.0, near_one * jax.lax.bitcast_convert_type(bits, jnp.float64)
    )


_log.defjvps(lambda tangent, _, values: tangent / values)
_exp.defjvps(lambda tangent, result, _: tangent * result)


def _polynomial(coefficients: Sequence[float], point: Array) -> Array:
    *rest, last = coefficients
    return functools.reduce(lambda total, term: total * point + term, rest[::-1], jnp.array(last))
