"""Summaries and plots. All use of tabulate and matplotlib is here."""
