"""Fits and checkpoints as files."""
