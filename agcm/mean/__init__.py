"""The mean of a model: groups, profiles and columns of X, and rows of it for any question."""
