"""A model's latent sites, and the state that their values make."""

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
from numpyro.distributions import transforms

from bgre_jax.core import laws
from bgre_jax.core.partition import new_state
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.errors import InputError
from bgre_jax.models.parameters import parameter_fields
from bgre_jax.models.sites.aliases import Alias
from bgre_jax.models.sites.centring import uncentring
from bgre_jax.models.sites.distributions import distribution, whole

LAST_FIELD = "variance"
"""It is sampled last, in one site."""

_SAME = transforms.IdentityTransform()


class Site(NamedTuple):
    """A NumPyro distribution whose value, through `to_field`, is a field's `rows`."""

    name: str
    law: Any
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
    n_slots
    priors
        NumPyro distributions to use instead, by field or by alias.
    aliases
        Those that are sites.
    uncentred
        The fields that are made from a raw site, if they have a funnel.
    """

    target: Target
    n_slots: int
    priors: Mapping[str, Any] = field(default_factory=dict)
    aliases: Mapping[str, Alias] = field(default_factory=dict)
    uncentred: Collection[str] = ()

    def fields(self) -> dict[str, laws.Field]:
        """Those that may have sites, in order. The rows' latent variables are integrated out."""
        partition, fields = self.target.structure.partition, parameter_fields(self.target)
        first = {name: fields[name] for name in partition.fields() if name in fields}
        if self.target.data.known is None:
            first["breaks"] = partition.breaks(self.n_slots)
        last = fields.pop(LAST_FIELD)
        return (
            first | {k: one for k, one in fields.items() if not one.is_latent} | {LAST_FIELD: last}
        )

    def walk(self, visit: Visit) -> State:
        """The state whose sites have the values that `visit` gives. It has no labels yet."""
        target, partition = self.target, self.target.structure.partition
        state = new_state(target, target.structure.fields(), self.n_slots)
        state = state._replace(**dict.fromkeys(state.along("row", "unit")))
        if target.structure.common_variance:
            state = state._replace(variance=state.variance[:1])
        for name, one in self.fields().items():
            value = jnp.asarray(one.start if name == "breaks" else getattr(state, name))
            law = one.law(state, target)
            for site in self._sites(name, law, value.shape, state):
                value = value.at[site.rows].set(site.to_field(visit(site, state)))
            if name == "breaks":
                state = state._replace(log_weights=partition.broken_weights(value, state, target))
            else:
                in_force = value if name in self.priors else laws.value_in_force(law, value)
                state = state._replace(**{name: in_force})
        return state

    def draw(self, rng_key: Array) -> State:
        """A state from the prior, as if no part had a margin."""
        keys = (jax.random.fold_in(rng_key, at) for at in itertools.count())
        return self.walk(lambda site, _: site.law.sample(next(keys)))

    def site_values(self, fields: Mapping[str, Any]) -> dict[str, Array]:
        """The values that give these fields. One outside its site's support is moved into it."""
        values = {}

        def invert(site: Site, _: State) -> Array:
            value = site.to_field.inv(jnp.asarray(fields[site.field])[site.rows])
            support = site.law.support
            values[site.name] = jnp.where(support(value), value, support.feasible_like(value))
            return values[site.name]

        self.walk(invert)
        return values

    def _sites(self, name: str, law: laws.Law, shape: tuple[int, ...], state: State) -> list[Site]:
        own = {key: alias for key, alias in self.aliases.items() if alias.field == name}
        if name in self.priors and own:
            raise InputError(f"{min(own)!r} is part of {name!r}. Set only one of the two.")
        if not (math.prod(shape) or name == "breaks"):
            return []
        if name in self.priors:
            return [Site(name, whole(self.priors[name], shape), name)]
        if laws.is_fixed(law):
            return []
        widen = uncentring(name, law, state, self.target) if name in self.uncentred else None
        if not own:
            return [_usual_site(name, name, law, shape, ..., widen)]
        sites = [self._alias_site(key, alias, law, shape) for key, alias in own.items()]
        rest = np.setdiff1d(np.arange(shape[0]), [alias.row or 0 for alias in own.values()])
        if name != LAST_FIELD and len(rest):
            sites.append(_usual_site(f"other_{name}", name, law, shape, rest, widen))
        return sites

    def _alias_site(self, key: str, alias: Alias, law: laws.Law, shape: tuple[int, ...]) -> Site:
        rows = ... if alias.row is None else alias.row
        stated = self.priors.get(key, self.priors.get(alias.site))
        if stated is None:
            stated = dist.TransformedDistribution(_of_rows(law, shape, rows), alias.to_field.inv)
        size = np.empty(shape)[rows].shape
        return Site(alias.site, whole(stated, size), alias.field, rows, alias.to_field)


def _usual_site(
    site: str, field: str, law: laws.Law, shape: tuple[int, ...], rows: Any, widen: Any
) -> Site:
    """That of some rows of a field under its own law, through any map that `uncentring` gave."""
    usual = whole(_of_rows(law, shape, rows), np.empty(shape)[rows].shape)
    if widen is None:
        return Site(site, usual, field, rows)
    widen = transforms.AffineTransform(*_cut((widen.loc, widen.scale), shape, rows))
    return Site(f"{site}_raw", dist.TransformedDistribution(usual, widen.inv), field, rows, widen)


def _of_rows(law: laws.Law, shape: tuple[int, ...], rows: Any) -> Any:
    """The distribution of some rows of a field. Only a normal one is ever cut."""
    is_normal = isinstance(law, laws.Normal) and rows is not ...
    return distribution(laws.Normal(*_cut(law, shape, rows)) if is_normal else law, shape)


def _cut(arrays: Any, shape: tuple[int, ...], rows: Any) -> list[Array]:
    return [jnp.broadcast_to(values, shape)[rows] for values in arrays]
