"""A Design becomes an Estimate, by the two-stage estimator or by likelihood."""
