"""Moments, densities, quantiles, intervals and the CRPS of predictive mixtures.

Arguments broadcast against the leading axes of the mixture. The functions can be traced, in
float64, by `jax.jit` and `jax.vmap`. Called directly they return NumPy arrays.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
