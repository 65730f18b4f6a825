"""The digest that identifies a fit."""

from bgre_jax.forecasting.forecast import fingerprint

__all__ = ["fingerprint"]
