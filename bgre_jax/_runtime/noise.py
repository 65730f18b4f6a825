"""The random numbers of simulated paths."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.random import Key, fold_in, gamma_above_one, normal


class Noise(NamedTuple):
    """Numbers for H steps of S draws, which mirror each other in pairs of draws if `paired`."""

    horizon: int
    n_draws: int
    paired: bool

    def normal(self, rng_key: Key) -> Array:
        """(H, S) Standard normal draws."""
        return normal(rng_key, (self.horizon, self.n_draws))[:, self._mirrored] * self._sign

    def gamma(self, rng_key: Key, shape: Values) -> Array:
        """(H, S) Gamma draws of (S,) shapes above 1."""
        shapes = jnp.broadcast_to(shape, (self.horizon, self.n_draws))
        return gamma_above_one(rng_key, shapes)[:, self._mirrored]

    def by_label(self, rng_key: Key, labels: Values) -> Array:
        """(H, S, M) Normal draws that the units of one group share."""

        def path(draw: Array, label: Values) -> Array:
            return normal(fold_in(fold_in(rng_key, draw), label), (self.horizon,))

        paths = jax.vmap(jax.vmap(path, (None, 0), 1), out_axes=1)(self._mirrored, labels)
        return paths * self._sign[:, None]

    @property
    def _mirrored(self) -> Array:
        """(S,) The draw whose numbers each draw takes."""
        draw = jnp.arange(self.n_draws)
        return draw - draw % 2 if self.paired else draw

    @property
    def _sign(self) -> Array:
        return jnp.where(self._mirrored == jnp.arange(self.n_draws), 1.0, -1.0)
