"""Formulas: parsed, checked against a list of what is allowed, and interpreted."""
