"""Estimands and tests, from a CoefDistribution and a reference grid."""
