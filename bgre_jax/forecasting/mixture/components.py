"""Predictive mixtures, and the shapes of their components: normal, Student and skew-Student."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre, polynomial

from bgre_jax.core.link import Link

# --------------------------------------------------------------------------------------------------
# The shapes of the errors: normal, Student and skew-Student.
#
# An error is :math:`e = (\psi |z_0| + z_1) / \sqrt\lambda`, with standard normal :math:`z_0, z_1` and
# :math:`\lambda \sim \mathrm{Gamma}(\nu/2, \nu/2)`. With :math:`\omega^2 = 1 + \psi^2` and
# :math:`z = e / \omega`, its density is
#
# .. math:: f(e) = \frac{\sqrt\nu}{\pi\omega} (1 + z^2/\nu)^{-(\nu + 1)/2}
#           \int_v^\infty \mathrm{sech}^{\nu + 1} u \, du,
#           \qquad \sinh v = -\psi z / \sqrt{\nu + z^2}.
#
# Its distribution function has no closed form, and even Student's is slow to evaluate, so each
# component's is tabulated once. Components are the last axis of every argument.
# The functions compute with NumPy, or with JAX if an argument is traced.


Values = np.ndarray | Array
"""NumPy's arrays, or JAX's, which may be traced."""
Series = TypeVar("Series", np.ndarray, Array)

_NORMAL_DF = 1e30
"""Stands for infinite degrees of freedom, which no formula here can tell from it."""

_NORMAL_REACH = 8.3
"""The normal distribution function rounds to 1 beyond this."""

_TAIL_MASS = 1e-12
_CELLS, _STENCIL, _DEGREE = 256, 8, 5
_NODES, _WEIGHTS = legendre.leggauss(18)

_STEPS = 256
_NORMAL_GRID = np.array([math.erfc(k / _STEPS / -(2**0.5)) / 2 for k in range(-2304, 2305)])
"""The normal distribution function from -9 to 9."""


class Table(NamedTuple):
    """Distribution functions as polynomials on equal cells of ``asinh(e)``.

    Attributes
    ----------
    extent : (S,)
        The cells span ``[-extent, extent]``. Less than 1e-12 of the mass lies outside.
    start : (S,)
        Where each component's cells begin.
    coefficients : (cells in all, degree + 1)
        By rising power of the position within the cell, which runs from 0 to 1.
    """

    extent: Values
    start: Values
    coefficients: Values

    def column(self, chosen: slice) -> "Table":
        """Some components, for errors that have them as the first of two axes."""
        return Table(self.extent[chosen, None], self.start[chosen, None], self.coefficients)


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of these is traced, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.core.Tracer) for array in arrays) else np


def moments(df: Values | None, skew: Values | None) -> tuple[Values | float, Values | float]:
    """The mean and variance of the error."""
    if df is None and skew is None:
        return 0.0, 1.0
    xp, is_symmetric = namespace(df, skew), skew is None
    df, skew = _completed(df, skew)
    if is_symmetric:
        return 0.0, df / (df - 2)
    # E[lambda^(-1/2)]. The gamma functions cancel badly where the series is exact.
    half, lgamma = (
        xp.minimum(df, 1e4) / 2,
        np.vectorize(math.lgamma) if xp is np else jax.lax.lgamma,
    )
    exact = xp.sqrt(half) * xp.exp(lgamma(half - 0.5) - lgamma(half))
    inverse_root = xp.where(df < 1e4, exact, 1 + (3 / 4 + 25 / 32 / df) / df)
    mean = skew * math.sqrt(2 / math.pi) * inverse_root
    return mean, (1 + skew**2) * df / (df - 2) - mean**2


def log_density(error: Values, df: Values | None, skew: Values | None) -> Values:
    """The log density of the error, to full relative accuracy however far in a tail."""
    xp = namespace(error, df, skew)
    if df is None and skew is None:
        return -0.5 * (xp.square(error) + math.log(2 * math.pi))
    symmetric = skew is None
    df, skew = _completed(df, skew)
    width = xp.hypot(1.0, skew)
    z = error / width
    log_half = _log_sech_tail(xp.zeros_like(df), df + 1)
    log_kernel = xp.log(xp.sqrt(df) / (math.pi * width)) - (df + 1) / 2 * xp.log1p(z**2 / df)
    if symmetric:
        return log_kernel + log_half
    start = xp.arcsinh(-skew * z / xp.hypot(xp.sqrt(df), z))
    log_tail = _log_sech_tail(xp.abs(start), df + 1)
    log_bulk = log_half + xp.log(2 - xp.exp(log_tail - log_half))
    return log_kernel + xp.where(start > 0, log_tail, log_bulk)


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


def tabulate(df: Values | None, skew: Values | None) -> Table:
    """Integrate each component's density, cell by cell. One of the arguments may be None."""
    xp, (full_df, full_skew) = namespace(df, skew), _completed(df, skew)
    # The error is at most omega times the radius of a bivariate Student, whose tail is closed.
    radius = xp.sqrt(full_df * xp.expm1(-2 * math.log(_TAIL_MASS) / full_df))
    extent = xp.arcsinh(xp.hypot(1.0, full_skew) * radius)
    margin = _STENCIL // 2 - 1
    nodes = (2 * np.arange(-margin, _CELLS + margin + 1) / _CELLS - 1)[:, None] * extent
    density = xp.exp(log_density(xp.sinh(nodes), df, skew)) * xp.cosh(nodes)
    windows = xp.stack([density[k : k + _CELLS] for k in range(_STENCIL)], axis=-1)
    rises = windows @ _integrating_stencil()
    masses = rises.sum(-1, keepdims=True)
    ends = xp.cumsum(masses, axis=0)
    cells = (xp.concatenate([ends - masses, rises], axis=-1) / ends[-1]).swapaxes(0, 1)
    return Table(extent, _CELLS * np.arange(len(extent)), cells.reshape(-1, _DEGREE + 1))


def reach(table: Table | None) -> Values | float:
    """The size of error beyond which `distribution` is 0 or 1."""
    return _NORMAL_REACH if table is None else namespace(table.extent).sinh(table.extent)


def distribution(error: Values, table: Table | None) -> tuple[Values, Values, Values]:
    """The distribution function and its first two derivatives, to a small absolute error.

    Without a table the error is normal.
    """
    if table is None:
        return _normal(error)
    xp, cells_per_unit = namespace(error, *table), _CELLS / (2 * table.extent)
    size, root = xp.abs(error), xp.sqrt(1 + error * error)
    # This is asinh, more cheaply: only its absolute error matters.
    position = xp.copysign(xp.log(size + root), error) * cells_per_unit + _CELLS / 2
    held = xp.clip(position, 0, _CELLS - 1e-13)
    cell = held.astype(int)
    within, coefficients = held - cell, table.coefficients.take(cell + table.start, 0, mode="clip")
    value, slope, bend = horner(xp.moveaxis(coefficients, -1, 0), within)
    speed = (position == held) * cells_per_unit / root
    return value, slope * speed, (bend * speed - slope * error / (root * root)) * speed


def horner(coefficients: Series, x: Series) -> tuple[Series, Series, Series]:
    """Polynomials, by rising power along the first axis, and their first two derivatives."""
    half_bend = slope = coefficients[-1]
    value = slope * x + coefficients[-2]
    slope, value = slope * x + value, value * x + coefficients[-3]
    for coefficient in coefficients[-4::-1]:
        half_bend, slope = half_bend * x + slope, slope * x + value
        value = value * x + coefficient
    return value, slope, 2 * half_bend


def _normal(error: Values) -> tuple[Values, Values, Values]:
    if namespace(error) is jnp:
        density = jnp.exp(-0.5 * error**2) / math.sqrt(2 * math.pi)
        return 0.5 + 0.5 * jax.lax.erf(error * math.sqrt(0.5)), density, -error * density
    # A Taylor step from a grid reuses the density, at a third of the cost of SciPy's function.
    error = np.clip(error, -9, 9)
    square, nearest = error * error, np.rint(error * _STEPS)
    density = np.maximum(np.exp(-0.5 * square) - 3e-18, 0) * (2 * math.pi) ** -0.5
    step = error - nearest * (1 / _STEPS)
    rise = step * (1 + step * (0.5 * error + step * (square - 1) * (1 / 6)))
    start = _NORMAL_GRID.take(nearest.astype(int) + len(_NORMAL_GRID) // 2, mode="clip")
    return start + density * rise, density, -error * density


def _completed(df: Values | None, skew: Values | None) -> tuple[Values, Values]:
    xp, given = namespace(df, skew), (_NORMAL_DF if df is None else df, 0 if skew is None else skew)
    df, skew = xp.broadcast_arrays(*(xp.asarray(values, float) for values in given))
    return xp.minimum(df, _NORMAL_DF), skew


def _log_sech_tail(start: Values, power: Values) -> Values:
    """The log of the integral of ``sech(u)**power`` above `start`, which is not negative."""
    xp = namespace(start, power)
    top = xp.log1p(2 * xp.sinh(start / 2) ** 2)
    # Gauss-Legendre, up to where the integrand has fallen by a factor of exp(24).
    tangent, ratio = xp.tanh(start), xp.expm1(24 / power)
    excess = ratio * (ratio + 2)
    width = xp.log1p((ratio + excess / (tangent + xp.sqrt(tangent**2 + excess))) / (1 + tangent))
    grown = xp.expm1(width[..., None] * ((_NODES + 1) / 2))
    # cosh(start + d) / cosh(start) - 1, free of cancellation, where grown = exp(d) - 1.
    rise = grown * (grown + tangent[..., None] * (grown + 2)) / (2 * (1 + grown))
    total = (_WEIGHTS / 2 * xp.exp(-power[..., None] * xp.log1p(rise))).sum(-1)
    return xp.log(width * total) - power * top


def _integrating_stencil() -> np.ndarray:
    """From a density at the nodes around a cell to the powers 1, 2, ... of its integral there."""
    offsets = np.arange(_STENCIL) - (_STENCIL // 2 - 1)
    integrals = polynomial.polyint(np.linalg.inv(polynomial.polyvander(offsets, _STENCIL - 1)))
    # Lower the degree, by interpolation at points that include both ends of the cell.
    points = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
    values = polynomial.polyvander(points, _STENCIL) @ integrals
    return np.linalg.solve(polynomial.polyvander(points, _DEGREE), values)[1:].T


# --------------------------------------------------------------------------------------------------
# The mixture type, for any number of forecasts.


USUAL_COMPONENTS = 512
"""The components in a model's forecast, given enough draws and not too many units."""


class Mixture(NamedTuple):
    """Mixtures of S components, one for each index of the leading axes of `loc`.

    Component s is ``loc + scale * (skew * |z0| + z1) / sqrt(lambda)``, with standard normal ``z0``
    and ``z1``, and ``lambda ~ Gamma(df / 2, rate df / 2)``.

    Attributes
    ----------
    weight : (S,)
        Sums to one.
    loc : (..., S)
    scale : (..., S)
        Positive. It may be any shape that broadcasts with `loc`.
    df : (S,) or None
        Above 2. Infinity, or None for all components, gives normal tails.
    skew : (S,) or None
    is_exact : (S,) or None
        The components that are nodes of a quadrature, and not random draws.
    atoms : (..., K) or None
        Values that have a probability of their own, or NaN. The narrowest components hold it.
    link
        If given, the components are normal ones of a latent variable, and the outcome is what the
        link makes of that.
    """

    weight: Values
    loc: Values
    scale: Values
    df: Values | None = None
    skew: Values | None = None
    is_exact: Values | None = None
    atoms: Values | None = None
    link: Link | None = None

    @property
    def error_shape(self) -> tuple[Values | None, Values | None]:
        """The last arguments of the functions in `shapes`."""
        return self.df, self.skew

    @property
    def is_normal(self) -> bool:
        """Whether it has neither `df` nor `skew`."""
        return self.df is None and self.skew is None
