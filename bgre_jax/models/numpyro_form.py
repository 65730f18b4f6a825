"""Every model as a NumPyro program. Its priors are NumPyro's own, and so check the plain ones."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, transforms

from bgre_jax._compiled.arrays import Values
from bgre_jax._compiled.random import truncated_gamma
from bgre_jax.core import laws
from bgre_jax.core.partition import new_state
from bgre_jax.core.paths import PathPrior
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.errors import InputError
from bgre_jax.models.density import log_joint_by_slot, log_outcomes
from bgre_jax.models.parameters import n_slots, parameter_fields


def numpyro_model(
    target: Target,
    *,
    truncation: int = 10,
    labels: Values | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Callable[[], None]:
    """A NumPyro model of no arguments, for NUTS or SVI. Run it in float64.

    Its sites are named and shaped as the `Parameters` of `log_density`, in standardised units. A
    parameter of the base measure that the prior fixes has no site. Other entries that it fixes are
    sampled and ignored.
    Deterministic sites give ``log_weights``, and each unit's (K, N) ``probabilities`` of groups.

    Parameters
    ----------
    target
        Its prior must be concrete, not traced.
    truncation
        The number of sticks kept of a Dirichlet process, beyond any named groups.
    labels : (N,)
        Each unit's group. By default the labels are summed out, unless they are known.
    priors
        NumPyro distributions to use instead, by site. Each is expanded to its site's shape.

    Examples
    --------
    >>> model = numpyro_model(target, priors={"common": dist.Beta(8, 2)})  # doctest: +SKIP
    """
    target = jax.tree.map(np.asarray, target)
    labels = target.data.known if labels is None else labels
    size = n_slots(target, truncation)
    if labels is not None and np.max(labels) >= size:
        raise InputError(
            f"The labels reach {np.max(labels)}, but the model has {size} groups, numbered from 0. "
            "Renumber them, or raise truncation."
        )

    def model() -> None:
        state = sample_sites(target, size, priors or {})
        if labels is None:
            by_slot = log_joint_by_slot(state, target)[:, : target.data.active.sum()]
            numpyro.factor("outcome", jax.nn.logsumexp(by_slot, axis=0).sum())
            numpyro.deterministic("probabilities", jax.nn.softmax(by_slot, axis=0))
        else:
            numpyro.factor("outcome", log_outcomes(state, target, labels, is_joint=True))

    return model


def sample_sites(
    target: Target, size: int, priors: Mapping[str, Any], *, latent: bool = False
) -> State:
    """A state of `size` slots whose parameters are sites: if `latent`, the rows' variables too."""
    state, names = new_state(target, target.structure.fields(), size), []
    if target.structure.common_variance:
        state = state._replace(variance=state.variance[:1])

    def sample(name: str, usual: Any, shape: tuple[int, ...]) -> Array:
        names.append(name)
        law = priors.get(name, usual)
        return numpyro.sample(name, law.expand(shape[: len(shape) - law.event_dim]).to_event())

    for name, field in parameter_fields(target).items():
        if field.is_latent and not latent:
            state = state._replace(**{name: None})
            continue
        value, law = getattr(state, name), field.law(state, target)
        if value.size and (name in priors or not laws.is_fixed(law)):
            value = sample(name, _distribution(law, value.shape), value.shape)
        state = state._replace(
            **{name: value if name in priors else laws.value_in_force(law, value)}
        )
    if target.data.known is None:
        partition, shape = target.structure.partition, (size - 1,)
        law = _distribution(partition.breaks(size).law(state, target), shape)
        log_weights = partition.broken_weights(sample("breaks", law, shape), state, target)
        state = state._replace(log_weights=numpyro.deterministic("log_weights", log_weights))
    if unused := priors.keys() - names:
        raise InputError(
            f"priors names {min(unused)!r}, which this model lacks. "
            f"Its sites are {', '.join(sorted(names))}."
        )
    return state


def _distribution(law: laws.Law, shape: tuple[int, ...]) -> Any:
    """NumPyro's form of a law, for an array of this shape."""
    match law:
        case laws.Learned(inner, _, _):
            return _distribution(inner, shape)
        case laws.Masked(inner, where):
            return _distribution(inner, shape).expand(shape).mask(where)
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
    raise InputError(f"NumPyro has no form of {type(law).__name__}. Use a law in bgre_jax.parts.")


class _Recursion(transforms.Transform):
    """From (R,) or (R, K) steps to the path that a unit triangular matrix takes back to them."""

    def __init__(self, differences: Array, n_axes: int) -> None:
        self.differences, self.n_axes = differences, n_axes

    @property
    def domain(self) -> Any:
        return constraints.independent(constraints.real, self.n_axes)

    codomain = domain

    def __call__(self, x: Array) -> Array:
        return self._times(jnp.linalg.inv(self.differences), x)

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
