"""The latent sample sites of a NumPyro model.

`Layout` turns the model's fields into sites. `to_numpyro` gives each prior as a NumPyro
distribution, an `Alias` lets a site be a parameter in the data's units under its name in a summary,
and `noncentring` removes the funnels of the hierarchical prior by partial non-centring.
"""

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
from bgre_jax.core.distributions import Distribution, Normal, PathPrior
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.errors import InputError
from bgre_jax.models.density import parameter_fields
from bgre_jax.models.mixture import density_of


def whole(prior: Any, shape: tuple[int, ...]) -> Any:
    """Expand a NumPyro distribution so that one event is an array of this shape."""
    return prior.expand(shape[: len(shape) - prior.event_dim]).to_event()


def to_numpyro(prior: Distribution, shape: tuple[int, ...]) -> Any:
    """NumPyro's form of a prior, for an array of this shape."""
    match prior:
        case distributions.FromNumpyro():
            return prior.to_numpyro()
        case distributions.Learned(inner, _, _):
            return to_numpyro(inner, shape)
        case distributions.Masked(inner, where):
            return to_numpyro(inner, shape).expand(shape).mask(where)
        case Normal(mean, variance):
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
    """The map from (R,) or (R, K) innovations to paths: the inverse of `differences`."""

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
    """A distribution whose log density has an added term that does not depend on its value.

    ``numpyro.factor`` would do the same, but NumPyro treats a factor as an observation.
    """

    pytree_data_fields = ("prior", "term")

    def __init__(self, prior: Any, term: Any) -> None:
        self.prior, self.term = prior, term
        super().__init__(prior.batch_shape, prior.event_shape)

    @property
    def support(self) -> Any:
        """The prior's support."""
        return self.prior.support

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws from the prior."""
        return self.prior.sample(key, sample_shape)

    def log_prob(self, value: Array) -> Array:
        """The prior's log density plus the term."""
        return self.prior.log_prob(value) + self.term


class Alias(NamedTuple):
    """A site in the data's units for one `row` of a field, or all of it, with the map to it."""

    site: str
    field: str
    row: int | None
    to_field: Any


def aliases_of(target: Target, design: Design, coefficients: list[str]) -> dict[str, Alias]:
    """The aliases of ``sigma`` and of the named `coefficients`, except those that are fixed.

    The alias of a grouped coefficient holds every group's value, and that of a coefficient by unit
    holds the part that the units share.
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


def noncentring(name: str, prior: Distribution, state: State, target: Target) -> Any:
    """The partial non-centring of a field: the map from its site, or None if it has no funnel.

    Where the data say little about a normal parameter, its posterior is as narrow as its learned
    prior sd, and no step size suits both a small sd and a large. Dividing by the sd removes that
    funnel, but makes one where the data say much (Papaspiliopoulos, Roberts and Sköld, 2007). So
    with prior mean :math:`m` and sd :math:`s`, the site is :math:`x` in :math:`m + s^{1 - c} (x -
    cm)` (Gorinova, Moore and Hoffman, 2020). The centring :math:`c` rises from 0 to 1 with the
    information in the data: for a group expected to hold :math:`n` units, it is :math:`n / (n +
    1)`. The state's weights must already be set.
    """
    prior = prior.distribution if isinstance(prior, distributions.Masked) else prior
    if isinstance(prior, PathPrior):
        prior = Normal(0.0, jnp.mean(prior.variance))
    if not isinstance(prior, Normal):
        return None
    variance = jnp.where(prior.variance > 0, prior.variance, 1.0)
    if (signal := density_of(target).signal(name, variance, state, target)) is None:
        return None
    scale = jnp.exp(jnp.log(variance) / 2 / (1 + signal))
    return transforms.AffineTransform(prior.mean * (1 - scale * signal / (1 + signal)), scale)


_IDENTITY = transforms.IdentityTransform()


class Site(NamedTuple):
    """A sample site. Its value, mapped by `to_field`, fills the `rows` of a field."""

    name: str
    prior: Any
    field: str
    rows: Any = ...
    to_field: Any = _IDENTITY


Visit = Callable[[Site, State], Array]
"""A function that gives a site its value, given the state so far."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The sample sites of a truncated model.

    Attributes
    ----------
    target, n_components
        The posterior, whose prior must not be traced, and the level of truncation.
    priors
        NumPyro distributions that replace the model's own, by field or by alias.
    aliases
        The parameters that are sampled in the data's units.
    uncentred
        The fields that are partially non-centred if they have a funnel, through a ``_raw`` site.
    """

    target: Target
    n_components: int
    priors: Mapping[str, Any] = field(default_factory=dict)
    aliases: Mapping[str, Alias] = field(default_factory=dict)
    uncentred: Collection[str] = ()

    @property
    def last_field(self) -> str:
        """The field that is sampled last, and always in one site."""
        return density_of(self.target).last_field

    def fields(self) -> dict[str, distributions.Field]:
        """The fields that may have sites, in order. Rows' latent variables are marginalised."""
        partition, fields = self.target.structure.partition, parameter_fields(self.target)
        first = {name: fields[name] for name in partition.fields() if name in fields}
        if self.target.data.known is None:
            first["breaks"] = partition.breaks(self.n_components)
        last = fields.pop(self.last_field)
        rest = {name: one for name, one in fields.items() if not one.is_latent}
        return first | rest | {self.last_field: last}

    def walk(self, visit: Visit) -> State:
        """Visit the sites in order, and return the state that their values make, unlabelled."""
        target, partition = self.target, self.target.structure.partition
        state = density_of(target).empty_state(target, self.n_components)
        state = state._replace(**dict.fromkeys(state.along("row", "unit")))
        for name, one in self.fields().items():
            value = jnp.asarray(one.start if name == "breaks" else getattr(state, name))
            prior = one.law(state, target)
            for site in self._sites(name, prior, value.shape, state):
                value = value.at[site.rows].set(site.to_field(visit(site, state)))
            if name == "breaks":
                state = state._replace(log_weights=partition.broken_weights(value, state, target))
            elif name in self.priors:
                state = state._replace(**{name: value})
            else:
                state = state._replace(**{name: distributions.value_in_force(prior, value)})
        return state

    def draw(self, rng_key: Array) -> State:
        """Draw a state from the prior, ignoring any constraints."""
        keys = (jax.random.fold_in(rng_key, at) for at in itertools.count())
        return self.walk(lambda site, _: site.prior.sample(next(keys)))

    def site_values(self, fields: Mapping[str, Any]) -> dict[str, Array]:
        """The sites' values that give these fields, moved into their supports if need be."""
        values = {}

        def invert(site: Site, _: State) -> Array:
            value = site.to_field.inv(jnp.asarray(fields[site.field])[site.rows])
            support = site.prior.support
            values[site.name] = jnp.where(support(value), value, support.feasible_like(value))
            return values[site.name]

        self.walk(invert)
        return values

    def _sites(
        self, name: str, prior: Distribution, shape: tuple[int, ...], state: State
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
        affine = noncentring(name, prior, state, self.target) if name in self.uncentred else None
        if not own:
            return [_usual_site(name, name, prior, shape, ..., affine)]
        sites = [self._alias_site(key, alias, prior, shape) for key, alias in own.items()]
        rest = np.setdiff1d(np.arange(shape[0]), [alias.row or 0 for alias in own.values()])
        if name != self.last_field and len(rest):
            sites.append(_usual_site(f"other_{name}", name, prior, shape, rest, affine))
        return sites

    def _alias_site(
        self, key: str, alias: Alias, prior: Distribution, shape: tuple[int, ...]
    ) -> Site:
        rows = ... if alias.row is None else alias.row
        stated = self.priors.get(key, self.priors.get(alias.site))
        if stated is None:
            stated = dist.TransformedDistribution(_of_rows(prior, shape, rows), alias.to_field.inv)
        size = np.empty(shape)[rows].shape
        return Site(alias.site, whole(stated, size), alias.field, rows, alias.to_field)


def _usual_site(
    site: str, field: str, prior: Distribution, shape: tuple[int, ...], rows: Any, affine: Any
) -> Site:
    """The site of some rows of a field under the model's prior, non-centred by any `affine`."""
    usual = whole(_of_rows(prior, shape, rows), np.empty(shape)[rows].shape)
    if affine is None:
        return Site(site, usual, field, rows)
    affine = transforms.AffineTransform(*_cut((affine.loc, affine.scale), shape, rows))
    return Site(f"{site}_raw", dist.TransformedDistribution(usual, affine.inv), field, rows, affine)


def _of_rows(prior: Distribution, shape: tuple[int, ...], rows: Any) -> Any:
    """The NumPyro distribution of some rows of a field. Only normal priors are ever subset."""
    if isinstance(prior, Normal) and rows is not ...:
        prior = Normal(*_cut(prior, shape, rows))
    return to_numpyro(prior, shape)


def _cut(arrays: Any, shape: tuple[int, ...], rows: Any) -> list[Array]:
    return [jnp.broadcast_to(values, shape)[rows] for values in arrays]
