"""Curves that are not linear in their parameters: the families, and their starting values."""
