"""Moments, densities, quantiles, intervals and the CRPS of finite predictive mixtures.

Start at `functions`, which has the public functions and chooses a method for each call.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
