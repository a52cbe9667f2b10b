"""From an Estimate to covariances, degrees of freedom, tests, contrasts and predictions."""
