r"""The `Mixture` type, and the distributions of its components: normal, Student and skew-Student.

A component is a location plus a scale times a standardised error
:math:`e = (\psi |z_0| + z_1) / \sqrt\lambda`, with standard normal :math:`z_0, z_1` and
:math:`\lambda \sim \mathrm{Gamma}(\nu/2, \nu/2)`. This is the skew-t distribution of Azzalini and
Capitanio (2003), with `skew` :math:`\psi` and `df` :math:`\nu`. With :math:`\omega^2 = 1 + \psi^2`
and :math:`z = e / \omega`, its density is

.. math:: f(e) = \frac{\sqrt\nu}{\pi\omega} (1 + z^2/\nu)^{-(\nu + 1)/2}
          \int_v^\infty \mathrm{sech}^{\nu + 1} u \, du,
          \qquad \sinh v = -\psi z / \sqrt{\nu + z^2}.

Its distribution function has no closed form, and even Student's is slow to evaluate, so each
component's is tabulated once. Components lie along the last axis of every argument. `df` is None
for normal tails, and `skew` for symmetry. The functions use NumPy, or JAX if an argument is traced.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre, polynomial
from scipy import special

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.tracing import namespace
from bgre_jax.core.link import Link

Series = TypeVar("Series", np.ndarray, Array)

_NORMAL_DF = 1e30
"""A finite stand-in for infinite degrees of freedom, large enough to give the same results."""

_NORMAL_LIMIT = 8.3
"""The normal distribution function rounds to 1 beyond this."""

_CLIP, _PER_SD = 9, 1024
_NORMAL_TABLE = special.ndtr(np.arange(-_CLIP * _PER_SD, _CLIP * _PER_SD + 1) / _PER_SD)
"""The normal distribution function, on a grid fine enough to interpolate it to 2e-15."""

_TAIL_MASS = 1e-12
_CELLS, _STENCIL, _DEGREE = 256, 8, 5
"""A table's cells per component, the density values behind each cell, and its polynomial degree."""
_NODES, _WEIGHTS = legendre.leggauss(18)


USUAL_COMPONENTS = 512
"""The number of components in a model's forecast, given enough draws and not too many units."""


class Mixture(NamedTuple):
    """Finite mixture distributions of S components, one for each index of `loc`'s leading axes.

    Component s is ``loc + scale * (skew * |z0| + z1) / sqrt(lambda)``, with standard normal ``z0``
    and ``z1``, and ``lambda ~ Gamma(df / 2, rate df / 2)``.

    Parameters
    ----------
    weight : (S,)
        The components' probabilities, which sum to one.
    loc, scale : (..., S)
        Their locations and positive scales. `scale` may have any shape that broadcasts with `loc`.
    df : (S,), optional
        Degrees of freedom, above 2. Infinity, or None for all components, gives normal tails.
    skew : (S,), optional
        Skewness parameters. Zero, or None for all components, gives symmetry.
    is_exact : (S,), optional
        Marks the components that are quadrature nodes, and so carry no Monte Carlo error.
    atoms : (..., K), optional
        The values that have a point mass, padded with NaN. The narrowest components carry it.
    link : Link, optional
        If given, the components are normal and describe a latent variable, which the link maps to a
        count, a binary outcome or a censored one. Under a regression's link for counts they are
        negative binomial: `loc` is the log of the mean, and `scale` the root of the dispersion.

    Examples
    --------
    >>> two = bg.forecasting.Mixture(np.array([0.7, 0.3]), np.array([0.0, 4.0]), np.ones(2))
    >>> two.is_normal
    True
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
        """The pair `df` and `skew`, which fixes the distribution of the standardised errors."""
        return self.df, self.skew

    @property
    def is_normal(self) -> bool:
        """Whether the mixture has neither `df` nor `skew`."""
        return self.df is None and self.skew is None


class Table(NamedTuple):
    """The components' distribution functions, as polynomials on equal cells of ``asinh(e)``.

    Attributes
    ----------
    extent : (S,)
        The cells span ``[-extent, extent]``. Less than 1e-12 of the mass lies outside.
    start : (S,)
        The row of `coefficients` that holds each component's first cell.
    coefficients : (cells in all, degree + 1)
        By rising power of the position within the cell, which runs from 0 to 1.
    """

    extent: Values
    start: Values
    coefficients: Values

    def column(self, chosen: slice) -> "Table":
        """The table of some components, shaped to broadcast with (component, point) errors."""
        return Table(self.extent[chosen, None], self.start[chosen, None], self.coefficients)


def moments(df: Values | None, skew: Values | None) -> tuple[Values | float, Values | float]:
    """The mean and variance of the standardised error."""
    if df is None and skew is None:
        return 0.0, 1.0
    xp, is_symmetric = namespace(df, skew), skew is None
    df, skew = _with_defaults(df, skew)
    if is_symmetric:
        return 0.0, df / (df - 2)
    # E[lambda^(-1/2)]. For large df the log gammas cancel badly, so an asymptotic series is used.
    half, lgamma = xp.minimum(df, 1e4) / 2, special.gammaln if xp is np else jax.lax.lgamma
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
    df, skew = _with_defaults(df, skew)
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


def log_mean_exp(factor: Values, skew: Values | None) -> Values:
    """The log of the mean of ``exp(factor * error)``, for errors whose tails are normal."""
    if skew is None:
        return factor**2 / 2
    return factor**2 * (1 + skew**2) / 2 + math.log(2) + special.log_ndtr(factor * skew)


def draw(
    rng: np.random.Generator, size: tuple[int, ...], df: Values | None, skew: Values | None
) -> np.ndarray:
    """Draw independent standardised errors."""
    errors = rng.standard_normal(size)
    if skew is not None:
        errors += skew * np.abs(rng.standard_normal(size))
    if df is not None:
        half = np.minimum(df, 1e12) / 2
        errors /= np.sqrt(rng.gamma(half, 1 / half, size))
    return errors


def are_normal(df: Values | None, skew: Values | None) -> np.ndarray:
    """A mask of the components whose errors are normal. It may be a scalar."""
    return np.isinf(np.inf if df is None else df) & np.equal(0 if skew is None else skew, 0)


def join(parts: Sequence[tuple[int, Values | None, Values | None]]) -> dict[str, np.ndarray]:
    """Concatenate the ``df`` and ``skew`` of several sets of components, each (size, df, skew)."""
    sizes, *fields = zip(*parts, strict=True)
    joined = {}
    for name, normal, given in zip(("df", "skew"), (np.inf, 0.0), fields, strict=True):
        if any(values is not None for values in given):
            filled = (normal if values is None else values for values in given)
            joined[name] = np.concatenate([*map(np.broadcast_to, filled, sizes)])
    return joined


def tabulate(df: Values | None, skew: Values | None) -> Table:
    """Tabulate each component's distribution function by integrating its density in each cell."""
    xp, (full_df, full_skew) = namespace(df, skew), _with_defaults(df, skew)
    # The error is at most omega times the radius of a bivariate Student, whose tail is explicit.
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


def tail_limit(table: Table | None) -> Values | float:
    """The absolute error beyond which `distribution` returns 0 or 1."""
    return _NORMAL_LIMIT if table is None else namespace(table.extent).sinh(table.extent)


def distribution(error: Values, table: Table | None) -> tuple[Values, Values, Values]:
    """The distribution function and its first two derivatives, to a small absolute error.

    Without a table the error is normal.
    """
    if table is None:
        return _normal(error)
    xp, cells_per_unit = namespace(error, *table), _CELLS / (2 * table.extent)
    size, root = xp.abs(error), xp.sqrt(1 + error * error)
    # A cheap form of asinh(error), which suffices because only its absolute error matters.
    position = xp.copysign(xp.log(size + root), error) * cells_per_unit + _CELLS / 2
    clipped = xp.clip(position, 0, _CELLS - 1e-13)
    cell = clipped.astype(int)
    coefficients = table.coefficients.take(cell + table.start, 0, mode="clip")
    value, slope, curvature = horner(xp.moveaxis(coefficients, -1, 0), clipped - cell)
    speed = (position == clipped) * cells_per_unit / root
    return value, slope * speed, (curvature * speed - slope * error / (root * root)) * speed


def horner(coefficients: Series, x: Series) -> tuple[Series, Series, Series]:
    """Evaluate polynomials and two derivatives. Powers rise along the first axis."""
    half_curvature = slope = coefficients[-1]
    value = slope * x + coefficients[-2]
    slope, value = slope * x + value, value * x + coefficients[-3]
    for coefficient in coefficients[-4::-1]:
        half_curvature, slope = half_curvature * x + slope, slope * x + value
        value = value * x + coefficient
    return value, slope, 2 * half_curvature


def _normal(error: Values) -> tuple[Values, Values, Values]:
    if namespace(error) is jnp:
        density = jnp.exp(-0.5 * error**2) / math.sqrt(2 * math.pi)
        return 0.5 + 0.5 * jax.lax.erf(error * math.sqrt(0.5)), density, -error * density
    # The density must be exactly 0 beyond the clip, or a narrow component would magnify it.
    error = np.clip(error, -_CLIP, _CLIP)
    density = np.maximum(np.exp(-0.5 * error**2) - 3e-18, 0) * (2 * math.pi) ** -0.5
    # Three terms of Taylor's series from a tabulated value take a fifth of the time of `ndtr`.
    node = np.rint(error * _PER_SD)
    gap = error - node / _PER_SD
    with np.errstate(invalid="ignore"):
        value = _NORMAL_TABLE.take(node.astype(np.intp) + _CLIP * _PER_SD, mode="clip")
    value += density * gap * (1 + gap * (0.5 * error + gap * (error**2 - 1) * (1 / 6)))
    return value, density, -error * density


def _with_defaults(df: Values | None, skew: Values | None) -> tuple[Values, Values]:
    """Broadcast `df` and `skew` together, with the normal distribution's values for None."""
    xp, given = namespace(df, skew), (_NORMAL_DF if df is None else df, 0 if skew is None else skew)
    df, skew = xp.broadcast_arrays(*(xp.asarray(values, float) for values in given))
    return xp.minimum(df, _NORMAL_DF), skew


def _log_sech_tail(start: Values, power: Values) -> Values:
    """The log of the integral of ``sech(u)**power`` above `start`, which is not negative.

    This is an incomplete beta function. SciPy's and JAX's underflow where its log is still needed.
    """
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
    """The linear map from a density at the nodes around a cell to its integral's coefficients."""
    offsets = np.arange(_STENCIL) - (_STENCIL // 2 - 1)
    integrals = polynomial.polyint(np.linalg.inv(polynomial.polyvander(offsets, _STENCIL - 1)))
    # Lower the degree, by interpolation at points that include both ends of the cell.
    points = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
    values = polynomial.polyvander(points, _STENCIL) @ integrals
    return np.linalg.solve(polynomial.polyvander(points, _DEGREE), values)[1:].T
