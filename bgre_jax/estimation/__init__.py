"""Fitting, and what a fit can say: tables, partitions, diagnostics and storage."""
