"""Latent classes: the paper's model where nobody knows the groups."""
