"""Checks of a fit's mean and assumptions."""
