"""What the rest stands on: compiled programs, random numbers, argument checks and safe writes."""
