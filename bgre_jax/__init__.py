"""Bayesian grouped random effects for panel data.

Names are imported on first use, so that importing the package does not load JAX.
"""

import lazy_loader

import bgre_jax._runtime.source  # noqa: F401 (notes the state of the source)

__version__ = "0.3.0"

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = sorted(
    {*_names} - {"errors", "examples", "models", "panel", "parts", "samplers", "studies"}
)
