"""The mixture type, for any number of forecasts."""

from typing import NamedTuple

from bgre_jax.core.link import Link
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
    is_exact : (S,) or None
        The components that are nodes of a quadrature, and not random draws.
    atoms : (..., K) or None
        Values that have a probability of their own, or NaN. The narrowest components hold it.
    link
        If given, the components are normal ones of a latent variable, and the outcome is what the
        link makes of that.
    """

    weight: Values
    loc: Values
    scale: Values
    df: Values | None = None
    skew: Values | None = None
    is_exact: Values | None = None
    atoms: Values | None = None
    link: Link | None = None

    @property
    def error_shape(self) -> tuple[Values | None, Values | None]:
        """The last arguments of the functions in `shapes`."""
        return self.df, self.skew

    @property
    def is_normal(self) -> bool:
        """Whether it has neither `df` nor `skew`."""
        return self.df is None and self.skew is None
