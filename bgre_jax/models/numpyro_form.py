"""Every model as a NumPyro program. It is written apart from `log_density`, which it checks."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import logsumexp
from numpyro.distributions import constraints, transforms

from bgre_jax._compiled.random import truncated_gamma
from bgre_jax.errors import InputError
from bgre_jax.models import state as definition
from bgre_jax.models.parameters import n_slots, require_summable
from bgre_jax.models.state import Spread, Target
from bgre_jax.models.student import student_log_cdf

_NEVER = -1e100


def numpyro_model(
    target: Target,
    *,
    truncation: int = 10,
    labels: Array | None = None,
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
    if labels is None:
        require_summable(target)
    size = n_slots(target, truncation)
    if labels is not None and np.max(labels) >= size:
        raise InputError(
            f"The labels reach {np.max(labels)}, but the model has {size} groups, numbered from 0. "
            "Renumber them, or raise truncation."
        )

    def model() -> None:
        sites = _Sites(target, size, dict(priors or {}))
        log_joint = sites.log_label_prior() + sites.log_likelihood()
        sites.check_priors_were_used()
        log_joint = log_joint[:, : target.data.active.sum()]
        if labels is None:
            numpyro.factor("outcome", logsumexp(log_joint, axis=0).sum())
            numpyro.deterministic("probabilities", jax.nn.softmax(log_joint, axis=0))
        else:
            units = np.arange(log_joint.shape[1])
            numpyro.factor("outcome", log_joint[labels[: len(units)], units].sum())

    return model


class _Sites:
    """One run of the model. Arrays are (K, R, N), or broadcast to that."""

    def __init__(self, target: Target, size: int, priors: dict[str, Any]) -> None:
        self.structure, self.data, self.prior = target
        self.size, self.priors, self.names = size, priors, list[str]()

    def sample(self, name: str, law: Any, shape: tuple[int, ...] | None = None) -> Array:
        self.names.append(name)
        shape = law.shape() if shape is None else shape
        law = self.priors.get(name, law)
        return numpyro.sample(name, law.expand(shape[: len(shape) - law.event_dim]).to_event())

    def learn(self, name: str, law: Any, learned: Any, fixed: Any, shape: Any = None) -> Any:
        """Sample a site where the prior learns it, or everywhere if the user states its law."""
        if name in self.priors and np.size(learned):
            return self.sample(name, law, shape)
        if not np.size(learned) or not (np.any(learned) or name in ("common", "group")):
            return fixed
        return jnp.where(learned, self.sample(name, law, shape), fixed)

    def spread(self, name: str) -> tuple[Any, Any]:
        """Some coefficients' variance, and where it is positive."""
        spread: Spread = getattr(self.prior, name)
        law = dist.InverseGamma(spread.shape, spread.scale)
        variance = self.learn(f"{name}_variance", law, spread.learned, spread.value)
        return variance, spread.learned | (spread.value > 0) | (f"{name}_variance" in self.priors)

    def normal(self, name: str, mean: Any, variance: Any, varies: Any, shape: Any = None) -> Any:
        law = dist.Normal(mean, jnp.sqrt(jnp.where(varies, variance, 1.0)))
        return self.learn(name, law, varies, mean, shape)

    def check_priors_were_used(self) -> None:
        if unused := self.priors.keys() - self.names:
            raise InputError(
                f"priors names {min(unused)!r}, which this model lacks. "
                f"Its sites are {', '.join(sorted(self.names))}."
            )

    def log_label_prior(self) -> Any:
        kind, prior = self.structure.partition, self.prior
        if kind == "known":
            return 0.0
        remaining = np.maximum(int(prior.n_named) - np.arange(1.0, self.size), 0.0)
        if kind != "finite":
            shape, rate = prior.concentration_shape, prior.concentration_rate
            remaining += self.learn(
                "concentration", dist.Gamma(shape, rate), prior.concentration_learned, shape / rate
            )
        log_left = -self.sample("breaks", dist.Exponential(1.0), remaining.shape) / remaining
        log_weights = jnp.pad(jnp.log(-jnp.expm1(log_left)), (0, 1))
        log_weights += jnp.pad(log_left.cumsum(), (1, 0))
        log_weights = numpyro.deterministic("log_weights", log_weights)[:, None]
        if kind != "table":
            return log_weights
        distrust = self.sample("distrust", dist.Beta(*definition.DISTRUST_PRIOR))
        table = np.zeros((self.size, len(self.data.active)))
        table[: len(self.data.membership)] = self.data.membership
        log_table = np.log(table, out=np.full_like(table, _NEVER), where=table > 0)
        mixed = jnp.logaddexp(jnp.log1p(-distrust) + log_table, jnp.log(distrust) + log_weights)
        return jnp.where(table.any(0), mixed, log_weights)

    def log_likelihood(self) -> Array:
        """(K, N) Each unit's log likelihood in each group."""
        data, error, scale = self.data, self.data.outcome - self.location(), self.scale()
        if self.structure.errors == "normal":
            rows = dist.Normal(0.0, scale).log_prob(error)
        else:
            rows = self.student(error, scale)
        # Compressed rows keep the sum of squares: the observations they drop have no error.
        dropped = data.n_rows - data.weight.sum(0)
        return (data.weight * rows).sum(1) + dropped * dist.Normal(0.0, scale[:, 0]).log_prob(0.0)

    def location(self) -> Array:
        data, prior = self.data, self.prior
        common = self.normal("common", prior.common_mean, *self.spread("common"))
        variance = prior.group_mean_variance
        mean = self.normal("group_mean", prior.group_mean, variance, variance > 0)
        spread, varies = (values[:, None] for values in self.spread("group"))
        group = self.normal("group", mean[:, None], spread, varies, (len(mean), self.size))
        location = jnp.einsum("jrn,jk->krn", data.grouped, group)
        location += jnp.einsum("jrn,j->rn", data.common, common)
        if len(data.unit):
            location += jnp.einsum("jrn,jn->rn", data.unit, self.unit_coefficients())
        if self.structure.path is not None:
            location += self.paths().T[:, :, None]
        return location + self.shocks()[:, None] if self.structure.shocks else location

    def unit_coefficients(self) -> Array:
        is_flat = np.isinf(self.prior.unit.value)[:, None]
        sd = jnp.sqrt(jnp.where(is_flat, 1.0, self.spread("unit")[0][:, None]))
        is_proper = ~(is_flat & self.data.active)
        return self.sample("unit", dist.Normal(0.0, sd).expand(is_proper.shape).mask(is_proper))

    def paths(self) -> Array:
        sd = jnp.sqrt(self.spread("path")[0] * self.prior.path_profile)[:, None]
        shape = len(sd), self.size
        if self.structure.path == "independent":
            return self.sample("path", dist.Normal(0.0, sd), shape)
        steps = dist.Normal(0.0, sd).expand(shape).to_event(2)
        walk = _RandomWalk(self.data.gaps > 0)
        return self.sample("path", dist.TransformedDistribution(steps, walk))

    def shocks(self) -> Array:
        gaps = self.data.gaps
        widen = transforms.AffineTransform(-1.0, 2.0, domain=constraints.unit_interval)
        # tanh(x) is 2 sigmoid(2 x) - 1.
        doubled = dist.Normal(*(2 * value for value in definition.PERSISTENCE_PRIOR))
        law = dist.TransformedDistribution(doubled, [transforms.SigmoidTransform(), widen])
        persistence = self.sample("shock_persistence", law)
        steps, is_period = gaps.cumsum(), gaps > 0
        correlation = persistence ** np.maximum(np.abs(steps[:, None] - steps), 1)
        correlation = jnp.where(
            np.eye(len(gaps)), 1.0, correlation * np.outer(is_period, is_period)
        )
        covariance = self.spread("shock")[0] * correlation
        return self.sample("shocks", dist.MultivariateNormal(0.0, covariance))

    def scale(self) -> Array:
        data, prior = self.data, self.prior
        base = self.learn(
            "variance_scale",
            dist.Exponential(1.0),
            prior.variance_scale_learned,
            prior.variance_scale,
        )
        law = _FlooredInverseGamma(prior.variance_shape, base, prior.variance_floor)
        shape = (1 if self.structure.variance == "common" else self.size,)
        variance = self.sample("variance", law, shape)[:, None, None]
        if self.structure.variance == "unit":
            half = self.degrees_of_freedom("unit_df", definition.SPREAD_PRIOR) / 2
            variance /= self.sample("unit_precision", dist.Gamma(half, half), data.active.shape)
        if len(data.volatility):
            law = dist.Normal(0.0, definition.VOLATILITY_SD)
            slopes = self.sample("volatility", law, data.volatility.shape[:1])
            variance *= jnp.exp(jnp.einsum("jrn,j->rn", data.volatility, slopes))
        return jnp.sqrt(variance)

    def student(self, error: Array, scale: Array) -> Array:
        df = self.degrees_of_freedom("df", definition.TAILS_PRIOR)
        if self.structure.errors == "student":
            return dist.StudentT(df, 0.0, scale).log_prob(error)
        skew = self.sample("skew", dist.Normal(0.0, definition.SKEW_SD))
        scale *= jnp.hypot(1.0, skew)
        tilt = skew * error / scale * jnp.sqrt((df + 1) / (df + (error / scale) ** 2))
        symmetric = dist.StudentT(df, 0.0, scale).log_prob(error)
        return np.log(2.0) + symmetric + student_log_cdf(tilt, df + 1)

    def degrees_of_freedom(self, name: str, prior: tuple[float, float]) -> Array:
        shift = transforms.AffineTransform(2.0, 1.0, domain=constraints.positive)
        return self.sample(name, dist.TransformedDistribution(dist.LogNormal(*prior), shift))


class _RandomWalk(transforms.Transform):
    """Sums (R, K) steps over the rows that are linked to the row before."""

    domain = codomain = constraints.real_matrix

    def __init__(self, is_linked: Array) -> None:
        self.is_linked = is_linked

    def __call__(self, x: Array) -> Array:
        return jnp.where(self.is_linked[:, None], x.cumsum(-2), x)

    def _inverse(self, y: Array) -> Array:
        return jnp.where(self.is_linked[:, None], jnp.diff(y, axis=-2, prepend=0.0), y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.zeros(x.shape[:-2])

    def tree_flatten(self) -> tuple:
        return (self.is_linked,), (("is_linked",), {})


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
