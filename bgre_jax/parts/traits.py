"""Clustering covariates ("traits"): a unit's first outcome, and the ``membership_by`` columns.

They are fixed within a unit, and each group has its own distribution of them, so units with similar
covariates tend to share a group. This is the joint form of a product partition model with
covariates (Müller, Quintana and Rosner, 2011). The priors are conjugate, so split-merge moves can
marginalise those distributions' parameters.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from bgre_jax._runtime.arrays import Values, by_unit, group_sum, materialize, sum_over
from bgre_jax._runtime.random import Key, gamma_above_one, normal, split, uniform
from bgre_jax.core.data import Data, TraitValues
from bgre_jax.core.distributions import (
    LOG_TWO_PI,
    POSITIVE,
    Beta,
    Distribution,
    Field,
    Gamma,
    InverseGamma,
    Normal,
)
from bgre_jax.core.part import Part, Stage
from bgre_jax.core.state import AnyTarget, Block, State, takes_streams
from bgre_jax.core.target import Target
from bgre_jax.core.terms import Context, TraitScales

SETTLED_PRIOR = Beta(4.0, 1.0)


@dataclass(frozen=True)
class Traits(Part):
    r"""Each group's distribution of the clustering covariates, which are independent within it.

    A standardised numeric covariate is normal, with (D, K) ``trait_variance`` :math:`v \sim IG(1,
    b)` and ``trait_mean`` :math:`N(0, v / b)`, where :math:`b` is the covariate's resolution. So a
    group may be as tight as that and lie anywhere, and a much wider group is penalised. A
    category's probability is its share of the (C, K) gamma ``trait_odds``, which is a flat
    Dirichlet prior.

    Attributes
    ----------
    n_levels
        The number of levels of each categorical covariate.
    """

    n_levels: tuple[int, ...] = ()
    is_linear = True
    reads_rows = False

    def constants(self, context: Context, data: Data) -> TraitScales | None:
        return context.traits

    def fields(self) -> dict[str, Field]:
        def resolution(target: Target) -> Values:
            return target.prior.own[self.name].resolution[:, None]

        def variances(_: State, target: Target) -> Distribution:
            return InverseGamma(1.0, resolution(target))

        def means(state: State, target: Target) -> Distribution:
            return Normal(0.0, state.trait_variance / resolution(target))

        return {
            "trait_variance": Field(
                variances, lambda at: 1 + 0 * resolution(at), "column component", POSITIVE
            ),
            "trait_mean": Field(means, lambda at: 0 * resolution(at), "column component"),
            "trait_odds": Field(
                Gamma(1.0, 1.0), np.ones((sum(self.n_levels), 1)), "column component", POSITIVE
            ),
        }

    def blocks(self) -> dict[str, tuple[Stage, Block]]:
        return {"traits": (Stage.COMPONENTS, draw_traits)}

    def log_traits(self, state: State, data: Data) -> Array:
        numbers, known, blur, levels = self._in_use(state, data)
        variance = state.trait_variance
        constants = state._replace(
            trait_variance=materialize(0.5 / variance),
            trait_mean=materialize((jnp.log(variance) + LOG_TWO_PI) / 2),
            trait_odds=materialize(jnp.log(state.trait_odds / self._totals(state.trait_odds))),
        )
        squares = (numbers - state.own("trait_mean")) ** 2 + blur
        logs = -known * (squares * constants.own("trait_variance") + constants.own("trait_mean"))
        return sum_over(logs, 0) + sum_over(levels * constants.own("trait_odds"), 0)

    def log_trait_evidence(self, members: Array, state: State, target: AnyTarget) -> Array:
        numbers, known, blur, levels = self._in_use(state, target.data)
        resolution = target.prior.own[self.name].resolution[:, None]
        counted = members * known[:, None]
        count, total = materialize((counted.sum(-1), (counted * numbers[:, None]).sum(-1)))
        mean = materialize(total / jnp.maximum(count, 1))
        scatter = (counted * ((numbers[:, None] - mean[..., None]) ** 2 + blur[:, None])).sum(-1)
        posterior = materialize(_NormalGamma.of(count, mean, scatter, resolution))
        logs = gammaln(posterior.shape) - posterior.shape * jnp.log(posterior.scale)
        logs += jnp.log(resolution**3 / posterior.weight) / 2 - count * LOG_TWO_PI / 2
        if not self.n_levels:
            return logs.sum(0)
        counts = jnp.matmul(levels, members.T.astype(float))
        sizes = np.array(self.n_levels, float)[:, None]
        by_trait = gammaln(sizes) - gammaln(self._level_indicators @ counts + sizes)
        return logs.sum(0) + gammaln(counts + 1).sum(0) + by_trait.sum(0)

    def draw_components(self, rng_key: Key, state: State, target: AnyTarget) -> dict[str, Array]:
        numbers, known, blur, levels = self._in_use(state, target.data)
        resolution, n_components = target.prior.own[self.name].resolution[:, None], len(state.sizes)
        count, total = group_sum(jnp.stack([known, known * numbers]), state.labels, n_components)
        mean = total / jnp.maximum(count, 1)
        squares = known * ((numbers - by_unit(mean, state.labels)) ** 2 + blur)
        scatter = group_sum(squares, state.labels, n_components)
        posterior = _NormalGamma.of(count, mean, scatter, resolution)

        # The data inform only the odds' shares, so each covariate's total comes from its prior.
        sizes = np.repeat(np.array(self.n_levels, float)[:, None], n_components, 1)
        counts = group_sum(levels, state.labels, n_components)
        shapes: list[Values] = [posterior.shape, counts + 1, sizes]
        key_gamma, key_normal = split(rng_key)
        gammas = gamma_above_one(key_gamma, materialize(jnp.concatenate(shapes)))
        precision, odds, totals = jnp.split(gammas, np.cumsum([*map(len, shapes[:2])]))
        variance = posterior.scale / precision
        noise = jnp.sqrt(variance / posterior.weight) * normal(key_normal, variance.shape)
        return {
            "trait_variance": variance,
            "trait_mean": posterior.mean + noise,
            "trait_odds": odds / self._totals(odds) * (self._level_indicators.T @ totals),
        }

    def _in_use(self, state: State, data: Data) -> TraitValues:
        """The covariates that inform the groups in this state."""
        return data.traits

    @property
    def _level_indicators(self) -> Array:
        """(covariates, C) Indicators of the categorical covariate to which each level belongs."""
        return jnp.asarray(np.repeat(np.eye(len(self.n_levels)), np.array(self.n_levels, int), 1))

    def _totals(self, odds: Values) -> Array:
        return self._level_indicators.T @ (self._level_indicators @ odds)


@dataclass(frozen=True)
class FadingTraits(Traits):
    """Clustering covariates of units that switch groups.

    A unit's first outcome may reflect a group that it has since left. So it follows its group's
    distribution only if the unit ``is_settled``, which has the learned probability
    ``settled_share``, and is otherwise standard normal. Without this mixture, a group would need a
    copy for each group that its units came from. In a state without the flags they are summed out.
    """

    @property
    def name(self) -> str:
        return Traits().name

    def fields(self) -> dict[str, Field]:
        own = {"settled_share": Field(SETTLED_PRIOR, 0.9), "is_settled": Field(None, True, "unit")}
        return super().fields() | own

    def blocks(self) -> dict[str, tuple[Stage, Block]]:
        return super().blocks() | {"settled": (Stage.COMPONENTS, draw_settled)}

    def log_traits(self, state: State, data: Data) -> Array:
        if "is_settled" in state:
            return super().log_traits(state, data)
        number, known, blur = (values[0] for values in data.traits[:3])
        settled = super().log_traits(state._replace(is_settled=True), data)
        other = super().log_traits(state._replace(is_settled=False), data)
        other -= known * (number**2 + blur + LOG_TWO_PI) / 2
        share = state.settled_share
        return jnp.logaddexp(settled + jnp.log(share), other + jnp.log1p(-share))

    def _in_use(self, state: State, data: Data) -> TraitValues:
        known = jnp.asarray(data.traits.known).at[0].multiply(state.is_settled)
        return data.traits._replace(known=known)


class _NormalGamma(NamedTuple):
    """A normal-inverse-gamma posterior. The mean's variance is the group's over `weight`."""

    mean: Array
    weight: Array
    shape: Array
    scale: Array

    @classmethod
    def of(cls, count: Array, mean: Array, scatter: Array, resolution: Values) -> "_NormalGamma":
        weight = count + resolution
        scale = (scatter + mean**2 * count * resolution / weight) / 2 + resolution
        return cls(mean * count / weight, weight, 1 + count / 2, scale)


@takes_streams
def draw_traits(rng_key: Key, state: State, target: Target) -> State:
    """Draw the parameters of each component's covariate distribution, given the labels.

    Split-merge moves marginalise these, so this block comes just before the label step.
    """
    (part,) = (part for part in target.structure.parts if isinstance(part, Traits))
    return state._replace(**part.draw_components(rng_key, state, target))


@takes_streams
def draw_settled(rng_key: Key, state: State, target: Target) -> State:
    """Draw whether each first outcome follows its unit's group, then the share that do."""
    key_flags, key_share = split(rng_key)
    number, known, blur = (values[0] for values in target.data.traits[:3])
    mean, variance = state.own("trait_mean")[0], state.own("trait_variance")[0]
    squares = number**2 + blur - ((number - mean) ** 2 + blur) / variance - jnp.log(variance)
    log_odds = squares / 2 + jnp.log(state.settled_share) - jnp.log1p(-state.settled_share)
    is_settled = (uniform(key_flags, known.shape) < jax.nn.sigmoid(log_odds)) | (known == 0)
    counts = jnp.stack([(known * is_settled).sum(), (known * ~is_settled).sum()])
    settled, other = gamma_above_one(key_share, jnp.array([*SETTLED_PRIOR]) + counts)
    return state._replace(is_settled=is_settled, settled_share=settled / (settled + other))
