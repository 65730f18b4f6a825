"""A term of your own: last period's change carries on, but large changes no more than medium ones.

It adds ``carry * tanh(change / reach)`` to the mean. That is not linear in ``reach``, so the part
keeps the column for itself and has two fields.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import bgre_jax as bg
from bgre_jax import parts
from bgre_jax.models import State


@dataclass(frozen=True)
class Saturation(parts.Part):
    """Both fields are in sds of the outcome's changes."""

    def columns(
        self, memory: parts.Memory, regressors: jax.Array, step: jax.Array
    ) -> dict[str, jax.Array]:
        """The same recursion serves fitting and forecasting. An unknown value counts as 0."""
        return {"last change": memory.recent[0] - memory.recent[1]}

    def terms(self, context: parts.Context) -> dict[str, list[parts.Term]]:
        """Keep the column as it is, in ``data.own``."""
        return {"own": [parts.Term("last change")]}

    def fields(self) -> dict[str, parts.Field]:
        """Each has a prior and a start. Without `blocks`, slice steps sample them."""
        return {
            "carry": parts.Field(parts.Normal(0.0, 1.0), start=0.0),
            "reach": parts.Field(parts.LogNormal(0.0, 0.7), start=1.0, support=parts.POSITIVE),
        }

    def mean(self, state: State, data: parts.Data) -> jax.Array:
        """What is added to each row."""
        return state.carry * jnp.tanh(data.own[self.name][0] / state.reach)


def simulate(n_units: int = 200, n_periods: int = 14) -> pd.DataFrame:
    """Two groups, with a rho of 0.4, a carry of 0.8 and a reach of 0.5 in the outcome's units."""
    y = np.random.default_rng(0).normal(size=(n_periods, n_units))
    y[1] += 0.4 * y[0] + 3 * (effect := np.arange(n_units) % 2)
    for t in range(2, n_periods):
        y[t] += 3 * effect + 0.4 * y[t - 1] + 0.8 * np.tanh((y[t - 1] - y[t - 2]) / 0.5)
    return pd.DataFrame(y).rename_axis(index="time", columns="unit").unstack().to_frame("y")


def main() -> bg.Fit:
    """A fit with the term. It summarises, forecasts, saves and exports like any other."""
    return bg.fit("y", simulate(), model=bg.Model(parts=(Saturation(),)), chains=2)


if __name__ == "__main__":
    print(fit := main(), fit.forecast(horizon=3), sep="\n")
