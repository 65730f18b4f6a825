"""What a term does to the outcome: on average, and in the long run."""
