"""Counts, binary and censored outcomes: recognising them, and their links."""
