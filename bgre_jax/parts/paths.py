"""Group effects that change from period to period."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.padding import pad_to
from bgre_jax._runtime.tracing import larger
from bgre_jax.core.blocks import Block
from bgre_jax.core.data import Data, Hyperprior, Spread
from bgre_jax.core.distributions import Field, variance_field
from bgre_jax.core.part import Evidence, Part, Stage, Step
from bgre_jax.core.paths import PathPrior, is_linked
from bgre_jax.core.state import State
from bgre_jax.core.terms import Context


class PathScale(NamedTuple):
    """The prior of ``path_variance``, and the (R,) factors of it in each period."""

    spread: Spread
    profile: Values


@dataclass(frozen=True)
class Paths(Part):
    """An (R, K) ``path``, whose values, or steps from 0 if it `is_walk`, are normal around 0."""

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
                lambda state, at: self.path_prior(state, at.data, at.prior), 0, "row slot"
            ),
        }

    def path_prior(self, state: State, data: Data, prior: Hyperprior) -> PathPrior:
        link = is_linked(data.gaps).astype(float) if self.is_walk else None
        return PathPrior(state.path_variance * prior.own[self.name].profile, link)

    def blocks(self) -> dict[str, tuple[Stage, Block]]:
        """None of its own: the paths are drawn with the coefficients."""
        return {}

    def evidence(self, state: State, data: Data, prior: Hyperprior) -> dict[str, Evidence]:
        """The paths of the occupied slots."""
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
