"""Models as options, priors and arrays. The options and the catalogue import without JAX."""

from typing import TYPE_CHECKING

from bgre_jax._lazy import lazy_exports

if TYPE_CHECKING:
    from bgre_jax.models.catalogue import CATALOGUE
    from bgre_jax.models.options import Column, Model, Pool
    from bgre_jax.models.prior import Prior
    from bgre_jax.models.state import State, Target

__all__ = ["CATALOGUE", "Column", "Model", "Pool", "Prior", "State", "Target"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "catalogue": ["CATALOGUE"],
        "options": ["Column", "Model", "Pool"],
        "prior": ["Prior"],
        "state": ["State", "Target"],
    },
)
