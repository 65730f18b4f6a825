"""Normal priors on paths over periods, and their posteriors, in time linear in the periods."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax.models.state import State, Target


class PathPrior(NamedTuple):
    """The prior ``path[t] = link[t] * path[t - 1] + Normal(0, variance[t])``, from 0.

    Both fields are (R,). A `link` of None means independent periods. Paths are (..., R, K).
    """

    variance: Array
    link: Array | None = None

    def innovations(self, paths: Array) -> Array:
        """The standard normal draws that make these paths."""
        if self.link is not None:
            paths = paths - self.link[:, None] * jnp.roll(paths, 1, axis=-2)
        return paths * jax.lax.rsqrt(self.variance)[:, None]

    def paths(self, innovations: Array) -> Array:
        """The paths that these standard normal draws make."""
        steps = innovations * jnp.sqrt(self.variance)[:, None]
        return steps if self.link is None else _recur(self.link[:, None], steps)

    def observe(self, information: Array) -> "PathPosterior":
        """Factor the precision of paths seen with (R, K) `information` in each period."""
        precision = 1 / self.variance[:, None]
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


def group_path_prior(state: State, target: Target) -> PathPrior | None:
    """The prior of each group's path, if the model has paths."""
    if target.structure.path is None:
        return None
    variance = state.path_variance * target.prior.path_profile
    if target.structure.path == "independent":
        return PathPrior(variance)
    return PathPrior(variance, _is_linked(target.data.gaps).astype(float))


def shock_prior(variance: Array, persistence: Array, gaps: Array) -> PathPrior:
    """A stationary AR(1) seen after `gaps` steps. Rows of padding are independent."""
    link = jnp.where(_is_linked(gaps), persistence ** jnp.maximum(gaps, 1), 0.0)
    return PathPrior(variance * (1 - link**2), link)


def _is_linked(gaps: Array) -> Array:
    return (gaps > 0) & (jnp.arange(len(gaps)) > 0)


def _recur(link: Array, values: Array, *, reverse: bool = False) -> Array:
    """``out[t] = values[t] + link[t] * out[t - 1]`` along the last axis but one."""

    def step(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        current = row[1] + row[0] * previous
        return current, current

    rows = jnp.moveaxis(values, -2, 0)
    out = jax.lax.scan(step, jnp.zeros(rows.shape[1:]), (link, rows), reverse=reverse)[1]
    return jnp.moveaxis(out, 0, -2)
