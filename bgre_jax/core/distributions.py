"""The parameters of a model (`Field`) and their prior distributions.

The normal and the inverse gamma, which every sweep evaluates, are in plain JAX, and the others wrap
NumPyro's. `bgre_jax.models.numpyro_sites.to_numpyro` converts any of them. The last section has
Gaussian Markov priors on paths, whose tridiagonal precision is factored and sampled in time linear
in the number of periods (Rue, 2001).
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._runtime.arrays import Values
from bgre_jax.core.data import HalfCauchySpread, Spread
from bgre_jax.core.state import State

Number: TypeAlias = Values | float

LOG_TWO_PI = math.log(2 * math.pi)
NEVER = -1e100
"""A finite stand-in for log 0, since an infinity inside logsumexp makes gradients NaN."""
REAL = -math.inf, math.inf
POSITIVE = 0.0, math.inf
"""The `Field.support` of a positive parameter."""


class Distribution(Protocol):
    """A distribution of the entries of an array."""

    def log_density(self, x: Values, /) -> Array:
        """Terms that sum to the log density."""


class Field(NamedTuple):
    """The declaration of one parameter of a model: its prior, start, axes and support.

    Attributes
    ----------
    prior
        One of this package's distributions or NumPyro's, or a function from the state's earlier
        fields and the target to one. None declares storage that a block keeps between sweeps.
    start
        Where chains start, or a function from the target to that. It is broadcast along the axes.
        By default it is 0, or 1 above a lower bound, or midway between two bounds.
    axes
        Some of ``"column row component unit"``, in that order; `start` gives the number of columns.
        A field by row and unit is a latent variable, and is never stored.
    support
        Its lower and upper bound, or a function from the target to them. By default it is the
        prior's, unless that is a function.
    held
        Whether `posterior_mode` holds it at its start, as it must a hierarchical variance.

    Examples
    --------
    >>> rate = bg.parts.Field(bg.parts.Gamma(2.0, 1.0), axes="component")
    >>> rate.bounds(setup.target)
    (0.0, inf)
    """

    prior: Any
    start: Number | Callable[[Any], Number] | None = None
    axes: str = ""
    support: tuple[float, float] | Callable[[Any], tuple[Number, float]] | None = None
    held: bool = False

    @property
    def is_latent(self) -> bool:
        """Whether it has a value for each row of each unit."""
        return self.axes == "row unit"

    @property
    def is_conditional(self) -> bool:
        """Whether its prior is a function."""
        return callable(self.prior) and not hasattr(self.prior, "log_prob")

    def law(self, state: State, target: Any) -> Distribution:
        """Its prior distribution, given the state's earlier fields."""
        return _as_distribution(self.prior(state, target) if self.is_conditional else self.prior)

    def bounds(self, target: Any) -> tuple[Number, float]:
        """Its lower and upper bound."""
        if self.support is not None:
            return self.support(target) if callable(self.support) else self.support
        return REAL if self.is_conditional else bounds_of(_as_distribution(self.prior))

    def bijector(self, target: Any) -> Any:
        """NumPyro's transform from the real line to its support."""
        (low, high), supports = self.bounds(target), _numpyro().constraints
        is_real = isinstance(low, float) and math.isinf(low)
        above = supports.real if is_real else supports.greater_than(low)
        return _numpyro().biject_to(supports.interval(low, high) if math.isfinite(high) else above)

    def starting_value(self, target: Any, n_slots: int) -> Array:
        """Its start, broadcast to its full shape in a state of `n_slots` components."""
        given = self.start(target) if callable(self.start) else self.start
        start = jnp.asarray(_middle(*self.bounds(target)) if given is None else given)
        n_rows, n_units = target.data.outcome.shape
        if not self.is_latent and getattr(target.data, "periods", None) is not None:
            n_rows = len(target.data.gaps)
        sizes = {"column": 1, "row": n_rows, "unit": n_units, "component": n_slots}
        ones = jnp.ones([sizes[axis] for axis in self.axes.split()], bool)
        return start * ones if start.dtype == bool else (start * ones).astype(float)


class Normal(NamedTuple):
    """The normal distribution, by mean and variance.

    A variance of 0 fixes an entry at its mean. The model then ignores the value given for it, which
    gets a variance of 1 here so that the density stays proper.

    Examples
    --------
    >>> print(round(float(bg.parts.Normal(mean=0.0, variance=4.0).log_density(0.0)), 3))
    -1.612
    """

    mean: Number
    variance: Number

    def log_density(self, x: Values) -> Array:
        variance = jnp.where(self.variance > 0, self.variance, 1.0)
        return -(jnp.log(variance) + (x - self.mean) ** 2 / variance + LOG_TWO_PI) / 2


class InverseGamma(NamedTuple):
    """The inverse gamma distribution, truncated below `floor`.

    `log_mass` is the log probability above the floor, before truncation.

    Examples
    --------
    >>> print(round(float(bg.parts.InverseGamma(shape=1.0, scale=2.0).log_density(1.0)), 3))
    -1.307
    """

    shape: Number
    scale: Number
    floor: Number = 0.0
    log_mass: Number = 0.0

    def log_density(self, x: Values) -> Array:
        shape, scale, floor, log_mass = self
        constant = shape * jnp.log(scale) - gammaln(shape) - log_mass
        return jnp.where(x >= floor, constant - (shape + 1) * jnp.log(x) - scale / x, -jnp.inf)


def _numpyro() -> Any:
    """NumPyro's distributions, imported on first use: a fit whose program is cached needs none."""
    from numpyro import distributions

    return distributions


class FromNumpyro:
    """A distribution whose density is NumPyro's. A subclass is a dataclass of its parameters."""

    def to_numpyro(self) -> Any:
        """The NumPyro distribution."""
        raise NotImplementedError

    def log_density(self, x: Values) -> Array:
        return self.to_numpyro().log_prob(x)

    def __iter__(self) -> Iterator[Any]:
        return iter(vars(self).values())


@dataclass(frozen=True)
class Gamma(FromNumpyro):
    """The gamma distribution, by shape and rate.

    Examples
    --------
    >>> print(bg.parts.Gamma(shape=3.0, rate=2.0).to_numpyro().mean)
    1.5
    """

    shape: Number
    rate: Number

    def to_numpyro(self) -> Any:
        return _numpyro().Gamma(*self, validate_args=False)


@dataclass(frozen=True)
class Beta(FromNumpyro):
    """The beta distribution, by its two prior counts.

    Examples
    --------
    >>> print(bg.parts.Beta(successes=3.0, failures=1.0).to_numpyro().mean)
    0.75
    """

    successes: Number
    failures: Number

    def to_numpyro(self) -> Any:
        return _numpyro().Beta(*self, validate_args=False)


@dataclass(frozen=True)
class HalfNormal(FromNumpyro):
    """The distribution of the absolute value of a centred normal with this sd."""

    sd: Number

    def to_numpyro(self) -> Any:
        return _numpyro().HalfNormal(*self, validate_args=False)


@dataclass(frozen=True)
class SquaredCauchy(FromNumpyro):
    """The distribution of the square of a centred Cauchy variable, by its median."""

    median: Number

    def to_numpyro(self) -> Any:
        dist = _numpyro()
        sd = dist.HalfCauchy(jnp.sqrt(self.median), validate_args=False)
        square = dist.transforms.PowerTransform(2.0)
        return dist.TransformedDistribution(sd, square, validate_args=False)


@dataclass(frozen=True)
class LogNormal(FromNumpyro):
    """The distribution under which ``log(x - above)`` is normal with this mean and sd.

    Examples
    --------
    >>> degrees_of_freedom = bg.parts.LogNormal(1.0, 1.0, above=2.0)
    """

    mean: float
    sd: float
    above: float = 0.0

    def to_numpyro(self) -> Any:
        dist = _numpyro()
        shift = dist.transforms.AffineTransform(self.above, 1.0, dist.constraints.positive)
        logs = dist.LogNormal(self.mean, self.sd, validate_args=False)
        return dist.TransformedDistribution(logs, shift, validate_args=False)


@dataclass(frozen=True)
class Correlation(FromNumpyro):
    """The distribution under which ``arctanh(x)`` is normal with this mean and sd."""

    mean: float
    sd: float

    def to_numpyro(self) -> Any:
        dist = _numpyro()
        # tanh(x) is 2 sigmoid(2 x) - 1.
        tanh = dist.biject_to(dist.constraints.interval(-1.0, 1.0))
        return dist.TransformedDistribution(dist.Normal(2 * self.mean, 2 * self.sd), tanh)


@dataclass(frozen=True)
class Borrowed(FromNumpyro):
    """A NumPyro distribution that a user gave as a prior."""

    distribution: Any

    def to_numpyro(self) -> Any:
        return self.distribution

    def log_density(self, x: Values) -> Array:
        return jnp.where(self.distribution.support(x), self.distribution.log_prob(x), -jnp.inf)


class Masked(NamedTuple):
    """A distribution of the entries for which `where` is true, with a flat prior on the rest."""

    distribution: Distribution
    where: Values

    def log_density(self, x: Values) -> Array:
        return jnp.where(self.where, self.distribution.log_density(x), 0.0)


class Learned(NamedTuple):
    """A prior on the entries for which `where` is true. The rest are fixed at `otherwise`.

    Values given for fixed entries keep their density, so a sampler may move them without effect.
    """

    distribution: Distribution
    where: Values
    otherwise: Values

    def log_density(self, x: Values) -> Array:
        return self.distribution.log_density(x)


def bounds_of(distribution: Distribution) -> tuple[Number, float]:
    """The bounds of a distribution's support. A support bounded only above counts as real."""
    match distribution:
        case Gamma() | HalfNormal():
            return POSITIVE
        case InverseGamma(floor=low) | LogNormal(above=low):
            return low, math.inf
        case Beta():
            return 0.0, 1.0
        case Borrowed(distribution):
            support = getattr(distribution.support, "base_constraint", distribution.support)
            if hasattr(support, "lower_bound"):
                high = getattr(support, "upper_bound", math.inf)
                return float(np.min(support.lower_bound)), float(np.max(high))
    return REAL


def _as_distribution(prior: Any) -> Distribution:
    return Borrowed(prior) if hasattr(prior, "log_prob") else prior


def _middle(low: Number, high: float) -> Number:
    if math.isfinite(high):
        return (low + high) / 2
    return jnp.where(jnp.isfinite(low), low + 1, 0.0)


def constrained(
    position: Mapping[str, Values], bijectors: Mapping[str, Any]
) -> tuple[dict[str, Values], Array]:
    """Map unconstrained values to their supports, and return the log Jacobian with them."""
    values = {name: bijectors[name](x) for name, x in position.items()}
    logs = (bijectors[name].log_abs_det_jacobian(x, values[name]) for name, x in position.items())
    return values, sum(map(jnp.sum, logs), jnp.zeros(()))


def is_fixed(distribution: Distribution) -> bool:
    """Whether a prior fixes every entry of its field. Its arrays must not be traced."""
    return isinstance(distribution, Learned) and not np.any(distribution.where)


def value_in_force(distribution: Distribution, x: Values) -> Values:
    """The value that the model uses: `x`, with any entries that the prior fixes replaced."""
    if isinstance(distribution, Learned):
        return jnp.where(distribution.where, x, distribution.otherwise)
    if isinstance(distribution, Normal):
        return jnp.where(distribution.variance > 0, x, distribution.mean)
    return x


def variance_field(spread_of: Callable[[Any], Spread], axes: str = "") -> Field:
    """The field of some hierarchical variances. `spread_of` finds their prior in a target."""

    def prior(_: State, target: Any) -> Distribution:
        value, shape, scale, learned = spread = spread_of(target)
        if isinstance(spread, HalfCauchySpread):
            return Learned(SquaredCauchy(scale), learned, value)
        return Learned(InverseGamma(shape, scale), learned, value)

    return Field(prior, lambda target: spread_of(target).value, axes, POSITIVE, held=True)


# Gaussian Markov paths over the periods.


class PathPrior(NamedTuple):
    """The prior ``path[t] = link[t] * path[t - 1] + Normal(0, variance[t])``, from 0.

    Both fields are (R,). A `link` of None means independent periods. Paths are (..., R, K).
    """

    variance: Values
    link: Array | None = None

    def log_density(self, x: Values) -> Array:
        """Terms that sum to the log density of (R,) or (R, K) paths."""
        squares = self.innovations(x.reshape(len(x), -1)) ** 2
        return -(squares + jnp.log(self.variance)[:, None] + LOG_TWO_PI) / 2

    def innovations(self, paths: Values) -> Array:
        """The standardised innovations of these paths, which are independent a priori."""
        if self.link is not None:
            paths = paths - self.link[:, None] * jnp.roll(paths, 1, axis=-2)
        return jax.lax.rsqrt(self.variance)[:, None] * paths

    def paths(self, innovations: Array) -> Array:
        """The paths that have these standardised innovations."""
        steps = innovations * jnp.sqrt(self.variance)[:, None]
        return steps if self.link is None else _recur(self.link[:, None], steps)

    def observe(self, information: Array) -> "PathPosterior":
        """Factor the posterior precision, given the (R, K) precision that the data add."""
        precision = jnp.reciprocal(self.variance)[:, None]
        if self.link is None:
            return PathPosterior(precision + information, None)
        coupling = self.link[:, None] * precision
        following = jnp.roll(coupling, -1, axis=0)
        diagonal = precision + information + following * jnp.roll(self.link, -1)[:, None]

        def eliminate(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            pivot = row[0] - row[1] ** 2 / previous
            return pivot, pivot

        pivots = jax.lax.scan(eliminate, jnp.ones(diagonal.shape[1]), (diagonal, coupling))[1]
        return PathPosterior(pivots, following / pivots)


class PathPosterior(NamedTuple):
    """A tridiagonal precision as ``L D L'``: D is `pivots`, and L's subdiagonal is ``-gain``."""

    pivots: Array
    gain: Array | None

    def solve(self, values: Array) -> Array:
        """Multiply (..., R, K) values by the covariance."""
        if self.gain is not None:
            values = _recur(jnp.roll(self.gain, 1, axis=0), values)
        return self._backward(values / self.pivots)

    def noise(self, normal: Array) -> Array:
        """Turn (R, K) standard normal draws into draws with this covariance."""
        return self._backward(normal * jax.lax.rsqrt(self.pivots))

    def _backward(self, values: Array) -> Array:
        return values if self.gain is None else _recur(self.gain, values, reverse=True)


def is_linked(gaps: Values) -> Array:
    """(R,) Whether each row has a predecessor. Rows of padding are independent."""
    return (jnp.arange(len(gaps)) > 0) & (gaps > 0)


def _recur(link: Array, values: Array, *, reverse: bool = False) -> Array:
    """The recursion ``out[t] = values[t] + link[t] * out[t - 1]``, along axis -2."""

    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        current = row[1] + row[0] * previous
        return current, current

    rows = jnp.moveaxis(values, -2, 0)
    out = jax.lax.scan(step, jnp.zeros(rows.shape[1:]), (link, rows), reverse=reverse)[1]
    return jnp.moveaxis(out, 0, -2)
