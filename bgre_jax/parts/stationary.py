"""The prior that holds the lags' coefficients to where the outcome settles."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax.core.data import Data, Hyperprior
from bgre_jax.core.part import Part
from bgre_jax.core.state import State
from bgre_jax.core.terms import Context
from bgre_jax.parts.coefficients import Intercept

_FIRST_RHO = 0.9


@dataclass(frozen=True)
class Stationary(Part):
    """Every root of the lags' polynomial lies outside the unit circle, in each group."""

    count: int = 1
    is_grouped: bool = False
    is_linear = True
    reads_rows = False

    def constants(self, context: Context, data: Data) -> np.ndarray:
        """The lags' positions among their scope's columns."""
        first = len(Intercept().terms(context)["grouped"]) if self.is_grouped else 0
        return first + np.arange(self.count, dtype=np.int32)

    def margin(self, state: State, prior: Hyperprior) -> Array:
        columns = state.group if self.is_grouped else state.common[:, None]
        return stationary_margin(jnp.take(columns, prior.own[self.name], 0))

    def enter(self, state: State, prior: Hyperprior) -> State:
        name, lags = "group" if self.is_grouped else "common", prior.own[self.name]
        old = jnp.asarray(getattr(state, name))
        new = old.at[lags].set(0.0).at[lags[0]].set(_FIRST_RHO)
        return state._replace(**{name: jnp.where(self.margin(state, prior) > 0, old, new)})


def stationary_margin(rho: Array) -> Array:
    """(K,) Positive where (lags, K) coefficients are stationary.

    Levinson's recursion, run backwards, gives partial autocorrelations that must lie within
    (-1, 1). In place of the first stand the polynomial's values at 1 and -1, which are linear.
    """
    lags = np.arange(len(rho))
    ends = 1 - jnp.maximum(rho.sum(0), (-1.0) ** (lags + 1) @ rho)

    def shorten(carry: tuple[Array, Array], at: Array) -> tuple[tuple[Array, Array], None]:
        rho, least = carry
        room = 1 - jnp.abs(rho[at])
        last = jnp.where(room > 0, rho[at], 0.0)
        return ((rho + last * rho[at - 1 - lags]) / (1 - last**2), jnp.minimum(least, room)), None

    if len(rho) == 1:
        return ends
    return jax.lax.scan(shorten, (rho, ends), jnp.asarray(lags[:0:-1]))[0][1]
