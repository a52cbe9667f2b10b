"""Covariances, built from components with named parameters."""
