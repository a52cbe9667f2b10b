"""The covariance of the coefficients: a module for each ``cov_type``."""
