"""Comparing estimators: results side by side, and what the classical ones share."""

from bgre_jax.estimation.comparison.side_by_side import Entry, Table, table

__all__ = ["Entry", "Table", "table"]
