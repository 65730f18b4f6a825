"""Grouped error correction: a group shares a long-run relation, or has none."""
