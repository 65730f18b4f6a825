"""Models as options, priors and arrays. The options and the catalogue import without JAX."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
