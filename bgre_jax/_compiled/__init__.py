"""What compiled code stands on: programs and their cache, random numbers, padding and cores."""
