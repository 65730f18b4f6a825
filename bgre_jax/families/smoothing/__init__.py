"""Grouped exponential smoothing: units that move alike share a set of parameters."""
