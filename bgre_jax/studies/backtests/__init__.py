"""Backtests: models refitted at past origins, and scored on what followed."""
