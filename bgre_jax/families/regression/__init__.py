"""The regression that is made of parts."""
