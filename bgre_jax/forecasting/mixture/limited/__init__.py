"""Mixtures of normals that are seen through a `Link`. Nothing here can be traced."""
