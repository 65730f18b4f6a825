"""The mixture type, for any number of forecasts, and one of them centred."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bgre_jax.forecasting.mixture import shapes
from bgre_jax.forecasting.mixture.shapes import Values

USUAL_COMPONENTS = 512
"""The components in a model's forecast, given enough draws and not too many units."""


class Mixture(NamedTuple):
    """Mixtures of S components, one for each index of the leading axes of `loc`.

    Component s is ``loc + scale * (skew * |z0| + z1) / sqrt(lambda)``, with standard normal ``z0``
    and ``z1``, and ``lambda ~ Gamma(df / 2, rate df / 2)``.

    Attributes
    ----------
    weight : (S,)
        Sums to one.
    loc : (..., S)
    scale : (..., S)
        Positive. It may be any shape that broadcasts with `loc`.
    df : (S,) or None
        Above 2. Infinity, or None for all components, gives normal tails.
    skew : (S,) or None
    """

    weight: Values
    loc: Values
    scale: Values
    df: Values | None = None
    skew: Values | None = None

    @property
    def error_shape(self) -> tuple[Values | None, Values | None]:
        """The last arguments of the functions in `shapes`."""
        return self.df, self.skew

    @property
    def is_normal(self) -> bool:
        """Whether it has neither `df` nor `skew`."""
        return self.df is None and self.skew is None


class Centred(NamedTuple):
    """One mixture, moved to lie around zero so that a high level costs no accuracy.

    Attributes
    ----------
    centre : ()
        What was subtracted from the locations.
    weight, loc, scale : (S,)
    table
        The shapes of the first components' errors, or None. The other errors are normal.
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
        value = density = slope = jnp.zeros_like(x)
        for part, table in self._parts():
            weight, inverse = self.weight[part], 1 / self.scale[part]
            terms = shapes.distribution((x[..., None] - self.loc[part]) * inverse, table)
            value += (terms[0] * weight).sum(-1)
            density += (terms[1] * (weight * inverse)).sum(-1)
            slope += (terms[2] * (weight * inverse**2)).sum(-1)
        return value, density, slope

    def bounds(self) -> tuple[Array, Array]:
        """The centred points outside which there is no mass to speak of."""
        margin = jnp.concatenate(
            [self.scale[part] * shapes.reach(table) for part, table in self._parts()]
        )
        return (self.loc - margin).min(), (self.loc + margin).max()

    def typical_scale(self) -> Array:
        """The harmonic mean of the scales. The density is less than its inverse."""
        return 1 / (self.weight / self.scale).sum()

    def _parts(self) -> list[tuple[slice, shapes.Table | None]]:
        """The tabulated components, and the normal ones, which cost a fifth as much."""
        if self.table is None or (edge := len(self.table.extent)) == len(self.weight):
            return [(slice(None), self.table)]
        return [(slice(edge), self.table), (slice(edge, None), None)]
