"""Analyses that take many fits: imputation, many outcomes, and simulated studies."""
