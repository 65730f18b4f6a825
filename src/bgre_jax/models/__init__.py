"""Models as options, priors and arrays. The options and the catalogue import without JAX."""

from typing import TYPE_CHECKING

from bgre_jax._lazy import lazy_exports

if TYPE_CHECKING:
    from bgre_jax.models.catalogue import CATALOGUE
    from bgre_jax.models.density import log_density
    from bgre_jax.models.maximum import Mode, posterior_mode
    from bgre_jax.models.numpyro_form import numpyro_model
    from bgre_jax.models.options import Column, Model, Pool
    from bgre_jax.models.parameters import constrain, parameters_of, unconstrain, with_parameters
    from bgre_jax.models.prior import Prior
    from bgre_jax.models.setup import prepare
    from bgre_jax.models.state import State, Target

__all__ = [
    "CATALOGUE",
    "Column",
    "Mode",
    "Model",
    "Pool",
    "Prior",
    "State",
    "Target",
    "constrain",
    "log_density",
    "numpyro_model",
    "parameters_of",
    "posterior_mode",
    "prepare",
    "unconstrain",
    "with_parameters",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "catalogue": ["CATALOGUE"],
        "density": ["log_density"],
        "maximum": ["Mode", "posterior_mode"],
        "numpyro_form": ["numpyro_model"],
        "options": ["Column", "Model", "Pool"],
        "parameters": ["constrain", "parameters_of", "unconstrain", "with_parameters"],
        "prior": ["Prior"],
        "setup": ["prepare"],
        "state": ["State", "Target"],
    },
)
