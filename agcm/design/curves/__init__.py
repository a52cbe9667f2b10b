"""Functions of time: linear profiles, which are the paper's Z, and nonlinear families."""
