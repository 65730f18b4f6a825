"""Grouped smoothing: units in a group share how they move, and keep their own size."""
