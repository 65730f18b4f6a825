"""The pieces of a NumPyro model: its distributions, its latent sites and its observed one."""
