"""Predictive distributions, with their intervals, scores, totals and pools.

Start at `forecast`, which has the class that users hold. `base` says what a model must provide,
`marginals` computes a forecast's numbers, and `mixture` has the arithmetic of mixtures.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
