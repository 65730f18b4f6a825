"""Bayesian grouped random effects for panel data.

Names are imported on first use, so that importing the package does not load JAX.
"""

from typing import TYPE_CHECKING

from bgre_jax._lazy import lazy_exports

if TYPE_CHECKING:
    from bgre_jax.errors import ConvergenceWarning, InputError
    from bgre_jax.panel import read_panel

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "InputError",
    "read_panel",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "errors": ["ConvergenceWarning", "InputError"],
        "panel": ["read_panel"],
    },
)
