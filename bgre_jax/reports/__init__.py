"""Plots and self-contained HTML reports. A result's ``plot`` and ``report`` methods call these."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
