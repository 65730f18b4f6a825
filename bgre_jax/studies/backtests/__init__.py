"""Backtests: models are refitted at past origins, and scored on the outcomes that followed."""
