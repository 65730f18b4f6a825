"""From a file or a table and a formula to checked arrays, with their labels and calendar."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
