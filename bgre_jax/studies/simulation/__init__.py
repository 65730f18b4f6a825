"""Simulation studies: designs, estimators, their metrics, and the batches that run them."""
