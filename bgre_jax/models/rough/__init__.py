"""Rough fits that steer proposals and starts, and never enter the posterior."""
