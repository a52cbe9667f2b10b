"""From the arguments of from_formula, from_wide and from_matrices to a Design."""
