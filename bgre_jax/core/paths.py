"""Normal priors on paths over periods, and their posteriors, in time linear in the periods."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax.core.distributions import LOG_TWO_PI


class PathPrior(NamedTuple):
    """The prior ``path[t] = link[t] * path[t - 1] + Normal(0, variance[t])``, from 0.

    Both fields are (R,). A `link` of None means independent periods. Paths are (..., R, K).
    """

    variance: Values
    link: Array | None = None

    def log_density(self, x: Values) -> Array:
        """Terms that sum to the log density of (R,) or (R, K) paths."""
        squares = self.innovations(x.reshape(len(x), -1)) ** 2
        return -(squares + jnp.log(self.variance)[:, None] + LOG_TWO_PI) / 2

    def innovations(self, paths: Values) -> Array:
        """The standard normal draws that make these paths."""
        if self.link is not None:
            paths = paths - self.link[:, None] * jnp.roll(paths, 1, axis=-2)
        return jax.lax.rsqrt(self.variance)[:, None] * paths

    def paths(self, innovations: Array) -> Array:
        """The paths that these standard normal draws make."""
        steps = innovations * jnp.sqrt(self.variance)[:, None]
        return steps if self.link is None else _recur(self.link[:, None], steps)

    def observe(self, information: Array) -> "PathPosterior":
        """Factor the precision of paths seen with (R, K) `information` in each period."""
        precision = jnp.reciprocal(self.variance)[:, None]
        if self.link is None:
            return PathPosterior(precision + information, None)
        coupling = self.link[:, None] * precision
        following = jnp.roll(coupling, -1, axis=0)
        diagonal = precision + information + following * jnp.roll(self.link, -1)[:, None]

        def eliminate(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            pivot = row[0] - row[1] ** 2 / previous
            return pivot, pivot

        pivots = jax.lax.scan(eliminate, jnp.ones(diagonal.shape[1]), (diagonal, coupling))[1]
        return PathPosterior(pivots, following / pivots)


class PathPosterior(NamedTuple):
    """A tridiagonal precision as ``L D L'``: D is `pivots`, and L's subdiagonal is ``-gain``."""

    pivots: Array
    gain: Array | None

    def solve(self, values: Array) -> Array:
        """Multiply (..., R, K) values by the covariance."""
        if self.gain is not None:
            values = _recur(jnp.roll(self.gain, 1, axis=0), values)
        return self._backward(values / self.pivots)

    def noise(self, normal: Array) -> Array:
        """Give standard normal (R, K) draws this covariance."""
        return self._backward(normal * jax.lax.rsqrt(self.pivots))

    def _backward(self, values: Array) -> Array:
        return values if self.gain is None else _recur(self.gain, values, reverse=True)


def is_linked(gaps: Values) -> Array:
    """(R,) The rows that follow an earlier one. Rows of padding are independent."""
    return (jnp.arange(len(gaps)) > 0) & (gaps > 0)


def _recur(link: Array, values: Array, *, reverse: bool = False) -> Array:
    """``out[t] = values[t] + link[t] * out[t - 1]`` along the last axis but one."""

    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        current = row[1] + row[0] * previous
        return current, current

    rows = jnp.moveaxis(values, -2, 0)
    out = jax.lax.scan(step, jnp.zeros(rows.shape[1:]), (link, rows), reverse=reverse)[1]
    return jnp.moveaxis(out, 0, -2)
