"""Sensitivity to dropout: reference-based imputation, and its tipping points."""
