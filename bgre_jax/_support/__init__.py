"""Plumbing that needs no JAX: checks of arguments and memory, safe writes, a progress bar."""
