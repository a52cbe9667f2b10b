"""Reference grids, and the estimands and hypotheses that they give."""
