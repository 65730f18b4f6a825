"""Time-varying effects: a path for each group, and an AR(1) shock that all units share.

Both have Gaussian Markov priors (`PathPrior`), and are drawn jointly with coefficients.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values, combine, group_sum, materialize
from bgre_jax._runtime.random import Key, normal, split
from bgre_jax._runtime.tracing import larger, pad_to
from bgre_jax.core import likelihood
from bgre_jax.core.collapse import LEADING_COMMON, Regression, Rows, collapse
from bgre_jax.core.data import Data, HalfCauchySpread, Hyperprior, Spread
from bgre_jax.core.distributions import Correlation, Field, PathPrior, is_linked, variance_field
from bgre_jax.core.moves import draw_constrained, in_prior_sds, random_walk
from bgre_jax.core.part import Approximated, Evidence, Part, Stage, Step, all_of
from bgre_jax.core.state import Block, State, takes_streams
from bgre_jax.core.target import Target
from bgre_jax.core.terms import Context
from bgre_jax.core.tiles import tiled


class PathScale(NamedTuple):
    """The prior of ``path_variance``, and the (R,) multiples of it that the periods have."""

    spread: Spread
    profile: Values


@dataclass(frozen=True)
class Paths(Part):
    """The (R, K) ``path`` of each group's effects by period, which are normal around 0.

    They are independent, or if `is_walk` a random walk from 0.
    """

    is_walk: bool = False
    is_linear = True

    def constants(self, context: Context, data: Data) -> PathScale:
        profile = np.maximum(data.gaps, 1.0) if self.is_walk else np.ones(len(data.gaps))
        if self.is_walk or context.effects is None:
            return PathScale(Spread.unknown(larger(context.scales.effects, 0.1)), profile)
        return PathScale(Spread.fixed(1.0), pad_to(context.effects.variance, profile.shape, 1.0))

    def fields(self) -> dict[str, Field]:
        return {
            "path_variance": variance_field(lambda target: target.prior.own[self.name].spread),
            "path": Field(
                lambda state, at: self.path_prior(state, at.data, at.prior), 0, "row component"
            ),
        }

    def path_prior(self, state: State, data: Data, prior: Hyperprior) -> PathPrior:
        link = is_linked(data.gaps).astype(float) if self.is_walk else None
        return PathPrior(state.path_variance * prior.own[self.name].profile, link)

    def blocks(self) -> dict[str, tuple[Stage, Block]]:
        """No blocks: the paths are drawn with the coefficients."""
        return {}

    def evidence(self, state: State, data: Data, prior: Hyperprior) -> dict[str, Evidence]:
        """Only the innovations of occupied components inform the variance."""
        seen = (data.gaps > 0)[:, None] & (state.sizes > 0)
        squares = self.path_prior(state, data, prior).innovations(state.path) ** 2
        total = jnp.where(seen, squares, 0.0).sum() * state.path_variance
        return {"path_variance": Evidence(prior.own[self.name].spread, seen.sum(), total)}

    def mean(self, state: State, data: Data) -> Values:
        return state.own("path")

    def motion(self, state: State, gap: Array) -> dict[str, Step]:
        return {"path": Step(1.0, gap * state.path_variance)} if self.is_walk else {}

    def summary(
        self, draws: State, prior: Hyperprior, scale: float, columns: list[str]
    ) -> dict[str, Values]:
        if not prior.own[self.name].spread.learned:
            return {}
        name = "step_sd" if self.is_walk else "period_effect_sd"
        return {name: draws.path_variance**0.5 * scale}


PERSISTENCE_PRIOR = Correlation(0.6, 0.5)


@dataclass(frozen=True)
class Shocks(Part):
    """(R,) ``shocks``: an AR(1) in calendar time, whose stationary variance is learned."""

    is_half_cauchy: bool = False
    is_linear = True
    cost = 1e-4, 0.0

    def constants(self, context: Context, data: Data) -> Spread:
        """The prior of the variance."""
        return HalfCauchySpread.of(0.1, 1.0) if self.is_half_cauchy else Spread.unknown(0.1)

    def fields(self) -> dict[str, Field]:
        return {
            "shock_variance": variance_field(lambda target: target.prior.own[self.name]),
            "shock_persistence": Field(PERSISTENCE_PRIOR, 0.3, support=(-1.0, 1.0), held=True),
            "shocks": Field(lambda state, target: _prior(state, target.data), axes="row"),
        }

    def blocks(self) -> dict[str, tuple[Stage, Block]]:
        return {
            "shock_persistence": (Stage.COMPLETE, draw_shock_dynamics),
            "shocks": (Stage.COMPLETE, draw_shocks),
        }

    def shock_prior(self, state: State, data: Data) -> PathPrior:
        return _prior(state, data)

    def absorbed(self, state: State, data: Data) -> Array:
        """In standardised units, an error's variance is about a half."""
        precision = data.weight**2
        return (data.common * precision).sum(-1) / (precision.sum(-1) + 0.5 / state.shock_variance)

    def mean(self, state: State, data: Data) -> Values:
        return state.shocks[:, None] if data.periods is None else state.shocks[None, data.periods]

    def motion(self, state: State, gap: Array) -> dict[str, Step]:
        link = state.shock_persistence**gap
        return {"shocks": Step(link, state.shock_variance * (1 - link**2))}

    def summary(
        self, draws: State, prior: Hyperprior, scale: float, columns: list[str]
    ) -> dict[str, Values]:
        sd = draws.shock_variance**0.5 * scale
        return {"shock_sd": sd, "shock_persistence": draws.shock_persistence}


def _prior(state: State, data: Data) -> PathPrior:
    decay = state.shock_persistence ** jnp.maximum(data.gaps, 1)
    link = jnp.where(is_linked(data.gaps), decay, 0.0)
    return PathPrior(state.shock_variance * (1 - link**2), link)


@takes_streams
def draw_shocks(rng_key: Key, state: State, target: Target) -> State:
    """Draw the period shocks jointly with the mean intercept and the leading coefficients.

    It conditions on each group's distance from the mean intercept, so all groups move with it.
    Seen this way the panel is one group, whose path is the shocks.
    """
    prior, free = target.prior, slice(LEADING_COMMON)
    mean, sd = prior.common_mean[free], jnp.sqrt(state.common_variance[free])
    level, level_sd = state.group_mean[0] - prior.group_mean[0], prior.group_mean_variance[0] ** 0.5

    def whiten(state: State, target: Target) -> Rows:
        data = target.data
        outcome = (
            materialize(likelihood.residual(state, target, without=[Shocks().name]))
            + combine(data.common[free], state.common[free] - mean)
            + level * data.grouped[0]
        )
        latent = likelihood.whitener(state, target)
        factor = materialize(likelihood.inverse_scale(state, data, target.structure.parts) * latent)
        columns = [
            data.grouped[:1] * level_sd * factor,
            data.common[free] * sd[:, None, None] * factor,
            (outcome * factor - likelihood.offset(state, target) * latent)[None],
        ]
        together = jnp.zeros_like(state.labels)
        return Rows(materialize(jnp.concatenate(columns)), factor, together, periods=data.periods)

    def with_coefficients(common: Array, group: Array) -> State:
        shift = level_sd * group[0, 0] - level
        return state._replace(
            common=jnp.asarray(state.common).at[free].set(mean + sd * common),
            group=jnp.asarray(state.group).at[0].add(shift),
            group_mean=jnp.asarray(state.group_mean).at[0].add(shift),
        )

    rows, path = tiled(whiten, state, target), _prior(state, target.data)
    intercept = in_prior_sds(level, level_sd**2)[None, None]
    now = in_prior_sds(state.common[free] - mean, sd**2), intercept
    posterior = collapse(Regression(rows, 1, 1, path))
    common, group, shocks = draw_constrained(rng_key, posterior, now, with_coefficients, target)
    return with_coefficients(common, group)._replace(shocks=jnp.ravel(shocks))  # type: ignore[arg-type]


@takes_streams
def draw_shock_dynamics(rng_key: Key, state: State, target: Target) -> State:
    """Update the shocks' variance and autocorrelation, with the shocks marginalised.

    Given the shocks, a small variance could hardly move. They are then redrawn.
    """
    fields, data = Shocks().fields(), target.data

    def by_period(state: State, target: Target) -> Array:
        latent, data = likelihood.whitener(state, target), target.data
        factor = likelihood.inverse_scale(state, data, target.structure.parts) * latent
        outcome = likelihood.residual(state, target, without=[Shocks().name]) * factor
        both = factor * jnp.stack([factor, outcome - likelihood.offset(state, target) * latent])
        if data.periods is None:
            return materialize(both).sum(-1, keepdims=True)
        return group_sum(both, data.periods, len(data.gaps)).mT

    information, total = materialize(tiled(by_period, state, target).sum(lambda sums: sums))
    is_learned = target.prior.own[Shocks().name].learned

    def moved(position: Array) -> State:
        variance = jnp.where(is_learned, jnp.exp(position[0]), state.shock_variance)
        return state._replace(shock_variance=variance, shock_persistence=jnp.tanh(position[1] / 2))

    def log_density(position: Array) -> Array:
        prior = _prior(new := moved(position), data)
        posterior = prior.observe(information)
        evidence = total * posterior.solve(total)
        evidence -= jnp.log(posterior.pivots * prior.variance[:, None])
        of_variance = fields["shock_variance"].law(new, target).log_density(jnp.exp(position[0]))
        of_persistence = ((position[1] / 2 - PERSISTENCE_PRIOR.mean) / PERSISTENCE_PRIOR.sd) ** 2
        return (evidence.sum() - of_persistence) / 2 + of_variance + position[0]

    start = jnp.stack([jnp.log(state.shock_variance), 2 * jnp.arctanh(state.shock_persistence)])
    count, is_proposal = (data.gaps > 0).sum(), bool(all_of(target.structure.parts, Approximated))
    state = moved(random_walk(rng_key, start, log_density, count, 2, mirrored=is_proposal))
    posterior = _prior(state, data).observe(information)
    noise = posterior.noise(normal(split(rng_key)[0], total.shape))
    return state._replace(shocks=jnp.ravel(posterior.solve(total) + noise))
