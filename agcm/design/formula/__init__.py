"""Formulas: parsing, evaluating and coding their terms. All use of patsy."""
