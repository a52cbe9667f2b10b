"""Bases in time, which the mean and the random effects share: the paper's Z."""
