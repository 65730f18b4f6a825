"""The latent sites of a regression's NumPyro program: their distributions, names and centring."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, transforms

from bgre_jax._runtime.arrays import solve_triangular
from bgre_jax._runtime.random import truncated_gamma
from bgre_jax.core import distributions
from bgre_jax.core.design import Design
from bgre_jax.core.distributions import PathPrior
from bgre_jax.core.partition import new_state
from bgre_jax.core.state import State
from bgre_jax.core.target import Target, within_variance
from bgre_jax.errors import InputError
from bgre_jax.models.density import log_label_prior, parameter_fields

# --------------------------------------------------------------------------------------------------
# Each prior in NumPyro's own terms, which so check the plain ones.


def whole(prior: Any, shape: tuple[int, ...]) -> Any:
    """A NumPyro distribution as that of one array of this shape."""
    return prior.expand(shape[: len(shape) - prior.event_dim]).to_event()


def to_numpyro(prior: distributions.Distribution, shape: tuple[int, ...]) -> Any:
    """NumPyro's form of a prior, for an array of this shape."""
    match prior:
        case distributions.FromNumpyro():
            return prior.to_numpyro()
        case distributions.Learned(inner, _, _):
            return to_numpyro(inner, shape)
        case distributions.Masked(inner, where):
            return to_numpyro(inner, shape).expand(shape).mask(where)
        case distributions.Normal(mean, variance):
            return dist.Normal(mean, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)))
        case distributions.InverseGamma(count, scale, float() as floor) if not floor:
            return dist.InverseGamma(count, scale)
        case distributions.InverseGamma(count, scale, floor):
            return _FlooredInverseGamma(count, scale, floor)
        case PathPrior(variance, link):
            steps = dist.Normal(0.0, jnp.sqrt(variance).reshape(-1, *[1] * (len(shape) - 1)))
            if link is None:
                return steps
            recursion = _Recursion(jnp.eye(len(link)) - jnp.diag(link[1:], -1), len(shape))
            return dist.TransformedDistribution(steps.expand(shape).to_event(), recursion)
    raise InputError(
        f"NumPyro has no form of {type(prior).__name__}. Use one of its distributions."
    )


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
        prior = dist.InverseGamma(self.concentration, self.rate)
        return prior.log_prob(value) - jnp.log(self._mass())


class Tilted(dist.Distribution):
    """A distribution whose log density has a term added, which its value does not change.

    A ``factor`` would do the same, but NumPyro takes one for an observation.
    """

    pytree_data_fields = ("prior", "term")

    def __init__(self, prior: Any, term: Any) -> None:
        self.prior, self.term = prior, term
        super().__init__(prior.batch_shape, prior.event_shape)

    @property
    def support(self) -> Any:
        """The prior's."""
        return self.prior.support

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws from the prior."""
        return self.prior.sample(key, sample_shape)

    def log_prob(self, value: Array) -> Array:
        """The prior's, with the term."""
        return self.prior.log_prob(value) + self.term


# --------------------------------------------------------------------------------------------------
# The parameters that can be sampled in the data's units, under the names of a summary.


class Alias(NamedTuple):
    """A site that stands for a `row` of a field, or for all of it, and the map to that."""

    site: str
    field: str
    row: int | None
    to_field: Any


def aliases_of(target: Target, design: Design, coefficients: list[str]) -> dict[str, Alias]:
    """Those of ``sigma`` and of the `coefficients` that are not fixed.

    One that differs by group stands for each group's, and one by unit for their common part.
    """
    found, scale = {}, float(design.scale)
    for scope, columns in ("common", design.common), ("group", design.grouped):
        is_free = np.isinf(columns.high) & (getattr(target.prior, scope).value > 0)
        for row, source in enumerate(columns.source):
            if is_free[row] and 0 < source <= len(coefficients):
                name = coefficients[source - 1]
                factor = columns.scale[row] / (1.0 if source <= design.past.lags else scale)
                is_shared = scope == "common" and source not in design.unit.source
                site = name if is_shared else f"{scope}_{name}"
                found[name] = Alias(site, scope, row, transforms.AffineTransform(0.0, factor))
    if target.structure.fixed_variance:
        return found
    shrink = transforms.AffineTransform(0.0, 1 / scale, domain=constraints.positive)
    square = transforms.ComposeTransform([shrink, transforms.PowerTransform(2.0)])
    if target.structure.common_variance:
        return found | {"sigma": Alias("sigma", "variance", 0, square)}
    return found | {"sigma": Alias("group_sigma", "variance", None, square)}


# --------------------------------------------------------------------------------------------------
# Taking the funnel out of a normal prior whose spread is learned.
#
# Where the data say little of a value, it is as narrow as the spread, and no step size suits both a
# small spread and a large. Divided by the spread it has no funnel, but then has one where the data
# say much. So a site is :math:`x` in :math:`m + s^{1 - c} (x - cm)`, for a prior mean :math:`m` and
# sd :math:`s`, with a *centring* :math:`c` from 0 to 1 that follows how much the data say. For
# a group that the weights give :math:`n` units, it is :math:`n / (n + 1)`.


def uncentring(name: str, prior: distributions.Distribution, state: State, target: Target) -> Any:
    """The map from a site to a field, or None if it has no funnel. The weights must be set."""
    prior = prior.distribution if isinstance(prior, distributions.Masked) else prior
    if isinstance(prior, PathPrior):
        prior = distributions.Normal(0.0, jnp.mean(prior.variance))
    if not isinstance(prior, distributions.Normal):
        return None
    variance = jnp.where(prior.variance > 0, prior.variance, 1.0)
    if "component" in state.axes[name]:
        signal = _expected_sizes(state, target)
    elif name == "unit" or (name == "common" and target.prior.common.learned.any()):
        squares = (getattr(target.data, name) ** 2).sum(1 if name == "unit" else (1, 2))
        signal = variance * squares / within_variance(target.data.active, target)
    else:
        return None
    scale = jnp.exp(jnp.log(variance) / 2 / (1 + signal))
    return transforms.AffineTransform(prior.mean * (1 - scale * signal / (1 + signal)), scale)


def _expected_sizes(state: State, target: Target) -> Array:
    """(K,) How many units the weights put in each component."""
    return (jnp.exp(log_label_prior(state, target)) * target.data.active).sum(1)


# --------------------------------------------------------------------------------------------------
# A model's latent sites, and the state that their values make.


LAST_FIELD = "variance"
"""It is sampled last, in one site."""

_SAME = transforms.IdentityTransform()


class Site(NamedTuple):
    """A NumPyro distribution whose value, through `to_field`, is a field's `rows`."""

    name: str
    prior: Any
    field: str
    rows: Any = ...
    to_field: Any = _SAME


Visit = Callable[[Site, State], Array]
"""From a site, and the state so far, to its value."""


@dataclass(frozen=True, eq=False)
class Layout:
    """Which sites a truncated model has.

    Attributes
    ----------
    target
        Its prior is not traced.
    n_components
    priors
        NumPyro distributions to use instead, by field or by alias.
    aliases
        Those that are sites.
    uncentred
        The fields that are made from a raw site, if they have a funnel.
    """

    target: Target
    n_components: int
    priors: Mapping[str, Any] = field(default_factory=dict)
    aliases: Mapping[str, Alias] = field(default_factory=dict)
    uncentred: Collection[str] = ()

    def fields(self) -> dict[str, distributions.Field]:
        """Those that may have sites, in order. The rows' latent variables are integrated out."""
        partition, fields = self.target.structure.partition, parameter_fields(self.target)
        first = {name: fields[name] for name in partition.fields() if name in fields}
        if self.target.data.known is None:
            first["breaks"] = partition.breaks(self.n_components)
        last = fields.pop(LAST_FIELD)
        return (
            first | {k: one for k, one in fields.items() if not one.is_latent} | {LAST_FIELD: last}
        )

    def walk(self, visit: Visit) -> State:
        """The state whose sites have the values that `visit` gives. It has no labels yet."""
        target, partition = self.target, self.target.structure.partition
        state = new_state(target, target.structure.fields(), self.n_components)
        state = state._replace(**dict.fromkeys(state.along("row", "unit")))
        if target.structure.common_variance:
            state = state._replace(variance=state.variance[:1])
        for name, one in self.fields().items():
            value = jnp.asarray(one.start if name == "breaks" else getattr(state, name))
            prior = one.law(state, target)
            for site in self._sites(name, prior, value.shape, state):
                value = value.at[site.rows].set(site.to_field(visit(site, state)))
            if name == "breaks":
                state = state._replace(log_weights=partition.broken_weights(value, state, target))
            else:
                in_force = (
                    value if name in self.priors else distributions.value_in_force(prior, value)
                )
                state = state._replace(**{name: in_force})
        return state

    def draw(self, rng_key: Array) -> State:
        """A state from the prior, as if no part had a margin."""
        keys = (jax.random.fold_in(rng_key, at) for at in itertools.count())
        return self.walk(lambda site, _: site.prior.sample(next(keys)))

    def site_values(self, fields: Mapping[str, Any]) -> dict[str, Array]:
        """The values that give these fields. One outside its site's support is moved into it."""
        values = {}

        def invert(site: Site, _: State) -> Array:
            value = site.to_field.inv(jnp.asarray(fields[site.field])[site.rows])
            support = site.prior.support
            values[site.name] = jnp.where(support(value), value, support.feasible_like(value))
            return values[site.name]

        self.walk(invert)
        return values

    def _sites(
        self, name: str, prior: distributions.Distribution, shape: tuple[int, ...], state: State
    ) -> list[Site]:
        own = {key: alias for key, alias in self.aliases.items() if alias.field == name}
        if name in self.priors and own:
            raise InputError(f"{min(own)!r} is part of {name!r}. Set only one of the two.")
        if not (math.prod(shape) or name == "breaks"):
            return []
        if name in self.priors:
            return [Site(name, whole(self.priors[name], shape), name)]
        if distributions.is_fixed(prior):
            return []
        widen = uncentring(name, prior, state, self.target) if name in self.uncentred else None
        if not own:
            return [_usual_site(name, name, prior, shape, ..., widen)]
        sites = [self._alias_site(key, alias, prior, shape) for key, alias in own.items()]
        rest = np.setdiff1d(np.arange(shape[0]), [alias.row or 0 for alias in own.values()])
        if name != LAST_FIELD and len(rest):
            sites.append(_usual_site(f"other_{name}", name, prior, shape, rest, widen))
        return sites

    def _alias_site(
        self, key: str, alias: Alias, prior: distributions.Distribution, shape: tuple[int, ...]
    ) -> Site:
        rows = ... if alias.row is None else alias.row
        stated = self.priors.get(key, self.priors.get(alias.site))
        if stated is None:
            stated = dist.TransformedDistribution(_of_rows(prior, shape, rows), alias.to_field.inv)
        size = np.empty(shape)[rows].shape
        return Site(alias.site, whole(stated, size), alias.field, rows, alias.to_field)


def _usual_site(
    site: str,
    field: str,
    prior: distributions.Distribution,
    shape: tuple[int, ...],
    rows: Any,
    widen: Any,
) -> Site:
    """That of some rows of a field under its own prior, through any map that `uncentring` gave."""
    usual = whole(_of_rows(prior, shape, rows), np.empty(shape)[rows].shape)
    if widen is None:
        return Site(site, usual, field, rows)
    widen = transforms.AffineTransform(*_cut((widen.loc, widen.scale), shape, rows))
    return Site(f"{site}_raw", dist.TransformedDistribution(usual, widen.inv), field, rows, widen)


def _of_rows(prior: distributions.Distribution, shape: tuple[int, ...], rows: Any) -> Any:
    """The distribution of some rows of a field. Only a normal one is ever cut."""
    is_normal = isinstance(prior, distributions.Normal) and rows is not ...
    return to_numpyro(
        distributions.Normal(*_cut(prior, shape, rows)) if is_normal else prior, shape
    )


def _cut(arrays: Any, shape: tuple[int, ...], rows: Any) -> list[Array]:
    return [jnp.broadcast_to(values, shape)[rows] for values in arrays]
