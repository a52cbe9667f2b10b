"""Hypotheses, tests and intervals."""
