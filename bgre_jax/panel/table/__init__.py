"""A table of cells as it was found, and what is wanted of it."""
