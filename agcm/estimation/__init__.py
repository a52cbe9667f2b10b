"""The two estimators, and the Problem that prepares a design for them."""
