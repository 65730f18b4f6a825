"""What a model's options may be, alone and together. Nothing here imports JAX."""
