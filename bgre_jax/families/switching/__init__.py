"""The regression whose units change group."""
