"""What is needed to write a part: a term, a variance model or a constraint of the regression.

The built-in parts are in this package's modules, and `Model`'s options switch them on.
"""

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
from bgre_jax.core.part import Constraint, MeanTerm, Part, PastColumns, Stage, Step, VarianceTerm
from bgre_jax.core.terms import Coefficient, Context, Memory, Term

# A saved fit finds its parts among the subclasses of `Part`, so all of them must be defined.
from bgre_jax.parts import controls, counts, errors, history, periods, tabulated, traits  # noqa: F401
from bgre_jax.parts.coefficients import Stationary
from bgre_jax.parts.latent import Latent

__all__ = [
    "POSITIVE", "Beta", "Coefficient", "Constraint", "Context", "Data", "Field", "Gamma",
    "InverseGamma", "Latent", "LogNormal", "MeanTerm", "Memory", "Normal", "Part", "PastColumns",
    "Spread", "Stage", "Stationary", "Step", "Term", "VarianceTerm", "combine", "default_block",
]  # fmt: skip
