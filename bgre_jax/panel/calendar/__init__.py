"""Periods: reading their labels, finding their calendar, and writing the ones to come."""
