r"""The shapes of the errors: normal, Student and skew-Student.

An error is :math:`e = (\psi |z_0| + z_1) / \sqrt\lambda`, with standard normal :math:`z_0, z_1` and
:math:`\lambda \sim \mathrm{Gamma}(\nu/2, \nu/2)`. With :math:`\omega^2 = 1 + \psi^2` and
:math:`z = e / \omega`, its density is

.. math:: f(e) = \frac{\sqrt\nu}{\pi\omega} (1 + z^2/\nu)^{-(\nu + 1)/2}
          \int_v^\infty \mathrm{sech}^{\nu + 1} u \, du,
          \qquad \sinh v = -\psi z / \sqrt{\nu + z^2}.

Its distribution function has no closed form, and even Student's is slow to evaluate, so each
component's is tabulated once. Components are the last axis of every argument.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre, polynomial

from bgre_jax._compiled.programs import QUICK_COMPILATION, program

Values = np.ndarray | Array
"""NumPy's arrays, or JAX's, which may be traced."""

_NORMAL_DF = 1e30
"""Stands for infinite degrees of freedom, which no formula here can tell from it."""

_NORMAL_REACH = 8.3
"""The normal distribution function rounds to 1 beyond this."""

_TAIL_MASS = 1e-12
_CELLS, _STENCIL, _DEGREE = 256, 8, 5


class Table(NamedTuple):
    """Distribution functions as polynomials on equal cells of ``asinh(e)``.

    Attributes
    ----------
    extent : (S,)
        The cells span ``[-extent, extent]``. Less than 1e-12 of the mass lies outside.
    coefficients : (cells, S, degree + 1)
        By rising power of the position within the cell, which runs from 0 to 1.
    """

    extent: Array
    coefficients: Array


def moments(df: Values | None, skew: Values | None) -> tuple[Array | float, Array | float]:
    """The mean and variance of the error."""
    if df is None and skew is None:
        return 0.0, 1.0
    df, skew = _completed(df, skew)
    # E[lambda^(-1/2)]. The gamma functions cancel badly where the series is exact.
    half = jnp.minimum(df, 1e4) / 2
    exact = jnp.sqrt(half) * jnp.exp(jax.lax.lgamma(half - 0.5) - jax.lax.lgamma(half))
    inverse_root = jnp.where(df < 1e4, exact, 1 + (3 / 4 + 25 / 32 / df) / df)
    mean = skew * math.sqrt(2 / math.pi) * inverse_root
    return mean, (1 + skew**2) * df / (df - 2) - mean**2


def log_density(error: Values, df: Values | None, skew: Values | None) -> Array:
    """The log density of the error, to full relative accuracy however far in a tail."""
    if df is None and skew is None:
        return -0.5 * (jnp.square(error) + math.log(2 * math.pi))
    symmetric = skew is None
    df, skew = _completed(df, skew)
    width = jnp.hypot(1.0, skew)
    z = error / width
    log_half = _log_sech_tail(jnp.zeros_like(df), df + 1)
    log_kernel = jnp.log(jnp.sqrt(df) / (math.pi * width)) - (df + 1) / 2 * jnp.log1p(z**2 / df)
    if symmetric:
        return log_kernel + log_half
    start = jnp.arcsinh(-skew * z / jnp.hypot(jnp.sqrt(df), z))
    log_tail = _log_sech_tail(jnp.abs(start), df + 1)
    log_bulk = log_half + jnp.log(2 - jnp.exp(log_tail - log_half))
    return log_kernel + jnp.where(start > 0, log_tail, log_bulk)


def log_mean_exp(factor: Values, df: Values | None, skew: Values | None) -> Values:
    """The log of the mean of ``exp(factor * error)``, for errors whose tails are normal."""
    from scipy.special import log_ndtr

    if skew is None:
        return factor**2 / 2
    return factor**2 * (1 + skew**2) / 2 + math.log(2) + log_ndtr(factor * skew)


def draw(
    rng: np.random.Generator, size: tuple[int, ...], df: Values | None, skew: Values | None
) -> np.ndarray:
    """Independent errors."""
    errors = rng.standard_normal(size)
    if skew is not None:
        errors += skew * np.abs(rng.standard_normal(size))
    if df is not None:
        half = np.minimum(df, 1e12) / 2
        errors /= np.sqrt(rng.gamma(half, 1 / half, size))
    return errors


def are_normal(df: Values | None, skew: Values | None) -> np.ndarray:
    """Which errors are normal. It broadcasts with the components."""
    return np.isinf(np.inf if df is None else df) & np.equal(0 if skew is None else skew, 0)


def join(parts: Sequence[tuple[int, Values | None, Values | None]]) -> dict[str, np.ndarray]:
    """The shapes, by name, of several sets of components, from each set's size and shapes."""
    sizes, *fields = zip(*parts, strict=True)
    joined = {}
    for name, normal, given in zip(("df", "skew"), (np.inf, 0.0), fields, strict=True):
        if any(values is not None for values in given):
            filled = (normal if values is None else values for values in given)
            joined[name] = np.concatenate([*map(np.broadcast_to, filled, sizes)])
    return joined


@program(cpu_options=QUICK_COMPILATION)
def tabulate(df: Values | None, skew: Values | None) -> Table:
    """Integrate each component's density, cell by cell. One of the arguments may be None."""
    full_df, full_skew = _completed(df, skew)
    # The error is at most omega times the radius of a bivariate Student, whose tail is closed.
    radius = jnp.sqrt(full_df * jnp.expm1(-2 * math.log(_TAIL_MASS) / full_df))
    extent = jnp.arcsinh(jnp.hypot(1.0, full_skew) * radius)
    margin = _STENCIL // 2 - 1
    nodes = (2 * np.arange(-margin, _CELLS + margin + 1) / _CELLS - 1)[:, None] * extent
    density = jnp.exp(log_density(jnp.sinh(nodes), df, skew)) * jnp.cosh(nodes)
    windows = jnp.stack([density[k : k + _CELLS] for k in range(_STENCIL)], axis=-1)
    rises = windows @ _integrating_stencil()
    masses = rises.sum(-1, keepdims=True)
    ends = jnp.cumsum(masses, axis=0)
    return Table(extent, jnp.concatenate([ends - masses, rises], axis=-1) / ends[-1])


def reach(table: Table | None) -> Array | float:
    """The size of error beyond which `distribution` is 0 or 1."""
    return _NORMAL_REACH if table is None else jnp.sinh(table.extent)


def distribution(error: Array, table: Table | None) -> tuple[Array, Array, Array]:
    """The distribution function and its first two derivatives, to a small absolute error.

    Without a table the error is normal.
    """
    if table is None:
        density = jnp.exp(-0.5 * error**2) / math.sqrt(2 * math.pi)
        return 0.5 + 0.5 * jax.lax.erf(error * math.sqrt(0.5)), density, -error * density
    root = jnp.sqrt(1 + error**2)
    cells_per_unit = _CELLS / (2 * table.extent)
    # This is asinh, more cheaply: only its absolute error matters.
    warped = jnp.sign(error) * jnp.log(jnp.abs(error) + root)
    position = warped * cells_per_unit + _CELLS / 2
    cell = jnp.clip(position, 0, _CELLS - 1).astype(jnp.int32)
    within = jnp.clip(position - cell, 0, 1)
    n_components = error.shape[-1]
    chosen = table.coefficients.reshape(-1, _DEGREE + 1).at[
        cell * n_components + jnp.arange(n_components, dtype=jnp.int32)
    ]
    coefficients = chosen.get(mode="clip", wrap_negative_indices=False)
    value = slope = half_curvature = jnp.zeros_like(error)
    for power in range(_DEGREE, -1, -1):
        half_curvature = half_curvature * within + slope
        slope = slope * within + value
        value = value * within + coefficients[..., power]
    speed = jnp.where((position > 0) & (position < _CELLS), cells_per_unit / root, 0)
    return value, slope * speed, (2 * half_curvature * speed - slope * error / root**2) * speed


def _completed(df: Values | None, skew: Values | None) -> tuple[Array, Array]:
    df, skew = jnp.broadcast_arrays(_NORMAL_DF if df is None else df, 0.0 if skew is None else skew)
    return jnp.minimum(df, _NORMAL_DF), skew


def _log_sech_tail(start: Array, power: Array) -> Array:
    """The log of the integral of ``sech(u)**power`` above `start`, which is not negative."""
    top = _log_cosh(start)
    # Gauss-Legendre, up to where the integrand has fallen by a factor of exp(24).
    tangent, ratio = jnp.tanh(start), jnp.expm1(24 / power)
    excess = ratio * (ratio + 2)
    width = jnp.log1p((ratio + excess / (tangent + jnp.sqrt(tangent**2 + excess))) / (1 + tangent))
    nodes, weights = legendre.leggauss(18)
    grown = jnp.expm1(width[..., None] * (nodes + 1) / 2)
    # cosh(start + d) / cosh(start) - 1, free of cancellation, where grown = exp(d) - 1.
    rise = grown * (grown + tangent[..., None] * (grown + 2)) / (2 * (1 + grown))
    total = (weights / 2 * jnp.exp(-power[..., None] * jnp.log1p(rise))).sum(-1)
    return jnp.log(width * total) - power * top


def _log_cosh(u: Array) -> Array:
    return jnp.log1p(2 * jnp.sinh(u / 2) ** 2)


def _integrating_stencil() -> np.ndarray:
    """From a density at the nodes around a cell to the powers 1, 2, ... of its integral there."""
    offsets = np.arange(_STENCIL) - (_STENCIL // 2 - 1)
    integrals = polynomial.polyint(np.linalg.inv(polynomial.polyvander(offsets, _STENCIL - 1)))
    # Lower the degree, by interpolation at points that include both ends of the cell.
    points = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
    values = polynomial.polyvander(points, _STENCIL) @ integrals
    return np.linalg.solve(polynomial.polyvander(points, _DEGREE), values)[1:].T
