"""Fitting a model, and its tables, diagnostics, reports and storage. Start at `fitting`."""
