"""Add a threshold term as a part, and compare it with the linear model in a study.

Above an unknown level, the outcome's persistence changes by an unknown amount.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pandas as pd

import bgre_jax as bg
from bgre_jax import parts
from bgre_jax.models import State


@dataclass(frozen=True)
class Threshold(parts.Part):
    """``kink * max(lag - threshold, 0)``. The threshold is standardised, as the lag is."""

    def terms(self, context: parts.Context) -> dict[str, list[parts.Term]]:
        """Keep the first lag in ``data.own``."""
        return {"own": [parts.Term("lag 1")]}

    def fields(self) -> dict[str, parts.Field]:
        """With no block of their own, they get blackjax's slice steps."""
        return {
            "kink": parts.Field(dist.Normal(0.0, 0.5)),
            "threshold": parts.Field(dist.Normal(0.0, 1.0)),
        }

    def mean(self, state: State, data: parts.Data) -> jax.Array:
        """What is added to each row."""
        return state.kink * jnp.maximum(data.own[self.name][0] - state.threshold, 0.0)


def kinked(key: jax.Array) -> bg.Simulation:
    """Two groups, with a rho of 0.9 below 0, and of -0.3 above it."""
    groups, y = jnp.arange(100) % 2, jax.random.normal(key, (100, 12))
    for period in range(1, 12):
        lag = y[:, period - 1]
        y = y.at[:, period].add(1.5 * groups + 0.9 * lag - 1.2 * jnp.maximum(lag, 0.0))
    return bg.Simulation(y, groups=groups, rho=0.9)


def main(reps: int = 8) -> pd.DataFrame:
    """By model: the bias of rho below the threshold, the groups found, and forecast scores."""
    models = {"linear": bg.Model(), "threshold": bg.Model(parts=(Threshold(),))}
    table = bg.study(designs={"kinked": kinked}, models=models, reps=reps)
    scores = table.pivot_table("value", "estimator", "metric")
    return scores[["rho_bias", "adjusted_rand", "rmsfe", "crps", "coverage"]]


if __name__ == "__main__":
    print(main(), bg.studies.joint_test(Threshold()), sep="\n")
