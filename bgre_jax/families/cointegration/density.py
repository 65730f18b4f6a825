"""The error-correction model's `Density`: the posterior that `sampler` draws from.

The units' short-run deviations and intercepts are integrated out. Every group has a ``speed`` and
long-run ``coefficients``, which count only if it has a relation. Whether it has one is summed out
with the labels, over all combinations of the K groups, so K must be small.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from bgre_jax._runtime.random import Key, categorical, normal, split, uniform
from bgre_jax.core.distributions import LOG_TWO_PI, POSITIVE, Field, InverseGamma, LogNormal, Normal
from bgre_jax.core.state import State
from bgre_jax.errors import InputError
from bgre_jax.families.cointegration import sampler
from bgre_jax.families.cointegration.design import CorrectionStructure, CorrectionTarget
from bgre_jax.models.labels import log_label_prior
from bgre_jax.models.mixture import Density

MOST_GROUPS = 12


@dataclass(frozen=True)
class CorrectionDensity(Density):
    """`n_short` and `n_levels` are as in `CorrectionStructure`."""

    n_short: int
    n_levels: int

    def fields(self) -> dict[str, Field]:
        def as_sampled(name: str, prior: Any, axes: str = "", **options: Any) -> Field:
            return Field(prior, partial(_start, name), axes, **options)

        def lognormal(name: str, axes: str = "", *, held: bool = False) -> Field:
            def prior(_: State, target: Any) -> LogNormal:
                return LogNormal(*getattr(target.prior, name))

            return as_sampled(name, prior, axes, support=POSITIVE, held=held)

        return {
            "coefficients": Field(
                lambda _, target: Normal(0.0, target.prior.sds[:-1, None] ** 2),
                lambda target: np.zeros((len(target.prior.sds) - 1, 1)),
                "column component",
            ),
            "speed": Field(_speed_prior, 0.2, "component", (0.0, sampler.MAX_SPEED)),
            "spread": lognormal("spread", "component"),
            "unit_sd": lognormal("unit_sd", "column"),
            "shock_sd": lognormal("shock_sd", held=True),
            "shocks": Field(lambda state, _: Normal(0.0, state.shock_sd**2), 0.0, "row"),
            "variance_shape": lognormal("variance_shape", held=True),
            "variance_scale": lognormal("variance_scale"),
            "variance": as_sampled("variance", _variance_prior, "unit", support=POSITIVE),
            "group": as_sampled("group", None, "column component"),
            "is_related": as_sampled("is_related", None, "component"),
            "unit": as_sampled("unit", None, "column unit"),
        }

    def log_likelihoods(self, state: State, target: Any) -> Array:
        """Given the state's ``is_related``."""
        unrelated, related = _by_kind(state, target)
        return jnp.where(state.is_related[:, None], related, unrelated)

    def log_summed(self, state: State, target: Any, held: Array) -> Array:
        """Units share their group's relation, so each term is given the units before it."""
        _, running, top = _by_combination(state, target, held)
        return jnp.diff(logsumexp(running, 0), prepend=0.0) + top

    def signal(self, name: str, variance: Array, state: State, target: Any) -> Array | None:
        return variance * (target.data.weight @ _precisions(target)) if name == "shocks" else None

    def features(self, target: Any) -> np.ndarray:
        """Each unit's least-squares speed, and the log of its variance."""
        data, levels = target.data, target.data.columns[-1]
        levels = levels - levels.sum(0) / data.weight.sum(0).clip(1) * data.weight
        speeds = -(levels * data.outcome).sum(0) / ((levels**2).sum(0) + 1)
        return np.stack([speeds, np.log(_precisions(target)) / 10])

    def complete(self, rng_key: Key, state: State, target: Any, held: Array | None) -> State:
        key_kinds, key_labels, key_units = split(rng_key, 3)
        if held is None:
            is_related = uniform(key_kinds, state.sizes.shape) < target.prior.relation
        else:
            combinations, running, _ = _by_combination(state, target, held)
            is_related = jnp.asarray(combinations)[categorical(key_kinds, running[:, -1:])[0][0]]
        state = state._replace(is_related=is_related, group=_group(state, is_related, target))
        state = super().complete(key_labels, state, target, held)
        state = state._replace(coefficients=None, speed=None)
        if held is not None:
            return sampler.draw_units(key_units, state, target)
        noise = normal(key_units, state.unit.shape)
        return state._replace(unit=jnp.sqrt(sampler.own_variances(state)) * noise)

    def adopt(self, draws: Any, design: Any) -> tuple[Any, Any, Any]:
        return CorrectionStructure(self.partition, self.n_short, self.n_levels), design, draws


def _start(name: str, target: CorrectionTarget) -> Any:
    return sampler.fields(target)[name].start


def _speed_prior(_: State, target: CorrectionTarget) -> Any:
    from numpyro.distributions import TruncatedNormal  # NumPyro is slow to import.

    return TruncatedNormal(0.0, target.prior.sds[-1], low=0.0, high=sampler.MAX_SPEED)


def _variance_prior(state: State, _: CorrectionTarget) -> InverseGamma:
    return InverseGamma(state.variance_shape, state.variance_shape * state.variance_scale)


def _precisions(target: CorrectionTarget) -> Any:
    """(N,) Rough precisions of the units' errors."""
    return 1 / _start("variance", target)


def _group(state: State, is_related: Any, target: CorrectionTarget) -> Array:
    """(q, K) The groups' coefficients as the sampler has them."""
    return jnp.vstack([state.coefficients, -state.speed]) * sampler.in_use(is_related, target)


def _by_kind(state: State, target: CorrectionTarget) -> Array:
    """(2, K, N) Each unit's log likelihood in each component, without a relation and with one."""
    products, logs = sampler.integrate_out(sampler.products(state, target), state.unit_sd**2)
    at, floor = target.structure.n_short, target.prior.variance_floor
    units = sampler.UnitProducts(products, products[at], products[at, at], state.variance)
    per_row = LOG_TWO_PI + jnp.log(state.variance) + floor / state.variance
    groups = (_group(state, np.full(len(state.sizes), kind), target) for kind in (False, True))
    fits = jnp.stack([units.log_likelihoods(one, state.spread) for one in groups])
    return fits + logs - target.data.weight.sum(0) * per_row / 2


def _by_combination(
    state: State, target: CorrectionTarget, held: Array
) -> tuple[np.ndarray, Array, Array]:
    """Sum the labels out under each of the C combinations of groups that have a relation.

    Returns the (C, K) combinations; the (C, N) log joint density of each and the units so far, with
    each unit's log likelihood less a constant; and those (N,) constants.
    """
    if (size := len(state.sizes)) > MOST_GROUPS:
        raise InputError(
            f"The density of error correction takes at most {MOST_GROUPS} groups, not {size}. "
            "Lower truncation, name fewer groups, or use bg.fit."
        )
    combinations = np.arange(2**size)[:, None] >> np.arange(size) & 1 > 0
    logs = _by_kind(state, target) + log_label_prior(state, target) + held
    top, chance, active = logs.max((0, 1)), target.prior.relation, target.data.active
    unrelated, related = jnp.exp(logs - top)
    mixed = jnp.log(~combinations @ unrelated + combinations @ related + 1e-250)
    log_prior = jnp.log(jnp.where(combinations, chance, 1 - chance)).sum(1, keepdims=True)
    return combinations, log_prior + (mixed * active).cumsum(1), jnp.where(active, top, 0.0)


def density_target(target: CorrectionTarget) -> CorrectionTarget:
    """Convert the Gibbs sampler's target."""
    own = target.structure
    structure: Any = CorrectionDensity(own.partition, own.n_short, own.n_levels)
    return target._replace(structure=structure)
