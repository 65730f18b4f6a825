"""The terms of the regression, and all that is needed to write another."""

from bgre_jax._runtime.arrays import combine
from bgre_jax.core.data import Data, Spread
from bgre_jax.core.distributions import (
    POSITIVE,
    Beta,
    Field,
    Gamma,
    InverseGamma,
    LogNormal,
    Normal,
)
from bgre_jax.core.moves import default_block
from bgre_jax.core.part import Part, Stage, Step
from bgre_jax.core.terms import Coefficient, Context, Memory, Term
from bgre_jax.parts.coefficients import (
    Initial,
    Intercept,
    Lags,
    Slopes,
    Stationary,
    UnitEffects,
    UnitMeans,
)
from bgre_jax.parts.errors import Skew, Tails, UnitVariances, Volatility
from bgre_jax.parts.history import History, Season
from bgre_jax.parts.latent import Latent
from bgre_jax.parts.periods import Paths, Shocks
from bgre_jax.parts.traits import Traits

__all__ = [
    "POSITIVE", "Beta", "Coefficient", "Context", "Data", "Field", "Gamma", "History", "Initial",
    "Intercept", "InverseGamma", "Lags", "Latent", "LogNormal", "Memory", "Normal", "Part", "Paths",
    "Season", "Shocks", "Skew", "Slopes", "Spread", "Stage", "Stationary", "Step", "Tails", "Term",
    "Traits", "UnitEffects", "UnitMeans", "UnitVariances", "Volatility", "combine", "default_block",
]  # fmt: skip
