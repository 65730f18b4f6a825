"""Each law in NumPyro's own terms, which so check the plain ones."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, transforms

from bgre_jax._compiled.arrays import solve_triangular
from bgre_jax._compiled.random import truncated_gamma
from bgre_jax.core import laws
from bgre_jax.core.paths import PathPrior
from bgre_jax.errors import InputError


def whole(law: Any, shape: tuple[int, ...]) -> Any:
    """A NumPyro distribution as that of one array of this shape."""
    return law.expand(shape[: len(shape) - law.event_dim]).to_event()


def distribution(law: laws.Law, shape: tuple[int, ...]) -> Any:
    """NumPyro's form of a law, for an array of this shape."""
    match law:
        case laws.Borrowed(theirs):
            return theirs
        case laws.Learned(inner, _, _):
            return distribution(inner, shape)
        case laws.Masked(inner, where):
            return distribution(inner, shape).expand(shape).mask(where)
        case laws.Normal(mean, variance):
            return dist.Normal(mean, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)))
        case laws.HalfNormal(variance):
            return dist.HalfNormal(jnp.sqrt(variance))
        case laws.Gamma() | laws.Beta():
            return getattr(dist, type(law).__name__)(*law)
        case laws.InverseGamma(count, scale, float() as floor) if not floor:
            return dist.InverseGamma(count, scale)
        case laws.InverseGamma(count, scale, floor):
            return _FlooredInverseGamma(count, scale, floor)
        case laws.LogNormal(mean, sd, above):
            shift = transforms.AffineTransform(above, 1.0, domain=constraints.positive)
            return dist.TransformedDistribution(dist.LogNormal(mean, sd), shift)
        case laws.Correlation(mean, sd):
            # tanh(x) is 2 sigmoid(2 x) - 1.
            widen = transforms.AffineTransform(-1.0, 2.0, domain=constraints.unit_interval)
            tanh = [transforms.SigmoidTransform(), widen]
            return dist.TransformedDistribution(dist.Normal(2 * mean, 2 * sd), tanh)
        case PathPrior(variance, link):
            steps = dist.Normal(0.0, jnp.sqrt(variance).reshape(-1, *[1] * (len(shape) - 1)))
            if link is None:
                return steps
            recursion = _Recursion(jnp.eye(len(link)) - jnp.diag(link[1:], -1), len(shape))
            return dist.TransformedDistribution(steps.expand(shape).to_event(), recursion)
    raise InputError(f"NumPyro has no form of {type(law).__name__}. Use one of its distributions.")


class _Recursion(transforms.Transform):
    """From (R,) or (R, K) steps to the path that a unit triangular matrix takes back to them."""

    def __init__(self, differences: Array, n_axes: int) -> None:
        self.differences, self.n_axes = differences, n_axes

    @property
    def domain(self) -> Any:
        return constraints.independent(constraints.real, self.n_axes)

    codomain = domain

    def __call__(self, x: Array) -> Array:
        return self._times(solve_triangular(self.differences, jnp.eye(len(self.differences))), x)

    def _inverse(self, y: Array) -> Array:
        return self._times(self.differences, y)

    def _times(self, matrix: Array, x: Array) -> Array:
        return x @ matrix.T if self.n_axes == 1 else matrix @ x

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.zeros(x.shape[: -self.n_axes])

    def tree_flatten(self) -> tuple:
        return (self.differences,), (("differences",), {"n_axes": self.n_axes})


class _FlooredInverseGamma(dist.Distribution):
    """An inverse gamma truncated below `floor`."""

    pytree_data_fields = ("concentration", "rate", "floor")

    def __init__(self, concentration: Any, rate: Any, floor: Any) -> None:
        self.concentration, self.rate, self.floor = concentration, rate, floor
        super().__init__()

    @property
    def support(self) -> Any:
        return constraints.greater_than(self.floor)

    def _mass(self) -> Array:
        bound = jnp.minimum(self.rate / jnp.maximum(self.floor, 1e-100), 1e30)
        return dist.Gamma(self.concentration, 1.0).cdf(bound)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        bound = jnp.broadcast_to(self.rate / jnp.asarray(self.floor), sample_shape)
        return self.rate / truncated_gamma(key, jnp.asarray(self.concentration), bound)

    def log_prob(self, value: Array) -> Array:
        law = dist.InverseGamma(self.concentration, self.rate)
        return law.log_prob(value) - jnp.log(self._mass())


class Tilted(dist.Distribution):
    """A distribution whose log density has a term added, which its value does not change.

    A ``factor`` would do the same, but NumPyro takes one for an observation.
    """

    pytree_data_fields = ("law", "term")

    def __init__(self, law: Any, term: Any) -> None:
        self.law, self.term = law, term
        super().__init__(law.batch_shape, law.event_shape)

    @property
    def support(self) -> Any:
        """The law's."""
        return self.law.support

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws from the law."""
        return self.law.sample(key, sample_shape)

    def log_prob(self, value: Array) -> Array:
        """The law's, with the term."""
        return self.law.log_prob(value) + self.term
