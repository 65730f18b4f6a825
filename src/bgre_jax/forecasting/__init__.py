"""Predictive distributions: their intervals, scores, totals and pools."""

from typing import TYPE_CHECKING

from bgre_jax._lazy import lazy_exports

if TYPE_CHECKING:
    from bgre_jax.forecasting.base import Predictive
    from bgre_jax.forecasting.forecast import Forecast
    from bgre_jax.forecasting.mixture import Mixture

__all__ = ["Forecast", "Mixture", "Predictive"]

__getattr__, __dir__ = lazy_exports(
    __name__, {"base": ["Predictive"], "forecast": ["Forecast"], "mixture": ["Mixture"]}
)
