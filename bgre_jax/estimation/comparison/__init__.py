"""Several results side by side, as a paper shows them."""

from bgre_jax.estimation.comparison.side_by_side import Entry, Table, table

__all__ = ["Entry", "Table", "table"]
