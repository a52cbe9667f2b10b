"""A Design and the distribution of its coefficients give answers."""
