"""One mixture, in the form that the traced methods take."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bgre_jax.forecasting.mixture import shapes
from bgre_jax.forecasting.mixture.components import Mixture


class Centred(NamedTuple):
    """One mixture, moved to lie around zero so that a high level costs no accuracy.

    Attributes
    ----------
    centre : ()
        What was subtracted from the locations.
    weight, loc, scale : (S,)
    table
        The shapes of the errors, or None if all are normal.
    """

    centre: Array
    weight: Array
    loc: Array
    scale: Array
    table: shapes.Table | None

    @classmethod
    def of(cls, mixture: Mixture, table: shapes.Table | None) -> "Centred":
        """Centre a mixture that has no leading axes."""
        weight, loc, scale = map(jnp.asarray, mixture[:3])
        centre = (weight * loc).sum()
        return cls(centre, weight, loc - centre, scale, table)

    def distribution(self, x: Array) -> tuple[Array, Array, Array]:
        """The distribution function, the density and its slope at the centred points `x`."""
        inverse = 1 / self.scale
        terms = shapes.distribution((x[..., None] - self.loc) * inverse, self.table)
        value, density, slope = (
            (term * (self.weight * inverse**order)).sum(-1) for order, term in enumerate(terms)
        )
        return value, density, slope

    def bounds(self) -> tuple[Array, Array]:
        """The centred points outside which there is no mass to speak of."""
        margin = self.scale * shapes.reach(self.table)
        return (self.loc - margin).min(), (self.loc + margin).max()

    def typical_scale(self) -> Array:
        """The harmonic mean of the scales. The density is less than its inverse."""
        return 1 / (self.weight / self.scale).sum()
