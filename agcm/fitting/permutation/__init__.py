"""Permutation tests of whether the groups differ."""
